"""The rows that users see: a value, an error and a status for each quantity, parameter and time."""

from dataclasses import dataclass, replace
from enum import IntFlag, auto
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ghostsens.core.doubts import Cause, Doubt, rows_in_doubt, statuses
from ghostsens.core.notes import Status
from ghostsens.core.tolerances import SUM_ROUNDING, TINY
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.diagnostics.ledger import MISSED, Term, in_all

_NEIGHBOURS = 4  # of a bin, to each side
_OF_THE_NEIGHBOURS = 0.9  # a smaller dip in the noise is its usual scatter
_MOST_BY_THE_NEIGHBOURS = 3  # a deeper one is real, as where a model makes mostly even counts
# No error is given as less than this share of the observable's largest sensitivity: rounding sets in.
ERROR_FLOOR = 1e-6
# Nearer to zero than this many errors, a mean is no fit divisor: the ratio has no normal error.
_CLEAR_OF_ZERO = 3
_CLEAR_FOR_A_GAIN = 4  # more, since many parameters have next to no effect on its signal
# Of a precision. A job goes on while the room for outliers is more, since a little work makes it needless.
MOST_FOR_OUTLIERS = 0.1


class Estimator(IntFlag):
    """What gave a row. A pooled row has several."""

    REWEIGHTING = auto()
    PAIRS = auto()
    EXACT = auto()
    LNA = auto()

    @property
    def label(self) -> str:
        """As the column `estimator` has it."""
        return "+".join(str(each.name).lower() for each in self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """Arrays are [time, quantity, parameter]; those of the mean have one parameter."""

    mean: Noisy
    slope: Noisy  # per `Parameter.scale`; NaN where there is no number
    connected: np.ndarray  # [quantity, parameter]: False where the slope is 0 by the model's structure
    doubts: list[Doubt]
    estimator: np.ndarray  # as the numbers of `Estimator`

    def with_doubts(self, doubts: list[Doubt]) -> "Rows":
        """With further ones, on quantities."""
        new = [
            doubt.within(np.ones_like(self.stderr, dtype=bool))
            for doubt in doubts
            if doubt not in self.doubts
        ]
        shown = ~rows_in_doubt([doubt for doubt in new if doubt.withheld], self.stderr.shape)
        doubts = [*self.doubts, *(doubt for doubt in new if doubt.rows.any())]
        return replace(self, slope=self.slope.missing_unless(shown), doubts=doubts)

    @property
    def stderr(self) -> np.ndarray:
        return self.slope.stderr

    @cached_property
    def status(self) -> np.ndarray:
        """As the numbers of `Status`."""
        return statuses(self.doubts, self.slope.value.shape)

    @cached_property
    def outliers(self) -> np.ndarray:
        """The part of `stderr` that is room for samples that may have been missed."""
        missed = [size for term, size in self.slope.ledger.items() if term in MISSED]
        return in_all([np.zeros(self.stderr.shape), *missed])

    def elasticity(self) -> Noisy:
        """The slope over the mean. NaN where the mean is too near zero to divide by."""
        is_clear = np.abs(self.mean.value) > _CLEAR_OF_ZERO * self.mean.stderr
        return self.slope / self.mean.missing_unless(is_clear)

    def counted(self, wanted: np.ndarray, sizes: np.ndarray, together: bool) -> np.ndarray:
        """The rows that count towards a precision.

        Args:
            wanted: The cells that were asked for; it broadcasts to [quantity, parameter].
            sizes: [parameter]: the factor that makes its slopes comparable with the others, or 0.
            together: The quantities are the bins of one distribution. They share one largest slope, and
                some have no sample.
        """
        hopeless = [doubt for doubt in self.doubts if doubt.final or (together and doubt.withheld)]
        return self.connected & wanted & (sizes > 0) & ~rows_in_doubt(hopeless, self.stderr.shape)

    def largest_slopes(self, counted: np.ndarray, sizes: np.ndarray, together: bool) -> np.ndarray:
        """[1, quantity, 1]: what a precision is a share of."""
        slopes = np.abs(np.nan_to_num(self.slope.value)) * sizes
        return np.max(slopes, axis=(0, 1, 2) if together else (0, 2), where=counted, initial=0, keepdims=True)

    def shortfall(self, precision: float, wanted: np.ndarray, sizes: np.ndarray, together: bool) -> float:
        """By what factor the errors are above the precision. Infinite while more work could clear a doubt."""
        counted = self.counted(wanted, sizes, together)
        if (counted & (self.status != Status.OK)).any():
            return np.inf
        tolerated = np.maximum(precision * self.largest_slopes(counted, sizes, together), TINY)
        with np.errstate(over="ignore"):
            # It falls as the work, and the rest as its root.
            by_outliers = np.sqrt(self.outliers * sizes / (MOST_FOR_OUTLIERS * tolerated))
            by_row = np.fmax(self.stderr * sizes / tolerated, by_outliers)
            return float(np.max(by_row, where=counted, initial=0))


def is_fit_for_a_signal(elasticity: Noisy) -> np.ndarray:
    """Whether it is far enough from zero to divide a gain by."""
    return np.asarray(np.abs(elasticity.value) > _CLEAR_FOR_A_GAIN * elasticity.stderr)


def like_their_neighbours(bins: Noisy) -> Noisy:
    """For [time, bin, parameter]. A bin that chance gave too few visits has too small an error as well.

    A median is the bin's own noise wherever that rises or falls steadily, so only dips are filled.
    """
    noise = np.nan_to_num(bins.noise, posinf=0)
    padded = np.pad(noise, [(0, 0), (_NEIGHBOURS, _NEIGHBOURS), (0, 0)], mode="edge")
    usual = np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1), axis=-1)
    factor = np.divide(_OF_THE_NEIGHBOURS * usual, noise, out=np.ones_like(noise), where=noise > 0)
    return bins.widened(np.clip(factor, 1, _MOST_BY_THE_NEIGHBOURS))


