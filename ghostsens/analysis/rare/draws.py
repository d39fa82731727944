"""Random draws with a rare outcome. One run in a thousand may carry much of a mean, unseen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.study import Study
from ghostsens.model.algebra import (
    ONE,
    Above,
    AtLeast,
    Binomial,
    Expr,
    Floor,
    Poisson,
    Smaller,
    nodes_in,
    number,
    substitute,
)
from ghostsens.model.network import Event, Network, Role, assigned_by
from ghostsens.model.program import Program
from ghostsens.model.timetable import Timetable
from ghostsens.model.whole_numbers import acting_on, formulas_of

# A step in a formula is tried at these uniform numbers. They close in on 0 and 1 down to a chance of 1e-9,
# beyond which events too count as out of reach.
_LOG_ODDS = np.linspace(-21, 21, 169)
_UNIFORMS = 1 / (1 + np.exp(-_LOG_ODDS))
_SHARES = np.gradient(_UNIFORMS)
_NUMBERS_PER_DRAW = 2  # a run shows the uniform number before a draw, and the next one after it


@dataclass(frozen=True, eq=False, kw_only=True)
class RareOutcome:
    """All outcomes of a draw but its usual one."""

    event: Event  # the one that draws
    uniform: int  # the position of its uniform number
    chance: Program  # in a state

    def expected(self, states: np.ndarray, times: np.ndarray, exposure: np.ndarray) -> float:
        """How often it came up in a sample, at least. The arguments are those of `expected_firings`."""
        draws = len(np.unique(states[self.uniform])) / _NUMBERS_PER_DRAW
        chances = np.nan_to_num(self.chance(states, times)[0])
        return float(draws * (chances @ exposure) / (exposure.sum() or 1))


def rare_outcomes(study: Study, events: list[Event]) -> list[RareOutcome]:
    """Of the draws that these events make."""
    network = study.network
    if not network.draws:
        return []
    outcomes = []
    for event in events:
        for step in sorted(_steps_after(study, event), key=str):
            for uniform in sorted(network.positions_in(step).intersection(network.draws)):
                if (chance := _chance_of_the_unusual(network, step, uniform)) != 0:
                    outcomes.append(
                        RareOutcome(event=event, uniform=uniform, chance=network.compile([chance]))
                    )
    return outcomes


def _steps_after(study: Study, event: Event) -> set[Expr]:
    """The whole numbers and comparisons in what the event assigns, and in what is made of a random start."""
    exprs = [value for _, value in event.assignments]
    if event.role is Role.RANDOM_START:
        exprs += _with_the_drawn_values(study, event)
    return set[Expr]().union(*(nodes_in(expr, Above, AtLeast, Floor, Binomial, Poisson) for expr in exprs))


def _with_the_drawn_values(study: Study, start: Event) -> Iterator[Expr]:
    """The comparisons that hold nothing but values which stay as they were drawn, in the uniform numbers."""
    network = study.network
    changing = network.flowing | assigned_by(event for event in network.events if event is not start)
    drawn = {
        at: value for at, value in start.assignments if at >= len(network.species) and at not in changing
    }
    for expr in formulas_of(acting_on(network, study.links.relevant)):
        for comparison in nodes_in(expr, Above, AtLeast):
            if network.positions_in(comparison) <= drawn.keys():
                yield substitute(comparison, {network.symbols[at]: value for at, value in drawn.items()})


def _chance_of_the_unusual(network: Network, step: Expr, uniform: int) -> Expr:
    """Roughly, where it is small. It may depend on the state, as that of a mutation does on the cells."""
    if isinstance(step, Poisson):
        return Smaller(step.args[0], ONE)
    if isinstance(step, Binomial):
        trials, chance, _ = step.args
        return Smaller(trials * Smaller(chance, 1 - chance), ONE)
    states = np.tile(Timetable(network).initial_state[:, None], len(_UNIFORMS))
    states[uniform] = _UNIFORMS
    _, outcomes = np.unique(network.compile([step])(states, 0.0)[0], return_inverse=True)
    shares = np.bincount(outcomes, _SHARES)
    return number(shares.sum() - shares.max())
