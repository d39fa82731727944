"""The time course to suggest to someone who runs a ghost model, so that its export is enough."""

import math
from dataclasses import dataclass

from ghostsens.core.settings import TimeCourse
from ghostsens.core.tolerances import TINY
from ghostsens.model.network import Network
from ghostsens.model.timing.timetable import Timetable
from ghostsens.runner.scouting import refuse_if_hopeless
from ghostsens.solvers.ode.attractors import attractors
from ghostsens.solvers.ode.mean_field import Forecast

_TRANSIENT_INTERVALS = 100
_TRANSIENT_FIRINGS = 1e4  # in a run, for a model that has no steady state and was given no duration
_STEADY_FIRINGS = 1e7  # a few seconds in COPASI
_FEWEST_RELAXATIONS = 1000  # well above what an ok row needs
_ENOUGH_RELAXATIONS = 2e4  # errors are then about a percent
_FIRINGS_IN_AN_INTERVAL = 50
_INTERVALS_IN_A_RELAXATION = 4
_MOST_INTERVALS = 200_000  # some tens of megabytes of text
_AT_REST = 0.1  # firings in a relaxation time: with fewer, the model has come to rest


@dataclass(frozen=True, kw_only=True)
class SuggestedCourse:
    duration: float
    intervals: int
    steady: bool  # one long run, and not many short ones


def suggested_course(network: Network, future: Forecast, asked: TimeCourse) -> SuggestedCourse:
    """What the user asked for stands. Without a duration it is for the steady state, if there is one."""
    if asked.duration is None and (steady := _for_the_steady_state(network, future, asked)):
        return steady

    firings, states = (0, future.path[0]) if future.growing else (future.firings, future.path)
    refuse_if_hopeless(network, firings, float(states.max()), math.inf, "one run")
    first_rate = max(network.propensities.at(Timetable(network).initial_state).sum(), TINY)
    duration = asked.duration or _one_digit(min(future.duration, _TRANSIENT_FIRINGS / first_rate)) or 1.0
    return SuggestedCourse(duration=duration, intervals=asked.intervals or _TRANSIENT_INTERVALS, steady=False)


def _for_the_steady_state(network: Network, future: Forecast, asked: TimeCourse) -> SuggestedCourse | None:
    timetable = Timetable(network)
    relaxation = future.relaxation(range(len(network.species)))
    rate = float(future.rates.sum())
    if future.growing or rate * relaxation < _AT_REST or math.isinf(timetable.last_step()):
        return None
    refuse_if_hopeless(network, rate * relaxation, float(future.path.max()), math.inf, "relaxing once")

    duration = max(_STEADY_FIRINGS / rate, _FEWEST_RELAXATIONS * relaxation)
    # Between several stable states, the model moves far more slowly than the equations can tell.
    if len(attractors(network, future.path[-1], timetable.steady_clock())) < 2:
        duration = min(duration, _ENOUGH_RELAXATIONS * relaxation)
    intervals = max(
        duration * rate / _FIRINGS_IN_AN_INTERVAL, _INTERVALS_IN_A_RELAXATION * duration / relaxation
    )
    return SuggestedCourse(
        duration=_one_digit(2 * timetable.last_step() + duration),
        intervals=asked.intervals or int(_one_digit(min(intervals, _MOST_INTERVALS))),
        steady=True,
    )


def _one_digit(value: float) -> float:
    return float(f"{value:.1g}")
