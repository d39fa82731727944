"""The deterministic rate equations of a network, and their solution across events and steps in time."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA

from ghostsens.model.network import Network
from ghostsens.model.timing.event_runner import NoPlaceLeft
from ghostsens.model.timing.stepping import just_before, reach
from ghostsens.model.timing.timetable import Timetable
from ghostsens.solvers.ode.switches import first_change, gap_of, interpolated, switches_in

_ROUGH_TOLERANCE = 1e-4
_MOST_ROUGH_STEPS = 3000
_HUGE = 1e60  # stands in for an infinite rate; a solution that gets here has exploded
# Errors are relative down to this count, or to this share of the largest, below which all is rounding.
_SMALLEST_COUNT = 1e-2
_DYNAMIC_RANGE = 1e-9
# A forward difference is most accurate with a relative step near the root of the machine's precision.
_DIFFERENCE_STEP = 1e-7
_SMALLEST_DIFFERENCED_COUNT = 1e-3  # a count of 0 needs a step too
_LEAST_TURNOVER = 1e-100  # keeps the time scale finite where nothing happens
AT_REST = 0.1 / _LEAST_TURNOVER  # a time scale from here up says that nothing happens

# At a step in a law, or a count near zero, the absolute tolerance can be finer than the solver can go.
_SLACK_GROWTH = 100.0
_MOST_SLACK = 1e6
# LSODA can miss that a model has turned stiff. It then creeps: so many steps move nothing by this share.
_CREEPING_STEPS = 1000
_CREEPING_SHARE = 0.01
_CREEPING_TIME = 1e-12  # or they cover less than this share of the way


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory:
    """A solution of the rate equations, at every step of the solver."""

    times: np.ndarray  # [step]
    states: np.ndarray  # [step, variable]
    events: np.ndarray  # [step]: the expected number of firings so far

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states, [time, variable]. Past its end, they are the last."""
        return np.column_stack([np.interp(times, self.times, values) for values in self.states.T])


