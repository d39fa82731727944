"""Counts in single cells, from a table as people save it."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input
from ghostsens.core.notes import WARNING
from ghostsens.core.table_files import (
    BLANK,
    COMMENT,
    LINES_BEFORE_HEADER,
    SEPARATORS,
    cells_of,
    table_text,
)
from ghostsens.core.tolerances import ROUNDING
from ghostsens.core.wording import QUOTED_INPUT, counted, listed, suggest
from ghostsens.model.names import matches
from ghostsens.model.network import Network
from ghostsens.model.observables import parse_observable

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "-", "--", "?", ".", "nd", "n.d."}
_UNIT = re.compile(r"\s+\(.*\)$|\s*\[.*\]$|(?<=^time)\s*[(_/].*$", re.IGNORECASE)  # as in "Time (min)"
_LINES_UNDER_A_HEADER = 3  # the first numbers may come after a line of units
_NAMES_OF_A_CELL = {"run", "track", "trajectory"}
_LARGEST_COUNT = 1e15

Row = tuple[str, Sequence[str]]  # what a message calls it, and its cells
Condition = tuple[tuple[str, float], ...]


class _Kind(Enum):
    TIME = auto()
    CELLS = auto()
    CONDITION = auto()
    COUNT = auto()


_Meaning = Callable[[str], tuple[_Kind, str] | None]  # of a title


@dataclass(frozen=True, eq=False, kw_only=True)
class Group:
    """Cells that are alike: measured at one time, under one condition, for the same things."""

    condition: Condition
    time: float  # infinite for the steady state
    measured: tuple[str, ...]
    counts: np.ndarray  # [outcome, measured]; no two outcomes are the same
    cells: np.ndarray  # [outcome]
    rows: tuple[str, ...]  # for messages, the first that has each outcome

    @property
    def size(self) -> int:
        return int(self.cells.sum())

    @property
    def condition_text(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.condition)


@dataclass(frozen=True, eq=False, kw_only=True)
class Data:
    label: str  # for a command
    files: tuple[Path, ...]
    groups: list[Group]
    notes: list[str]

    @property
    def measured(self) -> list[str]:
        return measured_in(self.groups)


class Impossible(GhostsensError):
    """The model cannot make some of the data."""


def cannot_be_made(row: str) -> Impossible:
    return Impossible(
        f"{row} has counts that the model cannot make at that time. Correct the row, or the model's initial "
        "state; for cells that were already running at time 0, give --start steady."
    )


def measured_in(groups: Sequence[Group]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for name in group.measured))


def read_data(source: Any, network: Network, observe: Sequence[str] = ()) -> Data:
    """`source` is a path or a DataFrame. With `observe`, only those of the measured columns are used."""
    meaning = cache(lambda title: _meaning_of(title, network, observe))
    files: tuple[Path, ...] = ()
    if isinstance(source, pd.DataFrame):
        titles, rows = _from_frame(source)
    elif isinstance(source, str) or hasattr(source, "__fspath__"):
        files = (checked_input(source, limits.SPREADSHEET_BYTES, "data file"),)
        titles, rows = _from_file(files[0], meaning)
    else:
        raise GhostsensError(f"The data must be a path or a DataFrame, not a {type(source).__name__}.")
    groups, notes = _grouped(titles, rows, meaning, network, observe)
    return Data(label=str(source) if files else "DATA", files=files, groups=groups, notes=notes)


def _meaning_of(title: str, network: Network, observe: Sequence[str]) -> tuple[_Kind, str] | None:
    in_another_case = [name for name in network.quantity_ids if name.lower() == title.lower()]
    for text in (title, _UNIT.sub("", title), *in_another_case * (len(in_another_case) == 1)):
        if not text or _number(text) is not None:
            continue
        ids = matches(text, network.quantity_ids, network.display_names)
        is_an_id = bool(ids)
        if text.lower() == "time" or (text.lower() in ("t", "times", "timepoint") and not is_an_id):
            return _Kind.TIME, "time"
        if text.lower() == "cells" and not is_an_id:
            return _Kind.CELLS, "cells"
        # A parameter that an event or a step changes is part of the state, and still no count.
        if any(name in network.variables and name not in network.particles_per_unit for name in ids):
            return _Kind.CONDITION, text
        try:
            observable = parse_observable(as_a_formula(text, network), network)
        except GhostsensError:
            continue
        if observable.is_a_mean and network.positions_in(*observable.arguments):
            return (_Kind.COUNT, text) if not observe or {text, title} & set(observe) else None
        if is_an_id:
            return _Kind.CONDITION, text
    return None


def as_a_formula(title: str, network: Network) -> str:
    is_a_name = matches(title, network.quantity_ids, network.display_names) and not title.isidentifier()
    return f'"{title}"' if is_a_name else title


def _number(cell: str) -> float | None:
    """NaN for a missing value, and None for text."""
    if cell.lower() in _MISSING:
        return math.nan
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("_", " "))
    except ValueError:
        return None


def _from_frame(frame: pd.DataFrame) -> tuple[list[str], Iterator[Row]]:
    labels = frame.index
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = zip(labels, frame.astype(object).to_numpy().tolist(), strict=True)
    rows = ((f"Row {label} of the data", [str(cell).strip() for cell in row]) for label, row in cells)
    return [str(title).strip() for title in frame.columns], rows


def _from_file(path: Path, meaning: _Meaning) -> tuple[list[str], Iterator[Row]]:
    def has_a_count(titles: Sequence[str]) -> bool:
        return any(found[0] is _Kind.COUNT for title in titles if (found := meaning(title.strip())))

    with table_text(path, has_a_count) as text:
        lines = text.read(limits.SPREADSHEET_BYTES).replace("\ufeff", "").split("\n")
    filled = [(number, line) for number, line in enumerate(lines, 1) if not BLANK.match(line)]

    # The header is the line with the most known titles that has numbers under them. A title line has none.
    best: tuple[int, int, str, list[str]] | None = None
    for place, (_, line) in enumerate(filled[:LINES_BEFORE_HEADER]):
        for separator in SEPARATORS:
            titles = cells_of(COMMENT.sub("", line) if line[0] != '"' else line, separator)
            known = [column for column, title in enumerate(titles) if meaning(title)]
            below = [cells_of(each, separator) for _, each in filled[place + 1 :][:_LINES_UNDER_A_HEADER]]
            fits = any(_has_numbers(cells, known) for cells in below) or not below
            if has_a_count(titles) and fits and (best is None or (len(known), place) > best[:2]):
                best = (len(known), place, separator, titles)
    if best is None:
        return max(
            (cells_of(line, each) for _, line in filled[:1] for each in SEPARATORS), key=len, default=[]
        ), iter(())
    _, place, separator, titles = best
    rows = (
        (f"Line {number} of '{path.name}'", cells_of(line, separator))
        for number, line in filled[place + 1 :]
        if not COMMENT.match(line)
    )
    return titles, rows


def _has_numbers(cells: Sequence[str], columns: Sequence[int]) -> bool:
    return all(column < len(cells) and _number(cells[column]) is not None for column in columns)


def _grouped(
    titles: list[str], rows: Iterator[Row], meaning: _Meaning, network: Network, observe: Sequence[str]
) -> tuple[list[Group], list[str]]:
    columns = {place: found for place, title in enumerate(titles) if (found := meaning(title))}
    _refuse_bad_titles(titles, list(columns.values()), network, observe)
    outcomes: dict[tuple[Condition, float, tuple[str, ...]], dict[tuple[float, ...], list[Any]]] = {}
    skipped = []
    labels = [
        place
        for place, title in enumerate(titles)
        if place not in columns and title.lower() in _NAMES_OF_A_CELL
    ]
    times_of_a_cell: dict[tuple[Any, ...], set[float]] = defaultdict(set)
    for where, cells in rows:
        is_a_line_of_units = not outcomes and all(_number(cell) is None for cell in cells if cell)
        if not any(cells) or is_a_line_of_units or list(cells) == titles:
            continue
        if any(cells[len(titles) :]):
            raise GhostsensError(
                f"{where} has more values than there are titles. If commas both separate the values and "
                "mark decimals, save the file with tabs or semicolons."
            )
        values: dict[_Kind, dict[str, float]] = {kind: {} for kind in _Kind}
        for place, (kind, name) in columns.items():
            values[kind][name] = _checked(cells[place] if place < len(cells) else "", kind, name, where)
        counts = {name: count for name, count in values.pop(_Kind.COUNT).items() if not math.isnan(count)}
        if not counts or any(math.isnan(value) for own in values.values() for value in own.values()):
            skipped.append(where)
        elif multiplicity := values[_Kind.CELLS].get("cells", 1):
            key = (
                tuple(values[_Kind.CONDITION].items()),
                values[_Kind.TIME].get("time", math.inf),
                tuple(counts),
            )
            outcomes.setdefault(key, {}).setdefault(tuple(counts.values()), [0, where])[0] += multiplicity
            if label := [cells[place] for place in labels if place < len(cells)]:
                times_of_a_cell[key[0], *label].add(key[1])
    if not outcomes:
        raise GhostsensError("The data have no cells. Give one row for each cell, with its counts.")
    groups = [_group(key, outcomes[key]) for key in sorted(outcomes)]
    notes = list(_notes(titles, columns, skipped, network))
    if followed := sum(len(times) > 1 for times in times_of_a_cell.values()):
        notes.append(
            f"{WARNING}each row was taken for a cell of its own, but the data seem to follow "
            f"{counted(followed, 'cell')} over time. The errors are then too small. Keep one time for each."
        )
    return groups, notes


def _group(
    key: tuple[Condition, float, tuple[str, ...]], outcomes: Mapping[tuple[float, ...], list[Any]]
) -> Group:
    condition, time, measured = key
    cells, rows = zip(*outcomes.values(), strict=True)
    counts = np.array(list(outcomes)).astype(np.int64)
    return Group(
        condition=condition, time=time, measured=measured, counts=counts, cells=np.array(cells), rows=rows
    )


def _refuse_bad_titles(
    titles: list[str], meanings: list[tuple[_Kind, str]], network: Network, observe: Sequence[str]
) -> None:
    measured = [name for kind, name in meanings if kind is _Kind.COUNT]
    for name in observe:
        if name not in measured and _UNIT.sub("", name) not in measured:
            raise GhostsensError(f"The data have no column of counts '{name}'. {suggest(name, titles)}")
    if not measured:
        found = f"Its titles are {listed(title[:QUOTED_INPUT] for title in titles)}. " * bool(titles)
        raise GhostsensError(
            f"No column of the data is named after a species of the model. {found}Name each column of counts "
            f"after one of {listed(network.species)}, or after a sum of them."
        )
    if repeated := [name for kind, name in meanings if meanings.count((kind, name)) > 1]:
        raise GhostsensError(f"The data have two columns for '{repeated[0]}'. Put them one below the other.")


def _checked(cell: str, kind: _Kind, name: str, where: str) -> float:
    value = _number(cell)
    found = f"{where} has '{cell[:QUOTED_INPUT]}' under '{name}'"
    if value is None or (math.isinf(value) and kind is not _Kind.TIME):
        raise GhostsensError(f"{found}, which is not a number. Correct it, or leave the cell empty.")
    if kind is _Kind.TIME and value < 0:
        raise GhostsensError(
            f"{found}. Times count from 0; for cells before a stimulus, give 0 and --start steady."
        )
    if kind in (_Kind.TIME, _Kind.CONDITION) or math.isnan(value):
        return value
    if not 0 <= value < _LARGEST_COUNT or abs(value - round(value)) > ROUNDING * (1 + value):
        raise GhostsensError(
            f"{found}, but a count is a whole number from 0 up. Correct it, or leave the cell empty."
        )
    return round(value)


def _notes(
    titles: list[str], columns: Mapping[int, tuple[_Kind, str]], skipped: list[str], network: Network
) -> Iterator[str]:
    kinds = {kind for kind, _ in columns.values()}
    if unused := [title for place, title in enumerate(titles) if title and place not in columns]:
        yield f"These columns of the data were not used: {listed(title[:QUOTED_INPUT] for title in unused)}."
    if _Kind.TIME not in kinds:
        yield WARNING * bool(unused) + "The data have no column 'time', so they are taken as a steady state."
    for place, (kind, name) in columns.items():
        if kind is _Kind.TIME and _UNIT.search(titles[place]):
            unit = network.time_unit or "whichever its rates have"
            yield f"'{titles[place]}' was not converted: times are taken in the model's unit ({unit})."
        elif kind is _Kind.CONDITION:
            yield f"The column '{name}' sets that value for each cell."
    if skipped:
        yield (
            f"{counted(len(skipped), 'row')} had no count, time or condition, and had to be left out. The "
            f"first is {skipped[0][0].lower()}{skipped[0][1:]}."
        )
