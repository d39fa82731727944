"""The COPASI engine.

Two routes give the integral in a weight. The exact one records the state after every firing. The other,
for rate constants, reads the propensities at one uniformly random time in each short interval: unbiased
on any grid, and used where a trial shows that its noise costs less than recording everything.
"""

import copy
import math
from collections import OrderedDict
from functools import cached_property

import numpy as np

from ..errors import GhostsensError
from ..ghosts import driven
from ..model.algebra import ZERO, Choose, Condition, Floor, fold
from ..model.network import Network
from ..model.timetable import just_after
from ..model.validity import check_states
from ..model.weights import Term, Weights
from ..samples import Samples
from .copasi_api import LARGEST_SEED, Stepper
from .ledger import term_increments
from .simulator import ENGINE_LOCK, Allowance, Simulator

_BUFFER_BYTES = 1_000_000
_EVENTS_BETWEEN_CHECKS = 200_000
_MOST_PROBES = 2048  # in one run
_TOLERATED_NOISE = 1.5  # variance that the random times may add, in units of the weight's own
_FOREVER = 1e250

_steppers: OrderedDict[tuple[str, str], Stepper] = OrderedDict()


def _stepper(sbml: str, method: str) -> Stepper:
    """Loading takes up to a second, so a process keeps its last few models."""
    if (sbml, method) not in _steppers:
        _steppers[sbml, method] = Stepper(sbml, method)
        if len(_steppers) > 2:
            _steppers.popitem(last=False)[1].close()
    _steppers.move_to_end((sbml, method))
    return _steppers[sbml, method]


