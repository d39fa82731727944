"""From a model as it was read to the network that engines run, and the engine that can."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from ghostsens.core.doubts import ALL_ROWS, Cause, Doubt
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import DEFAULT_SECONDS, Question, Work
from ghostsens.core.wording import listed
from ghostsens.engine_table import BASICO, HYBRID, NATIVE, Engine, EngineChoice, Feature
from ghostsens.engines.simulator import Overrun
from ghostsens.estimators.likelihood_ratio.steady.pilot import SteadyPilot
from ghostsens.model.network import Network
from ghostsens.model.rewrites.cycles import on_the_clock, with_a_clock
from ghostsens.model.rewrites.delays import PLACES, without_delays
from ghostsens.model.rewrites.draws import with_redraws
from ghostsens.model.rewrites.guards import with_guards
from ghostsens.model.rewrites.lead_in import before_time_zero, with_a_lead
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import drains
from ghostsens.model.weights import Weights
from ghostsens.runner.budget import Budget
from ghostsens.runner.probation import TooSlow
from ghostsens.runner.scouting import Scout
from ghostsens.runner.tasks import one_thread
from ghostsens.runner.workers import Workers
from ghostsens.solvers.ode.mean_field import forecast
from ghostsens.study.study import Study

# The rate equations are negative below this share of a count's peak, or this many particles; less is the
# error of a rough solution.
_NEGATIVE_SHARE = 1e-3
_NEGATIVE_COUNT = 0.01
_ON_WHOLE_PARTICLES = (Topic.ROUNDING, Topic.ROUNDING_EVENT)

# After the rate equations have come within 5% of their end. What is then left of a slope is under 1e-6 of it.
_RELAXATIONS = 14


def able_engine(
    choice: EngineChoice, network: Network, work: Work | None = None
) -> tuple[EngineChoice, list[Note]]:
    """The chosen engine or, if it is unable and the user has not named it, another; and a note on that."""
    engine = choice.chosen
    why = lacking(engine, network)
    seconds = work.max_seconds if work and not work.is_fixed else None
    share_of_the_time = min((seconds or DEFAULT_SECONDS) / DEFAULT_SECONDS, 1)
    # The time for loading goes as the square of the channels.
    if choice.is_left_open and len(network.channels) > engine.most_channels * math.sqrt(share_of_the_time):
        why = why or f"The model has {len(network.channels):,} channels, which {engine.title} is slow to load"
    stand_in = HYBRID if why and lacking(NATIVE, network) else NATIVE
    if why and choice.is_left_open:
        note = Note(Topic.METHOD, f"{why}, so {stand_in.title} ran it.")
        return replace(choice, engine=stand_in.name), [note]
    if why:
        raise GhostsensError(f"{why}. Use --engine {stand_in.name}.")
    if engine.distrust and (why := engine.distrust()):
        needs_a_simulator = lacking(BASICO, network) or choice.estimator != "auto"
        stand_in = NATIVE if needs_a_simulator else BASICO
        note = Note(Topic.METHOD, f"{why}, so this ran with --engine {stand_in.name}.")
        return EngineChoice(engine=stand_in.name, estimator=choice.estimator), [note]
    return choice, []


def lacking(engine: Engine, network: Network) -> str | None:
    """Why an engine cannot run a network, as a sentence without its full stop; None if it can."""
    if not engine.lacks or (engine.lacks is Feature.FLOWING_PEAKS and not network.paths):
        return None
    fractional = [channel.reaction for channel in network.channels if channel.share < 1]
    timetable = Timetable(on_the_clock(network) if network.cycle else network)
    causes = {
        Feature.DRAWS: network.draws and "The model has random draws",
        Feature.DELAYS: network.due_times and "The model has events with a delay to remember",
        Feature.FRACTIONS: fractional and f"A stoichiometry of {listed(fractional)} is no whole number",
        Feature.PATHS: network.paths and "A path observable needs the state after every firing",
        Feature.CHANCE_PATHS: any(kind in ("reached", "cycles") for kind, *_ in network.paths)
        and "reached() and cycles() count chance events",
        Feature.FLOWING_PEAKS: any(network.events[index].creeps for index in timetable.flowing_triggers)
        and "A peak is asked of something that changes between firings",
        Feature.LEAD: network.lead and "A run has to be led into its steady state",
        Feature.CYCLE: network.cycle and "The model goes on depending on time in its steady state",
        Feature.FLOW: timetable.what_flows(with_rates=False),
        Feature.TIMED_RATES: timetable.what_flows(),
    }
    cause = next((cause for feature, cause in causes.items() if cause and feature in engine.lacks), None)
    return f"{cause}, which {engine.title} cannot {engine.verb}" if cause else None


def ready(network: Network, question: Question, choice: EngineChoice, places: int) -> Network:
    """The network that the engine is to run, with the notes that hold for that."""
    network = with_plain_events(network, places)
    if choice.chosen.in_particles:
        return for_particles(network, network.lead + question.horizon)
    notes = [note for note in network.notes if note.topic not in _ON_WHOLE_PARTICLES]
    notes += [
        Note(Topic.UNITS, each.if_ignored, warning=True) for each in network.obstacles if each.if_ignored
    ]
    return replace(network.by_the_laws, notes=tuple(notes))


def with_plain_events(network: Network, places: int = PLACES[0]) -> Network:
    """With events that have no delay and no chance of their own. `places` is as in `without_delays`."""
    return with_redraws(without_delays(network, places))


def for_particles(network: Network, horizon: float) -> Network:
    """A network `with_plain_events`, ready to be run particle by particle. The horizon may be infinite."""
    network = with_guards(network, _staying_positive(network, horizon))
    return with_a_clock(network) if math.isinf(horizon) else network


def _staying_positive(network: Network, horizon: float) -> list[int]:
    if not drains(network):
        return []
    path = forecast(network, horizon).path
    lowest = -_NEGATIVE_SHARE * path.max(axis=0) - _NEGATIVE_COUNT
    return np.flatnonzero(path.min(axis=0) >= lowest).tolist()


def led_into_the_steady_state(
    network: Network,
    question: Question,
    choice: EngineChoice,
    budget: Budget,
    places: int,
    slowdown: float = 1.0,
) -> tuple[Network, list[Doubt]]:
    """The network with a `lead` and a note on it, and any doubts that this is long enough.

    `places` is as in `without_delays`, and `slowdown` is a factor on the lead.
    """
    frozen = with_plain_events(before_time_zero(network), places)
    study = _steady_study(frozen, Study(with_plain_events(network, places), question))
    future = forecast(frozen)
    arrival = future.duration
    in_the_model = study.links.relevant.intersection(range(len(frozen.state)))  # not what paths have added
    relaxation = future.relaxation(in_the_model)
    doubts = []
    if not choice.chosen.in_particles:
        if future.period or future.growing & study.links.relevant:
            raise _no_start("the rate equations oscillate, or grow without bound")
    else:
        pilot = _settled_pilot(Study(for_particles(frozen, math.inf), study.question), choice, budget)
        arrival = min(arrival, pilot.settled)
        relaxation = max(relaxation, pilot.slowest)
        # Where chance decides the steady state, runs from the initial state get it right.
        for doubt in pilot.doubts():
            if doubt.rows.any() and doubt.cause is Cause.UNEXPLORED:
                reason = f"runs may not start in the true steady state, since {doubt.reason}"
                doubts.append(replace(doubt, rows=ALL_ROWS, reason=reason))

    lead = float(f"{slowdown * (arrival + _RELAXATIONS * relaxation):.2g}") or 1.0
    text = (
        f"Runs start in the steady state: each first runs for a time of {lead:g} from the initial state, "
        "while the model's clock stands at 0. A sensitivity includes the change of that start."
    )
    return replace(with_a_lead(network, lead), notes=(*network.notes, Note(Topic.START, text))), doubts


def time_to_settle(network: Network) -> float:
    """By the rate equations alone, while the model's clock stands at 0."""
    return _time_to_settle(with_plain_events(before_time_zero(network)))


