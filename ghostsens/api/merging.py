"""`merge`: results of the same question with different seeds, as one."""

import math
import os
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.core.settings import Reading
from ghostsens.core.wording import listed
from ghostsens.diagnostics.pooling import (
    MAIN,
    allowance_table_of,
    disagreeing_rows,
    keys_of,
    pooled,
    split,
    with_allowances,
)
from ghostsens.estimators.likelihood_ratio.steady.lags import GIVEN_LAG_SLACK, needed_lag
from ghostsens.model.network import BACKWARD
from ghostsens.output.indices import Indices
from ghostsens.output.outcome import Outcome
from ghostsens.output.result import Result, read_result
from ghostsens.ranges.merging import merged_indices

_POOLED_TABLES = (MAIN, "distribution", "gain", "hessian", "fisher", "reweighted")
_MUST_AGREE = {
    "reweight": "values to reweight to",
    "start": "starts",
    "method": "methods",
    "estimator": "estimators",
    "ranges": "ranges",
}
_MEASURES_OF_WORK = ("runs", "simulated_time", "events")  # the best first
_FACTS_OF_ONE_RUN = ("stopped_by", "workers", "spacing", "pilot_runs")


def merge(results: Iterable[Any]) -> Any:
    """Combines results, or the files that they were saved in, for instance from the jobs of a batch queue.

    Each counts in proportion to its work, not to its error: a run that missed a rare event has a small
    error, and must not count for more. A row is ok only if it is in every part.
    """
    if isinstance(results, str | Outcome) or not isinstance(results, Iterable):
        raise GhostsensError("`merge` takes a list of results or of their files.")
    parts: list[Any] = [part if isinstance(part, Outcome) else _opened(part) for part in results]
    if (kinds := set(map(type, parts))) - {Result} and kinds != {Indices}:
        raise GhostsensError(
            "Only sensitivities can be merged, or else only Sobol indices. Leave out the rest."
        )
    _refuse_unless_repeats(parts)
    if kinds == {Indices}:
        run = _merged_facts(parts)
        return merged_indices(
            parts, run, f"Merged from {len(run['seeds'])} runs; the command is that of the first."
        )
    parts, on_parameters = _with_common_defaults(parts)
    measure = next(key for key in _MEASURES_OF_WORK if _all_have(parts, key))
    work = np.array([part.run[measure] for part in parts], dtype=float)

    of_parts = [{MAIN: part.table, **part.tables} for part in parts]
    tables = {}
    for name in _POOLED_TABLES:
        if all(name in own for own in of_parts):
            apart = allowance_table_of(name)
            whole = pooled([with_allowances(name, own[name], own.get(apart)) for own in of_parts], work)
            tables[name], tables[apart] = split(name, whole)
    table = tables.pop(MAIN)
    if all("spread" in own for own in of_parts):
        spreads = pd.concat([own["spread"] for own in of_parts])
        tables["spread"] = spreads.groupby(keys_of(spreads), sort=False, as_index=False).mean()

    run = _merged_facts(parts)
    notes = [note for part in parts for note in part.notes] + on_parameters
    notes.append(f"Merged from {len(run['seeds'])} runs; the command is that of the first.")
    if not all("allowance" in part.tables for part in parts):
        notes.append(
            "A part was saved by an earlier ghostsens, which did not record how much of an error is an "
            "allowance for bias. Beyond the error floor, its errors were merged as noise."
        )
    notes += _mark_disagreement(table, parts)
    notes += _mark_short_lags(table, parts, run)
    return Result(table, tables, notes, run, [path for part in parts for path in part.inputs])


