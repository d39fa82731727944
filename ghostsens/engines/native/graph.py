"""The native simulator for large networks, events, rate rules and rates that vary with time."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.core.wording import listed
from ghostsens.engines.native import graph_arrays as arrays
from ghostsens.engines.native.base import NativeSimulator, general_terms
from ghostsens.engines.native.cached_kernel import cached_kernel
from ghostsens.engines.native.compiler import entry_point
from ghostsens.engines.native.graph_kernel import simulate
from ghostsens.engines.native.graph_tables import lay_out
from ghostsens.engines.simulator import Quota
from ghostsens.model.network import Network
from ghostsens.model.timing.event_runner import MOST_EVENTS_AT_ONCE, bad_assignment, endless_events
from ghostsens.model.validity import refuse_an_explosion

_FIRINGS_BETWEEN_CHECKS = 500_000  # more would be slower to notice a spent quota or an interrupt
_SLOWDOWN_PER_FLOWING_SLOT = 10  # each is integrated at every firing, so checks come after fewer firings

# The rough cost of one firing, in nanoseconds.
_COST_OF_A_STEP = 50
_COST_PER_CHANNEL = 0.2
_COST_PER_FLOWING_CHANNEL = 500
_COST_PER_RULE = 150


class GraphSimulator(NativeSimulator):
    """Drives the kernel of `graph_kernel`, and turns its failures into errors for the user."""

    @property
    def firing_cost(self) -> float:
        nanoseconds = (
            _COST_OF_A_STEP
            + _COST_PER_CHANNEL * len(self.network.channels)
            + _COST_PER_FLOWING_CHANNEL * (len(self.timetable.continuous) + bool(self.network.rate_rules))
            + _COST_PER_RULE * len(self.network.rate_rules)
        )
        return 1e-9 * nanoseconds

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        return self._run(starts, start, times, strides=np.zeros(0), preaverage=False)

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        times = np.full((len(starts), len(strides)), start)
        return self._run(starts, start, times, strides, preaverage)

    def compile(self) -> None:
        self.begin(0, Quota())
        self.sample(np.empty((0, len(self.network.state))), 0.0, np.empty((0, 1)))

    @cached_property
    def _layout(self) -> tuple[arrays.KernelTables, str]:
        return lay_out(self.network, tuple(general_terms(self.weights)))

    def _run(
        self, starts: np.ndarray, start: float, times: np.ndarray, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        """Samples rows after `strides` if there are any, or else at `times`."""
        tables, ir = self._layout
        tables = tables._replace(function=entry_point(ir))
        has_rules = len(tables.rule_position) or len(tables.flowing_triggers)
        has_steps = len(tables.triggers) or len(tables.step_times)
        if len(strides):  # all steps in time are past
            tables = tables._replace(step_times=tables.step_times[:0])
        slots = len(tables.formula)
        work = new_scratch(self.network, tables, self.random_state())
        states = np.empty((*times.shape, len(self.network.state)))  # [run, row, variable]
        terms = np.empty((*times.shape, slots if self.weights.terms else 0))  # [run, row, slot]
        flowing = len(tables.flowing) + len(tables.rule_position)
        most_firings = 1 + _FIRINGS_BETWEEN_CHECKS // (1 + _SLOWDOWN_PER_FLOWING_SLOT * flowing)

        # The kernel is compiled anew for arguments of other types, or of another order in memory.
        arguments = (
            tables,
            work,
            new_queue(self.network) if has_rules or has_steps else None,
            tables.flowing if len(tables.flowing) else None,
            tables.rule_position if has_rules else None,
            np.array(starts, float, order="C"),
            float(start),
            np.array(times, float, order="C"),
            strides.astype(np.int64),
            preaverage,
            most_firings,
            states,
            terms,
        )
        kernel = cached_kernel(simulate)
        while (status := kernel(*arguments)) == arrays.PAUSED:
            now = work.moment[arrays.NOW]
            refuse_an_explosion(self.network, self.network.propensities.at(work.state[:-1], now), now)
            self.check_quota(work.firings.sum())
        if status != arrays.FINISHED:
            self._fail(status, tables, work)
        self.charge(work.firings.sum())
        return Samples(
            times=times,
            states=np.moveaxis(states, 2, 0),
            weights=self.weights.mixed(terms[:, :, self._slot_of_each_term()]),
            firings=work.firings,
            acts=work.acts,
        )

    def _slot_of_each_term(self) -> np.ndarray:
        """A count has the slot of its channel. The other terms follow the channels, in their order."""
        counted = self.weights.counted
        general_slots = len(self.network.channels) + np.cumsum(~counted) - 1
        return np.where(counted, self.weights.channels, general_slots)

    def _fail(self, status: int, tables: arrays.KernelTables, work: arrays.Scratch) -> NoReturn:
        """Raises the error that explains why the kernel gave up."""
        if status == arrays.BAD_STATE:
            now = work.moment[arrays.NOW]
            state = work.state[:-1].copy()
            if not np.isfinite(state).all():
                state[tables.rule_position] = work.before
            self.check(state, max(work.moment[arrays.CLOCK], now))
            # The counts are sound at this time, so a flowing rate must have failed on the way from it.
            network = self.network
            lost = [network.state[i] for i in sorted(network.flowing) if not np.isfinite(work.state[i])]
            names = listed(lost or [network.channels[channel].label for channel in self.timetable.continuous])
            raise GhostsensError(
                f"The rate of {names} is not a number soon after time {now:g}. Guard the law against that."
            )
        raise event_failure(self.network, status, work)


def new_scratch(network: Network, tables: arrays.KernelTables, random: np.ndarray) -> arrays.Scratch:
    slots = len(tables.formula)
    rules = len(tables.rule_position)
    channels = len(network.channels)
    return arrays.Scratch(
        state=np.ones(len(network.state) + 1),
        rate=np.zeros(slots),
        since=np.zeros(slots),
        integral=np.zeros(slots),
        jumps=np.zeros(slots),
        firings=np.zeros(channels),
        groups=np.zeros((channels >> arrays.GROUP_BITS) + 1),
        triggered=np.zeros(len(network.events)),
        acts=np.zeros(len(network.events)),
        before=np.zeros(rules),
        peaks=np.zeros(rules),
        slopes=np.zeros((arrays.STAGES, rules + len(tables.flowing))),
        random=random,
        moment=np.zeros(arrays.MOMENT_SIZE),
        progress=np.zeros(arrays.PROGRESS_SIZE, dtype=np.int64),
    )


def new_queue(network: Network) -> np.ndarray:
    """Room for the events that wait at one moment, [line, column]."""
    most_values = max((len(event.assignments) for event in network.events), default=0)
    return np.empty((MOST_EVENTS_AT_ONCE, arrays.FIRST_VALUE + most_values))


def event_failure(network: Network, status: int, work: arrays.Scratch) -> Exception:
    event = network.events[work.progress[arrays.LAST_EVENT]]
    return bad_assignment(event) if status == arrays.BAD_ASSIGNMENT else endless_events(event.id)
