"""Expressions with their derivatives, as a sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ghostsens.model.algebra import ONE, TIME, ZERO, Expr, constant_symbol, derivative, symbols_in
from ghostsens.model.network import Network


@dataclass(frozen=True, eq=False, kw_only=True)
class Inputs:
    """What derivatives are taken by: some parts of the state, then some constants, and then the time.

    A direction is a column with a change of each.
    """

    network: Network
    positions: list[int]
    constants: Sequence[str]

    @cached_property
    def columns(self) -> dict[Expr, int]:
        states = [self.network.symbols[position] for position in self.positions]
        symbols = [*states, *map(constant_symbol, self.constants), TIME]
        return {symbol: column for column, symbol in enumerate(symbols)}


class Slopes:
    """Attributes: `entries` are the derivatives that are not 0, in the places `rows` and `columns`."""

    def __init__(self, inputs: Inputs, exprs: Sequence[Expr]) -> None:
        self._inputs = inputs
        self._count = len(exprs)
        self.entries: list[Expr] = []
        places = []
        for row, expr in enumerate(exprs):
            for symbol in sorted(symbols_in(expr) & inputs.columns.keys(), key=inputs.columns.__getitem__):
                if (entry := derivative(expr, {symbol: ONE})) != ZERO:
                    self.entries.append(entry)
                    places.append((row, inputs.columns[symbol]))
        self.rows, self.columns = np.array(places, dtype=int).reshape(-1, 2).T
        shape = (len(exprs), len(inputs.columns))
        self._matrix = sparse.csr_array((np.ones(len(places)), (self.rows, self.columns)), shape=shape)
        self._program = inputs.network.compile([*exprs, *self.entries])

    def at(self, state: np.ndarray, clock: float) -> tuple[np.ndarray, sparse.csr_array]:
        """The values, and the matrix [expression, input], which the next call overwrites.

        What is no number, as 0/0 or the slope of a root at 0, is taken as 0.
        """
        outputs = self._program.at(state, clock)
        if not np.isfinite(outputs.sum()):  # the solver may step a little below zero
            species = len(self._inputs.network.species)
            from_zero = np.concatenate([np.maximum(state[:species], 0), state[species:]])
            outputs = np.where(np.isfinite(outputs), outputs, self._program.at(from_zero, clock))
            outputs[np.isnan(outputs)] = 0
            outputs[self._count :][np.isinf(outputs[self._count :])] = 0
        self._matrix.data[:] = outputs[self._count :]
        return outputs[: self._count], self._matrix

    def by_state(self) -> tuple[np.ndarray, np.ndarray, "Slopes"]:
        """The rows and columns of the derivatives by the state, and those derivatives with their own."""
        own = np.flatnonzero(self.columns < len(self._inputs.positions))
        return self.rows[own], self.columns[own], Slopes(self._inputs, [self.entries[i] for i in own])
