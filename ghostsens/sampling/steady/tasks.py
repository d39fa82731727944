"""The tasks of a steady state: what one does, and how a round of work is cut into them."""

import math
from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.steady.plan import SteadyPlan
from ghostsens.analysis.steady.sums import SteadySums, steady_sums
from ghostsens.analysis.tally import SLOTS, added
from ghostsens.core.samples import Samples
from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.sampling.budget import TASK_SECONDS
from ghostsens.sampling.steady.pilot import CHAINS

_CHUNK_CELLS = 1_000_000  # numbers that are worked on at once: some megabytes
_MOST_ROWS_AT_ONCE = 65_536
_MOST_RUNS_AT_ONCE = 256
_JITTER = 8  # a stride varies by this part of itself
# A chain first spends the longest lag on filling its history, so it must be several lags long.
_LAGS_IN_A_CHAIN = 6
_LAGS_BEFORE_SPLITTING = 8
_VECTOR_WIDTH = 8  # lanes come in whole vectors
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyResult:
    blocks: list[SteadySums]
    ends: np.ndarray  # [chain, variable]: where the next round goes on from
    events: float


@dataclass(frozen=True, eq=False)
class SteadyJob:
    weights: PathWeights
    plan: SteadyPlan
    simulator: Simulator

    def __call__(self, quota: Quota, seed: int, starts: np.ndarray, blocks: int, rows: int) -> SteadyResult:
        """Runs a chain from each of `starts`, [chain, variable], for some blocks of so many rows each."""
        self.simulator.begin(seed, quota)
        chains = _Chains(self, starts, np.random.default_rng([seed, 1]))
        if self.plan.ensemble:
            sums = [added(chains.lone_sample() for _ in range(rows)) for _ in range(blocks)]
        else:
            chains.fill_history()
            sums = [chains.block(rows, first_row=block * rows) for block in range(blocks)]
        return SteadyResult(blocks=sums, ends=chains.states, events=chains.events)


class _Chains:
    """Some runs side by side, with the weights of their last rows."""

    def __init__(self, job: SteadyJob, starts: np.ndarray, random: np.random.Generator) -> None:
        self.states = job.simulator.timetable.with_new_draws(starts, random)
        self.events = 0.0
        self._job = job
        self._random = random
        self._history = np.zeros((len(starts), 0, len(job.weights.summed)))  # [chain, row, weight]

        study = job.weights.study
        numbers_in_a_row = len(study.network.state) + len(study.network.channels)
        numbers_in_a_row += 2 * len(study.functions) + len(job.weights.summed)
        self._chunk_rows = max(1, min(_MOST_ROWS_AT_ONCE, _CHUNK_CELLS // numbers_in_a_row) // len(starts))

    def fill_history(self) -> None:
        lead = self._job.plan.longest_lag
        for done in range(0, lead, self._chunk_rows):
            self._advance(min(self._chunk_rows, lead - done))

    def block(self, rows: int, first_row: int) -> SteadySums:
        chunks = range(0, rows, self._chunk_rows)
        return added(self._sums(min(self._chunk_rows, rows - done), first_row + done) for done in chunks)

    def lone_sample(self) -> SteadySums:
        """For the ensemble method: one row of each chain, whose windows overlap with no other's."""
        self.fill_history()
        return self._sums(1, first_row=0)

    def _sums(self, rows: int, first_row: int) -> SteadySums:
        samples, history = self._advance(rows)
        return steady_sums(self._job.weights, self._job.plan, samples, history, first_row)

    def _advance(self, rows: int) -> tuple[Samples, np.ndarray]:
        """The next rows, and their weights with the history before them."""
        samples = self._sample(rows)
        self.states = samples.ends
        self.events += samples.events
        weights = np.concatenate([self._history, samples.weights], axis=1)
        # The next samples count their weights from 0 again.
        self._history = weights[:, -self._job.plan.longest_lag :] - weights[:, -1:]
        return samples, weights

    def _sample(self, rows: int) -> Samples:
        plan = self._job.plan
        simulator = self._job.simulator
        if plan.stride is None:
            times = plan.clock + plan.spacing * np.arange(1, rows + 1)
            return simulator.sample(self.states, plan.clock, np.broadcast_to(times, (len(self.states), rows)))
        # A fixed stride would see only one phase of a periodic chain, such as the even counts.
        jitter = min(plan.stride - 1, max(1, plan.stride // _JITTER))
        strides = plan.stride + self._random.integers(-jitter, jitter + 1, rows)
        return simulator.sample_steps(self.states, plan.clock, strides, plan.preaveraged)


@dataclass(frozen=True, kw_only=True)
class Division:
    """Of a round into tasks. Together their blocks fill each slot of the tally once."""

    tasks: int
    chains: int  # in each task
    rows: int  # of each chain, in each block

    @property
    def blocks(self) -> int:
        """In each task."""
        return SLOTS // self.tasks


def divide(rows: float, seconds: float, plan: SteadyPlan, lanes: int) -> Division:
    """For a round of so many rows and predicted seconds, on a simulator that likes `lanes` chains at once."""
    lead = plan.longest_lag
    tasks = CHAINS
    while tasks < SLOTS and seconds / tasks > TASK_SECONDS:
        if rows / (2 * tasks) <= _LAGS_BEFORE_SPLITTING * lead * lanes:
            break
        tasks *= 2

    if plan.ensemble:
        samples_in_a_block = max(1, math.ceil(rows / (lead + 1) / SLOTS - _ROUNDING))
        repeats = math.ceil(samples_in_a_block / _MOST_RUNS_AT_ONCE)
        return Division(tasks=tasks, chains=math.ceil(samples_in_a_block / repeats), rows=repeats)
    chains = int(np.clip(rows / (tasks * _LAGS_IN_A_CHAIN * lead), 1, lanes))
    if chains > _VECTOR_WIDTH:
        chains -= chains % _VECTOR_WIDTH
    rows_in_a_chain = rows / (tasks * chains) - lead
    return Division(tasks=tasks, chains=chains, rows=max(1, round(rows_in_a_chain / (SLOTS // tasks))))
