"""The deterministic rate equations: a forecast of how long a run is, and mean-field sensitivities."""

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import BDF, LSODA

from ghostsens.analysis.study import Study
from ghostsens.model.algebra import Expr
from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable, just_after

_HUGE = 1e60
# Errors are relative down to this count, or to this share of the largest, below which all is rounding.
_SMALLEST_COUNT = 1e-2
_DYNAMIC_RANGE = 1e-9
_MOST_STEPS_TO_SETTLE = 20_000  # an oscillator never does
_EVENT_TIME_TOLERANCE = 1e-11
# At a step in a law, or a count near zero, the absolute tolerance can be finer than the solver can go.
_SLACK_GROWTH = 100.0
_MOST_SLACK = 1e6
_MOST_STEPS = 200_000
# LSODA can miss that a model has turned stiff. It then creeps: so many steps move nothing by this share.
_CREEPING_STEPS = 1000
_CREEPING_SHARE = 0.01
_CREEPING_TIME = 1e-12  # or they cover less than this share of the way


class _Equations:
    """The state, and after it the number of events so far."""

    def __init__(self, network: Network) -> None:
        self.network, self.timetable = network, Timetable(network)
        self._rates = network.compile([channel.law for channel in network.channels])
        self._steps = np.column_stack([network.stoichiometry, np.ones(len(network.channels))]).T
        self._floor = np.where(np.arange(len(network.state)) < len(network.species), 0, -np.inf)

    def rates(self, state: np.ndarray, clock: float) -> np.ndarray:
        rates = self._rates.at(state, clock)
        if not np.isfinite(rates.sum()):  # the solver may step a little below zero, where a root is no number
            rates = np.where(np.isfinite(rates), rates, self._rates.at(np.maximum(state, self._floor), clock))
        return np.nan_to_num(rates, posinf=_HUGE)

    def drift(self, values: np.ndarray, clock: float) -> np.ndarray:
        rates = self.rates(values[:-1], clock)
        return np.append(self._steps[:-1] @ rates, np.abs(rates).sum())

    def jacobian(self, values: np.ndarray, clock: float) -> np.ndarray:
        state = np.maximum(values[:-1], self._floor)
        steps = 1e-7 * (np.abs(state) + max(1e-3, _DYNAMIC_RANGE * np.abs(state).max()))
        rates = np.nan_to_num(
            self._rates(np.column_stack([state[:, None] + np.diag(steps), state]), clock), posinf=_HUGE
        )
        return np.column_stack([self._steps @ (rates[:, :-1] - rates[:, -1:]) / steps, np.zeros(len(values))])

    def time_scale(self, state: np.ndarray, clock: float) -> float:
        """The time in which the busiest species turns over."""
        turnover = np.abs(self._steps[:-1]) @ np.abs(self.rates(state, clock)) / (np.abs(state) + 1)
        return 1 / max(float(turnover.max(initial=0)), 1e-100)

    def solve(self, stops: list[float], tolerance: float, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Times, and values [time, variable], at every step up to the last stop or as far as it gets."""
        timetable = self.timetable
        before = np.array([event.starts_true for event in self.network.events], dtype=float)
        state = timetable.events.settle(self.network.declared_state, 0.0, before, None)
        times, path = [0.0], [np.append(state, 0.0)]
        slack = 1.0
        for stop in stops:
            while times[-1] < stop:
                if len(times) > most_steps or not np.abs(path[-1]).max() < _HUGE:
                    return np.array(times), np.array(path)
                time, clock = times[-1], just_after(times[-1])
                state = path[-1][:-1]
                state = timetable.events.settle(state, clock, timetable.triggers.at(state, time), None)
                end = min(stop, timetable.next_step(state, clock))
                first = np.append(state, path[-1][-1])
                if not self._stretch(times, path, first, end, (tolerance, slack), most_steps):
                    if slack >= _MOST_SLACK:
                        return np.array(times), np.array(path)
                    slack *= _SLACK_GROWTH
        return np.array(times), np.array(path)

    def _stretch(
        self,
        times: list[float],
        path: list[np.ndarray],
        first: np.ndarray,
        end: float,
        tolerances: tuple[float, float],
        most_steps: int,
    ) -> bool:
        """Integrates to the end, or to where a trigger changes. False if the solver fails or sticks.
        `tolerances` are the relative one, and a factor on the absolute one."""
        tolerance, slack = tolerances
        low, high = just_after(times[-1]), end * (1 - 1e-9)
        triggers = self.timetable.triggers
        before = triggers.at(first[:-1], low)

        def inside(time: float) -> float:
            return max(low, min(time, high))

        # LSODA starts as for a model that is not stiff, and can fail before it finds out otherwise.
        solver = (LSODA if slack == 1 else BDF)(
            lambda t, y: self.drift(y, inside(t)),
            times[-1],
            first,
            end,
            rtol=tolerance,
            atol=slack * tolerance * max(_SMALLEST_COUNT, _DYNAMIC_RANGE * np.abs(first[:-1]).max()),
            jac=lambda t, y: self.jacobian(y, inside(t)),
        )
        first_step = len(path)
        while solver.status == "running" and len(times) <= most_steps and np.abs(solver.y).max() < _HUGE:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                solver.step()
            if solver.status == "failed" or solver.t == solver.t_old or not np.isfinite(solver.y).all():
                return False
            time, values = solver.t, solver.y.copy()
            changed = len(before) and (triggers.at(values[:-1], inside(time)) != before).any()
            if changed:
                between, early = solver.dense_output(), solver.t_old
                # Stopping short of rounding leaves the trigger clearly changed, so the next stretch gets on.
                while time - early > _EVENT_TIME_TOLERANCE * solver.t:
                    middle = (early + time) / 2
                    same = (triggers.at(between(middle)[:-1], inside(middle)) == before).all()
                    early, time = (middle, time) if same else (early, middle)
                values = between(time)
            if len(before) and (changed or time == end):
                values[:-1] = self.timetable.events.settle(values[:-1], max(time, low), before, None)
            times.append(time)
            path.append(values)
            if changed:
                break
            is_time_to_look = slack == 1 and (len(path) - first_step) % _CREEPING_STEPS == 0
            if is_time_to_look and _creeps(times[-_CREEPING_STEPS:], path[-_CREEPING_STEPS:], end):
                return False
        return True


def _creeps(times: list[float], path: list[np.ndarray], end: float) -> bool:
    """Whether some steps of the solver got next to nowhere."""
    if times[-1] - times[0] < _CREEPING_TIME * (end - times[0]):
        return True
    states = np.array(path)[:, :-1]
    sizes = np.abs(states).max(axis=0)
    return bool((np.ptp(states, axis=0) <= _CREEPING_SHARE * (sizes + _DYNAMIC_RANGE * sizes.max())).all())


@dataclass(frozen=True, eq=False)
class Forecast:
    path: np.ndarray  # [step, variable]
    events: float  # up to the horizon, or until the equations settle
    duration: float  # the same, in time
    rates: np.ndarray  # [channel], at the end
    jacobian: np.ndarray
    growing: frozenset[int]

    def relaxation(self, positions: Collection[int]) -> float:
        """The slowest decay among these parts of the state, at the end."""
        rates = np.abs(np.linalg.eigvals(self.jacobian[np.ix_(sorted(positions), sorted(positions))]).real)
        rates = rates[rates > 1e-6 * rates.max(initial=0)]
        return float(1 / rates.min()) if len(rates) else 0.0


def _long_time(equations: _Equations) -> float:
    last = equations.timetable.last_step()
    last = last if math.isfinite(last) else 0.0
    network = equations.network
    # From an empty start, the first particle of a mole comes long before anything happens.
    one_unit = np.array([network.particles_per_unit.get(name, 0.0) for name in network.state])
    scale = min(equations.time_scale(network.declared_state + more, just_after(last)) for more in (0, 1))
    if one_unit.max(initial=0) > 1:
        filled = np.where(network.declared_state == 0, one_unit, network.declared_state)
        slower = equations.time_scale(filled, just_after(last))
        scale = slower if scale < slower < 1e99 else scale
    return 2 * last + 1e9 * (scale if scale < 1e99 else last or 1.0)


def forecast(network: Network, horizon: float = math.inf) -> Forecast:
    equations = _Equations(network)
    end = horizon if math.isfinite(horizon) else _long_time(equations)
    times, values = equations.solve([end], 1e-4, 3000)
    path, clock = values[:, :-1], just_after(times[-1])
    rates = np.maximum(equations.rates(path[-1], clock), 0)
    if math.isfinite(horizon):
        duration, events = horizon, values[-1, -1] + rates.sum() * (horizon - times[-1])
    else:
        moving = (np.abs(path - path[-1]) > 0.05 * np.abs(path[-1]) + 0.5).any(axis=1)
        last = min(int(np.flatnonzero(moving).max(initial=-1)) + 1, len(times) - 1)
        duration, events = times[last], values[last, -1]
    earlier = path[times <= times[-1] / 2].max(axis=0)
    growing = (path[-1] > 1.3 * earlier) & (path[-1] > 1e3 * (1 + path[0]))
    jacobian = equations.jacobian(values[-1], clock)[:-1, :-1]
    return Forecast(
        path, float(events), float(duration), rates, jacobian, frozenset(np.flatnonzero(growing).tolist())
    )


def deterministic_course(network: Network, functions: Sequence[Expr], times: np.ndarray) -> np.ndarray:
    """[time, function]; NaN where the equations do not settle or cannot be solved."""
    equations = _Equations(network)
    steady = math.isinf(times[-1])
    stops = [_long_time(equations) / 3, _long_time(equations)] if steady else list(times)
    reached, values = equations.solve(stops, 1e-10, _MOST_STEPS_TO_SETTLE if steady else _MOST_STEPS)
    found = network.compile(functions)(values[:, :-1].T, reached).T
    rows = np.searchsorted(reached, stops, side="right") - 1
    found = np.where((reached[rows] == stops)[:, None], found[rows], np.nan)
    return (
        np.where(np.abs(found[1] - found[0]) <= 1e-7 * (1 + np.abs(found[1])), found[1:], np.nan)
        if steady
        else found
    )


def mean_field(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The functions on the deterministic path, [time, function], and their derivatives by each parameter.

    Central differences of a smooth solution: unlike sensitivity equations, they also hold across events.
    """
    times = study.times
    centre = deterministic_course(study.network, study.functions.exprs, times)
    slopes = np.full((*centre.shape, len(study.parameters)), np.nan)
    for index, parameter in enumerate(study.parameters if np.isfinite(centre).any() else ()):
        step = 1e-4 * abs(parameter.scale)
        shifts = [parameter.value + step, parameter.value - step if parameter.value else 0.0]
        up, down = (
            deterministic_course(
                study.network.with_constants({parameter.name: v}), study.functions.exprs, times
            )
            for v in shifts
        )
        slopes[..., index] = (up - down) / (shifts[0] - shifts[1])
    return centre, slopes
