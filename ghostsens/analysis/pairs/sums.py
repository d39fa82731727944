"""From the outcomes of some pairs to sums. Workers do this; estimates.py says what they are for."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.pairs.jitter import LARGE, SMALL
from ghostsens.analysis.study import Study
from ghostsens.analysis.tally import Sums


@dataclass(frozen=True, eq=False, kw_only=True)
class PairSums(Sums):
    """Over the pairs of each level. With f1 and f2 a function's outcomes in the two copies, D = (f1 - f2)/2.

    A window is a time of interest or, in a steady state, a stretch of time that is averaged over.
    """

    pairs: np.ndarray  # [level]: a count
    sign_products: np.ndarray  # [parameter, parameter]: of s s', at the small step alone
    large_sign_products: np.ndarray  # the same at the large one
    signed: np.ndarray  # [level, parameter, window, function]: of s D
    difference_squared: np.ndarray  # [level, window, function]: of D^2
    difference_fourth: np.ndarray  # of D^4
    first: np.ndarray  # [level, window, function]: of the mean of f1 and f2
    second: np.ndarray  # of the mean of their squares
    fourth: np.ndarray  # of the mean of their fourth powers
    drift: np.ndarray | None  # with a tempo, of the mean of their slopes by ln t


def centred(study: Study, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The functions, [..., function], less typical values, so that sums lose no digits.

    The product behind a statistic becomes that of its two centred factors.
    """
    values = values - centre
    for product, (x, y) in study.functions.products.items():
        values[..., product] = values[..., x] * values[..., y]
    return values


def pair_sums(
    outcomes: np.ndarray, levels: np.ndarray, signs: np.ndarray, drifts: np.ndarray | None = None
) -> PairSums:
    """`outcomes` and `drifts` are [copy, pair, window, function], and centred; `signs` [pair, parameter]."""
    in_level = 1.0 * (levels == np.array([[SMALL], [LARGE]]))  # [level, pair]
    signs_by_level = in_level[:, None] * signs.T  # [level, parameter, pair]
    difference = (outcomes[0] - outcomes[1]) / 2

    def summed(by_pair: np.ndarray) -> np.ndarray:
        return np.tensordot(in_level, by_pair, 1)

    return PairSums(
        pairs=in_level.sum(axis=1),
        sign_products=signs_by_level[SMALL] @ signs,
        large_sign_products=signs_by_level[LARGE] @ signs,
        signed=np.tensordot(signs_by_level, difference, 1),
        difference_squared=summed(difference**2),
        difference_fourth=summed(difference**4),
        first=summed(outcomes.mean(axis=0)),
        second=summed((outcomes**2).mean(axis=0)),
        fourth=summed((outcomes**4).mean(axis=0)),
        drift=None if drifts is None else summed(drifts.mean(axis=0)),
    )
