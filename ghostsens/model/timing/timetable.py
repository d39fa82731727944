"""Time in a model: when its steps come, and the state that it starts in."""

import math
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np

from ghostsens.core.errors import GhostsensError, no_steady_state
from ghostsens.core.wording import each_of, listed
from ghostsens.model import algebra as al
from ghostsens.model.algebra import TIME, ZERO, Expr
from ghostsens.model.network import Event, Network, Role
from ghostsens.model.program import Program
from ghostsens.model.timing.crossings import crossings, flows
from ghostsens.model.timing.event_runner import (
    LOWEST_COUNT,
    Chance,
    EventRunner,
    at_random,
    bad_assignment,
    likeliest,
)
from ghostsens.model.timing.stepping import JUST_AFTER, just_after

_SEED_RANGE = 2**63
_LEAST_UNIFORM = 2.0**-53  # the quantile 0 may be infinite

_MOST_MOMENTS = 2000  # a periodic drive has no last one, and these take a tenth of a second


class Timetable:
    """Says when the next step in time comes, and holds the runner of the network's events.

    Attributes:
        step_times: Formulas in the state and the time. The next step is the least of those still to come.
        continuous: The channels that vary continuously, with time or with a variable that has a rate rule.
        flowing_triggers: The events that can turn true at a time which no formula gives.
        contested: The events whose order is left to chance.
        events: Runs the events.
        triggers: Gives 1 or 0 for each event.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        assert all(event.delay == ZERO for event in network.events), "see delays.py"
        in_laws = [steps_in(channel.propensity, network) for channel in network.channels]
        in_triggers = [steps_in(event.trigger, network) for event in network.events]
        in_rules = [steps_in(rate, network) for _, rate in network.rate_rules]
        self.continuous = [index for index, (_, stepwise) in enumerate(in_laws) if not stepwise]
        self.flowing_triggers = [index for index, (_, stepwise) in enumerate(in_triggers) if not stepwise]
        step_times = [time for times, _ in in_laws + in_triggers + in_rules for time in times]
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
        network = self._network
        formulas = [*network.rates, *(event.trigger for event in network.events)]
        goes_on = any(steps_by_the_clock(formula, network)[1] for formula in formulas)
        if goes_on or any(map(al.varies, self.step_times)):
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
        """Raises if anything changes between steps. `engine` is how the message names what cannot follow."""
        if what := self.what_flows():
            raise GhostsensError(f"{what}, which {engine} cannot simulate exactly. Use --engine native.")

    def what_flows(self, with_rates: bool = True) -> str | None:
        """What changes between firings and steps in time, as a clause; None if nothing does."""
        network = self._network
        if flowing := sorted(network.flowing - set(network.integrals)):
            quantities = [network.state[i] for i in flowing if network.state[i] in network.quantities]
            if quantities:
                return f"A rate rule changes {listed(quantities)} continuously"
            return "An observable integrates something that changes with time"
        if self.continuous and with_rates:
            names = each_of((network.channels[index].reaction for index in self.continuous), "reaction")
            return f"The rate of {names} varies continuously with time"
        if self.flowing_triggers:
            names = each_of((network.events[index].id for index in self.flowing_triggers), "event")
            return f"The trigger of {names} turns true at a time that no formula gives"
        return None

    @cached_property
    def triggers_before_start(self) -> np.ndarray:
        """[event]: an event runs at time 0 if its trigger is true then, and false here."""
        return np.array([event.starts_true for event in self._network.events], dtype=float)

    @cached_property
    def initial_state(self) -> np.ndarray:
        """The state at time 0, rounded, once any events at that time have run in their likeliest way."""
        return self._start(likeliest)

    def draw_starts(self, runs: int, random: np.random.Generator) -> np.ndarray:
        """States at time 0, [run, variable]. They differ only by draws, or by chance in the first events."""
        if self._network.draws:
            return self.started(np.tile(self._network.rounded_start, (runs, 1)), random)
        if not self._starts_by_chance:
            return np.tile(self.initial_state, (runs, 1))
        return np.array([self._start(at_random(random)) for _ in range(runs)])

    def started(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Some states, [run, variable], after the random initial values and the events of time 0.

        A run gets the same random numbers whatever the other runs do.
        """
        seeds = random.integers(0, _SEED_RANGE, size=(len(states),))
        states = self.with_new_draws(states, random)
        for event, program in self._random_starts:
            for (position, _), values in zip(event.assignments, program(states.T), strict=True):
                is_count = position < len(self._network.species)
                if not np.isfinite(values).all() or (is_count and values.min() < LOWEST_COUNT):
                    raise bad_assignment(event)
                rounded = np.floor(np.maximum(values, 0) + random.random(len(values)))
                states[:, position] = rounded if is_count else values
        before = self.triggers_before_start
        for run in np.flatnonzero((self.triggers(states.T, 0.0) > before[:, None]).any(axis=0)):
            chance = at_random(np.random.default_rng(seeds[run]))
            states[run] = self.events.settle(states[run], 0.0, before, chance)
        return states

    def with_new_draws(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A copy of some states, [run, variable], whose coming draws are independent of all others."""
        states = states.copy()
        if draws := list(self._network.draws):
            states[:, draws] = np.maximum(random.random((len(states), len(draws))), _LEAST_UNIFORM)
        return states

    @cached_property
    def _random_starts(self) -> list[tuple[Event, Program]]:
        network = self._network
        events = [event for event in network.events if event.role is Role.RANDOM_START]
        return [(event, network.compile(event.values)) for event in events]

    def possible_starts(self) -> list[tuple[np.ndarray, float]]:
        """Every state that the events at time 0 can leave, with its probability."""
        return self.events.outcomes(self._network.rounded_start, 0.0, self.triggers_before_start)

    def _start(self, chance: Chance) -> np.ndarray:
        return self.events.settle(self._network.rounded_start, 0.0, self.triggers_before_start, chance)

    @cached_property
    def _starts_by_chance(self) -> bool:
        return bool(self._network.events) and self.events.leaves_a_choice(
            self._network.rounded_start, 0.0, self.triggers_before_start
        )


def steps_in(expr: Expr, network: Network) -> tuple[list[Expr], bool]:
    """Candidates for the next step in time, and whether the expression is constant between them."""
    candidates, goes_on = steps_by_the_clock(expr, network)
    return candidates, not (goes_on or network.flowing & network.positions_in(expr))


def steps_by_the_clock(expr: Expr, network: Network) -> tuple[list[Expr], bool]:
    """Those candidates, and whether time changes the expression between them."""
    if TIME not in al.symbols_in(expr):
        return [], False
    candidates: list[Expr] = []
    goes_on, steps = _crossings_in(expr)
    for node, found in steps:
        # A time that depends on a count would move with every firing.
        positions = network.positions_in(node)
        moves = any(position < len(network.species) or position in network.flowing for position in positions)
        if found is None or moves:
            goes_on = True
        else:
            candidates += found
    return candidates, goes_on


@lru_cache(maxsize=1024)
def _crossings_in(expr: Expr) -> tuple[bool, list[tuple[Expr, list[Expr] | None]]]:
    """Whether time flows through it; and each step that time flows into, with the times at which it comes."""
    nodes = [node for node in al.nodes_in(expr, al.Above, al.AtLeast, al.Floor) if any(map(flows, node.args))]
    return flows(expr), [(node, crossings(node)) for node in sorted(nodes, key=str)]


def contested_events(network: Network) -> frozenset[int]:
    """The events that may be due together with another of the same priority, where their order can matter.

    SBML leaves that order to chance.
    """
    watched = network.positions_in(*(event.trigger + event.priority for event in network.events))
    ranked = [index for index, event in enumerate(network.events) if event.ranked]
    contested: set[int] = set()
    for pair in combinations(ranked, 2):
        a, b = (network.events[index] for index in pair)
        if _interfere(a, b, network, watched) and _may_tie(a, b, network):
            contested.update(pair)
    return frozenset(contested)


def _interfere(a: Event, b: Event, network: Network, watched: set[int]) -> bool:
    """Whether the order of two events can matter. `watched` is what any trigger or priority reads."""
    if a.targets & b.targets:
        return True
    for writer, reader in ((a, b), (b, a)):
        if writer.targets & network.positions_in(reader.trigger, reader.priority, *reader.values):
            return True
    # A third event may see the state between the two.
    return bool(a.targets & watched and b.targets & watched)


def _may_tie(a: Event, b: Event, network: Network) -> bool:
    """Whether two events can be due at one moment with equal priorities."""
    gap = a.priority - b.priority
    if not al.varies(gap) and al.value_of(gap, network.constants) != 0:
        return False
    times_of_a = fixed_times(a, network)
    times_of_b = fixed_times(b, network)
    if times_of_a is None or times_of_b is None:
        return True
    return bool(np.isclose(times_of_a[:, None], times_of_b, rtol=JUST_AFTER, atol=0).any())


def fixed_times(event: Event, network: Network) -> np.ndarray | None:
    """All the times at which an event may be due; None if they cannot be listed beforehand."""
    candidates, _ = steps_in(event.trigger, network)
    if network.positions_in(event.trigger) or any(map(al.varies, candidates)):
        return None
    times = [al.value_of(time, network.constants) for time in candidates]
    at_start = al.value_of(al.substitute(event.trigger, {TIME: ZERO}), network.constants)
    if at_start > event.starts_true:
        times.append(0.0)
    return np.array(times)


def moments_in_time(network: Network, until: float) -> np.ndarray:
    """From time 0, which is among them, for a run in which no reaction fires."""
    timetable = Timetable(network)
    state = timetable.initial_state
    moments = [0.0]
    before = timetable.triggers.at(state, 0.0)
    while len(moments) < _MOST_MOMENTS:
        clock = just_after(moments[-1])
        for time in (moments[-1], clock):
            state = timetable.events.settle(state, time, before, None)
            before = timetable.triggers.at(state, time)
        moment = timetable.next_step(state, clock)
        if not moment < until:
            break
        moments.append(moment)
    return np.array(moments)
