"""A result, as users hold it."""

from typing import Any

from ghostsens.core.files import FilePath, write_atomically
from ghostsens.core.findings import Findings
from ghostsens.core.wording import printable
from ghostsens.output.delivery import refuse_bad_report_name
from ghostsens.output.formats import as_csv, as_json, read_findings
from ghostsens.output.text import result_html, result_text


class Result(Findings):
    """Sensitivities with their errors.

    Attributes:
        table: One row per observable, parameter and time.
        tables: Further tables by name: "correlation", "weights", and those that were asked for.
        notes: What was done to the model, and why any row is not ok.
        run: How the result was made: model checksum, versions, seed, engine, lag, events, seconds.
        inputs: The files that it was made from. Saving never overwrites one.
    """

    def save(self, path: FilePath) -> None:
        """Writes the whole result as JSON, or the table alone if the name ends in .csv."""
        is_csv = str(path).lower().endswith(".csv")
        write_atomically(path, as_csv(self.table) if is_csv else as_json(self), self.inputs)

    def plot(self, ax: Any = None) -> Any:
        """Draws the picture that fits the result, and returns its axes."""
        from ghostsens.plots.pictures import default_picture  # matplotlib is slow to import

        return default_picture(self, ax)

    def report(self, path: FilePath) -> None:
        """Writes one self-contained HTML page with results, plots and diagnostics."""
        from ghostsens.output.report import report_html

        refuse_bad_report_name(path)
        write_atomically(path, report_html(self), self.inputs)

    def __repr__(self) -> str:
        return "\n".join([result_text(self), *(f"Note: {printable(note)}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return result_html(self)


def read_result(path: FilePath) -> Result:
    """Opens a result that was saved as JSON."""
    saved = read_findings(path)
    return Result(saved.table, saved.tables, saved.notes, saved.run)
