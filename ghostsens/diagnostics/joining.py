"""Independent answers to one study, as one. See "Joining the estimates" in docs/pairs.md."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import combinations
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, rows_in_doubt
from ghostsens.core.notes import Status
from ghostsens.core.tolerances import SUM_ROUNDING
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, student, weighted_sum
from ghostsens.diagnostics.rows import Rows

# An estimate with more than this times the best error would add under a tenth to the precision, and its
# tails might be the heavier.
_WORTH_POOLING = 2.0
_AGREEMENT_LEVEL = 1e-5  # the chance that noise alone makes two estimators disagree


def joined(answers: Sequence[Answer]) -> Answer:
    """The rows are joined cell by cell. Any other part comes from the first answer that has one.

    No two of the answers may come from the same samples.
    """
    first = answers[0]
    if len(answers) == 1:
        return first
    parts: dict[str, Any] = {}
    for part in fields(Answer):
        given = [getattr(answer, part.name) for answer in answers]
        parts[part.name] = next((value for value in given if value is not None), None)

    # Bins can only be joined if they stand for the same values.
    same_bins = [each.bins for each in answers if each.bins and each.study.support == first.study.support]
    parts["rows"] = joined_rows([answer.rows for answer in answers])
    parts["bins"] = joined_rows(same_bins) if same_bins else None
    parts["sampled"] = any(answer.sampled for answer in answers)
    parts["notes"] = [note for answer in answers for note in answer.notes]
    parts["facts"] = {key: fact for answer in reversed(answers) for key, fact in answer.facts.items()}
    return Answer(**parts)


def joined_rows(parts: Sequence[Rows]) -> Rows:
    """A cell takes the best status, then the smallest error. Ok rows with like errors are pooled."""
    if len(parts) == 1:
        return parts[0]
    shape = parts[0].status.shape
    errors = np.nan_to_num([part.stderr for part in parts], nan=np.inf, posinf=np.inf)  # [part, ...]
    # A part that was not asked comes last, so that a row without a number gets a real reason.
    not_asked = [
        rows_in_doubt((d for d in part.doubts if d.cause is Cause.NOT_ASKED), shape) for part in parts
    ]
    statuses = np.array([part.status for part in parts]) + np.array(not_asked)
    # If no estimator can give a number, the last that tried says why.
    later_first = -np.arange(len(parts)).reshape(-1, 1, 1, 1)
    is_best = _first_by(np.where(statuses == Status.UNSUPPORTED, later_first, errors), statuses)
    is_ok = statuses == Status.OK
    best_error = np.where(is_best, errors, 0).sum(axis=0)
    with np.errstate(all="ignore"):
        is_pooled = is_ok & (errors <= _WORTH_POOLING * best_error) & (best_error > 0)
        shares = np.where(is_best, 1.0, np.where(is_pooled, (best_error / errors) ** 2, 0.0))
    shares /= shares.sum(axis=0)

    doubts = [_disagreement(parts, is_ok)]
    for part, own_rows in zip(parts, is_best, strict=True):
        doubts += [replace(doubt, rows=doubt.rows & own_rows) for doubt in part.doubts]
    estimators = np.where(shares > 0, [part.estimator for part in parts], 0)
    mean_shares = _mean_shares(parts, is_ok)
    return Rows(
        mean=weighted_sum([part.mean for part in parts], mean_shares),
        mean_allowance=np.select(list(mean_shares), [part.mean_allowance for part in parts]),
        slope=weighted_sum([part.slope for part in parts], shares),
        allowance=np.where(shares > 0, shares * [part.allowance for part in parts], 0).sum(axis=0),
        connected=np.any([part.connected for part in parts], axis=0),
        doubts=[doubt for doubt in doubts if doubt.rows.any()],
        estimator=np.bitwise_or.reduce(estimators, axis=0),
    )


def _first_by(errors: np.ndarray, statuses: np.ndarray) -> np.ndarray:
    """[part, ...]: True for the one part in each cell that has the best status, and then the least error."""
    order = np.lexsort([errors, statuses], axis=0)
    return np.equal.outer(np.arange(len(statuses)), order[0])


def _mean_shares(parts: Sequence[Rows], is_ok: np.ndarray) -> np.ndarray:
    """A mean is that of the first part, unless one with an ok row for that observable has a smaller error.

    If the first part never saw the observable change, its error means nothing beside that of one that did.
    """
    has_ok_row = np.asarray(is_ok.any(axis=-1, keepdims=True))
    errors = np.nan_to_num([part.mean_stderr for part in parts], nan=np.inf, posinf=np.inf)
    has_changed = np.array([part.mean.stderr > SUM_ROUNDING * np.abs(part.mean.value) for part in parts])
    has_seen_more = has_ok_row & has_changed & np.isfinite(errors) & ~has_changed[0]
    gives_way = ~has_ok_row[0] & has_seen_more.any(axis=0)

    is_eligible = has_ok_row.copy()
    is_eligible[0] = np.isfinite(parts[0].mean.value) & ~gives_way
    return _first_by(errors, ~is_eligible)


def _disagreement(parts: Sequence[Rows], is_ok: np.ndarray) -> Doubt:
    """If two estimators disagree in one row, there is no telling which is wrong, or in what other rows."""
    limit = student(JACKKNIFE_BLOCKS, _AGREEMENT_LEVEL / is_ok[0].size)
    suspect = np.zeros(is_ok[0].shape, dtype=bool)
    for a, b in combinations(range(len(parts)), 2):
        both = is_ok[a] & is_ok[b] & parts[a].connected & parts[b].connected
        with np.errstate(invalid="ignore"):
            gap = np.abs(parts[a].slope.value - parts[b].slope.value)
            differ = both & (gap > limit * np.hypot(parts[a].stderr, parts[b].stderr))
        suspect |= both & differ.any(axis=2, keepdims=True)
    return Doubt(cause=Cause.FAILED_CHECK, rows=suspect, reason="reweighting and coupled pairs disagree")
