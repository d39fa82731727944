"""Which way a reaction runs: from a rate law of either sign to a forward and a backward rate.

Their difference is the law, so the deterministic limit is the file's. What is decided here is the noise:
whether a minus in a law separates two processes, or only slows one down. See "The direction of a law" in
docs/models.md.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model.algebra import ZERO, Expr, Larger, constant_symbol, symbols_in
from ghostsens.model.laws.capacities import Capacities, Room
from ghostsens.model.laws.kinetics import LawRules, split_terms, written_sign
from ghostsens.model.laws.signs import Signs, denominators_in
from ghostsens.model.network import Channel, Network
from ghostsens.model.ranges import NOT_NEGATIVE, Range


class Way(Enum):
    """How a reaction runs."""

    ONE = auto()  # the law keeps its sign
    CUT = auto()  # it is cut off at zero, by request
    TURNING = auto()  # forward while it is positive, and backward while it is negative
    OVERSHOOTING = auto()  # the same, for a law that is negative only a fraction of a particle past a limit
    TWO = auto()  # its positive and negative terms are two processes that go on at once


@dataclass(frozen=True, kw_only=True)
class Direction:
    """The reading of one law: the way it runs, and its rate each way."""

    way: Way
    forward: Expr  # engines cut it off at zero
    backward: Expr = ZERO
    ambiguous: bool = False  # the other reading is plausible too


class Directions:
    """Reads the laws of a network. A reading may depend on all the other reactions.

    The network has one channel for each reaction, with its law as written.
    """

    def __init__(self, network: Network, rules: LawRules) -> None:
        self._network = network
        self._rules = rules
        self.signs = Signs(network)
        self._capacities = Capacities(network, self.signs, rules)

    def of(self, reaction: Channel) -> Direction:
        """The direction that the rules ask for, or else the one that the law implies."""
        name, law = reaction.reaction, reaction.law
        if self._rules.cuts_off(name):
            return Direction(way=Way.ONE if self.signs.of(law) > 0 else Way.CUT, forward=law)
        if name in self._rules.two_way or reaction.has_reverse_terms:
            return self._two_way(reaction)
        direction = self._by_its_factors(reaction, name in self._rules.marked_reversible)
        # Mass action stays one process, even if the rule for one of its species can turn negative.
        is_one_rate = reaction.terms is not None and self.signs.of(law) == 0
        return _turning(law, Way.TURNING) if is_one_rate and direction.way is Way.TWO else direction

    def _two_way(self, reaction: Channel) -> Direction:
        """Reads the negative terms of the law as a backward reaction of their own."""
        terms = split_terms(reaction, self._network.constants)
        # A side that can itself turn negative hands that over to the other direction: the net rate is kept.
        forward_kept, forward_handed_over = self._positive_and_negative_part(terms.forward)
        backward_kept, backward_handed_over = self._positive_and_negative_part(terms.backward)
        forward = forward_kept + backward_handed_over
        backward = backward_kept + forward_handed_over
        if backward == ZERO:
            way = Way.ONE
        elif terms.backward == ZERO:
            way = Way.TURNING
        else:
            way = Way.TWO
        return Direction(way=way, forward=forward, backward=backward)

    def _positive_and_negative_part(self, side: Expr) -> tuple[Expr, Expr]:
        """max(side, 0) and max(-side, 0), in a simpler form if the side cannot be negative."""
        if self._is_a_rate(side):
            return side, ZERO
        return Larger(side, ZERO), Larger(-side, ZERO)

    def _is_a_rate(self, side: Expr) -> bool:
        """Whether one side of a split cannot be negative.

        A denominator is taken to keep the sign that it starts with, or the law would pass through infinity.
        A run warns if it does not.
        """
        network = self._network
        if written_sign(side, network.constants) != 1:
            return False
        denominators = denominators_in(side)
        if self.signs.of(side, dict.fromkeys(denominators, NOT_NEGATIVE)) <= 0:
            return False
        if self.signs.of(side) > 0:
            return True
        at_start = network.compile(denominators).at(network.declared_state)
        return not (at_start < 0).any()

    def _by_its_factors(self, reaction: Channel, marked_reversible: bool) -> Direction:
        """Reads the law by where it can be negative. The file's mark decides only where the law cannot."""
        law = reaction.law
        sign, doubtful = self.signs.factored(law)
        if not doubtful:
            # A backward term whose rate constant is 0 still needs a channel, to have a parameter.
            is_idle = marked_reversible and self._has_idle_reverse(reaction)
            return self._two_way(reaction) if sign < 0 or is_idle else _one_way(law, sign=1)

        rooms = [room for factor in doubtful if (room := self._capacities.room(factor))]
        if len(rooms) == len(doubtful):
            sign_with_room = sign * math.prod(room.sign for room in rooms)
            limited = self._limited(reaction, rooms, sign_with_room, marked_reversible)
            if limited is not None:
                return limited
        if not (self.signs.trial_values(law) < 0).any():
            return _turning(law, Way.TURNING)  # not proved, but never seen: the backward channel stands by
        # Where the negative terms look like no reverse reaction, only the mark can say that they are one.
        if not (marked_reversible or self._has_a_reverse(reaction)):
            return _turning(law, Way.TURNING)
        # A sign that the reaction itself has no hold on is no balance of two processes.
        is_set_by_others = reaction.moved.isdisjoint(self._network.positions_in(*doubtful))
        if is_set_by_others and self._within_bounds(law):
            return _one_way(law, sign=1)
        return self._two_way(reaction)

    def _has_idle_reverse(self, reaction: Channel) -> bool:
        """Whether the law has negative terms that are zero in every state tried."""
        backward = split_terms(reaction, self._network.constants).backward
        return backward != ZERO and not self.signs.trial_values(backward).any()

    def _limited(
        self, reaction: Channel, rooms: list[Room], sign: int, marked_reversible: bool
    ) -> Direction | None:
        """Reads a law as one process that stops at a limit. None if its brackets are no such limit.

        Args:
            rooms: All the factors of the law whose sign is not proved.
            sign: That of the law while there is room in all of them.
        """
        capacities = self._capacities
        law = reaction.law
        # The rooms that this reaction fills, those of them that nothing overfills, and those of them that
        # end at exactly zero. All the other brackets might turn negative.
        own = [room for room in rooms if not room.divides and sign * capacities.used_up(room, reaction) > 0]
        walls = [room for room in own if capacities.is_wall(room, reaction)]
        exact_walls = [room for room in walls if capacities.is_whole(room)]
        unsafe = [room for room in rooms if room not in exact_walls]

        reservoirs = {constant_symbol(name) for name, _ in reaction.reactants}
        is_transport = marked_reversible and any(reservoirs & symbols_in(room.bracket) for room in own)
        if is_transport or any(room.balances_rates for room in rooms):
            # ks - kd*X is two processes, and so is d*(S - X) for S -> X. Only the mark can say otherwise.
            if marked_reversible or unsafe:
                return None
            return _one_way(law, sign, ambiguous=True)

        ambiguous = any(self._could_be_an_exchange(reaction, room, sign) for room in walls)
        if all(capacities.is_bounded(room, overshoot=True) for room in unsafe) or self._within_bounds(law):
            return _one_way(law, sign, ambiguous)
        if all(room in walls or capacities.is_bounded(room, overshoot=False) for room in unsafe):
            return _turning(law, Way.OVERSHOOTING, ambiguous)
        if any(capacities.is_overrun(room, reaction) for room in own):
            return None
        # What another species switches off, such as k*(1 - Y/K), is one process too.
        return _turning(law, Way.TURNING, ambiguous)

    def _within_bounds(self, law: Expr) -> bool:
        """Whether the law cannot be negative, given how small and how large each of its counts can get."""
        network = self._network
        known = {}
        for position in network.positions_in(law).intersection(range(len(network.species))):
            this_count = np.zeros(len(network.state))
            this_count[position] = 1
            most = self._capacities.most_of(this_count, overshoot=True)
            least = max(-self._capacities.most_of(-this_count, overshoot=True), 0.0)
            if most < np.inf or least > 0:
                known[network.symbols[position]] = Range(np.ceil(least - ROUNDING), np.floor(most + ROUNDING))
        return bool(known) and self.signs.of(law, known) > 0

    def _could_be_an_exchange(self, reaction: Channel, room: Room, sign: int) -> bool:
        """Whether a law such as d*(E - X) may also mean a flow in and out.

        A reaction that uses something up is no such flow. Nor is a switch of one particle, kon*(1 - G), that
        has its own way back.
        """
        capacities = self._capacities
        if any(sign * step < 0 for _, step in reaction.change):
            return False
        one_firing = abs(capacities.used_up(room, reaction))
        is_switch = room.linear and capacities.when_empty(room) <= (1 + ROUNDING) * one_firing
        others = [other for other in self._network.channels if other is not reaction]
        has_a_way_back = any(capacities.used_up(room, other) < 0 for other in others)
        return not (is_switch and has_a_way_back)

    def _has_a_reverse(self, reaction: Channel) -> bool:
        """Whether the negative terms could be a reaction of their own: they stop without the products."""
        terms = split_terms(reaction, self._network.constants)
        backward = terms.backward
        if backward == ZERO or self._are_negative_together(terms.forward, backward):
            return False
        products = [self._network.symbols[position] for position, step in reaction.change if step > 0]
        # One is enough: a law is often written as if a second product were always there.
        goes_on = ((self.signs.trial_values(backward, absent=product) > 0).any() for product in products)
        return not (products and all(goes_on))

    def _are_negative_together(self, forward: Expr, backward: Expr) -> bool:
        """Whether a common factor changes its sign. A split would then turn crowding into runaway growth."""
        species = len(self._network.species)
        if max(self._network.positions_in(forward - backward), default=0) >= species:
            return False  # the trials give other variables values that they may never take
        trial_values = self.signs.trial_values
        return bool(((trial_values(forward) < 0) & (trial_values(backward) < 0)).any())


def _one_way(law: Expr, sign: int, ambiguous: bool = False) -> Direction:
    """The direction of a law that always has this sign."""
    if sign > 0:
        return Direction(way=Way.ONE, forward=law, ambiguous=ambiguous)
    return Direction(way=Way.ONE, forward=ZERO, backward=-law, ambiguous=ambiguous)


def _turning(law: Expr, way: Way, ambiguous: bool = False) -> Direction:
    """The direction of a law that runs backward while it is negative."""
    return Direction(way=way, forward=law, backward=Larger(-law, ZERO), ambiguous=ambiguous)
