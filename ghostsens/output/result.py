"""A result, as users hold it."""

from typing import Any

from ghostsens.core.files import FilePath
from ghostsens.output.fit import Fit
from ghostsens.output.formats import Format, read_findings
from ghostsens.output.indices import Indices
from ghostsens.output.outcome import Outcome
from ghostsens.output.runs import Runs
from ghostsens.output.text import result_html, result_text

# Those that the main table of every result has.
COLUMNS = (
    "observable",
    "parameter",
    "time",
    "value",
    "mean",
    "mean_stderr",
    "sensitivity",
    "stderr",
    "elasticity",
    "elasticity_stderr",
    "status",
)


class Result(Outcome):
    """Sensitivities with their errors.

    Attributes:
        table: One row per observable, parameter and time.
        tables: Further tables by name: "correlation", "weights", and those that were asked for.
        notes: What was done to the model, and why any row is not ok.
        run: How the result was made: model checksum, versions, seed, engine, lag, events, seconds.
        inputs: The files that it was made from. Saving never overwrites one.
    """

    format = Format(kind=None, version=1, columns=COLUMNS)

    def plot(self, ax: Any = None) -> Any:
        """Draws the picture that fits the result, and returns its axes."""
        from ghostsens.plots.pictures import default_picture

        return default_picture(self, ax)

    def text(self, most_rows: int | None = None) -> str:
        return result_text(self, most_rows)

    def _page(self) -> str:
        from ghostsens.output.report import report_html

        return report_html(self)

    def _repr_html_(self) -> str:
        return result_html(self)


def read_result(path: FilePath) -> Any:
    """Opens what any verb has saved as JSON: a `Result`, `Runs`, `Fit` or `Indices`."""
    classes: dict[Format, type[Outcome]] = {each.format: each for each in (Result, Runs, Fit, Indices)}
    form, saved = read_findings(path, classes)
    return classes[form](saved.table, saved.tables, saved.notes, saved.run)
