"""Rows and answers of several methods as one, from made-up numbers."""

import numpy as np
import pytest
from sbml_builder import birth_death
from support import network_of

from ghostsens.core.doubts import Cause, Doubt, out_of_reach
from ghostsens.core.notes import Note, Status, Topic
from ghostsens.core.settings import Question
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.diagnostics.joining import joined, joined_rows
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.rows import Estimator, finished_rows
from ghostsens.study.study import Study


def noisy(values, errors):
    values = np.array(values, dtype=float).reshape(1, 1, -1)
    return Noisy.between(values, values + errors)


def rows(slopes, errors, *, mean=10, mean_error=0.5, doubts=(), ledger=None):
    """Of one quantity at one time, with a slope for each parameter."""
    return finished_rows(
        estimator=Estimator.PAIRS,
        mean=noisy(mean, mean_error),
        slope=noisy(slopes, errors).allowing_for(ledger or {}),
        connected=np.ones((1, len(slopes)), dtype=bool),
        doubts=list(doubts),
    )


def unconverged(*cells):
    return Doubt(cause=Cause.SHORT_RUN, rows=np.array(cells, dtype=bool), reason="too short")


def unsupported(*cells):
    return out_of_reach(np.array(cells, dtype=bool), "cannot see it")


def test_among_equals_a_far_smaller_error_wins_with_its_allowance():
    first = rows([1, 2, 3], [0.1, 1, 0.1], ledger={Term.RARE_FIRINGS: np.array([0.1, 0, 1])})
    second = rows([1.5, 2.5, 3.5], 0.3, mean=11, mean_error=0.3)
    for parts in ([first, second], [second, first]):
        both = joined_rows(parts)
        assert both.slope.value.ravel().tolist() == [1, 2.5, 3.5]
        assert both.stderr.ravel() == pytest.approx([np.hypot(0.1, 0.1), 0.3, 0.3])
        assert (both.mean.value.item(), both.mean.stderr.item()) == pytest.approx((11, 0.3))


def test_like_errors_are_pooled():
    both = joined_rows([rows([1], 0.3), rows([2], 0.4)])
    assert (both.slope.value.item(), both.stderr.item()) == pytest.approx((1.36, 0.24))


def test_a_disagreement_puts_the_whole_observable_in_doubt():
    both = joined_rows([rows([1, 2], 0.1), rows([1, 4], 0.1)])
    assert (both.status == Status.UNCONVERGED).all()


def test_a_biased_estimate_wins_only_where_an_unbiased_one_does_not_contradict_it():
    smoothed = rows([1.0, 1.0], 0.01, ledger={Term.STEP: 0.0})
    both = joined_rows([rows([1.1, 1.4], 0.1), smoothed])
    assert both.slope.value.ravel() == pytest.approx([1.0, 1.4])
    assert (both.status == Status.OK).all()


def test_pooling_does_not_favour_the_estimate_that_missed_the_rare_outcomes():
    """Both have the mean 0. One has it from a large value in about 6 of its 64 blocks."""
    random = np.random.default_rng(1)
    draws = [3 * (random.random((64, 1, 20_000, 1)) < 0.1) - 0.3, random.normal(size=(64, 1, 20_000, 1))]
    parts = []
    for blocks in draws:
        estimate = Noisy(blocks.mean(axis=0), (blocks - blocks.mean(axis=0)) / np.sqrt(64 * 63))
        connected = np.ones((20_000, 1), dtype=bool)
        parts.append(
            finished_rows(
                estimator=Estimator.PAIRS, mean=estimate, slope=estimate, connected=connected, doubts=[]
            )
        )
    precisions = np.array([part.stderr**-2 for part in parts])
    naive = (precisions * [part.slope.value for part in parts]).sum(axis=0) / precisions.sum(axis=0)
    pooled = joined_rows(parts).slope.value
    error = pooled.std() / np.sqrt(pooled.size)
    assert naive.mean() < -10 * error
    assert abs(pooled.mean()) < 4.5 * error


def test_a_better_status_beats_a_smaller_error_and_only_the_winners_doubts_stay():
    first = rows([1, 2, 3, 4], 0.1, doubts=[unconverged(1, 0, 0, 0), unsupported(0, 1, 1, 1)])
    second = rows([5, 6, 7, 8], 0.9, doubts=[unconverged(0, 0, 1, 0), unsupported(0, 0, 0, 1)])
    both = joined_rows([first, second])
    assert both.slope.value.ravel() == pytest.approx([5, 6, 7, np.nan], nan_ok=True)
    assert both.stderr.ravel() == pytest.approx([0.9, 0.9, 0.9, np.nan], nan_ok=True)
    assert both.status.ravel().tolist() == [Status.OK, Status.OK, Status.UNCONVERGED, Status.UNSUPPORTED]
    assert sorted(np.flatnonzero(doubt.rows).tolist() for doubt in both.doubts) == [[2], [3]]


def test_a_mean_does_not_come_from_a_later_part_that_is_all_in_doubt():
    doubtful = rows([1], 0.1, mean=3, mean_error=0.01, doubts=[unconverged(1)])
    assert joined_rows([rows([2], 0.5), doubtful]).mean.value.item() == 10


def test_errors_stay_correlated_within_a_part_and_independent_between_parts():
    """In the first, slope and mean are both 10% off, so their ratio has no noise."""
    both = joined_rows([rows([2, 2], [0.2, 5], mean_error=1), rows([2, 2], [5, 0.2], mean_error=2)])
    assert both.elasticity().noise.ravel() == pytest.approx([0, 0.2 * np.hypot(0.1, 0.1)])


def test_other_parts_come_from_the_first_answer_that_has_them():
    study = Study(network_of(birth_death()), Question())
    notes = [Note(Topic.METHOD, text) for text in ("One.", "Two.")]
    first = Answer(
        study=study, rows=rows([1, 2], [0.1, 1.0]), notes=notes[:1], facts={"a": 1}, covariance=np.ones(1)
    )
    second = Answer(
        study=study,
        rows=rows([1.5, 3], 0.3),
        sampled=True,
        notes=notes[1:],
        facts={"a": 2, "b": 2},
        covariance=np.zeros(1),
        weight_variance=np.zeros(1),
    )
    assert joined([first]) is first

    both = joined([first, second])
    assert both.rows.slope.value.ravel().tolist() == [1, 3]
    assert both.covariance is first.covariance
    assert both.weight_variance is second.weight_variance
    assert (both.bins, both.hessian) == (None, None)
    assert (both.sampled, both.notes, both.facts) == (True, notes, {"a": 1, "b": 2})


@pytest.mark.parametrize(("support", "slopes"), [([3], [2, 3]), ([4], [1, 2])])
def test_bins_are_joined_only_if_they_stand_for_the_same_values(support, slopes):
    def answer(support, bins):
        study = Study(network_of(birth_death()), Question(distribution="X"), support)
        return Answer(study=study, rows=rows([1, 1], 0.1), bins=bins)

    both = joined([answer([3], rows([1, 2], 0.5)), answer(support, rows([2, 3], 0.1))])
    assert both.study.support == (3,)
    assert both.bins.slope.value.ravel().tolist() == slopes
