"""What finite differences of ±5% would cost on the same engine, as core seconds times the squared error.

Both get every advantage: bare runs without weights, no set-up, no allowance for their bias, and for coupled
differences the best split of the work among the parameters.
"""

import time

import numpy as np

from ghostsens.core.settings import Question, Reading
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Quota
from ghostsens.loading.model import open_model
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights
from ghostsens.study.study import Study

STEP = 0.05
SECONDS = 4  # of native pairs, for their variance
TIMED_SECONDS = 1


def sampled(simulator, starts, horizon, seconds, at_once):
    """Final states [variable, run] for about so long, and the seconds per event. `starts` makes so many."""
    simulator.begin(1, Quota())
    simulator.sample(starts(at_once), 0.0, np.full((at_once, 1), 1e-9 * horizon))  # loads or compiles
    began = time.perf_counter()
    batches = []
    while time.perf_counter() - began < seconds:
        batches.append(simulator.sample(starts(at_once), 0.0, np.full((at_once, 1), horizon)))
    events = sum(batch.total_firings for batch in batches)
    states = np.hstack([batch.states[:, :, 0] for batch in batches])
    return states, events / states.shape[1], (time.perf_counter() - began) / events


def costs(model, observable, horizon, engine, table):
    """Of independent runs, and of coupled pairs taken one parameter at a time. `table` is our result."""
    study = Study(open_model(model, Reading()).network, Question(times=(horizon,), observe=(observable,)))
    network = study.network
    twin = Twin(network, [parameter.name for parameter in study.parameters], range(len(network.channels)))
    function = twin.compile(study.functions.exprs)
    nominal = np.array([parameter.value for parameter in study.parameters])
    slopes = np.nan_to_num((table.sensitivity * table.value).to_numpy())
    random = np.random.default_rng(1)
    stepped = []

    def bare(name):
        return EngineChoice(engine=name).simulator(network, Weights.of(network, []))

    def plain_starts(runs):
        return np.tile(bare("native").timetable.initial_state, (runs, 1))

    def pair_starts(pairs):
        chosen = (sum(map(len, stepped)) + np.arange(pairs)) % len(nominal)
        stepped.append(chosen)
        steps = STEP * np.eye(len(nominal))[chosen]
        return twin.joined(twin.initial_states(nominal * np.exp([steps, -steps]), random))

    pairs, pair_events, _ = sampled(bare("native").for_pairs(twin), pair_starts, horizon, SECONDS, 16)
    first, second = (function(pairs[places], horizon)[0] for places in twin.places)
    noise = (first - second) / (2 * STEP) - slopes[np.concatenate(stepped[1:])]
    runs, run_events, _ = sampled(bare("native"), plain_starts, horizon, SECONDS / 2, 32)
    variance = study.functions.values(runs, horizon)[0].var()

    at_once = bare(engine).lanes
    per_event = sampled(bare(engine), plain_starts, horizon, TIMED_SECONDS, at_once)[2]
    per_pair_event = sampled(
        bare(engine).for_pairs(twin), pair_starts, horizon, TIMED_SECONDS, min(at_once, 8)
    )[2]
    count = len(nominal)
    independent = 2 * count * run_events * per_event * 2 * variance / (2 * STEP) ** 2
    coupled = count * pair_events * per_pair_event * np.mean(noise**2)
    return np.array([independent, coupled]) / np.abs(slopes).max() ** 2
