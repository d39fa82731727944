"""Runs at pairs of points that differ in one parameter, and the sums that Sobol indices are made from.

Each sample has two independent points, A and B. For each parameter, a run at A is coupled to one with that
value from B, and the other way round. All of this is done twice, so that each square is a product of two
independent halves, and chance drops out of its mean.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.diagnostics.jackknife import Sums
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.engines.simulator import Overrun, Quota, Simulator
from ghostsens.model.program import Program
from ghostsens.model.timing.event_runner import NoPlaceLeft
from ghostsens.model.twin import Twin
from ghostsens.model.validity import check_states
from ghostsens.ranges.space import BINS, Space, quasi_random
from ghostsens.study.study import Study

_WINDOW_ROWS = 16  # of a steady state; as many again come before, for the check
_CHUNK_NUMBERS = 4e6
_RUNAWAY = 300  # times the usual firings; a run that takes more is too slow to wait for
_LEAST_RUNAWAY = 3e5
_RUNAWAY_CHUNK = 10  # the same for the mean of many runs


class Variant(Enum):
    """The estimate, and others whose gaps from it show its biases."""

    MAIN = auto()
    BIASED = auto()  # statistics as few runs give them
    EARLY = auto()  # a steady state before it has had its time
    COARSE = auto()  # an approximate engine at a coarser resolution


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexSums(Sums):
    """Over some samples. A parameter has only those for which it was varied."""

    samples: np.ndarray  # [parameter]
    products: np.ndarray  # [variant, first order, total or variance, time, observable, parameter]
    unsteady: np.ndarray  # [difference or spread, time, observable, parameter]: their variance by chance
    differing: np.ndarray  # [time, observable, parameter]: the products that were not 0
    chance: np.ndarray  # [time, observable]
    in_bins: np.ndarray  # [time, observable, parameter, bin]: of the observable
    points_in_bins: np.ndarray  # [parameter, bin]


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    sums: IndexSums
    firings: float
    tried: int  # samples
    undefined: int  # those at which a statistic had no value
    failed: np.ndarray  # [point, parameter]: those at which the model could not be run
    lost: int  # the samples that had such a point, or one between A and B
    why: str


@dataclass(frozen=True, eq=False, kw_only=True)
class CoupledRuns:
    """A job for workers."""

    study: Study
    space: Space
    twin: Twin
    functions: Program  # the study's, on one copy
    simulator: Simulator
    varied: np.ndarray  # the indices of those parameters whose indices are still sampled
    repeats: int  # runs in each half; a statistic needs many
    settling: float  # for a steady state, the time to get there and as long again to average over
    firings: float  # of a usual coupled run

    @property
    def variants(self) -> list[Variant]:
        applies = [True, self.repeats > 1, bool(self.settling), bool(self.simulator.resolution)]
        return [variant for variant, does in zip(Variant, applies, strict=True) if does]

    @property
    def times(self) -> np.ndarray:
        if not self.settling:
            return self.study.times
        early = np.linspace(0.5, 1, _WINDOW_ROWS)
        return self.settling * np.append(early, 2 * early + 1 / _WINDOW_ROWS)

    @property
    def runs_in_a_sample(self) -> int:
        return 4 * len(self.varied) * self.repeats

    def __call__(self, quota: Quota, seed: int, sequence: int, first: int, count: int) -> Batch:
        """`sequence` is the seed of the block's points."""
        points = (
            quasi_random(2 * len(self.space), sequence, first, count).reshape(count, -1, 2).transpose(0, 2, 1)
        )
        numbers = self.runs_in_a_sample * len(self.times) * (self.twin.places.size + 2 * len(self.functions))
        random = np.random.default_rng([seed, 1])
        parts: list[tuple[np.ndarray, tuple[np.ndarray, np.ndarray, float]]] = []
        failed = [points[:0, 0]]
        lost = []
        waiting = np.array_split(points, min(count, 1 + int(count * numbers / _CHUNK_NUMBERS)))
        while waiting:
            chunk = waiting.pop()
            try:
                parts.append((chunk, self._outcomes(chunk, quota, random)))
            except _Failure as failure:
                if len(chunk) > 1:
                    waiting += np.array_split(chunk, len(chunk))
                else:
                    lost.append(str(failure))
                    failed += [point[None] for point in chunk[0] if self._fails_at(point, quota, random)]

        shape = (len(self.study.times), len(self.study.observables))
        nothing = np.zeros((len(self.variants), 0, 2, 2, len(self.varied), 2, *shape))
        outcomes = np.concatenate([nothing, *(part[0] for _, part in parts)], axis=1)
        chance = np.concatenate([np.zeros((0, *shape)), *(part[1] for _, part in parts)])
        kept = np.concatenate([points[:0], *(chunk for chunk, _ in parts)])
        is_defined = np.isfinite(outcomes).all(axis=(0, *range(2, outcomes.ndim)))
        return Batch(
            sums=self._sums(kept[is_defined], outcomes[:, is_defined], chance[is_defined]),
            firings=sum(part[2] for _, part in parts),
            tried=count,
            undefined=int(np.sum(~is_defined)),
            failed=np.concatenate(failed),
            lost=len(lost),
            why=lost[0] if lost else "",
        )

    def _fails_at(self, point: np.ndarray, quota: Quota, random: np.random.Generator) -> bool:
        try:
            values = np.tile(self.space.values(point), (2, 2 * self.repeats, 1))
            self._run(self.simulator, values, _RUNAWAY, quota, int(random.integers(2**62)))
        except _Failure:
            return True
        return False

    def _outcomes(
        self, points: np.ndarray, quota: Quota, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """From [sample, A or B, parameter].

        Returns:
            The observables, [variant, sample, half, A or B, varied, as it is or changed, time, observable].
            The variance by chance, [sample, time, observable].
            The firings.
        """
        own = self.space.values(points)[:, :, None]
        is_changed = np.arange(len(self.space)) == self.varied[:, None]
        values = np.array(np.broadcast_arrays(own, np.where(is_changed, own[:, ::-1], own)))
        layout = (2, len(points), 2, 2, len(self.varied), self.repeats)  # copy, sample, half, A or B, ...
        values = np.broadcast_to(values[:, :, None, :, :, None], (*layout, len(self.space))).reshape(
            2, -1, len(self.space)
        )
        seed = int(random.integers(2**62))
        patience = _RUNAWAY if len(points) == 1 else _RUNAWAY_CHUNK + _RUNAWAY / len(points)

        def run(simulator: Simulator) -> tuple[np.ndarray, float]:
            """[sample, half, A or B, varied, copy, repeat, row, function]"""
            functions, firings = self._run(simulator, values, patience, quota, seed)
            return np.moveaxis(functions.reshape(*layout, *functions.shape[2:]), 0, 4), firings

        functions, firings = run(self.simulator)
        early, late = np.split(functions, 2, axis=-2) if self.settling else (functions, functions)
        main, biased = self._observables(late)
        outcomes = {Variant.MAIN: main, Variant.BIASED: biased}
        if self.settling:
            outcomes[Variant.EARLY] = self._observables(early)[0]
        if resolution := self.simulator.resolution:
            coarse, more = run(self.simulator.resolved(resolution.for_a_check))
            outcomes[Variant.COARSE] = self._observables(coarse[..., -late.shape[-2] :, :])[0]
            firings += more

        cells = late[..., [moments[0] for moments in self.study.functions.moments]]
        chance = np.mean((cells[:, 0] - cells[:, 1]) ** 2 / 2, axis=(1, 2, 3, 4))
        chance = chance.mean(axis=1, keepdims=True) if self.settling else chance
        return np.array([outcomes[variant] for variant in self.variants]), chance, firings

    def _run(
        self, simulator: Simulator, values: np.ndarray, patience: float, quota: Quota, seed: int
    ) -> tuple[np.ndarray, float]:
        """From [copy, run, parameter] to [copy, run, row, function], and the firings."""
        twin = self.twin
        runs = values.shape[1]
        times = np.tile(self.times, (runs, 1))
        simulator.begin(seed, Quota(quota.deadline, _LEAST_RUNAWAY + patience * self.firings * runs))
        try:
            starts = twin.joined(twin.initial_states(values, np.random.default_rng([seed, 1])))
            samples = simulator.sample(starts, 0.0, times)
            copies = samples.states[twin.places]  # [copy, variable, run, row]
            for own in copies:
                check_states(twin.single, own[..., -1], twin.single.propensities(own[..., -1], times[:, -1]))
            functions = np.array([self.functions(own.reshape(len(own), -1), times.ravel()) for own in copies])
            self.study.functions.refuse_unless_finite(functions.swapaxes(0, 1))
        except Overrun:
            quota.check(0)
            raise _Failure("A run explodes, or takes hundreds of times as long as most.") from None
        except NoPlaceLeft:
            raise
        except GhostsensError as error:
            raise _Failure(str(error)) from None
        return functions.swapaxes(1, 2).reshape(2, runs, len(self.times), -1), samples.total_firings

    def _observables(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From [..., repeat, row, function] to [..., time, observable]: without the leading bias, and
        with it."""
        if self.settling:
            functions = functions.mean(axis=-2, keepdims=True)
        quantities = Quantities(self.study)

        def of(runs: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return quantities.values(runs.mean(axis=-3))[..., 0]

        whole = of(functions)
        if self.repeats == 1:
            return whole, whole
        with np.errstate(invalid="ignore"):
            return 2 * whole - sum(map(of, np.split(functions, 2, axis=-3))) / 2, whole

    def _sums(self, points: np.ndarray, outcomes: np.ndarray, chance: np.ndarray) -> IndexSums:
        # Each of the following is [variant, sample, half, A or B, ...].
        changes = outcomes[:, :, :, :, :, 1] - outcomes[:, :, :, :, :, 0]
        levels = outcomes[:, :, :, :, :, 0].mean(axis=4)
        at_a, at_b = np.moveaxis(changes.mean(axis=2), 2, 0)
        both_halves = changes.prod(axis=2)
        spreads = np.diff(levels, axis=3)
        spread = spreads.prod(axis=2).sum(axis=1) / 2
        own = [-(at_a * at_b).sum(axis=1) / 2, both_halves.sum(axis=(1, 2)) / 4, spread]

        def by_chance(array: np.ndarray) -> np.ndarray:
            return np.asarray(np.sum((array[0, :, 0] - array[0, :, 1]) ** 2, axis=0) / 2)

        def for_all(array: np.ndarray) -> np.ndarray:
            """From [..., varied, time, observable] to [..., time, observable, parameter]."""
            full = np.zeros((*array.shape[:-3], *array.shape[-2:], len(self.space)))
            full[..., self.varied] = np.moveaxis(array, -3, -1)
            return full

        is_in_a_bin = (points * BINS).astype(int)[..., None] == np.arange(
            BINS
        )  # [sample, A or B, parameter, bin]
        return IndexSums(
            samples=len(points) * np.isin(np.arange(len(self.space)), self.varied),
            products=for_all(np.stack(np.broadcast_arrays(*own), axis=1)),
            unsteady=for_all(
                np.array(np.broadcast_arrays(by_chance(changes).mean(axis=0), by_chance(spreads)))
            ),
            differing=for_all(np.count_nonzero(both_halves[0], axis=(0, 1))),
            chance=chance.sum(axis=0),
            in_bins=np.tensordot(levels[0].mean(axis=1), is_in_a_bin, axes=((0, 1), (0, 1))),
            points_in_bins=is_in_a_bin.sum(axis=(0, 1)),
        )


class _Failure(Exception):
    """The model cannot be run at some of the values."""
