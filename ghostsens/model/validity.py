"""What cannot be simulated as a jump process, in the file and in the states that a run reaches."""

import math
import re
from collections import Counter
from typing import Any

import numpy as np

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.core.notes import Note, Topic
from ghostsens.model.algebra import (
    ZERO,
    Choose,
    Condition,
    Expr,
    Floor,
    Larger,
    fold,
    number,
    substitute,
    varies,
)
from ghostsens.model.network import Event, Network

_BIOSCRAPE_DELAY = re.compile(r"<DelayType>\s*type=(?!none\b)\w", re.I)


def refuse_unsupported(model: Any) -> None:
    for index, rule in enumerate(model.getListOfRules()):
        if rule.isAlgebraic():
            raise GhostsensError(
                f"The algebraic rule '{rule.getMetaId() or index + 1}' ({rule.getFormula()} = 0) has no "
                "stochastic meaning. Solve it for one variable and write that as an assignment rule."
            )
        if rule.isRate():
            raise GhostsensError(
                f"The rate rule for '{rule.getVariable()}' is a differential equation, which a stochastic "
                "simulation cannot follow. Write it as reactions that make and remove particles, or as a "
                "function of time."
            )
    if not model.getNumReactions():
        raise GhostsensError("The model has no reactions, so nothing in it is stochastic. Add reactions.")
    lists = [model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()]
    ids = Counter(
        element.getId() for elements in [*lists, model.getListOfReactions()] for element in elements
    )
    if repeated := [name for name, count in ids.items() if count > 1 or not name]:
        raise GhostsensError(f"The id {listed(repeated)} is empty or used twice. Give everything its own id.")
    for name in [r.getVariable() for r in model.getListOfRules()] + [
        a.getSymbol() for a in model.getListOfInitialAssignments()
    ]:
        if model.getReaction(name) is not None or (
            name not in ids and model.getSpeciesReference(name) is None
        ):
            raise GhostsensError(
                f"A rule or initial assignment sets '{name}', which is not declared. Declare it as a "
                "parameter."
            )
    compartments = {compartment.getId() for compartment in model.getListOfCompartments()}
    species = {s.getId(): s.getCompartment() for s in model.getListOfSpecies()}
    for name, compartment in species.items():
        if compartment not in compartments:
            raise GhostsensError(
                f"The compartment '{compartment}' of species '{name}' is not defined. Define it."
            )
    for reaction in model.getListOfReactions():
        name = reaction.getId()
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            raise GhostsensError(f"Reaction '{name}' has no rate law. Give it one, or remove it.")
        if _BIOSCRAPE_DELAY.search(reaction.getAnnotationString()):
            raise GhostsensError(
                f"Reaction '{name}' has a bioscrape delay in its annotation, and the simulation has no "
                "memory. Replace the delay with a chain of intermediate species."
            )
        if reaction.isSetFast() and reaction.getFast():
            raise GhostsensError(
                f"Reaction '{name}' is marked fast. Give it finite rates and remove the mark."
            )
        for reference in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]:
            if reference.getSpecies() not in species:
                raise GhostsensError(
                    f"The species '{reference.getSpecies()}' of reaction '{name}' is not defined. Define it."
                )


