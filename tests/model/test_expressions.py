"""Derivatives and ranges of random expressions, against their values."""

import numpy as np
import pytest

from ghostsens.model import algebra as al
from ghostsens.model.program import compile_program
from ghostsens.model.ranges import range_of


@pytest.mark.parametrize("seed", range(20))
def test_a_range_holds_every_value(seed):
    random, x = np.random.default_rng(seed), al.state_symbol("X")

    def formula(depth):
        if not depth:
            return [x, x - 3, al.number(random.uniform(-2, 2))][random.integers(3)]
        a, b = formula(depth - 1), formula(depth - 1)
        exponent = al.number(random.choice([-2, -1, 0.5, 2, 3]))
        choices = [
            a + b,
            a - b,
            a * b,
            al.power(a, exponent),
            al.Exp(-a),
            al.Larger(a, b),
            al.Tanh(a),
            al.Log(a),
        ]
        return choices[random.integers(len(choices))]

    for expr in [formula(3) for _ in range(10)]:
        low, high = range_of(expr, {}, {})
        values = compile_program([expr], [x], {})(np.linspace(0, 12, 49)[None])[0]
        values = values[np.isfinite(values)]
        slack = 1e-9 * (1 + np.abs(values))
        assert ((low - slack <= values) & (values <= high + slack)).all(), expr


X = al.state_symbol("X")
K = al.constant_symbol("k")


def random_expression(random, depth):
    if not depth:
        return [X, K, al.number(random.uniform(0.5, 2))][random.integers(3)]
    a, b = random_expression(random, depth - 1), random_expression(random, depth - 1)
    return [
        a + b,
        a * b,
        a / b,
        al.power(a, al.Tanh(b)),
        al.Exp(-a) + al.Log(1 + b),
        al.Larger(a, b),
        al.Choose(al.Above(X, al.ONE), a, b),
        2 + al.Sin(a) * al.Cos(b),
        al.Arctan(a) + al.Magnitude(b - 9),
    ][random.integers(9)]


@pytest.mark.parametrize("seed", range(30))
def test_derivatives_match_differences(seed):
    random = np.random.default_rng(seed)
    expr, states = random_expression(random, 3), random.uniform(0.3, 3, (1, 5))
    up, down = (compile_program([expr], [X], {"k": k})(states)[0] for k in (1.3 + 1e-6, 1.3 - 1e-6))
    program = compile_program([al.derivative(expr, {K: al.ONE})], [X], {"k": 1.3})
    assert program(states)[0] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)
    assert program.at(states[:, 0])[0] == pytest.approx(program(states)[0, 0])
