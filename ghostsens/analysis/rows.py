"""From estimates for functions to the rows that users see: statistics, the choice of estimator, status."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .estimates import Doubt, Estimates
from .jackknife import Noisy, blend
from .study import Study
from .unseen import missed_effect

# No error is given as less than this share of the observable's largest sensitivity: rounding sets in.
ERROR_FLOOR = 1e-6

_ROUNDING = 1e-12  # what is left of a zero after sums over many samples, as a share of the mean
_LARGE_SQUARE = 1e12  # below it, rounding costs less than the variance of one particle in a thousand runs
# With this many times the plain error, a control variate has nothing to add.
_USELESS_CONTROL = 10.0
_FALSE_ALARMS = 1e-6  # the chance that noise alone fails a cross-check

Quantity = tuple[str, Sequence[int]]  # a statistic, and the functions that it is made from

# Each takes the mean of x and the covariance of x and y.
_STATISTICS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "var": lambda x, covariance: covariance,
    "cov": lambda x, covariance: covariance,
    "sd": lambda x, covariance: np.sqrt(covariance),
    "fano": lambda x, covariance: covariance / x,
    "cv": lambda x, covariance: np.sqrt(covariance) / x,
}


def statistic(name: str, means: Sequence[np.ndarray], central: bool = False) -> np.ndarray:
    """From the means of x, y and their product, or for "mean" from that of x. If `central`, the product is
    that of the deviations from the means."""
    if name == "mean":
        return means[0]
    x, y, product = means
    with np.errstate(all="ignore"):
        return _STATISTICS[name](x, product if central else product - x * y)


def _gradient(name: str, means: list[np.ndarray], central: bool) -> list[np.ndarray]:
    """By complex steps, which lose no digits."""
    step = 1e-100
    with np.errstate(all="ignore"):
        return [
            statistic(name, [m + 1j * step * (i == k) for i, m in enumerate(means)], central).imag / step
            for k in range(len(means))
        ]


@dataclass(frozen=True, eq=False)
class Rows:
    """Arrays are [time, quantity, parameter], with one parameter for a mean."""

    mean: Noisy
    slope: Noisy
    stderr: np.ndarray  # of the slope, with the allowance for bias and rounding
    status: np.ndarray
    doubts: list[Doubt]
    connected: np.ndarray  # [quantity, parameter]
    mean_allowance: np.ndarray  # for firings that were due and did not come

    @property
    def mean_stderr(self) -> np.ndarray:
        return np.hypot(self.mean.stderr, self.mean_allowance)

    @property
    def allowance(self) -> np.ndarray:
        """The part of `stderr` that is no noise, so that further runs of this kind do not average it out."""
        return np.sqrt(np.maximum(self.stderr**2 - self.slope.stderr**2, 0))

    @property
    def elasticity(self) -> tuple[Noisy, np.ndarray]:
        """With its error. NaN where the mean is too near zero to divide by."""
        clear = np.abs(self.mean.value) > 3 * self.mean_stderr
        divisor = Noisy(np.where(clear, self.mean.value, np.nan), self.mean.deviations)
        elasticity = self.slope / divisor
        allowance = np.hypot(self.allowance, elasticity.value * self.mean_allowance) / divisor.value
        stderr = np.hypot(elasticity.stderr, allowance)
        return elasticity, np.maximum(stderr, ERROR_FLOOR * np.abs(elasticity.value))

    def shortfall(self, precision: float, logarithmic: np.ndarray, together: bool = False) -> float:
        """By what factor the errors are above the precision; infinite while more work could clear a doubt.
        With `together`, the quantities are the bins of one distribution, whose tails are always in doubt."""
        wanted = np.broadcast_to(self.connected & logarithmic, self.stderr.shape).copy()
        for doubt in self.doubts:
            wanted &= ~(doubt.rows & (doubt.final or together))
        if (wanted & (self.status != "ok")).any():
            return np.inf
        axes = (0, 1, 2) if together else (0, 2)
        largest = np.max(np.abs(self.slope.value), axis=axes, where=wanted, initial=0)
        worst = np.max(self.stderr, axis=axes, where=wanted, initial=0)
        return float(np.max(worst / np.maximum(precision * largest, 1e-300)))


class _Quantities:
    """Carries what is known of functions over to statistics of them, by the chain rule."""

    def __init__(self, quantities: Sequence[Quantity], estimates: Estimates, parameters: int) -> None:
        self.all, self._central = quantities, estimates.central
        self._shape = (*estimates.means.shape[1:], parameters)

    def values(self, means: np.ndarray) -> np.ndarray:
        """From [replicate, time, function] to [replicate, time, quantity, 1]."""
        parts = [
            statistic(name, [means[:, :, f, None] for f in members], self._central)
            for name, members in self.all
        ]
        return np.stack(parts, axis=2)

    def changes(self, changes: np.ndarray, means: np.ndarray, worst_case: bool = False) -> np.ndarray:
        """From [replicate, time, function, parameter] to the same for quantities. In the `worst_case`,
        the changes of a quantity's functions do not cancel."""
        parts = []
        for name, members in self.all:
            gradient = _gradient(name, [means[:, :, f, None] for f in members], self._central)
            with np.errstate(all="ignore"):
                terms = [slope * changes[:, :, f] for slope, f in zip(gradient, members, strict=True)]
                parts.append(np.sum(np.abs(terms) if worst_case else terms, axis=0))
        return np.stack(parts, axis=2)

    def bias(self, bias: np.ndarray, means: np.ndarray) -> np.ndarray:
        return self.changes(np.broadcast_to(bias, (1, *self._shape)), means[:1], worst_case=True)[0]

    def largest(self, values: np.ndarray | float) -> np.ndarray:
        """From [time, function, parameter] to the largest value among each quantity's functions."""
        values = np.broadcast_to(values, self._shape)
        return np.stack([values[:, list(members)].max(axis=1) for _, members in self.all], axis=1)


