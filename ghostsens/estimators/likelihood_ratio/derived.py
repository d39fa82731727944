"""Second derivatives, Fisher information and means at nearby values.

See "Other quantities" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, out_of_reach
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.core.tolerances import ROUNDING
from ghostsens.diagnostics.allowances import WEIGHT_OF_A_DEPARTURE, square_per_firing
from ghostsens.diagnostics.answer import Answer, Fisher, NearbyMeans
from ghostsens.diagnostics.checks import FEWEST_FIRINGS
from ghostsens.diagnostics.jackknife import TOTAL, Noisy
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import Estimator, Rows, finished_rows
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.model.parameters import moves_a_continuous_kink, select_parameters
from ghostsens.study.scores import cannot_reweight
from ghostsens.study.study import Study

# Below either, a few paths carry all of the weight, and the rest of the run says nothing.
_FEWEST_EFFECTIVE_SAMPLES = 50
_SMALLEST_EFFECTIVE_SHARE = 0.02
_RATIO_TEST_LEVEL = 1e-5  # the chance that noise alone takes the mean of the ratio away from 1


def with_derived(answer: Answer, estimates: LikelihoodRatioEstimates) -> Answer:
    """With those of them that were asked for."""
    question = answer.study.question
    return replace(
        answer,
        hessian=hessian_of(estimates, answer.rows) if question.hessian else None,
        fisher=None if estimates.information is None else fisher_of(estimates.information, answer.rows),
        nearby=nearby_means(estimates, answer.rows) if question.reweight else None,
    )


def hessian_of(estimates: LikelihoodRatioEstimates, rows: Rows) -> Rows:
    """With fa the derivative of f by the parameter a at a fixed state,

    d2<f>/da db = Cov(f, Wa Wb + Wab) + Cov(fa, Wb) + Cov(fb, Wa) + <fab>
    """
    study = estimates.study
    functions = [members[0] for members in study.functions.members]
    second = Noisy.of(np.stack([_of_function(estimates, function) for function in functions], axis=2))
    second = second.widened(estimates.inflation[:, functions, None, None])
    shape = second.value.shape  # [time, observable, parameter, parameter]

    def for_both(by_one: np.ndarray) -> np.ndarray:
        """From [time, observable, parameter] to the sum over the two parameters of an entry."""
        by_one = np.broadcast_to(by_one, shape[:-1])
        return by_one[..., None] + by_one[..., None, :]

    # What the plain slopes may have missed, on paths that have the other weight too.
    weight = np.broadcast_to(estimates.path_weight, estimates.missed_covariance.shape)[:, functions]
    missed = (rows.mean.noise * estimates.missed_covariance[:, functions])[..., None] * weight[..., None, :]
    second = second.allowing_for({Term.OUTLIERS: np.hypot(missed, missed.swapaxes(-1, -2))})
    if estimates.departures:
        quantities = Quantities(study)
        terms = estimates.departures.in_a_job(estimates.work).ledger(quantities, estimates.means[TOTAL])
        second = second.allowing_for(
            {term: WEIGHT_OF_A_DEPARTURE**2 * size[..., None] for term, size in terms.items()}
        )

    is_mean = np.array([observable.is_a_mean for observable in study.observables])
    acts_directly = np.array([not parameter.acts_through_variables for parameter in study.parameters])
    has_a_kink = np.array([moves_a_continuous_kink(study.network, each) for each in study.parameters])
    reason = "second derivatives are not carried through events, nor through a statistic such as var()"
    doubts = [
        *(replace(doubt, rows=for_both(doubt.rows)) for doubt in rows.doubts),
        out_of_reach(for_both(~(is_mean[:, None] & acts_directly)), reason),
        out_of_reach(np.outer(has_a_kink, has_a_kink), "both parameters move a corner of a law in time"),
        _too_few_double_firings(estimates, functions),
    ]

    def by_slope(array: np.ndarray) -> np.ndarray:
        array = np.broadcast_to(array, (*array.shape[:-4], *shape))
        return array.reshape(*array.shape[:-3], -1, shape[-1])

    return finished_rows(
        estimator=Estimator.REWEIGHTING,
        mean=rows.mean.mapped(lambda array: np.repeat(array, shape[-1], axis=-2)),
        slope=second.mapped(by_slope).missing_unless(by_slope(~for_both(np.isnan(rows.stderr)))),
        connected=np.ones((shape[1] * shape[2], shape[3]), dtype=bool),
        doubts=[replace(doubt, rows=by_slope(doubt.rows)) for doubt in doubts],
    )


def _too_few_double_firings(estimates: LikelihoodRatioEstimates, functions: list[int]) -> Doubt:
    """A second derivative rests on the samples in which the reactions of both parameters fire."""
    with np.errstate(all="ignore"):
        firings = estimates.weight_variance / square_per_firing(estimates.weights, estimates.check_sums)
    firings = np.broadcast_to(firings, estimates.missed_covariance.shape)[:, functions]  # in a sample
    chances = np.where(firings > 0, np.minimum(firings, 1), 1)
    samples = estimates.independent_samples[functions, None, None]
    expected = samples * chances[..., None] * chances[..., None, :] / 2
    reason = "too few samples had a firing for each of the two parameters"
    return Doubt(cause=Cause.FEW_FIRINGS, rows=expected < FEWEST_FIRINGS, reason=reason)


def _of_function(estimates: LikelihoodRatioEstimates, function: int) -> np.ndarray:
    """[replicate, time, parameter, parameter]"""
    weights = estimates.weights
    derivatives = estimates.study.functions.derivatives
    count = len(estimates.study.parameters)
    by_pair = estimates.covariances[:, :, function, weights.pair_columns]
    second = np.zeros((*by_pair.shape[:2], count, count))
    for pair, (a, b) in enumerate(weights.pairs):
        value = by_pair[:, :, pair].copy()
        for one, other in [(a, b), (b, a)]:
            if (function, one) in derivatives:
                value += estimates.slopes[:, :, derivatives[function, one], other]
        # Each of those two slopes holds <fab> beside its covariance, so that is once too many.
        if (function, a, b) in derivatives:
            value -= estimates.means[:, :, derivatives[function, a, b]]
        second[:, :, a, b] = value
        second[:, :, b, a] = value
    return second


def fisher_of(information: np.ndarray, rows: Rows) -> Fisher:
    """`information` is [replicate, time, parameter, parameter]."""
    supported = (rows.status != Status.UNSUPPORTED).all(axis=(0, 1))
    inner = information[:, :, supported][..., supported]
    _, vectors = np.linalg.eigh(inner[0])  # [time, parameter, direction]
    if supported.any():
        # The sign of an eigenvector is arbitrary, so its largest component is made positive.
        largest = np.abs(vectors).argmax(axis=1)[:, None]
        vectors *= np.sign(np.take_along_axis(vectors, largest, axis=1))
    # Along fixed directions, since those of a replicate may come in another order.
    eigenvalues = np.einsum("tad,rtab,tbd->rtd", vectors, inner, vectors, optimize=True)
    return Fisher(
        information=Noisy.of(np.where(np.outer(supported, supported), information, np.nan)),
        supported=supported,
        components=vectors.transpose(0, 2, 1),
        eigenvalues=Noisy.of(eigenvalues),
    )


def nearby_means(estimates: LikelihoodRatioEstimates, rows: Rows) -> NearbyMeans:
    """With L the likelihood ratio of a path, the new mean is <f L>/<L> = <f> + Cov(f, L)/<L>."""
    study = estimates.study
    weights = estimates.weights
    _refuse_unsupported(study, rows)
    quantities = Quantities(study)
    functions = quantities.last_functions

    shape = estimates.means.shape
    mean_ratio = np.broadcast_to(estimates.multiplier_means[..., weights.ratio_column], shape)
    mean_square = np.broadcast_to(estimates.multiplier_means[..., weights.squared_ratio_column], shape)
    with np.errstate(all="ignore"):
        means = estimates.means + estimates.covariances[..., weights.ratio_column] / mean_ratio
        effective_share = np.nan_to_num(mean_ratio[0] ** 2 / mean_square[0])[:, functions]
    effective = effective_share * estimates.independent_samples[functions]

    # <L> is 1. If it comes out as less, the paths that matter at the new values were not sampled.
    paths_are_missing = Noisy.of(mean_ratio[..., functions] - 1).differs_from_zero(
        _RATIO_TEST_LEVEL, ROUNDING
    )
    too_few = (effective < _FEWEST_EFFECTIVE_SAMPLES) | (effective_share < _SMALLEST_EFFECTIVE_SHARE)
    if too_few.any() or paths_are_missing.any():
        raise GhostsensError(
            f"Reweighting that far collapses: the effective sample size falls to {effective.min():.0f} "
            f"({effective_share.min():.1%} of the samples). Choose a nearer value, or run the model again "
            "with --set."
        )

    # The error itself needs the fourth moment of the ratio, which is about share^-6.
    error_is_rough = effective * effective_share**3 < _FEWEST_EFFECTIVE_SAMPLES
    in_doubt = error_is_rough | (rows.status == Status.UNCONVERGED).any(axis=2)
    return NearbyMeans(
        mean=Noisy.of(quantities.values(means)[..., 0]).widened(estimates.inflation[:, functions]),
        effective_samples=effective,
        status=np.where(in_doubt, Status.UNCONVERGED, Status.OK),
    )


def _refuse_unsupported(study: Study, rows: Rows) -> None:
    """Some effects are found to be out of reach only during the run."""
    _, moved = select_parameters(study.network, list(study.question.reweight))
    moved_names = {parameter.name for parameter in moved}
    unsupported = [doubt for doubt in rows.doubts if doubt.status is Status.UNSUPPORTED]
    for doubt in unsupported:
        for index, parameter in enumerate(study.parameters):
            if parameter.name in moved_names and doubt.rows[..., index].any():
                raise cannot_reweight(parameter.label, doubt.reason)