def time_to_settle_again(network: Network) -> float:
    """From a start in the steady state, after the model's last change in time."""
    if not network.uses_time:
        return 0.0
    plain = with_plain_events(network)
    return Timetable(plain).steady_clock() + _time_to_settle(plain)


def _time_to_settle(network: Network) -> float:
    future = forecast(network)
    relaxation = future.relaxation(range(len(network.state)))
    return float(f"{future.duration + _RELAXATIONS * relaxation:.2g}") or 1.0


def _steady_study(frozen: Network, asked: Study) -> Study:
    """On the network before time 0, of all that must have settled by then for what is `asked`."""
    question = Question(observe=tuple(asked.question.named), parameters=asked.question.parameters)
    try:
        study = Study(frozen, question)
    except GhostsensError:  # an observable has no steady state, as one of the time or of a path has none
        study = Study(frozen, replace(question, observe=()))
    # A step or a timed law may bring a species into play that had no say before.
    matter = set(asked.network.ids_at(asked.links.relevant)) & frozen.quantities.keys()
    moving = frozen.moved | frozen.flowing
    latecomers = [name for name in frozen.ids_at(moving - study.links.relevant) if name in matter]
    if not latecomers:
        return study
    labels = [observable.label for observable in study.observables]
    return Study(frozen, replace(question, observe=(*labels, *latecomers)))


def _settled_pilot(study: Study, choice: EngineChoice, budget: Budget) -> SteadyPilot:
    if choice.chosen.simulator is None:
        choice = EngineChoice(engine=NATIVE.name)
    choice, _ = able_engine(choice, study.network)
    simulator = choice.simulator(study.network, Weights.of(study.network, []))
    with closing(Workers(1)) as workers, one_thread():
        pilot = SteadyPilot(study, Scout(simulator, budget, workers), budget)
        try:
            pilot.settle(burn_in=None)
            pilot.look_beyond()
        except Overrun:
            raise _no_start("the time ran out on the way there", TooSlow) from None
    if np.isinf(pilot.relaxation).any():
        raise _no_start("the model relaxes too slowly for the time allowed, or not at all", TooSlow)
    for doubt in pilot.losses.doubts(study):
        raise _no_start(doubt.reason)
    return pilot


def _no_start(why: str, kind: type[GhostsensError] = GhostsensError) -> GhostsensError:
    return kind(f"Runs cannot start in the steady state: {why}. Give --start initial, or allow more time.")
