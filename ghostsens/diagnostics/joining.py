"""Independent answers to one study, as one. See "Joining the estimates" in docs/pairs.md."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import permutations
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, rows_in_doubt
from ghostsens.core.notes import Status
from ghostsens.core.tolerances import SUM_ROUNDING, TINY
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Noisy, student, weighted_sum
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.rows import Rows

# An estimate with a lesser share has over twice the best error. It would add under a tenth to the precision,
# and its tails might be the heavier.
_LEAST_SHARE = 0.2
# The chances that noise alone makes an unbiased estimator contradict a biased one in some row, which costs
# only precision; and that it makes two disagree so much that neither can be trusted.
_CONTRADICTION_LEVEL = 1e-2
_AGREEMENT_LEVEL = 1e-5
_UNREFINED = 4  # times the error of the approximation in pairs, whose steps may have been halved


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
    parts = _with_the_approximation(parts)
    shape = parts[0].status.shape
    # A part that was not asked comes last, so that a row without a number gets a real reason.
    not_asked = [
        rows_in_doubt((d for d in part.doubts if d.cause is Cause.NOT_ASKED), shape) for part in parts
    ]
    statuses = np.array([part.status for part in parts]) + np.array(not_asked)  # [part, ...]
    is_ok = statuses == Status.OK
    slopes, disagreement = _compared(parts, is_ok)
    errors = np.nan_to_num([slope.stderr for slope in slopes], nan=np.inf, posinf=np.inf)
    # If no estimator can give a number, the last that tried says why.
    later_first = -np.arange(len(parts)).reshape(-1, 1, 1, 1)
    is_best = _first_by(np.where(statuses == Status.UNSUPPORTED, later_first, errors), statuses)
    slope, shares = _pooled(slopes, np.where(is_ok, errors, np.inf), is_best)

    doubts = [disagreement]
    for part, own_rows in zip(parts, is_best, strict=True):
        doubts += [replace(doubt, rows=doubt.rows & own_rows) for doubt in part.doubts]
    estimators = np.where(shares > 0, [part.estimator for part in parts], 0)
    return Rows(
        mean=weighted_sum([part.mean for part in parts], _mean_shares(parts, is_ok)),
        slope=slope,
        connected=np.any([part.connected for part in parts], axis=0),
        doubts=[doubt for doubt in doubts if doubt.rows.any()],
        estimator=np.bitwise_or.reduce(estimators, axis=0),
    )


def _with_the_approximation(parts: Sequence[Rows]) -> list[Rows]:
    """Only pairs measure the error of an approximate simulator. The means of other runs have it too."""
    measured = [part.mean.ledger.get(Term.APPROXIMATION) for part in parts]
    if all(size is None for size in measured):
        return list(parts)
    # The others hold more noise.
    least = np.fmin.reduce([np.abs(size) for size in measured if size is not None])
    term = {Term.APPROXIMATION: _UNREFINED * least}
    return [
        replace(part, mean=part.mean.allowing_for(term)) if size is None else part
        for part, size in zip(parts, measured, strict=True)
    ]


def _pooled(slopes: Sequence[Noisy], errors: np.ndarray, is_best: np.ndarray) -> tuple[Noisy, np.ndarray]:
    """By inverse variances where several have finite `errors`, and the share of each, [part, ...].

    An estimate that has missed a rare outcome is both wrong and precise. So the share of each block comes
    from the error that its estimate would have without it.
    """
    is_rival = np.isfinite(errors) & (errors > 0)
    is_rival &= is_rival.sum(axis=0) > 1
    shares = np.where(is_rival.any(axis=0), 0.0, is_best)
    slopes = list(slopes)
    with np.errstate(all="ignore"):
        precisions = np.where(is_rival, errors**-2.0, 0.0)
        for part in np.flatnonzero(is_rival.any(axis=(1, 2, 3))):
            slope = slopes[part]
            of_the_others = np.delete(precisions, part, axis=0).sum(axis=0)
            by_block = 1 / (1 + of_the_others * _variances_without_each_block(slope))
            by_block = np.where(abs(by_block - 0.5) > 0.5 - _LEAST_SHARE, by_block.round(), by_block)
            share = by_block.mean(axis=0)
            shares[part] = np.where(is_rival[part], share, shares[part])
            factors = np.where(is_rival[part], by_block / np.maximum(share, TINY), 1.0)
            correction = np.where(is_rival[part], ((factors - 1) * slope.deviations).sum(axis=0), 0.0)
            slopes[part] = Noisy(slope.value + correction, factors * slope.deviations, slope.ledger)
    shares = np.where(shares.any(axis=0), shares, is_best)
    shares /= shares.sum(axis=0)
    return weighted_sum(slopes, shares), shares


def _variances_without_each_block(estimate: Noisy) -> np.ndarray:
    """[block, ...]: as the other blocks estimate that of the whole."""
    blocks = len(estimate.deviations)
    if blocks == 1:
        return estimate.stderr[None] ** 2
    return (estimate.noise**2 - estimate.deviations**2) * blocks / (blocks - 1) + estimate.allowance**2


def _first_by(errors: np.ndarray, statuses: np.ndarray) -> np.ndarray:
    """[part, ...]: True for the one part in each cell that has the best status, and then the least error."""
    order = np.lexsort([errors, statuses], axis=0)
    return np.equal.outer(np.arange(len(statuses)), order[0])


def _mean_shares(parts: Sequence[Rows], is_ok: np.ndarray) -> np.ndarray:
    """A mean is that of the first part, unless one with an ok row for that observable has a smaller error.

    If the first part never saw the observable change, its error means nothing beside that of any that did.
    """
    has_ok_row = np.asarray(is_ok.any(axis=-1, keepdims=True))
    errors = np.nan_to_num([part.mean.stderr for part in parts], nan=np.inf, posinf=np.inf)
    has_changed = np.array([part.mean.noise > SUM_ROUNDING * np.abs(part.mean.value) for part in parts])
    has_seen_more = has_ok_row & has_changed & np.isfinite(errors) & ~has_changed[0]
    gives_way = ~has_ok_row[0] & has_seen_more.any(axis=0)

    is_eligible = has_ok_row.copy()
    is_eligible[0] = np.isfinite(parts[0].mean.value) & ~gives_way
    return _first_by(errors, ~is_eligible)


def _compared(parts: Sequence[Rows], is_ok: np.ndarray) -> tuple[list[Noisy], Doubt]:
    """The slopes of each part, and a doubt where two are far apart.

    An estimator that smooths too much has the smaller error for it. So where an unbiased one contradicts it,
    the gap goes into its error. If they are far apart in one row, there is no telling which is wrong, or in
    what other rows.
    """
    slopes = [part.slope for part in parts]
    contradicts, disagrees = (
        student(JACKKNIFE_BLOCKS, level / is_ok[0].size) for level in (_CONTRADICTION_LEVEL, _AGREEMENT_LEVEL)
    )
    suspect = np.zeros(is_ok[0].shape, dtype=bool)
    for a, b in permutations(range(len(parts)), 2):
        both = is_ok[a] & is_ok[b] & parts[a].connected & parts[b].connected
        if not both.any():
            continue
        gap = parts[a].slope.value - parts[b].slope.value
        with np.errstate(all="ignore"):
            in_errors = np.where(both, np.abs(gap) / np.hypot(parts[a].stderr, parts[b].stderr), 0.0)
        suspect |= both & (in_errors > disagrees).any(axis=2, keepdims=True)
        is_contradicted = in_errors > contradicts
        if is_contradicted.any() and Term.STEP in slopes[a].ledger and Term.STEP not in slopes[b].ledger:
            slopes[a] = slopes[a].allowing_for({Term.DISAGREEMENT: np.where(is_contradicted, gap, 0.0)})
    reason = "two estimates of it disagree, such as those of reweighting and of coupled pairs"
    return slopes, Doubt(cause=Cause.FAILED_CHECK, rows=suspect, reason=reason)
