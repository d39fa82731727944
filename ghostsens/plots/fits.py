"""A fit: the data under the model, the profiles of the likelihood, and the correlations of the estimates."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import PchipInterpolator

from ghostsens.core.findings import Findings
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import with_own_names

_DATA_GREY = "0.75"
_MOST_COLUMNS = 4
_MOST_NUMBERED = 12  # parameters; with more, the cells of the matrix are too small for numbers
_DARK = 0.6  # a correlation whose colour needs white letters
_TOWERING = 4  # a bar that is so many times as high as the next would flatten the rest


@with_own_names
def fitted(
    result: Findings,
    ax: Any = None,
    *,
    observable: Any = None,
    time: Any = None,
    condition: Any = None,
    most: int = 24,
) -> Any:
    """The histograms of the data under those of the fitted model, by condition and time.

    Args:
        result: Of `fit`.
        ax: Axes, one for each histogram. Default: a new figure.
        observable, time, condition: One or a list, of those in the table "histograms". Default: all.
        most: How many histograms to draw; they are spread evenly over all.
    """
    table = selection.table_of(result, "histograms", "Make it with `fit`.")
    for column, wanted in (("observable", observable), ("time", time), ("condition", condition)):
        table = selection.only(table, column, wanted)
    keys = [key for key in ("observable", "condition", "time") if key in table]
    every = [rows for _, rows in table.groupby(keys)]
    shown = [every[index] for index in np.unique(np.linspace(0, len(every) - 1, most).round().astype(int))]
    times = table["time"].nunique()
    panels = style.panels_for(
        ax, len(shown), (2.5, 1.8), times if 1 < times <= _MOST_COLUMNS + 1 else _MOST_COLUMNS
    )

    colour = style.style_of(1).colour
    for panel, rows in zip(panels, shown, strict=False):
        rows = (
            rows.groupby(["low", "high"], as_index=False)[["cells", "expected"]]
            .sum()
            .assign(**rows.iloc[0][keys])
        )
        middles = (rows["low"] + rows["high"]) / 2
        panel.bar(middles, rows["cells"], rows["high"] - rows["low"] + 1, color=_DATA_GREY, lw=0)
        panel.plot(
            middles, rows["expected"], color=colour, lw=1.4, marker="." if len(rows) < _MOST_NUMBERED else ""
        )
        where = [style.moment_text(result, rows), *(rows["condition"][:1] if "condition" in rows else ())]
        panel.set_title(style.plain_text(", ".join(where)), loc="left", fontsize="small")
        panel.set(xlabel=style.plain_text(rows["observable"].iloc[0]), ylim=(0, None))
        panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if panel.get_subplotspec() is None or panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.set_ylabel("cells")
        highest, second = np.append(np.sort(rows["cells"])[::-1], np.inf)[:2]
        if highest > _TOWERING * second:
            panel.set_yscale("symlog", linthresh=1, linscale=0.3)
            panel.set(ylabel="cells (log scale)", ylim=(0, 2 * max(highest, rows["expected"].max())))
    title = str(result.run.get("model"))
    if len(panels) < len(every):
        title += f" ({len(panels)} of {len(every)} histograms)"
    key = [Patch(color=_DATA_GREY, label="data"), Line2D([], [], color=colour, label="model")]
    return style.finished_panels(panels, ax, title, key)


@with_own_names
def profiles(result: Findings, ax: Any = None, *, parameters: Any = None) -> Any:
    """How far the log likelihood falls as each parameter leaves its estimate, with the others fitted anew.

    Args:
        result: Of `fit`.
        ax: Axes, one for each parameter. Default: a new figure.
        parameters: One name or a list. Default: all.
    """
    how = "An exact fit has them, if it describes the data and has the time."
    table = selection.only(selection.table_of(result, "profiles", how), "parameter", parameters)
    groups = list(table.groupby("parameter", sort=False))
    panels = style.panels_for(ax, len(groups), (2.4, 2.0), _MOST_COLUMNS)
    colour = style.style_of(0).colour
    for panel, (name, rows) in zip(panels, groups, strict=False):
        rows = rows.sort_values("value").drop_duplicates("value")
        values = rows["value"].to_numpy()
        drops = np.maximum(rows["drop"].to_numpy(), 0)
        if len(rows) > 1:
            # The signed root of a profile is nearly straight.
            roots = np.sqrt(drops) * np.sign(values - values[np.argmin(drops)])
            grid = np.linspace(values[0], values[-1], 100)
            panel.plot(grid, PchipInterpolator(values, roots)(grid) ** 2, color=colour)
        panel.plot(values, drops, "o", color=colour, ms=4)
        style.draw_level(panel, style.Z95**2 / 2)
        panel.set(xlabel=style.plain_text(name), ylim=(0, style.Z95**2))
        panel.xaxis.set_major_locator(MaxNLocator(4))
    panels[0].set_ylabel("fall of the log likelihood")
    return style.finished_panels(panels, ax, str(result.run.get("model")))


@with_own_names
def correlations(result: Findings, ax: Any = None) -> Any:
    """The correlations among the logs of the estimates.

    Args:
        result: Of `fit`.
        ax: Default: a new figure.
    """
    table = selection.table_of(result, "correlations", "Make it with `fit`.")
    names = list(table["parameter"].unique())
    matrix = table.pivot_table("correlation", "parameter", "other_parameter").loc[names, names].to_numpy()
    inches = 2.5 + 0.4 * len(names)
    ax = style.axes_for(ax, inches + 1, inches)
    image = ax.imshow(matrix, cmap=style.DIVERGING, vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation", shrink=0.8)
    ax.set_xticks(range(len(names)), map(style.one_line, names), rotation=45, ha="right")
    ax.set_yticks(range(len(names)), map(style.one_line, names))
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= _MOST_NUMBERED else ():
        ink = "white" if abs(value) > _DARK else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize="x-small", color=ink)
    style.set_title(ax, str(result.run.get("model")))
    return ax
