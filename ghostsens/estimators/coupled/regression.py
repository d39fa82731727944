"""The regression of the differences within pairs on the signs of their steps."""

from dataclasses import dataclass, replace

import numpy as np

from ghostsens.diagnostics.jackknife import TOTAL, ratio
from ghostsens.estimators.coupled.perturbation import LARGE, LARGE_OVER_SMALL, SMALL
from ghostsens.estimators.coupled.sums import PairSums

# With fewer pairs than this many times the parameters, and a few more, least squares is the noisier way.
_PAIRS_PER_PARAMETER = 1.5
_SPARE_PAIRS = 16
_PAIRS_PER_GUESSED_PARAMETER = 3  # with more, least squares adds under a quarter to the error
_RIDGE = 1e-10  # in pairs; two parameters may have had the same signs in all of a few


@dataclass(frozen=True, eq=False)
class Regression:
    coefficients: np.ndarray  # of each sign, [replicate, level, window, function, parameter]
    # These are [window, function], at the small step.
    explained: np.ndarray  # the part of the mean of D^2 that is due to the slopes
    variance_left: np.ndarray  # the share of the noise of D that a martingale leaves


def needs_a_guess(pairs: float, parameters: int) -> bool:
    """Whether so few pairs cannot tell the parameters apart, without much noise from each other."""
    return pairs < _PAIRS_PER_GUESSED_PARAMETER * parameters


def regression(sums: PairSums, guess: np.ndarray | None) -> Regression:
    """A `guess` at the coefficients of the small step is [parameter, window, function].

    The signs have the mean 0, so a wrong guess biases nothing. A good one leaves little to find.
    """
    pairs = sums.pairs[TOTAL, SMALL]
    count = sums.signed.shape[2]
    total = sums.difference_squared[TOTAL, SMALL] / pairs
    by_least_squares = pairs >= _PAIRS_PER_PARAMETER * count + _SPARE_PAIRS
    guessed = np.zeros((1, 1, 1, 1, 1))
    if guess is not None and needs_a_guess(pairs, count):
        by_least_squares = False
        guessed, sums = _less_the_guess(sums, guess)
    found, variance_left = _controlled(sums, by_least_squares)

    # Even pure noise gives each fitted slope a square of about 1/pairs of it.
    rest = sums.difference_squared[TOTAL, SMALL] / pairs
    fitted = (found[TOTAL, SMALL] ** 2).sum(axis=-1)
    of_the_rest = np.clip((fitted * pairs - count * rest) / max(pairs - count, 1), 0, rest)
    return Regression(guessed + found, np.maximum(total - rest, 0) + of_the_rest, variance_left)


def _less_the_guess(sums: PairSums, guess: np.ndarray) -> tuple[np.ndarray, PairSums]:
    """The coefficients that are guessed, as far as the pairs bear them out; and the sums of what is left."""
    products = np.stack([sums.sign_products, sums.large_sign_products], axis=1)
    signed = np.tensordot(products, guess, 1)  # [replicate, level, parameter, window, function]
    with_the_difference = (guess * sums.signed[:, SMALL]).sum(axis=1)
    squared = (guess * signed[:, SMALL]).sum(axis=1)
    with np.errstate(all="ignore"):
        beta = np.clip(np.nan_to_num(with_the_difference / squared), 0, 1)  # [replicate, window, function]
    factors = np.stack([beta, LARGE_OVER_SMALL * beta], axis=1)[:, :, None]
    difference_squared = sums.difference_squared.copy()
    difference_squared[:, SMALL] -= beta * (2 * with_the_difference - beta * squared)
    rest = replace(sums, signed=sums.signed - factors * signed, difference_squared=difference_squared)
    return np.moveaxis(factors * guess, 2, -1), rest


def _controlled(sums: PairSums, by_least_squares: bool) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of D - beta M, and the share of the noise of D that is left.

    Each replicate has its own beta, so the jackknife sees the noise of that too.
    """
    plain = _regressions(sums, sums.signed, by_least_squares)
    martingale = sums.martingale
    if martingale is None:
        return plain, np.ones(plain.shape[2:4])

    # What the signs explain of D is no noise, and would only blur its covariance with M.
    covariance = martingale.with_the_difference - np.einsum("rlwfp,rlpwf->rlwf", plain, martingale.signed)
    of_the_martingale = _regressions(sums, martingale.signed, by_least_squares)
    variance = martingale.squared - np.einsum("rlwfp,rlpwf->rlwf", of_the_martingale, martingale.signed)
    noise = sums.difference_squared[TOTAL] - np.einsum("lwfp,lpwf->lwf", plain[TOTAL], sums.signed[TOTAL])
    with np.errstate(all="ignore"):
        beta = np.clip(np.nan_to_num(covariance / variance), 0, 1) * (variance > 0)
        removed = np.nan_to_num(beta[TOTAL] * covariance[TOTAL] / noise, posinf=0, neginf=0)
        correction = np.where(beta[..., None] > 0, beta[..., None] * of_the_martingale, 0)
    return plain - correction, np.clip(1 - removed[SMALL], 0, 1)


def _regressions(sums: PairSums, signed: np.ndarray, by_least_squares: bool) -> np.ndarray:
    """`signed` is the sums of each sign times an outcome, [replicate, level, parameter, window, function]."""
    replicates, _, count, *outcome_shape = signed.shape
    signed = signed.reshape(replicates, 2, count, -1)
    if by_least_squares:
        small = np.linalg.solve(sums.sign_products + _RIDGE * np.eye(count), signed[:, SMALL])
    else:  # the signs are independent, so this is unbiased too; but each slope is noise to the others
        small = ratio(signed[:, SMALL], sums.pairs[:, SMALL])

    # The large step has too few pairs for a regression of its own. They correct what the small one predicts.
    predicted = LARGE_OVER_SMALL * small
    large = predicted + ratio(signed[:, LARGE] - sums.large_sign_products @ predicted, sums.pairs[:, LARGE])
    coefficients = np.stack([small, large], axis=1).reshape(replicates, 2, count, *outcome_shape)
    return np.moveaxis(coefficients, 2, -1)
