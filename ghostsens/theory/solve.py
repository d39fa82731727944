"""The exact engine: moment equations where they close, else a finite state projection that grows until its
answer settles."""

import math
from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.doubts import Cause, Doubt
from ghostsens.analysis.estimates import ExactEstimates
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.study import Study
from ghostsens.core.errors import listed, no_steady_state
from ghostsens.core.notes import Note, Topic
from ghostsens.model.timetable import Timetable, just_after
from ghostsens.theory.attractors import attractors
from ghostsens.theory.linear import solve_linear
from ghostsens.theory.master_equation import propagate, stationary
from ghostsens.theory.mean_field import forecast
from ghostsens.theory.state_space import MOST_STATES, Box, StateSpace, run_events, too_many_states

_TOLERANCE = 1e-5  # on the change from one truncation to the next
_MOST_GROWTHS = 60
_SMALL_LEAK = 1e-8  # beside the answer; a box that leaks less is nearly large enough
_STUBBORN_LEAK = 0.9  # of the last one: what leaks lands far out, as after a jump by an event
_NEGLIGIBLE_LEAK = 1e-40
_MOST_STATES_IN_A_SEARCH = 100_000  # for an event that lies outside the box
_CHEAP_STATES = 5_000


@dataclass(frozen=True, eq=False)
class _Projection:
    moments: list[tuple[np.ndarray, np.ndarray]]  # for each time: states, solution
    leaks: np.ndarray  # [low or high, variable]
    size: int
    alarms: np.ndarray
    slack: float = 0.0  # see Solver


def solve_exactly(weights: PathWeights, deadline: float) -> ExactEstimates:
    study, times = weights.study, weights.study.times
    timetable = Timetable(study.network)
    if estimates := solve_linear(weights):
        return estimates
    steady = study.question.steady
    if steady:
        timetable.steady_clock()  # refuses a model that has none
    box, centre = _first_box(study, times[-1])
    previous = None
    for _ in range(_MOST_GROWTHS):
        projection = _project(weights, timetable, times, box, centre, deadline)
        leak = projection.leaks.sum()
        if leak == 0 and steady:
            previous = projection
        if previous is not None and _has_settled(study, times, projection, previous):
            break
        previous = projection
        if leak:
            smallest_mean = np.abs(_expectations(study, times, projection)[0][-1]).min()
            box = _grown(box, projection.leaks, _SMALL_LEAK * min(smallest_mean, 1))
    else:
        raise too_many_states("the answer does not settle as the truncation grows")

    assert previous is not None
    likely = [
        (states[:, solution[:, 0] > 1e-10], t)
        for (states, solution), t in zip(projection.moments, times, strict=True)
    ]
    weights = weights.with_support(
        np.concatenate([s for s, _ in likely], axis=1),
        np.concatenate([np.full(s.shape[1], t) for s, t in likely]),
    )
    study = weights.study
    fine, coarse = _expectations(study, times, projection), _expectations(study, times, previous)
    lost = _lost_to_the_leak(times, projection, fine[0])
    of_means, of_slopes = _solver_errors(study, times, projection, projection.slack)
    noise = of_means + lost, of_slopes + lost[..., None]
    # The error is the change that the last growth brought, and the solver's own.
    errors = [b - a + np.copysign(n, b - a) for a, b, n in zip(fine, coarse, noise, strict=True)]
    text = (
        f"Solved on {projection.size:,} states. The errors are those of the truncation, from the change that "
        "its last growth made and from what still leaks, and of the solver."
    )
    reason = (
        "the observable has one value in all the states that were solved for, and the rest has a chance of "
        f"about {leak:.0e} or less"
    )
    unseen = _unseen_functions(study, times, projection)[..., None] & weights.weighted
    return ExactEstimates(
        study=study,
        connected=weights.connected,
        means=fine[0],
        slopes=fine[1],
        mean_errors=errors[0],
        slope_errors=errors[1],
        doubts=[
            *weights.declined,
            Doubt(cause=Cause.RARE, rows=unseen, reason=reason, withheld=True, final=True),
            *weights.alarms.doubts(projection.alarms),
        ],
        notes=[Note(Topic.METHOD, text), *weights.alarms.notes(projection.alarms)],
        facts={"solver": "finite state projection", "states": projection.size, "leak": float(leak)},
    )


