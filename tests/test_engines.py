"""The simulators on events, steps in time, awkward laws and coarse grids; and the traps of COPASI."""

import os
import subprocess
import sys

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from scipy.integrate import quad
from support import MODELS, analyse, assert_matches_fsp, assert_near, path_of, row, said

import ghostsens as gs
from ghostsens.analysis.study import Question, Study
from ghostsens.api.sensitivities import make_simulator
from ghostsens.engines.simulator import Quota

GATED = {"make": "k*on", "extra": {"on": 1}}
TRICKY = {
    "two steps within one waiting time": birth_death("piecewise(50*k, time >= 1 && time <= 1.02, 0)"),
    "periodic steps": birth_death("piecewise(k, time - floor(time/0.7)*0.7 < 0.2, 0)"),
    "steps from a sine": birth_death("piecewise(k, sin(5*time) > 0.3, 1)"),
    "repeated dosing": birth_death(
        "k/8", extra={"next": 0.5}, events=[("time >= next", {"X": "X + 5", "next": "next + 0.6"})]
    ),
    "an event at an instant": birth_death(events=[("time == 1.5", {"X": "20"})]),
    "an event at time 0": birth_death(events=[("time >= 0", {"X": "20"})]),
    "a fixed delay": birth_death(**GATED, events=[("time > 0.5", {"on": "0"}, {"delay": "1"})]),
    "a reset by a count": birth_death(events=[("X >= 10", {"X": "6"})]),
    "hysteresis": birth_death(**GATED, events=[("X > 8", {"on": "0"}), ("X == 6", {"on": "1"})]),
    "a cascade": birth_death(**GATED, events=[("X > 4", {"on": "0.5"}), ("on < 1", {"X": "0"})]),
    "a law with sides that start equal": birth_death("piecewise(k, X > 0, 1)"),
    "a guarded division": birth_death("piecewise(k/X, X > 0, 2*k)"),
    "a floor that jumps by two": sbml(
        ["make: -> 4 X; k/(1 + floor(X/2))", "decay: X -> ; g*X"], {"X": 0}, {"k": 8, "g": 1}
    ),
    "a repressor that starts at zero": birth_death("k/(1 + (X/g)^2.5)"),
    "an activator in a denominator": birth_death("1 + k/(1 + (g/X)^2.5)"),
    "a rate that an event sets from a parameter": birth_death(**GATED, events=[("X > 3", {"on": "g/4"})]),
    "a volume that an event changes": birth_death("k*cell", events=[("time > 1", {"cell": "3"})]),
}


@pytest.mark.parametrize("name", TRICKY)
def test_simulation_agrees_with_the_master_equation(name, engine):
    assert_matches_fsp(
        TRICKY[name],
        0.12,
        engine=engine,
        times=2,
        parameters=["k", "g"],
        runs=2500,
    )


def test_the_master_equation_has_the_events_right():
    """Against means worked out by hand, and derivatives against differences of those."""
    exact = {
        "two steps within one waiting time": 400 * (np.exp(-0.98) - np.exp(-1)),
        "repeated dosing": 1 - np.exp(-2) + 5 * sum(np.exp(t - 2) for t in (0.5, 1.1, 1.7)),
        "an event at an instant": 8 + 12 * np.exp(-0.5),
        "an event at time 0": 8 + 12 * np.exp(-2),
        "a fixed delay": 8 * (np.exp(-0.5) - np.exp(-2)),
        "steps from a sine": sum(
            np.exp(t - 2) * (8 if np.sin(5 * t) > 0.3 else 1) for t in np.arange(5e-6, 2, 1e-5)
        )
        * 1e-5,
    }
    for name, mean in exact.items():
        assert analyse(TRICKY[name], engine="fsp", times=2, parameters="k").table["mean"][0] == pytest.approx(
            mean, rel=1e-4
        )
    model = TRICKY["a rate that an event sets from a parameter"]
    up, middle, down = (
        analyse(model, engine="fsp", times=2, parameters="g", set={"g": g}).table for g in (1.001, 1, 0.999)
    )
    assert middle.sensitivity[0] == pytest.approx((up["mean"][0] - down["mean"][0]) / 0.002, rel=1e-4)


@pytest.mark.parametrize("engine", ["copasi", "native", "fsp"])
def test_priorities_persistence_and_the_moment_of_an_event(engine):
    events = [
        ("time >= 1", {"A": "1"}, {"priority": "1"}),
        ("time >= 1", {"A": "2", "B": "A + 10"}, {"priority": "2"}),
        ("time >= 1", {"C": "A"}, {"priority": "0", "use_trigger_values": False}),
        ("time >= 1 && A < 1", {"D": "7"}, {"priority": "0", "persistent": False}),
        ("time > 1", {"E": "5"}),
    ]
    model = sbml(
        ["make: -> X; k"], dict.fromkeys(["X", "$A", "$B", "$C", "$D", "$E"], 0), {"k": 1}, events=events
    )
    table = analyse(model, engine=engine, times=[1, 2], observe=list("ABCDE"), runs=16).table
    assert table["mean"].tolist() == pytest.approx([1, 1, 10, 10, 1, 1, 0, 0, 0, 5], abs=1e-4)


