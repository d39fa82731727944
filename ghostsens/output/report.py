"""A result as one self-contained HTML page. It has no scripts, and loads nothing."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from ghostsens import plots
from ghostsens.core.findings import Findings
from ghostsens.output.text import headline, notes_html, ranked, readable, table_html
from ghostsens.plots.pictures import default_picture
from ghostsens.plots.style import picture

_MOST_FIGURES = 6  # of one kind
_MOST_ROWS = 5000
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


def _figure(draw: Callable[..., Any], caption: str) -> str:
    image = picture(draw, "png")
    width = int.from_bytes(image[16:20]) * 2 // 3  # drawn at 150 dots per inch
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return (
        f'<figure><img width="{width}" alt="{escape(caption)}" '
        f'src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _table(table: pd.DataFrame) -> str:
    return f'<div class="scroll">{table_html(table, _MOST_ROWS)}</div>'


def _folded(result: Findings, name: str) -> str:
    table = result.tables[name]
    summary = f"<summary>{escape(name.replace('_', ' ').capitalize())}</summary>"
    return f"<details{' open' * (len(table) <= 20)}>{summary}{_table(readable(table, result.run))}</details>"


def _results(result: Findings) -> Iterator[str]:
    table = result.table
    if doubtful := int((table["status"] != "ok").sum()):
        yield (
            f'<p class="warning">{doubtful} of {len(table)} rows are not ok, and must not be quoted. The '
            "notes say why.</p>"
        )
    yield _figure(partial(default_picture, result), "The sensitivities.")
    if table["time"].nunique() > 2 and "swept_value" not in table:
        for name in table["observable"].unique()[int(table["observable"].nunique() <= 4) : _MOST_FIGURES]:
            yield _figure(
                partial(plots.over_time, result, observable=name), f"The sensitivities of {name} over time."
            )
    yield _table(readable(ranked(table), result.run))
    yield (
        '<p class="aside">Each number is followed by one standard error. The sensitivity is d mean / d '
        "parameter. The elasticity is dln mean / dln parameter: the change of the mean in percent for a "
        "change of 1%.</p>"
    )
    for name in result.tables:
        if name not in ("correlation", "weights", "allowance"):
            yield _folded(result, name)


def _diagnostics(result: Findings) -> Iterator[str]:
    for name in (
        result.tables["correlation"]["observable"].unique()[:_MOST_FIGURES]
        if "correlation" in result.tables
        else []
    ):
        caption = (
            f"The plain correlation of {name} with each weight. It should level off at the reported value by "
            "the chosen lag."
        )
        yield _figure(partial(plots.correlation, result, observable=name), caption)
    if "weights" in result.tables:
        yield _figure(
            partial(plots.weights, result),
            "A mean far outside the grey band would show a gap between the model and the simulator.",
        )
        yield _folded(result, "weights")


def _facts(run: dict[str, Any]) -> pd.DataFrame:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{key} {item}" for key, item in value.items())
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    facts = [
        (key.replace("_", " "), text(value))
        for key, value in run.items()
        if key not in ("command", "reactions") and value not in (None, "", {})
    ]
    return pd.DataFrame(facts, columns=["what", "value"])


def report_html(result: Findings) -> str:
    run = result.run
    reactions = pd.DataFrame(
        run.get("reactions", []), columns=["reaction", "equation", "propensity, in particles per time"]
    )
    exact = (
        ""
        if run.get("stopped_by", "work") == "work"
        else " The run was stopped by precision or time, so a repeat may stop elsewhere; --events or --runs "
        "fix the work."
    )
    sections = {
        "Results": "".join(_results(result)),
        "Notes": notes_html(result.notes) or "<p>The model was used as it stands, and every row is ok.</p>",
        "Diagnostics": "".join(_diagnostics(result)),
        "The model as it was simulated": _table(reactions) if len(reactions) else "",
        "To reproduce": (
            f"<pre>{escape(str(run.get('command', '')))}</pre><p "
            f'class="aside">{exact}</p>{_table(_facts(run))}'
        ),
    }
    body = "".join(f"<h2>{title}</h2>{content}" for title, content in sections.items() if content)
    title = escape(str(run.get("model")))
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}: sensitivities</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f'<p class="aside">{escape(headline(result))}</p>{body}'
        '<p class="aside">Made by ghostsens. Method: P. B. Warren and R. J. Allen, Steady-state parameter '
        "sensitivity in stochastic modeling via trajectory reweighting (2012), arXiv:1202.4704.</p>"
        "</body></html>\n"
    )
