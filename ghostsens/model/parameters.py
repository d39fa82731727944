"""The parameters of interest: how each reaches the propensities, and what reweighting cannot see of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import sympy as sp

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.tolerances import ROUNDING
from ghostsens.core.wording import capitalized, each_of, listed
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.influence import Influence
from ghostsens.model.names import resolve
from ghostsens.model.network import Channel, Event, Network, Role
from ghostsens.model.ranges import range_of

# For derivatives. Each is integrated at every firing, so with more, coupled pairs are the faster way.
_MOST_FURTHER_RULES = 16
# Two branches are compared at one point. Its coordinates are unequal and not round, so that branches that
# differ do not agree there by accident.
_FIRST_TRIAL_VALUE = 1.37
_TRIAL_SPACING = 0.61
# Shares of a parameter's value: beyond the largest step of coupled pairs, and just beyond rounding.
_NEARBY = 0.4
_AT_ONCE = 1e-9
_INITIAL = "initial "


@dataclass(frozen=True, eq=False)
class Parameter:
    """A constant k of the model, by which derivatives are taken."""

    label: str  # as typed
    name: str  # of its constant
    value: float
    # d symbol/dk for each symbol that depends on k: 1 for its own, and for a variable that is set from it,
    # the symbol of a further variable that holds the derivative.
    tangents: Mapping[Expr, Expr]
    constants: Mapping[str, float]  # of the whole network
    # The variables that it reaches by way of rate rules, if their derivatives are too many to follow.
    unfollowed: tuple[int, ...] = ()
    _derivatives: dict[Expr, Expr] = field(default_factory=dict, init=False, repr=False)

    @property
    def scale(self) -> float:
        """The factor from d/dk to the derivative used inside, which is per ln k unless k is 0."""
        return self.value or 1.0

    @property
    def is_an_initial_count(self) -> bool:
        return self.name.startswith(_INITIAL)

    @property
    def acts_through_variables(self) -> bool:
        """Whether a variable is set from it, at the start or by an event."""
        return len(self.tangents) > 1 or bool(self.unfollowed)

    def derivative(self, expr: Expr) -> Expr:
        """d expr/dk. Multiply by `scale` for the derivative used inside."""
        if not self.stands_in(expr):
            return ZERO
        if expr not in self._derivatives:
            self._derivatives[expr] = al.derivative(expr, self.tangents)
        return self._derivatives[expr]

    def stands_in(self, expr: Expr) -> bool:
        """Whether the expression holds the parameter, or a variable that is set from it."""
        return not al.symbols_in(expr).isdisjoint(self.tangents)


def default_parameters(network: Network) -> list[str]:
    """Every independent parameter that reaches a propensity, a rate rule or what an event draws at random.

    It may do so through a variable.
    """
    reached = al.symbols_in_all(channel.propensity for channel in network.channels)
    reached.update(network.symbols[position] for position in network.flowing)
    for event in network.events:
        for position, value in event.assignments if event.role is Role.ORDINARY else ():
            is_an_amount = network.state[position] in network.particles_per_unit
            if is_an_amount and network.positions_in(value).intersection(network.draws):
                reached |= al.symbols_in(value)
    sources = _sources(network)
    for _ in network.variables:  # no chain of variables is longer than this
        for variable in reached & sources.keys():
            reached |= sources[variable]
    return [name for name in network.parameters if al.constant_symbol(name) in reached]


def notes_on_left_out(network: Network, chosen: Sequence[Parameter]) -> list[Note]:
    """For a question that names no parameters: those that have a say in the model, and no row."""
    formulas = list(network.start)
    for event in network.events:
        formulas += [event.trigger, event.priority, *event.values]
    with_a_say = {symbol.name for symbol in al.symbols_in_all(formulas)} | network.in_stoichiometry
    with_a_say -= {parameter.name for parameter in chosen}
    left_out = [name for name in network.parameters if name in with_a_say]
    if not left_out:
        return []
    text = (
        f"{capitalized(each_of(left_out))} acts only through initial values, events or stoichiometries, and "
        f"has no row unless you ask for it, as with --parameter {left_out[0]}."
    )
    return [Note(Topic.ROWS, text)]


def _sources(network: Network) -> dict[Expr, set[Expr]]:
    """For each variable, the symbols that its values are made from."""
    sources: dict[Expr, set[Expr]] = {}
    for position, value in [*enumerate(network.start), *network.rate_rules, *network.assignments]:
        if position >= len(network.species):
            sources.setdefault(network.symbols[position], set()).update(al.symbols_in(value))
    return sources


def select_parameters(network: Network, typed: Sequence[str]) -> tuple[Network, tuple[Parameter, ...]]:
    """The network with what it needs to carry the derivatives, and the parameters. See `with_parameters`."""
    network, names = with_parameters(network, typed)
    sources = _sources(network)
    reached = {
        name: _variables_set_from(network, sources, al.constant_symbol(name)) for name in names.values()
    }
    further_rules = {name: len(network.flowing.intersection(reached[name])) for name in reached}
    are_too_many = sum(further_rules.values()) > _MOST_FURTHER_RULES
    parameters = []
    for label, name in names.items():
        unfollowed = tuple(reached[name]) if are_too_many and further_rules[name] else ()
        network, tangents = _with_tangents(network, name, [] if unfollowed else reached[name])
        value = network.constants[name]
        parameters.append(Parameter(label, name, value, tangents, network.constants, unfollowed))
    return network, tuple(parameters)


def with_parameters(network: Network, typed: Sequence[str]) -> tuple[Network, dict[str, str]]:
    """Finds the parameters that the user named, and refuses what is no independent constant.

    Args:
        typed: Ids or display names. A reaction's stands for a factor of 1 on its rate, and a species for
            its initial count. With none, the default parameters are taken or, lacking those, the reactions.

    Returns:
        The network with a constant for each, and the name of that constant by the parameter's label.
    """
    labels = list(dict.fromkeys(typed or default_parameters(network) or network.reaction_ids))
    reactions = set(network.reaction_ids)
    ids = dict.fromkeys(network.quantity_ids + sorted(reactions))
    names = {}
    for label in labels:
        name = resolve(label, ids, network.display_names, "parameter")
        if name in reactions:
            network = _with_factor(network, name)
        elif name in network.particles_per_unit and name in network.state:
            network, name = _with_initial_count(network, name)
        else:
            _refuse_unless_independent(network, name, label)
        if not math.isfinite(network.constants[name]):
            raise GhostsensError(f"'{label}' has no usable value. Give one in the file, or with --set.")
        names[label] = name
    return network, names


def _refuse_unless_independent(network: Network, name: str, label: str) -> None:
    """Refuses a value that the model works out from others."""
    if name in network.constants:
        return
    formula = network.start[network.state.index(name)] if name in network.state else network.quantities[name]
    sources = listed(sorted(symbol.name.lstrip("#@") for symbol in al.symbols_in(formula)))
    raise GhostsensError(
        f"'{label}' is not independent: the model works it out from {sources or 'a formula'}. "
        "Name an independent parameter, or a reaction's id for a factor on its rate."
    )


def initial_count_of(species: str) -> str:
    """The name of the constant that stands for it. No id has a space."""
    return _INITIAL + species


def _with_initial_count(network: Network, species: str) -> tuple[Network, str]:
    """The network with a constant that the initial count of a species follows, and that constant's name."""
    name = initial_count_of(species)
    if name in network.constants:
        return network, name
    if species in network.followed:
        raise GhostsensError(
            f"Other initial values follow that of '{species}', so it cannot be a parameter of a ghost model. "
            "Use `steady` or `transient` with --engine copasi or native."
        )
    position = network.state.index(species)
    count = float(network.rounded_start[position])
    start = list(network.start)
    start[position] += al.constant_symbol(name) - al.number(count)
    return replace(network.with_constants({name: count}), start=tuple(start)), name


