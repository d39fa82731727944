"""The COPASI engine. See "The integral" in docs/method.md.

The exact route records the state after every firing, and serves any parameter. Rate constants have a
faster one, unbiased on any grid: the integral in a weight is read off the propensity at one uniformly
random time in each short interval (a probe) or, for a channel that fires in bursts between those, off a
shadow.
"""

import copy
import math
from collections import OrderedDict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.core.tolerances import TINY
from ghostsens.engines.copasi.bindings import DIRECT, LARGEST_SEED, Stepper
from ghostsens.engines.copasi.runs import RecordedRun, Run
from ghostsens.engines.simulator import ENGINE_LOCK, Quota, Simulator, StrideSimulator
from ghostsens.ghosts import driven
from ghostsens.model.algebra import ZERO, Choose, Condition, Floor, fold, nodes_in
from ghostsens.model.network import Network
from ghostsens.model.timing.event_runner import at_random
from ghostsens.model.twin import Twin
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Term, Weights, best_shadow_rate

_KEPT_MODELS = 3  # in one process: loading one takes up to a second, and keeping one takes memory
_TABLE_BYTES = 8_000_000  # runs on a grid go in batches, whose record is about this large

_FIRINGS_BETWEEN_PROBES = 32  # more would be faster, and add more noise
_FEWEST_FIRINGS_IN_A_ROW = 4  # a grid stops twice for each row, so with fewer it saves little
_MOST_PROBED_CELLS = 1_000_000  # in one run, to bound its memory
_CELLS_PER_CHANNEL = 3  # that a probe takes beside the state: a ghost, a shadow and a propensity
_SPACING_MARGIN = 1.001  # so that rounding does not put two probes into an interval made for one
_TRIAL_FIRINGS = 20_000  # more would measure the noise better, and delay the start
_TRIAL_SEED = 1  # fixed, so that the trial brings no chance of its own into a seeded result
_TOLERATED_NOISE = 1.0  # the variance that a shadow would add instead

# Rough costs of one firing, in nanoseconds.
_FIRING_NS = 100
_FIRING_NS_PER_CHANNEL = 2.5
_SHADOW_FACTOR = 1.5  # shadows fire too
_TWIN_FACTOR = 2.2  # each of its laws holds those of both copies
_RECORDING_NS = 350
_RECORDING_NS_PER_CHANNEL = 12
_RECORDING_NS_PER_TERM = 15
_REFRESH_NS = 10_000
_LOADING_SECONDS = 1.2e-5  # times the square of the number of reactions

_steppers: OrderedDict[tuple[str, str], Stepper] = OrderedDict()  # the one used last comes last


def _stepper(sbml: str, method: str, seconds: float, quota: Quota) -> Stepper:
    """The model in COPASI, which is loaded unless this process has used it lately."""
    key = (sbml, method)
    if key not in _steppers:
        quota.check_room_for(seconds)  # nothing can interrupt the loading
        _steppers[key] = Stepper(sbml, method)
        if len(_steppers) > _KEPT_MODELS:
            _, oldest = _steppers.popitem(last=False)
            oldest.close()
    _steppers.move_to_end(key)
    return _steppers[key]


class _ProbeGrid(NamedTuple):
    """The times at which some runs stop: for each row its probes, and then the row itself."""

    stops: np.ndarray  # [run, stop], in time
    row_stops: np.ndarray  # [row]: which stop it is
    probe_stops: np.ndarray  # [probe]: which stop it is
    last_probes: np.ndarray  # [row]: the last probe before it
    widths: np.ndarray  # [run, probe]: the length of the interval that a probe stands for


def _random_grid(
    start: float, times: np.ndarray, probes: np.ndarray, random: np.random.Generator
) -> _ProbeGrid:
    """Cuts the time before each row into equal intervals, and puts a probe somewhere in each.

    Args:
        times: [run, row].
        probes: How many come before each row, [row].
    """
    row_stops = np.cumsum(probes + 1) - 1
    next_row = np.repeat(np.arange(len(probes)), probes)  # [probe]
    probe_stops = np.arange(len(next_row)) + next_row
    widths = np.diff(times, axis=1, prepend=start)[:, next_row] / probes[next_row]
    widths_to_the_row = row_stops[next_row] - probe_stops - random.random(widths.shape)

    stops = np.empty((len(times), row_stops[-1] + 1))
    stops[:, row_stops] = times
    stops[:, probe_stops] = times[:, next_row] - widths * widths_to_the_row
    last_probes = np.cumsum(probes) - 1
    return _ProbeGrid(stops, row_stops, probe_stops, last_probes, widths)


