"""The differential equations. With x the state, v the rates, N their steps, J = N dv/dx and D = N |v| N':

    dx/dt = N v         dS/dt = J S + N dv/dln k         dC/dt = J C + C J' + D

C is the covariance. The equation of its slope by each parameter is the derivative of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ghostsens.model import algebra
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Channel, Network

Solver = Callable[[np.ndarray], np.ndarray]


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
        symbols = [*states, *map(algebra.constant_symbol, self.constants), TIME]
        return {symbol: column for column, symbol in enumerate(symbols)}


class Slopes:
    """Attributes: `entries` are the derivatives that are not 0, in the places `rows` and `columns`."""

    def __init__(self, inputs: Inputs, exprs: Sequence[Expr]) -> None:
        self._inputs = inputs
        self._count = len(exprs)
        self.entries: list[Expr] = []
        places = []
        for row, expr in enumerate(exprs):
            held = [symbol for symbol in algebra.symbols_in(expr) if symbol in inputs.columns]
            for symbol in sorted(held, key=inputs.columns.__getitem__):
                if (entry := algebra.derivative(expr, {symbol: ONE})) != ZERO:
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Unknowns:
    """Views into the one vector that the solver sees."""

    state: np.ndarray  # [variable]
    slopes: np.ndarray  # [variable, parameter]
    covariances: np.ndarray  # [C and then its slopes, variable, variable]; as many as are wanted


class Equations:
    """For some parts of the state, which nothing else affects.

    Attributes:
        inputs: Those parts, and the parameters.
        scales: [parameter]: slopes are per so much of it.
        rates: The laws of the channels that change those parts, and then their rate rules.
    """

    def __init__(
        self, network: Network, positions: list[int], scales: Mapping[str, float], covariances: int
    ) -> None:
        """`covariances` is 0 for none, 1 for C alone, and one more for each parameter for its slopes too."""
        self.network = network
        self.inputs = Inputs(network=network, positions=positions, constants=list(scales))
        self.scales = np.array(list(scales.values()))
        self._covariances = covariances
        self._count = len(positions)
        self._base = network.declared_state

        channels = np.flatnonzero(network.stoichiometry[:, positions].any(axis=1))
        rules = {position: rate for position, rate in network.rate_rules if position in positions}
        self.rates = [*(_law(network.channels[index]) for index in channels), *rules.values()]
        self._rates = Slopes(self.inputs, self.rates)
        steps = np.vstack([network.stoichiometry[channels], np.eye(len(network.state))[list(rules)]])
        self._steps = sparse.csr_array(steps[:, positions].T)  # [variable, rate]
        self._directions = self.directions(np.zeros((self._count, len(scales))))
        if covariances:
            self._prepare_noise(is_noisy=np.arange(len(steps)) < len(channels))

    def _prepare_noise(self, is_noisy: np.ndarray) -> None:
        """The matrices that lead from the rates to D, and from their derivatives to J, both flattened."""
        steps = self._steps.tocsc()
        unit = sparse.eye_array(self._count, format="csc")
        none = sparse.csc_array((self._count**2, 0))
        squares = [
            sparse.kron(steps[:, [i]], steps[:, [i]]) * float(noisy) for i, noisy in enumerate(is_noisy)
        ]
        self._to_diffusion = sparse.hstack([none, *squares], format="csr")
        if self._covariances > 1:
            rates, variables, self._second = self._rates.by_state()
            parts = [sparse.kron(steps[:, [i]], unit[:, [j]]) for i, j in zip(rates, variables, strict=True)]
            self._to_jacobian = sparse.hstack([none, *parts], format="csr")

    @property
    def size(self) -> int:
        return self._count * (1 + len(self.scales) + self._count * self._covariances)

    def split(self, vector: np.ndarray) -> Unknowns:
        count = self._count
        end = count * (1 + len(self.scales))
        return Unknowns(
            state=vector[:count],
            slopes=vector[count:end].reshape(count, len(self.scales)),
            covariances=vector[end:].reshape(self._covariances, count, count),
        )

    def whole_state(self, vector: np.ndarray) -> np.ndarray:
        """With the initial values in the parts that are not followed."""
        state = self._base.copy()
        state[self.inputs.positions] = vector[: self._count]
        return state

    def directions(self, slopes: np.ndarray) -> np.ndarray:
        """[input, parameter]: how each parameter changes the inputs, at a fixed time."""
        return np.vstack([slopes, np.diag(self.scales), np.zeros(len(self.scales))])

    def velocity(self, state: np.ndarray, clock: float) -> np.ndarray:
        """dx/dt in a whole state."""
        return np.asarray(self._steps @ self._rates.at(state, clock)[0])

    def drift(self, vector: np.ndarray, clock: float) -> np.ndarray:
        now = self.split(vector)
        state = self.whole_state(vector)
        rates, matrix = self._rates.at(state, clock)
        self._directions[: self._count] = now.slopes
        rate_slopes = matrix @ self._directions

        result = np.empty_like(vector)
        change = self.split(result)
        change.state[:] = self._steps @ rates
        change.slopes[:] = self._steps @ rate_slopes
        if not self._covariances:
            return result

        shape = (-1, self._count, self._count)
        half = self._jacobian_from(matrix) @ _symmetric(now.covariances)
        sizes = np.abs(rates)[:, None]
        if self._covariances > 1:
            jacobian_slopes = self._to_jacobian @ (self._second.at(state, clock)[1] @ self._directions)
            half[1:] += jacobian_slopes.T.reshape(shape) @ now.covariances[0]
            sizes = np.hstack([sizes, np.where(rates < 0, -1, 1)[:, None] * rate_slopes])
        change.covariances[:] = half + half.swapaxes(1, 2) + (self._to_diffusion @ sizes).T.reshape(shape)
        return result

    def jacobian(self, vector: np.ndarray, clock: float) -> np.ndarray:
        """J, which stands for the Jacobian of all the equations."""
        return self._jacobian_from(self._rates.at(self.whole_state(vector), clock)[1])

    def _jacobian_from(self, matrix: sparse.csr_array) -> np.ndarray:
        return np.asarray(self._steps @ matrix.toarray()[:, : self._count])

    def in_every_block(self, jacobian: np.ndarray) -> sparse.csc_array:
        """The matrix A of `solver_for`, written out."""
        own = sparse.csc_array(jacobian)
        for_slopes = sparse.kron(own, sparse.eye_array(len(self.scales)))
        for_covariances = [sparse.kronsum(own, own)] * self._covariances
        return sparse.csc_array(sparse.block_diag([own, for_slopes, *for_covariances]))

    def solver_for(self, matrix: np.ndarray) -> Solver:
        """Solves (I - c A) y = b, where `matrix` is I - c J, and A has J in each block of the equations.

        The blocks also drive each other, but only one way, which Newton's method makes up for.
        """
        factors = linalg.lu_factor(matrix, check_finite=False)
        if self._covariances:
            # There A is C -> J C + C J', so this is a Lyapunov equation.
            halved = np.nan_to_num(matrix) - np.eye(self._count) / 2
            balanced, (scale, _) = linalg.matrix_balance(halved, permute=False, separate=True)
            triangle, basis = linalg.schur(balanced)
            inward = basis.T / scale
            outward = scale[:, None] * basis

        def solve(vector: np.ndarray) -> np.ndarray:
            given = self.split(vector)
            solved = linalg.lu_solve(
                factors, np.column_stack([given.state, given.slopes]), check_finite=False
            )
            parts = [solved[:, 0], solved[:, 1:].ravel()]
            if self._covariances:
                sides = inward @ given.covariances @ inward.T
                blocks = [linalg.lapack.dtrsyl(triangle, triangle, side, tranb="T")[0] for side in sides]
                parts.append(_symmetric(outward @ np.array(blocks) @ outward.T).ravel())
            return np.concatenate(parts)

        return solve


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    """Rounding gives a covariance a skew part. That would never decay, and would feed the rest for ever."""
    return np.asarray((matrices + matrices.swapaxes(1, 2)) / 2)


def _law(channel: Channel) -> Expr:
    """Where a law turns, each of its two channels gets half of the slope, and not all of it."""
    if channel.cut:
        return channel.law
    parts = [part for part in algebra.nodes_in(channel.law, algebra.Larger) if part.args[1] == ZERO]
    halves = {part: (part.args[0] + algebra.Magnitude(part.args[0])) * algebra.number(0.5) for part in parts}
    return algebra.substitute(channel.law, halves) if halves else channel.law
