"""Distributions, statistics, Hessians, Fisher information and means at nearby values."""

import numpy as np
import pytest
from sbml_builder import SWITCH, birth_death, sbml
from scipy.stats import poisson
from support import ALL_ENGINES, WHEN, analyse, assert_matches_fsp, assert_near, path_of, row, said

import ghostsens as gs


@WHEN
@ALL_ENGINES
def test_the_distribution_is_poisson(when, engine):
    table = analyse(
        birth_death(), engine=engine, distribution="X", parameters="k", events=3e5, **when
    ).tables["distribution"]
    table, mean = table[table.status == "ok"], 8 * (1 - np.exp(-when.get("times", np.inf)))
    exact = poisson.pmf(table.q, mean)
    assert exact.sum() > 0.99
    assert_near(table.probability, table.probability_stderr + 1e-9, exact, 0.03)
    assert_near(table.sensitivity, table.stderr + 1e-9, exact * (table.q - mean) / 8, 0.1)


def test_a_distribution_needs_whole_numbers():
    with pytest.raises(gs.GhostsensError, match=r"floor\(X/3\)"):
        analyse(birth_death(), distribution="X/3", events=1e4)


@pytest.mark.parametrize(("when", "engine"), [({}, "copasi"), ({"times": 1}, "native")], ids=str)
def test_statistics(when, engine):
    observe = ["var(U)", "sd(U)", "fano(U)", "cv(V)", "cov(U, V)"]
    assert_matches_fsp(SWITCH, 0.12, engine=engine, observe=observe, events=1e6, **dict.fromkeys(when, 3))


def test_statistics_of_gene_expression_in_closed_form():
    def fano(k, lam, rho, mu):
        return 1 + rho / (lam + mu)

    result = analyse("constitutive_expression", engine="fsp", observe=["fano(N)", "cv(M)", "cov(M,N)"])
    assert row(result, "fano(N)", "rho")["mean"] == pytest.approx(fano(2.76, 0.12, 3.2, 0.016))
    assert row(result, "fano(N)", "mu").sensitivity == pytest.approx(-3.2 / 0.136**2)
    assert row(result, "cv(M)", "k").elasticity == pytest.approx(-0.5)
    assert row(result, "cov(M,N)", "k")["mean"] == pytest.approx(23 * 3.2 / 0.136)


def test_the_fano_factor_of_a_large_count_has_a_useful_error():
    assert_matches_fsp("constitutive_expression", 0.08, engine="native", observe="fano(N)", events=2e7)


@WHEN
def test_a_parameter_in_the_observable(when, engine):
    assert_matches_fsp(birth_death(), 0.05, engine=engine, observe=["g*X", "X^2/k"], events=2e5, **when)


@pytest.mark.parametrize(("when", "engine"), [({}, "native"), ({"times": 1}, "copasi")], ids=str)
def test_the_hessian_for_general_parameters(when, engine):
    model, observe = birth_death("k/(1 + (X/3)^n)", extra={"n": 1.5}), ["X", "n*g*X"]
    table = analyse(
        model, engine=engine, observe=observe, hessian=True, events=6e5 if when else 3e6, **when
    ).tables["hessian"]
    values = gs.load(model).parameters
    for name, value in values.items():
        up, down = (
            analyse(model, engine="fsp", observe=observe, set={name: value * f}, **when).table
            for f in (1.001, 0.999)
        )
        rows = table[table.other_parameter == name]
        scale = rows.parameter.map(values).to_numpy() * value
        assert_near(
            rows.hessian * scale,
            rows.stderr * scale,
            (up.sensitivity - down.sensitivity) / (0.002 * value) * scale,
            0.12,
        )
    assert set(table.status) == {"ok"}


@WHEN
def test_fisher_information_finds_the_direction_that_data_cannot_fix(when, engine):
    result = analyse(
        birth_death("k*p", start=8, extra={"p": 1}), engine=engine, fisher=True, events=2e5, **when
    )
    fisher, directions = result.tables["fisher"], result.tables["directions"]
    assert_near(fisher.information, fisher.stderr, [8, 0, 8, 0, 8, 0, 8, 0, 8], 0.03)
    poor = directions[directions.poorly_determined]
    assert np.abs(poor.component).tolist() == pytest.approx([0.5**0.5, 0, 0.5**0.5], abs=1e-6)


@pytest.mark.parametrize(("when", "engine"), [({}, "copasi"), ({"times": 1}, "native")], ids=str)
def test_reweighting(when, engine):
    model, moved = path_of("nanomolar"), {"Km": 17, "v": 20.5}
    table = analyse(
        model, engine=engine, reweight=moved, observe=["X", "var(X)"], events=3e6 if when else 6e6, **when
    ).tables["reweighted"]
    here, there = (
        analyse(model, engine="fsp", observe=["X", "var(X)"], parameters="v", set=s, **when).table["mean"]
        for s in ({}, moved)
    )
    assert_near(table["mean"] - here, table.stderr, there - here, 0.15)
    assert set(table.status) == {"ok"}


def test_reweighting_too_far_is_refused():
    with pytest.raises(gs.GhostsensError, match="effective sample size"):
        analyse(birth_death(), times=10, reweight={"k": 16}, runs=1000)


@pytest.mark.parametrize(
    ("model", "moved"),
    [
        (birth_death("k*(p - X)", extra={"p": 4}), {"p": 4.2}),
        (birth_death("k*max(p - X, 0)", extra={"p": 3.9}, level=(3, 2)), {"p": 4.1}),
    ],
)
@pytest.mark.parametrize("parameters", [None, "g"])
def test_reweighting_to_paths_that_cannot_happen_now_is_refused(model, moved, parameters):
    with pytest.raises(gs.GhostsensError, match=r"Cannot reweight.*--set"):
        analyse(model, times=2, runs=300, reweight=moved, parameters=parameters)


def test_a_variance_that_rounding_would_spoil_gets_advice_that_works():
    model = gs.load(birth_death(start=3e8), set={"k": 300, "g": 1e-6})
    observe = ["var(X)", "sd(X)", "var(X - 3e8)"]
    result = analyse(model, times=0.01, observe=observe, parameters="k", engine="native", runs=20_000)
    assert result.table.status.tolist() == ["unconverged", "unconverged", "ok"]
    assert_near(result.table.sensitivity[2], result.table.stderr[2], 0.01, 0.05)
    assert said(result, "var(X - 3e8)")


def test_a_gain_is_zero_if_a_parameter_cannot_reach_the_response():
    """The effect of `leak` on the signal is far too small to be seen."""
    reactions = ["a: -> A; 5", "drip: -> A; leak", "lose: A -> ; A", "b: -> B; 5", "decay: B -> ; B"]
    model = sbml(reactions, {"A": 5, "B": 5}, {"leak": 0.05})
    result = analyse(model, times=1, gain=("B", "A"), runs=4000, plain=True, engine="native")
    assert result.tables["gain"][["gain", "status"]].to_numpy().tolist() == [[0, "ok"]]
