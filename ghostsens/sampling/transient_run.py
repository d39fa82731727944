"""A transient run: a trial, a pilot for the control variate, then rounds of runs until the budget is met."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..analysis.estimates import Estimates
from ..analysis.jackknife import SLOTS, Sums, Tally, add
from ..analysis.rows import shortfall
from ..analysis.study import Study
from ..analysis.transient import TransientPlan, random_nodes, time_grid, transient_estimates, transient_sums
from ..analysis.transient_controls import Differences
from ..engines.simulator import Allowance, Simulator
from .budget import TASK_SECONDS, Budget
from .scouting import LARGEST_COUNT, MOST_EVENTS_IN_A_RUN, Scout, out_of_work, refuse_if_hopeless
from .workers import Workers

FEWEST_RUNS = 8
_BATCH = (8, 64)  # runs that share their random times: few, unless each set of times costs much
_CHUNK_CELLS = 2_000_000
_EVENTS_BEFORE_FORECAST = 3e6


@dataclass(frozen=True, eq=False)
class _Job:
    study: Study
    plan: TransientPlan
    simulator: Simulator

    def __call__(self, allowance: Allowance, seed: int, blocks: list[int]) -> list[Sums]:
        """Sums for each block, which is a number of runs."""
        self.simulator.begin(seed, allowance)
        random, study, plan = np.random.default_rng([seed, 1]), self.study, self.plan
        features, targets = plan.controls.table.shape[2:] if plan.controls else (0, 0)
        per_run = len(study.network.state) + len(study.network.channels) + len(study.weights) + 2 * features
        batch = int(np.clip(features * targets // 100, *_BATCH))
        most = max(1, _CHUNK_CELLS // (len(plan.edges) * (batch * per_run + features * targets)))
        results = []
        for runs in blocks:
            sums: Sums = {}
            for batches, size in _batches(runs, batch, most):
                times, nodes = random_nodes(plan, batches, random)
                starts = self.simulator.timetable.draw_starts(batches * size, random)
                samples = self.simulator.sample(starts, 0.0, np.repeat(times, size, axis=0))
                sums = add(sums, transient_sums(study, plan, samples, nodes))
            results.append(sums)
        return results


def _batches(runs: int, size: int, most: int) -> Iterator[tuple[int, int]]:
    """(how many, of what size), with at most `most` batches at once."""
    count = max(1, runs // size)
    size, larger = divmod(runs, count)
    for number, each in [(larger, size + 1), (count - larger, size)]:
        for done in range(0, number, most):
            yield min(most, number - done), each


class TransientRun:
    def __init__(
        self, study: Study, simulator: Simulator, budget: Budget, workers: Workers, times: np.ndarray
    ) -> None:
        self.study, self.simulator = study, simulator
        self._budget, self._workers, self._times = budget, workers, times
        self._tally = Tally()
        self._runs = self._pilot_runs = 0
        self._events_per_run = 1.0
        self._earlier: Estimates | None = None

    def execute(self) -> None:
        budget = self._budget
        self._make_plan()
        wanted = math.inf if budget.precision is None else 8 * SLOTS
        first = True
        while self._round(wanted, first):
            if budget.precision is None and not first:
                continue
            first, estimates = False, self.estimates()
            assert estimates is not None
            if not (estimates.weights_agree or self.simulator.exact):
                self._earlier, self._tally, self._runs = estimates, Tally(), 0
                self.simulator = self.simulator.with_weights(self.study.weights)
            elif budget.precision is not None:
                if (missing := shortfall(self.study, estimates, budget.precision)) <= 1:
                    budget.stopped_by = "precision"
                    return
                wanted = self._runs * budget.growth(missing)

    def estimates(self) -> Estimates | None:
        if len(self._tally) < 2:
            return self._earlier
        estimates = transient_estimates(self.study, [self._plan], self._tally, self.simulator.noise)
        estimates.run |= {"pilot_runs": self._pilot_runs, "weights": self.simulator.route}
        return estimates

    def _scout_runs(
        self, scout: Scout, runs: int, edges: np.ndarray, most: float = math.inf
    ) -> np.ndarray | None:
        starts = self.simulator.timetable.draw_starts(runs, np.random.default_rng(runs))
        outcome = scout.run(starts, 0.0, edges, self._events_per_run, most)
        if outcome is None:
            return None
        self._pilot_runs += runs
        self._events_per_run = max(outcome[1], 1.0)
        return outcome[0]

    def _trial(self, scout: Scout, edges: np.ndarray) -> np.ndarray:
        """A run or a few. The rate equations are asked first if there is any sign of a long one."""
        network, state = self.study.network, self.simulator.timetable.initial_state
        scout.simulator.check(state, 0.0)
        self._events_per_run = float(network.propensities.at(state).sum() * edges[-1])
        modest = (
            self._events_per_run < _EVENTS_BEFORE_FORECAST and state.max(initial=0) < 1e-6 * LARGEST_COUNT
        )
        states = self._scout_runs(scout, 1, edges, _EVENTS_BEFORE_FORECAST) if modest else None
        if states is None:
            from ..exact.mean_field import forecast

            future = forecast(network, edges[-1])
            capacity = self._budget.capacity(scout.simulator.event_cost) / FEWEST_RUNS
            largest, fixed = float(future.path.max()), bool(self._budget.events)
            refuse_if_hopeless(network, future.events, largest, capacity, "one run", fixed)
            self._events_per_run = future.events
            states = self._scout_runs(
                scout, 1, edges, min(1e3 * max(future.events, 1e6), MOST_EVENTS_IN_A_RUN)
            )
        if (
            states is not None
            and (runs := int(min(32, 3e4 / self._events_per_run, self._planned_runs() / 30))) > 1
        ):
            states = self._scout_runs(scout, runs, edges, 1e3 * _EVENTS_BEFORE_FORECAST)
        if states is None:
            raise out_of_work(self._budget, "one run was complete")
        return states

    def _planned_runs(self) -> float:
        if self._budget.fixed:
            return self._budget.runs or (self._budget.events or 0) / self._events_per_run
        return min(6_000, 3 / (self._events_per_run * self.simulator.event_cost))

    def _make_plan(self) -> None:
        study, budget = self.study, self._budget
        scout = Scout(self.simulator, budget, self._workers)
        edges = time_grid(self._times, 0.0)
        states = self._trial(scout, edges)
        if not study.question.plain or study.distribution:
            drift = Differences(study)(states, edges)[0]
            edges = time_grid(
                self._times, 0.0 if study.question.plain else float(np.abs(drift).sum(axis=1).max(initial=0))
            )
            runs = int(np.clip(self._planned_runs() / 12, 2, min(2000, 4e6 // (len(edges) * len(states)))))
            pilot = self._scout_runs(scout, runs, edges)
            if pilot is None:
                raise out_of_work(self._budget, f"{FEWEST_RUNS} runs were complete")
            states = pilot
        outputs = np.searchsorted(edges, self._times)
        seen = states[:, :, outputs]
        self.study = study = study.with_support(
            seen.reshape(len(seen), -1), np.tile(self._times, seen.shape[1])
        )
        plan = TransientPlan(edges, outputs, study.evaluate(seen[:, 0], self._times))
        self._plan = plan.fitted(study, states, not study.question.plain and len(edges) > 1)
        self.simulator = self.simulator.with_weights(study.weights)
        if not study.question.needs_exact_weights:
            start, events = self.simulator.timetable.initial_state[None], self._events_per_run
            self.simulator = self.simulator.tuned(
                start, 0.0, edges[-1], events, len(edges), budget.allowance()
            )

    def _round(self, wanted: float, first: bool) -> bool:
        """Does about this many runs. False when the budget has no more."""
        budget, plan = self._budget, self._plan
        features = len(plan.controls.basis) if plan.controls else 0
        per_node = 2e-7 + self.simulator.row_cost + 1e-8 * (len(self.study.network.channels) + 2 * features)
        cost = self._events_per_run * self.simulator.event_cost + len(plan.edges) * per_node
        left = budget.affordable(cost / self._events_per_run) / self._events_per_run
        left = min(left, budget.runs - self._runs) if budget.runs else left
        if budget.stopped_by == "time" or (
            self._runs and left < (1 if budget.runs else max(4, 0.01 * self._runs))
        ):
            budget.stopped_by = "time" if not budget.fixed else budget.stopped_by
            return False
        largest = max(SLOTS * TASK_SECONDS / cost * (0.25 if first else 1), 4 * SLOTS)
        runs = max(
            int(min(wanted, largest if left > 1.5 * largest else left)), 4 if self._runs else FEWEST_RUNS
        )
        count = min(SLOTS, runs // 4)
        blocks = runs // count + (np.arange(count) < runs % count)
        parts = np.array_split(blocks, int(np.clip(runs * cost / TASK_SECONDS * 2, min(count, 4), count)))
        tasks = [(budget.next_seed(), part.tolist()) for part in parts]
        began, done = time.time(), 0
        for sums in self._workers.map(
            _Job(self.study, plan, self.simulator), tasks, budget.allowance(), runs * cost
        ):
            for block in sums:
                self._tally.add(block)
                done += int(block["runs"])
                budget.spend(block["firings"].sum())
            budget.show((self._runs + done) / (budget.runs or math.inf))
        self._runs += done
        if done < runs:
            budget.stopped_by = "time"
            return False
        budget.observe_speed(runs * cost, time.time() - began)
        self._events_per_run = max(1.0, self._tally.total("firings").sum() / self._runs)
        return True
