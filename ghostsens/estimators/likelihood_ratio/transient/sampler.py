"""Reweighting at given times: a trial, a pilot for the control variate, then runs from the initial state."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ghostsens.core.settings import FEWEST_RUNS
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, added
from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.estimators.likelihood_ratio.control_variate.backward import Differences
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.sampler import LikelihoodRatioSampler
from ghostsens.estimators.likelihood_ratio.transient.estimates import transient_estimates
from ghostsens.estimators.likelihood_ratio.transient.pilot import TransientPilot, damped_escapes
from ghostsens.estimators.likelihood_ratio.transient.plan import (
    TransientPlan,
    nodes_at,
    plan_from_runs,
    random_fractions,
    time_grid,
)
from ghostsens.estimators.likelihood_ratio.transient.sums import TransientSums, transient_sums
from ghostsens.runner.budget import Budget
from ghostsens.runner.rounds import FULL_ROUND_SECONDS, SHORT_ROUND_SECONDS, Round, task_count, up_to_a_round
from ghostsens.runner.scouting import Scout
from ghostsens.runner.survey import Survey, Typical
from ghostsens.runner.workers import Workers
from ghostsens.study.scores import PathWeights

logger = logging.getLogger(__name__)

_FEWEST_RUNS_IN_A_BLOCK = 4  # a covariance is centred on the runs that are summed together
# The runs of a batch share their random times, and so the cost of the control variate's coefficients.
# Few runs give less noise; more are taken where there are many coefficients.
_SMALLEST_BATCH = 8
_LARGEST_BATCH = 64
_COEFFICIENTS_PER_RUN = 100
_CHUNK_CELLS = 2_000_000  # numbers that are worked on at once: some megabytes
_FIRST_RUNS = 8 * JACKKNIFE_BLOCKS  # with fewer, a variance is not known well enough for any row to be ok
_FEWEST_FIRST_RUNS = 32  # if the budget has room for them, however small a share it gives a first look
_TYPICAL_RUNS = 32
_MOST_OVER_PLANNED = 4  # times the firings of a whole round, that one task may take with a shared pilot
_WORTHWHILE_SHARE = 0.01  # of the runs so far; a smaller last round would change no error
# Rough seconds for analysing one node, and for each channel and feature in it. They are formulas, not
# timings, so that a seed repeats a result.
_NODE_SECONDS = 2e-7
_SECONDS_PER_NUMBER = 1e-8


@dataclass(frozen=True, eq=False)
class TransientJob:
    weights: PathWeights
    plan: TransientPlan
    simulator: Simulator

    def __call__(self, quota: Quota, seed: int, blocks: list[int]) -> list[TransientSums]:
        """The sums of blocks of so many runs. Each record holds some of them, as [block, ...]."""
        self.simulator.begin(seed, quota)
        random = np.random.default_rng([seed, 1])  # apart from the simulator's own numbers
        records = []
        for runs, alike in groupby(blocks):
            chunks, at_once = self._chunks(runs)
            count = len(list(alike))
            for some in np.array_split(np.arange(count), math.ceil(count / at_once)):
                records.append(added(self._sums(len(some), *chunk, random) for chunk in chunks))
        return records

    def _sums(self, blocks: int, batches: int, batch_size: int, random: np.random.Generator) -> TransientSums:
        """Of some blocks, with so many batches each. Together they take far less time than one by one."""
        fractions = []
        starts = []
        for _ in range(blocks):
            fractions.append(random_fractions(self.plan, batches, random))
            starts.append(self.simulator.timetable.draw_starts(batches * batch_size, random))
        times, rule = nodes_at(self.plan, np.concatenate(fractions))
        samples = self.simulator.sample_blocks(
            np.concatenate(starts), 0.0, np.repeat(times, batch_size, axis=0), blocks
        )
        return transient_sums(self.weights, self.plan, samples, rule)

    def _chunks(self, runs: int) -> tuple[list[tuple[int, int]], int]:
        """(batches, runs in each) for the parts of a block, and how many blocks fit in memory at once."""
        network = self.simulator.network
        features, targets = self.plan.controls.table.shape[2:] if self.plan.controls else (0, 0)
        coefficients = features * targets
        wanted_size = int(np.clip(coefficients // _COEFFICIENTS_PER_RUN, _SMALLEST_BATCH, _LARGEST_BATCH))
        numbers_in_a_row = len(network.state) + len(network.channels)
        numbers_in_a_row += len(self.weights.summed) + 2 * features
        numbers_in_a_batch = len(self.plan.edges) * (wanted_size * numbers_in_a_row + coefficients)
        most_batches = max(1, _CHUNK_CELLS // numbers_in_a_batch)

        batches = max(1, runs // wanted_size)
        size, with_one_more = divmod(runs, batches)
        chunks = []
        for count, batch_size in [(with_one_more, size + 1), (batches - with_one_more, size)]:
            for done in range(0, count, most_batches):
                chunks.append((min(most_batches, count - done), batch_size))
        return chunks, max(1, most_batches // batches)


class UnlikeThePilot(Exception):
    """The runs are far longer than those of the pilot at nearby values, and need one of their own."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Planned:
    """What a pilot leaves. Any control variate is unbiased, so this may serve other values too."""

    plan: TransientPlan
    states: np.ndarray  # of the pilot, [variable, run, edge]
    firings_per_run: float


