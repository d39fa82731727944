"""Pooling the tables of repeated runs. Saved results keep no blocks, so this works on their errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Noisy, student
from ghostsens.diagnostics.ledger import Kind, Term, in_all
from ghostsens.diagnostics.rows import ERROR_FLOOR, Estimator

# The columns that say what a row is about.
_KEYS = (
    "condition",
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
_ALLOWANCE = "allowance"
_OF_A_LEDGER = (_ALLOWANCE, *(term.value for term in Term))  # the endings of such columns
_SHOWING_THEIR_ALLOWANCE = ("distribution", "gain")  # these tables keep that one column
MAIN = "main"
_POOLING_TEST_LEVEL = 1e-7  # the chance that noise alone makes parts disagree


def keys_of(table: pd.DataFrame) -> list[str]:
    return [key for key in _KEYS if key in table]


def error_columns(estimate: Noisy, prefix: str = "") -> dict[str, np.ndarray]:
    """`stderr`, `allowance` and the terms of that, each with the prefix. Only a bias keeps its sign."""
    columns = {"stderr": estimate.stderr, _ALLOWANCE: estimate.allowance}
    for term in Term:
        if term in estimate.ledger and np.nan_to_num(size := estimate.ledger[term]).any():
            columns[term.value] = (
                size + 0.0 if term in (Term.STEP, Term.LAG, Term.APPROXIMATION) else np.abs(size)
            )
    return {prefix + name: column for name, column in columns.items()}


def allowance_table_of(name: str) -> str:
    return _ALLOWANCE if name == MAIN else f"{name}_{_ALLOWANCE}"


def split(name: str, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table with `error_columns` as users see it, and its table of allowances.

    In that, each allowance stands under the name of its error.
    """
    ledger = [column for column in table if column.endswith(_OF_A_LEDGER)]
    hidden = [column for column in ledger if column != _ALLOWANCE or name not in _SHOWING_THEIR_ALLOWANCE]
    keys = [key for key in keys_of(table) if key != "value"]
    totals_first = sorted(ledger, key=lambda column: not column.endswith(_ALLOWANCE))
    allowances = table[[*keys, *totals_first]].rename(columns=lambda each: each.replace(_ALLOWANCE, "stderr"))
    return table.drop(columns=hidden), allowances if ledger else pd.DataFrame()


def with_allowances(name: str, table: pd.DataFrame, allowances: pd.DataFrame | None) -> pd.DataFrame:
    """The reverse of `split`."""
    if allowances is not None:
        allowances = allowances.rename(columns=lambda each: each.replace("stderr", _ALLOWANCE))
        return table.drop(columns=_ALLOWANCE, errors="ignore").merge(allowances, how="left")
    if name != MAIN:
        return table

    # Of a result that was saved without, we know the floor.
    groups = [table[key] for key in ("condition", "swept_value", "observable", "time") if key in table]
    scale = table["value"].abs().replace(0, 1)
    slopes = (table["sensitivity"] * scale).abs()
    floor = ERROR_FLOOR * slopes.groupby(groups).transform("max")
    return table.assign(
        mean_allowance=0.0,
        allowance=np.minimum(floor / scale, table["stderr"]),
        elasticity_allowance=np.minimum(floor / table["mean"].abs(), table["elasticity_stderr"]),
    )


def pooled(tables: Sequence[pd.DataFrame], work: np.ndarray) -> pd.DataFrame:
    """The mean of tables `with_allowances`, each with a share in proportion to its work."""
    ledger = dict.fromkeys(column for table in tables for column in table if column.endswith(_OF_A_LEDGER))
    tables = [table.assign(**{column: 0.0 for column in ledger if column not in table}) for table in tables]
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
        elif not name.endswith(("stderr", *_OF_A_LEDGER)):
            merged[name] = shares @ values
    for prefix in [name.removesuffix("stderr") for name in merged if name.endswith("stderr")]:
        errors = _pooled_errors(parts, shares, prefix)
        merged = merged.assign(**{name: column for name, column in errors.items() if name in merged})
    return merged.reset_index()[tables[0].columns]


def _pooled_errors(parts: Sequence[pd.DataFrame], shares: np.ndarray, prefix: str) -> dict[str, np.ndarray]:
    """The `error_columns` with this prefix. Each term is merged as its kind is."""

    def column(name: str) -> np.ndarray:
        return np.array([part.get(prefix + name, np.zeros(len(part))) for part in parts], dtype=float)

    def without(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(whole**2 - part**2, 0))

    noise = without(column("stderr"), column(_ALLOWANCE))
    named = {term: np.nan_to_num(column(term.value)) for term in Term}  # a sweep has gaps in them
    # An earlier ghostsens did not name its terms, so those are taken to stay.
    unnamed = without(column(_ALLOWANCE), in_all(named.values()))
    terms = {term.value: term.kind.merged(sizes, shares) for term, sizes in named.items()}
    allowance = in_all([Kind.BIAS.merged(unnamed, shares), *terms.values()])
    columns = {"stderr": in_all([Kind.NOISE.merged(noise, shares), allowance]), _ALLOWANCE: allowance}
    return {prefix + name: values for name, values in (columns | terms).items()}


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
    is_ok = merged["status"].isin([Status.OK.label, Status.APPROXIMATE.label])
    is_far = pd.Series(False, index=merged.index)
    for part in parts:
        own = merged[keys_of(merged)].merge(part, how="left")
        error = np.hypot(own["stderr"], merged["stderr"])
        is_far |= is_ok & ((own["sensitivity"] - merged["sensitivity"]).abs() > limit * error)
    return is_ok & merged["observable"].isin(merged["observable"][is_far])
