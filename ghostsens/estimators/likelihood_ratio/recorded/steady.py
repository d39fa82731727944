"""A steady state from long recorded runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.errors import GhostsensError, no_steady_state
from ghostsens.core.samples import Course, Samples
from ghostsens.core.settings import Steady
from ghostsens.diagnostics.fate import left_to_chance
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Tally, added
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.recorded.record import CHUNK_CELLS, Record
from ghostsens.estimators.likelihood_ratio.steady.estimates import steady_estimates
from ghostsens.estimators.likelihood_ratio.steady.lags import lag_ladder
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.estimators.likelihood_ratio.steady.relaxation import relaxation_times
from ghostsens.estimators.likelihood_ratio.steady.sums import SteadySums, steady_sums
from ghostsens.model.timing.timetable import Timetable
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_FEWEST_ROWS = 32  # in a run; with fewer, no relaxation time can be told
_SPACING_TOLERANCE = 1e-4  # times may be printed with six digits
_MOST_PILOT_RUNS = 256
_MOST_TRACE_CELLS = 1_000_000  # numbers in the sample that a fit or a relaxation time is made from
_FEWEST_THINNED_ROWS = 128
_FEWEST_RELAXATIONS_SEEN = 8  # in the late half of a run; a slower mode looks just like a drift
_BURN_IN = 12  # relaxation times: they leave 6e-6 of the start
_LAGS_IN_A_RUN = 3  # at least, so that most rows end a window of the longest lag
_FEWEST_WINDOWS = 4
_FEWEST_ROWS_FOR_A_FIT = 256
_CHAINS_IN_A_FIT = 8  # a fit is judged on chains that it has not seen


@dataclass(frozen=True, eq=False)
class _Piece:
    """Consecutive rows of one run."""

    run: Course
    start: int
    stop: int

    def gain(self, series: np.ndarray) -> np.ndarray:
        """By how much each of some series of the run, [series, row], changes in the piece."""
        return series[:, self.stop - 1] - series[:, self.start - 1]


def recorded_steady(weights: PathWeights, record: Record, settings: Steady) -> LikelihoodRatioEstimates:
    """The late halves of the runs stand in for a pilot. See `steady_estimates` for the estimator."""
    runs = record.runs
    timetable = Timetable(weights.study.network)
    clock = timetable.steady_clock()
    spacing = _common_spacing(weights.study, record, clock)
    late_rows = min(len(run.times) for run in runs) // 2
    late = np.stack([run.states[:, -late_rows:] for run in runs[:_MOST_PILOT_RUNS]], axis=1)
    weights = weights.with_support(late.reshape(len(late), -1))
    study = weights.study

    relaxation = _relaxation(study, late) * spacing
    burn_in = settings.burn_in
    if burn_in is None:
        burn_in = timetable.last_step() + _settling_time(relaxation, runs, spacing)
    first_rows = [int(np.searchsorted(run.times, max(burn_in, timetable.last_step()))) for run in runs]
    room = min(len(run.times) - first for run, first in zip(runs, first_rows, strict=True))
    given_lag = None if settings.lag is None else max(1, round(settings.lag / spacing))
    plan = SteadyPlan(
        spacing=spacing,
        lags=lag_ladder(study, relaxation, spacing, given_lag, max(room // _LAGS_IN_A_RUN, 1)),
        given_lag=given_lag,
        relaxation=relaxation,
        centre=late[:, 0, -1],
        clock=clock,
    )
    if room < plan.longest_lag + _FEWEST_WINDOWS:
        raise GhostsensError(
            "After the burn-in, a run is shorter than the lag. Export a longer run, or lower --lag or "
            "--burn-in."
        )

    blocks = _dealt_into_blocks(study, runs, [first + plan.longest_lag for first in first_rows])
    halves = [blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]]
    rows = sum(piece.stop - piece.start for block in blocks for piece in block)
    plans = [plan, plan]
    if record.complete and rows >= _FEWEST_ROWS_FOR_A_FIT:
        thinning = 1 + rows * len(study.network.state) // _MOST_TRACE_CELLS
        plans = [plan.fitted(study, _trace(other_half, thinning)) for other_half in reversed(halves)]
    tally = Tally[SteadySums]()
    for half, its_plan in zip(halves, plans, strict=True):
        for block in half:
            tally.add(added(_sums(weights, its_plan, record, piece) for piece in block))

    controls_used = [(each.controls, rows / 2) for each in plans]
    plan = plans[0] if plans[0].controls else plans[1]
    estimates = steady_estimates(weights, plan, tally, record.route_noise, controls_used)
    checks = tally.replicates().checks
    doubts = estimates.doubts
    if record.complete:
        changes = [sum(piece.gain(piece.run.states) for piece in block) for block in blocks]
        record.refuse_other_rates(study, checks, np.array(changes))
        doubts = left_to_chance(study, lambda: runs[0].states.T, plan.centre, clock) + doubts
    facts = {"burn_in": burn_in, "events": record.total_firings(checks), "runs": len(runs)}
    return replace(estimates, doubts=doubts, facts=estimates.facts | facts)


def _common_spacing(study: Study, record: Record, clock: float) -> float:
    """The time between rows. Refuses runs that are short, uneven, or dead at the end."""
    first = record.runs[0]
    spacing = float(first.times[-1] - first.times[0]) / max(len(first.times) - 1, 1)
    for run in record.runs:
        is_even = spacing > 0 and np.allclose(np.diff(run.times), spacing, rtol=_SPACING_TOLERANCE, atol=0)
        if len(run.times) < _FEWEST_ROWS or not is_even:
            raise GhostsensError(
                "A steady state needs long runs with one and the same interval between rows, which "
                f"{run.source} does not have. Export a longer run on an even grid, or give --times for a "
                "transient result."
            )
        if record.complete and not study.network.propensities.at(run.states[:, -1], clock).any():
            raise no_steady_state(f"in {run.source} it dies out, or comes to rest")
    return spacing


def _relaxation(study: Study, states: np.ndarray) -> np.ndarray:
    """[function], in rows, from [variable, run, row]. Infinite where the runs are too short to tell."""
    rows = states.shape[2]
    thinning = min(1 + states.size // _MOST_TRACE_CELLS, max(1, rows // _FEWEST_THINNED_ROWS))
    times = relaxation_times(study, states[:, :, ::thinning]) * thinning
    # What relaxes faster than the thinned rows can show is measured on a stretch of all rows.
    unresolved = times < 2 * thinning
    if thinning > 1 and unresolved.any():
        finer = relaxation_times(study, states[:, :, : rows // thinning])
        times = np.where(unresolved, np.minimum(finer, times), times)
    return np.where(times > rows / _FEWEST_RELAXATIONS_SEEN, math.inf, times)


def _settling_time(relaxation: np.ndarray, runs: Sequence[Course], spacing: float) -> float:
    """At most half of the shortest run."""
    known = relaxation[np.isfinite(relaxation)]
    slowest = float(known.max()) if len(known) else math.inf
    shortest = min(len(run.times) for run in runs) * spacing
    return min(_BURN_IN * slowest, shortest / 2)


def _dealt_into_blocks(study: Study, runs: Sequence[Course], first_rows: Sequence[int]) -> list[list[_Piece]]:
    """The rows of each run from its first one on, in pieces that fit in memory, in blocks of equal size."""
    network = study.network
    total = sum(len(run.times) - first for run, first in zip(runs, first_rows, strict=True))
    numbers_in_a_row = len(network.state) + len(network.channels) + 2 * len(study.functions)
    size = min(math.ceil(total / JACKKNIFE_BLOCKS), CHUNK_CELLS // numbers_in_a_row)
    pieces = [
        _Piece(run, start, min(start + size, len(run.times)))
        for run, first in zip(runs, first_rows, strict=True)
        for start in range(first, len(run.times), size)
    ]
    blocks = np.array_split(np.arange(len(pieces)), min(JACKKNIFE_BLOCKS, len(pieces)))
    return [[pieces[index] for index in block] for block in blocks]


def _trace(blocks: Sequence[Sequence[_Piece]], thinning: int) -> np.ndarray:
    """[variable, chain, row]"""
    pieces = [piece for block in blocks for piece in block]
    states = np.hstack([piece.run.states[:, piece.start : piece.stop : thinning] for piece in pieces])
    rows = states.shape[1] // _CHAINS_IN_A_FIT
    return states[:, : rows * _CHAINS_IN_A_FIT].reshape(len(states), _CHAINS_IN_A_FIT, rows)


def _sums(weights: PathWeights, plan: SteadyPlan, record: Record, piece: _Piece) -> SteadySums:
    run = piece.run
    rows = slice(piece.start, piece.stop)
    samples = Samples(
        times=run.times[None, rows],
        states=run.states[:, None, rows],
        weights=run.weights[None, rows],
        firings=record.firings(weights.study, piece.gain(run.ghosts)),
    )
    history = run.weights[None, piece.start - plan.longest_lag : piece.stop]
    return steady_sums(weights, plan, samples, history, piece.start)
