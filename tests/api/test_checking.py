"""`check` tries a model on the engine that it is asked about, and on no other."""

import pytest
from sbml_builder import birth_death
from support import calls_of

import ghostsens as gs
from ghostsens.engines.copasi.simulator import CopasiSimulator


@pytest.mark.parametrize("times", [None, 1])
@pytest.mark.parametrize(("engine", "uses_copasi"), [("copasi", True), ("native", False), ("fsp", False)])
def test_a_copasi_simulator_is_built_only_for_copasi(engine, uses_copasi, times, monkeypatch):
    built = calls_of(monkeypatch, CopasiSimulator, "__init__")
    assert "Observables: 'X'" in gs.check(birth_death(), engine=engine, times=times)
    assert bool(built) == uses_copasi
