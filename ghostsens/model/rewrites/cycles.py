"""Models that go on depending on time in their steady state. See "Cycles" in docs/method.md.

That steady state is the average over the cycle. With a variable in place of the time, the state says where in
its cycle a run is, and the model is like any other that has no time in it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ghostsens.core.errors import no_steady_state
from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Cycle, Network
from ghostsens.model.timing.timetable import Timetable, moments_in_time

_CLOCK = "the time"  # no id has a space
_ANY_VALUE = al.number(0.37)  # stands in for a part of a law that only goes to and fro
_TRIAL_TIMES = np.geomspace(1e-3, 1e6, 10)  # the unit of time may be anything


def with_a_clock(network: Network) -> Network:
    """The network with a `cycle`, if it never stops depending on time. Refuses one with a trend."""
    timetable = Timetable(network)
    if math.isfinite(timetable.last_step()):
        return network
    if _has_a_trend(network):
        raise no_steady_state("its rates go on depending on time, and do not repeat")

    fixed_steps = [
        al.value_of(time, network.constants) for time in timetable.step_times if not al.varies(time)
    ]
    last_step = max([0.0, *filter(math.isfinite, fixed_steps)])
    moments = moments_in_time(network, math.inf)
    gaps = np.diff(moments[moments >= last_step])
    triggers = [event.trigger for event in network.events]
    period = max([0.0, *gaps, *_periods([*network.rates, *triggers], network)])

    position = len(network.state)
    clock = {TIME: al.state_symbol(_CLOCK)}
    clocked = network.rewritten(lambda expr: al.substitute(expr, clock))
    return replace(
        clocked.with_variables({_CLOCK: ZERO}),
        rate_rules=(*clocked.rate_rules, (position, ONE)),
        quantities={name: al.substitute(expr, clock) for name, expr in network.quantities.items()},
        cycle=Cycle(clocks=(position,), period=float(period), last_step=last_step),
    )


def on_the_clock(network: Network) -> Network:
    """For a simulator: each clock becomes a constant, which is how far it is ahead of the time."""
    assert network.cycle is not None
    clocks = network.cycle.clocks
    rules = tuple((position, rate) for position, rate in network.rate_rules if position not in clocks)
    return replace(network, rate_rules=rules, cycle=None).rewritten(lambda expr: ahead_of_time(expr, network))


def ahead_of_time(expr: Expr, network: Network) -> Expr:
    """The same for one expression of a network with a cycle."""
    assert network.cycle is not None
    return al.substitute(expr, {network.symbols[i]: network.symbols[i] + TIME for i in network.cycle.clocks})


def _has_a_trend(network: Network) -> bool:
    """Whether time changes a rate other than through waves, steps, remainders or the time since an event."""

    def without_repetition(part: Expr) -> Expr | None:
        if TIME not in al.symbols_in(part):
            return part
        if isinstance(part, al.Sin | al.Cos | al.Condition):
            return _ANY_VALUE
        return part.args[0] - _ANY_VALUE if isinstance(part, al.Floor) else None

    stamps = [
        network.symbols[position]
        for position, value in network.assignments
        if TIME in al.symbols_in(value) and position >= len(network.species)
    ]
    levels = [al.rebuild(rate, without_repetition) for rate in network.rates if TIME in al.symbols_in(rate)]
    slopes = [al.derivative(level, dict.fromkeys([TIME, *stamps], ONE)) for level in levels]
    states = np.tile(network.declared_state[:, None] + 1, len(_TRIAL_TIMES))
    changes = network.compile(slopes)(states, _TRIAL_TIMES) * _TRIAL_TIMES
    return bool((np.abs(changes) > ROUNDING * np.abs(network.compile(levels)(states, _TRIAL_TIMES))).any())


def _periods(exprs: list[Expr], network: Network) -> Iterator[float]:
    """Of the waves and remainders of time. Refuses one that speeds up or slows down."""
    for node in set[Expr]().union(*(al.nodes_in(expr, al.Sin, al.Cos, al.Floor) for expr in exprs)):
        slope = al.derivative(node.args[0], {TIME: ONE})
        if TIME in al.symbols_in(slope) and not al.nodes_in(slope, al.Sin, al.Cos):
            raise no_steady_state("a wave in it does not keep its period")
        if frequency := abs(float(network.compile([slope]).at(network.declared_state)[0])):
            yield (1 if isinstance(node, al.Floor) else 2 * math.pi) / frequency
