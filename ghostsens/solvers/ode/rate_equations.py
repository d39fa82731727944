"""The deterministic rate equations of a network, and their solution across events and steps in time."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA

from ghostsens.model.algebra import AtLeast
from ghostsens.model.network import Network
from ghostsens.model.timing.event_runner import NoPlaceLeft
from ghostsens.model.timing.stepping import reach
from ghostsens.model.timing.timetable import Timetable
from ghostsens.solvers.ode.driver import Integration, Unsolved
from ghostsens.solvers.ode.switches import gaps_in, switches_in

_ROUGH_TOLERANCE = 1e-4
_MOST_ROUGH_STEPS = 3000
_EXPLODED = 1e60  # stands in for an infinite rate; a solution that gets here has exploded
# Errors are relative down to this count, or to this share of the largest, below which all is rounding.
_SMALLEST_COUNT = 1e-2
_DYNAMIC_RANGE = 1e-9
# A forward difference is most accurate with a relative step near the root of the machine's precision.
_DIFFERENCE_STEP = 1e-7
_SMALLEST_DIFFERENCED_COUNT = 1e-3  # a count of 0 needs a step too
_LEAST_TURNOVER = 1e-100  # keeps the time scale finite where nothing happens
AT_REST = 0.1 / _LEAST_TURNOVER  # a time scale from here up says that nothing happens

# LSODA can miss that a model has turned stiff. It then creeps: so many steps move nothing by this share.
_CREEPING_STEPS = 1000
_CREEPING_SHARE = 0.01
_CREEPING_TIME = 1e-12  # or they cover less than this share of the way


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory:
    """A solution of the rate equations, at every step of the solver."""

    times: np.ndarray  # [step]
    states: np.ndarray  # [step, variable]
    firings: np.ndarray  # [step]: the expected number of firings so far
    at_stops: np.ndarray  # [stop, variable]; NaN at those that the solver did not get to

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states, [time, variable]. Past its end, they are the last."""
        return np.column_stack([np.interp(times, self.times, values) for values in self.states.T])


class RateEquations:
    """The equations, with the laws as written. Their `values` are the state, then the firings so far."""

    def __init__(self, network: Network) -> None:
        if any(event.creeps for event in network.events):
            network = replace(network, events=tuple(event for event in network.events if not event.creeps))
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
        switches = switches_in(triggers)
        # An equality holds for no time, so it is found by the two comparisons that it is made of.
        comparisons = [
            each for each in switches if isinstance(each, AtLeast) and AtLeast(*each.args[::-1]) in switches
        ]
        self.watched = network.compile([*triggers, *comparisons])
        self.gaps = network.compile(gaps_in(switches))

    def rates(self, state: np.ndarray, clock: float) -> np.ndarray:
        """[channel and then rule], always finite."""
        rates = self._laws.at(state, clock)
        if not np.isfinite(rates.sum()):  # the solver may step a little below zero, where a root is no number
            from_zero = self._laws.at(np.maximum(state, self._lowest_state), clock)
            rates = np.nan_to_num(np.where(np.isfinite(rates), rates, from_zero), posinf=_EXPLODED)
        return rates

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
        rates = np.nan_to_num(self._laws(points, clock), posinf=_EXPLODED)  # [channel, point]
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
            stops: Rising times, each of which is among those of the trajectory.
            tolerance: The relative one of the solver.
        """
        integration = _RateIntegration(self, tolerance, most_steps, stops[-1])
        at_stops = np.full((len(stops), len(self.network.state)), np.nan)
        # A count that flows can set off a delayed event without end, where whole particles would not.
        with suppress(Unsolved, NoPlaceLeft):
            for index, stop in enumerate(stops):
                reach(integration, stop, same_moment=0)
                at_stops[index] = integration.vector[:-1]
        values = np.array(integration.path)
        return Trajectory(
            times=np.array(integration.times), states=values[:, :-1], firings=values[:, -1], at_stops=at_stops
        )


class _RateIntegration(Integration):
    """Its unknowns are the `values` of the equations. It stops at triggers, and steps through all else."""

    largest = _EXPLODED

    def __init__(self, equations: RateEquations, tolerance: float, most_steps: int, horizon: float) -> None:
        self._equations = equations
        self._tolerance = tolerance
        self._most_steps = most_steps
        self.finds_brief_switches = tolerance < _ROUGH_TOLERANCE  # that search takes most of the time
        super().__init__(
            equations.timetable, np.append(equations.network.declared_state, 0.0), horizon, math.inf
        )

    def _state(self, vector: np.ndarray) -> np.ndarray:
        return vector[:-1]

    def _recorded(self) -> np.ndarray:
        return self.vector

    def _stepped(self, solver: Any, span: tuple[float, float], clock: Callable[[float], float]) -> Any:
        if len(self.times) > self._most_steps:
            raise Unsolved("it takes too many steps")
        equations = self._equations
        if solver is None:
            # LSODA starts as for a model that is not stiff, and can fail before it finds out otherwise.
            method = LSODA if self.slack == 1 else BDF
            smallest = max(_SMALLEST_COUNT, _DYNAMIC_RANGE * np.abs(self.vector[:-1]).max())
            solver = method(
                lambda time, values: equations.drift(values, clock(time)),
                span[0],
                self.vector,
                span[1],
                rtol=self._tolerance,
                atol=self.slack * self._tolerance * smallest,
                jac=lambda time, values: equations.jacobian(values[:-1], clock(time)),
            )
        solver.step()
        return solver

    def _is_stuck(self) -> bool:
        """Whether the last steps of LSODA got next to nowhere."""
        if self.slack > 1 or self._steps_of_the_solver % _CREEPING_STEPS:
            return False
        since = self.times[-_CREEPING_STEPS]
        if self.times[-1] - since < _CREEPING_TIME * (self._solver.t_bound - since):
            return True
        states = np.array(self.path[-_CREEPING_STEPS:])[:, :-1]
        sizes = np.abs(states).max(axis=0)
        small_change = _CREEPING_SHARE * (sizes + _DYNAMIC_RANGE * sizes.max())
        return bool((np.ptp(states, axis=0) <= small_change).all())

    def _watch(self, states: np.ndarray, clocks: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        watched = self._equations.watched
        return (watched(states, clocks), self._equations.gaps(states, clocks)) if len(watched) else None

    def _across(
        self, before: np.ndarray, early: float, clock: float, triggers: np.ndarray
    ) -> np.ndarray | None:
        state = self._timetable.events.settle(self.vector[:-1], clock, triggers, None)
        return None if np.array_equal(state, self.vector[:-1]) else np.append(state, self.vector[-1])
