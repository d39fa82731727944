"""A table of numbers from text, a spreadsheet or a DataFrame, however it was saved."""

import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input
from ghostsens.core.table_files import (
    BLANK,
    COMMENT,
    LINES_BEFORE_HEADER,
    SEPARATORS,
    IsHeader,
    cells_of,
    table_text,
    without_comment_marks,
)

_CHUNK_CHARACTERS = 4_000_000  # larger chunks take more memory, and one odd line slows a whole chunk down
_QUOTED_CHARACTERS = 40  # of a cell in a message
_DECIMAL_MARKS = ".,"
_DOS_END_OF_FILE = "\x1a"


@dataclass(frozen=True, eq=False)
class Table:
    """The titles and numbers of one export."""

    name: str  # for messages
    columns: list[str]
    values: np.ndarray  # [column, row]; NaN in columns of text
    ends_abruptly: bool = False  # its last line has no line end


def read_table(source: Any, is_header: IsHeader) -> Table:
    """Reads one export.

    Args:
        source: The path of a text file, which may be compressed, or an .xlsx workbook; a DataFrame;
            or a result of libRoadRunner.
        is_header: Finds the line of titles. Whatever comes before that is skipped.
    """
    if hasattr(source, "colnames"):  # libRoadRunner's array
        source = pd.DataFrame(np.asarray(source), columns=list(source.colnames))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, is_header)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise GhostsensError(f"An export must be a path or a DataFrame, not a {type(source).__name__}.")

    path = checked_input(source, limits.EXPORT_BYTES, "export")
    with table_text(path, is_header) as text:
        return _from_text(path.name, text, is_header)


def _without_empty_rows(values: np.ndarray) -> np.ndarray:
    """Drops the rows of [column, row] that have no number."""
    return values[:, ~np.isnan(values).all(axis=0)]


def _from_frame(frame: pd.DataFrame, is_header: IsHeader) -> Table:
    if not is_header([str(name) for name in frame.columns]):
        frame = frame.reset_index(allow_duplicates=True)  # basico keeps the time in the index
    columns = [str(name) for name in frame.columns]
    if not is_header(columns):
        raise GhostsensError(
            "The DataFrame does not have Time and the species of this ghost model. Give the whole time "
            "course of that model."
        )
    numbers = [pd.to_numeric(frame.iloc[:, i], errors="coerce") for i in range(len(columns))]
    values = _without_empty_rows(np.array(numbers, dtype=float))
    return Table(name="the DataFrame", columns=columns, values=values)


def _from_text(name: str, text: io.TextIOBase, is_header: IsHeader) -> Table:
    """Finds the header, and with it the separator, and then reads the rest."""
    for line_number in range(1, LINES_BEFORE_HEADER):
        line = text.readline(_CHUNK_CHARACTERS).lstrip("\ufeff")
        # A header may be written as a comment. A mark within quotes must wait for the split.
        if not line.lstrip().startswith('"'):
            line = COMMENT.sub("", line)
        for separator in SEPARATORS:
            columns = without_comment_marks(cells_of(line, separator))
            if is_header(columns):
                while not columns[-1]:
                    columns.pop()
                return _Body(name, columns, separator, is_header, line_number).read(text)
    raise GhostsensError(
        f"'{name}' has no header line that names Time and the species of this ghost model. Run that model, "
        "and save its time course with column titles."
    )


def _chunks(text: io.TextIOBase) -> Iterator[str]:
    """The rest of a text, in pieces that end where a line does."""
    characters = 0
    while chunk := text.read(_CHUNK_CHARACTERS):
        characters += len(chunk)
        if characters > limits.EXPORT_BYTES:
            raise GhostsensError(
                f"The export expands past the limit of {limits.EXPORT_BYTES / 1e6:,.0f} MB. Split it."
            )
        if not chunk.endswith("\n"):
            chunk += text.readline(_CHUNK_CHARACTERS)
        yield chunk


