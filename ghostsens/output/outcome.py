"""What the results of all verbs have in common."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ghostsens.core.files import FilePath, write_atomically
from ghostsens.core.findings import Findings
from ghostsens.core.wording import printable
from ghostsens.output.delivery import refuse_bad_report_name
from ghostsens.output.formats import Format, as_csv, as_json
from ghostsens.output.text import notes_html, preformatted_html

_ROWS_IN_A_NOTEBOOK = 60


class Outcome(Findings, ABC):
    format: ClassVar[Format]
    _rows_in_a_repr: ClassVar[int | None] = None

    def save(self, path: FilePath) -> None:
        """Writes the whole result as JSON, or the table alone if the name ends in .csv."""
        is_csv = str(path).lower().endswith(".csv")
        write_atomically(path, as_csv(self.table) if is_csv else as_json(self, self.format), self.inputs)

    @abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draws the picture that fits the result, and returns its axes."""

    def report(self, path: FilePath) -> None:
        """Writes one self-contained HTML page with results, plots and diagnostics."""
        refuse_bad_report_name(path)
        write_atomically(path, self._page(), self.inputs)

    @abstractmethod
    def text(self, most_rows: int | None = None) -> str:
        """As a terminal shows it, without its notes. With `most_rows`, long tables are cut short."""

    @abstractmethod
    def _page(self) -> str:
        """The report. Like `plot`, it imports matplotlib only when it is called, since that is slow."""

    def __repr__(self) -> str:
        return "\n".join(
            [self.text(self._rows_in_a_repr), *(f"Note: {printable(note)}" for note in self.notes)]
        )

    def _repr_html_(self) -> str:
        return preformatted_html(self.text(self._rows_in_a_repr or _ROWS_IN_A_NOTEBOOK)) + notes_html(
            self.notes
        )
