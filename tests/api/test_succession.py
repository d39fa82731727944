"""The choice of an engine where the user names none, and --molecules."""

import math
import shlex

import libsbml
import numpy as np
import pytest
from sbml_builder import birth_death, document, sbml
from support import analyse, assert_near, cli, row, said

import ghostsens as gs
from ghostsens.runner.allocation import Standing
from ghostsens.runner.probation import Outlook, Probation, TooSlow

REACTIONS = ["make: -> X; k", "decay: X -> ; g*X"]
RISEN = 1 - math.exp(-1)


def in_moles(reactions=REACTIONS, species=None, k=0.3):
    doc = document(reactions, species or {"X": 0}, {"k": k, "g": 1})
    doc.getModel().getUnitDefinition("substance").getUnit(0).setKind(libsbml.UNIT_KIND_MOLE)
    return libsbml.writeSBMLToString(doc)


def abundant(level):
    return sbml(REACTIONS, {"X": 0}, {"k": level, "g": 1})


def test_copasi_keeps_what_it_can_do():
    result = analyse(birth_death(), times=1)
    assert result.run["engine"] == "copasi"
    assert not said(result, "engine ran it")


@pytest.mark.xdist_group("hybrid")
@pytest.mark.parametrize(("level", "engine"), [(3e5, "native"), (1e10, "hybrid")])
def test_a_larger_model_goes_to_the_next_engine(level, engine):
    result = analyse(abundant(level), times=1, parameters="k")
    assert result.run["engine"] == engine
    assert said(result, f"the {engine} engine ran it")
    assert f"--engine {engine}" in result.run["command"]
    found = row(result, "X", "k")
    assert found.status == {"native": "ok", "hybrid": "approximate"}[engine]
    assert_near(found.sensitivity, found.stderr, RISEN, within=0.06)


@pytest.mark.xdist_group("hybrid")
def test_an_approximation_names_the_exact_command():
    result = analyse(abundant(1e8), times=1, max_seconds=30)
    (note,) = [note for note in result.notes if "For an exact result" in note]
    words = shlex.split(note.rpartition(": ")[2])
    assert words[words.index("--engine") + 1] == "native"
    assert float(words[words.index("--max-seconds") + 1]) > 300


def test_fixed_work_and_a_named_engine_stay():
    assert analyse(abundant(1e5), times=1, runs=8).run["engine"] == "copasi"
    with pytest.raises(gs.GhostsensError, match=r"(?s)too large.*--engine hybrid"):
        analyse(abundant(1e12), times=1, engine="copasi")


def test_what_needs_every_firing_is_never_approximated():
    with pytest.raises(gs.GhostsensError, match="too large"):
        analyse(abundant(1e12), times=1, hessian=True)


@pytest.mark.parametrize(
    "when", [{"times": 1}, {}, {"times": 1, "runs": 100}, {"times": 1, "start": "steady"}]
)
def test_moles_give_the_rate_equations_and_say_so_first(when):
    result = analyse(in_moles(), **when)
    assert "rate equations" in result.notes[0]
    assert "--molecules X=" in result.notes[0]
    assert row(result, "X", "k").elasticity == pytest.approx(1, abs=1e-4)
    assert set(result.table.status) == {"approximate"}


@pytest.mark.xdist_group("hybrid")
def test_one_founder_among_very_many_is_left_to_chance():
    reactions = ["catch: S + I -> 2 I; b*S*I/1e9", "heal: I -> R; I"]
    model = sbml(reactions, {"S": 1e9, "I": 1, "R": 0}, {"b": 2})
    result = analyse(model, times=60, observe="R", parameters="b", precision=0.3)
    assert not said(result, "noise cannot matter")
    found = row(result, "R", "b")
    assert_near(found["mean"], found.mean_stderr, 0.5 * 0.7968e9, within=0.1)


def test_moles_that_look_like_counts_are_refused():
    with pytest.raises(gs.GhostsensError, match=r"(?s)look like counts.*likeliest first:\n.*--counts"):
        analyse(in_moles(k=20), times=1)


def test_check_says_who_will_answer():
    assert "the rate equations will answer" in gs.check(in_moles(), times=1)
    assert "With --engine copasi" in gs.check(birth_death(), times=1)


@pytest.mark.parametrize("when", [{"times": 1}, {}])
def test_molecules_set_the_peak_up_to_the_last_time(when):
    result = analyse(in_moles(), molecules={"X": 500}, engine="fsp", **when)
    assert result.table["mean"][0] == pytest.approx(500, rel=5e-3)
    assert "--system-size" in result.run["command"]


def test_a_sweep_keeps_the_size_that_molecules_gave():
    result = gs.sweep(in_moles(), "k", [0.3, 0.6], molecules={"X": 50}, parameters="k", engine="fsp")
    assert result.table["mean"].tolist() == pytest.approx([50, 100], rel=5e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--molecules", "X=5", "--counts"], "exclude each other"),
        (["--molecules", "X=0"], "above 0"),
        (["--molecules", "Y=5"], "no species"),
        (["--molecules", "X=5", "--set", "k=0"], "stays at 0"),
        (["--molecules", "X=5", "--set", "g=0"], "grows without bound"),
    ],
)
def test_molecules_that_cannot_be_met_are_refused(words, message, tmp_path):
    (tmp_path / "m.xml").write_text(in_moles(), encoding="utf-8")
    done = cli("steady", "m.xml", *words, cwd=tmp_path)
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.parametrize(
    ("error", "is_ok", "share_of_the_time", "stays"),
    [(0.4, True, 0.1, True), (0.8, True, 0.1, True), (0.8, True, 0.3, False), (2, True, 0.1, False)]
    + [(0.1, False, 0.1, True), (0.1, False, 0.3, False)],
)
def test_probation_goes_by_the_error_at_the_end_of_the_time(error, is_ok, share_of_the_time, stays):
    # With 99 times its work so far to come, the error ends at a tenth.
    cell = {"errors": [error], "quantities": [0], "is_ok": [is_ok], "is_hopeless": [False]}
    standing = Standing(spent=1 / 99, **{name: np.array(value) for name, value in cell.items()})
    probation = Probation(bar=Outlook(0.05, 0), fewest_runs=1, has_a_successor=lambda: True)
    try:
        probation.judge([standing], share_of_the_time, all_have_tried=True, seconds=60)
    except TooSlow:
        assert not stays
    else:
        assert stays
