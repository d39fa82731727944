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
from ghostsens.runner.rounds import FEWEST_TASKS, task_count
from ghostsens.study.study import Study

_CHUNK_CELLS = 1_000_000  # numbers that are worked on at once: some megabytes
_PAIRS_IN_A_LANE = 4  # one after another, in a task; the other lanes are idle while the last one ends


@dataclass(frozen=True, eq=False, kw_only=True)
class MartingaleSums(Sums):
    """Over the pairs of each level, with M half the difference of the copies' martingales."""

    signed: np.ndarray  # [level, parameter, window, function]: of s M
    squared: np.ndarray  # [level, window, function]: of M^2
    with_the_difference: np.ndarray  # of M D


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
    martingale: MartingaleSums | None
    check: "PairSums | None" = None  # the same pairs at a coarser resolution, if the simulator has one


def _centred(study: Study, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The functions, [..., function], less typical values, so that sums lose no digits.

    The product behind a statistic becomes that of its two centred factors.
    """
    values = values - centre
    for product, (x, y) in study.functions.products.items():
        values[..., product] = values[..., x] * values[..., y]
    return values


def _sums(
    plan: PairPlan, by_row: np.ndarray, martingale: np.ndarray | None, levels: np.ndarray, signs: np.ndarray
) -> PairSums:
    """Args:
    by_row: The centred functions, [copy, pair, row, function].
    martingale: M, [pair, window, function].
    signs: [pair, parameter].
    """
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
    of_the_martingale = None
    if martingale is not None:
        of_the_martingale = MartingaleSums(
            signed=np.tensordot(signs_by_level, martingale, 1),
            squared=summed(martingale**2),
            with_the_difference=summed(martingale * difference),
        )
    return PairSums(
        martingale=of_the_martingale,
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
        if martingale := self.plan.martingale:
            numbers_in_a_pair += martingale.numbers + martingale.nodes * self.engine.twin.places.size
        size = lanes * max(1, _CHUNK_CELLS // (numbers_in_a_pair * lanes))
        by_block: dict[int, PairSums] = {}
        firings = 0.0
        for first in range(0, pairs, size):
            chunk = slice(first, first + size)
            by_row, martingales, own_firings = self._outcomes(levels[chunk], signs[chunk], random)
            firings += own_firings
            for block in np.unique(block_of_pair[chunk]):
                members = block_of_pair[chunk] == block
                own = None if martingales is None else martingales[members]
                sums = _sums(
                    self.plan, by_row[:, members], own, levels[chunk][members], signs[chunk][members]
                )
                by_block[block] = by_block[block] + sums if block in by_block else sums
        return list(by_block.values()), firings

    def _outcomes(
        self, levels: np.ndarray, signs: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        """The centred functions and the martingale, as `_sums` takes them, and the firings that they took."""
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
        nodes = plan.martingale.random_nodes(len(levels), random) if plan.martingale else times[:, :0]
        states, firings = self._states_at(twin.joined(copies), np.hstack([times, nodes]))
        at_rows, at_nodes = np.split(states, [times.shape[1]], axis=-1)

        outcomes = []
        for own in at_rows:
            # The smaller of two rates would hide one that is no number.
            check_states(twin.single, own[..., -1], twin.single.propensities(own[..., -1], times[:, -1]))
            functions = self.engine.functions(own.reshape(len(own), -1), times.ravel())
            self.engine.study.functions.refuse_unless_finite(functions)
            by_row = functions.T.reshape(*times.shape, -1)
            outcomes.append(_centred(self.engine.study, by_row, plan.centre[plan.owners]))
        if plan.martingale is None:
            return np.array(outcomes), None, firings

        at_outputs = at_rows[..., plan.windows[plan.early :].argmax(axis=1)]
        starts = copies.transpose(0, 2, 1)[..., None]
        martingale = np.zeros((len(levels), *plan.centre.shape))
        of_functions = plan.martingale.half_differences(starts, at_nodes, at_outputs, nodes)
        martingale[:, plan.early :, : of_functions.shape[-1]] = of_functions
        for product, (x, y) in self.engine.study.functions.products.items():  # as in `_centred`
            martingale[..., product] -= plan.centre[:, x] * martingale[..., y]
            martingale[..., product] -= plan.centre[:, y] * martingale[..., x]
        return np.array(outcomes), martingale, firings

    def _states_at(self, starts: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, float]:
        """[copy, variable, pair, row], at times [pair, row] in any order; and the firings."""
        order = np.argsort(times, axis=1, kind="stable")
        samples = self.engine.simulator.sample(
            starts, self.plan.start, np.take_along_axis(times, order, axis=1)
        )
        states = samples.states[:, np.arange(len(times))[:, None], np.argsort(order, axis=1)]
        return states[self.engine.twin.places], samples.total_firings


def divide(pairs: int, seconds: float, lanes: int) -> list[tuple[int, int]]:
    """(blocks, pairs) for each task of a round. A simulator likes whole multiples of its `lanes`."""
    vectors = math.ceil(pairs / lanes)
    most_tasks = vectors if lanes == 1 else max(vectors // _PAIRS_IN_A_LANE, min(vectors, FEWEST_TASKS))
    tasks = task_count(seconds, most=min(JACKKNIFE_BLOCKS, most_tasks))
    sizes = [lanes * len(part) for part in np.array_split(np.arange(vectors), tasks)]
    sizes[0] -= vectors * lanes - pairs
    return [(min(size, math.ceil(JACKKNIFE_BLOCKS * size / pairs)), size) for size in sizes]
