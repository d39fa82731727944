"""Distributions, statistics, Hessians, Fisher information, reweighting, sweeps and exact theory."""

import numpy as np
import pytest
from sbml_builder import SCHLOEGL, SWITCH, birth_death, sbml
from scipy.stats import poisson
from support import analyse, assert_matches_fsp, assert_near, path_of, row

import ghostsens as gs
from ghostsens.theory import linear_systems

WHEN = pytest.mark.parametrize("when", [{}, {"times": 1}], ids=["steady", "transient"])


@WHEN
@pytest.mark.parametrize("engine", ["copasi", "native", "fsp"])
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
    assert_matches_fsp("constitutive_expression", 0.2, engine="native", observe="fano(N)", events=2e7)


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
            0.25,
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
        model, engine=engine, reweight=moved, observe=["X", "var(X)"], events=1.5e6, **when
    ).tables["reweighted"]
    here, there = (
        analyse(model, engine="fsp", observe=["X", "var(X)"], parameters="v", set=s, **when).table["mean"]
        for s in ({}, moved)
    )
    assert_near(table["mean"] - here, table.stderr, there - here, 0.2)
    assert set(table.status) == {"ok"}


def test_reweighting_too_far_is_refused():
    with pytest.raises(gs.GhostsensError, match="effective sample size"):
        analyse(birth_death(), times=10, reweight={"k": 16}, runs=1000)


def test_a_sweep_returns_one_table():
    options = {"parameters": "ks", "gain": ("R", "S"), "seed": 1, "workers": 1}
    result, exact = (
        gs.sweep("stochastic_focusing", "ks", [800, 1500], engine=e, events=2e7, **options)
        for e in ("native", "fsp")
    )
    gain = result.tables["gain"]
    assert result.table.swept_value.tolist() == result.table.value.tolist() == [800, 800, 1500, 1500]
    assert_near(gain.gain, gain.stderr, exact.tables["gain"].gain, 0.03)
    with pytest.raises(gs.GhostsensError, match="nearest: 'precision'"):
        gs.sweep("stochastic_focusing", "ks", [1], precison=1)


def test_linear_theory_gives_the_formulas_of_the_paper():
    result = analyse("constitutive_expression", engine="fsp")
    assert result.run["solver"] == "moment equations"
    curve = result.tables["correlation"].query("observable == 'N' and parameter == 'k'")
    lam, mu, lag = 0.12, 0.016, curve.lag.to_numpy()
    exact = 4600 * (lam * (1 - np.exp(-mu * lag)) - mu * (1 - np.exp(-lam * lag))) / (lam - mu)
    assert (curve.correlation * 2.76).to_numpy() == pytest.approx(exact, rel=1e-6)
    assert result.tables["weight_variance"].variance.tolist() == pytest.approx([2.76, 2.76, 73.6, 73.6])
    assert result.tables["covariance"].covariance.tolist() == pytest.approx(
        [23, 23 * 3.2 / 0.136, 23 * 3.2 / 0.136, 4600 * (1 + 3.2 / 0.136)]
    )
    later = analyse(birth_death(), engine="fsp", times=2).tables["weight_variance"]
    assert later.variance.tolist() == pytest.approx([16, 8 * (1 + np.exp(-2))])


def test_moments_and_projection_agree_on_a_linear_network():
    model = sbml(
        ["a: A <-> B; k*A - B", "b: B -> B + X; r*B", "d: X -> ; X"],
        {"A": 3, "B": 0, "X": 0},
        {"k": 2, "r": 3},
    )
    for when in ({}, {"times": [0.5, 2]}):
        moments, projection = (
            analyse(model, engine="fsp", observe=["X", "var(X)", *more], **when) for more in ([], ["X^3"])
        )
        assert projection.run["solver"] == "finite state projection"
        assert projection.table.sensitivity[: len(moments.table)].tolist() == pytest.approx(
            moments.table.sensitivity.tolist(), rel=1e-6
        )


def test_conservation_shrinks_the_projection():
    assert analyse(path_of("dimer_combinatorial"), engine="fsp").run["states"] == 51