def _has_settled(study: Study, times: np.ndarray, projection: _Projection, previous: _Projection) -> bool:
    leak, steady = projection.leaks.sum(), math.isinf(times[-1])
    if not steady and leak >= _TOLERANCE:
        return False
    means, slopes = _expectations(study, times, projection)
    earlier_means, earlier_slopes = _expectations(study, times, previous)
    noise = _solver_errors(study, times, projection, projection.slack + previous.slack)
    largest = np.maximum(np.abs(slopes).max(axis=(0, 2)), 1e-6 * np.abs(means).max(axis=0))
    change = (np.abs(slopes - earlier_slopes) - noise[1]).max(axis=(0, 2))
    if (change > _TOLERANCE * largest).any():
        return False
    if not np.allclose(means, earlier_means, _TOLERANCE, noise[0] + 1e-300):
        return False

    # That two boxes agree does not show that nothing lies beyond both. While it is cheap, look on.
    if leak < _NEGLIGIBLE_LEAK or projection.size > _MOST_STATES_IN_A_SEARCH:
        return True
    if leak > _STUBBORN_LEAK * previous.leaks.sum() or _unseen_functions(study, times, projection).any():
        return False
    if steady:  # a second mode may lie beyond a valley of low probability
        return projection.size > _CHEAP_STATES
    return bool((_lost_to_the_leak(times, projection, means).max(axis=0) <= _TOLERANCE * largest).all())


def _lost_to_the_leak(times: np.ndarray, projection: _Projection, means: np.ndarray) -> np.ndarray:
    """[time, function]. Over time, what has left the box counts as 0; in a steady state it comes back."""
    return np.abs(means) * projection.leaks.sum() * np.isfinite(times)[:, None]


def _unseen_functions(study: Study, times: np.ndarray, projection: _Projection) -> np.ndarray:
    """[time, function]: those that can change, but have one value all over a box that leaks.

    The chance of a rare event can be 0 in two boxes running, and far above rounding in the next.
    """
    unseen = np.zeros((len(times), len(study.functions)), dtype=bool)
    if not projection.leaks.any():
        return unseen
    for row, (states, solution), time in zip(unseen, projection.moments, times, strict=True):
        row[:] = study.links.varying & (time > 0)
        for part in _chunks(study, len(solution)):
            row &= (
                study.functions.evaluate(states[:, part], time)
                == study.functions.evaluate(states[:, :1], time)
            ).all(axis=1)
    unseen[:, study.functions.bins] = False  # values of a distribution that have no probability are left out
    return unseen


def _first_box(study: Study, horizon: float) -> tuple[Box, np.ndarray]:
    """Around the deterministic path and, for a steady state, other attractors far from it."""
    network = study.network
    kept = [i for i in sorted(study.links.relevant) if i < len(network.species)]
    future = forecast(network, horizon)
    if math.isinf(horizon) and (growing := sorted(future.growing.intersection(kept))):
        raise no_steady_state(f"{listed(network.state[i] for i in growing)} grows without bound")
    points = [future.path]
    if math.isinf(horizon):
        points.append(attractors(network, future.path[-1], just_after(Timetable(network).last_step())))
    low, high = np.concatenate(points).min(axis=0), np.concatenate(points).max(axis=0)
    margin = 5 * np.sqrt(np.abs(high)) + 5 * np.abs(network.stoichiometry).max(axis=0)
    box = Box(np.full(len(low), -np.inf), np.full(len(low), np.inf))
    box.low[kept], box.high[kept] = np.maximum(np.floor(low - margin), 0)[kept], np.ceil(high + margin)[kept]
    if (high - low + np.sqrt(np.abs(high)))[kept].max(initial=0) > MOST_STATES / 10:
        raise too_many_states(f"counts reach {high[kept].max():.1g}")
    return box, future.path[-1]


def _grown(box: Box, leaks: np.ndarray, small_leak: float) -> Box:
    """Wider on the faces that matter, and the more so the more they leak."""
    width = np.where(np.isfinite(box.high), np.nan_to_num(box.high) - np.maximum(box.low, 0), 0)
    growth = np.ceil((leaks > 1e-4 * leaks.max()) * (2 + width * np.where(leaks > small_leak, 0.4, 0.15)))
    return Box(
        np.where(np.isfinite(box.low), np.maximum(box.low - growth[0], 0), box.low), box.high + growth[1]
    )


