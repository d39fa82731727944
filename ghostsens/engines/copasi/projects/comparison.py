"""The net under the reading of a COPASI file: our formulas must give COPASI's own values."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ghostsens.engines.copasi.projects.project import EventProbes, Probes
from ghostsens.model.algebra import ZERO, Expr, number
from ghostsens.model.network import Event, Network, Role

# Our values are worked out in states that are nudged by up to this share, and COPASI's must lie among them.
# That forgives rounding in a difference of large terms, and in a comparison whose two sides are equal.
_NUDGE = 1e-5
_NUDGE_OF_A_TRIGGER = 1e-10  # far less, since `X == 3` must hold at 3 particles
_NUDGE_OF_A_CONSTANT = 1e-13  # as rounding would, for terms that cancel whatever the state is
_ROUNDING_OF_THE_LARGEST = 1e-13  # of a formula's values: 1 + tanh(x) has no digits left far below its step
_NUDGED_STATES = 16


class _Claim(NamedTuple):
    """That one of our formulas has certain values."""

    subject: str  # for a message
    ours: Expr
    theirs: np.ndarray  # [probe]; NaN where there is nothing to compare


def difference(written: Network, all_probes: Sequence[Probes]) -> str | None:
    """The first thing in which a network differs from COPASI's model, as a clause; None if there is none.

    Args:
        written: With the laws as written, before any rule of ours, and with the file's own values.
    """
    for probes in all_probes:
        changed = written.constants.keys() & probes.factors.keys()
        network = written.with_constants(
            {name: written.constants[name] * probes.factors[name] for name in changed}
        )
        found = _missing_part(network, probes) or next(_differences(network, probes), None)
        if found:
            return f"{found}, once the parameters are changed" if probes.factors else found
    return None


def _missing_part(network: Network, probes: Probes) -> str | None:
    lost = probes.values.keys() - network.quantities.keys()
    reactions = {name for name, flows in probes.flows.items() if flows}
    lost |= reactions - {channel.reaction for channel in network.channels}
    lost |= probes.rates.keys() - set(network.ids_at(network.flowing))
    events = {name for name, event in probes.events.items() if event.after}
    lost |= events - {event.id for event in network.events}
    return f"'{min(lost)}' or its formula is lost" if lost else None


def _differences(network: Network, probes: Probes) -> Iterator[str]:
    unknown = np.full(len(probes.times), np.nan)
    # Of a remembered initial value, COPASI has no quantity that could be asked.
    states = np.array([probes.values.get(name, unknown) for name in network.state]).reshape(-1, len(unknown))
    yield from _broken(network, list(_claims(network, probes)), states, probes.times, _NUDGE)
    for event in network.events:
        if (theirs := probes.events.get(event.id)) is None:
            continue
        yield from _broken(network, list(_claims_on(event, network, theirs)), states, probes.times, _NUDGE)
        # A fixed delay after a fixed time has become a part of our trigger.
        times = probes.times + (theirs.delay if event.delay == ZERO else 0)
        trigger = _Claim(f"the trigger of event '{event.id}'", event.trigger, theirs.trigger)
        yield from _broken(network, [trigger], states, times, _NUDGE_OF_A_TRIGGER)


def _claims(network: Network, probes: Probes) -> Iterator[_Claim]:
    starts_at_random = any(event.role is Role.RANDOM_START for event in network.events)
    is_first = np.arange(len(probes.times)) == 0
    for position, name in enumerate(network.state):
        if name in probes.values and not starts_at_random:
            first = np.where(is_first, probes.values[name], np.nan)
            yield _Claim(f"the initial value of '{name}'", network.start[position], first)
    for name, values in probes.values.items():
        yield _Claim(f"the value of '{name}'", network.quantities[name], values)
    for position, rate in network.rate_rules:
        name = network.state[position]
        yield _Claim(f"the rate of '{name}'", rate, probes.rates[name])
    for channel in network.channels:
        steps = {network.state[position]: step for position, step in channel.change}
        flows = probes.flows[channel.reaction]
        for name in sorted(steps.keys() | flows.keys()):
            yield _Claim(
                f"the rate at which reaction '{channel.reaction}' changes '{name}'",
                number(steps.get(name, 0)) * channel.law,
                flows.get(name, np.zeros(len(is_first))),
            )


def _claims_on(event: Event, network: Network, theirs: EventProbes) -> Iterator[_Claim]:
    yield _Claim(f"the priority of event '{event.id}'", event.priority, theirs.priority)
    if event.delay != ZERO:
        yield _Claim(f"the delay of event '{event.id}'", event.delay, theirs.delay)
    new_values = {network.state[position]: value for position, value in event.assignments}
    for name, values in theirs.after.items():
        ours = new_values.get(name, network.quantities[name])
        yield _Claim(f"the value to which event '{event.id}' sets '{name}'", ours, values)


def _broken(
    network: Network, claims: Sequence[_Claim], states: np.ndarray, times: np.ndarray, nudge: float
) -> Iterator[str]:
    """A clause for each claim that fails. `states` is [variable, probe]."""
    claims = [claim for claim in claims if network.positions_in(claim.ours).isdisjoint(network.draws)]
    if not claims:
        return
    program = network.compile([claim.ours for claim in claims])
    random = np.random.default_rng(0)
    ours = np.empty((len(claims), _NUDGED_STATES, len(times)))
    for trial in range(_NUDGED_STATES):
        size = min(trial, 1)  # the first is as it stands
        constants = program.constants * (
            1 + size * _NUDGE_OF_A_CONSTANT * random.uniform(-1, 1, program.constants.shape)
        )
        factors = 1 + size * nudge * random.uniform(-1, 1, (len(states) + 1, 1))
        ours[:, trial] = replace(program, constants=constants)(states * factors[1:], times * factors[0])
    theirs = np.array([claim.theirs for claim in claims])
    with np.errstate(invalid="ignore"):
        largest = np.max(np.abs(theirs), axis=1, keepdims=True, where=np.isfinite(theirs), initial=0)
        margin = nudge * np.abs(theirs) + _ROUNDING_OF_THE_LARGEST * largest
        lowest, highest = np.fmin.reduce(ours, axis=1), np.fmax.reduce(ours, axis=1)
        is_apart = (theirs < lowest - margin) | (theirs > highest + margin)
    for index, probe in np.argwhere(is_apart):
        where = f"in a trial state at time {times[probe]:g}" if probe else "at the start"
        yield (
            f"{claims[index].subject} is {theirs[index, probe]:.6g} in COPASI and "
            f"{ours[index, 0, probe]:.6g} here, {where}"
        )
