"""The pictures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings
from ghostsens.plots.style import (
    COLOURS,
    DIVERGING,
    ELASTICITY,
    SLOPE,
    Z95,
    axes_for,
    draw_band,
    draw_legend,
    draw_points,
    draw_zero,
    measure_of,
    moment_text,
    one_moment,
    only,
    plain_text,
    series_of,
    set_title,
    strongest_of,
    table_of,
    with_time_unit,
)


def ranked(
    result: Findings, ax: Any = None, *, observable: Any = None, time: float | None = None, most: int = 15
) -> Any:
    """Elasticities with 95% intervals, the largest on top, for one observable or a list. Default: the first
    four, at the last time."""
    table = one_moment(result.table, time)
    table = only(table, "observable", observable, list(table["observable"].unique()[:4]))
    value, error, label = measure_of(table)
    names, observables = strongest_of(table, "parameter", value, most), list(table["observable"].unique())
    ax = axes_for(ax, height=1.3 + len(names) * (0.16 + 0.12 * len(observables)))
    for style, name in enumerate(observables):
        rows = (table["observable"] == name) & table["parameter"].isin(names)
        places = table["parameter"][rows].map(names.index) + 0.7 * ((style + 0.5) / len(observables) - 0.5)
        draw_points(ax, style, value[rows], places, table["status"][rows] == "ok", xerr=error[rows])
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
                color=COLOURS[style % 7],
            )
        if "mean_field_elasticity" in table and label == ELASTICITY:
            ax.plot(table["mean_field_elasticity"][rows], places, "x", color="0.35", ms=6, zorder=0)
    for place in range(0, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=-1, lw=0)
    ax.set_yticks(range(len(names)), map(plain_text, names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{label},  95% interval")
    draw_zero(ax, vertical=True)
    set_title(
        ax,
        f"{plain_text(result.run.get('model'))}, {moment_text(result, table)}",
        len(names),
        table["parameter"].nunique(),
    )
    extra = [Line2D([], [], color="0.35", marker="x", linestyle="", label="mean field")] * (
        "mean_field_elasticity" in table
    )
    draw_legend(ax, observables, False, bool(((table["status"] != "ok") & value.notna()).any()), extra)
    return ax


def _curves(
    result: Findings, table: pd.DataFrame, ax: Axes, x: str, value: pd.Series, error: pd.Series, most: int
) -> list[str]:
    names = series_of(table, value, most)
    for style, name in enumerate(names):
        rows = table[table["parameter"] == name].sort_values(x).index
        draw_band(ax, style, table[x][rows], value[rows], error[rows], table["status"][rows] == "ok")
    draw_zero(ax)
    missing = [name for name in names if value[table["parameter"] == name].isna().all()]
    draw_legend(
        ax,
        [f"{name} (no number)" if name in missing else name for name in names],
        True,
        bool(((table["status"] != "ok") & value.notna()).any()),
    )
    return names


def over_time(
    result: Findings, ax: Any = None, *, observable: str | None = None, parameters: Any = None, most: int = 7
) -> Any:
    """Sensitivities per ln k against time, with 95% bands, for one observable. Default: the first."""
    if np.isinf(result.table["time"]).all():
        raise GhostsensError(
            "A steady state has no course in time. Use `transient`, or plot the correlation."
        )
    table = only(
        only(result.table, "observable", observable, result.table["observable"].iloc[0]),
        "parameter",
        parameters,
    )
    table = only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table
    ax = axes_for(ax)
    names = _curves(
        result,
        table,
        ax,
        "time",
        table["sensitivity"] * table["value"],
        table["stderr"] * table["value"].abs(),
        most,
    )
    ax.set(xlabel=with_time_unit(result, "time"), ylabel=f"{SLOPE},  95% band")
    set_title(ax, f"f = {plain_text(table['observable'].iloc[0])}", len(names), table["parameter"].nunique())
    return ax


def sweep(
    result: Findings,
    ax: Any = None,
    *,
    observable: str | None = None,
    time: float | None = None,
    most: int = 7,
) -> Any:
    """The gain, if the sweep has one, or else the elasticities of one observable, against the swept value."""
    if "swept_value" not in result.table:
        raise GhostsensError("This result is no sweep. Make one with `sweep`.")
    ax, gain = axes_for(ax), "gain" in result.tables and observable is None
    table = (
        result.tables["gain"]
        if gain
        else only(result.table, "observable", observable, result.table["observable"].iloc[0])
    )
    table = only(table, "time", time, table["time"].max())
    value, error, label = (table["gain"], table["stderr"], "gain") if gain else measure_of(table)
    names = _curves(result, table, ax, "swept_value", value, error, most)
    swept = table["swept_value"]
    ax.set(
        xlabel=plain_text(table["swept"].iloc[0]),
        ylabel=f"{label},  95% band",
        xscale="log" if 0 < 10 * swept.min() <= swept.max() else "linear",
    )
    what = (
        f"{plain_text(table['response'].iloc[0])} against {plain_text(table['signal'].iloc[0])}"
        if gain
        else f"f = {plain_text(table['observable'].iloc[0])}"
    )
    set_title(ax, f"{what}, {moment_text(result, table)}", len(names), table["parameter"].nunique())
    return ax


def correlation(
    result: Findings, ax: Any = None, *, observable: str | None = None, parameters: Any = None, most: int = 7
) -> Any:
    """C(lag) with 95% bands, the lag that was chosen, and as a plateau the sensitivity that is reported."""
    table = table_of(result, "correlation", "It belongs to a steady state, and to the mean of an observable.")
    table = only(only(table, "observable", observable, table["observable"].iloc[0]), "parameter", parameters)
    table = only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table
    final = only(one_moment(result.table, None), "observable", table["observable"].iloc[0]).set_index(
        "parameter"
    )
    scale = table["parameter"].map(final["value"].where(final["value"] != 0, 1))
    ax, top = axes_for(ax), table["lag"].max()
    names = series_of(table, table["parameter"].map(final["sensitivity"]) * scale, most)
    for style, name in enumerate(names):
        rows = table["parameter"] == name
        draw_band(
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
            color=COLOURS[style % 7],
            lw=3.5,
            alpha=0.45,
            solid_capstyle="butt",
            zorder=0,
        )
    extra = [Line2D([], [], color="0.3", lw=3.5, alpha=0.45, label="reported")]
    for lag in table["lag"][table["chosen"]].unique():
        extra.append(ax.axvline(lag, color="0.3", lw=1, linestyle=(0, (2, 2)), label="chosen lag"))
    ax.set(
        xscale="log", xlabel=with_time_unit(result, "lag"), ylabel=r"$C(\mathrm{lag})$ per $\ln k$,  95% band"
    )
    draw_zero(ax)
    set_title(ax, f"f = {plain_text(table['observable'].iloc[0])}", len(names), table["parameter"].nunique())
    draw_legend(ax, names, True, extra=extra)
    return ax


def distribution(
    result: Findings, ax: Any = None, *, parameters: Any = None, time: float | None = None, most: int = 4
) -> Any:
    """P(q) above its sensitivities, with 95% bands. `ax` is a pair of axes."""
    table = table_of(result, "distribution", "Ask for one with --distribution.")
    table = only(one_moment(table, time), "parameter", parameters)
    top, bottom = ax = axes_for(ax, height=5.0, rows=2)
    scale = table["parameter"].map(
        one_moment(result.table, time).groupby("parameter")["value"].first().replace(0, 1)
    )
    first = table[table["parameter"] == table["parameter"].iloc[0]]
    top.bar(first["q"], first["probability"], width=1.0 if len(first) > 30 else 0.85, color="0.75", lw=0)
    top.errorbar(
        first["q"], first["probability"], Z95 * first["probability_stderr"], fmt="none", color="0.2", lw=0.7
    )
    names = series_of(table, table["sensitivity"] * scale, most)
    for style, name in enumerate(names):
        rows = table["parameter"] == name
        ok, slope = table["status"][rows] == "ok", (table["sensitivity"] * scale)[rows]
        draw_band(bottom, style, table["q"][rows], slope, (table["stderr"] * scale.abs())[rows])
        draw_points(
            bottom,
            style,
            table["q"][rows][:: 1 + len(ok) // 25],
            slope[:: 1 + len(ok) // 25],
            ok[:: 1 + len(ok) // 25],
        )
    top.set(ylabel="$P(q)$")
    bottom.set(
        xlabel=f"q = {plain_text(table['observable'].iloc[0])}",
        ylabel=r"$\partial P(q)\,/\,\partial\ln k$,  95% band",
    )
    draw_zero(bottom)
    set_title(top, f"{plain_text(result.run.get('model'))}, {moment_text(result, table)}")
    draw_legend(bottom, names, True, bool((table["status"] != "ok").any()))
    return ax


def heat_map(result: Findings, ax: Any = None, *, time: float | None = None, most: int = 120) -> Any:
    """Elasticities of all observables by all parameters, the strongest parameters first. A cell within two
    errors of zero is faded, a sign marks the others, and one that is not ok is hatched."""
    table = one_moment(result.table, time)
    value, error, label = measure_of(table)
    clear = (value.abs() > Z95 * error) & (table["status"] == "ok")
    names = strongest_of(table, "parameter", value.where(clear, value * 1e-6), most)
    observables = (
        strongest_of(table, "observable", value.where(clear), 60)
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
    ax = axes_for(ax, 3.2 + cell * len(names), 2.2 + max(cell, 0.16) * len(observables))
    strong = np.abs(values[clear_cells > 0] if clear_cells.any() else values[np.isfinite(values)])
    limit = float(np.quantile(strong, 0.98 if len(strong) > 50 else 1)) if strong.any() else 1.0
    image = ax.imshow(
        values,
        cmap=DIVERGING,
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
    ax.set_xticks(range(len(names)), map(plain_text, names), rotation=90, fontsize=size)
    ax.set_yticks(range(len(observables)), map(plain_text, observables), fontsize=size)
    if len(observables) < table["observable"].nunique():
        ax.set_ylabel(f"the {len(observables)} most sensitive of {table['observable'].nunique()} observables")
    ax.set_xlabel(
        "faded: not significant" + ("" if ok.all() else ";  hatched: unconverged or unsupported"),
        fontsize="small",
    )
    ax.figure.colorbar(
        ScalarMappable(image.norm, DIVERGING),
        ax=ax,
        label=label.partition("  ")[0],
        extend="both" if (strong > limit).any() else "neither",
        fraction=0.04,
        pad=0.02,
    )
    set_title(
        ax,
        f"{plain_text(result.run.get('model'))}, {moment_text(result, table)}",
        len(names),
        table["parameter"].nunique(),
    )
    return ax


def weights(result: Findings, ax: Any = None) -> Any:
    """The two checks of each weight: its mean in standard errors, above its variance over the known value.
    `ax` is a pair of axes."""
    table = table_of(result, "weights", "Only a simulation has weights.")
    table = only(table, "swept_value", table["swept_value"].iloc[-1]) if "swept_value" in table else table
    top, bottom = ax = axes_for(ax, max(5.0, min(16, 1.5 + 0.14 * len(table))), 4.6, rows=2)
    places, enough = np.arange(len(table)), table["firings"] >= 30
    top.axhspan(-3, 3, color="0.92", lw=0, zorder=-1)
    draw_points(top, 0, places, table["mean_z"], enough)
    draw_zero(top)
    bottom.axhline(1, color="0.6", lw=0.8, zorder=0)
    draw_points(bottom, 0, places, table["variance_ratio"], enough, yerr=table["variance_ratio_stderr"])
    top.set(ylabel="mean / its error", xlim=(-0.6, len(table) - 0.4))
    bottom.set(
        ylabel="variance / known",
        ylim=(0, float(np.clip(np.nan_to_num(1.2 * table["variance_ratio"].max()), 1.5, 6))),
    )
    step = 1 + len(table) // 120
    bottom.set_xticks(
        places[::step],
        map(plain_text, table["parameter"][::step]),
        rotation=90 if len(table) > 6 else 0,
        fontsize="small" if len(table) < 40 else "x-small",
    )
    above = "" if result.run.get("weights") == "exact" else "; shadows and random times add variance"
    set_title(top, f"Weights: mean 0 and variance 1 expected{above}")
    return ax


def default_picture(result: Findings, ax: Any) -> Any:
    table = result.table
    if "swept_value" in table:
        return sweep(result, ax)
    if "distribution" in result.tables and not isinstance(ax, Axes):
        return distribution(result, ax)
    if table["observable"].nunique() > 4:
        return heat_map(result, ax)
    return over_time(result, ax) if table["time"].nunique() > 2 else ranked(result, ax)