def make_rows(study: Study, estimates: Estimates, wanted: Sequence[Quantity]) -> Rows:
    count = len(study.parameters)
    quantities = _Quantities(wanted, estimates, count)
    mean = Noisy.of(quantities.values(estimates.means))
    slope = Noisy.of(quantities.changes(estimates.slopes[..., :count], estimates.means))
    doubts = [*_blind(study), *_lost_in_rounding(study, estimates), *estimates.doubts]
    doubts = [replace(doubt, rows=quantities.largest(doubt.rows)) for doubt in doubts if doubt.rows.any()]
    connected = quantities.largest(study.connected)[0]

    allowance = np.hypot(
        quantities.bias(estimates.plain_bias, estimates.means),
        mean.stderr * quantities.largest(estimates.missed_covariance),
    )
    if estimates.controlled is not None:
        trusted = connected & ~_any_of(doubts, slope.value.shape)
        slope, allowance, failed = _with_control(estimates, quantities, mean, slope, allowance, trusted)
        doubts.append(_failed_control(study, wanted, failed, connected))
    if not study.question.plain:
        slope = Noisy(np.where(connected, slope.value, 0.0), np.where(connected, slope.deviations, 0.0))
    inflation = np.broadcast_to(estimates.inflation, estimates.means.shape[1:])
    inflation = inflation[:, [members[-1] for _, members in wanted], None]
    mean, slope = (Noisy(x.value, x.deviations * inflation) for x in (mean, slope))

    allowance = np.nan_to_num(allowance * connected)
    withheld = _any_of([doubt for doubt in doubts if doubt.withheld], slope.value.shape)
    undefined = ~np.isfinite(slope.value + slope.stderr + mean.stderr) & ~withheld
    reason = "the samples do not define it (too few, or a mean or variance of zero)"
    doubts.append(Doubt(undefined, reason, withheld=True))
    # A row in doubt that comes out as zero has seen nothing of its parameter, and has no rough number.
    nothing = np.abs(slope.value) <= _ROUNDING * np.abs(mean.value)
    withheld |= undefined | (nothing & connected & _any_of(doubts, nothing.shape))
    missing = np.where(withheld, np.nan, 1.0)
    slope = Noisy(slope.value * missing, slope.deviations)
    floor = _floor(slope.value, mean.value)
    stderr = np.hypot(slope.stderr, np.maximum(allowance, floor)) * missing

    status = np.full(stderr.shape, "ok", dtype=object)
    for name in ("unconverged", "unsupported"):
        status[_any_of([doubt for doubt in doubts if doubt.status == name], status.shape)] = name
    mean_allowance = np.nan_to_num(quantities.bias(estimates.mean_bias, estimates.means)[..., :1])
    return Rows(mean, slope, stderr, status, [d for d in doubts if d.rows.any()], connected, mean_allowance)


def _any_of(doubts: Sequence[Doubt], shape: tuple[int, ...]) -> np.ndarray:
    return np.any([np.zeros(shape, dtype=bool), *(doubt.rows for doubt in doubts)], axis=0)