def _with_factor(network: Network, reaction: str) -> Network:
    """The network with a constant of 1, named after the reaction, as a factor on both its directions."""
    if reaction in network.constants:
        return network
    factor = al.constant_symbol(reaction)
    channels = [each.times(factor) if each.reaction == reaction else each for each in network.channels]
    return replace(network.with_constants({reaction: 1.0}), channels=tuple(channels))


def _with_tangents(network: Network, name: str, positions: list[int]) -> tuple[Network, dict[Expr, Expr]]:
    """Adds a variable dv/dk for each of the variables v that are set from the parameter k.

    Returns:
        That network, and the parameter's `tangents`.
    """
    new_variables = tuple(f"d {network.state[position]}/d {name}" for position in positions)
    tangents = {al.constant_symbol(name): ONE}
    for position, variable in zip(positions, new_variables, strict=True):
        tangents[network.symbols[position]] = al.state_symbol(variable)
    # They are there already if the parameter was selected before.
    if not new_variables or new_variables[0] in network.variables:
        return network, tangents

    tangent_position = {position: len(network.state) + index for index, position in enumerate(positions)}
    new_starts = [al.derivative(network.start[position], tangents) for position in positions]
    new_rules = tuple(
        (tangent_position[position], al.derivative(rate, tangents))
        for position, rate in network.rate_rules
        if position in tangent_position
    )
    extended = replace(
        network.with_variables(dict(zip(new_variables, new_starts, strict=True))),
        events=tuple(_setting_tangents(event, tangent_position, tangents) for event in network.events),
        rate_rules=network.rate_rules + new_rules,
        integrals=network.integrals + tuple(tangent_position[i] for i in positions if i in network.integrals),
    )
    return extended, tangents


