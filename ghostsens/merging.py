"""`merge`: results of the same question with different seeds, as one."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .analysis.rows import worst_status
from .analysis.steady import needed_lag
from .errors import GhostsensError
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
    table = _merged([part.table for part in parts], work)
    tables = {
        n: _merged([part.tables[n] for part in parts], work)
        for n in _MERGEABLE
        if all(n in part.tables for part in parts)
    }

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


def _merged(tables: list[pd.DataFrame], work: np.ndarray) -> pd.DataFrame:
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
            merged[name] = np.sqrt(shares**2 @ stacked**2)
        else:
            merged[name] = stacked.sum(axis=0) if name == "effective_samples" else shares @ stacked
    return merged.reset_index()[tables[0].columns]
