"""`merge`: results of the same question with different seeds, as one."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.analysis.pooling import ALLOWANCE_OF, disagreeing_rows, keys_of, pooled, with_allowances
from ghostsens.analysis.steady.lags import GIVEN_LAG_SLACK, needed_lag
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.core.wording import listed
from ghostsens.output.result import Result, read_result

_POOLED_TABLES = ("distribution", "gain", "hessian", "fisher", "reweighted")
_MUST_AGREE = {
    "model_checksum": "models",
    "reweight": "values to reweight to",
    "start": "starts",
    "method": "methods",
    "estimator": "estimators",
}
_MEASURES_OF_WORK = ("runs", "simulated_time", "events")  # the best first
_FACTS_OF_ONE_RUN = ("stopped_by", "workers", "spacing", "pilot_runs")


def merge(results: Iterable[Any]) -> Result:
    """Combines results, or the files that they were saved in, for instance from the jobs of a batch queue.

    Each counts in proportion to its work, not to its error: a run that missed a rare event has a small
    error, and must not count for more. A row is ok only if it is in every part.
    """
    if isinstance(results, str | Result) or not isinstance(results, Iterable):
        raise GhostsensError("`merge` takes a list of results or of their files.")
    parts = [part if isinstance(part, Result) else _opened(part) for part in results]
    _refuse_unless_repeats(parts)
    measure = next(key for key in _MEASURES_OF_WORK if _all_have(parts, key))
    work = np.array([part.run[measure] for part in parts], dtype=float)

    table = pooled([with_allowances(part.table, part.tables.get("allowance")) for part in parts], work)
    tables = {
        name: pooled([part.tables[name] for part in parts], work)
        for name in _POOLED_TABLES
        if all(name in part.tables for part in parts)
    }
    table, tables["allowance"] = _with_allowances_apart(table)

    run = _merged_facts(parts)
    notes = [note for part in parts for note in part.notes]
    notes.append(f"Merged from {len(run['seeds'])} runs; the command is that of the first.")
    if not all("allowance" in part.tables for part in parts):
        notes.append(
            "A part was saved by an earlier ghostsens, which did not record how much of an error is an "
            "allowance for bias. Beyond the error floor, its errors were merged as noise."
        )
    notes += _mark_disagreement(table, parts)
    notes += _mark_short_lags(table, parts, run)
    return Result(table, tables, notes, run, [path for part in parts for path in part.inputs])


def _opened(path: Any) -> Result:
    if not isinstance(path, str | os.PathLike):
        raise GhostsensError(
            f"Cannot merge a {type(path).__name__}. Give results or the paths of saved ones."
        )
    saved = read_result(path)
    return Result(saved.table, saved.tables, saved.notes, saved.run, inputs=[path])


def _all_have(parts: Sequence[Result], fact: str) -> bool:
    return all(fact in part.run for part in parts)


def _seeds(parts: Sequence[Result]) -> list[int | None]:
    """A part may itself be merged, and then has several."""
    return [seed for part in parts for seed in part.run.get("seeds") or [part.run.get("seed")]]


def _refuse_unless_repeats(parts: Sequence[Result]) -> None:
    """The parts must be independent simulations of the same thing."""
    if len(parts) < 2:
        raise GhostsensError("There is nothing to merge. Give at least two results.")
    seeds = _seeds(parts)
    if None in seeds:
        raise GhostsensError(
            "Only results of `steady`, `transient` or `sweep` by simulation can be merged. Give `analyze` "
            "all exports at once."
        )
    if repeated := [seed for seed in seeds if seeds.count(seed) > 1]:
        raise GhostsensError(
            f"Two results have the same seed, {repeated[0]}, so they are not independent. Leave one out."
        )
    for fact, what in _MUST_AGREE.items():
        said = [part.run.get(fact) for part in parts if not _leaves_unsaid(part, fact)]
        if any(each != said[0] for each in said):
            raise GhostsensError(
                f"The results are of different {what}. Merge only runs that differ in their seed."
            )


def _leaves_unsaid(part: Result, fact: str) -> bool:
    """A sweep saved by ghostsens 1.0 does not say which values it was reweighted to."""
    return fact == "reweight" and "reweighted" in part.tables and fact not in part.run


def _with_allowances_apart(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The main table and the table `allowance`, which has the columns of the errors."""
    keys = [key for key in keys_of(table) if key != "value"]
    columns = list(ALLOWANCE_OF.values())
    allowances = table[[*keys, *columns]].set_axis([*keys, *ALLOWANCE_OF], axis=1)
    return table.drop(columns=columns), allowances


def _merged_facts(parts: Sequence[Result]) -> dict[str, Any]:
    run = {key: fact for key, fact in parts[0].run.items() if key not in _FACTS_OF_ONE_RUN}
    for key in (*_MEASURES_OF_WORK, "seconds"):
        if _all_have(parts, key):
            run[key] = sum(part.run[key] for part in parts)
    run["seed"] = None
    run["seeds"] = _seeds(parts)
    run["engine"] = "+".join(dict.fromkeys(part.run["engine"] for part in parts))
    if _all_have(parts, "relaxation_time"):
        run["lag"] = min(part.run["lag"] for part in parts)
        run["relaxation_time"] = float(np.median([part.run["relaxation_time"] for part in parts]))
    return run


def _mark_disagreement(table: pd.DataFrame, parts: Sequence[Result]) -> list[str]:
    """Changes the status of rows in which the parts disagree, and returns a note if there are any."""
    apart = disagreeing_rows([part.table for part in parts], table)
    if not apart.any():
        return []
    table.loc[apart, "status"] = Status.UNCONVERGED.label
    return [
        f"Unconverged, {listed(table['observable'][apart])}: the parts disagree by more than their "
        "errors allow. Run those from an earlier ghostsens again, or make the parts longer."
    ]


def _mark_short_lags(table: pd.DataFrame, parts: Sequence[Result], run: dict[str, Any]) -> list[str]:
    """Likewise. The noise averages out over the parts, but the bias of a finite lag does not."""
    if not _all_have(parts, "relaxation_time") or math.isinf(run["relaxation_time"]):
        return []
    needed = needed_lag(run["relaxation_time"], run["simulated_time"])
    if np.median([part.run["lag"] for part in parts]) >= GIVEN_LAG_SLACK * needed:
        return []
    table.loc[table["status"] == Status.OK.label, "status"] = Status.UNCONVERGED.label
    lag = float(f"{needed:.2g}")  # not `roughly`, whose commas the option would not take
    return [f"Unconverged: the lag is too short for so much data. Run the parts with --lag {lag:g}."]
