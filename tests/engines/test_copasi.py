"""COPASI's algorithms, the routes by which it gets a weight, and its global state."""

import numpy as np
import pytest
from sbml_builder import birth_death
from support import analyse, assert_agrees, assert_near, expected, network_of, path_of, question, row

import ghostsens as gs
from ghostsens.core.settings import Question
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Quota
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study


@pytest.mark.parametrize(("name", "steady"), [("nanomolar", True), ("dimer_combinatorial", False)])
def test_gibson_bruck(name, steady):
    rows = expected(name, steady)
    assert_agrees(
        analyse(path_of(name), algorithm="gibson-bruck", events=2e5, **question(rows)).table, rows, 0.04
    )


def test_gibson_bruck_refuses_events():
    with pytest.raises(gs.GhostsensError, match="--algorithm direct"):
        analyse(path_of("induction_event"), times=5, algorithm="gibson-bruck")


def copasi_simulator(model, **asked):
    study = Study(network_of(model), Question.of(**asked))
    return EngineChoice(engine="copasi").simulator(study.network, PathWeights(study).summed)


@pytest.mark.parametrize("route", ["exact", "random times", "shadows"])
def test_a_coarse_grid_does_not_bias_a_weight(route):
    """S relaxes in 0.01. On rows 0.1 apart, the trapezoid rule gives dS/dln kd = -25 for -5."""
    simulator = copasi_simulator("stochastic_focusing", observe="S", parameters="kd")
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
    simulator = copasi_simulator(birth_death(extra={"k": 1e6})).on_a_grid(10, {})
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
