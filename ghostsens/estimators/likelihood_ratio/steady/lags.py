"""The lags to try, and the one to use. See "Burn-in and lag" in docs/method.md."""

import math

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.study.study import Study

_LONGEST_LAG = 16  # in relaxation times: twice what the longest runs need, to leave room for a test
_FEWEST_ROWS = 4  # in the longest lag, so that there is a plateau to look at
_RISE_SHOWN = 4  # the shortest lag is at most the fastest relaxation time over this...
_LEAST_RANGE = 32  # ...and the longest lag over this
_RUNG_RATIO = 1.25  # overshooting the right lag by this adds only as much to the variance
_MOST_RUNGS = 32
# Each lag keeps a sum for every cell, so a large study gets a coarser ladder.
_MANY_CELLS = 2000
_MOST_RUNGS_WITH_MANY_CELLS = 10

_ERRORS_PER_BIAS = 5  # the bias of a finite lag is kept under a fifth of the error
_USUAL_LAG = 5  # in relaxation times; it stands in for the lag inside the logarithm
_FEWEST_WINDOWS = 20  # a run that is too short anyway gets no shorter lag than one of this many
_MARGIN = 1.15  # the relaxation time is an estimate too
_ROOM_FOR_A_TEST = 1.3  # a lag is tested against longer ones, so it must be below the longest by this
# A false alarm only lengthens the lag by one rung, so the test may be a sensitive one.
_PLATEAU_TEST_LEVEL = 2e-3
_NEGLIGIBLE_SLOPE = 1e-7  # of the largest slope
_OWN_LAG_SLACK = 0.9  # a lag this near the needed one is accepted, since the rungs are coarse
GIVEN_LAG_SLACK = 0.7  # a lag that the user chose is accepted with the margin left out


def lag_ladder(
    study: Study, relaxation: np.ndarray, spacing: float, given_lag: int | None, most_rows: int
) -> np.ndarray:
    """Lags, in rows, that show the rise of C(lag) and enough of its plateau to test it.

    Args:
        relaxation: [function], in time.
        spacing: The time between rows.
        given_lag: The user's, in rows.
        most_rows: The longest lag that the run has room for.
    """
    known = relaxation[np.isfinite(relaxation) & (relaxation > 0)] / spacing
    longest: float
    if given_lag:
        longest = min(2 * given_lag, max(most_rows, given_lag))
    elif len(known):
        longest = min(most_rows, max(_LONGEST_LAG * known.max(), _FEWEST_ROWS))
    elif np.isinf(relaxation).any():
        longest = most_rows
    else:
        longest = min(most_rows, _FEWEST_ROWS)
    shortest = max(1, min(known.min(initial=longest) / _RISE_SHOWN, longest / _LEAST_RANGE))

    most_rungs = _MOST_RUNGS if math.prod(study.cell_shape) < _MANY_CELLS else _MOST_RUNGS_WITH_MANY_CELLS
    rungs = min(2 + math.ceil(math.log(longest / shortest, _RUNG_RATIO)), most_rungs)
    lags = np.round(np.geomspace(shortest, longest, rungs)).astype(int)
    return np.union1d(lags, [given_lag]) if given_lag else np.unique(lags)


def needed_lag(relaxation: float, length: float) -> float:
    """For a run of length R and a relaxation time T, in time.

    Cutting the correlation off at a lag L biases an estimate by at most exp(-L/T) sqrt(R/L) of its error,
    whatever the control variate. This is the L that makes that a fifth.
    """
    if not relaxation or math.isinf(relaxation):
        return relaxation
    windows = max(length / (_USUAL_LAG * relaxation), _FEWEST_WINDOWS)
    return _MARGIN * relaxation * math.log(_ERRORS_PER_BIAS * math.sqrt(windows))


def choose_lags(
    study: Study,
    plan: SteadyPlan,
    curves: np.ndarray,
    lags: np.ndarray,
    relaxation: np.ndarray,
    length: np.ndarray,
) -> tuple[np.ndarray, list[Doubt]]:
    """For each function, the index of its lag; and the doubts about those that are too short.

    Args:
        curves: C(lag), [replicate, lag, estimator, function, parameter].
        lags: In time.
        relaxation, length: [function]: the slowest relaxation time, and the length of the run.
    """
    chosen = np.zeros(len(study.functions), dtype=int)
    too_short = np.zeros(len(study.functions), dtype=bool)
    # In a short run, the longest lags may have no sample in some replicate.
    usable = max(int(np.isfinite(curves[:, :, 0, 0, 0]).all(axis=0).sum()), 1)
    for members in study.links.groups.values():
        # What the run itself has shown is already counted in its rows.
        slowest = max(plan.stretch * plan.relaxation[members[0]], relaxation[members[0]])
        needed = needed_lag(float(slowest), length[members[0]])
        # The bins of a distribution are too noisy to test, and relax like their expression.
        tested = [function for function in members if function not in study.functions.bins] or members
        own_curves = curves[:, :usable, :, tested]
        if plan.given_lag is None:
            index = _first_on_the_plateau(own_curves, lags, needed)
            slack = _OWN_LAG_SLACK
        else:
            index = int(np.searchsorted(plan.lags, plan.given_lag))
            slack = GIVEN_LAG_SLACK
        chosen[members] = index
        too_short[members] = lags[index] < slack * needed or _still_moves(own_curves, index)

    drifting = np.isinf(relaxation)
    return chosen, [
        Doubt(
            cause=Cause.SHORT_RUN,
            rows=drifting[:, None],
            reason="the run never became stationary: the model relaxes more slowly than the run is long, or "
            "has no steady state. Allow more work, or use `transient`",
        ),
        Doubt(
            cause=Cause.SHORT_LAG,
            rows=(too_short & ~drifting)[:, None],
            reason="the lag is too short for the slowest mode, so C(lag) has no plateau yet",
            final=plan.given_lag is not None,
        ),
    ]


def _first_on_the_plateau(curves: np.ndarray, lags: np.ndarray, needed: float) -> int:
    """The first lag from the needed one on at which C(lag) has stopped moving, as far as can be tested."""
    longest = lags[curves.shape[1] - 1]
    last = int(np.searchsorted(lags, longest / _ROOM_FOR_A_TEST, side="right")) - 1
    index = min(int(np.searchsorted(lags, needed)), max(last, 0))
    while index < last and _still_moves(curves, index):
        index += 1
    return index


def _still_moves(curves: np.ndarray, index: int) -> bool:
    """Whether C(lag) at any longer lag differs from that at this one."""
    if index >= curves.shape[1]:
        return False
    change = Noisy.of(curves[:, index + 1 :] - curves[:, index, None])
    rounding = _NEGLIGIBLE_SLOPE * np.abs(curves[0, index]).max()
    return bool(change.differs_from_zero(_PLATEAU_TEST_LEVEL, rounding).any())
