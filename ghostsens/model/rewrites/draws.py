"""Random draws as a part of the state. See "Random draws" in docs/models.md, and quantiles.py."""

from collections.abc import Sequence
from dataclasses import replace

from ghostsens.model.algebra import ZERO, Scramble, number, state_symbol, substitute, varies
from ghostsens.model.network import Event, Network, Role

_MEDIAN = number(0.5)


def with_draws(network: Network, names: Sequence[str]) -> Network:
    """The network with a variable for each uniform number that its starts and events hold.

    Its `start` has the median of each draw, and an event makes the real ones.
    """
    if not names:
        return network
    first = len(network.state)
    medians = {state_symbol(name): _MEDIAN for name in names}
    assignments = tuple((position, value) for position, value in enumerate(network.start) if varies(value))
    events = network.events
    if assignments:
        start = Event(id="random start", trigger=ZERO, assignments=assignments, role=Role.RANDOM_START)
        # Earlier draws may be made from these values.
        events = (start, *events) if network.draws else (*events, start)
    network = replace(network, start=tuple(substitute(value, medians) for value in network.start))
    network = network.with_variables(dict.fromkeys(names, _MEDIAN))
    return replace(network, events=events, draws=(*network.draws, *range(first, len(network.state))))


def with_redraws(network: Network) -> Network:
    """Each event moves on the uniform numbers that it has used. No event may have a delay any more."""
    events = []
    for event in network.events:
        used = network.positions_in(event.priority, *event.values)
        redraws = {at: Scramble(network.symbols[at]) for at in network.draws if at in used}
        events.append(event if event.role is Role.RANDOM_START else event.also_assigning(redraws))
    return replace(network, events=tuple(events))
