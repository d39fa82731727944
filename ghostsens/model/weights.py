"""The weights of a path, in the form that every engine accumulates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.model.algebra import (
    ONE,
    ZERO,
    Above,
    Choose,
    Expr,
    Larger,
    Log,
    number,
    substitute,
    value_of,
    varies,
)
from ghostsens.model.network import Network
from ghostsens.model.parameters import Parameter
from ghostsens.model.program import Program


@dataclass(frozen=True)
class Term:
    """The sum of `jump` over the firings of a channel, less the integral of `rate` over time."""

    channel: int
    jump: Expr
    rate: Expr


Weight = Mapping[Term, float]  # a sum of terms with coefficients


@dataclass(frozen=True, eq=False)
class Weights:
    network: Network
    terms: tuple[Term, ...]
    mixing: np.ndarray  # [term, weight]

    @classmethod
    def of(cls, network: Network, weights: Sequence[Weight]) -> "Weights":
        terms = tuple(dict.fromkeys(term for weight in weights for term in weight))
        mixing = np.array([[weight.get(term, 0.0) for weight in weights] for term in terms])
        return cls(network, terms, mixing.reshape(len(terms), len(weights)))

    def __len__(self) -> int:
        return self.mixing.shape[1]

    @cached_property
    def channels(self) -> np.ndarray:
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
        return self.network.compile([term.rate for term in self.terms])

    @cached_property
    def jumps(self) -> list[Program]:
        return [self.network.compile([term.jump]) for term in self.terms]


def count_term(network: Network, channel: int) -> Term:
    return Term(channel, ONE, Larger(network.channels[channel].propensity, ZERO))


def _while_active(propensity: Expr, expr: Expr) -> Expr:
    return Choose(Above(propensity, ZERO), expr, ZERO)


def _exponent(expr: Expr, parameter: Parameter, network: Network) -> float | None:
    """d ln expr / d ln k, if it is the same in every state."""
    if not parameter.stands_in(expr):
        return 0.0
    if not varies(expr):
        value = value_of(expr, network.constants)
        return (
            parameter.scale * value_of(parameter.derivative(expr), network.constants) / value
            if value
            else None
        )
    if expr.is_Pow and not (varies(expr.exp) or parameter.stands_in(expr.exp)):
        inner = _exponent(expr.base, parameter, network)
        return None if inner is None else inner * value_of(expr.exp, network.constants)
    if not (expr.is_Mul or expr.is_Add or isinstance(expr, Choose | Larger)):
        return None
    args = expr.args[1:] if isinstance(expr, Choose) else expr.args
    parts = [_exponent(arg, parameter, network) for arg in args if arg != ZERO]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    return sum(known) if expr.is_Mul else known[0] if np.ptp(known) < 1e-12 else None


def _reached(network: Network, live: set[int], *parameters: Parameter) -> list[tuple[int, Expr]]:
    return [
        (index, channel.propensity)
        for index, channel in enumerate(network.channels)
        if index in live and all(parameter.stands_in(channel.propensity) for parameter in parameters)
    ]


def score(network: Network, live: set[int], parameter: Parameter) -> Weight:
    """The derivative of the log-likelihood of a path."""
    weight = {}
    for index, propensity in _reached(network, live, parameter):
        exponent = _exponent(propensity, parameter, network)
        if exponent is None and (slope := parameter.derivative(propensity)) != ZERO:
            weight[Term(index, slope / propensity, _while_active(propensity, slope))] = parameter.scale
        elif exponent and abs(exponent) > 1e-12:
            weight[count_term(network, index)] = exponent
    return weight


def curvature(network: Network, live: set[int], first: Parameter, second: Parameter) -> Weight:
    """The second derivative of the log-likelihood of a path."""
    weight = {}
    for index, a in _reached(network, live, first, second):
        mixed = second.derivative(first.derivative(a))
        jump = mixed / a - first.derivative(a) * second.derivative(a) / a**2
        weight[Term(index, jump, _while_active(a, mixed))] = first.scale * second.scale
    return weight


def log_ratio(network: Network, live: set[int], values: Mapping[Expr, float]) -> Weight:
    """The log-likelihood of a path under other values of some constants, less that under their own."""
    weight = {}
    for index, a in _reached(network, live):
        other = Larger(substitute(a, {symbol: number(value) for symbol, value in values.items()}), ZERO)
        if not a.free_symbols.isdisjoint(values):
            # The floor stands for a ratio of 0 and keeps sums of jumps finite.
            weight[Term(index, Larger(Log(other / a), number(-700)), other - Larger(a, ZERO))] = 1.0
    return weight


def best_shadow_rate(share: float) -> float:
    """The rate c of shadows, relative to reactions that make this share of all events.

    The variance of a weight grows as 1 + 1/c and the work as 1 + c share; their product is least here.
    """
    return float(np.clip(round(share**-0.5), 1, 4)) if share > 0 else 1.0
