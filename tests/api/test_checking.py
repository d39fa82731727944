"""`check` tries a model on the engine that it is asked about, and on no other."""

import re

import pytest
from sbml_builder import birth_death, sbml
from support import calls_of, cli

import ghostsens as gs
from ghostsens.engines.copasi.simulator import CopasiSimulator


@pytest.mark.parametrize("times", [None, 1])
@pytest.mark.parametrize(("engine", "uses_copasi"), [("copasi", True), ("native", False), ("fsp", False)])
def test_a_copasi_simulator_is_built_only_for_copasi(engine, uses_copasi, times, monkeypatch):
    built = calls_of(monkeypatch, CopasiSimulator, "__init__")
    assert "Observables: 'X'" in gs.check(birth_death(), engine=engine, times=times)
    assert bool(built) == uses_copasi


def test_a_model_that_is_too_large_is_still_listed(tmp_path):
    (tmp_path / "large.xml").write_text(birth_death())
    done = cli("check", tmp_path / "large.xml", "--system-size", "1e20", "--engine", "native")
    assert done.returncode == 2
    assert "One unit of substance is 1e20 particles." in done.stdout
    assert "too large" in done.stderr


def test_fixed_species_and_events_are_listed():
    model = sbml(["make: -> X; k*S"], {"X": 0, "$S": 3}, {"k": 1}, events=[("time > 5 && X > 2", {"X": "0"})])
    lines = [" ".join(line.split()) for line in gs.check(model, times=1).splitlines()]
    assert "S 3" in lines
    assert "event0 ((time > 5) && (X > 2)) X = 0" in lines


def test_the_cycles_that_are_offered_have_the_period_of_the_clock():
    reactions = ["in: -> X; 100", "up: 2 X + Y -> 3 X; X^2*Y/10000", "across: X -> Y; b*X", "out: X -> ; X"]
    model = sbml(reactions, {"X": 100, "Y": 100}, {"b": 3})
    text = gs.check(model)
    period = float(re.search(r"a period of about ([\d.]+\d)", text)[1])
    offered = re.search(r'--observe "(cycles.*)"', text)[1]
    table = gs.transient(
        model, 20 * period, observe=offered, engine="native", runs=64, plain=True, seed=1
    ).table
    assert table["mean"][0] == pytest.approx(20, rel=0.15)
