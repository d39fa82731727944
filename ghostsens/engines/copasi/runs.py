"""Stepping COPASI through runs, and running the model's events on the way."""

import math
from functools import cached_property

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.copasi.bindings import Stepper
from ghostsens.engines.ledger import term_increments
from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.ghosts import driven
from ghostsens.model.event_runner import Chance
from ghostsens.model.timetable import just_after

_BUFFER_BYTES = 1_000_000
_EVENTS_BETWEEN_CHECKS = 200_000
_FOREVER = 1e250


class Run:
    """Takes COPASI from one time to the next, and runs the model's events on the way."""

    def __init__(
        self,
        simulator: Simulator,
        stepper: Stepper,
        quota: Quota,
        refresh_always: bool,
        chance: Chance,
    ) -> None:
        self.chance = chance
        self.simulator, self.stepper, self.quota = simulator, stepper, quota
        self.refresh_always = refresh_always
        self.network, self.timetable = simulator.network, simulator.timetable
        columns = stepper.columns
        self.state_columns = np.array([columns[driven.state_id(i)] for i in range(len(self.network.state))])
        self.ghost_columns = np.array(
            [columns[driven.ghost_id(i)] for i in range(len(self.network.channels))]
        )
        self.clock_column, self.code_column = columns[driven.CLOCK], columns[driven.CODE]
        self.values = np.frombuffer(stepper.row)
        self.next_step = math.inf
        self.triggers = np.zeros(0)
        self.events = 0.0

    @cached_property
    def _code_between_checks(self) -> float:
        return _EVENTS_BETWEEN_CHECKS * len(self.network.channels) + 0.5

    @property
    def clock(self) -> float:
        return float(self.values[self.clock_column])

    def count(self, events: float) -> None:
        self.events += events
        self.quota.check(self.events)

    def first_rows(self, starts: np.ndarray, start: float) -> np.ndarray:
        rows = np.zeros((len(starts), len(self.values)))
        rows[:, self.state_columns] = starts
        rows[:, [self.clock_column, self.stepper.time_column]] = start
        rows[:, self.stepper.columns[driven.LIMIT]] = self._code_between_checks
        return rows

    def start_run(self, row: np.ndarray, start: float) -> None:
        self.stepper.restart(row.tobytes())
        if self.network.events:
            self.triggers = self.timetable.triggers.at(row[self.state_columns], start)
        self.next_step = start if self.network.uses_time else math.inf

    def visit(self, starts: np.ndarray, start: float, stops: np.ndarray) -> np.ndarray:
        step, now, row = self.stepper.step, self.stepper.clock, self.stepper.row
        rows = bytearray()
        for first, times in zip(self.first_rows(starts, start), stops.tolist(), strict=True):
            self.start_run(first, start)
            barrier = self.next_step * (1 - 1e-12)
            for time in times:
                if time >= barrier:
                    self.reach(time)
                    barrier = self.next_step * (1 - 1e-12)
                elif step(time - now[0]):
                    self.settle(self.clock)
                    self.reach(time)
                    barrier = self.next_step * (1 - 1e-12)
                rows += row
        return np.frombuffer(rows)

    def reach(self, time: float) -> None:
        while True:
            if self.advance(min(time, self.next_step)):
                self.settle(self.clock)
                continue
            moment = self.next_step
            if moment * (1 - 1e-12) > time:
                return
            if self.network.events:
                self.settle(max(moment, self.clock), look_ahead=False)
            if moment * (1 + 1e-12) >= time:
                return  # what comes only after this moment, as with time > 3, is not seen at it
            self.settle(just_after(moment))

    def advance(self, time: float) -> bool:
        """Goes towards the time; true if a trigger changed first."""
        return bool(self.stepper.step(time - self.stepper.clock[0]))

    def settle(self, clock: float, look_ahead: bool = True) -> None:
        row = self.values.copy()
        state, now = row[self.state_columns], row[self.stepper.time_column]
        if row[self.code_column] > row[self.stepper.columns[driven.LIMIT]] or state.min() < 0:
            self.simulator.check(state, clock)
            self.quota.check(self.events + row[self.ghost_columns].sum())
            row[self.stepper.columns[driven.LIMIT]] = row[self.code_column] + self._code_between_checks
        clock = max(clock, now)
        if self.network.events:
            before, self.triggers = self.triggers, self.timetable.triggers.at(state, clock)
            if (self.triggers > before).any():
                row[self.state_columns] = state = self.timetable.events.settle(
                    state, clock, before, self.chance
                )
                self.triggers = self.timetable.triggers.at(state, clock)
        if self.network.uses_time and look_ahead:
            self.next_step = self.timetable.next_step(state, clock)
            self.quota.check(self.events)
        row[self.clock_column] = clock
        self.stepper.restart(row.tobytes())


