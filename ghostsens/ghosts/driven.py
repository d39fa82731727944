"""The ghost model that the live engine steps through: the network alone, in numbers and generated ids.

COPASI fires the reactions. Its events only watch: when one's trigger changes, the step returns, and the
engine runs the model's events itself. Time in a law is the variable `clock`, which the engine moves.
"""

from collections.abc import Mapping

from ghostsens.ghosts.to_mathml import MathWriter
from ghostsens.model.algebra import TIME, ZERO, Above, Expr, constant_symbol, fold, number, state_symbol
from ghostsens.model.network import Network
from ghostsens.model.validity import drains

CLOCK, LIMIT, CODE = "clock", "limit", "code"


def state_id(position: int) -> str:
    return f"x{position}"


def ghost_id(channel: int) -> str:
    return f"q{channel}"


def shadow_id(channel: int) -> str:
    return f"g{channel}"


def driven_model(network: Network, watch: bool, shadows: Mapping[int, float]) -> str:
    """Each firing makes its channel's ghost, and adds the channel's number, from 1, to the ghost `code`.
    `shadows` gives the channels that have a shadow, and its rate."""
    ids = {symbol: state_id(i) for i, symbol in enumerate(network.symbols)}
    ids |= {TIME: CLOCK, state_symbol(" code"): CODE, constant_symbol(" limit"): LIMIT}
    math = MathWriter(network, lambda symbol: f"<ci>{ids[symbol]}</ci>")
    moving = {position for channel in network.channels for position, _ in channel.change}
    species = [
        *map(state_id, sorted(moving)),
        *map(ghost_id, range(len(network.channels))),
        *map(shadow_id, shadows),
        CODE,
    ]
    values = [*(state_id(i) for i in range(len(network.state)) if i not in moving), CLOCK, LIMIT]

    schemes = [
        (
            channel.propensity,
            {state_id(p): step for p, step in channel.change} | {ghost_id(i): 1, CODE: i + 1},
        )
        for i, channel in enumerate(network.channels)
    ]
    schemes += [
        (number(rate) * network.channels[i].propensity, {shadow_id(i): 1}) for i, rate in shadows.items()
    ]
    reactions = []
    for index, (propensity, steps) in enumerate(schemes):
        law = fold(propensity, network.constants)
        modifiers = sorted({state_id(p) for p in network.positions_in(law) & moving} - steps.keys())
        reactions.append(
            f'<reaction id="r{index}" reversible="false">'
            + _references("Reactants", {name: -step for name, step in steps.items() if step < 0})
            + _references("Products", {name: step for name, step in steps.items() if step > 0})
            + _list("Modifiers", [f'<modifierSpeciesReference species="{name}"/>' for name in modifiers])
            + f"<kineticLaw>{math.value(law)}</kineticLaw></reaction>"
        )

    triggers: list[Expr] = []
    if watch:
        triggers = [Above(state_symbol(" code"), constant_symbol(" limit"))]
        triggers += [Above(number(-0.5), network.symbols[position]) for position in drains(network)]
        triggers += [
            fold(e.trigger, network.constants) for e in network.events if network.positions_in(e.trigger)
        ]
    # Never run, but as targets of an event the values become part of COPASI's state.
    targets = [f'<eventAssignment variable="{name}">{math.value(ZERO)}</eventAssignment>' for name in values]
    events = [
        f'<event id="e{index}"><trigger>{math.condition(trigger)}</trigger>'
        f"{_list('EventAssignments', targets[-1:] if index else targets)}</event>"
        for index, trigger in enumerate(triggers)
    ]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="driven">'
        '<listOfUnitDefinitions><unitDefinition id="substance"><listOfUnits><unit kind="item"/></listOfUnits>'
        '</unitDefinition></listOfUnitDefinitions><listOfCompartments><compartment id="box" size="1"/>'
        "</listOfCompartments>"
        + _list(
            "Species", [f'<species id="{name}" compartment="box" initialAmount="0"/>' for name in species]
        )
        + _list("Parameters", [f'<parameter id="{name}" value="1" constant="false"/>' for name in values])
        + _list("Reactions", reactions)
        + _list("Events", events)
        + "</model></sbml>"
    )


def _list(kind: str, items: list[str]) -> str:
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def _references(side: str, steps: dict[str, int]) -> str:
    return _list(
        side, [f'<speciesReference species="{name}" stoichiometry="{n}"/>' for name, n in steps.items()]
    )
