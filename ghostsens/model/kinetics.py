"""From a rate law to propensities: splitting reversible laws, and the n(n-1) rule."""

from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp

from .algebra import (
    ONE,
    TIME,
    ZERO,
    Choose,
    Condition,
    Exp,
    Expr,
    Factorial,
    Larger,
    Magnitude,
    as_float,
    fold,
    number,
    substitute,
    value_of,
    varies,
)
from .program import compile_program


def sign(expr: Expr, constants: Mapping[str, float]) -> int:
    """1 if never negative, -1 if never positive, 0 if it may be either. States are not negative."""
    if not varies(expr):
        if expr.is_Mul:  # factor by factor, so that -kb is negative even where kb is 0
            return int(np.prod([sign(arg, constants) for arg in expr.args]))
        return -1 if value_of(expr, constants) < 0 else 1
    if expr.is_Symbol or isinstance(expr, Condition | Exp | Magnitude | Factorial):
        return 1
    if expr.is_Mul:
        signs = [sign(arg, constants) or _falls(arg, expr, constants) for arg in expr.args]
        return int(np.prod(signs))
    if expr.is_Pow:
        base = sign(expr.base, constants)
        # A denominator keeps its sign, or the law would pass through infinity.
        return (base or (1 if expr.exp < 0 else 0)) if expr.exp.is_Integer and expr.exp % 2 else 1
    if isinstance(expr, Larger) and 1 in [sign(arg, constants) for arg in expr.args]:
        return 1
    if expr.is_Add or isinstance(expr, Choose):
        args = expr.args[1:] if isinstance(expr, Choose) else expr.args
        found = {sign(arg, constants) for arg in args if arg != ZERO}
        return found.pop() if len(found) == 1 else 0
    return 0


def _falls(factor: Expr, product: Expr, constants: Mapping[str, float]) -> int:
    """1 for the (A - 1) of A (A - 1): the product vanishes at every count where the factor is negative."""
    folded = fold(factor, constants)
    offset, rest = folded.as_coeff_Add()
    slope, count = rest.as_coeff_Mul()
    if not (count.is_Symbol and count != TIME and slope > 0 and -offset / slope <= 20):
        return 0
    below = range(int(np.ceil(as_float(-offset / slope) - 1e-9)))
    return int(all(fold(substitute(product, {count: number(n)}), constants) == ZERO for n in below))


def split_reversible(
    law: Expr, products: Collection[Expr], constants: Mapping[str, float]
) -> tuple[Expr, Expr]:
    """Forward and backward rates whose difference is the law. `products` are the products' symbols."""
    forward, backward = _split(law, set(products), constants)
    # A part that can itself turn negative hands that over to the other direction: the net rate is kept.
    sure = [sign(part, constants) == 1 for part in (forward, backward)]
    kept = [part if ok else Larger(part, ZERO) for part, ok in zip((forward, backward), sure, strict=True)]
    lent = [ZERO if ok else Larger(-part, ZERO) for part, ok in zip((forward, backward), sure, strict=True)]
    return kept[0] + lent[1], kept[1] + lent[0]


def _split(law: Expr, products: set[Expr], constants: Mapping[str, float]) -> tuple[Expr, Expr]:
    if law.is_Add:
        parts = [_split_term(term, products, constants) for term in law.args]
        return sp.Add(*(p[0] for p in parts)), sp.Add(*(p[1] for p in parts))
    if isinstance(law, Choose):
        first, second = (_split(arg, products, constants) for arg in law.args[1:])
        return Choose(law.args[0], first[0], second[0]), Choose(law.args[0], first[1], second[1])
    factors = sp.Mul.make_args(law)
    mixed = [
        factor
        for factor in factors
        if (factor.is_Add or isinstance(factor, Choose))
        and not sign(factor, constants)
        and not _falls(factor, law, constants)
    ]
    if not mixed:
        return (ZERO, -law) if sign(law, constants) < 0 else (law, ZERO)
    difference = max(mixed, key=lambda factor: len(factor.free_symbols & products))
    shared = sp.Mul(*(factor for factor in factors if factor is not difference))
    forward, backward = _split(difference, products, constants)
    if sign(shared, constants) < 0:
        return _times(-shared, backward), _times(-shared, forward)
    return _times(shared, forward), _times(shared, backward)


def _times(shared: Expr, part: Expr) -> Expr:
    # Term by term, so that the A of A (1 - B / (A Keq)) cancels before it can be zero.
    return sp.Add(*(shared * term for term in sp.Add.make_args(part)))


def _split_term(term: Expr, products: set[Expr], constants: Mapping[str, float]) -> tuple[Expr, Expr]:
    """A term goes whole to one side: in kf (total - C) - kb C, the bracket is an amount, not a rate."""
    if not term.is_Mul:
        return _split(term, products, constants)
    negative = np.prod([sign(factor, constants) or 1 for factor in term.args]) < 0
    return (ZERO, -term) if negative else (term, ZERO)


def can_be_positive(law: Expr, count: Expr, value: int, constants: Mapping[str, float]) -> bool:
    """Whether a law can be positive where one count has this value, tried on a spread of other states."""
    others = sorted(law.free_symbols - {count, TIME}, key=str)
    state = [count, *(symbol for symbol in others if varies(symbol))]
    # A rate constant of zero must not hide the form of the law.
    generic = {s.name: constants[s.name] or 1.0 for s in others if not varies(s)}
    program = compile_program([law], state, generic)
    generator = np.random.default_rng(0)
    states = np.floor(10 ** generator.uniform(0, 6, (len(state), 64)) ** generator.uniform(0, 1, 64))
    times = 10 ** generator.uniform(-3, 6, 64)
    states[0] = value
    there = program(states, times)[0]
    states[0] = value + 1
    return bool((there > 1e-9 * np.abs(np.nan_to_num(program(states, times)[0]))).any())


def with_falling_factorial(law: Expr, count: Expr, order: int) -> Expr:
    """The law times (A - 1)/A, (A - 2)/A and so on up to the order of the reaction in A."""
    if law.as_powers_dict().get(count, ZERO).is_Number and law.as_powers_dict().get(count, ZERO) >= order:
        return law * sp.Mul(*((count - j) / count for j in range(1, order)))
    return law * sp.Mul(*(Larger(count - j, ZERO) / Larger(count, ONE) for j in range(1, order)))
