"""Seeded, quick properties of the parts."""

import math

import numpy as np
import pytest
from ghostsens.analysis.relaxation import slowest_time
from sbml_builder import SWITCH
from scipy.signal import lfilter

import ghostsens as gs
from ghostsens.analysis.basis import build_basis, distinct_states
from ghostsens.analysis.jackknife import Noisy, Tally, blend, ratio
from ghostsens.analysis.study import Question, Study
from ghostsens.analysis.transient import time_grid
from ghostsens.model import algebra as al
from ghostsens.model.program import compile_program
from ghostsens.output.text import with_error
from ghostsens.sampling.budget import Budget

X, K = al.state_symbol("X"), al.constant_symbol("k")


def random_expression(random, depth):
    if not depth:
        return [X, K, al.number(random.uniform(0.5, 2))][random.integers(3)]
    a, b = random_expression(random, depth - 1), random_expression(random, depth - 1)
    return [
        a + b,
        a * b,
        a / b,
        al.power(a, al.Tanh(b)),
        al.Exp(-a) + al.Log(1 + b),
        al.Larger(a, b),
        al.Choose(al.Above(X, al.ONE), a, b),
        2 + al.Sin(a) * al.Cos(b),
        al.Arctan(a) + al.Magnitude(b - 9),
    ][random.integers(9)]


@pytest.mark.parametrize("seed", range(30))
def test_derivatives_match_differences(seed):
    random = np.random.default_rng(seed)
    expr, states = random_expression(random, 3), random.uniform(0.3, 3, (1, 5))
    up, down = (compile_program([expr], [X], {"k": k})(states)[0] for k in (1.3 + 1e-6, 1.3 - 1e-6))
    program = compile_program([al.derivative(expr, {K: al.ONE})], [X], {"k": 1.3})
    assert program(states)[0] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)
    assert program.at(states[:, 0])[0] == pytest.approx(program(states)[0, 0])


def test_the_generator_on_a_basis_is_the_expected_rate_of_change():
    study, states = (
        Study(gs.load(SWITCH)._network, Question()),
        np.random.default_rng(1).integers(0, 9, (2, 200)).astype(float),
    )
    basis, rates = build_basis(study, states), study.network.propensities(states)
    direct = sum(
        a * (basis(states + step[:, None]) - basis(states))
        for a, step in zip(rates, study.network.stoichiometry, strict=True)
    )
    assert len(basis) > 50
    assert basis.generate(states, rates) == pytest.approx(direct, abs=1e-9)


@pytest.mark.parametrize("spread", [3, 10**6])
def test_distinct_states_lose_nothing(spread):
    states = np.random.default_rng(1).integers(5, 5 + spread, (3, 500)).astype(float)
    distinct, places = distinct_states(states)
    assert (distinct[:, places] == states).all()
    assert distinct.shape[1] == min(spread**3, 500)


def test_the_jackknife_of_a_mean_is_its_standard_error():
    values, tally = np.random.default_rng(1).normal(size=64), Tally()
    for value in values:
        tally.add({"sum": np.array(value), "count": np.array(1)})
    mean = Noisy.of(ratio(tally["sum"], tally["count"]))
    assert (mean.value, mean.stderr) == pytest.approx((values.mean(), values.std(ddof=1) / 8))


@pytest.mark.parametrize("scale", [0.01, 1, 30])
def test_a_blend_is_unbiased_honest_and_no_worse_than_either_part(scale):
    random = np.random.default_rng(1)
    draws = [random.exponential(size=(64, 4000)) - 1, scale * (1 - random.exponential(size=(64, 4000)))]
    mixed = blend(
        *(Noisy(d.mean(axis=0), (d - d.mean(axis=0)) / math.sqrt(64 * 63)) for d in draws), np.zeros(1)
    )[0]
    assert abs(mixed.value.mean()) < 4.5 * mixed.value.std() / math.sqrt(4000)
    assert mixed.value.var() < 1.1 * min(1, scale**2) / 64
    assert np.mean(mixed.stderr**2) == pytest.approx(mixed.value.var(), rel=0.1)


def test_a_slow_mode_is_found_where_each_series_hides_it():
    random = np.random.default_rng(1)
    fast, slow = (
        lfilter([math.sqrt(1 - r * r)], [1, -r], random.normal(size=(8, 20_000)))
        for r in np.exp([-1 / 2, -1 / 100])
    )
    assert slowest_time(np.array([fast + 0.1 * slow])) < 4
    assert slowest_time(np.array([fast + 0.1 * slow, fast - 0.1 * slow])) == pytest.approx(100, rel=0.2)
    assert slowest_time(np.array([fast + 5 * np.arange(8)[:, None]])) == math.inf


@pytest.mark.parametrize("seed", range(10))
def test_a_time_grid_holds_its_times(seed):
    random = np.random.default_rng(seed)
    times = np.sort(10 ** random.uniform(-3, 3, random.integers(1, 60)))
    edges = time_grid(times, 10 ** random.uniform(-3, 9))
    assert (edges[0], edges[-1]) == (0, times[-1])
    assert np.isin(times, edges).all()
    assert len(edges) < 80 + 3 * len(times)


@pytest.mark.parametrize("seed", [0, 2**31, 10**30])
def test_the_seeds_of_tasks_are_distinct_in_copasi(seed):
    budget = Budget(
        precision=None, max_seconds=None, events=1, runs=None, seed=seed, workers=1, progress=False, started=0
    )
    assert len({budget.next_seed() % (2**31 - 1) for _ in range(200_000)}) == 200_000


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (-38333.3, 214, "-38330 ± 210"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (1.6271e10, 1.9e8, "(1.627 ± 0.019)e10"),
        (math.nan, math.nan, "n/a"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
