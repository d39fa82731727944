"""A fit, as users hold it."""

from typing import Any

from ghostsens.core.findings import as_shown
from ghostsens.output.formats import Format
from ghostsens.output.outcome import Outcome
from ghostsens.output.summary import warnings_in
from ghostsens.output.text import cut_short, headline, readable

_ON_THE_HISTOGRAMS = "The bars are the measured cells, and the line is what the fitted model expects."
_ON_THE_PROFILES = (
    "How far the log likelihood falls when one parameter is held at a value and the others are fitted anew. "
    "The 95% interval ends where the curve crosses the grey line."
)
_ON_THE_CORRELATIONS = "Near 1 or -1, a change of one parameter can be made up for by the other."


class Fit(Outcome):
    """What `fit` gives.

    Attributes:
        table: For each parameter, its estimate, standard error, 95% interval and status.
        tables: "histograms", "profiles", "correlations" and "design".
        run: Among other facts, "log_likelihood", and the "p_value" of the test of fit.
        notes, inputs: As in a `Result`.
    """

    format = Format(
        kind="fit", version=1, columns=("parameter", "estimate", "stderr", "low", "high", "status")
    )

    @property
    def values(self) -> dict[str, float]:
        """The estimates of the model's parameters, as the option `set` of any function takes them."""
        return dict(self.run["values"])

    def plot(self, ax: Any = None) -> Any:
        """Draws the histograms of the data under those of the model, and returns the axes."""
        from ghostsens import plots

        return plots.fitted(self, ax)

    def text(self, most_rows: int | None = None) -> str:
        lines = [self._headline()]
        if len(self.table):
            lines.append(cut_short(readable(as_shown(self).table, self.run), most_rows))
        return "\n".join([*lines, self._quality()])

    def _headline(self) -> str:
        return headline(self, f"fit to {self.run['cells']:,} cells")

    def _quality(self) -> str:
        run = self.run
        parts = [] if run["log_likelihood"] is None else [f"Log likelihood {run['log_likelihood']:.2f}."]
        if run["degrees_of_freedom"]:
            parts.append(
                f"Test of fit: chi-square {run['chi_square']:.1f} on {run['degrees_of_freedom']} degrees of "
                f"freedom, p = {run['p_value']:.2g}."
            )
        return " ".join(parts)

    def _page(self) -> str:
        from ghostsens import plots
        from ghostsens.output.page import aside, figure, page, scrolling

        shown = as_shown(self)
        findings = [scrolling(readable(shown.table, self.run)), aside(self._quality())]
        findings.append(figure(plots.fitted, self, _ON_THE_HISTOGRAMS))
        if "profiles" in self.tables:
            findings.append(figure(plots.profiles, self, _ON_THE_PROFILES))
        if "correlations" in self.tables and len(self.table) > 1:
            findings.append(figure(plots.correlations, self, _ON_THE_CORRELATIONS))
        design = scrolling(readable(shown.tables["design"], self.run)) if "design" in self.tables else ""
        return page(
            self, self._headline(), warnings_in(self.notes), findings, {"What to measure next": design}
        )
