"""From the outcomes of some pairs to sums. Workers do this; estimates.py says what they are for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Sums
from ghostsens.engines.simulator import Quota
from ghostsens.estimators.coupled.perturbation import LARGE, SMALL
from ghostsens.estimators.coupled.plan import PairPlan
from ghostsens.estimators.coupled.twins import TwinEngine
from ghostsens.model.validity import check_states
from ghostsens.runner.rounds import task_count
from ghostsens.study.study import Study

_CHUNK_CELLS = 1_000_000  # numbers that are worked on at once: some megabytes


@dataclass(frozen=True, eq=False, kw_only=True)
class PairSums(Sums):
    """Over the pairs of each level. With f1 and f2 a function's outcomes in the two copies, D = (f1 - f2)/2.

    A window is a time of interest or, in a steady state, a stretch of time that is averaged over. The
    functions are followed by the `watched_species`.
    """

    pairs: np.ndarray  # [level]: a count
    sign_products: np.ndarray  # [parameter, parameter]: of s s', at the small step alone
    large_sign_products: np.ndarray  # the same at the large one
    signed: np.ndarray  # [level, parameter, window, function]: of s D
    difference_squared: np.ndarray  # [level, window, function]: of D^2
    difference_fourth: np.ndarray  # of D^4
    first: np.ndarray  # [level, window, function]: of the mean of f1 and f2
    second: np.ndarray  # of the mean of their squares
    fourth: np.ndarray  # of the mean of their fourth powers
    drift: np.ndarray | None  # with a phase speed, of the mean of their slopes by ln t
    check: "PairSums | None" = None  # the same pairs at a coarser resolution, if the simulator has one


def _centred(study: Study, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The functions, [..., function], less typical values, so that sums lose no digits.

    The product behind a statistic becomes that of its two centred factors.
    """
    values = values - centre
    for product, (x, y) in study.functions.products.items():
        values[..., product] = values[..., x] * values[..., y]
    return values


def _sums(plan: PairPlan, by_row: np.ndarray, levels: np.ndarray, signs: np.ndarray) -> PairSums:
    """`by_row` is the centred functions, [copy, pair, row, function], and `signs` is [pair, parameter]."""
    outcomes = plan.windows @ by_row  # [copy, pair, window, function]
    in_level = 1.0 * (levels == np.array([[SMALL], [LARGE]]))  # [level, pair]
    signs_by_level = in_level[:, None] * signs.T  # [level, parameter, pair]
    difference = (outcomes[0] - outcomes[1]) / 2

    def summed(by_pair: np.ndarray) -> np.ndarray:
        return np.tensordot(in_level, by_pair, 1)

    drift = None
    if plan.drifts is not None:
        small, large = (shares @ by_row for shares in plan.drifts)
        drift = summed(np.where(levels[:, None, None] == SMALL, small, large).mean(axis=0))
    return PairSums(
        pairs=in_level.sum(axis=1),
        sign_products=signs_by_level[SMALL] @ signs,
        large_sign_products=signs_by_level[LARGE] @ signs,
        signed=np.tensordot(signs_by_level, difference, 1),
        difference_squared=summed(difference**2),
        difference_fourth=summed(difference**4),
        first=summed(outcomes.mean(axis=0)),
        second=summed((outcomes**2).mean(axis=0)),
        fourth=summed((outcomes**4).mean(axis=0)),
        drift=drift,
    )


@dataclass(frozen=True, eq=False)
class PairJob:
    engine: TwinEngine
    plan: PairPlan

    def __call__(self, quota: Quota, seed: int, blocks: int, pairs: int) -> tuple[list[PairSums], float]:
        """Runs so many pairs, and deals them out into blocks. Returns their sums, and the firings."""
        simulator = self.engine.simulator
        sums, firings = self._run(quota, seed, blocks, pairs)
        if not simulator.resolution:
            return sums, firings
        coarser = replace(self.engine, simulator=simulator.resolved(simulator.resolution.for_a_check))
        checks, more = PairJob(coarser, self.plan)._run(quota, seed, blocks, pairs)  # noqa: SLF001
        return [replace(own, check=check) for own, check in zip(sums, checks, strict=True)], firings + more

    def _run(self, quota: Quota, seed: int, blocks: int, pairs: int) -> tuple[list[PairSums], float]:
        self.engine.simulator.begin(seed, quota)
        random = np.random.default_rng([seed, 1])  # apart from the simulator's own numbers
        levels, signs = self.plan.perturbation.draw(pairs, random)
        block_of_pair = np.arange(pairs) * blocks // pairs

        lanes = self.engine.simulator.lanes
        numbers_in_a_pair = len(self.plan.times) * self.engine.numbers_in_a_row
        size = lanes * max(1, _CHUNK_CELLS // (numbers_in_a_pair * lanes))
        by_block: dict[int, PairSums] = {}
        firings = 0.0
        for first in range(0, pairs, size):
            chunk = slice(first, first + size)
            by_row, own_firings = self._functions(levels[chunk], signs[chunk], random)
            firings += own_firings
            for block in np.unique(block_of_pair[chunk]):
                members = block_of_pair[chunk] == block
                sums = _sums(self.plan, by_row[:, members], levels[chunk][members], signs[chunk][members])
                by_block[block] = by_block[block] + sums if block in by_block else sums
        return list(by_block.values()), firings

    def _functions(
        self, levels: np.ndarray, signs: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The centred functions, [copy, pair, row, function], and the firings that they took."""
        plan = self.plan
        twin = self.engine.twin
        nominal = np.array([parameter.value for parameter in self.engine.study.parameters])
        values = plan.perturbation.values(nominal, levels, signs)
        if plan.starts is None:
            copies = twin.initial_states(values, random)
        else:
            states = plan.starts[random.integers(len(plan.starts), size=len(levels))]
            states = twin.with_new_draws(states, random)
            copies = np.array([twin.with_values(states, own_values) for own_values in values])
        times = np.tile(plan.times, (len(levels), 1))
        if plan.blur:
            times += plan.blur * random.random((len(levels), 1))
        samples = self.engine.simulator.sample(twin.joined(copies), plan.start, times)

        outcomes = []
        for places in twin.places:
            # The smaller of two rates would hide one that is no number.
            last = samples.states[places, :, -1]
            check_states(twin.single, last, twin.single.propensities(last, times[:, -1]))
            functions = self.engine.functions(samples.states[places].reshape(len(places), -1), times.ravel())
            self.engine.study.functions.refuse_unless_finite(functions)
            by_row = functions.T.reshape(*times.shape, -1)
            outcomes.append(_centred(self.engine.study, by_row, plan.centre[plan.owners]))
        return np.array(outcomes), samples.total_firings


def divide(pairs: int, seconds: float, lanes: int) -> list[tuple[int, int]]:
    """(blocks, pairs) for each task of a round. A simulator likes whole multiples of its `lanes`."""
    vectors = math.ceil(pairs / lanes)
    tasks = task_count(seconds, most=min(JACKKNIFE_BLOCKS, vectors))
    sizes = [lanes * len(part) for part in np.array_split(np.arange(vectors), tasks)]
    sizes[0] -= vectors * lanes - pairs
    return [(min(size, math.ceil(JACKKNIFE_BLOCKS * size / pairs)), size) for size in sizes]
