"""What can affect what, from the structure of a network alone."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ghostsens.model.algebra import TIME, ZERO, Expr, fold, number, substitute, varies
from ghostsens.model.network import Event, Network
from ghostsens.model.timetable import Timetable, just_after, steps_in


class Influence:
    """The dependencies between parts of the state, up to a time horizon."""

    def __init__(
        self,
        network: Network,
        horizon: float = math.inf,
        state: np.ndarray | None = None,
        timed_events: bool = True,
    ) -> None:
        """From the initial state on, or from `state`. Without `timed_events`, those count as past."""
        self._network = network
        self._state = Timetable(network).initial_state if state is None else state
        self.events = [event for event in network.events if self._can_fire(event, horizon)]
        if not timed_events:
            self.events = [event for event in self.events if network.positions_in(event.trigger)]
        self._parents: list[set[int]] = [set() for _ in network.state]
        for channel in network.channels:
            for position, _ in channel.change:
                self._parents[position] |= network.positions_in(channel.propensity)
        for event in self.events:
            for position, value in event.assignments:
                for expr in (event.trigger, event.priority, value):
                    self._parents[position] |= network.positions_in(expr)

    def _can_fire(self, event: Event, horizon: float) -> bool:
        candidates = steps_in(event.trigger, self._network)[0]
        if self._network.positions_in(event.trigger) or any(map(varies, candidates)):
            return True
        times = self._network.compile(candidates).at(self._state)
        clock = fold(substitute(event.trigger, {TIME: ZERO}), self._network.constants)
        return bool((times <= just_after(horizon)).any() or (clock != ZERO and not event.starts_true))

    @cached_property
    def assigned(self) -> set[int]:
        return {position for event in self.events for position, _ in event.assignments}

    @cached_property
    def _reach(self) -> tuple[set[int], set[int]]:
        """Channels that may ever fire and parts of the state that may ever change."""
        network = self._network
        laws = [fold(channel.propensity, network.constants) for channel in network.channels]
        changing, live = set(self.assigned), set[int]()
        while True:
            fixed = {s: number(self._state[i]) for i, s in enumerate(network.symbols) if i not in changing}
            rates = {i: substitute(law, fixed) for i, law in enumerate(laws) if i not in live}
            woken = {i for i, rate in rates.items() if not (rate.is_Number and rate.is_nonpositive)}
            if not woken:
                return live, changing
            live |= woken
            changing |= {position for i in woken for position, _ in network.channels[i].change}

    @property
    def live_channels(self) -> set[int]:
        return self._reach[0]

    @property
    def changing(self) -> set[int]:
        return self._reach[1]

    def at_rest(self, expr: Expr) -> Expr:
        """The expression with numbers for its constants and for the parts of the state that never change."""
        network = self._network
        fixed = {
            network.symbols[i]: number(self._state[i]) for i in network.positions_in(expr) - self.changing
        }
        return fold(substitute(expr, fixed), network.constants)

    def upstream(self, positions: Iterable[int]) -> frozenset[int]:
        """These parts of the state and all that can affect them."""
        found = set(positions)
        pending = list(found)
        while pending:
            new = self._parents[pending.pop()] - found
            found |= new
            pending += new
        return frozenset(found)

    @cached_property
    def conserved(self) -> set[int]:
        """Parts of the state whose initial value is never forgotten."""
        steps = self._network.stoichiometry[sorted(self.live_channels)]
        values, vectors = np.linalg.eigh(steps.T @ steps)
        return set(np.flatnonzero((np.abs(vectors[:, values < 1e-9]) > 1e-7).any(axis=1)).tolist())
