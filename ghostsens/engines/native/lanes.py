"""The native simulator for small networks without events: trajectories side by side in vector lanes.

The runs are dealt into blocks of one run for each lane, and the kernel takes one block at a time.
"""

import ctypes
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.native import lane_kernel
from ghostsens.engines.native.base import NativeSimulator, general_terms
from ghostsens.engines.native.compiler import entry_point
from ghostsens.engines.native.emitter import LIBRARY
from ghostsens.engines.native.lane_structure import Structure, tabulated
from ghostsens.model.algebra import Expr
from ghostsens.model.program import Program
from ghostsens.model.validity import drains

# Enough independent vectors hide the latency of a step, as long as they still fit the registers.
_LANES = 16
_LANES_WITH_FEW_CHANNELS = 32
_FEW_CHANNELS = 8
_FEWEST_LANES = 8  # the doubles in 512 bits; so few runs would leave a wider kernel mostly idle

_STEPS_BETWEEN_CHECKS = 500_000  # more would be slower to notice a spent quota, a bad state or an interrupt
_SHORTEST_TABLE = 256  # small counts then never stop the kernel for longer tables
_LONGEST_TABLE = 2**22  # a table of this length takes 32 MB

# The rough cost of one firing, in nanoseconds.
_COST_OF_A_STEP = 0.6
_COST_PER_CHANNEL = 0.3
_COST_PER_TERM = 0.1
_COST_PER_OPERATION = 0.15
_COST_PER_TABLE = 0.7
_COST_PER_FUNCTION = 4  # one that has no table


@cache
def _kernel(structure: Structure, width: int, by_steps: bool, preaverage: bool) -> Callable[..., None]:
    """The compiled kernel, which takes the addresses of its arrays."""
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(lane_kernel.ARGUMENTS))
    return signature(entry_point(lane_kernel.KernelWriter(structure, width, by_steps, preaverage).text()))


