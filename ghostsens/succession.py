"""Without --engine, the first engine that can do the job gets it. See docs/settings.md."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

from ghostsens.advice.offers import refuse_doubtful_units, to_a_cells_size
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.options import Settings
from ghostsens.core.settings import DEFAULT_PRECISION, DEFAULT_SECONDS, Steady, Work
from ghostsens.core.wording import roughly
from ghostsens.engine_table import COPASI, HYBRID, LNA, NATIVE, Engine, EngineChoice
from ghostsens.estimators.simulation import needs_every_firing
from ghostsens.loading.model import Loaded
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.output.provenance import command_line
from ghostsens.preparation import able_engine, lacking, with_plain_events
from ghostsens.runner.budget import USUAL_RUNS
from ghostsens.runner.call import Call
from ghostsens.runner.probation import Outlook, Probation, TooSlow
from ghostsens.runner.scouting import LARGEST_COUNT, WrongSize
from ghostsens.solvers.ode.workload import Workload
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

# With room for fewer runs, an engine has never reached a useful precision. The last one is the last with an
# error bar, and so is given every chance.
_FEWEST_RUNS = {COPASI.name: 1000, NATIVE.name: 300, HYBRID.name: 24}
_FIRINGS_WORTH_STEPS = 3e4  # a shorter run is cheaper to fire than to step through
_FINEST_APPROXIMATION = 0.02  # an exact result with this error is not given up for a finer one that is not
_USELESS = 1.0  # a typical error as large as the slopes; the rate equations then say more
_NOISELESS_COUNT = 1e7  # the noise of so many particles is far below any precision
_SECONDS_FOR_A_FIRING = 2.5e-8  # natively, in a model of usual size
_MOST_NATIVE_GAIN = 100  # over COPASI, in speed
_LONGEST_WAIT = 30 * 86_400  # seconds

Found = TypeVar("Found")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Job(Generic[Found]):
    """What a verb wants of an engine.

    Attributes:
        do: If the call has a probation, this raises TooSlow where it would fail that.
        settings: The verb's own, for its command.
        goal: As in "COPASI would not ...". By default, it is to reach the precision.
        has_parameters: Whether its study needs any.
        may_solve: Whether the rate equations will do as a last resort.
        slowdown: How many times slower the model may be at the other values that it is run at.
    """

    verb: str
    do: Callable[[Study, Call, Engine], Found]
    settings: tuple[Settings, ...] = ()
    goal: str = ""
    has_parameters: bool = True
    may_solve: bool = True
    slowdown: float = 1.0


@dataclass(frozen=True, eq=False)
class Succession(Generic[Outcome]):
    """Attributes:
    study: In particles, unless the engine that was named has none.
    attempt: Does the job on an engine, which may be on probation.
    """

    job: Job[Any]
    model: Loaded
    study: Study
    choice: EngineChoice
    work: Work
    steady: Steady
    attempt: Callable[[EngineChoice, Probation | None], Outcome]

    def run(self) -> tuple[Outcome, list[Note]]:
        """With notes on the engine that ran."""
        first, notes = able_engine(self.choice, self.study.network, self.work)
        if not self.choice.is_left_open or not (first.chosen.simulator and first.chosen.is_exact):
            return self.attempt(first, None), notes
        bar = Outlook(self._precision, 0.0)
        outcome: Outcome | GhostsensError | None = None
        if first.chosen.faster:
            outcome = self._tried(COPASI, bar, lambda: True)
            if not isinstance(outcome, GhostsensError):
                return outcome, notes
            text = (
                f"COPASI would {self._fall_short}, so the native engine ran it, which is as exact. "
                "--engine copasi insists on COPASI."
            )
            notes = [Note(Topic.METHOD, text)]

        bar = Outlook(max(self._precision, _FINEST_APPROXIMATION), 0.0)
        is_hopeless = isinstance(outcome, TooSlow) and self._is_hopeless_natively_too(outcome)
        outcome = TooSlow() if is_hopeless else self._tried(NATIVE, bar, self._is_worth_steps)
        if not isinstance(outcome, GhostsensError):
            return outcome, notes
        refuse_doubtful_units(self.model, self._load)
        return self._approximately(outcome) or (self._untried(NATIVE), notes)

    def _is_hopeless_natively_too(self, in_copasi: TooSlow) -> bool:
        """By the length of a run alone. Setting the native engine up for a trial can take many seconds."""
        seconds = in_copasi.seconds / _MOST_NATIVE_GAIN * _FEWEST_RUNS[NATIVE.name] / USUAL_RUNS
        is_by_length = math.isinf(in_copasi.outlook.worst) and math.isfinite(seconds)
        return (
            is_by_length and seconds > (self.work.max_seconds or DEFAULT_SECONDS) and self._is_worth_steps()
        )

    def _approximately(self, exact: GhostsensError) -> tuple[Outcome, list[Note]] | None:
        """None if the native engine is the best after all. `exact` says why that gave way."""
        if not self._may_approximate:
            return None
        if self._is_noiseless and self._load.largest_count > LARGEST_COUNT:  # past that, no engine counts
            return self._untried(LNA), self._notes(LNA, exact)

        exact_error = exact.outlook.typical if isinstance(exact, TooSlow) else math.inf
        to_beat = exact_error if exact_error > self._precision else 0.0
        exact_is_useful = exact_error < _USELESS
        bar = Outlook(self._precision, to_beat if exact_is_useful else _USELESS)
        outcome = self._tried(HYBRID, bar, lambda: exact_is_useful or self._has_rate_equations)
        if not isinstance(outcome, GhostsensError):
            return outcome, self._notes(HYBRID, exact)
        if exact_is_useful:
            return None
        if not self._has_rate_equations:
            raise outcome
        return self._untried(LNA), self._notes(LNA, exact)

    def _tried(
        self, engine: Engine, bar: Outlook, has_a_successor: Callable[[], bool]
    ) -> Outcome | GhostsensError:
        """Or why the engine gave way. Under fixed work, one does so only if it cannot run the model."""
        probation = Probation(bar=bar, fewest_runs=_FEWEST_RUNS[engine.name], has_a_successor=has_a_successor)
        try:
            return self.attempt(self._on(engine), None if self.work.is_fixed else probation)
        except (TooSlow, WrongSize) as error:
            if isinstance(error, TooSlow) and (self.work.is_fixed or not has_a_successor()):
                raise
            logger.info("The %s engine gives way: %s", engine.name, getattr(error, "outlook", error))
            return error

    def _untried(self, engine: Engine) -> Outcome:
        return self.attempt(self._on(engine), None)

    def _on(self, engine: Engine) -> EngineChoice:
        return replace(self.choice, engine=engine.name)

    @property
    def _precision(self) -> float:
        return self.work.precision or DEFAULT_PRECISION

    @property
    def _fall_short(self) -> str:
        if self.work.is_fixed:
            return "never finish"
        goal = self.job.goal or f"reach a precision of {self._precision:g}"
        return f"not {goal} in {self.work.max_seconds or DEFAULT_SECONDS:g} s"

    @cached_property
    def _load(self) -> Workload:
        return Workload.of(with_plain_events(self.model.network, PLACES[1]), self.study.question.horizon)

    @property
    def _may_approximate(self) -> bool:
        return not needs_every_firing(self.study.question, self.steady, self.choice.estimator)

    def _is_worth_steps(self) -> bool:
        return self._may_approximate and self._load.firings > _FIRINGS_WORTH_STEPS

    @cached_property
    def _has_rate_equations(self) -> bool:
        """Whether those can answer all of the question. They know no probabilities."""
        study = self.study
        asks_for_a_chance = study.distribution or study.asks_for_a_chance.any()
        never_settles = study.question.steady and (self._load.future.period or study.network.cycle)
        is_unable = asks_for_a_chance or never_settles or lacking(LNA, study.network)
        return self.job.may_solve and not is_unable and self.choice.estimator == "auto"

    @property
    def _is_noiseless(self) -> bool:
        return self._has_rate_equations and self._load.least_count > _NOISELESS_COUNT

    def _notes(self, engine: Engine, exact: GhostsensError) -> list[Note]:
        notes = []
        if self._is_noiseless or (not self.job.may_solve and self._load.least_count > _NOISELESS_COUNT):
            text = (
                f"these are the {'sensitivities' if self.job.may_solve else 'courses'} of the rate "
                f"equations: with {roughly(self._load.least_count, 1)} particles or more of each species, "
                "noise cannot "
                "matter. To see its effect in a cell, say how many molecules that holds, as in "
                f"{to_a_cells_size(self.model, self._load)}."
            )
            notes.append(Note(Topic.SIZE, text, warning=True))
        simulating = "Firing every reaction" if engine.simulator else "Simulation"
        text = f"{simulating} would {self._fall_short}, so {engine.title} ran it."
        return [*notes, Note(Topic.METHOD, f"{text} {self._on_an_exact_result(exact)}")]

    def _on_an_exact_result(self, exact: GhostsensError) -> str:
        seconds = exact.seconds if isinstance(exact, TooSlow) else math.inf
        if isinstance(exact, TooSlow) and math.isinf(seconds):  # its trial had no error yet to judge by
            seconds = USUAL_RUNS * self._load.firings * _SECONDS_FOR_A_FIRING
        if seconds > _LONGEST_WAIT:
            return "No exact engine, not even --engine native, would finish at this size."
        limit = float(f"{2 * max(seconds, self.work.max_seconds or DEFAULT_SECONDS):.1g}")
        work = Work(precision=self.work.precision, max_seconds=limit)
        question = self.study.question
        settings = [self.model.reading, question, *self.job.settings, self._on(NATIVE), work, self.steady]
        return f"For an exact result: {command_line(self.job.verb, [self.model.document.label], settings)}"
