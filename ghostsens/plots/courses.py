"""Sensitivities against time."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.plots import selection, style
from ghostsens.plots.curves import draw_curves
from ghostsens.plots.lettering import of_one_condition, with_own_names
from ghostsens.plots.selection import Measure

_COLUMNS = 4  # of small panels
_TIME_TICKS = 4  # at most, on one of them
_PANEL_INCHES = (2.0, 1.55)
_LONGEST_PANEL_TITLE = 22  # characters in a line
# With an elasticity at this share of the times, the few gaps matter less than having one scale.
_MOSTLY = 0.8


@of_one_condition
@with_own_names
def over_time(
    result: Findings, ax: Any = None, *, observable: str | None = None, parameters: Any = None, most: int = 7
) -> Any:
    """The course of one observable's mean, above a small panel for the elasticity of each parameter.

    Where the mean is too near zero for an elasticity, the panels show the sensitivity.

    Args:
        result: Of a transient.
        ax: Axes that are given get the curves of all parameters, and no mean. Default: a new figure.
        observable: Default: the first.
        parameters: One name or a list. Default: all.
        most: How many of the parameters to draw, by the size of their effect.

    Returns:
        The axes that were given, or those of the mean.
    """
    if np.isinf(result.table["time"]).all():
        raise GhostsensError(
            "A steady state has no course in time. Use `transient`, or plot the correlation."
        )
    table = selection.one_observable(result.table, observable)
    table = selection.only(table, "parameter", parameters)
    table = selection.last_of_sweep(table)
    later = table[(table["time"] > 0) & table["sensitivity"].notna()]
    has_elasticities = not later["elasticity"].notna().mean() < _MOSTLY
    time_label = style.with_time_unit(result, "time")

    if ax is None or isinstance(ax, Figure):
        trusted = selection.slopes_of(table).value.where(is_as_claimed(table))
        names = selection.strongest_of(table, "parameter", trusted, most)
        ax = _draw_panels(style.figure_for(ax), table, names, has_elasticities, time_label)
        _draw_spread(ax, table[table["parameter"] == names[0]], result.tables.get("spread"))
    else:
        ax = style.axes_for(ax)
        measure = selection.elasticities_of(table) if has_elasticities else selection.slopes_of(table)
        names = draw_curves(ax, table, "time", measure, most)
        ax.set(ylabel=measure.label_with("band"))
    ax.set(xlabel=time_label)
    title = style.observable_text(table)
    if observable is None and (count := result.table["observable"].nunique()) > 1:
        title += f", the first of {count} observables"
    style.set_title(ax, title, shown=len(names), total=table["parameter"].nunique())
    return ax


def _draw_panels(
    figure: Figure, table: pd.DataFrame, names: list[str], has_elasticities: bool, time_label: str
) -> Axes:
    """Returns the axes of the mean. Elasticities share a scale; a sensitivity has its parameter's unit."""
    rows = math.ceil(len(names) / _COLUMNS)
    columns = math.ceil(len(names) / rows)
    width, height = _PANEL_INCHES
    figure.set_size_inches(0.6 + width * max(columns, 3), 0.6 + height * (1.3 + rows))
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.2] + [1] * rows)

    top = style.axes_for(figure.add_subplot(grid[0, :]))
    course = table[table["parameter"] == names[0]].sort_values("time")
    style.draw_band(top, style.MEAN_STYLE, course["time"], course["mean"], course["mean_stderr"])
    top.set(ylabel="mean")

    measure = selection.elasticities_of(table)
    if not has_elasticities:
        measure = Measure(value=table["sensitivity"], error=table["stderr"], label="sensitivity")
    panels: list[Axes] = []
    for index, name in enumerate(names):
        row, column = divmod(index, columns)
        shared = panels[0] if panels and has_elasticities else None
        panel = style.axes_for(figure.add_subplot(grid[1 + row, column], sharey=shared))
        panel.set_xlim(top.get_xlim())
        panel.locator_params(axis="x", nbins=_TIME_TICKS)
        _draw_one(panel, table[table["parameter"] == name].sort_values("time"), measure)
        panel.set_title(style.plain_text(name, _LONGEST_PANEL_TITLE), fontsize="small")
        panel.tick_params(labelsize="small", labelleft=column == 0 or not has_elasticities)
        if column == 0:
            panel.set_ylabel(measure.label)
        if index + columns >= len(names):
            panel.set_xlabel(time_label, fontsize="small")
        panels.append(panel)
    key = "bands: 95% intervals"
    if selection.has_doubtful(table, measure):
        key += ";  hollow: unconverged"
    if measure.has_visible_errors:
        figure.supxlabel(key, fontsize="small", color="0.3")
    return top


def _draw_spread(ax: Axes, course: pd.DataFrame, spread: pd.DataFrame | None) -> None:
    if spread is None or not len(course := course.merge(spread).sort_values("time")):
        return
    low = course["mean"] - course["sd"]
    if (course["mean"] >= 0).all():  # most likely a count
        low = low.clip(lower=0)
    label = "cells: mean ± sd"
    ax.fill_between(
        course["time"], low, course["mean"] + course["sd"], color="0.9", lw=0, zorder=0, label=label
    )
    ax.legend(frameon=False, fontsize="small")


def _draw_one(panel: Axes, rows: pd.DataFrame, measure: Measure) -> None:
    look = style.style_of(0)
    values = measure.value[rows.index]
    style.draw_band(panel, look, rows["time"], values, measure.error[rows.index])
    ok = is_as_claimed(rows)
    style.draw_points(panel, look, rows["time"][~ok], values[~ok], ok[~ok])
    style.draw_level(panel, 0)
    if values.isna().all():
        panel.text(0.5, 0.5, "no number", transform=panel.transAxes, ha="center", color="0.3")
