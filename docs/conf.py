"""Sphinx's settings. `make docs` treats every warning, such as a broken link, as an error."""

import importlib
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import torch_hosst

project, release = "torch_hosst", torch_hosst.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_show_copyright = "furo", f"torch_hosst {release}", False
html_math_renderer = "mathml"
default_role = "code"

_FOREIGN = "Module, tuple, LightningModule, LightningDataModule"  # whose members are not shown
_FOREIGN += ", DataHooks, CheckpointHooks, ModelHooks, HyperparametersMixin"
_FOREIGN += ", _DeviceDtypeModuleMixin, Sequential"
autodoc_default_options = {"members": True, "inherited-members": _FOREIGN}
autoclass_content, autodoc_member_order, autodoc_typehints = "both", "bysource", "none"
autodoc_inherit_docstrings, add_module_names, napoleon_use_ivar = False, False, True
toc_object_entries_show_parents = "hide"

# What layers and their helpers call on each other, and Lightning's hooks.
_PLUMBING = {
    *("addition", "analyse", "change", "check_size", "check_streams", "extra_repr", "finish"),
    *("from_padded", "moved_back", "parts", "planes", "resynthesise", "retuned", "weighted"),
    *("windows", "without_padding", "configure_optimizers", "setup", "training_step"),
    *("amounts", "items", "labels", "needs", "part", "draws", "layer", "energy", "samples"),
    *("frame_source", "output_of", "planes_of", "use_mel_rows"),
}


def _is_hidden(_app: Any, what: str, name: str, member: Any, skip: bool, _options: Any) -> bool:
    is_field = str(member.__doc__).startswith("Alias for field")
    return skip or (what != "module" and (name in _PLUMBING or is_field))


def _check_public_names(app: Any, environment: Any) -> None:
    python = environment.get_domain("py")
    for module in map(importlib.import_module, python.modules):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in python.objects:
                raise ValueError(
                    f"{module.__name__}.{name} is not in the reference; has it a docstring?"
                )


def _as_mathml(writer: Any, node: Any) -> None:
    """Browsers draw this themselves, so the site needs no script from elsewhere."""
    writer.body.append(
        convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block")
    )
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_hidden)
    app.connect("env-check-consistency", _check_public_names)
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
