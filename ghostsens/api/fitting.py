"""`fit` and `likelihood`: a model against counts in single cells."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import WHY_IT_ENDED
from ghostsens.core.settings import SIZE_OPTIONS, Fitting, Question, Reading, Work
from ghostsens.core.wording import listed
from ghostsens.engine_table import DEFAULT_ENGINE, HYBRID, NATIVE, EngineChoice
from ghostsens.fitting.data import Data, Impossible, read_data
from ghostsens.fitting.estimates import Estimates
from ghostsens.fitting.exact_fit import ExactFit
from ghostsens.fitting.likelihood import Likelihood
from ghostsens.fitting.simulated_fit import SimulatedFit
from ghostsens.fitting.tables import FitTables, candidates_for
from ghostsens.fitting.unknowns import Unknowns, unknowns_of
from ghostsens.loading.model import Loaded, Names, load, open_model
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.output.fit import Fit
from ghostsens.output.provenance import command_line, in_words, run_facts
from ghostsens.preparation import with_plain_events
from ghostsens.runner.budget import Budget
from ghostsens.runner.tasks import one_thread
from ghostsens.runner.workers import Workers
from ghostsens.solvers.ode.workload import Workload

DEFAULT_SECONDS = 300.0
# With no engine named, the likelihood is exact if its first solution keeps within these. That one also finds
# the box and lists the states, and so takes several times as long as the others.
_MOST_STATES = 50_000
_SHARE_FOR_A_TRIAL = 0.1  # of the time
_LEAST_TRIAL = 5.0  # seconds
_FIRINGS_IN_A_SECOND = 1e3  # of one run, for each second of a fit by exact runs: it takes some 1e5 of them


@interrupts.listening()
def fit(
    model: Any,
    data: Any,
    *,
    parameters: Names = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    efficiency: Mapping[str, float] | None = None,
    observe: Names = None,
    starts: int | None = None,
    design_times: float | Iterable[float] | None = None,
    design_conditions: Any = None,
    engine: str = DEFAULT_ENGINE,
    max_seconds: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    cell_to_cell: Mapping[str, float] | None = None,
    start: str | None = None,
    step: Mapping[str, float] | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fits parameters to counts in single cells, with 95% intervals.

    Args:
        data: A CSV file, a workbook or a DataFrame with one row for each cell. Its columns are `time`
            (absent for the steady state), the measured species or sums of them, any parameters that differ
            between conditions, and perhaps `cells`, for a row that stands for several.
        parameters: Those to fit. "efficiency" is the share of the molecules that are detected, and
            "efficiency.X" that of X alone. Without any, the model is only compared with the data.
        ranges: Bounds, such as {"k": (0.1, 10)}.
        efficiency: The share that is detected, where that is known, such as {"X": 0.6}.
        observe: The columns of counts to use. Default: all.
        starts: How many searches to begin. The first is from the model's values.
        design_times, design_conditions: Further experiments for the table "design" to rank.
        engine: "fsp" insists on the exact likelihood, and "native", "hybrid" or "copasi" on simulation.
        max_seconds: Stop by then with the best so far. Default: 300.
        runs: In a fit by simulation, how many cells to simulate for each of the last steps.

    The other options are those of `transient`.
    """
    arguments = dict(locals())
    started = time.time()
    fitting = Fitting.among(arguments)
    question = Question.among(arguments)
    choice = EngineChoice.among(arguments)
    work = Work.among(arguments).seeded()
    loaded = open_model(model, Reading.among(arguments))
    cells = read_data(data, loaded.network, question.observe)
    unknowns = unknowns_of(loaded.network, question.parameters, fitting, cells)

    limited = replace(work, runs=None, max_seconds=max_seconds or DEFAULT_SECONDS)
    with (
        closing(Workers(work.workers, work.scheduler)) as pool,
        closing(Budget(limited, pool.count, started)) as budget,
        one_thread(),
    ):
        found, on_the_method = _estimates(loaded, cells, unknowns, fitting, choice, work, budget, pool)
    tables = FitTables(found, unknowns)
    notes: list[Any] = [*loaded.network.notes, *cells.notes, on_the_method, *found.notes, *tables.notes()]
    notes += [f"{WHY_IT_ENDED[found.stop]}."] if found.stop in WHY_IT_ENDED else []
    if not len(unknowns):
        notes.append("Nothing was fitted. Name the parameters to fit with --parameter.")
    facts = {
        "seed": work.seed,
        "cells": sum(group.size for group in cells.groups),
        **found.facts,
        **vars(found.test),
        "units": {label: unit for label in unknowns.labels if (unit := loaded.network.units.get(label))},
        "values": unknowns.in_the_model(found.point),
        "size": {name: value for name in SIZE_OPTIONS if (value := getattr(loaded.reading, name))},
        "stopped_by": found.stop.value,
        "seconds": round(time.time() - started, 3),
    }
    command = command_line(
        "fit", [loaded.document.label, cells.label], [loaded.reading, question, fitting, choice, work]
    )
    run = run_facts(loaded.network, loaded.checksums, found.engine, command, facts)
    return Fit(
        tables.main(),
        tables.further(),
        in_words(notes, loaded.network),
        run,
        [*loaded.document.files, *cells.files],
    )


