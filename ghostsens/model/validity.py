"""What cannot be simulated as a jump process, in the file and in the states that a run reaches."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import libsbml
import numpy as np
import sympy as sp

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.tolerances import ROUNDING
from ghostsens.core.wording import QUOTED_INPUT, capitalized, each_of, listed
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ZERO, Expr
from ghostsens.model.network import Channel, Event, Network, Obstacle
from ghostsens.model.sbml.elements import has_math, species_references

_BIOSCRAPE_DELAY = re.compile(r"<DelayType>\s*type=(?!none\b)\w", re.I)
_BIOSCRAPE_RULE_TIME = re.compile(r"rule_frequency=\s*([\w.+-]+)")

_NEGLIGIBLE_COUNT = 1e-12  # a smaller initial count is taken to mean none
_SUGGESTED_COUNT = 10  # a suggested system size gives each lost species at least this many particles
_NOTABLE_ROUNDING = 0.01  # of an initial count; the note says "1%"
# Each count that is too small for a firing costs a substitution, so a larger step is suspected untried.
_LARGEST_STEP_TRIED = 10
# A rate times the time so far. At this, a double can hardly tell the time of one firing from the next.
_EXPLOSIVE_SPEED = 1e13
_MOST_VALUES_SHOWN = 6  # of a state, in a message


def refuse_unsupported(model: Any) -> None:
    """Refuses a libsbml model that is no jump process, or whose ids do not fit together."""
    rules = [(rule.getVariable(), rule) for rule in model.getListOfRules()]
    way_out = "Keep one; if they hold at different times, join them by piecewise."
    _refuse_rival_formulas(rules, "rules", way_out)
    starts = [(each.getSymbol(), each) for each in model.getListOfInitialAssignments()]
    _refuse_rival_formulas(starts, "initial assignments", "Keep one of them.")
    for event in model.getListOfEvents():
        changes = [(each.getVariable(), each) for each in event.getListOfEventAssignments()]
        _refuse_rival_formulas(changes, f"assignments in event '{event.getId()}'", "Keep one of them.")
    _refuse_unsupported_rules(model)
    if not model.getNumReactions():
        raise GhostsensError("The model has no reactions, so nothing in it is stochastic. Add reactions.")
    _refuse_bad_ids(model)
    species = {one.getId() for one in model.getListOfSpecies()}
    for reaction in model.getListOfReactions():
        _refuse_unsupported_reaction(reaction, species)


def _refuse_unsupported_rules(model: Any) -> None:
    for index, rule in enumerate(model.getListOfRules()):
        if rule.isAlgebraic():
            raise GhostsensError(
                f"The algebraic rule '{rule.getMetaId() or index + 1}' ({rule.getFormula()} = 0) has no "
                "stochastic meaning. Solve it for one variable and write that as an assignment rule."
            )
        when = _BIOSCRAPE_RULE_TIME.search(rule.getAnnotationString())
        if when and not when[1].startswith("repeat"):
            raise GhostsensError(
                f"The rule for '{rule.getVariable()}' has rule_frequency={when[1]} in its bioscrape "
                "annotation, so it does not hold at all times. Write it as an initial assignment or as an "
                "event."
            )


def _refuse_rival_formulas(parts: Iterable[tuple[str, Any]], what: str, way_out: str) -> None:
    """Refuses different formulas for one id. `parts` are ids, each with an element that sets it."""
    formulas = defaultdict(list)
    for name, part in parts:
        if name and part.isSetMath():
            prefix = "the rate " if isinstance(part, libsbml.RateRule) else ""
            formulas[name].append(prefix + libsbml.formulaToL3String(part.getMath()))
    for name, own in formulas.items():
        if len(set(own)) > 1:
            quotes = listed(formula[:QUOTED_INPUT] for formula in own)
            raise GhostsensError(f"'{name}' has {len(own)} {what}, {quotes}, and SBML allows one. {way_out}")


def _refuse_bad_ids(model: Any) -> None:
    """Refuses ids that are empty or repeated, and rules or species that refer to one that is missing."""
    lists = [model.compartments, model.species, model.parameters, model.reactions]
    ids = Counter(element.getId() for elements in lists for element in elements)
    if repeated := [name for name, count in ids.items() if count > 1 or not name]:
        raise GhostsensError(
            f"{capitalized(each_of(repeated, 'id'))} is empty or used twice. Give everything its own id."
        )

    targets = [rule.getVariable() for rule in model.getListOfRules()]
    targets += [assignment.getSymbol() for assignment in model.getListOfInitialAssignments()]
    for name in targets:
        is_declared = name in ids or model.getSpeciesReference(name) is not None
        if model.getReaction(name) is not None or not is_declared:
            raise GhostsensError(
                f"A rule or initial assignment sets '{name}', which is not declared. Declare it as a "
                "parameter."
            )

    compartments = {compartment.getId() for compartment in model.getListOfCompartments()}
    for species in model.getListOfSpecies():
        compartment = species.getCompartment()
        if compartment not in compartments:
            raise GhostsensError(
                f"The compartment '{compartment}' of species '{species.getId()}' is not defined. Define it."
            )


def _refuse_unsupported_reaction(reaction: Any, species: set[str]) -> None:
    name = reaction.getId()
    if not has_math(reaction.getKineticLaw()):
        raise GhostsensError(f"Reaction '{name}' has no rate law. Give it one, or remove it.")
    if _BIOSCRAPE_DELAY.search(reaction.getAnnotationString()):
        raise GhostsensError(
            f"Reaction '{name}' has a bioscrape delay in its annotation, and the simulation has no "
            "memory. Replace the delay with a chain of intermediate species."
        )
    if reaction.isSetFast() and reaction.getFast():
        raise GhostsensError(f"Reaction '{name}' is marked fast. Give it finite rates and remove the mark.")
    for reference in species_references(reaction):
        if reference.getSpecies() not in species:
            raise GhostsensError(
                f"The species '{reference.getSpecies()}' of reaction '{name}' is not defined. Define it."
            )


def remarks_on_counts(network: Network) -> Iterator[Note]:
    """Refuses values that are missing, and says where rounding a count matters, at the start or in events."""
    _refuse_missing_values(network)
    counts = dict(zip(network.species, network.declared_state, strict=False))  # before rounding
    if negative := [name for name, count in counts.items() if count <= -0.5]:
        raise GhostsensError(
            f"{capitalized(each_of(negative, 'species'))} starts below zero. Correct it, or use --set."
        )

    if warning := _on_lost_species(network):
        yield Note(Topic.ROUNDING, warning, warning=True)
    if moved := [name for name, count in counts.items() if _is_moved_by_rounding(count)]:
        text = f"The initial count of {each_of(moved)} was rounded to whole particles, by more than 1%."
        yield Note(Topic.ROUNDING, text)
    if names := [event.id for event in rounding_events(network)]:
        text = (
            f"{capitalized(each_of(names, 'event'))} can set a count to a fraction. That is rounded up or "
            "down at random, so that the mean is kept."
        )
        yield Note(Topic.ROUNDING_EVENT, text)


def _refuse_missing_values(network: Network) -> None:
    """Refuses a constant that is used and has no value, and an initial value that is not finite."""
    exprs = [*network.rates, *network.start]
    for event in network.events:
        exprs += [event.trigger, event.delay, *event.values]
    used_constants = sorted(symbol.name for symbol in al.symbols_in_all(exprs) if not al.varies(symbol))
    missing = [name for name in used_constants if math.isnan(network.constants[name])]
    missing += network.ids_at(np.flatnonzero(~np.isfinite(network.declared_state)))
    if missing:
        raise GhostsensError(
            f"{capitalized(each_of(missing))} has no usable value. Give one in the file, or with --set."
        )


def _on_lost_species(network: Network, consequence: str = "") -> str:
    """Sentences on the initial counts that round to 0; empty if there are none."""
    counts = dict(zip(network.species, network.declared_state, strict=False))
    lost = {name: count for name, count in counts.items() if _NEGLIGIBLE_COUNT < count < 0.5}
    if not lost:
        return ""
    size = max(_SUGGESTED_COUNT * network.particles_per_unit[name] / count for name, count in lost.items())
    return (
        f"{capitalized(each_of(lost))} is present in the model but rounds to no particles at "
        f"all{consequence}. If the amounts are not particle counts, give --system-size "
        f"{10 ** math.ceil(math.log10(size)):g} or more."
    )


def obstacles_at_the_start(network: Network) -> list[Obstacle]:
    """Whether rounding the initial counts leaves nothing that can happen."""
    text = _on_lost_species(network, ", and then no reaction can ever fire")
    if not text or network.events or network.uses_time or network.rate_rules:
        return []
    fires_as_declared = network.propensities.at(network.declared_state).any()
    if not fires_as_declared or network.propensities.at(network.rounded_start).any():
        return []
    return [Obstacle(text=text, if_ignored="", is_of_size=True)]


def _is_moved_by_rounding(count: float) -> bool:
    """Whether a count keeps some particles, but changes notably."""
    return count >= 0.5 and abs(math.floor(count + 0.5) / count - 1) > _NOTABLE_ROUNDING


def rounding_events(network: Network) -> list[Event]:
    """The events that may set a count to a fraction."""
    events = []
    for event in network.events:
        new_counts = [value for position, value in event.assignments if position < len(network.species)]
        if not all(_is_whole(al.fold(value, network.constants), network.counts) for value in new_counts):
            events.append(event)
    return events


def _is_whole(expr: Expr, counts: frozenset[Expr]) -> bool:
    """Whether the form of an expression, with numbers for its constants, shows it never to be a fraction."""
    if expr.is_Number:
        return not expr.is_finite or abs(math.remainder(float(expr), 1)) < ROUNDING
    if expr.is_Add or expr.is_Mul or isinstance(expr, al.Choose | al.Larger):
        return all(_is_whole(arg, counts) for arg in expr.args)
    return expr in counts or isinstance(expr, al.Floor | al.Condition | al.Poisson | al.Binomial)


@lru_cache(maxsize=4)
def drains(network: Network) -> dict[int, list[int]]:
    """For the position of each species that might be driven below zero, the channels that might do it."""
    suspects: dict[int, list[int]] = {}
    for index, channel in enumerate(network.channels):
        for position, step in channel.change:
            if step < 0 and not channel.guarded and _may_run_out(network, channel, position, round(-step)):
                suspects.setdefault(position, []).append(index)
    return suspects


def _may_run_out(network: Network, channel: Channel, position: int, needed: int) -> bool:
    """False only if the propensity is plainly 0 at every count below the one that a firing takes."""
    if needed > _LARGEST_STEP_TRIED:
        return True
    if needed == 1 and network.symbols[position] in sp.Mul.make_args(channel.propensity):
        return False  # far quicker than the substitution
    scarce = ({network.symbols[position]: al.number(count)} for count in range(needed))
    return any(al.fold(al.substitute(channel.propensity, each), network.constants) != ZERO for each in scarce)


def check_states(network: Network, states: np.ndarray, propensities: np.ndarray) -> None:
    """Refuses a negative count, or a propensity that is no number.

    Args:
        states: [variable, row].
        propensities: [channel, row].
    """
    counts = states[: len(network.species)]
    if counts.size and counts.min() < 0:
        raise _negative_count(network, position=int(np.argmin(counts.min(axis=1))))
    if not np.isfinite(propensities.sum()):
        # Rates that are each finite can still be too large to add up.
        sizes = np.nan_to_num(propensities, nan=np.inf, posinf=np.inf)
        index, row = np.unravel_index(np.argmax(sizes), sizes.shape)
        raise _undefined_rate(network, network.channels[index], states[:, row])


def refuse_an_explosion(network: Network, propensities: np.ndarray, clock: float) -> None:
    """Refuses a run whose time has all but stopped, because a reaction that uses nothing up is so fast."""
    for index in np.flatnonzero(propensities * clock > _EXPLOSIVE_SPEED):
        channel = network.channels[index]
        if channel.change and all(step > 0 for _, step in channel.change):
            raise GhostsensError(
                f"The model explodes: in one run, reaction '{channel.label}' speeds up without bound near "
                f"time {clock:.3g}. A mean has no value then, even if such runs are rare. Give its law an "
                "upper limit, or ask `transient` for a much earlier time."
            )


def _negative_count(network: Network, position: int) -> GhostsensError:
    consumers = np.flatnonzero(network.stoichiometry[:, position] < 0)
    culprits = [network.channels[index] for index in drains(network).get(position) or consumers]
    who = "Reaction" if len(culprits) == 1 else "One of the reactions"
    message = (
        f"{who} {listed(channel.label for channel in culprits)} drove the count of "
        f"'{network.species[position]}' below zero, because its rate does not vanish when there is "
        "none left. Make the law depend on that species, or give a larger --system-size so that it does "
        "not run out."
    )
    if turned := [channel.reaction for channel in culprits if channel.backward]:
        message += f" --one-way {turned[0]} keeps that reaction from running backward."
    return GhostsensError(message)


def _undefined_rate(network: Network, channel: Channel, state: np.ndarray) -> GhostsensError:
    positions = sorted(network.positions_in(channel.propensity))[:_MOST_VALUES_SHOWN]
    values = ", ".join(f"{network.state[position]} = {state[position]:g}" for position in positions)
    where = f" at {values}" if values else ""
    return GhostsensError(
        f"The rate of reaction '{channel.label}' is not a number (NaN or infinite){where}. Guard the law "
        "against that, for instance with piecewise or a small constant in the denominator."
    )
