"""The code in the README, the docs and the notebooks runs."""

import json
import re
import shlex

import pytest
from helpers import ROOT

from torch_hosst.cli.main import _parser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_notebooks(path, tmp_path, monkeypatch, request):
    import nbclient
    import nbformat

    if "TORCH_HOSST_DATA" in path.read_text("utf-8"):
        request.getfixturevalue("data")
    monkeypatch.setenv("TORCH_HOSST_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=400)
    assert "image/png" in json.dumps(notebook)
