"""Time in a model: when its steps come, and the state that it starts in."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from ghostsens.core.errors import GhostsensError, listed, no_steady_state
from ghostsens.model.algebra import (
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
    value_of,
    varies,
)
from ghostsens.model.event_runner import EventRunner, at_random, likeliest
from ghostsens.model.network import Event, Network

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


def contested_events(network: Network) -> frozenset[int]:
    """The events that may be due together with another of the same priority, where their order can matter.
    SBML leaves that order to chance."""
    watched = set[int]().union(*(network.positions_in(e.trigger + e.priority) for e in network.events))

    def sets(event: Event) -> set[int]:
        return {position for position, _ in event.assignments}

    def reads(event: Event) -> set[int]:
        exprs = [event.trigger, event.priority, *(value for _, value in event.assignments)]
        return set[int]().union(*map(network.positions_in, exprs))

    def fixed_times(event: Event) -> np.ndarray | None:
        candidates = steps_in(event.trigger, network)[0]
        if network.positions_in(event.trigger) or any(map(varies, candidates)):
            return None
        times = np.array([value_of(time, network.constants) for time in candidates])
        at_start = value_of(substitute(event.trigger, {TIME: ZERO}), network.constants)
        return np.append(times, [0.0] * (at_start > event.starts_true))

    def may_tie(a: Event, b: Event) -> bool:
        gap = a.priority - b.priority
        if not varies(gap) and value_of(gap, network.constants) != 0:
            return False
        ours, theirs = fixed_times(a), fixed_times(b)
        return ours is None or theirs is None or bool(np.isclose(ours[:, None], theirs, JUST_AFTER, 0).any())

    def interfere(a: Event, b: Event) -> bool:
        both_watched = sets(a) & watched and sets(b) & watched
        return bool(sets(a) & (sets(b) | reads(b)) or sets(b) & reads(a) or both_watched)

    ranked = [(index, event) for index, event in enumerate(network.events) if event.ranked]
    pairs = [(i, j) for (i, a), (j, b) in combinations(ranked, 2) if interfere(a, b) and may_tie(a, b)]
    return frozenset(index for pair in pairs for index in pair)


class Timetable:
    """Says when the next step in time comes, and holds the runner of the network's events."""

    def __init__(self, network: Network) -> None:
        self._network = network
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
        self.contested = contested_events(network)
        self.events = EventRunner(network, self.contested)
        self.triggers = self.events.triggers

    def refuse_continuous_time(self, engine: str) -> None:
        if self.continuous:
            names = listed(self._network.channels[index].reaction for index in self.continuous)
            raise GhostsensError(
                f"The rate of reaction {names} varies continuously with time, which {engine} cannot simulate "
                "exactly. Use --engine native, or write the law as steps in time."
            )

    @cached_property
    def _before_start(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The state, the time and the triggers with which the events at time 0 begin."""
        network = self._network
        triggers = np.array([event.starts_true for event in network.events], dtype=float)
        return network.rounded(network.declared_state), 0.0, triggers

    @cached_property
    def initial_state(self) -> np.ndarray:
        """The state at time 0, rounded, once any events at that time have run in their likeliest way."""
        return self.events.settle(*self._before_start, likeliest)

    @cached_property
    def _starts_by_chance(self) -> bool:
        asked: list[Sequence[float]] = []

        def noted(chances: Sequence[float]) -> int:
            asked.append(chances)
            return 0

        self.events.settle(*self._before_start, noted)
        return bool(asked)

    def draw_starts(self, runs: int, random: np.random.Generator) -> np.ndarray:
        """[run, variable]"""
        if not self._starts_by_chance:
            return np.tile(self.initial_state, (runs, 1))
        return np.array([self.events.settle(*self._before_start, at_random(random)) for _ in range(runs)])

    def possible_starts(self) -> list[tuple[np.ndarray, float]]:
        return self.events.outcomes(*self._before_start)

    def next_step(self, state: np.ndarray, clock: float) -> float:
        times = self._step_times.at(state, clock)
        return float(times[times > clock].min(initial=math.inf))

    def steady_clock(self) -> float:
        """A time after all steps in time, at which to work out the rates of a steady state."""
        last_step = self.last_step()
        if math.isinf(last_step):
            raise no_steady_state("its rates or events go on depending on time")
        return just_after(last_step)

    def last_step(self) -> float:
        """The time after which nothing depends on time any more; infinite if there is none."""
        if self.continuous or any(map(varies, self.step_times)):
            return math.inf
        times = self._step_times.at(self.initial_state)
        return float(times[np.isfinite(times)].max(initial=0.0))
