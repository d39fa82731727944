"""`sweep`: one analysis for each of several values."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghostsens.api.sensitivities import refuse_unknown_options
from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import WARNING, Stop
from ghostsens.core.options import Numbers
from ghostsens.core.settings import Question, Reading, Steady, Sweep, Work
from ghostsens.engine_table import EngineChoice
from ghostsens.loading.model import open_model
from ghostsens.model.sbml.reader import note_on_a_set_value
from ghostsens.output.naming import with_names
from ghostsens.output.provenance import command_line
from ghostsens.output.result import Result
from ghostsens.problem import Problem

_SHARED_FACTS = ("model", "versions", "engine", "estimator", "time_unit", "units", "names", "reactions")
# `merge` compares the first two, and the last lets a table hide tiny errors.
_OPTIONAL_FACTS = ("start", "reweight", "solver")


class _Point(NamedTuple):
    value: float
    result: Result
    notes: list[str]  # those of the result, but for the one that says which value it has


@interrupts.listening()
def sweep(
    model: Any,
    vary: str,
    values: Iterable[float],
    *,
    times: float | Iterable[float] | None = None,
    **settings: Any,
) -> Result:
    """One analysis for each of several values of a parameter, in one result.

    Each table gains the columns `swept` (the name) and `swept_value`. With `times` the analysis is
    `transient`, else `steady_state`; other options go to that, and any budget is for each value.
    """
    refuse_unknown_options(times, settings)
    started = time.time()
    swept = Sweep(vary=vary, values=Numbers().checked("--values", values))
    question = Question.among({**settings, "times": times})
    choice = EngineChoice.among(settings)
    work = Work.among(settings).seeded()
    steady = Steady.among(settings)
    loaded = open_model(model, Reading.among(settings), question.horizon)
    problem = Problem(loaded, question, choice, work, steady)

    def point_at(value: float, seed: int) -> _Point:
        changed = Reading.of(set={vary: value}).set
        result = problem.answer(changed, replace(work, seed=seed), time.time()).result()
        obvious = with_names(str(note_on_a_set_value(vary, value)), result.run["names"])
        return _Point(value, result, [note for note in result.notes if note != obvious])

    seeds = np.random.SeedSequence(work.seed).generate_state(len(swept.values)).tolist()
    points, on_missing, stop = _points(point_at, swept, seeds)
    results = [point.result for point in points]
    all_settings = [loaded.reading, swept, question, choice, work, steady]
    first = results[0].run
    run = {key: first[key] for key in (*_SHARED_FACTS, *_OPTIONAL_FACTS) if key in first} | {
        **loaded.checksums,
        "seed": None if first["seed"] is None else work.seed,
        "lag": max((result.run["lag"] for result in results if result.run["lag"]), default=None),
        "events": sum(result.run["events"] for result in results),
        "command": command_line("sweep", [loaded.document.label], all_settings),
        "seconds": round(time.time() - started, 3),
    }
    table = _stacked(vary, [(point.value, point.result.table) for point in points])
    tables = {}
    for name in dict.fromkeys(name for result in results for name in result.tables):
        having_it = [point for point in points if name in point.result.tables]
        tables[name] = _stacked(vary, [(point.value, point.result.tables[name]) for point in having_it])
    notes = _notes(first["names"].get(vary, vary), points) + on_missing
    if stop:
        run["stopped_by"] = stop.value
    if any(result.run.get("stopped_by") == Stop.TIME for result in results):
        notes.append("The time limit is for each value of a sweep, not for all of them together.")
    return Result(table, tables, notes, run, loaded.document.files)


def _points(
    point_at: Callable[[float, int], _Point], swept: Sweep, seeds: Sequence[int]
) -> tuple[list[_Point], list[str], Stop | None]:
    """Those that could be done, notes on the others, and why the sweep ended early if it did."""
    points: list[_Point] = []
    refusals: dict[float, GhostsensError] = {}
    stop = None
    try:
        for value, seed in zip(swept.values, seeds, strict=True):
            try:
                points.append(point_at(value, seed))
            except GhostsensError as error:
                if not points:  # most likely the fault is in the question, and no work is lost yet
                    raise
                refusals[value] = error
            if points[-1].result.run.get("stopped_by") in (Stop.INTERRUPT, Stop.LOST_CLUSTER):
                stop = Stop(points[-1].result.run["stopped_by"])
            elif interrupts.was_interrupted():
                stop = Stop.INTERRUPT
            if stop:
                break
        interrupts.hold()
    except KeyboardInterrupt:
        if not points:
            raise
        stop = Stop.INTERRUPT

    notes = [f"{WARNING}{swept.vary} = {value:g} has no rows. {error}" for value, error in refusals.items()]
    is_cut_short = stop is not None and points[-1].result.run.get("stopped_by") == stop
    if left := swept.values[len(points) + len(refusals) - is_cut_short :]:
        notes.append(
            f"The sweep was interrupted. To finish it, give {' '.join(Numbers().words('--values', left))}."
        )
    return points, notes, stop


def _stacked(vary: str, tables: Sequence[tuple[float, pd.DataFrame]]) -> pd.DataFrame:
    """The table of each value, one below the other."""
    labelled = [table.assign(swept=vary, swept_value=value) for value, table in tables]
    stacked = pd.concat(labelled, ignore_index=True)
    first = ["swept", "swept_value"]
    return stacked[[*first, *stacked.columns.drop(first)]]


def _notes(vary: str, points: Sequence[_Point]) -> list[str]:
    """Those that hold at every value come first, and once."""
    everywhere = [note for note in points[0].notes if all(note in point.notes for point in points)]
    notes = list(everywhere)
    for point in points:
        notes += [f"At {vary} = {point.value:g}: {note}" for note in point.notes if note not in everywhere]
    return notes
