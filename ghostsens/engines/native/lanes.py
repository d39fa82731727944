"""The native simulator for small networks without events: trajectories side by side in vector lanes."""

import ctypes
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.native.base import NativeSimulator
from ghostsens.engines.native.compiler import entry_point
from ghostsens.engines.native.lane_kernel import (
    FUEL,
    ROW,
    ROWS,
    TABLE_LENGTH,
    Structure,
    kernel_ir,
    tabulated,
)
from ghostsens.model.program import Program
from ghostsens.model.validity import drains

_NARROW = 8
_STEPS_BETWEEN_CHECKS = 500_000
_LONGEST_TABLE = 2**22


@cache
def _kernel(structure: Structure, width: int, by_steps: bool, preaverage: bool) -> Any:
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)
    return signature(entry_point(kernel_ir(structure, width, by_steps, preaverage)))


class LaneSimulator(NativeSimulator):
    _tables: np.ndarray | None = None

    @property
    def lanes(self) -> int:  # type: ignore[override]
        """Enough independent vectors to hide the latency of a step, while they still fit the registers."""
        return 32 if len(self.network.channels) <= 8 else 16

    @property
    def event_cost(self) -> float:
        general = (~self.weights.counted).sum()
        return 1e-9 * (
            0.6 + 0.25 * len(self.network.channels) + 0.1 * len(self.weights.terms) + 0.8 * general
        )

    @cached_property
    def _program(self) -> Program:
        return self.network.compile(
            [channel.propensity for channel in self.network.channels] + self._general_formulas
        )

    @cached_property
    def _structure(self) -> Structure:
        network, program = self.network, self._program
        return Structure(
            program.steps,
            program.outputs,
            len(network.state),
            tuple(channel.change for channel in network.channels),
            tuple(zip(self.weights.channels.tolist(), self.weights.counted.tolist(), strict=True)),
            tuple(channel.signed for channel in network.channels),
            tuple(sorted(drains(network))),
            tabulated(program.steps, program.outputs, len(network.species)),
        )

    @cached_property
    def _mixing(self) -> np.ndarray:
        """From the kernel's fields to the weights."""
        fields, weights = self._structure.fields, self.weights
        mixing = np.zeros((fields.time + 1, len(weights)))
        mixing[fields.integrals] = -weights.mixing
        mixing[fields.jumps] = weights.mixing[~weights.counted]
        mixing[fields.firings.start + weights.channels[weights.counted]] = weights.mixing[weights.counted]
        return mixing

    def _tables_for(self, work: np.ndarray) -> tuple[Structure, np.ndarray]:
        """Tables that reach past these counts; past any sensible length, a kernel that needs none."""
        structure = self._structure
        largest = max((work[count].max() for _, count in structure.tables), default=0)
        if largest >= _LONGEST_TABLE / 2:
            return replace(structure, tables=()), np.zeros((0, 0))
        tables = self._tables
        if tables is None or tables.shape[1] <= largest:
            counts = np.broadcast_to(
                np.arange(max(256, 2 * largest), dtype=float),
                (structure.variables, int(max(256, 2 * largest))),
            )
            tables = self._tables = replace(
                self._program, outputs=tuple(step for step, _ in structure.tables)
            )(counts)
        return structure, tables

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        return self._run(starts, start, times, None, False)

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        return self._run(
            starts,
            start,
            np.broadcast_to(start, (len(starts), len(strides))),
            strides.astype(np.int64),
            preaverage,
        )

    def _run(
        self,
        starts: np.ndarray,
        start: float,
        times: np.ndarray,
        strides: np.ndarray | None,
        preaverage: bool,
    ) -> Samples:
        fields, (runs, rows) = self._structure.fields, times.shape
        width = _NARROW if runs <= _NARROW else self.lanes
        # Spare lanes repeat the last run's start, and are dropped.
        lanes = np.minimum(np.arange(-(-runs // width) * width), runs - 1).reshape(-1, width)
        work = np.zeros((len(lanes), fields.time + 1, width))
        work[:, : fields.state.stop], work[:, fields.time] = starts[lanes].transpose(0, 2, 1), start
        random = np.ascontiguousarray(self._random_state(len(lanes), width).transpose(1, 0, 2))
        stops = np.ascontiguousarray(times[lanes].transpose(0, 2, 1)) if strides is None else strides
        out, control = np.empty((len(lanes), rows, *work.shape[1:])), np.zeros(5, dtype=np.int64)
        structure, tables = self._tables_for(starts.T)
        kernel = _kernel(structure, width, strides is not None, preaverage)
        constants, controls = self._program.constants.ctypes.data, control.ctypes.data
        places = [(a.ctypes.data, a.strides[0] * (a is not strides)) for a in (work, random, stops, out)]
        for block in range(len(lanes)):
            here, seeds, until, into = (first + block * stride for first, stride in places)
            control[:] = 0
            while True:
                control[ROWS], control[FUEL], control[TABLE_LENGTH] = (
                    rows,
                    _STEPS_BETWEEN_CHECKS,
                    tables.shape[1],
                )
                kernel(here, seeds, constants, tables.ctypes.data, controls, until, into)
                if control[ROW] == rows:
                    break
                for state in work[block, : fields.state.stop].T:
                    self.check(state, start)
                self._quota.check(self._events + work[block, fields.firings].sum() * min(1, runs / width))
                structure, tables = self._tables_for(work[block])
                kernel = _kernel(structure, width, strides is not None, preaverage)
        firings = (
            work[:, fields.firings].transpose(0, 2, 1).reshape(-1, len(fields.firings))[:runs].sum(axis=0)
        )
        self._events += firings.sum()
        self._quota.check(self._events)
        states = (
            out[:, :, : fields.state.stop]
            .transpose(2, 0, 3, 1)
            .reshape(fields.state.stop, -1, rows)[:, :runs]
        )
        weights = (self._mixing.T @ out).transpose(0, 3, 1, 2).reshape(lanes.size, rows, -1)[:runs]
        return Samples(times, states, weights, firings)
