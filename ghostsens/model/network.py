"""A model as every engine and estimator sees it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ghostsens.core.notes import Note
from ghostsens.model.algebra import TIME, ZERO, Expr, Larger, state_symbol, states_in, symbols_in, value_of
from ghostsens.model.program import Program, compile_program


@dataclass(frozen=True)
class Channel:
    """One direction of a reaction."""

    reaction: str
    reactants: tuple[tuple[str, int], ...]  # with boundary species, which do not change
    products: tuple[tuple[str, int], ...]
    change: tuple[tuple[int, int], ...]  # (position in the state, step)
    propensity: Expr  # particles per time; engines cut it off at zero
    law: Expr  # the same before the n(n-1) rule: the deterministic rate
    backward: bool = False
    signed: bool = True  # the formula of the propensity is not proved to be 0 or more in all states
    cut: bool = False  # it may be negative where a run can get, and no other channel makes up for that
    standby: bool = False  # it only fires where the forward channel's law, as written, is negative
    # How the steps follow constants in the stoichiometries of its products: (constant, position, slope).
    change_slopes: tuple[tuple[str, int, float], ...] = ()
    guarded: bool = False  # it is known not to fire without its reactants, though its formula hides that

    @property
    def label(self) -> str:
        """The channel's name in messages and tables."""
        return f"{self.reaction} (backward)" if self.backward else self.reaction

    def change_after(self, shifts: Mapping[str, float]) -> tuple[tuple[int, int], ...]:
        """The steps, once some constants have changed by so much."""
        steps = dict(self.change)
        for name, position, slope in self.change_slopes:
            steps[position] = steps.get(position, 0) + round(slope * shifts.get(name, 0))
        return tuple((position, step) for position, step in sorted(steps.items()) if step)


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


def assigned_by(events: Iterable[Event]) -> set[int]:
    """The positions in the state that any of these events sets."""
    positions: set[int] = set()
    for event in events:
        positions.update(position for position, _ in event.assignments)
    return positions


@dataclass(frozen=True, eq=False)
class Network:
    """The channels and events of a model, and the state that they act on.

    The state is the counts of `species`, then `variables`, which only events set. A position is an index
    into it.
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
    notes: tuple[Note, ...] = ()

    @property
    def state(self) -> tuple[str, ...]:
        """The id at each position."""
        return self.species + self.variables

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        """The symbol at each position."""
        return tuple(map(state_symbol, self.state))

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
        return self.compile([Larger(channel.propensity, ZERO) for channel in self.channels])

    @cached_property
    def declared_state(self) -> np.ndarray:
        """The initial values before rounding."""
        return np.array([value_of(expr, self.constants) for expr in self.start])

    @cached_property
    def uses_time(self) -> bool:
        """Whether a propensity or a trigger holds the time."""
        exprs = [channel.propensity for channel in self.channels]
        exprs += [event.trigger for event in self.events]
        return any(TIME in symbols_in(expr) for expr in exprs)

    def compile(self, exprs: Sequence[Expr]) -> Program:
        """The program for some expressions of this network's state, with its constants."""
        return compile_program(exprs, self.symbols, self.constants)

    @property
    def quantity_ids(self) -> list[str]:
        """The ids among `quantities`, without the concentrations."""
        return [name for name in self.quantities if not name.startswith("[")]

    def positions_in(self, expr: Expr) -> set[int]:
        """The parts of the state that an expression holds."""
        return {self._positions[symbol] for symbol in states_in(expr) if symbol in self._positions}

    @cached_property
    def _positions(self) -> dict[Expr, int]:
        return {symbol: index for index, symbol in enumerate(self.symbols)}

    def rounded(self, state: np.ndarray) -> np.ndarray:
        """The state with its counts rounded to whole particles, halves upward. Variables stay as they are."""
        counts = state[: len(self.species)]
        variables = state[len(self.species) :]
        return np.concatenate([np.floor(counts + 0.5), variables])

    def with_constants(self, values: Mapping[str, float]) -> "Network":
        """A copy in which these constants are changed or added."""
        channels = self.channels
        if shifts := {
            name: values[name] - self.constants[name] for name in self.in_stoichiometry & values.keys()
        }:
            channels = tuple(replace(channel, change=channel.change_after(shifts)) for channel in channels)
        return replace(self, constants={**self.constants, **values}, channels=channels)
