"""Pictures that show whether a simulation can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ghostsens.core.findings import Findings
from ghostsens.diagnostics.checks import FEWEST_FIRINGS
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import of_one_condition, with_own_names

# The reported value is a broad, pale bar, so that the curve shows on top of it.
_PLATEAU_LOOK: dict[str, Any] = {"lw": 3.5, "alpha": 0.45}
_PLATEAU_SPAN = 8  # the bar starts at the longest lag over this

_USUAL_Z = 3  # the grey band: chance seldom puts a mean more errors than this from 0
# The axis of variances ends a little above the largest, but keeps 1 in plain view.
_HEADROOM = 1.2
_LOWEST_TOP = 1.5
_HIGHEST_TOP = 6
# More names than these would run into each other.
_MOST_LEVEL_CHARACTERS = 30
_NAMES_FOR_A_SMALLER_FONT = 40
_MOST_NAMES = 120


@of_one_condition
@with_own_names
def correlation(
    result: Findings, ax: Any = None, *, observable: str | None = None, parameters: Any = None, most: int = 7
) -> Any:
    """C(lag) with 95% bands, the lag that was chosen, and as a plateau the sensitivity that is reported.

    Args:
        result: Of a simulated steady state.
        ax: The axes to draw on. Default: new ones.
        observable: Default: the first.
        parameters: One name or a list. Default: all.
        most: How many of the parameters to draw, by the size of their effect.
    """
    how = "It belongs to a steady state, and to the mean of an observable."
    table = selection.table_of(result, "correlation", how)
    table = selection.one_observable(table, observable)
    table = selection.only(table, "parameter", parameters)
    table = selection.last_of_sweep(table)
    reported = selection.one_observable(selection.one_moment(result.table, None), table["observable"].iloc[0])
    reported = reported.set_index("parameter")

    # A parameter that is 0 has no logarithm, so its correlation is drawn as it is.
    scale = table["parameter"].map(reported["value"].replace(0, 1))
    curves = table["correlation"] * scale
    errors = table["stderr"] * scale.abs()
    plateaus = table["parameter"].map(reported["sensitivity"]) * scale

    ax = style.axes_for(ax)
    names = selection.series_of(table, plateaus, most)
    longest = table["lag"].max()
    for series, name in enumerate(names):
        look = style.style_of(series)
        rows = table["parameter"] == name
        lags = table["lag"][rows]
        style.draw_band(ax, look, lags, curves[rows], errors[rows], ok=np.ones(len(lags), bool))
        plateau = reported["sensitivity"][name] * scale[rows].iloc[0]
        span = [longest / _PLATEAU_SPAN, longest]
        ax.plot(span, [plateau] * 2, color=look.colour, solid_capstyle="butt", zorder=0, **_PLATEAU_LOOK)
    extra = [Line2D([], [], color="0.3", label="reported", **_PLATEAU_LOOK)]
    for lag in table["lag"][table["chosen"]].unique():
        extra.append(ax.axvline(lag, color="0.3", lw=1, linestyle=(0, (2, 2)), label="chosen lag"))

    ax.set(xscale="log", xlabel=style.with_time_unit(result, "lag"))
    ax.set(ylabel=f"{selection.SLOPE} so far,  95% band")
    style.draw_level(ax, 0)
    style.set_title(ax, style.observable_text(table), shown=len(names), total=table["parameter"].nunique())
    style.draw_legend(ax, names, lines=True, extra=extra)
    return ax


@of_one_condition
@with_own_names
def weights(result: Findings, ax: Any = None) -> Any:
    """The two checks of each weight: its mean in standard errors, above its variance over the known value.

    Args:
        result: Of a simulation.
        ax: A pair of axes to draw on. Default: new ones.
    """
    table = selection.last_of_sweep(selection.table_of(result, "weights", "Only a simulation has weights."))
    width_for_names = 1.5 + 0.14 * len(table)
    ax = style.axes_for(ax, width=max(5.0, min(16, width_for_names)), height=5.6, rows=2)
    top, bottom = ax
    look = style.style_of(0)
    places = np.arange(len(table))
    fired_enough = table["firings"] >= FEWEST_FIRINGS

    top.axhspan(-_USUAL_Z, _USUAL_Z, color="0.92", lw=0, zorder=-1)
    style.draw_points(top, look, places, table["mean_z"], fired_enough)
    style.draw_level(top, 0)

    ratios = table["variance_ratio"]
    style.draw_level(bottom, 1)
    style.draw_points(bottom, look, places, ratios, fired_enough, yerr=table["variance_ratio_stderr"])

    top.set(ylabel="mean / its error", xlim=(-0.6, len(table) - 0.4))
    highest = np.clip(np.nan_to_num(_HEADROOM * ratios.max()), _LOWEST_TOP, _HIGHEST_TOP)
    bottom.set(ylabel="variance / known", ylim=(0, float(highest)))
    _name_the_weights(bottom, table["parameter"])
    style.set_title(top, "The mean of a weight should be 0, and its variance the known one or a little more")
    return ax


def _name_the_weights(ax: Axes, names: pd.Series) -> None:
    stride = 1 + len(names) // _MOST_NAMES
    ax.set_xticks(
        np.arange(0, len(names), stride),
        map(style.one_line, names[::stride]),
        rotation=90 if names.str.len().sum() > _MOST_LEVEL_CHARACTERS else 0,
        fontsize="small" if len(names) < _NAMES_FOR_A_SMALLER_FONT else "x-small",
    )
