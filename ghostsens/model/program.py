"""Expressions as a list of numbered steps, which numpy or the native compiler can run.

The steps hold positions and names of operations only: no text of the model reaches generated code, and
the values of constants are data, so that a new parameter value needs no new compilation.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from ghostsens.model.algebra import ONE, TIME, Expr, value_of, varies
from ghostsens.model.operations import OPERATIONS, SCALAR_OPERATIONS

Step = tuple[str, tuple[int, ...]]
_INFIX = {"add": "+", "multiply": "*", "divide": "/"}
_CELLS_IN_CACHE = 400_000


@dataclass(frozen=True, eq=False)
class Program:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    constants: np.ndarray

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
        """The outputs in one state."""
        with np.errstate(all="ignore"):
            return np.array(self._on_numbers(state, np.float64(time), self.constants), dtype=float)

    def __call__(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """The outputs, [output, row], for states given as [variable, row]."""
        rows = states.shape[1]
        times = np.broadcast_to(times, rows)
        result = np.empty((len(self.outputs), rows))
        size = max(2048, _CELLS_IN_CACHE // (len(self.steps) + 1))
        with np.errstate(all="ignore"):
            for start in range(0, rows, size):
                part = slice(start, start + size)
                for index, values in enumerate(self._on_arrays(states[:, part], times[part], self.constants)):
                    result[index, part] = values
        return result


@lru_cache(maxsize=256)
def _function(
    steps: tuple[Step, ...], outputs: tuple[int, ...], scalar: bool
) -> Callable[..., tuple[Any, ...]]:
    lines = ["def run(state, time, constant):"]
    for index, (operation, args) in enumerate(steps):
        if operation in ("state", "constant"):
            source = f"{operation}[{args[0]:d}]"
        elif operation == "time":
            source = "time"
        elif operation in _INFIX:
            source = f"v{args[0]:d} {_INFIX[operation]} v{args[1]:d}"
        else:
            source = f"{operation}({', '.join(f'v{arg:d}' for arg in args)})"
        lines.append(f" v{index} = {source}")
    lines.append(f" return ({''.join(f'v{output:d}, ' for output in outputs)})")
    namespace: dict[str, Any] = dict(SCALAR_OPERATIONS if scalar else OPERATIONS)
    exec("\n".join(lines), namespace)
    return namespace["run"]


def compile_program(exprs: Sequence[Expr], state: Sequence[Expr], constants: Mapping[str, float]) -> Program:
    """`state` lists the symbols of the state vector."""
    position = {symbol: index for index, symbol in enumerate(state)}
    steps: dict[Step, int] = {}
    values: list[float] = []
    done: dict[Expr, int] = {}

    def step(operation: str, *args: int) -> int:
        return steps.setdefault((operation, args), len(steps))

    def chain(operation: str, parts: Sequence[Expr]) -> int:
        return reduce(lambda a, b: step(operation, a, b), map(visit, parts))

    def visit(expr: Expr) -> int:
        if expr not in done:
            done[expr] = translate(expr)
        return done[expr]

    def translate(expr: Expr) -> int:
        if expr in position:
            return step("state", position[expr])
        if expr == TIME:
            return step("time")
        if not varies(expr):
            values.append(value_of(expr, constants))
            return step("constant", len(values) - 1)
        if expr.is_Add or expr.is_Mul or _is_reciprocal(expr):
            args = [expr] if expr.is_Pow else expr.args
            fixed = [arg for arg in args if not varies(arg)]
            parts = [expr.func(*fixed)] if fixed else []
            parts += [arg for arg in args if varies(arg)]
            if expr.is_Add:
                return chain("add", parts)
            below = [part.base**-part.exp for part in parts if _is_reciprocal(part)]
            above = chain("multiply", [part for part in parts if not _is_reciprocal(part)] or [ONE])
            return step("divide", above, chain("multiply", below)) if below else above
        if expr.is_Pow and expr.exp.is_Integer and expr.exp <= 8:
            return chain("multiply", [expr.base] * int(expr.exp))
        return step("power" if expr.is_Pow else expr.func.__name__.lower(), *map(visit, expr.args))

    outputs = tuple(visit(expr) for expr in exprs)
    return Program(tuple(steps), outputs, np.array(values, dtype=float))


def _is_reciprocal(expr: Expr) -> bool:
    return bool(expr.is_Pow and expr.exp.is_Integer and expr.exp < 0 and varies(expr))
