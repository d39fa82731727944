"""How far a parameter can move the steps in time of a model, before a mean has a corner."""

import math

import numpy as np

from ghostsens.model import algebra as al
from ghostsens.model.network import Network
from ghostsens.model.parameters import Parameter
from ghostsens.model.program import compile_program
from ghostsens.model.timing.stepping import SAME_MOMENT
from ghostsens.model.timing.timetable import moments_in_time
from ghostsens.study.study import Study

_NUDGE = 1e-6  # of a parameter, to see what it moves; far above rounding, and far below any step
_FURTHEST_MOVE = 100 * _NUDGE  # as a share of the run, by which a nudge can move a moment
_SAME_TIME = 1000 * SAME_MOMENT  # moments are sums of many periods
_ROOM = 0.9  # of the way to the next moment, which a step may move a moment by
_LOOK_AHEAD = 1.5  # times the last time of interest: a later moment cannot be stepped to before it


def room_in_time(study: Study, parameter: Parameter) -> tuple[float, np.ndarray]:
    """A mean has a corner where a moment that the parameter moves passes another, or a time of interest.

    Returns:
        How far the parameter can change before that happens.
        [time]: whether a moment that it moves is at that very time.
    """
    network = study.network
    on_a_corner = np.zeros(len(study.times), dtype=bool)
    if not network.uses_time:
        return math.inf, on_a_corner
    until = _LOOK_AHEAD * study.horizon
    nudge = _NUDGE * (abs(parameter.value) or min(study.horizon, 1.0))
    moments = _moments(network, until)
    nudged = _moments(network.with_constants({parameter.name: parameter.value + nudge}), until)
    marks = np.union1d(moments, study.times[np.isfinite(study.times)])

    room = math.inf
    for moved in nudged:
        if np.isclose(moved, moments, rtol=_SAME_TIME, atol=0).any():
            continue
        origin = moments[np.argmin(np.abs(moments - moved))]
        if abs(moved - origin) > _FURTHEST_MOVE * until:
            continue  # a new moment, such as one more dose
        speed = abs(moved - origin) / nudge
        gaps = np.abs(marks - origin)
        gaps = gaps[gaps > _SAME_TIME * origin]
        room = min(room, _ROOM * gaps.min(initial=math.inf) / speed)
        on_a_corner |= np.isclose(study.times, origin, rtol=_SAME_TIME, atol=0) & (study.times > 0)
    return room, on_a_corner


def _moments(network: Network, until: float) -> np.ndarray:
    """The model's steps in time, and the first moment at which each event with a fixed delay can come."""
    delays = [delay for delay in network.delays if not al.varies(delay)]
    earliest = compile_program(delays, [], network.constants).at(np.zeros(0))
    return np.union1d(moments_in_time(network, until), earliest[earliest < until])
