"""A Sphinx extension that writes a page for each public name, and links every mention to it."""

import dataclasses
import functools
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging

SECTIONS = {
    "torch_hosst": "Layers and functions",
    "torch_hosst.presets": "Presets",
    "torch_hosst.augment": "Augmentations",
    "torch_hosst.io": "Files",
    "torch_hosst.training": "Training",
    "torch_hosst.functional": "The mathematics as functions",
    "torch_hosst.metrics": "Measures",
    "torch_hosst.signals": "Test signals",
    "torch_hosst.plot": "Pictures",
}
# The members that are for users, in the order shown. Layers call the others on each other.
_MEMBERS = (
    *("forward", "draw", "push", "flush", "latency", "frequencies", "times", "frame_lengths"),
    *("sigma", "local_sigma", "cycles", "cone", "cwt", "instantaneous_frequency", "filter", "band"),
    *("inverse", "layer", "amplitude", "energies", "waveforms", "chirp_rate", "signal", "samples"),
    *("front", "head", "bin_frequencies", "bin_width", "margin", "valid_frames", "pad"),
)
_NOT_FOR_USERS = {
    "TSSTN": ("sigma", "local_sigma"),  # Their texts are about a window that adapts.
    "Pitch": ("samples",),
    "GeneratedSignals": ("draw",),
    "RadarWaveforms": ("draw",),
}
_log = logging.getLogger(__name__)


@functools.cache
def public_names() -> dict[str, Any]:
    """By full name. What two modules offer is listed under the first."""
    found: dict[str, Any] = {}
    for module in map(importlib.import_module, SECTIONS):
        for name in sorted(module.__all__, key=str.casefold):
            item = getattr(module, name)
            if not inspect.ismodule(item) and item not in found.values():
                found[f"{module.__name__}.{name}"] = item
    return found


@functools.cache
def _spellings() -> dict[str, str]:
    """The full name, for each way in which a text may write it."""
    return {
        ".".join(name.split(".")[start:]): name
        for name in public_names()
        for start in range(name.count(".") + 1)
    }


def _members(item: type) -> list[str]:
    ours = [vars(base) for base in item.__mro__ if base.__module__.startswith("torch_hosst")]
    return [
        name
        for name in _MEMBERS
        if name not in _NOT_FOR_USERS.get(item.__name__, ())
        and any(inspect.isfunction(v := own.get(name)) or isinstance(v, property) for own in ours)
    ]


def _page(name: str, item: Any) -> str:
    module, _, own = name.rpartition(".")
    lines = [own, "=" * len(own), "", f"``from {module} import {own}``", ""]
    lines += [f".. currentmodule:: {module}", ""]
    if not inspect.isclass(item):
        return "\n".join([*lines, f".. autofunction:: {own}", ""])
    lines += [f".. autoclass:: {own}", ""]
    for member in _members(item):
        kind = "property" if isinstance(getattr(item, member), property) else "method"
        lines += [f"   .. auto{kind}:: {member}", ""]
    return "\n".join(lines)


def _section(module: str) -> str:
    """A table of its names, each with the first sentence of its text."""
    names = [name for name in public_names() if name.rpartition(".")[0] == module]
    title, about = SECTIONS[module], inspect.getdoc(importlib.import_module(module))
    lines = [title, "=" * len(title), "", f"``import {module}``", "", about or "", ""]
    for name in names:
        text = " ".join((inspect.getdoc(public_names()[name]) or "").split("\n\n")[0].split())
        lines += [f":py:obj:`~{name}`", "   " + re.split(r"(?<=\.) (?=[A-Z])", text)[0], ""]
    return "\n".join([*lines, ".. toctree::", "   :hidden:", "", *(f"   {n}" for n in names), ""])


def _write_pages(app: Any) -> None:
    folder = Path(app.srcdir, "reference")
    pages = {name: _page(name, item) for name, item in public_names().items()}
    pages |= {module: _section(module) for module in SECTIONS}
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, "utf-8")


def _arguments(item: type) -> list[str]:
    """The section "Args" of a class whose fields are the command's flags."""
    flags = (
        [f for f in dataclasses.fields(item) if f.metadata]
        if dataclasses.is_dataclass(item)
        else []
    )
    return ["Args:"] * bool(flags) + [f"    {f.name}: {f.metadata['help']}." for f in flags]


def _completed(_app: Any, what: str, name: str, item: Any, _options: Any, lines: list[str]) -> None:
    """Check a docstring, and put a class's options into it before napoleon reads that."""
    if not any(lines):
        _log.warning(f"{name} has no docstring")
    elif what == "property" and ":" in lines[0]:
        _log.warning(f"what stands before the colon in the text of {name} would pass for its type")
    elif name in public_names() and "Example:" not in lines:
        _log.warning(f"{name} has no example")
    elif what == "class":
        is_record = "_fields" in vars(item) or dataclasses.is_dataclass(item)
        if is_record and "Attributes:" in lines:  # Its fields are also what it is built from.
            lines[lines.index("Attributes:")] = "Args:"
        at = lines.index("Example:")
        lines[at:at] = [*_arguments(item), ""]


def _link_names(_app: Any, tree: Any) -> None:
    """Make each public name that stands alone as code a link to its page."""
    for node in list(tree.findall(nodes.literal)):
        name = _spellings().get(node.astext())
        if name and not isinstance(
            node.parent, nodes.reference | addnodes.pending_xref | nodes.title
        ):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": name}
            node.replace_self(addnodes.pending_xref("", node.deepcopy(), **target))


def _link_types(app: Any, environment: Any, node: Any, text: Any) -> Any:
    """An annotation names a class by the module that defines it, and not by the public one."""
    name = _spellings().get(node["reftarget"].rpartition(".")[2])
    if (
        node.get("refdomain") != "py"
        or not name
        or not node["reftarget"].startswith("torch_hosst.")
    ):
        return None
    python = environment.get_domain("py")
    return python.resolve_xref(environment, node["refdoc"], app.builder, "obj", name, node, text)


def setup(app: Any) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("autodoc-process-docstring", _completed, priority=400)
    app.connect("doctree-read", _link_names)
    app.connect("missing-reference", _link_types)
