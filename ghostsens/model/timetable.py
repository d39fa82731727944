"""Time in a model: when its steps come, and what its events do."""

import math
from functools import cached_property

import numpy as np

from ..errors import GhostsensError, listed
from .algebra import (
    ONE,
    TIME,
    ZERO,
    Above,
    Arctan,
    AtLeast,
    Condition,
    Cos,
    Expr,
    Floor,
    Sin,
    derivative,
    number,
    power,
    rebuild,
    substitute,
    varies,
)
from .network import Network

MOST_EVENTS_AT_ONCE = 1000
# A step in time has happened once the clock is this much, relatively, past it.
JUST_AFTER = 1e-9


def just_after(time: float) -> float:
    return time * (1 + JUST_AFTER) + 1e-30


def _flows(expr: Expr) -> bool:
    """Whether time stands in the expression outside all conditions and floors."""
    return expr == TIME or (not isinstance(expr, Condition | Floor) and any(map(_flows, expr.args)))


def _line(expr: Expr) -> tuple[Expr, Expr] | None:
    """Slope and intercept, if the expression is linear in time between its steps."""
    slope = derivative(expr, {TIME: ONE})
    if _flows(slope):
        return None
    steps = Condition | Floor
    return slope, rebuild(expr, lambda n: ZERO if n == TIME else n if isinstance(n, steps) else None)


def _whole_crossings(expr: Expr) -> list[Expr] | None:
    line = _line(expr)
    return None if line is None else [(Floor(expr) + n - line[1]) / line[0] for n in (0, 1)]


def _crossings(node: Expr) -> list[Expr] | None:
    """Candidates for the next time at which a comparison or floor changes; None if we cannot tell."""
    if isinstance(node, Floor):
        return _whole_crossings(node.args[0])
    gap = node.args[0] - node.args[1]
    if line := _line(gap):
        return [] if line[0] == ZERO else [-line[1] / line[0]]
    waves = [wave for wave in gap.atoms(Sin, Cos) if _flows(wave)]
    if len(waves) != 1:
        return None
    offset = substitute(gap, {waves[0]: ZERO})
    amplitude = derivative(substitute(gap, {waves[0]: TIME}), {TIME: ONE})
    if varies(offset) or varies(amplitude):
        return None
    level = -offset / amplitude
    angle = 2 * Arctan(level / (1 + power(1 - level**2, number(0.5))))
    phase = waves[0].args[0] + (math.pi / 2 if isinstance(waves[0], Cos) else 0)
    found = [_whole_crossings((phase - root) / (2 * math.pi)) for root in (angle, math.pi - angle)]
    return None if found[0] is None or found[1] is None else found[0] + found[1]


def steps_in(expr: Expr, network: Network) -> tuple[list[Expr], bool]:
    """Candidates for the next step in time, and whether the expression is constant between them."""
    candidates, stepwise = [], not _flows(expr)
    for node in sorted(expr.atoms(Above, AtLeast, Floor), key=str) if TIME in expr.free_symbols else []:
        if any(map(_flows, node.args)):
            found = _crossings(node)
            if found is None or min(network.positions_in(node), default=math.inf) < len(network.species):
                stepwise = False
            else:
                candidates += found
    return candidates, stepwise


class Timetable:
    """Runs a network's events, and says when the next step in time comes."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._events = network.events
        self.step_times: list[Expr] = []
        self.continuous: list[int] = []  # channels that vary continuously with time
        for index, channel in enumerate(network.channels):
            candidates, stepwise = steps_in(channel.propensity, network)
            self.step_times += candidates
            self.continuous += [] if stepwise else [index]
        for event in network.events:
            candidates, stepwise = steps_in(event.trigger, network)
            self.step_times += candidates
            if not stepwise:
                raise GhostsensError(
                    f"There is no telling when the trigger of event '{event.id}' turns true. "
                    "Write it as a comparison of time with parameters, such as time >= 10."
                )
        self.step_times = list(dict.fromkeys(self.step_times))
        self._step_times = network.compile(self.step_times)
        self.triggers = network.compile([event.trigger for event in network.events])
        self._priorities = network.compile([event.priority for event in network.events])
        self._values = [network.compile([value for _, value in e.assignments]) for e in network.events]

    def refuse_continuous_time(self, engine: str) -> None:
        if self.continuous:
            names = listed(self._network.channels[index].reaction for index in self.continuous)
            raise GhostsensError(
                f"The rate of reaction {names} varies continuously with time, which {engine} cannot simulate "
                "exactly. Use --engine native, or write the law as steps in time."
            )

    @cached_property
    def initial_state(self) -> np.ndarray:
        """The state at time 0, rounded, once any events at that time have run."""
        before = np.array([event.starts_true for event in self._events], dtype=float)
        return self.settle(self._network.rounded(self._network.declared_state), 0.0, before)

    def next_step(self, state: np.ndarray, clock: float) -> float:
        times = self._step_times.at(state, clock)
        return float(times[times > clock].min(initial=math.inf))

    def last_step(self) -> float:
        """The time after which nothing depends on time any more; infinite if there is none."""
        if self.continuous or any(map(varies, self.step_times)):
            return math.inf
        times = self._step_times.at(self.initial_state)
        return float(times[np.isfinite(times)].max(initial=0.0))

    def settle(self, state: np.ndarray, clock: float, before: np.ndarray, whole: bool = True) -> np.ndarray:
        """The state after all events whose trigger has turned true, and those that they set off."""
        pending: list[tuple[int, np.ndarray]] = []
        for _ in range(MOST_EVENTS_AT_ONCE):
            now = self.triggers.at(state, clock)
            pending = [entry for entry in pending if now[entry[0]] or self._events[entry[0]].persistent]
            pending += [(int(i), self._values[i].at(state, clock)) for i in np.flatnonzero(now > before)]
            if not pending:
                return state
            before = now
            priorities = self._priorities.at(state, clock)
            index, values = pending.pop(int(np.argmax([priorities[entry[0]] for entry in pending])))
            event = self._events[index]
            if not event.uses_trigger_values:
                values = self._values[index].at(state, clock)
            state = state.copy()
            state[[position for position, _ in event.assignments]] = values
            if whole:
                state = self._network.rounded(state)
                if not np.isfinite(state).all() or (state[: len(self._network.species)] < 0).any():
                    raise bad_assignment(event.id)
        raise endless_events(event.id)


def bad_assignment(event: str) -> GhostsensError:
    return GhostsensError(
        f"Event '{event}' sets a count below zero, or a value that is not a number. Correct its assignments."
    )


def endless_events(event: str) -> GhostsensError:
    return GhostsensError(f"Event '{event}' keeps setting off events without time passing. Break the circle.")
