"""The package is laid out as docs/architecture.md says, and states each option once."""

import ast
import inspect
import re

import pytest

import torch_hosst
from tests.support.helpers import ROOT
from torch_hosst import augment, presets

PACKAGE = ROOT / "torch_hosst"
TAKERS = [
    taker
    for module in (torch_hosst, augment, presets)
    for item in map(vars(module).get, module.__all__)
    if hasattr(taker := item.__init__ if inspect.isclass(item) else item, "__signature__")
]


def imported(path):
    """The parts of the package that a file imports, at any depth."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                if name.startswith("torch_hosst."):
                    yield name.split(".")[1]


def test_imports_point_down_the_table():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n\n")[2].splitlines()[2:]
    cells = (re.findall(r"`(\w+)", line.split("|")[1]) for line in table)
    level = {name: row for row, names in enumerate(cells) for name in names}
    files = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    parts = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in files}
    assert set(parts.values()) == set(level)
    for path, own in parts.items():
        for other in set(imported(path)) - {own, "__version__"}:
            assert level[other] > level[own], f"{path.relative_to(ROOT)} imports {other}"


@pytest.mark.parametrize("taker", TAKERS, ids=lambda taker: taker.__qualname__)
def test_every_option_has_its_help(taker):
    for name in set(inspect.signature(taker).parameters) - {"self"}:
        assert re.search(rf"^    {name}: \S.*\.\"?$", taker.__doc__, re.MULTILINE), name


def test_a_mistyped_option_names_the_layer():
    assert len(TAKERS) >= 20
    with pytest.raises(TypeError, match=r"FSSTN.* unexpected keyword argument 'hop'"):
        torch_hosst.FSSTN(hop=3)


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert not {name for name in classes if name[0] != "_" and classes.count(name) > 1}


def test_the_tests_mirror_the_package():
    folders = [
        {p.parent.name for p in top.glob("*/__init__.py")} for top in (PACKAGE, ROOT / "tests")
    ]
    assert folders[1] - folders[0] == {"benchmarks", "support"} and folders[0] <= folders[1]
