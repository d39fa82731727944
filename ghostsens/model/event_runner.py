"""What events do to a state: their order, their assignments, and the chance in both."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.model.network import Network

MOST_EVENTS_AT_ONCE = 1000
# A count that is set to within this of a whole number is that number.
WHOLE_TOLERANCE = 1e-9
_MOST_OUTCOMES = 5000

# Given the probabilities of some alternatives, says which one happens.
Chance = Callable[[Sequence[float]], int]


def at_random(random: np.random.Generator) -> Chance:
    return lambda chances: min(int(np.searchsorted(np.cumsum(chances), random.random())), len(chances) - 1)


def likeliest(chances: Sequence[float]) -> int:
    return int(np.argmax(chances))


class EventRunner:
    def __init__(self, network: Network, contested: Collection[int]) -> None:
        """`contested` are the events whose order among those of equal priority can matter."""
        self._network, self._events, self._contested = network, network.events, contested
        self.triggers = network.compile([event.trigger for event in network.events])
        self._priorities = network.compile([event.priority for event in network.events])
        self._values = [network.compile([value for _, value in e.assignments]) for e in network.events]
        self._volumes = [network.compile(event.volumes) for event in network.events]

    def settle(
        self, state: np.ndarray, clock: float, before: np.ndarray, chance: Chance | None
    ) -> np.ndarray:
        """The state after all events whose trigger has turned true, and those that they set off.

        `before` has the triggers' last values. Without `chance` this is for the rate equations: nothing is
        rounded, and of equal priorities the first goes first.
        """
        pending: list[tuple[int, np.ndarray]] = []
        for _ in range(MOST_EVENTS_AT_ONCE):
            now = self.triggers.at(state, clock)
            pending = [entry for entry in pending if now[entry[0]] or self._events[entry[0]].persistent]
            pending += [(i, self._assigned(i, state, clock)) for i in np.flatnonzero(now > before).tolist()]
            if not pending:
                return state
            before = now
            index, values = pending.pop(self._next([entry[0] for entry in pending], state, clock, chance))
            event = self._events[index]
            if not event.uses_trigger_values:
                values = self._assigned(index, state, clock)
            if event.volumes:
                values = values * self._volumes[index].at(state, clock)
            state = state.copy()
            for (position, _), value in zip(event.assignments, values, strict=True):
                is_count = position < len(self._network.species)
                if chance and not (math.isfinite(value) and (value >= -0.5 or not is_count)):
                    raise bad_assignment(event.id)
                state[position] = _rounded(value, chance) if chance and is_count else value
        raise endless_events(event.id)

    def _assigned(self, index: int, state: np.ndarray, clock: float) -> np.ndarray:
        """The values of an event; per volume, if the volume is to be that at its execution."""
        values = self._values[index].at(state, clock)
        if not self._events[index].volumes:
            return values
        with np.errstate(all="ignore"):
            return values / self._volumes[index].at(state, clock)

    def _next(self, waiting: list[int], state: np.ndarray, clock: float, chance: Chance | None) -> int:
        """The place among the waiting events of the one that goes first."""
        priorities = self._priorities.at(state, clock)[waiting]
        first = int(np.argmax(priorities))
        tied = [i for i in np.flatnonzero(priorities == priorities[first]) if waiting[i] in self._contested]
        if chance is None or first not in tied or len(tied) < 2:
            return first
        return int(tied[chance([1 / len(tied)] * len(tied))])

    def outcomes(self, state: np.ndarray, clock: float, before: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Every way in which `settle` can end, with its probability."""
        found = []
        scripts: list[list[int]] = [[]]
        while scripts:
            replay = _Replay(scripts.pop())
            found.append((self.settle(state, clock, before, replay), replay.probability))
            scripts += replay.untried
            if len(found) > _MOST_OUTCOMES:
                raise GhostsensError(
                    f"Events that fire together can end in more than {_MOST_OUTCOMES:,} ways, which is too "
                    "many to list. Sample with --engine copasi or native."
                )
        return found


class _Replay:
    """A Chance that follows a script of choices. Past its end it takes the first alternative, and keeps
    scripts for the others."""

    def __init__(self, script: list[int]) -> None:
        self._script = script
        self._made: list[int] = []
        self.probability = 1.0
        self.untried: list[list[int]] = []

    def __call__(self, chances: Sequence[float]) -> int:
        scripted = len(self._made) < len(self._script)
        choice = self._script[len(self._made)] if scripted else 0
        if not scripted:
            self.untried += [[*self._made, other] for other in range(1, len(chances))]
        self._made.append(choice)
        self.probability *= chances[choice]
        return choice


def _rounded(count: float, chance: Chance) -> float:
    """Up or down, so that the mean stays."""
    whole = math.floor(max(count, 0) + WHOLE_TOLERANCE)
    fraction = count - whole
    if fraction < WHOLE_TOLERANCE:
        return whole
    return whole + 1 - chance([fraction, 1 - fraction])


def bad_assignment(event: str) -> GhostsensError:
    return GhostsensError(
        f"Event '{event}' sets a count below zero, or a value that is not a number. Correct its assignments."
    )


def endless_events(event: str) -> GhostsensError:
    return GhostsensError(f"Event '{event}' keeps setting off events without time passing. Break the circle.")
