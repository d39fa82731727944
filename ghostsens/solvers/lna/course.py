"""A solution of the equations over time, across events and steps."""

import math
import time as wall
import warnings
from typing import Any

import numpy as np

from ghostsens.core.wording import roughly
from ghostsens.model.timing.stepping import JUST_AFTER_ZERO, just_before
from ghostsens.solvers.lna.equations import Equations, Slopes
from ghostsens.solvers.lna.jumps import Jumps
from ghostsens.solvers.lna.stiff import Tolerances, stiff_solver
from ghostsens.solvers.ode.switches import SWITCH_TOLERANCE, first_change, interpolated

_FEWEST_STEPS = 100  # where a law or a trigger follows the time; longer steps could miss a short pulse
_MOST_JUMPS_IN_A_ROW = 200  # with next to no time between them, as when a state slides along a threshold
_NEXT_TO_NO_TIME = 1e-8  # of the time
# At a step in a law, or a count near zero, the absolute tolerance can be finer than the solver can go.
_SLACK_GROWTH = 100.0
_MOST_SLACK = 1e6
_STEPS_WITH_SLACK = 4  # after so many good ones, the hard place is taken to be past
_HUGE = 1e150  # a solution that gets here has exploded


class Unsolved(Exception):
    """The solution cannot go on. The message says why, as a clause."""


class OutOfTime(Unsolved):
    """It could, with more time."""


class Course:
    """A `stepping.Process`.

    Attributes:
        vector: The unknowns at the time that it has reached.
        jumps: What happens at its events and steps.
        last_jump: The time of the last of those.
        times, states: The path so far, at each step of the solver.
    """

    def __init__(self, equations: Equations, horizon: float, scale: float, deadline: float) -> None:
        """`scale` is the length of time that is of interest, and `deadline` is as time.time()."""
        self._equations = equations
        self._horizon = horizon
        self._deadline = deadline
        self.jumps = Jumps(equations)
        timetable = self.jumps.timetable
        network = equations.network
        follows_time = network.uses_time and timetable.what_flows() and math.isinf(timetable.last_step())
        self._max_step = scale / _FEWEST_STEPS if follows_time else math.inf

        self.vector = np.zeros(equations.size)
        first = equations.split(self.vector)
        starts = Slopes(equations.inputs, [network.start[i] for i in equations.inputs.positions])
        first.state[:], matrix = starts.at(network.declared_state, 0.0)
        first.slopes[:] = matrix @ equations.directions(first.slopes)
        self._tolerances = Tolerances(equations, scale * equations.velocity(network.declared_state, 0.0))

        self._time = 0.0
        self._first_clock = 0.0  # of the present stretch
        self._solver: Any = None
        self._known_until = 0.0  # by the solver's last step
        self._before_switch: float | None = None  # if that ends at a switch, a time just before it
        self._jumps_in_a_row = 0
        self._good_steps = 0
        self.last_jump = -math.inf
        self.next_step = 0.0
        self._jump(self.vector, -JUST_AFTER_ZERO, 0.0, timetable.triggers_before_start)
        self.times = [0.0]
        self.states = [equations.split(self.vector).state.copy()]

    def advance(self, time: float) -> None:
        while self._time < min(time, self.next_step):
            if self._time >= self._known_until:
                self._step()
            self._time = min(time, self._known_until)
            if self._time == self._solver.t:
                self.vector = self._solver.y
            else:
                self.vector = self._solver.dense_output()(self._time)
            if self._before_switch is not None and self._time == self._known_until:
                before = self._solver.dense_output()(self._before_switch)
                self._jump(before, self._clock(self._before_switch), self._clock(self._time))
                self._find_next_step()

    def settle_at(self, moment: float) -> None:
        if moment > self._first_clock:
            self._jump(self.vector, self._clock(moment), moment)

    def begin_stretch(self, clock: float) -> None:
        self._jump(self.vector, self._first_clock, clock)
        self._find_next_step()

    def _find_next_step(self) -> None:
        self.next_step = self.jumps.timetable.next_step(
            self._equations.whole_state(self.vector), self._first_clock
        )

    def _clock(self, time: float) -> float:
        """The time as laws and triggers see it: inside the stretch, so that they see no step at its ends."""
        return max(self._first_clock, min(time, just_before(self.next_step)))

    def _jump(
        self, before: np.ndarray, early: float, clock: float, triggers: np.ndarray | None = None
    ) -> None:
        after = self.jumps.across(before, early, self.vector, clock, triggers)
        self._first_clock = clock
        self._start_anew()
        if after is None:
            return
        is_at_once = self._time - self.last_jump < _NEXT_TO_NO_TIME * self._time
        self._jumps_in_a_row = is_at_once * (self._jumps_in_a_row + 1)
        if self._jumps_in_a_row > _MOST_JUMPS_IN_A_ROW:
            raise Unsolved(f"a law or a trigger keeps switching to and fro at time {roughly(self._time, 3)}")
        self.vector = after
        self._tolerances.slack = 1.0
        self.last_jump = self._time

    def _start_anew(self) -> None:
        self._solver = None
        self._known_until = self._time
        self._before_switch = None

    def _step(self) -> None:
        """One step of the solver, which ends early if a switch changes in it."""
        if wall.time() > self._deadline:
            raise OutOfTime("the time ran out. Try a larger --max-seconds, or fewer parameters")
        sides = self.jumps.sides(self.vector, self._clock(self._time)) if len(self.jumps) else None
        while not self._try_step():
            if self._tolerances.slack >= _MOST_SLACK:
                raise Unsolved(
                    f"the rate equations explode, or have no solution, after time {roughly(self._time, 3)}"
                )
            self._tolerances.slack *= _SLACK_GROWTH
            self._good_steps = 0
            self._start_anew()
        self._good_steps += 1
        if self._good_steps % _STEPS_WITH_SLACK == 0:
            self._tolerances.slack = max(self._tolerances.slack / _SLACK_GROWTH, 1.0)
        solver = self._solver
        self._known_until = solver.t
        if sides is not None and (bracket := self._bracket(sides)):
            self._before_switch, self._known_until = bracket
        reached = solver.y if self._known_until == solver.t else solver.dense_output()(self._known_until)
        self.times.append(self._known_until)
        self.states.append(self._equations.split(reached).state.copy())

    def _try_step(self) -> bool:
        if not np.abs(self.vector).max(initial=0) < _HUGE:
            return False
        tolerances = self._tolerances.at(self.vector)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if self._solver is None:
                span = (self._time, min(self.next_step, self._horizon))
                self._solver = stiff_solver(
                    self._equations, self._clock, span, self.vector, tolerances, self._max_step
                )
            self._solver.atol = tolerances
            self._solver.step()
        return bool(self._solver.status != "failed" and np.isfinite(self._solver.y).all())

    def _bracket(self, sides: np.ndarray) -> tuple[float, float] | None:
        """Times just before and just after the first change of a switch in the solver's last step, if any."""
        vector_at = self._solver.dense_output()
        end = self._solver.t
        states_at = interpolated(lambda time: self._equations.whole_state(vector_at(time)), self._time, end)

        def watch(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            clocks = np.maximum(self._first_clock, np.minimum(times, just_before(self.next_step)))
            return self.jumps.watch(states_at(times), clocks)

        found = first_change(watch, sides, self._time, end)
        if found is None:
            return None
        margin = SWITCH_TOLERANCE * end
        return max(found[0] - margin, self._time), min(found[1] + margin, end)
