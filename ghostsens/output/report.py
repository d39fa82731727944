"""A result as one self-contained HTML page. It has no scripts, and loads nothing."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from ghostsens import plots
from ghostsens.core.findings import Findings
from ghostsens.core.notes import Status, Stop
from ghostsens.output.text import headline, notes_html, ranked, readable, table_html
from ghostsens.plots.pictures import default_picture, has_many_observables, has_time_course
from ghostsens.plots.style import DPI, picture

# These keep the page of a large study small enough to open and to read.
_MOST_FIGURES = 6  # of one kind
_MOST_ROWS = 5000
_MOST_UNFOLDED_ROWS = 20
_PNG_WIDTH = slice(16, 20)  # the bytes of a PNG file that hold its width in pixels
_SHOWN_DPI = 100  # fewer than a picture has, so that it is sharp on a fine screen
_NOT_RESULTS = ("correlation", "weights", "allowance")  # tables that only show how far to trust the others
_SHOWN_ELSEWHERE = ("command", "reactions")  # facts of the run that have a place of their own

_CREDIT = (
    "Made by ghostsens. Method: P. B. Warren and R. J. Allen, Steady-state parameter sensitivity in "
    "stochastic modeling via trajectory reweighting (2012), arXiv:1202.4704."
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; margin-bottom: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
.scroll { overflow: auto; max-height: 34rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15rem .9rem .15rem .4rem; white-space: nowrap }
th { position: sticky; top: 0; background: white; border-bottom: 1px solid #888 }
tbody tr:nth-child(odd), pre { background: #f5f5f5 }
figure { margin: 1rem 0 }
img { max-width: 100% }
figcaption, .aside { color: #555; font-size: .9rem }
pre { padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere }
summary { cursor: pointer; margin: .4rem 0 }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem .8rem }
"""


def report_html(result: Findings) -> str:
    """The whole page. A section with nothing to show is left out."""
    sections = {
        "Results": "".join(_results(result)),
        "Notes": notes_html(result.notes) or "<p>The model was used as it stands, and every row is ok.</p>",
        "Diagnostics": "".join(_diagnostics(result)),
        "The model as it was simulated": _reactions(result.run),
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


def _results(result: Findings) -> Iterator[str]:
    table = result.table
    is_approximate = table["status"] == Status.APPROXIMATE.label
    if is_approximate.any():
        yield '<p class="warning">These results are from the linear noise approximation. See the notes.</p>'
    doubtful = int(((table["status"] != Status.OK.label) & ~is_approximate).sum())
    if doubtful:
        yield (
            f'<p class="warning">{doubtful} of {len(table)} rows are not ok, and must not be quoted. The '
            "notes say why.</p>"
        )
    yield _figure(partial(default_picture, result), "The sensitivities.")
    if has_time_course(table) and "swept_value" not in table:
        # With few observables, the default picture is the course of the first.
        first = 0 if has_many_observables(table) else 1
        for name in table["observable"].unique()[first:_MOST_FIGURES]:
            draw = partial(plots.over_time, result, observable=name)
            yield _figure(draw, f"The sensitivities of {name} over time.")
    yield _table(readable(ranked(table), result.run))
    yield _aside(
        "Each number is followed by one standard error. The sensitivity is d mean / d parameter. The "
        "elasticity is dln mean / dln parameter: the change of the mean in percent for a change of 1%."
    )
    for name in result.tables:
        if name not in _NOT_RESULTS:
            yield _folded_table(result, name)


def _diagnostics(result: Findings) -> Iterator[str]:
    if "correlation" in result.tables:
        for name in result.tables["correlation"]["observable"].unique()[:_MOST_FIGURES]:
            caption = (
                f"The plain correlation of {name} with each weight. It should level off at the reported "
                "value by the chosen lag."
            )
            yield _figure(partial(plots.correlation, result, observable=name), caption)
    if "weights" in result.tables:
        caption = "A mean far outside the grey band would show a gap between the model and the simulator."
        yield _figure(partial(plots.weights, result), caption)
        yield _folded_table(result, "weights")


def _reactions(run: dict[str, Any]) -> str:
    columns = ["reaction", "equation", "propensity, in particles per time"]
    reactions = pd.DataFrame(run.get("reactions", []), columns=columns)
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


def _figure(draw: Callable[..., Any], caption: str) -> str:
    """A picture, embedded in the page. `draw` is called with an empty Figure."""
    image = picture(draw, "png")
    width = int.from_bytes(image[_PNG_WIDTH]) * _SHOWN_DPI // DPI
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return (
        f'<figure><img width="{width}" alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _table(table: pd.DataFrame) -> str:
    return f'<div class="scroll">{table_html(table, _MOST_ROWS)}</div>'


def _folded_table(result: Findings, name: str) -> str:
    """One of the further tables under its name. A long one shows only when it is clicked."""
    table = result.tables[name]
    opening = "<details open>" if len(table) <= _MOST_UNFOLDED_ROWS else "<details>"
    title = escape(name.replace("_", " ").capitalize())
    return f"{opening}<summary>{title}</summary>{_table(readable(table, result.run))}</details>"
