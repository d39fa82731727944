"""The contract between the engines that simulate a network and the samplers that use them.

A sampler picks its variant of a simulator with `with_weights` and `tuned`, and sends it to the workers.
There each task calls `begin` once, and then `sample` as often as it likes.
"""

import math
import threading
import time
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.model.network import Network
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.twin import Twin
from ghostsens.model.validity import check_states, refuse_an_explosion
from ghostsens.model.weights import Weights

# Held from `begin` to the end of a task: COPASI has global state, and Dask's workers run tasks in threads.
ENGINE_LOCK = threading.RLock()

# An inexact route is chosen to at most double the variance of a weight. This leaves room for a short trial
# to have misjudged that.
_MOST_ROUTE_NOISE = 4.0


class Overrun(Exception):
    """A task has used up its time or its firings."""


@dataclass(frozen=True)
class Quota:
    """What one task may use up."""

    deadline: float = math.inf  # as time.time()
    firings: float = math.inf

    def check(self, firings: float) -> None:
        """Raises Overrun if the deadline has passed, or the task's `firings` so far are too many."""
        if firings > self.firings or time.time() > self.deadline:
            raise Overrun

    def check_room_for(self, seconds: float) -> None:
        """Raises Overrun now if a step that cannot be cut short would end after the deadline."""
        if time.time() + seconds > self.deadline:
            raise Overrun


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """How closely an approximate simulator follows the exact process."""

    fineness: int = 2  # twice as much halves its steps, and raises its thresholds
    shows_noise: bool = False  # whether rows must have the fluctuations of fast species, and not only means
    is_whole: bool = True  # whether they must be in whole particles, as the start of another run must
    is_a_check: bool = False

    @property
    def for_a_check(self) -> "Resolution":
        """The gap between runs at this and at the other shows the error of the approximation."""
        return replace(self, fineness=self.fineness // 2, is_a_check=True)


class Simulator(ABC):
    """Samples runs of a network with their weights. It can be pickled, and sets itself up on first use.

    Attributes:
        weights: What it sums along each run.
        timetable: The network's initial state, its events, and the times at which something changes.
        lanes: How many runs it likes to have at once.
        row_cost: Rough seconds for stopping at a row.
        exact: Whether its weights are exact, not merely unbiased.
        prefers_preaveraging: Whether a steady state should by default replace waiting times by their means.
        slowed_by_general_weights: Whether a parameter that is no plain factor slows all of a run severalfold.
        resolution: None if it is exact. One that has this need not fire each reaction, and has no weights.
        usual_work: For such a one, a first guess at the cost of a run, in the firings of `firing_cost`.
    """

    lanes = 1
    row_cost = 1e-7
    exact = True
    prefers_preaveraging = False
    slowed_by_general_weights = False
    resolution: Resolution | None = None
    usual_work = 0.0

    def __init__(self, network: Network, weights: Weights) -> None:
        self.network = network
        self.weights = weights
        self.timetable = Timetable(network)

    @property
    def route(self) -> str:
        """How it gets the integral in a weight, in words. See "The integral" in docs/method.md."""
        return "exact"

    @property
    def noise(self) -> tuple[float, float]:
        """The least and the most by which its route multiplies the variance of a weight."""
        return (1.0, 1.0 if self.exact else _MOST_ROUTE_NOISE)

    @property
    @abstractmethod
    def firing_cost(self) -> float:
        """Rough seconds for one firing. A formula, not a timing, so that a seed repeats a result."""

    @property
    def firings_in_a_row(self) -> float:
        """So many cost as much as a stop at a row; 0 for an exact simulator, whose stops are cheap."""
        return self.row_cost / self.firing_cost if self.resolution else 0.0

    def compile(self) -> None:  # noqa: B027
        """Does now any compilation that later calls will profit from, before a time limit begins to run."""

    @abstractmethod
    def with_weights(self, weights: Weights) -> "Simulator":
        """The same engine for other weights of its network. They are exact even if these are not."""

    @abstractmethod
    def for_pairs(self, twin: Twin) -> "Simulator":
        """The same engine for a twin of its network, without weights.

        Its samples count all firings, but need not say which channel they belong to.
        """

    def resolved(self, resolution: Resolution) -> "Simulator":
        """The same approximate simulator, at another resolution."""
        other = copy(self)
        other.resolution = resolution
        return other

    def tuned(
        self, starts: np.ndarray, start: float, duration: float, firings: float, rows: int, quota: Quota
    ) -> "Simulator":
        """The fastest variant for runs like these, perhaps at the price of some noise in the weights.

        Args:
            starts: Typical states at the time `start`, when runs begin, [run, variable].
            duration: The length of a run, in time.
            firings: The firings that are expected in one run.
            rows: How often one run is seen.
            quota: The limit on any trial runs.

        Returns:
            A simulator with the same weights; this one, if there is no faster. Unless it is `exact`, it
            need not support `sample_steps`.

        Raises:
            Overrun: A trial has used up the quota.
        """
        return self

    @abstractmethod
    def begin(self, seed: int, quota: Quota) -> None:
        """Starts a task. The caller holds ENGINE_LOCK until the task is over.

        Args:
            seed: Of the random numbers. What follows depends on it alone, not on earlier tasks.
            quota: The limit on all sampling until the next `begin`.
        """

    @abstractmethod
    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        """Simulates one run from each state, and sees it at given times.

        Args:
            starts: The states at the time `start`, [run, variable].
            times: When each run is seen, [run, row]. They ascend, and none is before `start`.

        Returns:
            The runs at `times`, with weights that are summed from `start`.

        Raises:
            Overrun: The task has used up its quota.
            GhostsensError: A run has reached a state that `check` refuses.
        """

    def sample_blocks(self, starts: np.ndarray, start: float, times: np.ndarray, blocks: int) -> Samples:
        """The same as `sample`, with the firings counted apart for so many blocks of equal size."""
        own = zip(np.split(starts, blocks), np.split(times, blocks), strict=True)
        return Samples.joined([self.sample(own_starts, start, own_times) for own_starts, own_times in own])

    def check(self, state: np.ndarray, clock: float) -> None:
        """Raises GhostsensError if the network cannot go on from a state, [variable], at this time."""
        propensities = self.network.propensities.at(state, clock)
        check_states(self.network, state[:, None], propensities[:, None])
        refuse_an_explosion(self.network, propensities, clock)


class StrideSimulator(Simulator):
    """One that can also see a run after given numbers of firings. A cycle or a path is seen by time alone."""

    @abstractmethod
    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        """Simulates one run from each state, and sees it after given numbers of firings.

        Args:
            starts: The states at `start`, [run, variable].
            start: A time from which on nothing in the network depends on time.
            strides: The firings from each row to the next, [row]. The first counts from `start`.
            preaverage: Whether the weights take each waiting time to be its mean.

        Returns:
            The runs after each stride, with weights that are summed from `start`. Their `times` do not say
            how long the firings took.

        Raises:
            Overrun, GhostsensError: As in `sample`.
        """
