"""Sensitivities as curves: against a swept value, and across a distribution."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.plots.lettering import with_own_names
from ghostsens.plots.selection import (
    SLOPE,
    Measure,
    has_doubtful,
    measure_of,
    one_moment,
    one_observable,
    one_time,
    only,
    series_of,
    table_of,
)
from ghostsens.plots.style import (
    MEAN_STYLE,
    Z95,
    axes_for,
    draw_band,
    draw_legend,
    draw_level,
    draw_points,
    model_text,
    moment_text,
    observable_text,
    plain_text,
    set_title,
    style_of,
)

_LOGARITHMIC_RANGE = 10  # a sweep over at least this factor gets a logarithmic axis
_MOST_SEPARATE_BARS = 30  # between more, the gaps would look like stripes
_MOST_MARKERS = 25  # on the curve of a distribution, so that they do not hide it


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

    Returns:
        The axes.
    """
    if "swept_value" not in result.table:
        raise GhostsensError("This result is no sweep. Make one with `sweep`.")
    shows_the_gain = "gain" in result.tables and observable is None
    if shows_the_gain or not (ax is None or isinstance(ax, Figure)):
        top = ax = axes_for(ax)
    else:
        top, ax = axes_for(ax, height=5.5, rows=2)
    if shows_the_gain:
        table = one_time(result.tables["gain"], time)
        measure = Measure(value=table["gain"], error=table["stderr"], label="gain")
        subject = f"{table['response'].iloc[0]} against {table['signal'].iloc[0]}"
    else:
        table = one_time(one_observable(result.table, observable), time)
        measure = measure_of(table)
        subject = observable_text(table)

    if top is not ax:
        means = table.drop_duplicates("swept_value").sort_values("swept_value")
        draw_band(
            top, MEAN_STYLE, means["swept_value"], means["mean"], means["mean_stderr"], is_as_claimed(means)
        )
        top.set(ylabel="mean")
    names = draw_curves(ax, table, "swept_value", measure, most)
    swept = table["swept_value"]
    is_wide = 0 < _LOGARITHMIC_RANGE * swept.min() <= swept.max()
    ax.set(
        xlabel=plain_text(table["swept"].iloc[0]),
        ylabel=measure.label_with("band"),
        xscale="log" if is_wide else "linear",
    )
    title = f"{subject}, {moment_text(result, table)}"
    set_title(top, title, shown=len(names), total=table["parameter"].nunique())
    return ax


def draw_curves(ax: Axes, table: pd.DataFrame, x_column: str, measure: Measure, most: int) -> list[str]:
    """Draws a curve for each of the strongest parameters, and the legend. Returns their names."""
    names = series_of(table, measure.value, most)
    ok = is_as_claimed(table)
    labels = []
    for series, name in enumerate(names):
        rows = table[table["parameter"] == name].sort_values(x_column).index
        values = measure.value[rows]
        draw_band(ax, style_of(series), table[x_column][rows], values, measure.error[rows], ok[rows])
        labels.append(f"{name} (no number)" if values.isna().all() else name)
    draw_level(ax, 0)
    draw_legend(ax, labels, lines=True, doubtful=has_doubtful(table, measure))
    return names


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

    Returns:
        The pair of axes.
    """
    table = table_of(result, "distribution", "Ask for one with --distribution.")
    table = only(one_moment(table, time), "parameter", parameters)
    ax = axes_for(ax, height=5.0, rows=2)
    top, bottom = ax

    # A parameter that is 0 has no logarithm, so its sensitivity is drawn as it is.
    parameter_values = one_moment(result.table, time).groupby("parameter")["value"].first()
    scale = table["parameter"].map(parameter_values.replace(0, 1))
    slopes = table["sensitivity"] * scale
    errors = table["stderr"] * scale.abs()

    _draw_probabilities(top, table)
    names = series_of(table, slopes, most)
    ok = is_as_claimed(table)
    for series, name in enumerate(names):
        style = style_of(series)
        rows = table["parameter"] == name
        q = table["q"][rows]
        draw_band(bottom, style, q, slopes[rows], errors[rows])
        stride = 1 + len(q) // _MOST_MARKERS
        draw_points(bottom, style, q[::stride], slopes[rows][::stride], ok[rows][::stride])

    top.set(ylabel="probability")
    bottom.set(
        xlabel=plain_text(table["observable"].iloc[0]),
        ylabel=Measure(value=slopes, error=errors, label=SLOPE).label_with("band"),
    )
    draw_level(bottom, 0)
    set_title(top, model_text(result, table))
    draw_legend(bottom, names, lines=True, doubtful=not ok.all())
    return ax


def _draw_probabilities(ax: Axes, table: pd.DataFrame) -> None:
    # The rows of each parameter repeat the same probabilities.
    bins = table[table["parameter"] == table["parameter"].iloc[0]]
    width = 1.0 if len(bins) > _MOST_SEPARATE_BARS else 0.85
    ax.bar(bins["q"], bins["probability"], width=width, color="0.75", lw=0)
    ax.errorbar(
        bins["q"], bins["probability"], Z95 * bins["probability_stderr"], fmt="none", color="0.2", lw=0.7
    )
