"""The hybrid simulator. It has no weights, so coupled pairs give all its sensitivities."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NoReturn

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.engines.hybrid.arrays import STUCK, Sheet, Tuning
from ghostsens.engines.hybrid.kernel import simulate
from ghostsens.engines.hybrid.layout import Layout, lay_out
from ghostsens.engines.native import graph_arrays, graph_tables
from ghostsens.engines.native.base import RANDOM_WORDS
from ghostsens.engines.native.cached_kernel import cached_kernel
from ghostsens.engines.native.compiler import entry_point
from ghostsens.engines.native.graph import event_failure, new_queue, new_scratch
from ghostsens.engines.simulator import Quota, Resolution, Simulator
from ghostsens.model.network import Network
from ghostsens.model.timing.timetable import steps_by_the_clock
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights

# At a fineness of 1, which only checks have. The first grows as its power 1.5, the second in proportion.
_ABUNDANT = 24
_FAST = 24
_FEWEST_STEPS = 8  # macro steps in a run
_FEWEST_STEPS_IF_DRIVEN = 256  # where time itself moves a rate; longer ones could miss a short pulse
_LOOKS_FOR_A_PEAK = 100  # in a run
_SECONDS_BETWEEN_CHECKS = 0.05
_STREAM = 2  # sets the kernel's random numbers apart from others that come from the same seed

# Nanoseconds for a discrete firing, and in a step of one lane for each of its parts. Fitted to twelve
# published models, whose times they give within a factor of two.
_COST_OF_A_FIRING = 200
_COST_OF_A_STEP = 450
_COST_PER_PROCESS = 8
_COST_PER_OPERATION = 4
_COST_PER_ENTRY = 1.5
_COST_PER_UPDATE = 2
_STEPS_FOR_A_ROW = 3
_USUAL_STEPS = 300  # in a run, as a first guess


class HybridSimulator(Simulator):
    """Its unit of work is a discrete firing, and a step counts as so many as would take as long."""

    lanes = 8

    def __init__(
        self, network: Network, weights: Weights, algorithm: str = "", twin: Twin | None = None
    ) -> None:
        """With a twin, the network is its copies side by side."""
        super().__init__(network, weights)
        assert not weights.terms
        self.resolution = Resolution()
        self._single = twin.single if twin else network
        self._places = twin.places if twin else np.arange(len(network.state))[None]

    @property
    def route(self) -> str:
        return "none"

    @property
    def firing_cost(self) -> float:
        return 1e-9 * _COST_OF_A_FIRING

    @property
    def row_cost(self) -> float:  # type: ignore[override]
        return _STEPS_FOR_A_ROW * len(self._places) * self._step_work * self.firing_cost

    @property
    def usual_work(self) -> float:  # type: ignore[override]
        return _USUAL_STEPS * self._step_work

    def with_weights(self, weights: Weights) -> Simulator:
        assert not weights.terms
        return self

    def for_pairs(self, twin: Twin) -> Simulator:
        both = twin.side_by_side
        resolution = replace(self.resolution or Resolution(), is_whole=False)
        return HybridSimulator(both, Weights.of(both, []), twin=twin).resolved(resolution)

    def compile(self) -> None:
        self.begin(0, Quota())
        self.sample(np.empty((0, len(self.network.state))), 0.0, np.empty((0, 1)))

    def begin(self, seed: int, quota: Quota) -> None:
        self._random = np.random.default_rng([seed, _STREAM])
        self._quota = quota
        self._work = 0.0

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        seeds = self._random.bit_generator.random_raw(len(starts))
        if not any(event.creeps for event in self._single.events):
            return self._sample(starts, seeds, start, times)
        # The peak of a fluid is seen at the ends of steps, which further rows keep short. Their places are
        # random, or the time of a peak would follow a parameter in stairs.
        looks = _LOOKS_FOR_A_PEAK * int(self._tuning.fineness)
        shares = (np.arange(looks) + self._random.random((len(starts), 1))) / looks
        first = np.minimum(max(start, self._single.lead), times[:, -1:])
        all_times = np.hstack([times, first + shares * (times[:, -1:] - first)])
        order = np.argsort(all_times, axis=1, kind="stable")
        samples = self._sample(starts, seeds, start, np.take_along_axis(all_times, order, axis=1))
        rows = np.arange(len(starts))[:, None], np.argsort(order, axis=1)[:, : times.shape[1]]
        return replace(samples, times=times, states=samples.states[:, *rows], weights=samples.weights[rows])

    def sample_blocks(self, starts: np.ndarray, start: float, times: np.ndarray, blocks: int) -> Samples:
        """All at once, to fill the lanes. Without weights, it does not matter which block had the firings."""
        samples = self.sample(starts, start, times)
        return replace(samples, firings=np.tile(samples.firings / blocks, (blocks, 1)))

    def _sample(self, starts: np.ndarray, seeds: np.ndarray, start: float, times: np.ndarray) -> Samples:
        tables, ir = graph_tables.lay_out(_for_the_events(self._single), ())
        tables = tables._replace(function=entry_point(ir))
        work = new_scratch(self._single, tables, np.zeros(RANDOM_WORDS, np.uint64))
        sheet = self._layout.new_sheet(self._tuning)
        copies, size = self._places.shape
        states = np.empty((len(starts), copies, times.shape[1], size))
        arguments = (
            sheet,
            tables,
            work,
            new_queue(self._single),
            np.array(starts[:, self._places], float, order="C"),
            seeds,
            float(start),
            np.array(times, float, order="C"),
            1 + int(_SECONDS_BETWEEN_CHECKS / (self.lanes * self._step_work * self.firing_cost)),
            states,
        )
        kernel = cached_kernel(simulate)
        while (status := kernel(*arguments)) == graph_arrays.PAUSED:
            self._quota.check(self._work + self._work_on(sheet))
        if status != graph_arrays.FINISHED:
            self._fail(status, sheet, work)
        self._work += self._work_on(sheet)
        self._quota.check(self._work)

        joined = np.empty((self._places.size, *times.shape))
        joined[self._places] = states.transpose(1, 3, 0, 2)
        firings = sheet.processes["firings"][: sheet.channels].reshape(
            sheet.channels, len(sheet.runs), copies
        )
        firings = np.maximum(firings.sum(axis=1).T.ravel(), 0)
        no_weights = np.zeros((*times.shape, len(self.weights)))
        return Samples(times, joined, no_weights, firings, work=self._work_on(sheet), acts=work.acts)

    @cached_property
    def _layout(self) -> Layout:
        own = {place: position for places in self._places.tolist() for position, place in enumerate(places)}
        changes = [tuple((own[place], step) for place, step in each.change) for each in self.network.channels]
        count = len(self._single.channels)
        by_copy = tuple(
            tuple(changes[copy * count : (copy + 1) * count]) for copy in range(len(self._places))
        )
        return lay_out(self._single, by_copy)

    @property
    def _tuning(self) -> Tuning:
        resolution = self.resolution
        assert resolution
        return Tuning(
            copies=len(self._places),
            fineness=float(resolution.fineness),
            fewest_steps=float(_FEWEST_STEPS_IF_DRIVEN if self._is_driven else _FEWEST_STEPS),
            abundant=_ABUNDANT * resolution.fineness**1.5,
            fast=float(_FAST * resolution.fineness),
            shows_noise=bool(resolution.shows_noise),
            is_whole=resolution.shows_noise or resolution.is_whole,
            is_a_check=resolution.is_a_check,
        )

    @cached_property
    def _is_driven(self) -> bool:
        return any(steps_by_the_clock(rate, self._single)[1] for rate in self._single.rates)

    @cached_property
    def _step_work(self) -> float:
        layout = self._layout
        nanoseconds = (
            _COST_OF_A_STEP
            + _COST_PER_PROCESS * len(layout.tables["processes"])
            + _COST_PER_OPERATION * layout.operations
            + _COST_PER_ENTRY * layout.entries
            + _COST_PER_UPDATE * len(layout.tables["targets"])
        )
        return nanoseconds / _COST_OF_A_FIRING

    def _work_on(self, sheet: Sheet) -> float:
        (control,) = sheet.control
        return float(control["discrete_firings"] + self._step_work * control["steps"])

    def _fail(self, status: int, sheet: Sheet, work: graph_arrays.Scratch) -> NoReturn:
        if status not in (STUCK, graph_arrays.BAD_STATE):
            raise event_failure(self._single, status, work)
        (control,) = sheet.control
        lane = control["failed_lane"]
        state = sheet.positions["state"][:, lane] + sheet.positions["jump"][:, lane]
        now = control["now"][lane]
        HybridSimulator(self._single, Weights.of(self._single, [])).check(
            state, max(now, control["clock"][lane])
        )
        raise GhostsensError(
            f"The hybrid engine cannot step past time {now:g}: a rate is no number there, or grows without "
            "bound. Ask for an earlier time, or look at the rate equations with --engine lna."
        )


@lru_cache(maxsize=4)
def _for_the_events(network: Network) -> Network:
    """Without the laws, which the graph kernel would compile, unless they have steps in time."""
    return network if network.uses_time else replace(network, channels=(), rate_rules=())
