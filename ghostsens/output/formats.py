"""The files that keep a result: JSON for all of it, and CSV for one table."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import FilePath, checked_input, marked_encoding
from ghostsens.core.findings import ID_COLUMNS, Findings

# In any table. All other columns hold numbers.
_TEXT_COLUMNS = {*ID_COLUMNS, "status", "estimator", "condition", "interval"}
_LEADING_COLUMNS = ("condition", "swept", "swept_value")
# A spreadsheet would run a cell that starts like this as a formula.
_FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"
# What a file that is damaged, or holds other JSON, raises while it is taken apart.
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError)


@dataclass(frozen=True, kw_only=True)
class Format:
    """That of the JSON of one verb."""

    kind: str | None  # a result of sensitivities names none
    version: int  # a file of any other is refused
    columns: tuple[str, ...]  # those that its main table always has
    has_named_columns: bool = False  # its further columns are named after observables, and so hold numbers


def as_csv(table: pd.DataFrame) -> str:
    """One table as CSV, with an apostrophe before any name that looks like a formula."""
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].str.replace(_FORMULA_START, r"'\1", regex=True)
    table.columns = table.columns.str.replace(_FORMULA_START, r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\n")


def as_json(result: Findings, form: Format) -> str:
    """The whole result as JSON. It is laid out by hand, to give each row of a table one line."""
    rows = _rows_as_json(result.table, indent="  ")
    notes = json.dumps(result.notes, indent=2)
    run = json.dumps(_plain(result.run), indent=2)
    tables = ",\n".join(
        f"  {json.dumps(name)}: {_rows_as_json(table, indent='   ')}" for name, table in result.tables.items()
    )
    kind = f' "kind": "{form.kind}",\n' if form.kind else ""
    return (
        f'{{"format_version": {form.version},\n{kind}'
        f' "rows": {rows},\n'
        f' "notes": {notes},\n'
        f' "run": {run},\n'
        f' "tables": {{\n{tables}}}}}\n'
    )


def _rows_as_json(table: pd.DataFrame, indent: str) -> str:
    lines = [indent + json.dumps(_plain(row)) for row in table.to_dict("records")]
    return "[\n" + ",\n".join(lines) + "]"


def _plain(value: Any) -> Any:
    """A value in the types of JSON, which has neither NaN nor infinity: they become null and "inf"."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def read_findings(path: FilePath, formats: Iterable[Format]) -> tuple[Format, Findings]:
    """Opens a result that was saved as JSON, in one of these formats."""
    file = checked_input(path, limits.EXPORT_BYTES, "result")
    try:
        data = file.read_bytes()
        content = json.loads(data.decode(marked_encoding(data) or "utf-8"))
        version = content["format_version"]
        form = {each.kind: each for each in formats}[content.get("kind")]
        if version != form.version:
            raise GhostsensError(
                f"'{path}' has format version {version}, and this ghostsens reads version {form.version}. "
                "Upgrade ghostsens."
            )
        return form, _findings_from(content, form)
    except _MALFORMED:
        raise GhostsensError(
            f"'{path}' is not a whole ghostsens result. Give a file written by `save` or --format json."
        ) from None


def _findings_from(content: Mapping[str, Any], form: Format) -> Findings:
    table = _table_from(content["rows"], {"condition"} if form.has_named_columns else _TEXT_COLUMNS)
    if form.kind and not len(table):
        table = pd.DataFrame(columns=form.columns)
    if missing := set(form.columns).difference(table.columns):
        raise KeyError(missing)
    # Another program may have sorted the keys.
    first = [name for name in (*_LEADING_COLUMNS, *form.columns) if name in table]
    if list(table.columns[: len(first)]) != first:
        table = table[[*first, *table.columns.drop(first)]]
    tables = {name: _table_from(rows, _TEXT_COLUMNS) for name, rows in content["tables"].items()}
    notes = [str(note) for note in content["notes"]]
    run = {}
    for key, value in content["run"].items():
        is_infinite = value == "inf" and key != "model"  # a model may be called that
        run[key] = math.inf if is_infinite else value
    return Findings(table=table, tables=tables, notes=notes, run=run)


def _table_from(rows: list[dict[str, Any]], text_columns: set[str]) -> pd.DataFrame:
    """A table with its NaN and infinities back. Raises one of _MALFORMED if a cell has the wrong type."""
    table = pd.DataFrame([dict(row) for row in rows])
    for name in table.columns:
        if name in text_columns:
            if not all(isinstance(text, str) for text in table[name]):
                raise ValueError(name)
        elif table[name].dtype.kind not in "bif":  # neither boolean, integer nor float
            table[name] = table[name].astype(float)
    return table
