"""The step and the lag of coupled pairs follow the work, so that their biases stay below the error.

See "Steps" in docs/pairs.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.tolerances import TINY
from ghostsens.estimators.coupled.bias import LEFT_BY_EXTRAPOLATION, MOST_GAP
from ghostsens.estimators.coupled.perturbation import LARGE_OVER_SMALL, Perturbation

_BIAS_SHARE = 0.4  # of the error at the end, which a bias is to be; that widens the error by 8%
_TOLERATED_EXCESS = 1.5  # over that; starting again for less would cost more than it gains
# A quantity that is far more precise than the worst one must not set the step for all.
_LEAST_SHARE_OF_THE_WORST = 0.25
# The step's bias goes as its square, so it is kept below its limit times the root of the error over this.
# It then goes to 0 even where no gap shows it.
_ERROR_AT_THE_LIMIT = 0.05
_MOST_SHRINKING = 1 / LARGE_OVER_SMALL
_USUAL_SHRINKING = 0.6  # if nothing says by how much the step is too large
# The new small step stays below the large one that has been seen or, up to the second, its copies stay close.
_MOST_GROWTH = (2.5, 10.0)
_SAFE_SHARE = 0.75  # of a limit, which a step aims at no more than, so that noise does not take it past
_WORTHWHILE_GAIN = 1.3  # in the variance at the end, from a larger step
_CLOSE_COPIES = 0.03  # a separation below which the step is tiny beside the noise, and so surely linear
_HOPELESS_ERROR = 1e3  # stands for that of slopes which are all 0, or have no number
_E_FOLDS = 3.5  # by which the gap between the windows falls, for each relaxation time more in the lag
_OVER_THE_PAIRS_SO_FAR = 3  # that the budget must hold, for finer runs to get as far
_LENGTHENING = (1.3, 2.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What some pairs say about their plan. Arrays are [quantity], as shares of its largest slope."""

    error: np.ndarray
    step_bias: np.ndarray  # the terms of that, as far as they are clear of noise
    lag_bias: np.ndarray
    resolution_bias: np.ndarray
    is_too_coarse: bool
    step_is_too_large: np.ndarray
    lag_is_too_short: bool
    gap: float  # the largest between the levels that is clear of noise, as a share of the slopes
    most_gap: float  # the largest that the noise leaves room for
    separation: float  # the largest mean of (f1 - f2)^2 at the small step, over twice the variance of f
    bend: float  # the step over the largest that the curvature of the means allows
    variance_left: float = 1.0  # the share of a typical function's noise that the martingale leaves


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook:
    """Whether another plan is worth the loss of the pairs so far."""

    evidence: Evidence
    done: int  # pairs
    affordable: float  # further ones
    precision: float  # 0 if there is none

    @property
    def _squared_bias(self) -> np.ndarray:
        return self.evidence.step_bias**2 + self.evidence.lag_bias**2 + self.evidence.resolution_bias**2

    @property
    def _variance(self) -> np.ndarray:
        errors = self.evidence.error if self.evidence.error.any() else _HOPELESS_ERROR
        return np.maximum(np.minimum(errors, _HOPELESS_ERROR) ** 2 - self._squared_bias, 0)

    @property
    def _left(self) -> float:
        """The pairs that are still to come, if the plan stays."""
        room = self.precision**2 - self._squared_bias
        if (room <= 0).any():
            return self.affordable
        return float(np.clip(self.done * ((self._variance / room).max() - 1), 0, self.affordable))

    @property
    def has_far_to_go(self) -> bool:
        """Whether the pairs so far would be a small loss."""
        return self._left > _OVER_THE_PAIRS_SO_FAR * self.done

    @property
    def _final_errors(self) -> np.ndarray:
        noise = np.sqrt(self._variance * self.done / (self.done + self._left))
        return np.maximum(noise, max(self.precision, _LEAST_SHARE_OF_THE_WORST * noise.max(), TINY))

    def _excess(self, bias: np.ndarray) -> float:
        """By what factor a bias is above its due; 0 if starting again would not pay."""
        excess = float((bias / self._final_errors).max()) / _BIAS_SHARE
        return excess if excess > _TOLERATED_EXCESS and self._left > self.done else 0.0

    @property
    def _others_can_spare_the_step(self) -> bool:
        """A few quantities stay in doubt, if the step that they need would cost most others the precision."""
        is_content = (self.evidence.error > 0) & ~self.evidence.step_is_too_large
        if not self.precision or is_content.sum() <= self.evidence.step_is_too_large.sum():
            return True
        pairs = self.done * np.median(self._variance[is_content]) / self.precision**2
        return bool(pairs / _MOST_SHRINKING < self.affordable)

    def calls_for_finer_runs(self) -> bool:
        """Those of an approximate simulator, which cost about twice as much."""
        is_affordable = self.affordable > _OVER_THE_PAIRS_SO_FAR * self.done
        return is_affordable and (
            self.evidence.is_too_coarse or bool(self._excess(self.evidence.resolution_bias))
        )

    def lengthening(self) -> float:
        """The factor on the lag of a steady state."""
        if self.evidence.lag_is_too_short and self.affordable > 2 * self.done:
            return _LENGTHENING[1]
        excess = self._excess(self.evidence.lag_bias)
        return float(np.clip(1 + math.log(excess) / _E_FOLDS, *_LENGTHENING)) if excess else 1.0

    def perturbation(self, now: Perturbation, limit: float) -> Perturbation:
        """The best one from here on. `limit` is the largest step for a rough answer."""
        if now.is_exact:
            return now
        evidence = self.evidence
        final_error = float(self._final_errors.max())
        root = 1 / now.order
        gap_for_the_error = _BIAS_SHARE * final_error / (LEFT_BY_EXTRAPOLATION * now.extrapolation)
        best_gap = min(gap_for_the_error, _SAFE_SHARE * MOST_GAP[now.order])
        up_to_the_limit = limit * math.sqrt(final_error / _ERROR_AT_THE_LIMIT) / now.step

        if evidence.step_is_too_large.any():
            if not self._others_can_spare_the_step:
                return now
            # A gap cannot pass 1, so one that is near it may stand for any step.
            by_the_gap = (best_gap * (1 - evidence.gap) / max(evidence.gap, TINY)) ** root
            by_the_bend = _SAFE_SHARE / max(evidence.bend, TINY)
            has_shrunk_often = now.step < _USUAL_SHRINKING**2 * limit / LARGE_OVER_SMALL
            least = _MOST_SHRINKING if has_shrunk_often else _USUAL_SHRINKING
            return shrunk(now, float(np.clip(min(by_the_gap, by_the_bend), _MOST_SHRINKING, least)))
        if excess := self._excess(evidence.step_bias):
            return shrunk(now, max(excess**-root, _MOST_SHRINKING))
        if up_to_the_limit * _TOLERATED_EXCESS < 1 and self._left > self.done:
            return shrunk(now, max(up_to_the_limit, _MOST_SHRINKING))

        still_close = math.sqrt(_CLOSE_COPIES / max(evidence.separation, TINY))
        most = float(np.clip(still_close, *_MOST_GROWTH))
        factor = min(most, up_to_the_limit, _SAFE_SHARE / max(evidence.bend, TINY))
        if evidence.separation > _CLOSE_COPIES:
            factor = min(factor, (best_gap / max(evidence.most_gap, TINY)) ** root)
        larger = now.scaled(factor)
        # The variance of a pair goes as one over its step.
        is_worth_it = larger.step / now.step * self._left > _WORTHWHILE_GAIN * (self.done + self._left)
        return larger if is_worth_it else now


def shrunk(perturbation: Perturbation, factor: float) -> Perturbation:
    """It may not grow again, or the step could go back and forth."""
    smaller = perturbation.scaled(factor)
    return replace(smaller, largest_step=smaller.step)
