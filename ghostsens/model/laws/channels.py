"""From reactions with their laws as written to channels with propensities."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import sympy as sp

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import capitalized, each_of
from ghostsens.model.algebra import ZERO, AtLeast, Larger, number
from ghostsens.model.laws.direction import Direction, Directions, Way
from ghostsens.model.laws.kinetics import LawRules
from ghostsens.model.laws.repeated_reactants import correct_for_repeats
from ghostsens.model.network import Channel, Network


def make_channels(written: Network, rules: LawRules) -> tuple[tuple[Channel, ...], list[Note]]:
    """The channels of a network, and the notes on how its laws were read.

    Args:
        written: The network with one channel for each reaction, which has the law as written.
    """
    directions = Directions(written, rules)
    direction_of: dict[str, Direction] = {}
    channels: list[Channel] = []
    corrected: list[str] = []  # the labels of channels that the n(n-1) rule changed
    of_lower_order: list[str] = []
    warnings: list[Note] = []
    for reaction in written.channels:
        direction = directions.of(reaction)
        direction_of[reaction.reaction] = direction
        for uncorrected in _channels_of(written, reaction, direction, rules):
            channel, own_warnings, is_of_lower_order = correct_for_repeats(written, uncorrected, rules)
            warnings += own_warnings
            if is_of_lower_order:
                of_lower_order.append(channel.label)
            if channel is not uncorrected:
                corrected.append(channel.label)
            signed = directions.signs.of(channel.propensity) <= 0
            cut = signed and direction.way in (Way.CUT, Way.TWO)
            channels.append(replace(channel, signed=signed, cut=cut))

    notes = [*_notes_on_direction(direction_of, rules), *warnings]
    if corrected:
        text = (
            f"The law of {each_of(corrected)} was read as a deterministic one: A*A became A*(A-1), and "
            "likewise for higher orders. --laws stochastic keeps it as written."
        )
        notes.append(Note(Topic.LAWS, text))
    if of_lower_order and rules.declared_deterministic:
        text = (
            f"The law of {each_of(of_lower_order)} is of a lower order than its stoichiometry, and keeps its "
            "mean rate. COPASI's own stochastic runs slow it down at small counts, as --laws deterministic "
            "does."
        )
        notes.append(Note(Topic.LAWS, text))
    return tuple(channels), notes


def _channels_of(written: Network, reaction: Channel, direction: Direction, rules: LawRules) -> list[Channel]:
    """The forward channel of a reaction, then its backward channel if it has one."""
    name = reaction.reaction
    may_be_negative = direction.way in (Way.CUT, Way.TURNING, Way.OVERSHOOTING)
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
    if direction.way is Way.OVERSHOOTING:
        # It runs backward only while its products last. The rate equations never get past the limit, so
        # their law needs no such guard.
        products_present = [
            AtLeast(written.symbols[position], number(step)) for position, step in reaction.change if step > 0
        ]
        propensity *= sp.Mul(*products_present)
    backward = Channel(
        reaction=name,
        reactants=reaction.products,
        products=reaction.reactants,
        change=tuple((position, -step) for position, step in reaction.change),
        propensity=propensity,
        law=direction.backward,
        backward=True,
        extra=reaction.extra,
        standby=direction.forward == reaction.law,
    )
    return [forward, backward]


def _notes_on_direction(direction_of: Mapping[str, Direction], rules: LawRules) -> Iterator[Note]:
    """Tells the user which reactions can run backward, and which laws could be read otherwise."""

    def running(way: Way) -> list[str]:
        return [name for name, direction in direction_of.items() if direction.way is way]

    if split := running(Way.TWO):
        subject = capitalized(each_of(split, "reversible reaction"))
        yield Note(Topic.LAWS, f"{subject} was split into a forward and a backward channel.")
    declared_reversible = {*rules.marked_reversible, *rules.two_way}
    if unmarked := [name for name in split if name not in declared_reversible]:
        text = (
            f"{capitalized(each_of(unmarked, 'reaction'))} is not marked reversible, but its law can be "
            f"negative, so it runs both ways. --one-way {unmarked[0]} cuts the law off at zero instead."
        )
        yield Note(Topic.LAWS, text)
    if turning := running(Way.TURNING):
        text = (
            f"{capitalized(each_of(turning, 'reaction'))} runs backward whenever its law is negative. "
            f"--one-way {turning[0]} cuts the law off at zero instead."
        )
        yield Note(Topic.LAWS, text)
    if overshooting := running(Way.OVERSHOOTING):
        text = (
            f"The law of {each_of(overshooting)} stops at a limit that may be no whole number of particles. "
            "Past that limit the reaction runs backward, while its products last."
        )
        yield Note(Topic.LAWS, text)
    if ambiguous := [name for name, direction in direction_of.items() if direction.ambiguous]:
        text = (
            f"the law of {each_of(ambiguous)} can be read in two ways, with the same deterministic "
            "limit but different noise. It was read as one process that stops at a limit, as with "
            f"--one-way {ambiguous[0]}. If its terms are two opposite processes, give "
            f"--two-way {ambiguous[0]}."
        )
        yield Note(Topic.LAWS, text, warning=True)
