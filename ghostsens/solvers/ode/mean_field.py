"""What the rate equations are used for: a forecast of how long a run is, and mean-field sensitivities."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ghostsens.diagnostics.answer import Answer, MeanField
from ghostsens.model.network import Network
from ghostsens.model.timing.stepping import just_after
from ghostsens.solvers.ode.oscillation import period_of
from ghostsens.solvers.ode.rate_equations import AT_REST, RateEquations, Trajectory
from ghostsens.study.study import Study

# A count has arrived once it stays within this share of its last value, and this many particles.
_ARRIVED_SHARE = 0.05
_ARRIVED_COUNT = 0.5
# A count grows without bound if it rose by this factor in the second half of the time, and this in all.
_LATE_GROWTH = 1.3
_TOTAL_GROWTH = 1e3
# A decay that is slower than this share of the fastest may be the tail of something that is dying out. It
# counts only if the solution has gone on for so many of its times.
_SLOWEST_DECAY = 1e-6
_DECAYS_SEEN = 10
_ZERO_DECAY = 1e-13  # of the fastest; that is the 0 of a conservation law

_LONG_TIME = 1e9  # in the fastest turnover times, to leave room for far slower modes

# Sensitivities are differences of solutions, so these must be far more precise than the shift is small.
_TOLERANCE = 1e-10
_PARAMETER_SHIFT = 1e-4  # of its scale
_MOST_STEPS = 200_000  # bounds the time that a hopeless case takes
_MOST_STEPS_TO_SETTLE = 20_000  # an oscillator never does
# A steady state must be the same, to this share, at a long time and at that time over this ratio.
_SETTLED_SHARE = 1e-7
_SETTLED_TIME_RATIO = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Forecast:
    """What the rate equations say about a run."""

    times: np.ndarray  # [step]
    path: np.ndarray  # [step, variable]
    firings: float  # up to the horizon, or until the equations settle
    duration: float  # the same, in time
    rates: np.ndarray  # [channel], at the end
    jacobian: np.ndarray  # [variable, by variable], at the end
    growing: frozenset[int]  # the parts of the state that seem to grow without bound
    slowest: float  # a decay that takes longer than this is none, since it never gets anywhere
    period: float  # of an oscillation that goes on; 0 if there is none

    def relaxation(self, positions: Collection[int]) -> float:
        """The time of the slowest decay among these parts of the state, at the end; 0 if none decays."""
        times = decay_times(self.jacobian, positions)
        counts = (times * _SLOWEST_DECAY < times.min(initial=math.inf)) | (times < self.slowest)
        return float(times[counts].max(initial=0))


def decay_times(jacobian: np.ndarray, positions: Collection[int]) -> np.ndarray:
    """Of the modes among some parts of the state, without those that are 0 but for rounding."""
    block = jacobian[np.ix_(sorted(positions), sorted(positions))]
    rates = np.abs(np.linalg.eigvals(block).real)
    return np.asarray(1 / rates[rates > _ZERO_DECAY * rates.max(initial=0)])


@lru_cache(maxsize=4)
def forecast(network: Network, horizon: float = math.inf) -> Forecast:
    """A rough solution up to the horizon or, without one, to the steady state."""
    equations = RateEquations(network)
    trajectory = equations.rough_solution([horizon]) if math.isfinite(horizon) else _to_the_end(equations)
    last_time = trajectory.times[-1]
    last_state = trajectory.states[-1]
    clock = just_after(last_time)
    rates = np.maximum(equations.rates(last_state, clock)[: len(network.channels)], 0)
    if math.isfinite(horizon):
        duration = horizon
        # If the solver gave up early, the rest of the way goes at the last rates.
        firings = trajectory.firings[-1] + rates.sum() * (horizon - last_time)
    else:
        # The first step from which the state stays near its last value.
        near = _ARRIVED_SHARE * np.abs(last_state) + _ARRIVED_COUNT
        is_away = (np.abs(trajectory.states - last_state) > near).any(axis=1)  # [step]
        arrival = min(np.flatnonzero(is_away).max(initial=-1) + 1, len(is_away) - 1)
        duration = trajectory.times[arrival]
        firings = trajectory.firings[arrival]
    return Forecast(
        times=trajectory.times,
        path=trajectory.states,
        firings=float(firings),
        duration=float(duration),
        rates=rates,
        jacobian=equations.jacobian(last_state, clock)[:-1, :-1],
        slowest=float(last_time) / _DECAYS_SEEN,
        growing=_growing(trajectory) & network.may_settle,
        period=period_of(trajectory.times, trajectory.states[:, sorted(network.may_settle)]),
    )


def _to_the_end(equations: RateEquations) -> Trajectory:
    """Up to a long time, or further if a decay that is slower still is under way then."""

    def slowest(trajectory: Trajectory) -> float:
        jacobian = equations.jacobian(trajectory.states[-1], just_after(trajectory.times[-1]))
        return float(decay_times(jacobian, equations.network.may_settle).max(initial=0))

    end = _long_time(equations)
    first = equations.rough_solution([end])
    if first.times[-1] < end or (decay := slowest(first)) * _DECAYS_SEEN < end:
        return first
    further = 4 * _DECAYS_SEEN * decay
    second = equations.rough_solution([further])
    # A power law looks like a decay that gets ever slower.
    is_exponential = second.times[-1] == further and slowest(second) * _DECAYS_SEEN < further
    return second if is_exponential and not _growing(second) else first


def _growing(trajectory: Trajectory) -> frozenset[int]:
    states = trajectory.states
    first_half = states[trajectory.times <= trajectory.times[-1] / 2]
    still_rises = states[-1] > _LATE_GROWTH * first_half.max(axis=0)
    is_far_up = states[-1] > _TOTAL_GROWTH * (1 + states[0])
    return frozenset(np.flatnonzero(still_rises & is_far_up).tolist())


def _long_time(equations: RateEquations) -> float:
    """A time by which the equations should have settled, if they ever do."""
    last_step = equations.timetable.last_step()
    if not math.isfinite(last_step):
        last_step = 0.0
    clock = just_after(last_step)
    network = equations.network
    start = network.declared_state
    # With one more of everything, reactions that wait for a first particle count too.
    scale = min(equations.time_scale(start, clock), equations.time_scale(start + 1, clock))

    # From an empty start, the first particle of a mole comes long before anything happens.
    one_unit = np.array([network.particles_per_unit.get(name, 0.0) for name in network.state])
    if one_unit.max(initial=0) > 1:
        filled_scale = equations.time_scale(np.where(start == 0, one_unit, start), clock)
        if scale < filled_scale < AT_REST:
            scale = filled_scale

    if not scale < AT_REST:
        scale = last_step or 1.0
    return 2 * last_step + _LONG_TIME * scale


def _course(network: Network, study: Study) -> np.ndarray:
    """The functions on the deterministic path, [time, function]; NaN where it is not solved or settled."""
    equations = RateEquations(network)

    def values_at(stops: list[float], most_steps: int) -> np.ndarray:
        states = equations.solve(stops, _TOLERANCE, most_steps).at_stops
        values = network.compile(study.functions.exprs)(states.T, np.array(stops)).T
        return np.where(np.isnan(states).any(axis=1, keepdims=True), np.nan, values)

    if not math.isinf(study.times[-1]):
        return values_at(list(study.times), _MOST_STEPS)
    end = _long_time(equations)
    earlier, last = values_at([end / _SETTLED_TIME_RATIO, end], _MOST_STEPS_TO_SETTLE)
    has_settled = np.abs(last - earlier) <= _SETTLED_SHARE * (1 + np.abs(last))
    return np.where(has_settled, last, np.nan)[None]


def with_mean_field(answer: Answer) -> Answer:
    """If its question asks for that."""
    study = answer.study
    return replace(answer, mean_field=mean_field(study)) if study.question.mean_field else answer


def mean_field(study: Study) -> MeanField:
    """The functions on the deterministic path, and their slopes.

    A slope is the central difference (f(k + h) - f(k - h)) / 2h, or the forward one for a parameter that is
    0. Unlike sensitivity equations, differences also hold across events. See "Other quantities" in
    docs/method.md.
    """
    centre = _course(study.network, study)
    slopes = np.full((*centre.shape, len(study.parameters)), np.nan)
    if study.network.draws or not np.isfinite(centre).any():  # a draw has no one deterministic value
        return MeanField(centre * np.nan, slopes)
    for index, parameter in enumerate(study.parameters):
        if parameter.name in study.network.in_stoichiometry:  # which a small shift leaves as it is
            continue
        shift = _PARAMETER_SHIFT * abs(parameter.scale)
        high = parameter.value + shift
        low = parameter.value - shift if parameter.value else 0.0
        at_high = _course(study.network.with_constants({parameter.name: high}), study)
        at_low = _course(study.network.with_constants({parameter.name: low}), study)
        slopes[..., index] = (at_high - at_low) / (high - low)
    return MeanField(centre, slopes)
