"""One analysis, from a loaded model and checked settings to a result."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ghostsens.analysis.study import Study
from ghostsens.api.advice import Offer, offers, offers_text, time_limit
from ghostsens.api.ghosting import ghost_model_of
from ghostsens.api.loading import Loaded, network_for, open_model
from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.options import Settings
from ghostsens.core.settings import STEADY_START, Question, Reading, Steady, TimeCourse, Work
from ghostsens.engines.table import DEFAULT_ENGINE, Approach, EngineChoice
from ghostsens.methods.choice import able_engine, methods_for
from ghostsens.methods.lead import led_into_the_steady_state
from ghostsens.methods.method import Method, answer_by
from ghostsens.methods.preparation import ready
from ghostsens.methods.through_basico import ThroughBasico
from ghostsens.model.delays import PLACES
from ghostsens.model.event_runner import NoPlaceLeft
from ghostsens.output.provenance import assemble, command_line
from ghostsens.output.result import Result
from ghostsens.sampling.scale import WrongSize, refuse_obstacles

_ON_COPASIS_START = (
    "The file is set to start in the steady state. In COPASI, every run then starts at the fixed point of "
    "the rate equations. Here runs start from the stationary distribution, so they differ from the first "
    "moment, and their mean may be another. --start initial uses the file's initial state instead."
)


def compute(
    model: Loaded, question: Question, choice: EngineChoice, work: Work, steady: Steady, started: float
) -> Result:
    """Its time limit counts from `started`, as time.time()."""
    with interrupts.listening(), advising(model, question, work, steady):
        for places in PLACES[:-1]:
            try:
                return _compute(model, question, choice, work.seeded(), steady, started, places)
            except NoPlaceLeft:
                continue
        return _compute(model, question, choice, work.seeded(), steady, started, PLACES[-1])


def _compute(
    model: Loaded,
    question: Question,
    choice: EngineChoice,
    work: Work,
    steady: Steady,
    started: float,
    places: int,
) -> Result:
    interrupts.hold(False)
    network = network_for(model, question.parameters)
    if choice.chosen.approach is not Approach.LINEAR_NOISE:
        refuse_obstacles(network)
    starts_steady = model.reading.start == STEADY_START and not question.steady
    if starts_steady:
        network = led_into_the_steady_state(network, question, choice, work, places, started)
        if model.document.origin.starts_steady:
            network = replace(network, notes=(*network.notes, Note(Topic.START, _ON_COPASIS_START)))
    network = ready(network, question, choice, places)
    study = Study(network, question)
    choice, on_the_engine = able_engine(choice, study.network)

    methods: Sequence[Method]
    if choice.chosen.approach is Approach.EXPORT:
        study, method = _through_basico(model, question, work, steady, started)
        methods = [method]
    else:
        methods = methods_for(choice, work, steady, started)
    answer = answer_by(methods, study)
    answer = answer.with_remarks(on_the_engine, {"start": STEADY_START} if starts_steady else {})

    return assemble(
        replace(model.network, notes=network.notes),
        answer,
        checksums=model.checksums,
        engine=str(choice.engine),
        command=_command(model, question, [model.reading, question, choice, work, steady]),
        started=started,
        inputs=model.document.files,
    )


def _through_basico(
    model: Loaded, question: Question, work: Work, steady: Steady, started: float
) -> tuple[Study, Method]:
    """The study is of the ghost model, read back as `analyze` would."""
    course = TimeCourse(duration=None if question.steady else question.times[-1])
    ghost = ghost_model_of(model, question.parameters, course)
    loaded = open_model(ghost.sbml, Reading())
    assert loaded.layout is not None
    study = Study(loaded.network, replace(question, parameters=tuple(loaded.layout.parameters)))
    method = ThroughBasico(
        sbml=ghost.sbml,
        layout=loaded.layout,
        duration=ghost.duration,
        intervals=ghost.intervals,
        work=work,
        steady=steady,
        started=started,
    )
    return study, method


@contextmanager
def advising(model: Loaded, question: Question, work: Work, steady: Steady) -> Iterator[None]:
    """Adds commands that work to the refusal of a model's size."""
    try:
        yield
    except WrongSize as error:
        raise GhostsensError(f"{error} {advice(model, question, work, steady)}") from None


def advice(model: Loaded, question: Question, work: Work, steady: Steady) -> str:
    def command(offer: Offer) -> str:
        choice = EngineChoice(engine=offer.engine or DEFAULT_ENGINE)
        own_work = Work(precision=work.precision, seed=work.seed, max_seconds=time_limit(offer))
        return _command(model, question, [question, offer.reading, choice, own_work, steady])

    return offers_text(offers(model, math.inf if question.steady else question.times[-1]), command)


def _command(model: Loaded, question: Question, settings: Sequence[Settings]) -> str:
    return command_line("steady" if question.steady else "transient", [model.document.label], settings)