def _opened(path: Any) -> Any:
    if not isinstance(path, str | os.PathLike):
        raise GhostsensError(
            f"Cannot merge a {type(path).__name__}. Give results or the paths of saved ones."
        )
    saved = read_result(path)
    saved.inputs = (path,)
    return saved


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
    for part in parts[1:]:
        if _checksums(part).isdisjoint(_checksums(parts[0])):
            raise GhostsensError(f"The results are of different models. {_way_to_one_model(parts[0], part)}")
    for fact, what in _MUST_AGREE.items():
        said = [part.run.get(fact) for part in parts if not _leaves_unsaid(part, fact)]
        if any(each != said[0] for each in said):
            raise GhostsensError(
                f"The results are of different {what}. Merge only runs that differ in their seed."
            )


def _with_common_defaults(parts: list[Result]) -> tuple[list[Result], list[str]]:
    """Where no command names its parameters, a later release may have more. Only those of all are kept."""
    own = [set(part.table["parameter"]) for part in parts]
    extra = set.union(*own) - set.intersection(*own)
    if not extra or any("--parameter" in str(part.run.get("command")).split() for part in parts):
        return parts, []

    def common(table: pd.DataFrame) -> pd.DataFrame:
        return table[~table.filter(like="parameter").isin(extra).any(axis=1)].reset_index(drop=True)

    reduced = []
    for part in parts:
        tables = {name: common(table) for name, table in part.tables.items()}
        reduced.append(Result(common(part.table), tables, part.notes, part.run, part.inputs))
    return reduced, [f"The rows of {listed(sorted(extra))} were left out, since some parts have none."]


def _checksums(part: Result) -> set[str | None]:
    """A model has a former one if earlier releases held it in another form, with the same meaning."""
    return {part.run.get("model_checksum"), part.run.get("former_checksum", part.run.get("model_checksum"))}


def _way_to_one_model(first: Result, second: Result) -> str:
    """Sentences that name the options, if the two may be readings of one file."""
    if first.run.get("model") != second.run.get("model"):
        return "Merge only runs that differ in their seed."
    options = [_reading_options(part) for part in (first, second)]
    if way := _way_to_the_same_laws(first, second):
        return f"They read the laws differently. {way} Run one of them again with that option."
    if options[0] != options[1]:
        given = [" ".join(sorted(own - other)) or "no such option" for own, other in (options, options[::-1])]
        return f"One was read with {given[0]}, and another with {given[1]}. Run one again as the other was."
    return (
        "If the file has not changed, two releases have read it differently. Compare their notes: "
        "--two-way, --one-way and --laws restore an earlier reading of a law. Otherwise run the older again."
    )


def _reading_options(part: Result) -> set[str]:
    """Each with its value, from the recorded command."""
    takes_a_value = {option.flag: bool(option.kind.word_count) for option in Reading.options()}
    words = str(part.run.get("command", "")).split()
    return {
        f"{flag} {value}" if takes_a_value[flag] else flag
        for flag, value in pairwise([*words, ""])
        if flag in takes_a_value
    }


def _way_to_the_same_laws(first: Result, second: Result) -> str | None:
    """From the propensities that each records. A result of ghostsens 1.0 has none."""
    ours, theirs = ({row[0]: row[-1] for row in part.run.get("reactions", ())} for part in (first, second))
    changed = [name for name in ours if theirs.get(name, ours[name]) != ours[name] and BACKWARD not in name]
    if split := [name for name in changed if ours.get(name + BACKWARD) != theirs.get(name + BACKWARD)]:
        both_ways, one_way = (
            " ".join(f"{flag} {name}" for name in split) for flag in ("--two-way", "--one-way")
        )
        return f"{both_ways} gives the reading with a backward reaction, and {one_way} the other."
    if any((" - 1" in ours[name]) != (" - 1" in theirs[name]) for name in changed):
        return "--laws deterministic gives the reading with A*(A-1) for A*A, and --laws stochastic the other."
    return None


def _leaves_unsaid(part: Result, fact: str) -> bool:
    """A sweep saved by ghostsens 1.0 does not say which values it was reweighted to."""
    return fact == "reweight" and "reweighted" in part.tables and fact not in part.run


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
