"""What can affect what, from the structure of a network alone."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ghostsens.model.algebra import Expr, fold, number, substitute, symbols_in
from ghostsens.model.network import Event, Network, Role, assigned_by
from ghostsens.model.timing.stepping import just_after
from ghostsens.model.timing.timetable import Timetable, fixed_times, steps_in

# Conservation laws are the null space of a matrix of whole numbers, found in floating point.
_ZERO_EIGENVALUE = 1e-9  # a smaller eigenvalue is rounding...
_ZERO_COMPONENT = 1e-7  # ...and so is a smaller component of a unit eigenvector


def reachable(start: Iterable[Any], neighbours: Callable[[Any], set[Any]]) -> list[Any]:
    """These nodes of a graph and all that they lead to, in the order of their distance."""
    found = list(start)
    known = set(found)
    for node in found:  # which grows meanwhile
        if new := neighbours(node) - known:
            known |= new
            found += sorted(new)
    return found


class Influence:
    """The dependencies between parts of the state, up to a time horizon.

    Parts of the state are given by their positions, and channels by their indices.

    Attributes:
        state: The one that it starts from.
        events: Those that may fire before the horizon.
    """

    def __init__(
        self,
        network: Network,
        horizon: float = math.inf,
        state: np.ndarray | None = None,
        timed_events: bool = True,
    ) -> None:
        """Starts from `state`, or else the initial state. Without `timed_events`, those count as past."""
        self._network = network
        self.state = Timetable(network).initial_state if state is None else state
        self.events = [event for event in network.events if self._can_fire(event, horizon)]
        if not timed_events:
            self.events = [event for event in self.events if network.positions_in(event.trigger)]
        self._parents = self._find_parents()
        self._at_rest: dict[Expr, Expr] = {}

    def _can_fire(self, event: Event, horizon: float) -> bool:
        """False only for an event at fixed times, all of which are past the horizon."""
        times = fixed_times(event, self._network)
        if times is None or event.role is Role.RANDOM_START:
            return True
        _, stepwise = steps_in(event.trigger, self._network)
        return not stepwise or bool((times <= just_after(horizon)).any())

    def _find_parents(self) -> list[set[int]]:
        """For each part of the state, those that affect it directly."""
        network = self._network
        parents: list[set[int]] = [set() for _ in network.state]
        for channel in network.channels:
            for position, _ in channel.change:
                parents[position] |= network.positions_in(channel.propensity)
        for position, rate in network.rate_rules:
            parents[position] |= network.positions_in(rate)
        for event in self.events:
            for position, value in event.assignments:
                parents[position] |= network.positions_in(event.trigger, event.priority, value)
        return parents

    @cached_property
    def assigned(self) -> set[int]:
        """Parts of the state that an event may set."""
        return assigned_by(self.events)

    @cached_property
    def changing(self) -> set[int]:
        """Parts of the state that may ever change."""
        return self._changing_with(self.live_channels)

    def _changing_with(self, live: set[int]) -> set[int]:
        network = self._network
        moved = [network.channels[index].moved for index in live]
        return self.assigned.union(network.flowing, network.draws, *moved)

    @cached_property
    def live_channels(self) -> set[int]:
        """Channels that may ever fire. What a live one changes may let further ones fire."""
        network = self._network
        positions = set(range(len(network.state)))
        live: set[int] = set()
        while True:
            changing = self._changing_with(live)
            # A trial settles most channels far more quickly than their formulas do.
            trial = self.state + np.isin(np.arange(len(positions)), list(changing))
            enabled = set(np.flatnonzero(network.propensities.at(trial) > 0).tolist()) - live
            if not enabled:
                fixed = self._values_at(positions - changing)
                for index in set(range(len(network.channels))) - live:
                    law = fold(network.channels[index].propensity, network.constants)
                    rate = substitute(law, fixed)
                    if not (rate.is_Number and rate.is_nonpositive):
                        enabled.add(index)
            if not enabled:
                return live
            live |= enabled

    def _values_at(self, positions: Iterable[int]) -> dict[Expr, Expr]:
        """The starting values of these parts of the state, by their symbols."""
        return {self._network.symbols[position]: number(self.state[position]) for position in positions}

    def at_rest(self, expr: Expr) -> Expr:
        """The expression with numbers for its constants and for the parts of the state that never change."""
        if expr not in self._at_rest:
            fixed = self._values_at(self._network.positions_in(expr) - self.changing)
            self._at_rest[expr] = fold(substitute(expr, fixed), self._network.constants)
        return self._at_rest[expr]

    def with_idle_variables(self, expr: Expr) -> Expr:
        """The expression with the initial value, in constants, of each variable that never changes."""
        network = self._network
        idle = [at for at in network.positions_in(expr) - self.changing if at >= len(network.species)]
        return substitute(expr, {network.symbols[at]: network.start[at] for at in idle}) if idle else expr

    def may_hold_a_zero(self, expr: Expr) -> bool:
        """Whether a constant in the expression is 0, or a part of the state in it never changes."""
        if self._network.positions_in(expr) - self.changing:
            return True
        return any(self._network.constants.get(symbol.name) == 0 for symbol in symbols_in(expr))

    def upstream(self, positions: Iterable[int]) -> frozenset[int]:
        """These parts of the state and all that can affect them."""
        return frozenset(self.nearest_first(positions))

    def nearest_first(self, positions: Iterable[int]) -> list[int]:
        """The same, in the order of their distance."""
        return reachable(sorted(positions), self._parents.__getitem__)

    @cached_property
    def conserved(self) -> set[int]:
        """Parts of the state that are in a total which no reaction changes."""
        steps = self._network.stoichiometry[sorted(self.live_channels)]  # [channel, position]
        eigenvalues, eigenvectors = np.linalg.eigh(steps.T @ steps)
        conservation_laws = eigenvectors[:, eigenvalues < _ZERO_EIGENVALUE]  # [position, law]
        is_conserved = (np.abs(conservation_laws) > _ZERO_COMPONENT).any(axis=1)
        return set(np.flatnonzero(is_conserved).tolist())

    @cached_property
    def remembered(self) -> frozenset[int]:
        """Parts of the state whose initial value may never be forgotten, since an event can store it too."""
        stored = assigned_by(event for event in self.events if event.role is not Role.RECORDING)
        return self.upstream(stored & self.conserved) | self.conserved
