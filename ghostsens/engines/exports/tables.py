"""A table of numbers from text, a spreadsheet or a DataFrame, however it was saved."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input, marked_encoding

IsHeader = Callable[[Sequence[str]], bool]
_LINES_BEFORE_HEADER = 200
_CHUNK_CHARACTERS = 4_000_000
# A comment mark, but not a spreadsheet's #DIV/0!
_COMMENT = re.compile(r"""^[\s"']*(#|%|//|```\w*)+(?!N/A|[A-Z/0]+[!?])\s*""")
_BLANK = re.compile(r"""^[\s,;|"']*$""")


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    columns: list[str]
    values: np.ndarray  # [column, row]; NaN in columns of text
    ends_abruptly: bool = False  # its last line has no line end


def read_table(source: Any, is_header: IsHeader) -> Table:
    if hasattr(source, "colnames"):  # libRoadRunner's array
        source = pd.DataFrame(np.asarray(source), columns=list(source.colnames))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, is_header)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise GhostsensError(f"An export must be a path or a DataFrame, not a {type(source).__name__}.")
    path = checked_input(source, limits.EXPORT_BYTES, "export")
    with open(path, "rb") as stream:
        head = stream.read(65536)
    if head.startswith(b"PK\x03\x04"):
        return _from_text(path.name, io.StringIO(_sheet_as_text(path, is_header)), is_header)
    encoding = marked_encoding(head)
    if encoding is None:
        try:
            head[: head.rfind(b"\n") + 1].decode(encoding := "utf-8")
        except UnicodeError:
            encoding = (
                "cp1252"  # only names can differ between code pages, and a wrong one matches no species
            )
    with open(path, encoding=encoding, errors="replace") as text:
        return _from_text(path.name, text, is_header)


def _from_frame(frame: pd.DataFrame, is_header: IsHeader) -> Table:
    if not is_header([str(name) for name in frame.columns]):
        frame = frame.reset_index(allow_duplicates=True)  # basico keeps the time in the index
    columns = [str(name) for name in frame.columns]
    if not is_header(columns):
        raise GhostsensError(
            "The DataFrame does not have Time and the species of this ghost model. Give the whole time "
            "course of that model."
        )
    values = np.array(
        [pd.to_numeric(frame.iloc[:, i], errors="coerce") for i in range(len(columns))], dtype=float
    )
    return Table("the DataFrame", columns, values[:, ~np.isnan(values).all(axis=0)])


def _sheet_as_text(path: Path, is_header: IsHeader) -> str:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.SPREADSHEET_BYTES:
                raise GhostsensError(
                    f"'{path.name}' expands past the limit of {limits.SPREADSHEET_BYTES / 1e6:.0f} MB. Save "
                    "it as text."
                )
        with open(path, "rb") as stream:
            found = []
            for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = (
                    ["" if cell is None else str(cell) for cell in row]
                    for row in sheet.iter_rows(values_only=True)
                )
                first = list(islice(rows, _LINES_BEFORE_HEADER))
                if any(is_header([_COMMENT.sub("", cell) for cell in row]) for row in first):
                    found.append("".join("\t".join(row) + "\n" for row in chain(first, rows)))
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        SyntaxError,
        EOFError,
        RuntimeError,
        zlib.error,
        zipfile.BadZipFile,
    ):
        raise GhostsensError(
            f"'{path.name}' is no readable .xlsx workbook. Save the table as text."
        ) from None
    if len(found) > 1:
        raise GhostsensError(
            f"'{path.name}' has time series on several sheets. Save each as a file of its own."
        )
    return found[0] if found else ""