class TransientSampler(LikelihoodRatioSampler):
    def __init__(
        self,
        weights: PathWeights,
        simulator: Simulator,
        budget: Budget,
        workers: Workers,
        planned: Planned | None = None,
    ) -> None:
        """With `planned`, from a pilot at nearby values, it runs no pilot of its own."""
        super().__init__(weights, simulator, budget)
        self._pilot = TransientPilot(Scout(simulator, budget, workers), budget, simulator.firing_cost)
        self._planned = planned

    def _clear_sums(self) -> None:
        super()._clear_sums()
        self._runs_with: dict[TransientPlan, int] = defaultdict(int)

    def run_the_pilot(self) -> Planned:
        study = self.study
        plain = study.question.plain or bool(self._simulator.resolution)
        edges = time_grid(study.times, fastest_rate=0.0)
        states = self._pilot.trial(edges)
        if not plain:
            jacobians, _ = Differences(study)(states, edges)
            edges = time_grid(study.times, fastest_rate=float(np.abs(jacobians).sum(axis=1).max(initial=0)))
        if study.distribution or not study.question.plain:
            states = self._pilot.runs_for_a_fit(edges)
        self._weights, plan = plan_from_runs(self._weights, edges, states)
        plan = plan.fitted(self.study, states, with_controls=not plain, probe=self._pilot.probe)
        if self._simulator.resolution:
            plan = replace(plan, doubts=(damped_escapes(self.study, edges, states),))
        return Planned(plan=plan, states=states, firings_per_run=self._pilot.firings_per_run)

    def prepare(self) -> None:
        planned = self._planned or self.run_the_pilot()
        study = self.study
        edges = planned.plan.edges
        self._plan = planned.plan
        self._pilot_states = states = planned.states
        self._firings_per_run = planned.firings_per_run
        some = states[:, :_TYPICAL_RUNS]
        self._typical = Typical(
            states=some.reshape(len(some), -1), times=np.tile(edges, some.shape[1]), duration=study.horizon
        )

        self._simulator = self._simulator.with_weights(self._weights.summed)
        if resolution := self._simulator.resolution:  # no other run starts from these
            self._simulator = self._simulator.resolved(replace(resolution, is_whole=False))
        elif not study.question.needs_exact_weights:
            self._simulator = self._simulator.tuned(
                starts=self._simulator.timetable.initial_state[None],
                start=0.0,
                duration=study.horizon,
                firings=self._firings_per_run,
                rows=len(edges),
                quota=self._budget.quota(),
            )
        self._log_the_plan(self._features)

    @property
    def first_work(self) -> float:
        return _FIRST_RUNS

    @property
    def _features(self) -> int:
        return len(self._plan.controls.basis) if self._plan.controls else 0

    def survey(self) -> Survey:
        rate = self._firings_per_run / self._typical.duration
        return Survey(
            typical=self._typical,
            rate=rate,
            firings_in_a_row=self._simulator.firings_in_a_row,
            departures=self._plan.departures,
            controls=self._plan.controls,
        )

    @property
    def unit_seconds(self) -> float:
        simulator = self._simulator
        numbers = len(simulator.network.channels) + 2 * self._features
        per_node = _NODE_SECONDS + simulator.row_cost + _SECONDS_PER_NUMBER * numbers
        return self._firings_per_run * simulator.firing_cost + len(self._plan.edges) * per_node

    def next_round(self, wanted: float) -> Round | None:
        budget = self._budget
        cost = self.unit_seconds
        left = self.work_left
        worthwhile = 1 if budget.runs else max(_FEWEST_RUNS_IN_A_BLOCK, _WORTHWHILE_SHARE * self._runs)
        if self._runs and left < worthwhile:
            return None

        seconds = FULL_ROUND_SECONDS if self.rounds else SHORT_ROUND_SECONDS
        longest = max(seconds / cost, _FEWEST_RUNS_IN_A_BLOCK * JACKKNIFE_BLOCKS)
        fewest = _FEWEST_RUNS_IN_A_BLOCK if self._runs else FEWEST_RUNS
        runs = max(int(up_to_a_round(max(wanted, _FEWEST_FIRST_RUNS), left, longest)), fewest)
        # In a tiny job, an error from two or three blocks would say next to nothing.
        is_tiny = not self._runs and runs < _FEWEST_FIRST_RUNS
        count = runs if is_tiny else min(JACKKNIFE_BLOCKS, runs // _FEWEST_RUNS_IN_A_BLOCK)
        blocks = runs // count + (np.arange(count) < runs % count)  # the runs in each
        if self._planned:  # a job that shares a pilot is so short that the overhead of each task shows
            tasks = task_count(runs * cost, most=count, fewest=1)
            most_firings = _MOST_OVER_PLANNED * runs * self._firings_per_run
        else:
            tasks = task_count(runs * cost, most=count)
            most_firings = math.inf
        return Round(
            job=TransientJob(self._weights, self._plan, self._simulator),
            tasks=[(budget.next_seed(), own.tolist()) for own in np.array_split(blocks, tasks)],
            seconds=runs * cost,
            most_firings=most_firings,
        )

    def absorb(self, result: list[TransientSums]) -> None:
        for blocks in result:
            runs = int(blocks.runs.sum())
            self._tally.add_all(blocks, len(blocks.runs))
            self._runs_with[self._plan] += runs
            is_exact = not self._simulator.resolution
            self._charge(blocks.checks.firings.sum() if is_exact else runs * self._firings_per_run, runs)

    def end_runaway(self) -> None:
        """Only a shared pilot sets a limit."""
        if self._planned:
            raise UnlikeThePilot

    def _estimated(self) -> LikelihoodRatioEstimates:
        found = transient_estimates(self._weights, self._runs_with, self._tally, self._simulator.noise)
        facts = {"pilot_runs": self._pilot.runs, "weights": self._simulator.route}
        return replace(found, facts=found.facts | facts)

    def start_again_if_needed(self) -> bool:
        if self._estimates.weight_checks.passed or self._simulator.exact:
            return False
        logger.info("A weight failed its checks on the grid, so the runs start again on the exact route.")
        self._simulator = self._simulator.with_weights(self._weights.summed)
        self._clear_sums()
        return True

    def expect(self, work: float) -> None:
        """Fits the control variate anew on a larger pilot. The sums stay, since they hold for any fit."""
        if self.study.question.plain or not self._weights.summed.terms or self._budget.fixed:
            return
        job = self._runs + min(work, self.work_left)
        more = self._pilot.more_for_a_fit(self._plan.edges, self._pilot_states.shape[1], job)
        if more is None:
            return
        self._pilot_states = np.concatenate([self._pilot_states, more], axis=1)
        plan = self._plan.fitted(self.study, self._pilot_states, with_controls=True, probe=self._pilot.probe)
        if plan.controls is None:
            return
        if self._plan.controls is None:  # sums with and without a control variate cannot be added
            self._clear_sums()
        self._plan = plan
        logger.info("The control variate is fitted anew, with %d features.", self._features)
