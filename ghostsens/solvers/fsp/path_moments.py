"""The integrals and rates of path observables in the master equation. See "Paths" in docs/method.md.

An integral I has no finite list of values. But its moments in each state x, M_n = <I^n; x>, obey the master
equation with a source: dM_n/dt = Q M_n + n f M_(n-1), where f is its rate. A solution then has one block of
columns for each moment, and the first block is the probability.

The age of a peak is such an integral, with the rate 1. A transition to a new peak does not pass it on.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ghostsens.core.errors import GhostsensError
from ghostsens.model.algebra import ONE, ZERO, Condition, Expr, Floor, derivative, nodes_in
from ghostsens.study.study import Study

_HIGHEST_DEGREE = 4  # that of the variance of a product; each further one adds blocks


class PathMoments:
    """Those that the functions of a study need. A network without path observables has one block."""

    def __init__(self, study: Study) -> None:
        self._network = network = study.network
        self._stamps = network.stamps
        self._positions = [*network.integrals, *network.tallies, *(each.position for each in network.stamps)]
        exprs = list(study.functions.exprs)
        exprs += [
            parameter.derivative(expr) for parameter in study.parameters for expr in exprs if self._positions
        ]
        if study.distribution and self._holds_a_path(study.distribution.arguments[0]):
            raise _no_polynomial()
        found: set[tuple[int, ...]] = set()
        for expr in exprs:
            self._add_powers(found, expr, (0,) * len(self._positions))
        self._powers = np.array(sorted(found), dtype=int)  # [block, integral or tally]

    def __len__(self) -> int:
        return len(self._powers)

    def _holds_a_path(self, expr: Expr) -> bool:
        return not self._network.positions_in(expr).isdisjoint(self._positions)

    def _add_powers(self, found: set[tuple[int, ...]], expr: Expr, powers: tuple[int, ...]) -> None:
        """Adds those of each derivative that is not 0. `expr` has been derived by `powers` so far."""
        found.add(powers)
        if not self._holds_a_path(expr):
            return
        if sum(powers) == _HIGHEST_DEGREE or any(map(self._holds_a_path, nodes_in(expr, Condition, Floor))):
            raise _no_polynomial()
        for index, position in enumerate(self._positions):
            slope = derivative(expr, {self._network.symbols[position]: ONE})
            if slope != ZERO:
                self._add_powers(found, slope, (*powers[:index], powers[index] + 1, *powers[index + 1 :]))

    def passed_on(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """[transition, block]: whether a moment survives a transition. States are [variable, transition]."""
        survives = np.ones((before.shape[1], len(self)), dtype=bool)
        for stamp in self._stamps:
            is_renewed = (before[list(stamp.record)] != after[list(stamp.record)]).any(axis=0)
            survives &= ~np.outer(is_renewed, self._powers[:, self._positions.index(stamp.position)] > 0)
        return survives

    def on_each_block(self, matrix: Any, states: np.ndarray) -> Any:
        """From a matrix on some states, [to state, from state], to one on (state, block)."""
        if len(self) == 1:
            return matrix
        entries = sparse.coo_array(matrix)
        values = entries.data[:, None] * self.passed_on(states[:, entries.col], states[:, entries.row])
        rows, columns = (np.add.outer(each * len(self), np.arange(len(self))) for each in entries.coords)
        size = len(self) * matrix.shape[0]
        return sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))

    def generator(self, of_states: Any, states: np.ndarray, clock: float) -> Any:
        """On (state, block), from the generator on the states, [variable, state]."""
        generator = self.on_each_block(of_states, states)
        if len(self) == 1:
            return generator
        rates = self._network.flows(states, clock)[self._positions]
        rates[len(rates) - len(self._stamps) :] = 1
        if not np.isfinite(rates).all():
            raise GhostsensError("What is averaged is not a number in some states. Guard its denominator.")
        steps = self._powers[:, None] - self._powers  # [to block, from block, integral]
        for index, unit in enumerate(np.eye(len(rates))):
            source = (steps == unit).all(axis=2) * self._powers[:, index, None]
            generator = generator + sparse.kron(sparse.diags_array(rates[index]), source, format="csc")
        return generator

    def with_tallies(self, solution: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """The blocks of a steady state, from its first.

        `fluxes` is [tally, state, 1 + parameter]: the rate at which each grows, and then its derivatives.
        """
        blocks = [solution]
        for powers in self._powers[1:]:
            flux = fluxes[np.argmax(powers)]
            block = solution * flux[:, :1]
            block[:, 1:] += solution[:, :1] * flux[:, 1:]
            blocks.append(block)
        return np.hstack(blocks)

    def as_points(
        self, states: np.ndarray, solution: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """States with values for the integrals, and a solution of one block for those.

        Each state becomes a few points, with weights that give it the right moments. So the mean of any of
        the study's functions is a plain sum, as in a quadrature. A weight may be negative.
        """
        if len(self) == 1:
            return states, solution
        count = states.shape[1]
        moments = solution.reshape(count, len(self), -1)
        # The points are whole multiples of a typical value, so that the weights lose no digits.
        scales = np.ones(len(self._positions))
        for block in np.flatnonzero(self._powers.sum(axis=1) == 1):
            scales[np.argmax(self._powers[block])] = np.abs(moments[:, block, 0]).sum() or 1.0
        monomials = (self._powers[None] ** self._powers[:, None]).prod(axis=2)  # [block, point]
        scaled = moments / (scales**self._powers).prod(axis=1)[:, None]
        weights = np.linalg.inv(monomials) @ scaled  # [state, point, 1 + parameter]

        points = np.repeat(states, len(self), axis=1)
        points[self._positions] = np.tile((self._powers * scales).T, count)
        for stamp in self._stamps:
            points[stamp.position] = time - self._network.lead - points[stamp.position]
        return points, weights.reshape(count * len(self), -1)


def _no_polynomial() -> GhostsensError:
    return GhostsensError(
        "The fsp engine has only the moments of average(), wait() and peak_time(): their sums, products "
        "and variances. Use --engine copasi or native."
    )
