"""Where the command line puts a result. Importing this is cheap, so that `--help` is quick."""

import math
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click

from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import FilePath, checked_output, write_atomically
from ghostsens.core.options import Anything, Choice, Flag, Settings, option
from ghostsens.core.wording import listed, printable

if TYPE_CHECKING:
    from ghostsens.output.outcome import Outcome

_PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_DATA_FORMATS = ("csv", "json")
_OFFICE_FORMATS = ("xlsx", "xls", "ods", "docx", "doc", "odt", "pptx", "rtf")
_MISLEADING_ENDINGS = ("html", *_OFFICE_FORMATS, *_PICTURE_FORMATS)  # for --output
_NOT_HTML = ("md", "tex", "txt", *_OFFICE_FORMATS, *_PICTURE_FORMATS, *_DATA_FORMATS)
_LINES_AROUND_A_TABLE = 6  # the command, the headline, the titles, what was left out, and the next prompt


@dataclass(frozen=True, kw_only=True)
class Delivery(Settings):
    format: str | None = option(
        Choice(("table", *_DATA_FORMATS)), "Default: by the ending of --output, else table."
    )
    table: str | None = option(
        Anything(), "Print a further table instead, such as correlation.", metavar="NAME"
    )
    full: bool = option(Flag(), "Print every row, even in a terminal.", default=False)
    output: str | None = option(Anything(), "Write there instead of to standard output.", metavar="FILE")
    plot: str | None = option(Anything(), "Save a figure (.png, .pdf, .svg).", metavar="FILE")
    report: str | None = option(Anything(), "Save a self-contained report.", metavar="FILE.html")

    def refuse_bad_destinations(self, inputs: Sequence[str]) -> None:
        named = [path for path in (self.output, self.plot, self.report) if path is not None]
        if len({checked_output(path, inputs).resolve() for path in named}) < len(named):
            raise GhostsensError("--output, --plot and --report name the same file. Give each its own.")
        if self.plot is not None and _ending(self.plot) not in _PICTURE_FORMATS:
            raise GhostsensError(
                f"Cannot tell a picture format from '{self.plot}'. End it in .png, .pdf or .svg."
            )
        if self.report is not None:
            refuse_bad_report_name(self.report)

    def deliver(self, result: "Outcome") -> None:
        """Notes go to standard error, so that a table can be piped. A part that fails stops no other."""
        text = self._text_of(result)
        failures: list[str] = []
        written: list[str] = []

        def save(path: str | None, write: Callable[[str], None]) -> None:
            if path is not None:
                try:
                    write(path)
                    written.append(path)
                except GhostsensError as error:
                    failures.append(str(error))

        save(self.output, lambda path: write_atomically(path, text, result.inputs))
        if not written:
            if failures:
                failures.append("The result went to standard output instead.")
            if reason := _print(text, sys.stdout):
                failures = [*failures[:1], f"Cannot write to standard output: {reason}. Give --output."]
        _print("".join(f"Note: {printable(note)}\n" for note in self._notes(result)), sys.stderr)
        save(self.plot, lambda path: _save_picture(result, path))
        save(self.report, result.report)
        if written:
            _print(f"Wrote {printable(listed(written))}.\n", sys.stderr)
        if failures:
            raise GhostsensError(" ".join(failures))

    def _notes(self, result: "Outcome") -> list[str]:
        notes = list(result.notes)
        if self.table is not None and self.table not in result.tables:
            others = listed(result.tables) or "no others"
            notes.append(f"There is no table '{self.table}', so the main one is shown. There are: {others}.")
        if self.format is None and _ending(self.output or "") in _MISLEADING_ENDINGS:
            notes.append(f"'{self.output}' holds plain text. For a spreadsheet, end the name in .csv.")
        return notes

    def _text_of(self, result: "Outcome") -> str:
        from ghostsens.core.findings import as_shown
        from ghostsens.output.formats import as_csv, as_json
        from ghostsens.output.text import readable, table_text

        chosen_format = self.format or _ending(self.output or "")
        table = result.tables.get(self.table or "")
        if chosen_format == "json":
            return as_json(result, result.format)
        if chosen_format == "csv":
            return as_csv(result.table if table is None else table)
        if table is None:
            return result.text(self._most_rows(result)) + "\n"
        shown = as_shown(result)
        return table_text(readable(shown.tables[str(self.table)], shown.run)) + "\n"

    def _most_rows(self, result: "Outcome") -> int | None:
        """What leaves room for the notes on the screen. A file or a pipe gets every row."""
        if self.full or self.output is not None or not sys.stdout.isatty():
            return None
        columns, lines = shutil.get_terminal_size()
        for_notes = sum(math.ceil(len(note) / columns) for note in result.notes)
        return max(lines - _LINES_AROUND_A_TABLE - for_notes, 1)


def _print(text: str, stream: TextIO) -> str | None:
    """Returns why it failed, if it did. A reader that has left, as `head` does, is no failure."""
    try:
        click.echo(text, file=stream, nl=False)
    except OSError as error:
        # Python would try again to write the rest when it exits, and print a traceback.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return None if isinstance(error, BrokenPipeError) else error.strerror
    return None


def _save_picture(result: "Outcome", path: str) -> None:
    from ghostsens.plots.style import picture

    write_atomically(path, picture(result.plot, _ending(path)), result.inputs)


def refuse_bad_report_name(path: FilePath) -> None:
    """A name that promises another format than HTML."""
    if _ending(os.fspath(path)) in _NOT_HTML:
        raise GhostsensError(
            f"A report is an HTML page, and '{path}' would not open as one. End the name in .html; a browser "
            "can print that as PDF."
        )


def _ending(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")
