"""Pictures of a result. Each function draws on the axes that it is given, or on new ones, and returns them.

Series differ in marker and line as well as in colour, so they survive printing in grey. An estimate that
is not `ok` is hollow or hatched, and one that is missing is marked, never drawn as zero.
"""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .errors import GhostsensError, suggest
from .result import Result

__all__ = ["correlation", "distribution", "heat_map", "over_time", "ranked", "sweep", "weights"]

_Z = 1.96
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"]
_MARKERS = "os^Dv<>"
_LINES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2))]
_DIVERGING = LinearSegmentedColormap.from_list(
    "ghostsens", ["#053061", "#4393C3", "#FFFFFF", "#FDB863", "#B35806"]
)
_SLOPE = r"$\partial\langle f\rangle\,/\,\partial\ln k$"
_ELASTICITY = r"elasticity  $\partial\ln\langle f\rangle\,/\,\partial\ln k$"


def _text(name: object) -> str:
    """A name from a model: never mathematics, and never hidden from a legend by a leading underscore."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    text = text if len(text) <= 40 else text[:39] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _axes(ax: Any, width: float = 6.4, height: float = 4.0, rows: int = 1) -> Any:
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


def _picture(draw: Callable[[Figure], Any], form: str) -> bytes:
    figure, buffer = Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(buffer, format=form, dpi=150)
    return buffer.getvalue()


def _table(result: Result, name: str, how: str) -> pd.DataFrame:
    if name not in result.tables:
        raise GhostsensError(f"This result has no table '{name}'. {how}")
    return result.tables[name]


def _only(table: pd.DataFrame, column: str, wanted: Any, default: Any = None) -> pd.DataFrame:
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


def _one_moment(table: pd.DataFrame, time: float | None) -> pd.DataFrame:
    table = _only(table, "time", time, table["time"].max())
    return _only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table


def _when(result: Result, table: pd.DataFrame) -> str:
    time = table["time"].iloc[0]
    return (
        "steady state" if np.isinf(time) else f"t = {time:g} {_text(result.run.get('time_unit', ''))}".strip()
    )


def _timed(result: Result, word: str) -> str:
    return f"{word} ({_text(result.run['time_unit'])})" if result.run.get("time_unit") else word


def _strongest(table: pd.DataFrame, column: str, effect: pd.Series, most: int) -> list[str]:
    return list(
        effect.abs()
        .groupby(table[column], sort=False)
        .max()
        .fillna(-1)
        .sort_values(ascending=False, kind="stable")
        .index[:most]
    )


def _series(table: pd.DataFrame, effect: pd.Series, most: int) -> list[str]:
    """The strongest parameters in the model's order, so that each keeps its style from picture to picture."""
    strongest = _strongest(table, "parameter", effect, most)
    return [name for name in table["parameter"].unique() if name in strongest]


def _title(ax: Axes, text: str, shown: int = 0, total: int = 0) -> None:
    ax.set_title(
        text + (f" (the {shown} largest of {total})" if shown < total else ""), loc="left", fontsize="medium"
    )


def _points(ax: Axes, style: int, x: Any, y: Any, ok: Any, **errors: Any) -> None:
    colour, ok = _COLOURS[style % 7], np.asarray(ok)
    for chosen, face in [(ok, colour), (~ok, "white")]:
        bars = {name: _Z * np.asarray(values)[chosen] for name, values in errors.items()}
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


