"""From estimates for functions to the rows that users see: statistics, the choice of estimator, status."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .estimates import Doubt, Estimates
from .jackknife import Noisy, blend
from .study import Study

# No error is given as less than this share of the observable's largest sensitivity: rounding sets in.
ERROR_FLOOR = 1e-6

# Each takes the means of x, y and x y; "mean" takes only that of x.
_STATISTICS: dict[str, Callable[..., np.ndarray]] = {
    "mean": lambda x: x,
    "var": lambda x, y, xy: xy - x * y,
    "cov": lambda x, y, xy: xy - x * y,
    "sd": lambda x, y, xy: np.sqrt(xy - x * y),
    "fano": lambda x, y, xy: (xy - x * y) / x,
    "cv": lambda x, y, xy: np.sqrt(xy - x * y) / x,
}


def statistic(name: str, means: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _STATISTICS[name](*means)


def _gradient(name: str, means: list[np.ndarray]) -> list[np.ndarray]:
    """By complex steps, which lose no digits."""
    step = 1e-100
    return [
        statistic(name, [m + 1j * step * (i == k) for i, m in enumerate(means)]).imag / step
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

    @property
    def elasticity(self) -> tuple[Noisy, np.ndarray]:
        """With its error. NaN where the mean is too near zero to divide by."""
        clear = np.abs(self.mean.value) > 3 * self.mean.stderr
        divisor = Noisy(np.where(clear, self.mean.value, np.nan), self.mean.deviations)
        elasticity = self.slope / divisor
        beyond_noise = np.maximum(self.stderr**2 - self.slope.stderr**2, 0)
        stderr = np.sqrt(elasticity.stderr**2 + beyond_noise / divisor.value**2)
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


def make_rows(study: Study, estimates: Estimates, quantities: Sequence[tuple[str, Sequence[int]]]) -> Rows:
    """`quantities` are (statistic, its functions)."""
    count, functions = len(study.parameters), len(study.functions)
    shape = (len(estimates.times), functions, count)

    def chain(slopes: np.ndarray, means: np.ndarray, magnitude: bool = False) -> np.ndarray:
        parts = []
        for name, members in quantities:
            gradient = _gradient(name, [means[:, :, f, None] for f in members])
            with np.errstate(invalid="ignore"):
                parts.append(
                    sum(
                        (np.abs(g) if magnitude else g) * slopes[:, :, f]
                        for g, f in zip(gradient, members, strict=True)
                    )
                )
        return np.stack(parts, axis=2)

    def spread(rows: np.ndarray) -> np.ndarray:
        rows = np.broadcast_to(rows, shape)
        return np.stack([rows[:, list(members)].any(axis=1) for _, members in quantities], axis=1)

    inflation = np.broadcast_to(estimates.inflation, shape[:2])[:, [m[-1] for _, m in quantities], None]
    means = [
        statistic(name, [estimates.means[:, :, f, None] for f in members]) for name, members in quantities
    ]
    mean, slope = (
        Noisy.of(np.stack(means, axis=2)),
        Noisy.of(chain(estimates.slopes[..., :count], estimates.means)),
    )
    doubts = [*_blind(study), *estimates.doubts]
    doubts = [Doubt(spread(d.rows), d.reason, d.status, d.withheld, d.final) for d in doubts if d.rows.any()]
    connected = spread(study.connected)[0]
    share, bias = np.zeros((2, *slope.value.shape))
    if estimates.controlled is not None:
        controlled = Noisy.of(chain(estimates.controlled, estimates.means))
        bias = chain(np.broadcast_to(estimates.bias, (1, *shape)), estimates.means[:1], magnitude=True)[0]
        if estimates.controlled_means is not None and any(name != "mean" for name, _ in quantities):
            # The slope of a variance is a small difference of large terms. The sample's own means cancel
            # their noise about twice over, and the controlled means not at all, so a mixture is best.
            other = Noisy.of(chain(estimates.controlled, estimates.controlled_means))
            controlled = blend(controlled, other, np.zeros_like(bias))[0]
        gap = Noisy(slope.value - controlled.value, slope.deviations - controlled.deviations)
        apart = gap.differs_from_zero(1e-6, floor=3 * bias + ERROR_FLOOR * _largest(slope.value, mean.value))
        fresh = ~np.any([np.zeros_like(apart), *(doubt.rows for doubt in doubts)], axis=0)
        doubts.append(
            Doubt(apart & connected & fresh, "the plain estimator and the control variate disagree")
        )
        slope, share = blend(slope, controlled, bias)
    if not study.question.plain:
        slope = Noisy(np.where(connected, slope.value, 0.0), np.where(connected, slope.deviations, 0.0))
    mean, slope = (Noisy(x.value, x.deviations * inflation) for x in (mean, slope))

    withheld = np.any([np.zeros(slope.value.shape, bool), *(d.rows for d in doubts if d.withheld)], axis=0)
    stderr = np.hypot(slope.stderr, np.nan_to_num(share * bias * connected))
    undefined = ~np.isfinite(slope.value + stderr) & ~withheld
    doubts.append(
        Doubt(
            undefined, "the samples do not define it (too few, or a mean or variance of zero)", withheld=True
        )
    )
    slope = Noisy(np.where(withheld | undefined, np.nan, slope.value), slope.deviations)
    stderr = np.where(
        withheld | undefined, np.nan, np.maximum(stderr, ERROR_FLOOR * _largest(slope.value, mean.value))
    )
    status = np.full(stderr.shape, "ok", dtype=object)
    for name in ("unconverged", "unsupported"):
        for doubt in doubts:
            status[doubt.rows & (doubt.status == name)] = name
    return Rows(mean, slope, stderr, status, [d for d in doubts if d.rows.any()], connected)


def _largest(slopes: np.ndarray, means: np.ndarray) -> np.ndarray:
    largest = np.max(np.abs(slopes), axis=2, keepdims=True, where=np.isfinite(slopes), initial=0)
    return np.where(largest > 0, largest, np.abs(np.nan_to_num(means)))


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
