"""Pooling the tables of repeated runs. Saved results keep no blocks, so this works on their errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, student
from ghostsens.diagnostics.rows import ERROR_FLOOR, Estimator

# The columns that say what a row is about.
_KEYS = (
    "swept",
    "swept_value",
    "observable",
    "response",
    "signal",
    "parameter",
    "other_parameter",
    "time",
    "q",
    "value",
)
# Each kind of error, and the column with the part of it that is the same in every run.
ALLOWANCE_OF = {
    "mean_stderr": "mean_allowance",
    "stderr": "allowance",
    "elasticity_stderr": "elasticity_allowance",
}
_POOLING_TEST_LEVEL = 1e-7  # the chance that noise alone makes parts disagree


def keys_of(table: pd.DataFrame) -> list[str]:
    return [key for key in _KEYS if key in table]


def with_allowances(table: pd.DataFrame, allowances: pd.DataFrame | None) -> pd.DataFrame:
    """A main table with the columns of `ALLOWANCE_OF`, from the table `allowance` of its result."""
    if allowances is not None:
        return table.merge(allowances.rename(columns=ALLOWANCE_OF), how="left")

    # Of a result that was saved without, we know the floor.
    groups = [table[key] for key in ("swept_value", "observable", "time") if key in table]
    scale = table["value"].abs().replace(0, 1)
    slopes = (table["sensitivity"] * scale).abs()
    floor = ERROR_FLOOR * slopes.groupby(groups).transform("max")
    return table.assign(
        mean_allowance=0.0,
        allowance=np.minimum(floor / scale, table["stderr"]),
        elasticity_allowance=np.minimum(floor / table["mean"].abs(), table["elasticity_stderr"]),
    )


def pooled(tables: Sequence[pd.DataFrame], work: np.ndarray) -> pd.DataFrame:
    """The mean of the tables, each with a share s in proportion to its work.

    Noise averages out, but an allowance for bias is the same in each:

        stderr^2 = sum of s^2 noise^2 + (sum of s allowance)^2
    """
    if any("allowance" in table for table in tables):
        tables = [table if "allowance" in table else table.assign(allowance=0.0) for table in tables]
    if any("estimator" in table for table in tables):  # an earlier ghostsens had only the one
        tables = [_with_estimator(table) for table in tables]
    parts = _aligned(tables)
    shares = work / work.sum()
    merged = parts[0].copy()
    for name in merged.columns:
        values = np.array([part[name].to_numpy() for part in parts])  # [part, row]
        if name == "status":
            merged[name] = [max(labels, key=Status.of) for labels in values.T]
        elif name == "estimator":
            merged[name] = [_all_estimators(labels) for labels in values.T]
        elif name == "effective_samples":
            merged[name] = values.sum(axis=0)
        elif name.endswith("stderr"):
            allowances = np.array([part.get(ALLOWANCE_OF.get(name), 0 * part[name]) for part in parts])
            squared_noise = np.maximum(values**2 - allowances**2, 0)
            merged[name] = np.sqrt(shares**2 @ squared_noise + (shares @ allowances) ** 2)
        else:
            merged[name] = shares @ values
    return merged.reset_index()[tables[0].columns]


def _with_estimator(table: pd.DataFrame) -> pd.DataFrame:
    """The table with that column, and in the last place."""
    labels = table.get("estimator", Estimator.REWEIGHTING.label)
    return table.drop(columns="estimator", errors="ignore").assign(estimator=labels)


def _all_estimators(labels: Sequence[str]) -> str:
    names = {name for label in labels for name in label.split("+")}
    return "+".join(each.label for each in Estimator if each.label in names) or labels[0]


def _aligned(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """The tables indexed by their keys, with the same rows in the same order."""
    if any(set(table.columns) != set(tables[0].columns) for table in tables):
        raise GhostsensError("The results have different columns. Merge only runs that differ in their seed.")
    keys = keys_of(tables[0])
    indexed = [table.set_index(keys) for table in tables]
    rows = indexed[0].index
    for table in indexed[1:]:
        # Of a distribution, only the values that every part has seen.
        if "q" in keys:
            rows = rows.intersection(table.index, sort=False)
        elif set(table.index) != set(rows):
            raise GhostsensError(
                "The results have different observables, parameters or times. Merge only runs that differ in "
                "their seed."
            )
    return [table.loc[rows] for table in indexed]


def disagreeing_rows(parts: Sequence[pd.DataFrame], merged: pd.DataFrame) -> pd.Series:
    """The ok rows of each observable of which some part is too far from the merged value."""
    limit = student(JACKKNIFE_BLOCKS, _POOLING_TEST_LEVEL / (len(parts) * len(merged)))
    is_ok = merged["status"] == Status.OK.label
    is_far = pd.Series(False, index=merged.index)
    for part in parts:
        own = merged[keys_of(merged)].merge(part, how="left")
        error = np.hypot(own["stderr"], merged["stderr"])
        is_far |= is_ok & ((own["sensitivity"] - merged["sensitivity"]).abs() > limit * error)
    return is_ok & merged["observable"].isin(merged["observable"][is_far])
