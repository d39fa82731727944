"""Rows from sampled estimates: the blend with a control variate, and its cross-checks.

See "What keeps it honest" in docs/control-variate.md.
"""

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, rows_in_doubt
from ghostsens.core.notes import Note, Topic
from ghostsens.core.tolerances import SUM_ROUNDING
from ghostsens.core.wording import listed
from ghostsens.diagnostics import allowances
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.checks import missed_outliers
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, blend
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import Estimator, Rows, error_floor, finished_rows
from ghostsens.estimators.likelihood_ratio.control_variate.basis import usable_species
from ghostsens.estimators.likelihood_ratio.estimates import Controlled, LikelihoodRatioEstimates
from ghostsens.study.study import Study

_LARGE_SQUARE = 1e12  # below it, rounding costs less than the variance of one particle in a thousand runs
# With this many times the plain error, a control variate has nothing to add.
_USELESS_CONTROL = 10.0
# In its own errors. More is not needed for the blend, and the plain estimator has its own checks.
_MOST_MISSED_BY_PLAIN = 0.5
_CROSS_CHECK_LEVEL = 1e-6  # the chance that noise alone fails a cross-check
_ALLOWANCES_IN_A_CHECK = 3  # an allowance is the usual size of a bias, not a bound on it


def likelihood_ratio_answer(estimates: LikelihoodRatioEstimates) -> Answer:
    """Without the further tables of `with_derived`."""
    study = estimates.study
    question = study.question
    rows = _sampled_rows(estimates)
    return Answer(
        study=study,
        rows=rows,
        bins=_sampled_rows(estimates, of_bins=True) if study.functions.bins else None,
        sampled=True,
        notes=[*estimates.notes, *_notes_on_events(estimates)],
        facts={"estimator": "plain" if question.plain else "control variate", **estimates.facts},
        correlations=estimates.correlations,
        weight_checks=estimates.weight_checks,
    )


def _notes_on_events(estimates: LikelihoodRatioEstimates) -> list[Note]:
    """What the model's events mean for the control variate."""
    study = estimates.study
    if study.question.plain:
        return []
    species = study.network.species
    left_out = (study.links.relevant & study.influence.assigned) - set(usable_species(study))
    if counts := [species[position] for position in sorted(left_out) if position < len(species)]:
        text = f"Events set {listed(counts)}, which makes a precise result take longer. It is no less right."
        return [Note(Topic.METHOD, text)]
    return []


def _sampled_rows(estimates: LikelihoodRatioEstimates, of_bins: bool = False) -> Rows:
    """For the observables of a study or, if `of_bins`, the bins of its distribution."""
    study = estimates.study
    quantities = Quantities(study, of_bins=of_bins)
    means = estimates.means[TOTAL]
    mean = Noisy.of(quantities.values(estimates.means))
    slope = Noisy.of(quantities.changes(estimates.slopes, estimates.means))
    path_weight = quantities.largest(estimates.path_weight)
    control = estimates.controlled
    overdue = control.unseen.mean_allowance if control else 0.0
    overdue_in_slopes = overdue * estimates.path_weight if control else 0.0
    missed_covariance = allowances.missed_covariance(
        estimates.check_sums,
        estimates.variance,
        estimates.weight_variance,
        estimates.weight_checks.variance_ratio.value,
        estimates.independent_samples,
    )
    # What a few more outliers would add to a variance. It counts where the noise of a statistic cancels.
    in_errors = quantities.largest(missed_outliers(estimates.variance))[..., :1]
    missed = in_errors * quantities.noise_of_the_variance(estimates.means)
    mean_allowance = np.maximum(quantities.allowance(overdue, means)[..., :1], missed)
    for_coincidences = mean.stderr * quantities.largest(missed_covariance)
    for_rare_paths = np.fmax(for_coincidences, missed * path_weight)
    allowance = np.hypot(quantities.allowance(overdue_in_slopes, means), for_rare_paths)
    doubts = quantities.doubts([_lost_in_rounding(study, means), *estimates.doubts])
    connected = quantities.largest(estimates.connected)[0]

    if control:
        slope, allowance, disagrees = _with_control(
            control, quantities, estimates.means, mean, slope, allowance, path_weight
        )
        trusted = connected & ~rows_in_doubt(doubts, slope.value.shape)
        doubts.append(_failed_control(study, quantities, disagrees & trusted, connected))
    allowance = np.hypot(allowance, quantities.through_the_variance(missed, estimates.slopes[TOTAL], means))
    if not study.question.plain:
        slope = slope.zero_unless(connected)

    bound = quantities.allowance(control.unseen.slope_bound if control else np.inf, means)
    bound = np.nan_to_num(bound, nan=np.inf, posinf=np.inf)
    doubts, for_reactions = allowances.without_small_reactions(doubts, slope, bound)
    with np.errstate(invalid="ignore"):
        in_the_mean = mean.stderr * in_errors
        in_the_slope = in_the_mean * path_weight
    doubts, has_outliers = allowances.without_small_outliers(doubts, mean, slope, in_the_mean, in_the_slope)
    allowance = np.hypot(np.hypot(allowance, for_reactions), np.where(has_outliers, in_the_slope, 0))
    for_outliers = np.where(has_outliers.any(axis=2, keepdims=True), in_the_mean, 0)

    inflation = estimates.inflation[:, quantities.last_functions, None]
    return finished_rows(
        estimator=Estimator.REWEIGHTING,
        mean=mean.widened(inflation),
        mean_allowance=np.hypot(mean_allowance, for_outliers),
        slope=slope.widened(inflation),
        allowance=allowance,
        connected=connected,
        doubts=doubts,
    )