class RecordedRun(Run):
    """Keeps the state after every firing, and turns the record into weights before it grows large."""

    def _open(self, preaverage: bool) -> None:
        self._preaverage = preaverage
        self._rows, self._capacity = bytearray(), max(_BUFFER_BYTES, 2048 * len(self.stepper.row))
        self._marks: list[int] = []
        self._total = np.zeros(len(self.simulator.weights))
        self._firings = np.zeros(len(self.network.channels))
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def _mark(self) -> None:
        self._marks.append(len(self._rows))

    def start_run(self, row: np.ndarray, start: float) -> None:
        super().start_run(row, start)
        self._rows += self.stepper.row
        self._mark()

    def settle(self, clock: float, look_ahead: bool = True) -> None:
        super().settle(clock, look_ahead)
        self._rows += self.stepper.row

    def advance(self, time: float) -> bool:
        step, now, row, refresh = self.stepper.step, self.stepper.clock, self.stepper.row, self.refresh_always
        while True:
            if len(self._rows) > self._capacity:
                self._flush()
            rows = self._rows
            for _ in range(1024):
                if (left := time - now[0]) <= 0.0:
                    return False
                changed = step(left)
                rows += row
                if changed or refresh:
                    return True

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        self._open(preaverage=False)
        for first, stops in zip(self.first_rows(starts, start), times.tolist(), strict=True):
            self.start_run(first, start)
            for time in stops:
                self.reach(time)
                self._mark()
        return self._close(len(starts), times)

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        self._open(preaverage)
        step, row, refresh = self.stepper.step, self.stepper.row, self.refresh_always
        for first in self.first_rows(starts, start):
            self.start_run(first, start)
            for stride in strides.tolist():
                for done in range(stride):
                    changed = step(_FOREVER)
                    self._rows += row
                    if changed or refresh:
                        self.settle(start)
                    if not done % 1024 and len(self._rows) > self._capacity:
                        self._flush()
                self._mark()
        return self._close(len(starts), np.full((len(starts), len(strides)), start))

    def _flush(self) -> None:
        width = len(self.stepper.row)
        table = np.frombuffer(self._rows).reshape(-1, len(self.values))
        states = table.T[self.state_columns]
        # Time and code both run backwards into the next run, which then counts as no step.
        fired = np.diff(table[:, self.code_column]).astype(np.int64) - 1
        waits = np.diff(table[:, self.stepper.time_column])
        waits[(waits < 0) | (waits > _FOREVER / 2)] = 0
        weights = self.simulator.weights
        increments = term_increments(
            weights, states[:, :-1], table[:-1, self.clock_column], None if self._preaverage else waits, fired
        )
        marks = np.array(self._marks, dtype=np.int64) // width - 1
        cuts = np.union1d(marks, [0, len(fired)])
        gains = np.add.reduceat(increments, cuts[:-1], axis=1).T @ weights.mixing
        sums = np.cumsum(np.vstack([self._total, gains]), axis=0)
        self._seen.append((states[:, marks], sums[np.searchsorted(cuts, marks)]))
        self._total = sums[-1]
        firings = np.bincount(fired[fired >= 0], minlength=len(self._firings))
        self._firings += firings
        self._rows, self._marks = self._rows[-width:], []
        self.count(firings.sum())

    def _close(self, runs: int, times: np.ndarray) -> Samples:
        self._flush()
        rows = times.shape[1] + 1
        states = np.concatenate([seen[0] for seen in self._seen], axis=1).reshape(-1, runs, rows)
        weights = np.concatenate([seen[1] for seen in self._seen]).reshape(runs, rows, -1)
        return Samples(times, states[:, :, 1:], weights[:, 1:] - weights[:, :1], self._firings)
