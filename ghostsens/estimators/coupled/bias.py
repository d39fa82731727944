"""What is left of the biases of coupled pairs, judged from gaps between their estimates.

See "What keeps it honest" in docs/pairs.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.tolerances import TINY
from ghostsens.diagnostics.jackknife import Noisy, student
from ghostsens.estimators.coupled.perturbation import Perturbation

# With the gap between the levels a share r of the slopes, extrapolation leaves a bias of c r^2 of them.
# For steps to both sides, c is 0.07 if the slope is damped as a Gaussian, which an oscillator's is, and 0.14
# near a pole, as for a queue near saturation. For steps to one side it is 0.5 and 0.75.
_LEFT_BY_EXTRAPOLATION = {2: 0.15, 1: 0.75}
# If the mean levels off within the small step, r goes no higher than this, however large the bias. So the
# bias is c r^2 / (1 - r / this), which is exact for a hyperbola and close for a sigmoid.
_SATURATED_GAP = {2: 8 / 13, 1: 0.5}
# Noise rounds a corner off, as at the threshold of a titration. Once the step is larger than the noise, up
# to this much of the gap is left.
_LEFT_AT_A_CORNER = 0.8
# Past this share, the large step is beyond the reach of that rule. A scrambled phase gives 0.4 to 0.6.
_MOST_GAP = {2: 0.4, 1: 0.3}
_SAFE_SHARE = 0.75  # of that gap, which a step aims at no more than, so that noise does not take it past
_SURELY_SMALL = 0.5
# A gap that lies across the slopes counts up to this many times. Without a limit, any gap might be too large.
_MOST_FOR_A_CROSSWISE_GAP = 2
# A step that tips a switch gives slopes that rise and then fall, so that both levels may agree. It shows as
# a shift of the mean between them. Exact solutions of switches had a gross bias only past both of these.
_MOST_SHIFT_IN_A_CHANGE = 0.25  # of the change that the slopes predict for the large step
_MOST_SHIFT_IN_A_MEAN = 0.05  # a lesser shift is harmless, even where the slopes pass through 0
_GAP_TEST_LEVEL = 1e-3  # the chance that noise alone shows a gap; the cost is only a smaller step
_UPPER_ERRORS = 1.5  # an upper bound on a gap is so many errors above it
# Between the early and the late window, a mode at the pilot's relaxation time shows 25 times its bias in
# the late one. This allows for a mode twice as slow.
_LEFT_BY_THE_LAG = 0.25
_MOST_LAG_GAP = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Gap:
    """Between two estimates of the same slopes. Shares, [time, quantity, 1], are of the slopes' norm."""

    size: np.ndarray  # [time, quantity, parameter], with the noise taken out
    share: np.ndarray  # with the noise taken out
    clear_share: np.ndarray  # the same, but 0 where noise could explain the gap
    own_share: np.ndarray  # [time, quantity, parameter]: of each slope by itself, where it is clear
    most_share: np.ndarray  # an upper bound
    moves: np.ndarray  # whether the slopes are anything but 0

    @property
    def is_surely_small(self) -> np.ndarray:
        return self.most_share < _SURELY_SMALL


def gap_between(first: np.ndarray, second: np.ndarray, slope: Noisy) -> Gap:
    """The two estimates are [replicate, time, quantity, parameter], and `slope` is the best one."""
    with np.errstate(invalid="ignore"):
        gap = Noisy.of(first - second)
    count = gap.value.shape[-1]
    own_square = np.nan_to_num(gap.value**2 - gap.stderr**2)
    square = np.maximum(own_square.sum(axis=-1, keepdims=True), 0)
    noise = np.nan_to_num(gap.stderr**2).mean(axis=-1, keepdims=True)
    slope_square = np.nan_to_num(slope.value**2 - slope.stderr**2).sum(axis=-1, keepdims=True)
    slope_square = np.maximum(slope_square, TINY)

    # A sum of n squares of noise scatters by sqrt(2 n) of one, and has a longer tail than a normal law.
    limit = student(len(gap.deviations), _GAP_TEST_LEVEL / square.size)
    is_clear = square > noise * (limit * np.sqrt(2 * (count - 1)) + limit**2 - 1)
    with np.errstate(over="ignore"):
        square_error = np.sqrt(2 * count * noise**2 + 4 * square * noise)
        share = np.minimum(np.sqrt(square / slope_square), 1)
        most_share = np.sqrt((square + _UPPER_ERRORS * square_error) / slope_square)
    with np.errstate(all="ignore"):
        own_share = np.abs(gap.value) / np.hypot(gap.value, slope.value)
        own_share = np.where(np.abs(gap.value) > limit * gap.stderr, own_share, 0.0)
    return Gap(
        own_share=own_share,
        size=np.sqrt(np.maximum(own_square, square / count)),
        share=share,
        clear_share=np.where(is_clear, share, 0.0),
        most_share=most_share,
        moves=(np.nan_to_num(slope.value) != 0).any(axis=-1, keepdims=True),
    )


