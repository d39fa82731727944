"""Expressions as a list of numbered steps, which numpy or the native compiler can run.

The steps hold positions and names of operations only: no text of the model reaches generated code, and
the values of constants are data, so that a new parameter value needs no new compilation.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ghostsens.model.algebra import ONE, TIME, Expr, is_reciprocal, operation_of, value_of, varies
from ghostsens.model.operations import OPERATIONS, SCALAR_OPERATIONS

# An operation, and the numbers of the earlier steps that it works on. Three steps fetch a value instead:
# ("state", (position,)), ("constant", (index,)) and ("time", ()).
Step = tuple[str, tuple[int, ...]]

_INFIX = {"add": "+", "multiply": "*", "divide": "/"}
# Rows are worked through in blocks, so that the values of all steps stay in the processor's cache...
_CELLS_IN_CACHE = 400_000
_SMALLEST_BLOCK = 2048  # ...unless that leaves numpy too few rows for the cost of a call
_LONGEST_PRODUCT = 8  # a whole power up to this is multiplied out, which is faster than a general power


@dataclass(frozen=True, eq=False)
class Program:
    """Some expressions, ready to be evaluated. A part that they share is worked out once."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]  # for each expression, the step that gives its value
    constants: np.ndarray  # the values that the "constant" steps fetch

    def __len__(self) -> int:
        return len(self.outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.steps, self.outputs, self.constants)  # without the generated functions

    @cached_property
    def _on_numbers(self) -> Callable[..., tuple[Any, ...]]:
        return _function(self.steps, self.outputs, scalar=True)

    @cached_property
    def _on_arrays(self) -> Callable[..., tuple[Any, ...]]:
        return _function(self.steps, self.outputs, scalar=False)

    def at(self, state: np.ndarray, time: float = 0.0) -> np.ndarray:
        """The outputs, [output], in one state, [variable]."""
        with np.errstate(all="ignore"):
            return np.array(self._on_numbers(state, np.float64(time), self.constants), dtype=float)

    def __call__(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """The outputs, [output, row], for states given as [variable, row]."""
        rows = states.shape[1]
        is_one_time = np.size(times) == 1  # what depends on time alone is then worked out once
        times = np.asarray(times, dtype=float).ravel()
        result = np.empty((len(self.outputs), rows))
        block_size = max(_SMALLEST_BLOCK, _CELLS_IN_CACHE // (len(self.steps) + 1))
        with np.errstate(all="ignore"):
            for start in range(0, rows, block_size):
                block = slice(start, start + block_size)
                outputs = self._on_arrays(
                    states[:, block], times[0] if is_one_time else times[block], self.constants
                )
                for index, values in enumerate(outputs):
                    result[index, block] = values
        return result


@lru_cache(maxsize=256)
def _function(
    steps: tuple[Step, ...], outputs: tuple[int, ...], scalar: bool
) -> Callable[..., tuple[Any, ...]]:
    """The steps as a Python function of (state, time, constant), with one line for each."""
    lines = ["def run(state, time, constant):"]
    for index, (operation, args) in enumerate(steps):
        lines.append(f" v{index} = {_source_of(operation, args)}")
    returned = "".join(f"v{output:d}, " for output in outputs)
    lines.append(f" return ({returned})")
    namespace: dict[str, Any] = dict(SCALAR_OPERATIONS if scalar else OPERATIONS)
    exec("\n".join(lines), namespace)
    return namespace["run"]


def _source_of(operation: str, args: tuple[int, ...]) -> str:
    """One step as a Python expression. The format :d lets nothing but integers into it."""
    if operation in ("state", "constant"):
        return f"{operation}[{args[0]:d}]"
    if operation == "time":
        return "time"
    if operation in _INFIX:
        return f"v{args[0]:d} {_INFIX[operation]} v{args[1]:d}"
    operands = ", ".join(f"v{arg:d}" for arg in args)
    return f"{operation}({operands})"


@dataclass(frozen=True, eq=False)
class StateVector:
    """The position of each symbol in a state. `of` gives equal ones as one object, for quick look-ups."""

    positions: Mapping[Expr, int]

    @staticmethod
    @lru_cache(maxsize=64)
    def of(symbols: tuple[Expr, ...]) -> "StateVector":
        return StateVector({symbol: index for index, symbol in enumerate(symbols)})


def compile_program(
    exprs: Sequence[Expr], state: Sequence[Expr] | StateVector, constants: Mapping[str, float]
) -> Program:
    """The program with one output for each expression. Other constants need no new translation.

    Args:
        state: The symbols of the state vector, in its order.
        constants: The value of every other symbol but time, by name.
    """
    vector = state if isinstance(state, StateVector) else StateVector.of(tuple(state))
    steps, outputs, formulas = _translated(tuple(exprs), vector)
    values = np.array([value_of(formula, constants) for formula in formulas], dtype=float)
    return Program(steps=steps, outputs=outputs, constants=values)


@lru_cache(maxsize=256)
def _translated(
    exprs: tuple[Expr, ...], state: StateVector
) -> tuple[tuple[Step, ...], tuple[int, ...], list[Expr]]:
    """The steps, the outputs, and the formula of each constant."""
    compiler = _Compiler(state.positions)
    outputs = tuple(compiler.visit(expr) for expr in exprs)
    return tuple(compiler.steps), outputs, compiler.constants


class _Compiler:
    """Collects the steps of a program. Each method returns the number of the step that has its result."""

    def __init__(self, positions: Mapping[Expr, int]) -> None:
        self.steps: dict[Step, int] = {}  # in order, each with its number
        self.constants: list[Expr] = []  # for the "constant" steps
        self._positions = positions
        self._visited: dict[Expr, int] = {}

    def visit(self, expr: Expr) -> int:
        """Adds the steps for an expression, unless they are there already."""
        if expr not in self._visited:
            self._visited[expr] = self._translate(expr)
        return self._visited[expr]

    def _translate(self, expr: Expr) -> int:
        if expr in self._positions:
            return self._step("state", self._positions[expr])
        if expr == TIME:
            return self._step("time")
        if not varies(expr):
            self.constants.append(expr)
            return self._step("constant", len(self.constants) - 1)
        if expr.is_Add:
            return self._chain("add", _operands(expr))
        if expr.is_Mul:
            return self._quotient(_operands(expr))
        if is_reciprocal(expr):
            return self._quotient([expr])
        if expr.is_Pow and expr.exp.is_Integer and expr.exp <= _LONGEST_PRODUCT:
            return self._chain("multiply", [expr.base] * int(expr.exp))
        return self._step(operation_of(expr), *map(self.visit, expr.args))

    def _quotient(self, factors: Sequence[Expr]) -> int:
        """A product, with a single division for all its reciprocals."""
        reciprocals = [factor for factor in factors if is_reciprocal(factor) and varies(factor)]
        above = [factor for factor in factors if factor not in reciprocals]
        below = [factor.base**-factor.exp for factor in reciprocals]
        numerator = self._chain("multiply", above or [ONE])
        if not below:
            return numerator
        return self._step("divide", numerator, self._chain("multiply", below))

    def _chain(self, operation: str, operands: Sequence[Expr]) -> int:
        """Joins the operands two at a time, from the left."""
        result = self.visit(operands[0])
        for operand in operands[1:]:
            result = self._step(operation, result, self.visit(operand))
        return result

    def _step(self, operation: str, *args: int) -> int:
        return self.steps.setdefault((operation, args), len(self.steps))


def _operands(expr: Expr) -> list[Expr]:
    """The operands of a sum or product, with all the constant ones joined into the first."""
    fixed = [arg for arg in expr.args if not varies(arg)]
    varying = [arg for arg in expr.args if varies(arg)]
    return [expr.func(*fixed), *varying] if fixed else varying