class CopasiSimulator(Simulator):
    def __init__(self, network: Network, weights: Weights, method: str = "direct") -> None:
        super().__init__(network, weights)
        self.timetable.refuse_continuous_time("COPASI")
        laws = [fold(channel.propensity, network.constants) for channel in network.channels]
        if method != "direct" and (network.events or any(law.atoms(Condition, Choose, Floor) for law in laws)):
            raise GhostsensError(
                "COPASI's Gibson-Bruck method takes neither events nor piecewise laws. Use --algorithm direct."
            )
        self.method = method
        self.sbml = driven.driven_model(network, watch=method == "direct")
        # COPASI notices a floor only when it moves by one.
        floors = [f for expr in [*laws, *(e.trigger for e in network.events)] for f in expr.atoms(Floor)]
        self.refresh_always = any(map(network.positions_in, floors))
        self.probe_spacing: float | None = None
        self._run: _Run | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_run": None}

    @property
    def every_firing(self) -> bool:
        # Without watching events, only our own loop can stop a Gibson-Bruck run that explodes.
        return self.method != "direct" or self.refresh_always or (self.exact and len(self.weights) > 0)

    @property
    def event_cost(self) -> float:
        channels = len(self.network.channels)
        recording = 250 + 8 * channels + 15 * len(self.weights.terms) if self.every_firing else 0
        return 1e-9 * (90 + 2.5 * channels + recording + 10_000 * self.refresh_always)

    def with_weights(self, weights: Weights) -> "CopasiSimulator":
        other = copy.copy(self)
        other.weights, other.exact, other.probe_spacing = weights, True, None
        return other

    def with_probes(self, spacing: float) -> "CopasiSimulator":
        other = copy.copy(self)
        other.exact, other.probe_spacing = False, spacing
        return other

    def tuned(self, starts: np.ndarray, start: float, duration: float, events: float, rows: int, allowance: Allowance) -> Simulator:
        usable = self.weights.counted.all() and self.weights.terms and self.method == "direct"
        if not usable or self.refresh_always or events < 4 * rows:
            return self
        probes = min(max(rows, round(events / 32)), max(rows, _MOST_PROBES))
        runs = np.resize(starts, (math.ceil(20_000 / events), starts.shape[1]))
        noise = self.probe_noise(runs, start, duration, probes, allowance)
        # A hair more, so that rounding does not put two probes into an interval made for one.
        return self.with_probes(1.001 * duration / probes) if noise <= _TOLERATED_NOISE else self

    def probe_noise(self, starts: np.ndarray, start: float, duration: float, probes: int, allowance: Allowance) -> float:
        """The most variance that random times would add to a weight, relatively, from an exact trial."""
        terms = [Term(term.channel, ZERO, term.rate**n) for n in (1, 2) for term in self.weights.terms]
        trial = self.with_weights(Weights(self.network, tuple(terms), -np.eye(len(terms))))
        times = np.tile(start + duration * np.arange(1, probes + 1) / probes, (len(starts), 1))
        with ENGINE_LOCK:
            trial.begin(1, allowance)
            samples = trial.sample(starts, start, times)
        integrals, squares = np.split(np.diff(samples.weights, axis=1, prepend=0), 2, axis=2)
        added = (squares * duration / probes - integrals**2).sum(axis=(0, 1)) @ self.weights.mixing**2
        return float(np.max(added / (1e-300 + integrals.sum(axis=(0, 1)) @ self.weights.mixing**2)))

    def begin(self, seed: int, allowance: Allowance) -> None:
        stepper = _stepper(self.sbml, self.method)
        stepper.begin(1 + seed % LARGEST_SEED, self.every_firing)
        self._run = (_RecordedRun if self.every_firing else _Run)(self, stepper, allowance)
        self._random = np.random.default_rng(seed)

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        assert self._run is not None
        if isinstance(self._run, _RecordedRun):
            return self._run.sample(starts, start, times)
        lengths = np.diff(times, axis=1, prepend=start)
        probes = np.zeros(times.shape[1], dtype=int)
        if self.probe_spacing is not None:
            probes = np.maximum(np.ceil(lengths.mean(axis=0) / self.probe_spacing), 1).astype(int)
        size = max(1, 8 * _BUFFER_BYTES // (len(self._run.stepper.row) * int((probes + 1).sum())))
        parts = [
            self._sample_grid(starts[i : i + size], start, times[i : i + size], probes)
            for i in range(0, len(starts), size)
        ]
        states, weights, firings = zip(*parts, strict=True)
        return Samples(times, np.concatenate(states, axis=1), np.concatenate(weights), np.sum(firings, axis=0))

    def _sample_grid(
        self, starts: np.ndarray, start: float, times: np.ndarray, probes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        run = self._run
        assert run is not None
        outputs = np.cumsum(probes + 1) - 1
        interval = np.repeat(np.arange(len(probes)), probes)
        slots = np.arange(len(interval)) + interval
        widths = np.diff(times, axis=1, prepend=start)[:, interval] / probes[interval]
        stops = np.empty((len(starts), outputs[-1] + 1))
        stops[:, outputs] = times
        stops[:, slots] = times[:, interval] - widths * (outputs[interval] - slots - self._random.random(widths.shape))
        table = run.visit(starts, start, stops).reshape(*stops.shape, -1)
        states = np.moveaxis(table[:, outputs[:, None], run.state_columns], 2, 0)
        weights = np.zeros((*times.shape, len(self.weights)))
        if len(interval):
            probed = table[:, slots[:, None], [*run.state_columns, run.clock_column]].reshape(widths.size, -1).T.copy()
            propensities = self.network.propensities(probed[:-1], probed[-1])
            check_states(self.network, probed[:-1], propensities)
            areas = (propensities[self.weights.channels] * widths.ravel()).T @ self.weights.mixing
            integrals = areas.reshape(*widths.shape, -1).cumsum(axis=1)[:, np.cumsum(probes) - 1]
            ghosts = table[:, outputs[:, None], run.ghost_columns[self.weights.channels]]
            weights = ghosts @ self.weights.mixing - integrals
        firings = table[:, -1, run.ghost_columns].sum(axis=0)
        run.count(firings.sum())
        return states, weights, firings

    def sample_steps(self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool) -> Samples:
        assert isinstance(self._run, _RecordedRun)
        return self._run.sample_steps(starts, start, strides, preaverage)


class _Run:
    """Takes COPASI from one time to the next, and runs the model's events on the way."""

    def __init__(self, simulator: CopasiSimulator, stepper: Stepper, allowance: Allowance) -> None:
        self.simulator, self.stepper, self.allowance = simulator, stepper, allowance
        self.network, self.timetable = simulator.network, simulator.timetable
        columns = stepper.columns
        self.state_columns = np.array([columns[driven.state_id(i)] for i in range(len(self.network.state))])
        self.ghost_columns = np.array([columns[driven.ghost_id(i)] for i in range(len(self.network.channels))])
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
        self.allowance.check(self.events)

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
            self.allowance.check(self.events + row[self.ghost_columns].sum())
            row[self.stepper.columns[driven.LIMIT]] = row[self.code_column] + self._code_between_checks
        clock = max(clock, now)
        if self.network.events:
            row[self.state_columns] = state = self.timetable.settle(state, clock, self.triggers)
            self.triggers = self.timetable.triggers.at(state, clock)
        if self.network.uses_time and look_ahead:
            self.next_step = self.timetable.next_step(state, clock)
            self.allowance.check(self.events)
        row[self.clock_column] = clock
        self.stepper.restart(row.tobytes())


class _RecordedRun(_Run):
    """Keeps the state after every firing, and turns the record into weights before it grows large."""

    def _open(self, preaverage: bool) -> None:
        self._preaverage = preaverage
        self._rows = bytearray()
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
        step, now, row = self.stepper.step, self.stepper.clock, self.stepper.row
        while True:
            if len(self._rows) > _BUFFER_BYTES:
                self._flush()
            rows = self._rows
            for _ in range(1024):
                left = time - now[0]
                if left <= 0:
                    return False
                changed = step(left)
                rows += row
                if changed or self.simulator.refresh_always:
                    return True

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        self._open(preaverage=False)
        for first, stops in zip(self.first_rows(starts, start), times.tolist(), strict=True):
            self.start_run(first, start)
            for time in stops:
                self.reach(time)
                self._mark()
        return self._close(len(starts), times)

    def sample_steps(self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool) -> Samples:
        self._open(preaverage)
        step, row, refresh = self.stepper.step, self.stepper.row, self.simulator.refresh_always
        for first in self.first_rows(starts, start):
            self.start_run(first, start)
            for stride in strides.tolist():
                for done in range(stride):
                    changed = step(_FOREVER)
                    self._rows += row
                    if changed or refresh:
                        self.settle(start)
                    if not done % 1024 and len(self._rows) > _BUFFER_BYTES:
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
        sums = np.zeros((len(weights.terms), len(table)))
        np.cumsum(increments, axis=1, out=sums[:, 1:])
        marks = np.array(self._marks, dtype=np.int64) // width - 1
        self._seen.append((states[:, marks], self._total + sums[:, marks].T @ weights.mixing))
        self._total = self._total + sums[:, -1] @ weights.mixing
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
