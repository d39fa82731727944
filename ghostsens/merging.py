"""`merge`: results of the same question with different seeds, as one."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .analysis.jackknife import SLOTS, student
from .analysis.rows import ERROR_FLOOR, worst_status
from .analysis.steady import needed_lag
from .errors import GhostsensError, listed
from .result import Result, read_result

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
_MERGEABLE = ("distribution", "gain", "hessian", "fisher", "reweighted")
# Each kind of error, and the column with the part of it that is the same in every run.
_ALLOWANCES = {
    "mean_stderr": "mean_allowance",
    "stderr": "allowance",
    "elasticity_stderr": "elasticity_allowance",
}
_FALSE_ALARMS = 1e-7  # the chance that noise alone makes parts disagree
_MUST_AGREE = {
    "model_checksum": "models",
    "reweight": "values to reweight to",
    "method": "methods",
    "estimator": "estimators",
}


def merge(results: Iterable[Any]) -> Result:
    """Combines results, or the files that they were saved in, for instance from the jobs of a batch queue.

    Each counts in proportion to its work, not to its error: a run that missed a rare event has a small
    error, and must not count for more. A row is ok only if it is in every part.
    """
    if isinstance(results, str | Result) or not isinstance(results, Iterable):
        raise GhostsensError("`merge` takes a list of results or of their files.")
    parts = [part if isinstance(part, Result) else _opened(part) for part in results]
    if len(parts) < 2:
        raise GhostsensError("There is nothing to merge. Give at least two results.")
    seeds = [seed for part in parts for seed in part.run.get("seeds") or [part.run.get("seed")]]
    if None in seeds:
        raise GhostsensError(
            "Only results of `steady`, `transient` or `sweep` by simulation can be merged. Give `analyze` "
            "all exports at once."
        )
    if repeated := [seed for seed in seeds if seeds.count(seed) > 1]:
        raise GhostsensError(
            f"Two results have the same seed, {repeated[0]}, so they are not independent. Leave one out."
        )
    for key, what in _MUST_AGREE.items():
        if any(part.run.get(key) != parts[0].run.get(key) for part in parts):
            raise GhostsensError(
                f"The results are of different {what}. Merge only runs that differ in their seed."
            )
    measure = next(
        key for key in ("runs", "simulated_time", "events") if all(key in part.run for part in parts)
    )
    work = np.array([part.run[measure] for part in parts], dtype=float)
    table = _merged([_with_allowances(part) for part in parts], work)
    tables = {
        n: _merged([part.tables[n] for part in parts], work)
        for n in _MERGEABLE
        if all(n in part.tables for part in parts)
    }
    keys = [key for key in _KEYS if key in table and key != "value"]
    tables["allowance"] = table[[*keys, *_ALLOWANCES.values()]].set_axis([*keys, *_ALLOWANCES], axis=1)
    table = table.drop(columns=list(_ALLOWANCES.values()))

    run = {
        key: value
        for key, value in parts[0].run.items()
        if key not in ("stopped_by", "workers", "spacing", "pilot_runs")
    }
    run |= {
        key: sum(part.run[key] for part in parts)
        for key in ("events", "seconds", "runs", "simulated_time")
        if all(key in p.run for p in parts)
    }
    run |= {
        "seed": None,
        "seeds": seeds,
        "engine": "+".join(dict.fromkeys(part.run["engine"] for part in parts)),
    }
    notes = [note for part in parts for note in part.notes] + [
        f"Merged from {len(seeds)} runs; the command is that of the first."
    ]
    if not all("allowance" in part.tables for part in parts):
        notes.append(
            "A part was saved by an earlier ghostsens, which did not record how much of an error is an "
            "allowance for bias. Beyond the error floor, its errors were merged as noise."
        )
    if (apart := _disagreement([part.table for part in parts], table)).any():
        table.loc[apart, "status"] = "unconverged"
        notes.append(
            f"Unconverged, {listed(table['observable'][apart])}: the parts disagree by more than their "
            "errors allow. Run those from an earlier ghostsens again, or make the parts longer."
        )
    if "relaxation_time" in run:
        run |= {
            "lag": min(part.run["lag"] for part in parts),
            "relaxation_time": float(np.median([p.run["relaxation_time"] for p in parts])),
        }
        needed = (
            needed_lag(run["relaxation_time"], run["simulated_time"])
            if math.isfinite(run["relaxation_time"])
            else 0
        )
        # The noise averages out over the parts, but the bias of a finite lag does not.
        if np.median([part.run["lag"] for part in parts]) < 0.7 * needed:
            table.loc[table["status"] == "ok", "status"] = "unconverged"
            notes.append(
                f"Unconverged: the lag is too short for so much data. Run the parts with --lag {needed:.2g}."
            )
    return Result(table, tables, notes, run, [path for part in parts for path in part._inputs])


def _opened(path: Any) -> Result:
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise GhostsensError(
            f"Cannot merge a {type(path).__name__}. Give results or the paths of saved ones."
        )
    result = read_result(path)
    result._inputs = (path,)
    return result


def _with_allowances(result: Result) -> pd.DataFrame:
    """The main table, with the part of each error that is no noise."""
    table = result.table
    if "allowance" in result.tables:
        return table.merge(result.tables["allowance"].rename(columns=_ALLOWANCES), how="left")
    # Of a result that was saved without, we know the floor.
    groups = [table[key] for key in ("swept_value", "observable", "time") if key in table]
    scale = table["value"].abs().replace(0, 1)
    floor = ERROR_FLOOR * (table["sensitivity"] * scale).abs().groupby(groups).transform("max")
    return table.assign(
        mean_allowance=0.0,
        allowance=np.minimum(floor / scale, table["stderr"]),
        elasticity_allowance=np.minimum(floor / table["mean"].abs(), table["elasticity_stderr"]),
    )


def _disagreement(parts: list[pd.DataFrame], merged: pd.DataFrame) -> pd.Series:
    """The ok rows of each observable of which some part is too far from the merged value."""
    keys = [key for key in _KEYS if key in merged]
    limit = student(SLOTS, _FALSE_ALARMS / (len(parts) * len(merged)))
    ok = merged["status"] == "ok"
    apart = pd.Series(False, index=merged.index)
    for part in parts:
        own = merged[keys].merge(part, how="left")
        error = np.hypot(own["stderr"], merged["stderr"])
        apart |= ok & ((own["sensitivity"] - merged["sensitivity"]).abs() > limit * error)
    return ok & merged["observable"].isin(merged["observable"][apart])


def _merged(tables: list[pd.DataFrame], work: np.ndarray) -> pd.DataFrame:
    if any("allowance" in table for table in tables):
        tables = [table if "allowance" in table else table.assign(allowance=0.0) for table in tables]
    keys = [key for key in _KEYS if key in tables[0]]
    if any(list(table.columns) != list(tables[0].columns) for table in tables):
        raise GhostsensError("The results have different columns. Merge only runs that differ in their seed.")
    indexed = [table.set_index(keys) for table in tables]
    index = indexed[0].index
    for table in indexed[1:]:
        if "q" in keys:  # only the values that every part has seen
            index = index.intersection(table.index, sort=False)
        elif set(table.index) != set(index):
            raise GhostsensError(
                "The results have different observables, parameters or times. Merge only runs that differ in "
                "their seed."
            )
    indexed, shares = [table.loc[index] for table in indexed], work / work.sum()
    merged = indexed[0].copy()
    for name in merged.columns:
        stacked = np.array([table[name].to_numpy() for table in indexed])
        if name == "status":
            merged[name] = worst_status(*stacked)
        elif name.endswith("stderr"):
            # Noise averages out over the parts, but an allowance for bias is the same in each.
            column = _ALLOWANCES.get(name)
            allowances = np.array([table.get(column, 0 * table[name]) for table in indexed])
            noise = np.maximum(stacked**2 - allowances**2, 0)
            merged[name] = np.sqrt(shares**2 @ noise + (shares @ allowances) ** 2)
        else:
            merged[name] = stacked.sum(axis=0) if name == "effective_samples" else shares @ stacked
    return merged.reset_index()[tables[0].columns]
