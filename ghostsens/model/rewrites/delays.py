"""Delayed events, rewritten as events without delay. See "Time and events" in docs/models.md.

What is pending becomes a part of the state, so that every engine carries it along like any other. A delayed
event has a ring of places. Each holds the time at which one execution is due, and the values to assign then.
"""

from dataclasses import dataclass, replace

import sympy as sp

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Event, Network, Role

# For each event. Every place costs time at every firing, so more are made only once a run needs them.
PLACES = (2, 16, 128)
_FREE = al.number(-1)  # in place of a time
_BEFORE_ALL = al.number(1e300)  # a priority


@dataclass(frozen=True, kw_only=True)
class _Variable:
    position: int
    symbol: Expr


@dataclass(frozen=True, kw_only=True)
class _Place:
    due: _Variable
    values: dict[int, _Variable]  # for the assignments whose value is remembered, by their index

    @property
    def is_taken(self) -> Expr:
        return al.AtLeast(self.due.symbol, ZERO)


def without_delays(network: Network, places: int) -> Network:
    """`places` is how often one event can be pending at once."""
    starts: dict[str, Expr] = {}

    def new_variable(name: str, start: Expr) -> _Variable:
        starts[name] = start
        return _Variable(position=len(network.state) + len(starts) - 1, symbol=al.state_symbol(name))

    events = []
    due_times = []
    for index, event in enumerate(network.events):
        if event.delay == ZERO:
            events.append(event)
            continue
        values = event.values_per_volume
        remembered = [i for i, value in enumerate(values) if event.uses_trigger_values and al.varies(value)]
        ring = []
        # One that is not persistent is dropped before it can be triggered again.
        for place in range(places if event.persistent else 1):
            name = f"place {place} of event {index}"
            due = new_variable(f"time in {name}", _FREE)
            due_times.append(due.position)
            stored = {i: new_variable(f"value {i} in {name}", ZERO) for i in remembered}
            ring.append(_Place(due=due, values=stored))
        events.append(_queueing(event, ring, turn=new_variable(f"turn of event {index}", ZERO)))
        events += [_execution(event, place) for place in ring]
        if not event.persistent:
            freeing = ((ring[0].due.position, _FREE),)
            events.append(Event(event.id, al.Negation(event.trigger), freeing, priority=_BEFORE_ALL))
    if not starts:
        return network
    delays = tuple(event.delay for event in network.events if event.delay != ZERO)
    return replace(
        network.with_variables(starts), events=tuple(events), due_times=tuple(due_times), delays=delays
    )


def _queueing(event: Event, ring: list[_Place], turn: _Variable) -> Event:
    due = al.Choose(al.AtLeast(event.delay, ZERO), TIME + event.delay, sp.nan)
    is_last = al.AtLeast(turn.symbol, al.number(len(ring) - 1))
    assignments = [(turn.position, al.Choose(is_last, ZERO, turn.symbol + ONE))]
    values = event.values_per_volume
    for index, place in enumerate(ring):
        is_its_turn = al.equal(turn.symbol, al.number(index))
        new_time = al.Choose(place.is_taken, sp.nan, due)
        assignments.append((place.due.position, al.Choose(is_its_turn, new_time, place.due.symbol)))
        for which, variable in place.values.items():
            assignments.append((variable.position, al.Choose(is_its_turn, values[which], variable.symbol)))
    return Event(
        id=event.id,
        trigger=event.trigger,
        assignments=tuple(assignments),
        starts_true=event.starts_true,
        priority=_BEFORE_ALL,
        role=Role.QUEUEING,
    )


def _execution(event: Event, place: _Place) -> Event:
    assignments = list(event.assignments)
    for which, variable in place.values.items():
        assignments[which] = (assignments[which][0], variable.symbol * event.volumes[which])
    return Event(
        id=event.id,
        trigger=al.Both(place.is_taken, al.AtLeast(TIME, place.due.symbol)),
        assignments=(*assignments, (place.due.position, _FREE)),
        starts_true=False,
        priority=event.priority,
        persistent=False,
        uses_trigger_values=False,
        ranked=event.ranked,
    )
