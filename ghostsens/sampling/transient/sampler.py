"""Reweighting at given times: a trial, a pilot for the control variate, then runs from the initial state."""

import logging
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ghostsens.analysis.estimates import ReweightedEstimates
from ghostsens.analysis.pairs.limits import Typical
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.tally import SLOTS, Tally
from ghostsens.analysis.transient.differences import Differences
from ghostsens.analysis.transient.estimates import transient_estimates
from ghostsens.analysis.transient.plan import TransientPlan, plan_from_runs, time_grid
from ghostsens.analysis.transient.sums import TransientSums
from ghostsens.core.settings import FEWEST_RUNS
from ghostsens.engines.simulator import Simulator
from ghostsens.sampling.budget import Budget
from ghostsens.sampling.rounds import FULL_ROUND_SECONDS, SHORT_ROUND_SECONDS, Round, up_to_a_round
from ghostsens.sampling.scouting import Scout
from ghostsens.sampling.survey import ReweightingSampler, Survey
from ghostsens.sampling.transient.pilot import TransientPilot
from ghostsens.sampling.transient.tasks import FEWEST_RUNS_IN_A_BLOCK, TransientJob, divide
from ghostsens.sampling.workers import Workers

logger = logging.getLogger(__name__)

_FIRST_RUNS = 8 * SLOTS  # with fewer, a variance is not known well enough for any row to be ok
_FEWEST_FIRST_RUNS = 32  # if the budget has room for them, however small a share it gives a first look
_TYPICAL_RUNS = 32
_WORTHWHILE_SHARE = 0.01  # of the runs so far; a smaller last round would change no error
# Rough seconds for analysing one node, and for each channel and feature in it. They are formulas, not
# timings, so that a seed repeats a result.
_NODE_SECONDS = 2e-7
_SECONDS_PER_NUMBER = 1e-8


