"""Sphinx's settings. `make docs` treats every warning, such as a broken link, as an error."""

import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import torch_hosst

sys.path.insert(0, str(Path(__file__).parents[1]))

project, release = "torch_hosst", torch_hosst.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
extensions += ["tools.reference"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_show_copyright = "furo", f"torch_hosst {release}", False
html_math_renderer, html_static_path, html_css_files = "mathml", ["site.css"], ["site.css"]
default_role = "code"
smartquotes = False  # Options such as "pooled" are copied from the text.

autodoc_typehints = "description"
add_module_names, napoleon_use_ivar, python_use_unqualified_type_names = False, True, True
toc_object_entries_show_parents = "hide"


def _as_mathml(writer: Any, node: Any) -> None:
    """Browsers draw this themselves, so the site needs no script from elsewhere."""
    writer.body.append(
        convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block")
    )
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
