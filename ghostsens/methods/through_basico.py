"""The user's own ghost model, run by basico and analysed as an export. See docs/exports.md."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.analysis.answer import Answer
from ghostsens.analysis.doubts import Doubt
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.reach import unreached_doubts
from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Stop, Topic
from ghostsens.core.settings import FEWEST_RUNS, Steady, Work
from ghostsens.engines.copasi.public import loaded_in_basico, time_course
from ghostsens.ghosts.layout import Layout
from ghostsens.methods.recorded.method import Recorded
from ghostsens.sampling.budget import Budget

_INTERVALS = 32  # before the first time of interest, and over the whole run
_FEWEST_INTERVALS = 4  # before each other one; the control variate needs so many
_FIRST_RUNS = 512  # with fewer, few rows are ok
_GROWTH = 3  # of the work from one analysis to the next, each of which reads all runs again
_SHARE_FOR_RUNS = 0.75  # of the time that is left; the rest is for the analysis
_MOST_CELLS = 3e7  # of all tables, which stay in memory
_PIECES_OF_A_STEADY_COURSE = 8  # the suggested one takes seconds, or minutes with a row for each firing


@dataclass(frozen=True, kw_only=True)
class ThroughBasico:
    """Attributes: `duration` and `intervals` are those of the time course that suits the ghost model."""

    sbml: str
    layout: Layout
    duration: float
    intervals: int
    work: Work
    steady: Steady
    started: float  # as time.time()

    def declines(self, study: Study) -> list[Doubt]:
        return unreached_doubts(study)

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        if study.question.needs_exact_weights or replace(self.steady, lag=None, burn_in=None) != Steady():
            raise GhostsensError(
                "--engine basico takes only the options that `analyze` does. Leave the others out, or use "
                "--engine copasi."
            )
        every_firing = bool(PathWeights(study, cells).scores.general.any())
        tables: list[pd.DataFrame] = []
        sizes = np.array([float(parameter.value != 0) for parameter in study.parameters])
        with closing(Budget(self.work, 1, self.started)) as budget, loaded_in_basico(self.sbml) as model:
            wanted = math.inf if budget.precision is None else 1 if study.question.steady else _FIRST_RUNS
            while True:
                stop = self._run(study, model, budget, tables, wanted, every_firing)
                method = Recorded(
                    sources=[pd.concat(tables)], sbml=self.sbml, layout=self.layout, steady=self.steady
                )
                answer = method.answer(study, cells)
                if (
                    budget.precision
                    and answer.rows.shortfall(budget.precision, cells, sizes, together=False) <= 1
                ):
                    stop = Stop.PRECISION
                if stop:
                    break
                wanted *= _GROWTH
        notes = []
        if stop is Stop.TIME:
            notes = [Note(Topic.RUN, "The time or the memory ran out. --engine copasi is many times faster.")]
        return answer.with_remarks(notes, {"seed": self.work.seed, "stopped_by": stop.value, "workers": 1})

    def _run(
        self,
        study: Study,
        model: Any,
        budget: Budget,
        tables: list[pd.DataFrame],
        wanted: float,
        every_firing: bool,
    ) -> Stop | None:
        """Adds runs to `tables` until there are so many. Returns why it stopped sooner, if it did."""
        times = self._times(study)
        deadline = time.time() + _SHARE_FOR_RUNS * budget.seconds_left
        fewest = 1 if study.question.steady else FEWEST_RUNS
        while len(tables) < wanted:
            tables.append(time_course(model, times, budget.next_seed(), every_firing))
            budget.runs_done += 1
            budget.spend(float(tables[-1][list(self.layout.ghosts.values())].iloc[-1].sum()))
            if len(tables) < fewest:
                continue
            if budget.runs_left <= 0 or budget.spent >= (budget.events or math.inf):
                return Stop.WORK
            if time.time() > deadline or len(tables) * tables[-1].size > _MOST_CELLS:
                return Stop.TIME
        return None

    def _times(self, study: Study) -> np.ndarray:
        if study.question.steady:
            return np.linspace(
                0,
                self.duration / _PIECES_OF_A_STEADY_COURSE,
                self.intervals // _PIECES_OF_A_STEADY_COURSE + 1,
            )
        parts = [
            np.linspace(low, high, 1 + max(_FEWEST_INTERVALS, round(_INTERVALS * (high - low) / high)))
            for low, high in pairwise([0, *study.times])
        ]
        return np.unique(np.concatenate(parts))
