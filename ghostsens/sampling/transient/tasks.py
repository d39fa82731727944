"""The tasks of a transient result: what one does, and how a round of runs is cut into them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.tally import SLOTS, added
from ghostsens.analysis.transient.plan import TransientPlan
from ghostsens.analysis.transient.quadrature import random_nodes
from ghostsens.analysis.transient.sums import TransientSums, transient_sums
from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.sampling.budget import TASK_SECONDS

FEWEST_RUNS_IN_A_BLOCK = 4  # a covariance is centred on the runs that are summed together
_FEWEST_TASKS = 4  # so that even a short round can be shared among workers
# The runs of a batch share their random times, and so the cost of the control variate's coefficients.
# Few runs give less noise; more are taken where there are many coefficients.
_SMALLEST_BATCH = 8
_LARGEST_BATCH = 64
_COEFFICIENTS_PER_RUN = 100
_CHUNK_CELLS = 2_000_000  # numbers that are worked on at once: some megabytes


@dataclass(frozen=True, eq=False)
class TransientJob:
    weights: PathWeights
    plan: TransientPlan
    simulator: Simulator

    def __call__(self, quota: Quota, seed: int, blocks: list[int]) -> list[TransientSums]:
        """The sums of each block, which is given as its number of runs."""
        self.simulator.begin(seed, quota)
        random = np.random.default_rng([seed, 1])  # apart from the simulator's own numbers
        return [
            added(self._chunk_sums(batches, size, random) for batches, size in self._chunks(runs))
            for runs in blocks
        ]

    def _chunk_sums(self, batches: int, batch_size: int, random: np.random.Generator) -> TransientSums:
        times, rule = random_nodes(self.plan, batches, random)
        starts = self.simulator.timetable.draw_starts(batches * batch_size, random)
        samples = self.simulator.sample(starts, 0.0, np.repeat(times, batch_size, axis=0))
        return transient_sums(self.weights, self.plan, samples, rule)

    def _chunks(self, runs: int) -> Iterator[tuple[int, int]]:
        """(batches, runs in each) for parts of a block that fit in memory."""
        network = self.simulator.network
        features, targets = self.plan.controls.table.shape[2:] if self.plan.controls else (0, 0)
        coefficients = features * targets
        wanted_size = int(np.clip(coefficients // _COEFFICIENTS_PER_RUN, _SMALLEST_BATCH, _LARGEST_BATCH))
        numbers_in_a_row = (
            len(network.state) + len(network.channels) + len(self.weights.summed) + 2 * features
        )
        numbers_in_a_batch = len(self.plan.edges) * (wanted_size * numbers_in_a_row + coefficients)
        most_batches = max(1, _CHUNK_CELLS // numbers_in_a_batch)

        batches = max(1, runs // wanted_size)
        size, with_one_more = divmod(runs, batches)
        for count, batch_size in [(with_one_more, size + 1), (batches - with_one_more, size)]:
            for done in range(0, count, most_batches):
                yield min(most_batches, count - done), batch_size


def divide(runs: int, seconds: float) -> list[list[int]]:
    """For each task of a round, the runs in each of its blocks. Each slot of the tally gets a block."""
    count = min(SLOTS, runs // FEWEST_RUNS_IN_A_BLOCK)
    blocks = runs // count + (np.arange(count) < runs % count)
    # Half of the usual length, so that the last task does not keep the other workers waiting long.
    tasks = int(np.clip(2 * seconds / TASK_SECONDS, min(count, _FEWEST_TASKS), count))
    return [part.tolist() for part in np.array_split(blocks, tasks)]
