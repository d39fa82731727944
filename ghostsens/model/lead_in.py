"""A start in the steady state, as a run that leads into it. See docs/models.md.

The weights and the pairs cover that run too, so a sensitivity includes the change of the start.
"""

from dataclasses import replace

from ghostsens.model.algebra import (
    TIME,
    ZERO,
    Above,
    AtLeast,
    Both,
    Choose,
    Either,
    Expr,
    number,
    substitute,
    symbols_in,
)
from ghostsens.model.network import Event, Network


def before_time_zero(network: Network) -> Network:
    """The network that leads into the start: time stands still at 0, and no event waits for it."""
    untimed = tuple(event for event in network.events if not _is_timed(event))
    return replace(network, events=untimed).rewritten(lambda expr: substitute(expr, {TIME: ZERO}))


def with_a_lead(network: Network, lead: float) -> Network:
    """The network that is `before_time_zero` for so long, and then goes on as the original does from 0."""
    has_begun = AtLeast(TIME, number(lead))

    def shifted(expr: Expr) -> Expr:
        return Choose(has_begun, since(lead, expr), substitute(expr, {TIME: ZERO}))

    events = []
    for event in network.events:
        trigger = event.trigger
        # Until then, a timed trigger has the value that it is said to have before time 0.
        if _is_timed(event) and event.starts_true:
            trigger = Either(Above(number(lead), TIME), since(lead, trigger))
        elif _is_timed(event):
            trigger = Both(has_begun, since(lead, trigger))
        events.append(replace(event.rewritten(shifted), trigger=trigger))
    return replace(network.rewritten(shifted), events=tuple(events), lead=lead)


def since(lead: float, expr: Expr) -> Expr:
    """The expression with its time counted from the end of a lead."""
    return substitute(expr, {TIME: TIME - number(lead)}) if lead else expr


def _is_timed(event: Event) -> bool:
    return TIME in symbols_in(event.trigger)
