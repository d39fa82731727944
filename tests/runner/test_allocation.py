"""Sharing work among samplers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from ghostsens.runner.allocation import Standing, growths


def standing(spent, errors, is_ok=True, is_hopeless=False):
    errors = np.array(errors, dtype=float)
    return Standing(
        spent=spent,
        errors=errors,
        quantities=np.zeros(len(errors), dtype=int),
        is_ok=np.broadcast_to(is_ok, errors.shape),
        is_hopeless=np.broadcast_to(is_hopeless, errors.shape),
    )


def worst_error(standings, growth):
    after = [each.errors / np.sqrt(1 + own) for each, own in zip(standings, growth, strict=True)]
    return np.min(after, axis=0).max()


def test_each_cell_goes_to_its_cheapest_sampler():
    standings = [standing(0.01, [0.1, 0.9]), standing(0.01, [0.5, 0.2])]
    assert growths(standings, precision=0.05) == pytest.approx([3, 15])


def test_a_sampler_that_wins_nowhere_gets_nothing():
    assert growths([standing(0.01, [0.4, 0.9]), standing(0.01, [0.1, 0.2])], 0.05) == pytest.approx([0, 15])


def test_a_cell_in_doubt_goes_to_whoever_can_clear_it():
    hopeless = standing(0.01, [0.01, np.nan], is_ok=[True, False], is_hopeless=[False, True])
    slow = standing(0.01, [0.01, np.nan], is_ok=[True, False])
    first, second = growths([hopeless, slow], precision=0.05)
    assert first == 0 < second


@pytest.mark.parametrize("seed", range(10))
def test_a_short_budget_is_spent_about_as_well_as_by_trying_all_shares(seed):
    random = np.random.default_rng(seed)
    standings = [standing(random.uniform(0.01, 0.1), random.uniform(0.1, 1, 6)) for _ in range(2)]
    spent = np.array([each.spent for each in standings])
    found = growths(standings, precision=None)
    assert found @ spent == pytest.approx(1, abs=0.35)
    shares = [pair for pair in product(np.linspace(0, 1, 41), repeat=2) if sum(pair) <= 1]
    best = min(worst_error(standings, np.array(pair) / spent) for pair in shares)
    assert worst_error(standings, found) < 1.3 * best


def test_a_cell_without_an_error_or_a_sampler_without_work_does_not_spoil_the_plan():
    standings = [
        standing(0.01, [np.nan, 0.1]),
        standing(0.01, [0.2, np.inf]),
        standing(0, [1, 1], is_ok=False),
    ]
    assert growths(standings, precision=0.05) == pytest.approx([3, 15, 0])


def test_a_young_sampler_with_small_errors_gets_the_work():
    young = standing(0.01, [0.1], is_ok=False)
    assert growths([young, standing(0.01, [0.4])], 0.05)[0] == 0
    assert growths([replace(young, is_young=True), standing(0.01, [0.4])], 0.05) == pytest.approx([3, 0])


def test_a_hopeless_observable_does_not_take_all_from_the_others():
    rivals = [standing(0.01, [20, 3]), standing(0.01, [40, 0.3])]
    for_the_hopeless, for_the_other = growths(
        [replace(each, quantities=np.arange(2)) for each in rivals], 0.01
    )
    assert for_the_hopeless == pytest.approx(50, rel=0.01)
    assert for_the_other == pytest.approx(50, rel=0.01)


def test_room_for_outliers_shrinks_sooner_than_noise():
    mostly_outliers = replace(standing(0.001, [0.5]), outliers=np.array([0.499]))
    growth, of_the_rival = growths([mostly_outliers, standing(0.001, [0.3])], 0.05)
    assert of_the_rival == 0
    assert mostly_outliers.errors_after(growth) == pytest.approx(0.05)
