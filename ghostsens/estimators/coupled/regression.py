"""The regression of the differences within pairs on the signs of their steps."""

import numpy as np

from ghostsens.diagnostics.jackknife import TOTAL, ratio
from ghostsens.estimators.coupled.perturbation import LARGE, LARGE_OVER_SMALL, SMALL
from ghostsens.estimators.coupled.sums import PairSums

# With fewer pairs than this many times the parameters, and a few more, least squares is the noisier way.
_PAIRS_PER_PARAMETER = 1.5
_SPARE_PAIRS = 16
_RIDGE = 1e-10  # in pairs; two parameters may have had the same signs in all of a few


def controlled_regressions(sums: PairSums) -> tuple[np.ndarray, np.ndarray]:
    """Those of D - beta M. Each replicate has its own beta, so the jackknife sees the noise of that too.

    Returns:
        The coefficient of each sign, [replicate, level, window, function, parameter].
        The share of the noise of D that is left at the small step, [window, function].
    """
    plain = _regressions(sums, sums.signed)
    martingale = sums.martingale
    if martingale is None:
        return plain, np.ones(plain.shape[2:4])

    # What the signs explain of D is no noise, and would only blur its covariance with M.
    covariance = martingale.with_the_difference - np.einsum("rlwfp,rlpwf->rlwf", plain, martingale.signed)
    of_the_martingale = _regressions(sums, martingale.signed)
    variance = martingale.squared - np.einsum("rlwfp,rlpwf->rlwf", of_the_martingale, martingale.signed)
    noise = sums.difference_squared[TOTAL] - np.einsum("lwfp,lpwf->lwf", plain[TOTAL], sums.signed[TOTAL])
    with np.errstate(all="ignore"):
        beta = np.clip(np.nan_to_num(covariance / variance), 0, 1) * (variance > 0)
        removed = np.nan_to_num(beta[TOTAL] * covariance[TOTAL] / noise, posinf=0, neginf=0)
        correction = np.where(beta[..., None] > 0, beta[..., None] * of_the_martingale, 0)
    return plain - correction, np.clip(1 - removed[SMALL], 0, 1)


def _regressions(sums: PairSums, signed: np.ndarray) -> np.ndarray:
    """`signed` is the sums of each sign times an outcome, [replicate, level, parameter, window, function]."""
    replicates, _, count, *outcome_shape = signed.shape
    signed = signed.reshape(replicates, 2, count, -1)
    if sums.pairs[TOTAL, SMALL] >= _PAIRS_PER_PARAMETER * count + _SPARE_PAIRS:
        small = np.linalg.solve(sums.sign_products + _RIDGE * np.eye(count), signed[:, SMALL])
    else:  # the signs are independent, so this is unbiased too; but each slope is noise to the others
        small = ratio(signed[:, SMALL], sums.pairs[:, SMALL])

    # The large step has too few pairs for a regression of its own. They correct what the small one predicts.
    predicted = LARGE_OVER_SMALL * small
    large = predicted + ratio(signed[:, LARGE] - sums.large_sign_products @ predicted, sums.pairs[:, LARGE])
    coefficients = np.stack([small, large], axis=1).reshape(replicates, 2, count, *outcome_shape)
    return np.moveaxis(coefficients, 2, -1)
