"""The lna engine: exact for linear networks, and equal to differences of its own means across any jump."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from sbml_builder import ROTOR, SWITCH, birth_death, sbml
from support import MODELS, WHEN, analyse, said

import ghostsens as gs
from ghostsens.solvers.lna import stiff
from ghostsens.solvers.ode import driver

STATISTICS = ["N", "var(N)", "sd(N)", "fano(N)", "cv(N)", "cov(M, N)"]
LNA = {"engine": "lna"}


@WHEN
def test_a_linear_network_is_exact(when):
    ours = analyse("constitutive_expression", observe=STATISTICS, **LNA, **when).table
    exact = analyse("constitutive_expression", observe=STATISTICS, engine="fsp", **when).table
    assert ours["mean"].to_numpy() == pytest.approx(exact["mean"], rel=1e-4)
    assert ours.elasticity.to_numpy() == pytest.approx(exact.elasticity, abs=1e-4)
    assert set(ours.status) == {"approximate"}
    assert set(ours.estimator) == {"lna"}
    assert ours[["stderr", "mean_stderr", "elasticity_stderr"]].isna().all(axis=None)


@WHEN
def test_a_large_nonlinear_network_with_a_conservation_law(when):
    model = sbml(
        ["bind: A + B -> C; on*A*B", "part: C -> A + B; off*C"],
        {"A": 900, "B": 600, "C": 0},
        {"on": 0.002, "off": 1},
    )
    options = {"observe": ["C", "var(C)"], **when}
    ours, exact = (analyse(model, engine=engine, **options).table for engine in ("lna", "fsp"))
    assert ours["mean"].to_numpy() == pytest.approx(exact["mean"], rel=3e-3)
    assert ours.elasticity.to_numpy() == pytest.approx(exact.elasticity, abs=3e-3)


def test_elasticities_do_not_depend_on_the_size():
    small, large = (analyse(SWITCH, times=2, system_size=size, **LNA).table for size in (1e3, 1e22))
    assert small.elasticity.to_numpy() == pytest.approx(large.elasticity, abs=1e-4)


JUMPS = {
    "timed dose": birth_death(extra={"t0": 1, "d": 5}, events=[("time >= t0", {"X": "2*X + d"})]),
    "threshold": birth_death(extra={"top": 6}, events=[("X > top", {"X": "X/3"})]),
    "delay": birth_death(extra={"top": 4, "D": 0.7}, events=[("X > top", {"X": "X/k"}, {"delay": "D"})]),
    "step in a law": birth_death("piecewise(k, X < top, 7)", extra={"top": 4}),
    "periodic law": birth_death("k*(time/T - floor(time/T))", extra={"T": 0.9}),
    "rate rule": birth_death(
        "k*V", extra={"V": 1, "mu": 0.5}, rates={"V": "mu*V"}, events=[("V > 2", {"V": "1"})]
    ),
    "turning law": sbml(["flow: -> X; k*(Y - 3)", "decay: Y -> ; g*Y"], {"X": 50, "Y": 9}, {"k": 2, "g": 1}),
}


@pytest.mark.parametrize("name", JUMPS)
def test_slopes_across_jumps_are_those_of_the_means(name):
    model = gs.load(JUMPS[name])
    options = {"times": 2.5, "observe": "X", "parameters": list(model.parameters), **LNA}
    table = analyse(model, **options).table
    for row in table.itertuples():
        up, down = (
            analyse(model, set={row.parameter: row.value * f}, **options).table["mean"][0]
            for f in (1.002, 0.998)
        )
        assert row.elasticity == pytest.approx((up - down) / 0.004 / row.mean, abs=2e-3)


def test_a_variance_across_an_event():
    options = {"times": 2, "observe": ["X", "var(X)"], "parameters": ["k", "g", "t0"]}
    ours, exact = (analyse(JUMPS["timed dose"], engine=engine, **options).table for engine in ("lna", "fsp"))
    assert ours.sensitivity.to_numpy() == pytest.approx(exact.sensitivity, rel=2e-3)


def test_the_noise_in_the_time_of_an_event_is_kept():
    # The count since the event is that since the start less 100, so it has the whole variance.
    model = sbml(["make: -> X; k"], {"X": 0}, {"k": 100}, events=[("X >= 100", {"X": "0"})])
    assert analyse(model, times=1.5, observe="var(X)", **LNA).table["mean"][0] == pytest.approx(150, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "time", "warning"),
    [
        (birth_death(), 1, "fewer than 10 particles of 'X'"),
        (SWITCH, 5, "several stable states"),
        (ROTOR, 20, "oscillate"),
    ],
    ids=["low counts", "switch", "oscillator"],
)
def test_warnings(model, time, warning):
    assert said(analyse(model, times=time, **LNA), warning)


def test_no_warning_without_a_cause():
    assert not said(analyse(birth_death(), times=1, system_size=100, **LNA), "WARNING")


def test_what_it_cannot_give_has_no_number():
    table = analyse(birth_death(), times=1, observe="X > 5", **LNA).table
    assert set(table.status) == {"unsupported"}
    assert table.sensitivity.isna().all()
    with pytest.raises(gs.GhostsensError, match="random draws"):
        analyse(MODELS / "kinds/division.xml", times=2, **LNA)
    with pytest.raises(gs.GhostsensError, match="no steady state"):
        analyse(sbml(["make: -> X; k"], {"X": 0}, {"k": 1}), **LNA)


def test_an_explosion_leaves_the_earlier_times():
    table = analyse(sbml(["grow: -> X; k*X^2"], {"X": 1}, {"k": 1}), times=[0.5, 2], **LNA).table
    assert table.status.tolist() == ["approximate", "unconverged"]
    assert table.sensitivity[0] == pytest.approx(2, rel=1e-4)
    assert np.isnan(table.sensitivity[1])


def test_a_result_is_saved_shown_and_drawn(tmp_path):
    result = analyse("stochastic_focusing", times=[1, 2, 3], **LNA)
    result.save(tmp_path / "r.json")
    assert gs.read_result(tmp_path / "r.json").table.equals(result.table)
    assert "±" not in str(result)
    result.report(tmp_path / "r.html")
    assert "approximate" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_pictures_and_the_report_say_that_they_are_approximate(tmp_path):
    result = analyse("constitutive_expression", times=[1, 2, 3], observe="N", **LNA)
    for draw in (gs.plots.ranked, gs.plots.over_time, gs.plots.heat_map):
        assert "approximate" in draw(result).get_title(loc="left")
    result.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "from the linear noise approximation" in text
    assert "must not be quoted" not in text


def test_a_step_in_one_observable_leaves_the_others_precise():
    table = analyse(birth_death(), times=1, observe=["var(X)", "average(X > 3)"], parameters="g", **LNA).table
    assert table.sensitivity[0] == pytest.approx(8 * (2 / np.e - 1), rel=2e-3)


def test_a_variance_forgets_a_pulse_in_a_stiff_model():
    reactions = [
        "bind: G + T -> B; 0.002*G*T",
        "free: B -> G + T; 0.001*B",
        "on: G -> A; 0.1*G",
        "off: A -> G; 0.001*A",
        "make: -> X; k*A",
        "decay: X -> ; 0.0004*X",
        "signal: -> M; 0.01*S",
        "fade: M -> ; M*(1e-4 + 1e-6*X)",
        "translate: -> T; 3e-4*M",
        "lose: T -> ; 1e-5*T",
    ]
    species = {"X": 1000, "G": 2, "B": 0, "A": 0, "S": 0, "T": 0, "M": 0}
    pulse = [("time > 3600", {"S": "100"}), ("time > 7200", {"S": "0"})]
    with_it, without = (
        analyse(sbml(reactions, species, {"k": 0.2}, events=events), times=1e7, observe="var(X)", **LNA).table
        for events in (pulse, [])
    )
    assert with_it["mean"][0] == pytest.approx(without["mean"][0], rel=1e-4)
    assert with_it.sensitivity[0] == pytest.approx(without.sensitivity[0], rel=1e-2)


@pytest.mark.parametrize("moment", [10, 1000, 86_400])
def test_the_slope_of_a_variance_by_the_time_of_a_late_event(moment):
    model = birth_death(extra={"T": moment}, events=[("time >= T", {"X": "0"})])
    table = analyse(model, times=moment + 1, observe="var(X)", parameters="T", **LNA).table
    assert table.sensitivity[0] == pytest.approx(-8 / np.e, rel=2e-3)


def test_a_steady_start_with_very_large_counts():
    table = analyse(birth_death(extra={"k": 1e12}), times=1, start="steady", parameters="g", **LNA).table
    assert table.sensitivity[0] == pytest.approx(-1e12, rel=1e-4)


def test_an_order_that_is_left_to_chance_gets_a_warning():
    events = [("time >= 1", {"X": value}, {"priority": "1"}) for value in ("X + 3", "2*X")]
    assert said(analyse(birth_death(events=events), times=2, **LNA), "is left to chance")


@pytest.mark.parametrize(
    "trigger",
    ["abs(X - 5000) < 100", "(X - 5000)^2 < 1e4", "X > 4900 && X < 5100", "exp(-(X - 4901)^2) > exp(-1)"],
)
def test_a_trigger_that_holds_only_within_one_step_is_seen(trigger):
    """X rises in a straight line, so the solver takes the whole window in its stride."""
    model = sbml(["make: -> X; k"], {"X": 0}, {"k": 1000, "when": 0}, events=[(trigger, {"when": "time"})])
    table = analyse(model, engine="lna", times=100, observe="when", mean_field=True).table
    assert (table["mean"][0], table.sensitivity[0]) == pytest.approx((4.9, -4.9e-3), rel=1e-4)
    assert table.mean_field_sensitivity[0] == pytest.approx(-4.9e-3, rel=1e-2)


@pytest.mark.parametrize("options", [{"times": 2}, {}], ids=["transient", "steady"])
@pytest.mark.parametrize("steps", [3, 300])
def test_running_out_of_time_is_said_so(options, steps, monkeypatch):
    """The clock stands still for so many steps. With an event, a variance takes several solutions."""
    readings = iter([0] * steps)
    monkeypatch.setattr(driver, "wall", SimpleNamespace(time=lambda: next(readings, math.inf)))
    model = birth_death(extra={"a": 1, "b": 1}, make="k*a*b", events=[("X > 4", {"X": "X + 1"})])
    result = analyse(model, engine="lna", observe=["X", "var(X)"], **options)
    assert said(result, "the time ran out")
    assert not said(result, "samples")


@pytest.mark.parametrize("engine", ["lna", "native", "fsp"])
def test_a_model_in_which_nothing_changes_is_refused(engine):
    with pytest.raises(gs.GhostsensError, match="No species of the model can change"):
        analyse(sbml(["idle: -> ; 2"], {"S": 2}), engine=engine, times=1, observe="S")


def test_a_scipy_with_other_inner_parts_gives_the_same_solution(monkeypatch):
    options = {"engine": "lna", "times": 3, "observe": ["N", "var(N)", "cov(M, N)"]}
    assert stiff.takes_our_factorisation.__wrapped__()
    usual = analyse("constitutive_expression", **options).table
    monkeypatch.setattr(stiff, "_INNER_PARTS", ("jac", "J", "I", "renamed", "solve_lu", "newton_tol"))
    monkeypatch.setattr(stiff, "takes_our_factorisation", stiff.takes_our_factorisation.__wrapped__)
    assert not stiff.takes_our_factorisation()
    np.testing.assert_allclose(
        analyse("constitutive_expression", **options).table.sensitivity,
        usual.sensitivity,
        rtol=1e-4,
        atol=1e-6,
    )


def test_an_event_fires_where_a_mean_passes_through_an_equality():
    """X rises to 8, decays to 6, rises to 8 again at the time ln 6, and decays from there."""
    events = [("X > 8", {"on": "0"}), ("X == 6", {"on": "1"})]
    model = birth_death("k*on", extra={"k": 12, "on": 1}, events=events)
    table = gs.transient(model, 2, parameters="k", engine="lna", mean_field=True).table
    exact = 48 * np.exp(-2)
    assert table["mean"][0] == pytest.approx(exact, rel=1e-5)
    assert table.mean_field_mean[0] == pytest.approx(exact, rel=1e-5)
    assert table.sensitivity[0] == pytest.approx(-exact / 4, rel=1e-4)
