"""From reactions with their laws as written to channels with propensities."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError, listed
from ghostsens.core.notes import Note, Topic
from ghostsens.model.algebra import ZERO, AtLeast, Larger, number, state_symbol
from ghostsens.model.direction import Direction, Directions, Way
from ghostsens.model.kinetics import can_be_positive, with_falling_factorial
from ghostsens.model.network import Channel, Network


@dataclass(frozen=True)
class LawRules:
    """All that decides how laws are read, beside the laws themselves."""

    laws: str  # "deterministic" always applies the n(n-1) rule, "stochastic" never
    marked_reversible: Collection[str]
    one_way: Collection[str] = ()
    two_way: Collection[str] = ()
    backward_of: Mapping[str, str] = field(default_factory=dict)  # in a ghost model

    def cuts_off(self, reaction: str) -> bool:
        """Stochastic laws are propensities, which a simulator never runs backward unless told to."""
        by_default = self.laws == "stochastic" and reaction not in self.marked_reversible
        return reaction in self.one_way or (by_default and reaction not in self.two_way)


def make_channels(written: Network, rules: LawRules) -> tuple[tuple[Channel, ...], list[Note]]:
    """The channels and the notes on them. `written` has one channel for each reaction, with its law."""
    directions = Directions(written, [rules.cuts_off(r.reaction) for r in written.channels])
    channels: list[Channel] = []
    read: dict[str, Direction] = {}
    notes: list[Note] = []
    corrected = []
    for reaction in written.channels:
        name = reaction.reaction
        if rules.cuts_off(name):
            read[name] = directions.cut_off(reaction)
        elif name in rules.two_way:
            read[name] = directions.two_way(reaction)
        else:
            read[name] = directions.by_its_law(reaction, name in rules.marked_reversible)
        for plain in _halves(written, reaction, read[name], rules):
            channel = _for_repeated_reactants(written, plain, rules.laws, notes)
            corrected += [channel.label] * (channel is not plain)
            signed = directions.signs.of(channel.propensity) <= 0
            cut = signed and read[name].way in (Way.CUT, Way.TWO)
            channels.append(replace(channel, signed=signed, cut=cut))
    if corrected:
        notes.append(
            Note(
                Topic.LAWS,
                f"The law of {listed(corrected)} was read as a deterministic one: A*A became A*(A-1), and "
                "likewise for higher orders. --laws stochastic keeps it as written.",
            )
        )
    return tuple(channels), [*_notes_on_direction(read, rules), *notes]


def _halves(written: Network, reaction: Channel, direction: Direction, rules: LawRules) -> list[Channel]:
    name, way = reaction.reaction, direction.way
    may_be_negative = way in (Way.CUT, Way.TURNING, Way.OVERSHOOTING)
    forward = replace(
        reaction,
        reaction=rules.backward_of.get(name, name),
        backward=name in rules.backward_of,
        propensity=direction.forward,
        law=Larger(direction.forward, ZERO) if may_be_negative else direction.forward,
    )
    if direction.backward == ZERO:
        return [forward]
    propensity = direction.backward
    if way is Way.OVERSHOOTING:  # the rate equations never get there, so nothing of theirs changes
        present = [AtLeast(written.symbols[i], number(step)) for i, step in reaction.change if step > 0]
        propensity *= sp.Mul(*present)
    backward = Channel(
        reaction=name,
        reactants=reaction.products,
        products=reaction.reactants,
        change=tuple((position, -step) for position, step in reaction.change),
        propensity=propensity,
        law=direction.backward,
        backward=True,
        standby=direction.forward == reaction.law,
    )
    return [forward, backward]


def _for_repeated_reactants(written: Network, channel: Channel, laws: str, notes: list[Note]) -> Channel:
    """The n(n-1) rule. The very same channel comes back if it does not apply."""
    law = channel.propensity
    for name, order in channel.reactants:
        if order < 2 or name not in written.species or laws == "stochastic":
            continue
        count = state_symbol(name)
        needed = can_be_positive(law, count, order - 1, written.constants)
        if not (needed or laws == "deterministic"):
            continue
        if not needed:
            notes.append(
                Note(
                    Topic.LAWS,
                    f"the law of '{channel.reaction}' already allows for there being too few '{name}', "
                    "and is corrected again because the model is declared deterministic. --laws auto avoids that.",
                    warning=True,
                )
            )
        if order > limits.REACTION_ORDER:
            raise GhostsensError(
                f"Reaction '{channel.reaction}' is of order {order} in '{name}', past the limit of "
                f"{limits.REACTION_ORDER}. Give --laws stochastic to use its law as written."
            )
        channel = replace(channel, propensity=with_falling_factorial(channel.propensity, count, order))
    return channel


def _notes_on_direction(read: Mapping[str, Direction], rules: LawRules) -> list[Note]:
    def named(way: Way) -> list[str]:
        return [name for name, direction in read.items() if direction.way is way]

    notes = []
    if split := named(Way.TWO):
        notes.append(
            Note(
                Topic.LAWS,
                f"Reversible reaction {listed(split)} was split into a forward and a backward channel.",
            )
        )
    if unmarked := [name for name in split if name not in {*rules.marked_reversible, *rules.two_way}]:
        notes.append(
            Note(
                Topic.LAWS,
                f"Reaction {listed(unmarked)} is not marked reversible, but its law can be negative, so it runs "
                f"both ways. --one-way {unmarked[0]} cuts the law off at zero instead.",
            )
        )
    if turning := named(Way.TURNING):
        notes.append(
            Note(
                Topic.LAWS,
                f"Reaction {listed(turning)} runs backward whenever its law is negative. --one-way {turning[0]} "
                "cuts the law off at zero instead.",
            )
        )
    if overshooting := named(Way.OVERSHOOTING):
        notes.append(
            Note(
                Topic.LAWS,
                f"The law of {listed(overshooting)} stops at a limit that may be no whole number of particles. "
                "Past that limit the reaction runs backward, while its products last.",
            )
        )
    if ambiguous := [name for name, direction in read.items() if direction.ambiguous]:
        notes.append(
            Note(
                Topic.LAWS,
                f"the law of {listed(ambiguous)} can be read in two ways, with the same deterministic "
                "limit but different noise. It was read as one process that stops at a limit, as with "
                f"--one-way {ambiguous[0]}. If its terms are two opposite processes, give "
                f"--two-way {ambiguous[0]}.",
                warning=True,
            )
        )
    return notes
