"""How long a run must be led into the steady state. See "Starting in the steady state" in docs/models.md."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from ghostsens.analysis.doubts import Cause
from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import Question, Work
from ghostsens.engines.simulator import Overrun
from ghostsens.engines.table import NATIVE, Approach, EngineChoice
from ghostsens.methods.choice import able_engine
from ghostsens.methods.preparation import for_particles, with_plain_events
from ghostsens.model.lead_in import before_time_zero, with_a_lead
from ghostsens.model.network import Network
from ghostsens.model.weights import Weights
from ghostsens.sampling.budget import Budget
from ghostsens.sampling.scouting import Scout
from ghostsens.sampling.steady.pilot import SteadyPilot
from ghostsens.sampling.tasks import one_thread
from ghostsens.sampling.workers import Workers

# After the rate equations have come within 5% of their end. What is then left of a slope is under 1e-6 of it.
_RELAXATIONS = 14


def led_into_the_steady_state(
    network: Network, question: Question, choice: EngineChoice, work: Work, places: int, started: float
) -> Network:
    """The network with a `lead`, and a note on it. `places` is as in `without_delays`."""
    from ghostsens.theory.mean_field import forecast  # its solvers take a second to import

    frozen = with_plain_events(before_time_zero(network), places)
    study = _steady_study(frozen, Study(with_plain_events(network, places), question))
    future = forecast(frozen)
    arrival = future.duration
    in_the_model = study.links.relevant.intersection(range(len(frozen.state)))  # not what paths have added
    relaxation = future.relaxation(in_the_model)
    if choice.chosen.approach is Approach.LINEAR_NOISE:
        if future.period or future.growing & study.links.relevant:
            raise _no_start("the rate equations oscillate, or grow without bound")
    else:
        pilot = _settled_pilot(Study(for_particles(frozen, math.inf), study.question), choice, work, started)
        arrival = min(arrival, pilot.settled)
        relaxation = max(relaxation, pilot.slowest)

    lead = float(f"{arrival + _RELAXATIONS * relaxation:.2g}") or 1.0
    text = (
        f"Runs start in the steady state: each first runs for a time of {lead:g} from the initial state, "
        "while the model's clock stands at 0. A sensitivity includes the change of that start."
    )
    return replace(with_a_lead(network, lead), notes=(*network.notes, Note(Topic.START, text)))


def _steady_study(frozen: Network, asked: Study) -> Study:
    """On the network before time 0, of all that must have settled by then for what is `asked`."""
    question = Question(observe=tuple(asked.question.named), parameters=asked.question.parameters)
    try:
        study = Study(frozen, question)
    except GhostsensError:  # an observable has no steady state, as one of the time or of a path has none
        study = Study(frozen, replace(question, observe=()))
    # A step or a timed law may bring a species into play that had no say before.
    matter = set(asked.network.ids_at(asked.links.relevant)) & frozen.quantities.keys()
    moving = {position for channel in frozen.channels for position, _ in channel.change} | frozen.flowing
    latecomers = [name for name in frozen.ids_at(moving - study.links.relevant) if name in matter]
    if not latecomers:
        return study
    labels = [observable.label for observable in study.observables]
    return Study(frozen, replace(question, observe=(*labels, *latecomers)))


def _settled_pilot(study: Study, choice: EngineChoice, work: Work, started: float) -> SteadyPilot:
    if choice.chosen.simulator is None:
        choice = EngineChoice(engine=NATIVE.name)
    choice, _ = able_engine(choice, study.network)
    simulator = choice.simulator(study.network, Weights.of(study.network, []))
    own_work = Work(seed=work.seed, max_seconds=work.max_seconds, progress=False)
    with closing(Budget(own_work, 1, started)) as budget, closing(Workers(1)) as workers, one_thread():
        pilot = SteadyPilot(study, Scout(simulator, budget, workers), budget)
        try:
            pilot.settle(burn_in=None)
        except Overrun:
            raise _no_start("the time ran out on the way there") from None
    if np.isinf(pilot.relaxation).any():
        raise _no_start("the model relaxes too slowly for the time allowed, or not at all")
    for doubt in pilot.doubts():
        # Where chance decides the steady state, runs from the initial state get it right.
        if doubt.rows.any() and (doubt.cause is Cause.UNEXPLORED or pilot.losses.functions):
            raise _no_start(doubt.reason)
    return pilot


def _no_start(why: str) -> GhostsensError:
    return GhostsensError(
        f"Runs cannot start in the steady state: {why}. Give --start initial, or allow more time."
    )
