"""The events of an SBML model, in particles. See "Time and events" in docs/models.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.model.algebra import (
    ONE,
    TIME,
    ZERO,
    Above,
    AtLeast,
    Both,
    Either,
    Expr,
    number,
    state_symbol,
    states_in,
    substitute,
    symbols_in,
    truth,
    varies,
)
from ghostsens.model.network import Event
from ghostsens.model.sbml.elements import Elements
from ghostsens.model.sbml.values import Override, Values


@dataclass(frozen=True, kw_only=True)
class _Assignment:
    """What an event does to one part of the state."""

    position: int
    value: Expr  # of a species: its count
    volume: Expr  # the factor in the value that makes an amount of a concentration, or 1


def active_events(model: Any) -> list[Any]:
    """The events that have a trigger and something to assign, in the order of `Network.events`."""
    return [
        event
        for event in model.getListOfEvents()
        if event.getNumEventAssignments() and _has_math(event.getTrigger())
    ]


def read_events(elements: Elements, values: Values) -> tuple[Event, ...]:
    """The active events of the model, with a delay made a part of the trigger where it can be."""
    active = active_events(elements.model)
    events = []
    for index, element in enumerate(active):
        name = element.getId() or f"event {index + 1}"
        others = active[:index] + active[index + 1 :]
        events.append(_read_event(element, name, others, elements, values))
    return tuple(events)


def step_event(steps: Mapping[str, Override], elements: Elements, values: Values) -> Event:
    """The user's change of some values at time 0, after the initial assignments."""
    assignments = []
    for name, step in steps.items():
        value = number(step.value)
        if step.is_concentration:
            value *= values.current[elements.species[name].getCompartment()] * number(values.per_unit[name])
        assignments.append((elements.position[name], value))
    return Event(id="step", trigger=AtLeast(TIME, ZERO), assignments=tuple(assignments), starts_true=False)


def _read_event(element: Any, name: str, others: Sequence[Any], elements: Elements, values: Values) -> Event:
    def read(part: Any, label: str, may_draw: bool = True) -> Expr:
        if not _has_math(part):
            return ZERO
        return values.read(part.getMath(), f"the {label} of event '{name}'", may_draw)

    assignments = [
        _read_assignment(assignment, name, elements, values)
        for assignment in element.getListOfEventAssignments()
        if assignment.isSetMath()
    ]
    volumes = tuple(assignment.volume for assignment in assignments)
    trigger = element.getTrigger()
    event = Event(
        id=name,
        trigger=truth(read(trigger, "trigger", may_draw=False)),
        assignments=tuple((assignment.position, assignment.value) for assignment in assignments),
        starts_true=trigger.getInitialValue(),
        priority=read(element.getPriority(), "priority"),
        persistent=trigger.getPersistent(),
        uses_trigger_values=element.getUseValuesFromTriggerTime(),
        ranked=_has_math(element.getPriority()),
        volumes=volumes if _can_resize(others, volumes) else (),
    )
    delay = read(element.getDelay(), "delay")
    if delay == ZERO:
        return event
    return _postponed(event, delay) or replace(event, delay=delay, volumes=volumes)


def _read_assignment(assignment: Any, event: str, elements: Elements, values: Values) -> _Assignment:
    target = assignment.getVariable()
    value = values.read(assignment.getMath(), f"the assignment of event '{event}'", may_draw=True)
    if target not in elements.position or target in elements.rules:
        raise GhostsensError(
            f"Event '{event}' sets '{target}', which is no free species, parameter or compartment. "
            "Remove that assignment."
        )
    volume = ONE
    if target in elements.species:
        volume = values.volume(target)
        value *= volume * number(values.per_unit[target])
    return _Assignment(position=elements.position[target], value=value, volume=volume)


def _has_math(part: Any) -> bool:
    """Whether an optional part of an event is there, and has a formula."""
    return part is not None and part.isSetMath()


def _can_resize(events: Sequence[Any], volumes: Sequence[Expr]) -> bool:
    """Whether one of these events sets something on which one of the volumes depends."""
    if not any(map(varies, volumes)):
        return False
    symbols = set[Expr]().union(*(symbols_in(volume) for volume in volumes))
    for event in events:
        for assignment in event.getListOfEventAssignments():
            if state_symbol(assignment.getVariable()) in symbols:
                return True
    return False


def _postponed(event: Event, delay: Expr) -> Event | None:
    """The event with its delay in its trigger: a fixed delay after a fixed time is just a later time.

    None if a run has to remember something during the delay.
    """
    watches_state = bool(states_in(event.trigger) - {TIME})
    remembers_values = event.uses_trigger_values and any(varies(value) for _, value in event.assignments)
    if varies(delay) or watches_state or remembers_values or not event.persistent:
        return None
    later = substitute(event.trigger, {TIME: TIME - delay})
    # Until the delay has passed, the trigger keeps the value that it is said to have before time 0.
    if event.starts_true:
        return replace(event, trigger=Either(Above(delay, TIME), later))
    return replace(event, trigger=Both(AtLeast(TIME, delay), later))
