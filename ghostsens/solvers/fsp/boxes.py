"""The box of a projection: a first one, and how it grows."""

import math

import numpy as np

from ghostsens.core.errors import no_steady_state
from ghostsens.core.wording import each_of, roughly
from ghostsens.model.network import assigned_by
from ghostsens.model.rewrites.paths import recording_events
from ghostsens.model.timing.timetable import Timetable
from ghostsens.solvers.fsp.listing import MOST_STATES, Box
from ghostsens.solvers.fsp.time_limit import too_many_states
from ghostsens.solvers.ode.attractors import attractors
from ghostsens.solvers.ode.mean_field import Forecast
from ghostsens.study.study import Study

# The first box reaches beyond the deterministic path by so many Poisson deviations, and so many firings.
_MARGIN_IN_DEVIATIONS = 5
_MARGIN_IN_FIRINGS = 5
_WIDEST_RANGE = MOST_STATES / 10  # of one count; a wider one leaves little room for margins and others

# A face moves out by a share of the box's width. A larger one needs fewer solutions, but overshoots more.
_FAST_GROWTH = 0.4
_SLOW_GROWTH = 0.15
_LEAST_GROWTH = 2  # in particles, so that a narrow box grows too
_MINOR_FACE = 1e-4  # a face that leaks less than this share of the worst one stays where it is


def first_box(study: Study, future: Forecast) -> Box:
    """Around the deterministic path and, for a steady state, other attractors far from it."""
    network = study.network
    bounded = [position for position in sorted(study.links.relevant) if position < len(network.species)]
    points = future.path  # [point, variable]
    if math.isinf(study.times[-1]):
        if growing := future.growing.intersection(bounded):
            raise no_steady_state(f"{each_of(network.ids_at(growing))} grows without bound")
        points = np.concatenate(
            [points, attractors(network, future.path[-1], Timetable(network).steady_clock())]
        )

    lowest = points.min(axis=0)
    highest = points.max(axis=0)
    deviation = np.sqrt(np.abs(highest))
    if (highest - lowest + deviation)[bounded].max(initial=0) > _WIDEST_RANGE:
        raise too_many_states(f"counts reach {roughly(highest[bounded].max(), 1)}")

    largest_change = np.abs(network.stoichiometry).max(axis=0)
    margin = _MARGIN_IN_DEVIATIONS * deviation + _MARGIN_IN_FIRINGS * largest_change
    low = np.full(len(lowest), -np.inf)
    high = np.full(len(lowest), np.inf)
    low[bounded] = np.maximum(np.floor(lowest - margin), 0)[bounded]
    high[bounded] = np.ceil(highest + margin)[bounded]
    # A count of cycles has no bound of its own.
    counters = sorted(assigned_by(event for event in recording_events(network) if not event.creeps))
    high[counters] = _MARGIN_IN_FIRINGS + (0 if math.isinf(study.horizon) else np.ceil(highest[counters]))
    return Box(low=low, high=high)


def grown(box: Box, leaks: np.ndarray, small_leak: float) -> Box:
    """Wider on the faces that matter, and the more so the more they leak."""
    width = np.where(np.isfinite(box.high), np.nan_to_num(box.high) - np.maximum(box.low, 0), 0)
    shares = np.where(leaks > small_leak, _FAST_GROWTH, _SLOW_GROWTH)  # [low or high, variable]
    matters = leaks > _MINOR_FACE * leaks.max()
    down, up = np.where(matters, np.ceil(_LEAST_GROWTH + width * shares), 0)
    low = np.where(np.isfinite(box.low), np.maximum(box.low - down, 0), box.low)
    return Box(low=low, high=box.high + up)