def _with_control(
    estimates: Estimates,
    quantities: _Quantities,
    mean: Noisy,
    plain: Noisy,
    plain_bias: np.ndarray,
    trusted: np.ndarray,
) -> tuple[Noisy, np.ndarray, np.ndarray]:
    """The best mixture of the plain and the controlled slopes, its allowance for bias, and the rows among
    the `trusted` ones in which the control variate fails a cross-check."""
    assert estimates.controlled is not None and estimates.mean_gap is not None
    means = estimates.means
    controlled = Noisy.of(quantities.changes(estimates.controlled, means))
    if estimates.controlled_means is not None and any(name != "mean" for name, _ in quantities.all):
        # The slope of a variance is a small difference of large terms. The sample's own means cancel
        # their noise about twice over, and the controlled means not at all, so a mixture is best.
        other = Noisy.of(quantities.changes(estimates.controlled, estimates.controlled_means))
        controlled = blend(controlled, other)[0]

    bias = quantities.bias(estimates.bias, means)
    hidden = np.zeros(mean.value.shape)
    if (visits := estimates.visits) is not None:
        hidden = missed_effect(visits.rates, quantities.changes(visits.effects[..., None], means[:1]))
        bias = np.hypot(bias, hidden * quantities.largest(estimates.rare_path_weight))

    # The tails of a diverging control variate are too heavy for even a small share of it to be safe.
    with np.errstate(over="ignore"):
        useful = controlled.stderr < _USELESS_CONTROL * np.hypot(plain.stderr, plain_bias)
    slope, share = blend(plain, controlled, plain_bias, np.where(useful, bias, np.inf))
    allowance = np.hypot((1 - share) * plain_bias, np.where(useful, share * bias, 0.0))

    rounding = _floor(plain.value, mean.value)
    gap = Noisy(plain.value - controlled.value, plain.deviations - controlled.deviations)
    slopes_differ = gap.differs_from_zero(_FALSE_ALARMS, floor=3 * (bias + plain_bias) + rounding)
    mean_gap = Noisy.of(quantities.changes(estimates.mean_gap[..., None], means[:1]))
    mean_bias = hidden + np.max(bias, axis=2, keepdims=True)
    mean_bias += quantities.bias(np.asarray(estimates.mean_gap_bias)[..., None], means)[..., :1]
    means_differ = mean_gap.differs_from_zero(_FALSE_ALARMS, floor=3 * mean_bias + rounding)
    return slope, allowance, (slopes_differ | means_differ) & trusted & useful


def _failed_control(study: Study, wanted: Sequence[Quantity], failed: np.ndarray, rows: np.ndarray) -> Doubt:
    """A control variate that is wrong in one row is suspect in all that are built on the same species."""
    upstream = [frozenset[int]().union(*(study.upstream[f] for f in members)) for _, members in wanted]
    suspects = frozenset[int]().union(*(upstream[q] for q in np.flatnonzero(failed.any(axis=(0, 2)))))
    sharing = np.array([bool(suspects & own) for own in upstream])
    return Doubt(
        np.broadcast_to(sharing[:, None] & rows, failed.shape),
        "the plain estimator and the control variate disagree",
    )


def _floor(slopes: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The least error of each quantity's slopes."""
    largest = np.max(np.abs(slopes), axis=2, keepdims=True, where=np.isfinite(slopes), initial=0)
    size = np.abs(np.nan_to_num(means))
    return ERROR_FLOOR * np.where(largest > _ROUNDING * size, largest, size)


def _lost_in_rounding(study: Study, estimates: Estimates) -> list[Doubt]:
    """A sampled variance is a difference of two squares, and a count of 1e8 leaves those no digits for it."""
    means = estimates.means[0]
    rows = np.zeros(means.shape, dtype=bool)
    for product, (x, y) in study.products.items() if not estimates.central else ():
        square = means[:, x] * means[:, y]
        is_large = (np.abs(square) > _LARGE_SQUARE) & (estimates.times > 0) & study.varying[product]
        rows[:, product] = is_large & (np.abs(means[:, product] - square) < _ROUNDING * np.abs(square))
    reason = (
        "the variance is too small beside the mean to survive rounding. Subtract a typical value in the "
        "observable, as in var(X - 3e8)"
    )
    return [Doubt(rows[..., None], reason, withheld=True, final=True)]


def _blind(study: Study) -> list[Doubt]:
    rows: dict[str, np.ndarray] = {}
    for (function, parameter), reason in study.blind.items():
        rows.setdefault(reason, np.zeros_like(study.connected))[function, parameter] = True
    return [
        Doubt(mask, f"{reason}. Compare runs with different --set values instead", "unsupported", True, True)
        for reason, mask in rows.items()
    ]


def observable_rows(study: Study, estimates: Estimates) -> Rows:
    return make_rows(
        study, estimates, [(o.statistic, m) for o, m in zip(study.observables, study.members, strict=True)]
    )


def distribution_rows(study: Study, estimates: Estimates) -> Rows:
    return make_rows(study, estimates, [("mean", [function]) for function in study.bins])


def shortfall(study: Study, estimates: Estimates, precision: float) -> float:
    logarithmic = np.array([parameter.value != 0 for parameter in study.parameters])
    found = observable_rows(study, estimates).shortfall(precision, logarithmic)
    if study.bins:
        found = max(
            found, distribution_rows(study, estimates).shortfall(precision, logarithmic, together=True)
        )
    return found


def worst_status(*statuses: np.ndarray) -> np.ndarray:
    stacked = np.array(np.broadcast_arrays(*statuses))
    return np.select(
        [(stacked == s).any(axis=0) for s in ("unsupported", "unconverged")],
        ["unsupported", "unconverged"],
        "ok",
    )
