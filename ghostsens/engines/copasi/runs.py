"""Stepping COPASI through runs, and running the model's events on the way.

COPASI's whole state is one row of numbers, whose columns ghosts/driven.py describes. A step of COPASI costs
about as much as a few Python calls, so the loops around `step` use local names and call nothing else.
"""

import math

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.engines.copasi.bindings import Stepper
from ghostsens.engines.ledger import term_increments
from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.ghosts import driven
from ghostsens.model.timing.event_runner import Chance
from ghostsens.model.timing.stepping import reach, start_of_moment

# COPASI hands back now and then, so that a run that explodes can be stopped. This many firings come between
# two such checks if the last channel alone fires, and more otherwise.
_FIRINGS_BETWEEN_CHECKS = 200_000
# A record is turned into weights at this size, which trades memory against the fixed cost of doing so.
_BUFFER_BYTES = 1_000_000
_FEWEST_BUFFERED_ROWS = 2048  # for a model with wide rows
_ROWS_BETWEEN_SIZE_CHECKS = 1024  # to keep that check out of the innermost loop
_FOREVER = 1e250  # a step of this duration only ends early, unless nothing can fire


class Run:
    """Takes COPASI from one time to the next, and runs the model's events on the way.

    It is a `stepping.Process`, and serves for one run after another.

    Attributes:
        state_columns: The place in a row of each variable.
        ghost_columns: The place of each channel's count of firings.
        clock_column: The place of the time as the laws see it, which only `settle` moves.
    """

    def __init__(
        self, simulator: Simulator, stepper: Stepper, quota: Quota, refresh_always: bool, chance: Chance
    ) -> None:
        """With `refresh_always`, a recorded run settles after every firing, not only when COPASI asks."""
        network = simulator.network
        self.stepper = stepper
        self._simulator = simulator
        self._network = network
        self._timetable = simulator.timetable
        self._quota = quota
        self._refresh_always = refresh_always
        self._chance = chance

        columns = stepper.columns
        self.state_columns = np.array([columns[driven.state_id(i)] for i in range(len(network.state))])
        self.ghost_columns = np.array([columns[driven.ghost_id(i)] for i in range(len(network.channels))])
        self.clock_column = columns[driven.CLOCK]
        self._code_column = columns[driven.CODE]
        self._limit_column = columns[driven.LIMIT]
        # A firing adds at most the number of channels to the code. The half keeps it off its limit.
        self._code_between_checks = _FIRINGS_BETWEEN_CHECKS * len(network.channels) + 0.5
        self._values = np.frombuffer(stepper.row)  # a view, which follows COPASI

        self.next_step = math.inf
        self._triggers = np.zeros(0)  # [event], as last seen
        self._charged = 0.0

    def count(self, firings: float) -> None:
        """Charges firings to the quota, which raises if it is used up."""
        self._charged += firings
        self._quota.check(self._charged)

    def visit(self, starts: np.ndarray, start: float, stops: np.ndarray) -> np.ndarray:
        """COPASI's row at each stop of each run, as a flat array in the order [run, stop, column].

        Args:
            starts: [run, variable], at the time `start`.
            stops: Times, [run, stop].
        """
        step = self.stepper.step
        now = self.stepper.clock
        row = self.stepper.row
        rows = bytearray()
        for first_row, times in zip(self._first_rows(starts, start), stops.tolist(), strict=True):
            self._start_run(first_row, start)
            # Before this time, and while no trigger changes, `reach` comes down to one step of COPASI.
            barrier = start_of_moment(self.next_step)
            for time in times:
                if time >= barrier:
                    reach(self, time)
                    barrier = start_of_moment(self.next_step)
                elif step(time - now[0]):
                    self.settle(self._clock)
                    reach(self, time)
                    barrier = start_of_moment(self.next_step)
                rows += row
        return np.frombuffer(rows)

    def advance(self, time: float) -> None:
        stepper = self.stepper
        while stepper.step(min(time, self.next_step) - stepper.clock[0]):
            self.settle(self._clock)

    def settle_at(self, moment: float) -> None:
        if self._network.events:
            self.settle(max(moment, self._clock), find_next_step=False)

    def begin_stretch(self, clock: float) -> None:
        self.settle(clock)

    def settle(self, clock: float, find_next_step: bool = True) -> None:
        """Runs the events that are due, and starts COPASI again from the state that they leave.

        Args:
            clock: The time that laws and triggers are to see, unless COPASI is already past it.
        """
        row = self._values.copy()
        state = row[self.state_columns]
        if row[self._code_column] > row[self._limit_column] or state.min() < 0:
            self._simulator.check(state, clock)
            self._quota.check(self._charged + row[self.ghost_columns].sum())
            row[self._limit_column] = row[self._code_column] + self._code_between_checks

        clock = max(clock, row[self.stepper.time_column])
        timetable = self._timetable
        if self._network.events:
            before = self._triggers
            self._triggers = timetable.triggers.at(state, clock)
            if (self._triggers > before).any():
                state = timetable.events.settle(state, clock, before, self._chance)
                row[self.state_columns] = state
                self._triggers = timetable.triggers.at(state, clock)
        if self._network.uses_time and find_next_step:
            self.next_step = timetable.next_step(state, clock)
        self._quota.check(self._charged)  # events and steps can use up the time with few firings

        row[self.clock_column] = clock
        self.stepper.restart(row.tobytes())

    @property
    def _clock(self) -> float:
        return float(self._values[self.clock_column])

    def _first_rows(self, starts: np.ndarray, start: float) -> np.ndarray:
        """[run, column]"""
        rows = np.zeros((len(starts), len(self._values)))
        rows[:, self.state_columns] = starts
        rows[:, self.clock_column] = start
        rows[:, self.stepper.time_column] = start
        rows[:, self._limit_column] = self._code_between_checks
        return rows

    def _start_run(self, row: np.ndarray, start: float) -> None:
        self.stepper.restart(row.tobytes())
        if self._network.events:
            self._triggers = self._timetable.triggers.at(row[self.state_columns], start)
        self.next_step = start if self._network.uses_time else math.inf