def _estimates(
    model: Loaded,
    data: Data,
    unknowns: Unknowns,
    fitting: Fitting,
    choice: EngineChoice,
    work: Work,
    budget: Budget,
    workers: Workers,
) -> tuple[Estimates, str]:
    """With a note on the way of fitting."""
    starts = unknowns.starts(fitting.starts if len(unknowns) else 1, work.seed)
    why = ""
    if choice.is_left_open or choice.chosen.gives_a_likelihood:
        trial = max(_SHARE_FOR_A_TRIAL * budget.max_seconds, _LEAST_TRIAL)
        try:
            exact = ExactFit(
                Likelihood(model, data.groups, unknowns),
                trial if choice.is_left_open else budget.seconds_left,
                _MOST_STATES if choice.is_left_open else math.inf,
                budget,
                workers,
            )
        except GhostsensError as error:
            if isinstance(error, Impossible) or not choice.is_left_open:
                raise
            why = (
                "The exact likelihood is out of reach for this model (--engine fsp tries longer, and says "
                "why). "
            )
        else:
            found = exact.estimates(
                model, starts, candidates_for(data.groups, fitting, with_other_times=True)
            )
            return found, "This is by the exact likelihood of the counts, from the master equation."
        horizon = max(group.time for group in data.groups)
        firings = Workload.of(with_plain_events(model.network, PLACES[1]), horizon).firings
        is_affordable = firings < _FIRINGS_IN_A_SECOND * max(budget.max_seconds, DEFAULT_SECONDS)
        choice = EngineChoice(engine=(NATIVE if is_affordable else HYBRID).name)
    if choice.chosen.simulator is None:
        raise GhostsensError(
            f"--engine {choice.engine} cannot fit counts. Use fsp, native, hybrid or copasi."
        )
    is_asked = fitting.design_times or fitting.design_conditions
    candidates = candidates_for(data.groups, fitting, with_other_times=False) if is_asked else []
    found = SimulatedFit(model, data.groups, unknowns, choice, work, budget).estimates(starts, candidates)
    return found, (
        f"{why}The means and covariances of the counts were fitted by simulation with {choice.chosen.title}. "
        "The errors include the noise of that."
    )


class LogLikelihood:
    """The exact log likelihood of some data, as a function. Made by `likelihood`.

    It takes an array in the order of `parameters`, or a dict, which may leave some at their `values`. Where
    the data are impossible, or the model cannot be solved, it is minus infinity. It can be pickled.
    """

    def __init__(self, of: Likelihood) -> None:
        self._likelihood = of
        self._unknowns = unknowns = of.unknowns
        self.parameters = list(unknowns.labels)
        self.values = unknowns.values(unknowns.start)
        of.at(unknowns.start)  # what is wrong at any values is said now

    def __call__(self, values: Sequence[float] | Mapping[str, float] | None = None) -> float:
        return self.with_gradient(values)[0]

    def with_gradient(
        self, values: Sequence[float] | Mapping[str, float] | None = None
    ) -> tuple[float, np.ndarray]:
        """Also the derivatives by the parameters themselves, not by their logs."""
        if values is None or isinstance(values, Mapping):
            given = dict(zip(self.parameters, self.values, strict=True)) | dict(values or {})
            values = list(given.values())
        point = np.asarray(values, dtype=float)
        if point.shape != self.values.shape:
            raise GhostsensError(f"The likelihood takes one value for each of {listed(self.parameters)}.")
        nowhere = -math.inf, np.full(len(point), np.nan)
        if (
            not (point * self._unknowns.signs > 0).all()
            or (point[len(self._unknowns.of_the_model) :] > 1).any()
        ):
            return nowhere
        try:
            with one_thread():
                solution = self._likelihood.at(np.log(np.abs(point)), DEFAULT_SECONDS, closely=True)
        except GhostsensError:
            return nowhere
        if math.isinf(solution.log_likelihood):
            return nowhere
        return solution.log_likelihood, solution.cells @ solution.scores / point


def likelihood(
    model: Any,
    data: Any,
    *,
    parameters: Names = None,
    efficiency: Mapping[str, float] | None = None,
    observe: Names = None,
    **reading: Any,
) -> LogLikelihood:
    """The exact log likelihood and its gradient, for a sampler or an optimiser of your own.

    The arguments are those of `fit`, with any of `load`.
    """
    question = Question.of(parameters=parameters, observe=observe)
    loaded = open_model(load(model, **reading), Reading())
    cells = read_data(data, loaded.network, question.observe)
    unknowns = unknowns_of(loaded.network, question.parameters, Fitting.of(efficiency=efficiency), cells)
    return LogLikelihood(Likelihood(loaded, cells.groups, unknowns))
