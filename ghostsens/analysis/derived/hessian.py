"""Second derivatives of the means. See "Other quantities" in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.estimates import ReweightedEstimates
from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.rows import Rows
from ghostsens.core.notes import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class Hessian:
    """Arrays are [time, observable, parameter, parameter], per the scale of each parameter."""

    value: np.ndarray
    stderr: np.ndarray
    status: np.ndarray


def hessian_of(estimates: ReweightedEstimates, rows: Rows) -> Hessian:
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


def _of_function(estimates: ReweightedEstimates, function: int) -> np.ndarray:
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
