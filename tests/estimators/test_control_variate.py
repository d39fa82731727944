"""The control variate: its basis, what it gains, and where it could mislead."""

from dataclasses import replace

import numpy as np
import pytest
from sbml_builder import SWITCH, sbml
from support import analyse, assert_matches_fsp, network_of, path_of, row, said

from ghostsens.core.settings import Question
from ghostsens.diagnostics.occupancy import distinct_states
from ghostsens.estimators.likelihood_ratio.control_variate.basis import build_basis
from ghostsens.estimators.likelihood_ratio.transient import plan
from ghostsens.study.study import Study


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("stochastic_focusing", {"events": 2e6, "observe": "R", "engine": "native"}, 200),
        ("dimer_combinatorial", {"times": 50, "runs": 4000}, 50),
    ],
)
def test_the_control_variate_is_the_default_and_cuts_the_variance(name, options, least):
    plain, default = (analyse(path_of(name), plain=plain, **options).table for plain in (True, False))
    assert np.median((plain.stderr / default.stderr) ** 2) > least


def test_the_generator_on_a_basis_is_the_expected_rate_of_change():
    study, states = (
        Study(network_of(SWITCH), Question()),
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


@pytest.mark.parametrize("times", [{}, {"times": 3}])
def test_a_state_too_brief_to_be_sampled_does_not_fool_the_control_variate(times):
    model = sbml(
        ["make: -> I; k", "pass: I -> X; fast*I", "lose: I -> ; 1e7*I", "decay: X -> ; X"],
        {"I": 0, "X": 0},
        {"k": 10, "fast": 1e7},
    )
    assert_matches_fsp(model, 0.15, observe="X", events=6e5, **times)


def test_a_diverging_control_variate_is_harmless():
    """Over several periods of a ring of repressors, the linearised backward equation explodes."""
    ring = [("A", "C"), ("B", "A"), ("C", "B")]
    reactions = [f"make{x}: -> {x}; k/(1 + ({y}/3)^n)" for x, y in ring] + [
        f"lose{x}: {x} -> ; {x}" for x, _ in ring
    ]
    model = sbml(reactions, {"A": 30, "B": 0, "C": 0}, {"k": 30, "n": 8})
    options = {"times": 300, "observe": "A", "parameters": "k", "engine": "native", "runs": 4000}
    options["estimator"] = "reweighting"
    found, plain = (row(analyse(model, plain=plain, **options), "A", "k") for plain in (False, True))
    assert found.sensitivity != 0
    assert found.stderr == pytest.approx(plain.stderr, rel=0.5)
    assert abs(found.sensitivity - plain.sensitivity) < 4.5 * np.hypot(found.stderr, plain.stderr)


def test_one_failed_cross_check_condemns_every_row_of_the_control(monkeypatch):
    fit = plan.fit_transient_controls

    def with_a_wrong_start(*arguments):
        controls = fit(*arguments)
        return replace(controls, start=controls.start + np.array([1.0, 0, 0]))

    monkeypatch.setattr(plan, "fit_transient_controls", with_a_wrong_start)
    reactions = ["a: -> X; k", "b: X -> Y; g*X", "c: Y -> ; Y", "d: -> Z; k", "e: Z -> ; g*Z"]
    result = analyse(sbml(reactions, dict.fromkeys("XYZ", 0), {"k": 8, "g": 1}), times=2, runs=2000)
    assert result.table.status.tolist() == ["unconverged"] * 4 + ["ok"] * 2
    assert said(result, "disagree")
