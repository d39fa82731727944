"""A start in the steady state, as a run that leads into it. See docs/models.md.

The weights and the pairs cover that run too, so a sensitivity includes the change of the start.
"""

from dataclasses import replace

import numpy as np

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Event, Network


def before_time_zero(network: Network) -> Network:
    """The network that leads into the start: time stands still at 0, and no event waits for it."""
    untimed = tuple(event for event in network.events if not _is_timed(event))
    return replace(network, events=untimed).rewritten(lambda expr: al.substitute(expr, {TIME: ZERO}))


def with_a_lead(network: Network, lead: float) -> Network:
    """The network that is `before_time_zero` for so long, and then goes on as the original does from 0."""
    network = replace(network, lead=lead)
    has_begun = al.AtLeast(TIME, al.number(lead))

    def shifted(expr: Expr) -> Expr:
        return al.Choose(has_begun, after_the_lead(network, expr), al.substitute(expr, {TIME: ZERO}))

    events = []
    for event in network.events:
        trigger = event.trigger
        # Until then, a timed trigger has the value that it is said to have before time 0.
        if _is_timed(event) and event.starts_true:
            trigger = al.Either(al.Above(al.number(lead), TIME), after_the_lead(network, trigger))
        elif _is_timed(event):
            trigger = al.Both(has_begun, after_the_lead(network, trigger))
        events.append(replace(event.rewritten(shifted), trigger=trigger))
    return replace(network.rewritten(shifted), events=tuple(events))


def after_the_lead(network: Network, expr: Expr) -> Expr:
    """The expression with its time counted from the end of the network's lead.

    Subtracting a long lead loses more digits than a comparison or a floor forgives. So the lead's part is
    added back inside those, which leaves their value as it is, and makes their tolerance that of the clock.
    """
    if not network.lead:
        return expr

    def part_of_the_lead(line: Expr) -> float:
        slope = al.derivative(line, {TIME: ONE})
        return 0.0 if al.varies(slope) else abs(al.value_of(slope, network.constants)) * network.lead

    def shifted(node: Expr) -> Expr | None:
        if node == TIME:
            return TIME - al.number(network.lead)
        if not isinstance(node, al.Above | al.AtLeast | al.Floor) or TIME not in al.symbols_in(node):
            return None
        args = [al.rebuild(arg, shifted) for arg in node.args]
        if isinstance(node, al.Floor):
            whole = al.number(np.ceil(part_of_the_lead(node.args[0])))
            return al.Floor(args[0] + whole) - whole
        part = al.number(part_of_the_lead(node.args[0] - node.args[1]))
        return node.func(args[0] + part, args[1] + part)

    return al.rebuild(expr, shifted)


def _is_timed(event: Event) -> bool:
    return TIME in al.symbols_in(event.trigger)
