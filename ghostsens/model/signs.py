"""Proofs that a rate law keeps its sign in every state, and a search for states in which it does not."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from ghostsens.model.algebra import (
    TIME,
    ZERO,
    Above,
    AtLeast,
    Choose,
    Expr,
    polynomial_degree,
    states_in,
    value_of,
    varies,
)
from ghostsens.model.network import Network
from ghostsens.model.ranges import NOT_NEGATIVE, Range, range_of, variable_ranges

# sympy takes milliseconds to rearrange a formula of this many operations, and far longer past it.
_MOST_OPERATIONS_TO_EXPAND = 40
_TRIAL_STATES = 2048
_ROUNDING = 1e-9
# Every small count, where a falling factorial has its zeros, then a ladder of large ones.
_TRIAL_COUNTS = np.concatenate([np.arange(256.0), np.round(np.geomspace(256, 1e30, 256))])


@lru_cache(maxsize=4096)
def factors_of(law: Expr) -> tuple[Expr, ...]:
    """With what the terms of a sum have in common taken out, so that k*E - k*X is k*(E - X)."""
    return tuple(factor for part in sp.Mul.make_args(law) for factor in _common_factors(part))


def _common_factors(total: Expr) -> list[Expr]:
    if not total.is_Add:
        return [total]
    powers = [term.as_coeff_Mul()[1].as_powers_dict() for term in total.args]
    common = []
    for base in powers[0]:
        exponents = [term.get(base, ZERO) for term in powers]
        if all(exponent.is_Integer for exponent in exponents):
            shared = min(exponents) if min(exponents) > 0 else min(max(exponents), ZERO)
        else:
            shared = exponents[0] if len(set(exponents)) == 1 else ZERO
        common += [base**shared] if shared != ZERO and base != 1 else []
    rest = sp.Add(*(term / sp.Mul(*common) for term in total.args))
    return [*common, rest]


class Signs:
    """The signs of expressions over the states of a network, whatever its reactions can reach."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._counts = set(network.symbols[: len(network.species)])
        self.ranges = variable_ranges(network)

    def of(self, expr: Expr, known: Mapping[Expr, Range] | None = None) -> int:
        """1 if proved never negative, -1 if never positive, else 0. `known` bounds some of its parts."""
        sign, doubtful = self.factored(expr, known)
        return 0 if doubtful else sign

    def factored(self, expr: Expr, known: Mapping[Expr, Range] | None = None) -> tuple[int, list[Expr]]:
        """The factors whose sign is not proved, and the sign of all the others together."""
        known = {**self.ranges, **(known or {})}
        if sign := range_of(expr, self._network.constants, known).sign:
            return sign, []
        factors = factors_of(expr)
        signs = {factor: self._of_factor(factor, known) for factor in factors}
        for count in sorted(self._counts & states_in(expr), key=str):
            own = [factor for factor in factors if states_in(factor) == {count}]
            if any(signs[factor] == 0 for factor in own) and self._never_negative_in(count, sp.Mul(*own)):
                signs |= dict.fromkeys(own, 1)
        doubtful = [factor for factor in factors if signs[factor] == 0]
        return int(np.prod([signs[factor] or 1 for factor in factors])), doubtful

    def _of_factor(self, factor: Expr, known: Mapping[Expr, Range]) -> int:
        constants = self._network.constants
        if sign := range_of(factor, constants, known).sign:
            return sign
        if isinstance(factor, Choose):
            return self._of_branches(factor, known)
        has_fractions = any(power.exp.is_negative and varies(power) for power in factor.atoms(sp.Pow))
        if factor.is_Add and has_fractions and sp.count_ops(factor) <= _MOST_OPERATIONS_TO_EXPAND:
            # Over one denominator, the R of 1 - R/(K + R) cancels.
            above, below = factor.as_numer_denom()
            above = sp.expand_mul(above)
            return range_of(above, constants, known).sign * range_of(below, constants, known).sign
        return 0

    def _of_branches(self, choice: Expr, known: Mapping[Expr, Range]) -> int:
        """A law is often guarded by the very difference that it holds."""
        condition, *branches = choice.args
        assumed: list[dict[Expr, Range]] = [{}, {}]
        if isinstance(condition, Above | AtLeast):
            gap = condition.args[0] - condition.args[1]
            assumed = [{gap: NOT_NEGATIVE}, {-gap: NOT_NEGATIVE}]
        signs = {
            self.of(branch, {**known, **more})
            for branch, more in zip(branches, assumed, strict=True)
            if branch != ZERO
        }
        return signs.pop() if len(signs) == 1 else 0

    def _never_negative_in(self, count: Expr, expr: Expr) -> bool:
        """For a polynomial in one count, such as X (X - 1), which is negative only between whole numbers."""
        if math.isinf(polynomial_degree(expr)):
            return False
        states = np.zeros((len(self._network.state), len(_TRIAL_COUNTS)))
        states[self._network.symbols.index(count)] = _TRIAL_COUNTS
        values = self._network.compile([expr])(states)[0]
        neighbours = np.abs(np.append(values[1:], 0))
        return bool((values >= -_ROUNDING * neighbours).all())

    def trial_values(self, expr: Expr, absent: Expr | None = None) -> np.ndarray:
        """The expression in a seeded spread of states and times, with no particle of the count `absent`."""
        network = self._network
        random = np.random.default_rng(0)
        shape = (len(network.state), _TRIAL_STATES)
        largest = 1e3 * max(1e3, *network.particles_per_unit.values(), *np.nan_to_num(network.declared_state))
        scales = largest ** random.uniform(0, 1, _TRIAL_STATES) ** 2
        states = np.floor((2 * scales) ** random.uniform(-0.2, 1, shape))
        for symbol in sorted(states_in(expr) - self._counts - {TIME}, key=str):
            position = network.symbols.index(symbol)
            start = value_of(network.start[position], network.constants)
            low, high = np.clip(self.ranges[symbol], -1e3 * (1 + abs(start)), 1e3 * (1 + abs(start)))
            between = random.uniform(0, 1, _TRIAL_STATES)
            states[position] = low + (high - low) * np.clip(2 * between - 0.5, 0, 1)
        if absent is not None:
            states[network.symbols.index(absent)] = 0
        return network.compile([expr])(states, 10 ** random.uniform(-3, 6, _TRIAL_STATES))[0]
