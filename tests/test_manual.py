"""The code in the README, the docs and the notebooks runs."""

import importlib.util
import itertools
import json
import os
import re
import shlex
from pathlib import Path

import pytest

from tests.support.helpers import ROOT
from torch_hosst.cli.main import _parser

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_commands_and_links_in_the_manual(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["torch-hosst"] and words[1] not in ("fit", "test", "predict"):
            _parser().parse_args(words[1:])
        for word in words:
            assert not word.startswith(("benchmarks/", "configs/")) or (ROOT / word).exists()
            assert not word.startswith("benchmarks.") or importlib.util.find_spec(word)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


def test_every_benchmark_is_in_the_index():
    index = (ROOT / "benchmarks/README.md").read_text("utf-8")
    for path in ROOT.glob("benchmarks/[a-z]*.py"):
        assert f"`{path.stem}`" in index


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
@pytest.mark.recordings
def test_notebooks(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    notebook, folder = nbformat.read(path, 4), os.environ.get("TORCH_HOSST_DATA", "")
    monkeypatch.setenv("TORCH_HOSST_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    try:
        nbclient.NotebookClient(notebook, timeout=400).execute(cwd=tmp_path)
    except nbclient.exceptions.CellExecutionError as error:
        missing = re.fullmatch(r"(\S+) is missing; docs/data.md says where to get it", error.evalue)
        if not missing or (folder and Path(missing[1]).exists()):
            raise
    # The first part needs no download, and draws a picture.
    first = itertools.takewhile(lambda cell: "TORCH_HOSST_DATA" not in cell.source, notebook.cells)
    assert "image/png" in json.dumps(list(first))
