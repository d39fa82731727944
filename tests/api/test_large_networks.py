"""The set-up of a network with many reactions, and of a first use. benchmarks/scaling.py has the timings."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from sbml_builder import birth_death, ring, sbml
from support import assert_near, calls_of, network_of, said

import ghostsens as gs
from ghostsens.core.settings import Work
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.copasi import simulator
from ghostsens.model.parameters import Parameter
from ghostsens.preparation import able_engine


def python(program, *arguments, **environment):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)


def test_no_parameter_is_sought_in_every_law(monkeypatch):
    looks = calls_of(monkeypatch, Parameter, "stands_in")
    counts = []
    for reactions in (75, 300):
        looks.clear()
        gs.transient(ring(reactions), 0.01, observe="X0", engine="native", runs=16, workers=1)
        counts.append(len(looks))
    assert counts[1] < 5 * counts[0]


def test_a_long_chain_is_answered_natively_with_a_part_of_its_species_in_the_control_variate():
    """Particles enter at each of 260 stages and move on, so the last has the mean b t at first."""
    stages = 260
    reactions = [f"in{i}: -> X{i}; b" for i in range(stages)]
    reactions += [f"on{i}: X{i} -> X{i + 1}; m*X{i}" for i in range(stages - 1)]
    reactions += [f"out: X{stages - 1} -> ; m*X{stages - 1}"]
    model = sbml(reactions, {f"X{i}": 0 for i in range(stages)}, {"b": 2, "m": 1})
    result = gs.transient(model, 1, observe=f"X{stages - 1}", runs=1024, seed=1, workers=1)
    assert result.run["engine"] == "native"
    assert said(result, "520 channels, which COPASI is slow to load")
    assert_near(result.table.sensitivity, result.table.stderr, [1, 0], within=0.05)


def test_copasi_does_not_begin_to_load_what_it_cannot_in_time(monkeypatch):
    loads = calls_of(monkeypatch, simulator, "Stepper")
    model = ring(1500)
    try:
        message = str(gs.transient(model, 1, observe="X0", engine="copasi", max_seconds=15).notes)
    except gs.GhostsensError as error:
        message = str(error)
    assert "--engine native" in message
    assert all(len(text) < len(model) / 100 for text, _ in loads)


def test_a_first_use_says_that_it_compiles_and_still_answers(tmp_path):
    program = (
        "import sys, ghostsens as gs;"
        "result = gs.transient(sys.argv[1], 1, engine='native', max_seconds=3, workers=1);"
        "print(result.table.sensitivity.tolist(), result.run['runs'], sep='\\n');"
        "print('COPASI' in sys.modules)"
    )
    model = birth_death(make="k*(1 + 0.5*sin(time))")
    done = python(program, model, GHOSTSENS_CACHE=str(tmp_path))
    slopes, runs, has_copasi = done.stdout.splitlines()
    assert done.stderr.count("Compiling") == 1
    assert np.isfinite(json.loads(slopes)).all()
    assert int(runs) > 0
    assert has_copasi == "False"


@pytest.mark.parametrize("engine", ["fsp", "lna"])
def test_copasi_is_not_imported_for_a_solver(engine):
    program = (
        "import sys, ghostsens as gs; gs.transient(sys.argv[1], 1, engine=sys.argv[2]); print(*sys.modules)"
    )
    assert "COPASI" not in python(program, birth_death(), engine).stdout.split()


def test_a_short_time_limit_leaves_fewer_channels_to_copasi():
    network = network_of(ring(300))
    works = [Work(), Work(max_seconds=5), Work(max_seconds=5, runs=100)]
    engines = [able_engine(EngineChoice(), network, work)[0].engine for work in works]
    assert engines == ["copasi", "native", "copasi"]
