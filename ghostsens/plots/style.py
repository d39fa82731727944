"""The look that all pictures share: axes, colours and markers, labels and legends.

Sizes of figures are in inches. A colour such as "0.6" is a grey, from 0 for black to 1 for white.
"""

import io
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings
from ghostsens.core.notes import Status
from ghostsens.core.wording import printable
from ghostsens.plots.lettering import drawable

Z95 = 1.96  # standard errors to either side of a 95% interval
DPI = 150  # of a saved picture; more would be sharper, and make a report larger
DIVERGING = LinearSegmentedColormap.from_list(
    "ghostsens", ["#053061", "#4393C3", "#FFFFFF", "#FDB863", "#B35806"]
)
# Of a label; a larger one would squeeze the axes.
_LONGEST_LINE = 32  # characters
_MOST_LINES = 2
_MOST_TITLE_LINES = 4
_CHARACTERS_PER_INCH = 11  # of a title, with room to spare
_INCHES_FOR_A_KEY = 1.45  # of one entry in a legend below the panels
_MOST_MARKERS = 12  # on a curve, so that they do not hide it
_MARKER_SIZE = 5  # points


@dataclass(frozen=True, kw_only=True)
class Style:
    """The look of one series."""

    colour: str
    marker: str
    line: Any  # a line style of matplotlib


# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = (
    Style(colour="#0072B2", marker="o", line="-"),
    Style(colour="#D55E00", marker="s", line="--"),
    Style(colour="#009E73", marker="^", line="-."),
    Style(colour="#000000", marker="D", line=":"),
    Style(colour="#CC79A7", marker="v", line=(0, (5, 1))),
    Style(colour="#E69F00", marker="<", line=(0, (3, 1, 1, 1, 1, 1))),
    Style(colour="#56B4E9", marker=">", line=(0, (1, 2))),
)
MEAN_STYLE = Style(colour="0.15", marker="o", line="-")


def style_of(series: int) -> Style:
    """The style of a series, by its place in the legend. The styles repeat when they run out."""
    return _STYLES[series % len(_STYLES)]


def figure_for(figure: Figure | None) -> Figure:
    """The figure that is given, or a new one in pyplot."""
    if figure is not None:
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained")


def axes_for(ax: Any, width: float = 6.4, height: float = 4.0, rows: int = 1) -> Any:
    """The axes to draw on: one, or an array of `rows` of them.

    Args:
        ax: The user's axes, None for a new figure, or a Figure to fill. The last keeps pyplot and its
            windows out of saving to a file.
        width, height: Of the figure, unless the axes are the user's.
        rows: How many axes the picture needs, one above the other.
    """
    if ax is None or isinstance(ax, Figure):
        ax = figure_for(ax)
        ax.set_size_inches(width, height)
        ax = ax.subplots(rows, sharex=True)
    if np.size(ax) != rows:
        raise GhostsensError(f"This picture needs {rows} axes. Pass that many, as from plt.subplots({rows}).")
    for one in np.ravel(ax):
        one.spines[["top", "right"]].set_visible(False)
    return ax


def picture(draw: Callable[[Figure], Any], form: str) -> bytes:
    """The file, in a format such as "png", of what `draw` puts on an empty figure."""
    figure = Figure(layout="constrained")
    draw(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=DPI)
    return buffer.getvalue()


class _NameWrapper(textwrap.TextWrapper):
    """In a name such as binding_of_A.kon, a word also ends at an underscore, a dot or a hyphen."""

    wordsep_re = re.compile(r"(\s+)|(?<=[_.-])(?=[^\W\d_])")


def plain_text(name: object, width: int = _LONGEST_LINE) -> str:
    """A name from a model: never mathematics, and never hidden from a legend by a leading underscore.

    A long one is broken into lines, between words where it has any.
    """
    lines = _NameWrapper(width, max_lines=_MOST_LINES, placeholder=" …").wrap(_as_text(name))
    text = _without_mathematics("\n".join(lines))
    return " " + text if text.startswith("_") else text


def one_line(name: object) -> str:
    """The same for a narrow row or column. A long name loses its middle, as names differ at the end."""
    text = _as_text(name)
    if len(text) > _LONGEST_LINE:
        half = _LONGEST_LINE // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return _without_mathematics(text)


def _without_mathematics(text: str) -> str:
    """matplotlib would typeset what stands between two dollar signs."""
    return text.replace("$", r"\$")


def _as_text(name: object) -> str:
    return drawable(printable(str(name)))


def moment_text(result: Findings, table: pd.DataFrame) -> str:
    """The time of a table that has only one, for a title."""
    time = table["time"].iloc[0]
    if np.isinf(time):
        return "steady state"
    return f"t = {time:g} {result.run.get('time_unit', '')}".strip()


def model_text(result: Findings, table: pd.DataFrame) -> str:
    """The name of the model and the time of the table, for a title."""
    return f"{result.run.get('model')}, {moment_text(result, table)}{_caveat(table)}"


def observable_text(table: pd.DataFrame) -> str:
    """The observable of a table that has only one, for a title."""
    return f"{table['observable'].iloc[0]}{_caveat(table)}"


def _caveat(table: pd.DataFrame) -> str:
    is_approximate = "status" in table and (table["status"] == Status.APPROXIMATE.label).any()
    has_one_condition = "condition" in table and table["condition"].nunique() == 1
    condition = f", {table['condition'].iloc[0]}" if has_one_condition else ""
    return condition + ", approximate" * bool(is_approximate)


