"""The findings of a result in a few plain sentences."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.core.notes import WARNING, Status
from ghostsens.core.wording import capitalized, counted, each_of, roughly
from ghostsens.output.text import estimates_text

_MOST_OBSERVABLES = 4
_MOST_PARAMETERS = 3
_CLEAR_OF_ZERO = 3  # errors; with 2, some of many parameters would stand out by chance
_LIKELY_ERRORS = 2  # as in the intervals of the pictures


def warnings(result: Findings) -> list[str]:
    """What a reader must know before any number."""
    table = result.table
    found = []
    is_approximate = table["status"] == Status.APPROXIMATE.label
    if table["stderr"][is_approximate].notna().any():
        found.append("These results are from an approximate simulation. The error bars allow for that.")
    elif is_approximate.any():
        found.append("These results are from the linear noise approximation, and have no error bars.")
    if doubtful := int((~is_as_claimed(table)).sum()):
        found.append(
            f"Do not quote a row whose status is not ok. That is {doubtful:,} of "
            f"{counted(len(table), 'row')} here, and the notes say why."
        )
    return found + warnings_in(result.notes)


def warnings_in(notes: Iterable[str]) -> list[str]:
    parts = [note.partition(WARNING) for note in notes if WARNING in note]
    return [place + text if place else capitalized(text) for place, _, text in parts]


def findings(result: Findings) -> Iterator[str]:
    """A paragraph for each of the first observables, at the last time and the last swept value."""
    if "condition" not in result.table:
        yield from _findings(result, result.table, "")
        return
    for name, table in result.table.groupby("condition", sort=False):
        yield from _findings(result, table, f", under the condition '{name}'")


def _findings(result: Findings, table: pd.DataFrame, circumstance: str) -> Iterator[str]:
    table = table[table["time"] == table["time"].max()]
    moment = _moment(table["time"].iloc[0], result.run) + circumstance
    if "swept_value" in table:
        value = table["swept_value"].iloc[-1]
        table = table[table["swept_value"] == value]
        moment += f", with {table['swept'].iloc[0]} = {value:g}"

    observables = table["observable"].unique()
    for observable in observables[:_MOST_OBSERVABLES]:
        rows = table[table["observable"] == observable]
        if not is_as_claimed(rows).any():
            yield f"{moment}, nothing can be said of {observable}, since none of its rows is ok."
            continue
        mean = estimates_text(rows, "mean", result.run)[0]
        yield (
            f"{moment}, {observable} comes to {mean}{_on_the_spread(result, rows)}. "
            f"{_on_the_parameters(rows)}"
        )
    if others := max(len(observables) - _MOST_OBSERVABLES, 0):
        yield f"The table has {counted(others, 'more observable')}."


def _moment(time: float, run: Mapping[str, Any]) -> str:
    if math.isinf(time):
        return "In the steady state"
    return f"At time {time:g} {run.get('time_unit', '')}".strip()


def _on_the_spread(result: Findings, rows: pd.DataFrame) -> str:
    if "spread" not in result.tables:
        return ""
    spread = rows.head(1).merge(result.tables["spread"])["sd"]
    return f", with a standard deviation of {roughly(spread.iloc[0])} between cells" if len(spread) else ""


def _on_the_parameters(rows: pd.DataFrame) -> str:
    """`rows` are those of one observable at one moment."""
    is_trusted = is_as_claimed(rows)
    effects = (rows["sensitivity"] * rows["value"]).abs()
    errors = (rows["stderr"] * rows["value"]).abs().fillna(0)
    is_clear = is_trusted & (effects > _CLEAR_OF_ZERO * errors)
    if not is_clear.any():
        return "No parameter has an effect that stands clear of its error."
    strongest = rows.loc[effects[is_clear].nlargest(_MOST_PARAMETERS).index]
    clauses = []
    columns = ["parameter", "value", "sensitivity", "elasticity"]
    for name, value, sensitivity, elasticity in strongest[columns].to_numpy():
        change = sensitivity * value
        size = roughly(abs(change) / 100) if math.isnan(elasticity) else f"{roughly(abs(elasticity))}%"
        clauses.append(f"1% more {name} {'raises' if change > 0 else 'lowers'} it by about {size}")
    among = "" if is_trusted.all() else " among the rows that are ok"
    effect = "effects" if len(clauses) > 1 else "effect"
    text = f"The largest clear {effect}{among}: {'; '.join(clauses)}."
    may_be_larger = ~is_clear & (effects + _LIKELY_ERRORS * errors > effects[strongest.index].min())
    if may_be_larger.any():
        text += f" The effect of {each_of(rows['parameter'][may_be_larger])} is uncertain, and may be larger."
    return text
