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
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import Estimator, Rows, error_floor, finished_rows, like_their_neighbours
from ghostsens.estimators.likelihood_ratio.control_variate.basis import usable_species
from ghostsens.estimators.likelihood_ratio.estimates import Controlled, LikelihoodRatioEstimates
from ghostsens.study.study import Study

_LARGE_SQUARE = 1e12  # below it, rounding costs less than the variance of one particle in a thousand runs
# With this many times the plain error, a control variate has nothing to add.
_USELESS_CONTROL = 10.0
# A count of n can be far below its mean, and its root is then too small an error. With sqrt(n + 9) instead,
# five errors are passed about once in a million times. That is 3 samples, or this many times those missed.
_BEYOND_THE_MISSED = 1.5
_CROSS_CHECK_LEVEL = 1e-6  # the chance that noise alone fails a cross-check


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
        notes=[*estimates.notes, *_notes_on_events(estimates), *study.notes_on_waits(estimates.means[TOTAL])],
        facts={"estimator": "plain" if question.plain else "control variate", **estimates.facts},
        correlations=estimates.correlations,
        weight_checks=estimates.weight_checks,
        spread=estimates.variance.value,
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
    plain = study.question.plain
    quantities = Quantities(study, of_bins=of_bins)
    means = estimates.means[TOTAL]
    mean = Noisy.of(quantities.values(estimates.means))
    slope = Noisy.of(quantities.changes(estimates.slopes, estimates.means))
    path_weight = quantities.largest(estimates.path_weight)
    doubts = quantities.doubts([_lost_in_rounding(study, means), *estimates.doubts])
    doubts.append(quantities.rare_conditions(estimates.means))
    connected = quantities.largest(estimates.connected)[0]

    # What a few more outliers would add to a variance. It counts where the noise of a statistic cancels.
    in_errors = quantities.largest(missed_outliers(estimates.variance))[..., :1]
    in_a_variance = in_errors * quantities.noise_of_the_variance(estimates.means)
    coincidences = mean.noise * quantities.largest(estimates.missed_covariance)
    slope = slope.allowing_for({Term.OUTLIERS: np.fmax(coincidences, in_a_variance * path_weight)})
    bound = np.full(slope.value.shape, np.inf)
    if control := estimates.controlled:
        overdue = control.unseen.mean_allowance
        mean = mean.allowing_for({Term.RARE_FIRINGS: quantities.allowance(overdue, means)[..., :1]})
        slope = slope.allowing_for(
            {Term.RARE_FIRINGS: quantities.allowance(overdue * estimates.path_weight, means)}
        )
        slope, disagrees = _with_control(control, quantities, estimates.means, mean, slope, path_weight)
        trusted = connected & ~rows_in_doubt(doubts, slope.value.shape)
        doubts.append(_failed_control(study, quantities, disagrees & trusted, connected))
        bound = quantities.allowance(control.unseen.slope_bound, means)

    through_a_variance = quantities.through_the_variance(in_errors, estimates.slopes[TOTAL], estimates.means)
    slope = slope.allowing_for({Term.OUTLIERS: through_a_variance})
    mean = mean.allowing_for({Term.OUTLIERS: in_a_variance})
    doubts, slope = allowances.without_small_reactions(doubts, slope.zero_unless(connected | plain), bound)
    with np.errstate(invalid="ignore"):
        in_the_mean = mean.noise * in_errors
        by_their_weight = in_the_mean * np.fmax(path_weight, allowances.WEIGHT_OF_A_DEPARTURE / 2)
        in_the_slope = np.fmax(by_their_weight, slope.noise * in_errors)
    doubts, mean, has_outliers = allowances.without_small_outliers(
        doubts, mean, slope, in_the_mean, in_the_slope, of_bins
    )
    of_few_samples = np.hypot(slope.noise, _BEYOND_THE_MISSED * in_the_slope)
    slope = slope.allowing_for({Term.OUTLIERS: np.where(has_outliers, of_few_samples, 0)})
    mean, slope = allowances.with_departures(
        mean, slope, estimates.departures, estimates.work, quantities, means
    )

    if quantities.are_bins:
        mean, slope = like_their_neighbours(mean), like_their_neighbours(slope)
    inflation = estimates.inflation[:, quantities.last_functions, None]
    return finished_rows(
        estimator=Estimator.REWEIGHTING,
        mean=mean.widened(inflation),
        slope=slope.widened(inflation).zero_unless(connected | plain),
        connected=connected,
        doubts=doubts,
    )


def _with_control(
    control: Controlled,
    quantities: Quantities,
    replicated_means: np.ndarray,
    mean: Noisy,
    plain: Noisy,
    path_weight: np.ndarray,
) -> tuple[Noisy, np.ndarray]:
    """The mixture of the plain and the controlled slopes, and where a cross-check fails.

    `replicated_means` are those of the functions. All after it is [time, quantity, parameter].
    """
    means = replicated_means[TOTAL]
    unseen = control.unseen
    controlled = Noisy.of(quantities.changes(control.slopes, replicated_means))
    if control.improves_means and not quantities.are_all_means:
        # The slope of a variance is a small difference of large terms. The sample's own means cancel
        # their noise about twice over, and the controlled means not at all, so a mixture is best.
        by_controlled_means = quantities.changes(control.slopes, replicated_means + control.mean_gap)
        controlled = blend(controlled, Noisy.of(by_controlled_means))

    # Visits to rare states would add to the mean of the residual, and so to its covariance.
    in_the_residual = unseen.visits.ledger(quantities, means)
    controlled = controlled.allowing_for(
        {
            **allowances.weighted(in_the_residual, path_weight),
            Term.RARE_FIRINGS: quantities.allowance(unseen.flux_bias, means),
            Term.GRID: quantities.allowance(control.slope_grid_error, means),
        }
    )

    # The tails of a diverging control variate are too heavy for even a small share of it to be safe.
    with np.errstate(over="ignore"):
        useful = controlled.noise < _USELESS_CONTROL * plain.stderr
    slope = blend(plain, controlled.missing_unless(useful))

    # The cross-checks: both estimators must give the same slopes, and the same means.
    rounding = error_floor(plain.value, mean.value)
    slopes_differ = (plain - controlled).differs_from_zero(_CROSS_CHECK_LEVEL, rounding)
    grid_error = quantities.allowance(np.asarray(control.gap_grid_error)[..., None], means)[..., :1]
    mean_gap = Noisy.of(quantities.changes(control.mean_gap[..., None], means)).allowing_for(
        {
            **in_the_residual,
            Term.RARE_FIRINGS: controlled.allowance.max(axis=2, keepdims=True),
            Term.GRID: grid_error,
        }
    )
    means_differ = mean_gap.differs_from_zero(_CROSS_CHECK_LEVEL, rounding)
    return slope, (slopes_differ | means_differ) & useful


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
