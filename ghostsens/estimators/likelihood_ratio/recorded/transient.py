"""A transient result from many recorded runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.samples import Course, Samples
from ghostsens.core.settings import FEWEST_RUNS
from ghostsens.diagnostics.checks import CheckSums
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Tally, added
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.recorded.record import CHUNK_CELLS, Record
from ghostsens.estimators.likelihood_ratio.transient.estimates import transient_estimates
from ghostsens.estimators.likelihood_ratio.transient.plan import (
    TransientPlan,
    plan_from_runs,
    trapezoid_nodes,
)
from ghostsens.estimators.likelihood_ratio.transient.sums import TransientSums, transient_sums
from ghostsens.model.timing.timetable import Timetable
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_TIME_TOLERANCE = 1e-5  # times may be printed with six digits
_MOST_EDGES = 200  # further rows would cost time, and gain nothing
_FEWEST_INTERVALS = 4  # before each output; with fewer, the error of the trapezoid rule cannot be told
_RUNS_IN_A_BLOCK = 4  # at least; a covariance is centred on the runs that are summed together
_TYPICAL_FEATURES = 100  # of a control variate, for the size of a chunk
_GRID_MARGIN = 3  # times the gap between the two trapezoid rules, since a refusal must be sure


@dataclass(frozen=True, eq=False, kw_only=True)
class _Grid:
    """All runs at the same times, from 0."""

    edges: np.ndarray
    states: np.ndarray  # [variable, run, edge]
    weights: np.ndarray  # [run, edge, weight]
    firings: np.ndarray  # [run, channel with a ghost]


def recorded_transient(weights: PathWeights, record: Record) -> LikelihoodRatioEstimates:
    """See `transient_estimates` for the estimator. Its integrals are taken by the trapezoid rule."""
    runs = len(record.runs)
    if runs < FEWEST_RUNS:
        raise GhostsensError(
            f"A transient result needs many runs, and there are only {runs}. Repeat the time course "
            "some hundreds of times, for instance with a Repeat item in COPASI's parameter scan."
        )
    grid = _common_grid(weights.study, record.runs)
    weights, plan = plan_from_runs(weights, grid.edges, grid.states)
    study = weights.study

    starts_at_zero = record.runs[0].times[0] == 0
    intervals = np.diff(np.union1d([0], plan.outputs))
    is_fine = record.complete and starts_at_zero and intervals.min() >= _FEWEST_INTERVALS
    blocks = np.array_split(np.arange(runs), min(JACKKNIFE_BLOCKS, runs // _RUNS_IN_A_BLOCK))
    # The even blocks use the fit on the odd ones, and the other way round.
    other_halves = [np.concatenate(blocks[1::2]), np.concatenate(blocks[0::2])]
    with_controls = is_fine and not study.question.plain
    plans = [plan.fitted(study, grid.states[:, half], with_controls) for half in other_halves]
    if not all(each.controls for each in plans):
        plans = [replace(each, controls=None) for each in plans]
    tally = Tally[TransientSums]()
    for index, block in enumerate(blocks):
        tally.add(_block_sums(weights, plans[index % 2], record, grid, block))

    runs_with = dict.fromkeys(plans, runs / len(set(plans)))
    estimates = transient_estimates(weights, runs_with, tally, record.route_noise)
    sums = tally.replicates()
    notes = list(estimates.notes)
    if is_fine:
        assert sums.coarse_flux is not None
        changes = grid.states[:, :, -1] - grid.states[:, :, 0]
        by_block = np.array([changes[:, block].sum(axis=1) for block in blocks])
        grid_error = _flux_error(study, grid, sums.checks, sums.coarse_flux[0])
        record.refuse_other_rates(study, sums.checks, by_block, grid_error)
    elif record.complete and not study.question.plain:
        text = (
            "The plain estimator was used: a control variate needs rows from time 0, and four or more "
            "intervals before each time."
        )
        notes.append(Note(Topic.METHOD, text))
    return replace(
        estimates, notes=notes, facts=estimates.facts | {"events": record.total_firings(sums.checks)}
    )


def _common_grid(study: Study, runs: Sequence[Course]) -> _Grid:
    output_rows = _rows_at(study.times, runs[0])
    # Thinned backward from each output, so that the outputs stay.
    step = 1 + output_rows[-1] // _MOST_EDGES
    marks = np.union1d([0], output_rows)
    rows = np.unique([0, *(row for low, high in pairwise(marks) for row in range(high, low, -step))])
    edges = runs[0].times[rows]
    for number, run in enumerate(runs, start=1):
        is_whole = len(run.times) > rows[-1]
        if not (is_whole and np.allclose(run.times[rows], edges, rtol=2 * _TIME_TOLERANCE, atol=0)):
            raise GhostsensError(
                f"Run {number}, in {run.source}, is cut off before time {study.horizon:g} or has other times "
                "than the first. Export complete runs with the same settings."
            )
    edges[np.searchsorted(rows, output_rows)] = study.times
    states = np.stack([run.states[:, rows] for run in runs], axis=1)
    weights = np.stack([run.weights[rows] for run in runs])
    final_ghosts = np.array([run.ghosts[:, rows[-1]] for run in runs])
    if edges[0] == 0:
        first_ghosts = np.array([run.ghosts[:, 0] for run in runs])
        return _Grid(edges=edges, states=states, weights=weights, firings=final_ghosts - first_ghosts)

    # The output starts late, and the ghosts have counted since time 0.
    start = np.tile(Timetable(study.network).initial_state[:, None, None], (1, len(runs), 1))
    return _Grid(
        edges=np.append(0, edges),
        states=np.concatenate([start, states], axis=2),
        weights=np.concatenate([np.zeros_like(weights[:, :1]), weights], axis=1),
        firings=final_ghosts,
    )


def _rows_at(times: np.ndarray, run: Course) -> np.ndarray:
    rows = np.abs(run.times[:, None] - times).argmin(axis=0)
    for time, nearest in zip(times, run.times[rows], strict=True):
        if abs(nearest - time) > _TIME_TOLERANCE * time:
            raise GhostsensError(
                f"There is no row at time {time:g} in {run.source}; the nearest is {nearest:g}. Ask for that."
            )
    return rows


def _block_sums(
    weights: PathWeights, plan: TransientPlan, record: Record, grid: _Grid, runs: np.ndarray
) -> TransientSums:
    network = weights.study.network
    numbers_in_a_run = len(grid.edges) * (len(network.state) + len(network.channels) + _TYPICAL_FEATURES)
    chunk_size = max(_RUNS_IN_A_BLOCK, CHUNK_CELLS // numbers_in_a_run)
    parts = []
    for chunk in np.array_split(runs, max(1, len(runs) // chunk_size)):
        samples = Samples(
            times=np.tile(grid.edges, (len(chunk), 1)),
            states=grid.states[:, chunk],
            weights=grid.weights[chunk],
            firings=record.firings(weights.study, grid.firings[chunk].sum(axis=0)),
        )
        fine = transient_sums(weights, plan, samples, trapezoid_nodes(plan, coarse=False))
        coarse = transient_sums(weights, plan, samples, trapezoid_nodes(plan, coarse=True))
        parts.append(replace(fine, coarse_control=coarse.control, coarse_flux=coarse.checks.flux))
    return added(parts)


def _flux_error(study: Study, grid: _Grid, sums: CheckSums, coarse_flux: np.ndarray) -> np.ndarray:
    """[channel]: how far the grid may have put the integral of each propensity off."""
    network = study.network
    error = _GRID_MARGIN * np.abs(coarse_flux - sums.flux[0])
    if network.events or network.uses_time:  # a step may be anywhere in its interval
        at_edges = map(network.propensities, np.moveaxis(grid.states, 2, 0), grid.edges)
        rates = np.array([propensities.sum(axis=1) for propensities in at_edges])  # [edge, channel]
        error += np.diff(grid.edges) / 2 @ np.abs(np.diff(rates, axis=0))
    return error
