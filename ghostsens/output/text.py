"""Results as tables for people, in a terminal or a notebook."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.findings import Findings, as_shown
from ghostsens.core.wording import counted, printable, roughly
from ghostsens.diagnostics.rows import ERROR_FLOOR
from ghostsens.output.excerpts import excerpt, ranked
from ghostsens.output.numbers import with_error, without_error

_ROWS_IN_A_NOTEBOOK = 60  # as many as pandas shows
_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"  # HTML classes that keep a notebook from typesetting a $
# Errors up to these shares of an observable's largest estimate are not shown.
_AT_THE_FLOOR = 1.5 * ERROR_FLOOR
_SOLVER_TOLERANCE = 1e-4
_FEWEST_ROWS = 12  # of a table in a terminal, however many notes there are

# For each column of estimates, the columns that may hold its error. The first that a table has does.
_ERROR_COLUMNS = {
    "mean": ("mean_stderr", "stderr"),
    "probability": ("probability_stderr",),
    "elasticity": ("elasticity_stderr",),
    "controlled": ("controlled_stderr",),
    "variance_ratio": ("variance_ratio_stderr",),
    "sensitivity": ("stderr",),
    "correlation": ("stderr",),
    "gain": ("stderr",),
    "hessian": ("stderr",),
    "information": ("stderr",),
    "estimate": ("stderr",),
    "first_order": ("first_order_stderr",),
    "total": ("total_stderr",),
    "from_parameters": ("stderr",),
}
# The further tables that are shown with the main one, since a result has them only if the user asked.
_TABLES_IN_A_NOTEBOOK = ("gain", "reweighted", "hessian", "directions")
_TABLES_IN_TEXT = (*_TABLES_IN_A_NOTEBOOK, "distribution")


def readable(table: pd.DataFrame, run: Mapping[str, object]) -> pd.DataFrame:
    """Any table of a result with all cells as text, and each error beside its estimate. `run` has units."""
    error_of = _error_columns(table)
    hidden = {*error_of.values(), "swept", "allowance"}
    if "time" in table and np.isinf(table["time"]).all():  # a steady state
        hidden.add("time")
    if "estimator" in table and table["estimator"].nunique() == 1:  # it would say the same in every row
        hidden.add("estimator")
    units = run.get("units")

    cells = {}
    for name in table.columns:
        if name in hidden:
            continue
        if name in error_of:
            texts = estimates_text(table, name, run)
        else:
            texts = [_cell_text(cell) for cell in table[name]]
        if name == "value" and isinstance(units, dict):
            texts = [
                f"{text} {units.get(parameter, '')}".strip()
                for text, parameter in zip(texts, table["parameter"], strict=True)
            ]
        cells[_column_title(table, name, run)] = texts
    return pd.DataFrame(cells)


def estimates_text(table: pd.DataFrame, column: str, run: Mapping[str, object]) -> list[str]:
    """Each with its error, unless that is only the floor under all errors, or an exact solver's tolerance."""
    values = table[column]
    errors = table[_error_columns(table)[column]]
    scale = table["value"].abs().replace(0, 1) if column == "sensitivity" and "value" in table else 1.0
    sizes = (values * scale).abs()
    groups = [table[key] for key in ("condition", "swept_value", "observable", "time") if key in table]
    largest = sizes.groupby(groups).transform("max") if groups else sizes
    if column in ("sensitivity", "elasticity") and "mean" in table:
        # Where all slopes are 0, the mean sets the floor.
        of_the_mean = table["mean"].abs() if column == "sensitivity" else 1.0
        largest = largest.where(largest > ERROR_FLOOR * of_the_mean, of_the_mean)
    tolerance = _SOLVER_TOLERANCE if "solver" in run else _AT_THE_FLOOR
    is_exact = (errors * scale <= tolerance * largest) & (
        "solver" in run or column not in ("mean", "hessian")
    )

    texts = []
    for value, error, exact in zip(values, errors, is_exact, strict=True):
        if exact:
            texts.append(without_error(value, error))
        elif value == 0 and error > 0:  # a bound, and no exact 0
            texts.append(f"0 ± {roughly(error)}")
        else:
            texts.append(with_error(value, error))
    return texts


def _error_columns(table: pd.DataFrame) -> dict[str, str]:
    """For each column of the table that has errors, the column that holds them."""
    error_of = {}
    for name, candidates in _ERROR_COLUMNS.items():
        present = [candidate for candidate in candidates if candidate in table]
        if name in table and present:
            error_of[name] = present[0]
    return error_of


