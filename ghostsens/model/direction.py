"""Which way a reaction runs: from a rate law of either sign to a forward and a backward rate.

Their difference is the law, so the deterministic limit is the file's. What is decided here is the noise:
whether a minus in a law separates two processes, or only slows one down. See "The direction of a law" in
docs/models.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import sympy as sp

from ghostsens.model.algebra import ZERO, Expr, Larger, constant_symbol, state_symbol, varies
from ghostsens.model.capacities import Capacities, Room
from ghostsens.model.kinetics import split_terms, written_sign
from ghostsens.model.network import Channel, Network
from ghostsens.model.ranges import NOT_NEGATIVE, Range
from ghostsens.model.signs import Signs

_ROUNDING = 1e-9


class Way(Enum):
    ONE = auto()  # the law keeps its sign
    CUT = auto()  # it is cut off at zero, by request
    TURNING = auto()  # forward while it is positive, and backward while it is negative
    OVERSHOOTING = auto()  # the same, for a law that is negative only a fraction of a particle past a limit
    TWO = auto()  # its positive and negative terms are two processes that go on at once


@dataclass(frozen=True)
class Direction:
    way: Way
    forward: Expr  # engines cut it off at zero
    backward: Expr = ZERO
    ambiguous: bool = False  # the other reading is plausible too


class Directions:
    """`network` has one channel for each reaction, with its law as written."""

    def __init__(self, network: Network, one_way: Sequence[bool]) -> None:
        """`one_way` says of each reaction whether it is to be cut off at zero."""
        self._network = network
        self.signs = Signs(network)
        self._capacities = Capacities(network, self.signs, one_way)

    def cut_off(self, reaction: Channel) -> Direction:
        return Direction(Way.ONE if self.signs.of(reaction.law) > 0 else Way.CUT, reaction.law)

    def two_way(self, reaction: Channel) -> Direction:
        forward, backward = split_terms(reaction, self._network.constants)
        # A part that can itself turn negative hands that over to the other direction: the net rate is kept.
        kept, lent = [], []
        for part in (forward, backward):
            sure = self._is_a_rate(part)
            kept.append(part if sure else Larger(part, ZERO))
            lent.append(ZERO if sure else Larger(-part, ZERO))
        way = Way.TURNING if backward == ZERO else Way.TWO
        backward = kept[1] + lent[0]
        return Direction(Way.ONE if backward == ZERO else way, kept[0] + lent[1], backward)

    def _is_a_rate(self, part: Expr) -> bool:
        """Whether one side of a split cannot be negative. A denominator is taken to keep its sign, or the law
        would pass through infinity; a run warns if it does not."""
        if written_sign(part, self._network.constants) != 1:
            return False
        start = self._network.declared_state
        denominators = [power for power in part.atoms(sp.Pow) if power.exp.is_negative and varies(power)]
        if self.signs.of(part, dict.fromkeys(denominators, NOT_NEGATIVE)) <= 0:
            return False
        return self.signs.of(part) > 0 or not (self._network.compile(denominators).at(start) < 0).any()

    def by_its_law(self, reaction: Channel, marked_reversible: bool) -> Direction:
        law = reaction.law
        sign, doubtful = self.signs.factored(law)
        if not doubtful:
            # A backward term whose rate constant is 0 now still needs a channel, to have a parameter.
            is_idle = marked_reversible and self._has_idle_reverse(reaction)
            return self.two_way(reaction) if sign < 0 or is_idle else _one(law, 1)

        rooms = [room for factor in doubtful if (room := self._capacities.room(factor))]
        if len(rooms) == len(doubtful):
            sign *= int(np.prod([room.sign for room in rooms]))
            if found := self._limited(reaction, rooms, sign, marked_reversible):
                return found
        if not (self.signs.trial_values(law) < 0).any():
            return _turning(law, Way.TURNING)  # not proved, but never seen: the backward channel stands by
        # Where the negative terms look like no reverse reaction, only the mark can say that they are one.
        if marked_reversible or self._has_a_reverse(reaction):
            return self.two_way(reaction)
        return _turning(law, Way.TURNING)

    def _has_idle_reverse(self, reaction: Channel) -> bool:
        backward = split_terms(reaction, self._network.constants)[1]
        return backward != ZERO and not self.signs.trial_values(backward).any()

    def _limited(
        self, reaction: Channel, rooms: list[Room], sign: int, marked_reversible: bool
    ) -> Direction | None:
        """For a law whose only doubtful factors say how much room is left. None if that is no limit."""
        capacities, law = self._capacities, reaction.law
        own = [room for room in rooms if not room.divides and sign * capacities.used_up(room, reaction) > 0]
        walls = [room for room in own if capacities.is_wall(room, reaction)]
        whole = [room for room in walls if capacities.is_whole(room)]
        others = [room for room in rooms if room not in whole]
        reservoirs = {constant_symbol(name) for name, _ in reaction.reactants}
        is_transport = marked_reversible and any(reservoirs & room.bracket.free_symbols for room in own)
        if is_transport or any(room.balances_rates for room in rooms):
            # ks - kd*X is two processes, and so is d*(S - X) for S -> X. Only the mark can say otherwise.
            return _one(law, sign, ambiguous=True) if not (marked_reversible or others) else None

        ambiguous = any(self._could_be_an_exchange(reaction, room, sign) for room in walls)
        if all(capacities.is_bounded(room, overshoot=True) for room in others) or self._within_bounds(law):
            return _one(law, sign, ambiguous)
        if all(room in walls or capacities.is_bounded(room, overshoot=False) for room in others):
            return _turning(law, Way.OVERSHOOTING, ambiguous)
        # What another species switches off, such as k*(1 - Y/K), is one process too.
        runs_over = any(capacities.is_overrun(room, reaction) for room in own)
        return None if runs_over else _turning(law, Way.TURNING, ambiguous)

    def _within_bounds(self, law: Expr) -> bool:
        """Whether the law cannot be negative, given how large each of its counts can get."""
        network = self._network
        known = {
            network.symbols[i]: Range(0.0, np.floor(most + _ROUNDING))
            for i in network.positions_in(law)
            if i < len(network.species)
            and (most := self._capacities.most_of(np.eye(len(network.state))[i], overshoot=True)) < np.inf
        }
        return bool(known) and self.signs.of(law, known) > 0

    def _could_be_an_exchange(self, reaction: Channel, room: Room, sign: int) -> bool:
        """d*(E - X) may be a flow in and out. A switch of one particle, kon*(1 - G), that has its own way
        back is none, and nor is a reaction that uses something up."""
        capacities = self._capacities
        if any(sign * step < 0 for _, step in reaction.change):
            return False
        capacity = room.at_start - room.slopes @ self._network.rounded(self._network.declared_state)
        is_switch = room.linear and capacity <= (1 + _ROUNDING) * abs(capacities.used_up(room, reaction))
        others = [other for other in self._network.channels if other is not reaction]
        return not (is_switch and any(capacities.used_up(room, other) < 0 for other in others))

    def _has_a_reverse(self, reaction: Channel) -> bool:
        """Whether the negative terms could be a reaction of their own: they stop without the products."""
        backward = split_terms(reaction, self._network.constants)[1]
        if backward == ZERO:
            return False
        made = [state_symbol(self._network.state[i]) for i, step in reaction.change if step > 0]
        stops = [not (self.signs.trial_values(backward, absent=count) > 0).any() for count in made]
        # One is enough: a law is often written as if a second product were always there.
        return not stops or any(stops)


def _one(law: Expr, sign: int, ambiguous: bool = False) -> Direction:
    return Direction(Way.ONE, law, ZERO, ambiguous) if sign > 0 else Direction(Way.ONE, ZERO, -law, ambiguous)


def _turning(law: Expr, way: Way, ambiguous: bool = False) -> Direction:
    return Direction(way, law, Larger(-law, ZERO), ambiguous)
