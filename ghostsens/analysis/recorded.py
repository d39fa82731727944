"""The estimators on runs that are already there, where the live engines would plan and simulate.

A control variate is fitted on one half of the data and used on the other, each way round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..errors import GhostsensError
from ..model.timetable import Timetable, just_after
from ..samples import Course, Samples
from .estimates import Estimates
from .fate import left_to_chance
from .jackknife import SLOTS, Noisy, Sums, Tally, add
from .relaxation import relaxation_times
from .steady import SteadyPlan, lag_ladder, no_steady_state, steady_estimates, steady_sums
from .study import Study
from .transient import TransientPlan, transient_estimates, transient_sums, trapezoid_nodes
from .unseen import FEWEST_FIRINGS

_CHUNK_CELLS = 1_000_000
_MOST_TRACE_CELLS = 1_000_000
_MOST_EDGES = 200
_BURN_IN = 12  # relaxation times


@dataclass(frozen=True, eq=False)
class Record:
    runs: Sequence[Course]
    channels: list[int]  # those that the ghosts count
    complete: bool  # whether the states hold every species
    noise: tuple[float, float]

    def firings(self, study: Study, counted: np.ndarray) -> np.ndarray:
        firings = np.full(len(study.network.channels), np.nan)
        firings[self.channels] = counted
        return firings


def recorded_steady(
    study: Study, record: Record, lag: float | None, burn_in: float | None
) -> tuple[Study, Estimates]:
    runs, network = record.runs, study.network
    last_step = Timetable(network).last_step()
    if math.isinf(last_step):
        raise no_steady_state("its rates or events go on depending on time")
    spacing = float(runs[0].times[-1] - runs[0].times[0]) / max(len(runs[0].times) - 1, 1)
    for run in runs:
        if (
            len(run.times) < 32
            or not np.allclose(np.diff(run.times), spacing, rtol=1e-4, atol=0)
            or not spacing
        ):
            raise GhostsensError(
                "A steady state needs long runs with one and the same interval between rows, which "
                f"{run.source} does not have. Export a longer run on an even grid, or give --times for a "
                "transient result."
            )
        if record.complete and not network.propensities.at(run.states[:, -1], just_after(last_step)).any():
            raise no_steady_state(f"in {run.source} it dies out, or comes to rest")
    shortest = min(len(run.times) for run in runs)
    late = np.stack([run.states[:, -(shortest // 2) :] for run in runs[:256]], axis=1)
    study = study.with_support(late.reshape(len(late), -1))
    relaxation = _relaxation(study, late) * spacing
    relaxation[relaxation > late.shape[2] * spacing / 8] = math.inf  # as a drift would look
    if burn_in is None:
        slowest = (
            float(np.max(relaxation, where=np.isfinite(relaxation), initial=0))
            if np.isfinite(relaxation).any()
            else math.inf
        )
        burn_in = last_step + min(_BURN_IN * slowest, shortest * spacing / 2)
    firsts = [int(np.searchsorted(run.times, max(burn_in, last_step))) for run in runs]
    room = min(len(run.times) - first for run, first in zip(runs, firsts, strict=True))
    rows = None if lag is None else max(1, round(lag / spacing))
    lags = lag_ladder(relaxation, spacing, rows, max(room // 3, 1), study.connected.size)
    if room < lags[-1] + 4:
        raise GhostsensError(
            "After the burn-in, a run is shorter than the lag. Export a longer run, or lower --lag or "
            "--burn-in."
        )
    plan = SteadyPlan(spacing, lags, relaxation, late[:, 0, -1], just_after(last_step), rows)

    usable = [range(first + lags[-1], len(run.times)) for run, first in zip(runs, firsts, strict=True)]
    total = sum(map(len, usable))
    size = min(
        math.ceil(total / SLOTS),
        _CHUNK_CELLS // (len(network.state) + len(network.channels) + 2 * len(study.functions)),
    )
    pieces = [
        (run, part[low : low + size])
        for run, part in zip(runs, usable, strict=True)
        for low in range(0, len(part), size)
    ]
    slots = [
        [pieces[i] for i in part] for part in np.array_split(np.arange(len(pieces)), min(SLOTS, len(pieces)))
    ]
    plans = [plan, plan]
    if record.complete and total >= 256:
        stride = 1 + total * len(network.state) // _MOST_TRACE_CELLS
        for k, half in enumerate([slots[len(slots) // 2 :], slots[: len(slots) // 2]]):
            trace = np.concatenate(
                [run.states[:, part.start : part.stop : stride] for slot in half for run, part in slot],
                axis=1,
            )
            trace = trace[:, : trace.shape[1] // 8 * 8].reshape(len(trace), 8, -1)
            plans[k] = plan.fitted(study, trace, not study.question.plain)
    tally = Tally()
    for index, slot in enumerate(slots):
        sums: Sums = {}
        for run, part in slot:
            rows_of = slice(part.start, part.stop)
            firings = record.firings(study, run.ghosts[:, part.stop - 1] - run.ghosts[:, part.start - 1])
            samples = Samples(
                run.times[None, rows_of], run.states[:, None, rows_of], run.weights[None, rows_of], firings
            )
            history = run.weights[None, part.start - lags[-1] : part.stop]
            sums = add(
                sums, steady_sums(study, plans[index >= len(slots) // 2], samples, history, part.start)
            )
        tally.add(sums)
    stretches = [(half.controls, total / 2) for half in plans]
    plan = plans[0] if plans[0].controls else plans[1]
    estimates = steady_estimates(study, plan, tally, record.noise, stretches)
    estimates.run |= {"burn_in": burn_in, "events": _events(record, tally), "runs": len(runs)}
    if record.complete:
        changes = [
            sum(run.states[:, part.stop - 1] - run.states[:, part.start - 1] for run, part in slot)
            for slot in slots
        ]
        _refuse_other_rates(study, record, tally, np.array(changes), 0.0)
        estimates.doubts[:0] = left_to_chance(study, lambda: runs[0].states.T, plan.centre, plan.clock)
    return study, estimates


def _relaxation(study: Study, states: np.ndarray) -> np.ndarray:
    """In rows. A long trace is thinned; what relaxes faster than that is measured on a stretch of it."""
    stride = 1 + states.size // _MOST_TRACE_CELLS
    stride = min(stride, max(1, states.shape[2] // 128))
    times = relaxation_times(study, states[:, :, ::stride]) * stride
    if stride > 1 and (times < 2 * stride).any():
        finer = relaxation_times(study, states[:, :, : states.shape[2] // stride])
        times = np.where(times < 2 * stride, np.minimum(finer, times), times)
    return times


def recorded_transient(study: Study, record: Record, times: np.ndarray) -> tuple[Study, Estimates]:
    runs, grid = record.runs, record.runs[0].times
    if len(runs) < 8:
        raise GhostsensError(
            f"A transient result needs many runs, and there are only {len(runs)}. Repeat the time course "
            "some hundreds of times, for instance with a Repeat item in COPASI's parameter scan."
        )
    nearest = np.abs(grid[:, None] - times).argmin(axis=0)
    for time, row in zip(times, nearest, strict=True):
        if abs(grid[row] - time) > 1e-5 * time:
            raise GhostsensError(
                f"There is no row at time {time:g} in {runs[0].source}; the nearest is {grid[row]:g}. Ask "
                "for that."
            )
    marks = np.union1d([0], nearest)
    step = 1 + nearest[-1] // _MOST_EDGES
    rows = np.unique([0, *(r for a, b in pairwise(marks) for r in range(b, a, -step))])
    for number, run in enumerate(runs, start=1):
        if len(run.times) <= rows[-1] or not np.allclose(run.times[rows], grid[rows], rtol=2e-5, atol=0):
            raise GhostsensError(
                f"Run {number}, in {run.source}, is cut off before time {times[-1]:g} or has other times "
                "than the first. Export complete runs with the same settings."
            )
    edges, outputs = grid[rows].copy(), np.searchsorted(rows, nearest)
    edges[outputs] = times
    states = np.stack([run.states[:, rows] for run in runs], axis=1)
    weights = np.stack([run.weights[rows] for run in runs])
    ghosts = np.array([run.ghosts[:, rows[-1]] - run.ghosts[:, 0] for run in runs])
    if edges[0] > 0:  # the output starts late, and the ghosts have counted since time 0
        start = Timetable(study.network).initial_state[:, None, None]
        states = np.concatenate([np.repeat(start, len(runs), axis=1), states], axis=2)
        weights = np.concatenate([0 * weights[:, :1], weights], axis=1)
        edges, outputs, ghosts = (
            np.append(0, edges),
            outputs + 1,
            np.array([run.ghosts[:, rows[-1]] for run in runs]),
        )
    seen = states[:, :, outputs]
    study = study.with_support(seen.reshape(len(seen), -1), np.tile(times, len(runs)))
    plan = TransientPlan(edges, outputs, study.evaluate(seen[:, 0], times))

    # The error of the trapezoid rule can only be told with a few intervals before each output.
    fine = record.complete and grid[0] == 0 and np.diff(np.union1d([0], outputs)).min() >= 4
    slots = np.array_split(np.arange(len(runs)), min(SLOTS, len(runs) // 4))
    halves = [np.concatenate(slots[1::2]), np.concatenate(slots[0::2])]
    plans = [plan.fitted(study, states[:, half], fine and not study.question.plain) for half in halves]
    if not all(half.controls for half in plans):
        plans = [replace(half, controls=None) for half in plans]
    tally = Tally()
    size = max(4, _CHUNK_CELLS // (len(edges) * (len(states) + len(study.network.channels) + 100)))
    for index, slot in enumerate(slots):
        sums: Sums = {}
        for part in np.array_split(slot, max(1, len(slot) // size)):
            firings = record.firings(study, ghosts[part].sum(axis=0))
            samples = Samples(np.tile(edges, (len(part), 1)), states[:, part], weights[part], firings)
            found, coarse = (
                transient_sums(study, plans[index % 2], samples, trapezoid_nodes(plan, c))
                for c in (False, True)
            )
            sums = add(
                sums,
                found
                | {f"coarse_{key}": coarse[key] for key in ("integral", "mean_gap", "flux") if key in coarse},
            )
        tally.add(sums)
    estimates = transient_estimates(study, plans, tally, record.noise)
    estimates.run["events"] = _events(record, tally)
    if record.complete and not (fine or study.question.plain):
        estimates.notes.append(
            "The plain estimator was used: a control variate needs rows from time 0, and four or more "
            "intervals before each time."
        )
    if fine:
        changes = np.array([(states[:, slot, -1] - states[:, slot, 0]).sum(axis=1) for slot in slots])
        doubt = 3 * np.abs(tally.total("coarse_flux") - tally.total("flux"))
        if study.network.events or study.network.uses_time:  # a step may be anywhere in its interval
            rates = np.array(
                [study.network.propensities(states[:, :, k], t).sum(axis=1) for k, t in enumerate(edges)]
            )
            doubt += np.diff(edges) / 2 @ np.abs(np.diff(rates, axis=0))
        _refuse_other_rates(study, record, tally, changes, doubt)
    return study, estimates


def _events(record: Record, tally: Tally) -> int:
    """Counted where there are ghosts; estimated from the propensities elsewhere."""
    counted = sum(float((run.ghosts[:, -1] - run.ghosts[:, 0]).sum()) for run in record.runs)
    return round(counted + record.complete * np.delete(tally.total("flux"), record.channels).sum())


def _refuse_other_rates(
    study: Study, record: Record, tally: Tally, changes: np.ndarray, doubt: np.ndarray | float
) -> None:
    """Ghosts and species must move as fast as our propensities say; `changes` is [slot, variable].
    `doubt` is the error of the grid in the integral of each propensity.

    A run with edited parameters keeps its ghosts and shadows in step, so the weights' own checks miss it.
    """
    network, flux = study.network, tally["flux"]
    free = [i for i in range(len(network.species)) if i not in study.influence.assigned]
    total = changes.sum(axis=0)
    moved = np.concatenate(
        [tally["firings"][:, record.channels], np.vstack([total, total - changes])[:, free]], axis=1
    )
    effects = np.column_stack(
        [np.eye(len(network.channels))[:, record.channels], network.stoichiometry[:, free]]
    )
    allowance = (0.01 * flux[0] + doubt) @ np.abs(effects) + 10
    glimpsed = flux[0] ** 2 <= FEWEST_FIRINGS * tally.total("flux_squared")
    wrong = Noisy.of(moved - flux @ effects).differs_from_zero(1e-6, allowance) & (
        glimpsed @ np.abs(effects) == 0
    )
    if wrong.any():
        names = [f"reaction '{network.channels[c].label}'" for c in record.channels] + [
            f"'{network.species[i]}'" for i in free
        ]
        raise GhostsensError(
            f"In the export, {names[int(np.argmax(wrong))]} does not move at the rate that the ghost model "
            "gives it. It is an export of another model, of other parameter values or of an inexact method, "
            "or values that events set were not reset between runs. Analyze it with the very file that was "
            "run; if a pulse may fall between two rows, export on a finer grid."
        )
