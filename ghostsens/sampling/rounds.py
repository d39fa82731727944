"""The driver of sampling: rounds of tasks, until the precision is reached or the budget is spent.

A sampler knows what to simulate and how to estimate from it. The driver knows when to look at the
estimates, how much more to ask for, and when to stop.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ghostsens.analysis.estimates import SampledEstimates
from ghostsens.analysis.sampled_rows import shortfall
from ghostsens.analysis.tally import SLOTS
from ghostsens.core.notes import Stop
from ghostsens.engines.simulator import Overrun
from ghostsens.sampling.budget import TASK_SECONDS, Budget
from ghostsens.sampling.cluster import ClusterLost
from ghostsens.sampling.tasks import Job
from ghostsens.sampling.workers import Workers

logger = logging.getLogger(__name__)

# Errors fall as the root of the work. Aiming a little past the precision saves a further round.
_OVERSHOOT = 1.15
_LEAST_GROWTH = 0.3  # stopping at the first lucky dip of an error would make errors too small
_MOST_GROWTH = 8  # an early error is too rough to plan further ahead from
_GROWTH_IN_DOUBT = 2  # while some row is unconverged, there is no error to plan from

FULL_ROUND_SECONDS = SLOTS * TASK_SECONDS  # predicted, on one core: a task for each slot
SHORT_ROUND_SECONDS = FULL_ROUND_SECONDS / 4  # for a first round, whose plan may have to be dropped
_STRETCH = 1.5  # a round is lengthened by up to this, sooner than leave a short one after it

E = TypeVar("E", bound=SampledEstimates, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Round:
    """Tasks that can run side by side. Each is the job, called with a quota and the task's arguments."""

    job: Job
    tasks: Sequence[Sequence[Any]]
    seconds: float  # predicted, for all tasks on one core
    most_events: float = math.inf  # a task that needs more has run away


class Sampler(ABC, Generic[E]):
    """One estimator's side of the sampling. It measures work in a unit of its own, such as runs or events."""

    rounds = 0  # complete ones; a sampler that starts again may set this back, to be looked at again

    @abstractmethod
    def prepare(self) -> None:
        """Runs the pilot, and makes the plan."""

    @property
    @abstractmethod
    def first_work(self) -> float:
        """The least work after which the estimates are worth a look."""

    @property
    @abstractmethod
    def work_done(self) -> float:
        """The work that is in the sums."""

    @abstractmethod
    def next_round(self, wanted: float) -> Round | None:
        """A round of about the wanted work, or less if that is too long to wait for or to afford.

        Returns None when the budget has no room for a round that is worth doing.
        """

    @abstractmethod
    def absorb(self, result: Any) -> None:
        """Adds what a task returned to the sums, and charges the budget. Results come in the tasks' order."""

    @abstractmethod
    def end_round(self, complete: bool) -> None:
        """Called after the last result of a round. It is not `complete` if a task overran its quota."""

    @abstractmethod
    def estimates(self) -> E | None:
        """From the sums so far, at any moment. None if there are too few."""

    @abstractmethod
    def start_again_if_needed(self) -> bool:
        """Drops the sums and makes a new plan, if the last estimates showed that this one cannot succeed."""

    def expect(self, work: float) -> None:
        """Hears that so much more work is to come, which may make a better plan worth its cost."""


def up_to_a_round(wanted: float, left: float, longest: float) -> float:
    """The work of the next round, from what is wanted, what the budget has left, and a full round."""
    return min(wanted, longest if left > _STRETCH * longest else left)


def sample_in_rounds(sampler: Sampler[E], cells: np.ndarray, budget: Budget, workers: Workers) -> Stop:
    """Samples until `cells`, [observable, parameter], are precise enough. Returns why it stopped.

    Whatever the reason, the sampler then holds all that was done.
    """
    try:
        stop = _until_done(sampler, cells, budget, workers)
    except KeyboardInterrupt:
        stop = Stop.INTERRUPT
    except ClusterLost:
        stop = Stop.LOST_CLUSTER
    except Overrun:
        stop = Stop.TIME
    logger.info("Stopped by %s after %.3g events.", stop.value, budget.spent)
    return stop


def _until_done(sampler: Sampler[E], cells: np.ndarray, budget: Budget, workers: Workers) -> Stop:
    sampler.prepare()
    precision = budget.precision
    wanted = sampler.first_work if precision else math.inf
    while work := sampler.next_round(wanted):
        if not _do_round(work, sampler, budget, workers):
            return Stop.TIME
        # Fixed work is looked at only once, to see whether its plan is sound.
        if precision is None and sampler.rounds > 1:
            continue

        estimates = sampler.estimates()
        assert estimates is not None
        if sampler.start_again_if_needed():
            wanted = sampler.first_work if precision else math.inf
        elif precision is not None:
            missing = shortfall(estimates, precision, cells)
            logger.info("The worst error is %.3g times that wanted.", missing)
            if missing <= 1:
                return Stop.PRECISION
            budget.show_progress(1 / missing / missing)
            wanted = sampler.work_done * _growth(missing)
            sampler.expect(wanted)
    return Stop.WORK if budget.fixed else Stop.TIME


def _do_round(work: Round, sampler: Sampler[E], budget: Budget, workers: Workers) -> bool:
    """Whether all tasks came to their end."""
    logger.info("A round of %d tasks, predicted to take %.2g s on one core.", len(work.tasks), work.seconds)
    began = time.time()
    done = 0
    for result in workers.map(work.job, work.tasks, budget.quota(work.most_events), work.seconds):
        sampler.absorb(result)
        done += 1
    complete = done == len(work.tasks)
    if complete:
        sampler.rounds += 1
        budget.observe_speed(work.seconds, time.time() - began)
    sampler.end_round(complete)
    return complete


def _growth(missing: float) -> float:
    """The next work as a multiple of what is done, for errors that are `missing` times too large."""
    if math.isinf(missing):
        return _GROWTH_IN_DOUBT
    return float(np.clip(_OVERSHOOT * missing * missing - 1, _LEAST_GROWTH, _MOST_GROWTH))
