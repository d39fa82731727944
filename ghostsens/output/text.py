"""Results and models as tables for people: numbers rounded to their errors."""

import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.analysis.rows import ERROR_FLOOR
from ghostsens.core.findings import Findings
from ghostsens.model.network import Channel, Network

_ROWS_IN_A_NOTEBOOK = 60  # as many as pandas shows
_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"  # HTML classes that keep a notebook from typesetting a $
_NEGLIGIBLE_ERROR = 1e-8  # relative; it would not show in the eight digits of a value without an error
# The powers of ten that are written out. Others would need a long row of zeros.
_PLAIN_EXPONENTS = range(-3, 7)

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
}
# The further tables that are shown with the main one, since a result has them only if the user asked.
_TABLES_IN_A_NOTEBOOK = ("gain", "reweighted", "hessian", "directions")
_TABLES_IN_TEXT = (*_TABLES_IN_A_NOTEBOOK, "distribution")


def with_error(value: float, error: float) -> str:
    """The value to two digits of its error, as in 1.234 ± 0.056 or (1.234 ± 0.056)e-5."""
    if not math.isfinite(value):
        return "n/a"
    if math.isnan(error):  # of an approximation
        return f"{value:.5g}"
    if value == 0 or not _NEGLIGIBLE_ERROR * abs(value) < error < math.inf:
        return f"{value:.8g}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    rounded_error = float(f"{error:.2g}")  # rounding may carry it to the next power of ten
    decimals = 1 - math.floor(math.log10(rounded_error))
    if exponent in _PLAIN_EXPONENTS:
        return f"{_to_decimals(value, decimals)} ± {_to_decimals(error, decimals)}"
    unit = 10.0**exponent
    decimals = max(decimals + exponent, 0)
    return f"({value / unit:.{decimals}f} ± {error / unit:.{decimals}f})e{exponent}"


def _to_decimals(number: float, decimals: int) -> str:
    """Negative `decimals` round to tens, hundreds and so on."""
    rounded = round(number, decimals) + 0.0  # the sum turns -0.0 into 0.0
    return f"{rounded:.{max(decimals, 0)}f}"


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """The main table observable by observable and time by time, the largest effects first."""
    effect = (table["sensitivity"] * table["value"]).abs().fillna(-1).to_numpy()
    observable_order = pd.factorize(table["observable"])[0]
    keys = [-effect, table["time"].to_numpy(), observable_order]  # the last key counts most
    if "swept_value" in table:
        keys.append(table["swept_value"].to_numpy())
    return table.iloc[np.lexsort(keys)]


def readable(table: pd.DataFrame, run: Mapping[str, object]) -> pd.DataFrame:
    """A table of a result with all cells as text, and each error beside its estimate.

    Args:
        table: The main table, or any other.
        run: The result's, which has the units.
    """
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
            cells_with_errors = zip(table[name], table[error_of[name]], _is_a_bound(table), strict=True)
            texts = [
                f"0 ± {error:.2g}" if is_a_bound and value == 0 else with_error(value, error)
                for value, error, is_a_bound in cells_with_errors
            ]
        else:
            texts = [_cell_text(cell) for cell in table[name]]
        if name == "value" and isinstance(units, dict):
            texts = [
                f"{text} {units.get(parameter, '')}".strip()
                for text, parameter in zip(texts, table["parameter"], strict=True)
            ]
        cells[_column_title(table, name, run)] = texts
    return pd.DataFrame(cells)


def _is_a_bound(table: pd.DataFrame) -> np.ndarray:
    """The rows of a main table whose error is well above the floor, so that a 0 in them is no exact one."""
    if not {"sensitivity", "stderr", "mean", "value"} <= set(table):
        return np.zeros(len(table), dtype=bool)
    scale = table["value"].abs().replace(0, 1)
    sizes = np.fmax((table["sensitivity"] * scale).abs(), table["mean"].abs())
    floor = ERROR_FLOOR * sizes.groupby(table["observable"]).transform("max")
    return np.asarray(table["stderr"] * scale > 2 * floor)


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


