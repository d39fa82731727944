"""The runs in a table, and the checks that they are what the ghost model would give."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Course
from ghostsens.engines.exports.columns import ColumnMeaning, has_six_digits, read_counts, time_column
from ghostsens.engines.exports.tables import IsHeader, Table, read_table
from ghostsens.ghosts.layout import Layout
from ghostsens.model.network import Network

# A number that has lost a digit is about a tenth of the one above it. This leaves room for a real change.
_CUT_OFF_RATIO = 3
_ROWS_COMPARED = 1000  # a drop is taken for a cut only if these last rows have no change as large
_FEWEST_ROWS_COMPARED = 4  # so that there are changes to compare with

_TIME_ROUNDING = 1e-5  # the unit of the last of six digits is at most this share of a time
# A record of every firing has few rows in which nothing fired: at its ends, at events, and a share to spare.
_IDLE_ROWS = 2
_IDLE_ROWS_PER_EVENT = 4
_IDLE_SHARE = 0.01
_STEPS_TO_SHOW_ROUNDING = 100  # a few times may have six digits without having been rounded

_ROWS_IN_A_FINGERPRINT = 200  # of each run: independent runs soon part
_CHANGES_IN_A_FINGERPRINT = 60  # enough that independent runs do not agree in all of them by chance


@dataclass(frozen=True, kw_only=True, eq=False)
class ExportedRun:
    """The rows of a table: all of them, or those of one run."""

    source: str  # for messages
    times: np.ndarray  # [row]
    columns: Mapping[str, np.ndarray]  # id: its count or value, [row]

    def split(self) -> list["ExportedRun"]:
        """The single runs. A new one starts wherever time goes back."""
        restarts = np.flatnonzero(np.diff(self.times) < 0) + 1
        runs = []
        for low, high in pairwise([0, *restarts.tolist(), len(self.times)]):
            columns = {name: values[low:high] for name, values in self.columns.items()}
            runs.append(ExportedRun(source=self.source, times=self.times[low:high], columns=columns))
        return runs


def read_export(source: Any, quantities: Mapping[str, ColumnMeaning], is_header: IsHeader) -> ExportedRun:
    """All the rows of a file or DataFrame, with a column for each of the quantities that it has."""
    table = read_table(source, is_header)
    is_file = isinstance(source, str) or hasattr(source, "__fspath__")
    if is_file:
        table = replace(table, name=f"'{table.name}'")
    times = table.values[time_column(table.columns)].copy()
    if len(times) < 2 or not np.isfinite(times).all() or times.min() < 0:
        raise GhostsensError(
            f"The Time column of {table.name} needs at least two rows, all numbers from 0 up. Export the "
            "whole time course."
        )
    if _is_cut_off(table):
        raise GhostsensError(
            f"The last line of {table.name} is cut off. Export it again, or delete that line."
        )
    return ExportedRun(source=table.name, times=times, columns=read_counts(table, quantities))


def _is_cut_off(table: Table) -> bool:
    """Whether the very last number seems to have lost digits."""
    column = table.values[-1]
    if not table.ends_abruptly or len(column) < _FEWEST_ROWS_COMPARED:
        return False
    is_far_smaller = abs(column[-1]) <= abs(column[-2]) / _CUT_OFF_RATIO
    largest_earlier_change = np.abs(np.diff(column[-_ROWS_COMPARED:-1])).max()
    return bool(is_far_smaller and largest_earlier_change < abs(column[-1] - column[-2]))


def has_every_firing(run: ExportedRun, network: Network, layout: Layout) -> bool:
    """Whether a run has one row for each firing. Raises if it has, but with times too coarse to use."""
    waits = np.diff(run.times)
    if not len(waits):  # a run that is cut off after its first row is refused later
        return True
    # In a long run every wait is within the rounding of the last time, but the rows stray from a grid.
    off_the_grid = run.times - np.linspace(run.times[0], run.times[-1], len(run.times))
    is_on_a_grid = len(waits) > 1 and np.abs(off_the_grid).max() <= 2 * _TIME_ROUNDING * run.times[-1]
    if is_on_a_grid:
        return False

    ghosts = [run.columns[name] for name in layout.added_species if name in run.columns]
    counts = [run.columns.get(name, np.zeros(len(run.times))) for name in network.species]
    firings = np.diff(ghosts).sum(axis=0)  # [step]
    changes = np.abs(np.diff(counts)).sum(axis=0)  # [step]
    largest_of_a_firing = np.abs(network.stoichiometry).sum(axis=1).max()
    # An event may change counts by any amount.
    one_at_a_time = firings.max() <= 1 and (network.events or changes.max() <= largest_of_a_firing)
    moved = (firings > 0) | (changes > 0)
    most_idle = _IDLE_ROWS + _IDLE_ROWS_PER_EVENT * len(network.events) + _IDLE_SHARE * len(waits)
    if not one_at_a_time or (~moved).sum() > most_idle:
        return False

    if len(waits) > _STEPS_TO_SHOW_ROUNDING and has_six_digits(run.times):
        raise GhostsensError(
            f"In {run.source}, the times of single events are rounded to 6 digits, which ruins the weights. "
            "Write them with a precision of 15 or more, or export on a grid of equal intervals."
        )
    return True


def unrounded(times: np.ndarray) -> np.ndarray:
    """The even grid of which the times are a rounded copy, if they are; or else the times."""
    grid = np.linspace(times[0], times[-1], len(times))
    return grid if (np.abs(grid - times) <= _TIME_ROUNDING * grid).all() else times


def refuse_falling_ghosts(run: ExportedRun, layout: Layout) -> None:
    for name in layout.added_species:
        if name not in run.columns:
            continue
        falls = np.flatnonzero(np.diff(run.columns[name]) < 0)
        if len(falls):
            raise GhostsensError(
                f"In {run.source}, the ghost '{name}' falls at time {run.times[falls[0] + 1]:g}, which a "
                "ghost never does. A line is cut off or out of order, or this is no export of the ghost "
                "model. Export it again."
            )


def refuse_repeats(runs: Sequence[Course]) -> None:
    """Raises if a run is given twice.

    Short runs can agree by chance, so they count as repeats only if a whole series of them does.
    """
    seen: dict[bytes, int] = {}  # the fingerprint of a series: its first run
    first = 0  # of a series: runs that follow each other in one source
    heads: list[np.ndarray] = []  # the first rows of each run in that
    changes = 0  # of a count or value, in those
    for index, run in enumerate(runs):
        if changes >= _CHANGES_IN_A_FINGERPRINT or run.source != runs[first].source:
            first, heads, changes = index, [], 0
        rows = slice(_ROWS_IN_A_FINGERPRINT)
        heads.append(np.concatenate([run.states[:, rows], run.ghosts[:, rows]]))
        changes += int(np.count_nonzero(np.diff(heads[-1])))
        if changes < _CHANGES_IN_A_FINGERPRINT:
            continue
        fingerprint = hashlib.sha256(b"".join(head.tobytes() for head in heads))
        earlier = seen.setdefault(fingerprint.digest(), first)
        if earlier != first:
            raise GhostsensError(
                f"The same run is given twice, in {runs[earlier].source} and in {run.source}, which "
                "would make the error bars too small. Give each file once, and switch off the fixed "
                "random seed."
            )
