"""From a survey of the model to the plan of its pairs. See "The steady state" in docs/pairs.md."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ghostsens.estimators.coupled.design import LARGEST_STEP
from ghostsens.estimators.coupled.martingale import Martingale
from ghostsens.estimators.coupled.perturbation import LARGE_OVER_SMALL, Perturbation
from ghostsens.estimators.likelihood_ratio.steady.relaxation import SHARE_OF_A_CYCLE
from ghostsens.runner.survey import Survey
from ghostsens.study.study import Study

# In relaxation times after the copies have parted: where the early window begins, where the late one begins,
# and where that ends. The late one then holds 0.02% of the way to the steady state, and most of the work.
_EARLY_FROM = 3
_LATE_FROM = 6
_LATE_UNTIL = 16
_FIRINGS_BETWEEN_ROWS = 64  # closer rows would say much the same, and cost as much as the firings
_OVER_THEIR_COST = 4  # nor are they closer than so many times the firings that one is worth
_ROWS = (40, 1280)
_SOFT_END = 0.1  # of a window; for a clock that keeps its phase, that is some cycles
_MOST_STARTS = 2000  # they travel to the workers with every round
# With a phase speed, a slope by ln t is taken over this share of the step to each side. For a given bias, an
# oscillation's phase allows about that much less than the other effects of a parameter do.
_TIME_STEP = 0.2
_MOST_TIME_STEPS = 8  # to each side; they average out the noise of fast species
_ROWS_PER_TIME_STEP = 4  # to both sides, at both levels
# Shares of the run, at which to look for a corner in a species that may be gone by the times of interest.
_EARLY_LOOKS = 0.4 ** np.arange(1, 7)
_BELL_POWER = 4  # of a sine, as the window of a cycle; each power more cuts what a broken cycle leaves


@dataclass(frozen=True, eq=False, kw_only=True)
class PairPlan:
    """How each pair is run, and what is taken from it."""

    perturbation: Perturbation
    start: float = 0.0  # the time at which it starts
    starts: np.ndarray | None = None  # [state, variable], to draw its start from, if not the initial state
    times: np.ndarray  # [row]: when it is seen
    windows: np.ndarray  # [window, row]: the share of each row in each outcome
    early: int = 0  # so many windows come first, and only serve to check the others
    centre: np.ndarray  # [window, function]: typical values
    owners: np.ndarray  # [row]: the window that it serves
    blur: float = 0.0  # each pair is seen later by a random time up to this
    drifts: np.ndarray | None = None  # [level, window, row]: the same shares, for a slope by ln t
    martingale: Martingale | None = None
    guess: np.ndarray | None = None  # at the slopes, [window, function, stepped parameter]


def plan_over_time(study: Study, perturbation: Perturbation, centre: np.ndarray, survey: Survey) -> PairPlan:
    count = len(study.times)
    # With many parameters at once, every front that passes early on would look like a corner.
    early = _EARLY_LOOKS[: 0 if perturbation.together else None] * study.horizon
    moments = np.concatenate([early, study.times])
    order = np.argsort(moments, kind="stable")
    plan = PairPlan(
        perturbation=perturbation,
        times=moments[order],
        windows=np.eye(len(moments))[:, order],
        early=len(early),
        centre=np.vstack([centre[:1].repeat(len(early), axis=0), centre]),
        owners=order,
    )
    if not perturbation.phase_speed:
        return plan

    affordable = _affordable_rows(survey, study.horizon) / (_ROWS_PER_TIME_STEP * count)
    to_one_side = np.linspace(1, 0.5, int(np.clip(affordable, 1, _MOST_TIME_STEPS)))
    small = _TIME_STEP * perturbation.step * np.concatenate([-to_one_side, to_one_side])
    large = LARGE_OVER_SMALL * small
    shifts = np.concatenate([[0], small, large])  # in ln t
    # [the value and then the slope of each level, shift]: least squares gives each shift these shares.
    shares = block_diag([1], small / (small @ small), large / (large @ large))

    times = np.outer(study.times, np.exp(shifts)).ravel()
    order = np.argsort(times, kind="stable")
    windows = np.array([np.kron(np.eye(count), each)[:, order] for each in shares])
    return replace(
        plan, times=times[order], windows=windows[0], drifts=windows[1:], owners=order // len(shifts)
    )


def plan_for_the_steady_state(
    study: Study, perturbation: Perturbation, centre: np.ndarray, survey: Survey, relaxation: float
) -> PairPlan:
    """Both copies start in one steady state, and drift to their own in about the time `relaxation`."""
    parameters = [study.parameters[index] for index in perturbation.parameters]
    # What a parameter does at the start, or through an event, may last. The pair must then go through that.
    from_the_start = not perturbation.together or any(each.acts_through_variables for each in parameters)
    if from_the_start:
        start = 0.0
        starts = None
        parted = survey.settled + LARGE_OVER_SMALL * LARGEST_STEP * survey.clock
    else:
        start = survey.clock
        states = survey.typical.states.T
        starts = states[:: 1 + len(states) // _MOST_STARTS]
        parted = start

    # A clock is a rate rule, and other rate rules may keep their phase for ever too.
    may_cycle = bool(study.network.rate_rules)
    if may_cycle:
        relaxation /= SHARE_OF_A_CYCLE
    length = _LATE_UNTIL - _EARLY_FROM
    rows = int(np.clip(_affordable_rows(survey, relaxation * length), *_ROWS))
    ages = _EARLY_FROM + length * (np.arange(rows) + 0.5) / rows
    windows = np.array([ages < _LATE_FROM, ages >= _LATE_FROM], dtype=float)
    # With soft ends, it hardly matters that a window holds no whole number of cycles.
    for window in windows:
        count = int(window.sum())
        if may_cycle:
            window[window > 0] = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** _BELL_POWER
        elif study.network.tallies:
            window[window > 0] = _flat_with_soft_ends(count)
    return PairPlan(
        perturbation=perturbation,
        start=start,
        starts=starts,
        times=parted + relaxation * ages,
        windows=windows / windows.sum(axis=1, keepdims=True),
        early=1,
        centre=centre.repeat(len(windows), axis=0),
        owners=np.zeros(rows, dtype=int),
        blur=may_cycle * relaxation * length / rows,
    )


def _affordable_rows(survey: Survey, duration: float) -> float:
    return survey.rate * duration / max(_FIRINGS_BETWEEN_ROWS, _OVER_THEIR_COST * survey.firings_in_a_row)


def _flat_with_soft_ends(rows: int) -> np.ndarray:
    """For a free rhythm. Its phase is random, so a broken cycle only adds noise, and short ends will do."""
    places = (np.arange(rows) + 0.5) / rows
    from_the_nearer_end = np.minimum(places, 1 - places)
    return np.minimum(from_the_nearer_end / _SOFT_END, 1)
