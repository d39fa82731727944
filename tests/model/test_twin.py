"""The twin of a network, and the vector functions that its native kernel needs."""

import numpy as np
import pytest
from sbml_builder import SWITCH, sbml
from support import analyse, assert_near, network_of

from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Quota
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights, count_term


def twin_of(model, names):
    network = network_of(model)
    return network, Twin(network, names, range(len(network.channels)))


@pytest.mark.parametrize("seed", range(5))
def test_each_copy_keeps_its_own_rates(seed):
    random = np.random.default_rng(seed)
    network, twin = twin_of(SWITCH, ["a", "n"])
    counts = random.integers(0, 9, (2, 1, 2))
    values = random.uniform(1, 4, (2, 1, 2))
    state = twin.joined(np.concatenate([counts, values], axis=2))[0]
    rates = twin.network.propensities.at(state)
    for places, own_counts, (a, n) in zip(twin.places, counts[:, 0], values[:, 0], strict=True):
        expected = network.with_constants({"a": a, "n": n}).propensities.at(own_counts)
        for step, rate in zip(network.stoichiometry, expected, strict=True):
            makes_the_step = (twin.network.stoichiometry[:, places[:2]] == step).all(axis=1)
            assert rates[makes_the_step].sum() == pytest.approx(rate)


def sampled_pairs(twin, network, engine, values, time):
    simulator = EngineChoice(engine=engine).simulator(network, Weights.of(network, [])).for_pairs(twin)
    simulator.begin(1, Quota())
    starts = twin.joined(twin.initial_states(values, np.random.default_rng(1)))
    states = simulator.sample(starts, 0.0, np.full((len(starts), 1), time)).states[:, :, 0]
    return states[twin.places[0]], states[twin.places[1]]


def test_copies_with_the_same_values_never_part(engine):
    network, twin = twin_of(SWITCH, ["a"])
    first, second = sampled_pairs(twin, network, engine, np.full((2, 50, 1), 6.0), 5.0)
    assert len(np.unique(first, axis=1).T) > 5
    assert (first == second).all()


def test_each_copy_is_the_model_at_its_own_values(engine):
    network, twin = twin_of(SWITCH, ["a", "n"])
    values = np.array([[6.0, 2.0], [9.0, 1.3]])
    copies = sampled_pairs(twin, network, engine, np.repeat(values[:, None], 12000, axis=1), 2.0)
    for copy, (a, n) in zip(copies, values, strict=True):
        exact = analyse(SWITCH, engine="fsp", times=2, observe="U", set={"a": a, "n": n}).table["mean"][0]
        assert_near(copy[0].mean(), copy[0].std() / np.sqrt(12000), exact, within=0.03)


@pytest.mark.parametrize(
    ("formula", "of"),
    [
        ("(Y + Z)^p", lambda x, p: x**p),
        ("exp(-p*(Y + Z)/7)", lambda x, p: np.exp(-p * x / 7)),
        ("ln(Y + Z + p)", lambda x, p: np.log(x + p)),
        ("(-Y - Z)^(2*floor(p))", lambda x, p: x ** (2 * np.floor(p))),
    ],
)
@pytest.mark.parametrize("count", [0, 1, 3, 40])
def test_vector_functions_agree_with_numpy(formula, of, count):
    reactions = [f"make: -> X; {formula} + 1e-9", "never: -> Y + Z; 0*p"]
    network = network_of(sbml(reactions, {"X": 0, "Y": count, "Z": 0}, {"p": 1.7}))
    simulator = EngineChoice(engine="native").simulator(
        network, Weights.of(network, [{count_term(network, 0): 1.0}])
    )
    simulator.begin(1, Quota())
    samples = simulator.sample(simulator.timetable.initial_state[None], 0.0, np.array([[0.01]]))
    integral = samples.firings[0] - samples.weights[0, 0, 0]
    assert integral == pytest.approx(0.01 * (of(count, 1.7) + 1e-9), rel=1e-11)
