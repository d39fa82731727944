"""The algebra of rate laws: which of their terms run forward, and which backward."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import TIME, ZERO, Expr
from ghostsens.model.network import Channel

# A - n is recognised as part of a falling factorial up to this n. Each count below n costs a substitution.
_LONGEST_FALLING_FACTORIAL = 20


@dataclass(frozen=True, kw_only=True)
class LawRules:
    """All that decides how laws are read, beside the laws themselves."""

    laws: str  # "deterministic" always applies the n(n-1) rule, "stochastic" never
    marked_reversible: Collection[str]  # reactions that the file calls reversible
    declared_deterministic: bool  # by the file's model type, and not by the user
    one_way: Collection[str]  # those that the user wants cut off at zero
    two_way: Collection[str]  # those that the user wants split
    # In a ghost model, a backward channel is a reaction of its own. This gives the original of each.
    backward_of: Mapping[str, str]

    def cuts_off(self, reaction: str) -> bool:
        """Whether the reaction's law is cut off at zero where it is negative."""
        # Stochastic laws are propensities, which a simulator never runs backward unless told to.
        by_default = self.laws == "stochastic" and reaction not in self.marked_reversible
        return reaction in self.one_way or (by_default and reaction not in self.two_way)


@dataclass(frozen=True, kw_only=True)
class Rates:
    """A law as the difference of two rates, forward - backward."""

    forward: Expr = ZERO
    backward: Expr = ZERO


def written_sign(expr: Expr, constants: Mapping[str, float]) -> int:
    """The sign that a part of a law is written with: 1, -1, or 0 for a difference.

    It sorts terms into forward and backward ones, and proves nothing.
    """
    if not al.varies(expr):
        if expr.is_Mul:  # factor by factor, so that -kb is negative even where kb is 0
            return math.prod([written_sign(factor, constants) for factor in expr.args])
        return -1 if al.value_of(expr, constants) < 0 else 1
    if expr.is_Symbol or isinstance(expr, al.Condition | al.Exp | al.Magnitude | al.Factorial):
        return 1
    if expr.is_Mul:
        return math.prod([_sign_in_product(factor, expr, constants) for factor in expr.args])
    if expr.is_Pow:
        base_sign = written_sign(expr.base, constants)
        if base_sign == 0 and expr.exp.is_Integer and expr.exp < 0:
            return 1  # a denominator keeps its sign, or the law would pass through infinity
        is_odd = expr.exp.is_Integer and expr.exp % 2
        return base_sign if is_odd else 1
    if isinstance(expr, al.Larger):
        return 1 if 1 in [written_sign(arg, constants) for arg in expr.args] else 0
    if expr.is_Add or isinstance(expr, al.Choose):
        parts = expr.args[1:] if isinstance(expr, al.Choose) else expr.args
        signs = {written_sign(part, constants) for part in parts if part != ZERO}
        return signs.pop() if len(signs) == 1 else 0
    return 0


def _sign_in_product(factor: Expr, product: Expr, constants: Mapping[str, float]) -> int:
    """The written sign of a factor, with the (A - 1) of A (A - 1) counted as positive."""
    sign = written_sign(factor, constants)
    return 1 if sign == 0 and _is_falling_factor(factor, product, constants) else sign


def _is_falling_factor(factor: Expr, product: Expr, constants: Mapping[str, float]) -> bool:
    """Whether the factor is linear in a count, and the product vanishes wherever the factor is negative."""
    offset, rest = al.fold(factor, constants).as_coeff_Add()
    slope, count = rest.as_coeff_Mul()
    if not (count.is_Symbol and count != TIME and slope > 0):
        return False
    root = -offset / slope
    if root > _LONGEST_FALLING_FACTORIAL:
        return False
    counts_below = range(int(np.ceil(al.as_float(root) - ROUNDING)))
    return all(
        al.fold(al.substitute(product, {count: al.number(n)}), constants) == ZERO for n in counts_below
    )


