"""The runs of a simulation: their courses, and how they are distributed at some times."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings, column_of, own_names_of
from ghostsens.plots import selection, style
from ghostsens.plots.lettering import with_own_names

_BANDS = {("q05", "q95"): (0.15, "90% of the runs"), ("q25", "q75"): (0.2, "50% of the runs")}
_FEWEST_FOR_BANDS = 10  # runs
_RUN_GREY = "0.45"
_MOST_BARS = 40
_HISTOGRAM_TIMES = (0.25, 0.5, 1.0)  # shares of the way, by default


def runs(result: Findings, ax: Any = None, *, observable: Any = None, shown: int = 3, most: int = 12) -> Any:
    """A few runs of each observable, with the mean and the quantiles of all, beside the rate equations.

    Args:
        result: Of `simulate`.
        ax: Axes, one for each observable. Default: a new figure.
        observable: One name or a list. Default: all.
        shown: How many single runs to draw.
        most: How many observables to draw; those that change the most.
    """
    return _runs(_with_named_columns(result), ax, observable=observable, shown=shown, most=most)


def histograms(
    result: Findings, ax: Any = None, *, observable: Any = None, times: Any = None, most: int = 4
) -> Any:
    """How the runs are distributed, with a row for each observable and a column for each time.

    Args:
        result: Of `simulate`.
        ax: Axes, one for each observable and time. Default: a new figure.
        observable: One name or a list. Default: all.
        times: Some of the result's. Default: three, up to the last.
        most: How many observables to draw; those that change the most.
    """
    return _histograms(_with_named_columns(result), ax, observable=observable, times=times, most=most)


def _with_named_columns(result: Findings) -> Findings:
    """With the summary as its main table, whose names can be swapped, and the runs among its facts."""
    if "run" not in result.table:
        raise GhostsensError("This result has no runs. Make some with `simulate`.")
    summary = result.tables["summary"]
    run = result.run | {"names": own_names_of(result), "runs_table": result.table}
    run["columns"] = [column_of(label) for label in summary["observable"].unique()]
    return Findings(summary, {}, result.notes, run)


def _chosen(result: Findings, observable: Any, most: int) -> dict[str, str]:
    """The observables to draw, each with its column in the table of runs."""
    summary = result.table
    columns = dict(zip(summary["observable"].unique(), result.run["columns"], strict=True))
    summary = selection.only(summary, "observable", observable)
    by_observable = summary.groupby("observable", sort=False)
    span = by_observable["q95"].max() - by_observable["q05"].min()
    size = by_observable["mean"].apply(lambda means: means.abs().max())
    liveliest = (span / (size + 1)).nlargest(most).index
    return {name: column for name, column in columns.items() if name in liveliest}


def _by_condition(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return list(table.groupby("condition", sort=False)) if "condition" in table else [("", table)]


@with_own_names
def _runs(result: Findings, ax: Any, *, observable: Any, shown: int, most: int) -> Any:
    chosen = _chosen(result, observable, most)
    panels = style.panels_for(ax, len(chosen), inches=(3.2, 2.3))
    conditions = _by_condition(result.table)
    count = result.run["runs_table"]["run"].nunique()
    for panel, (name, column) in zip(panels, chosen.items(), strict=False):
        for series, ((_, summary), (_, table)) in enumerate(
            zip(conditions, _by_condition(result.run["runs_table"]), strict=True)
        ):
            colour = style.style_of(series).colour
            for _, one in table[table["run"] < table["run"].min() + shown].groupby("run"):
                ink = colour if len(conditions) > 1 else _RUN_GREY
                panel.plot(one["time"], one[column], color=ink, lw=0.6, alpha=0.8, drawstyle="steps-mid")
            _draw_the_summary(panel, summary[summary["observable"] == name], colour, count)
        panel.set_title(style.plain_text(name), loc="left", fontsize="medium")
        panel.set_xlabel(style.with_time_unit(result, "time"), fontsize="small")

    title = f"{result.run.get('model')}, {count:,} runs" if count > 1 else str(result.run.get("model"))
    if len(panels) < (observables := result.table["observable"].nunique()) and observable is None:
        title += f" ({len(panels)} of {observables} observables)"
    return style.finished_panels(
        panels, ax, title, _key_to_the_runs([name for name, _ in conditions], count, result.table)
    )


def _draw_the_summary(panel: Axes, rows: pd.DataFrame, colour: str, count: int) -> None:
    if count >= _FEWEST_FOR_BANDS:
        for (low, high), (alpha, _) in _BANDS.items():
            panel.fill_between(rows["time"], rows[low], rows[high], color=colour, alpha=alpha, lw=0)
    if count > 1:
        panel.plot(rows["time"], rows["mean"], color=colour, lw=2, marker="o" if len(rows) == 1 else "")
    panel.plot(rows["time"], rows["rate_equations"], color="black", lw=1.2, linestyle="--")


def _key_to_the_runs(conditions: list[str], count: int, summary: pd.DataFrame) -> list[Any]:
    colour = style.style_of(0).colour if len(conditions) == 1 else "0.3"
    key: list[Any] = [Line2D([], [], color=_RUN_GREY, lw=0.8, label="single runs")]
    if count > 1:
        key.append(Line2D([], [], color=colour, lw=2, label="mean"))
    if count >= _FEWEST_FOR_BANDS:
        shades = np.cumsum([alpha for alpha, _ in _BANDS.values()])
        labels = [label for _, label in _BANDS.values()]
        key += [
            Patch(color=colour, alpha=shade, lw=0, label=each)
            for shade, each in zip(shades, labels, strict=True)
        ]
    if summary["rate_equations"].notna().any():
        key.append(Line2D([], [], color="black", linestyle="--", label="rate equations"))
    return key + _key_to_the_conditions(conditions)


def _key_to_the_conditions(conditions: list[str]) -> list[Any]:
    named = [(series, name) for series, name in enumerate(conditions) if name]
    return [
        Patch(color=style.style_of(series).colour, label=style.plain_text(name)) for series, name in named
    ]


@with_own_names
def _histograms(result: Findings, ax: Any, *, observable: Any, times: Any, most: int) -> Any:
    chosen = _chosen(result, observable, most)
    table = result.run["runs_table"]
    known = table["time"].unique()
    if times is None:
        times = np.unique([known[round(share * (len(known) - 1))] for share in _HISTOGRAM_TIMES])
    times = np.atleast_1d(times).astype(float).tolist()
    table = selection.only(table, "time", times)
    panels = style.panels_for(ax, len(chosen) * len(times), inches=(2.6, 1.9), most_columns=len(times))

    cells = [(name, column, time) for name, column in chosen.items() for time in times]
    for panel, (name, column, time) in zip(panels, cells, strict=False):
        edges = style.bin_edges(table[column], _MOST_BARS)
        conditions = _by_condition(table[table["time"] == time])
        for series, (_, rows) in enumerate(conditions):
            shares = np.histogram(rows[column], edges)[0] / len(rows)
            alpha = 0.8 if len(conditions) == 1 else 0.45
            panel.stairs(shares, edges, fill=True, color=style.style_of(series).colour, alpha=alpha)
        panel.set_title(style.moment_text(result, conditions[0][1]), loc="left", fontsize="small")
        panel.set(xlabel=style.plain_text(name), ylabel="share of the runs" if time == times[0] else "")
    key = _key_to_the_conditions([name for name, _ in _by_condition(table)])
    return style.finished_panels(panels, ax, str(result.run.get("model")), key)
