"""The exact engine: moment equations where they close, and otherwise a finite state projection.

The box of the projection grows until its answer settles. See "The exact engine" in docs/method.md.
"""

import math
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.notes import Note, Topic
from ghostsens.diagnostics.answer import ExactEstimates
from ghostsens.solvers.fsp.boxes import first_box, grown
from ghostsens.solvers.fsp.listing import Lister, Listing
from ghostsens.solvers.fsp.moment_equations import solve_linear
from ghostsens.solvers.fsp.projection import Projection
from ghostsens.solvers.fsp.time_limit import TimeLimit, too_many_states
from ghostsens.solvers.ode.mean_field import forecast
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_SMALL_LEAK = 1e-8  # beside the answer; a box that leaks less is nearly large enough
_MOST_GROWTHS = 60  # an answer that has not settled by then is taken never to

_TOLERANCE = 1e-5  # on the change from one truncation to the next
_SMALLEST_SLOPE = 1e-6  # of the mean; slopes of 0 could never settle relative to themselves
_UNDERFLOW = 1e-300  # means this small have lost their digits
_STUBBORN_LEAK = 0.9  # of the last one: what leaks lands far out, as after a jump by an event
_NEGLIGIBLE_LEAK = 1e-40  # with less, nothing is sought beyond the box
_MOST_STATES_IN_A_SEARCH = 100_000  # for an event that lies outside the box
_CHEAP_STATES = 5_000  # up to here, a steady state's box grows even without a sign that it should

_LEAST_PROBABILITY = 1e-10  # of a state that counts as visited


def solve_exactly(weights: PathWeights, limit: TimeLimit, kept: dict[Any, Listing] | None) -> ExactEstimates:
    """The means and slopes of a study, without sampling.

    Args:
        kept: Lists of states from other values of the parameters, if there may be any.
    """
    study = weights.study
    lister = Lister(study, limit, kept)
    timetable = lister.timetable
    if not (study.network.paths or timetable.continuous) and (estimates := solve_linear(weights)):
        return estimates
    steady = study.question.steady
    if steady:
        timetable.steady_clock()  # refuses a model that has none

    future = forecast(study.network, study.times[-1])
    box = first_box(study, future)
    previous = None
    for _ in range(_MOST_GROWTHS):
        projection = Projection(weights, lister, box, future.path[-1], limit)
        if steady and projection.leak == 0:  # a larger box would hold the same states
            previous = projection
        if previous is not None and _has_settled(study, projection, previous):
            return _estimates(weights, projection, previous)
        previous = projection
        if projection.leak:
            smallest_mean = np.abs(projection.expectations(study)[-1, :, 0]).min()
            box = grown(box, projection.leaks, _SMALL_LEAK * min(smallest_mean, 1))
    raise too_many_states("the answer does not settle as the truncation grows")


def _has_settled(study: Study, projection: Projection, previous: Projection) -> bool:
    """Whether the last growth changed nothing that matters, and there is no reason to look further."""
    steady = math.isinf(study.times[-1])
    if not steady and projection.leak >= _TOLERANCE:
        return False
    fine = projection.expectations(study)
    coarse = previous.expectations(study)
    noise = projection.solver_errors(study, projection.slack + previous.slack)
    largest_slope = np.abs(fine[..., 1:]).max(axis=(0, 2))  # [function]
    means = fine[..., 0]
    largest_mean = np.abs(means).max(axis=0)
    allowed = _TOLERANCE * np.maximum(largest_slope, _SMALLEST_SLOPE * largest_mean)
    change = (np.abs(fine - coarse) - noise)[..., 1:].max(axis=(0, 2))
    if (change > allowed).any():
        return False
    if not np.allclose(means, coarse[..., 0], rtol=_TOLERANCE, atol=noise[..., 0] + _UNDERFLOW):
        return False

    # That two boxes agree does not show that nothing lies beyond both. While it is cheap, look on.
    if projection.leak < _NEGLIGIBLE_LEAK or projection.size > _MOST_STATES_IN_A_SEARCH:
        return True
    if projection.leak > _STUBBORN_LEAK * previous.leak or projection.unseen_functions(study).any():
        return False
    if steady:  # a second mode may lie beyond a valley of low probability
        return projection.size > _CHEAP_STATES
    lost = projection.lost_to_the_leak(study, means)
    return bool((lost.max(axis=0) <= allowed).all())


def _estimates(weights: PathWeights, projection: Projection, previous: Projection) -> ExactEstimates:
    """The answer of the last projection, with errors from the one before it."""
    weights = _with_support(weights, projection)
    study = weights.study
    fine = projection.expectations(study)
    change = previous.expectations(study) - fine
    lost = projection.lost_to_the_leak(study, fine[..., 0])
    noise = projection.solver_errors(study, projection.slack) + lost[..., None]
    errors = change + np.copysign(noise, change)  # what the last growth brought, made larger by the rest

    text = (
        "This was solved without simulation, over all states that are likely enough to matter. The errors, "
        "which are shown only where they count, allow for the other states and for rounding."
    )
    reason = (
        "the observable has one value in all the states that were solved for, and the rest has a chance of "
        f"about {projection.leak:.0e} or less"
    )
    unseen = projection.unseen_functions(study)[..., None] & weights.weighted
    return ExactEstimates(
        study=study,
        connected=weights.connected,
        means=fine[..., 0],
        slopes=fine[..., 1:],
        mean_errors=errors[..., 0],
        slope_errors=errors[..., 1:],
        doubts=[
            *weights.declined,
            Doubt(cause=Cause.RARE, rows=unseen, reason=reason, withheld=True, final=True),
            *weights.alarms.doubts(projection.alarms),
        ],
        notes=[Note(Topic.METHOD, text), *weights.alarms.notes(projection.alarms)],
        facts={"solver": "finite state projection", "states": projection.size, "leak": projection.leak},
    )


def _with_support(weights: PathWeights, projection: Projection) -> PathWeights:
    """The weights, told which states are visited at which times."""
    states = []
    times = []
    for distribution in projection.distributions:
        visited = distribution.states[:, distribution.probabilities > _LEAST_PROBABILITY]
        states.append(visited)
        times.append(np.full(visited.shape[1], distribution.time))
    return weights.with_support(np.concatenate(states, axis=1), np.concatenate(times))
