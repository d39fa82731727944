"""What events do to a state: their order, their assignments, and the chance in both.

See "Time and events" in docs/models.md.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.tolerances import ROUNDING
from ghostsens.model.network import Event, Network, Role

MOST_EVENTS_AT_ONCE = 1000  # a longer cascade is taken to be endless
LOWEST_COUNT = -0.5  # down to here, the nearest whole number is 0
_MOST_OUTCOMES = 5000  # each costs a replay of the events, and their number multiplies with every choice

# Given the probabilities of some alternatives, says which one happens.
Chance = Callable[[Sequence[float]], int]


def at_random(random: np.random.Generator) -> Chance:
    """A Chance that draws one random number for each choice."""

    def draw(chances: Sequence[float]) -> int:
        choice = int(np.searchsorted(np.cumsum(chances), random.random()))
        return min(choice, len(chances) - 1)  # by rounding, the chances may add up to less than 1

    return draw


def likeliest(chances: Sequence[float]) -> int:
    """A Chance that takes the likeliest alternative, and the first of equals."""
    return int(np.argmax(chances))


@dataclass(kw_only=True, slots=True)
class _Triggered:
    """An event that waits for its turn."""

    index: int
    values: np.ndarray  # [assignment], as they were when its trigger turned true
    executions: int  # of other events at this moment, before that


@dataclass(frozen=True, eq=False, kw_only=True)
class Execution:
    """One in a cascade of events."""

    event: int
    state: np.ndarray  # just before it
    triggered_before: int  # the execution of the cascade before which it was triggered; perhaps itself


class EventRunner:
    """Runs a network's events on one state at a time.

    Attributes:
        triggers: Gives 1 or 0 for each event.
    """

    def __init__(self, network: Network, contested: Collection[int]) -> None:
        """`contested` are the events whose order among those of equal priority can matter."""
        events = network.events
        self._events = events
        self._species_count = len(network.species)
        self._contested = contested
        self.triggers = network.compile([event.trigger for event in events])
        self._priorities = network.compile([event.priority for event in events])
        self._values = [network.compile(event.values) for event in events]
        self._volumes = [network.compile(event.volumes) for event in events]

    def settle(
        self,
        state: np.ndarray,
        clock: float,
        before: np.ndarray,
        chance: Chance | None,
        log: list[Execution] | None = None,
    ) -> np.ndarray:
        """The state after all events whose trigger has turned true, and those that they set off.

        Args:
            state: [variable]. It is not changed.
            before: The last values of the triggers, [event].
            chance: Breaks ties and rounds counts. None is for the rate equations: nothing is rounded, and
                of equal priorities the first goes first.
            log: Gains each execution.
        """
        waiting: list[_Triggered] = []
        for executions in range(MOST_EVENTS_AT_ONCE):
            now = self.triggers.at(state, clock)
            waiting = [entry for entry in waiting if now[entry.index] or self._events[entry.index].persistent]
            for index in np.flatnonzero(now > before).tolist():
                values = self._new_values(index, state, clock)
                waiting.append(_Triggered(index=index, values=values, executions=executions))
            if not waiting:
                return state
            before = now
            first = waiting.pop(self._first_in_turn(waiting, state, clock, chance))
            if log is not None:
                log.append(Execution(event=first.index, state=state, triggered_before=first.executions))
            state = self._execute(first, state, clock, chance)
        raise endless_events(self._events[first.index].id)

    def outcomes(self, state: np.ndarray, clock: float, before: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Every way in which `settle` can end, with its probability."""
        found = []
        scripts: list[list[int]] = [[]]
        while scripts:
            replay = _Replay(scripts.pop())
            outcome = self.settle(state, clock, before, replay)
            found.append((outcome, replay.probability))
            scripts += replay.untried
            if len(found) > _MOST_OUTCOMES:
                raise GhostsensError(
                    f"Events that fire together can end in more than {_MOST_OUTCOMES:,} ways, which is too "
                    "many to list. Sample with --engine copasi or native."
                )
        return found

    def leaves_a_choice(self, state: np.ndarray, clock: float, before: np.ndarray) -> bool:
        """Whether `settle` can end in more than one way."""
        replay = _Replay([])
        self.settle(state, clock, before, replay)
        return bool(replay.untried)

    def _new_values(self, index: int, state: np.ndarray, clock: float) -> np.ndarray:
        """The values of an event; per volume, if the volume is to be that at its execution."""
        values = self._values[index].at(state, clock)
        if not self._events[index].volumes:
            return values
        with np.errstate(all="ignore"):
            return values / self._volumes[index].at(state, clock)

    def _first_in_turn(
        self, waiting: list[_Triggered], state: np.ndarray, clock: float, chance: Chance | None
    ) -> int:
        """The place among the waiting events of the one that goes first."""
        if len(waiting) == 1:
            return 0
        indices = [entry.index for entry in waiting]
        priorities = self._priorities.at(state, clock)[indices]
        first = int(np.argmax(priorities))
        highest = np.flatnonzero(priorities == priorities[first])
        tied = [place for place in highest if indices[place] in self._contested]
        if chance is None or first not in tied or len(tied) < 2:
            return first
        return int(tied[chance([1 / len(tied)] * len(tied))])

    def _execute(
        self, triggered: _Triggered, state: np.ndarray, clock: float, chance: Chance | None
    ) -> np.ndarray:
        """A copy of the state, with the assignments of one event made."""
        index = triggered.index
        event = self._events[index]
        values = triggered.values if event.uses_trigger_values else self._new_values(index, state, clock)
        if event.volumes:
            values = values * self._volumes[index].at(state, clock)

        state = state.copy()
        for (position, _), value in zip(event.assignments, values, strict=True):
            if chance is None and (event.role is not Role.QUEUEING or math.isfinite(value)):
                state[position] = value
                continue
            is_count = position < self._species_count
            if not math.isfinite(value) or (is_count and value < LOWEST_COUNT):
                raise bad_assignment(event)
            assert chance is not None
            state[position] = _rounded(value, chance) if is_count else value
        return state


