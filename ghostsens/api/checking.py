"""`check`: what would be done with a model, and what stands in the way."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import Any

from ghostsens.advice.offers import AT_ONCE, advice, advising, seconds_needed
from ghostsens.advice.trial import try_briefly
from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import Question, Reading, Steady, Work
from ghostsens.core.wording import capitalized, counted, each_of, listed, roughly
from ghostsens.engine_table import DEFAULT_ENGINE, EngineChoice
from ghostsens.estimators.coupled.design import has_no_neighbours
from ghostsens.loading.model import Loaded, Names, network_for, open_model
from ghostsens.model.network import Network
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.rewrites.guards import notes_on_guards
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import check_states, drains
from ghostsens.output.model_text import filled_tables
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.text import table_text
from ghostsens.preparation import able_engine, ready, with_plain_events
from ghostsens.runner.scouting import refuse_if_hopeless, refuse_obstacles
from ghostsens.solvers.ode.mean_field import Forecast, forecast
from ghostsens.solvers.ode.oscillation import widest_swing
from ghostsens.solvers.ode.workload import Workload, traces
from ghostsens.study.scores import PathWeights, unreached_cells
from ghostsens.study.study import Study

_MOST_ROWS = 12  # of each list, so that all are about a screen


def check(
    model: Any,
    *,
    times: float | Iterable[float] | None = None,
    observe: Names = None,
    parameters: Names = None,
    engine: str = DEFAULT_ENGINE,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    full: bool = False,
) -> str:
    """A text that says how the model is read, what would be computed, and how many events a run needs.

    Raises what an analysis would raise if the model cannot be run. Long lists are cut short, unless `full`.
    Other options are as in `transient`.
    """
    arguments = dict(locals())
    loaded = open_model(model, Reading.among(arguments))
    question = Question.among(arguments)
    most_rows = sys.maxsize if full else _MOST_ROWS
    names = names_in(loaded.network)
    on_the_model = "\n".join(_on_the_model(loaded.network, most_rows))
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
    yield from _on_the_work(study, choice, load)
    has_a_length = not (question.steady and load.future.growing)
    if traces(network, 1) or (has_a_length and seconds_needed(network, choice, load.firings) > AT_ONCE):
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
        yield f"No plain factor on a rate, and so slower to estimate: {names}"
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


def _on_the_work(study: Study, choice: EngineChoice, load: Workload) -> Iterator[str]:
    """What a run takes. Refuses one that is hopeless, or that goes wrong in a short trial."""
    network = study.network
    future = load.future
    if study.question.steady and future.growing:  # there is no run of any particular length
        refuse_if_hopeless(network, 0.0, float(future.path[0].max()), math.inf, "a run")
        try_briefly(network, choice, load.duration)
        return

    what = f"a run to time {study.horizon:g}"
    if study.question.steady and future.period:
        what = f"a run through a few cycles, to time {roughly(load.duration)},"
    elif study.question.steady:
        what = f"a run until it settles, at about time {roughly(load.duration)},"
    refuse_if_hopeless(network, load.firings, float(future.path.max()), math.inf, what)
    try_briefly(network, choice, load.duration)
    yield f"By the rate equations, {what} takes about {roughly(load.firings, 1)} events."
