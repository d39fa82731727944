"""Doubts that need not hold up a run, because what is in doubt can be shown to be small.

Each becomes an allowance instead. See "Errors" in docs/method.md. Arrays are [time, quantity, parameter].
"""

from dataclasses import replace

import numpy as np

from ghostsens.analysis.doubts import Cause, Doubt, rows_in_doubt
from ghostsens.analysis.jackknife import Noisy

MISSED_RUNS = 2.0  # two expected outliers are missed by one sample in seven
# Shares of an observable's largest slope, or of its mean.
_NEGLIGIBLE_REACTION = 0.01  # a fifth of the default precision
_TOLERATED_OUTLIERS = 0.1
_TOLERATED_IN_THE_MEAN = 0.02


def without_small_reactions(
    doubts: list[Doubt], slope: Noisy, bound: np.ndarray
) -> tuple[list[Doubt], np.ndarray]:
    """A reaction that hardly fires leaves its row in doubt, unless all it could do is far below the rest.

    Args:
        bound: On the size of a slope; infinite where there is none.

    Returns:
        The doubts that are left, and the allowance.
    """
    in_doubt = rows_in_doubt((doubt for doubt in doubts if doubt.cause is Cause.FEW_FIRINGS), bound.shape)
    is_cleared = in_doubt & (bound < _NEGLIGIBLE_REACTION * _largest_clear_slope(slope, ~in_doubt))
    return _cleared(doubts, Cause.FEW_FIRINGS, is_cleared), np.where(is_cleared, bound, 0.0)


def without_small_outliers(
    doubts: list[Doubt], mean: Noisy, slope: Noisy, in_the_mean: np.ndarray, in_the_slope: np.ndarray
) -> tuple[list[Doubt], np.ndarray]:
    """A few runs may carry all of a variance, as when an epidemic dies out, yet hardly move the mean.

    Args:
        in_the_mean, in_the_slope: What a few more such runs would add.

    Returns:
        The doubts that are left, and where one was cleared.
    """
    shape = slope.value.shape
    in_doubt = rows_in_doubt((doubt for doubt in doubts if doubt.cause is Cause.OUTLIERS), shape)
    with np.errstate(invalid="ignore"):
        mean_is_safe = in_the_mean < _TOLERATED_IN_THE_MEAN * np.abs(mean.value)
        slope_is_safe = in_the_slope < _TOLERATED_OUTLIERS * _largest_clear_slope(slope, np.ones(shape, bool))
    is_cleared = in_doubt & mean_is_safe & slope_is_safe
    return _cleared(doubts, Cause.OUTLIERS, is_cleared), is_cleared


def _largest_clear_slope(slope: Noisy, among: np.ndarray) -> np.ndarray:
    """[time, quantity, 1]. Two errors are taken off, or noise would pass for a large slope."""
    sizes = np.nan_to_num(np.abs(slope.value) - 2 * slope.stderr, neginf=0, posinf=0)
    return np.max(sizes, axis=2, where=among, initial=0, keepdims=True)


def _cleared(doubts: list[Doubt], cause: Cause, rows: np.ndarray) -> list[Doubt]:
    return [replace(doubt, rows=doubt.rows & ~rows) if doubt.cause is cause else doubt for doubt in doubts]