def test_a_steady_state_waits_for_the_last_timed_event(engine):
    model = birth_death(**GATED, events=[("time > 500", {"on": "3"})])
    found = row(analyse(model, engine=engine, parameters="k", events=3e5), "X", "k")
    assert_near([found["mean"], found.sensitivity], [found.mean_stderr, found.stderr], [24, 3], 0.01)


def test_the_control_variate_says_what_it_does_about_events():
    assert said(analyse(TRICKY["a reset by a count"], times=2, runs=100), "falls back on the plain weights")
    assert said(analyse(TRICKY["hysteresis"], times=2, runs=100), "holds across them")


@pytest.mark.parametrize("route", ["exact", "random times", "shadows"])
def test_a_coarse_grid_does_not_bias_a_weight(route):
    """S relaxes in 0.01. On rows 0.1 apart, the trapezoid rule gives dS/dln kd = -25 for -5."""
    study = Study(gs.load("stochastic_focusing")._network, Question(["S"], ["kd"]))
    simulator = make_simulator(study, "copasi", "direct")
    if route != "exact":
        simulator = simulator.on_a_grid(0.1001, {1: 1.0} if route == "shadows" else {})
    simulator.begin(1, Quota())
    rows = 40_000 if route == "random times" else 15_000
    samples = simulator.sample(
        simulator.timetable.initial_state[None], 0.0, 0.1 * np.arange(1, rows + 1)[None]
    )
    count, steps = samples.states[0, 0], np.diff(samples.weights[0, :, 0])
    products = (count[1:] - 5) * steps
    assert_near(products.mean(), products.std() / np.sqrt(rows), -5, 0.07)
    assert abs(steps.mean()) < 4.5 * steps.std() / np.sqrt(rows)


def test_bursts_get_a_shadow_and_smooth_rates_random_times():
    assert (
        analyse("stochastic_focusing", parameters="kr", events=3e5).run["weights"]
        == "random times and shadows"
    )
    assert analyse("constitutive_expression", events=3e5).run["weights"] == "random times"


def test_more_than_a_million_steps_in_one_interval():
    study = Study(gs.load(birth_death(), set={"k": 1e6})._network, Question())
    simulator = make_simulator(study, "copasi", "direct").on_a_grid(10, {})
    simulator.begin(0, Quota())
    samples = simulator.sample(np.zeros((1, 1)), 0.0, np.array([[3.0]]))
    assert_near(samples.firings[0], np.sqrt(3e6), 3e6, 0.001)


def test_basico_keeps_its_current_model_and_settings():
    import basico

    live = basico.load_model(str(path_of("dimer_combinatorial")))
    basico.set_task_settings(
        basico.T.TIME_COURSE, {"problem": {"AutomaticStepSize": True, "OutputStartTime": 20}}
    )
    before, loaded = live.saveModelToString(), basico.get_num_loaded_models()
    found = row(analyse(live, times=50, runs=2000), "P2", "k1")
    assert_near(
        [found["mean"], found.sensitivity / 200],
        [found.mean_stderr, found.stderr / 200],
        [35.72885, 6997.162 / 200],
        0.01,
    )
    assert basico.get_current_model() is live
    assert basico.get_num_loaded_models() == loaded
    assert live.saveModelToString().partition("-->")[2] == before.partition("-->")[2]


def test_rates_that_vary_with_time():
    result = analyse(MODELS / "refused/time_in_rate_law.xml", engine="native", times=[2, 7], runs=4000)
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


def chain(length):
    reactions = ["make: -> X0; k"] + [
        f"r{i}: X{i} -> {f'X{i + 1}' * (i + 1 < length)}; g{i}*X{i}" for i in range(length)
    ]
    return sbml(
        reactions, {f"X{i}": 5 for i in range(length)}, {"k": 50} | {f"g{i}": 10 + i for i in range(length)}
    )


def test_a_large_network(engine):
    assert_matches_fsp(chain(70), 0.03, engine=engine, times=0.3, observe=["X2", "X69"], runs=600)


def test_counts_that_outgrow_the_tables():
    model = birth_death("k*(1 + X)^p", extra={"p": 0.5})
    assert_matches_fsp(gs.load(model, set={"k": 30}), 0.02, engine="native", times=4, runs=600)


def test_every_operation_is_the_same_in_every_engine():
    law = (
        "k*(2 + sin(X) + cos(g*X)/2 + tanh(X - g) + arctan(X)) / (1 + exp(-X) + ln(1 + X) + abs(X - 3.5*g))"
        " + factorial(min(X, 3))/6 + piecewise(1, X != 2 || !(X <= 4), 0) + ceil(X/9) + sqrt(X + g)"
    )
    for engine in ("copasi", "native"):
        assert_matches_fsp(birth_death(law, level=(3, 2)), 0.05, engine=engine, times=2, runs=1500)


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
    monkeypatch.setattr(caching, "processor", lambda: ("another", ""))
    both = run()
    assert len(both) == 4
    assert both.items() >= ours.items()


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(gs.GhostsensError, match=r"ghostsens\[native\]"):
        analyse("toggle_switch", engine="native")
