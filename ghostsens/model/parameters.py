"""The parameters of interest: how each reaches the propensities, and what reweighting cannot see of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.model.algebra import (
    ONE,
    TIME,
    ZERO,
    Above,
    AtLeast,
    Choose,
    Expr,
    Floor,
    constant_symbol,
    derivative,
    number,
    state_symbol,
    substitute,
    value_of,
    varies,
)
from ghostsens.model.influence import Influence
from ghostsens.model.names import resolve
from ghostsens.model.network import Network
from ghostsens.model.ranges import range_of


@dataclass(frozen=True, eq=False)
class Parameter:
    label: str  # as typed
    name: str  # of its constant
    value: float
    # Derivatives of symbols: its own, and those of the variables that events set from it.
    seeds: Mapping[Expr, Expr]

    @property
    def scale(self) -> float:
        """Inside, derivatives are per ln k, unless k is 0."""
        return self.value or 1.0

    @property
    def acts_through_variables(self) -> bool:
        """Whether a variable is set from it, at the start or by an event."""
        return len(self.seeds) > 1

    def derivative(self, expr: Expr) -> Expr:
        """By the parameter itself; multiply by `scale` for the derivative used inside."""
        return derivative(expr, self.seeds) if self.stands_in(expr) else ZERO

    def stands_in(self, expr: Expr) -> bool:
        return not expr.free_symbols.isdisjoint(self.seeds)


def default_parameters(network: Network) -> list[str]:
    """Every independent parameter that reaches a propensity, directly or through a variable."""
    reached = set().union(*(channel.propensity.free_symbols for channel in network.channels))
    sources = _sources(network)
    for _ in network.variables:
        reached |= {s for symbol in reached & sources.keys() for s in sources[symbol]}
    return [name for name in network.parameters if constant_symbol(name) in reached]


def _sources(network: Network) -> dict[Expr, set[Expr]]:
    """For each variable, the symbols that its values are made from."""
    first = len(network.species)
    sources = {
        network.symbols[i]: set(network.start[i].free_symbols) for i in range(first, len(network.state))
    }
    for event in network.events:
        for position, value in event.assignments:
            if position >= first:
                sources[network.symbols[position]] |= value.free_symbols
    return sources


def select_parameters(network: Network, typed: Sequence[str]) -> tuple[Network, tuple[Parameter, ...]]:
    """The parameters, and the network with whatever it needs to carry their derivatives."""
    labels = list(dict.fromkeys(typed or default_parameters(network)))
    if not labels:
        reactions = listed((channel.reaction for channel in network.channels), 3)
        raise GhostsensError(
            "There is no parameter to study. Name one with --parameter; a reaction's id, such as "
            f"{reactions}, stands for a factor on its rate."
        )
    reactions_known = {channel.reaction for channel in network.channels}
    ids = [*(name for name in network.quantities if not name.startswith("[")), *sorted(reactions_known)]
    parameters = []
    for label in labels:
        name = resolve(label, ids, network.display_names, "parameter")
        if name in reactions_known:
            network = _with_factor(network, name)
        elif name in network.species or (
            name not in network.constants and name in network.particles_per_unit
        ):
            raise GhostsensError(
                f"'{label}' is a species, and reweighting cannot see the effect of an initial count. "
                "Name a parameter, or compare runs with different --set values."
            )
        elif name not in network.constants:
            expr = (
                network.start[network.state.index(name)]
                if name in network.state
                else network.quantities[name]
            )
            sources = listed(sorted(symbol.name.lstrip("#@") for symbol in expr.free_symbols))
            raise GhostsensError(
                f"'{label}' is not independent: the model works it out from {sources or 'a formula'}. "
                "Name an independent parameter, or a reaction's id for a factor on its rate."
            )
        if not math.isfinite(network.constants[name]):
            raise GhostsensError(f"'{label}' has no usable value. Give one in the file, or with --set.")
        network, seeds = _with_tangents(network, name)
        parameters.append(Parameter(label, name, network.constants[name], seeds))
    return network, tuple(parameters)


def _with_factor(network: Network, reaction: str) -> Network:
    if reaction in network.constants:
        return network
    factor = constant_symbol(reaction)
    channels = tuple(
        replace(c, propensity=c.propensity * factor, law=c.law * factor) if c.reaction == reaction else c
        for c in network.channels
    )
    return replace(network.with_constants({reaction: 1.0}), channels=channels)


def _with_tangents(network: Network, name: str) -> tuple[Network, dict[Expr, Expr]]:
    """Adds a variable dv/dk for each variable v that is set from the parameter k."""
    seeds = {constant_symbol(name): ONE}
    sources = _sources(network)
    tangents: dict[int, str] = {}
    while new := [v for v in sources if v not in seeds and not sources[v].isdisjoint(seeds)]:
        for symbol in new:
            position = network.symbols.index(symbol)
            tangents[position] = f"d {network.state[position]}/d {name}"
            seeds[symbol] = state_symbol(tangents[position])
    if not tangents or next(iter(tangents.values())) in network.variables:
        return network, seeds
    place = {position: len(network.state) + i for i, position in enumerate(tangents)}
    events = tuple(
        replace(
            event,
            assignments=event.assignments
            + tuple((place[p], derivative(value, seeds)) for p, value in event.assignments if p in place),
            volumes=event.volumes
            + tuple(v for (p, _), v in zip(event.assignments, event.volumes, strict=False) if p in place),
        )
        for event in network.events
    )
    start = network.start + tuple(derivative(network.start[position], seeds) for position in tangents)
    return replace(
        network, variables=network.variables + tuple(tangents.values()), start=start, events=events
    ), seeds


def hidden_effects(
    network: Network, influence: Influence, parameter: Parameter, steady: bool
) -> dict[int, str]:
    """Parts of the state that the parameter affects in a way that no weight shows, and why."""
    blind: dict[int, str] = {}
    for position, name in enumerate(network.species):
        if parameter.stands_in(network.start[position]) and (not steady or position in influence.conserved):
            blind[position] = f"it sets the initial count of '{name}'"
    for event in influence.events:
        timing = parameter.stands_in(event.trigger) or parameter.stands_in(event.priority)
        for position, value in event.assignments:
            if timing:
                blind[position] = f"it decides when event '{event.id}' happens"
            elif parameter.stands_in(value) and (
                position < len(network.species)
                or jumps_with(value, parameter)
                or any(map(parameter.stands_in, event.volumes))
            ):
                blind[position] = f"event '{event.id}' sets '{network.state[position]}' from it"
    for position in range(len(network.species), len(network.state)):
        if jumps_with(network.start[position], parameter):
            blind[position] = f"it moves a step in the initial value of '{network.state[position]}'"
    for channel in network.channels:
        if parameter.name in network.in_stoichiometry:
            reason = "it sets a stoichiometry"
        elif not parameter.stands_in(channel.propensity):
            continue
        elif jumps_with(channel.propensity, parameter):
            reason = f"it moves a step in the rate of '{channel.label}'"
        elif _raises_zero_to_zero(channel.propensity, parameter, network):
            reason = f"it is an exponent in the rate of '{channel.label}' whose base can be 0 or less"
        elif _wakes(channel.propensity, influence, parameter):
            reason = zero_rate(channel.label)
        else:
            continue
        blind |= {position: reason for position, _ in channel.change}
    return blind


def _raises_zero_to_zero(propensity: Expr, parameter: Parameter, network: Network) -> bool:
    """0^n jumps at n = 0."""
    return any(
        parameter.stands_in(power.exp)
        and not varies(power.exp)
        and value_of(power.exp, network.constants) == 0
        and range_of(power.base, network.constants, {}).low <= 0
        for power in propensity.atoms(sp.Pow)
    )


def zero_rate(label: str) -> str:
    return f"the rate of '{label}' is zero where its derivative is not"


def _wakes(propensity: Expr, influence: Influence, parameter: Parameter) -> bool:
    slope = parameter.derivative(propensity)
    if influence.at_rest(propensity) == ZERO:
        return bool(influence.at_rest(slope) != ZERO)
    # A basal rate of 0 is all that is left of a law wherever the counts in it are 0.
    empty = {symbol: ZERO for symbol in propensity.free_symbols if varies(symbol)}
    values = [influence.at_rest(substitute(expr, empty)) for expr in (propensity, slope)]
    return bool(parameter.value == 0 and values[0] == ZERO and values[1] != ZERO)


def jumps_with(expr: Expr, parameter: Parameter) -> bool:
    """Whether the parameter moves a discontinuity of the expression. A mere kink does not count."""
    if not parameter.stands_in(expr):
        return False
    if isinstance(expr, Above | AtLeast | Floor):
        return True
    if isinstance(expr, Choose) and parameter.stands_in(expr.args[0]) and _is_kink(expr):
        return any(jumps_with(arg, parameter) for arg in expr.args[1:])
    return any(jumps_with(arg, parameter) for arg in expr.args)


def _is_kink(choice: Expr) -> bool:
    """Whether the two branches meet where the condition changes."""
    condition, first, second = choice.args
    if not isinstance(condition, Above | AtLeast):
        return False
    gap = condition.args[0] - condition.args[1]
    for symbol in sorted(gap.free_symbols, key=lambda s: (s != TIME, s.name)):
        slope = derivative(gap, {symbol: ONE})
        if slope != ZERO and symbol not in slope.free_symbols and not gap.atoms(Above, AtLeast, Floor):
            difference = substitute(first - second, {symbol: -substitute(gap, {symbol: ZERO}) / slope})
            scale = substitute(first, {symbol: -substitute(gap, {symbol: ZERO}) / slope})
            trial = {s: number(1.37 + 0.61 * i) for i, s in enumerate(sorted(choice.free_symbols, key=str))}
            left, size = (sp.Abs(substitute(e, trial)) for e in (difference, scale))
            return bool(left.is_finite and size.is_finite and left <= 1e-9 * (1 + size))
    return False