class RecordedRun(Run):
    """Keeps the row after every firing, and turns the record into weights before it grows large.

    The rows that are wanted as samples are marked: the first of each run, and one for each output.
    """

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        """See `Simulator.sample`."""
        self._open(preaverage=False)
        for first_row, stops in zip(self._first_rows(starts, start), times.tolist(), strict=True):
            self._start_run(first_row, start)
            for time in stops:
                reach(self, time)
                self._mark()
        return self._close(times)

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        """See `Simulator.sample_steps`."""
        self._open(preaverage)
        step = self.stepper.step
        row = self.stepper.row
        refresh = self._refresh_always
        for first_row in self._first_rows(starts, start):
            self._start_run(first_row, start)
            for stride in strides.tolist():
                for done in range(stride):
                    trigger_changed = step(_FOREVER)
                    self._rows += row
                    if trigger_changed or refresh:
                        self.settle(start)
                    if not done % _ROWS_BETWEEN_SIZE_CHECKS and len(self._rows) > self._capacity:
                        self._flush()
                self._mark()
        return self._close(np.full((len(starts), len(strides)), start))

    def advance(self, time: float) -> None:
        step = self.stepper.step
        now = self.stepper.clock
        row = self.stepper.row
        refresh = self._refresh_always
        while True:
            if len(self._rows) > self._capacity:
                self._flush()
            rows = self._rows
            end = min(time, self.next_step)
            for _ in range(_ROWS_BETWEEN_SIZE_CHECKS):
                left = end - now[0]
                if left <= 0.0:
                    return
                trigger_changed = step(left)
                rows += row
                if trigger_changed or refresh:
                    self.settle(self._clock)
                    break  # the next step may have moved

    def settle(self, clock: float, find_next_step: bool = True) -> None:
        super().settle(clock, find_next_step)
        self._rows += self.stepper.row

    def _start_run(self, row: np.ndarray, start: float) -> None:
        super()._start_run(row, start)
        self._rows += self.stepper.row
        self._mark()

    def _open(self, preaverage: bool) -> None:
        """Begins an empty record."""
        self._preaverage = preaverage
        self._capacity = max(_BUFFER_BYTES, _FEWEST_BUFFERED_ROWS * len(self.stepper.row))
        self._rows = bytearray()
        self._marks: list[int] = []  # where in `_rows` each marked row ends
        self._total = np.zeros(len(self._simulator.weights))  # [weight], over all runs up to the last flush
        self._firings = np.zeros(len(self._network.channels))
        self._marked_states: list[np.ndarray] = []  # [variable, mark] from each flush
        self._marked_totals: list[np.ndarray] = []  # [mark, weight] from each flush

    def _mark(self) -> None:
        self._marks.append(len(self._rows))

    def _flush(self) -> None:
        """Adds the record to the weights, and keeps only its last row, from which the next step starts."""
        row_bytes = len(self.stepper.row)
        table = np.frombuffer(self._rows).reshape(-1, len(self._values))  # [row, column]
        states = table.T[self.state_columns]  # [variable, row]
        # Time and code both run backwards into the next run, which then counts as no step.
        fired = np.diff(table[:, self._code_column]).astype(np.int64) - 1  # [step]: a channel, or negative
        waits = np.diff(table[:, self.stepper.time_column])
        waits[(waits < 0) | (waits > _FOREVER / 2)] = 0
        weights = self._simulator.weights
        clocks = table[:-1, self.clock_column]
        increments = term_increments(  # [term, step]
            weights, states[:, :-1], clocks, None if self._preaverage else waits, fired
        )

        marked_rows = np.array(self._marks, dtype=np.int64) // row_bytes - 1
        cuts = np.union1d(marked_rows, [0, len(fired)])
        gains = weights.mixed(np.add.reduceat(increments, cuts[:-1], axis=1).T)  # between the cuts
        totals = np.cumsum(np.vstack([self._total, gains]), axis=0)  # [cut, weight]
        self._marked_states.append(states[:, marked_rows])
        self._marked_totals.append(totals[np.searchsorted(cuts, marked_rows)])
        self._total = totals[-1]

        firings = np.bincount(fired[fired >= 0], minlength=len(self._firings))
        self._firings += firings
        self._rows = self._rows[-row_bytes:]
        self._marks = []
        self.count(firings.sum())

    def _close(self, times: np.ndarray) -> Samples:
        """The samples at the marked rows, whose times are [run, row]."""
        self._flush()
        runs, outputs = times.shape
        marks = 1 + outputs
        states = np.concatenate(self._marked_states, axis=1).reshape(-1, runs, marks)
        totals = np.concatenate(self._marked_totals).reshape(runs, marks, -1)
        weights = totals[:, 1:] - totals[:, :1]
        return Samples(times=times, states=states[:, :, 1:], weights=weights, firings=self._firings)
