"""The examples in the README, the docs and the notebooks run."""

import re
import shlex
import shutil
import textwrap

import matplotlib.pyplot as plt
import nbformat
import pytest
from exporting import run_project
from nbclient import NotebookClient
from support import ROOT, cli, slow_if

from ghostsens.cli import commands

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return [
        textwrap.dedent(block)
        for block in re.findall(rf"```{language}\n(.*?) *```", page.read_text(encoding="utf-8"), re.S)
    ]


def estimates_in(text):
    """Rows are ranked, and chance decides between equals, so they are sorted by name here."""
    in_order = "\n".join(sorted(text.splitlines()))
    return [tuple(map(float, pair)) for pair in re.findall(r"(\S+) ± (\S+)", in_order)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs/counts.csv", tmp_path / "docs")
    for line in re.findall(r"^\$ ghostsens (.*)", "".join(blocks(page, "console")), re.M):
        if line.startswith("analyze"):
            run_project(tmp_path / "ghost.cps")
        unseeded = (
            line.startswith(("steady", "transient", "simulate", "sobol", "fit")) and "--seed" not in line
        )
        done = cli(*shlex.split(line), *["--seed", "1"] * unseeded)
        assert done.returncode == 0, done.stderr
        assert "unconverged" not in done.stdout
    for code in blocks(page, "python"):
        exec(code, {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert "unconverged" not in printed
    for shown in blocks(page, "text"):  # random numbers may differ between builds of COPASI
        ours, theirs = estimates_in(printed), estimates_in(shown)
        assert theirs
        for (a, a_error), (b, b_error) in zip(ours, theirs, strict=True):
            assert abs(a - b) <= 4.5 * (a_error**2 + b_error**2) ** 0.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-").replace(",", "") for heading in headings]


def test_the_reference_has_every_option():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    flags = {
        flag for command in commands.commands.values() for option in command.params for flag in option.opts
    }
    assert [flag for flag in flags if flag.startswith("--") and flag not in text] == []


NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.parametrize(
    "path", [slow_if(path != NOTEBOOKS[0], path) for path in NOTEBOOKS], ids=lambda path: path.stem
)
def test_the_notebooks_run(path):
    def figures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    committed = figures(notebook)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND")
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert figures(notebook) == committed > 0