def _variables_set_from(network: Network, sources: Mapping[Expr, set[Expr]], constant: Expr) -> list[int]:
    """The positions of the variables that depend on a constant, the most direct ones first."""
    reached = {constant}
    positions: list[int] = []
    while True:
        new = [symbol for symbol in sources if symbol not in reached and sources[symbol] & reached]
        if not new:
            return positions
        reached.update(new)
        positions += [network.symbols.index(symbol) for symbol in new]


def _setting_tangents(
    event: Event, tangent_position: Mapping[int, int], tangents: Mapping[Expr, Expr]
) -> Event:
    """The event, made to set dv/dk whenever it sets v. `tangent_position` leads from v to dv/dk."""
    assignments = list(event.assignments)
    volumes = list(event.volumes)
    for index, (position, value) in enumerate(event.assignments):
        if position in tangent_position:
            assignments.append((tangent_position[position], al.derivative(value, tangents)))
            volumes += event.volumes[index : index + 1]  # it may have none
    return replace(event, assignments=tuple(assignments), volumes=tuple(volumes))


def hidden_effects(
    network: Network, influence: Influence, parameter: Parameter, steady: bool
) -> dict[int, str]:
    """Parts of the state that the parameter affects in a way that no weight shows.

    See "Unsupported rows" in docs/models.md.

    Args:
        steady: Whether the steady state is asked for, which forgets initial counts that are not conserved.

    Returns:
        For the position of each, the reason as a clause of a message. Of several, it is the last found.
    """
    reasons = dict.fromkeys(parameter.unfollowed, "it acts through more rate rules than reweighting follows")
    counts = len(network.species)
    starts = network.starts_with(parameter.tangents)
    for position in starts:
        if position < counts and (not steady or position in influence.remembered):
            reasons[position] = f"it sets the initial count of '{network.state[position]}'"
    for event in influence.events:
        reasons |= _hidden_in_event(network, event, parameter)
    for position in starts:
        if position >= counts and jumps_with(network.start[position], parameter):
            reasons[position] = f"it moves a step in the initial value of '{network.state[position]}'"
    for position, rate in network.rate_rules:
        # Over a cycle that never ends, a derivative may grow for ever.
        if jumps_with(rate, parameter) or (network.cycle and parameter.stands_in(rate)):
            reasons[position] = f"it moves a step or a cycle in the rate rule for '{network.state[position]}'"
    if parameter.name in network.in_stoichiometry:
        return reasons | dict.fromkeys(network.moved, "it sets a stoichiometry")
    for index in network.channels_with(parameter.tangents):
        channel = network.channels[index]
        if reason := _hidden_in_channel(network, influence, channel, parameter):
            reasons |= dict.fromkeys(channel.moved, reason)
    return reasons