def finished_rows(
    *, estimator: Estimator, mean: Noisy, slope: Noisy, connected: np.ndarray, doubts: list[Doubt]
) -> Rows:
    """Applies the rules that hold for every method: what is withheld, and the floor under all errors."""
    shape = slope.value.shape
    withheld = rows_in_doubt([doubt for doubt in doubts if doubt.withheld], shape)
    undefined = ~np.isfinite(slope.value + slope.noise + mean.noise) & ~withheld
    reason = "the samples do not define it (too few, or a mean or variance of zero)"
    doubts = [*doubts, Doubt(cause=Cause.UNDEFINED, rows=undefined, reason=reason, withheld=True)]

    # A row in doubt that comes out as zero has seen nothing of its parameter, and has no rough number.
    is_zero = np.abs(slope.value) <= SUM_ROUNDING * np.abs(mean.value)
    saw_nothing = is_zero & connected & rows_in_doubt(doubts, shape)
    shown = ~(withheld | undefined | saw_nothing)
    floor = error_floor(np.where(shown, slope.value, np.nan), mean.value)
    return Rows(
        mean=mean.net_of_the_noise(),
        slope=slope.net_of_the_noise().allowing_for({Term.ROUNDING: floor}).missing_unless(shown),
        connected=connected,
        doubts=[doubt for doubt in doubts if doubt.rows.any()],
        estimator=np.full(shape, estimator),
    )


def error_floor(slopes: np.ndarray, means: np.ndarray) -> np.ndarray:
    """[time, quantity, 1]: the least error of the slopes. If those are all 0, the mean sets it."""
    largest = np.max(np.abs(slopes), axis=2, keepdims=True, where=np.isfinite(slopes), initial=0)
    size = np.abs(np.nan_to_num(means))
    return ERROR_FLOOR * np.where(largest > SUM_ROUNDING * size, largest, size)
