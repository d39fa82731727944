"""A few runs that show whether a model can be simulated, at what cost, and whether noise moves its means."""

from dataclasses import dataclass

import numpy as np

from ghostsens.engine_table import NATIVE, EngineChoice
from ghostsens.engines.simulator import ENGINE_LOCK, Overrun, Quota
from ghostsens.model.network import Network
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights
from ghostsens.preparation import able_engine
from ghostsens.solvers.ode.rate_equations import RateEquations

# About a second of work.
_TRIAL_RUNS = 32
_TRIAL_FIRINGS = 1e6  # in all
_TRIAL_ROWS = 16
# A species keeps its mean if that is within so many errors and this share of its peak; and so many must.
_TOLERATED_ERRORS = 3
_TOLERATED_SHIFT = 0.25
_KEEPING_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class Trial:
    firings: float  # in one run
    keeps_the_means: bool | None  # None if a run is too long to try


def try_briefly(network: Network, choice: EngineChoice, duration: float) -> Trial:
    """A few runs beside the rate equations. Raises GhostsensError if one goes wrong."""
    times = np.linspace(0, duration or 1.0, _TRIAL_ROWS + 1)[1:]
    course = RateEquations(network).rough_solution(times.tolist())
    choice, _ = able_engine(choice, network)
    if choice.chosen.simulator is None or len(network.channels) > choice.chosen.most_channels:
        choice = EngineChoice(engine=NATIVE.name)
    simulator = choice.simulator(network, Weights.of(network, []))
    firings = float(course.firings[-1] * times[-1] / (course.times[-1] or times[-1]))
    runs = int(np.clip(_TRIAL_FIRINGS / 2 / max(firings, 1), 1, _TRIAL_RUNS))
    starts = simulator.timetable.draw_starts(runs, np.random.default_rng(1))
    try:
        with ENGINE_LOCK:
            simulator.begin(1, Quota(firings=_TRIAL_FIRINGS))
            samples = simulator.sample(starts, 0.0, np.tile(times, (runs, 1)))
    except Overrun:
        return Trial(firings=max(firings, _TRIAL_FIRINGS / runs), keeps_the_means=None)
    states = samples.states.reshape(len(network.state), -1)
    check_states(network, states, network.propensities(states, samples.times.ravel()))
    if firings > _TRIAL_FIRINGS:  # the run ended only because it was unusually short, as one that dies out is
        return Trial(firings=firings, keeps_the_means=None)

    # Means over the whole run, since an oscillator's runs drift out of phase.
    species = len(network.species)
    averages = samples.states[:species].mean(axis=2)  # [species, run]
    expected = course.at(times)[:, :species].mean(axis=0)
    noise = np.sqrt((averages.var(axis=1) + np.minimum(np.abs(expected), 1)) / runs)
    tolerated = _TOLERATED_ERRORS * noise + _TOLERATED_SHIFT * np.abs(course.states[:, :species]).max(axis=0)
    is_kept = np.abs(averages.mean(axis=1) - expected) <= tolerated
    keeps_the_means = bool(is_kept.sum() >= _KEEPING_SHARE * species)
    return Trial(firings=max(firings, samples.total_firings / runs), keeps_the_means=keeps_the_means)
