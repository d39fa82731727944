"""What is left of the biases of coupled pairs, judged from gaps between their estimates.

See "What keeps it honest" in docs/pairs.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from ghostsens.core.tolerances import TINY
from ghostsens.diagnostics.jackknife import Noisy, student
from ghostsens.estimators.coupled.perturbation import Perturbation

# Of Richardson's correction. For a smooth mean, less than that is left while the gap between the levels is
# under a quarter of the slopes; and twice that if only the large step passes a corner.
LEFT_BY_EXTRAPOLATION = 0.5
# Past this share of the slopes, by the order of the bias, the gap is no guide. A scrambled phase gives 0.4
# to 0.6.
MOST_GAP = {2: 0.4, 1: 0.3}
# Of the gap between the early and the late window, this much is left of a mode that is twice as slow as the
# pilot has found. Such a mode shows a gap of the second share.
LEFT_BY_THE_LAG = 0.09
MOST_LAG_GAP = 0.12
# Of the gap to runs with twice the step and lower thresholds. A third is left of an error of second order,
# and all of it of one of first order. Past the second share of the slopes, the gap is no guide.
LEFT_BY_THE_RESOLUTION = 0.5
MOST_RESOLUTION_GAP = 0.25
# Of a mean or the largest slope. No gap shows what the noise of a thousand particles does to a curved rate.
_LEFT_AT_ANY_RESOLUTION = 1e-3
# A gap that lies across the slopes counts up to this many times. Without a limit, any gap might be too large.
_MOST_FOR_A_CROSSWISE_GAP = 2
# A corner inside both steps, or a switch that they tip, leaves little gap. It shows as a shift of the mean
# between them. Exact solutions of switches had a gross bias only past both of these.
_MOST_SHIFT_IN_A_CHANGE = 0.25  # of the change that the slopes predict for the large step
_MOST_SHIFT_IN_A_MEAN = 0.05  # a lesser shift is harmless, even where the slopes pass through 0
_GAP_TEST_LEVEL = 1e-3  # the chance that noise alone shows a gap; the cost is only a smaller step
_UPPER_ERRORS = 1.5  # an upper bound on a gap is so many errors above it


@dataclass(frozen=True, eq=False, kw_only=True)
class Gap:
    """Between two estimates of the same slopes. All but the value and its noise are [time, quantity, 1]."""

    value: np.ndarray  # [time, quantity, parameter], without what is plainly noise
    noise: np.ndarray  # of that
    size: np.ndarray  # that of a slope, as far as it is clear of noise
    share: np.ndarray  # of the slopes' norm; 0 where noise could explain the gap
    most_share: np.ndarray  # an upper bound on that; 0 where the slopes are all 0


def gap_between(first: np.ndarray, second: np.ndarray, slope: Noisy, together: bool = False) -> Gap:
    """The two estimates are [replicate, time, quantity, parameter], and `slope` is the best one.

    The bins of a distribution are judged `together`, since each alone has slopes that pass through 0.
    """
    with np.errstate(invalid="ignore"):
        gap = Noisy.of(first - second)
    axes = (1, 2) if together else (2,)

    def inner(a: Noisy, b: Noisy) -> np.ndarray:
        """Without the part that their common noise adds."""
        covariance = (a.deviations * b.deviations).sum(axis=0)
        return np.nan_to_num(a.value * b.value - covariance).sum(axis=axes, keepdims=True)

    with np.errstate(all="ignore"):
        square = np.maximum(inner(gap, gap), 0)
        slope_square = np.maximum(inner(slope, slope), TINY)
        variances = np.nan_to_num(gap.noise**2)
        if together:  # the random signs make parameters independent, but bins may all move as one
            variances = variances.sum(axis=1, keepdims=True)
        # A sum of squares of noise scatters by this, and has a longer tail than a normal law.
        scatter = np.sqrt(2 * (variances**2).sum(axis=axes, keepdims=True))
        largest_variance = variances.max(axis=axes, keepdims=True)
        limit = student(len(gap.deviations), _GAP_TEST_LEVEL / square.size)
        of_the_rest = np.sqrt(np.maximum(scatter**2 - 2 * largest_variance**2, 0))
        is_clear = square > limit * of_the_rest + (limit**2 - 1) * largest_variance
        square_error = np.sqrt(scatter**2 + 4 * square * largest_variance)

        # Often one combination of the parameters levels off, such as the balance of a switch, while the
        # others stay linear. Their slopes must not make the gap look small.
        cosine = np.nan_to_num(np.abs(inner(gap, slope)) / np.sqrt(square * slope_square), nan=1)
        cosine = np.clip(cosine, 1 / _MOST_FOR_A_CROSSWISE_GAP, 1)
        share = np.minimum(np.sqrt(square / slope_square) / cosine, 1) * is_clear
        most_square = square + _UPPER_ERRORS * square_error
        most_share = np.maximum(np.sqrt(most_square / slope_square), share)

    beyond_noise = gap.differs_from_zero(_GAP_TEST_LEVEL) & (not together)
    typical = np.sqrt(square * square.size / gap.value.size) * is_clear
    size = np.max(np.abs(gap.value), axis=2, keepdims=True, where=beyond_noise, initial=0)
    moves = (np.nan_to_num(slope.value) != 0).any(axis=2, keepdims=True)
    return Gap(
        value=gap.value if together else _within_its_norm(gap, slope.value, most_square),
        noise=gap.noise,
        size=np.maximum(size, typical),
        share=np.broadcast_to(share, size.shape),
        most_share=np.where(moves, most_share, 0.0),
    )


def _within_its_norm(gap: Noisy, slopes: np.ndarray, most_square: np.ndarray) -> np.ndarray:
    """Among many parameters, noise alone makes some gaps large, though the norm of all shows no bias.

    So each is cut to its share of the bound on that norm: an even one, or that of its slope. What stands out
    above the universal threshold (Donoho and Johnstone, 1994) is added.
    """
    variances, squares = np.nan_to_num([gap.noise**2, slopes**2], posinf=0)
    with np.errstate(all="ignore"):
        even, by_slope = (each / each.sum(axis=2, keepdims=True) for each in (variances, squares))
        standing_out = np.maximum(gap.value**2 - 2 * math.log(slopes.shape[2]) * variances, 0)
        limit = np.sqrt(most_square * np.fmax(even, by_slope) + standing_out)
    return np.where(np.abs(gap.value) > limit, np.copysign(limit, gap.value), gap.value)


def left_by_the_step(gap: Gap, perturbation: Perturbation) -> np.ndarray:
    """With the gap's sign, [time, quantity, parameter].

    For a step to one side, the gap's noise is mostly that of the slope itself. It is taken off, or the error
    would grow just when the slope is off by chance, and so hold far too often.
    """
    size = np.abs(gap.value)
    if perturbation.side:
        size = np.maximum(size - gap.noise, 0)
    return LEFT_BY_EXTRAPOLATION * perturbation.extrapolation * np.copysign(size, gap.value)


def left_by_the_resolution(gap: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The error of an approximate simulator, with the gap's sign. Both are [time, quantity, parameter]."""
    least = _LEFT_AT_ANY_RESOLUTION * np.abs(np.nan_to_num(values)).max(axis=2, keepdims=True)
    return np.copysign(np.hypot(LEFT_BY_THE_RESOLUTION * gap, least), gap)


def bend(shift: Noisy, mean: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The step over the largest that the curvature of the mean allows; 0 if noise could explain the shift.

    Args:
        shift: Of the mean, from the small step to the large one.
        mean: At the small step.
        change: The typical one in a copy with the large step, by the slopes.
    """
    size = np.abs(shift.value)
    with np.errstate(all="ignore"):
        by_the_change = size / (_MOST_SHIFT_IN_A_CHANGE * change)
        by_the_mean = np.sqrt(size / (_MOST_SHIFT_IN_A_MEAN * np.abs(mean)))
    return np.where(shift.differs_from_zero(_GAP_TEST_LEVEL), np.minimum(by_the_change, by_the_mean), 0.0)