def headline(result: Findings) -> str:
    """One line that says what was analysed, and with how much work."""
    run = result.run
    kind = "steady state" if np.isinf(result.table["time"]).all() else "transient"
    facts = [f"engine {run.get('engine')}"]
    if run.get("events"):
        facts.append(f"{run['events']:.2g} events")
    if run.get("runs", 0) > 1:
        facts.append(f"{run['runs']:,} runs")
    if run.get("lag"):
        facts.append(f"lag {run['lag']:.3g} {run.get('time_unit', '')}".strip())
    if run.get("seed") is not None:
        facts.append(f"seed {run['seed']}")
    return f"{run.get('model')}, {kind} ({', '.join(facts)})"


def table_text(table: pd.DataFrame) -> str:
    """A table whose cells are all text, in aligned columns."""
    rows = []
    for row in [list(table.columns), *table.to_numpy().tolist()]:
        rows.append([_printable(cell) for cell in row])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Names come from a file, and must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def result_text(result: Findings) -> str:
    """A result for a terminal, without its notes."""
    parts = [headline(result), table_text(readable(ranked(result.table), result.run))]
    for name in _TABLES_IN_TEXT:
        if name in result.tables:
            parts.append(f"\n{name.capitalize()}")
            parts.append(table_text(readable(result.tables[name], result.run)))
    return "\n".join(parts)


def table_html(table: pd.DataFrame, most: int | None = _ROWS_IN_A_NOTEBOOK) -> str:
    """The first `most` rows of a table, or all if that is None, and a count of the others."""
    html = table.iloc[:most].to_html(index=False, border=0, escape=True, classes=_NO_MATHJAX)
    if most and len(table) > most:
        html += f"<p>... and {len(table) - most} more rows.</p>"
    return html


def notes_html(notes: Iterable[str]) -> str:
    """A list of the notes. Empty if there are none."""
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f'<ul class="{_NO_MATHJAX}">{items}</ul>' if items else ""


def _heading_html(text: str) -> str:
    return f"<p><b>{escape(text)}</b></p>"


def result_html(result: Findings) -> str:
    """A result for a notebook, with its notes."""
    parts = [_heading_html(headline(result)), table_html(readable(ranked(result.table), result.run))]
    for name in _TABLES_IN_A_NOTEBOOK:
        if name in result.tables:
            parts.append(_heading_html(name.capitalize()))
            parts.append(table_html(readable(result.tables[name], result.run)))
    parts.append(notes_html(result.notes))
    return "".join(parts)


def model_tables(network: Network) -> dict[str, pd.DataFrame]:
    """The model as it is simulated: the tables "Species", "Parameters" and "Reactions", all of text."""
    shown = network.display_names
    counts = network.rounded(network.declared_state)  # other variables follow the species
    species = [
        (name, shown.get(name, ""), f"{count:.15g}")
        for name, count in zip(network.species, counts, strict=False)
    ]
    parameters = [
        (name, shown.get(name, ""), f"{network.constants[name]:g}", network.units[name])
        for name in network.parameters
    ]
    reactions = [
        (channel.label, _equation(channel), formula_text(channel.propensity)) for channel in network.channels
    ]
    propensity_title = f"propensity (particles per {network.time_unit or 'unit of time'})"
    return {
        "Species": pd.DataFrame(species, columns=["id", "name", "initial count"]),
        "Parameters": pd.DataFrame(parameters, columns=["id", "name", "value", "unit"]),
        "Reactions": pd.DataFrame(reactions, columns=["id", "equation", propensity_title]),
    }


def _equation(channel: Channel) -> str:
    """A channel as in 2 A + B -> C."""

    def side(references: Iterable[tuple[str, float]]) -> str:
        return " + ".join(name if count == 1 else f"{count:g} {name}" for name, count in references)

    return f"{side(channel.reactants)} -> {side(channel.products)}".strip()


def formula_text(expr: object) -> str:
    """An expression as a modeller would write it, without the marks that tell kinds of symbols apart."""
    from sympy import sstr

    return str(sstr(expr, full_prec=False)).replace("#", "").replace("@", "").replace("**", "^")


def model_html(network: Network) -> str:
    """A model for a notebook, without empty tables or columns."""
    parts = [_heading_html(network.name)]
    for table in model_tables(network).values():
        if len(table):
            filled_columns = table.ne("").any()
            parts.append(table_html(table.loc[:, filled_columns]))
    parts.append(notes_html(map(str, network.notes)))
    return "".join(parts)
