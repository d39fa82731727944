"""The states that a network can reach inside a box, and the generator of its master equation on them."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.model.timetable import Timetable
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights

MOST_STATES = 3_000_000
_WIDEST_FRONT = 40_000  # of states as they are listed: an early sign that there will be too many
_DEEPEST = 300_000


def too_many_states(why: str) -> GhostsensError:
    return GhostsensError(
        f"The states will not fit in a finite state projection: {why}. Observe fewer species, lower "
        "--system-size, or sample with --engine copasi or native."
    )


def heed_deadline(deadline: float, doing: str) -> None:
    if time.time() > deadline:
        raise too_many_states(f"the time ran out while {doing}")


@dataclass(frozen=True, eq=False)
class Box:
    low: np.ndarray
    high: np.ndarray


class StateSpace:
    """Breadth first from some seeds, so that conservation laws cost nothing. Species that are not upstream
    of an observable stay at their initial count."""

    def __init__(
        self, study: Study, timetable: Timetable, seeds: np.ndarray, clock: float, box: Box, deadline: float
    ) -> None:
        """`seeds` is [variable, seed]; `places` then says where each is among `states`, or -1 if outside."""
        network = study.network
        self._study, self._clock, self._box = study, clock, box
        self._channels = np.array(
            [c for c in sorted(study.influence.live_channels) if study.links.feeds[c].any()], dtype=int
        )
        self._steps = network.stoichiometry[self._channels] * np.isin(
            np.arange(len(network.state)), list(study.links.relevant)
        )
        self._index: dict[bytes, int] = {}
        self.places, front = self._admit(seeds)
        layers, edges, exits, chances = [], [], [], []
        while front.shape[1]:
            first = len(self._index) - front.shape[1]
            layers.append(front)
            rates = network.propensities(front, clock)
            check_states(network, front, rates)
            channel, source = np.nonzero(rates[self._channels])
            before = timetable.triggers(front[:, source], clock)
            fired = front[:, source] + self._steps[channel].T
            targets, origins, branch_chances = run_events(timetable, fired, before, clock)
            channel, source = channel[origins], source[origins]
            chances.append(branch_chances)
            check_states(network, targets, rates)
            places, front = self._admit(targets)
            edges.append(np.array([channel, first + source, places], dtype=np.int32))
            exits.append(targets[:, places < 0])
            if len(self._index) > MOST_STATES or len(layers) > _DEEPEST:
                raise too_many_states(f"there are more than {len(self._index):,}")
            if front.shape[1] > _WIDEST_FRONT and len(layers) > 1:
                raise too_many_states("too many species vary independently")
            heed_deadline(deadline, "listing them")
        self.states = np.concatenate([seeds[:, :0], *layers], axis=1)
        self._edges = np.concatenate([np.zeros((3, 0), np.int32), *edges], axis=1)
        self._chances = np.concatenate([np.zeros(0), *chances])  # of an edge, once its channel fires
        self._exits = np.concatenate([seeds[:, :0], *exits], axis=1)
        self._rates = network.propensities(self.states, clock)
        del self._index

    def __len__(self) -> int:
        return int(self.states.shape[1])

    def _admit(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place of each state, and those among them that are new."""
        inside = ((states >= self._box.low[:, None]) & (states <= self._box.high[:, None])).all(axis=0)
        rows = np.ascontiguousarray(states[:, inside].T) + 0.0
        index, known = self._index, len(self._index)
        found = np.array(
            [index.setdefault(key, len(index)) for key in rows.view(f"V{8 * len(states)}").ravel().tolist()],
            dtype=np.int64,
        )
        places = np.full(states.shape[1], -1)
        places[inside] = found
        new = np.empty((len(index) - known, len(states)))
        new[found[found >= known] - known] = rows[found >= known]
        return places, new.T

    def _matrix(self, rates: np.ndarray) -> sparse.csc_array:
        channel, source, target = self._edges
        values, inside = rates[self._channels[channel], source] * self._chances, target >= 0
        flows = sparse.coo_array(
            (values[inside], (target[inside], source[inside])), shape=(len(self), len(self))
        )
        return sparse.csc_array(
            flows - sparse.diags_array(np.bincount(source, values, len(self)).astype(float))
        )

    def generator(self) -> sparse.csc_array:
        """dp/dt = generator @ p. What leaves the box is lost."""
        return self._matrix(self._rates)

    def generator_slopes(self, scores: Weights) -> list[sparse.csc_array]:
        terms, slopes = scores.rates(self.states, self._clock), []
        for mixing in scores.mixing.T:
            rates = np.zeros_like(self._rates)
            rates[scores.channels[mixing != 0]] = terms[mixing != 0] * mixing[mixing != 0, None]
            slopes.append(self._matrix(rates))
        return slopes

    @property
    def leaky(self) -> np.ndarray:
        return self._edges[1, self._edges[2] < 0]

    def leaks(self, probabilities: np.ndarray) -> np.ndarray:
        """The flow out through each face of the box, [low or high, variable]."""
        leaving = self._edges[2] < 0
        channel, source, _ = self._edges[:, leaving]
        rates = self._rates[self._channels[channel], source] * self._chances[leaving]
        flows = rates * np.abs(probabilities[source])
        return np.array([self._exits < self._box.low[:, None], self._exits > self._box.high[:, None]]) @ flows


def run_events(
    timetable: Timetable, states: np.ndarray, before: np.ndarray, clock: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What becomes of states, [variable, state], by the events whose triggers were `before` and have turned
    true. Returns the outcomes, the state that each comes from, and its probability from there."""
    due = (timetable.triggers(states, clock) > before).any(axis=0)
    origins, chances = np.arange(states.shape[1]), np.ones(states.shape[1])
    if not due.any():
        return states, origins, chances
    changed = [
        (outcome, origin, chance)
        for origin in np.flatnonzero(due)
        for outcome, chance in timetable.events.outcomes(states[:, origin], clock, before[:, origin])
    ]
    outcomes, their_origins, their_chances = map(np.array, zip(*changed, strict=True))
    return (
        np.hstack([states[:, ~due], outcomes.T]),
        np.append(origins[~due], their_origins),
        np.append(chances[~due], their_chances),
    )