def _with_control(
    control: Controlled,
    quantities: Quantities,
    replicated_means: np.ndarray,
    mean: Noisy,
    plain: Noisy,
    plain_allowance: np.ndarray,
    path_weight: np.ndarray,
) -> tuple[Noisy, np.ndarray, np.ndarray]:
    """The mixture of the plain and the controlled slopes, its allowance, and where a cross-check fails.

    `replicated_means` are those of the functions. All after it is [time, quantity, parameter].
    """
    means = replicated_means[TOTAL]
    controlled = Noisy.of(quantities.changes(control.slopes, replicated_means))
    if control.improves_means and not quantities.are_all_means:
        # The slope of a variance is a small difference of large terms. The sample's own means cancel
        # their noise about twice over, and the controlled means not at all, so a mixture is best.
        by_controlled_means = quantities.changes(control.slopes, replicated_means + control.mean_gap)
        controlled, _ = blend(controlled, Noisy.of(by_controlled_means))

    # What visits to rare states would add to the mean of the residual, and so to its covariance.
    missed_residual = _missed_in_the_mean(control.unseen.visits, quantities, means)
    bias = np.hypot(control.unseen.flux_bias, control.slope_grid_error)
    control_allowance = np.hypot(quantities.allowance(bias, means), missed_residual * path_weight)
    # The plain slope misses them too. In the states seen, a small share of it may cancel all of the noise.
    missed_plain = _missed_in_the_mean(control.unseen.plain_visits, quantities, means) * path_weight
    plain_allowance = np.fmax(plain_allowance, np.minimum(missed_plain, _MOST_MISSED_BY_PLAIN * plain.stderr))

    # The tails of a diverging control variate are too heavy for even a small share of it to be safe.
    with np.errstate(over="ignore"):
        useful = controlled.stderr < _USELESS_CONTROL * np.hypot(plain.stderr, plain_allowance)
    slope, share = blend(plain, controlled, plain_allowance, np.where(useful, control_allowance, np.inf))
    allowance = np.hypot((1 - share) * plain_allowance, np.where(useful, share * control_allowance, 0.0))

    # The cross-checks: both estimators must give the same slopes, and the same means.
    rounding = error_floor(plain.value, mean.value)
    slack = _ALLOWANCES_IN_A_CHECK * (control_allowance + plain_allowance) + rounding
    slopes_differ = (plain - controlled).differs_from_zero(_CROSS_CHECK_LEVEL, slack)

    mean_gap = Noisy.of(quantities.changes(control.mean_gap[..., None], means))
    grid_error = quantities.allowance(np.asarray(control.gap_grid_error)[..., None], means)[..., :1]
    gap_allowance = missed_residual + np.max(control_allowance, axis=2, keepdims=True) + grid_error
    slack = _ALLOWANCES_IN_A_CHECK * gap_allowance + rounding
    means_differ = mean_gap.differs_from_zero(_CROSS_CHECK_LEVEL, slack)
    return slope, allowance, (slopes_differ | means_differ) & useful


def _missed_in_the_mean(visits: allowances.Visits, quantities: Quantities, means: np.ndarray) -> np.ndarray:
    """[time, quantity, 1]: what the most telling visits to rare states would add."""
    effects = quantities.changes(visits.effects[..., None], means)
    return allowances.missed_effect(visits.rates, effects)


def _failed_control(study: Study, quantities: Quantities, failed: np.ndarray, connected: np.ndarray) -> Doubt:
    """A control variate that is wrong in one row is suspect in all that are built on the same species."""
    suspects: set[int] = set()
    for index in np.flatnonzero(failed.any(axis=(0, 2))):
        for function in quantities.each[index].functions:
            suspects |= study.links.upstream[function]
    sharing = quantities.largest(study.links.downstream_of(suspects)[:, None])
    return Doubt(
        cause=Cause.FAILED_CHECK,
        rows=sharing & connected,
        reason="the plain estimator and the control variate disagree",
    )


def _lost_in_rounding(study: Study, means: np.ndarray) -> Doubt:
    """A sampled variance is a difference of two squares, and a count of 1e8 leaves those no digits for it."""
    rows = np.zeros(means.shape, dtype=bool)  # [time, function]
    for product, (x, y) in study.functions.products.items():
        square = means[:, x] * means[:, y]
        is_large = (np.abs(square) > _LARGE_SQUARE) & (study.times > 0) & study.links.varying[product]
        covariance = means[:, product] - square
        rows[:, product] = is_large & (np.abs(covariance) < SUM_ROUNDING * np.abs(square))
    reason = (
        "the variance is too small beside the mean to survive rounding. Subtract a typical value in the "
        "observable, as in var(X - 3e8)"
    )
    return Doubt(cause=Cause.UNDEFINED, rows=rows[..., None], reason=reason, withheld=True, final=True)
