"""The package is laid out as docs/architecture.md says."""

import ast
import graphlib
import re

from tests.support.helpers import ROOT

PACKAGE = ROOT / "torch_hosst"


def imported(path):
    """The full names of what a file imports from the package, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                if name.startswith("torch_hosst.") and name != "torch_hosst.__version__":
                    yield name


def test_imports_point_down_the_table():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n\n")[2].splitlines()[2:]
    cells = (re.findall(r"`(\w+)", line.split("|")[1]) for line in table)
    level = {name: row for row, names in enumerate(cells) for name in names}
    files = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    parts = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in files}
    assert set(parts.values()) == set(level)
    for path, part in parts.items():
        for other in {name.split(".")[1] for name in imported(path)} - {part}:
            assert level[other] > level[part], f"{path.relative_to(ROOT)} imports {other}"


def test_no_files_import_each_other_in_a_circle():
    def name_of(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")

    files = {name_of(path): path for path in PACKAGE.rglob("*.py")}

    def file_of(name):
        return name if name in files else file_of(name.rpartition(".")[0])

    needs = {name: set(map(file_of, imported(path))) - {name} for name, path in files.items()}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(files)


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert not {name for name in classes if name[0] != "_" and classes.count(name) > 1}


def test_the_tests_mirror_the_package():
    folders = [
        {p.parent.name for p in top.glob("*/__init__.py")} for top in (PACKAGE, ROOT / "tests")
    ]
    assert folders[1] - folders[0] == {"benchmarks", "support"} and folders[0] <= folders[1]
