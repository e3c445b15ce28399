"""Write the stubs that show editors and type checkers each option, its default and its choices.

Constructors get their signatures from the options at run time, which a static tool cannot see. So
each public namespace has a stub that declares them in full. Run `make stubs` after a change.
"""

import importlib
import inspect
import textwrap
import types
import typing
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

import torch_hosst
from torch_hosst.functional.banks.framing import PAD_MODES, Framing
from torch_hosst.functional.banks.wavelets import WAVELET_NAMES
from torch_hosst.functional.banks.windows import WINDOW_NAMES
from torch_hosst.io import ReadOptions
from torch_hosst.training.tasks import TASKS

NAMESPACES = ("", ".augment", ".functional", ".presets", ".training")

# The choices that no option's check lists: by argument, or by callable and argument.
_CHOICES: dict[str, Iterable[str]] = {
    "pad_mode": PAD_MODES,
    "window": WINDOW_NAMES,
    "TorchaudioFrontEnd.window": ("hann", "gaussian"),
    "TorchaudioFrontEnd.floor": ("noise",),
    "wavelet": WAVELET_NAMES,
    "floor": ("noise", "running"),
    "sigma": ("adaptive",),
    "normalized": ("window", "frame_length"),
    "norm": ("slaney",),
    "mel_scale": ("htk", "slaney"),
    "task": TASKS,
}
_FIRST_OF_PAIR = {"window": "kaiser", "wavelet": "morse"}
# Where the `**` arguments go, and which of that callable's arguments are not on offer.
_FORWARDED: dict[str, tuple[Callable[..., Any], set[str]]] = {
    "MelFSST": (torch_hosst.FSSTSpectrogram, {"grid"}),
    "ReassignedSpectrogram": (torch_hosst.STFTBank, {"order"}),
    "decompose": (torch_hosst.extract_ridges, {"tfr", "frequencies", "n_ridges"}),
    "load": (ReadOptions, set()),
}


def _checked_choices() -> dict[str, Iterable[Any]]:
    """Those of each option that `one_of` checks, by name."""
    found, groups = {}, [torch_hosst._signatures.Options]
    while groups:
        group = groups.pop()
        groups += group.__subclasses__()
        for name, field in getattr(group, "__dataclass_fields__", {}).items():
            check, limits = field.metadata.get("check", (None, ()))
            if check is torch_hosst._checks.one_of and isinstance(next(iter(limits[0])), str):
                found[name] = limits[0]
    return found


class _Stub:
    def __init__(self, module: types.ModuleType) -> None:
        self.module, self.imports = module, set[str]()
        self.choices = _checked_choices() | _CHOICES

    def _name(self, kind: Any) -> str:
        """What the stub calls a type, which is imported if need be."""
        if kind.__module__ == "builtins":
            return kind.__name__
        name = kind.__name__
        if kind.__module__.startswith("torch_hosst"):  # A stub's class of that name would hide it.
            self.imports.add(f"from {kind.__module__} import {name} as _{name}")
            return f"_{name}"
        home = {
            "torch._C": "torch",
            "torch.nn.modules.module": "torch.nn",
            "pathlib._local": "pathlib",
        }
        self.imports.add(f"from {home.get(kind.__module__, kind.__module__)} import {name}")
        return name

    def _literal(self, choices: Iterable[Any]) -> str:
        return f"{self._name(Literal)}[{', '.join(map(repr, choices))}]"

    def _type(self, kind: Any, name: str = "", choices: Iterable[Any] = ()) -> str:
        origin, parts = typing.get_origin(kind), typing.get_args(kind)
        if kind in (None, type(None), ...):
            return "..." if kind is ... else "None"
        if kind is str and choices:
            return self._literal(choices)
        if isinstance(kind, list):
            return f"[{', '.join(map(self._type, kind))}]"
        if origin in (types.UnionType, typing.Union):
            return " | ".join(self._type(part, name, choices) for part in parts)
        if origin is tuple and name in _FIRST_OF_PAIR:
            return f"tuple[{self._literal([_FIRST_OF_PAIR[name]])}, float]"
        if origin is not None:
            return f"{self._name(origin)}[{', '.join(map(self._type, parts))}]"
        return self._name(kind)

    def _choices(self, owner: str, name: str) -> Iterable[Any]:
        return self.choices.get(f"{owner}.{name}", self.choices.get(name, ()))

    def _parameters(self, name: str, item: Any) -> list[inspect.Parameter]:
        own = list(inspect.signature(item).parameters.values())
        if name not in _FORWARDED:
            return own
        target, withheld = _FORWARDED[name]
        taken = withheld | {each.name for each in own}
        more = [p for p in inspect.signature(target).parameters.values() if p.name not in taken]
        return [*own[:-1], *(p.replace(kind=p.KEYWORD_ONLY) for p in more)]

    def _arguments(self, name: str, item: Any) -> str:
        words = []
        for each in self._parameters(name, item):
            if each.kind is each.KEYWORD_ONLY and "*" not in words:
                words.append("*")
            kind = self._type(each.annotation, each.name, self._choices(name, each.name))
            default = "" if each.default is each.empty else f" = {each.default!r}"
            words.append(f"{each.name}: {kind}{default}")
        return ", ".join(words)

    def _needs_declaring(self, name: str, item: Any) -> bool:
        function = item.__init__ if inspect.isclass(item) else item
        if not inspect.isfunction(function) or item is Framing:  # Our own code returns that.
            return False
        has_choice = any(self._choices(name, each) for each in inspect.signature(item).parameters)
        return has_choice or hasattr(function, "__signature__") or name in _FORWARDED

    def _result(self, kind: Any) -> str:
        """A layer is returned as the class that users import, which is the stub's."""
        if getattr(torch_hosst, getattr(kind, "__name__", ""), None) is not kind:
            return self._type(kind)
        if self.module is not torch_hosst:
            self.imports.add(f"from torch_hosst import {kind.__name__}")
        return kind.__name__

    def _declaration(self, name: str, item: Any) -> str:
        arguments = self._arguments(name, item)
        if not inspect.isclass(item):
            result = inspect.signature(item).return_annotation
            return f"def {name}({arguments}) -> {self._result(result)}:\n{_docstring(item)}"
        init = f"def __init__(self, {arguments}) -> None:\n{_docstring(item.__init__)}"
        return (
            f"class {name}({self._name(item)}):\n{_docstring(item)}{textwrap.indent(init, '    ')}"
        )

    def text(self) -> str:
        declared = []
        for name in self.module.__all__:
            item = getattr(self.module, name)
            if inspect.ismodule(item):
                self.imports.add(f"from {self.module.__name__} import {name}")
            elif self._needs_declaring(name, item):
                declared.append(self._declaration(name, item))
            else:
                self.imports.add(f"from {item.__module__} import {name}")
        version = ["__version__: str"] * hasattr(self.module, "__version__")
        head = ["# Written by `make stubs`.", *sorted(self.imports), *version]
        return "\n".join([*head, f"__all__ = {self.module.__all__}", *declared]) + "\n"


def _docstring(item: Any) -> str:
    text = inspect.cleandoc(item.__doc__ or "")
    text = "\n" * text.startswith("Args:") + text  # On the first line it would lose its indent.
    return textwrap.indent(f'"""{text}\n"""\n' if text else "...\n", "    ")


def stubs() -> dict[Path, str]:
    modules = [importlib.import_module("torch_hosst" + name) for name in NAMESPACES]
    return {Path(str(each.__file__)).with_suffix(".pyi"): _Stub(each).text() for each in modules}


if __name__ == "__main__":
    for path, text in stubs().items():
        path.write_text(text, "utf-8")
