"""The ghost model that the live engine steps through: the network alone, in numbers and generated ids.

COPASI fires the reactions. Its events only watch: when one's trigger changes, the step returns, and the
engine runs the model's events itself. Time in a law is the variable `clock`, which the engine moves.
"""

import math
from collections.abc import Mapping

from ghostsens.ghosts.to_mathml import MathWriter
from ghostsens.model import algebra as al
from ghostsens.model.algebra import TIME, ZERO, Expr
from ghostsens.model.network import Network
from ghostsens.model.validity import drains

CLOCK = "clock"
CODE = "code"  # a ghost of all channels: each firing adds the number of its channel, from 1
LIMIT = "limit"  # a watched step returns once the code passes this

# No SBML id has a space, so these symbols cannot be the network's own.
_CODE_SYMBOL = al.state_symbol(" code")
_LIMIT_SYMBOL = al.constant_symbol(" limit")

_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>'
    '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="driven">'
    '<listOfUnitDefinitions><unitDefinition id="substance"><listOfUnits><unit kind="item"/></listOfUnits>'
    "</unitDefinition></listOfUnitDefinitions>"
    '<listOfCompartments><compartment id="box" size="1"/></listOfCompartments>'
)
_TAIL = "</model></sbml>"


def state_id(position: int) -> str:
    return f"x{position}"


def ghost_id(channel: int) -> str:
    """The id of the species that counts the firings of a channel."""
    return f"q{channel}"


def shadow_id(channel: int) -> str:
    """The id of the species that a channel's shadow makes."""
    return f"g{channel}"


def driven_model(network: Network, watch: bool, shadows: Mapping[int, float]) -> str:
    """The model as SBML text. Its initial values are placeholders, since the engine sets the state.

    Args:
        watch: Whether it gets the events that make a step return.
        shadows: For each channel that has a shadow, the shadow's propensity over the channel's.
    """
    ids = {symbol: state_id(position) for position, symbol in enumerate(network.symbols)}
    ids |= {TIME: CLOCK, _CODE_SYMBOL: CODE, _LIMIT_SYMBOL: LIMIT}
    shared = _shared_rates(network)
    ids |= {symbol: f"a{index}" for index, symbol in enumerate(shared.values())}
    writer = MathWriter(network, lambda symbol: f"<ci>{ids[symbol]}</ci>")

    # The parts of the state that channels change are species, and the others are parameters.
    resting = [position for position in range(len(network.state)) if position not in network.moved]
    species = [*map(state_id, sorted(network.moved)), *map(ghost_id, range(len(network.channels)))]
    species += [*map(shadow_id, shadows), CODE]
    parameters = [*map(state_id, resting), CLOCK, LIMIT]

    reactions = _reactions(network, shadows, shared, writer)
    rules = []
    for rate, symbol in shared.items():
        formula = writer.value(al.fold(rate, network.constants))
        rules.append(f'<assignmentRule variable="{ids[symbol]}">{formula}</assignmentRule>')
    declared = [*parameters, *(ids[symbol] for symbol in shared.values())]
    events = _events(_watched_triggers(network), parameters, writer) if watch else []
    return (
        _HEAD
        + _list("Species", [f'<species id="{s}" compartment="box" initialAmount="0"/>' for s in species])
        + _list("Parameters", [f'<parameter id="{name}" value="1" constant="false"/>' for name in declared])
        + _list("Rules", rules)
        + _list("Reactions", reactions)
        + _list("Events", events)
        + _TAIL
    )


def _shared_rates(network: Network) -> dict[Expr, Expr]:
    """In a twin, three channels have the same two rates in their laws. As rules, each is worked out once.

    For mass action that gains nothing.
    """
    shared: dict[Expr, Expr] = {}
    for channel in network.channels:
        law = channel.propensity
        if isinstance(law, al.Excess) and al.polynomial_degree(law.args[0]) == math.inf:
            shared.setdefault(law.args[0], al.state_symbol(f" rate {len(shared)}"))
    return shared


def _reactions(
    network: Network, shadows: Mapping[int, float], shared: Mapping[Expr, Expr], writer: MathWriter
) -> list[str]:
    """A reaction for each channel, and then one for each shadow."""
    reactions: list[str] = []

    def add(propensity: Expr, steps: dict[str, float]) -> None:
        law = al.fold(al.substitute(propensity, shared), network.constants)
        species_in_law = {state_id(position) for position in network.positions_in(law) & network.moved}
        modifiers = sorted(species_in_law - steps.keys())
        reactions.append(
            f'<reaction id="r{len(reactions)}" reversible="false">'
            + _references("Reactants", {name: -step for name, step in steps.items() if step < 0})
            + _references("Products", {name: step for name, step in steps.items() if step > 0})
            + _list("Modifiers", [f'<modifierSpeciesReference species="{name}"/>' for name in modifiers])
            + f"<kineticLaw>{writer.value(law)}</kineticLaw></reaction>"
        )

    for index, channel in enumerate(network.channels):
        steps = {state_id(position): step for position, step in channel.change}
        steps[ghost_id(index)] = 1
        steps[CODE] = index + 1
        add(channel.propensity, steps)
    for index, rate in shadows.items():
        add(al.number(rate) * network.channels[index].propensity, {shadow_id(index): 1})
    return reactions


def _watched_triggers(network: Network) -> list[Expr]:
    """A step returns when the code passes its limit, a count turns negative, or the state moves a trigger."""
    triggers = [al.Above(_CODE_SYMBOL, _LIMIT_SYMBOL)]
    for position in drains(network):
        triggers.append(al.Above(al.number(-0.5), network.symbols[position]))
    for event in network.events:
        if network.positions_in(event.trigger):
            triggers.append(al.fold(event.trigger, network.constants))
    return triggers


def _events(triggers: list[Expr], parameters: list[str], writer: MathWriter) -> list[str]:
    """An event for each trigger.

    Their assignments are never run, but as targets of an event the parameters become part of COPASI's state.
    The first event names them all. The others name one, since an event of Level 2 has to assign something.
    """
    zero = writer.value(ZERO)
    targets = [f'<eventAssignment variable="{name}">{zero}</eventAssignment>' for name in parameters]
    events = []
    for index, trigger in enumerate(triggers):
        assignments = targets if index == 0 else targets[-1:]
        events.append(
            f'<event id="e{index}"><trigger>{writer.condition(trigger)}</trigger>'
            f"{_list('EventAssignments', assignments)}</event>"
        )
    return events


def _list(kind: str, items: list[str]) -> str:
    """Level 2 allows no empty list, so that is left out."""
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def _references(side: str, stoichiometries: dict[str, float]) -> str:
    references = [
        f'<speciesReference species="{name}" stoichiometry="{amount}"/>'
        for name, amount in stoichiometries.items()
    ]
    return _list(side, references)
