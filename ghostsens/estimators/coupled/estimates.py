"""Sensitivities from the differences within coupled pairs. See docs/pairs.md."""

from dataclasses import dataclass

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, not_asked, rows_in_doubt
from ghostsens.core.notes import Status
from ghostsens.diagnostics.allowances import without_small_outliers
from ghostsens.diagnostics.checks import MISSED_RUNS, check_functions, missed_outliers, skew_factor
from ghostsens.diagnostics.jackknife import Noisy, ratio, small_sample_factor, student
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import ERROR_FLOOR, Estimator, Rows, finished_rows
from ghostsens.estimators.coupled.bias import (
    Gap,
    bend,
    gap_between,
    gap_between_levels,
    lag_bias,
    most_left_at_a_corner,
    step_bias,
)
from ghostsens.estimators.coupled.perturbation import LARGE, LARGE_OVER_SMALL, SMALL, Perturbation
from ghostsens.estimators.coupled.sums import PairSums
from ghostsens.study.study import Study

# The windows of a steady state. The early one only shows how far the copies still were from it.
EARLY = slice(0, 1)
LATE = slice(1, 2)
# With fewer pairs than this many times the parameters, and a few more, least squares is the noisier way.
_PAIRS_PER_PARAMETER = 1.5
_SPARE_PAIRS = 16
# The share of a function's variance that its two copies do not have in common, beyond what the slopes
# explain. Past this they are all but independent, and say nothing of whether the step is small.
_UNCOUPLED = 0.7
_MEAN_TEST_LEVEL = 1e-5  # the chance that noise alone makes the means of pairs and of plain runs differ
_LEFT_IN_A_MEAN = 0.6  # of its extrapolation, if it is smooth. At a corner, three times all of that is left.
# A statistic is that of the perturbed runs, less the part that the perturbation adds. That part must not
# swamp it.
_MOST_JITTER_IN_A_VARIANCE = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class PairRows:
    """The rows, with what they say about the step."""

    rows: Rows
    nonlinearity: float  # the largest gap between the levels that is clear of noise, as a share of the slopes
    most_nonlinearity: float  # the largest that the noise leaves room for
    step_allowance: float  # the largest where the gap is clear of noise, over the largest error
    most_at_a_corner: float  # a bound on the allowance for a corner, as a share of the slopes
    separation: float  # the largest mean of (f1 - f2)^2 at the small step, over twice the variance of f
    bend: float  # the step over the largest that the curvature of the means allows


