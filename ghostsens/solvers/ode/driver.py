"""Takes one of scipy's solvers through a model's events and steps in time.

The rate equations and the linear noise approximation each say what their unknowns are, and what a jump does
to those.
"""

import math
import time as wall
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ghostsens.core.wording import roughly
from ghostsens.model.timing.stepping import JUST_AFTER_ZERO, just_before
from ghostsens.model.timing.timetable import Timetable
from ghostsens.solvers.ode.switches import SWITCH_TOLERANCE, first_change, interpolated

_MOST_JUMPS_IN_A_ROW = 200  # with next to no time between them, as when a state slides along a threshold
_NEXT_TO_NO_TIME = 1e-8  # of the time
# At a step in a law, or a count near zero, the absolute tolerance can be finer than the solver can go.
_SLACK_GROWTH = 100.0
_MOST_SLACK = 1e6


class Unsolved(Exception):
    """The solution cannot go on. The message says why, as a clause."""


class OutOfTime(Unsolved):
    """It could, with more time."""


class Integration(ABC):
    """A solution under way, as a `stepping.Process`.

    Attributes:
        vector: The unknowns at the time that it has reached.
        slack: A factor on the absolute tolerance, which grows with each failure.
        last_jump: The time of the last event, or jump in a law.
        times, path: The time and what is `_recorded` after each step of the solver, and after each jump.
    """

    largest = math.inf  # an unknown that gets to this has exploded
    finds_brief_switches = True  # those that change and change back within one step of the solver

    def __init__(self, timetable: Timetable, vector: np.ndarray, horizon: float, deadline: float) -> None:
        """`vector` is from before the events of time 0, and `deadline` is as time.time()."""
        self._timetable = timetable
        self._horizon = horizon
        self._deadline = deadline
        self.vector = vector
        self.slack = 1.0
        self.last_jump = -math.inf
        self.next_step = 0.0
        self.times: list[float] = []
        self.path: list[np.ndarray] = []

        self._time = 0.0
        self._first_clock = 0.0  # of the present stretch
        self._solver: Any = None
        self._steps_of_the_solver = 0
        self._known_until = 0.0  # by the solver's last step
        self._before_switch: float | None = None  # if that ends at a switch, a time just before it
        self._jumps_in_a_row = 0
        self._jump(vector, -JUST_AFTER_ZERO, 0.0, timetable.triggers_before_start)
        if not self.times:
            self._record()

    @abstractmethod
    def _state(self, vector: np.ndarray) -> np.ndarray:
        """The network's whole state."""

    @abstractmethod
    def _recorded(self) -> np.ndarray:
        """What to keep of `vector` in the path."""

    @abstractmethod
    def _stepped(self, solver: Any, span: tuple[float, float], clock: Callable[[float], float]) -> Any:
        """The solver after one more step. If it is None, a new one that starts from `vector`."""

    @abstractmethod
    def _watch(self, states: np.ndarray, clocks: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """As a `switches.Watch`, from states [variable, point]. None if there is no switch."""

    @abstractmethod
    def _across(
        self, before: np.ndarray, early: float, clock: float, triggers: np.ndarray
    ) -> np.ndarray | None:
        """The unknowns after a jump from `vector` at this clock; None if there is none.

        `before`, `early` and `triggers` are the unknowns, the clock and the triggers just before it.
        """

    def _is_stuck(self) -> bool:
        """Whether a solver that has not failed should be started anew all the same."""
        return False

    def advance(self, time: float) -> None:
        while self._time < min(time, self.next_step):
            if self._time >= self._known_until:
                self._step()
            solver = self._solver
            self._time = min(time, self._known_until)
            self.vector = solver.y if self._time == solver.t else solver.dense_output()(self._time)
            self._record()
            if self._before_switch is not None and self._time == self._known_until:
                before = solver.dense_output()(self._before_switch)
                self.vector = self._on_the_threshold(before, self.vector)
                self._jump(before, self._clock(self._before_switch), self._clock(self._time))
                self._find_next_step()

    def settle_at(self, moment: float) -> None:
        if moment > self._first_clock:
            self._jump(self.vector, self._clock(moment), moment)

    def begin_stretch(self, clock: float) -> None:
        self._jump(self.vector, self._first_clock, clock)
        self._find_next_step()

    def _find_next_step(self) -> None:
        self.next_step = self._timetable.next_step(self._state(self.vector), self._first_clock)

    def _clock(self, time: float) -> float:
        """The time as laws and triggers see it: inside the stretch, so that they see no step at its ends."""
        return max(self._first_clock, min(time, just_before(self.next_step)))

    def _on_the_threshold(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The unknowns at which a trigger such as X == 6 holds between two others; or else `after`."""
        states = np.column_stack([self._state(before), self._state(after)])
        clock = self._clock(self._time)
        at_the_ends = self._timetable.triggers(states, clock).max(axis=1)
        watched = self._watch(states, np.full(2, clock))
        for first, last in watched[1] if watched else ():
            if first * last < 0:
                between = before + (after - before) * first / (first - last)
                if (self._timetable.triggers.at(self._state(between), clock) > at_the_ends).any():
                    return between
        return after

    def _record(self) -> None:
        self.times.append(self._time)
        self.path.append(self._recorded().copy())

    def _jump(
        self, before: np.ndarray, early: float, clock: float, triggers: np.ndarray | None = None
    ) -> None:
        if triggers is None:
            triggers = self._timetable.triggers.at(self._state(before), early)
        after = self._across(before, early, clock, triggers)
        self._first_clock = clock
        self._start_anew()
        if after is None:
            return
        is_at_once = self._time - self.last_jump < _NEXT_TO_NO_TIME * self._time
        self._jumps_in_a_row = is_at_once * (self._jumps_in_a_row + 1)
        if self._jumps_in_a_row > _MOST_JUMPS_IN_A_ROW:
            raise Unsolved(f"a law or a trigger keeps switching to and fro at time {roughly(self._time, 3)}")
        self.vector = after
        self.last_jump = self._time
        self._record()

    def _start_anew(self) -> None:
        self._solver = None
        self._steps_of_the_solver = 0
        self._known_until = self._time
        self._before_switch = None

    def _step(self) -> None:
        """One step of the solver, which ends early if a switch changes in it."""
        if wall.time() > self._deadline:
            raise OutOfTime("the time ran out. Try a larger --max-seconds, or fewer parameters")
        sides = self._sides_at(self.vector, self._time)
        while not self._try_step():
            if self.slack >= _MOST_SLACK:
                raise Unsolved(
                    f"the rate equations explode, or have no solution, after time {roughly(self._time, 3)}"
                )
            self.slack *= _SLACK_GROWTH
            self._start_anew()
        self._known_until = self._solver.t
        if len(sides) and (bracket := self._bracket(sides)):
            self._before_switch, self._known_until = bracket

    def _sides_at(self, vector: np.ndarray, time: float) -> np.ndarray:
        """[switch]: its value."""
        watched = self._watch(self._state(vector)[:, None], np.array([self._clock(time)]))
        return watched[0][:, 0] if watched else np.zeros(0)

    def ease_off(self) -> None:
        """Takes the slack back by one failure."""
        self.slack = max(self.slack / _SLACK_GROWTH, 1.0)

    def _try_step(self) -> bool:
        if not np.abs(self.vector).max(initial=0) < self.largest or (self._solver and self._is_stuck()):
            return False
        span = (self._time, min(self.next_step, self._horizon))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            solver = self._solver = self._stepped(self._solver, span, self._clock)
        self._steps_of_the_solver += 1
        return bool(solver.status != "failed" and solver.t > self._time and np.isfinite(solver.y).all())

    def _bracket(self, sides: np.ndarray) -> tuple[float, float] | None:
        """Times just before and just after the first change of a switch in the solver's last step, if any."""
        end = self._solver.t
        if not self.finds_brief_switches and np.array_equal(self._sides_at(self._solver.y, end), sides):
            return None
        vector_at = self._solver.dense_output()
        states_at = interpolated(lambda time: self._state(vector_at(time)), self._time, end)

        def watch(times: np.ndarray) -> Any:
            clocks = np.maximum(self._first_clock, np.minimum(times, just_before(self.next_step)))
            return self._watch(states_at(times), clocks)

        found = first_change(watch, sides, self._time, end)
        if found is None:
            return None
        margin = SWITCH_TOLERANCE * end
        return max(found[0] - margin, self._time), min(found[1] + margin, end)