def _split(line: str, separator: str) -> list[str]:
    line = line.strip("\r\n").replace("\0", "\ufffd")
    try:
        cells = next(
            csv.reader(
                [line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True
            ),
            [],
        )
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _from_text(name: str, text: io.TextIOBase, is_header: IsHeader) -> Table:
    for number in range(1, _LINES_BEFORE_HEADER):
        line = text.readline(_CHUNK_CHARACTERS).lstrip("\ufeff")
        bare = line if line.lstrip().startswith('"') else _COMMENT.sub("", line)
        options = [
            (separator, [_COMMENT.sub("", cell) for cell in _split(bare, separator)])
            for separator in "\t;,| "
        ]
        options = [option for option in options if is_header(option[1])]
        if options:
            separator, columns = options[0]
            while not columns[-1]:
                columns.pop()
            return _Body(name, columns, separator, is_header, number).read(text)
    raise GhostsensError(
        f"'{name}' has no header line that names Time and the species of this ghost model. Run that model, "
        "and save its time course with column titles."
    )


class _Body:
    """The lines after the header, in chunks: whole where they are all numbers, else one by one."""

    def __init__(self, name: str, columns: list[str], separator: str, is_header: IsHeader, line: int) -> None:
        self._name, self._columns, self._separator, self._is_header, self._line = (
            name,
            columns,
            separator,
            is_header,
            line,
        )
        self._marks: set[str] = set()
        self._text_columns: dict[int, GhostsensError] | None = None  # and what to say if a number follows

    def read(self, text: io.TextIOBase) -> Table:
        parts, chunk = [np.empty((len(self._columns), 0))], "\n"
        for chunk in self._chunks(text):
            parts.append(self._parse(chunk))
            self._line += chunk.count("\n")
        return Table(self._name, self._columns, np.concatenate(parts, axis=1), not chunk.endswith("\n"))

    @staticmethod
    def _chunks(text: io.TextIOBase) -> Iterator[str]:
        while chunk := text.read(_CHUNK_CHARACTERS):
            yield chunk + ("" if chunk.endswith("\n") else text.readline(_CHUNK_CHARACTERS))

    def _parse(self, chunk: str) -> np.ndarray:
        marks = {mark for mark in ".," if mark in chunk and mark != self._separator}
        if '"' not in chunk and "\0" not in chunk and len(self._marks | marks) < 2:
            separator, count = r"\s+" if self._separator == " " else self._separator, len(self._columns)
            with suppress(ValueError):
                frame = pd.read_csv(
                    io.StringIO(chunk),
                    sep=separator,
                    header=None,
                    dtype=float,
                    decimal=min(marks, default="."),
                )
                values = frame.to_numpy().T
                values = values[:, ~np.isnan(values).all(axis=0)]
                if (
                    len(values) >= count
                    and np.isfinite(values[:count]).all()
                    and np.isnan(values[count:]).all()
                ):
                    self._marks, self._text_columns = self._marks | marks, self._text_columns or {}
                    return values[:count]
        rows = [self._row(line, self._line + i) for i, line in enumerate(chunk.split("\n"), start=1)]
        return (
            np.array([row for row in rows if row is not None], dtype=float).reshape(-1, len(self._columns)).T
        )

    def _row(self, line: str, number: int) -> list[float] | None:
        if _BLANK.match(line.replace("\x1a", "")):
            return None
        cells, count = _split(_COMMENT.sub("", line), self._separator), len(self._columns)
        where = f"Line {number} of '{self._name}'"
        if self._is_header(cells):
            if [cell.lower() for cell in cells[:count]] != [column.lower() for column in self._columns]:
                raise GhostsensError(
                    f"{where} starts a table with other columns. Put that into a file of its own."
                )
            return None
        if _COMMENT.match(line) or (cells and all(cell.lower() in ("", "nan", "-nan") for cell in cells)):
            return None
        filled = self._text_columns is None or count - 1 in self._text_columns
        if len(cells) < count or not (filled or cells[count - 1]):
            raise GhostsensError(
                f"{where} is cut off: it has fewer than the {count} values of the header. If the run was "
                "stopped or the copy is incomplete, export it again, or delete that line."
            )
        if any(cells[count:]):
            raise GhostsensError(
                f"{where} has more values than the header has names. If commas both separate the values and "
                "mark decimals, save the file with tabs or semicolons."
            )
        values = [self._number(cell, where) for cell in cells[:count]]
        faults = {
            i: GhostsensError(
                f"{where} has '{cells[i][:40]}' under '{self._columns[i]}', which is not a number. "
                "Correct it, or export it again."
            )
            for i, value in enumerate(values)
            if not np.isfinite(value)
        }
        if self._text_columns is None:
            if len(faults) == count:  # a line of units under the titles
                return None
            self._text_columns = faults
        for index in faults.keys() ^ self._text_columns.keys():
            raise faults.get(index) or self._text_columns[index]
        return values

    def _number(self, cell: str, where: str) -> float:
        try:
            value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return np.nan
        self._marks |= {mark for mark in ",." if mark in cell}
        if len(self._marks) > 1:
            raise GhostsensError(
                f"{where} has '{cell}', but the file uses both commas and points in numbers, so it is "
                "unclear which marks decimals. Save it without thousands separators."
            )
        return value