class PairEstimator:
    """With s the sign of a parameter, h its step, and D half the difference of a function in the two copies,

        <D | signs> = sum over parameters of s h df/dln k + terms in h^3

    So the slopes are the regression of D on the signs, over h. That is done at a small and a large step, and
    extrapolated to a step of 0. What bias may be left becomes an allowance, or a doubt.
    """

    def __init__(
        self,
        study: Study,
        perturbation: Perturbation,
        centre: np.ndarray,
        connected: np.ndarray,
        sums: PairSums,
    ) -> None:
        """`centre` is [time, function], `connected` [function, parameter], and `sums` has replicates."""
        self._study = study
        self._perturbation = perturbation
        self._centre = centre
        self._connected = connected
        self._sums = sums
        self._windows = LATE if study.question.steady else slice(None)
        self._levels = [SMALL] if perturbation.is_exact else [SMALL, LARGE]
        self._offsets = ratio(sums.first, sums.pairs)  # [replicate, level, window, function]
        self._differences = _regressions(sums)  # [replicate, level, window, function, parameter]

        scales = [
            1.0 if perturbation.together else study.parameters[index].scale
            for index in perturbation.parameters
        ]
        self._half_spans = perturbation.half_spans / scales  # [level, parameter], per `Parameter.scale`
        by_level = [self._moments(self._offsets[:, level]) for level in self._levels]
        self._means = self._extrapolated(by_level)  # [replicate, window, function]

    def rows(self, doubts: list[Doubt], own_means: Rows | None, of_bins: bool = False) -> PairRows:
        """Parameters that are not in the perturbation get no number.

        Args:
            doubts: Further ones, on functions.
            own_means: Rows with the means of the model's own runs, to check against.
        """
        study = self._study
        windows = self._windows
        quantities = Quantities(study, of_bins=of_bins, central=True)
        by_level = [self._slopes(quantities, level) for level in self._levels]
        slopes = self._extrapolated(by_level)  # [replicate, window, quantity, parameter]
        slope = Noisy.of(slopes[:, windows])
        mean = Noisy.of(quantities.values(self._means[:, windows]))

        gap = gap_between_levels(by_level[0][:, windows], by_level[-1][:, windows], slope)
        _, explained = self._shares_of_the_variance()
        explained = self._of_factors(quantities, explained)
        allowance, too_large = step_bias(gap, self._perturbation, explained)
        bends = self._of_factors(quantities, self._bends()) * (not of_bins)
        too_large |= bends > 1
        clear_allowance = allowance * ((gap.clear_share > 0) | (gap.own_share > 0))
        own_doubts = self._step_doubts(quantities, gap, too_large, of_bins)
        if own_means is not None and not self._perturbation.is_exact:
            own_doubts.append(self._check_means(quantities, mean, own_means))
        missed = self._missed_pairs(quantities)
        allowance = np.hypot(allowance, missed)
        if study.question.steady:
            lag_allowance, too_early = lag_bias(gap_between(slopes[:, LATE], slopes[:, EARLY], slope))
            allowance = np.hypot(allowance, lag_allowance)
            reason = "the pairs had not come to their steady state"
            own_doubts.append(Doubt(cause=Cause.SHORT_LAG, rows=too_early, reason=reason))

        has_a_say = self._with_a_say(quantities, doubts, len(slope.value))
        own_doubts = [each.within(has_a_say[..., None]) for each in own_doubts]

        rows = self._finished(quantities, mean, slope, allowance, missed, doubts, own_doubts)
        trusted = (rows.status[..., self._perturbation.parameters] == Status.OK).any(axis=2) | too_large[
            ..., 0
        ]
        trusted &= has_a_say
        return PairRows(
            rows=rows,
            nonlinearity=float(np.max(gap.clear_share[..., 0], where=trusted, initial=0)),
            most_nonlinearity=float(
                np.max(gap.most_share[..., 0], where=trusted & gap.moves[..., 0], initial=0)
            ),
            step_allowance=self._share_of_the_error(clear_allowance * trusted[..., None], rows),
            most_at_a_corner=float(np.max(most_left_at_a_corner(gap, explained)[has_a_say], initial=0)),
            separation=self._separation(),
            bend=float(np.max(bends[has_a_say], initial=0)),
        )

    def _with_a_say(self, quantities: Quantities, doubts: list[Doubt], times: int) -> np.ndarray:
        """[time, quantity]: those that the step is chosen for.

        That leaves out those with a step of their own, and those without a derivative.
        """
        withheld = quantities.doubts([doubt for doubt in doubts if doubt.withheld])
        shape = (times, len(quantities.each), len(self._study.parameters))
        return np.asarray(~rows_in_doubt(withheld, shape)[..., self._perturbation.parameters].all(axis=2))

    def _finished(
        self,
        quantities: Quantities,
        mean: Noisy,
        slope: Noisy,
        allowance: np.ndarray,
        missed: np.ndarray,
        doubts: list[Doubt],
        own_doubts: list[Doubt],
    ) -> Rows:
        """For all parameters, with room for outliers. `doubts` are on functions, the own on quantities."""
        study = self._study
        variance = Noisy.of(self._variances(SMALL)[:, self._windows])
        mine = np.isin(np.arange(len(study.parameters)), self._perturbation.parameters)
        through_the_state = self._connected & ~study.direct_slopes.present
        unchanging = check_functions(study, self._centre, variance, through_the_state)
        on_functions = [not_asked(~mine), *doubts, *unchanging]

        connected = quantities.largest(self._connected)[0]
        skew = self._skew()[:, quantities.last_functions, None]
        inflation = small_sample_factor(len(slope.deviations)) * skew
        slope = slope.widened(inflation)
        slope = Noisy(self._spread(slope.value), self._spread(slope.deviations)).zero_unless(connected)
        in_errors = quantities.largest(missed_outliers(variance))[..., :1]
        in_the_mean = in_errors * mean.stderr
        on_quantities, has_outliers = without_small_outliers(
            quantities.doubts(on_functions), mean, slope, in_the_mean, self._spread(missed)
        )
        for_outliers = np.where(has_outliers.any(axis=2, keepdims=True), in_the_mean, 0)
        for_the_variance = in_errors * quantities.noise_of_the_variance(self._means[:, self._windows])
        return finished_rows(
            estimator=Estimator.PAIRS,
            mean=mean.widened(inflation),
            mean_allowance=np.hypot(
                self._mean_allowance(quantities), np.maximum(for_outliers, for_the_variance)
            ),
            slope=slope,
            allowance=self._spread(allowance),
            connected=connected,
            doubts=[*on_quantities, *(each.within(connected) for each in own_doubts)],
        )

    def _share_of_the_error(self, part: np.ndarray, rows: Rows) -> float:
        """Of the worst error, where each counts as a share of its quantity's largest slope."""
        largest = rows.largest_slopes(rows.connected, np.ones(1), together=False)
        with np.errstate(all="ignore"):
            share = np.nan_to_num(part / largest, posinf=0).max() / np.float64(rows.worst_relative_error())
        return float(min(np.nan_to_num(share), 1))

    def _extrapolated(self, by_level: list[np.ndarray]) -> np.ndarray:
        small, large = by_level[0], by_level[-1]
        return small + self._perturbation.extrapolation * (small - large)

    def _moments(self, offsets: np.ndarray) -> np.ndarray:
        """From means of the centred functions, [..., window, function], to means and covariances."""
        moments = offsets + self._centre
        for product, (x, y) in self._study.functions.products.items():
            moments[..., product] = offsets[..., product] - offsets[..., x] * offsets[..., y]
        return moments

    def _slopes(self, quantities: Quantities, level: int) -> np.ndarray:
        """[replicate, window, quantity, parameter], with the bias of this level."""
        offsets = self._offsets[:, level]
        differences = self._differences[:, level].copy()
        if self._sums.drift is not None:  # what the slowing of the copies took out
            drift = ratio(self._sums.drift, self._sums.pairs)[:, level]
            differences += drift[..., None] * self._half_spans[level] * self._perturbation.phase_speed
        if not self._perturbation.together:  # each copy has its own statistics, so the difference is exact
            first = quantities.values(self._moments(offsets + differences[..., 0]))
            second = quantities.values(self._moments(offsets - differences[..., 0]))
            with np.errstate(invalid="ignore"):
                return (first - second) / (2 * self._half_spans[level])

        # About the level's own means, whose noise then cancels much of that in the product.
        for product, (x, y) in self._study.functions.products.items():
            differences[..., product, :] -= offsets[..., x, None] * differences[..., y, :]
            differences[..., product, :] -= offsets[..., y, None] * differences[..., x, :]
        return quantities.changes(differences / self._half_spans[level], self._means)

    def _variances(self, level: int) -> np.ndarray:
        """[replicate, window, function], over both copies of all pairs."""
        return ratio(self._sums.second, self._sums.pairs)[:, level] - self._offsets[:, level] ** 2

    def _shares_of_the_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """[time, function], at the small step: the mean of D^2, and the part that the slopes explain."""
        sums = self._sums
        pairs = sums.pairs[0, SMALL]
        count = len(self._perturbation.parameters)
        total = sums.difference_squared[0, SMALL] / pairs
        fitted = (self._differences[0, SMALL] ** 2).sum(axis=-1)
        # Even pure noise gives each fitted slope a square of about 1/pairs of it.
        explained = np.clip((fitted * pairs - count * total) / max(pairs - count, 1), 0, total)
        with np.errstate(all="ignore"):
            shares = np.nan_to_num([total, explained] / self._variances(SMALL)[0], posinf=0, neginf=0)
        return shares[0, self._windows], shares[1, self._windows]

    def _bends(self) -> np.ndarray:
        """[time, function]. A step for one parameter, or one with a phase speed, has limits of its own."""
        offsets = self._offsets[:, :, self._windows]
        mean = offsets[0, SMALL] + self._centre
        if not self._perturbation.together or self._perturbation.phase_speed:
            return np.zeros_like(mean)
        shift = Noisy.of(offsets[:, LARGE] - offsets[:, SMALL])
        change = LARGE_OVER_SMALL * np.linalg.norm(self._differences[0, SMALL, self._windows], axis=-1)
        return bend(shift, mean, change)

    def _separation(self) -> float:
        total, _ = self._shares_of_the_variance()
        return 2 * float(np.delete(total, self._study.functions.bins, axis=1).max())

    def _step_doubts(
        self, quantities: Quantities, gap: Gap, too_large: np.ndarray, of_bins: bool
    ) -> list[Doubt]:
        if self._perturbation.is_exact:
            return []
        study = self._study
        total, explained = self._shares_of_the_variance()
        # Over time, too large a step can scramble a phase, and both levels then agree on a slope of 0.
        uncoupled = (2 * (total - explained) > _UNCOUPLED) & (not study.question.steady)
        rows = too_large | (self._of_factors(quantities, uncoupled) & ~gap.is_surely_small)

        if self._perturbation.together and not of_bins:
            is_statistic = np.array([[quantity.statistic != "mean"] for quantity in quantities.each])
            rows = rows | (
                is_statistic & (self._of_factors(quantities, explained) > _MOST_JITTER_IN_A_VARIANCE)
            )
        reason = "the step between the copies of a pair is too large for it"
        return [Doubt(cause=Cause.LARGE_STEP, rows=rows, reason=reason)]

    def _of_factors(self, quantities: Quantities, values: np.ndarray) -> np.ndarray:
        """From [time, function] to [time, quantity, 1]: the largest among the observable's x and y."""
        members = self._study.functions.members
        factors = [list(members[quantity.observable][:2]) for quantity in quantities.each]
        return np.stack([values[:, own].max(axis=1, keepdims=True) for own in factors], axis=1)

    def _check_means(self, quantities: Quantities, mean: Noisy, own_means: Rows) -> Doubt:
        """The means of the pairs, extrapolated to a step of 0, must be those of the model's own runs.

        They are not if a step scrambles a phase, or if there is a corner inside the small step.
        """
        limit = student(len(mean.deviations), _MEAN_TEST_LEVEL / mean.value.size)
        noise = np.hypot(mean.stderr, own_means.mean_stderr)
        slack = _LEFT_IN_A_MEAN * self._correction_of_the_means(quantities) + ERROR_FLOOR * np.abs(mean.value)
        with np.errstate(invalid="ignore"):
            differ = np.abs(mean.value - own_means.mean.value) > limit * noise + slack
        reason = "the step between the copies of a pair shifts its mean"
        return Doubt(cause=Cause.LARGE_STEP, rows=differ, reason=reason)

    def _missed_pairs(self, quantities: Quantities) -> np.ndarray:
        """[time, quantity, parameter]: what a few more pairs that part ways would add to a slope."""
        sums = self._sums
        with np.errstate(all="ignore"):
            # The root of the fourth moment over the second is the size of the values that carry a variance.
            function_size = np.sqrt(sums.fourth[0].sum(axis=0) / sums.second[0].sum(axis=0))
            difference_size = np.sqrt(sums.difference_fourth[0, SMALL] / sums.difference_squared[0, SMALL])
        size = np.nan_to_num(np.fmax(function_size / 2, difference_size))[self._windows]
        by_function = MISSED_RUNS * size[..., None] / (sums.pairs[0, SMALL] * np.abs(self._half_spans[SMALL]))
        return quantities.changes(by_function, self._means[0, self._windows], worst_case=True)

    def _skew(self) -> np.ndarray:
        return skew_factor(
            Noisy.of(ratio(self._sums.difference_squared, self._sums.pairs)[:, SMALL, self._windows])
        )

    def _mean_allowance(self, quantities: Quantities) -> np.ndarray:
        """With one parameter, a copy may be a whole particle from the model, and its mean is no use."""
        return self._correction_of_the_means(quantities) if self._perturbation.together else np.array(np.inf)

    def _correction_of_the_means(self, quantities: Quantities) -> np.ndarray:
        small = quantities.values(self._moments(self._offsets[0, SMALL])[self._windows])
        return np.abs(quantities.values(self._means[0, self._windows]) - small)

    def _spread(self, own: np.ndarray) -> np.ndarray:
        """From the perturbation's parameters to all of the study, on the last axis."""
        spread = np.zeros((*own.shape[:-1], len(self._study.parameters)))
        spread[..., self._perturbation.parameters] = own
        return spread


def _regressions(sums: PairSums) -> np.ndarray:
    """The coefficient of each sign in D, [replicate, level, window, function, parameter]."""
    replicates, _, count, *outcome_shape = sums.signed.shape
    signed = sums.signed.reshape(replicates, 2, count, -1)
    if sums.pairs[0, SMALL] >= _PAIRS_PER_PARAMETER * count + _SPARE_PAIRS:
        small = np.linalg.pinv(sums.sign_products, hermitian=True) @ signed[:, SMALL]
    else:  # the signs are independent, so this is unbiased too; but each slope is noise to the others
        small = ratio(signed[:, SMALL], sums.pairs[:, SMALL])

    # The large step has too few pairs for a regression of its own. They correct what the small one predicts.
    predicted = LARGE_OVER_SMALL * small
    large = predicted + ratio(signed[:, LARGE] - sums.large_sign_products @ predicted, sums.pairs[:, LARGE])
    coefficients = np.stack([small, large], axis=1).reshape(replicates, 2, count, *outcome_shape)
    return np.moveaxis(coefficients, 2, -1)
