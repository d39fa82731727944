"""The states that a network can reach inside a box, and the generator of its master equation on them."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from ghostsens.core.errors import GhostsensError
from ghostsens.diagnostics.occupancy import state_keys
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights
from ghostsens.study.study import Study

MOST_STATES = 3_000_000  # it bounds the memory of a projection
_WIDEST_FRONT = 40_000  # of states as they are listed: an early sign that there will be too many
_MOST_LAYERS = 300_000  # each is a pass of a Python loop, however few states it has
_OUTSIDE = -1  # the place of a state that is not in the box


def too_many_states(why: str) -> GhostsensError:
    """The refusal of a model that is too large for the exact engine."""
    return GhostsensError(
        f"The states will not fit in a finite state projection: {why}. Observe fewer species, lower "
        "--system-size, or sample with --engine copasi or native."
    )


def heed_deadline(deadline: float, doing: str) -> None:
    """Refuses the model if the deadline, a value of `time.time()`, has passed."""
    if time.time() > deadline:
        raise too_many_states(f"the time ran out while {doing}")


@dataclass(frozen=True, eq=False)
class Box:
    """The least and the greatest value of each variable, both included."""

    low: np.ndarray  # [variable]
    high: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class _Transitions:
    """The ways out of the states: a firing, and the events that it sets off. Arrays are [transition]."""

    channels: np.ndarray
    sources: np.ndarray  # places among the states
    targets: np.ndarray  # the same, or _OUTSIDE
    chances: np.ndarray  # of this outcome, once the channel fires
    gains: np.ndarray  # [tally, transition]: what it adds to each of the network's tallies
    exits: np.ndarray  # [variable, transition that leaves the box]: the state that it leads to


class _Numbering:
    """Gives each state in a box a place, in the order in which they are met."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._places: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._places)

    def admit(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place of each of some states, [variable, state], and those that are new, in order of place."""
        inside = ((states >= self._box.low[:, None]) & (states <= self._box.high[:, None])).all(axis=0)
        arrivals = states[:, inside]
        keys = state_keys(arrivals).tolist()
        known = self._places
        first_new = len(known)
        # This runs once for every transition, so it is kept to one look-up.
        found = np.array([known.setdefault(key, len(known)) for key in keys], dtype=np.int64)

        places = np.full(states.shape[1], _OUTSIDE)
        places[inside] = found
        is_new = found >= first_new
        new_rows = np.empty((len(known) - first_new, len(states)))
        new_rows[found[is_new] - first_new] = arrivals.T[is_new] + 0.0  # the sum turns -0.0 into 0.0
        return places, new_rows.T


class StateSpace:
    """The states in a box that can be reached from some starts.

    They are listed breadth first, so that conservation laws cost nothing. Species that are not upstream of
    an observable stay at their initial count.

    Attributes:
        states: [variable, state].
        places: [start]: where each is among `states`, or -1 if it is outside the box.
    """

    def __init__(
        self, study: Study, timetable: Timetable, starts: np.ndarray, clock: float, box: Box, deadline: float
    ) -> None:
        """`starts` is [variable, start]. Laws and triggers are taken at the time `clock`."""
        self._study = study
        self._clock = clock
        self._box = box
        numbering = _Numbering(box)
        self.places, front = numbering.admit(starts)
        self.states, self._transitions = self._search(timetable, numbering, front, deadline)
        self._rates = study.network.propensities(self.states, clock)  # [channel, state]

    def _search(
        self, timetable: Timetable, numbering: _Numbering, front: np.ndarray, deadline: float
    ) -> tuple[np.ndarray, _Transitions]:
        """All states and their transitions, layer by layer from a first front, [variable, state]."""
        study = self._study
        network = study.network
        feeding = [c for c in sorted(study.influence.live_channels) if study.links.feeds[c].any()]
        channels = np.array(feeding, dtype=int)
        is_relevant = np.isin(np.arange(len(network.state)), list(study.links.relevant))
        steps = network.stoichiometry[channels] * is_relevant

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
            rates = network.propensities(front, self._clock)
            check_states(network, front, rates)

            fired, sources = np.nonzero(rates[channels])
            before = front[:, sources]
            triggers = timetable.triggers(before, self._clock)
            outcomes, origins, own_chances = run_events(
                timetable, before + steps[fired].T, triggers, self._clock
            )
            check_states(network, outcomes, rates)
            if tallies:  # they would grow for ever, so they stay out of the states
                gains.append(outcomes[tallies])
                outcomes[tallies] = 0

            targets, front = numbering.admit(outcomes)
            own_channels = channels[fired[origins]]
            own_sources = first_place + sources[origins]
            indices.append(np.array([own_channels, own_sources, targets], dtype=np.int32))
            chances.append(own_chances)
            exits.append(outcomes[:, targets == _OUTSIDE])
            _refuse_if_too_many(states=len(numbering), layers=len(layers), front=front.shape[1])
            heed_deadline(deadline, "listing them")

        all_channels, all_sources, all_targets = np.concatenate(indices, axis=1)
        transitions = _Transitions(
            channels=all_channels,
            sources=all_sources,
            targets=all_targets,
            chances=np.concatenate(chances),
            gains=np.concatenate(gains, axis=1),
            exits=np.concatenate(exits, axis=1),
        )
        return np.concatenate([no_states, *layers], axis=1), transitions

    def __len__(self) -> int:
        return int(self.states.shape[1])

    def generator(self) -> sparse.csc_array:
        """dp/dt = generator @ p. What leaves the box is lost."""
        return self._generator_from(self._rates)

    def generator_slopes(self, scores: Weights) -> list[sparse.csc_array]:
        """The derivative of the generator by the log of each parameter."""
        return [self._generator_from(rate_slopes) for rate_slopes in self._rate_slopes(scores)]

    def _rate_slopes(self, scores: Weights) -> Iterator[np.ndarray]:
        """For each parameter, [channel, state]."""
        terms = scores.rates(self.states, self._clock)  # [term, state]
        for mixing in scores.mixing.T:
            used = mixing != 0
            rate_slopes = np.zeros_like(self._rates)
            rate_slopes[scores.channels[used]] = terms[used] * mixing[used, None]
            yield rate_slopes

    def fluxes(self, scores: Weights) -> np.ndarray:
        """[tally, state, 1 + parameter]: how fast each tally grows, and the derivatives of that."""
        transitions = self._transitions
        fluxes = np.zeros((len(transitions.gains), len(self), 1 + len(scores)))
        for flux, gains in zip(fluxes, transitions.gains, strict=True):
            for column, rates in enumerate(chain([self._rates], self._rate_slopes(scores))):
                flows = rates[transitions.channels, transitions.sources] * transitions.chances
                flux[:, column] = np.bincount(transitions.sources, flows * gains, len(self))
        return fluxes

    def _generator_from(self, rates: np.ndarray) -> sparse.csc_array:
        """[to state, from state], for these rates, [channel, state]."""
        transitions = self._transitions
        sources = transitions.sources
        targets = transitions.targets
        values = rates[transitions.channels, sources] * transitions.chances
        inside = targets != _OUTSIDE
        shape = (len(self), len(self))
        inflow = sparse.coo_array((values[inside], (targets[inside], sources[inside])), shape=shape)
        outflow = np.bincount(sources, values, len(self)).astype(float)
        return sparse.csc_array(inflow - sparse.diags_array(outflow))

    @property
    def leaky(self) -> np.ndarray:
        """The places of the states from which the box can be left, once for each way."""
        return self._transitions.sources[self._transitions.targets == _OUTSIDE]

    def leaks(self, probabilities: np.ndarray) -> np.ndarray:
        """The flow out through each face of the box, [low or high, variable], from probabilities [state]."""
        transitions = self._transitions
        leaving = transitions.targets == _OUTSIDE
        sources = transitions.sources[leaving]
        rates = self._rates[transitions.channels[leaving], sources] * transitions.chances[leaving]
        flows = rates * np.abs(probabilities[sources])
        below = transitions.exits < self._box.low[:, None]
        above = transitions.exits > self._box.high[:, None]
        return np.array([below, above]) @ flows


def _refuse_if_too_many(*, states: int, layers: int, front: int) -> None:
    if states > MOST_STATES or layers > _MOST_LAYERS:
        raise too_many_states(f"there are more than {states:,}")
    if front > _WIDEST_FRONT and layers > 1:
        raise too_many_states("too many species vary independently")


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

    outcomes = []
    origins = []
    chances = []
    for origin in np.flatnonzero(due):
        for outcome, chance in timetable.events.outcomes(states[:, origin], clock, before[:, origin]):
            outcomes.append(outcome)
            origins.append(origin)
            chances.append(chance)
    untouched = np.flatnonzero(~due)
    return (
        np.hstack([states[:, ~due], np.array(outcomes).T]),
        np.append(untouched, origins),
        np.append(np.ones(len(untouched)), chances),
    )