class TransientSampler(ReweightingSampler):
    """Its unit of work is a run."""

    def __init__(self, weights: PathWeights, simulator: Simulator, budget: Budget, workers: Workers) -> None:
        super().__init__()
        self._weights = weights
        self._simulator = simulator
        self._budget = budget
        self._pilot = TransientPilot(Scout(simulator, budget, workers), budget, simulator.event_cost)
        self._estimates: ReweightedEstimates | None = None
        self._runs = 0
        self._clear_sums()

    def _clear_sums(self) -> None:
        self._budget.runs_done -= self._runs
        self._is_estimated = False
        self._tally = Tally[TransientSums]()
        self._runs = 0
        self._runs_with: dict[TransientPlan, int] = defaultdict(int)
        self._events = 0.0

    def prepare(self) -> None:
        study = self._weights.study
        plain = study.question.plain
        edges = time_grid(study.times, fastest_rate=0.0)
        states = self._pilot.trial(edges)
        if not plain:
            jacobians, _ = Differences(study)(states, edges)
            edges = time_grid(study.times, fastest_rate=float(np.abs(jacobians).sum(axis=1).max(initial=0)))
        if study.distribution or not plain:
            states = self._pilot.runs_for_a_fit(edges)
        self._weights, plan = plan_from_runs(self._weights, edges, states)
        self._plan = plan.fitted(self._weights.study, states, with_controls=not plain)
        self._pilot_states = states
        self._events_per_run = self._pilot.events_per_run
        some = states[:, :_TYPICAL_RUNS]
        self._typical = Typical(
            states=some.reshape(len(some), -1), times=np.tile(edges, some.shape[1]), duration=study.horizon
        )

        self._simulator = self._simulator.with_weights(self._weights.summed)
        if not study.question.needs_exact_weights:
            self._simulator = self._simulator.tuned(
                starts=self._simulator.timetable.initial_state[None],
                start=0.0,
                duration=study.horizon,
                events=self._events_per_run,
                rows=len(edges),
                quota=self._budget.quota(),
            )
        logger.info(
            "The control variate has %d features. The route for the weights is: %s.",
            self._features,
            self._simulator.route,
        )

    @property
    def first_work(self) -> float:
        return _FIRST_RUNS

    @property
    def work_done(self) -> float:
        return self._runs

    @property
    def _features(self) -> int:
        return len(self._plan.controls.basis) if self._plan.controls else 0

    def survey(self) -> Survey:
        return Survey(typical=self._typical, rate=self._events_per_run / self._typical.duration)

    @property
    def work_left(self) -> float:
        events = self._budget.affordable(self.unit_seconds / self._events_per_run, self.pace.slowness)
        return min(events / self._events_per_run, self._budget.runs_left)

    @property
    def unit_seconds(self) -> float:
        simulator = self._simulator
        numbers = len(simulator.network.channels) + 2 * self._features
        per_node = _NODE_SECONDS + simulator.row_cost + _SECONDS_PER_NUMBER * numbers
        return self._events_per_run * simulator.event_cost + len(self._plan.edges) * per_node

    def next_round(self, wanted: float) -> Round | None:
        budget = self._budget
        cost = self.unit_seconds
        left = self.work_left
        worthwhile = 1 if budget.runs else max(FEWEST_RUNS_IN_A_BLOCK, _WORTHWHILE_SHARE * self._runs)
        if self._runs and left < worthwhile:
            return None

        seconds = FULL_ROUND_SECONDS if self.rounds else SHORT_ROUND_SECONDS
        longest = max(seconds / cost, FEWEST_RUNS_IN_A_BLOCK * SLOTS)
        fewest = FEWEST_RUNS_IN_A_BLOCK if self._runs else FEWEST_RUNS
        runs = max(int(up_to_a_round(max(wanted, _FEWEST_FIRST_RUNS), left, longest)), fewest)
        return Round(
            job=TransientJob(self._weights, self._plan, self._simulator),
            tasks=[(budget.next_seed(), blocks) for blocks in divide(runs, runs * cost)],
            seconds=runs * cost,
        )

    def absorb(self, result: list[TransientSums]) -> None:
        for block in result:
            events = block.checks.firings.sum()
            self._tally.add(block)
            self._runs += int(block.runs)
            self._runs_with[self._plan] += int(block.runs)
            self._budget.runs_done += int(block.runs)
            self._events += events
            self._budget.spend(events)
        self._is_estimated = False
        self._budget.show_progress(self._budget.runs_done / (self._budget.runs or math.inf))

    def end_round(self, complete: bool) -> None:
        if complete:
            self._events_per_run = max(1.0, self._events / self._runs)

    def estimates(self) -> ReweightedEstimates | None:
        # Just after starting again, the earlier estimates are all that there is.
        if len(self._tally) > 1 and not self._is_estimated:
            found = transient_estimates(self._weights, self._runs_with, self._tally, self._simulator.noise)
            facts = {"pilot_runs": self._pilot.runs, "weights": self._simulator.route}
            self._estimates = replace(found, facts=found.facts | facts)
            self._is_estimated = True
        return self._estimates

    def start_again_if_needed(self) -> bool:
        assert self._estimates is not None
        if self._estimates.weight_checks.passed or self._simulator.exact:
            return False
        logger.info("A weight failed its checks on the grid, so the runs start again on the exact route.")
        self._simulator = self._simulator.with_weights(self._weights.summed)
        self._clear_sums()
        return True

    def expect(self, work: float) -> None:
        """Fits the control variate anew on a larger pilot. The sums stay, since they hold for any fit."""
        if self._weights.study.question.plain or not self._weights.summed.terms or self._budget.fixed:
            return
        job = self._runs + min(work, self.work_left)
        more = self._pilot.more_for_a_fit(self._plan.edges, self._pilot_states.shape[1], job)
        if more is None:
            return
        self._pilot_states = np.concatenate([self._pilot_states, more], axis=1)
        plan = self._plan.fitted(self._weights.study, self._pilot_states, with_controls=True)
        if plan.controls is None:
            return
        if self._plan.controls is None:  # sums with and without a control variate cannot be added
            self._clear_sums()
        self._plan = plan
        logger.info("The control variate is fitted anew, with %d features.", self._features)
