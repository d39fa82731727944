"""What happens to the slopes and the covariance where an event fires or a law jumps. See docs/method.md.

A switch is a comparison or a floor. One that changes at the time T, where h(x, k, T) reaches its threshold,
moves with any input: dT = -(dh at a fixed time) / (dh/dt along the path). With f the velocity, and g
what the events do,

    dx after  =  dg(dx before + f before dT, dk, dT)  -  f after dT
"""

from functools import cache

import numpy as np

from ghostsens.model.algebra import ONE
from ghostsens.model.timing.event_runner import Execution
from ghostsens.model.timing.timetable import Timetable
from ghostsens.solvers.lna.equations import Equations, Slopes
from ghostsens.solvers.ode.switches import gap_of, gaps_in, switches_in

_SAME = 1e-6  # relative, for two velocities or two shifts of a time
_KINKS_TO_IGNORE = 4  # a switch that has so often left the velocity as it was is no jump


class Jumps:
    """Attributes:
    timetable: That of the network.
    ambiguous: [parameter]: whether it has parted two switches that changed at the same moment.
    shifts: [parameter]: how it moves the last jump, in time.
    """

    def __init__(self, equations: Equations) -> None:
        network = equations.network
        self._equations = equations
        self.timetable = Timetable(network)
        in_triggers = switches_in([event.trigger for event in network.events])
        switches = list(dict.fromkeys([*in_triggers, *switches_in(equations.rates)]))
        self._sides = network.compile(switches)
        gaps = [gap_of(each) for each in switches]
        self._watched = network.compile([*switches, *gaps_in(switches)])
        self._gaps = Slopes(equations.inputs, gaps)
        self._is_in_a_trigger = np.arange(len(switches)) < len(in_triggers)
        self._kinks = np.zeros(len(switches), dtype=int)
        self._of_event = cache(self._slopes_of_event)
        self.ambiguous = np.zeros(len(equations.scales), dtype=bool)
        self.shifts = np.zeros(len(equations.scales))

    def __len__(self) -> int:
        return len(self._sides)

    def sides(self, vector: np.ndarray, clock: float) -> np.ndarray:
        """The value of each switch; 0 for those that are known to be mere kinks."""
        sides = np.nan_to_num(self._sides.at(self._equations.whole_state(vector), clock))
        return np.where(self._kinks < _KINKS_TO_IGNORE, sides, 0)

    def watch(self, states: np.ndarray, clocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same in many whole states, and the gaps; each is [switch, point]."""
        sides, gaps = np.split(np.nan_to_num(self._watched(states, clocks)), [len(self)])
        return np.where(self._kinks[:, None] < _KINKS_TO_IGNORE, sides, 0), gaps

    def across(
        self, before: np.ndarray, early: float, vector: np.ndarray, clock: float, triggers: np.ndarray
    ) -> np.ndarray | None:
        """The unknowns after a jump; None if there is none.

        Args:
            before, early, triggers: The unknowns, the clock and the triggers just before it.
            vector, clock: The unknowns and the clock just after the switches have changed, before any event.
        """
        equations = self._equations
        earlier_state = equations.whole_state(before)
        changed = np.flatnonzero(self.sides(before, early) != self.sides(vector, clock))
        log: list[Execution] = []
        state = self.timetable.events.settle(equations.whole_state(vector), clock, triggers, None, log)
        if not (len(changed) or log):
            return None

        # The directions are the parameters and then, for the covariance, each variable.
        result = vector.copy()
        after = equations.split(result)
        count, parameters = after.slopes.shape
        directions = equations.directions(after.slopes)
        if len(after.covariances):
            directions = np.hstack([directions, np.eye(len(directions), count)])
        arriving = equations.velocity(earlier_state, early)
        leaving = equations.velocity(state, clock)
        if not log and np.allclose(arriving, leaving, rtol=_SAME, atol=_SAME * np.abs(arriving).max()):
            self._kinks[changed] += ~self._is_in_a_trigger[changed]
            shifts = np.zeros(directions.shape[1])
        else:
            shifts = self._shifts(changed, earlier_state, early, arriving, directions)
        self.shifts = shifts[:parameters]

        directions[:count] += np.outer(arriving, shifts)
        directions[-1] = shifts
        moved = self._through_events(log, clock, directions)[:count] - np.outer(leaving, shifts)
        after.state[:] = state[equations.inputs.positions]
        after.slopes[:] = moved[:, :parameters]
        if len(after.covariances):
            after.covariances[:] = moved[:, parameters:] @ after.covariances @ moved[:, parameters:].T
        return result

    def _shifts(
        self,
        changed: np.ndarray,
        state: np.ndarray,
        clock: float,
        velocity: np.ndarray,
        directions: np.ndarray,
    ) -> np.ndarray:
        """[direction]: dT."""
        if not len(changed):
            return np.zeros(directions.shape[1])
        gaps = self._gaps.at(state, clock)[1][changed].toarray()
        speeds = gaps[:, : len(velocity)] @ velocity + gaps[:, -1]
        with np.errstate(all="ignore"):
            shifts = np.nan_to_num(-(gaps @ directions) / speeds[:, None], posinf=0, neginf=0)
        spread = np.ptp(shifts, axis=0)[: len(self.ambiguous)]
        self.ambiguous |= spread > _SAME * (abs(clock) + np.abs(shifts).max(axis=0)[: len(self.ambiguous)])
        return np.asarray(shifts.mean(axis=0))

    def _through_events(self, log: list[Execution], clock: float, directions: np.ndarray) -> np.ndarray:
        network = self._equations.network
        columns = self._equations.inputs.columns
        history = [directions]  # before each execution
        for now, execution in enumerate(log):
            event = network.events[execution.event]
            per_volume, volumes = self._of_event(execution.event)
            then = execution.triggered_before if event.uses_trigger_values else now
            values, by_value = per_volume.at(log[then].state, clock)
            sizes, by_size = volumes.at(execution.state, clock)
            changes = sizes[:, None] * (by_value @ history[then]) + values[:, None] * (by_size @ history[now])
            history.append(history[now].copy())
            for (position, _), change in zip(event.assignments, changes, strict=True):
                if network.symbols[position] in columns:
                    history[-1][columns[network.symbols[position]]] = change
        return history[-1]

    def _slopes_of_event(self, index: int) -> tuple[Slopes, Slopes]:
        """Of its values per volume, and of the volumes."""
        event = self._equations.network.events[index]
        volumes = event.volumes or [ONE] * len(event.assignments)
        inputs = self._equations.inputs
        return Slopes(inputs, event.values_per_volume), Slopes(inputs, volumes)
