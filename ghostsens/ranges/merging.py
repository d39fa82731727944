"""Sobol indices from several seeds, as one result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.output.indices import Indices

_ORDERS = ("first_order", "total")
_KEYS = ("condition", "observable", "parameter", "time")
_DISAGREEMENT = 5  # errors, between a part and the whole


def merged_indices(parts: Sequence[Indices], run: dict[str, Any], note: str) -> Indices:
    """Each part counts by its runs. What an error allows for bias does not shrink."""
    if not all(_keys(part.table).equals(_keys(parts[0].table)) for part in parts):
        raise GhostsensError("The results have different rows. Merge only runs that differ in their seed.")
    weights = np.array([part.run.get("runs") or part.run["samples"] for part in parts], dtype=float)
    weights /= weights.sum()

    def stacked(name: str, column: str) -> np.ndarray:
        return np.array([(part.tables[name] if name else part.table)[column] for part in parts])

    table = parts[0].table.copy()
    allowances = parts[0].tables["allowance"].copy()
    status = np.vectorize(Status.of)(stacked("", "status")).max(axis=0)
    disagree = np.zeros(len(table), dtype=bool)
    for order in _ORDERS:
        values, errors, own = stacked("", order), stacked("", f"{order}_stderr"), stacked("allowance", order)
        table[order] = weights @ values
        allowances[order] = weights @ own
        table[f"{order}_stderr"] = np.sqrt(
            weights**2 @ np.maximum(errors**2 - own**2, 0) + allowances[order] ** 2
        )
        disagree |= (np.abs(values - weights @ values) > _DISAGREEMENT * errors.max(axis=0)).any(axis=0)
    table["status"] = [Status(each).label for each in np.where(disagree, Status.UNCONVERGED, status)]

    tables = {"allowance": allowances}
    for name, error in (("main_effects", "mean_stderr"), ("variation", "stderr")):
        if all(
            name in part.tables and len(part.tables[name]) == len(parts[0].tables[name]) for part in parts
        ):
            tables[name] = merged = parts[0].tables[name].copy()
            for column in merged.columns.difference([*_KEYS, "value"]):
                values = stacked(name, column)
                merged[column] = np.sqrt(weights**2 @ values**2) if column == error else weights @ values
    notes = [*(each for part in parts for each in part.notes), note]
    if disagree.any():
        notes.append(
            "Unconverged, some rows: the parts disagree by more than their errors allow. Make them longer."
        )
    run |= {key: sum(part.run.get(key, 0) for part in parts) for key in ("samples", "points")}
    return Indices(table, tables, notes, run, [path for part in parts for path in part.inputs])


def _keys(table: pd.DataFrame) -> pd.DataFrame:
    return table[[key for key in _KEYS if key in table]]
