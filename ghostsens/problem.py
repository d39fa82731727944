"""A question on a model, which can be answered at any values of its parameters."""

import math
import time
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Generic

import numpy as np

from ghostsens.advice.offers import advising
from ghostsens.core import interrupts
from ghostsens.core.doubts import Doubt
from ghostsens.core.notes import WARNING, Note, Topic
from ghostsens.core.settings import STEADY_START, Question, Reading, Steady, Work
from ghostsens.diagnostics.answer import Answer
from ghostsens.engine_table import Engine, EngineChoice
from ghostsens.ghost_model import ghost_course
from ghostsens.loading.model import Loaded, network_for, with_values
from ghostsens.model.network import Network
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.rewrites.lead_in import with_a_lead
from ghostsens.model.sbml.reader import note_on_a_set_value
from ghostsens.model.timing.event_runner import NoPlaceLeft
from ghostsens.output.provenance import assemble, command_line, in_words, run_facts
from ghostsens.output.result import Result
from ghostsens.output.tables import main_arrays
from ghostsens.preparation import able_engine, led_into_the_steady_state, ready
from ghostsens.runner.budget import Budget
from ghostsens.runner.call import Call, Neighbourhood
from ghostsens.runner.probation import Probation
from ghostsens.runner.scouting import refuse_obstacles
from ghostsens.solvers.ode.mean_field import with_mean_field
from ghostsens.study.study import Study
from ghostsens.succession import Found, Job, Succession

