"""`prepare` and `evaluate`: the numbers of a fresh call, without its set-up."""

import numpy as np
import pytest
import random_networks
from sbml_builder import birth_death, sbml
from support import assert_near, calls_of, slow_if

import ghostsens as gs
from ghostsens.loading import model as loading
from ghostsens.solvers.fsp.listing import Lister

DIMERS = sbml(
    ["make: -> X; k", "decay: X -> ; g*X", "pair: 2 X -> ; c*X*(X - 1)/2"],
    {"X": 0},
    {"k": 8, "g": 1, "c": 0.3},
)
NUMBERS = ["mean", "mean_stderr", "sensitivity", "stderr"]


def awkward(seed):
    """A random network, and values that change an initial count, a mixed weight, a sign or a zero."""
    random = np.random.default_rng(seed)
    builder = random_networks.Builder(random, most_states=400)
    for name in builder.names:
        builder.make(name)
        builder.remove(name)
    rate = builder.decays["A"]
    reactions = [*builder.reactions, f"mixed: -> A; {rate}*(a + b)", f"signed: <-> B; {rate}*(s - 0.1*B)"]
    own = {"a": 1.0, "b": 2.0, "s": 0.5, "first": 3.0}
    start = dict.fromkeys(builder.names, 1)
    model = sbml(reactions, start, builder.parameters | own, initial={"A": "first"})
    changes = [{"first": 6}, {"a": 3.5}, {"b": -0.5}, {"a": 0}, {"s": 0}, {"B": 4}, {"gA": 1.3 * rate}]
    chosen = [changes[index] for index in random.permutation(len(changes))]
    return model, 1 / max(builder.decays.values()), [*chosen[:3], chosen[3] | chosen[4]]


def assert_same(first, second, **tolerance):
    assert list(first.status) == list(second.status)
    np.testing.assert_allclose(first[NUMBERS], second[NUMBERS], **tolerance)


@pytest.mark.parametrize("seed", [slow_if(seed > 1, seed) for seed in range(4)])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"engine": "fsp"}, 1e-8), ({"engine": "native", "events": 3e4, "seed": 5, "workers": 1}, 0)],
    ids=["fsp", "native"],
)
def test_an_evaluation_gives_the_numbers_of_a_fresh_call(seed, options, tolerance):
    model, time, all_values = awkward(seed)
    question = {"observe": ["A", "var(B)"], "parameters": ["a", "b", "gA"], **options}
    problem = gs.prepare(model, time, **question)
    for values in all_values:
        fresh = gs.transient(model, time, set=values, **question).table
        assert_same(problem.evaluate(values).result().table, fresh, rtol=tolerance, atol=tolerance)


def test_the_arrays_are_the_table():
    problem = gs.prepare(DIMERS, [0.5, 1], observe=["X", "X^2"], engine="fsp")
    found = problem.evaluate({"k": 5})
    assert found.sensitivity.shape == found.status.shape == (2, 2, 3)
    assert found.mean.shape == found.mean_stderr.shape == (2, 2)
    row = found.result().table.query("time == 0.5 and observable == 'X^2' and parameter == 'g'").iloc[0]
    assert found.sensitivity[0, 1, problem.parameters.index("g")] == row.sensitivity
    assert found.mean[0, 1] == row["mean"]
    assert problem.values["k"] == 8


def test_a_shared_pilot_leaves_the_estimates_unbiased(engine):
    """The values are nearly as far from the pilot's as they can be."""
    values = {"k": 15.5, "c": 0.16}
    exact = gs.prepare(DIMERS, 1, engine="fsp").evaluate(values)
    problem = gs.prepare(DIMERS, 1, engine=engine, runs=512, workers=1)
    found = [problem.evaluate(values, seed=seed) for seed in range(16)]
    assert found[0].result().run["pilot_runs"] == 0
    slopes = np.mean([each.sensitivity for each in found], axis=0)
    errors = np.sqrt(np.sum([each.stderr**2 for each in found], axis=0)) / len(found)
    scales = np.array([(problem.values | values)[name] for name in problem.parameters])
    assert_near(slopes * scales, errors * scales, exact.sensitivity * scales, within=0.01)


def test_an_evaluation_does_not_depend_on_those_before_it():
    used, new = (gs.prepare(DIMERS, 1, engine="native", runs=256, seed=3, workers=1) for _ in range(2))
    for k in (9, 100, 7):
        used.evaluate({"k": k})
    np.testing.assert_array_equal(used.evaluate({"k": 10}).stderr, new.evaluate({"k": 10}).stderr)


@pytest.mark.parametrize("times", [None, [0.5, 2]])
def test_the_exact_engine_lists_states_again_only_for_a_larger_box(monkeypatch, times):
    problem = gs.prepare(DIMERS, times, engine="fsp")
    searches = calls_of(monkeypatch, Lister, "_search")
    problem.evaluate()
    listed = len(searches)
    problem.evaluate({"k": 6, "c": 0.5})
    assert len(searches) == listed > 0
    problem.evaluate({"k": 400})
    assert len(searches) > listed


def test_a_moved_threshold_lists_the_states_again():
    model = birth_death(make="piecewise(k, X < top, 0)", extra={"top": 5})
    problem = gs.prepare(model, 2, parameters="k", engine="fsp")
    for top in (5, 7, 3):
        fresh = gs.transient(model, 2, parameters="k", engine="fsp", set={"top": top}).table
        assert_same(problem.evaluate({"top": top}).result().table, fresh, rtol=1e-9, atol=1e-12)


def test_a_sweep_reads_its_model_once(monkeypatch):
    readings = calls_of(monkeypatch, loading, "read_as_written")
    gs.sweep(DIMERS, "k", [4, 8, 16], times=1, engine="native", runs=64, workers=1)
    assert len(readings) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.prepare(DIMERS, 1, observe="Y"), "no .* 'Y'"),
        (lambda: gs.prepare(DIMERS, 1, lag=2), "no option 'lag'"),
        (lambda: gs.prepare(DIMERS, 1).evaluate({"kk": 1}), "no value to set 'kk'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(gs.GhostsensError, match=message):
        call()
