"""Many parameters and observables side by side, at one moment."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.core.notes import Status
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import of_one_condition, with_own_names
from ghostsens.plots.selection import Measure

RANKED_OBSERVABLES = 4  # more would crowd the row of a parameter
_ROW_FILL = 0.7  # the share of that row over which its points are spread, which leaves a gap to the next
_NUDGE = 0.15  # of a row, by which the points of a further result are moved
_MOST_TICKS = 6  # long names leave the axis short, and more labels would touch
_MEAN_FIELD_GREY = "0.35"

_MOST_MAPPED_OBSERVABLES = 60  # keeps a heat map to the height of a page
_UNCLEAR_RANK = 1e-6  # shrinks an effect that may be noise, so that it ranks after the clear ones
# Sizes in inches. The cells share a width, within what a name needs and what looks like a cell.
_MAP_WIDTH = 11
_NARROWEST_CELL = 0.13
_WIDEST_CELL = 0.45
_LOWEST_CELL = 0.16
_INCHES_PER_CHARACTER = 0.07
_CELL_FOR_A_LARGER_FONT = 0.2
_SIGN_POINTS_PER_INCH = 32  # of 72, so a sign is a little under half as wide as its cell
# Among many cells, the colours end at a quantile, so that one outlier does not leave all others pale.
_MANY_CELLS = 50
_COLOUR_QUANTILE = 0.98
# Shares of the strongest colour.
_PALEST_WITH_A_SIGN = 0.05  # a smaller effect is too slight to point out
_DARKEST_FOR_DARK_INK = 0.6
_DOT_POINTS_PER_INCH = 24
_DOUBTFUL_GREY = "0.88"


@of_one_condition
@with_own_names
def ranked(
    result: Findings, ax: Any = None, *, observable: Any = None, time: float | None = None, most: int = 15
) -> Any:
    """Elasticities with 95% intervals, the largest on top. Those that may be noise come last.

    Args:
        result: Any result. Of a sweep, the last value is drawn.
        ax: The axes to draw on. Default: new ones.
        observable: One name or a list. Default: the first four.
        time: Default: the last.
        most: How many parameters to draw, by the size of their effect.
    """
    table = selection.one_moment(result.table, time)
    first_observables = list(table["observable"].unique()[:RANKED_OBSERVABLES])
    table = selection.only(table, "observable", observable, default=first_observables)
    observables = list(table["observable"].unique())
    ax = style.axes_for(ax, height=_ranked_height(table, "observable", most))
    _draw_ranked(ax, table, "observable", most)
    title = style.model_text(result, table)
    if len(observables) == 1:
        title = f"{observables.pop()} in {title}"
    style.set_title(ax, title, shown=len(ax.get_yticks()), total=table["parameter"].nunique())
    return ax


@with_own_names
def conditions(
    result: Findings,
    ax: Any = None,
    *,
    observable: str | None = None,
    time: float | None = None,
    most: int = 12,
) -> Any:
    """The mean of one observable under each condition, beside its elasticities under each.

    Args:
        result: One with conditions or parameter sets.
        ax: Axes that are given get the elasticities alone. Default: a new figure.
        observable: Default: the first.
        time: Default: the last.
        most: How many parameters to draw, by the size of their effect.
    """
    if "condition" not in result.table:
        raise GhostsensError("This result has no conditions. Give some with --condition or --parameter-set.")
    table = selection.one_observable(selection.one_moment(result.table, time), observable)
    means = table.drop_duplicates("condition")
    if ax is None or isinstance(ax, Figure):
        figure = style.figure_for(ax)
        figure.set_size_inches(9, max(_ranked_height(table, "condition", most), 2.8))
        left, ax = map(style.axes_for, figure.subplots(1, 2, width_ratios=[1, 2.5]))
        for place in range(len(means)):
            row = means.iloc[[place]]
            look = style.style_of(place)
            style.draw_points(left, look, [place], row["mean"], is_as_claimed(row), yerr=row["mean_stderr"])
        left.set_xticks(range(len(means)), map(style.one_line, means["condition"]), rotation=30, ha="right")
        left.set(xlim=(-0.5, len(means) - 0.5), ylabel="mean")
        style.draw_level(left, 0)
    _draw_ranked(style.axes_for(ax), table, "condition", most)
    title = f"{table['observable'].iloc[0]} in {style.model_text(result, table)}"
    style.set_title(ax, title, shown=len(ax.get_yticks()), total=table["parameter"].nunique())
    return ax


def _ranked_height(table: pd.DataFrame, series_column: str, most: int) -> float:
    return 1.3 + min(table["parameter"].nunique(), most) * (0.16 + 0.12 * table[series_column].nunique())


class _Drawn(NamedTuple):
    """What the axes hold already, so that a further result gets the same rows and other styles."""

    parameters: list[str]
    series: list[str]


_DRAWN: WeakKeyDictionary[Axes, _Drawn] = WeakKeyDictionary()


def _draw_ranked(ax: Axes, table: pd.DataFrame, series_column: str, most: int) -> None:
    if not ax.has_data():
        _DRAWN[ax] = _Drawn([], [])
    names, labels = _DRAWN.setdefault(ax, _Drawn([], []))
    measure = selection.measure_of(table)
    strongest = selection.strongest_of(table, "parameter", _clear_first(table, measure), most)
    earlier_rows = len(names)
    names += [name for name in strongest if name not in names]
    has_mean_field = "mean_field_elasticity" in table and measure.label == selection.ELASTICITY

    own_series = table[series_column].unique()
    is_a_further_result = bool(labels)
    for index, name in enumerate(own_series):
        look = style.style_of(len(labels))
        offset = _ROW_FILL * ((index + 0.5) / len(own_series) - 0.5) + _NUDGE * is_a_further_result * len(
            labels
        )
        labels.append(f"{name} ({len(labels) + 1})" if name in labels else name)
        rows = (table[series_column] == name) & table["parameter"].isin(names)
        places = table["parameter"][rows].map(names.index) + np.clip(offset, -_ROW_FILL / 2, _ROW_FILL / 2)
        values = measure.value[rows]
        style.draw_points(ax, look, values, places, is_as_claimed(table)[rows], xerr=measure.error[rows])
        missing = values.isna()
        _say_why_missing(ax, look, places[missing], table["status"][rows][missing])
        if has_mean_field:
            ax.plot(table["mean_field_elasticity"][rows], places, "x", color=_MEAN_FIELD_GREY, ms=6, zorder=0)

    style.name_the_rows(ax, names, first_new=earlier_rows)
    ax.locator_params(axis="x", nbins=_MOST_TICKS)
    ax.set(xlabel=measure.label_with("interval"))
    style.draw_level(ax, 0, vertical=True)
    extra = []
    if has_mean_field:
        extra.append(Line2D([], [], color=_MEAN_FIELD_GREY, marker="x", linestyle="", label="mean field"))
    legend = labels if len(labels) > 1 else []  # one marker would pass for a further point
    style.draw_legend(ax, legend, lines=False, doubtful=selection.has_doubtful(table, measure), extra=extra)


def _is_clear(table: pd.DataFrame, measure: Measure) -> pd.Series:
    """The rows that are ok, and whose 95% interval leaves out zero. An approximation has no error."""
    return (measure.value.abs() > style.Z95 * measure.error.fillna(0)) & is_as_claimed(table)


def _clear_first(table: pd.DataFrame, measure: Measure) -> pd.Series:
    """The effects to rank by."""
    return measure.value.where(_is_clear(table, measure), measure.value * _UNCLEAR_RANK)


def _say_why_missing(ax: Axes, look: style.Style, places: pd.Series, statuses: pd.Series) -> None:
    """Writes a word at the right edge for each estimate that has no number."""
    for place, status in zip(places, statuses, strict=True):
        ax.text(
            0.99,
            place,
            "no elasticity" if status in (Status.OK.label, Status.APPROXIMATE.label) else status,
            transform=ax.get_yaxis_transform(),
            ha="right",
            va="center",
            fontsize="x-small",
            color=look.colour,
        )


class _Cells(NamedTuple):
    """What a heat map shows. The arrays are [observable, parameter], and NaN where a table has no row."""

    observables: list[str]
    parameters: list[str]
    values: np.ndarray
    clear: np.ndarray  # 1 where the estimate is ok and its 95% interval leaves out zero, else 0
    ok: np.ndarray  # 1 or 0


@of_one_condition
@with_own_names
def heat_map(result: Findings, ax: Any = None, *, time: float | None = None, most: int = 120) -> Any:
    """Elasticities of all observables by all parameters, the strongest parameters first.

    A cell is filled only if it is clear of zero. Any other number is a dot, and on grey if it is not ok.

    Args:
        result: Any result. Of a sweep, the last value is drawn.
        ax: The axes to draw on. Default: new ones.
        time: Default: the last.
        most: How many parameters to draw, by the size of their effect.
    """
    table = selection.one_moment(result.table, time)
    measure = selection.measure_of(table)
    cells = _cells_of(table, measure, most)
    rows, columns = cells.values.shape
    cell_width = float(np.clip(_MAP_WIDTH / columns, _NARROWEST_CELL, _WIDEST_CELL))
    cell_height = max(cell_width, _LOWEST_CELL)
    row_names = [style.one_line(name) for name in cells.observables]
    column_names = [style.one_line(name) for name in cells.parameters]
    width = 2.4 + _INCHES_PER_CHARACTER * max(map(len, row_names)) + cell_width * columns
    height = 1.6 + _INCHES_PER_CHARACTER * max(map(len, column_names)) + cell_height * rows
    ax = style.axes_for(ax, width=width, height=height)

    # The colours span the sizes of the clear cells, or of all if none is clear.
    sizes = np.abs(cells.values[cells.clear > 0 if cells.clear.any() else np.isfinite(cells.values)])
    quantile = _COLOUR_QUANTILE if len(sizes) > _MANY_CELLS else 1
    limit = float(np.quantile(sizes, quantile)) if sizes.any() else 1.0
    norm = Normalize(-limit, limit)
    ax.imshow(np.where(cells.clear > 0, cells.values, np.nan), cmap=style.DIVERGING, norm=norm, aspect="auto")
    _draw_signs(ax, cells, limit, cell_width)
    _draw_unclear(ax, cells, norm, cell_width)
    key = "dot: within two errors of zero"
    if not cells.ok.all():
        key += "\ngrey: not ok, so do not quote it"

    font = "x-small" if cell_width < _CELL_FOR_A_LARGER_FONT else "small"
    ax.set_xticks(range(columns), column_names, rotation=90, fontsize=font)
    ax.set_yticks(range(rows), row_names, fontsize=font)
    if rows < table["observable"].nunique():
        ax.set_ylabel(f"the {rows} most sensitive of {table['observable'].nunique()} observables")
    ax.set_xlabel(key, fontsize="small")
    ax.figure.colorbar(
        ScalarMappable(norm, style.DIVERGING),
        ax=ax,
        label=measure.label,
        extend="both" if (sizes > limit).any() else "neither",
        fraction=0.04,
        pad=0.02,
    )
    style.set_title(ax, style.model_text(result, table), shown=columns, total=table["parameter"].nunique())
    return ax


def _cells_of(table: pd.DataFrame, measure: Measure, most_parameters: int) -> _Cells:
    ok = is_as_claimed(table)
    clear = _is_clear(table, measure)
    parameters = selection.strongest_of(table, "parameter", _clear_first(table, measure), most_parameters)
    observables = list(table["observable"].unique())
    if len(observables) > _MOST_MAPPED_OBSERVABLES:
        observables = selection.strongest_of(
            table, "observable", measure.value.where(clear), _MOST_MAPPED_OBSERVABLES
        )

    by_cell = table.assign(shown=measure.value, clear=clear, ok=ok).set_index(["observable", "parameter"])

    def as_grid(column: str) -> np.ndarray:
        return by_cell[column].unstack().loc[observables, parameters].to_numpy(float)

    return _Cells(observables, parameters, as_grid("shown"), as_grid("clear"), as_grid("ok"))


def _draw_signs(ax: Axes, cells: _Cells, limit: float, cell_width: float) -> None:
    """Marks the clear cells with + or -, which a print in grey would not tell apart otherwise."""
    area = (_SIGN_POINTS_PER_INCH * cell_width) ** 2
    for sign, marker in [(1, "+"), (-1, "_")]:
        marked = (cells.clear > 0) & (sign * cells.values > _PALEST_WITH_A_SIGN * limit)
        rows, columns = np.nonzero(marked)
        is_dark = np.abs(cells.values[rows, columns]) > _DARKEST_FOR_DARK_INK * limit
        inks = np.where(is_dark, "white", "0.15")
        ax.scatter(columns, rows, marker=marker, s=area, c=inks, linewidths=0.7)


def _draw_unclear(ax: Axes, cells: _Cells, norm: Normalize, cell_width: float) -> None:
    """A dot has the colour of its number, but does not catch the eye as a filled cell would."""
    doubtful = np.where(cells.ok > 0, np.nan, 0)
    ax.imshow(doubtful, cmap=ListedColormap([_DOUBTFUL_GREY]), aspect="auto")
    rows, columns = np.nonzero(~(cells.clear > 0) & np.isfinite(cells.values))
    area = (_DOT_POINTS_PER_INCH * cell_width) ** 2
    colours = style.DIVERGING(norm(cells.values[rows, columns]))
    ax.scatter(columns, rows, s=area, c=colours, edgecolors="0.8", linewidths=0.3)
