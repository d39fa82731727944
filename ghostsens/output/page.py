"""The frame of a report: one self-contained HTML page. It has no scripts, and loads nothing."""

import base64
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from ghostsens.core.findings import Findings, own_names_of
from ghostsens.core.notes import Stop
from ghostsens.output.text import notes_html, table_html
from ghostsens.plots.style import DPI, picture

_MOST_ROWS = 5000  # keeps the page of a large study small enough to open and to read
_PNG_WIDTH = slice(16, 20)  # the bytes of a PNG file that hold its width in pixels
_SHOWN_DPI = 100  # fewer than a picture has, so that it is sharp on a fine screen
_SHOWN_ELSEWHERE = ("command", "reactions", "names")  # facts of the run that have a place of their own

_CREDIT = (
    "Made by ghostsens. Method: P. B. Warren and R. J. Allen, Steady-state parameter sensitivity in "
    "stochastic modeling via trajectory reweighting (2012), arXiv:1202.4704."
)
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


def page(
    result: Findings,
    headline: str,
    warnings: Iterable[str],
    findings: Iterable[str],
    others: Mapping[str, str],
) -> str:
    """The whole page. `findings` and the `others`, by their headings, are HTML; empty ones are left out."""
    alerts = "".join(f'<p class="warning">{escape(text)}</p>' for text in warnings)
    sections = {
        "Findings": alerts + "".join(findings),
        "Notes": notes_html(result.notes) or "<p>The model was used as it stands, and every row is ok.</p>",
        **others,
        "The model as it was simulated": _reactions(result.run, own_names_of(result)),
        "To reproduce": _how_to_reproduce(result.run),
    }
    body = "".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items() if content)
    title = escape(str(result.run.get("model")))
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head>"
        f"<body><h1>{title}</h1>{aside(escape(headline))}{body}{aside(_CREDIT)}</body></html>\n"
    )


def _reactions(run: dict[str, Any], names: Mapping[str, str]) -> str:
    columns = ["reaction", "equation", "propensity, in particles per time"]
    reactions = pd.DataFrame(run.get("reactions", []), columns=columns)
    for index, label in enumerate(reactions["reaction"]):
        reaction, space, direction = label.partition(" ")
        reactions.loc[index, "reaction"] = names.get(reaction, reaction) + space + direction
    return scrolling(reactions) if len(reactions) else ""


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
    return f"<pre>{command}</pre>{aside(caveat)}{scrolling(table)}"


def _fact_text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {item}" for key, item in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def aside(html: str) -> str:
    return f'<p class="aside">{html}</p>'


def figure(draw: Callable[..., Any], result: Findings, caption: str, **options: Any) -> str:
    """One of the plots with its caption, embedded in the page."""
    image = picture(partial(draw, result, **options), "png")
    width = int.from_bytes(image[_PNG_WIDTH]) * _SHOWN_DPI // DPI
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return (
        f'<figure><img width="{width}" alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def scrolling(table: pd.DataFrame) -> str:
    return f'<div class="scroll">{table_html(table, _MOST_ROWS)}</div>'
