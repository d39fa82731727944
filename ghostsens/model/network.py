"""A model as every engine and estimator sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ghostsens.core.notes import Note
from ghostsens.model.algebra import TIME, ZERO, Expr, Larger, state_symbol, states_in, value_of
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

    @property
    def label(self) -> str:
        return self.reaction + " (backward)" * self.backward


@dataclass(frozen=True)
class Event:
    id: str
    trigger: Expr
    assignments: tuple[tuple[int, Expr], ...]  # (position in the state, new value)
    starts_true: bool = True
    priority: Expr = ZERO
    persistent: bool = True
    uses_trigger_values: bool = True
    # The fields below stay out of the repr, which is part of a model's checksum.
    ranked: bool = field(default=False, repr=False)  # it has a priority of its own
    # If another event can change one, the volume that is a factor of each new value. A concentration is
    # made into a count with the volume at the event's execution, not that at its triggering.
    volumes: tuple[Expr, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Network:
    """The state is the counts of `species`, then `variables`, which only events set."""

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
        return self.species + self.variables

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(map(state_symbol, self.state))

    @cached_property
    def stoichiometry(self) -> np.ndarray:
        """[channel, state]"""
        matrix = np.zeros((len(self.channels), len(self.state)))
        for row, channel in zip(matrix, self.channels, strict=True):
            for index, step in channel.change:
                row[index] = step
        return matrix

    @cached_property
    def propensities(self) -> Program:
        return self.compile([Larger(channel.propensity, ZERO) for channel in self.channels])

    @cached_property
    def declared_state(self) -> np.ndarray:
        """The initial values before rounding."""
        return np.array([value_of(expr, self.constants) for expr in self.start])

    @cached_property
    def uses_time(self) -> bool:
        exprs = [c.propensity for c in self.channels] + [e.trigger for e in self.events]
        return any(TIME in expr.free_symbols for expr in exprs)

    def compile(self, exprs: Sequence[Expr]) -> Program:
        return compile_program(exprs, self.symbols, self.constants)

    def positions_in(self, expr: Expr) -> set[int]:
        """The parts of the state that an expression holds."""
        return {self._positions[symbol] for symbol in states_in(expr) if symbol in self._positions}

    @cached_property
    def _positions(self) -> dict[Expr, int]:
        return {symbol: index for index, symbol in enumerate(self.symbols)}

    def rounded(self, state: np.ndarray) -> np.ndarray:
        counts = len(self.species)
        return np.concatenate([np.floor(state[:counts] + 0.5), state[counts:]])

    def with_constants(self, values: Mapping[str, float]) -> "Network":
        return replace(self, constants={**self.constants, **values})