class _Body:
    """Reads the lines after the header, in chunks: whole where they are all numbers, else one by one."""

    def __init__(
        self, name: str, columns: list[str], separator: str, is_header: IsHeader, lines_read: int
    ) -> None:
        self._name = name
        self._columns = columns
        self._separator = separator
        self._is_header = is_header
        self._lines_read = lines_read
        self._decimal_marks: set[str] = set()  # those seen so far
        # The columns that have text in the first row, and what to say if one has a number later.
        # None until that row is read.
        self._text_columns: dict[int, str] | None = None

    def read(self, text: io.TextIOBase) -> Table:
        parts = [np.empty((len(self._columns), 0))]
        ends_abruptly = False
        for chunk in _chunks(text):
            values = self._parse_whole(chunk)
            parts.append(self._parse_by_line(chunk) if values is None else values)
            self._lines_read += chunk.count("\n")
            ends_abruptly = not chunk.endswith("\n")
        return Table(self._name, self._columns, np.concatenate(parts, axis=1), ends_abruptly)

    def _parse_whole(self, chunk: str) -> np.ndarray | None:
        """The fast way, to [column, row]. None unless the chunk is nothing but full rows of numbers."""
        marks = {mark for mark in _DECIMAL_MARKS if mark in chunk and mark != self._separator}
        if '"' in chunk or "\0" in chunk or len(self._decimal_marks | marks) > 1:
            return None
        separator = r"\s+" if self._separator == " " else self._separator
        decimal = "," if "," in marks else "."
        try:
            frame = pd.read_csv(io.StringIO(chunk), sep=separator, header=None, dtype=float, decimal=decimal)
        except ValueError:
            return None

        values = _without_empty_rows(frame.to_numpy().T)
        count = len(self._columns)
        if len(values) < count or not np.isfinite(values[:count]).all() or not np.isnan(values[count:]).all():
            return None
        self._decimal_marks |= marks
        if self._text_columns is None:
            self._text_columns = {}
        return values[:count]

    def _parse_by_line(self, chunk: str) -> np.ndarray:
        """The slow way, to [column, row]. It skips what is no data, and names the line of any fault."""
        rows = []
        for number, line in enumerate(chunk.split("\n"), start=self._lines_read + 1):
            where = f"Line {number} of '{self._name}'"
            cells = self._data_cells(line, where)
            if cells is None:
                continue
            self._check_length(cells, where)
            row = self._row(cells[: len(self._columns)], where)
            if row is not None:
                rows.append(row)
        return np.array(rows, dtype=float).reshape(-1, len(self._columns)).T

    def _data_cells(self, line: str, where: str) -> list[str] | None:
        """The cells of a line. None if it is blank, a comment, all NaN, or the header again."""
        if BLANK.match(line.replace(_DOS_END_OF_FILE, "")):
            return None
        cells = cells_of(COMMENT.sub("", line), self._separator)
        if self._is_header(cells):
            titles = [cell.lower() for cell in cells[: len(self._columns)]]
            if titles != [column.lower() for column in self._columns]:
                raise GhostsensError(
                    f"{where} starts a table with other columns. Put that into a file of its own."
                )
            return None
        is_all_nan = cells and all(cell.lower() in ("", "nan", "-nan") for cell in cells)
        return None if is_all_nan or COMMENT.match(line) else cells

    def _check_length(self, cells: list[str], where: str) -> None:
        """Refuses a line with fewer or more values than the header has titles."""
        count = len(self._columns)
        last_is_a_number = self._text_columns is not None and count - 1 not in self._text_columns
        if len(cells) < count or (last_is_a_number and not cells[count - 1]):
            raise GhostsensError(
                f"{where} is cut off: it has fewer than the {count} values of the header. If the run was "
                "stopped or the copy is incomplete, export it again, or delete that line."
            )
        if any(cells[count:]):
            raise GhostsensError(
                f"{where} has more values than the header has names. If commas both separate the values and "
                "mark decimals, save the file with tabs or semicolons."
            )

    def _row(self, cells: list[str], where: str) -> list[float] | None:
        """The numbers of a line, which must have text where the first row has. None for a line of units."""
        values = [self._number(cell, where) for cell in cells]
        complaints = {}
        for column, value in enumerate(values):
            if not math.isfinite(value):
                complaints[column] = (
                    f"{where} has '{cells[column][:_QUOTED_CHARACTERS]}' under '{self._columns[column]}', "
                    "which is not a number. Correct it, or export it again."
                )
        if self._text_columns is None:
            if len(complaints) == len(cells):
                return None
            self._text_columns = complaints
        if mixed_columns := complaints.keys() ^ self._text_columns.keys():
            column = next(iter(mixed_columns))
            raise GhostsensError(complaints.get(column) or self._text_columns[column])
        return values

    def _number(self, cell: str, where: str) -> float:
        """The number in a cell, or NaN. All numbers of a file must have the same decimal mark."""
        try:
            value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return np.nan
        self._decimal_marks |= {mark for mark in _DECIMAL_MARKS if mark in cell}
        if len(self._decimal_marks) > 1:
            raise GhostsensError(
                f"{where} has '{cell}', but the file uses both commas and points in numbers, so it is "
                "unclear which marks decimals. Save it without thousands separators."
            )
        return value