def _hidden_in_event(network: Network, event: Event, parameter: Parameter) -> dict[int, str]:
    """The hidden effects through one event. A tangent carries the smooth effect on a variable."""
    if parameter.stands_in(event.trigger) or parameter.stands_in(event.priority):
        return dict.fromkeys(event.targets, f"it decides when event '{event.id}' happens")
    reasons = {}
    for position, value in event.assignments:
        if not parameter.stands_in(value):
            continue
        is_count = position < len(network.species)
        if is_count or jumps_with(value, parameter) or any(map(parameter.stands_in, event.volumes)):
            reasons[position] = f"event '{event.id}' sets '{network.state[position]}' from it"
    return reasons


def _hidden_in_channel(
    network: Network, influence: Influence, channel: Channel, parameter: Parameter
) -> str | None:
    """Why no weight shows the parameter's effect through one channel, or None if one does."""
    if jumps_with(channel.propensity, parameter):
        return f"it moves a step in the rate of '{channel.label}'"
    if network.cycle and _sets_a_frequency(channel.propensity, parameter, network):
        return f"it sets a frequency in the rate of '{channel.label}'"
    if _raises_zero_to_zero(channel.propensity, parameter, network):
        return f"it is an exponent in the rate of '{channel.label}' whose base can be 0 or less"
    if _has_slope_at_zero_rate(channel.propensity, influence, parameter):
        return zero_rate(channel.label)
    return None


def _sets_a_frequency(propensity: Expr, parameter: Parameter, network: Network) -> bool:
    assert network.cycle is not None
    by_time = {network.symbols[position]: ONE for position in network.cycle.clocks}
    return any(
        parameter.stands_in(al.derivative(wave.args[0], by_time))
        for wave in al.nodes_in(propensity, al.Sin, al.Cos)
    )


def _raises_zero_to_zero(propensity: Expr, parameter: Parameter, network: Network) -> bool:
    """Whether the parameter is in an exponent n = 0 whose base can be 0 or less. 0^n jumps at n = 0."""
    return any(
        parameter.stands_in(power.exp)
        and not al.varies(power.exp)
        and al.value_of(power.exp, network.constants) == 0
        and range_of(power.base, network.constants, {}).low <= 0
        for power in al.nodes_in(propensity, sp.Pow)
    )


def zero_rate(label: str) -> str:
    """The reason to give for a channel that does not fire, but would with another value of the parameter."""
    return f"the rate of '{label}' is zero where its derivative is not"


def _has_slope_at_zero_rate(propensity: Expr, influence: Influence, parameter: Parameter) -> bool:
    """Whether the form of the propensity shows it to be zero somewhere that its derivative is not."""
    if influence.at_rest(propensity) == ZERO:
        return bool(influence.at_rest(parameter.derivative(propensity)) != ZERO)
    if parameter.value != 0:
        return False
    # A basal rate of 0 is all that is left of a law wherever the counts in it are 0.
    empty = dict.fromkeys(al.states_in(propensity), ZERO)
    basal_rate = influence.at_rest(al.substitute(propensity, empty))
    basal_slope = influence.at_rest(al.substitute(parameter.derivative(propensity), empty))
    return bool(basal_rate == ZERO and basal_slope != ZERO)


