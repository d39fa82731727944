"""What the live engines have in common."""

import math
import threading
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable
from ghostsens.model.validity import check_states
from ghostsens.model.weights import Weights

# COPASI has global state, and Dask's workers run tasks in threads.
ENGINE_LOCK = threading.RLock()


class Overrun(Exception):
    """A task has used up its time or its events."""


@dataclass(frozen=True)
class Quota:
    deadline: float = math.inf  # as time.time()
    events: float = math.inf

    def check(self, events: float) -> None:
        if events > self.events or time.time() > self.deadline:
            raise Overrun


class Simulator(ABC):
    """Samples runs of a network with their weights. It can be pickled, and sets itself up on first use."""

    lanes = 1  # how many runs it likes to have at once
    row_cost = 1e-7  # rough seconds for stopping at a row
    exact = True  # whether its weights are exact, not merely unbiased
    prefers_preaveraging = False

    def __init__(self, network: Network, weights: Weights) -> None:
        self.network, self.weights = network, weights
        self.timetable = Timetable(network)

    @property
    def route(self) -> str:
        """How it gets the integral in a weight."""
        return "exact"

    @property
    def noise(self) -> tuple[float, float]:
        """The range of the factor by which its route multiplies the variance of a weight."""
        return (1.0, 1.0 if self.exact else 4.0)

    @property
    @abstractmethod
    def event_cost(self) -> float:
        """Rough seconds for one firing. A formula, not a timing, so that a seed repeats a result."""

    @abstractmethod
    def with_weights(self, weights: Weights) -> "Simulator":
        """The same engine for other weights, which it computes exactly."""

    def tuned(
        self,
        starts: np.ndarray,
        start: float,
        duration: float,
        events: float,
        rows: int,
        quota: Quota,
    ) -> "Simulator":
        """The fastest variant for runs like these, perhaps at the price of some noise in the weights."""
        return self

    @abstractmethod
    def begin(self, seed: int, quota: Quota) -> None:
        """Starts a task. What follows depends on the seed alone."""

    @abstractmethod
    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        """One run from each of `starts`, [run, variable], at time `start`, seen at `times`, [run, row]."""

    @abstractmethod
    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        """The same, seen after each of `strides` further firings. Nothing may depend on time any more.
        With `preaverage`, each waiting time is replaced by its mean."""

    def check(self, state: np.ndarray, clock: float) -> None:
        check_states(self.network, state[:, None], self.network.propensities.at(state, clock)[:, None])