class _Replay:
    """A Chance that follows a script of choices, and past its end takes the first alternative.

    Attributes:
        probability: That of the choices made so far.
        untried: Scripts that lead to the alternatives that it passed over.
    """

    def __init__(self, script: list[int]) -> None:
        self._script = script
        self._made: list[int] = []
        self.probability = 1.0
        self.untried: list[list[int]] = []

    def __call__(self, chances: Sequence[float]) -> int:
        if len(self._made) < len(self._script):
            choice = self._script[len(self._made)]
        else:
            choice = 0
            self.untried += [[*self._made, other] for other in range(1, len(chances))]
        self._made.append(choice)
        self.probability *= chances[choice]
        return choice


def _rounded(count: float, chance: Chance) -> float:
    """Rounds a count up or down, so that its mean stays."""
    whole = math.floor(max(count, 0) + ROUNDING)
    fraction = count - whole
    if fraction < ROUNDING:
        return whole
    goes_up = chance([fraction, 1 - fraction]) == 0
    return whole + 1 if goes_up else whole


class NoPlaceLeft(GhostsensError):
    """For a delayed event. With more places, the run may succeed."""


def bad_assignment(event: Event) -> GhostsensError:
    if event.role is Role.QUEUEING:
        return NoPlaceLeft(
            f"Event '{event.id}' is pending too many times at once, or its delay is below zero or no number. "
            "Correct the delay, or model the wait with intermediate species."
        )
    if event.role is Role.RANDOM_START:
        return GhostsensError(
            "A random initial value is a count below zero, or is not a number. Correct its draw, for "
            "instance with max(0, ...)."
        )
    return GhostsensError(
        f"Event '{event.id}' sets a count below zero, or a value that is not a number. Correct its "
        "assignments."
    )


def endless_events(event: str) -> GhostsensError:
    return GhostsensError(f"Event '{event}' keeps setting off events without time passing. Break the circle.")
