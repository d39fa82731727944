"""Lays a network out as the sheet of the hybrid kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, product

import numpy as np

from ghostsens.engines.hybrid import arrays
from ghostsens.engines.hybrid.arrays import COPIES, LANES, Sheet, Tuning
from ghostsens.engines.hybrid.formulas import CURVED, JUMPING, degrees, rates_ir
from ghostsens.engines.native.base import RANDOM_WORDS, aligned_copy, aligned_zeros
from ghostsens.engines.native.compiler import entry_point
from ghostsens.engines.native.graph_tables import formulas_ir
from ghostsens.model.algebra import ZERO, Larger
from ghostsens.model.network import Network

Change = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """The parts of a `Sheet` that a network fixes."""

    tables: dict[str, np.ndarray]  # by their names there
    rates_ir: str
    formulas_ir: str
    channels: int
    events: int
    operations: int  # in one evaluation of the rates

    @property
    def entries(self) -> int:
        """Of the factors of the matrix."""
        return len(self.tables["partners"])

    def new_sheet(self, tuning: Tuning) -> Sheet:
        tables = dict(self.tables)
        for name in ("positions", "processes", "changes", "movers"):
            tables[name] = aligned_copy(tables[name])
        size = len(tables["positions"])
        runs = np.zeros(LANES // tuning.copies, arrays.RUN)
        runs["index"] = -1
        return Sheet(
            tuning=tuning,
            rates_function=entry_point(self.rates_ir),
            formula_function=entry_point(self.formulas_ir),
            channels=self.channels,
            control=aligned_zeros(1, arrays.CONTROL),
            runs=runs,
            point=aligned_zeros((size, LANES)),
            rates=aligned_zeros((2 * len(tables["processes"]) + len(tables["inputs"]), LANES)),
            matrix=aligned_zeros((self.entries, LANES)),
            side=aligned_zeros((size, LANES)),
            single=np.zeros((COPIES, size)),
            shift=np.zeros((COPIES, size)),
            listed=np.zeros(self.channels, dtype=np.int64),
            triggered=np.zeros((LANES, self.events)),
            event_streams=np.zeros((LANES, RANDOM_WORDS), dtype=np.uint64),
            **tables,
        )


@lru_cache(maxsize=4)
def lay_out(network: Network, by_copy: tuple[tuple[Change, ...], ...]) -> Layout:
    """`by_copy` has the change of each channel, for each copy in a run."""
    channels = network.channels
    rules = [rate for _, rate in network.rate_rules]
    changes = []  # [process]: each position with its amount in each lane
    for in_the_copies in zip(*by_copy, strict=True):
        amounts = [dict(each) for each in in_the_copies] * (LANES // len(by_copy))
        changed = sorted(set[int]().union(*amounts))
        changes.append([(position, [own.get(position, 0) for own in amounts]) for position in changed])
    changes += [[(position, [1.0] * LANES)] for position, _ in network.rate_rules]
    moving = {position for own in changes for position, _ in own}

    # A law is left smooth where only a count below 0 would make it negative, since a step may try one.
    laws = [Larger(channel.law, ZERO) if channel.signed else channel.law for channel in channels]
    propensities = [channel.rate for channel in channels]
    program = network.compile([*laws, *rules, *propensities, *rules])
    count = len(changes)
    uncut = network.compile([*(channel.propensity for channel in channels), *rules])
    curvature = degrees(uncut, moving)
    inputs = [
        sorted(own.keys() | other.keys())
        for own, other in zip(curvature, degrees(program, moving), strict=False)
    ]
    distinct = list(dict.fromkeys(program.outputs))
    formulas = type(program)(program.steps, tuple(distinct), program.constants)

    readers: list[list[int]] = [[] for _ in network.state]
    movers: list[list[tuple[int, int, list[float]]]] = [[] for _ in network.state]
    for process in range(count):
        for position in inputs[process]:
            readers[position].append(process)
        for position, amount in changes[process]:
            movers[position].append((position, process, amount))
    dependents = [sorted({each for position, _ in own for each in readers[position]}) for own in changes]
    watched = network.positions_in(*(event.trigger for event in network.events))

    processes = np.zeros(count, arrays.PROCESS)
    processes["is_channel"][: len(channels)] = 1
    processes["may_be_fast"] = [watched.isdisjoint(dict(own)) for own in changes]
    numbers = {output: number for number, output in enumerate(distinct)}
    processes["law"], processes["propensity"] = np.reshape(
        [numbers[each] for each in program.outputs], (2, -1)
    )
    processes["changes"] = _spans(changes)
    processes["inputs"] = _spans(inputs)
    processes["dependents"] = _spans(dependents)
    read = [(each, curvature[process].get(each, 1)) for process in range(count) for each in inputs[process]]
    all_inputs = np.array(
        [(each, degree >= CURVED, degree == JUMPING) for each, degree in read], arrays.INPUT
    )

    positions = np.zeros(len(network.state), arrays.POSITION)
    positions["is_count"][: len(network.species)] = 1
    positions["is_read"] = list(map(bool, readers))
    positions["is_curved"][all_inputs["position"][all_inputs["is_curved"] > 0]] = 1
    positions["is_watched"][sorted(watched)] = 1
    positions["movers"] = _spans(movers)

    # Each product of a change and a slope goes into the row of the one and the column of the other.
    by_process = [
        (position, process, amount) for process in range(count) for position, amount in changes[process]
    ]
    terms = [
        (row, column, processes["inputs"][process, 0] + place, change)
        for change, (row, process, _) in enumerate(by_process)
        for place, column in enumerate(inputs[process])
    ]
    order, entries, targets = _eliminated({(row, column) for row, column, _, _ in terms}, moving, positions)
    tables = {
        "constants": program.constants,
        "positions": positions,
        "order": np.array(order, dtype=np.int64),
        "processes": processes,
        "changes": np.array(by_process, dtype=arrays.CHANGE),
        "movers": np.array(list(chain.from_iterable(movers)), dtype=arrays.CHANGE),
        "inputs": all_inputs,
        "dependents": np.array(list(chain.from_iterable(dependents)), dtype=np.int64),
        "products": np.array([(entries[row, column], *rest) for row, column, *rest in terms], arrays.PRODUCT),
        "partners": np.array(_partners(entries, order), dtype=np.uint32),
        "targets": np.array(targets, dtype=np.uint32),
    }
    return Layout(
        tables=tables,
        rates_ir=rates_ir(program, inputs),
        formulas_ir=formulas_ir(formulas),
        channels=len(channels),
        events=len(network.events),
        operations=len(program.steps),
    )


def _spans(lists: Sequence[Sequence[object]]) -> np.ndarray:
    ends = np.cumsum([0, *map(len, lists)])
    return np.column_stack([ends[:-1], ends[1:]])


def _eliminated(
    pattern: set[tuple[int, int]], moving: set[int], positions: np.ndarray
) -> tuple[list[int], dict[tuple[int, int], int], list[int]]:
    """Gaussian elimination on a pattern of (row, column), by Markowitz's rule for the least fill.

    It sets the spans of the factors in `positions`.

    Returns:
        The pivots in order, the number of each entry, and the entries that are updated in turn.
    """
    rows_of: dict[int, set[int]] = {position: set() for position in sorted(moving)}
    columns_of: dict[int, set[int]] = {position: set() for position in moving}
    for row, column in pattern:
        if row != column:
            rows_of[column].add(row)
            columns_of[row].add(column)

    order = []
    cells: list[tuple[int, int]] = []
    updated: list[tuple[int, int]] = []
    while rows_of:
        pivot = min(rows_of, key=lambda each: len(rows_of[each]) * len(columns_of[each]))
        rows, columns = sorted(rows_of.pop(pivot)), sorted(columns_of.pop(pivot))
        order.append(pivot)
        first = len(cells) + 1
        positions["lower"][pivot] = first, first + len(rows)
        positions["upper"][pivot] = first + len(rows), first + len(rows) + len(columns)
        cells += [(pivot, pivot), *product(rows, [pivot]), *product([pivot], columns)]
        updated += product(rows, columns)
        for row in rows:
            columns_of[row] = (columns_of[row] | set(columns)) - {pivot, row}
        for column in columns:
            rows_of[column] = (rows_of[column] | set(rows)) - {pivot, column}
    entries = {cell: entry for entry, cell in enumerate(cells)}
    return order, entries, [entries[cell] for cell in updated]


def _partners(entries: dict[tuple[int, int], int], order: list[int]) -> list[int]:
    """Of the row and the column of each entry, the one that is eliminated later."""
    turn = {position: turn for turn, position in enumerate(order)}
    return [max(cell, key=turn.__getitem__) for cell in entries]