def _project(
    weights: PathWeights,
    timetable: Timetable,
    times: np.ndarray,
    box: Box,
    centre: np.ndarray,
    deadline: float,
) -> _Projection:
    """Stretch by stretch between the model's steps in time, each with the states that it can reach."""
    study = weights.study
    network, steady = study.network, math.isinf(times[-1])
    last_step = timetable.last_step() if steady else math.inf
    starts, chances = map(np.array, zip(*timetable.possible_starts(), strict=True))
    states, solution = starts.T, chances[:, None] * np.eye(1, 1 + len(study.parameters))
    moments = [(states, solution)] * int(times[0] == 0)
    now, leaks, size, alarms = 0.0, np.zeros((2, len(states))), 0, np.zeros(len(weights.alarms))
    while len(moments) < len(times):
        clock = just_after(now)
        seeds, carried = _across_events(timetable, states, solution, now, clock)
        space = StateSpace(study, timetable, seeds, clock, box, deadline)
        inside = space.places >= 0
        leaks += np.array([seeds < box.low[:, None], seeds > box.high[:, None]]) @ np.abs(carried[:, 0])
        states, solution, size = space.states, np.zeros((len(space), carried.shape[1])), max(size, len(space))
        np.add.at(solution, space.places[inside], carried[inside])
        alarms += weights.alarms.count(states, clock)
        if not len(space):
            return _Projection(
                moments + [(states, solution)] * (len(times) - len(moments)), leaks, size, alarms
            )
        if clock > last_step:
            solution, slack = stationary(space, weights.scores, centre, deadline)
            return _Projection([(states, solution)], leaks + space.leaks(solution[:, 0]), size, alarms, slack)
        settings = (
            states[:, np.unique(states[len(network.species) :], axis=1, return_index=True)[1]]
            if network.variables
            else states[:, :1]
        )
        step = min(timetable.next_step(state, clock) for state in settings.T)
        generator, slopes = space.generator(), space.generator_slopes(weights.scores)
        while now < step and len(moments) < len(times):
            stop = min(step, times[len(moments)])
            if not steady:  # a steady state forgets how likely each seed was
                solution, visits = propagate(generator, slopes, solution, stop - now, deadline)
                leaks += space.leaks(visits)
            now = stop
            if now == step:
                states, solution = _across_events(timetable, states, solution, clock, now)
            moments += [(states, solution)] * int(now == times[len(moments)])
    return _Projection(moments, leaks, size, alarms)


def _across_events(
    timetable: Timetable, states: np.ndarray, solution: np.ndarray, earlier: float, clock: float
) -> tuple[np.ndarray, np.ndarray]:
    """The states and the solution after the events that have come due between two times."""
    outcomes, origins, chances = run_events(timetable, states, timetable.triggers(states, earlier), clock)
    return outcomes, solution[origins] * chances[:, None]


def _chunks(study: Study, count: int) -> list[slice]:
    """Of `count` states, few enough at a time that the values of all functions fit in memory."""
    size = 2_000_000 // len(study.functions)
    return [slice(low, low + size) for low in range(0, count, size)]


def _expectations(study: Study, times: np.ndarray, projection: _Projection) -> tuple[np.ndarray, np.ndarray]:
    """Means [time, function] and slopes [time, function, parameter]. The product behind a statistic is
    that of the deviations from the means."""
    found = np.zeros((len(times), len(study.functions), 1 + len(study.parameters)))
    for moment, (states, solution), time in zip(found, projection.moments, times, strict=True):
        parts = _chunks(study, len(solution))
        means = np.zeros(len(study.functions))
        for part in parts if study.functions.products else []:
            means += (
                study.functions.evaluate(states[:, part], time) @ solution[part, 0] / solution[:, 0].sum()
            )
        direct = np.zeros_like(moment[:, 1:])
        for part in parts:
            values = study.functions.evaluate(states[:, part], time)
            for product, (x, y) in study.functions.products.items():
                values[product] = (values[x] - means[x]) * (values[y] - means[y])
            moment += values @ solution[part]
            direct += study.direct_slopes.summed(states[:, part], time, solution[part, 0])
        for product, (x, y) in study.functions.products.items():
            direct[product] -= means[x] * direct[y] + means[y] * direct[x]
        moment[:, 1:] += direct
    return found[..., 0], found[..., 1:]


def _solver_errors(
    study: Study, times: np.ndarray, projection: _Projection, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """What the slack of an iterated steady state can do to its expectations. It matters for rare events."""
    states, solution = projection.moments[-1]
    largest = np.zeros(len(study.functions))
    if slack:
        for part in _chunks(study, len(solution)):
            largest = np.maximum(
                largest, np.abs(study.functions.evaluate(states[:, part], times[-1])).max(axis=1)
            )
    errors = slack * np.outer(largest, np.abs(solution).sum(axis=0))[None]
    return errors[..., 0], errors[..., 1:]
