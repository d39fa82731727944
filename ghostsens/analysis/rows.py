"""The rows that users see: a value, an error and a status for each quantity, parameter and time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.analysis.doubts import Cause, Doubt, rows_in_doubt, statuses
from ghostsens.analysis.jackknife import Noisy
from ghostsens.core.notes import Status

# No error is given as less than this share of the observable's largest sensitivity: rounding sets in.
ERROR_FLOOR = 1e-6
ROUNDING = 1e-12  # what is left of a zero after sums over many samples, as a share of the mean
# Nearer to zero than this many errors, a mean is no fit divisor: the ratio has no normal error.
_CLEAR_OF_ZERO = 3
_TINY = 1e-300


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """Arrays are [time, quantity, parameter]; those of the mean have one parameter.

    An error has two parts. Noise shrinks with more work. An allowance covers a possible bias, and is the
    same in every run of its kind.
    """

    mean: Noisy
    mean_allowance: np.ndarray
    slope: Noisy  # per `Parameter.scale`; NaN where there is no number
    allowance: np.ndarray
    connected: np.ndarray  # [quantity, parameter]: False where the slope is 0 by the model's structure
    doubts: list[Doubt]

    @property
    def mean_stderr(self) -> np.ndarray:
        return np.hypot(self.mean.stderr, self.mean_allowance)

    @cached_property
    def stderr(self) -> np.ndarray:
        return np.hypot(self.slope.stderr, self.allowance)

    @cached_property
    def status(self) -> np.ndarray:
        """As the numbers of `Status`."""
        return statuses(self.doubts, self.slope.value.shape)

    def elasticity(self) -> tuple[Noisy, np.ndarray]:
        """The slope over the mean, and its allowance. NaN where the mean is too near zero to divide by."""
        divisor = self.mean.missing_unless(np.abs(self.mean.value) > _CLEAR_OF_ZERO * self.mean_stderr)
        elasticity = self.slope / divisor
        allowance = np.hypot(self.allowance, elasticity.value * self.mean_allowance) / np.abs(divisor.value)
        # The noise of a slope and of its mean can cancel, but their rounding does not.
        below_the_floor = np.maximum((ERROR_FLOOR * elasticity.value) ** 2 - elasticity.stderr**2, 0)
        return elasticity, np.maximum(allowance, np.sqrt(below_the_floor))

    def shortfall(self, precision: float, wanted: np.ndarray, together: bool = False) -> float:
        """By what factor the errors are above the precision. Infinite while more work could clear a doubt.

        Args:
            precision: The error to reach, as a share of each quantity's largest slope.
            wanted: The cells that count; it broadcasts to [quantity, parameter].
            together: The quantities are the bins of one distribution. They share one largest slope, and
                their tails are always in doubt.
        """
        hopeless = [doubt for doubt in self.doubts if doubt.final or together]
        counted = self.connected & wanted & ~rows_in_doubt(hopeless, self.stderr.shape)
        if (counted & (self.status != Status.OK)).any():
            return np.inf
        axes = (0, 1, 2) if together else (0, 2)
        largest_slope = np.max(np.abs(self.slope.value), axis=axes, where=counted, initial=0)
        largest_error = np.max(self.stderr, axis=axes, where=counted, initial=0)
        return float(np.max(largest_error / np.maximum(precision * largest_slope, _TINY)))


def finished_rows(
    *,
    mean: Noisy,
    slope: Noisy,
    connected: np.ndarray,
    doubts: list[Doubt],
    allowance: np.ndarray | float = 0.0,
    mean_allowance: np.ndarray | float = 0.0,
) -> Rows:
    """Applies the rules that hold for every method: what is withheld, and the floor under all errors."""
    shape = slope.value.shape
    withheld = rows_in_doubt([doubt for doubt in doubts if doubt.withheld], shape)
    undefined = ~np.isfinite(slope.value + slope.stderr + mean.stderr) & ~withheld
    reason = "the samples do not define it (too few, or a mean or variance of zero)"
    doubts = [*doubts, Doubt(cause=Cause.UNDEFINED, rows=undefined, reason=reason, withheld=True)]

    # A row in doubt that comes out as zero has seen nothing of its parameter, and has no rough number.
    is_zero = np.abs(slope.value) <= ROUNDING * np.abs(mean.value)
    saw_nothing = is_zero & connected & rows_in_doubt(doubts, shape)
    shown = ~(withheld | undefined | saw_nothing)
    slope = slope.missing_unless(shown)

    allowance = np.maximum(np.nan_to_num(allowance * connected), error_floor(slope.value, mean.value))
    return Rows(
        mean=mean,
        mean_allowance=np.broadcast_to(np.nan_to_num(mean_allowance), mean.value.shape),
        slope=slope,
        allowance=np.where(shown, allowance, np.nan),
        connected=connected,
        doubts=[doubt for doubt in doubts if doubt.rows.any()],
    )


def error_floor(slopes: np.ndarray, means: np.ndarray) -> np.ndarray:
    """[time, quantity, 1]: the least error of the slopes. If those are all 0, the mean sets it."""
    largest = np.max(np.abs(slopes), axis=2, keepdims=True, where=np.isfinite(slopes), initial=0)
    size = np.abs(np.nan_to_num(means))
    return ERROR_FLOOR * np.where(largest > ROUNDING * size, largest, size)
