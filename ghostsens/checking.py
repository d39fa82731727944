"""`check`: what would be done with a model, and what stands in the way."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from . import options
from .analysis.study import Study
from .api import Names, make_question, make_simulator
from .display import model_tables, table_text
from .engines.simulator import Allowance, Overrun
from .errors import listed
from .exact.mean_field import forecast
from .loading import load
from .model.validity import check_states, drains
from .model.weights import Weights
from .sampling.scouting import COMFORTABLE_EVENTS, refuse_if_hopeless, scale_advice

_MOST_ROWS = 30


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
    model = load(
        model, set=set, system_size=system_size, counts=counts, laws=laws, one_way=one_way, two_way=two_way
    )
    horizon = math.inf if times is None else options.times(times)[-1]
    study = Study(model._network, make_question({"observe": observe, "parameters": parameters}), horizon)
    network = study.network
    engine = options.choice("engine", engine, ("copasi", "native", "fsp"))
    simulator = make_simulator(study, "native" if engine == "native" else "copasi", "direct")
    simulator.check(simulator.timetable.initial_state, 0.0)

    future = forecast(network, horizon)
    relaxation = future.relaxation(range(len(network.species)))
    duration, events = future.duration, future.events
    if times is not None:
        what = f"a run to time {horizon:g}"
    elif future.growing:
        what, events = "", 0.0
    else:
        duration, events = max(duration, relaxation), max(events, relaxation * future.rates.sum())
        what = f"a run until it settles, at about time {duration:.2g},"
    largest = float(future.path[0].max() if not what else future.path.max())
    refuse_if_hopeless(network, events, largest, math.inf, what or "a run")
    _try_briefly(simulator.with_weights(Weights.of(network, [])), duration)

    lines = [
        f"{network.name}: {len(network.species)} species, {len(network.channels)} channels, "
        f"{len(network.events)} events"
    ]
    for title, table in model_tables(model._network).items():
        more = f"\n... and {len(table) - _MOST_ROWS} more" * (len(table) > _MOST_ROWS)
        lines += (
            ["", title, table_text(table.loc[:, table.ne("").any()].head(_MOST_ROWS)) + more]
            if len(table)
            else []
        )
    lines += ["", f"Observables: {listed((o.label for o in study.observables), _MOST_ROWS)}"]
    labels, general = np.array([p.label for p in study.parameters], dtype=object), study.scores.general
    for title, chosen in [
        ("Rate constants", ~general),
        ("Other parameters, which need every firing", general),
    ]:
        if chosen.any():
            lines.append(f"{title}: {listed(labels[chosen], _MOST_ROWS)}")
    reasons = {study.parameters[p].label: reason for (_, p), reason in study.blind.items()}
    lines += [f"Unsupported: '{label}', because {reason}." for label, reason in reasons.items()]
    lines += [f"Note: {note}" for note in network.notes]
    if suspects := [network.channels[c].label for channels in drains(network).values() for c in channels]:
        lines.append(
            f"Note: the rate of {listed(suspects)} does not vanish when its reactant runs out; a run stops "
            "if that happens."
        )
    if future.growing:
        names = listed(network.state[i] for i in sorted(future.growing))
        lines.append(
            f"{names} grows without bound in the rate equations: use `transient` for what depends on that."
        )
    if what:
        lines.append(
            f"By the rate equations, {what} takes about {events:.1g} events "
            f"({events * simulator.event_cost:.1g} s on one core)."
        )
    if events > 30 * COMFORTABLE_EVENTS:
        lines.append(
            f"That is slow for the hundreds of runs that are needed. {scale_advice(network, events, largest)}"
        )
    return "\n".join(lines)


def _try_briefly(simulator: Any, duration: float) -> None:
    """Negative counts and NaN rates only show in a run."""
    start = simulator.timetable.initial_state
    times = np.tile(np.linspace(0, duration or 1.0, 33)[1:], (8, 1))
    simulator.begin(1, Allowance(events=1e6))
    try:
        states = simulator.sample(np.tile(start, (8, 1)), 0.0, times).states.reshape(len(start), -1)
    except Overrun:
        return
    check_states(simulator.network, states, simulator.network.propensities(states, times.ravel()))