class CopasiSimulator(StrideSimulator):
    """Simulates with one of COPASI's methods. `Simulator` documents what it overrides.

    Attributes:
        method: One of `bindings.METHODS`.
        sbml: The model that COPASI gets.
        probe_spacing: The longest interval for one probe, in time. None on the exact route.
        shadows: For each channel with a shadow, the shadow's rate as a multiple of the channel's.
        refresh_always: Whether COPASI must be made to read the state anew after every firing.
    """

    row_cost = 1.2e-6
    slowed_by_general_weights = True
    is_for_pairs = False

    def __init__(self, network: Network, weights: Weights, method: str = DIRECT) -> None:
        super().__init__(network, weights)
        laws = [fold(channel.propensity, network.constants) for channel in network.channels]
        if method != DIRECT and (
            network.events or any(nodes_in(law, Condition, Choose, Floor) for law in laws)
        ):
            raise GhostsensError(
                "COPASI's Gibson-Bruck method takes neither events nor piecewise laws. Use "
                "--algorithm direct."
            )
        self.method = method
        self.probe_spacing: float | None = None
        self.shadows: dict[int, float] = {}
        self.sbml = driven.driven_model(network, watch=method == DIRECT, shadows={})

        # COPASI notices a floor only when it moves by one.
        triggers = [event.trigger for event in network.events]
        floors = set().union(*(nodes_in(expr, Floor) for expr in laws + triggers))
        self.refresh_always = any(network.positions_in(floor) for floor in floors)
        self._run: Run | None = None

    def __getstate__(self) -> dict[str, object]:
        # A run points into the memory of this process's COPASI.
        return {**self.__dict__, "_run": None}

    @property
    def every_firing(self) -> bool:
        """Whether COPASI stops after each firing, and not only at rows and probes."""
        # Without watching events, only our own loop can stop a Gibson-Bruck run that explodes.
        return self.method != DIRECT or self.refresh_always or (self.exact and bool(self.weights.terms))

    @property
    def route(self) -> str:
        if self.exact:
            return "exact"
        return "random times and shadows" if self.shadows else "random times"

    @property
    def firing_cost(self) -> float:
        channels = len(self.network.channels)
        terms = len(self.weights.terms)
        nanoseconds = _FIRING_NS + _FIRING_NS_PER_CHANNEL * channels
        if self.shadows:
            nanoseconds *= _SHADOW_FACTOR
        if self.is_for_pairs:
            nanoseconds *= _TWIN_FACTOR
        if self.every_firing:
            nanoseconds += _RECORDING_NS + _RECORDING_NS_PER_CHANNEL * channels
            nanoseconds += _RECORDING_NS_PER_TERM * terms
        if self.refresh_always:
            nanoseconds += _REFRESH_NS
        return 1e-9 * nanoseconds

    def with_weights(self, weights: Weights) -> "CopasiSimulator":
        other = self.on_a_grid(probe_spacing=None, shadows={})
        other.weights = weights
        return other

    def for_pairs(self, twin: Twin) -> "CopasiSimulator":
        # Only with the direct method's events are the values of the parameters a part of COPASI's state.
        simulator = CopasiSimulator(twin.network, Weights.of(twin.network, []), DIRECT)
        simulator.is_for_pairs = True
        return simulator

    def on_a_grid(self, probe_spacing: float | None, shadows: dict[int, float]) -> "CopasiSimulator":
        """The variant that gets its integrals from probes and shadows, for counted terms. None is no grid."""
        other = copy.copy(self)
        other.exact = probe_spacing is None
        other.probe_spacing = probe_spacing
        other.shadows = shadows
        if shadows != self.shadows:
            other.sbml = driven.driven_model(self.network, watch=self.method == DIRECT, shadows=shadows)
        return other

    def tuned(
        self, starts: np.ndarray, start: float, duration: float, firings: float, rows: int, quota: Quota
    ) -> Simulator:
        only_counted_terms = self.weights.terms and self.weights.counted.all()
        can_skip_firings = self.method == DIRECT and not self.refresh_always
        if not (only_counted_terms and can_skip_firings) or firings < _FEWEST_FIRINGS_IN_A_ROW * rows:
            return self

        cells_per_probe = len(self.network.state) + _CELLS_PER_CHANNEL * len(self.network.channels)
        most_probes = _MOST_PROBED_CELLS / cells_per_probe
        probes = max(rows, round(min(firings / _FIRINGS_BETWEEN_PROBES, most_probes)))

        trial_runs = math.ceil(_TRIAL_FIRINGS / firings)
        trial_starts = np.resize(starts, (trial_runs, starts.shape[1]))
        noise, shares = self._probe_noise(trial_starts, start, duration, probes, quota)
        bursty = self.weights.channels[noise > _TOLERATED_NOISE]
        shadow_rate = best_shadow_rate(shares[bursty].sum())
        return self.on_a_grid(
            probe_spacing=_SPACING_MARGIN * duration / probes,
            shadows=dict.fromkeys(bursty.tolist(), shadow_rate),
        )

    def _probe_noise(
        self, starts: np.ndarray, start: float, duration: float, probes: int, quota: Quota
    ) -> tuple[np.ndarray, np.ndarray]:
        """Measures in an exact trial how much noise so many probes would add.

        In an interval of width h, a probe of the propensity a adds the variance h ∫a² dt - (∫a dt)². The
        variance of the exact term is ∫a dt.

        Returns:
            The added variance over that of the exact term, [term]; and the share of the firings, [channel].
        """
        # A term without a jump is minus the integral of its rate.
        terms = [Term(term.channel, ZERO, term.rate) for term in self.weights.terms]
        terms += [Term(term.channel, ZERO, term.rate**2) for term in self.weights.terms]
        trial = self.with_weights(Weights(self.network, tuple(terms), -np.eye(len(terms))))
        ends = start + duration * np.arange(1, probes + 1) / probes
        with ENGINE_LOCK:
            trial.begin(_TRIAL_SEED, quota)
            samples = trial.sample(starts, start, np.tile(ends, (len(starts), 1)))

        gains = np.diff(samples.weights, axis=1, prepend=0)
        integrals, squares = np.split(gains, 2, axis=2)  # [run, interval, term]
        added_variance = (squares * duration / probes - integrals**2).sum(axis=(0, 1))
        own_variance = TINY + integrals.sum(axis=(0, 1))
        return added_variance / own_variance, samples.firings / max(samples.total_firings, 1)

    def begin(self, seed: int, quota: Quota) -> None:
        loading_seconds = _LOADING_SECONDS * (len(self.network.channels) + len(self.shadows)) ** 2
        stepper = _stepper(self.sbml, self.method, loading_seconds, quota)
        stepper.begin(1 + seed % LARGEST_SEED, self.every_firing)
        self._random = np.random.default_rng(seed)
        kind = RecordedRun if self.every_firing else Run
        self._run = kind(self, stepper, quota, self.refresh_always, at_random(self._random))

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        assert isinstance(self._run, RecordedRun)
        return self._run.sample_steps(starts, start, strides, preaverage)

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        run = self._run
        assert run is not None
        if isinstance(run, RecordedRun):
            return run.sample(starts, start, times)

        probes = self._probes_before_rows(start, times)
        bytes_per_run = len(run.stepper.row) * int((probes + 1).sum())
        batch_size = max(1, _TABLE_BYTES // bytes_per_run)
        batches = []
        for first in range(0, len(starts), batch_size):
            batch = slice(first, first + batch_size)
            batches.append(self._sample_on_a_grid(run, starts[batch], start, times[batch], probes))
        joined = Samples.joined(batches)
        return replace(joined, firings=joined.firings.sum(axis=0))

    def _probes_before_rows(self, start: float, times: np.ndarray) -> np.ndarray:
        """How many probes come between each row and the one before it, [row]."""
        if self.probe_spacing is None:  # there are no weights to sum
            return np.zeros(times.shape[1], dtype=int)
        lengths = np.diff(times, axis=1, prepend=start).mean(axis=0)
        return np.maximum(np.ceil(lengths / self.probe_spacing), 1).astype(int)

    def _sample_on_a_grid(
        self, run: Run, starts: np.ndarray, start: float, times: np.ndarray, probes: np.ndarray
    ) -> Samples:
        grid = _random_grid(start, times, probes, self._random)
        table = run.visit(starts, start, grid.stops).reshape(*grid.stops.shape, -1)  # [run, stop, column]
        states = np.moveaxis(table[:, grid.row_stops[:, None], run.state_columns], 2, 0)
        if probes.any():
            integrals = self._probed_integrals(run, grid, table)
            weights = self.weights.mixed(self._ghosts_less_shadows(run, grid, table)) - integrals
        else:
            weights = np.zeros((*times.shape, len(self.weights)))
        firings = table[:, -1, run.ghost_columns].sum(axis=0)
        run.count(firings.sum())
        return Samples(times=times, states=states, weights=weights, firings=firings)

    def _probed_integrals(self, run: Run, grid: _ProbeGrid, table: np.ndarray) -> np.ndarray:
        """What the terms without a shadow bring to the integral in each weight, [run, row, weight]."""
        columns = [*run.state_columns, run.clock_column]
        at_probes = table[:, grid.probe_stops[:, None], columns]  # [run, probe, column]
        by_column = at_probes.reshape(grid.widths.size, -1).T.copy()  # [column, run and probe]
        states = by_column[:-1]
        clocks = by_column[-1]
        propensities = self.network.propensities(states, clocks)
        check_states(self.network, states, propensities)

        probed = ~np.isin(self.weights.channels, list(self.shadows))  # [term]
        term_areas = propensities[self.weights.channels[probed]] * grid.widths.ravel()
        areas = term_areas.T @ self.weights.mixing[probed]  # [run and probe, weight]
        return areas.reshape(*grid.widths.shape, -1).cumsum(axis=1)[:, grid.last_probes]

    def _ghosts_less_shadows(self, run: Run, grid: _ProbeGrid, table: np.ndarray) -> np.ndarray:
        """The firings of each term's channel, less the integral if a shadow gives it, [run, row, term]."""
        ghosts = table[:, grid.row_stops[:, None], run.ghost_columns[self.weights.channels]]
        for term, channel in enumerate(self.weights.channels.tolist()):
            if channel in self.shadows:
                shadow = table[:, grid.row_stops, run.stepper.columns[driven.shadow_id(channel)]]
                ghosts[:, :, term] -= shadow / self.shadows[channel]
        return ghosts
