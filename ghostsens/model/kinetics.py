"""The algebra of rate laws: their forward and backward terms, and the n(n-1) rule."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from ghostsens.model.algebra import (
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
    state_symbol,
    substitute,
    value_of,
    varies,
)
from ghostsens.model.network import Channel
from ghostsens.model.program import compile_program


def written_sign(expr: Expr, constants: Mapping[str, float]) -> int:
    """The sign that a part of a law is written with: 1, -1, or 0 for a difference. It sorts terms into
    forward and backward ones, and proves nothing."""
    if not varies(expr):
        if expr.is_Mul:  # factor by factor, so that -kb is negative even where kb is 0
            return int(np.prod([written_sign(arg, constants) for arg in expr.args]))
        return -1 if value_of(expr, constants) < 0 else 1
    if expr.is_Symbol or isinstance(expr, Condition | Exp | Magnitude | Factorial):
        return 1
    if expr.is_Mul:
        signs = [written_sign(arg, constants) or _falls(arg, expr, constants) for arg in expr.args]
        return int(np.prod(signs))
    if expr.is_Pow:
        base = written_sign(expr.base, constants)
        # A denominator keeps its sign, or the law would pass through infinity.
        return (base or (1 if expr.exp < 0 else 0)) if expr.exp.is_Integer and expr.exp % 2 else 1
    if isinstance(expr, Larger) and 1 in [written_sign(arg, constants) for arg in expr.args]:
        return 1
    if expr.is_Add or isinstance(expr, Choose):
        args = expr.args[1:] if isinstance(expr, Choose) else expr.args
        found = {written_sign(arg, constants) for arg in args if arg != ZERO}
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


def split_terms(reaction: Channel, constants: Mapping[str, float]) -> tuple[Expr, Expr]:
    """The forward and the backward terms of a reaction's law. Their difference is the law."""
    products = {state_symbol(name) for name, _ in reaction.products}
    return _split(reaction.law, products, constants)


def _split(law: Expr, products: set[Expr], constants: Mapping[str, float]) -> tuple[Expr, Expr]:
    if law.is_Add:
        parts = [_split_term(term, products, constants) for term in _with_amounts(law.args, constants)]
        return sp.Add(*(p[0] for p in parts)), sp.Add(*(p[1] for p in parts))
    if isinstance(law, Choose):
        first, second = (_split(arg, products, constants) for arg in law.args[1:])
        return Choose(law.args[0], first[0], second[0]), Choose(law.args[0], first[1], second[1])
    factors = [part for factor in sp.Mul.make_args(law) for part in _first_power(factor, constants)]
    mixed = [
        factor
        for factor in factors
        if (factor.is_Add or isinstance(factor, Choose))
        and not written_sign(factor, constants)
        and not _falls(factor, law, constants)
    ]
    if not mixed:
        return (ZERO, -law) if written_sign(law, constants) < 0 else (law, ZERO)
    difference = max(mixed, key=lambda factor: len(factor.free_symbols & products))
    shared = sp.Mul(*(factor for factor in factors if factor is not difference))
    forward, backward = _split(difference, products, constants)
    if written_sign(shared, constants) < 0:
        return _times(-shared, backward), _times(-shared, forward)
    return _times(shared, forward), _times(shared, backward)


def _first_power(factor: Expr, constants: Mapping[str, float]) -> list[Expr]:
    """(A - B)^n is a difference like any other where n is 1. The rest keeps n in the law."""
    is_first = factor.is_Pow and not varies(factor.exp) and value_of(factor.exp, constants) == 1
    if is_first and factor.base.is_Add and not written_sign(factor.base, constants):
        return [factor.base, sp.Pow(factor.base, factor.exp - 1)]
    return [factor]


def _with_amounts(terms: Sequence[Expr], constants: Mapping[str, float]) -> list[Expr]:
    """The terms of a sum, with kf*total - kf*C - kb*C brought back to kf*(total - C) - kb*C."""
    for constant in [term for term in terms if not varies(term) and written_sign(term, constants) > 0]:
        for rate in sorted(constant.free_symbols, key=str):
            own = [term for term in terms if rate in sp.Mul.make_args(term)]
            rest = [term for term in terms if term not in own]
            used = [term for term in own if term is not constant]
            is_amount = constant in own and used and all(written_sign(term, constants) < 0 for term in used)
            if is_amount and any(written_sign(term, constants) < 0 for term in rest):
                return [rate * sp.Add(*(term / rate for term in own)), *rest]
    return list(terms)


def _times(shared: Expr, part: Expr) -> Expr:
    # Term by term, so that the A of A (1 - B / (A Keq)) cancels before it can be zero.
    return sp.Add(*(shared * term for term in sp.Add.make_args(part)))


def _split_term(term: Expr, products: set[Expr], constants: Mapping[str, float]) -> tuple[Expr, Expr]:
    """A term goes whole to one side: in kf (total - C) - kb C, the bracket is an amount, not a rate."""
    if not term.is_Mul:
        return _split(term, products, constants)
    negative = np.prod([written_sign(factor, constants) or 1 for factor in term.args]) < 0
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
