"""Formulas for the times at which a comparison or a floor of time changes its value."""

import math

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr


def flows(expr: Expr) -> bool:
    """Whether time stands in the expression outside all conditions and floors."""
    if expr == TIME:
        return True
    return not isinstance(expr, al.Condition | al.Floor) and any(map(flows, expr.args))


def crossings(node: Expr) -> list[Expr] | None:
    """Candidates for the next time at which a comparison or floor changes; None if we cannot tell.

    A candidate may hold the time itself, inside floors and conditions, and so move on as time passes.
    """
    if isinstance(node, al.Floor):
        return _whole_crossings(node.args[0])
    gap = node.args[0] - node.args[1]
    line = _as_line(gap)
    if line is None:
        return _wave_crossings(gap)
    slope, intercept = line
    return [] if slope == ZERO else [-intercept / slope]


def _as_line(expr: Expr) -> tuple[Expr, Expr] | None:
    """The slope by time and the intercept, if the expression is linear in time between its steps."""
    slope = al.derivative(expr, {TIME: ONE})
    if flows(slope):
        return None

    def without_flowing_time(node: Expr) -> Expr | None:
        if node == TIME:
            return ZERO
        return node if isinstance(node, al.Condition | al.Floor) else None

    return slope, al.rebuild(expr, without_flowing_time)


def _whole_crossings(expr: Expr) -> list[Expr] | None:
    """The times at which a line meets the whole numbers below and above its present value."""
    line = _as_line(expr)
    if line is None:
        return None
    slope, intercept = line
    below = al.Floor(expr)
    return [(whole - intercept) / slope for whole in (below, below + 1)]


def _wave_crossings(gap: Expr) -> list[Expr] | None:
    """The nearest zeros of amplitude * wave + offset, where the wave is a sine or cosine of a line."""
    waves = [wave for wave in al.nodes_in(gap, al.Sin, al.Cos) if flows(wave)]
    if len(waves) != 1:
        return None
    wave = waves[0]
    offset = al.substitute(gap, {wave: ZERO})
    amplitude = al.derivative(al.substitute(gap, {wave: TIME}), {TIME: ONE})
    if al.varies(offset) or al.varies(amplitude):
        return None

    level = -offset / amplitude
    arcsine = 2 * al.Arctan(level / (1 + al.power(1 - level**2, al.number(0.5))))
    phase = wave.args[0]
    if isinstance(wave, al.Cos):
        phase += math.pi / 2
    # A sine is at the level twice in each turn.
    rising = _whole_crossings((phase - arcsine) / (2 * math.pi))
    falling = _whole_crossings((phase - (math.pi - arcsine)) / (2 * math.pi))
    if rising is None or falling is None:
        return None
    return rising + falling