@lru_cache(maxsize=100_000)  # rules that build on rules repeat the same parts many times over
def jumps_with(expr: Expr, parameter: Parameter) -> bool:
    """Whether the parameter moves a discontinuity of the expression. A mere kink does not count."""
    if not (parameter.stands_in(expr) and al.nodes_in(expr, al.Above, al.AtLeast, al.Floor, al.Quantile)):
        return False
    if isinstance(expr, al.Above | al.AtLeast) and not al.varies(expr):
        return _flips_within(expr, parameter, _NEARBY)
    if isinstance(expr, al.Above | al.AtLeast | al.Floor | al.Quantile):
        return True
    if isinstance(expr, al.Choose):
        condition, *branches = expr.args
        if parameter.stands_in(condition) and _is_kink(expr):
            return any(jumps_with(branch, parameter) for branch in branches)
    return any(jumps_with(arg, parameter) for arg in expr.args)


def moves_a_continuous_kink(network: Network, parameter: Parameter) -> bool:
    """Whether it does so in a law, along the time or a rate rule. Its slope then has a moving jump."""
    slopes = [parameter.derivative(rate) for rate in network.rates if parameter.stands_in(rate)]
    return any(
        parameter.stands_in(each)
        and (al.TIME in al.symbols_in(each) or network.flowing & network.positions_in(each))
        for slope in slopes
        for each in al.nodes_in(slope, al.Above, al.AtLeast)
    )


def is_a_switch(expr: Expr, parameter: Parameter) -> bool:
    """Whether the expression compares the parameter with its very value, as in `knockout == 1`."""
    comparisons = [each for each in al.nodes_in(expr, al.Above, al.AtLeast) if parameter.stands_in(each)]
    flips = any(not al.varies(each) and _flips_within(each, parameter, _AT_ONCE) for each in comparisons)
    return flips and jumps_with(expr, parameter)


def _flips_within(comparison: Expr, parameter: Parameter, share: float) -> bool:
    """Whether a comparison of constants changes as the parameter does by this share of its value."""
    value = parameter.value
    tried = [value * (1 - share), value, value * (1 + share)] if value else [0.0, _AT_ONCE]
    outcomes = {al.value_of(comparison, {**parameter.constants, parameter.name: each}) for each in tried}
    return len(outcomes) > 1


def _is_kink(choice: Expr) -> bool:
    """Whether the two branches meet where the condition changes, as tried at one point."""
    condition, if_true, if_false = choice.args
    boundary = _boundary_of(condition)
    if boundary is None:
        return False
    symbols = sorted(al.symbols_in(choice), key=str)
    trial = {symbol: al.number(_FIRST_TRIAL_VALUE + _TRIAL_SPACING * i) for i, symbol in enumerate(symbols)}

    def size_on_boundary(expr: Expr) -> Expr:
        return sp.Abs(al.substitute(al.substitute(expr, boundary), trial))

    jump = size_on_boundary(if_true - if_false)
    size = size_on_boundary(if_true)
    return bool(jump.is_finite and size.is_finite and jump <= ROUNDING * (1 + size))


def _boundary_of(condition: Expr) -> dict[Expr, Expr] | None:
    """A substitution that makes the two sides of a comparison equal, or None if none is found.

    It solves for the first symbol in which the comparison is linear, and tries time before the others.
    """
    if not isinstance(condition, al.Above | al.AtLeast):
        return None
    left, right = condition.args
    gap = left - right
    if al.nodes_in(gap, al.Above, al.AtLeast, al.Floor):
        return None
    for symbol in sorted(al.symbols_in(gap), key=lambda symbol: (symbol != TIME, symbol.name)):
        slope = al.derivative(gap, {symbol: ONE})
        if slope != ZERO and symbol not in al.symbols_in(slope):
            return {symbol: -al.substitute(gap, {symbol: ZERO}) / slope}
    return None