def _band(ax: Axes, style: int, x: Any, y: Any, error: Any, ok: Any = None) -> None:
    colour = _COLOURS[style % 7]
    ax.plot(x, y, color=colour, linestyle=_LINES[style % 7], lw=1.6)
    ax.fill_between(x, y - _Z * error, y + _Z * error, color=colour, alpha=0.2, lw=0)
    if ok is not None:
        shown = ~np.asarray(ok) | (np.arange(len(x)) % (1 + len(x) // 12) == 0)
        _points(ax, style, np.asarray(x)[shown], np.asarray(y)[shown], np.asarray(ok)[shown])


def _legend(
    ax: Axes, names: Sequence[str], lines: bool, doubtful: bool = False, extra: Sequence[Line2D] = ()
) -> None:
    handles = [
        Line2D(
            [],
            [],
            color=_COLOURS[i % 7],
            marker=_MARKERS[i % 7],
            ms=5,
            linestyle=_LINES[i % 7] if lines else "",
            label=_text(name),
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


def _zero_line(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color="0.6", lw=0.8, zorder=0)


def _measure(table: pd.DataFrame) -> tuple[pd.Series, pd.Series, str]:
    """Elasticities, unless a mean too near zero leaves some undefined."""
    if (table["elasticity"].isna() & table["sensitivity"].notna()).groupby(table["observable"]).any().all():
        return table["sensitivity"] * table["value"], table["stderr"] * table["value"].abs(), _SLOPE
    return table["elasticity"], table["elasticity_stderr"], _ELASTICITY


def ranked(
    result: Result, ax: Any = None, *, observable: Any = None, time: float | None = None, most: int = 15
) -> Any:
    """Elasticities with 95% intervals, the largest on top, for one observable or a list. Default: the first
    four, at the last time."""
    table = _one_moment(result.table, time)
    table = _only(table, "observable", observable, list(table["observable"].unique()[:4]))
    value, error, label = _measure(table)
    names, observables = _strongest(table, "parameter", value, most), list(table["observable"].unique())
    ax = _axes(ax, height=1.3 + len(names) * (0.16 + 0.12 * len(observables)))
    for style, name in enumerate(observables):
        rows = (table["observable"] == name) & table["parameter"].isin(names)
        places = table["parameter"][rows].map(names.index) + 0.7 * ((style + 0.5) / len(observables) - 0.5)
        _points(ax, style, value[rows], places, table["status"][rows] == "ok", xerr=error[rows])
        for place, status in zip(
            places[value[rows].isna()], table["status"][rows & value.isna()], strict=True
        ):
            word = "no elasticity" if status == "ok" else status
            ax.text(
                0.99,
                place,
                word,
                transform=ax.get_yaxis_transform(),
                ha="right",
                va="center",
                fontsize="x-small",
                color=_COLOURS[style % 7],
            )
        if "mean_field_elasticity" in table and label == _ELASTICITY:
            ax.plot(table["mean_field_elasticity"][rows], places, "x", color="0.35", ms=6, zorder=0)
    for place in range(0, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=-1, lw=0)
    ax.set_yticks(range(len(names)), map(_text, names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{label},  95% interval")
    _zero_line(ax, vertical=True)
    _title(
        ax,
        f"{_text(result.run.get('model'))}, {_when(result, table)}",
        len(names),
        table["parameter"].nunique(),
    )
    extra = [Line2D([], [], color="0.35", marker="x", linestyle="", label="mean field")] * (
        "mean_field_elasticity" in table
    )
    _legend(ax, observables, False, bool(((table["status"] != "ok") & value.notna()).any()), extra)
    return ax


def _curves(
    result: Result, table: pd.DataFrame, ax: Axes, x: str, value: pd.Series, error: pd.Series, most: int
) -> list[str]:
    names = _series(table, value, most)
    for style, name in enumerate(names):
        rows = table[table["parameter"] == name].sort_values(x).index
        _band(ax, style, table[x][rows], value[rows], error[rows], table["status"][rows] == "ok")
    _zero_line(ax)
    missing = [name for name in names if value[table["parameter"] == name].isna().all()]
    _legend(
        ax,
        [f"{name} (no number)" if name in missing else name for name in names],
        True,
        bool(((table["status"] != "ok") & value.notna()).any()),
    )
    return names


def over_time(
    result: Result, ax: Any = None, *, observable: str | None = None, parameters: Any = None, most: int = 7
) -> Any:
    """Sensitivities per ln k against time, with 95% bands, for one observable. Default: the first."""
    if np.isinf(result.table["time"]).all():
        raise GhostsensError(
            "A steady state has no course in time. Use `transient`, or plot the correlation."
        )
    table = _only(
        _only(result.table, "observable", observable, result.table["observable"].iloc[0]),
        "parameter",
        parameters,
    )
    table = _only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table
    ax = _axes(ax)
    names = _curves(
        result,
        table,
        ax,
        "time",
        table["sensitivity"] * table["value"],
        table["stderr"] * table["value"].abs(),
        most,
    )
    ax.set(xlabel=_timed(result, "time"), ylabel=f"{_SLOPE},  95% band")
    _title(ax, f"f = {_text(table['observable'].iloc[0])}", len(names), table["parameter"].nunique())
    return ax


def sweep(
    result: Result, ax: Any = None, *, observable: str | None = None, time: float | None = None, most: int = 7
) -> Any:
    """The gain, if the sweep has one, or else the elasticities of one observable, against the swept value."""
    if "swept_value" not in result.table:
        raise GhostsensError("This result is no sweep. Make one with `sweep`.")
    ax, gain = _axes(ax), "gain" in result.tables and observable is None
    table = (
        result.tables["gain"]
        if gain
        else _only(result.table, "observable", observable, result.table["observable"].iloc[0])
    )
    table = _only(table, "time", time, table["time"].max())
    value, error, label = (table["gain"], table["stderr"], "gain") if gain else _measure(table)
    names = _curves(result, table, ax, "swept_value", value, error, most)
    swept = table["swept_value"]
    ax.set(
        xlabel=_text(table["swept"].iloc[0]),
        ylabel=f"{label},  95% band",
        xscale="log" if 0 < 10 * swept.min() <= swept.max() else "linear",
    )
    what = (
        f"{_text(table['response'].iloc[0])} against {_text(table['signal'].iloc[0])}"
        if gain
        else f"f = {_text(table['observable'].iloc[0])}"
    )
    _title(ax, f"{what}, {_when(result, table)}", len(names), table["parameter"].nunique())
    return ax


def correlation(
    result: Result, ax: Any = None, *, observable: str | None = None, parameters: Any = None, most: int = 7
) -> Any:
    """C(lag) with 95% bands, the lag that was chosen, and as a plateau the sensitivity that is reported."""
    table = _table(result, "correlation", "It belongs to a steady state, and to the mean of an observable.")
    table = _only(
        _only(table, "observable", observable, table["observable"].iloc[0]), "parameter", parameters
    )
    table = _only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table
    final = _only(_one_moment(result.table, None), "observable", table["observable"].iloc[0]).set_index(
        "parameter"
    )
    scale = table["parameter"].map(final["value"].where(final["value"] != 0, 1))
    ax, top = _axes(ax), table["lag"].max()
    names = _series(table, table["parameter"].map(final["sensitivity"]) * scale, most)
    for style, name in enumerate(names):
        rows = table["parameter"] == name
        _band(
            ax,
            style,
            table["lag"][rows],
            (table["correlation"] * scale)[rows],
            (table["stderr"] * scale.abs())[rows],
            np.ones(rows.sum(), bool),
        )
        level = final["sensitivity"][name] * scale[rows].iloc[0]
        ax.plot(
            [top / 8, top],
            [level, level],
            color=_COLOURS[style % 7],
            lw=3.5,
            alpha=0.45,
            solid_capstyle="butt",
            zorder=0,
        )
    extra = [Line2D([], [], color="0.3", lw=3.5, alpha=0.45, label="reported")]
    for lag in table["lag"][table["chosen"]].unique():
        extra.append(ax.axvline(lag, color="0.3", lw=1, linestyle=(0, (2, 2)), label="chosen lag"))
    ax.set(xscale="log", xlabel=_timed(result, "lag"), ylabel=r"$C(\mathrm{lag})$ per $\ln k$,  95% band")
    _zero_line(ax)
    _title(ax, f"f = {_text(table['observable'].iloc[0])}", len(names), table["parameter"].nunique())
    _legend(ax, names, True, extra=extra)
    return ax


def distribution(
    result: Result, ax: Any = None, *, parameters: Any = None, time: float | None = None, most: int = 4
) -> Any:
    """P(q) above its sensitivities, with 95% bands. `ax` is a pair of axes."""
    table = _table(result, "distribution", "Ask for one with --distribution.")
    table = _only(_one_moment(table, time), "parameter", parameters)
    top, bottom = ax = _axes(ax, height=5.0, rows=2)
    scale = table["parameter"].map(
        _one_moment(result.table, time).groupby("parameter")["value"].first().replace(0, 1)
    )
    first = table[table["parameter"] == table["parameter"].iloc[0]]
    top.bar(first["q"], first["probability"], width=1.0 if len(first) > 30 else 0.85, color="0.75", lw=0)
    top.errorbar(
        first["q"], first["probability"], _Z * first["probability_stderr"], fmt="none", color="0.2", lw=0.7
    )
    names = _series(table, table["sensitivity"] * scale, most)
    for style, name in enumerate(names):
        rows = table["parameter"] == name
        ok, slope = table["status"][rows] == "ok", (table["sensitivity"] * scale)[rows]
        _band(bottom, style, table["q"][rows], slope, (table["stderr"] * scale.abs())[rows])
        _points(
            bottom,
            style,
            table["q"][rows][:: 1 + len(ok) // 25],
            slope[:: 1 + len(ok) // 25],
            ok[:: 1 + len(ok) // 25],
        )
    top.set(ylabel="$P(q)$")
    bottom.set(
        xlabel=f"q = {_text(table['observable'].iloc[0])}",
        ylabel=r"$\partial P(q)\,/\,\partial\ln k$,  95% band",
    )
    _zero_line(bottom)
    _title(top, f"{_text(result.run.get('model'))}, {_when(result, table)}")
    _legend(bottom, names, True, bool((table["status"] != "ok").any()))
    return ax


def heat_map(result: Result, ax: Any = None, *, time: float | None = None, most: int = 120) -> Any:
    """Elasticities of all observables by all parameters, the strongest parameters first. A cell within two
    errors of zero is faded, a sign marks the others, and one that is not ok is hatched."""
    table = _one_moment(result.table, time)
    value, error, label = _measure(table)
    clear = (value.abs() > _Z * error) & (table["status"] == "ok")
    names = _strongest(table, "parameter", value.where(clear, value * 1e-6), most)
    observables = (
        _strongest(table, "observable", value.where(clear), 60)
        if table["observable"].nunique() > 60
        else list(table["observable"].unique())
    )
    cells = table.assign(shown=value, clear=clear, ok=table["status"] == "ok").set_index(
        ["observable", "parameter"]
    )
    values, clear_cells, ok = (
        cells[name].unstack().loc[observables, names].to_numpy(float) for name in ("shown", "clear", "ok")
    )
    cell = float(np.clip(11 / len(names), 0.13, 0.45))
    ax = _axes(ax, 3.2 + cell * len(names), 2.2 + max(cell, 0.16) * len(observables))
    strong = np.abs(values[clear_cells > 0] if clear_cells.any() else values[np.isfinite(values)])
    limit = float(np.quantile(strong, 0.98 if len(strong) > 50 else 1)) if strong.any() else 1.0
    image = ax.imshow(
        values,
        cmap=_DIVERGING,
        norm=Normalize(-limit, limit),
        alpha=np.where(clear_cells > 0, 1, 0.2),
        aspect="auto",
    )
    for sign, marker in [(1, "+"), (-1, "_")]:
        rows, columns = np.nonzero((clear_cells > 0) & (sign * values > 0.05 * limit))
        inks = np.where(np.abs(values[rows, columns]) > 0.6 * limit, "white", "0.15")
        ax.scatter(columns, rows, marker=marker, s=(32 * cell) ** 2, c=inks, linewidths=0.7)
    if not ok.all():
        edges = np.arange(len(names) + 1) - 0.5, np.arange(len(observables) + 1) - 0.5
        ax.pcolor(
            *edges,
            np.ma.masked_where(ok > 0, ok),
            hatch="////",
            facecolor="none",
            edgecolor="0.7",
            linewidth=0,
        )
    size = "x-small" if cell < 0.2 else "small"
    ax.set_xticks(range(len(names)), map(_text, names), rotation=90, fontsize=size)
    ax.set_yticks(range(len(observables)), map(_text, observables), fontsize=size)
    ax.set_xlabel(
        "faded: not significant" + ("" if ok.all() else ";  hatched: unconverged or unsupported"),
        fontsize="small",
    )
    ax.figure.colorbar(
        ScalarMappable(image.norm, _DIVERGING),
        ax=ax,
        label=label.partition("  ")[0],
        extend="both" if (strong > limit).any() else "neither",
        fraction=0.04,
        pad=0.02,
    )
    _title(
        ax,
        f"{_text(result.run.get('model'))}, {_when(result, table)}",
        len(names),
        table["parameter"].nunique(),
    )
    return ax


def weights(result: Result, ax: Any = None) -> Any:
    """The two checks of each weight: its mean in standard errors, above its variance over the known value.
    `ax` is a pair of axes."""
    table = _table(result, "weights", "Only a simulation has weights.")
    table = _only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table
    top, bottom = ax = _axes(ax, max(5.0, min(16, 1.5 + 0.14 * len(table))), 4.6, rows=2)
    places, enough = np.arange(len(table)), table["firings"] >= 30
    top.axhspan(-3, 3, color="0.92", lw=0, zorder=-1)
    _points(top, 0, places, table["mean_z"], enough)
    _zero_line(top)
    bottom.axhline(1, color="0.6", lw=0.8, zorder=0)
    _points(bottom, 0, places, table["variance_ratio"], enough, yerr=table["variance_ratio_stderr"])
    top.set(ylabel="mean / its error", xlim=(-0.6, len(table) - 0.4))
    bottom.set(
        ylabel="variance / known",
        ylim=(0, float(np.clip(np.nan_to_num(1.2 * table["variance_ratio"].max()), 1.5, 6))),
    )
    step = 1 + len(table) // 120
    bottom.set_xticks(
        places[::step],
        map(_text, table["parameter"][::step]),
        rotation=90 if len(table) > 6 else 0,
        fontsize="small" if len(table) < 40 else "x-small",
    )
    above = "" if result.run.get("weights") == "exact" else "; shadows and random times add variance"
    _title(top, f"Weights: mean 0 and variance 1 expected{above}")
    return ax


def _fitting(result: Result, ax: Any) -> Any:
    table = result.table
    if "swept_value" in table:
        return sweep(result, ax)
    if "distribution" in result.tables and not isinstance(ax, Axes):
        return distribution(result, ax)
    if table["observable"].nunique() > 4:
        return heat_map(result, ax)
    return over_time(result, ax) if table["time"].nunique() > 2 else ranked(result, ax)
