"""A solution of the equations over time, across events and steps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ghostsens.solvers.lna.equations import Equations, Slopes
from ghostsens.solvers.lna.jumps import Jumps
from ghostsens.solvers.lna.stiff import Tolerances, stiff_solver
from ghostsens.solvers.ode.driver import Integration

_FEWEST_STEPS = 100  # where a law or a trigger follows the time; longer steps could miss a short pulse
_STEPS_WITH_SLACK = 4  # after so many good ones, a hard place is taken to be past


class NoiseIntegration(Integration):
    """Its path has the parts of the state that the equations follow.

    Attributes:
        jumps: What happens at its events and steps.
    """

    largest = 1e150

    def __init__(self, equations: Equations, horizon: float, scale: float, deadline: float) -> None:
        """`scale` is the length of time that is of interest, and `deadline` is as time.time()."""
        self._equations = equations
        self.jumps = Jumps(equations)
        timetable = self.jumps.timetable
        network = equations.network
        follows_time = network.uses_time and timetable.what_flows() and math.isinf(timetable.last_step())
        self._max_step = scale / _FEWEST_STEPS if follows_time else math.inf
        self._tolerances = Tolerances(equations, scale * equations.velocity(network.declared_state, 0.0))

        vector = np.zeros(equations.size)
        first = equations.split(vector)
        starts = Slopes(equations.inputs, [network.start[i] for i in equations.inputs.positions])
        first.state[:], matrix = starts.at(network.declared_state, 0.0)
        first.slopes[:] = matrix @ equations.directions(first.slopes)
        super().__init__(timetable, vector, horizon, deadline)

    def _state(self, vector: np.ndarray) -> np.ndarray:
        return self._equations.whole_state(vector)

    def _recorded(self) -> np.ndarray:
        return self._equations.split(self.vector).state

    def _stepped(self, solver: Any, span: tuple[float, float], clock: Callable[[float], float]) -> Any:
        if solver is not None and self._steps_of_the_solver % _STEPS_WITH_SLACK == 0:
            self.ease_off()
        tolerances = self.slack * self._tolerances.at(self.vector)
        solver = solver or stiff_solver(self._equations, clock, span, self.vector, tolerances, self._max_step)
        solver.atol = tolerances
        solver.step()
        return solver

    def _watch(self, states: np.ndarray, clocks: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self.jumps.watch(states, clocks) if len(self.jumps) else None

    def _across(
        self, before: np.ndarray, early: float, clock: float, triggers: np.ndarray
    ) -> np.ndarray | None:
        after = self.jumps.across(before, early, self.vector, clock, triggers)
        if after is not None:
            self.slack = 1.0
        return after
