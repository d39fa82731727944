"""Where the command line puts a result. Importing this is cheap, so that `--help` is quick."""

import math
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_output, write_atomically
from ghostsens.core.options import Anything, Choice, Flag, Settings, option
from ghostsens.core.wording import listed, printable

if TYPE_CHECKING:
    from ghostsens.output.result import Result

_PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_DATA_FORMATS = ("csv", "json")
_MISLEADING_ENDINGS = ("xlsx", "xls", "ods", "docx", "html", *_PICTURE_FORMATS)  # for --output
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

    def deliver(self, result: "Result") -> None:
        """Notes go to standard error, so that a table can be piped."""
        if self.output is None:
            click.echo(self._text_of(result), nl=False)
        else:
            write_atomically(self.output, self._text_of(result), result.inputs)

        notes = list(result.notes)
        if self.table is not None and self.table not in result.tables:
            others = listed(result.tables) or "no others"
            notes.append(f"There is no table '{self.table}', so the main one is shown. There are: {others}.")
        if self.format is None and _ending(self.output or "") in _MISLEADING_ENDINGS:
            notes.append(f"'{self.output}' holds plain text. For a spreadsheet, end the name in .csv.")
        for note in notes:
            click.echo(f"Note: {printable(note)}", err=True)

        if self.plot is not None:
            from ghostsens.plots.style import picture

            write_atomically(self.plot, picture(result.plot, _ending(self.plot)), result.inputs)
        if self.report is not None:
            result.report(self.report)
        if written := [path for path in (self.output, self.plot, self.report) if path is not None]:
            click.echo(f"Wrote {printable(listed(written))}.", err=True)

    def _text_of(self, result: "Result") -> str:
        from ghostsens.core.findings import as_shown
        from ghostsens.output.formats import as_csv, as_json
        from ghostsens.output.text import readable, result_text, table_text

        chosen_format = self.format or _ending(self.output or "")
        table = result.tables.get(self.table or "")
        if chosen_format == "json":
            return as_json(result)
        if chosen_format == "csv":
            return as_csv(result.table if table is None else table)
        if table is None:
            return result_text(result, self._most_rows(result)) + "\n"
        shown = as_shown(result)
        return table_text(readable(shown.tables[str(self.table)], shown.run)) + "\n"

    def _most_rows(self, result: "Result") -> int | None:
        """What leaves room for the notes on the screen. A file or a pipe gets every row."""
        if self.full or self.output is not None or not sys.stdout.isatty():
            return None
        columns, lines = shutil.get_terminal_size()
        for_notes = sum(math.ceil(len(note) / columns) for note in result.notes)
        return max(lines - _LINES_AROUND_A_TABLE - for_notes, 1)


def _ending(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")
