"""The files that keep a result: JSON for all of it, and CSV for one table."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import FilePath, checked_input, marked_encoding
from ghostsens.core.findings import Findings

FORMAT_VERSION = 1
COLUMNS = (
    "observable",
    "parameter",
    "time",
    "value",
    "mean",
    "mean_stderr",
    "sensitivity",
    "stderr",
    "elasticity",
    "elasticity_stderr",
    "status",
)
_TEXT_COLUMNS = {
    "observable",
    "parameter",
    "other_parameter",
    "response",
    "signal",
    "status",
    "swept",
    "species",
    "other_species",
}


def as_csv(table: pd.DataFrame) -> str:
    table = table.copy()
    for name in _TEXT_COLUMNS.intersection(table.columns):
        # A spreadsheet would run these as formulas.
        table[name] = table[name].str.replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\n")


def _plain(value: Any) -> Any:
    """JSON has neither NaN nor infinity: they become null and "inf"."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def as_json(result: Findings) -> str:
    def rows(table: pd.DataFrame, indent: str) -> str:
        return "[\n" + ",\n".join(indent + json.dumps(_plain(row)) for row in table.to_dict("records")) + "]"

    tables = ",\n".join(
        f"  {json.dumps(name)}: {rows(table, '   ')}" for name, table in result.tables.items()
    )
    return (
        f'{{"format_version": {FORMAT_VERSION},\n "rows": {rows(result.table, "  ")},\n'
        f' "notes": {json.dumps(result.notes, indent=2)},\n "run": '
        f"{json.dumps(_plain(result.run), indent=2)},\n"
        f' "tables": {{\n{tables}}}}}\n'
    )


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(list(map(dict, rows)))
    for name in table.columns:
        if name in _TEXT_COLUMNS:
            if not all(isinstance(text, str) for text in table[name]):
                raise ValueError(name)
        elif table[name].dtype.kind not in "bif":
            table[name] = table[name].astype(float)
    return table


def read_findings(path: FilePath) -> Findings:
    """Opens a result that was saved as JSON."""
    file: Path = checked_input(path, limits.EXPORT_BYTES, "result")
    try:
        data = file.read_bytes()
        content = json.loads(data.decode(marked_encoding(data) or "utf-8"))
        if (version := content["format_version"]) != FORMAT_VERSION:
            raise GhostsensError(
                f"'{path}' has format version {version}, and this ghostsens reads version {FORMAT_VERSION}. "
                "Upgrade ghostsens."
            )
        table = _table(content["rows"])
        table[list(COLUMNS)]
        tables = {name: _table(rows) for name, rows in content["tables"].items()}
        run = {
            key: math.inf if value == "inf" and key != "model" else value
            for key, value in content["run"].items()
        }
        return Findings(table, tables, map(str, content["notes"]), run)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        raise GhostsensError(
            f"'{path}' is not a whole ghostsens result. Give a file written by `save` or --format json."
        ) from None
