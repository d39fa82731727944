"""`check`: what would be done with a model, and what stands in the way."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np

from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.reach import unreached_cells
from ghostsens.analysis.study import Study
from ghostsens.api.loading import Names, open_model
from ghostsens.core.errors import listed
from ghostsens.core.settings import Question, Reading
from ghostsens.engines.simulator import Overrun, Quota, Simulator
from ghostsens.engines.table import EngineChoice
from ghostsens.methods.choice import refuse_if_unable
from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable
from ghostsens.model.validity import check_states, drains
from ghostsens.model.weights import Weights
from ghostsens.output.text import model_tables, table_text
from ghostsens.sampling.scale import COMFORTABLE_EVENTS, refuse_if_hopeless, scale_advice
from ghostsens.theory.mean_field import Forecast, forecast

_MOST_ROWS = 30  # of each list: about a screen
_SLOW_RUN = 30 * COMFORTABLE_EVENTS  # hundreds of such runs take longer than the default time
# The trial, which is to take under a second.
_TRIAL_RUNS = 8
_TRIAL_ROWS = 32
_TRIAL_EVENTS = 1e6


def check(
    model: Any,
    *,
    times: float | Iterable[float] | None = None,
    observe: Names = None,
    parameters: Names = None,
    engine: str = "copasi",
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
) -> str:
    """A text that says how the model is read, what would be computed, and how many events a run needs.

    Raises what an analysis would raise if the model cannot be run. Options are as in `transient`.
    """
    reading = Reading.of(
        set=set, system_size=system_size, counts=counts, laws=laws, one_way=one_way, two_way=two_way
    )
    network = open_model(model, reading).network
    study = Study(network, Question.of(times=times, observe=observe, parameters=parameters))
    choice = EngineChoice.of(engine=engine)
    refuse_if_unable(choice.chosen, network)
    start = Timetable(network).initial_state[:, None]
    check_states(network, start, network.propensities(start, 0.0))

    weights = PathWeights(study)
    future = forecast(study.network, study.horizon)
    lines = [*_on_the_model(network), *_on_the_question(weights), *_on_hazards(study.network, future)]
    if choice.chosen.simulator is not None:
        lines += _on_the_work(study, choice.simulator(study.network, weights.summed), future)
    return "\n".join(lines)


def _on_the_model(network: Network) -> Iterator[str]:
    yield (
        f"{network.name}: {len(network.species)} species, {len(network.channels)} channels, "
        f"{len(network.events)} events"
    )
    for title, table in model_tables(network).items():
        if len(table):
            filled_columns = table.loc[:, table.ne("").any()]
            yield from ["", title, table_text(filled_columns.head(_MOST_ROWS))]
        if len(table) > _MOST_ROWS:
            yield f"... and {len(table) - _MOST_ROWS} more"
    yield ""


def _on_the_question(weights: PathWeights) -> Iterator[str]:
    study = weights.study
    yield f"Observables: {listed((observable.label for observable in study.observables), _MOST_ROWS)}"
    labels = [parameter.label for parameter in study.parameters]
    general = weights.scores.general
    if not general.all():
        yield f"Rate constants: {listed(compress(labels, ~general), _MOST_ROWS)}"
    if general.any():
        yield f"Other parameters, which need every firing: {listed(compress(labels, general), _MOST_ROWS)}"
    reasons = {labels[parameter]: reason for (_, parameter), reason in unreached_cells(study).items()}
    for label, reason in reasons.items():
        yield f"Unsupported: '{label}', because {reason}."


def _on_hazards(network: Network, future: Forecast) -> Iterator[str]:
    for note in network.notes:
        yield f"Note: {note}"
    if suspects := [network.channels[index].label for own in drains(network).values() for index in own]:
        yield (
            f"Note: the rate of {listed(suspects)} does not vanish when its reactant runs out; a run stops "
            "if that happens."
        )
    if future.growing:
        names = listed(network.state[position] for position in sorted(future.growing))
        yield f"{names} grows without bound in the rate equations: use `transient` for what depends on that."


def _on_the_work(study: Study, simulator: Simulator, future: Forecast) -> list[str]:
    """What a run takes. Refuses one that is hopeless, or that goes wrong in a short trial."""
    network = study.network
    duration = future.duration
    if study.question.steady and future.growing:  # there is no run of any particular length
        refuse_if_hopeless(network, 0.0, float(future.path[0].max()), math.inf, "a run")
        _try_briefly(simulator, duration)
        return []

    events = future.events
    what = f"a run to time {study.horizon:g}"
    if study.question.steady:
        relaxation = future.relaxation(range(len(network.species)))
        duration = max(duration, relaxation)
        events = max(events, relaxation * future.rates.sum())
        what = f"a run until it settles, at about time {duration:.2g},"
    largest = float(future.path.max())
    refuse_if_hopeless(network, events, largest, math.inf, what)
    _try_briefly(simulator, duration)

    seconds = events * simulator.event_cost
    lines = [f"By the rate equations, {what} takes about {events:.1g} events ({seconds:.1g} s on one core)."]
    if events > _SLOW_RUN:
        advice = scale_advice(network, events, largest)
        lines.append(f"That is slow for the hundreds of runs that are needed. {advice}")
    return lines


def _try_briefly(simulator: Simulator, duration: float) -> None:
    """Negative counts and NaN rates only show in a run."""
    network = simulator.network
    simulator = simulator.with_weights(Weights.of(network, []))
    starts = np.tile(simulator.timetable.initial_state, (_TRIAL_RUNS, 1))
    times = np.tile(np.linspace(0, duration or 1.0, _TRIAL_ROWS + 1)[1:], (_TRIAL_RUNS, 1))
    simulator.begin(1, Quota(events=_TRIAL_EVENTS))
    try:
        states = simulator.sample(starts, 0.0, times).states.reshape(len(network.state), -1)
    except Overrun:
        return
    check_states(network, states, network.propensities(states, times.ravel()))
