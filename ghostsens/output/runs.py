"""The runs of a simulation, as users hold them."""

from typing import Any

import pandas as pd

from ghostsens.core.findings import as_shown
from ghostsens.output.formats import Format
from ghostsens.output.outcome import Outcome
from ghostsens.output.summary import warnings_in
from ghostsens.output.text import cut_short, headline, readable

_ON_THE_RUNS = (
    "Each thin line is one simulated cell. The bands hold 50% and 90% of all cells at each time. Where the "
    "dashed line of the rate equations leaves the mean, noise changes what the model does on average."
)
_ON_THE_HISTOGRAMS = "The share of the cells that have each value, at some times."


class Runs(Outcome):
    """What `simulate` gives.

    Attributes:
        table: The columns `run` and `time`, and one for each observable.
        summary: For each observable and time, the mean, the standard deviation and some quantiles over the
            runs, and the value by the rate equations.
        notes, run, inputs: As in a `Result`.
    """

    format = Format(kind="runs", version=1, columns=("run", "time"), has_named_columns=True)
    _rows_in_a_repr = 24

    @property
    def summary(self) -> pd.DataFrame:
        return self.tables["summary"]

    def plot(self, ax: Any = None) -> Any:
        """Draws a few runs with the mean and the quantiles of all, and returns the axes."""
        from ghostsens import plots

        if times := self.run.get("histograms"):
            return plots.histograms(self, ax, times=times)
        return plots.runs(self, ax)

    def text(self, most_rows: int | None = None) -> str:
        """The summary. If that is too long, it is shown at fewer times."""
        table = as_shown(self).tables["summary"]
        times = table["time"].unique()
        stride = 1 + (len(table) - 1) // most_rows if most_rows else 1
        shown = table[table["time"].isin(times[::-stride])]
        lines = [headline(self, "simulation"), cut_short(readable(shown, self.run), most_rows)]
        if len(shown) < len(table):
            lines.append(
                f"These are {shown['time'].nunique()} of {len(times):,} times, and --full shows all."
            )
        return "\n".join(
            [*lines, "--output FILE.csv saves the runs themselves, and --plot FILE.png draws them."]
        )

    def _page(self) -> str:
        from ghostsens import plots
        from ghostsens.output.page import figure, page, scrolling

        findings = [
            figure(plots.runs, self, _ON_THE_RUNS),
            figure(plots.histograms, self, _ON_THE_HISTOGRAMS, times=self.run.get("histograms")),
        ]
        others = {"Summary": scrolling(readable(as_shown(self).tables["summary"], self.run))}
        return page(self, headline(self, "simulation"), warnings_in(self.notes), findings, others)