def with_time_unit(result: Findings, word: str) -> str:
    """The label of an axis of time."""
    unit = result.run.get("time_unit")
    return f"{word} ({plain_text(unit)})" if unit else word


def set_title(ax: Axes, text: str, shown: int = 0, total: int = 0) -> None:
    """Sets a title, which says so if only `shown` of `total` parameters are drawn."""
    if shown < total:
        text += f" (the {shown} strongest of {total} parameters)"
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = max(int(_CHARACTERS_PER_INCH * inches), _LONGEST_LINE)
    lines = textwrap.wrap(
        _as_text(text), width, break_long_words=False, max_lines=_MOST_TITLE_LINES, placeholder=" …"
    )
    ax.set_title(_without_mathematics("\n".join(lines)), loc="left", fontsize="medium")


def draw_points(ax: Axes, style: Style, x: Any, y: Any, ok: Any, **errors: Any) -> None:
    """Draws markers, hollow where not `ok`. Standard errors, as `xerr` or `yerr`, become 95% bars."""
    ok = np.asarray(ok)
    for chosen, face in [(ok, style.colour), (~ok, "white")]:
        bars = {name: Z95 * np.asarray(values)[chosen] for name, values in errors.items()}
        ax.errorbar(
            np.asarray(x)[chosen],
            np.asarray(y)[chosen],
            fmt=style.marker,
            color=style.colour,
            mfc=face,
            ms=_MARKER_SIZE,
            capsize=2,
            lw=1.2,
            **bars,
        )


def draw_band(ax: Axes, style: Style, x: Any, y: Any, error: Any, ok: Any = None) -> None:
    """Draws a curve in its 95% band. Given `ok`, it marks a few of the points, and all that are not ok."""
    ax.plot(x, y, color=style.colour, linestyle=style.line, lw=1.6)
    ax.fill_between(x, y - Z95 * error, y + Z95 * error, color=style.colour, alpha=0.2, lw=0)
    if ok is not None:
        ok = np.asarray(ok)
        stride = 1 + len(x) // _MOST_MARKERS
        marked = ~ok | (np.arange(len(x)) % stride == 0)
        draw_points(ax, style, np.asarray(x)[marked], np.asarray(y)[marked], ok[marked])


def draw_legend(
    ax: Axes, names: Sequence[str], *, lines: bool, doubtful: bool = False, extra: Sequence[Line2D] = ()
) -> None:
    """Draws a legend to the right of the axes.

    Args:
        names: Of the series, in the order of their styles.
        lines: Whether the series have lines as well as markers.
        doubtful: Whether to explain hollow markers.
        extra: Further entries, which come last.
    """
    handles = []
    for series, name in enumerate(names):
        style = style_of(series)
        handle = Line2D(
            [],
            [],
            color=style.colour,
            marker=style.marker,
            ms=_MARKER_SIZE,
            linestyle=style.line if lines else "",
            label=plain_text(name),
        )
        handles.append(handle)
    if doubtful:
        handles.append(
            Line2D([], [], color="0.3", marker="o", mfc="white", linestyle="", label="unconverged")
        )
    handles.extend(extra)
    if handles:
        ax.legend(
            handles=handles, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1)
        )


def name_the_rows(ax: Axes, names: Sequence[str], first_new: int = 0) -> None:
    """Gives each name a row, from the top down, and shades every other one."""
    for place in range(first_new + first_new % 2, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=-1, lw=0)
    ax.set_yticks(range(len(names)), map(plain_text, names))
    ax.set(ylim=(len(names) - 0.5, -0.5))


def panels_for(ax: Any, count: int, inches: tuple[float, float], most_columns: int = 3) -> list[Axes]:
    """So many small axes in a grid. `ax` is as in `axes_for`; if it holds fewer axes, those are all."""
    if not (ax is None or isinstance(ax, Figure)):
        return list(map(axes_for, np.ravel(ax)[:count]))
    figure = figure_for(ax)
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    width, height = inches
    figure.set_size_inches(1.2 + width * max(columns, 2), 0.8 + height * max(rows, 1.3))
    return [axes_for(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]


def finished_panels(panels: list[Axes], given: Any, title: str, key: Sequence[Any] = ()) -> Any:
    """Those of `panels_for`, as a picture returns them. A figure of the user's own gets no title."""
    if given is None or isinstance(given, Figure):
        figure: Any = panels[0].figure
        width = int(_CHARACTERS_PER_INCH * figure.get_figwidth())
        figure.suptitle(plain_text(title, width), x=0.01, ha="left", fontsize="medium")
        if key:
            columns = min(len(key), int(figure.get_figwidth() / _INCHES_FOR_A_KEY))
            figure.legend(
                handles=key, frameon=False, fontsize="small", loc="outside lower center", ncols=columns
            )
    elif key:
        panels[0].legend(handles=key, frameon=False, fontsize="small")
    return panels[0] if len(panels) == 1 else np.array(panels)


def bin_edges(values: Any, most: int) -> np.ndarray:
    """For a histogram. Each bar of whole numbers holds equally many of them."""
    low = np.min(values)
    high = np.max(values)
    if (np.round(values) != values).any():
        return np.histogram_bin_edges(values, most)
    width = math.ceil((high - low + 1) / most)
    return np.asarray(low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1))


def draw_level(ax: Axes, level: float, vertical: bool = False) -> None:
    """Draws a faint line behind the data, to compare them with."""
    draw_line = ax.axvline if vertical else ax.axhline
    draw_line(level, color="0.6", lw=0.8, zorder=0)
