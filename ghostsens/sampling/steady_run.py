"""A steady-state run: pilot, plan, then rounds of work until the budget is met."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.estimates import Estimates
from ..analysis.jackknife import SLOTS, Tally
from ..analysis.rows import shortfall
from ..analysis.steady import (
    FEWEST_RELAXATIONS,
    SHORT_LAG,
    SteadyPlan,
    lag_ladder,
    steady_estimates,
)
from ..analysis.steady_controls import SteadyControls
from ..analysis.study import Study
from ..engines.simulator import Simulator
from ..errors import GhostsensError
from .budget import TASK_SECONDS, Budget
from .pilot import CHAINS, Pilot
from .scouting import Scout
from .steady_tasks import SteadyJob, divide
from .workers import Workers

_LEAST_SECONDS = 0.02  # of simulation: stopping sooner saves nothing that anyone would notice
_ANALYSIS_SHARE = 0.35  # of the time for events: near the optimum whether rows or events limit precision


@dataclass(frozen=True)
class SteadyOptions:
    lag: float | None = None
    lag_steps: int | None = None
    burn_in: float | None = None
    method: str = "time-average"
    preaverage: bool | None = None


class SteadyRun:
    def __init__(
        self, study: Study, simulator: Simulator, budget: Budget, workers: Workers, options: SteadyOptions
    ) -> None:
        self.study, self.simulator = study, simulator
        self._budget, self._workers, self._options = budget, workers, options
        self._tally = Tally()
        self._estimates: Estimates | None = None
        self._ensemble = options.method == "ensemble"
        by_steps = options.lag_steps is not None or bool(options.preaverage)
        if by_steps and (self._ensemble or study.question.needs_exact_weights):
            raise GhostsensError(
                "--lag-steps and --preaverage belong to the time-average method, without Hessian, Fisher "
                "information or reweighting. Leave one of them out."
            )
        if budget.runs and not self._ensemble:
            raise GhostsensError(
                "--runs counts the runs of --method ensemble. For a time average give --events."
            )
        automatic = simulator.prefers_preaveraging and options.lag is None and not self._ensemble
        self._preaverage = (
            options.preaverage
            if options.preaverage is not None
            else automatic and not study.question.needs_exact_weights
        )
        self._by_steps = by_steps or self._preaverage
        self._exact = self._by_steps or study.question.needs_exact_weights

    def execute(self) -> None:
        budget = self._budget
        self._pilot = Pilot(self.study, Scout(self.simulator, budget, self._workers), budget)
        self._pilot.settle(self._options.burn_in)
        if budget.events:
            self._lengthen_pilot(budget.events)
        self._make_plan()
        wanted = (
            math.inf if budget.precision is None else max(self._smallest_round, _LEAST_SECONDS / self._cost)
        )
        while self._round(wanted):
            if budget.precision is None and self._rounds > 1:
                continue
            estimates = self.estimates()
            assert estimates is not None
            if self._plan_is_stale(estimates):
                self._make_plan()
                wanted = max(self._smallest_round, self._produced) if budget.precision else wanted
            elif budget.precision is not None:
                if (missing := shortfall(self.study, estimates, budget.precision)) <= 1:
                    budget.stopped_by = "precision"
                    return
                wanted = self._produced * budget.growth(missing)
                if self._lengthen_pilot(self._produced + wanted):
                    self._update_plan()

    def estimates(self) -> Estimates | None:
        if len(self._tally) > 1:
            stretches = [(self._plan.controls, 0.0), *self._rows_with.items()]
            self._estimates = steady_estimates(
                self.study, self._plan, self._tally, self.simulator.noise, stretches
            )
            self._estimates.doubts[:0] = self._pilot.doubts
            self._estimates.run |= {
                "burn_in": float(self._pilot.elapsed)
                if self._options.burn_in is None
                else self._options.burn_in,
                "method": self._options.method,
                "preaveraged": self._preaverage,
                "weights": self.simulator.route,
            }
            if self._ensemble:
                self._estimates.run["runs"] = int(self._tally.total("rows")[0])
        return self._estimates

    @property
    def _slowest(self) -> float:
        """The longest relaxation time; at least that of a few events."""
        relaxation = np.where(
            np.isinf(self._pilot.relaxation), self._pilot.duration / 2, self._pilot.relaxation
        )
        return max(float(relaxation.max()), 1 / self._pilot.rate)

    @property
    def _smallest_round(self) -> float:
        lead = self._plan.lags[-1] * self._plan.spacing
        return self._pilot.rate * (
            8 * SLOTS * lead if self._ensemble else 1.4 * FEWEST_RELAXATIONS * self._slowest + CHAINS * lead
        )

    def _lengthen_pilot(self, total_events: float) -> bool:
        """A longer job deserves a better fit, and a better look for slow modes."""
        pilot = self._pilot
        enough = max(3000 * self._slowest * pilot.rate, 2e6) * (4 if self.study.distribution else 1)
        events = min(0.08 * total_events, enough, 0.2 * self._budget.affordable(self.simulator.event_cost))
        duration = events / (CHAINS * pilot.rate)
        if duration < 2 * pilot.duration or np.isinf(pilot.relaxation).any():
            return False
        pilot.relax(duration)
        return True

    def _make_plan(self) -> None:
        pilot, options, budget = self._pilot, self._options, self._budget
        if self.study.distribution and not self.study.bins:
            self.study = pilot.adopt(self.study.with_support(pilot.trace.reshape(len(pilot.trace), -1)))
        study, slowest = self.study, self._slowest
        simulator = self.simulator.with_weights(study.weights)
        if not self._exact:
            rows = max(8, round(min(40 * slowest * pilot.rate, 20_000) / 32))
            simulator = simulator.tuned(
                pilot.ends, pilot.clock, 32 * rows / pilot.rate, 32 * rows, rows, budget.allowance()
            )
        cells = len(study.functions) * len(study.parameters)
        row_cost = simulator.row_cost + 1e-9 * (
            500 + 20 * len(study.network.channels) + 8 * cells + 30 * len(study.weights)
        )
        spacing = row_cost / (_ANALYSIS_SHARE * simulator.event_cost * pilot.rate)
        spacing = slowest / 3 if self._ensemble else float(np.clip(spacing, slowest / 256, slowest / 2))
        available = min(budget.affordable(simulator.event_cost), 1e15) / pilot.rate
        spacing = min(spacing, max(available, 1 / pilot.rate) / (16 * SLOTS))

        lag, stride = None, None
        if asked := options.lag or (options.lag_steps or 0) / pilot.rate:
            lag = int(np.clip(round(asked / spacing), 4, 4096))
            spacing = asked / lag
        if self._by_steps:
            stride = max(1, round(spacing * pilot.rate))
            spacing = stride / pilot.rate
            lag = lag and max(1, round(asked / spacing))
        relaxation = pilot.relaxation.copy()
        longest = int(
            np.clip(available / (5 * SLOTS * spacing if self._ensemble else 6 * CHAINS * spacing), 2, 8192)
        )
        self._plan = SteadyPlan(
            spacing=spacing,
            lags=lag_ladder(relaxation, spacing, lag, longest, cells),
            relaxation=relaxation,
            centre=pilot.ends[0],
            clock=pilot.clock,
            lag=lag,
            stride=stride,
            preaveraged=self._preaverage,
            ensemble=self._ensemble,
            stuck=pilot.stuck,
        )
        self.simulator, self._tally, self._produced, self._rounds = simulator, Tally(), 0.0, 0
        self._rows_with: dict[SteadyControls | None, float] = {}
        # Of an event, with its share of a row.
        self._cost = simulator.event_cost + row_cost / (pilot.rate * spacing)
        self._fit()
        self._ends = np.empty((0, len(pilot.trace)))

    def _fit(self) -> None:
        self._plan = self._plan.fitted(self.study, self._pilot.trace, not self.study.question.plain)

    def _update_plan(self) -> None:
        if self._pilot.relaxation.max() > 1.5 * self._plan.relaxation.max():
            self._make_plan()
        else:
            self._plan = replace(self._plan, relaxation=self._pilot.relaxation.copy())
            self._fit()

    def _plan_is_stale(self, estimates: Estimates) -> bool:
        """Whether to start the sums again, with exact weights or with longer lags."""
        if self._budget.affordable(self._cost) < 3 * self._produced:
            return False
        if not (estimates.weights_agree or self._exact):
            self._exact = True
            return True
        short = [
            doubt.rows[:, 0] for doubt in estimates.doubts if doubt.reason == SHORT_LAG and not doubt.final
        ]
        if not short or not short[0].any() or np.isinf(self._plan.relaxation).any() or self._budget.runs:
            return False
        seen = np.maximum(estimates.relaxation, self._plan.relaxation)
        seen = np.where(short[0], np.maximum(seen, 2 * self._slowest), seen)
        self._pilot.relax(max(self._pilot.duration, 16 * seen.max()))
        self._pilot.relaxation = np.maximum(self._pilot.relaxation, seen)
        return True

    def _round(self, wanted: float) -> bool:
        """Does about this many events. False when the budget has no more."""
        budget, plan, simulator = self._budget, self._plan, self.simulator
        cost, events_per_row, lead = self._cost, self._pilot.rate * plan.spacing, int(plan.lags[-1])
        left = budget.affordable(cost)
        if budget.runs:
            done = self._tally.total("rows")[0] if len(self._tally) else 0
            left = min(left, (budget.runs - done) * (lead + 1) * events_per_row)
        if budget.stopped_by == "time" or (
            self._rounds and left < max(0.02 * budget.spent, 2 * CHAINS * lead * events_per_row)
        ):
            budget.stopped_by = "time" if left < 1e15 and not budget.fixed else budget.stopped_by
            return False
        largest = max(SLOTS * TASK_SECONDS / cost, 4 * self._smallest_round) * (
            1 if budget.precision or self._rounds else 0.25
        )
        events = min(wanted, left, math.inf if budget.runs else largest if left > 1.5 * largest else left)
        rows = max(events, 0) / events_per_row
        tasks, lanes, rows_per_block = divide(rows, events * cost, plan, simulator.lanes)

        # Chains go on from where they were; new ones branch off the pilot's trace.
        trace = self._pilot.trace.reshape(len(self._pilot.trace), -1)
        fresh = trace[:, np.linspace(trace.shape[1] - 1, 0, tasks * lanes, endpoint=False).astype(int)].T
        starts = np.concatenate([self._ends, fresh])[: tasks * lanes].reshape(tasks, lanes, -1)
        work = [(budget.next_seed(), part, SLOTS // tasks, rows_per_block) for part in starts]
        began, ends = time.time(), []
        allowance = budget.allowance(50 * max(events, 1e6) / tasks + 50 * lead * lanes * events_per_row)
        for sums, last, spent in self._workers.map(
            SteadyJob(self.study, plan, simulator), work, allowance, events * cost
        ):
            for block in sums:
                self._tally.add(block)
                self._rows_with[plan.controls] = self._rows_with.get(plan.controls, 0) + block["rows"][0]
            ends.append(last)
            self._produced += spent
            budget.spend(spent)
        self._rounds += 1
        if len(ends) < tasks:
            if budget.seconds_left > 0:
                raise GhostsensError(
                    "The model speeds up without bound, so it has no steady state. Use `transient`."
                )
            budget.stopped_by = "time"
            return False
        budget.observe_speed(events * cost, time.time() - began)
        self._ends = np.concatenate(ends)
        self._pilot.look_for_dead_ends(self._ends)
        return True
