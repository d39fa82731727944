"""Which engine takes a study, and which methods answer it there."""

import math
from dataclasses import replace

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import DEFAULT_SECONDS, Steady, Work
from ghostsens.core.wording import listed
from ghostsens.engines.table import BASICO, NATIVE, Approach, Engine, EngineChoice
from ghostsens.methods.exact_differences import ExactDifferences
from ghostsens.methods.linear_noise import LinearNoise
from ghostsens.methods.method import Method
from ghostsens.methods.simulation import Simulation
from ghostsens.methods.theory import MasterEquation
from ghostsens.model.cycles import on_the_clock
from ghostsens.model.network import Network
from ghostsens.model.paths import recording_events
from ghostsens.model.timetable import Timetable


def able_engine(choice: EngineChoice, network: Network) -> tuple[EngineChoice, list[Note]]:
    """The chosen engine or, if it is unable and the user has not named it, another; and a note on that."""
    engine = choice.chosen
    why = _why_not(engine, network)
    if why and choice.is_left_open:
        return replace(choice, engine=NATIVE.name), [
            Note(Topic.METHOD, f"{why}, so the native engine ran it.")
        ]
    if why:
        raise GhostsensError(f"{why}. Use --engine {NATIVE.name}.")
    if engine.distrust and (why := engine.distrust()):
        needs_a_simulator = why_no_ghosts(network) or choice.estimator != "auto"
        stand_in = NATIVE if needs_a_simulator else BASICO
        note = Note(Topic.METHOD, f"{why}, so this ran with --engine {stand_in.name}.")
        return EngineChoice(engine=stand_in.name, estimator=choice.estimator), [note]
    return choice, []


def _why_not(engine: Engine, network: Network) -> str | None:
    """Why an engine cannot run a network, as a sentence without its full stop."""
    if engine.approach is Approach.EXPORT:
        return why_no_ghosts(network)
    if not engine.continuous_time:
        timetable = Timetable(on_the_clock(network) if network.cycle else network)
        if what := timetable.what_flows():
            return f"{what}, which {engine.title} cannot simulate exactly"
    if engine.approach is Approach.SIMULATION:
        return None
    has_states = engine.approach is Approach.MASTER_EQUATION
    if not has_states and recording_events(network):
        return f"reached(), wait() and cycles() count chance events, which {engine.title} does not have"
    if network.draws:
        return f"The model has random draws, which {engine.title} cannot follow"
    if has_states and network.cycle:
        return f"The model goes on depending on time, so {engine.title} has no steady state for it"
    if has_states and network.due_times:
        return f"The model has events with a delay to remember, which {engine.title} cannot follow"
    return None


def why_no_ghosts(network: Network) -> str | None:
    """Why a network has no ghost model that other simulators run right, in the same form."""
    cause = Timetable(on_the_clock(network) if network.cycle else network).what_flows()
    if network.draws:
        cause = "The model has random draws"
    elif network.due_times:
        cause = "The model has events with a delay to remember"
    elif fractional := [channel.reaction for channel in network.channels if channel.share < 1]:
        cause = f"A stoichiometry of {listed(fractional)} is no whole number"
    elif network.paths:
        cause = "A path observable needs the state after every firing"
    elif network.lead or network.cycle:
        cause = "A run has to be led into its steady state or its cycle"
    return cause and f"{cause}, which a ghost model in COPASI cannot simulate exactly"


def methods_for(engine: EngineChoice, work: Work, steady: Steady, started: float) -> list[Method]:
    """In the order in which they get the cells of a study. The time limit counts from `started`."""
    if engine.chosen.approach is Approach.LINEAR_NOISE:
        return [LinearNoise(started + (work.max_seconds or DEFAULT_SECONDS))]
    if engine.chosen.approach is Approach.MASTER_EQUATION:
        deadline = started + (work.max_seconds or math.inf)
        return [MasterEquation(deadline), ExactDifferences(deadline)]
    return [Simulation(engine=engine, work=work, steady=steady, started=started)]
