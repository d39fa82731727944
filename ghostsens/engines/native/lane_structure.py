"""What the lane kernel needs to know of a network, and where it keeps the numbers of a run."""

from dataclasses import dataclass

from ghostsens.engines.native.emitter import LIBRARY
from ghostsens.model.program import Program, Step


@dataclass(frozen=True, kw_only=True)
class Fields:
    """The places of the numbers that the kernel keeps for each lane. They follow each other in this order."""

    state: range
    firings: range  # of each channel
    integrals: range  # of each term's rate
    jumps: range  # summed, of each term that is not a count
    time: int

    def __len__(self) -> int:
        return self.time + 1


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
    coupled: bool = False  # the channels are those of two copies, which fire together as far as they can

    @property
    def fields(self) -> Fields:
        general_terms = sum(not counted for _, counted in self.terms)
        state = range(self.variables)
        firings = range(state.stop, state.stop + len(self.changes))
        integrals = range(firings.stop, firings.stop + len(self.terms))
        jumps = range(integrals.stop, integrals.stop + general_terms)
        return Fields(state=state, firings=firings, integrals=integrals, jumps=jumps, time=jumps.stop)


def tabulated(program: Program, species: int) -> tuple[tuple[int, int], ...]:
    """The largest parts of a program that are costly and depend on one count alone.

    The kernel looks these up in tables, as (step, position of the count). The counts are the first `species`
    positions of the state.
    """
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
        read = positions[index]
        if name in LIBRARY and len(read) == 1 and min(read) < species:
            found.append((index, min(read)))
        else:
            pending += args
    return tuple(sorted(found))


def _positions_read(steps: tuple[Step, ...]) -> list[set[int]]:
    """For each step, the positions in the state that its value depends on."""
    positions: list[set[int]] = []
    for name, args in steps:
        if name == "state":
            positions.append(set(args))
        elif name == "constant":
            positions.append(set())
        else:
            positions.append({position for arg in args for position in positions[arg]})
    return positions
