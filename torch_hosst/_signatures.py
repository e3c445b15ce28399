"""Options as frozen objects, from which a constructor gets its signature and its help."""

import ast
import dataclasses
import functools
import inspect
import itertools
import linecache
import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar, dataclass_transform

_P = ParamSpec("_P")
_Given = TypeVar("_Given")
_Other = TypeVar("_Other")
_MEANINGS = {"sample_rate": "sample rate", "n_fft": "frame's length"}


def option(default: Any, check: Callable[..., Any], *limits: Any) -> Any:
    """`check(name, value, *limits)` gives the value to keep. A default of None passes as it is."""
    return dataclasses.field(default=default, metadata={"check": (check, limits)})


@dataclass_transform(kw_only_default=True, field_specifiers=(dataclasses.field,))
class Options:
    """A subclass may name an option again to change its default; its check and its text stay."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)

    def __post_init__(self) -> None:
        groups = [getattr(base, "__dataclass_fields__", {}) for base in type(self).__mro__]
        for name, field in groups[0].items():
            checks = [g[name].metadata["check"] for g in groups if name in g and g[name].metadata]
            value = getattr(self, name)
            if not checks or (value is None and field.default is None):
                continue
            try:
                object.__setattr__(self, name, checks[0][0](name, value, *checks[0][1]))
            except (TypeError, ValueError) as error:
                is_large = isinstance(value, int | float) and value >= 20
                meant = [each for each in ("sample_rate", "n_fft") if each in groups[0]]
                if field.kw_only or not is_large or not meant:
                    raise
                # A power of two is far likelier to be a frame's length.
                name = meant[-1] if math.log2(value) % 1 == 0 else meant[0]
                cure = f"if that is the {_MEANINGS[name]}, write {name}={value}"
                raise type(error)(f"{error}; {cure}") from None


@functools.cache
def _meanings(module: str) -> dict[tuple[str, str], str]:
    """The text below each option, by class and name."""
    source = "".join(linecache.getlines(getattr(sys.modules[module], "__file__", "")))
    return {
        (group.name, ast.unparse(field.target)): " ".join(str(text.value.value).split())
        for group in ast.parse(source).body
        if isinstance(group, ast.ClassDef)
        for field, text in itertools.pairwise(group.body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(text, ast.Expr)
        and isinstance(text.value, ast.Constant)
    }


def _dressed(wrapper: Any, function: Any, options: Any) -> Any:
    signature, own = inspect.signature(function), inspect.signature(options).parameters
    parameters = [*list(signature.parameters.values())[:-1], *own.values()]
    wrapper.__signature__ = signature.replace(parameters=parameters)
    wrapper.__annotations__ = {name: parameter.annotation for name, parameter in own.items()}
    wrapper.__annotations__["return"] = signature.return_annotation
    wrapper.__module__, wrapper.__name__ = function.__module__, function.__name__
    wrapper.__qualname__ = options.__init__.__qualname__ = function.__qualname__
    text, heading, example = inspect.cleandoc(function.__doc__ or "").partition("\n\nExample:")
    lines = [text, "\nArgs:"]
    for name in own:
        texts = (_meanings(base.__module__).get((base.__name__, name)) for base in options.__mro__)
        lines.append(f"    {name}: {next(filter(None, texts), '')}")
    wrapper.__doc__ = "\n".join(lines) + heading + example
    return wrapper


def takes(
    options: Callable[_P, _Given],
) -> Callable[[Callable[[_Other, _Given], None]], Callable[Concatenate[_Other, _P], None]]:
    """For `__init__(self, options)`, which is then called with the options' own arguments.

    A class that has the attribute `arguments` keeps those there, so that it can be built again.
    """
    names = list(inspect.signature(options).parameters)

    def dress(init: Any) -> Any:
        def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
            if hasattr(type(self), "arguments"):
                vars(self)["arguments"] = dict(zip(names, args, strict=False)) | kwargs
            init(self, options(*args, **kwargs))

        return _dressed(wrapper, init, options)

    return dress


def made_from(
    options: Callable[_P, _Given],
) -> Callable[[Callable[[_Given], _Other]], Callable[_P, _Other]]:
    """`takes`, for a function."""
    return lambda make: _dressed(lambda *a, **k: make(options(*a, **k)), make, options)
