"""Which parts of the state, and which channels, can affect each function of a study."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ghostsens.model.algebra import Expr
from ghostsens.model.influence import Influence
from ghostsens.model.network import Network


class Links:
    """Found from the structure of the network alone. A part of the state is named by its position.

    Attributes:
        upstream: For each function, the parts of the state that it holds and all that can affect those.
        relevant: What is upstream of any function.
        groups: The functions, by what is upstream of them.
        varying: [function]: whether it can change at all.
        feeds: [channel, function]: whether the channel changes anything upstream of the function.
    """

    def __init__(self, network: Network, influence: Influence, functions: Sequence[Expr]) -> None:
        self._network = network
        self._influence = influence
        held = [network.positions_in(function) for function in functions]
        self.upstream = [influence.upstream(positions) for positions in held]
        self.relevant = frozenset[int]().union(*self.upstream)
        self.varying = np.array([bool(positions & influence.changing) for positions in held])

        self.groups: dict[frozenset[int], list[int]] = {}
        for function, upstream in enumerate(self.upstream):
            self.groups.setdefault(upstream, []).append(function)

        self.feeds = np.zeros((len(network.channels), len(functions)), dtype=bool)
        for upstream, members in self.groups.items():
            self.feeds[:, members] = network.stoichiometry[:, sorted(upstream)].any(axis=1, keepdims=True)

    def downstream_of(self, positions: set[int]) -> np.ndarray:
        """[function]: whether any of these parts of the state is upstream of it."""
        return np.array([bool(positions & upstream) for upstream in self.upstream])

    @cached_property
    def relevant_steps(self) -> np.ndarray:
        """[channel, variable]: what the channels that can fire do to the relevant parts of the state."""
        stoichiometry = self._network.stoichiometry
        cells = np.ix_(sorted(self._influence.live_channels), sorted(self.relevant))
        steps = np.zeros_like(stoichiometry)
        steps[cells] = stoichiometry[cells]
        return steps
