"""What a person reads: the model's own names, a screenful of rows, and findings in words."""

import io
import os
import re
import shutil
from contextlib import redirect_stdout

import pandas as pd
import pytest
from sbml_builder import birth_death, sbml
from support import analyse, cli

import ghostsens as gs
from ghostsens.cli import main

NAMED = birth_death().replace('id="g"', 'name="decay rate" id="g"').replace('id="X"', 'name="mRNA" id="X"')
CHAIN = sbml(
    ["make: -> X0; k", *(f"step{i}: X{i} -> X{i + 1}; g{i}*X{i}" for i in range(9))],
    {f"X{i}": 0 for i in range(10)},
    {"k": 5} | {f"g{i}": 1 + i for i in range(9)},
)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def in_a_terminal(*words):
    with redirect_stdout(Terminal()) as screen, pytest.raises(SystemExit):
        main(list(map(str, words)))
    return screen.getvalue().splitlines()


@pytest.fixture
def chain(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "get_terminal_size", lambda *_: os.terminal_size((120, 30)))
    (tmp_path / "chain.xml").write_text(CHAIN)
    return tmp_path / "chain.xml"


def test_people_get_names_and_scripts_get_ids(tmp_path):
    result = analyse(NAMED, engine="fsp")
    result.save(tmp_path / "r.json")
    result.save(tmp_path / "r.csv")
    for shown in (str(result), result._repr_html_(), str(gs.read_result(tmp_path / "r.json"))):
        assert "decay rate" in shown
        assert "mRNA" in shown
    for table in (result.table, pd.read_csv(tmp_path / "r.csv")):
        assert set(table.parameter) == {"k", "g"}
        assert set(table.observable) == {"X"}


def test_a_terminal_gets_a_screenful_and_a_pipe_gets_all(chain):
    words = ["transient", chain, "--times", "1,2", "--engine", "fsp"]
    screen = in_a_terminal(*words)
    assert len(screen) <= 30
    assert "of 200 rows" in screen[-1]
    assert "--full" in screen[-1]
    assert len(in_a_terminal(*words, "--full")) == len(cli(*words).stdout.splitlines()) == 202


def test_check_can_show_its_full_lists():
    count = 80
    model = sbml(
        [f"lose{i}: X{i} -> ; g*X{i}" for i in range(count)], {f"X{i}": 1 for i in range(count)}, {"g": 1}
    )
    assert f"lose{count - 1}" not in gs.check(model, times=1)
    assert f"lose{count - 1}" in gs.check(model, times=1, full=True)


def test_parameters_keep_one_order_over_time():
    """At first k matters most, and later g does."""
    model = sbml(["make: -> X; k + 5", "lose: X -> ; g*X"], {"X": 0}, {"k": 5, "g": 1})
    result = analyse(model, times=[0.01, 1, 9], engine="fsp")
    order = [line.split()[1] for line in str(result).splitlines() if line.startswith("X ")]
    assert order == ["g", "k"] * 3


@pytest.mark.parametrize(
    ("text", "times"), [("0:30:10", [0, 10, 20, 30]), ("0.1:0.3:0.1", [0.1, 0.2, 0.3]), ("1:2.5:1", [1, 2])]
)
def test_times_can_be_a_range(text, times):
    assert list(analyse(birth_death(), times=text, engine="fsp").table.time.unique()) == times


@pytest.mark.parametrize("text", ["0:10", "0:10:0", "5:1:1", "0:1e9:1e-3", "a:b:c"])
def test_a_bad_range_is_refused(text):
    with pytest.raises(gs.GhostsensError, match="times"):
        analyse(birth_death(), times=text, engine="fsp")


def test_an_exact_answer_has_no_error():
    assert "±" not in str(analyse(birth_death(), engine="fsp"))


def test_the_report_leads_with_warnings_and_findings(tmp_path):
    result = analyse(NAMED, times=9, observe=["X", "X > 60"], runs=400)
    result.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    first = page[: page.index("<img")]
    assert "Do not quote" in first
    assert "1% more decay rate lowers it by about" in first
    assert "nothing can be said of X &gt; 60" in first


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("# a comment\nbegin model\nbegin parameters\n k 1\nend parameters\n", "writeSBML"),
        ("format_version: 1\nparameter_file: p.tsv\nproblems:\n- sbml_files:\n  - m.xml\n", "PEtab"),
        ("parameterId\tnominalValue\nk\t1\n", "PEtab"),
    ],
)
def test_other_formats_are_told_how_to_get_sbml(text, advice, tmp_path):
    (tmp_path / "model.txt").write_text(text)
    with pytest.raises(gs.GhostsensError, match=advice):
        gs.load(tmp_path / "model.txt")


@pytest.mark.parametrize(
    ("observable", "warns"),
    [("cycles(X > 5, X < 10)", True), ("cycles(X > 10, X < 5)", False), ("cycles(X >= 8, X < 8)", False)],
)
def test_conditions_of_a_cycle_that_overlap_get_a_warning(observable, warns):
    result = gs.steady_state(birth_death(), observe=observable, engine="fsp")
    assert any("can hold at once" in note for note in result.notes) == warns
    assert ("can hold at once" in gs.check(birth_death(), observe=observable)) == warns


@pytest.mark.parametrize(
    ("observable", "advice"),
    [
        ("period(X)", "cycles(X > 90, X < 10)"),
        ("cycles(X)", "cycles(X > 90, X < 10)"),
        ("1/cycles(X > 9, X < 5)", "opposite sign"),
        ("CV(X)", "The nearest: 'cv'"),
        ("cv(active-P)", """--observe 'cv("active-P")'"""),
    ],
)
def test_a_mistake_in_an_observable_gets_a_way_out(observable, advice):
    model = birth_death().replace('id="X"', 'name="active-P" id="X"')
    with pytest.raises(gs.GhostsensError, match=re.escape(advice)):
        gs.steady_state(model, observe=observable)


def test_an_uncertain_effect_is_neither_ranked_first_nor_passed_over(tmp_path):
    result = gs.transient(birth_death(), 1, engine="fsp")
    result.table.loc[1, ["sensitivity", "stderr", "elasticity", "elasticity_stderr"]] = [-20, 15, -4, 3]
    result.report(tmp_path / "report.html")
    assert "is uncertain, and may be larger" in (tmp_path / "report.html").read_text()
    assert [label.get_text() for label in result.plot().get_yticklabels()] == ["k", "g"]


def test_a_sweep_is_drawn_below_its_mean():
    result = gs.sweep(birth_death(), "k", [1, 2, 4], engine="fsp")
    top, _ = result.plot().figure.axes
    assert top.lines[0].get_ydata() == pytest.approx([1, 2, 4])
