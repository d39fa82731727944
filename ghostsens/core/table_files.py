"""Opens a table as text, however it was saved: in any encoding, compressed, or as a workbook."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import marked_encoding

IsHeader = Callable[[Sequence[str]], bool]  # whether the cells of a line are the titles of the columns

_HEAD_BYTES = 65536  # the kind of a file and its encoding are told from so many
_ZIP_SIGNATURE = b"PK\x03\x04"  # an .xlsx workbook is a zip archive
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
LINES_BEFORE_HEADER = 200  # room for a preamble, without searching all of a file that has no header
SEPARATORS = "\t;,| "  # in the order in which they are tried
# A comment mark, but not a spreadsheet's #DIV/0!
COMMENT = re.compile(r"""^[\s"']*(#|%|//|```\w*)+(?!N/A|[A-Z/0]+[!?])\s*""")
BLANK = re.compile(r"""^[\s,;|"']*$""")
# What zipfile, openpyxl and the XML parser raise on a damaged workbook.
_WORKBOOK_ERRORS = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    SyntaxError,
    EOFError,
    RuntimeError,
    zlib.error,
    zipfile.BadZipFile,
)


@contextmanager
def table_text(path: Path, is_header: IsHeader) -> Iterator[io.TextIOBase]:
    """Of a workbook, that is the one sheet that has a header."""
    try:
        with _unpacked(path) as stream:
            head = stream.read(_HEAD_BYTES)
        if head.startswith(_ZIP_SIGNATURE):
            yield io.StringIO(_workbook_as_text(path, is_header))
        else:
            with io.TextIOWrapper(_unpacked(path), encoding=_encoding(head), errors="replace") as text:
                yield text
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise GhostsensError(f"Cannot unpack '{path.name}': {error}. Copy or pack it again.") from None


def _unpacked(path: Path) -> Any:
    """A binary stream of the file's content, whether that is compressed or not."""
    with open(path, "rb") as stream:
        head = stream.read(max(map(len, _COMPRESSED)))
    opener = next((opener for start, opener in _COMPRESSED.items() if head.startswith(start)), open)
    return opener(path, "rb")


def _encoding(head: bytes) -> str:
    """The likely encoding of a text file that starts with these bytes."""
    if marked := marked_encoding(head):
        return marked
    whole_lines = head[: head.rfind(b"\n") + 1]  # the head may end within a character
    try:
        whole_lines.decode("utf-8")
    except UnicodeError:
        # Only names can differ between code pages, and a wrong one matches no species.
        return "cp1252"
    return "utf-8"


def _workbook_as_text(path: Path, is_header: IsHeader) -> str:
    """The one sheet that has a header, with tabs between its cells. Empty if there is none."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            expanded = sum(member.file_size for member in archive.infolist())
        if expanded > limits.SPREADSHEET_BYTES:
            raise GhostsensError(
                f"'{path.name}' expands past the limit of {limits.SPREADSHEET_BYTES / 1e6:.0f} MB. Save "
                "it as text."
            )
        with open(path, "rb") as stream:
            workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            texts = [_sheet_as_text(sheet, is_header) for sheet in workbook.worksheets]
    except _WORKBOOK_ERRORS:
        raise GhostsensError(
            f"'{path.name}' is no readable .xlsx workbook. Save the table as text."
        ) from None
    found = [text for text in texts if text]
    if len(found) > 1:
        raise GhostsensError(
            f"'{path.name}' has such tables on several sheets. Save each as a file of its own."
        )
    return found[0] if found else ""


def _sheet_as_text(sheet: Any, is_header: IsHeader) -> str:
    """A sheet with tabs between its cells. Empty if it has no header."""
    sheet.reset_dimensions()  # the size that a file states may be wrong
    rows = (["" if cell is None else str(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
    first_rows = list(islice(rows, LINES_BEFORE_HEADER))
    if not any(is_header(without_comment_marks(row)) for row in first_rows):
        return ""
    return "".join("\t".join(row) + "\n" for row in chain(first_rows, rows))


def without_comment_marks(cells: Sequence[str]) -> list[str]:
    return [COMMENT.sub("", cell) for cell in cells]


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of a line, unquoted and stripped. Empty if the line cannot be split."""
    line = line.strip("\r\n").replace("\0", "\ufffd")
    if separator == " ":
        line = line.strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
