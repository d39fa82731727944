"""Brackets such as (Et - C) or (1 - X/K), which say how much room is left, and whether they can run over.

A reaction that fills the room and has the bracket as a factor stops when the room is full. If all reactions
that fill it do so, the bracket is a wall: no run gets past it, except by a fraction of a particle.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from ghostsens.model.algebra import ONE, TIME, ZERO, Expr, derivative, value_of, varies
from ghostsens.model.kinetics import split_terms
from ghostsens.model.network import Channel, Network
from ghostsens.model.signs import Signs, factors_of

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Room:
    """A bracket that is a constant less something that rises with the counts."""

    bracket: Expr  # with the constant positive
    sign: int  # -1 if the law has it the other way round
    at_start: float
    slopes: np.ndarray  # [variable]; if it is not linear, -1 for each count in it
    linear: bool
    divides: bool  # it is a denominator, as the second bracket of (Et - C)/(J + Et - C)
    balances_rates: bool  # as ks - kd*X does: its terms have rate constants of their own

    def same_as(self, other: "Room") -> bool:
        if not (self.linear and other.linear):
            return bool(self.bracket == other.bracket)
        ours, theirs = (np.append(r.slopes, r.at_start) / np.abs(r.slopes).max() for r in (self, other))
        return bool(np.allclose(ours, theirs, rtol=_ROUNDING, atol=_ROUNDING))


class Capacities:
    """`network` has one channel for each reaction, whose law may have either sign."""

    def __init__(self, network: Network, signs: Signs, one_way: Sequence[bool]) -> None:
        """`one_way` says of each reaction whether it is cut off at zero."""
        self._network, self._signs, self._one_way = network, signs, one_way
        self._start = network.rounded(network.declared_state)
        self._assigned = {position for event in network.events for position, _ in event.assignments}
        self._rooms: dict[Expr, Room | None] = {}
        self._drives: dict[int, tuple[Expr, Expr]] = {}

    def room(self, factor: Expr) -> Room | None:
        if factor not in self._rooms:
            self._rooms[factor] = self._room(factor)
        return self._rooms[factor]

    def _room(self, factor: Expr) -> Room | None:
        network = self._network
        divides = False
        if factor.is_Pow and not varies(factor.exp):
            divides = value_of(factor.exp, network.constants) < 0
            factor = factor.base
        if not factor.is_Add or TIME in factor.free_symbols:
            return None
        factor = sp.expand_mul(factor, deep=False)
        constant = sp.Add(*(term for term in factor.args if not varies(term)))
        sign = int(np.sign(np.nan_to_num(value_of(constant, network.constants))))
        terms = [term for term in factor.args if varies(term)]
        if not sign or any(self._signs.of(term) != -sign for term in terms):
            return None
        # The second term of 1 - P/(S*Keq) is no filling of a room, but a backward rate over a forward one.
        divisors = [
            f.base for term in terms for f in sp.Mul.make_args(term) if f.is_Pow and f.exp.is_negative
        ]
        if any(divisor.is_Symbol and varies(divisor) for divisor in divisors):
            return None

        bracket = sign * factor
        positions = sorted(network.positions_in(bracket))
        derivatives = [derivative(bracket, {network.symbols[i]: ONE}) for i in positions]
        linear = not (any(map(varies, derivatives)) or bracket.atoms(sp.Function))
        slopes = np.zeros(len(network.state))
        slopes[positions] = [value_of(slope, network.constants) for slope in derivatives] if linear else -1
        if not slopes.any():
            return None
        return Room(
            bracket=bracket,
            sign=sign,
            at_start=float(network.compile([bracket]).at(self._start)[0]),
            slopes=slopes,
            linear=linear,
            divides=divides,
            balances_rates=not divides
            and self._has_parameter(constant)
            and any(map(self._has_parameter, terms)),
        )

    def _has_parameter(self, expr: Expr) -> bool:
        return any(symbol.name in self._network.parameters for symbol in expr.free_symbols)

    def used_up(self, room: Room, reaction: Channel) -> float:
        """By how much one firing forward lowers the bracket."""
        return -sum(room.slopes[position] * step for position, step in reaction.change)

    def _rooms_in(self, rate: Expr) -> list[Room]:
        return [room for factor in factors_of(rate) if (room := self.room(factor)) and not room.divides]

    def _drive(self, index: int, forward: bool) -> Expr:
        """What drives a reaction one way."""
        if index not in self._drives:
            self._drives[index] = self._forward_and_backward(index)
        return self._drives[index][not forward]

    def _forward_and_backward(self, index: int) -> tuple[Expr, Expr]:
        reaction = self._network.channels[index]
        if self._one_way[index]:
            return reaction.law, ZERO
        sign, doubtful = self._signs.factored(reaction.law)
        rooms = [self.room(factor) for factor in doubtful]
        if not all(room and not room.balances_rates and room.at_start >= 0 for room in rooms):
            return split_terms(reaction, self._network.constants)
        sign *= int(np.prod([room.sign for room in rooms if room]))
        return (reaction.law, ZERO) if sign > 0 else (ZERO, -reaction.law)

    def _fillers(self, room: Room) -> Iterator[tuple[Channel, Expr]]:
        """The reactions that can lower the bracket, each with what drives it that way."""
        for index, reaction in enumerate(self._network.channels):
            used = self.used_up(room, reaction)
            if abs(used) > _ROUNDING * np.abs(room.slopes).max() and self._drive(index, used > 0) != ZERO:
                yield reaction, self._drive(index, used > 0)

    def _unchecked_fillers(self, room: Room, owner: Channel | None) -> list[Channel]:
        """The reactions that lower the bracket and do not stop when it is zero. The `owner` is known to."""
        return [
            reaction
            for reaction, rate in self._fillers(room)
            if reaction is not owner and not any(map(room.same_as, self._rooms_in(rate)))
        ]

    def _starts_inside(self, room: Room) -> bool:
        return room.at_start >= -_ROUNDING * np.abs(room.slopes).max()

    def is_wall(self, room: Room, owner: Channel | None = None) -> bool:
        """Whether it is proved that nothing takes the bracket further below zero than one firing does."""
        is_assigned = self._assigned & set(np.flatnonzero(room.slopes))
        return self._starts_inside(room) and not is_assigned and not self._unchecked_fillers(room, owner)

    def is_overrun(self, room: Room, owner: Channel) -> bool:
        """Whether the model is plainly meant to take the bracket below zero. A reaction that would have to
        be turned round by some other species to do so is no sign of that."""
        for reaction in self._unchecked_fillers(room, owner):
            moved = {position for position, _ in reaction.change}
            doubtful = self._signs.factored(reaction.law)[1]
            turns_itself = any(moved & self._network.positions_in(factor) for factor in doubtful)
            if self.used_up(room, reaction) > 0 or turns_itself or not doubtful:
                return True
        return not self._starts_inside(room)

    def is_whole(self, room: Room) -> bool:
        """Whether firings bring the bracket to exactly zero, and never jump past it."""
        if not room.linear:
            return False
        changes = np.array([self.used_up(room, reaction) for reaction in self._network.channels])
        filling = [abs(self.used_up(room, reaction)) for reaction, _ in self._fillers(room)]
        multiples = np.append(changes, room.at_start) / max(filling, default=np.inf)
        return bool(np.allclose(multiples, np.round(multiples), rtol=1e-12, atol=_ROUNDING))

    @cached_property
    def _walls(self) -> list[Room]:
        reactions = range(len(self._network.channels))
        rates = [self._drive(index, forward) for index in reactions for forward in (True, False)]
        rooms = dict.fromkeys(room for rate in rates for room in self._rooms_in(rate))
        return [room for room in rooms if room.linear and not room.balances_rates and self.is_wall(room)]

    def most_of(self, weights: np.ndarray, overshoot: bool) -> float:
        """The largest weights @ state that conservation laws and walls allow. Without `overshoot`, a wall
        is taken to hold even where a firing can jump past it, as it does in the rate equations."""
        from scipy.optimize import linprog  # slow to import, and few models need it

        if self._assigned & set(np.flatnonzero(weights)):
            return np.inf
        walls = [wall for wall in self._walls if not overshoot or self.is_whole(wall)]
        free = [i for i in range(len(self._network.species)) if i not in self._assigned]
        # The unknowns are the net firings of the reactions; each line says that something is not negative.
        slopes = np.vstack([np.eye(len(weights))[free], *(w.slopes / np.abs(w.slopes).max() for w in walls)])
        at_start = np.append(self._start[free], [w.at_start / np.abs(w.slopes).max() for w in walls])
        steps, unit, size = self._network.stoichiometry, at_start.max(initial=1), np.abs(weights).max()
        if not np.isfinite(at_start).all():
            return np.inf
        best = linprog(-steps @ weights / size, -slopes @ steps.T, at_start / unit, bounds=(None, None))
        return float(weights @ self._start - best.fun * unit * size) if best.success else np.inf

    def is_bounded(self, room: Room, overshoot: bool) -> bool:
        """Whether conservation laws and walls keep a linear bracket from turning negative."""
        if not room.linear:
            return False
        total = room.at_start - room.slopes @ self._start
        return self.most_of(-room.slopes, overshoot) <= total * (1 + _ROUNDING)
