"""Proofs that a rate law keeps its sign in every state, and a search for states in which it does not."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import TIME, ZERO, Expr
from ghostsens.model.network import Network
from ghostsens.model.ranges import NOT_NEGATIVE, Range, range_of, variable_ranges

# sympy takes milliseconds to rearrange a formula of this many operations, and far longer past it.
_MOST_OPERATIONS_TO_EXPAND = 40
# Every small count, where a falling factorial has its zeros, then a ladder of large ones.
_TRIAL_COUNTS = np.concatenate([np.arange(256.0), np.round(np.geomspace(256, 1e30, 256))])

# The search for a negative value. More states and wider limits miss less; fewer are faster, and narrower
# ones put more trials where a run can get.
_TRIAL_STATES = 2048
_HEADROOM = 1e3  # trials go this many times past the model's own numbers
_LEAST_SCALE = 1e3  # stands in for those numbers in a model whose counts are all small
_LOWEST_EXPONENT = -0.2  # a count is a scale to a random power; the powers below 0 give counts of 0
_TIME_DECADES = (-3, 6)  # the unit of time may be anything


@lru_cache(maxsize=4096)
def factors_of(law: Expr) -> tuple[Expr, ...]:
    """The factors of a law. What the terms of a sum share is taken out, so that k*E - k*X is k*(E - X)."""
    factors = []
    for part in sp.Mul.make_args(law):
        factors += _factors_of_sum(part) if part.is_Add else [part]
    return tuple(factors)


def divides(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_negative)


def denominators_in(expr: Expr) -> list[Expr]:
    """The negative powers that vary, at any depth."""
    return [power for power in al.nodes_in(expr, sp.Pow) if divides(power) and al.varies(power)]


def _factors_of_sum(total: Expr) -> list[Expr]:
    """The powers that all terms share, then the sum of what is left of them."""
    # For each term, the exponent of each base.
    powers = [term.as_coeff_Mul()[1].as_powers_dict() for term in total.args]
    common = []
    for base in powers[0]:
        exponent = _shared_exponent([term.get(base, ZERO) for term in powers])
        if exponent != ZERO and base != 1:
            common.append(base**exponent)
    rest = sp.Add(*(term / sp.Mul(*common) for term in total.args))
    return [*common, rest]


def _shared_exponent(exponents: list[Expr]) -> Expr:
    """The power of a base that can be taken out of terms that hold it with these exponents."""
    if not all(exponent.is_Integer for exponent in exponents):
        return exponents[0] if len(set(exponents)) == 1 else ZERO
    if min(exponents) > 0:
        return min(exponents)
    return min(max(exponents), ZERO)


class Signs:
    """The signs of expressions over all states of a network, whether its reactions can reach them or not."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.ranges = variable_ranges(network)

    def of(self, expr: Expr, known: Mapping[Expr, Range] | None = None) -> int:
        """1 if proved never negative, -1 if never positive, else 0. `known` bounds some of its parts."""
        sign, doubtful = self.factored(expr, known)
        return 0 if doubtful else sign

    def factored(self, expr: Expr, known: Mapping[Expr, Range] | None = None) -> tuple[int, list[Expr]]:
        """The sign of all the factors whose sign is proved, and a list of the others: the doubtful ones."""
        known = {**self.ranges, **(known or {})}
        if sign := range_of(expr, self._network.constants, known).sign:
            return sign, []
        factors = factors_of(expr)
        signs = {factor: self._of_factor(factor, known) for factor in factors}
        # Factors in the same count may change their signs together, as those of (X - 1) (X - 2) do.
        for count in sorted(self._network.counts & al.states_in(expr), key=str):
            own = [factor for factor in factors if al.states_in(factor) == {count}]
            if any(signs[factor] == 0 for factor in own) and self._never_negative_in(count, sp.Mul(*own)):
                signs |= dict.fromkeys(own, 1)
        proved = [signs[factor] for factor in factors if signs[factor] != 0]
        doubtful = [factor for factor in factors if signs[factor] == 0]
        return math.prod(proved), doubtful

    def _of_factor(self, factor: Expr, known: Mapping[Expr, Range]) -> int:
        constants = self._network.constants
        if sign := range_of(factor, constants, known).sign:
            return sign
        if isinstance(factor, al.Choose):
            return self._of_branches(factor, known)
        if factor.is_Add and denominators_in(factor) and sp.count_ops(factor) <= _MOST_OPERATIONS_TO_EXPAND:
            # Over one denominator, the R of 1 - R/(K + R) cancels.
            above, below = factor.as_numer_denom()
            above = sp.expand_mul(above)
            return range_of(above, constants, known).sign * range_of(below, constants, known).sign
        return 0

    def _of_branches(self, choice: Expr, known: Mapping[Expr, Range]) -> int:
        """The sign that both branches of a choice have, each where it is taken."""
        condition, *branches = choice.args
        assumptions: list[dict[Expr, Range]] = [{}, {}]  # [branch]
        if isinstance(condition, al.Above | al.AtLeast):
            # A law is often guarded by the very difference that it holds.
            left, right = condition.args
            gap = left - right
            assumptions = [{gap: NOT_NEGATIVE}, {-gap: NOT_NEGATIVE}]
        signs = set()
        for branch, assumed in zip(branches, assumptions, strict=True):
            if branch != ZERO:
                signs.add(self.of(branch, {**known, **assumed}))
        return signs.pop() if len(signs) == 1 else 0

    def _never_negative_in(self, count: Expr, expr: Expr) -> bool:
        """Whether it is a polynomial in the count that, like X (X - 1), is negative at no whole number."""
        if math.isinf(al.polynomial_degree(expr)):
            return False
        states = np.zeros((len(self._network.state), len(_TRIAL_COUNTS)))
        states[self._network.symbols.index(count)] = _TRIAL_COUNTS
        values = self._network.compile([expr])(states)[0]
        neighbours = np.abs(np.append(values[1:], 0))
        return bool((values >= -ROUNDING * neighbours).all())

    def trial_values(self, expr: Expr, absent: Expr | None = None) -> np.ndarray:
        """The expression in a seeded spread of states and times, with no particle of the count `absent`."""
        network = self._network
        random = np.random.default_rng(0)
        states = self._trial_counts(random)
        for symbol in sorted(al.states_in(expr) - network.counts - {TIME}, key=str):
            states[network.symbols.index(symbol)] = self._trial_variable(symbol, random)
        if absent is not None:
            states[network.symbols.index(absent)] = 0
        times = 10 ** random.uniform(*_TIME_DECADES, _TRIAL_STATES)
        return network.compile([expr])(states, times)[0]

    def _trial_counts(self, random: np.random.Generator) -> np.ndarray:
        """Whole numbers, [position, trial]. Each trial has a scale of its own, more often a small one."""
        network = self._network
        own_numbers = [*network.particles_per_unit.values(), *np.nan_to_num(network.declared_state)]
        largest = _HEADROOM * max([_LEAST_SCALE, *own_numbers])
        scales = largest ** (random.uniform(0, 1, _TRIAL_STATES) ** 2)
        exponents = random.uniform(_LOWEST_EXPONENT, 1, (len(network.state), _TRIAL_STATES))
        return np.floor((2 * scales) ** exponents)

    def _trial_variable(self, symbol: Expr, random: np.random.Generator) -> np.ndarray:
        """Values in the range of a variable, [trial]. A quarter of them lie at each of its ends."""
        network = self._network
        start = al.value_of(network.start[network.symbols.index(symbol)], network.constants)
        limit = _HEADROOM * (1 + abs(start))
        low, high = np.clip(self.ranges[symbol], -limit, limit)
        fractions = np.clip(2 * random.uniform(0, 1, _TRIAL_STATES) - 0.5, 0, 1)
        return low + (high - low) * fractions
