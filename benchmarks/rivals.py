"""What finite differences of ±5% would cost on the same engine, as core seconds times the squared error.

Both have bare runs without weights, no set-up, and the best split of the work among the parameters.
Independent differences have no allowance for their bias. Coupled ones count it as our pairs do: one pair in
eight has three times the step, the two are extrapolated, and half of that correction goes into the error.
"""

import time

import numpy as np
import pandas as pd

from ghostsens.core.settings import Question, Reading
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Quota
from ghostsens.estimators.coupled.bias import LEFT_BY_EXTRAPOLATION
from ghostsens.estimators.coupled.perturbation import LARGE_OVER_SMALL, Perturbation
from ghostsens.loading.model import open_model
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights
from ghostsens.study.study import Study

STEP = 0.05
SECONDS = 4  # of native pairs, for their variance
TIMED_SECONDS = 1
CLEAR = 4  # errors, past which a gap between the two steps is taken for real
TWO_STEPS = Perturbation(parameters=(), step=STEP)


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


def extrapolated(pairs):
    """The variance of a pair with the allowance for its bias, and the worst bias that no work removes."""
    weight = TWO_STEPS.extrapolation
    allowed = LEFT_BY_EXTRAPOLATION * weight
    shares = np.array([1 - TWO_STEPS.large_share, TWO_STEPS.large_share])
    small, large = (pairs.miss**2).groupby(pairs.step).mean() / shares
    variance = (1 + weight) ** 2 * small + weight**2 * large + allowed**2 * (small + large)

    by_step = pairs.groupby(["parameter", "step"]).miss
    gaps = by_step.mean().unstack().diff(axis=1).iloc[:, 1]
    errors = np.sqrt((by_step.sem() ** 2).unstack().sum(axis=1, skipna=False))
    return variance, allowed * gaps.abs().where(gaps.abs() > CLEAR * errors, 0).max()


def costs(model, observable, horizon, engine, table, seconds):
    """Of independent runs, and of coupled pairs taken one parameter at a time.

    `table` is our result, for which we had so many core `seconds`.
    """
    study = Study(open_model(model, Reading()).network, Question(times=(horizon,), observe=(observable,)))
    network = study.network
    twin = Twin(network, [parameter.name for parameter in study.parameters], range(len(network.channels)))
    function = twin.compile(study.functions.exprs)
    nominal = np.array([parameter.value for parameter in study.parameters])
    slopes = np.nan_to_num((table.sensitivity * table.value).to_numpy())
    random = np.random.default_rng(1)
    drawn = []

    def bare(name):
        return EngineChoice(engine=name).simulator(network, Weights.of(network, []))

    def plain_starts(runs):
        return np.tile(bare("native").timetable.initial_state, (runs, 1))

    def pair_starts(pairs):
        parameter, level = np.divmod(sum(map(len, drawn)) + np.arange(pairs), 2)
        design = pd.DataFrame({"parameter": parameter % len(nominal), "step": STEP * LARGE_OVER_SMALL**level})
        drawn.append(design)
        steps = design.step.to_numpy()[:, None] * np.eye(len(nominal))[design.parameter]
        return twin.joined(twin.initial_states(nominal * np.exp([steps, -steps]), random))

    pairs, pair_events, _ = sampled(bare("native").for_pairs(twin), pair_starts, horizon, SECONDS, 16)
    first, second = (function(pairs[places], horizon)[0] for places in twin.places)
    design = pd.concat(drawn[1:], ignore_index=True)
    design["miss"] = (first - second) / (2 * design.step) - slopes[design.parameter]
    pair_variance, bias = extrapolated(design)
    runs, run_events, _ = sampled(bare("native"), plain_starts, horizon, SECONDS / 2, 32)
    variance = study.functions.values(runs, horizon)[0].var()

    at_once = bare(engine).lanes
    per_event = sampled(bare(engine), plain_starts, horizon, TIMED_SECONDS, at_once)[2]
    per_pair_event = sampled(
        bare(engine).for_pairs(twin), pair_starts, horizon, TIMED_SECONDS, min(at_once, 8)
    )[2]
    count = len(nominal)
    independent = 2 * count * run_events * per_event * 2 * variance / (2 * STEP) ** 2
    coupled = count * pair_events * per_pair_event * pair_variance + seconds * bias**2
    return np.array([independent, coupled]) / np.abs(slopes).max() ** 2
