"""Sensitivities from the differences within coupled pairs. See docs/pairs.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, not_asked, rows_in_doubt
from ghostsens.core.notes import Status
from ghostsens.core.tolerances import SUM_ROUNDING, TINY
from ghostsens.diagnostics.allowances import (
    WEIGHT_OF_A_DEPARTURE,
    Visits,
    with_departures,
    without_small_outliers,
)
from ghostsens.diagnostics.checks import (
    FEWEST_FIRINGS,
    MISSED_SAMPLES,
    SKEW_OF_A_MEAN,
    check_functions,
    check_sample_size,
    missed_outliers,
    skew_factor,
)
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, ratio, small_sample_factor
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import ERROR_FLOOR, Estimator, Rows, finished_rows, like_their_neighbours
from ghostsens.estimators.coupled import bias
from ghostsens.estimators.coupled.perturbation import LARGE, LARGE_OVER_SMALL, SMALL
from ghostsens.estimators.coupled.plan import PairPlan
from ghostsens.estimators.coupled.refinement import Evidence
from ghostsens.estimators.coupled.regression import regression
from ghostsens.estimators.coupled.sums import PairSums
from ghostsens.estimators.coupled.twins import watched_species
from ghostsens.study.study import Study

# The share of a function's variance that its two copies do not have in common, beyond what the slopes
# explain. Past this they are all but independent, and say nothing of whether the step is small.
_UNCOUPLED = 0.7
_SURELY_SMALL = 0.5  # an upper bound on the gap between the levels that does say so
_MEAN_TEST_LEVEL = 1e-5  # the chance that noise alone makes the means of pairs and of plain runs differ
_OF_OWN_RUNS = 16  # times the error of the approximation in pairs, which may have been refined twice since
_LEFT_IN_A_MEAN = 0.2  # of its shift between the levels; twice that is left at a corner
# Shares of the variance of a function that come from the small step itself. A statistic is that of the
# perturbed runs less this part, which must not swamp it. Noise rounds off the bins of a distribution, and
# any corner, only as far as it reaches; past the second share, the large step reaches further.
_MOST_IN_A_STATISTIC = 0.5
_MOST_WITHIN_THE_NOISE = 0.12


@dataclass(frozen=True, eq=False, kw_only=True)
class _Judged:
    """Some rows, with what they say about the plan. Arrays are [time, quantity, 1]."""

    rows: Rows
    step_gap: bias.Gap
    lag_gap: bias.Gap | None
    resolution_gap: bias.Gap | None
    has_a_say: np.ndarray  # False for quantities with a step of their own, or without a derivative
    bends: np.ndarray


class PairEstimator:
    """With s the sign of a parameter, h its step, and D half the difference of a function in the two copies,

        <D | signs> = sum over parameters of s h df/dln k + terms in h^3

    So the slopes are the regression of D on the signs, over h. That is done at a small and a large step, and
    extrapolated to a step of 0. What bias may be left becomes an allowance, or a doubt.
    """

    def __init__(
        self, study: Study, plan: PairPlan, connected: np.ndarray, sums: PairSums, departures: Visits | None
    ) -> None:
        """`connected` is [function, parameter], and `sums` has replicates."""
        self._study = study
        self._plan = plan
        self._perturbation = perturbation = plan.perturbation
        self._departures = departures
        self._connected = connected
        self._sums = sums
        self._windows = slice(plan.early, None)
        self._levels = [SMALL] if perturbation.is_exact else [SMALL, LARGE]
        self._offsets = ratio(sums.first, sums.pairs)  # [replicate, level, window, function]

        scales = [
            1.0 if perturbation.together else study.parameters[index].scale
            for index in perturbation.parameters
        ]
        self._half_spans = perturbation.half_spans / scales  # [level, parameter], per `Parameter.scale`
        guess = None if plan.guess is None else np.moveaxis(plan.guess * self._half_spans[SMALL], -1, 0)
        self._regression = regression(sums, guess)
        self._differences = self._regression.coefficients
        by_level = [self._moments(self._offsets[:, level]) for level in self._levels]
        self._means = self._extrapolated(by_level)  # [replicate, window, function]
        self._check = sums.check and PairEstimator(study, plan, connected, sums.check, None)

    def rows(self, doubts: list[Doubt], own_runs: list[Rows]) -> tuple[list[Rows], Evidence]:
        """Those of the observables, and of any bins. Parameters that are not stepped get no number.

        Args:
            doubts: Further ones, on functions.
            own_runs: The same rows from the model's own runs, to check the means against.
        """
        parts = [
            self._judged(doubts, own.mean, of_bins)
            for own, of_bins in zip(own_runs, (False, True), strict=False)
        ]
        return [part.rows for part in parts], self._evidence(parts)

    def replicates(self, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
        """Of the means and the slopes, [replicate, time, quantity, parameter]."""
        slopes = self._extrapolated([self._slopes(quantities, level) for level in self._levels])
        return quantities.values(self._means[:, self._windows]), slopes[:, self._windows]

    def _judged(self, doubts: list[Doubt], own_mean: Noisy, of_bins: bool) -> _Judged:
        study = self._study
        perturbation = self._perturbation
        quantities = Quantities(study, of_bins=of_bins, central=True)
        by_level = [self._slopes(quantities, level) for level in self._levels]
        slopes = self._extrapolated(by_level)  # [replicate, window, quantity, parameter]
        slope = Noisy.of(slopes[:, self._windows])
        mean = self._mean(quantities)

        step_gap = bias.gap_between(
            by_level[0][:, self._windows], by_level[-1][:, self._windows], slope, of_bins
        )
        bends = np.maximum(self._of_factors(quantities, self._bends), self._reach(quantities))
        terms = {Term.OUTLIERS: self._missed_pairs(quantities)}
        own_doubts = []
        resolution_gap = None
        if self._check:
            coarse_means, coarse_slopes = self._check.replicates(quantities)
            resolution_gap = bias.gap_between(slopes[:, self._windows], coarse_slopes, slope, of_bins)
            terms[Term.APPROXIMATION] = bias.left_by_the_resolution(resolution_gap.value, slope.value)
            shift = mean.value - coarse_means[TOTAL]
            of_the_mean = {Term.APPROXIMATION: bias.left_by_the_resolution(shift, mean.value)}
            mean = mean.allowing_for(of_the_mean)
            own_mean = own_mean.allowing_for(
                {term: _OF_OWN_RUNS * size for term, size in of_the_mean.items()}
            )
            reason = "coarser runs give another result, so the error of the approximation is not known"
            too_coarse = resolution_gap.share > bias.MOST_RESOLUTION_GAP
            own_doubts.append(Doubt(cause=Cause.COARSE, rows=too_coarse, reason=reason))
        if not perturbation.is_exact:
            terms[Term.STEP] = bias.left_by_the_step(step_gap, perturbation)
            too_large = (bends > 1) | self._gap_is_no_guide(quantities, step_gap)
            too_large |= self._shifts_the_mean(quantities, own_mean)
            reason = "the step between the copies of a pair is too large for it"
            own_doubts.append(Doubt(cause=Cause.LARGE_STEP, rows=too_large, reason=reason))
        lag_gap = None
        if study.question.steady:
            lag_gap = bias.gap_between(
                slopes[:, self._windows], slopes[:, : self._plan.early], slope, of_bins
            )
            terms[Term.LAG] = bias.LEFT_BY_THE_LAG * lag_gap.value
            reason = "the pairs had not come to their steady state"
            own_doubts.append(
                Doubt(cause=Cause.SHORT_LAG, rows=lag_gap.share > bias.MOST_LAG_GAP, reason=reason)
            )

        withheld = quantities.doubts([doubt for doubt in doubts if doubt.withheld])
        is_withheld = rows_in_doubt(withheld, (*slope.value.shape[:2], len(study.parameters)))
        has_a_say = np.asarray(~is_withheld[..., perturbation.parameters].all(axis=2, keepdims=True))
        own_doubts = [doubt.within(has_a_say) for doubt in own_doubts]
        rows = self._finished(quantities, mean, slope.allowing_for(terms), doubts, own_doubts)
        return _Judged(
            rows=rows,
            step_gap=step_gap,
            lag_gap=lag_gap,
            resolution_gap=resolution_gap,
            has_a_say=has_a_say,
            bends=bends,
        )

    def _finished(
        self, quantities: Quantities, mean: Noisy, slope: Noisy, doubts: list[Doubt], own_doubts: list[Doubt]
    ) -> Rows:
        """For all parameters, with room for outliers. `doubts` are on functions, the own on quantities."""
        study = self._study
        count = len(study.functions)
        variance = Noisy.of(self._variances(SMALL)[:, self._windows, :count])
        mine = np.isin(np.arange(len(study.parameters)), self._perturbation.parameters)
        through_the_state = self._connected & ~study.direct_slopes.present
        centre = self._plan.centre[self._windows, :count]
        pairs = max(self._sums.pairs[TOTAL, SMALL], FEWEST_FIRINGS)
        unchanging = check_functions(study, centre, variance, through_the_state, pairs)
        on_functions = [not_asked(~mine), *doubts, *unchanging, check_sample_size(len(slope.deviations))]

        connected = quantities.largest(self._connected)[0]
        means = self._means[:, self._windows]
        in_errors = quantities.largest(missed_outliers(variance))[..., :1]
        slope = slope.mapped(self._spread)
        on_quantities, mean, _ = without_small_outliers(
            quantities.doubts(on_functions),
            mean,
            slope,
            in_errors * mean.noise,
            slope.ledger[Term.OUTLIERS],
            quantities.are_bins,
        )
        mean = mean.allowing_for({Term.OUTLIERS: in_errors * quantities.noise_of_the_variance(means)})
        mean, slope = with_departures(mean, slope, self._departures, self._work(), quantities, means[TOTAL])

        if quantities.are_bins:
            mean, slope = like_their_neighbours(mean), like_their_neighbours(slope)
        inflation = (
            small_sample_factor(len(slope.deviations)) * self._skew()[:, quantities.last_functions, None]
        )
        return finished_rows(
            estimator=Estimator.PAIRS,
            mean=mean.widened(inflation),
            slope=slope.widened(inflation).zero_unless(connected),
            connected=connected,
            doubts=[
                *on_quantities,
                quantities.rare_conditions(means),
                *(each.within(connected) for each in own_doubts),
            ],
        )

    def _work(self) -> float:
        """As many plain runs, or as long a one, would miss as much. Only a departure of one copy tells."""
        parting = min(2 * np.abs(self._half_spans[SMALL]).min() * WEIGHT_OF_A_DEPARTURE, 1)
        is_steady = self._study.question.steady
        length = np.ptp(self._plan.times[self._plan.windows[-1] > 0]) if is_steady else 1.0
        return float(self._sums.pairs[TOTAL, SMALL] * length * parting)

    def _evidence(self, parts: list[_Judged]) -> Evidence:
        errors, step_biases, lag_biases, resolution_biases = [], [], [], []
        gaps, most_gaps, bends, too_large = [], [], [], []
        causes = set()
        for part, of_bins in zip(parts, (False, True), strict=False):
            rows = part.rows
            own = [
                doubt
                for doubt in rows.doubts
                if doubt.cause in (Cause.LARGE_STEP, Cause.SHORT_LAG, Cause.COARSE)
            ]
            is_known = rows.connected & np.isfinite(rows.stderr)
            causes |= {doubt.cause for doubt in own if (doubt.rows & is_known).any()}
            of_the_step = [doubt for doubt in own if doubt.cause is Cause.LARGE_STEP]
            too_large.append((rows_in_doubt(of_the_step, is_known.shape) & is_known).any(axis=(0, 2)))
            largest = np.maximum(rows.largest_slopes(is_known, np.ones(1), of_bins), TINY)
            is_trusted = (rows.status == Status.OK) | rows_in_doubt(own, is_known.shape)
            counts = (is_trusted & is_known).any(axis=2, keepdims=True) & part.has_a_say

            left_by_the_step = bias.LEFT_BY_EXTRAPOLATION * self._perturbation.extrapolation
            lag_gap = part.lag_gap.size if part.lag_gap else 0.0
            resolution_gap = part.resolution_gap.size if part.resolution_gap else 0.0
            with np.errstate(over="ignore"):
                by_the_resolution = bias.LEFT_BY_THE_RESOLUTION * resolution_gap * counts / largest
                resolution_biases.append(by_the_resolution.max(axis=(0, 2)))
                errors.append(np.max(rows.stderr / largest, axis=(0, 2), where=is_known, initial=0))
                step_biases.append(
                    (left_by_the_step * part.step_gap.size * counts / largest).max(axis=(0, 2))
                )
                lag_biases.append((bias.LEFT_BY_THE_LAG * lag_gap * counts / largest).max(axis=(0, 2)))
            gaps.append(np.max(part.step_gap.share, where=counts, initial=0))
            most_gaps.append(np.max(part.step_gap.most_share, where=counts & (not of_bins), initial=0))
            bends.append(np.max(part.bends, where=part.has_a_say, initial=0))
        separations, _ = self._shares_of_the_variance
        members = np.concatenate(self._study.functions.members)
        return Evidence(
            error=np.concatenate(errors),
            step_bias=np.concatenate(step_biases),
            lag_bias=np.concatenate(lag_biases),
            resolution_bias=np.concatenate(resolution_biases),
            is_too_coarse=Cause.COARSE in causes,
            step_is_too_large=np.concatenate(too_large),
            lag_is_too_short=Cause.SHORT_LAG in causes,
            gap=max(gaps),
            most_gap=max(most_gaps),
            separation=2 * float(separations[self._windows, members].max()),
            bend=max(bends),
            variance_left=float(self._regression.variance_left[self._windows, members].min(axis=0).mean()),
        )

    def _extrapolated(self, by_level: list[np.ndarray]) -> np.ndarray:
        small, large = by_level[0], by_level[-1]
        return small + self._perturbation.extrapolation * (small - large)

    def _moments(self, offsets: np.ndarray) -> np.ndarray:
        """From means of the centred functions, [..., window, function], to means and covariances."""
        moments = offsets + self._plan.centre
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
        squares = ratio(self._sums.second, self._sums.pairs)[:, level]
        variances = squares - self._offsets[:, level] ** 2
        return np.where(variances > SUM_ROUNDING * squares, variances, 0.0)

    @cached_property
    def _shares_of_the_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """[window, function], at the small step: the mean of D^2, and the part that the slopes explain."""
        total = self._sums.difference_squared[TOTAL, SMALL] / self._sums.pairs[TOTAL, SMALL]
        explained = self._regression.explained
        with np.errstate(all="ignore"):
            shares = np.nan_to_num([total, explained] / self._variances(SMALL)[0], posinf=0, neginf=0)
        return shares[0], shares[1]

    @cached_property
    def _bends(self) -> np.ndarray:
        """[time, function]: the worst bend of its own mean, and of those of the species upstream of it.

        The noise of a reporter can hide a corner in what it reports on, which the species themselves show.
        A step to one side shifts the mean by design, and one with a phase speed has a limit of its own.
        """
        study = self._study
        perturbation = self._perturbation
        count = len(study.functions)
        offsets = self._offsets
        mean = offsets[TOTAL, SMALL] + self._plan.centre
        if perturbation.is_exact or perturbation.side or perturbation.phase_speed:
            return np.zeros_like(mean[self._windows])
        shift = Noisy.of(offsets[:, LARGE] - offsets[:, SMALL])
        change = LARGE_OVER_SMALL * np.linalg.norm(self._differences[TOTAL, SMALL], axis=-1)
        bends = bias.bend(shift, mean, change)

        _, explained = self._shares_of_the_variance
        of_species = np.where(explained > _MOST_WITHIN_THE_NOISE, bends, 0)[:, count:]
        early = of_species[: self._plan.early].max(axis=0, initial=0)
        of_species = np.maximum(of_species[self._windows], early)
        bends = bends[self._windows]
        for upstream, functions in study.links.groups.items():
            is_upstream = np.isin(watched_species(study), list(upstream))
            worst = of_species[:, is_upstream].max(axis=1, initial=0, keepdims=True)
            bends[:, functions] = np.maximum(bends[:, functions], worst)
        return bends

    def _reach(self, quantities: Quantities) -> np.ndarray:
        """[time, quantity, 1]: the step over the largest that the noise allows for a statistic or a bin."""
        is_statistic = np.array([[bool(quantity.products)] for quantity in quantities.each])
        most = np.where(is_statistic & self._perturbation.together, _MOST_IN_A_STATISTIC, np.inf)
        _, explained = self._shares_of_the_variance
        return np.sqrt(
            self._of_factors(quantities, explained[self._windows])
            / (_MOST_WITHIN_THE_NOISE if quantities.are_bins else most)
        )

    def _gap_is_no_guide(self, quantities: Quantities, gap: bias.Gap) -> np.ndarray:
        """[time, quantity, 1]: to the bias of the step."""
        total, explained = self._shares_of_the_variance
        # Over time, too large a step can scramble a phase, and both levels then agree on a slope of 0.
        uncoupled = (2 * (total - explained)[self._windows] > _UNCOUPLED) & (not self._study.question.steady)
        is_blind = self._of_factors(quantities, uncoupled) & (gap.most_share >= _SURELY_SMALL)
        return (gap.share > bias.MOST_GAP[self._perturbation.order]) | is_blind

    def _of_factors(self, quantities: Quantities, values: np.ndarray) -> np.ndarray:
        """From [time, function] to [time, quantity, 1]: the largest among the observable's factors."""
        of_observables = Quantities(self._study).each
        factors = [of_observables[quantity.observable].factors for quantity in quantities.each]
        return np.stack([values[:, own].max(axis=1, keepdims=True) for own in factors], axis=1)

    def _mean(self, quantities: Quantities) -> Noisy:
        """With one parameter, a copy may be a whole particle from the model, and its mean is no use."""
        mean = Noisy.of(quantities.values(self._means[:, self._windows]))
        left = _LEFT_IN_A_MEAN * self._shift(quantities) if self._perturbation.together else np.inf
        return mean.allowing_for({Term.STEP: left})

    def _shift(self, quantities: Quantities) -> np.ndarray:
        """Of the means, from the large step to the small one."""
        offsets = self._offsets[TOTAL]
        small, large = (
            quantities.values(self._moments(offsets[level])[self._windows]) for level in (SMALL, LARGE)
        )
        with np.errstate(invalid="ignore"):
            return small - large

    def _shifts_the_mean(self, quantities: Quantities, own_mean: Noisy) -> np.ndarray:
        """The means of the pairs, extrapolated to a step of 0, must be those of the model's own runs.

        They are not if a step scrambles a phase, or if there is a corner inside the small step.
        """
        mean = Noisy.of(quantities.values(self._means[:, self._windows]))
        correction = self._perturbation.extrapolation * np.abs(self._shift(quantities))
        slack = bias.LEFT_BY_EXTRAPOLATION * correction + ERROR_FLOOR * np.abs(mean.value)
        with np.errstate(invalid="ignore"):
            gap = Noisy(mean.value - own_mean.value, mean.deviations)
            gap = gap.allowing_for({Term.DISAGREEMENT: own_mean.stderr})
            return gap.differs_from_zero(_MEAN_TEST_LEVEL, slack)

    def _missed_pairs(self, quantities: Quantities) -> np.ndarray:
        """[time, quantity, parameter]: what a few more pairs that part ways would add to a slope."""
        sums = self._sums
        with np.errstate(all="ignore"):
            # The root of the fourth moment over the second is the size of the values that carry a variance.
            function_size = np.sqrt(sums.fourth[0].sum(axis=0) / sums.second[0].sum(axis=0))
            difference_size = np.sqrt(sums.difference_fourth[0, SMALL] / sums.difference_squared[0, SMALL])
            # What the slopes explain is no outlier. Among many particles, that is nearly all.
            total, explained = self._shares_of_the_variance
            function_size *= np.sqrt(np.maximum(1 - explained, 0))
            difference_size *= np.sqrt(np.maximum(1 - explained / total, 0))
        size = np.nan_to_num(np.fmax(function_size / 2, difference_size))[self._windows]
        by_function = (
            MISSED_SAMPLES * size[..., None] / (sums.pairs[0, SMALL] * np.abs(self._half_spans[SMALL]))
        )
        return quantities.changes(by_function, self._means[0, self._windows], worst_case=True)

    def _skew(self) -> np.ndarray:
        mean_square = ratio(self._sums.difference_squared, self._sums.pairs)[:, SMALL, self._windows]
        return skew_factor(Noisy.of(mean_square), SKEW_OF_A_MEAN)

    def _spread(self, own: np.ndarray) -> np.ndarray:
        """From the perturbation's parameters to all of the study, on the last axis."""
        spread = np.zeros((*own.shape[:-1], len(self._study.parameters)))
        spread[..., self._perturbation.parameters] = own
        return spread
