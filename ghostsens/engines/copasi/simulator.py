"""The COPASI engine.

The exact route records the state after every firing, and serves any parameter. Rate constants have a
faster one, unbiased on any grid: the integral in a weight is read off the propensity at one uniformly
random time in each short interval or, for a channel that fires in bursts between those, off a shadow.
"""

import copy
import math
from collections import OrderedDict

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.engines.copasi.bindings import LARGEST_SEED, Stepper
from ghostsens.engines.copasi.runs import RecordedRun, Run
from ghostsens.engines.simulator import ENGINE_LOCK, Quota, Simulator
from ghostsens.ghosts import driven
from ghostsens.model.algebra import ZERO, Choose, Condition, Floor, fold
from ghostsens.model.event_runner import at_random
from ghostsens.model.network import Network
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Term, Weights, best_shadow_rate

_TABLE_BYTES = 8_000_000
_EVENTS_BETWEEN_PROBES = 32
_MOST_PROBED_CELLS = 1_000_000  # in one run
_TRIAL_EVENTS = 20_000
_TOLERATED_NOISE = 1.0  # the variance that a shadow would add instead

_steppers: OrderedDict[tuple[str, str], Stepper] = OrderedDict()


def _stepper(sbml: str, method: str) -> Stepper:
    """Loading takes up to a second, so a process keeps its last few models."""
    if (sbml, method) not in _steppers:
        _steppers[sbml, method] = Stepper(sbml, method)
        if len(_steppers) > 3:
            _steppers.popitem(last=False)[1].close()
    _steppers.move_to_end((sbml, method))
    return _steppers[sbml, method]


