"""`check`: what would be done with a model, and what stands in the way."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from ghostsens.advice.offers import advice, advising, refuse_doubtful_units
from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import DEFAULT_SECONDS, Question, Reading, Steady, Work
from ghostsens.core.wording import capitalized, counted, each_of, listed, roughly
from ghostsens.engine_table import DEFAULT_ENGINE, NATIVE, EngineChoice
from ghostsens.engines.simulator import ENGINE_LOCK, Overrun, Quota
from ghostsens.estimators.coupled.design import has_no_neighbours
from ghostsens.loading.model import Loaded, Names, network_for, open_model
from ghostsens.model.network import Network
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.rewrites.guards import notes_on_guards
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import check_states, drains
from ghostsens.model.weights import Weights
from ghostsens.output.model_text import filled_tables
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.text import table_text
from ghostsens.preparation import able_engine, ready, with_plain_events
from ghostsens.runner.budget import USUAL_RUNS
from ghostsens.runner.scouting import (
    LARGEST_COUNT,
    MOST_FIRINGS_IN_A_RUN,
    refuse_if_hopeless,
    refuse_obstacles,
)
from ghostsens.solvers.ode.mean_field import Forecast, forecast
from ghostsens.solvers.ode.oscillation import widest_swing
from ghostsens.solvers.ode.workload import Workload, traces
from ghostsens.study.scores import PathWeights, unreached_cells
from ghostsens.study.study import Study

_MOST_ROWS = 12  # of each list, so that all are about a screen
_SECONDS_TO_SET_UP = 4
# About a second of work.
_TRIAL_RUNS = 32
_TRIAL_FIRINGS = 1e6  # in all
_TRIAL_ROWS = 16


def check(
    model: Any,
    *,
    times: float | Iterable[float] | None = None,
    observe: Names = None,
    parameters: Names = None,
    engine: str = DEFAULT_ENGINE,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    cell_to_cell: Mapping[str, float] | None = None,
    full: bool = False,
) -> str:
    """A text that says how the model is read, what would be computed, and how many events a run needs.

    Raises what an analysis would raise if the model cannot be run. Long lists are cut short, unless `full`.
    Other options are as in `transient`.
    """
    arguments = dict(locals())
    question = Question.among(arguments)
    loaded = open_model(model, Reading.among(arguments), question.horizon)
    most_rows = sys.maxsize if full else _MOST_ROWS
    names = names_in(loaded.network)
    on_the_model = "\n".join(_on_the_model(loaded.network, most_rows))
    if sets := loaded.document.parameter_sets:
        on_the_model += f"\nParameter sets, for --parameter-set: {listed(sets, most_rows)}"
    try:
        with advising(loaded, question, Work(), Steady()):
            lines = _report(loaded, question, EngineChoice.of(engine=engine), most_rows)
            return with_names("\n".join([on_the_model, *lines]), names)
    except GhostsensError as error:
        error.add_note(on_the_model)  # the way out may take an id, or a look at the amounts
        raise


def _report(model: Loaded, question: Question, choice: EngineChoice, most_rows: int) -> Iterator[str]:
    is_in_particles = choice.chosen.in_particles
    if is_in_particles:
        refuse_obstacles(model.network)
    network = ready(network_for(model, question.parameters), question, choice, PLACES[1])
    study = Study(network, question)
    is_left_open = choice.is_left_open
    choice, on_the_engine = able_engine(choice, study.network)
    yield from _on_the_question(PathWeights(study), most_rows)
    for note in [*network.notes, *notes_on_guards(network, None), *study.notes, *on_the_engine]:
        yield f"Note: {note}"

    # The rate equations have no use for a clock in the state.
    plain = with_plain_events(model.network, PLACES[1])
    load = Workload.of(plain, study.horizon)
    if is_in_particles:
        start = Timetable(network).initial_state[:, None]
        check_states(network, start, network.propensities(start, 0.0))
        yield from _on_drains(network)
    yield from _on_the_long_run(plain, load.future, study.question.steady)
    if choice.chosen.simulator is None:
        return
    if is_left_open and _is_beyond_firing(load):
        refuse_doubtful_units(model, load)
    elif choice.chosen.is_exact:
        _try_briefly(study, choice, load)
    if not load.grows_for_ever:
        yield f"By the rate equations, {_a_run(study, load)} takes about {roughly(load.firings, 1)} events."
        yield from _on_the_time(network, choice, load, is_left_open)
    if traces(network):
        yield advice(model, question, Work(), Steady())


def _on_the_model(network: Network, most_rows: int) -> Iterator[str]:
    yield (
        f"{network.name}: {len(network.species)} species, {counted(len(network.channels), 'channel')}, "
        f"{counted(len(network.events), 'SBML event')}"
    )
    if sizes := sorted(set(network.particles_per_unit.values()) - {1}):
        yield f"One unit of substance is {' or '.join(roughly(size, 3) for size in sizes)} particles."
    for title, table in filled_tables(network).items():
        yield from ["", title, table_text(table.head(most_rows))]
        if len(table) > most_rows:
            yield f"... and {len(table) - most_rows} more, which --full shows"
    yield ""


def _on_the_question(weights: PathWeights, most_rows: int) -> Iterator[str]:
    study = weights.study
    yield f"Observables: {listed((observable.label for observable in study.observables), most_rows)}"
    labels = [parameter.label for parameter in study.parameters]
    yield f"Parameters: {listed(labels, most_rows)}"
    if (general := weights.scores.general).any():
        names = listed(compress(labels, general), most_rows)
        yield f"Slower to estimate, as they do not simply multiply a rate: {names}"
    reasons = {index: reason for (_, index), reason in unreached_cells(study).items()}
    for index, reason in reasons.items():
        if why_not := has_no_neighbours(study, index):
            yield f"No sensitivity: '{labels[index]}', because {why_not}."
        else:
            yield f"Needs runs at nearby values: '{labels[index]}', because {reason}."


def _on_drains(network: Network) -> Iterator[str]:
    if suspects := [network.channels[index].label for own in drains(network).values() for index in own]:
        yield (
            f"Note: the rate of {each_of(suspects)} does not vanish when its reactant runs out; a run stops "
            "if that happens."
        )


def _on_the_long_run(network: Network, future: Forecast, steady: bool) -> Iterator[str]:
    long_run = future if future.period or steady else forecast(network)
    if long_run.period:
        yield f"The rate equations oscillate, with a period of about {roughly(long_run.period, 3)}."
        if swing := widest_swing(long_run.path[:, : len(network.species)]):
            name = network.species[swing.position]
            yield f"'{name}' swings from about {roughly(swing.low)} to {roughly(swing.high)} particles."
            cycles = f"cycles({name} > {swing.upper:.15g}, {name} < {swing.lower:.15g})"
            yield f'For the frequency, try --observe "{cycles}".'
    if steady and future.growing:
        names = capitalized(each_of(network.ids_at(future.growing)))
        yield f"{names} grows without bound in the rate equations: use `transient` for what depends on that."


def _is_beyond_firing(load: Workload) -> bool:
    if load.grows_for_ever:  # only the start is sure to be reached
        return bool(load.future.path[0].max() > LARGEST_COUNT)
    return load.firings > MOST_FIRINGS_IN_A_RUN or load.largest_count > LARGEST_COUNT


def _a_run(study: Study, load: Workload) -> str:
    if not study.question.steady:
        return f"a run to time {study.horizon:g}"
    if load.future.period:
        return f"a run through a few cycles, to time {roughly(load.duration)},"
    return f"a run until it settles, at about time {roughly(load.duration)},"


def _try_briefly(study: Study, choice: EngineChoice, load: Workload) -> None:
    """Refuses a model whose runs are hopelessly long, or go wrong."""
    network = study.network
    if load.grows_for_ever:
        refuse_if_hopeless(network, 0.0, float(load.future.path[0].max()), math.inf, "a run")
    else:
        refuse_if_hopeless(network, load.firings, load.largest_count, math.inf, _a_run(study, load))
    if choice.chosen.simulator is None or len(network.channels) > choice.chosen.most_channels:
        choice = EngineChoice(engine=NATIVE.name)
    simulator = choice.simulator(network, Weights.of(network, []))
    runs = int(np.clip(_TRIAL_FIRINGS / 2 / max(load.firings, 1), 1, _TRIAL_RUNS))
    times = np.linspace(0, load.duration or 1.0, _TRIAL_ROWS + 1)[1:]
    starts = simulator.timetable.draw_starts(runs, np.random.default_rng(1))
    with suppress(Overrun), ENGINE_LOCK:
        simulator.begin(1, Quota(firings=_TRIAL_FIRINGS))
        samples = simulator.sample(starts, 0.0, np.tile(times, (runs, 1)))
        states = samples.states.reshape(len(network.state), -1)
        check_states(network, states, network.propensities(states, samples.times.ravel()))


def _on_the_time(network: Network, choice: EngineChoice, load: Workload, is_left_open: bool) -> Iterator[str]:
    if not choice.chosen.is_exact:
        return
    if is_left_open and _is_beyond_firing(load):
        yield "That is too many to fire, so the hybrid engine or the rate equations will answer."
        return
    for engine in dict.fromkeys([choice.chosen.name, *[NATIVE.name] * is_left_open]):
        simulator = EngineChoice(engine=engine).simulator(network, Weights.of(network, []))
        seconds = _SECONDS_TO_SET_UP + USUAL_RUNS * load.firings * simulator.firing_cost
        yield f"With --engine {engine}, the default precision takes about {_in_words(seconds)} on one core."
    if is_left_open and seconds > DEFAULT_SECONDS:
        yield "If the time limit is too short for that, the hybrid engine takes over."


def _in_words(seconds: float) -> str:
    for unit, length in [("days", 86_400), ("hours", 3600), ("minutes", 60)]:
        if seconds >= 2 * length:
            return f"{roughly(seconds / length, 1)} {unit}"
    return f"{roughly(seconds, 1)} seconds"
