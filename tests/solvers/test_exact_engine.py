"""The moment equations and the finite state projection, against closed forms."""

import numpy as np
import pytest
from sbml_builder import SCHLOEGL, SWITCH, birth_death, sbml
from scipy.stats import poisson
from support import TRAPS, analyse, assert_near, path_of, row

import ghostsens as gs
from ghostsens.solvers.fsp import linear_systems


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
    monkeypatch.setattr(linear_systems, "width_of", lambda matrix: 2000)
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


@pytest.mark.parametrize("size", [1e5, 1e7, 1e10])
def test_the_moment_equations_keep_their_digits_at_large_counts(size):
    table = analyse(
        TRAPS / "large_start.xml", engine="fsp", times=5, observe="var(X)", set={"X": size, "k": size}
    ).table
    left = np.exp(-5)
    assert table["mean"][0] == pytest.approx(size * (1 - left**2), rel=1e-7)
    assert table.sensitivity.tolist() == pytest.approx([1 - left, size * (10 * left**2 + left - 1)], rel=1e-7)


def test_the_projection_keeps_its_digits_beside_a_large_conserved_count():
    model = sbml(["r: S <-> C; k*S/1e8*(1 + C/1e9) - C"], {"S": 1e8, "C": 0}, {"k": 4})
    result = analyse(model, engine="fsp", observe="var(S)")
    assert result.run["solver"] == "finite state projection"
    assert (result.table["mean"][0], result.table.sensitivity[0]) == pytest.approx((4, 1), rel=1e-5)


def test_an_event_beyond_every_box_is_no_zero():
    result = analyse(birth_death(), engine="fsp", times=1, observe=["X>40", "X>4000"], parameters="k")
    assert result.table.sensitivity[0] == pytest.approx(
        poisson.pmf(40, 8 * (1 - np.exp(-1))) * (1 - np.exp(-1)), rel=1e-4, abs=0
    )
    assert (result.table.status[1], np.isnan(result.table.sensitivity[1])) == ("unconverged", True)


def test_the_projection_follows_a_rare_jump_far_out_of_its_box():
    model = birth_death(events=[("time >= 3", {"X": "X + piecewise(1000, X >= 23, 0)"})])
    found, before = row(analyse(model, engine="fsp", times=5), "X", "k"), 1 - np.exp(-3)
    by_the_jump = 1000 * np.exp(-2) * poisson.pmf(22, 8 * before) * before
    assert_near(found.sensitivity, found.stderr, 1 - np.exp(-5) + by_the_jump, 1e-4)


def two_wells(half, top):
    """A gene with positive feedback, and its exact steady mean."""
    model = sbml(
        ["make: -> X; b + v*X^4/(K^4 + X^4)", "decay: X -> ; X"],
        {"X": 0},
        {"b": half / 10, "v": top, "K": half},
    )
    counts = np.arange(2000.0)
    births = half / 10 + top * counts**4 / (half**4 + counts**4)
    logs = np.append(0, np.cumsum(np.log(births / (counts + 1)))[:-1])
    return model, np.average(counts, weights=np.exp(logs - logs.max()))


def test_a_steady_state_is_found_in_a_deep_well_far_from_the_start():
    model, mean = two_wells(40, 160)
    assert analyse(model, engine="fsp").table["mean"].iloc[0] == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize(("half", "top"), [(100, 260), (200, 800)])
def test_two_wells_that_rounding_cannot_weigh_are_refused(half, top):
    with pytest.raises(gs.GhostsensError, match="all but never switches"):
        analyse(two_wells(half, top)[0], engine="fsp")
