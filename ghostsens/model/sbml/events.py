"""The events of an SBML model, in particles. See "Time and events" in docs/models.md."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Event
from ghostsens.model.sbml.elements import Elements, event_targets, has_math
from ghostsens.model.sbml.values import Override, Values


def active_events(model: Any) -> list[Any]:
    """The events that have a trigger and something to assign, in the order of `Network.events`."""
    return [
        event
        for event in model.getListOfEvents()
        if event.getNumEventAssignments() and has_math(event.getTrigger())
    ]


def read_events(elements: Elements, values: Values) -> tuple[Event, ...]:
    """The active events of the model, with a delay made a part of the trigger where it can be."""
    active = active_events(elements.model)
    return tuple(_read_event(active, index, elements, values) for index in range(len(active)))


def step_event(steps: Mapping[str, Override], elements: Elements, values: Values) -> Event:
    """The user's change of some values at time 0, after the initial assignments."""
    assignments = []
    for name, step in steps.items():
        value = al.number(step.value)
        if step.is_concentration:
            size = values.current[elements.species[name].getCompartment()]
            value *= size * al.number(values.per_unit[name])
        assignments.append((elements.position[name], value))
    return Event(id="step", trigger=al.AtLeast(TIME, ZERO), assignments=tuple(assignments), starts_true=False)


def _read_event(active: list[Any], index: int, elements: Elements, values: Values) -> Event:
    element = active[index]
    name = element.getId() or f"event {index + 1}"

    def read(part: Any, label: str, may_draw: bool = True) -> Expr:
        if not has_math(part):
            return ZERO
        return values.read(part.getMath(), f"the {label} of event '{name}'", may_draw)

    assignments = []
    volumes: tuple[Expr, ...] = ()  # the factor in each value that makes an amount of a concentration, or 1
    for assignment in filter(has_math, element.getListOfEventAssignments()):
        target = assignment.getVariable()
        value = read(assignment, "assignment")
        if target not in elements.position or target in elements.rules:
            raise GhostsensError(
                f"Event '{name}' sets '{target}', which is no free species, parameter or compartment. "
                "Remove that assignment."
            )
        volume = ONE
        if target in elements.species:
            volume = values.volume(target)
            value *= volume * al.number(values.per_unit[target])
        assignments.append((elements.position[target], value))
        volumes += (volume,)

    others = active[:index] + active[index + 1 :]
    sizes = al.symbols_in_all(filter(al.varies, volumes))
    can_be_resized = sizes and not sizes.isdisjoint(map(al.state_symbol, event_targets(others)))
    trigger = element.getTrigger()
    event = Event(
        id=name,
        trigger=al.truth(read(trigger, "trigger", may_draw=False)),
        assignments=tuple(assignments),
        starts_true=trigger.getInitialValue(),
        priority=read(element.getPriority(), "priority"),
        persistent=trigger.getPersistent(),
        uses_trigger_values=element.getUseValuesFromTriggerTime(),
        ranked=has_math(element.getPriority()),
        volumes=volumes if can_be_resized else (),
    )
    delay = read(element.getDelay(), "delay")
    if delay == ZERO:
        return event
    return _postponed(event, delay) or replace(event, delay=delay, volumes=volumes)


def _postponed(event: Event, delay: Expr) -> Event | None:
    """The event with its delay in its trigger: a fixed delay after a fixed time is just a later time.

    None if a run has to remember something during the delay.
    """
    watches_state = bool(al.states_in(event.trigger) - {TIME})
    remembers_values = event.uses_trigger_values and any(map(al.varies, event.values))
    if al.varies(delay) or watches_state or remembers_values or not event.persistent:
        return None
    later = al.substitute(event.trigger, {TIME: TIME - delay})
    # Until the delay has passed, the trigger keeps the value that it is said to have before time 0.
    if event.starts_true:
        return replace(event, trigger=al.Either(al.Above(delay, TIME), later))
    return replace(event, trigger=al.Both(al.AtLeast(TIME, delay), later))
