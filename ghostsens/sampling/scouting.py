"""Short runs without weights, from which the real ones are planned."""

import math
from dataclasses import dataclass

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.engines.simulator import Overrun, Quota, Simulator
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights
from ghostsens.sampling.budget import TASK_SECONDS, Budget
from ghostsens.sampling.workers import Workers

_ROW_SECONDS = 3e-7  # for keeping and checking one state
_SCOUT_TASK_SECONDS = TASK_SECONDS / 4  # scouting is short, and must still be shared among the workers


@dataclass(frozen=True, eq=False)
class Scouted:
    states: np.ndarray  # [variable, run, time]
    events_per_run: float


@dataclass(frozen=True)
class _Job:
    simulator: Simulator
    start: float
    times: np.ndarray

    def __call__(self, quota: Quota, seed: int, starts: np.ndarray) -> Samples:
        self.simulator.begin(seed, quota)
        samples = self.simulator.sample(starts, self.start, np.tile(self.times, (len(starts), 1)))
        network = self.simulator.network
        states = samples.states.reshape(len(network.state), -1)
        check_states(network, states, network.propensities(states, samples.times.ravel()))
        return samples


class Scout:
    def __init__(self, simulator: Simulator, budget: Budget, workers: Workers) -> None:
        self.simulator = simulator.with_weights(Weights.of(simulator.network, []))
        self._budget = budget
        self._workers = workers

    def run(
        self,
        starts: np.ndarray,
        start: float,
        times: np.ndarray,
        expected_events: float,
        most_events: float = math.inf,
    ) -> Scouted | None:
        """One run from each of `starts`, [run, variable], at the time `start`, seen at `times`.

        The events are those of one run. Returns None if the time ran out or the runs took more than the most.
        """
        seconds = len(starts) * (expected_events * self.simulator.event_cost + _ROW_SECONDS * len(times))
        most_tasks = max(1, len(starts) // self.simulator.lanes)
        pieces = np.array_split(starts, int(np.clip(seconds / _SCOUT_TASK_SECONDS, 1, most_tasks)))
        tasks = [(self._budget.next_seed(), piece) for piece in pieces]
        quota = self._budget.quota(most_events * len(pieces[0]))
        parts = list(self._workers.map(_Job(self.simulator, start, times), tasks, quota, seconds))

        events = sum(part.events for part in parts)
        self._budget.spend(events)
        if len(parts) < len(tasks):
            return None
        return Scouted(np.concatenate([part.states for part in parts], axis=1), events / len(starts))


def out_of_work(budget: Budget, what: str) -> Exception:
    """When time is up, a run ends with what it has. Too few events are a mistake in the call."""
    if budget.seconds_left <= 0:
        return Overrun()
    return GhostsensError(
        f"The budget ran out before {what}. Allow more with --max-seconds or --events, try --engine native, "
        "or see what a run takes with `check`."
    )
