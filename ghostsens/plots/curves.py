"""Sensitivities as curves: against a swept value, and across a distribution."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import of_one_condition, with_own_names
from ghostsens.plots.selection import Measure

_LOGARITHMIC_RANGE = 10  # a sweep over at least this factor gets a logarithmic axis
_MOST_SEPARATE_BARS = 30  # between more, the gaps would look like stripes
_MOST_MARKERS = 25  # on the curve of a distribution, so that they do not hide it


@of_one_condition
@with_own_names
def sweep(
    result: Findings,
    ax: Any = None,
    *,
    observable: str | None = None,
    time: float | None = None,
    most: int = 7,
) -> Any:
    """The gain or the elasticities of one observable against the swept value, with 95% bands.

    Args:
        result: Of a sweep.
        ax: The axes to draw on. Default: new ones, below a panel for the mean.
        observable: Default: the gain, if the sweep has one, or else the first observable.
        time: Default: the last.
        most: How many parameters to draw, by the size of their effect.
    """
    if "swept_value" not in result.table:
        raise GhostsensError("This result is no sweep. Make one with `sweep`.")
    shows_the_gain = "gain" in result.tables and observable is None
    if shows_the_gain or not (ax is None or isinstance(ax, Figure)):
        top = ax = style.axes_for(ax)
    else:
        top, ax = style.axes_for(ax, height=5.5, rows=2)
    if shows_the_gain:
        table = selection.one_time(result.tables["gain"], time)
        measure = Measure(value=table["gain"], error=table["stderr"], label="gain")
        subject = f"{table['response'].iloc[0]} against {table['signal'].iloc[0]}"
    else:
        table = selection.one_time(selection.one_observable(result.table, observable), time)
        measure = selection.measure_of(table)
        subject = style.observable_text(table)

    if top is not ax:
        means = table.drop_duplicates("swept_value").sort_values("swept_value")
        ok = is_as_claimed(means)
        style.draw_band(top, style.MEAN_STYLE, means["swept_value"], means["mean"], means["mean_stderr"], ok)
        top.set(ylabel="mean")
    names = draw_curves(ax, table, "swept_value", measure, most)
    swept = table["swept_value"]
    is_wide = 0 < _LOGARITHMIC_RANGE * swept.min() <= swept.max()
    ax.set(
        xlabel=style.plain_text(table["swept"].iloc[0]),
        ylabel=measure.label_with("band"),
        xscale="log" if is_wide else "linear",
    )
    title = f"{subject}, {style.moment_text(result, table)}"
    style.set_title(top, title, shown=len(names), total=table["parameter"].nunique())
    return ax


def draw_curves(ax: Axes, table: pd.DataFrame, x_column: str, measure: Measure, most: int) -> list[str]:
    """Draws a curve for each of the strongest parameters, and the legend. Returns their names."""
    names = selection.series_of(table, measure.value, most)
    ok = is_as_claimed(table)
    labels = []
    for series, name in enumerate(names):
        rows = table[table["parameter"] == name].sort_values(x_column).index
        values = measure.value[rows]
        look = style.style_of(series)
        style.draw_band(ax, look, table[x_column][rows], values, measure.error[rows], ok[rows])
        labels.append(f"{name} (no number)" if values.isna().all() else name)
    style.draw_level(ax, 0)
    style.draw_legend(ax, labels, lines=True, doubtful=selection.has_doubtful(table, measure))
    return names


@of_one_condition
@with_own_names
def distribution(
    result: Findings, ax: Any = None, *, parameters: Any = None, time: float | None = None, most: int = 4
) -> Any:
    """P(q) above its sensitivities per ln k, with 95% bands.

    Args:
        result: One for which a distribution was asked.
        ax: A pair of axes to draw on. Default: new ones.
        parameters: One name or a list. Default: all.
        time: Default: the last.
        most: How many of the parameters to draw, by the size of their effect.
    """
    table = selection.table_of(result, "distribution", "Ask for one with --distribution.")
    table = selection.only(selection.one_moment(table, time), "parameter", parameters)
    ax = style.axes_for(ax, height=5.0, rows=2)
    top, bottom = ax

    # A parameter that is 0 has no logarithm, so its sensitivity is drawn as it is.
    parameter_values = selection.one_moment(result.table, time).groupby("parameter")["value"].first()
    scale = table["parameter"].map(parameter_values.replace(0, 1))
    slopes = table["sensitivity"] * scale
    errors = table["stderr"] * scale.abs()

    # The rows of each parameter repeat the same probabilities.
    bins = table[table["parameter"] == table["parameter"].iloc[0]]
    width = 1.0 if len(bins) > _MOST_SEPARATE_BARS else 0.85
    top.bar(bins["q"], bins["probability"], width=width, color="0.75", lw=0)
    intervals = style.Z95 * bins["probability_stderr"]
    top.errorbar(bins["q"], bins["probability"], intervals, fmt="none", color="0.2", lw=0.7)

    names = selection.series_of(table, slopes, most)
    ok = is_as_claimed(table)
    for series, name in enumerate(names):
        look = style.style_of(series)
        rows = table["parameter"] == name
        q = table["q"][rows]
        style.draw_band(bottom, look, q, slopes[rows], errors[rows])
        stride = 1 + len(q) // _MOST_MARKERS
        style.draw_points(bottom, look, q[::stride], slopes[rows][::stride], ok[rows][::stride])

    top.set(ylabel="probability")
    bottom.set(
        xlabel=style.plain_text(table["observable"].iloc[0]),
        ylabel=Measure(value=slopes, error=errors, label=selection.SLOPE).label_with("band"),
    )
    style.draw_level(bottom, 0)
    style.set_title(top, style.model_text(result, table))
    style.draw_legend(bottom, names, lines=True, doubtful=not ok.all())
    return ax