class LaneSimulator(NativeSimulator):
    """Drives the kernel of `lane_kernel`, and keeps its tables long enough."""

    _tables: np.ndarray | None = None  # [table, count]

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return _LANES_WITH_FEW_CHANNELS if len(self.network.channels) <= _FEW_CHANNELS else _LANES

    @property
    def firing_cost(self) -> float:
        names = [name for name, _ in self._program.steps]
        functions = sum(name in LIBRARY for name in names)
        tables = len(self._structure.tables)
        nanoseconds = (
            _COST_OF_A_STEP
            + _COST_PER_CHANNEL * len(self.network.channels)
            + _COST_PER_TERM * len(self.weights.terms)
            + _COST_PER_OPERATION * sum(name not in ("state", "constant") for name in names)
            + _COST_PER_TABLE * tables
            + _COST_PER_FUNCTION * max(functions - tables, 0)
        )
        return 1e-9 * nanoseconds

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        return self._collect(*self._simulate(starts, start, times), times)

    def sample_blocks(self, starts: np.ndarray, start: float, times: np.ndarray, blocks: int) -> Samples:
        return self._collect(*self._simulate(starts, start, times), times, (blocks,))

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        times = np.broadcast_to(start, (len(starts), len(strides)))
        work, out = self._simulate(starts, start, times, strides.astype(np.int64), preaverage)
        return self._collect(work, out, times)

    @cached_property
    def _program(self) -> Program:
        formulas = [channel.propensity for channel in self.network.channels]
        for term in general_terms(self.weights):
            formulas += [term.rate, term.jump]
        return self.network.compile([*formulas, *self._records.values()])

    @cached_property
    def _records(self) -> dict[int, Expr]:
        """What the events assign. They only record, so their triggers can be left aside."""
        return {position: value for event in self.network.events for position, value in event.assignments}

    @cached_property
    def _structure(self) -> Structure:
        network = self.network
        return Structure(
            steps=self._program.steps,
            outputs=self._program.outputs,
            variables=len(network.state),
            changes=tuple(channel.change for channel in network.channels),
            terms=tuple(zip(self.weights.channels.tolist(), self.weights.counted.tolist(), strict=True)),
            signed=tuple(channel.signed for channel in network.channels),
            drained=tuple(sorted(drains(network))),
            recorded=tuple(self._records),
            tables=tabulated(self._program, len(network.species)),
        )

    @cached_property
    def _mixing(self) -> np.ndarray:
        """[field, weight]: a term is its jumps less its integral, and the jumps of a count are firings."""
        fields = self._structure.fields
        weights = self.weights
        counted_firings = fields.firings.start + weights.channels[weights.counted]
        mixing = np.zeros((len(fields), len(weights)))
        mixing[fields.integrals] = -weights.mixing
        mixing[fields.jumps] = weights.mixing[~weights.counted]
        mixing[counted_firings] = weights.mixing[weights.counted]
        return mixing

    def _simulate(
        self,
        starts: np.ndarray,
        start: float,
        times: np.ndarray,
        strides: np.ndarray | None = None,
        preaverage: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Deals the runs into blocks, and takes each through its rows: after `strides`, or else at `times`.

        Returns the kernel's `work`, [block, field, lane], and its `out`, [block, row, field, lane].
        """
        fields = self._structure.fields
        runs, rows = times.shape
        width = _FEWEST_LANES if runs <= _FEWEST_LANES else self.lanes
        blocks = math.ceil(runs / width)
        # [block, lane]. Spare lanes repeat the last run's start.
        run_in_lane = np.minimum(np.arange(blocks * width), runs - 1).reshape(blocks, width)

        work = np.zeros((blocks, len(fields), width))
        work[:, : fields.state.stop] = starts[run_in_lane].transpose(0, 2, 1)
        work[:, fields.time] = start
        # [block, word, lane]
        random = np.ascontiguousarray(self.random_state(blocks, width).transpose(1, 0, 2))
        by_steps = strides is not None
        # [block, row, lane] of times, or [row] of strides for all blocks.
        stops = np.ascontiguousarray(times[run_in_lane].transpose(0, 2, 1)) if strides is None else strides
        out = np.empty((blocks, rows, len(fields), width))
        control = np.zeros(lane_kernel.CONTROL_SIZE, dtype=np.int64)
        structure, tables = self._tables_for(starts.T)
        kernel = _kernel(structure, width, by_steps, preaverage)

        # Asking numpy for addresses in every block would be slow beside a short run.
        constants_at = self._program.constants.ctypes.data
        control_at = control.ctypes.data
        work_at = work.ctypes.data
        random_at = random.ctypes.data
        stops_at = stops.ctypes.data
        out_at = out.ctypes.data
        for block in work:
            control[:] = 0
            control[lane_kernel.ROWS] = rows
            while True:
                control[lane_kernel.STEPS_LEFT] = _STEPS_BETWEEN_CHECKS
                control[lane_kernel.TABLE_LENGTH] = tables.shape[1]
                kernel(work_at, random_at, constants_at, tables.ctypes.data, control_at, stops_at, out_at)
                if control[lane_kernel.ROW] == rows:
                    break
                self._check_block(block, runs)
                structure, tables = self._tables_for(block)
                kernel = _kernel(structure, width, by_steps, preaverage)
            work_at += work.strides[0]
            random_at += random.strides[0]
            out_at += out.strides[0]
            if not by_steps:
                stops_at += stops.strides[0]
        return work, out

    def _check_block(self, work: np.ndarray, runs: int) -> None:
        """Raises if an unfinished block, [field, lane], has a bad state or has used up the quota."""
        fields = self._structure.fields
        for state, clock in zip(work[: fields.state.stop].T, work[fields.time], strict=True):
            self.check(state, clock)
        share_in_use = min(1, runs / work.shape[1])
        self.check_quota(work[fields.firings].sum() * share_in_use)

    def _tables_for(self, states: np.ndarray) -> tuple[Structure, np.ndarray]:
        """Tables that reach past the counts in `states`, [position, run], and the structure that uses them.

        Past any sensible length there are no tables, and the structure is one that computes every step.
        """
        structure = self._structure
        largest = max((states[position].max() for _, position in structure.tables), default=0)
        if 2 * largest >= _LONGEST_TABLE:
            return replace(structure, tables=()), np.zeros((0, 0))
        tables = self._tables
        if tables is None or tables.shape[1] <= largest:
            length = int(max(_SHORTEST_TABLE, 2 * largest))
            # Each table reads one count alone, so all counts can run through their values together.
            counts = np.broadcast_to(np.arange(length, dtype=float), (structure.variables, length))
            program = replace(self._program, outputs=tuple(step for step, _ in structure.tables))
            tables = self._tables = program(counts)
        return structure, tables

    def _collect(
        self, work: np.ndarray, out: np.ndarray, times: np.ndarray, apart: tuple[int, ...] = ()
    ) -> Samples:
        """The samples of finished blocks, without their spare lanes. Charges their firings to the quota.

        `apart` may have a number of equal groups of runs, whose firings are to be counted apart.
        """
        fields = self._structure.fields
        variables = len(fields.state)
        runs, rows = times.shape
        all_lanes = work.shape[0] * work.shape[2]

        firings = work[:, fields.firings].transpose(0, 2, 1)  # [block, lane, channel]
        by_run = firings.reshape(all_lanes, len(fields.firings))[:runs]
        firings = by_run.reshape(*apart, -1, len(fields.firings)).sum(axis=-2)
        self.charge(firings.sum())

        states = out[:, :, :variables].transpose(2, 0, 3, 1)  # [variable, block, lane, row]
        weights = (self._mixing.T @ out).transpose(0, 3, 1, 2)  # [block, lane, row, weight]
        return Samples(
            times=times,
            states=states.reshape(variables, -1, rows)[:, :runs],
            weights=weights.reshape(all_lanes, rows, -1)[:runs],
            firings=firings,
        )


class CoupledLanes(LaneSimulator):
    """For `Twin.side_by_side`. The kernel couples the copies itself, at a third of the channels."""

    lanes = 8  # a twin has twice the numbers, and a wider kernel takes far longer to compile

    @cached_property
    def _structure(self) -> Structure:
        return replace(super()._structure, coupled=True)