class RateEquations:
    """The equations, with the laws as written. Their `values` are the state, then the firings so far."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.timetable = Timetable(network)
        # A rate rule is like a channel that moves its variable by one, and never counts as a firing.
        rules = dict(network.rate_rules)
        self._laws = network.compile([*(channel.law for channel in network.channels), *rules.values()])
        steps = np.vstack([network.stoichiometry, np.eye(len(network.state))[list(rules)]])
        firings = np.arange(len(steps)) < len(network.channels)
        self._changes = np.column_stack([steps, firings]).T  # [value, channel and then rule]
        is_count = np.arange(len(network.state)) < len(network.species)
        self._lowest_state = np.where(is_count, 0, -np.inf)
        triggers = [event.trigger for event in network.events]
        self.gaps = network.compile([gap_of(switch) for switch in switches_in(triggers)])

    def rates(self, state: np.ndarray, clock: float) -> np.ndarray:
        """[channel and then rule], always finite."""
        rates = self._laws.at(state, clock)
        if not np.isfinite(rates.sum()):  # the solver may step a little below zero, where a root is no number
            from_zero = self._laws.at(np.maximum(state, self._lowest_state), clock)
            rates = np.where(np.isfinite(rates), rates, from_zero)
        return np.nan_to_num(rates, posinf=_HUGE)

    def drift(self, values: np.ndarray, clock: float) -> np.ndarray:
        """The derivative of the values by time."""
        rates = self.rates(values[:-1], clock)
        return np.append(self._changes[:-1] @ rates, self._changes[-1] @ np.abs(rates))

    def jacobian(self, state: np.ndarray, clock: float) -> np.ndarray:
        """The derivative of the drift, [value, by value], from forward differences."""
        state = np.maximum(state, self._lowest_state)
        smallest = max(_SMALLEST_DIFFERENCED_COUNT, _DYNAMIC_RANGE * np.abs(state).max())
        shifts = _DIFFERENCE_STEP * (np.abs(state) + smallest)
        points = np.column_stack([state[:, None] + np.diag(shifts), state])  # each shifted, then unshifted
        rates = np.nan_to_num(self._laws(points, clock), posinf=_HUGE)  # [channel, point]
        by_state = self._changes @ (rates[:, :-1] - rates[:, -1:]) / shifts
        by_firings = np.zeros(len(by_state))
        return np.column_stack([by_state, by_firings])

    def time_scale(self, state: np.ndarray, clock: float) -> float:
        """The time in which the busiest species turns over."""
        flows = np.abs(self._changes[:-1]) @ np.abs(self.rates(state, clock))
        turnover = flows / (np.abs(state) + 1)
        return 1 / max(float(turnover.max(initial=0)), _LEAST_TURNOVER)

    def rough_solution(self, stops: Sequence[float]) -> Trajectory:
        """One that only plans a run, so it must be quick."""
        return self.solve(stops, _ROUGH_TOLERANCE, _MOST_ROUGH_STEPS)

    def solve(self, stops: Sequence[float], tolerance: float, most_steps: int) -> Trajectory:
        """The solution from time 0 to the last stop, or as far as it gets.

        Args:
            stops: Rising times, on each of which a step of the solver ends.
            tolerance: The relative one of the solver.
        """
        integration = _Integration(self, tolerance, most_steps)
        # A count that flows can set off a delayed event without end, where whole particles would not.
        with suppress(_GaveUp, NoPlaceLeft):
            for stop in stops:
                reach(integration, stop, same_moment=0)
        values = np.array(integration.path)
        return Trajectory(times=np.array(integration.times), states=values[:, :-1], events=values[:, -1])


class _GaveUp(Exception):
    """The solution has exploded, has used up its steps, or fails at the loosest tolerance."""


class _Integration:
    """A solution under way, as a `stepping.Process`.

    Wherever the solver stops, it has to start anew, so each such place is treated as a step in time: a stop
    that was asked for, a trigger that changes, and a failure.

    Attributes:
        times: Those of the solver's steps.
        path: The values at those times, after the events that are due at them.
    """

    def __init__(self, equations: RateEquations, tolerance: float, most_steps: int) -> None:
        self._equations = equations
        self._timetable = timetable = equations.timetable
        self._tolerance = tolerance
        self._most_steps = most_steps
        self._slack = 1.0  # a factor on the absolute tolerance, which grows with each failure

        declared = equations.network.declared_state
        state = timetable.events.settle(declared, 0.0, timetable.triggers_before_start, None)
        self.times = [0.0]
        self.path = [np.append(state, 0.0)]
        self.next_step = 0.0

        # How the present stretch began.
        self._first_clock = 0.0
        self._first_values = self.path[0]
        self._first_triggers = timetable.triggers_before_start
        self._events_may_be_due = False  # at the end of the path

    def advance(self, time: float) -> None:
        end = min(time, self.next_step)
        if end <= self.times[-1]:
            return
        if not self._integrate(end):
            if self._slack >= _MOST_SLACK:
                raise _GaveUp
            self._slack *= _SLACK_GROWTH
        self.next_step = self.times[-1]

    def settle_at(self, moment: float) -> None:
        if self._events_may_be_due:
            values = self.path[-1]
            clock = max(moment, self._first_clock)
            values[:-1] = self._timetable.events.settle(values[:-1], clock, self._first_triggers, None)
            self._events_may_be_due = False

    def begin_stretch(self, clock: float) -> None:
        values = self.path[-1]
        if not self._may_go_on(values):
            raise _GaveUp
        timetable = self._timetable
        before = timetable.triggers.at(values[:-1], self.times[-1])
        state = timetable.events.settle(values[:-1], clock, before, None)
        self._first_clock = clock
        self._first_values = np.append(state, values[-1])
        self._first_triggers = timetable.triggers.at(state, clock)
        self.next_step = timetable.next_step(state, clock)

    def _may_go_on(self, values: np.ndarray) -> bool:
        return len(self.times) <= self._most_steps and bool(np.abs(values).max() < _HUGE)

    def _integrate(self, end: float) -> bool:
        """Goes to the end, or to where a trigger changes. False if the solver fails or sticks."""
        solver = self._new_solver(end)
        has_events = len(self._first_triggers) > 0
        steps = 0
        while solver.status == "running" and self._may_go_on(solver.y):
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                solver.step()
            if solver.status == "failed" or solver.t == solver.t_old or not np.isfinite(solver.y).all():
                return False
            if has_events and self._stops_at_a_trigger(solver, end):
                return True
            self.times.append(solver.t)
            self.path.append(solver.y.copy())
            self._events_may_be_due = has_events and solver.t == end
            steps += 1
            if self._slack == 1 and steps % _CREEPING_STEPS == 0 and self._creeps(end):
                return False
        return True

    def _new_solver(self, end: float) -> Any:
        equations = self._equations
        # LSODA starts as for a model that is not stiff, and can fail before it finds out otherwise.
        method = LSODA if self._slack == 1 else BDF
        smallest = max(_SMALLEST_COUNT, _DYNAMIC_RANGE * np.abs(self._first_values[:-1]).max())
        return method(
            lambda time, values: equations.drift(values, self._clock(time, end)),
            self.times[-1],
            self._first_values,
            end,
            rtol=self._tolerance,
            atol=self._slack * self._tolerance * smallest,
            jac=lambda time, values: equations.jacobian(values[:-1], self._clock(time, end)),
        )

    def _clock(self, time: float, end: float) -> float:
        """The time as laws and triggers see it: inside the stretch, so that they see no step at its ends."""
        return max(self._first_clock, min(time, just_before(end)))

    def _stops_at_a_trigger(self, solver: Any, end: float) -> bool:
        """If a trigger has changed in the solver's last step, it ends the path there."""
        values_at = solver.dense_output()
        states_at = interpolated(lambda time: values_at(time)[:-1], solver.t_old, solver.t)

        def watch(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = states_at(times)
            clocks = np.maximum(self._first_clock, np.minimum(times, just_before(end)))
            return self._timetable.triggers(states, clocks), self._equations.gaps(states, clocks)

        found = first_change(watch, self._first_triggers, solver.t_old, solver.t)
        if found is None:
            return False
        _, late = found
        self.times.append(late)
        self.path.append(np.append(states_at(np.array([late])), values_at(late)[-1]))
        self._events_may_be_due = True
        return True

    def _creeps(self, end: float) -> bool:
        """Whether the last steps of the solver got next to nowhere."""
        since = self.times[-_CREEPING_STEPS]
        if self.times[-1] - since < _CREEPING_TIME * (end - since):
            return True
        states = np.array(self.path[-_CREEPING_STEPS:])[:, :-1]
        sizes = np.abs(states).max(axis=0)
        small_change = _CREEPING_SHARE * (sizes + _DYNAMIC_RANGE * sizes.max())
        return bool((np.ptp(states, axis=0) <= small_change).all())
