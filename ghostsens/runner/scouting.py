"""Short runs without weights, from which the real ones are planned."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.core.wording import roughly
from ghostsens.engines.simulator import Overrun, Quota, Simulator
from ghostsens.model.network import Network
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights
from ghostsens.runner.budget import TASK_SECONDS, Budget
from ghostsens.runner.probation import TooSlow
from ghostsens.runner.workers import Workers

_ROW_SECONDS = 3e-7  # for keeping and checking one state
_SCOUT_TASK_SECONDS = TASK_SECONDS / 4  # scouting is short, and must still be shared among the workers
# A probe may find a far busier state. It gets this many times the usual firings, and all together as many
# more as are predicted to take these seconds.
_LONGEST_PROBE = 10
_SLACK_OF_PROBES = 0.5

MOST_FIRINGS_IN_A_RUN = 1e11  # hours, even for the native engine
LARGEST_COUNT = 1e15  # doubles count exactly up to 9e15
LARGE_COUNT = 1e9  # with so many particles, even a short trial run may never end
_ORDINARY_EVENTS = 1e8  # where --events falls short of fewer, it is to blame, and not the model


@dataclass(frozen=True, eq=False)
class Scouted:
    states: np.ndarray  # [variable, run, time]
    firings_per_run: float


def _sample(
    simulator: Simulator, start: float, times: np.ndarray, quota: Quota, seed: int, starts: np.ndarray
) -> Samples:
    simulator.begin(seed, quota)
    samples = simulator.sample(starts, start, np.tile(times, (len(starts), 1)))
    network = simulator.network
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
        expected_firings: float,
        most_firings: float = math.inf,
    ) -> Scouted | None:
        """One run from each of `starts`, [run, variable], at the time `start`, seen at `times`.

        The firings are those of one run. Returns None if the time ran out, or the runs took too many.
        """
        seconds = len(starts) * (expected_firings * self.simulator.firing_cost + _ROW_SECONDS * len(times))
        most_tasks = max(1, len(starts) // self.simulator.lanes)
        pieces = np.array_split(starts, int(np.clip(seconds / _SCOUT_TASK_SECONDS, 1, most_tasks)))
        tasks = [(self._budget.next_seed(), piece) for piece in pieces]
        quota = self._budget.quota(most_firings * len(pieces[0]))
        parts = list(self._workers.map(partial(_sample, self.simulator, start, times), tasks, quota, seconds))

        firings = sum(part.total_firings for part in parts)
        self._budget.spend(firings)
        if len(parts) < len(tasks):
            return None
        return Scouted(np.concatenate([part.states for part in parts], axis=1), firings / len(starts))

    def probe(self, starts: np.ndarray, start: float, times: np.ndarray, firings: float) -> np.ndarray | None:
        """The states of runs from where no run has been. None if they run away, or the model fails there."""
        most = _LONGEST_PROBE * firings + _SLACK_OF_PROBES / self.simulator.firing_cost / len(starts)
        try:
            scouted = self.run(starts, start, times, firings, most)
        except GhostsensError:
            return None
        return scouted.states if scouted else None


def out_of_work(budget: Budget, what: str) -> Exception:
    """When time is up, a run ends with what it has. Too few firings are a mistake in the call."""
    if budget.seconds_left <= 0:
        return Overrun()
    return TooSlow(
        f"The budget ran out before {what}. Allow more with --max-seconds or --events, try --engine native, "
        "or see what a run takes with `check`."
    )


class WrongSize(GhostsensError):
    """The model has too many particles, or too few. Whoever knows the user's call adds advice to this."""


def refuse_obstacles(network: Network) -> None:
    """Raises GhostsensError if the model cannot be run particle by particle as it stands."""
    for obstacle in network.obstacles:
        raise (WrongSize if obstacle.is_of_size else GhostsensError)(obstacle.text)


def refuse_if_hopeless(
    network: Network, firings: float, largest_count: float, capacity: float, what: str, fixed: bool = False
) -> None:
    """Raises GhostsensError if some piece of work cannot be done.

    Args:
        network: The model.
        firings: That the work takes.
        largest_count: Of any species during the work.
        capacity: The firings that the budget holds.
        what: What the message calls the work.
        fixed: Whether the user set the capacity, with --events.
    """
    if fixed and capacity < firings < _ORDINARY_EVENTS and largest_count <= LARGEST_COUNT:
        raise GhostsensError(
            f"--events is too small: {what} takes about {roughly(firings, 1)} events, and an estimate needs "
            "many times that. Give more, or leave it out."
        )
    if firings > min(capacity, MOST_FIRINGS_IN_A_RUN) or largest_count > LARGEST_COUNT:
        raise WrongSize(too_large(network, firings, largest_count, what))


def too_large(network: Network, firings: float, largest_count: float, what: str) -> str:
    propensities = np.nan_to_num(network.propensities.at(network.declared_state))
    busiest = network.channels[int(np.argmax(propensities))].label
    return (
        f"The model is too large to simulate particle by particle: {what} takes about "
        f"{roughly(firings, 1)} events, with up to {roughly(largest_count, 1)} particles of a species "
        f"(the busiest reaction is '{busiest}')."
    )
