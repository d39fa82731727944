"""Two copies of a network as one, which share as many of their firings as they can.

This is the split coupling of Anderson (SIAM J. Numer. Anal. 50, 2012). With the propensities a and b in
the two copies, a channel fires in both at the rate min(a, b), and in one alone at the excess. Each copy by
itself is then exactly the original process. See "The twin model" in docs/pairs.md.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import sympy as sp

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model.algebra import Excess, Expr, Smaller, constant_symbol, nodes_in, state_symbol, substitute
from ghostsens.model.network import Network
from ghostsens.model.program import Program
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import drains

_COPIES = ("", "'")  # what is appended to a name in each; no id has a prime in it
_SEED_RANGE = 2**63


class Twin:
    """Some constants are made variables, so that every run can have its own values of them.

    The state of a twin is the species of both copies, then the variables of both.

    Attributes:
        original: The network that it was made from.
        single: One copy. Its state is that of the original, then the values of those constants.
        side_by_side: Both copies, uncoupled: the channels of the first, then the same of the second.
        places: [copy, variable of `single`]: where that is in the state of a twin.
    """

    def __init__(
        self,
        network: Network,
        varied: Sequence[str],
        channels: Sequence[int],
        shifts: Sequence[Mapping[str, float]] = ({}, {}),
    ) -> None:
        """`varied` names the constants. Only these `channels` are kept.

        A stoichiometry is the same in all runs, so each copy has its `shifts` of constants that set one.
        """
        self._shifts = shifts
        self.original = network
        self._as_variables = {constant_symbol(name): state_symbol(f"value of {name}") for name in varied}
        kept = replace(network, channels=tuple(network.channels[index] for index in channels))
        starts = {f"value of {name}": constant_symbol(name) for name in varied}
        self.single = with_other_values(kept, self._as_variables).with_variables(starts)
        self._declared = self.compile(network.start)
        self._timetable = Timetable(self.single)

        species = np.arange(len(self.single.species))
        variables = 2 * len(species) + np.arange(len(self.single.variables))
        self.places = np.array(
            [[*species, *variables], [*species + len(species), *variables + len(variables)]]
        )
        self.side_by_side = self._doubled()

    def compile(self, exprs: Sequence[Expr]) -> Program:
        """Expressions of the original network, as a program on the state of `single`."""
        return self.single.compile([substitute(expr, self._as_variables) for expr in exprs])

    @cached_property
    def network(self) -> Network:
        """The coupled copies as an ordinary network, which any exact simulator can run."""
        both = self.side_by_side
        count = len(self.single.channels)
        can_drain = {index for indices in drains(both).values() for index in indices}
        channels = []
        for index, first in enumerate(both.channels[:count]):
            second = both.channels[count + index]
            a, b = first.rate, second.rate
            ways = [(a if a == b else Smaller(a, b), first.change + second.change)]
            if a != b:
                ways += [(Excess(a, b), first.change), (Excess(b, a), second.change)]
            coupled = replace(first, signed=False, guarded=index not in can_drain)
            channels += [replace(coupled, change=change, propensity=law, law=law) for law, change in ways]
        return replace(both, channels=tuple(channels))

    def with_values(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """States of `single`, from those of the original and the constants' values. All are [run, what]."""
        return np.hstack([states, values])

    def initial_states(self, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """[copy, run, variable of `single`] at time 0, for the constants' values, [copy, run, constant].

        Both copies of a run get the same random numbers, so that they differ as little as they can.
        """
        original = self.original
        runs = values.shape[1]
        counts = slice(len(original.species))
        rounding = random.random((runs, len(original.species)))
        seed = random.integers(_SEED_RANGE)
        copies = []
        for own_values in values:
            states = self.with_values(np.zeros((runs, len(original.state))), own_values)
            declared = self._declared(states.T).T
            # Only the change is rounded, and at random, so that a count follows a parameter on average.
            change = declared[:, counts] - original.declared_state[counts]
            is_whole = np.abs(change - np.round(change)) < ROUNDING * (1 + np.abs(declared[:, counts]))
            change = np.where(is_whole, np.round(change), np.floor(change + rounding))
            declared[:, counts] = np.maximum(original.rounded_start[counts] + change, 0)
            states = self.with_values(declared, own_values)
            copies.append(self._timetable.started(states, np.random.default_rng(seed)))
        return np.array(copies)

    def joined(self, copies: np.ndarray) -> np.ndarray:
        """From [copy, run, variable of `single`] to states of the twin, [run, variable]."""
        states = np.empty((copies.shape[1], self.places.size))
        for places, own in zip(self.places, copies, strict=True):
            states[:, places] = own
        return states

    def with_new_draws(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """See `Timetable.with_new_draws`."""
        return self._timetable.with_new_draws(states, random)

    def rewritten(self, change: Callable[[Network], Network]) -> "Twin":
        """A copy for a simulator, with a change that keeps the state made to its networks."""
        other = copy(self)
        vars(other).pop("network", None)
        other.single = change(self.single)
        other.side_by_side = change(self.side_by_side)
        return other

    def _doubled(self) -> Network:
        single = self.single
        channels = []
        events = []
        rules = []
        for mark, places, shifts in zip(_COPIES, self.places.tolist(), self._shifts, strict=True):
            own = with_other_values(
                single, {state_symbol(name): state_symbol(name + mark) for name in single.state}
            )
            for channel in own.channels:
                change = tuple((places[position], step) for position, step in channel.change_after(shifts))
                channels.append(replace(channel, change=change))
            for event in own.events:
                assignments = tuple((places[position], value) for position, value in event.assignments)
                events.append(replace(event, assignments=assignments))
            rules += [(places[position], rate) for position, rate in own.rate_rules]

        species_starts = single.start[: len(single.species)]
        variable_starts = single.start[len(single.species) :]
        cycle = single.cycle and replace(single.cycle, clocks=tuple(self.places[:, single.cycle.clocks].flat))
        return replace(
            single,
            species=tuple(name + mark for mark in _COPIES for name in single.species),
            variables=tuple(name + mark for mark in _COPIES for name in single.variables),
            start=2 * species_starts + 2 * variable_starts,
            channels=tuple(channels),
            events=tuple(events),
            rate_rules=tuple(rules),
            draws=tuple(self.places[:, list(single.draws)].flat),
            cycle=cycle,
            integrals=tuple(self.places[:, list(single.integrals)].flat),
            tallies=tuple(self.places[:, list(single.tallies)].flat),
        )


def with_other_values(network: Network, symbols: Mapping[Expr, Expr]) -> Network:
    """With other expressions for some symbols, in all that happens during a run."""
    channels = []
    for channel in network.channels:
        # That a law cannot be negative was shown for the model's own values, and a sum may be so at others.
        sums = nodes_in(channel.propensity, sp.Add)
        has_a_difference = any(term.could_extract_minus_sign() for sum_ in sums for term in sum_.args)
        signed = channel.signed or has_a_difference
        channels.append(replace(channel, unguarded=None, signed=signed))
    return replace(network, channels=tuple(channels)).rewritten(cache(lambda expr: substitute(expr, symbols)))
