"""What only the native engine does, and its caches of compiled code."""

import os
import subprocess
import sys

import numpy as np
import pytest
import random_networks
from sbml_builder import birth_death
from scipy.integrate import quad
from support import MODELS, analyse, assert_matches_fsp, assert_near, network_of, row

import ghostsens as gs
from ghostsens.engines.native import lane_step, lanes, native_pairs, native_simulator
from ghostsens.engines.simulator import Quota
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights


def test_rates_that_vary_with_time():
    result = analyse(MODELS / "time_in_rate_law.xml", engine="native", times=[2, 7], runs=4000)
    for time in (2, 7):
        mean, by_g = (
            quad(lambda s, n=n, t=time: 4 * (1 + np.sin(s)) * (s - t) ** n * np.exp((s - t) / 2), 0, time)[0]
            for n in (0, 1)
        )
        rows = result.table[result.table.time == time]
        assert_near(rows["mean"], rows.mean_stderr, mean, 0.01)
        assert_near(rows.sensitivity * rows.value, rows.stderr * rows.value, [mean, by_g / 2], 0.02)


def test_a_parameter_inside_a_function_of_time():
    model = birth_death("k*exp(-(time - p)^2/0.02)*piecewise(1, time < 1.1, 0)", extra={"p": 1})
    found = row(analyse(model, engine="native", times=2, runs=20_000, plain=True), "X", "p")
    exact = quad(lambda s: 8 * np.exp(-((s - 1) ** 2) / 0.02 + s - 2) * (s - 1) * 100, 0, 1.1, points=[1])[0]
    assert_near(found.sensitivity, found.stderr, exact, 0.12)


def test_counts_that_outgrow_the_tables():
    model = birth_death("k*(1 + X)^p", extra={"p": 0.5})
    assert_matches_fsp(gs.load(model, set={"k": 30}), 0.02, engine="native", times=4, runs=600)


@pytest.mark.parametrize("seed", range(4))
def test_runs_are_the_same_in_any_number_of_lanes_and_by_either_way_of_firing(seed, monkeypatch):
    network = network_of(random_networks.problem(seed, most_states=600).sbml)
    random = np.random.default_rng(seed)
    times = np.sort(random.exponential(20, (37, 5)), axis=1)
    if seed % 2:
        twin = Twin(network, ["kA"], range(len(network.channels)))
        simulator = native_pairs(twin)
        values = network.constants["kA"] * random.uniform(0.5, 2, (2, len(times), 1))
        starts = twin.joined(twin.initial_states(values, random))
    else:
        simulator = native_simulator(network, Weights.of(network, []))
        starts = simulator.timetable.draw_starts(len(times), random)

    found = []
    for width, many in [(8, 1000), (16, 1000), (8, 0)]:
        monkeypatch.setattr(lanes.LaneSimulator, "_width", lambda *_, width=width: width)
        monkeypatch.setattr(lanes, "_kernel", lanes._kernel.__wrapped__)
        monkeypatch.setattr(lane_step, "_MANY_CHANNELS", many)
        simulator.begin(seed, Quota())
        found.append(simulator.sample(starts, 0.0, times))
        monkeypatch.undo()
    assert found[0].total_firings > 100
    for other in found[1:]:
        assert np.array_equal(other.states, found[0].states)
        assert np.array_equal(other.firings, found[0].firings)


def test_a_power_of_none_or_of_a_negative_number():
    model = birth_death("k*X^p + (X - 3)^n + X^z", extra={"p": 0.5, "n": 2, "z": 0})
    options = {"times": 0.1, "parameters": ["k", "p"], "estimator": "pairs", "runs": 20_000}
    assert_matches_fsp(model, 0.1, engine="native", **options)


def test_kernels_are_cached_by_structure_and_survive_damage(tmp_path):
    def run(value):
        code = (
            "import ghostsens as gs; print(gs.transient('toggle_switch', 1, engine='native', runs=64, "
            f"seed=1, workers=1, set={{'beta': {value}}}).table['mean'][0])"
        )
        return subprocess.Popen(
            [sys.executable, "-c", code],
            env=os.environ | {"GHOSTSENS_CACHE": str(tmp_path)},
            stdout=subprocess.PIPE,
        )

    together = [process.communicate()[0] for process in [run(2.5), run(2.5)]]
    kernels = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert kernels
    assert together[0] == together[1] != b""
    run(2.3).communicate()
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == kernels
    for path in kernels:
        path.write_bytes(path.read_bytes()[:100])
    assert run(2.5).communicate()[0] == together[0]


def doubled(x):
    return 2 * x


def test_the_numba_cache_survives_damage_and_keeps_processors_apart(tmp_path, monkeypatch):
    from ghostsens.engines.native import cached_kernel as caching

    def run():
        caching.cached_kernel.cache_clear()
        assert caching.cached_kernel(doubled)(21) == 42
        return {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}

    monkeypatch.setenv("GHOSTSENS_CACHE", str(tmp_path))
    files = run()
    assert len(files) == 2
    for path, content in files.items():
        path.write_bytes(content[: len(content) // 2])
        assert len(run()[path]) > len(content) // 2
    ours = run()
    monkeypatch.setattr(caching, "target_of_the_code", lambda: ("another", ""))
    both = run()
    assert len(both) == 4
    assert both.items() >= ours.items()
