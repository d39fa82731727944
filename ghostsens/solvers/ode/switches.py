"""Where a switch first changes within one step of a solver. A switch is a comparison or a floor.

The ends of a step do not tell: `abs(X - 5000) < 100` can turn true and false again between them.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from ghostsens.model.algebra import Above, AtLeast, Expr, Floor, nodes_in, varies

SWITCH_TOLERANCE = 1e-11  # of the time; switches that are nearer to each other change together
_CELLS = 32  # into which an interval is cut, at each level of the search
_MOST_SUSPECTS = 64  # cells of one step that are searched on suspicion, so that a noisy gap cannot stall it
_DEGREE = 5  # of the polynomial that stands for the solution within a step; BDF's own has no more
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))

# From times, [point], to the values of some switches and to some gaps, each [switch, point].
Watch = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def switches_in(exprs: Iterable[Expr]) -> list[Expr]:
    found = set[Expr]().union(*(nodes_in(expr, Above, AtLeast, Floor) for expr in exprs))
    return sorted(filter(varies, found), key=str)


def gap_of(switch: Expr) -> Expr:
    """What passes through 0, or for a floor through a whole number, where the switch changes."""
    return switch.args[0] if isinstance(switch, Floor) else switch.args[0] - switch.args[1]


def gaps_in(switches: Sequence[Expr]) -> list[Expr]:
    """Their gaps, and the sums inside those: exp(-(X - 5000)^2) is flat but for where X - 5000 is near 0."""
    gaps = [gap_of(switch) for switch in switches]
    inner = set[Expr]().union(*(nodes_in(gap, sp.Add) for gap in gaps)).difference(gaps)
    return gaps + sorted(filter(varies, inner), key=str)


def interpolated(
    state_at: Callable[[float], np.ndarray], early: float, late: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The states, [variable, point], at many times within a step, from a few calls for single ones."""
    states = np.array([state_at(time) for time in early + (late - early) * (_NODES + 1) / 2])
    # As a change from the first, so that what is constant stays so to the last digit.
    coefficients = _TO_COEFFICIENTS @ (states - states[0])

    def states_at(times: np.ndarray) -> np.ndarray:
        basis = chebyshev.chebvander(2 * (times - early) / (late - early) - 1, _DEGREE)
        return np.where(times > early, (basis @ coefficients).T, 0) + states[0][:, None]

    return states_at


def first_change(watch: Watch, sides: np.ndarray, early: float, late: float) -> tuple[float, float] | None:
    """Times just before and just after the switches first differ from `sides`; None if they never do."""
    margin = SWITCH_TOLERANCE * late
    suspects_left = _MOST_SUSPECTS
    pending = [(early, late)]  # the earliest is last
    while pending:
        times = np.linspace(*pending.pop(), _CELLS + 1)
        values, gaps = watch(times)
        changed = np.flatnonzero((values[:, 1:] != sides[:, None]).any(axis=0))[:1].tolist()
        if times[1] - times[0] <= margin:
            if changed:
                return float(times[changed[0]]), float(times[changed[0] + 1])
            continue
        suspects = [cell for cell in _near_zero(gaps) if cell < min(changed, default=_CELLS)][:suspects_left]
        suspects_left -= len(suspects)
        pending += [(times[cell], times[cell + 1]) for cell in reversed(suspects + changed)]
    return None


def _near_zero(gaps: np.ndarray) -> list[int]:
    """The cells in which some gap gets to 0, or could at the speed that it has in the cells beside."""
    with np.errstate(invalid="ignore"):
        changes = np.pad(np.abs(np.diff(gaps)), ((0, 0), (1, 1)))
        reach = 2 * np.maximum(changes[:, :-2], changes[:, 2:])
        there_and_back = np.abs(gaps[:, :-1]) + np.abs(gaps[:, 1:])
        changes_its_sign = gaps[:, :-1] * gaps[:, 1:] < 0
        return np.flatnonzero((changes_its_sign | (there_and_back < reach)).any(axis=0)).tolist()
