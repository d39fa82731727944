"""A model as every engine and estimator sees it."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ghostsens.core.notes import Note
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.program import Program, StateVector, compile_program

BACKWARD = " (backward)"  # ends the label of such a channel


@dataclass(frozen=True)
class Channel:
    """One direction of a reaction."""

    reaction: str
    reactants: tuple[tuple[str, float], ...]  # with boundary species, which do not change
    products: tuple[tuple[str, float], ...]
    change: tuple[tuple[int, float], ...]  # (position in the state, step); whole, once a model is read
    propensity: Expr  # particles per time; engines cut it off at zero
    law: Expr  # the same before the n(n-1) rule: the deterministic rate
    backward: bool = False
    signed: bool = True  # the formula of the propensity is not proved to be 0 or more in all states
    cut: bool = False  # it may be negative where a run can get, and no other channel makes up for that
    standby: bool = False  # it only fires where the forward channel's law, as written, is negative
    # How the steps follow constants in the stoichiometries of its products: (constant, position, slope).
    change_slopes: tuple[tuple[str, int, float], ...] = ()
    guarded: bool = False  # it is known not to fire without its reactants, though its formula hides that
    unguarded: Expr | None = None  # the propensity before it was made to stop without its reactants
    share: float = 1.0  # of the firings of a reaction whose stoichiometry is a fraction
    # If the law holds a species that a rule makes of others, as A = T - B: its forward and backward terms as
    # the file has them. Written out, the terms of the rule would pass for rates of their own.
    terms: tuple[Expr, Expr] | None = None
    extra: bool = False  # it stands for a stoichiometry that varies, and is no firing of its reaction

    @property
    def label(self) -> str:
        """The channel's name in messages and tables."""
        return self.reaction + BACKWARD if self.backward else self.reaction

    @property
    def moved(self) -> set[int]:
        """The positions in the state that a firing changes."""
        return {position for position, _ in self.change}

    @property
    def rate(self) -> Expr:
        """The propensity, cut off at zero if its formula may be negative."""
        return al.Larger(self.propensity, ZERO) if self.signed else self.propensity

    def times(self, factor: Expr) -> "Channel":
        return replace(self, propensity=factor * self.propensity, law=factor * self.law)

    @property
    def has_reverse_terms(self) -> bool:
        return self.terms is not None and self.terms[1] != ZERO

    def change_after(self, shifts: Mapping[str, float]) -> tuple[tuple[int, float], ...]:
        """The steps, once some constants have changed by so much."""
        steps = dict(self.change)
        for name, position, slope in self.change_slopes:
            steps[position] = steps.get(position, 0) + round(slope * shifts.get(name, 0))
        return tuple((position, step) for position, step in sorted(steps.items()) if step)


class Role(Enum):
    """What an event is there for."""

    ORDINARY = auto()
    RANDOM_START = auto()  # it makes the initial assignments that have draws, before all else
    QUEUEING = auto()  # it notes when a delayed event is due, and assigns NaN if there is no room for that
    RECORDING = auto()  # it keeps a path observable; its assignments change nothing unless its trigger holds


@dataclass(frozen=True)
class Event:
    """Assignments that are made when a trigger turns true, as in SBML."""

    id: str
    trigger: Expr
    assignments: tuple[tuple[int, Expr], ...]  # (position in the state, new value)
    starts_true: bool = True  # the trigger counts as true before time 0, so the event cannot fire at 0
    priority: Expr = ZERO
    persistent: bool = True  # once triggered, it is executed even if another event undoes its trigger
    uses_trigger_values: bool = True  # new values are worked out when it is triggered, not when executed
    # The fields below stay out of the repr, which is part of a model's checksum.
    ranked: bool = field(default=False, repr=False)  # it has a priority of its own
    # If another event can change one, the volume that is a factor of each new value. A concentration is
    # made into a count with the volume at the event's execution, not that at its triggering.
    volumes: tuple[Expr, ...] = field(default=(), repr=False)
    delay: Expr = field(default=ZERO, repr=False)  # only in a model as it is read; see delays.py
    role: Role = field(default=Role.ORDINARY, repr=False)
    # It records a peak. A value that flows would set it off all the time, so nothing seeks its moment.
    creeps: bool = field(default=False, repr=False)

    @property
    def targets(self) -> set[int]:
        return {position for position, _ in self.assignments}

    @property
    def values(self) -> list[Expr]:
        return [value for _, value in self.assignments]

    @property
    def values_per_volume(self) -> list[Expr]:
        """A concentration becomes a count only with the volume at the event's execution."""
        volumes = self.volumes or [ONE] * len(self.assignments)
        return [value / volume for value, volume in zip(self.values, volumes, strict=True)]

    def also_assigning(self, values: Mapping[int, Expr]) -> "Event":
        """With new values for some variables, by their positions."""
        volumes = self.volumes and (*self.volumes, *[ONE] * len(values))
        return replace(self, assignments=(*self.assignments, *values.items()), volumes=volumes)

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Event":
        """With a change made to each of its formulas."""
        return replace(
            self,
            trigger=change(self.trigger),
            priority=change(self.priority),
            assignments=tuple((position, change(value)) for position, value in self.assignments),
            volumes=tuple(map(change, self.volumes)),
            delay=change(self.delay),
        )


