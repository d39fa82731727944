"""Sobol indices: ranked, and the main effect of each leading parameter."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullLocator

from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import of_one_condition, with_own_names

_ORDERS = {"first_order": "by itself (first order)", "total": "with others (total)"}
_APART = 0.3  # of a row, between its two points
_INCHES_FOR_A_ROW = 0.32
_EFFECTS_IN_AN_OVERVIEW = 3


def _ranked_rows(result: Findings, observable: str | None, time: float | None) -> pd.DataFrame:
    table = selection.one_time(selection.one_observable(result.table, observable), time)
    return table.sort_values("total", ascending=False, kind="stable")


@of_one_condition
@with_own_names
def indices(
    result: Findings,
    ax: Any = None,
    *,
    observable: str | None = None,
    time: float | None = None,
    most: int = 15,
) -> Any:
    """The first-order and total Sobol indices of one observable, the largest first, with 95% intervals.

    Args:
        result: Of `sobol`.
        ax: Default: a new figure.
        observable: Default: the first.
        time: Default: the last.
        most: How many parameters to draw.
    """
    every = _ranked_rows(result, observable, time)
    rows = every.iloc[:most]
    ax = style.axes_for(ax, 7.5, 1.6 + _INCHES_FOR_A_ROW * len(rows))
    is_ok = is_as_claimed(rows)
    for series, order in enumerate(_ORDERS):
        places = np.arange(len(rows)) + _APART * (series - 0.5)
        style.draw_points(
            ax, style.style_of(series), rows[order], places, is_ok, xerr=rows[f"{order}_stderr"]
        )
    for place in np.flatnonzero(rows["total"].isna()):
        ax.text(0.01, place, "no estimate", va="center", fontsize="small", color="0.4")
    style.name_the_rows(ax, list(rows["parameter"]))
    style.draw_level(ax, 0, vertical=True)
    ax.set_xlabel("share of the variance,  95% interval")
    style.set_title(
        ax, f"{style.observable_text(rows)}, {style.moment_text(result, rows)}", len(rows), len(every)
    )
    style.draw_legend(ax, list(_ORDERS.values()), lines=False, doubtful=not is_ok.all())
    return ax


@of_one_condition
@with_own_names
def main_effects(
    result: Findings,
    ax: Any = None,
    *,
    observable: str | None = None,
    time: float | None = None,
    most: int = 6,
) -> Any:
    """One observable along the range of each leading parameter, averaged over the others, in a 95% band.

    The arguments are those of `indices`, but `ax` is axes for each parameter.
    """
    rows = _ranked_rows(result, observable, time)
    effects = selection.table_of(result, "main_effects", "Make it with `sobol`.")
    effects = selection.one_time(selection.one_observable(effects, observable), time)
    panels = style.panels_for(ax, min(most, len(rows)), (2.4, 2.0))
    for panel, name in zip(panels, rows["parameter"], strict=False):
        own = effects[effects["parameter"] == name]
        style.draw_band(panel, style.MEAN_STYLE, own["value"].abs(), own["mean"], own["mean_stderr"])
        panel.set(xscale="log", xlabel=style.plain_text("-" * bool(own["value"].iloc[0] < 0) + name))
        panel.set_xticks(np.geomspace(own["value"].abs().min(), own["value"].abs().max(), 3))
        panel.xaxis.set_major_formatter(FormatStrFormatter("%.3g"))
        panel.xaxis.set_minor_locator(NullLocator())
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel in panels:
        panel.set_ylim(limits.min(), limits.max())
    panels[0].set_ylabel(style.plain_text(rows["observable"].iloc[0]))
    return style.finished_panels(panels, ax, style.model_text(result, rows))


def overview(result: Findings, ax: Any = None) -> Any:
    """The indices and, unless the axes are the user's, the main effects below them."""
    if not (ax is None or isinstance(ax, Figure)):
        return indices(result, ax)
    figure = style.figure_for(ax)
    count = result.table["parameter"].nunique()
    heights = [1.2 + _INCHES_FOR_A_ROW * min(count, 15), 2.2]
    figure.set_size_inches(8, sum(heights))
    above, below = np.ravel(np.array(figure.subfigures(2, height_ratios=heights)))
    main_effects(result, below.subplots(1, min(count, _EFFECTS_IN_AN_OVERVIEW)))
    return indices(result, above.subplots())