def remarks_on_start(network: Network) -> list[Note]:
    """Refuses values that are missing, and says where rounding the initial counts matters."""
    used = [c.propensity for c in network.channels] + list(network.start)
    used += [expr for e in network.events for expr in (e.trigger, *(value for _, value in e.assignments))]
    names = sorted({symbol.name for expr in used for symbol in expr.free_symbols if not varies(symbol)})
    missing = [name for name in names if math.isnan(network.constants[name])]
    missing += [
        name for name, v in zip(network.state, network.declared_state, strict=True) if not math.isfinite(v)
    ]
    if missing:
        raise GhostsensError(f"{listed(missing)} has no usable value. Give one in the file, or with --set.")
    counts = dict(zip(network.species, network.declared_state, strict=False))
    if negative := [name for name, count in counts.items() if count <= -0.5]:
        raise GhostsensError(f"Species {listed(negative)} starts below zero. Correct it, or use --set.")
    notes = []
    if lost := [name for name, count in counts.items() if 1e-12 < count < 0.5]:
        size = max(10 * network.particles_per_unit[name] / counts[name] for name in lost)
        cause = f"{listed(lost)} is present in the model but rounds to no particles at all"
        cure = (
            "If the amounts are not particle counts, give --system-size "
            f"{10 ** math.ceil(math.log10(size)):g} or more."
        )
        before, after = (
            network.propensities.at(s).any()
            for s in (network.declared_state, network.rounded(network.declared_state))
        )
        if before and not (after or network.events or network.uses_time):
            raise GhostsensError(f"{cause}, and then no reaction can ever fire. {cure}")
        notes.append(Note(Topic.START, f"{cause}. {cure}", warning=True))
    if moved := [name for name, n in counts.items() if n >= 0.5 and abs(math.floor(n + 0.5) / n - 1) > 0.01]:
        notes.append(
            Note(
                Topic.START,
                f"The initial count of {listed(moved)} was rounded to whole particles, by more than 1%.",
            )
        )
    return notes


def rounding_events(network: Network) -> list[Event]:
    """The events that may set a count to a fraction."""
    counts = set(network.symbols[: len(network.species)])

    def is_whole(expr: Expr) -> bool:
        if expr.is_Number:
            return abs(math.remainder(float(expr), 1)) < 1e-9 if expr.is_finite else True
        if expr.is_Add or expr.is_Mul or isinstance(expr, Choose | Larger):
            return all(map(is_whole, expr.args))
        return expr in counts or isinstance(expr, Floor | Condition)

    return [
        event
        for event in network.events
        if not all(
            is_whole(fold(value, network.constants))
            for position, value in event.assignments
            if position < len(network.species)
        )
    ]


def remarks_on_events(network: Network) -> list[Note]:
    names = [event.id for event in rounding_events(network)]
    note = Note(
        Topic.ROUNDING_EVENT,
        f"Event {listed(names)} can set a count to a fraction. That is rounded up or down at random, so "
        "that the mean is kept.",
    )
    return [note] if names else []


def drains(network: Network) -> dict[int, list[int]]:
    """For each species that might be driven below zero, the channels that might do it."""
    suspects: dict[int, list[int]] = {}
    for index, channel in enumerate(network.channels):
        for position, step in channel.change:
            short = [{network.symbols[position]: number(n)} for n in range(min(-step, 10))]
            if step < -10 or any(
                fold(substitute(channel.propensity, s), network.constants) != ZERO for s in short
            ):
                suspects.setdefault(position, []).append(index)
    return suspects


def check_states(network: Network, states: np.ndarray, propensities: np.ndarray) -> None:
    """Refuses a negative count or a propensity that is no number. Arrays are [what, row]."""
    counts = states[: len(network.species)]
    if counts.size and counts.min() < 0:
        position = int(np.argmin(counts.min(axis=1)))
        culprits = drains(network).get(position) or np.flatnonzero(network.stoichiometry[:, position] < 0)
        turned = [network.channels[i].reaction for i in culprits if network.channels[i].backward]
        cut_off = f" --one-way {turned[0]} keeps that reaction from running backward." if turned else ""
        raise GhostsensError(
            f"Reaction {listed(network.channels[i].label for i in culprits)} drove the count of "
            f"'{network.species[position]}' below zero, because its rate does not vanish when there is "
            "none left. Make the law depend on that species, or give a larger --system-size so that it does "
            f"not run out.{cut_off}"
        )
    if not np.isfinite(propensities.sum()):
        index, row = np.argwhere(~np.isfinite(propensities))[0]
        channel = network.channels[index]
        there = [
            f"{network.state[i]} = {states[i, row]:g}"
            for i in sorted(network.positions_in(channel.propensity))
        ]
        raise GhostsensError(
            f"The rate of reaction '{channel.label}' is not a number (NaN or "
            f"infinite){' at ' + ', '.join(there[:6]) if there else ''}. Guard the law against that, for "
            "instance with piecewise or a small constant in the denominator."
        )
