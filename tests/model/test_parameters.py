"""Parameters whose effect the weight of a path cannot show, and some that only look so."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from support import analyse, assert_near, row, said


@pytest.mark.parametrize(
    ("model", "parameter", "reason"),
    [
        (birth_death(extra={"n": 3}, initial={"X": "n*k"}), "k", "initial count"),
        (birth_death(extra={"p": 1}, events=[("time > p", {"X": "0"})]), "p", "decides when"),
        (
            birth_death(extra={"p": 1}, events=[("time > 1", {"X": "0"}, {"delay": "p/2"})]),
            "p",
            "decides when",
        ),
        (birth_death(events=[("time > 1", {"X": "k"})]), "k", "sets 'X' from it"),
        (birth_death("piecewise(k, time < p, 0)", extra={"p": 1}), "p", "moves a step"),
        (birth_death("piecewise(k, X < p, 0)", extra={"p": 3.5}), "p", "moves a step"),
        (birth_death("p", start=5, extra={"p": 0}), "p", "zero where its derivative is not"),
        (birth_death("p + k*X/(1 + X)", start=1, extra={"p": 0}), "p", "zero where its derivative is not"),
        (birth_death("k*(p - X)", extra={"p": 4}), "p", "zero where its derivative is not"),
    ],
)
def test_what_reweighting_cannot_see_is_unsupported(model, parameter, reason):
    result = analyse(model, times=2, parameters=[parameter, "g"], runs=300, estimator="reweighting")
    hidden = row(result, "X", parameter)
    assert (hidden.status, row(result, "X", "g").status) == ("unsupported", "ok")
    assert np.isnan([hidden.sensitivity, hidden.stderr, hidden.elasticity]).all()
    assert said(result, reason)


def test_a_steady_state_forgets_an_initial_count_unless_it_is_conserved():
    forgotten = analyse(birth_death(initial={"X": "k/g"}), events=2e4)
    assert_near(row(forgotten, "X", "k").sensitivity, row(forgotten, "X", "k").stderr, 1, 0.01)
    kept = sbml(["r: A <-> B; k*A - B"], {"A": 0, "B": 0}, {"k": 5}, initial={"A": "2*k"})
    assert set(analyse(kept, events=2e4, estimator="reweighting").table.status) == {"unsupported"}


def test_a_kink_is_no_step():
    model = birth_death("piecewise(k*(1 - X/c), 1 - X/c > 0, 0)", extra={"c": 6.5})
    up, down = (analyse(model, engine="fsp", set={"c": c}).table["mean"][0] for c in (6.501, 6.499))
    found = row(analyse(model, events=1e5), "X", "c")
    assert_near(found.sensitivity, found.stderr, (up - down) / 0.002, 0.03)