def assigned_by(events: Iterable[Event]) -> set[int]:
    """The positions in the state that any of these events sets."""
    return {position for event in events for position in event.targets}


@dataclass(frozen=True, kw_only=True)
class Obstacle:
    """Why a model cannot be run particle by particle as it stands. Its rate equations can still be solved."""

    text: str  # the cause and the way out
    if_ignored: str  # a warning on what that means for the linear noise approximation
    is_of_size: bool = False  # a system size removes it


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """Of a model that goes on depending on time in its steady state. See cycles.py."""

    clocks: tuple[int, ...]  # the position of the variable that stands for the time; a twin has two
    period: float  # the longest that its formulas show; 0 if they show none
    last_step: float  # of those in time that do not repeat


@dataclass(frozen=True, kw_only=True)
class Stamp:
    """A variable that holds the time at which a record last changed. Both are given by positions."""

    position: int
    record: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Network:
    """The channels and events of a model, and the state that they act on.

    The state is the counts of `species`, then `variables`, which events and rate rules set. A position is an
    index into it.
    """

    name: str
    species: tuple[str, ...]
    variables: tuple[str, ...]
    start: tuple[Expr, ...]  # in constants, before rounding and before any event at time 0
    channels: tuple[Channel, ...]
    events: tuple[Event, ...]
    constants: Mapping[str, float]  # independent parameters, sizes and fixed species, as declared
    parameters: tuple[str, ...] = ()  # the constants that the model calls parameters
    # What an id means in an observable (a species is its count, "[id]" its concentration).
    quantities: Mapping[str, Expr] = field(default_factory=dict)
    display_names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_unit: str = ""
    particles_per_unit: Mapping[str, float] = field(default_factory=dict)  # of each species' substance
    in_stoichiometry: frozenset[str] = frozenset()  # constants that a stoichiometry was worked out from
    # The species whose initial count, and the reactions whose rate, is written out in other formulas.
    followed: frozenset[str] = frozenset()
    notes: tuple[Note, ...] = ()
    rate_rules: tuple[tuple[int, Expr], ...] = ()  # (position of a variable, its derivative by time)
    draws: tuple[int, ...] = ()  # the positions of the uniform numbers that random draws are made from
    due_times: tuple[int, ...] = ()  # the positions of the times at which pending events are due
    delays: tuple[Expr, ...] = ()  # of those events
    obstacles: tuple[Obstacle, ...] = ()
    lead: float = 0.0  # the time at which the user's time is 0, after a run into the steady state
    cycle: Cycle | None = None  # if the state keeps the time
    # The value of each path observable that the state keeps, by its kind and arguments. See paths.py.
    paths: Mapping[tuple[str | Expr, ...], Expr] = field(default_factory=dict)
    integrals: tuple[int, ...] = ()  # their variables whose rate rule is constant between firings and events
    tallies: tuple[int, ...] = ()  # their counters in a steady state; a row shows the gain per time
    stamps: tuple[Stamp, ...] = ()  # their times of peaks
    is_deterministic: bool = False  # it is to be solved as rate equations

    @cached_property
    def state(self) -> tuple[str, ...]:
        """The id at each position."""
        return self.species + self.variables

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        """The symbol at each position."""
        return tuple(map(al.state_symbol, self.state))

    @cached_property
    def counts(self) -> frozenset[Expr]:
        """The symbols of the species."""
        return frozenset(self.symbols[: len(self.species)])

    @cached_property
    def moved(self) -> frozenset[int]:
        """The positions that a channel changes."""
        return frozenset(position for channel in self.channels for position in channel.moved)

    @property
    def assignments(self) -> list[tuple[int, Expr]]:
        """Those of all events."""
        return [assignment for event in self.events for assignment in event.assignments]

    @property
    def rates(self) -> list[Expr]:
        """The formulas of the propensities and of the rate rules."""
        return [channel.propensity for channel in self.channels] + [rate for _, rate in self.rate_rules]

    @cached_property
    def stoichiometry(self) -> np.ndarray:
        """The step that one firing makes, [channel, position]."""
        matrix = np.zeros((len(self.channels), len(self.state)))
        for row, channel in zip(matrix, self.channels, strict=True):
            for position, step in channel.change:
                row[position] = step
        return matrix

    @cached_property
    def propensities(self) -> Program:
        """The program for the propensity of each channel, cut off at zero."""
        return self.compile([al.Larger(channel.propensity, ZERO) for channel in self.channels])

    @cached_property
    def declared_state(self) -> np.ndarray:
        """The initial values before rounding."""
        return np.array([al.value_of(expr, self.constants) for expr in self.start])

    @property
    def rounded_start(self) -> np.ndarray:
        """The initial state in whole particles, before any event at time 0."""
        return self.rounded(self.declared_state)

    @cached_property
    def uses_time(self) -> bool:
        """Whether a propensity, a rate rule or a trigger holds the time."""
        return TIME in al.symbols_in_all([*self.rates, *(event.trigger for event in self.events)])

    @cached_property
    def flowing(self) -> frozenset[int]:
        """The positions of the variables that have a rate rule."""
        return frozenset(position for position, _ in self.rate_rules)

    @cached_property
    def flows(self) -> Program:
        """The program for the rate rule of each part of the state, which is 0 where there is none."""
        rules = dict(self.rate_rules)
        return self.compile([rules.get(position, ZERO) for position in range(len(self.state))])

    @cached_property
    def may_settle(self) -> frozenset[int]:
        """The parts of the state that have a steady state if the model has one. A time has none."""
        if self.cycle:
            return frozenset(range(len(self.species))) | (self.flowing - set(self.cycle.clocks))
        return frozenset(range(len(self.state))) - {*self.draws, *self.integrals, *self.tallies}

    @property
    def by_the_laws(self) -> "Network":
        """With the deterministic rates in place of the propensities."""
        channels = tuple(replace(each, propensity=each.law) for each in self.channels)
        return replace(self, channels=channels, is_deterministic=True)

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Network":
        """With a change made to each formula of its channels, events and rate rules."""
        channels = [
            replace(
                channel,
                propensity=change(channel.propensity),
                law=change(channel.law),
                unguarded=None if channel.unguarded is None else change(channel.unguarded),
            )
            for channel in self.channels
        ]
        return replace(
            self,
            channels=tuple(channels),
            events=tuple(event.rewritten(change) for event in self.events),
            rate_rules=tuple((position, change(rate)) for position, rate in self.rate_rules),
        )

    def with_variables(self, starts: Mapping[str, Expr]) -> "Network":
        """With further variables at the end of the state, given with their initial values."""
        return replace(self, variables=(*self.variables, *starts), start=(*self.start, *starts.values()))

    def compile(self, exprs: Sequence[Expr]) -> Program:
        """The program for some expressions of this network's state, with its constants."""
        return compile_program(exprs, self._vector, self.constants)

    @cached_property
    def reaction_ids(self) -> list[str]:
        return list(dict.fromkeys(channel.reaction for channel in self.channels))

    @cached_property
    def quantity_ids(self) -> list[str]:
        """The ids among `quantities`, without the concentrations."""
        return [name for name in self.quantities if not name.startswith("[")]

    def ids_at(self, positions: Iterable[int]) -> list[str]:
        """The ids of these parts of the state, in the order of the state."""
        return [self.state[position] for position in sorted(positions)]

    def positions_in(self, *exprs: Expr) -> set[int]:
        """The parts of the state that any of the expressions holds."""
        positions = self._vector.positions
        return {positions[symbol] for expr in exprs for symbol in al.states_in(expr) if symbol in positions}

    def channels_with(self, symbols: Iterable[Expr]) -> list[int]:
        """The channels whose propensity holds any of the symbols, in order."""
        return self._propensity_index.holding(symbols)

    def starts_with(self, symbols: Iterable[Expr]) -> list[int]:
        """The parts of the state whose initial value holds any of the symbols, in order."""
        return self._start_index.holding(symbols)

    @cached_property
    def _propensity_index(self) -> al.SymbolIndex:
        return al.SymbolIndex(channel.propensity for channel in self.channels)

    @cached_property
    def _start_index(self) -> al.SymbolIndex:
        return al.SymbolIndex(self.start)

    @cached_property
    def _vector(self) -> StateVector:
        return StateVector.of(self.symbols)

    def rounded(self, state: np.ndarray) -> np.ndarray:
        """The state with its counts rounded to whole particles, halves upward. Variables stay as they are."""
        counts = state[: len(self.species)]
        variables = state[len(self.species) :]
        return np.concatenate([np.floor(counts + 0.5), variables])

    def with_constants(self, values: Mapping[str, float]) -> "Network":
        """A copy in which these constants are changed or added."""
        channels = self.channels
        shifts = {name: values[name] - self.constants[name] for name in self.in_stoichiometry & values.keys()}
        if shifts:
            channels = tuple(replace(channel, change=channel.change_after(shifts)) for channel in channels)
        return replace(self, constants={**self.constants, **values}, channels=channels)


def checksum(network: Network) -> str:
    """A hash of what is simulated. It is the same for two files that differ only in form.

    What goes in, and its repr, must stay as it is for a model whose meaning has not changed.
    """
    content = [network.state, network.start, sorted(network.constants.items()), network.events]
    content += [(channel.change, channel.propensity) for channel in network.channels if not channel.standby]
    # These are left out where there are none, as they were before models could have them.
    content += network.rate_rules
    content += [(index, event.delay) for index, event in enumerate(network.events) if event.delay != 0]
    return hashlib.sha256(repr(content).encode()).hexdigest()
