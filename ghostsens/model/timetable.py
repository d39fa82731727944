"""Time in a model: when its steps come, and the state that it starts in."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from ghostsens.core.errors import GhostsensError, listed, no_steady_state
from ghostsens.model.algebra import (
    TIME,
    ZERO,
    Above,
    AtLeast,
    Expr,
    Floor,
    nodes_in,
    substitute,
    symbols_in,
    value_of,
    varies,
)
from ghostsens.model.crossings import crossings, flows
from ghostsens.model.event_runner import Chance, EventRunner, at_random, likeliest
from ghostsens.model.network import Event, Network
from ghostsens.model.stepping import JUST_AFTER, just_after


class Timetable:
    """Says when the next step in time comes, and holds the runner of the network's events.

    Attributes:
        step_times: Formulas in the state and the time. The next step is the least of those still to come.
        continuous: The channels that vary continuously with time.
        contested: The events whose order is left to chance.
        events: Runs the events.
        triggers: Gives 1 or 0 for each event.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        step_times: list[Expr] = []
        self.continuous: list[int] = []
        for index, channel in enumerate(network.channels):
            candidates, stepwise = steps_in(channel.propensity, network)
            step_times += candidates
            if not stepwise:
                self.continuous.append(index)
        for event in network.events:
            candidates, stepwise = steps_in(event.trigger, network)
            step_times += candidates
            if not stepwise:
                raise GhostsensError(
                    f"There is no telling when the trigger of event '{event.id}' turns true. "
                    "Write it as a comparison of time with parameters, such as time >= 10."
                )
        self.step_times = list(dict.fromkeys(step_times))
        self._compiled_step_times = network.compile(self.step_times)
        self.contested = contested_events(network)
        self.events = EventRunner(network, self.contested)
        self.triggers = self.events.triggers

    def next_step(self, state: np.ndarray, clock: float) -> float:
        """The first step after the clock, if the state stays as it is; infinite if there is none."""
        times = self._compiled_step_times.at(state, clock)
        return float(times[times > clock].min(initial=math.inf))

    def last_step(self) -> float:
        """The time after which nothing depends on time any more; infinite if there is none."""
        if self.continuous or any(map(varies, self.step_times)):
            return math.inf
        times = self._compiled_step_times.at(self.initial_state)
        return float(times[np.isfinite(times)].max(initial=0.0))

    def steady_clock(self) -> float:
        """A time after all steps in time, at which to work out the rates of a steady state."""
        last_step = self.last_step()
        if math.isinf(last_step):
            raise no_steady_state("its rates or events go on depending on time")
        return just_after(last_step)

    def refuse_continuous_time(self, engine: str) -> None:
        """Raises if a law varies between steps. `engine` is how the message names what cannot follow that."""
        if self.continuous:
            names = listed(self._network.channels[index].reaction for index in self.continuous)
            raise GhostsensError(
                f"The rate of reaction {names} varies continuously with time, which {engine} cannot simulate "
                "exactly. Use --engine native, or write the law as steps in time."
            )

    @cached_property
    def triggers_before_start(self) -> np.ndarray:
        """[event]: an event runs at time 0 if its trigger is true then, and false here."""
        return np.array([event.starts_true for event in self._network.events], dtype=float)

    @cached_property
    def initial_state(self) -> np.ndarray:
        """The state at time 0, rounded, once any events at that time have run in their likeliest way."""
        return self._start(likeliest)

    def draw_starts(self, runs: int, random: np.random.Generator) -> np.ndarray:
        """States at time 0, [run, variable]. They differ only if the events at that time involve chance."""
        if not self._starts_by_chance:
            return np.tile(self.initial_state, (runs, 1))
        chance = at_random(random)
        return np.array([self._start(chance) for _ in range(runs)])

    def possible_starts(self) -> list[tuple[np.ndarray, float]]:
        """Every state that the events at time 0 can leave, with its probability."""
        return self.events.outcomes(self._state_before_start, 0.0, self.triggers_before_start)

    def _start(self, chance: Chance) -> np.ndarray:
        return self.events.settle(self._state_before_start, 0.0, self.triggers_before_start, chance)

    @cached_property
    def _state_before_start(self) -> np.ndarray:
        return self._network.rounded(self._network.declared_state)

    @cached_property
    def _starts_by_chance(self) -> bool:
        asked = False

        def first_alternative(chances: Sequence[float]) -> int:
            nonlocal asked
            asked = True
            return 0

        self._start(first_alternative)
        return asked


def steps_in(expr: Expr, network: Network) -> tuple[list[Expr], bool]:
    """Candidates for the next step in time, and whether the expression is constant between them."""
    if TIME not in symbols_in(expr):
        return [], True
    candidates: list[Expr] = []
    stepwise = not flows(expr)
    for node in sorted(nodes_in(expr, Above, AtLeast, Floor), key=str):
        if not any(map(flows, node.args)):
            continue
        found = crossings(node)
        # A time that depends on a count would move with every firing.
        holds_a_count = any(position < len(network.species) for position in network.positions_in(node))
        if found is None or holds_a_count:
            stepwise = False
        else:
            candidates += found
    return candidates, stepwise


def contested_events(network: Network) -> frozenset[int]:
    """The events that may be due together with another of the same priority, where their order can matter.

    SBML leaves that order to chance.
    """
    watched: set[int] = set()
    for event in network.events:
        watched |= network.positions_in(event.trigger + event.priority)

    ranked = [index for index, event in enumerate(network.events) if event.ranked]
    contested: set[int] = set()
    for pair in combinations(ranked, 2):
        a, b = (network.events[index] for index in pair)
        if _interfere(a, b, network, watched) and _may_tie(a, b, network):
            contested.update(pair)
    return frozenset(contested)


def _interfere(a: Event, b: Event, network: Network, watched: set[int]) -> bool:
    """Whether the order of two events can matter. `watched` is what any trigger or priority reads."""
    set_by_a = {position for position, _ in a.assignments}
    set_by_b = {position for position, _ in b.assignments}
    if set_by_a & set_by_b:
        return True
    if set_by_a & _read_by(b, network) or set_by_b & _read_by(a, network):
        return True
    # A third event may see the state between the two.
    return bool(set_by_a & watched and set_by_b & watched)


def _read_by(event: Event, network: Network) -> set[int]:
    positions = network.positions_in(event.trigger) | network.positions_in(event.priority)
    for _, value in event.assignments:
        positions |= network.positions_in(value)
    return positions


def _may_tie(a: Event, b: Event, network: Network) -> bool:
    """Whether two events can be due at one moment with equal priorities."""
    gap = a.priority - b.priority
    if not varies(gap) and value_of(gap, network.constants) != 0:
        return False
    times_of_a = _fixed_times(a, network)
    times_of_b = _fixed_times(b, network)
    if times_of_a is None or times_of_b is None:
        return True
    return bool(np.isclose(times_of_a[:, None], times_of_b, rtol=JUST_AFTER, atol=0).any())


def _fixed_times(event: Event, network: Network) -> np.ndarray | None:
    """All the times at which an event may be due; None if they cannot be listed beforehand."""
    candidates, _ = steps_in(event.trigger, network)
    if network.positions_in(event.trigger) or any(map(varies, candidates)):
        return None
    times = [value_of(time, network.constants) for time in candidates]
    at_start = value_of(substitute(event.trigger, {TIME: ZERO}), network.constants)
    if at_start > event.starts_true:
        times.append(0.0)
    return np.array(times)
