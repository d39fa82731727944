"""The user's own ghost model, run by basico and analysed as an export. See docs/exports.md."""

import math
import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Stop, Topic
from ghostsens.core.settings import FEWEST_RUNS, Steady
from ghostsens.diagnostics.answer import Answer
from ghostsens.engines.copasi.public import loaded_in_basico, time_course
from ghostsens.estimators.likelihood_ratio.recorded.answer import answer_from_exports
from ghostsens.runner.budget import Budget
from ghostsens.runner.call import Call, GhostCourse
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_INTERVALS = 32  # before the first time of interest, and over the whole run
_FEWEST_INTERVALS = 4  # before each other one; the control variate needs so many
_FIRST_RUNS = 512  # with fewer, few rows are ok
_GROWTH = 3  # of the work from one analysis to the next, each of which reads all runs again
_SHARE_FOR_RUNS = 0.75  # of the time that is left; the rest is for the analysis
_MOST_CELLS = 3e7  # of all tables, which stay in memory
_PIECES_OF_A_STEADY_COURSE = 8  # the suggested one takes seconds, or minutes with a row for each firing


def answer_through_basico(asked: Study, call: Call) -> Answer:
    ghost = call.ghost_course()
    study = Study(ghost.network, replace(asked.question, parameters=tuple(ghost.layout.parameters)))
    cells = np.ones((len(study.observables), len(study.parameters)), dtype=bool)
    if study.question.needs_exact_weights or replace(call.steady, lag=None, burn_in=None) != Steady():
        raise GhostsensError(
            "--engine basico takes only the options that `analyze` does. Leave the others out, or use "
            "--engine copasi."
        )
    every_firing = bool(PathWeights(study, cells).scores.general.any())
    tables: list[pd.DataFrame] = []
    sizes = np.array([float(parameter.value != 0) for parameter in study.parameters])
    with closing(Budget(call.work, 1, call.started)) as budget, loaded_in_basico(ghost.sbml) as model:
        wanted = math.inf if budget.precision is None else 1 if study.question.steady else _FIRST_RUNS
        while True:
            stop = _run(study, ghost, model, budget, tables, wanted, every_firing)
            answer = answer_from_exports(study, [pd.concat(tables)], ghost.sbml, ghost.layout, call.steady)
            precision = budget.precision
            if precision and answer.rows.shortfall(precision, cells, sizes, together=False) <= 1:
                stop = Stop.PRECISION
            if stop:
                break
            wanted *= _GROWTH
    notes = []
    if stop is Stop.TIME:
        notes = [Note(Topic.RUN, "The time or the memory ran out. --engine copasi is many times faster.")]
    return answer.with_remarks(notes, {"seed": call.work.seed, "stopped_by": stop.value, "workers": 1})


def _run(
    study: Study,
    ghost: GhostCourse,
    model: Any,
    budget: Budget,
    tables: list[pd.DataFrame],
    wanted: float,
    every_firing: bool,
) -> Stop | None:
    """Adds runs to `tables` until there are so many. Returns why it stopped sooner, if it did."""
    times = _times(study, ghost)
    deadline = time.time() + _SHARE_FOR_RUNS * budget.seconds_left
    fewest = 1 if study.question.steady else FEWEST_RUNS
    while len(tables) < wanted:
        tables.append(time_course(model, times, budget.next_seed(), every_firing))
        budget.spend(float(tables[-1][list(ghost.layout.ghosts.values())].iloc[-1].sum()), runs=1)
        if len(tables) < fewest:
            continue
        if budget.runs_left <= 0 or budget.spent >= (budget.firings or math.inf):
            return Stop.WORK
        if time.time() > deadline or len(tables) * tables[-1].size > _MOST_CELLS:
            return Stop.TIME
    return None


def _times(study: Study, ghost: GhostCourse) -> np.ndarray:
    if study.question.steady:
        intervals = ghost.intervals // _PIECES_OF_A_STEADY_COURSE
        return np.linspace(0, ghost.duration / _PIECES_OF_A_STEADY_COURSE, intervals + 1)
    parts = [
        np.linspace(low, high, 1 + max(_FEWEST_INTERVALS, round(_INTERVALS * (high - low) / high)))
        for low, high in pairwise([0, *study.times])
    ]
    return np.unique(np.concatenate(parts))
