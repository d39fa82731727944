"""Every engine against the exact values in models/expected.csv, and the results of the paper."""

import numpy as np
import pytest
from sbml_builder import sbml
from support import CASES, analyse, assert_agrees, assert_near, expected, path_of, question, row, slow_if

FIRINGS = {"constitutive_expression": 1.2e7, "stochastic_focusing": 2e6, "toggle_switch": 1e7}
RUNS = {"trigger_at_zero": 4000}
SAMPLED = [slow_if(name == "toggle_switch", name, steady, "copasi") for name, steady in CASES]
SAMPLED += [slow_if(name not in FIRINGS, name, steady, "native") for name, steady in CASES]


@pytest.mark.parametrize(("name", "steady", "engine"), SAMPLED)
def test_sampling_reaches_the_exact_values(name, steady, engine):
    rows = expected(name, steady)
    work = {"events": FIRINGS.get(name, 2e5)} if steady else {"runs": RUNS.get(name, 2000)}
    result = analyse(path_of(name), engine=engine, **question(rows), **work)
    assert_agrees(result.table, rows, within=0.15 if name == "toggle_switch" else 0.04)


@pytest.mark.parametrize(("name", "steady"), CASES)
def test_the_exact_engine_matches(name, steady):
    rows = expected(name, steady)
    both = analyse(path_of(name), engine="fsp", **question(rows)).table.merge(
        rows, on=["observable", "parameter", "time"]
    )
    assert len(both) == len(rows)
    for _, part in both.groupby("observable"):
        exact = part.sensitivity_y * part.value_y
        assert np.abs(part.sensitivity_x * part.value_x - exact).max() <= 1e-5 * np.abs(exact).max()
        assert np.allclose(part.mean_x, part.mean_y, rtol=1e-5)


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("name", ["nanomolar", "local_parameters"])
def test_the_plain_estimators_reach_them_too(name, steady, engine):
    rows = expected(name, steady)
    work = {"events": 1.2e6} if steady else {"runs": 8000}
    assert_agrees(
        analyse(path_of(name), engine=engine, plain=True, **question(rows), **work).table, rows, 0.1
    )


def test_stochastic_focusing_doubles_the_gain_of_mean_field_theory():
    result = analyse("stochastic_focusing", parameters="ks", gain=("R", "S"), mean_field=True, events=6e6)
    response, gain = row(result, "R", "ks"), result.tables["gain"].iloc[0]
    assert result.run["engine"] == "copasi"
    assert_near(response["mean"], response.mean_stderr, 290.3844, 0.01)
    assert_near(gain.gain, gain.stderr, -1.156113 * 500 / 290.3844, 0.01)
    assert response.mean_field_mean == pytest.approx(900 / 5.09, rel=1e-6)
    assert response.mean_field_elasticity == pytest.approx(-5 / 5.09, rel=1e-5)


def test_a_gain_waits_for_a_weak_effect_on_its_signal():
    # Only the rare C represses A, so K moves A by a thousandth. B follows A in proportion.
    reactions = ["make: -> A; k/(1 + C/K)", "lose: A -> ; A", "report: -> B; 2*A", "fade: B -> ; B"]
    reactions += ["arrive: -> C; 0.01", "leave: C -> ; C"]
    model = sbml(reactions, {"A": 0, "B": 0, "C": 0}, {"k": 2, "K": 5})
    result = analyse(model, engine="native", gain=("B", "A"), observe=["A", "B"], precision=0.05)
    gain = result.tables["gain"]
    assert (gain.status == "ok").all()
    assert_near(gain.gain, gain.stderr, [1, 1], 0.15)
