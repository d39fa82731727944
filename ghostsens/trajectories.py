"""The runs themselves, for `simulate`."""

import math
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Stop
from ghostsens.core.settings import DEFAULT_SECONDS
from ghostsens.core.wording import roughly
from ghostsens.engine_table import Engine
from ghostsens.engines.simulator import Resolution, Simulator
from ghostsens.model.network import Network
from ghostsens.model.rewrites.paths import recorded_positions
from ghostsens.model.weights import Weights
from ghostsens.runner.budget import Budget
from ghostsens.runner.call import Call
from ghostsens.runner.probation import TooSlow
from ghostsens.runner.scouting import Scout, refuse_if_hopeless
from ghostsens.runner.tasks import one_thread
from ghostsens.runner.workers import ENDINGS, Workers
from ghostsens.solvers.ode.escapes import escaping_on_the_way
from ghostsens.solvers.ode.rate_equations import RateEquations
from ghostsens.solvers.ode.workload import Workload
from ghostsens.study.study import Study

_MOST_NUMBERS = 5e7  # in the table: 400 MB, and several times that as text
# The runs come in batches, of which an interruption loses the last.
_BATCH_SECONDS = 2.4  # predicted, on one core
_BATCH_NUMBERS = 1e7
_FEWEST_IN_A_BATCH = 16
_SHARE_OF_THE_TIME = 0.5  # that an engine on probation may be predicted to take
_TOLERANCE = 1e-6  # of the rate equations
_MOST_STEPS = 10_000

# The choice of times.
_INTERVALS = 100
_PAST_THE_ARRIVAL = 1.5
_RELAXATIONS = 5
_GROWTH_TO_SHOW = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectories:
    values: np.ndarray  # [run, time, observable]
    by_the_rate_equations: np.ndarray  # [time, observable]; NaN where they have none
    firings: float
    workers: int
    stop: Stop
    escaping: set[int]  # the species whose rare large swings an approximate engine would miss


def telling_times(network: Network) -> list[float]:
    """From 0 until the rate equations have settled, gone through some cycles, or grown a hundredfold."""
    load = Workload.of(network, math.inf)
    future = load.future
    if future.growing:
        counts = future.path[:, sorted(future.growing)]
        horizon = future.times[np.argmax((counts > _GROWTH_TO_SHOW * (1 + counts[0])).any(axis=1))]
    elif future.period:
        horizon = load.duration
    else:
        relaxation = future.relaxation(range(len(network.species)))
        horizon = max(_PAST_THE_ARRIVAL * future.duration, _RELAXATIONS * relaxation)
    if not 0 < horizon < math.inf:  # only chance moves it
        turnover = network.propensities.at(network.rounded_start).sum() / (1 + network.rounded_start.sum())
        horizon = _RELAXATIONS / turnover if turnover > 0 else 1.0
    step = float(f"{horizon / _INTERVALS:.1g}")
    return [float(f"{index * step:.6g}") for index in range(math.ceil(horizon / step) + 1)]


def simulate_runs(runs: int, study: Study, call: Call, engine: Engine) -> Trajectories:
    _refuse_unless_possible(runs, study, engine)
    network = study.network
    course = RateEquations(network).solve(study.times.tolist(), _TOLERANCE, _MOST_STEPS)
    simulator = call.simulator(network, Weights.of(network, []))
    if simulator.resolution:
        simulator = simulator.resolved(Resolution(shows_noise=True))
        firings = simulator.usual_work
    else:
        firings = float(course.firings[-1] * study.horizon / (course.times[-1] or study.horizon))
    seconds = firings * simulator.firing_cost + len(study.times) * simulator.row_cost  # for one run

    work = call.work
    with closing(Workers(work.workers, work.scheduler)) as workers, one_thread():
        if engine.is_exact:
            # The number of workers must not change the result, and so not the engine.
            is_slow = runs * seconds > _SHARE_OF_THE_TIME * (work.max_seconds or DEFAULT_SECONDS)
            if is_slow and call.probation and call.probation.has_a_successor():
                raise TooSlow(seconds=runs * seconds)
            refuse_if_hopeless(network, firings, float(course.states.max()), math.inf, "one run")
        simulator.compile()
        batch = min(_BATCH_SECONDS / seconds, _BATCH_NUMBERS / (len(study.times) * len(network.state)))
        with closing(Budget(replace(work, runs=runs), workers.count, call.started)) as budget:
            values, stop = _in_batches(
                study, simulator, budget, workers, firings, int(max(batch, _FEWEST_IN_A_BATCH))
            )
    return Trajectories(
        values=values,
        by_the_rate_equations=_deterministic_values(study, course.at_stops),
        firings=budget.spent,
        workers=workers.count,
        stop=stop,
        escaping=escaping_on_the_way(network, study.horizon) if simulator.resolution else set(),
    )


def _refuse_unless_possible(runs: int, study: Study, engine: Engine) -> None:
    if engine.simulator is None:
        raise GhostsensError(f"--engine {engine.name} gives no runs. Use copasi, native or hybrid.")
    for observable in study.observables:
        if not observable.is_a_mean:
            raise GhostsensError(
                f"'{observable.label}' is a statistic across runs, and has no value in one run. Observe what "
                "is inside it: the summary has its mean and sd. `transient` gives any statistic."
            )
    numbers = runs * len(study.times) * (2 + len(study.observables))
    if numbers > _MOST_NUMBERS:
        raise GhostsensError(
            f"The table would have {roughly(numbers)} numbers, past the limit of {roughly(_MOST_NUMBERS)}. "
            "Ask for fewer --runs or --times, or name fewer species with --observe."
        )


def _in_batches(
    study: Study, simulator: Simulator, budget: Budget, workers: Workers, firings: float, batch: int
) -> tuple[np.ndarray, Stop]:
    """[run, time, observable], and why there are no more."""
    scout = Scout(simulator, budget, workers)
    functions = [moments[0] for moments in study.functions.moments]
    parts = []
    stop = Stop.WORK
    try:
        while runs := int(min(batch, budget.runs_left)):
            starts = simulator.timetable.draw_starts(runs, np.random.default_rng(budget.next_seed()))
            scouted = scout.run(starts, 0.0, study.times, firings)
            if scouted is None:
                stop = Stop.TIME
                break
            states = scouted.states.reshape(len(scouted.states), -1)
            values = study.functions.evaluate(states, np.tile(study.times, runs))[functions]
            parts.append(values.T.reshape(runs, len(study.times), -1))
            budget.spend(0, runs)
    except ENDINGS as error:
        stop = workers.stopped_by(error)
        if stop is Stop.INTERRUPT and not parts:
            raise
    if not parts:
        raise GhostsensError(
            "The work ended before the first runs were complete. Give a larger --max-seconds, an earlier "
            "time, or --engine hybrid."
        )
    return np.concatenate(parts), stop


def _deterministic_values(study: Study, states: np.ndarray) -> np.ndarray:
    """`states` is [time, variable]. The rate equations make no draws, and know no chance."""
    network = study.network
    functions = [moments[0] for moments in study.functions.moments]
    recorded = recorded_positions(network).difference(network.integrals)
    is_by_chance = [bool(recorded & study.links.upstream[each]) for each in functions]
    is_by_chance = study.asks_for_a_chance[functions] | is_by_chance | bool(network.draws)
    values = study.functions.values(states.T, study.times)[functions].T
    return np.where(is_by_chance | np.isnan(states).any(axis=1, keepdims=True), np.nan, values)