def gap_between_levels(small: np.ndarray, large: np.ndarray, slope: Noisy) -> Gap:
    """As `gap_between`, but a clear gap is a share of only that part of the slopes which lies along it.

    Often one combination of the parameters levels off, such as the balance of a switch, while the others stay
    linear. Their slopes must not make the gap look small.
    """
    gap = gap_between(small, large, slope)
    with np.errstate(all="ignore"):
        difference = Noisy.of(small - large)
        cosine = _inner(difference, slope) / np.sqrt(_inner(difference, difference) * _inner(slope, slope))
    cosine = np.clip(np.nan_to_num(np.abs(cosine), nan=1), 1 / _MOST_FOR_A_CROSSWISE_GAP, 1)
    clear_share = np.minimum(gap.clear_share / cosine, 1)
    return replace(
        gap,
        share=np.maximum(gap.share, clear_share),
        clear_share=clear_share,
        most_share=np.maximum(gap.most_share, clear_share),
    )


def _inner(first: Noisy, second: Noisy) -> np.ndarray:
    """The inner product over the parameters, without the part that their common noise adds."""
    covariance = (first.deviations * second.deviations).sum(axis=0)
    return np.nan_to_num(first.value * second.value - covariance).sum(axis=-1, keepdims=True)


def bend(shift: Noisy, mean: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The step over the largest that the curvature of the mean allows; 0 if noise could explain the shift.

    Args:
        shift: Of the mean, from the small step to the large one.
        mean: At the small step.
        change: The typical one in a copy with the large step, by the slopes.
    """
    size = np.abs(shift.value)
    is_clear = size > student(len(shift.deviations), _GAP_TEST_LEVEL / size.size) * shift.stderr
    with np.errstate(all="ignore"):
        by_the_change = size / (_MOST_SHIFT_IN_A_CHANGE * change)
        by_the_mean = np.sqrt(size / (_MOST_SHIFT_IN_A_MEAN * np.abs(mean)))
    return np.where(is_clear, np.minimum(by_the_change, by_the_mean), 0.0)


def step_bias(gap: Gap, perturbation: Perturbation, explained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the gap between the levels: the allowance, and where the step is too large for any.

    `explained` is the share of each quantity's variance that comes from the small step itself.
    """
    share = np.minimum(np.maximum(gap.share, gap.own_share), _MOST_GAP[perturbation.order])
    if_smooth = (
        _LEFT_BY_EXTRAPOLATION[perturbation.order] * share / (1 - share / _SATURATED_GAP[perturbation.order])
    )
    left = np.maximum(if_smooth, _LEFT_AT_A_CORNER * explained**2)
    return left * gap.size, gap.clear_share > _MOST_GAP[perturbation.order]


def lag_bias(gap: Gap) -> tuple[np.ndarray, np.ndarray]:
    """From the gap between the windows of a steady state: the allowance, and where the lag is too short."""
    return _LEFT_BY_THE_LAG * gap.size * (gap.clear_share > 0), gap.clear_share > _MOST_LAG_GAP


def best_gap(perturbation: Perturbation, relative_error: float) -> float:
    """The share for the gap at which the allowance is half of the error that a run is going to reach."""
    # The root of r^2 = square (1 - r / saturated).
    square = min(relative_error, 1.0) / 2 / _LEFT_BY_EXTRAPOLATION[perturbation.order]
    shift = square / _SATURATED_GAP[perturbation.order] / 2
    balanced = np.sqrt(square + shift**2) - shift
    return float(min(balanced, _SAFE_SHARE * _MOST_GAP[perturbation.order]))


def most_left_at_a_corner(gap: Gap, explained: np.ndarray) -> np.ndarray:
    """An upper bound on that allowance, as a share of the slopes. `explained` is as for `step_bias`."""
    return _LEFT_AT_A_CORNER * explained**2 * np.minimum(gap.most_share, 1)
