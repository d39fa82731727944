"""The weights of a path, in the form that every engine accumulates.

The log-likelihood of a path is the sum of ln a over its firings, less the integral over time of all
propensities a. Its derivatives and differences have the same form, with one term for each channel. See
"The weight" in docs/method.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from ghostsens.core.tolerances import SUM_ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, ZERO, Expr
from ghostsens.model.network import Network
from ghostsens.model.parameters import Parameter
from ghostsens.model.program import Program

# Stands for the logarithm of a ratio of 0, and keeps sums of jumps finite. Its exponential is near the
# smallest float.
_LOWEST_LOG_RATIO = -700
# The rate of a shadow, as a multiple of its channel's propensity.
_SLOWEST_SHADOW = 1  # doubles the variance of a weight
_FASTEST_SHADOW = 4  # adds a quarter to it, which leaves little for a faster one to gain
_LARGE_MIXING = 20_000  # cells, from which a sparse product is the faster


@dataclass(frozen=True)
class Term:
    """The sum of `jump` over the firings of a channel, less the integral of `rate` over time."""

    channel: int
    jump: Expr
    rate: Expr


Weight = Mapping[Term, float]  # a sum of terms with coefficients


@dataclass(frozen=True, eq=False)
class Weights:
    """Several weights over one list of terms, so that an engine sums each term once."""

    network: Network
    terms: tuple[Term, ...]
    mixing: np.ndarray  # [term, weight]: the coefficients

    @classmethod
    def of(cls, network: Network, weights: Sequence[Weight]) -> "Weights":
        """Joins some weights. Their terms are listed in the order in which they first occur."""
        terms = tuple(dict.fromkeys(chain.from_iterable(weights)))
        rows = {term: row for row, term in enumerate(terms)}
        mixing = np.zeros((len(terms), len(weights)))
        for column, weight in enumerate(weights):
            for term, coefficient in weight.items():
                mixing[rows[term], column] = coefficient
        return cls(network=network, terms=terms, mixing=mixing)

    def __len__(self) -> int:
        return self.mixing.shape[1]

    def mixed(self, by_term: np.ndarray) -> np.ndarray:
        """From [..., term] to [..., weight]."""
        if self.mixing.size < _LARGE_MIXING:
            return by_term @ self.mixing
        flat = by_term.reshape(-1, len(self.terms)) @ self._sparse_mixing
        return np.asarray(flat).reshape(*by_term.shape[:-1], len(self))

    @cached_property
    def _sparse_mixing(self) -> Any:
        from scipy.sparse import csr_array  # workers of a small model start faster without it

        return csr_array(self.mixing)

    @cached_property
    def channels(self) -> np.ndarray:
        """The channel of each term."""
        return np.array([term.channel for term in self.terms], dtype=np.int64)

    @cached_property
    def counted(self) -> np.ndarray:
        """Which terms are Q - integral of a dt, so that a ghost is enough to sum their jumps."""
        return np.array([term == count_term(self.network, term.channel) for term in self.terms], dtype=bool)

    @cached_property
    def general(self) -> np.ndarray:
        """Which weights have a term that is not counted, and so need every firing."""
        return np.asarray((self.mixing[~self.counted] != 0).any(axis=0))

    @cached_property
    def rates(self) -> Program:
        """One program for the rates of all terms."""
        return self.network.compile([term.rate for term in self.terms])

    @cached_property
    def jumps(self) -> list[Program]:
        """A program for the jump of each term."""
        return [self.network.compile([term.jump]) for term in self.terms]


def count_term(network: Network, channel: int) -> Term:
    """Q - integral of a dt, with Q the number of the channel's firings."""
    return Term(channel=channel, jump=ONE, rate=al.Larger(network.channels[channel].propensity, ZERO))


def score(network: Network, live: set[int], parameter: Parameter) -> Weight:
    """The derivative of the log-likelihood of a path, by ln k (or by k, if that is 0).

    W = the sum over firings of d ln a / d ln k, less the integral of the sum over channels of da / d ln k.
    See "The weight" in docs/method.md.

    Args:
        live: The channels that may ever fire. The others get no term.
    """
    weight = {}
    for index, propensity in _propensities_with(network, live, parameter):
        exponent = _exponent(propensity, parameter, network)
        if exponent is None:
            slope = parameter.derivative(propensity)
            if slope != ZERO:
                term = Term(channel=index, jump=slope / propensity, rate=_while_active(propensity, slope))
                weight[term] = parameter.scale
        elif abs(exponent) > SUM_ROUNDING:
            weight[count_term(network, index)] = exponent
    return weight


