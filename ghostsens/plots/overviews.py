"""Many parameters and observables side by side, at one moment."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.core.notes import Status
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import with_own_names
from ghostsens.plots.selection import Measure

RANKED_OBSERVABLES = 4  # more would crowd the row of a parameter
_ROW_FILL = 0.7  # the share of that row over which its points are spread, which leaves a gap to the next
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
    measure = selection.measure_of(table)
    names = selection.strongest_of(table, "parameter", _clear_first(table, measure), most)
    observables = list(table["observable"].unique())
    has_mean_field = "mean_field_elasticity" in table and measure.label == selection.ELASTICITY

    row_height = 0.16 + 0.12 * len(observables)
    ax = style.axes_for(ax, height=1.3 + len(names) * row_height)
    for series, name in enumerate(observables):
        look = style.style_of(series)
        rows = (table["observable"] == name) & table["parameter"].isin(names)
        offset = _ROW_FILL * ((series + 0.5) / len(observables) - 0.5)
        places = table["parameter"][rows].map(names.index) + offset
        values = measure.value[rows]
        style.draw_points(ax, look, values, places, is_as_claimed(table)[rows], xerr=measure.error[rows])
        missing = values.isna()
        _say_why_missing(ax, look, places[missing], table["status"][rows][missing])
        if has_mean_field:
            ax.plot(table["mean_field_elasticity"][rows], places, "x", color=_MEAN_FIELD_GREY, ms=6, zorder=0)

    _name_the_rows(ax, names)
    ax.locator_params(axis="x", nbins=_MOST_TICKS)
    ax.set(xlabel=measure.label_with("interval"))
    style.draw_level(ax, 0, vertical=True)
    title = style.model_text(result, table)
    if len(observables) == 1:  # a legend of one marker would pass for a further point
        title = f"{observables.pop()} in {title}"
    style.set_title(ax, title, shown=len(names), total=table["parameter"].nunique())
    extra = []
    if has_mean_field:
        extra.append(Line2D([], [], color=_MEAN_FIELD_GREY, marker="x", linestyle="", label="mean field"))
    style.draw_legend(
        ax, observables, lines=False, doubtful=selection.has_doubtful(table, measure), extra=extra
    )
    return ax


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


def _name_the_rows(ax: Axes, names: list[str]) -> None:
    """Gives each name a row, from the top down, and shades every other one."""
    for place in range(0, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=-1, lw=0)
    ax.set_yticks(range(len(names)), map(style.plain_text, names))
    ax.set(ylim=(len(names) - 0.5, -0.5))


class _Cells(NamedTuple):
    """What a heat map shows. The arrays are [observable, parameter], and NaN where a table has no row."""

    observables: list[str]
    parameters: list[str]
    values: np.ndarray
    clear: np.ndarray  # 1 where the estimate is ok and its 95% interval leaves out zero, else 0
    ok: np.ndarray  # 1 or 0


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