def _cell_text(cell: Any) -> str:
    if pd.isna(cell):
        return "n/a"
    return f"{cell:.5g}" if isinstance(cell, float) else str(cell)


def _column_title(table: pd.DataFrame, name: str, run: Mapping[str, object]) -> str:
    if name == "swept_value":
        return f"{table['swept'].iloc[0]} ="
    if name in ("time", "lag") and run.get("time_unit"):
        return f"{name} ({run['time_unit']})"
    return name.replace("_", " ")


def headline(result: Findings, kind: str = "") -> str:
    """One line that says what was analysed, and with how much work."""
    run = result.run
    kind = kind or ("steady state" if np.isinf(result.table["time"]).all() else "transient")
    facts = [f"engine {run.get('engine')}"]
    if run.get("events"):
        facts.append(f"{roughly(run['events'])} events")
    if run.get("runs", 0) > 1:
        facts.append(f"{run['runs']:,} runs")
    if run.get("lag"):
        facts.append(f"lag {roughly(run['lag'], 3)} {run.get('time_unit', '')}".strip())
    if run.get("seed") is not None:
        facts.append(f"seed {run['seed']}")
    return f"{run.get('model')}, {kind} ({', '.join(facts)})"


def table_text(table: pd.DataFrame) -> str:
    """A table whose cells are all text, in aligned columns."""
    rows = [[printable(cell) for cell in row] for row in [table.columns, *table.to_numpy()]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def cut_short(table: pd.DataFrame, most_rows: int | None) -> str:
    """As `table_text`, with a line for the rows that are left out."""
    text = table_text(table.iloc[:most_rows])
    if most_rows and len(table) > most_rows:
        text += f"\n... and {counted(len(table) - most_rows, 'more row')}, which --full shows."
    return text


def result_text(result: Findings, most_rows: int | None = None) -> str:
    """A result without its notes. With `most_rows`, long tables are cut short, and a line says so."""
    result = as_shown(result)
    most_rows = most_rows and max(most_rows, _FEWEST_ROWS)
    rows, left_out = excerpt(result, most_rows)
    parts = [headline(result), table_text(_main_table(result, rows))]
    if left_out:
        parts.append(f"{left_out} --full shows all of them, and --output FILE.csv saves them.")
    for name in _TABLES_IN_TEXT:
        if name in result.tables:
            parts += [
                f"\n{name.capitalize()}",
                cut_short(readable(result.tables[name], result.run), most_rows),
            ]
    return "\n".join(parts)


def _main_table(result: Findings, rows: pd.Index) -> pd.DataFrame:
    """Some rows in their ranking. How a number is written depends on the whole table."""
    table = ranked(result.table)
    return readable(table, result.run)[table.index.isin(rows)]


def table_html(table: pd.DataFrame, most: int | None = _ROWS_IN_A_NOTEBOOK) -> str:
    """The first `most` rows of a table, or all if that is None, and a count of the others."""
    html = table.iloc[:most].to_html(index=False, border=0, escape=True, classes=_NO_MATHJAX)
    if most and len(table) > most:
        html += f"<p>... and {counted(len(table) - most, 'more row')}.</p>"
    return html


def notes_html(notes: Iterable[str]) -> str:
    """A list of the notes. Empty if there are none."""
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f'<ul class="{_NO_MATHJAX}">{items}</ul>' if items else ""


def preformatted_html(text: str) -> str:
    return f'<pre class="{_NO_MATHJAX}">{escape(text)}</pre>'


def heading_html(text: str) -> str:
    return f"<p><b>{escape(text)}</b></p>"


def result_html(result: Findings) -> str:
    """A result for a notebook, with its notes."""
    result = as_shown(result)
    rows, left_out = excerpt(result, _ROWS_IN_A_NOTEBOOK)
    parts = [heading_html(headline(result)), table_html(_main_table(result, rows))]
    if left_out:
        parts.append(f"<p>{escape(left_out)} <code>.table</code> has all of them.</p>")
    for name in _TABLES_IN_A_NOTEBOOK:
        if name in result.tables:
            parts.append(heading_html(name.capitalize()))
            parts.append(table_html(readable(result.tables[name], result.run)))
    parts.append(notes_html(result.notes))
    return "".join(parts)
