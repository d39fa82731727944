"""The rule by which a process is taken through a model's steps in time.

A step is a moment at which a law or a trigger changes by the clock alone, and a stretch is the time between
two steps. See "Time and events" in docs/models.md. The native kernel cannot call Python, and has a twin of
`reach` in engines/native/graph_kernel.py.
"""

import math
from typing import Protocol

# The time of a step is computed, so a comparison with it is only safe some way off. These shares of the time
# are far above rounding.
JUST_BEFORE = 1e-9
JUST_AFTER = 1e-9
JUST_AFTER_ZERO = 1e-30  # a share of time 0 would be no later
# Times that differ by this share are one moment, as 0.3 and 3 * 0.1 are. It must be well below the above.
SAME_MOMENT = 1e-12


def just_before(time: float) -> float:
    """A clock at which a step at this time has not yet happened."""
    return time * (1 - JUST_BEFORE)


def just_after(time: float) -> float:
    """A clock at which a step at this time has happened, even one such as `time > 3`."""
    return time * (1 + JUST_AFTER) + JUST_AFTER_ZERO


def start_of_moment(time: float) -> float:
    """The earliest time that is the same moment as this one."""
    return time * (1 - SAME_MOMENT)


class Process(Protocol):
    """Something that follows a model through time: a run, the rate equations, or a distribution.

    Attributes:
        next_step: The first step that the process has not gone past; infinite if there is none. At first it
            is the time of the start, so that the first stretch begins like any other.
    """

    next_step: float

    def advance(self, time: float) -> None:
        """Goes on to the time or to `next_step`, whichever is first. It may be there already.

        What happens on the way may move `next_step`.
        """

    def settle_at(self, moment: float) -> None:
        """Runs the events that are due at the very moment of the step, such as that of `time >= 3`.

        It leaves `next_step` as it is. A second call for the same moment must run no event again.
        """

    def begin_stretch(self, clock: float) -> None:
        """Runs the events that are due at this clock, just after the step, and finds the next step."""


def reach(process: Process, time: float, same_moment: float = SAME_MOMENT) -> None:
    """Takes a process to a time, through all the steps on the way.

    If a step falls on the time, the process stays at that step: the event of `time >= 3` is seen at time 3,
    and that of `time > 3` is left for the next call.

    Args:
        time: No earlier than that of the last call. If it is infinite, the process goes past all steps.
        same_moment: A step that is within this share of the time falls on it. With 0, the two must be equal.
    """
    while True:
        process.advance(time)
        moment = process.next_step
        if moment * (1 - same_moment) > time or moment == math.inf:
            return
        process.settle_at(moment)
        if moment * (1 + same_moment) >= time:
            return
        process.begin_stretch(just_after(moment))
