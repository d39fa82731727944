"""A control for the difference within a pair. See "A martingale control" in docs/pairs.md.

For any function u of the time and the state, and with A the generator of a copy at its own values,

    M = u(T) - u(0) - the integral of (du/dt + A u)

has the mean 0 (Dynkin's formula). With u the expected value of an observable at its time T, as the likelihood
ratio has fitted it, M is nearly all the noise of that observable. The integral is taken at one random time in
each interval, which leaves it unbiased.
"""

from dataclasses import dataclass

import numpy as np

from ghostsens.estimators.likelihood_ratio.control_variate.transient import TransientControls
from ghostsens.model.program import Program

# Rough seconds for each channel and feature at a node, and for each number in the table of u.
_SECONDS_PER_NUMBER = 1.2e-8
_SECONDS_PER_COEFFICIENT = 1e-10


@dataclass(frozen=True, eq=False)
class Martingale:
    controls: TransientControls
    propensities: Program  # of the study's channels, on the state of one copy
    variables: int  # so many at the start of that state are the study's

    @property
    def nodes(self) -> int:
        return len(self.controls.table)

    @property
    def numbers(self) -> int:
        """That are worked on at once, for each pair."""
        return int(np.prod(self.controls.table.shape[:3])) + self.nodes * len(self.propensities)

    @property
    def seconds(self) -> float:
        """For each pair, without its stops at the nodes."""
        at_a_node = 2 * (len(self.propensities) + 2 * len(self.controls.basis))
        return (
            _SECONDS_PER_NUMBER * self.nodes * at_a_node + _SECONDS_PER_COEFFICIENT * self.controls.table.size
        )

    def random_nodes(self, pairs: int, random: np.random.Generator) -> np.ndarray:
        """[pair, interval], as times."""
        edges = self.controls.edges
        return edges[:-1] + np.diff(edges) * random.random((pairs, self.nodes))

    def half_differences(
        self, starts: np.ndarray, at_nodes: np.ndarray, at_outputs: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray:
        """Half of M in the first copy less M in the second, [pair, output, function].

        Args:
            starts, at_nodes, at_outputs: States, [copy, variable, pair, row]. The first has one row.
            nodes: [pair, interval].
        """
        controls = self.controls
        at_the_start = self._features(starts)[:, 0]
        at_the_end = np.einsum("pob,obf->pof", self._features(at_outputs), controls.ends)
        # An output at time 0 has nothing in the table, and no martingale.
        at_the_end[:, controls.outputs == 0] = 0

        levels, rates = self._shares_of_the_points(nodes)
        generated = self._generated(at_nodes[0], nodes) - self._generated(at_nodes[1], nodes)
        shares = levels[..., None] * generated[:, :, None]  # [pair, interval, point, feature]
        shares += rates[..., None] * self._features(at_nodes)[:, :, None]
        shares[:, 0, 0] += at_the_start
        expected = shares.reshape(len(nodes), -1) @ controls.table.reshape(-1, controls.table.shape[-1])
        return np.asarray(at_the_end - expected.reshape(at_the_end.shape)) / 2

    def _features(self, states: np.ndarray) -> np.ndarray:
        """Those of the first copy less those of the second, [pair, row, feature]."""
        first, second = (
            self.controls.basis(own[: self.variables].reshape(self.variables, -1)) for own in states
        )
        return (first - second).T.reshape(*states.shape[2:], -1)

    def _generated(self, states: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """A on each feature, in one copy, [pair, interval, feature]."""
        flat = states.reshape(len(states), -1)
        generated = self.controls.basis.generate(
            flat[: self.variables], self.propensities(flat, nodes.ravel())
        )
        return generated.T.reshape(*nodes.shape, -1)

    def _shares_of_the_points(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In u and in du/dt at each node, times its interval's width. Each is [pair, interval, point]."""
        edges = self.controls.edges
        pieces = self.controls.table.shape[1] - 1
        widths = np.diff(edges)
        position = ((nodes - edges[:-1]) / widths * pieces)[..., None]
        piece = np.minimum(np.floor(position), pieces - 1)
        points = np.arange(pieces + 1)
        levels = widths[:, None] * np.maximum(1 - np.abs(position - points), 0)
        rates = pieces * (1.0 * (points == piece + 1) - (points == piece))
        return levels, rates