# The centres of neighbourhoods lie on a grid through the model's own values, this factor apart in each.
_GRID_FACTOR = 4.0
_KEPT_NEIGHBOURHOODS = 16  # each holds a pilot, of up to some megabytes
_ON_COPASIS_START = (
    "The file is set to start in the steady state. In COPASI, every run then starts at the fixed point of "
    "the rate equations. Here runs start from the stationary distribution, so they differ from the first "
    "moment, and their mean may be another. --start initial uses the file's initial state instead."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Done(Generic[Found]):
    """What a job has found, and how."""

    found: Found
    model: Loaded
    study: Study
    engine: Engine
    on_the_engine: list[Note]
    on_the_start: list[Doubt]
    facts: dict[str, Any]
    command: str
    seconds: float

    @property
    def network(self) -> Network:
        """As it was loaded, with the notes on the one that was run."""
        return replace(self.model.network, notes=self.study.network.notes)

    def without_notes_on(self, values: Iterable[str]) -> "Done[Found]":
        """Those that the verb itself has set."""
        obvious = {
            note_on_a_set_value(name, value)
            for name, value in self.model.reading.set.items()
            if name in values
        }
        study = copy(self.study)
        study.network = replace(
            study.network, notes=tuple(each for each in study.network.notes if each not in obvious)
        )
        return replace(self, study=study)

    def notes(self, own: Iterable[Note | str]) -> list[str]:
        """For a verb that has no `Answer`."""
        on_the_start = [f"{WARNING}{doubt.reason}." for doubt in self.on_the_start]
        return in_words([*self.on_the_engine, *self.network.notes, *on_the_start, *own], self.network)

    def run(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """Likewise."""
        facts = {**self.facts, **own, "seconds": round(self.seconds, 3)}
        return run_facts(self.network, self.model.checksums, self.engine.name, self.command, facts)


def _sensitivities(study: Study, call: Call, engine: Engine) -> Answer:
    return with_mean_field(engine.answer(study, call))


class Evaluation:
    """The answer at one set of values. Made by `Problem.evaluate`.

    Attributes:
        mean, mean_stderr: [time, observable].
        sensitivity, stderr, status: [time, observable, parameter]. A number that is missing is NaN.
    """

    def __init__(self, done: Done[Answer]) -> None:
        answer = done.found.with_doubts(done.on_the_start).with_remarks(done.on_the_engine, done.facts)
        self._answer = answer
        self._done = done
        arrays = main_arrays(answer)
        self.mean = arrays["mean"][..., 0]
        self.mean_stderr = arrays["mean_stderr"][..., 0]
        self.sensitivity = arrays["sensitivity"]
        self.stderr = arrays["stderr"]
        self.status = arrays["status"]

    def result(self) -> Result:
        """With its tables and its notes, which say why any row is not ok."""
        done = self._done
        return assemble(
            done.network,
            self._answer,
            checksums=done.model.checksums,
            engine=done.engine.name,
            command=done.command,
            started=time.time() - done.seconds,
            inputs=done.model.document.files,
        )

    def __repr__(self) -> str:
        return repr(self.result())


class Problem:
    """A question on a model that is read once, and compiled once. Made by `prepare`.

    Attributes:
        times, observables, parameters: The axes of its evaluations. A steady state has the time infinity.
        values: That of each of those parameters in the model.
    """

    def __init__(
        self, model: Loaded, question: Question, choice: EngineChoice, work: Work, steady: Steady
    ) -> None:
        self._model = model
        self._question = question
        self._choice = choice
        self._work = work
        self._steady = steady
        self._neighbourhoods: OrderedDict[tuple[tuple[str, float], ...], Neighbourhood] = OrderedDict()
        self._kept_for_all: dict[Any, Any] = {}

    @property
    def times(self) -> np.ndarray:
        return self._own_study.shown_times.copy()

    @property
    def observables(self) -> list[str]:
        return _labels(self._own_study.observables)

    @property
    def parameters(self) -> list[str]:
        return _labels(self._own_study.parameters)

    @property
    def values(self) -> dict[str, float]:
        return {parameter.label: parameter.value for parameter in self._own_study.parameters}

    def refuse_if_faulty(self) -> None:
        """Raises now what every evaluation would. It is no part of the public interface."""
        able_engine(self._choice, self._own_study.network)

    def evaluate(
        self,
        values: Mapping[str, float] | None = None,
        *,
        precision: float | None = None,
        max_seconds: float | None = None,
        events: float | None = None,
        runs: int | None = None,
        seed: int | None = None,
        workers: int | None = None,
    ) -> Evaluation:
        """The answer at some values, as `transient` or `steady_state` would give it with `set=values`.

        Each call starts from the values that the problem was prepared with. The other options are those of
        `steady_state`, and replace any that `prepare` was given.
        """
        started = time.time()
        changes = Reading.of(set=values).set
        own_work = Work.of(
            precision=precision, max_seconds=max_seconds, events=events, runs=runs, seed=seed, workers=workers
        )
        return self.answer(changes, self._work.updated(own_work), started, as_one_of_many=True)

    def answer(
        self, values: Mapping[str, float], work: Work, started: float, as_one_of_many: bool = False
    ) -> Evaluation:
        """The sensitivities. Like `do`, it is no part of the public interface."""
        return Evaluation(
            self.do(Job(self._question.verb, _sensitivities), values, work, started, as_one_of_many)
        )

    def do(
        self,
        job: Job[Found],
        values: Mapping[str, float],
        work: Work,
        started: float,
        as_one_of_many: bool = False,
    ) -> Done[Found]:
        """What all verbs are built on.

        Args:
            started: When the time limit began, as time.time().
            as_one_of_many: Keep the axes of the problem, and share what can be shared with nearby values.
        """
        model = with_values(self._model, values)
        work = work.seeded()
        with (
            interrupts.listening(),
            advising(model, self._question, work, self._steady, job.verb, job.settings),
        ):
            for places in PLACES:
                try:
                    return self._do(job, model, work, started, places, as_one_of_many)
                except NoPlaceLeft:
                    if places == PLACES[-1]:
                        raise
        raise AssertionError("the last attempt returns or raises")

    def _do(
        self, job: Job[Found], model: Loaded, work: Work, started: float, places: int, as_one_of_many: bool
    ) -> Done[Found]:
        interrupts.hold(False)
        question = self._question
        network = self._network(model)
        starts_steady = model.reading.start == STEADY_START and not question.steady

        def study_of(network: Network, choice: EngineChoice) -> Study:
            study = Study(
                ready(network, question, choice, places), question, has_parameters=job.has_parameters
            )
            return self._with_the_own_axes(study) if as_one_of_many else study

        # For the choice of an engine, any lead will do.
        as_it_stands = study_of(with_a_lead(network, 1.0) if starts_steady else network, self._choice)

        def attempt(choice: EngineChoice, probation: Probation | None) -> Done[Found]:
            study = as_it_stands
            on_the_start: list[Doubt] = []
            if starts_steady:
                for_the_pilot = Work(seed=work.seed, max_seconds=work.max_seconds, progress=False)
                with closing(Budget(for_the_pilot, 1, started, probation)) as budget:
                    led, on_the_start = led_into_the_steady_state(
                        network, question, choice, budget, places, job.slowdown
                    )
                if model.document.origin.starts_steady:
                    led = replace(led, notes=(*led.notes, Note(Topic.START, _ON_COPASIS_START)))
                study = study_of(led, choice)
            elif choice.chosen.in_particles != self._choice.chosen.in_particles:
                study = study_of(network, choice)
            call = Call(
                work=work,
                steady=self._steady,
                started=started,
                estimator=choice.estimator,
                simulator=choice.simulator,
                faster_engine=choice.chosen.faster,
                ghost_course=partial(ghost_course, model, study.question),
                neighbourhood=self._neighbourhood(model) if as_one_of_many else None,
                probation=probation,
            )
            found = job.do(study, call, choice.chosen)
            facts = {"algorithm": choice.algorithm} if choice.chosen.algorithms else {}
            settings = [model.reading, study.question, *job.settings, choice, work, self._steady]
            return Done(
                found=found,
                model=model,
                study=study,
                engine=choice.chosen,
                on_the_engine=[],
                on_the_start=on_the_start,
                facts=facts | ({"start": STEADY_START} if starts_steady else {}),
                command=command_line(job.verb, [model.document.label], settings),
                seconds=time.time() - started,
            )

        done, notes = Succession(job, model, as_it_stands, self._choice, work, self._steady, attempt).run()
        return replace(done, on_the_engine=notes)

    def _network(self, model: Loaded) -> Network:
        network = network_for(model, self._question.parameters)
        if self._choice.chosen.in_particles:
            refuse_obstacles(network)
        return network

    def _study(self, network: Network, places: int = PLACES[0]) -> Study:
        return Study(ready(network, self._question, self._choice, places), self._question)

    @cached_property
    def _own_study(self) -> Study:
        """At the values that the problem was prepared with."""
        with advising(self._model, self._question, self._work, self._steady):
            return self._study(self._network(self._model))

    def _with_the_own_axes(self, study: Study) -> Study:
        """Other values may have other defaults, as when they move an event past the last time."""
        if (_labels(study.observables), _labels(study.parameters)) == (self.observables, self.parameters):
            return study
        question = replace(self._question, observe=tuple(self.observables), parameters=tuple(self.parameters))
        return Study(study.network_as_loaded, question)

    def _neighbourhood(self, model: Loaded) -> Neighbourhood | None:
        """None if the values have changed more than the size of some constants."""
        own = self._model.network.constants
        now = model.network.constants
        changed = [name for name in now if now[name] != own.get(name) and not math.isnan(now[name])]
        if now.keys() != own.keys() or not all(now[name] * own[name] > 0 for name in changed):
            return None
        steps = {name: round(math.log(now[name] / own[name], _GRID_FACTOR)) for name in changed}
        centre = {name: own[name] * _GRID_FACTOR**step for name, step in steps.items() if step}
        key = tuple(centre.items())
        if key not in self._neighbourhoods:
            self._neighbourhoods[key] = Neighbourhood(
                centre=cache(
                    lambda: self._with_the_own_axes(
                        self._study(self._network(with_values(self._model, centre)))
                    )
                ),
                kept={},
                kept_for_all=self._kept_for_all,
            )
            if len(self._neighbourhoods) > _KEPT_NEIGHBOURHOODS:
                self._neighbourhoods.popitem(last=False)
        self._neighbourhoods.move_to_end(key)
        return self._neighbourhoods[key]

    def __repr__(self) -> str:
        sizes = (
            f"{len(self.times)} times, {len(self.observables)} observables, {len(self.parameters)} parameters"
        )
        return f"<Problem on {self._model.network.name!r}: {sizes}>"


def _labels(named: Sequence[Any]) -> list[str]:
    return [each.label for each in named]
