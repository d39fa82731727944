"""The native simulator for small networks without events: trajectories side by side in vector lanes."""

import ctypes
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.native import lane_kernel
from ghostsens.engines.native.base import NativeSimulator, aligned_copy, general_terms
from ghostsens.engines.native.compiler import entry_point, has_wide_vectors
from ghostsens.engines.native.emitter import LIBRARY
from ghostsens.engines.native.lane_structure import Structure, fixed_steps, tabulated
from ghostsens.model.algebra import Expr
from ghostsens.model.program import Program
from ghostsens.model.validity import drains

# Enough independent vectors hide the latency of a step, as long as they still fit the registers.
_LANES = 16
_LANES_WITH_FEW_CHANNELS = 32
_FEW_CHANNELS = 8
_FEWEST_LANES = 8  # the doubles in 512 bits; best with narrower vectors, and for so few runs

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
        return self._collect(self._simulate(starts, start, times), times)

    def sample_blocks(self, starts: np.ndarray, start: float, times: np.ndarray, blocks: int) -> Samples:
        return self._collect(self._simulate(starts, start, times), times, (blocks,))

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        stops = np.tile(strides, (len(starts), 1))
        out = self._simulate(starts, start, stops, by_steps=True, preaverage=preaverage)
        return self._collect(out, np.broadcast_to(start, stops.shape))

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
        changing = {position for channel in network.channels for position, _ in channel.change}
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
            fixed=fixed_steps(self._program, changing | set(self._records)),
        )

    @cached_property
    def _mixing(self) -> np.ndarray:
        """[field, weight]: a term is its jumps less its integral, and the jumps of a count are firings."""
        fields = self._structure.fields
        weights = self.weights
        counted_firings = fields.firings.start + weights.channels[weights.counted]
        mixing = np.zeros((fields.stop, len(weights)))
        mixing[fields.integrals] = -weights.mixing
        mixing[fields.jumps] = weights.mixing[~weights.counted]
        mixing[counted_firings] = weights.mixing[weights.counted]
        return mixing

    def _simulate(
        self,
        states: np.ndarray,
        start: float,
        stops: np.ndarray,
        *,
        by_steps: bool = False,
        preaverage: bool = False,
    ) -> np.ndarray:
        """The kernel's `out`, [run, row, field], for runs from the `states`. `stops` is [run, row]."""
        fields = self._structure.fields
        runs, rows = stops.shape
        stops = np.ascontiguousarray(stops, dtype=float)
        starts = np.zeros((runs, len(fields)))
        starts[:, fields.state] = states
        starts[:, fields.time] = start
        starts[:, fields.stop] = stops[:, 0]
        starts[:, fields.fixed] = replace(self._program, outputs=self._structure.fixed)(states.T).T
        seeds = np.ascontiguousarray(self.random_state(runs).T)
        out = np.zeros((runs, rows, fields.stop))

        # Each lane begins with a run. Spare ones hold the state of the last, and are idle.
        width = self._width(runs)
        first_runs = np.minimum(np.arange(width), runs - 1)
        work = aligned_copy(starts[first_runs].T)
        work[fields.stop, runs:] = np.nan
        random = aligned_copy(seeds[first_runs].T)
        places = first_runs * rows
        control = np.zeros(lane_kernel.CONTROL_SIZE, dtype=np.int64)
        control[lane_kernel.ROWS] = rows
        control[lane_kernel.RUNS] = runs
        control[lane_kernel.NEXT_RUN] = width
        control[lane_kernel.ROWS_LEFT] = runs * rows

        structure, tables = self._tables_for(states.T)
        while True:
            control[lane_kernel.STEPS_LEFT] = _STEPS_BETWEEN_CHECKS
            control[lane_kernel.TABLE_LENGTH] = tables.shape[1]
            arrays = (
                work,
                random,
                places,
                control,
                self._program.constants,
                tables,
                starts,
                seeds,
                stops,
                out,
            )
            _kernel(structure, width, by_steps, preaverage)(*(array.ctypes.data for array in arrays))
            if not control[lane_kernel.ROWS_LEFT]:
                return out
            busy = work[:, ~np.isnan(work[fields.stop])]
            for state, clock in zip(busy[fields.state].T, busy[fields.time], strict=True):
                self.check(state, clock)
            self.check_quota(busy[fields.firings].sum() + out[:, -1, fields.firings].sum())
            if structure.tables:
                structure, tables = self._tables_for(work)

    def _width(self, runs: int) -> int:
        """The lanes of the kernel. Each run has its own random numbers, so this changes no result."""
        return self.lanes if runs > _FEWEST_LANES and has_wide_vectors() else _FEWEST_LANES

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

    def _collect(self, out: np.ndarray, times: np.ndarray, apart: tuple[int, ...] = ()) -> Samples:
        """The samples of finished runs. Charges their firings to the quota.

        `apart` may have a number of equal groups of runs, whose firings are to be counted apart.
        """
        fields = self._structure.fields
        firings = out[:, -1, fields.firings].reshape(*apart, -1, len(fields.firings)).sum(axis=-2)
        self.charge(firings.sum())
        weights = out.reshape(-1, fields.stop) @ self._mixing
        return Samples(
            times=times,
            states=np.ascontiguousarray(out[:, :, : fields.state.stop].transpose(2, 0, 1)),
            weights=weights.reshape(*times.shape, -1),
            firings=firings,
        )


class CoupledLanes(LaneSimulator):
    """For `Twin.side_by_side`. The kernel couples the copies itself, at a third of the channels."""

    lanes = 8  # a twin has twice the numbers, and a wider kernel takes far longer to compile

    @cached_property
    def _structure(self) -> Structure:
        return replace(super()._structure, coupled=True)
