"""Results and models as tables for people: numbers rounded to their errors."""

import math
from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
import pandas as pd

from ghostsens.core.findings import Findings
from ghostsens.model.network import Network

_ROWS_IN_A_NOTEBOOK = 60
_ERROR_OF = {
    "mean": ("mean_stderr", "stderr"),
    "probability": ("probability_stderr",),
    "elasticity": ("elasticity_stderr",),
    "controlled": ("controlled_stderr",),
    "variance_ratio": ("variance_ratio_stderr",),
} | dict.fromkeys(("sensitivity", "correlation", "gain", "hessian", "information"), ("stderr",))
ASKED_FOR = ("gain", "reweighted", "hessian", "directions", "distribution")


def with_error(value: float, error: float) -> str:
    """The value to two digits of its error."""
    if not math.isfinite(value):
        return "n/a"
    if value == 0 or not 1e-8 * abs(value) < error < math.inf:
        return f"{value:.8g}"
    size = math.floor(math.log10(max(abs(value), error)))
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    if -4 < size < 7:
        return " ± ".join(f"{round(x, decimals) + 0.0:.{max(decimals, 0)}f}" for x in (value, error))
    return "({:.{d}f} ± {:.{d}f})e{}".format(
        value / 10.0**size, error / 10.0**size, size, d=max(decimals + size, 0)
    )


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Observable by observable and time by time, the largest effects first."""
    effect = (table["sensitivity"] * table["value"]).abs().fillna(-1).to_numpy()
    keys = [-effect, table["time"].to_numpy(), pd.factorize(table["observable"])[0]]
    return table.iloc[
        np.lexsort([*keys, *([table["swept_value"].to_numpy()] if "swept_value" in table else [])])
    ]


def readable(table: pd.DataFrame, run: Mapping[str, object]) -> pd.DataFrame:
    """All cells as text."""
    cells, errors = (
        {},
        {name: next((e for e in _ERROR_OF[name] if e in table), None) for name in _ERROR_OF if name in table},
    )
    units = run.get("units")
    for name in table.columns:
        if (
            name in errors.values()
            or name in ("swept", "allowance")
            or (name == "time" and np.isinf(table[name]).all())
        ):
            continue
        column = table[name]
        if errors.get(name):
            texts = list(map(with_error, column, table[errors[name]]))
        else:
            texts = ["n/a" if pd.isna(x) else f"{x:.5g}" if isinstance(x, float) else str(x) for x in column]
        if name == "value" and isinstance(units, dict):
            texts = [
                f"{text} {units.get(parameter, '')}".strip()
                for text, parameter in zip(texts, table["parameter"], strict=True)
            ]
        title = table["swept"].iloc[0] + " =" if name == "swept_value" else name.replace("_", " ")
        cells[
            f"{title} ({run['time_unit']})" if name in ("time", "lag") and run.get("time_unit") else title
        ] = texts
    return pd.DataFrame(cells)


def headline(result: Findings) -> str:
    run = result.run
    kind = "steady state" if np.isinf(result.table["time"]).all() else "transient"
    facts = [f"engine {run.get('engine')}"]
    facts += [f"{run['events']:.2g} events"] if run.get("events") else []
    facts += [f"{run['runs']:,} runs"] if run.get("runs", 0) > 1 else []
    facts += [f"lag {run['lag']:.3g} {run.get('time_unit', '')}".strip()] if run.get("lag") else []
    facts += [f"seed {run['seed']}"] if run.get("seed") is not None else []
    return f"{run.get('model')}, {kind} ({', '.join(facts)})"


def table_text(table: pd.DataFrame) -> str:
    # Names come from a file, and must not steer the terminal.
    rows = [
        ["".join(c if c.isprintable() else " " for c in cell) for cell in row]
        for row in [list(table.columns), *table.to_numpy().tolist()]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def result_text(result: Findings) -> str:
    parts = [headline(result), table_text(readable(ranked(result.table), result.run))]
    for name in ASKED_FOR:
        if name in result.tables:
            parts += [f"\n{name.capitalize()}", table_text(readable(result.tables[name], result.run))]
    return "\n".join(parts)


def table_html(table: pd.DataFrame, most: int | None = _ROWS_IN_A_NOTEBOOK) -> str:
    shown = table.iloc[:most].to_html(
        index=False, border=0, escape=True, classes="tex2jax_ignore mathjax_ignore"
    )
    return shown + (f"<p>... and {len(table) - most} more rows.</p>" if most and len(table) > most else "")


def notes_html(notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return f'<ul class="tex2jax_ignore mathjax_ignore">{items}</ul>' if items else ""


def result_html(result: Findings) -> str:
    parts = [
        f"<p><b>{escape(headline(result))}</b></p>",
        table_html(readable(ranked(result.table), result.run)),
    ]
    for name in ASKED_FOR[:-1]:
        if name in result.tables:
            parts += [
                f"<p><b>{name.capitalize()}</b></p>",
                table_html(readable(result.tables[name], result.run)),
            ]
    return "".join(parts) + notes_html(result.notes)


def model_tables(network: Network) -> dict[str, pd.DataFrame]:
    def side(references: Iterable[tuple[str, int]]) -> str:
        return " + ".join(name if n == 1 else f"{n} {name}" for name, n in references)

    counts = network.rounded(network.declared_state)
    names = network.display_names
    return {
        "Species": pd.DataFrame(
            [
                (name, names.get(name, ""), f"{n:.15g}")
                for name, n in zip(network.species, counts, strict=False)
            ],
            columns=["id", "name", "initial count"],
        ),
        "Parameters": pd.DataFrame(
            [
                (name, names.get(name, ""), f"{network.constants[name]:g}", network.units[name])
                for name in network.parameters
            ],
            columns=["id", "name", "value", "unit"],
        ),
        "Reactions": pd.DataFrame(
            [
                (c.label, f"{side(c.reactants)} -> {side(c.products)}".strip(), formula_text(c.propensity))
                for c in network.channels
            ],
            columns=["id", "equation", f"propensity (particles per {network.time_unit or 'unit of time'})"],
        ),
    }


def formula_text(expr: object) -> str:
    from sympy import sstr

    return str(sstr(expr, full_prec=False)).replace("#", "").replace("@", "").replace("**", "^")


def model_html(network: Network) -> str:
    tables = [
        table_html(table.loc[:, table.ne("").any()]) for table in model_tables(network).values() if len(table)
    ]
    return f"<p><b>{escape(network.name)}</b></p>" + "".join(tables) + notes_html(map(str, network.notes))
