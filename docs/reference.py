"""Build the API reference from the docstrings, and fail if a public name has none.

python docs/reference.py FOLDER
"""

import importlib
import inspect
import sys
import warnings
from pathlib import Path

import pdoc.doc
import pdoc.render

MODULES = (
    "",
    ".augment",
    ".functional",
    ".io",
    ".metrics",
    ".plot",
    ".presets",
    ".signals",
    ".training",
)
# What layers and their helpers call on each other, and Lightning's hooks.
PLUMBING = {
    *("addition", "analyse", "change", "check_size", "check_streams", "extra_repr", "finish"),
    *("from_padded", "moved_back", "parts", "planes", "resynthesise", "retuned", "weighted"),
    *("windows", "without_padding", "configure_optimizers", "setup", "training_step"),
    *("amounts", "items", "labels", "needs", "part", "samples"),
}


def tidy(cls: pdoc.doc.Class) -> None:
    """Show what a class inherits from this package as its own, and nothing undocumented."""
    cls.own_members = [
        member
        for name, member in cls.members.items()
        if member.taken_from[0].startswith("torch_hosst")
        and (name == "__init__" or (member.docstring and name not in PLUMBING))
    ]
    cls.bases, cls.inherited_members = [], {}


def build(folder: Path) -> list[str]:
    """Returns the faults."""
    pdoc.render.configure(docformat="google", show_source=False)
    names = ["torch_hosst" + suffix for suffix in MODULES]
    modules = {name: pdoc.doc.Module(importlib.import_module(name)) for name in names}
    modules["torch_hosst"].submodules = [modules[name] for name in names[1:]]
    pages, faults = {}, []
    for name, module in modules.items():
        if name != "torch_hosst":
            module.submodules = []
        for cls in module.classes:
            tidy(cls)
        pages[name.replace(".", "/") + ".html"] = page = pdoc.render.html_module(module, modules)
        for public in module.obj.__all__:
            value = getattr(module.obj, public)
            if not value.__doc__:
                faults.append(f"{name}.{public} has no docstring")
            if not inspect.ismodule(value) and f'<section id="{public}">' not in page:
                faults.append(f"{name}.{public} is not in the reference")
    pages["index.html"] = pdoc.render.html_index(modules)
    pages["search.js"] = pdoc.render.search_index(modules)
    for name, text in pages.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    return faults


if __name__ == "__main__":
    warnings.filterwarnings("error", module="pdoc")
    sys.exit("\n".join(build(Path(sys.argv[1]))) or 0)
