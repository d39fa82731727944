"""What can affect what, from the structure of a network alone."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.model.algebra import TIME, ZERO, Expr, fold, number, substitute, symbols_in, varies
from ghostsens.model.network import Event, Network, Role, assigned_by
from ghostsens.model.timing.stepping import just_after
from ghostsens.model.timing.timetable import Timetable, steps_in

# Conservation laws are the null space of a matrix of whole numbers, found in floating point.
_ZERO_EIGENVALUE = 1e-9  # a smaller eigenvalue is rounding...
_ZERO_COMPONENT = 1e-7  # ...and so is a smaller component of a unit eigenvector


@dataclass(frozen=True, kw_only=True)
class _Activity:
    """What may ever happen from some state on."""

    live_channels: set[int]
    changing: set[int]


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
        network = self._network
        step_times, stepwise = steps_in(event.trigger, network)
        is_unforeseen = network.positions_in(event.trigger) or any(map(varies, step_times)) or not stepwise
        if is_unforeseen or event.role is Role.RANDOM_START:
            return True
        times = network.compile(step_times).at(self.state)
        trigger_at_start = fold(substitute(event.trigger, {TIME: ZERO}), network.constants)
        fires_at_start = trigger_at_start != ZERO and not event.starts_true
        return bool((times <= just_after(horizon)).any() or fires_at_start)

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
                for expr in (event.trigger, event.priority, value):
                    parents[position] |= network.positions_in(expr)
        return parents

    @cached_property
    def assigned(self) -> set[int]:
        """Parts of the state that an event may set."""
        return assigned_by(self.events)

    @property
    def live_channels(self) -> set[int]:
        """Channels that may ever fire."""
        return self._activity.live_channels

    @property
    def changing(self) -> set[int]:
        """Parts of the state that may ever change."""
        return self._activity.changing

    @cached_property
    def _activity(self) -> _Activity:
        """Spreads from the starting state: what a live channel changes may let further channels fire."""
        network = self._network
        positions = set(range(len(network.state)))
        changing = self.assigned | network.flowing | set(network.draws)
        live: set[int] = set()
        while True:
            # A trial settles most channels far more quickly than their formulas do.
            trial = self.state + np.isin(np.arange(len(positions)), list(changing))
            enabled = set(np.flatnonzero(network.propensities.at(trial) > 0).tolist()) - live
            if not enabled:
                fixed = self._values_at(positions - changing)
                for index in set(range(len(network.channels))) - live:
                    law = fold(network.channels[index].propensity, network.constants)
                    if _may_be_positive(substitute(law, fixed)):
                        enabled.add(index)
            if not enabled:
                return _Activity(live_channels=live, changing=changing)
            live |= enabled
            moved: set[int] = set()
            for index in enabled:
                moved.update(position for position, _ in network.channels[index].change)
            changing |= moved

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
        found = sorted(positions)
        known = set(found)
        for position in found:  # which grows meanwhile
            if new := self._parents[position] - known:
                known |= new
                found += sorted(new)
        return found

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


def _may_be_positive(rate: Expr) -> bool:
    return not (rate.is_Number and rate.is_nonpositive)