def curvature(network: Network, live: set[int], first: Parameter, second: Parameter) -> Weight:
    """The second derivative of the log-likelihood of a path, times the scales of both parameters.

    With subscripts for derivatives, a firing adds a_12/a - a_1 a_2/a^2, and the rate is a_12. This is Wab
    of "Other quantities" in docs/method.md.
    """
    weight = {}
    for index, propensity in _propensities_with(network, live, first, second):
        by_first = first.derivative(propensity)
        by_second = second.derivative(propensity)
        by_both = second.derivative(by_first)
        jump = by_both / propensity - by_first * by_second / propensity**2
        term = Term(channel=index, jump=jump, rate=_while_active(propensity, by_both))
        weight[term] = first.scale * second.scale
    return weight


def log_ratio(network: Network, live: set[int], values: Mapping[Expr, float]) -> Weight:
    """The log-likelihood of a path under other values of some constants, less that under their own.

    With b the propensity under `values`, a firing adds ln(b/a), and the rate is b - a. This is ln L of
    "Other quantities" in docs/method.md.
    """
    replacements = {symbol: al.number(value) for symbol, value in values.items()}
    weight = {}
    for index in sorted(live.intersection(network.channels_with(values))):
        propensity = network.channels[index].propensity
        other = al.Larger(al.substitute(propensity, replacements), ZERO)
        jump = al.Larger(al.Log(other / propensity), al.number(_LOWEST_LOG_RATIO))
        term = Term(channel=index, jump=jump, rate=other - al.Larger(propensity, ZERO))
        weight[term] = 1.0
    return weight


def _propensities_with(network: Network, live: set[int], *parameters: Parameter) -> list[tuple[int, Expr]]:
    """The index and the propensity of each live channel that depends on all of these parameters."""
    indices = live.intersection(*(network.channels_with(parameter.tangents) for parameter in parameters))
    return [(index, network.channels[index].propensity) for index in sorted(indices)]


def _while_active(propensity: Expr, slope: Expr) -> Expr:
    """The slope of a propensity that is cut off at zero, from that of its formula."""
    return al.Choose(al.Above(propensity, ZERO), slope, ZERO)


def _exponent(expr: Expr, parameter: Parameter, network: Network) -> float | None:
    """d ln expr / d ln k, if the form of the expression shows it to be the same in every state."""
    if not parameter.stands_in(expr):
        return 0.0
    if not al.varies(expr):
        value = al.value_of(expr, network.constants)
        if not value:
            return None
        slope = al.value_of(parameter.derivative(expr), network.constants)
        return parameter.scale * slope / value
    if expr.is_Pow and not (al.varies(expr.exp) or parameter.stands_in(expr.exp)):
        of_base = _exponent(expr.base, parameter, network)
        return None if of_base is None else of_base * al.value_of(expr.exp, network.constants)
    if not (expr.is_Mul or expr.is_Add or isinstance(expr, al.Choose | al.Larger)):
        return None

    parts = expr.args[1:] if isinstance(expr, al.Choose) else expr.args
    found = [_exponent(part, parameter, network) for part in parts if part != ZERO]  # 0 fits any power of k
    exponents = [exponent for exponent in found if exponent is not None]
    if len(exponents) < len(found):
        return None
    if expr.is_Mul:
        return sum(exponents)
    return exponents[0] if np.ptp(exponents) < SUM_ROUNDING else None


def best_shadow_rate(share: float) -> float:
    """The rate c of shadows, relative to reactions that make this share of all events.

    The variance of a weight grows as 1 + 1/c and the work as 1 + c share; their product is least at
    c = 1/sqrt(share). See "The integral" in docs/method.md.
    """
    if share > 0:
        return float(np.clip(round(share**-0.5), _SLOWEST_SHADOW, _FASTEST_SHADOW))
    return float(_SLOWEST_SHADOW)
