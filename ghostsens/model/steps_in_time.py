"""The moments at which a model has a step in time."""

import numpy as np

from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable, just_after

_MOST_MOMENTS = 2000  # a periodic drive has no last one, and these take a tenth of a second


def moments_in_time(network: Network, until: float) -> np.ndarray:
    """From time 0, which is among them, for a run in which no reaction fires."""
    timetable = Timetable(network)
    state = timetable.initial_state
    moments = [0.0]
    before = timetable.triggers.at(state, 0.0)
    while len(moments) < _MOST_MOMENTS:
        clock = just_after(moments[-1])
        for time in (moments[-1], clock):
            state = timetable.events.settle(state, time, before, None)
            before = timetable.triggers.at(state, time)
        moment = timetable.next_step(state, clock)
        if not moment < until:
            break
        moments.append(moment)
    return np.array(moments)
