"""The tasks of a steady-state run: what one does, and how a round of work is cut into them."""

import math
from dataclasses import dataclass

import numpy as np

from ..analysis.jackknife import SLOTS, Sums, add
from ..analysis.steady import SteadyPlan, steady_sums
from ..analysis.study import Study
from ..engines.simulator import Allowance, Simulator
from ..samples import Samples
from .budget import TASK_SECONDS
from .pilot import CHAINS

_CHUNK_CELLS = 1_000_000
_MOST_RUNS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class SteadyJob:
    study: Study
    plan: SteadyPlan
    simulator: Simulator

    def __call__(
        self, allowance: Allowance, seed: int, starts: np.ndarray, blocks: int, rows: int
    ) -> tuple[list[Sums], np.ndarray, float]:
        """Sums for each block of `rows` rows, the last states, and the events. For the ensemble method each
        row is a run of its own."""
        self.simulator.begin(seed, allowance)
        random, plan = np.random.default_rng([seed, 1]), self.plan
        cells = (
            len(self.study.network.state) + len(self.study.network.channels) + 2 * len(self.study.functions)
        )
        chunk = max(1, min(65536, _CHUNK_CELLS // (cells + len(self.study.weights))) // len(starts))
        lead = int(plan.lags[-1])
        results: list[Sums] = []
        events, history = 0.0, np.zeros((len(starts), 0, len(self.study.weights)))

        def advance(count: int) -> tuple[Samples, np.ndarray]:
            nonlocal starts, events, history
            samples = self._sample(starts, count, random)
            starts, events = samples.ends, events + samples.events
            weights = np.concatenate([history, samples.weights], axis=1)
            history = weights[:, -lead:] - weights[:, -1:]
            return samples, weights

        for block in range(blocks):
            sums: Sums = {}
            size = 1 if plan.ensemble else chunk
            for done in range(0, rows, size):
                if plan.ensemble or not (block or done):
                    for led in range(0, lead, chunk):
                        advance(min(chunk, lead - led))
                first_row = 0 if plan.ensemble else block * rows + done
                sums = add(sums, steady_sums(self.study, plan, *advance(min(size, rows - done)), first_row))
            results.append(sums)
        return results, starts, events

    def _sample(self, starts: np.ndarray, rows: int, random: np.random.Generator) -> Samples:
        plan = self.plan
        if plan.stride is None:
            times = plan.clock + plan.spacing * np.arange(1, rows + 1)
            return self.simulator.sample(starts, plan.clock, np.broadcast_to(times, (len(starts), rows)))
        # A fixed stride would see only one phase of a periodic chain, such as the even counts.
        jitter = min(plan.stride - 1, max(1, plan.stride // 8))
        strides = plan.stride + random.integers(-jitter, jitter + 1, rows)
        return self.simulator.sample_steps(starts, plan.clock, strides, plan.preaveraged)


def divide(rows: float, seconds: float, plan: SteadyPlan, most_lanes: int) -> tuple[int, int, int]:
    """(tasks, runs in each, rows in each block) for a round of so many rows. Each run first spends the
    longest lag on filling its history, so runs are only as many as that leaves worthwhile."""
    lead, tasks = int(plan.lags[-1]), CHAINS
    while tasks < SLOTS and seconds / tasks > TASK_SECONDS and rows / (2 * tasks) > 8 * lead * most_lanes:
        tasks *= 2
    if plan.ensemble:
        per_block = max(1, math.ceil(rows / (lead + 1) / SLOTS - 1e-9))
        repeats = math.ceil(per_block / _MOST_RUNS_AT_ONCE)
        return tasks, math.ceil(per_block / repeats), repeats
    lanes = int(np.clip(rows / (tasks * 6 * lead), 1, most_lanes))
    lanes -= lanes % 8 * (lanes > 8)  # whole vectors
    return tasks, lanes, max(1, round((rows / (tasks * lanes) - lead) / (SLOTS // tasks)))
