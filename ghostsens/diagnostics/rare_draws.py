"""Random draws with a rare outcome. One run in a thousand may carry much of a mean, unseen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Above, AtLeast, Choose, Expr, nodes_in, varies
from ghostsens.model.network import Event, Network
from ghostsens.model.program import Program
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.whole_numbers import acting_on, formulas_of
from ghostsens.study.study import Study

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
            for uniform in sorted(network.positions_in(step.expr).intersection(network.draws)):
                if (chance := _chance_of_the_unusual(network, step, uniform)) != 0:
                    program = network.compile([chance])
                    outcomes.append(RareOutcome(event=event, uniform=uniform, chance=program))
    return outcomes


@dataclass(frozen=True)
class _Threshold:
    """A whole number or a condition that hangs on a draw."""

    expr: Expr
    only_if_true: bool = False  # it is harmless for it to be false only rarely


def _steps_after(study: Study, event: Event) -> set[_Threshold]:
    """Those in what the event assigns, and in what the model and the observables make of that."""
    network = study.network
    steps = {step for _, value in event.assignments for step in _steps_in(value)}
    drawn = {
        position: al.substitute(value, {TIME: ZERO})
        for position, value in event.assignments
        if position >= len(network.species) and position not in network.draws
        if network.positions_in(value).intersection(network.draws)
    }
    as_drawn = {network.symbols[position]: value for position, value in drawn.items()}
    for expr in [*formulas_of(acting_on(network, study.links.relevant)), *study.functions.exprs]:
        for step in _steps_in(expr):
            if network.positions_in(step.expr) <= drawn.keys():
                steps.add(replace(step, expr=al.substitute(step.expr, as_drawn)))
    return {_by_the_horizon(step, study.horizon) for step in steps}


def _steps_in(expr: Expr) -> Iterator[_Threshold]:
    """Where a draw is merely clipped, as in max(z, 0), only the side on which it has a say matters."""
    clips: dict[Expr, _Threshold | None] = {}
    for choice in nodes_in(expr, al.Larger, Choose):
        condition, a, b = choice.args if isinstance(choice, Choose) else (Above(*choice.args), *choice.args)
        if isinstance(condition, Above | AtLeast) and condition.args[0] - condition.args[1] in (a - b, b - a):
            has_a_say = condition if varies(a) else al.Negation(condition)
            clips[condition] = _Threshold(has_a_say, only_if_true=True) if varies(a) != varies(b) else None
    yield from filter(None, clips.values())
    yield from map(
        _Threshold, nodes_in(expr, Above, AtLeast, al.Floor, al.Binomial, al.Poisson) - clips.keys()
    )


def _by_the_horizon(step: _Threshold, horizon: float) -> _Threshold:
    """For a moment that is drawn, the outcome that matters is that it comes during the run."""
    if TIME not in al.symbols_in(step.expr) or not isinstance(step.expr, al.Condition):
        return step
    first, last = (al.substitute(step.expr, {TIME: al.number(time)}) for time in (0, horizon))
    return _Threshold(al.Negation(al.equal(first, last)), only_if_true=True)


def _chance_of_the_unusual(network: Network, step: _Threshold, uniform: int) -> Expr:
    """Roughly, where it is small. It may depend on the state, as that of a mutation does on the cells."""
    if isinstance(step.expr, al.Poisson):
        return al.Smaller(step.expr.args[0], ONE)
    if isinstance(step.expr, al.Binomial):
        trials, chance, _ = step.expr.args
        return al.Smaller(trials * al.Smaller(chance, 1 - chance), ONE)
    states = np.tile(Timetable(network).initial_state[:, None], len(_UNIFORMS))
    states[uniform] = _UNIFORMS
    values = np.nan_to_num(network.compile([step.expr])(states, 0.0)[0])
    if step.only_if_true:
        return al.number(_SHARES @ values)
    _, outcomes = np.unique(values, return_inverse=True)
    shares = np.bincount(outcomes, _SHARES)
    return al.number(shares.sum() - shares.max())