def split_terms(reaction: Channel, constants: Mapping[str, float]) -> Rates:
    """The forward and the backward terms of a reaction's law. Their difference is the law."""
    if reaction.terms and reaction.has_reverse_terms:
        return Rates(forward=reaction.terms[0], backward=reaction.terms[1])
    products = {al.state_symbol(name) for name, _ in reaction.products}
    return _split(reaction.law, products, constants)


def _split(law: Expr, products: set[Expr], constants: Mapping[str, float]) -> Rates:
    if law.is_Add:
        parts = [_split_term(term, products, constants) for term in _with_amounts(law.args, constants)]
        return Rates(
            forward=sp.Add(*(part.forward for part in parts)),
            backward=sp.Add(*(part.backward for part in parts)),
        )
    if isinstance(law, al.Choose):
        condition, *branches = law.args
        if_true, if_false = (_split(branch, products, constants) for branch in branches)
        return Rates(
            forward=al.Choose(condition, if_true.forward, if_false.forward),
            backward=al.Choose(condition, if_true.backward, if_false.backward),
        )
    return _split_product(law, products, constants)


def _split_term(term: Expr, products: set[Expr], constants: Mapping[str, float]) -> Rates:
    """Splits one term of a sum.

    A product goes whole to one side: in kf (total - C) - kb C, the bracket is an amount, not a rate.
    """
    if not term.is_Mul:
        return _split(term, products, constants)
    sign = math.prod(written_sign(factor, constants) or 1 for factor in term.args)
    return Rates(backward=-term) if sign < 0 else Rates(forward=term)


def _split_product(law: Expr, products: set[Expr], constants: Mapping[str, float]) -> Rates:
    """Splits the factor that is a difference. Of several, it is the one that holds the most products."""
    factors = []
    for factor in sp.Mul.make_args(law):
        factors += _without_first_power(factor, constants)
    differences = [
        factor
        for factor in factors
        if (factor.is_Add or isinstance(factor, al.Choose)) and _sign_in_product(factor, law, constants) == 0
    ]
    if not differences:
        return Rates(backward=-law) if written_sign(law, constants) < 0 else Rates(forward=law)

    difference = max(differences, key=lambda factor: len(al.symbols_in(factor) & products))
    shared = sp.Mul(*(factor for factor in factors if factor is not difference))
    inner = _split(difference, products, constants)
    if written_sign(shared, constants) < 0:
        return Rates(forward=_times(-shared, inner.backward), backward=_times(-shared, inner.forward))
    return Rates(forward=_times(shared, inner.forward), backward=_times(shared, inner.backward))


def _without_first_power(factor: Expr, constants: Mapping[str, float]) -> list[Expr]:
    """The factor, or (A - B) and (A - B)^(n - 1) in place of (A - B)^n where n is 1.

    That is a difference like any other. The second factor keeps n in the law.
    """
    is_first_power = factor.is_Pow and not al.varies(factor.exp) and al.value_of(factor.exp, constants) == 1
    if is_first_power and factor.base.is_Add and written_sign(factor.base, constants) == 0:
        return [factor.base, sp.Pow(factor.base, factor.exp - 1)]
    return [factor]


def _with_amounts(terms: Sequence[Expr], constants: Mapping[str, float]) -> list[Expr]:
    """The terms of a sum, with kf*total - kf*C - kb*C brought back to kf*(total - C) - kb*C."""

    def is_negative(term: Expr) -> bool:
        return written_sign(term, constants) < 0

    totals = [term for term in terms if not al.varies(term) and written_sign(term, constants) > 0]
    for total in totals:
        for rate_constant in sorted(al.symbols_in(total), key=str):
            own = [term for term in terms if rate_constant in sp.Mul.make_args(term)]
            rest = [term for term in terms if term not in own]
            taken = [term for term in own if term is not total]
            is_amount = total in own and taken and all(map(is_negative, taken))
            if is_amount and any(map(is_negative, rest)):
                amount = sp.Add(*(term / rate_constant for term in own))
                return [rate_constant * amount, *rest]
    return list(terms)


def _times(shared: Expr, part: Expr) -> Expr:
    # Term by term, so that the A of A (1 - B / (A Keq)) cancels before it can be zero.
    return sp.Add(*(shared * term for term in sp.Add.make_args(part)))
