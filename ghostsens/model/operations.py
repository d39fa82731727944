"""What each operation of an expression computes, on numbers and on arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ghostsens.model.quantiles import QUANTILES

# Comparisons forgive rounding, so that 3 * 0.1 >= 0.3 holds alike in every engine.
TOLERANCE = 1e-12


def _factorial(a: float) -> float:
    """a! for any real a, with infinity or NaN where Python would raise an error."""
    try:
        return math.gamma(a + 1)
    except OverflowError:
        return math.inf
    except ValueError:
        return math.nan


def _on_numbers(function: Callable[..., float]) -> Callable[..., np.float64]:
    """With numpy's numbers for its results, which give infinity where Python's would raise an error."""
    return lambda *values: np.float64(function(*values))


# Truth is the number 1 or 0. The native engine's emitter must compute the same for each entry.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "above": lambda a, b: 1.0 * (a > b + TOLERANCE * abs(b)),
    "atleast": lambda a, b: 1.0 * (a >= b - TOLERANCE * abs(b)),
    "both": np.multiply,
    "either": np.maximum,
    "negation": lambda a: 1.0 - a,
    "choose": lambda condition, a, b: np.where(condition, a, b),
    "larger": np.maximum,
    "smaller": np.minimum,
    "excess": lambda a, b: np.maximum(a - b, 0.0),
    "magnitude": np.abs,
    "floor": lambda a: np.floor(a + TOLERANCE * abs(a)),
    "finite": lambda a: np.where(np.isnan(a), 0.0, a),
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "arctan": np.arctan,
    "factorial": np.vectorize(_factorial, otypes=[float]),
    **{name: np.vectorize(function, otypes=[float]) for name, function in QUANTILES.items()},
}

_NO = np.float64(0)
_YES = np.float64(1)
# The same on single numbers, where numpy's truth values would take ten times as long.
SCALAR_OPERATIONS = OPERATIONS | {
    "above": lambda a, b: _YES if a > b + TOLERANCE * abs(b) else _NO,
    "atleast": lambda a, b: _YES if a >= b - TOLERANCE * abs(b) else _NO,
    "both": lambda a, b: a * b,
    "choose": lambda condition, a, b: a if condition else b,
    "larger": lambda a, b: a if a > b or a != a else b,  # a NaN is passed on, as by np.maximum
    **{name: _on_numbers(function) for name, function in QUANTILES.items()},
}
