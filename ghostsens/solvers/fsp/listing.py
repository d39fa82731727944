"""Lists the states that a network can reach inside a box, and the transitions among them."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ghostsens.core.errors import GhostsensError
from ghostsens.diagnostics.occupancy import state_keys
from ghostsens.model.algebra import fold
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import check_states
from ghostsens.solvers.fsp.time_limit import TimeLimit, too_many_states
from ghostsens.study.study import Study

MOST_STATES = 3_000_000  # it bounds the memory of a projection
OUTSIDE = -1  # the place of a state that is not in the box
_WIDEST_FRONT = 40_000  # of states as they are listed: an early sign that there will be too many
_MOST_LAYERS = 300_000  # each is a pass of a Python loop, however few states it has
_MOST_KEPT_STATES = 1_000_000  # in all lists that wait for other values
_MOST_GROWTH = 2  # in volume; a kept list grows to hold a new box, unless that lies far off


@dataclass(frozen=True, eq=False)
class Box:
    """The least and the greatest value of each variable, both included."""

    low: np.ndarray  # [variable]
    high: np.ndarray

    def holds(self, states: np.ndarray) -> np.ndarray:
        """[state], for states [variable, state]."""
        return np.asarray(((states >= self.low[:, None]) & (states <= self.high[:, None])).all(axis=0))

    def beyond(self, states: np.ndarray) -> np.ndarray:
        """[low or high, variable, state]: the faces that each state lies outside of."""
        return np.array([states < self.low[:, None], states > self.high[:, None]])

    def hull(self, other: "Box") -> "Box":
        return Box(low=np.minimum(self.low, other.low), high=np.maximum(self.high, other.high))

    @property
    def volume(self) -> float:
        widths = self.high - self.low + 1
        return float(widths[np.isfinite(widths)].prod())


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """States, and the transitions out of them: a firing with its events. Most arrays are [transition]."""

    box: Box
    states: np.ndarray  # [variable, state]
    places: np.ndarray  # [start]: where each is among the states, or OUTSIDE
    channels: np.ndarray
    sources: np.ndarray  # places among the states
    targets: np.ndarray  # the same, or OUTSIDE
    chances: np.ndarray  # of this outcome, once the channel fires
    gains: np.ndarray  # [tally, transition]: what it adds to each of the network's tallies
    exits: np.ndarray  # [variable, transition that leaves the box]: the state that it leads to

    def within(self, box: Box, starts: np.ndarray) -> "Listing | None":
        """What a search from these starts would list in another box. None if that may not all be here."""
        if not self.box.holds(np.array([box.low, box.high]).T).all():
            return None
        is_a_start = box.holds(starts)
        keys, places = np.unique(
            state_keys(np.hstack([self.states, starts[:, is_a_start]])), return_inverse=True
        )
        count = self.states.shape[1]
        if len(keys) > count or not is_a_start.any():
            return None
        origins = np.argsort(places[:count])[places[count:]]

        is_inside = np.append(box.holds(self.states), False)  # the last stands for OUTSIDE
        stays = is_inside[self.sources] & is_inside[self.targets]
        edges = (self.sources[stays], self.targets[stays])
        graph = sparse.csr_array((np.ones(stays.sum()), edges), shape=(count, count))
        is_reached = np.isfinite(dijkstra(graph, indices=origins, min_only=True, unweighted=True))
        new_places = np.append(np.where(is_reached, np.cumsum(is_reached) - 1, OUTSIDE), OUTSIDE)

        kept = is_reached[self.sources]
        targets = new_places[self.targets]
        leaves = kept & (targets == OUTSIDE)
        had_left = self.targets == OUTSIDE
        exits = self.states[:, self.targets[leaves]]
        exits[:, had_left[leaves]] = self.exits[:, leaves[had_left]]
        start_places = np.full(starts.shape[1], OUTSIDE)
        start_places[is_a_start] = new_places[origins]
        return Listing(
            box=box,
            states=self.states[:, is_reached],
            places=start_places,
            channels=self.channels[kept],
            sources=new_places[self.sources[kept]],
            targets=targets[kept],
            chances=self.chances[kept],
            gains=self.gains[:, kept],
            exits=exits,
        )


class _Numbering:
    """Gives each state in a box a place, in the order in which they are met."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._places: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._places)

    def admit(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place of each of some states, [variable, state], and those that are new, in order of place."""
        inside = self._box.holds(states)
        arrivals = states[:, inside]
        keys = state_keys(arrivals).tolist()
        known = self._places
        first_new = len(known)
        # This runs once for every transition, so it is kept to one look-up.
        found = np.array([known.setdefault(key, len(known)) for key in keys], dtype=np.int64)

        places = np.full(states.shape[1], OUTSIDE)
        places[inside] = found
        is_new = found >= first_new
        new_rows = np.empty((len(known) - first_new, len(states)))
        new_rows[found[is_new] - first_new] = arrivals.T[is_new] + 0.0  # the sum turns -0.0 into 0.0
        return places, new_rows.T


class Lister:
    """Lists states breadth first, so that conservation laws cost nothing.

    Species that are not upstream of an observable stay at their initial count.
    """

    def __init__(self, study: Study, limit: TimeLimit, kept: dict[Any, Listing] | None) -> None:
        """`kept` holds lists from other values of the parameters, and gets those that are made now."""
        network = study.network
        self.timetable = Timetable(network)
        self._network = network
        # These variables would take ever new values, so they stay out of the states.
        self.left_out = [*network.tallies, *(stamp.position for stamp in network.stamps)]
        self._limit = limit
        self._kept = kept
        feeding = [c for c in sorted(study.influence.live_channels) if study.links.feeds[c].any()]
        self._channels = np.array(feeding, dtype=int)
        is_relevant = np.isin(np.arange(len(network.state)), list(study.links.relevant))
        self._steps = network.stoichiometry[self._channels] * is_relevant
        self._continuous = np.flatnonzero(np.isin(self._channels, self.timetable.continuous))

    def __call__(self, starts: np.ndarray, clock: float, box: Box) -> Listing:
        """`starts` is [variable, start]. Laws and triggers are taken at the time `clock`."""
        if self._kept is None:
            return self._search(starts, clock, box)
        network = self._network
        events = tuple(
            event.rewritten(lambda expr: fold(expr, network.constants)) for event in network.events
        )
        key = (
            clock if events else 0.0,
            self.varies_continuously(clock),
            events,
            self._channels.tobytes(),
            self._steps.tobytes(),
        )
        known = self._kept.get(key)
        if known and self._fires_alike(known, clock) and (part := known.within(box, starts)):
            check_states(network, part.states, network.propensities(part.states, clock))
            return part

        listing = None
        if known and (hull := known.box.hull(box)).volume < _MOST_GROWTH * max(box.volume, known.box.volume):
            with suppress(GhostsensError):  # what is wrong may lie outside the box itself
                listing = self._search(starts, clock, hull)
        listing = listing or self._search(starts, clock, box)
        self._kept.pop(key, None)
        self._kept[key] = listing
        while sum(each.states.shape[1] for each in self._kept.values()) > _MOST_KEPT_STATES:
            del self._kept[next(iter(self._kept))]
        return listing.within(box, starts) or self._search(starts, clock, box)

    def _fires_alike(self, listing: Listing, clock: float) -> bool:
        """Whether the same channels can fire in each of its states as when it was made."""
        rates = self._network.propensities(listing.states, clock)
        fired = np.zeros(rates.shape, dtype=bool)
        fired[listing.channels, listing.sources] = True
        return np.array_equal(fired[self._channels], self._can_fire(listing.states, rates, clock))

    def varies_continuously(self, clock: float) -> bool:
        """Whether any rate that matters does so in the stretch that begins at this clock."""
        return bool(len(self._continuous)) and clock > self._network.lead

    def _can_fire(self, states: np.ndarray, rates: np.ndarray, clock: float) -> np.ndarray:
        """[channel that matters, state].

        One whose rate varies may fire later wherever it has its reactants.
        """
        can_fire = rates[self._channels] != 0
        for index in self._continuous if self.varies_continuously(clock) else ():
            consumed = self._steps[index] < 0
            can_fire[index] |= (states[consumed] >= -self._steps[index, consumed, None]).all(axis=0)
        return np.asarray(can_fire)

    def _search(self, starts: np.ndarray, clock: float, box: Box) -> Listing:
        network = self._network
        timetable = self.timetable
        channels = self._channels
        numbering = _Numbering(box)
        places, front = numbering.admit(starts)

        no_states = front[:, :0]
        layers = []
        # A layer can be a single state, so its channels, sources and targets are kept as one small array.
        indices = [np.zeros((3, 0), np.int32)]
        chances = [np.zeros(0)]
        tallies = list(network.tallies)
        gains = [no_states[tallies]]
        exits = [no_states]
        while front.shape[1]:
            first_place = len(numbering) - front.shape[1]
            layers.append(front)
            rates = network.propensities(front, clock)
            check_states(network, front, rates)

            fired, sources = np.nonzero(self._can_fire(front, rates, clock))
            before = front[:, sources]
            triggers = timetable.triggers(before, clock)
            outcomes, origins, own_chances = run_events(
                timetable, before + self._steps[fired].T, triggers, clock
            )
            check_states(network, outcomes, rates)
            gains.append(outcomes[tallies])
            outcomes[self.left_out] = 0

            targets, front = numbering.admit(outcomes)
            own_channels = channels[fired[origins]]
            own_sources = first_place + sources[origins]
            indices.append(np.array([own_channels, own_sources, targets], dtype=np.int32))
            chances.append(own_chances)
            exits.append(outcomes[:, targets == OUTSIDE])
            if len(numbering) > min(MOST_STATES, self._limit.most_states) or len(layers) > _MOST_LAYERS:
                raise too_many_states(f"there are more than {len(numbering):,}")
            if front.shape[1] > _WIDEST_FRONT and len(layers) > 1:
                raise too_many_states("too many species vary independently")
            self._limit.heed("listing them")

        all_channels, all_sources, all_targets = np.concatenate(indices, axis=1)
        return Listing(
            box=box,
            states=np.concatenate([no_states, *layers], axis=1),
            places=places,
            channels=all_channels,
            sources=all_sources,
            targets=all_targets,
            chances=np.concatenate(chances),
            gains=np.concatenate(gains, axis=1),
            exits=np.concatenate(exits, axis=1),
        )


def run_events(
    timetable: Timetable, states: np.ndarray, before: np.ndarray, clock: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What becomes of some states by the events whose triggers have turned true.

    Args:
        states: [variable, state].
        before: [event, state]: what the triggers were.

    Returns:
        The outcomes, [variable, outcome].
        The index of the state that each comes from.
        The probability of each, from there.
    """
    count = states.shape[1]
    due = (timetable.triggers(states, clock) > before).any(axis=0)
    if not due.any():
        return states, np.arange(count), np.ones(count)

    found = [
        (outcome, origin, chance)
        for origin in np.flatnonzero(due)
        for outcome, chance in timetable.events.outcomes(states[:, origin], clock, before[:, origin])
    ]
    outcomes, origins, chances = zip(*found, strict=True)
    untouched = np.flatnonzero(~due)
    return (
        np.hstack([states[:, ~due], np.array(outcomes).T]),
        np.append(untouched, origins),
        np.append(np.ones(len(untouched)), chances),
    )
