"""The means at nearby values of the parameters. See "Other quantities" in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.estimates import ReweightedEstimates
from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.path_weights import cannot_reweight
from ghostsens.analysis.quantities import Quantities
from ghostsens.analysis.rows import Rows
from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.model.parameters import select_parameters

# Below either, a few paths carry all of the weight, and the rest of the run says nothing.
_FEWEST_EFFECTIVE_SAMPLES = 50
_SMALLEST_EFFECTIVE_SHARE = 0.02
_FALSE_ALARMS = 1e-5  # the chance that noise alone takes the mean of the ratio away from 1
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class NearbyMeans:
    """Arrays are [time, observable]."""

    mean: Noisy
    effective_samples: np.ndarray
    status: np.ndarray


def nearby_means(estimates: ReweightedEstimates, rows: Rows) -> NearbyMeans:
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
    paths_are_missing = Noisy.of(mean_ratio[..., functions] - 1).differs_from_zero(_FALSE_ALARMS, _ROUNDING)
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
