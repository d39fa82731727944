"""Second derivatives, Fisher information and means at nearby values.

See "Other quantities" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.core.tolerances import ROUNDING
from ghostsens.diagnostics.answer import Answer, Fisher, Hessian, NearbyMeans
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import Rows
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.model.parameters import select_parameters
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


def hessian_of(estimates: LikelihoodRatioEstimates, rows: Rows) -> Hessian:
    """With fa the derivative of f by the parameter a at a fixed state,

    d2<f>/da db = Cov(f, Wa Wb + Wab) + Cov(fa, Wb) + Cov(fb, Wa) + <fab>
    """
    study = estimates.study
    functions = [members[0] for members in study.functions.members]
    second = Noisy.of(np.stack([_of_function(estimates, function) for function in functions], axis=2))

    # Second derivatives are not carried through events, nor through a statistic such as var().
    is_mean = np.array([observable.statistic == "mean" for observable in study.observables])
    acts_directly = np.array([not parameter.acts_through_variables for parameter in study.parameters])
    possible = is_mean[:, None] & acts_directly
    status = np.where(possible, rows.status, Status.UNSUPPORTED)
    known = np.isfinite(rows.stderr) & possible
    both_known = known[..., None] & known[..., None, :]
    stderr = second.stderr * estimates.inflation[:, functions, None, None]
    return Hessian(
        value=np.where(both_known, second.value, np.nan),
        stderr=np.where(both_known, stderr, np.nan),
        status=np.maximum(status[..., None], status[..., None, :]),
    )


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
