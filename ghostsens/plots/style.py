"""What all pictures share: the choice of rows, colours and markers, labels and legends."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ghostsens.core.errors import GhostsensError, suggest
from ghostsens.core.findings import Findings

Z95 = 1.96
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"]
_MARKERS = "os^Dv<>"
_LINES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2))]
DIVERGING = LinearSegmentedColormap.from_list(
    "ghostsens", ["#053061", "#4393C3", "#FFFFFF", "#FDB863", "#B35806"]
)
SLOPE = r"$\partial\langle f\rangle\,/\,\partial\ln k$"
ELASTICITY = r"elasticity  $\partial\ln\langle f\rangle\,/\,\partial\ln k$"


def plain_text(name: object) -> str:
    """A name from a model: never mathematics, and never hidden from a legend by a leading underscore."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    text = text if len(text) <= 40 else text[:39] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def axes_for(ax: Any, width: float = 6.4, height: float = 4.0, rows: int = 1) -> Any:
    """`ax` may also be a Figure to fill, which keeps pyplot and its windows out of saving to a file."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained")
    if isinstance(ax, Figure):
        ax.set_size_inches(width, height)
        ax = ax.subplots(rows, sharex=True)
    if np.size(ax) != rows:
        raise GhostsensError(f"This picture needs {rows} axes. Pass that many, as from plt.subplots({rows}).")
    for one in np.ravel(ax):
        one.spines[["top", "right"]].set_visible(False)
    return ax


def picture(draw: Callable[[Figure], Any], form: str) -> bytes:
    figure, buffer = Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(buffer, format=form, dpi=150)
    return buffer.getvalue()


def table_of(result: Findings, name: str, how: str) -> pd.DataFrame:
    if name not in result.tables:
        raise GhostsensError(f"This result has no table '{name}'. {how}")
    return result.tables[name]


def only(table: pd.DataFrame, column: str, wanted: Any, default: Any = None) -> pd.DataFrame:
    """The rows with the wanted value or values; without any, the default, or all."""
    wanted = default if wanted is None else wanted
    if wanted is None or column not in table:
        return table
    wanted = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    for value in set(wanted) - set(table[column]):
        raise GhostsensError(
            f"The result has no {column} '{value}'. {suggest(str(value), map(str, table[column].unique()))}"
        )
    return table[table[column].isin(wanted)]


def one_moment(table: pd.DataFrame, time: float | None) -> pd.DataFrame:
    table = only(table, "time", time, table["time"].max())
    return only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table


def moment_text(result: Findings, table: pd.DataFrame) -> str:
    time = table["time"].iloc[0]
    return (
        "steady state"
        if np.isinf(time)
        else f"t = {time:g} {plain_text(result.run.get('time_unit', ''))}".strip()
    )


def with_time_unit(result: Findings, word: str) -> str:
    return f"{word} ({plain_text(result.run['time_unit'])})" if result.run.get("time_unit") else word


def strongest_of(table: pd.DataFrame, column: str, effect: pd.Series, most: int) -> list[str]:
    return list(
        effect.abs()
        .groupby(table[column], sort=False)
        .max()
        .fillna(-1)
        .sort_values(ascending=False, kind="stable")
        .index[:most]
    )


def series_of(table: pd.DataFrame, effect: pd.Series, most: int) -> list[str]:
    """The strongest parameters in the model's order, so that each keeps its style from picture to picture."""
    strongest = strongest_of(table, "parameter", effect, most)
    return [name for name in table["parameter"].unique() if name in strongest]


def set_title(ax: Axes, text: str, shown: int = 0, total: int = 0) -> None:
    ax.set_title(
        text + (f" (the {shown} largest of {total})" if shown < total else ""), loc="left", fontsize="medium"
    )


def draw_points(ax: Axes, style: int, x: Any, y: Any, ok: Any, **errors: Any) -> None:
    colour, ok = COLOURS[style % 7], np.asarray(ok)
    for chosen, face in [(ok, colour), (~ok, "white")]:
        bars = {name: Z95 * np.asarray(values)[chosen] for name, values in errors.items()}
        ax.errorbar(
            np.asarray(x)[chosen],
            np.asarray(y)[chosen],
            fmt=_MARKERS[style % 7],
            color=colour,
            mfc=face,
            ms=5,
            capsize=2,
            lw=1.2,
            **bars,
        )


def draw_band(ax: Axes, style: int, x: Any, y: Any, error: Any, ok: Any = None) -> None:
    colour = COLOURS[style % 7]
    ax.plot(x, y, color=colour, linestyle=_LINES[style % 7], lw=1.6)
    ax.fill_between(x, y - Z95 * error, y + Z95 * error, color=colour, alpha=0.2, lw=0)
    if ok is not None:
        shown = ~np.asarray(ok) | (np.arange(len(x)) % (1 + len(x) // 12) == 0)
        draw_points(ax, style, np.asarray(x)[shown], np.asarray(y)[shown], np.asarray(ok)[shown])


def draw_legend(
    ax: Axes, names: Sequence[str], lines: bool, doubtful: bool = False, extra: Sequence[Line2D] = ()
) -> None:
    handles = [
        Line2D(
            [],
            [],
            color=COLOURS[i % 7],
            marker=_MARKERS[i % 7],
            ms=5,
            linestyle=_LINES[i % 7] if lines else "",
            label=plain_text(name),
        )
        for i, name in enumerate(names)
    ]
    handles += [
        Line2D([], [], color="0.3", marker="o", mfc="white", linestyle="", label="unconverged")
    ] * doubtful
    ax.legend(
        handles=[*handles, *extra],
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
    )


def draw_zero(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color="0.6", lw=0.8, zorder=0)


def measure_of(table: pd.DataFrame) -> tuple[pd.Series, pd.Series, str]:
    """Elasticities, unless a mean too near zero leaves some undefined."""
    if (table["elasticity"].isna() & table["sensitivity"].notna()).groupby(table["observable"]).any().all():
        return table["sensitivity"] * table["value"], table["stderr"] * table["value"].abs(), SLOPE
    return table["elasticity"], table["elasticity_stderr"], ELASTICITY