def test_the_projection_finds_a_mode_beyond_a_valley():
    counts = np.arange(1500.0)
    up, down = (
        0.015 * counts * (counts - 1) + 200,
        1e-4 / 6 * counts * (counts - 1) * (counts - 2) + 3.5 * counts,
    )
    weights = np.cumprod(np.append(1, up[:-1] / down[1:]))
    found = analyse(SCHLOEGL, engine="fsp").table.iloc[0]
    assert found["mean"] == pytest.approx(counts @ weights / weights.sum(), rel=1e-6)


def test_a_stiff_transient():
    model = sbml(
        ["flip: A <-> B; 1e6*(k*A - B)", "make: -> X; 4*B", "decay: X -> ; X"],
        {"A": 1, "B": 0, "X": 0},
        {"k": 1},
    )
    found = row(analyse(model, engine="fsp", times=1, observe=["X", "X^3"]), "X", "k")
    assert found.sensitivity == pytest.approx(1 - np.exp(-1), rel=1e-4)


def test_bursts_are_solved_by_iteration():
    """Two independent species, so the third moments of their sum follow from their cumulants."""
    model = sbml(
        ["mx: -> 10 X; a", "dx: X -> ; X", "my: -> 10 Y; 2", "dy: Y -> ; Y"], {"X": 0, "Y": 0}, {"a": 3}
    )
    first, second, third = 10, 55, 385  # per unit of the rates: the sums of 1, n and n^2 up to 10
    found = analyse(model, engine="fsp", observe="(X + Y)^3", parameters="a").table.iloc[0]
    assert found["mean"] == pytest.approx(5 * third + 3 * 25 * first * second + 125 * first**3, rel=1e-6)
    assert found.sensitivity == pytest.approx(third + 30 * first * second + 75 * first**3, rel=1e-6)


def test_an_iterated_rare_event_has_an_error_that_covers_it():
    names = ["X", "Y", "Z"]
    reactions = [f"make{x}: -> {x}; k" for x in names] + [f"decay{x}: {x} -> ; {x}" for x in names]
    observe = [f"X + Y + Z >= {n}" for n in (40, 110)]
    table = analyse(sbml(reactions, dict.fromkeys(names, 10), {"k": 10}), engine="fsp", observe=observe).table
    exact = 3 * poisson.pmf([39, 109], 30)
    assert_near(table.sensitivity, table.stderr, exact, 1e-5)
    assert (np.abs(table.sensitivity - exact) <= table.stderr).all()


@pytest.mark.parametrize("depth", [6, 60])
def test_iteration_is_not_fooled_by_a_switch_that_hardly_flips(depth, monkeypatch):
    model = gs.load(SWITCH, set={"a": depth, "b": depth + 0.5})
    exact = analyse(model, engine="fsp", observe="U").table
    monkeypatch.setattr(linear_systems, "_width", lambda matrix: 2000)
    found = analyse(model, engine="fsp", observe="U").table
    assert found.sensitivity.tolist() == pytest.approx(exact.sensitivity.tolist(), rel=1e-5)


def test_too_many_states_are_refused():
    names = [f"X{i}" for i in range(8)]
    reactions = [
        f"make{x}: -> {x}; k/(1 + {y}/100)" for x, y in zip(names, names[1:] + names[:1], strict=True)
    ]
    model = sbml(reactions + [f"decay{x}: {x} -> ; {x}" for x in names], dict.fromkeys(names, 40), {"k": 50})
    with pytest.raises(gs.GhostsensError, match="will not fit"):
        analyse(model, engine="fsp")


def test_mean_field_across_an_event_and_for_a_deterministic_law():
    table = analyse(
        path_of("induction_event"), engine="fsp", times=[2, 5], parameters=["k", "g"], mean_field=True
    ).table
    assert table.mean_field_sensitivity.tolist() == pytest.approx(table.sensitivity.tolist(), rel=1e-4)
    dimer = analyse(
        path_of("dimer_squared_odd_start"), engine="fsp", observe="B", mean_field=True
    ).table.iloc[0]
    assert 0.2 * (7 - 2 * dimer.mean_field_mean) ** 2 == pytest.approx(dimer.mean_field_mean)
    reset = analyse(
        birth_death(events=[("X >= 4", {"X": "0"})]), times=1, mean_field=True, runs=8
    ).table.iloc[0]
    assert reset.mean_field_mean == pytest.approx(8 * (1 - np.exp(np.log(2) - 1)), rel=1e-5)
