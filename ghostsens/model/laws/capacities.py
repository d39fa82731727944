"""Brackets such as (Et - C) or (1 - X/K), which say how much room is left, and whether they can run over.

A reaction that fills the room and has the bracket as a factor stops when the room is full. If all reactions
that fill it do so, the bracket is a wall: no run gets past it, except by a fraction of a particle.

A reduced model writes a species as what is left of a conserved total, such as (E0 - S0 + S + P). Such a
remainder has no form to go by, so it counts as a room only where it is proved never to be negative.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.laws.kinetics import LawRules, Rates, split_terms
from ghostsens.model.laws.signs import Signs, divides, factors_of
from ghostsens.model.network import Channel, Network, assigned_by

# Volumes and units leave rounding errors in a bracket, so that 10 particles may come out as 9.999...
_ROUNDING_OF_MANY_FIRINGS = 1e-12  # relative; small, so that a fraction shows even in a large room


@dataclass(frozen=True, eq=False, kw_only=True)
class Room:
    """A bracket that is a constant less something that rises with the counts, or else a remainder."""

    bracket: Expr  # with the constant positive; a remainder is positive at the start
    sign: int  # -1 if the law has it the other way round
    at_start: float  # the value of the bracket
    slopes: np.ndarray  # [variable]; if it is not linear, -1 for each count in it
    linear: bool
    divides: bool  # it is a denominator, as the second bracket of (Et - C)/(J + Et - C)
    balances_rates: bool  # as ks - kd*X does: its terms have rate constants of their own

    @property
    def per_particle(self) -> float:
        """The most that one particle changes the bracket by. Dividing by it puts the room in particles."""
        return np.abs(self.slopes).max()

    def same_as(self, other: "Room") -> bool:
        """Whether the brackets are the same. Linear ones may differ by a factor, as K - X and 1 - X/K do."""
        if not (self.linear and other.linear):
            return bool(self.bracket == other.bracket)
        ours = np.append(self.slopes, self.at_start) / self.per_particle
        theirs = np.append(other.slopes, other.at_start) / other.per_particle
        return bool(np.allclose(ours, theirs, rtol=ROUNDING, atol=ROUNDING))


class Capacities:
    """The rooms in the laws of a network, and what its reactions can do to them.

    The network has one channel for each reaction, whose law may have either sign.
    """

    def __init__(self, network: Network, signs: Signs, rules: LawRules) -> None:
        self._network = network
        self._signs = signs
        self._rules = rules
        self._start = network.rounded_start
        self._assigned = assigned_by(network.events) | network.flowing
        self._room_cache: dict[Expr, Room | None] = {}
        self._rates_cache: dict[int, Rates] = {}
        self._keep_what_holds(self._possible_remainders())

    def _possible_remainders(self) -> dict[Expr, Room]:
        """By the factor that they are in the laws."""
        found = {}
        excluded = set()
        for reaction in self._network.channels:
            for factor in self._signs.factored(reaction.law)[1]:
                if reaction.reaction in self._rules.two_way or self._may_be_two_rates(factor, reaction):
                    excluded.add(factor)
                elif not ((room := self.room(factor)) and self._starts_inside(room)):
                    found[factor] = self._find_remainder(factor)
        return {factor: room for factor, room in found.items() if room and factor not in excluded}

    def _may_be_two_rates(self, factor: Expr, reaction: Channel) -> bool:
        """Whether a bracket may be a forward less a backward rate of this reaction, as (A - B) is for A -> B.

        Such a one can seem never to be negative only because the reaction is assumed to run one way.
        """
        network = self._network
        used_up = {position for position, step in reaction.change if step < 0}
        in_the_factor = network.positions_in(factor)
        if divides(factor) or in_the_factor.isdisjoint(reaction.moved):
            return False
        others = [other for other in factors_of(reaction.law) if other != factor and not divides(other)]
        has_its_reactant = used_up & network.positions_in(*others)
        if has_its_reactant and reaction.reaction not in self._rules.marked_reversible:
            return False
        room = self._find_remainder(factor)
        if room is None or (room.slopes[sorted(reaction.moved)] < 0).any():  # one side drives it backward
            return True
        # (X - X0) for the loss of X is a loss beside a steady supply.
        has_a_constant = abs(self.when_empty(room)) > ROUNDING * room.per_particle
        return not has_its_reactant and len(in_the_factor) + has_a_constant <= 2

    def _find_remainder(self, factor: Expr) -> Room | None:
        bracket = factor.base if factor.is_Pow and not al.varies(factor.exp) else factor
        if not bracket.is_Add or TIME in al.symbols_in(bracket) or al.polynomial_degree(bracket) != 1:
            return None
        # Terms with rate constants of their own are rates, and no amounts.
        terms = [term for term in sp.expand_mul(bracket, deep=False).args if al.varies(term)]
        parameters = {
            frozenset(filter(self._has_parameter, al.symbols_in(term) - al.states_in(term))) for term in terms
        }
        if len(parameters) > 1 or (len(terms) == 1 and any(parameters)):
            return None
        slopes, linear = self._slopes_of(bracket)
        if not (linear and slopes.any() and np.isfinite(slopes).all()):
            return None
        at_start = float(self._network.compile([bracket]).at(self._start)[0])
        sign = -1 if at_start < -ROUNDING * np.abs(slopes).max() else 1
        return Room(
            bracket=sign * bracket,
            sign=sign,
            at_start=max(sign * at_start, 0.0),
            slopes=sign * slopes,
            linear=True,
            divides=divides(factor),
            balances_rates=False,
        )

    def _keep_what_holds(self, remainders: dict[Expr, Room]) -> None:
        """Takes all to hold, and drops those that then do not, until the rest bear each other out."""
        while True:
            self._room_cache = dict(remainders)
            self._rates_cache = {}
            self.__dict__.pop("_walls", None)
            holding = {factor: room for factor, room in remainders.items() if self._holds(room)}
            if len(holding) == len(remainders):
                return
            remainders = holding

    def _holds(self, room: Room) -> bool:
        return (self.is_wall(room) and self.is_whole(room)) or self.is_bounded(room, overshoot=True)

    def room(self, factor: Expr) -> Room | None:
        """The room that a factor of a law stands for, if any. A factor always gives the same object."""
        if factor not in self._room_cache:
            self._room_cache[factor] = self._find_room(factor)
        return self._room_cache[factor]

    def _find_room(self, factor: Expr) -> Room | None:
        network = self._network
        is_below = False
        if factor.is_Pow and not al.varies(factor.exp):
            is_below = al.value_of(factor.exp, network.constants) < 0
            factor = factor.base
        if not factor.is_Add or TIME in al.symbols_in(factor):
            return None

        factor = sp.expand_mul(factor, deep=False)
        constant = sp.Add(*(term for term in factor.args if not al.varies(term)))
        terms = [term for term in factor.args if al.varies(term)]
        sign = int(np.sign(np.nan_to_num(al.value_of(constant, network.constants))))
        if not sign or any(self._signs.of(term) != -sign for term in terms):
            return None
        # The second term of 1 - P/(S*Keq) is no filling of a room, but a backward rate over a forward one.
        if any(map(_divides_by_a_state, terms)):
            return None

        bracket = sign * factor
        slopes, linear = self._slopes_of(bracket)
        if not slopes.any():
            return None
        has_rate_constants = self._has_parameter(constant) and any(map(self._has_parameter, terms))
        return Room(
            bracket=bracket,
            sign=sign,
            at_start=float(network.compile([bracket]).at(self._start)[0]),
            slopes=slopes,
            linear=linear,
            divides=is_below,
            balances_rates=has_rate_constants and not is_below,
        )

    def _slopes_of(self, bracket: Expr) -> tuple[np.ndarray, bool]:
        """The slopes of a bracket, as `Room` has them, and whether it is linear."""
        network = self._network
        positions = sorted(network.positions_in(bracket))
        derivatives = [al.derivative(bracket, {network.symbols[position]: ONE}) for position in positions]
        linear = not (any(map(al.varies, derivatives)) or al.nodes_in(bracket, sp.Function))
        slopes = np.zeros(len(network.state))
        slopes[positions] = [al.value_of(slope, network.constants) for slope in derivatives] if linear else -1
        return slopes, linear

    def _has_parameter(self, expr: Expr) -> bool:
        return any(symbol.name in self._network.parameters for symbol in al.symbols_in(expr))

    def when_empty(self, room: Room) -> float:
        """The value of a linear bracket where all its counts are 0."""
        return room.at_start - room.slopes @ self._start

    def used_up(self, room: Room, reaction: Channel) -> float:
        """By how much one firing forward lowers the bracket."""
        return -sum(room.slopes[position] * step for position, step in reaction.change)

    def _rooms_in(self, rate: Expr) -> list[Room]:
        """The rooms that stop a rate when they are full."""
        rooms = [self.room(factor) for factor in factors_of(rate)]
        return [room for room in rooms if room and not room.divides]

    def _rates(self, index: int) -> Rates:
        """What drives a reaction each way, as far as can be told before its direction is decided."""
        if index not in self._rates_cache:
            self._rates_cache[index] = self._find_rates(index)
        return self._rates_cache[index]

    def _find_rates(self, index: int) -> Rates:
        reaction = self._network.channels[index]
        if self._rules.cuts_off(reaction.reaction):
            return Rates(forward=reaction.law)
        if reaction.has_reverse_terms:
            return split_terms(reaction, self._network.constants)
        sign, doubtful = self._signs.factored(reaction.law)
        rooms = [self.room(factor) for factor in doubtful]
        are_limits = all(room and not room.balances_rates and room.at_start >= 0 for room in rooms)
        if not are_limits:
            return split_terms(reaction, self._network.constants)
        sign *= math.prod(room.sign for room in rooms if room)
        return Rates(forward=reaction.law) if sign > 0 else Rates(backward=-reaction.law)

    def _fillers(self, room: Room) -> Iterator[tuple[Channel, Expr]]:
        """The reactions that can lower the bracket, each with the rate that drives it that way."""
        rounding = ROUNDING * room.per_particle
        for index, reaction in enumerate(self._network.channels):
            used = self.used_up(room, reaction)
            if abs(used) > rounding:
                rates = self._rates(index)
                rate = rates.forward if used > 0 else rates.backward
                if rate != ZERO:
                    yield reaction, rate

    def _unchecked_fillers(self, room: Room, owner: Channel | None) -> list[Channel]:
        """The reactions that lower the bracket and do not stop when it is zero. The `owner` is known to."""
        return [
            reaction
            for reaction, rate in self._fillers(room)
            if reaction is not owner and not any(map(room.same_as, self._rooms_in(rate)))
        ]

    def _starts_inside(self, room: Room) -> bool:
        return room.at_start >= -ROUNDING * room.per_particle

    def _is_set_by_events(self, coefficients: np.ndarray) -> bool:
        """Whether an event sets a part of the state that has a coefficient other than 0."""
        return not self._assigned.isdisjoint(np.flatnonzero(coefficients))

    def is_wall(self, room: Room, owner: Channel | None = None) -> bool:
        """Whether it is proved that nothing takes the bracket further below zero than one firing does.

        Args:
            owner: The reaction whose law has the bracket as a factor.
        """
        return (
            self._starts_inside(room)
            and not self._is_set_by_events(room.slopes)
            and not self._unchecked_fillers(room, owner)
        )

    def is_overrun(self, room: Room, owner: Channel) -> bool:
        """Whether the model is plainly meant to take the bracket below zero.

        A reaction that would have to be turned round by some other species to do so is no sign of that.
        Nor is one that stops at the same limit, whichever way its other factors drive it.
        """
        for reaction in self._unchecked_fillers(room, owner):
            limits = [other for other in self._rooms_in(reaction.law) if not other.balances_rates]
            if any(map(room.same_as, limits)):
                continue
            _, doubtful = self._signs.factored(reaction.law)
            turns_itself = reaction.moved & self._network.positions_in(*doubtful)
            if self.used_up(room, reaction) > 0 or turns_itself or not doubtful:
                return True
        return not self._starts_inside(room)

    def is_whole(self, room: Room) -> bool:
        """Whether firings bring the bracket to exactly zero, and never jump past it."""
        if not room.linear:
            return False
        changes = np.array([self.used_up(room, reaction) for reaction in self._network.channels])
        fillings = [abs(self.used_up(room, reaction)) for reaction, _ in self._fillers(room)]
        multiples = np.append(changes, room.at_start) / max(fillings, default=np.inf)
        whole_numbers = np.round(multiples)
        return bool(np.allclose(multiples, whole_numbers, rtol=_ROUNDING_OF_MANY_FIRINGS, atol=ROUNDING))

    @cached_property
    def _walls(self) -> list[Room]:
        """The linear walls in all the laws, each once."""
        rooms = []
        for index in range(len(self._network.channels)):
            rates = self._rates(index)
            rooms += self._rooms_in(rates.forward)
            rooms += self._rooms_in(rates.backward)
        candidates = [room for room in dict.fromkeys(rooms) if room.linear and not room.balances_rates]
        return [room for room in candidates if self.is_wall(room)]

    def most_of(self, coefficients: np.ndarray, overshoot: bool) -> float:
        """The largest coefficients @ state that conservation laws and walls allow, or infinity.

        This is a linear program, whose unknowns are the net firings of the reactions.

        Args:
            coefficients: [variable].
            overshoot: Whether to allow for firings that jump past a wall. Without it, every wall is taken
                to hold, as it does in the rate equations.
        """
        from scipy.optimize import linprog  # slow to import, and few models need it

        if self._is_set_by_events(coefficients):
            return np.inf
        slopes, at_start = self._constraints(overshoot)
        if not np.isfinite(at_start).all():
            return np.inf

        # The solver's tolerances are absolute, so its numbers are scaled to at most 1.
        count_scale = at_start.max(initial=1)
        coefficient_scale = np.abs(coefficients).max()
        steps = self._network.stoichiometry  # [reaction, variable]
        best = linprog(
            c=-steps @ coefficients / coefficient_scale,
            A_ub=-slopes @ steps.T,
            b_ub=at_start / count_scale,
            bounds=(None, None),
        )
        if not best.success:
            return np.inf
        gain = -best.fun * count_scale * coefficient_scale
        return float(coefficients @ self._start + gain)

    def _constraints(self, overshoot: bool) -> tuple[np.ndarray, np.ndarray]:
        """What cannot be negative, in particles: each count that no event sets, then each wall.

        Returns:
            Their slopes, [constraint, variable], and their values at the start, [constraint].
        """
        network = self._network
        counts = [position for position in range(len(network.species)) if position not in self._assigned]
        walls = [wall for wall in self._walls if not overshoot or self.is_whole(wall)]
        count_slopes = np.eye(len(network.state))[counts]
        wall_slopes = [wall.slopes / wall.per_particle for wall in walls]
        walls_at_start = [wall.at_start / wall.per_particle for wall in walls]
        return np.vstack([count_slopes, *wall_slopes]), np.append(self._start[counts], walls_at_start)

    def is_bounded(self, room: Room, overshoot: bool) -> bool:
        """Whether conservation laws and walls keep a linear bracket from turning negative."""
        if not room.linear:
            return False
        limit = self.when_empty(room)
        return self.most_of(-room.slopes, overshoot) <= limit + ROUNDING * max(abs(limit), room.per_particle)


def _divides_by_a_state(term: Expr) -> bool:
    """Whether a bare count or variable is among the denominators of a product."""
    return any(
        divides(factor) and factor.base.is_Symbol and al.varies(factor) for factor in sp.Mul.make_args(term)
    )
