"""The functions from which random draws are made. See "Random draws" in docs/models.md.

A draw is a quantile function of a uniform number, and that number is a variable of the model. So two runs
that start with the same one make the same draws, and engines need no chance of their own for them. All
functions take and give single numbers, and give NaN for arguments that make no distribution.
"""

import math
from collections.abc import Callable

_BITS = 52  # of a uniform number; with the half that keeps it from 0 and 1, a double holds it exactly
_MASK = 2**_BITS - 1
# Those of the generator SplitMix64. Both are odd, so that no two numbers are scrambled to the same one.
_INCREMENT = 0x9E3779B97F4A7C15
_MULTIPLIER = 0xBF58476D1CE4E5B9
_POISSON_REACH = 10  # standard deviations, which no uniform number of so many bits gets past


def scramble(uniform: float) -> float:
    """The uniform number for the next draw."""
    if not 0 <= uniform < 1:
        return math.nan
    bits = (int(uniform * 2**_BITS) + _INCREMENT) & _MASK
    for _ in range(2):
        bits = ((bits ^ (bits >> _BITS // 2)) * _MULTIPLIER) & _MASK
    return (bits + 0.5) / 2**_BITS


def probit(uniform: float) -> float:
    from scipy.special import ndtri  # not needed by most workers, which start faster without it

    return float(ndtri(uniform))


def ogive(value: float) -> float:
    """The inverse of `probit`."""
    return math.erfc(-value / math.sqrt(2)) / 2


def gamma(shape: float, uniform: float) -> float:
    from scipy.special import gammaincinv

    return float(gammaincinv(shape, uniform))


def poisson(mean: float, uniform: float) -> float:
    from scipy.special import gammaincc

    if not 0 <= mean < math.inf:
        return math.nan
    most = mean + _POISSON_REACH * (math.sqrt(mean) + _POISSON_REACH)
    return _first_count(lambda count: gammaincc(count + 1.0, mean) >= uniform, int(most))


def binomial(trials: float, chance: float, uniform: float) -> float:
    from scipy.special import betainc

    if not (0 <= trials < math.inf and 0 <= chance <= 1):
        return math.nan
    return _first_count(
        lambda count: betainc(trials - count, count + 1.0, 1 - chance) >= uniform, int(trials)
    )


def _first_count(is_enough: Callable[[int], bool], most: int) -> float:
    """By bisection. The most is known to be enough."""
    least = 0
    while least < most:
        middle = (least + most) // 2
        if is_enough(middle):
            most = middle
        else:
            least = middle + 1
    return float(least)


QUANTILES: dict[str, Callable[..., float]] = {
    function.__name__: function for function in (scramble, probit, ogive, gamma, poisson, binomial)
}
