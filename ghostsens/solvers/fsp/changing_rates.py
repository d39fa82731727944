"""The master equation with rates that vary continuously with time. See "The exact engine" in docs/method.md.

It takes adaptive implicit steps, since such models are often stiff as well.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ghostsens.model.network import Network
from ghostsens.model.timing.stepping import just_before
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights
from ghostsens.solvers.fsp.state_space import StateSpace
from ghostsens.solvers.fsp.time_limit import TimeLimit, too_many_states

# An L-stable, diagonally implicit method of order 4 with an error estimate of order 3 (Hairer and Wanner,
# Solving Ordinary Differential Equations II, table IV.6.5). Its last stage is the solution.
_GAMMA = 1 / 4
_TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_ERROR_WEIGHTS = _TABLEAU[-1] - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]
_NODES = _TABLEAU.sum(axis=1)
_ORDER = 4
_SAFETY = 0.85
_STEP_FACTORS = (0.2, 5.0)
_FIRST_STEP = 1e-3  # of the stretch
_SHORTEST_STEP = 1e-12  # of the time; a jump in a rate is stepped over at this length

_LEAST_PROBABILITY = 1e-12  # the error in a less likely state is weighed as if it had this
_LEAST_SLOPE = 1e-3  # likewise, for the size of the derivatives by the log of a parameter
_MOST_BAND_ENTRIES = 5e7

# The stages could miss a pulse or a corner. So a step ends wherever a rate stops being smooth.
_SCAN_POINTS = 257
_SCAN_DEGREE = 10
_SCAN_STATES = 8
# In tolerances: of a rate's largest value in a piece, and in firings. A slope jumps at a corner, so a step
# that passes one by a little is off by as much.
_SMOOTH = 0.1
_NEGLIGIBLE_FIRINGS = 1e-3
_NARROWEST_PIECE = 1e-8  # of the stretch
_GRID = np.linspace(0, 1, _SCAN_POINTS)
_POLYNOMIALS = np.linalg.qr(np.polynomial.legendre.legvander(2 * _GRID - 1, _SCAN_DEGREE))[0]


class ChangingRates:
    """Takes a solution, [state, 1 + parameter], through one stretch."""

    def __init__(
        self, network: Network, space: StateSpace, scores: Weights, limit: TimeLimit, tolerance: float
    ) -> None:
        self._network = network
        self._space = space
        self._scores = scores
        self._limit = limit
        self._tolerance = tolerance
        self._step = 0.0

        # The states are put in the order that gives the narrowest band.
        count = len(space)
        moves = space.moves()
        targets, flows = moves.coords
        pattern = sparse.csr_array((np.ones(moves.nnz), (targets, flows % count)), shape=(count, count))
        self._order = reverse_cuthill_mckee(pattern)
        place = np.argsort(self._order)
        self._states = np.ascontiguousarray(space.states[:, self._order])
        rows = place[targets]
        columns = place[flows % count]
        flows = flows // count * count + columns
        self._moves = sparse.csc_array((moves.data, (rows, flows)), shape=moves.shape)

        self._width = width = int(np.abs(rows - columns).max(initial=0))
        height = 3 * width + 1  # LAPACK's layout of a band
        if height * count > _MOST_BAND_ENTRIES:
            raise too_many_states("its rates vary with time, and its species vary too widely")
        entries = columns * height + 2 * width + rows - columns
        self._to_band = sparse.csc_array(
            (moves.data, (entries, flows)), shape=(height * count, moves.shape[1])
        )
        by_term = [
            sparse.kron(mixing[:, None], self._moves[:, channel * count : (channel + 1) * count])
            for channel, mixing in zip(scores.channels, scores.mixing, strict=True)
        ]
        self._to_sources = sparse.hstack(by_term, format="csr") if by_term else None

    def advance(self, solution: np.ndarray, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The solution at the end, and what has left through each face of the box on the way."""
        solution = np.ascontiguousarray(solution[self._order].T)
        last_clock = just_before(end)
        firings = np.zeros((len(self._network.channels), len(self._order)))
        self._step = self._step or _FIRST_STEP * (end - start)
        now = start
        for stop in self._ends_of_pieces(start, last_clock)[:-1] + [end]:
            while now < stop:
                is_last = self._step >= stop - now
                step = stop - now if is_last else self._step
                after, error, rates = self._try(solution, np.minimum(now + step * _NODES, last_clock), step)
                factor = np.clip(_SAFETY * max(error, 1e-10) ** (-1 / _ORDER), *_STEP_FACTORS)
                is_accepted = error <= 1 or step < _SHORTEST_STEP * end
                if is_accepted:
                    solution = after
                    firings += step * rates * np.abs(solution[0])
                    now = stop if is_last else now + step
                self._step = max(step * factor, self._step if is_accepted and is_last else 0.0)
                self._limit.heed("solving")
        place = np.argsort(self._order)
        return solution.T[place], self._space.leaks_by(firings[:, place])

    def _try(
        self, solution: np.ndarray, clocks: np.ndarray, step: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """One step, on [1 + parameter, state].

        Gives the result, its error in tolerances, and the last rates.
        """
        width = self._width
        slopes = np.zeros((len(clocks), solution.size))  # each times the step
        for index, clock in enumerate(clocks):
            known = solution + (_TABLEAU[index, :index] @ slopes[:index]).reshape(solution.shape)
            rates = self._network.propensities(self._states, clock)
            if not rates.min() >= 0:
                check_states(self._network, self._states, rates)
            band = (self._to_band @ (-_GAMMA * step * rates.ravel())).reshape(len(self._order), -1).T
            band[2 * width] += 1
            factors, pivots, _ = dgbtrf(band, width, width, overwrite_ab=True)

            stage = known.copy()
            stage[0] = dgbtrs(factors, width, width, known[0], pivots)[0]
            if self._to_sources is not None:
                flows = self._scores.rates(self._states, clock) * stage[0]
                flows[np.isnan(flows)] = 0  # as for 0 times the log of 0
                stage[1:] += _GAMMA * step * (self._to_sources @ flows.ravel()).reshape(stage[1:].shape)
            stage[1:] = dgbtrs(factors, width, width, stage[1:].T, pivots)[0].T
            slopes[index] = (stage - known).ravel() / _GAMMA

        # One more solve takes the fast modes, which the method damps, out of the estimate.
        raw = (_ERROR_WEIGHTS @ slopes).reshape(solution.shape)
        errors = dgbtrs(factors, width, width, raw.T, pivots)[0].T
        in_probabilities = np.sqrt(np.sum(errors[0] ** 2 / (np.abs(stage[0]) + _LEAST_PROBABILITY)))
        in_slopes = np.abs(errors[1:]).sum() / (np.abs(stage[1:]).sum() + _LEAST_SLOPE)
        return stage, float(max(in_probabilities, in_slopes)) / self._tolerance, rates

    def _ends_of_pieces(self, start: float, end: float) -> list[float]:
        """Of the longest pieces that are found on which every rate is a smooth function of the time."""
        spread = np.unique(np.linspace(0, len(self._order) - 1, _SCAN_STATES).astype(int))
        examples = np.union1d(spread, self._states.argmax(axis=1))
        states = np.repeat(self._states[:, examples], _SCAN_POINTS, axis=1)

        def is_smooth(low: float, high: float) -> bool:
            self._limit.heed("solving")
            clocks = np.tile(low + (high - low) * _GRID, len(examples))
            rates = self._network.propensities(states, clocks).reshape(-1, _SCAN_POINTS)
            misses = np.abs(rates - rates @ _POLYNOMIALS @ _POLYNOMIALS.T).max(axis=1)
            allowed = _SMOOTH * np.abs(rates).max(axis=1) + _NEGLIGIBLE_FIRINGS / (high - low)
            return not (misses > self._tolerance * allowed).any()

        ends = [start]
        while ends[-1] < end and not is_smooth(ends[-1], end):
            good, bad = ends[-1], end
            while bad - good > _NARROWEST_PIECE * (end - start):
                middle = (good + bad) / 2
                good, bad = (middle, bad) if is_smooth(ends[-1], middle) else (good, middle)
            ends.append(bad)
        return [*ends[1:], end]
