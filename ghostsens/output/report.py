"""A result as one self-contained HTML page. It has no scripts, and loads nothing."""

import base64
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from ghostsens import plots
from ghostsens.core.findings import Findings, as_shown, own_names_of
from ghostsens.core.notes import Stop
from ghostsens.output import summary
from ghostsens.output.excerpts import ranked
from ghostsens.output.text import headline, notes_html, readable, table_html
from ghostsens.plots.pictures import fitting_picture, has_time_course
from ghostsens.plots.style import DPI, picture

# These keep the page of a large study small enough to open and to read.
_MOST_FIGURES = 6  # of one kind
_MOST_ROWS = 5000
_PNG_WIDTH = slice(16, 20)  # the bytes of a PNG file that hold its width in pixels
_SHOWN_DPI = 100  # fewer than a picture has, so that it is sharp on a fine screen
# Tables that only show how far to trust the others.
_NOT_RESULTS = ("correlation", "weights", "weight_variance", "allowance")
_SHOWN_ELSEWHERE = ("command", "reactions")  # facts of the run that have a place of their own

_CREDIT = (
    "Made by ghostsens. Method: P. B. Warren and R. J. Allen, Steady-state parameter sensitivity in "
    "stochastic modeling via trajectory reweighting (2012), arXiv:1202.4704."
)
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
        "Above, the course of the mean. Below, the effect of each of the strongest parameters at each time. "
        f"{_ON_ELASTICITY} At any one time, the true value is in the band about 19 times in 20."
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
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin-bottom: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
.scroll { overflow: auto; max-height: 34rem }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15rem .5rem .15rem .3rem; white-space: nowrap }
th { position: sticky; top: 0; background: white; border-bottom: 1px solid #888 }
tbody tr:nth-child(odd), pre { background: #f5f5f5 }
figure { margin: 1rem 0 }
img { max-width: 100% }
figcaption, .aside { color: #555; font-size: .9rem }
pre { padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere }
h3 { font-size: 1rem }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem .8rem }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0 }
  .scroll { overflow: visible; max-height: none }
  table { font-size: 7pt; width: 100% }
  th { position: static }
  th, td { white-space: normal; overflow-wrap: break-word; padding: .1rem .3rem }
  td { max-width: 24rem }
  figure, tr { break-inside: avoid }
  h2, h3 { break-after: avoid }
}
"""


def report_html(result: Findings) -> str:
    """The whole page. A section with nothing to show is left out."""
    names = own_names_of(result)
    result = as_shown(result)
    sections = {
        "Findings": "".join(_findings(result)),
        "Notes": notes_html(result.notes) or "<p>The model was used as it stands, and every row is ok.</p>",
        "All results": "".join(_results(result)),
        "Checks of the simulation": "".join(_diagnostics(result)),
        "The model as it was simulated": _reactions(result.run, names),
        "To reproduce": _how_to_reproduce(result.run),
    }
    body = "".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items() if content)
    title = escape(str(result.run.get("model")))
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}: sensitivities</title><style>{_STYLE}</style></head>"
        f"<body><h1>{title}</h1>{_aside(escape(headline(result)))}{body}{_aside(_CREDIT)}</body></html>\n"
    )


def _findings(result: Findings) -> Iterator[str]:
    yield from (f'<p class="warning">{escape(text)}</p>' for text in summary.warnings(result))
    yield from (f"<p>{escape(text)}</p>" for text in summary.findings(result))
    table = result.table
    first = fitting_picture(result)
    yield _figure(first, result)
    if has_time_course(table) and "swept_value" not in table:
        already_drawn = 1 if first is plots.over_time else 0
        for name in table["observable"].unique()[already_drawn:_MOST_FIGURES]:
            yield _figure(plots.over_time, result, observable=name)


def _results(result: Findings) -> Iterator[str]:
    yield _aside(
        "A number is followed by its standard error, unless it is exact. The true value is within two errors "
        "about 19 times in 20. The sensitivity is the change of the mean for each unit of the parameter. The "
        "elasticity is the change of the mean in percent for a change of 1%."
    )
    yield _table(readable(ranked(result.table), result.run))
    for name, table in result.tables.items():
        if not name.endswith(_NOT_RESULTS):
            yield f"<h3>{escape(name.replace('_', ' ').capitalize())}</h3>"
            yield _table(readable(table, result.run))


def _diagnostics(result: Findings) -> Iterator[str]:
    if "correlation" in result.tables:
        for name in result.tables["correlation"]["observable"].unique()[:_MOST_FIGURES]:
            yield _figure(plots.correlation, result, observable=name)
    if "weights" in result.tables:
        yield _figure(plots.weights, result)


def _reactions(run: dict[str, Any], names: Mapping[str, str]) -> str:
    columns = ["reaction", "equation", "propensity, in particles per time"]
    reactions = pd.DataFrame(run.get("reactions", []), columns=columns)
    for index, label in enumerate(reactions["reaction"]):
        reaction, space, direction = label.partition(" ")
        reactions.loc[index, "reaction"] = names.get(reaction, reaction) + space + direction
    return _table(reactions) if len(reactions) else ""


def _how_to_reproduce(run: dict[str, Any]) -> str:
    command = escape(str(run.get("command", "")))
    caveat = ""
    if run.get("stopped_by", Stop.WORK) != Stop.WORK:
        caveat = (
            " The run was stopped by precision or time, so a repeat may stop elsewhere; --events or --runs "
            "fix the work."
        )
    facts = []
    for key, value in run.items():
        if key not in _SHOWN_ELSEWHERE and value not in (None, "", {}):
            facts.append((key.replace("_", " "), _fact_text(value)))
    table = pd.DataFrame(facts, columns=["what", "value"])
    return f"<pre>{command}</pre>{_aside(caveat)}{_table(table)}"


def _fact_text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {item}" for key, item in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _aside(html: str) -> str:
    return f'<p class="aside">{html}</p>'


def _figure(draw: Callable[..., Any], result: Findings, **options: str) -> str:
    """One of the plots with its caption, embedded in the page."""
    caption = _CAPTIONS[draw]
    image = picture(partial(draw, result, **options), "png")
    width = int.from_bytes(image[_PNG_WIDTH]) * _SHOWN_DPI // DPI
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return (
        f'<figure><img width="{width}" alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _table(table: pd.DataFrame) -> str:
    return f'<div class="scroll">{table_html(table, _MOST_ROWS)}</div>'
