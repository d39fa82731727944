"""The report on a result of sensitivities."""

from collections.abc import Callable, Iterator
from html import escape
from typing import Any

from ghostsens import plots
from ghostsens.core.findings import Findings, as_shown
from ghostsens.output import summary
from ghostsens.output.excerpts import ranked
from ghostsens.output.page import aside, figure, page, scrolling
from ghostsens.output.text import headline, readable
from ghostsens.plots.pictures import fitting_picture, has_time_course

_MOST_FIGURES = 6  # of one kind
# Tables that only show how far to trust the others.
_NOT_RESULTS = ("correlation", "weights", "weight_variance", "allowance")

_ON_ELASTICITY = "An elasticity of 2 means that 1% more of the parameter gives 2% more of the observable."
_CAPTIONS: dict[Callable[..., Any], str] = {
    plots.ranked: (
        f"The effect of each parameter, the largest clear one on top. {_ON_ELASTICITY} Where a bar crosses "
        "zero, the effect is not clear. A short bar may be hidden by its marker."
    ),
    plots.heat_map: (
        f"The effect of each parameter (columns) on each observable (rows). {_ON_ELASTICITY} Only a filled "
        "cell is a clear effect."
    ),
    plots.over_time: (
        "Above, the course of the mean, in a pale band of one standard deviation between cells if that is "
        "known. Below, the effect of each of the strongest parameters at each time. "
        f"{_ON_ELASTICITY} At any one time, the true value is in the band about 19 times in 20."
    ),
    plots.conditions: (
        "Left, the mean under each condition. Right, the effect of each parameter under each. "
        f"{_ON_ELASTICITY}"
    ),
    plots.sweep: f"How the mean and the effects of the parameters follow the swept value. {_ON_ELASTICITY}",
    plots.distribution: (
        "Above, the probability of each value. Below, how each parameter shifts it: where a curve is above "
        "zero, more of that parameter makes the value likelier."
    ),
    plots.correlation: (
        "The effect of a parameter builds up over a time, the lag. Each curve should have levelled off by "
        "the dashed line, with its band around the pale bar, which is the reported value. That is often far "
        "more precise than the curve."
    ),
    plots.weights: (
        "A parameter's weight measures how much more often its reactions fired than expected. Its mean "
        "should be 0, and so in the grey band. One far outside would mean that the simulator did not run "
        "this model."
    ),
}


def report_html(result: Findings) -> str:
    shown = as_shown(result)
    others = {
        "All results": "".join(_results(shown)),
        "Checks of the simulation": "".join(_diagnostics(shown)),
    }
    return page(result, headline(shown), summary.warnings(shown), _findings(shown), others)


def _findings(result: Findings) -> Iterator[str]:
    yield from (f"<p>{escape(text)}</p>" for text in summary.findings(result))
    table = result.table
    first = fitting_picture(result)
    yield _figure(first, result)
    if has_time_course(table) and "swept_value" not in table:
        already_drawn = 1 if first is plots.over_time else 0
        for name in table["observable"].unique()[already_drawn:_MOST_FIGURES]:
            yield _figure(plots.over_time, result, observable=name)


def _results(result: Findings) -> Iterator[str]:
    yield aside(
        "A number is followed by its standard error, unless it is exact. The true value is within two errors "
        "about 19 times in 20. The sensitivity is the change of the mean for each unit of the parameter. The "
        "elasticity is the change of the mean in percent for a change of 1%."
    )
    yield scrolling(readable(ranked(result.table), result.run))
    for name, table in result.tables.items():
        if not name.endswith(_NOT_RESULTS):
            yield f"<h3>{escape(name.replace('_', ' ').capitalize())}</h3>"
            yield scrolling(readable(table, result.run))


def _diagnostics(result: Findings) -> Iterator[str]:
    if "correlation" in result.tables:
        for name in result.tables["correlation"]["observable"].unique()[:_MOST_FIGURES]:
            yield _figure(plots.correlation, result, observable=name)
    if "weights" in result.tables:
        yield _figure(plots.weights, result)


def _figure(draw: Callable[..., Any], result: Findings, **options: str) -> str:
    return figure(draw, result, _CAPTIONS[draw], **options)
