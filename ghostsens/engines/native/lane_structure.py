"""What the lane kernel needs to know of a network, and where it keeps the numbers of a run."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from ghostsens.engines.native.emitter import LIBRARY
from ghostsens.model.program import Program, Step

_CLOCK = sys.maxsize  # the position that stands for the time


@dataclass(frozen=True, kw_only=True)
class Fields:
    """The places of the numbers that the kernel keeps for each lane. They follow each other in this order."""

    state: range
    firings: range  # of each channel; of all together, in coupled copies
    integrals: range  # of each term's rate
    jumps: range  # summed, of each term that is not a count
    time: int
    stop: int  # the time of the next row, or the firings until then. A row has the fields before this one.
    fixed: range  # the values of the fixed steps

    def __len__(self) -> int:
        return self.fixed.stop


@dataclass(frozen=True, kw_only=True)
class Structure:
    """All that the machine code depends on. It holds no value of a constant."""

    steps: tuple[Step, ...]
    # The propensities, the rate and the jump of each term that is not a count, and the recorded values.
    outputs: tuple[int, ...]
    variables: int
    changes: tuple[tuple[tuple[int, float], ...], ...]  # for each channel, pairs of (position, change)
    terms: tuple[tuple[int, bool], ...]  # (channel, whether it is a count)
    signed: tuple[bool, ...]  # for each channel, whether the formula of its propensity may be negative
    drained: tuple[int, ...]  # the positions of counts that may go below zero
    recorded: tuple[int, ...]  # the positions of the variables that are set anew after each firing
    tables: tuple[tuple[int, int], ...]  # (step, the position of the count that it is a function of)
    fixed: tuple[int, ...]  # the steps that are worked out once for each run
    coupled: bool = False  # the channels are those of two copies, which fire together as far as they can

    @cached_property
    def field_changes(self) -> list[tuple[tuple[int, float], ...]]:
        """The `changes`, with the count of the channel's firings unless there is only one for all."""
        if self.coupled:
            return list(self.changes)
        return [
            (*change, (field, 1.0)) for change, field in zip(self.changes, self.fields.firings, strict=True)
        ]

    @property
    def fields(self) -> Fields:
        general_terms = sum(not counted for _, counted in self.terms)
        state = range(self.variables)
        firings = range(state.stop, state.stop + (1 if self.coupled else len(self.changes)))
        integrals = range(firings.stop, firings.stop + len(self.terms))
        jumps = range(integrals.stop, integrals.stop + general_terms)
        stop = jumps.stop + 1
        return Fields(
            state=state,
            firings=firings,
            integrals=integrals,
            jumps=jumps,
            time=jumps.stop,
            stop=stop,
            fixed=range(stop + 1, stop + 1 + len(self.fixed)),
        )


def tabulated(program: Program, species: int) -> tuple[tuple[int, int], ...]:
    """The largest parts of a program that are costly and depend on one count alone.

    The kernel looks these up in tables, as (step, position of the count). The counts are the first `species`
    positions of the state.
    """
    parts = _largest_parts(
        program, lambda name, read: name in LIBRARY and len(read) == 1 and min(read) < species
    )
    return tuple((step, min(read)) for step, read in parts)


def fixed_steps(program: Program, changing: set[int]) -> tuple[int, ...]:
    """The largest parts of a program that stay as they are during a run, as a run's own parameters do."""
    parts = _largest_parts(program, lambda _, read: not read & (changing | {_CLOCK}))
    return tuple(step for step, _ in parts)


def _largest_parts(
    program: Program, is_wanted: Callable[[str, set[int]], bool]
) -> list[tuple[int, set[int]]]:
    """Steps with the positions that they read. `is_wanted` takes the name of an operation, and those."""
    positions = _positions_read(program.steps)
    found = []
    seen = set()
    pending = list(program.outputs)
    while pending:
        index = pending.pop()
        name, args = program.steps[index]
        if index in seen or name in ("state", "constant"):
            continue
        seen.add(index)
        if is_wanted(name, positions[index]):
            found.append(index)
        else:
            pending += args
    return [(index, positions[index]) for index in sorted(found)]


def _positions_read(steps: tuple[Step, ...]) -> list[set[int]]:
    """For each step, the positions in the state that its value depends on."""
    positions: list[set[int]] = []
    for name, args in steps:
        if name == "state":
            positions.append(set(args))
        elif name == "time":
            positions.append({_CLOCK})
        elif name == "constant":
            positions.append(set())
        else:
            positions.append({position for arg in args for position in positions[arg]})
    return positions
