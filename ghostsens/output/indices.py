"""Sobol indices, as users hold them."""

from typing import Any

import pandas as pd

from ghostsens.core.findings import as_shown
from ghostsens.output.formats import Format
from ghostsens.output.outcome import Outcome
from ghostsens.output.summary import warnings_in
from ghostsens.output.text import cut_short, headline, readable

_MOST_PICTURED = 6  # observables in a report
_ON_THE_INDICES = (
    "The share of the variance that a parameter causes by itself (first order), and together with others "
    "(total), with 95% intervals. A parameter whose total index is near 0 can be fixed anywhere in its range."
)
_ON_THE_EFFECTS = "The outcome along the range of each leading parameter, averaged over all the others."
_ON_THE_VARIATION = (
    "If cells differed in their parameters over these ranges, their variance would divide like this"
)


class Indices(Outcome):
    """What `sobol` gives.

    Attributes:
        table: The first-order and total index for each observable, parameter and time, with errors.
        tables: "variation", "main_effects", "allowance" and, if the model fails anywhere, "failures".
        notes, run, inputs: As in a `Result`. The ranges are run["ranges"].
    """

    format = Format(
        kind="sobol",
        version=1,
        columns=(
            "observable",
            "parameter",
            "time",
            "first_order",
            "first_order_stderr",
            "total",
            "total_stderr",
            "status",
        ),
    )

    def plot(self, ax: Any = None) -> Any:
        """Draws the ranked indices and, in a new figure, the main effects too. Returns the axes."""
        from ghostsens.plots.indices import overview

        return overview(self, ax)

    def text(self, most_rows: int | None = None) -> str:
        lines = [headline(self, "Sobol indices"), cut_short(self._ranked(), most_rows)]
        if "variation" in self.tables:
            lines += [
                "",
                f"{_ON_THE_VARIATION}:",
                cut_short(self._variation(), most_rows and most_rows // 4 + 1),
            ]
        return "\n".join(lines)

    def _ranked(self) -> pd.DataFrame:
        table = as_shown(self).table
        keys = [key for key in ("condition", "observable", "time") if key in table]
        places = table.assign(group=table.groupby(keys, sort=False).ngroup()).sort_values(
            ["group", "total"], ascending=[True, False]
        )
        return readable(table.loc[places.index], self.run)

    def _variation(self) -> pd.DataFrame:
        return readable(as_shown(self).tables["variation"].round({"from_chance": 3}), self.run)

    def _page(self) -> str:
        from ghostsens import plots
        from ghostsens.output.page import aside, figure, page, scrolling

        findings = []
        for observable in self.table["observable"].unique()[:_MOST_PICTURED]:
            findings.append(figure(plots.indices, self, _ON_THE_INDICES, observable=observable))
            findings.append(figure(plots.main_effects, self, _ON_THE_EFFECTS, observable=observable))
        others = {"Indices": scrolling(self._ranked())}
        if "variation" in self.tables:
            others["Parameters or chance"] = aside(f"{_ON_THE_VARIATION}:") + scrolling(self._variation())
        return page(self, headline(self, "Sobol indices"), warnings_in(self.notes), findings, others)