class CopasiSimulator(Simulator):
    row_cost = 1.2e-6

    def __init__(self, network: Network, weights: Weights, method: str = "direct") -> None:
        super().__init__(network, weights)
        laws = [fold(channel.propensity, network.constants) for channel in network.channels]
        if method != "direct" and (
            network.events or any(law.atoms(Condition, Choose, Floor) for law in laws)
        ):
            raise GhostsensError(
                "COPASI's Gibson-Bruck method takes neither events nor piecewise laws. Use "
                "--algorithm direct."
            )
        self.method = method
        self.sbml = driven.driven_model(network, method == "direct", {})
        self.shadows: dict[int, float] = {}
        # COPASI notices a floor only when it moves by one.
        floors = [f for expr in [*laws, *(e.trigger for e in network.events)] for f in expr.atoms(Floor)]
        self.refresh_always = any(map(network.positions_in, floors))
        self.probe_spacing: float | None = None
        self._run: Run | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_run": None}

    @property
    def every_firing(self) -> bool:
        # Without watching events, only our own loop can stop a Gibson-Bruck run that explodes.
        return self.method != "direct" or self.refresh_always or (self.exact and len(self.weights) > 0)

    @property
    def event_cost(self) -> float:
        channels = len(self.network.channels)
        recording = 350 + 12 * channels + 15 * len(self.weights.terms) if self.every_firing else 0
        return 1e-9 * (
            (100 + 2.5 * channels) * (1.5 if self.shadows else 1) + recording + 10_000 * self.refresh_always
        )

    def with_weights(self, weights: Weights) -> "CopasiSimulator":
        return self._variant(weights, None, {})

    def on_a_grid(self, probe_spacing: float, shadows: dict[int, float]) -> "CopasiSimulator":
        return self._variant(self.weights, probe_spacing, shadows)

    def _variant(
        self, weights: Weights, probe_spacing: float | None, shadows: dict[int, float]
    ) -> "CopasiSimulator":
        other = copy.copy(self)
        other.weights, other.exact, other.probe_spacing, other.shadows = (
            weights,
            probe_spacing is None,
            probe_spacing,
            shadows,
        )
        if shadows != self.shadows:
            other.sbml = driven.driven_model(self.network, self.method == "direct", shadows)
        return other

    @property
    def route(self) -> str:
        return "exact" if self.exact else "random times and shadows" if self.shadows else "random times"

    def tuned(
        self,
        starts: np.ndarray,
        start: float,
        duration: float,
        events: float,
        rows: int,
        quota: Quota,
    ) -> Simulator:
        usable = self.weights.counted.all() and self.weights.terms and self.method == "direct"
        if not usable or self.refresh_always or events < 4 * rows:
            return self
        width = len(self.network.state) + 3 * len(self.network.channels)
        probes = max(rows, round(min(events / _EVENTS_BETWEEN_PROBES, _MOST_PROBED_CELLS / width)))
        runs = np.resize(starts, (math.ceil(_TRIAL_EVENTS / events), starts.shape[1]))
        noise, shares = self._probe_noise(runs, start, duration, probes, quota)
        bursty = self.weights.channels[noise > _TOLERATED_NOISE]
        shadows = dict.fromkeys(bursty.tolist(), best_shadow_rate(shares[bursty].sum()))
        # A hair more, so that rounding does not put two probes into an interval made for one.
        return self.on_a_grid(1.001 * duration / probes, shadows)

    def _probe_noise(
        self, starts: np.ndarray, start: float, duration: float, probes: int, quota: Quota
    ) -> tuple[np.ndarray, np.ndarray]:
        """From an exact trial: the variance that random times would add to each term, in units of its own,
        and each channel's share of the events."""
        terms = [Term(term.channel, ZERO, term.rate**n) for n in (1, 2) for term in self.weights.terms]
        trial = self.with_weights(Weights(self.network, tuple(terms), -np.eye(len(terms))))
        times = np.tile(start + duration * np.arange(1, probes + 1) / probes, (len(starts), 1))
        with ENGINE_LOCK:
            trial.begin(1, quota)
            samples = trial.sample(starts, start, times)
        integrals, squares = np.split(np.diff(samples.weights, axis=1, prepend=0), 2, axis=2)
        added = (squares * duration / probes - integrals**2).sum(axis=(0, 1))
        return added / (1e-300 + integrals.sum(axis=(0, 1))), samples.firings / max(samples.events, 1)

    def begin(self, seed: int, quota: Quota) -> None:
        stepper = _stepper(self.sbml, self.method)
        stepper.begin(1 + seed % LARGEST_SEED, self.every_firing)
        self._random = np.random.default_rng(seed)
        kind = RecordedRun if self.every_firing else Run
        self._run = kind(self, stepper, quota, self.refresh_always, at_random(self._random))

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        assert self._run is not None
        if isinstance(self._run, RecordedRun):
            return self._run.sample(starts, start, times)
        lengths = np.diff(times, axis=1, prepend=start)
        probes = np.zeros(times.shape[1], dtype=int)
        if self.probe_spacing is not None:
            probes = np.maximum(np.ceil(lengths.mean(axis=0) / self.probe_spacing), 1).astype(int)
        size = max(1, _TABLE_BYTES // (len(self._run.stepper.row) * int((probes + 1).sum())))
        parts = [
            self._sample_grid(starts[i : i + size], start, times[i : i + size], probes)
            for i in range(0, len(starts), size)
        ]
        states, weights, firings = zip(*parts, strict=True)
        return Samples(
            times, np.concatenate(states, axis=1), np.concatenate(weights), np.sum(firings, axis=0)
        )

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
        stops[:, slots] = times[:, interval] - widths * (
            outputs[interval] - slots - self._random.random(widths.shape)
        )
        table = run.visit(starts, start, stops).reshape(*stops.shape, -1)
        states = np.moveaxis(table[:, outputs[:, None], run.state_columns], 2, 0)
        weights = np.zeros((*times.shape, len(self.weights)))
        if len(interval):
            probed = (
                table[:, slots[:, None], [*run.state_columns, run.clock_column]]
                .reshape(widths.size, -1)
                .T.copy()
            )
            propensities = self.network.propensities(probed[:-1], probed[-1])
            check_states(self.network, probed[:-1], propensities)
            shadowed = np.isin(self.weights.channels, list(self.shadows))
            areas = (propensities[self.weights.channels[~shadowed]] * widths.ravel()).T @ self.weights.mixing[
                ~shadowed
            ]
            integrals = areas.reshape(*widths.shape, -1).cumsum(axis=1)[:, np.cumsum(probes) - 1]
            ghosts = table[:, outputs[:, None], run.ghost_columns[self.weights.channels]]
            for term, channel in zip(
                np.flatnonzero(shadowed), self.weights.channels[shadowed].tolist(), strict=True
            ):
                ghosts[:, :, term] -= (
                    table[:, outputs, run.stepper.columns[driven.shadow_id(channel)]] / self.shadows[channel]
                )
            weights = ghosts @ self.weights.mixing - integrals
        firings = table[:, -1, run.ghost_columns].sum(axis=0)
        run.count(firings.sum())
        return states, weights, firings

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        assert isinstance(self._run, RecordedRun)
        return self._run.sample_steps(starts, start, strides, preaverage)
