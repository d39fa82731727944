"""The driver of sampling: rounds of tasks, until the precision is reached or the budget is spent.

There are three roles. A sampler knows what one estimator has to simulate, and how to estimate from that.
A schedule looks at the estimates, and says which sampler is to do how much next. The driver runs the rounds.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Stop
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Tally
from ghostsens.diagnostics.rows import Rows
from ghostsens.engines.simulator import Overrun
from ghostsens.runner.budget import TASK_SECONDS, Budget, Pace
from ghostsens.runner.tasks import Job
from ghostsens.runner.workers import ENDINGS, Workers

logger = logging.getLogger(__name__)

FULL_ROUND_SECONDS = JACKKNIFE_BLOCKS * TASK_SECONDS  # predicted, on one core: a task for each block
SHORT_ROUND_SECONDS = FULL_ROUND_SECONDS / 4  # for a first round, whose plan may have to be dropped
FEWEST_TASKS = 4  # so that even a short round can be shared among workers
_STRETCH = 1.5  # a round is lengthened by up to this, sooner than leave a short one after it


@dataclass(frozen=True, kw_only=True)
class Round:
    """Tasks that can run side by side. Each is the job, called with a quota and the task's arguments."""

    job: Job
    tasks: Sequence[Sequence[Any]]
    seconds: float  # predicted, for all tasks on one core
    most_firings: float = math.inf  # a task that needs more has run away


class Sampler(ABC):
    """One estimator's side of the sampling. Its unit of work is a run, unless it says otherwise.

    Attributes:
        name: What the log calls it.
        most_growth: Times its work so far, in one round. An early error is too rough to plan further from.
        rounds: The complete ones. A sampler that starts again may set this back.
        pace: How its rounds have compared with its predictions.
    """

    name: str
    most_growth = 8.0

    def __init__(self, budget: Budget) -> None:
        self.rounds = 0
        self.pace = Pace()
        self._budget = budget
        self._look: list[Rows] = []
        self._firings_per_run = 1.0
        self._runs = 0
        self._clear_sums()

    def _clear_sums(self) -> None:
        self._budget.runs_done -= self._runs
        self._tally = Tally[Any]()
        self._runs = 0
        self._firings = 0.0
        self._is_estimated = False

    def _charge(self, firings: float, runs: int = 0) -> None:
        """For what has just gone into the tally."""
        self._runs += runs
        self._firings += firings
        self._is_estimated = False
        self._budget.spend(firings, runs)

    @abstractmethod
    def prepare(self) -> None:
        """Runs the pilot, and makes the plan."""

    @property
    @abstractmethod
    def first_work(self) -> float:
        """The work after which the estimates are worth a look."""

    @property
    def work_done(self) -> float:
        """The work that is in the sums."""
        return self._runs

    @property
    def work_left(self) -> float:
        """The work that the rest of the budget would buy."""
        firings = self._budget.affordable(self.unit_seconds / self._firings_per_run, self.pace.slowness)
        return min(firings / self._firings_per_run, self._budget.runs_left)

    @property
    @abstractmethod
    def unit_seconds(self) -> float:
        """Predicted seconds on one core for a unit of work. A formula, so that a seed repeats a result."""

    @abstractmethod
    def next_round(self, wanted: float) -> Round | None:
        """A round of about the wanted work, or less if that is too long to wait for or to afford.

        Returns None when the budget has no room for a round that is worth doing.
        """

    @abstractmethod
    def absorb(self, result: Any) -> None:
        """Adds what a task returned to the sums, and charges the budget. Results come in the tasks' order."""

    def end_round(self) -> None:
        """Called after the last result of a complete round."""
        self._firings_per_run = max(1.0, self._firings / self._runs)

    @abstractmethod
    def end_runaway(self) -> None:
        """Called in its place if a task has needed more than the round's `most_firings`."""

    def look(self) -> list[Rows]:
        """The rows of the observables, then those of any distribution. Empty if the sums are too few.

        Just after starting again, the earlier rows are all that there is.
        """
        if len(self._tally) > 1 and not self._is_estimated:
            self._look = self._new_look()
            self._is_estimated = True
        return self._look

    @abstractmethod
    def _new_look(self) -> list[Rows]: ...

    @abstractmethod
    def answer(self) -> Answer | None:
        """All that the sums so far give, at any moment. None if they are too few."""

    @abstractmethod
    def start_again_if_needed(self) -> bool:
        """Drops the sums and makes a new plan, if the last `look` showed that another would do better."""

    @property
    def parameters(self) -> tuple[int, ...]:
        """The indices of those that it was recruited for."""
        return ()

    def has_further_doubts(self) -> bool:
        """Whether more work could clear a doubt in a table that its `look` does not have."""
        return False

    def sizes(self) -> dict[int, float]:
        """For a parameter of value 0: how much of it acts like a change of 1 in the log of another."""
        return {}

    def expect(self, work: float) -> None:  # noqa: B027
        """Hears that so much more work is to come, which may make a better plan worth its cost."""

    def give_up(self, error: Exception) -> None:
        """Hears that a task has failed. A sampler that others can do without may swallow that."""
        raise error


class Scheduler(Protocol):
    def next_work(self) -> Mapping[Sampler, float]:
        """The work that each sampler is to do now, in its own unit. Empty once the precision is reached."""


def up_to_a_round(wanted: float, left: float, longest: float) -> float:
    """The work of the next round, from what is wanted, what the budget has left, and a full round."""
    return min(wanted, longest if left > _STRETCH * longest else left)


def task_count(seconds: float, most: int, fewest: int = FEWEST_TASKS) -> int:
    """For a round of so many predicted seconds."""
    # Half of the usual length, so that the last task does not keep the other workers waiting long.
    return int(min(max(2 * seconds / TASK_SECONDS, fewest), most))


def sample_in_rounds(schedule: Scheduler, budget: Budget, workers: Workers) -> Stop:
    """Samples as the schedule says, and returns why that ended. The samplers then hold all that was done."""
    try:
        stop = _until_done(schedule, budget, workers)
    except ENDINGS as error:
        stop = workers.stopped_by(error)
    except Overrun:
        stop = Stop.TIME
    interrupts.hold()
    logger.info("Stopped by %s after %.3g events.", stop.value, budget.spent)
    return stop


def _until_done(schedule: Scheduler, budget: Budget, workers: Workers) -> Stop:
    while wanted := schedule.next_work():
        rounds_done = 0
        for sampler, work in wanted.items():
            if next_round := sampler.next_round(work):
                _do_round(next_round, sampler, budget, workers)
                rounds_done += 1
        if not rounds_done:
            return Stop.TIME if budget.lacked_time else Stop.WORK
    return Stop.PRECISION


def _do_round(round_: Round, sampler: Sampler, budget: Budget, workers: Workers) -> None:
    """Raises Overrun if the time runs out before its end."""
    logger.info("%s: %d tasks, predicted to take %.2g s.", sampler.name, len(round_.tasks), round_.seconds)
    expected = round_.seconds * (sampler.pace.slowness or 1)
    began = time.time()
    done = 0
    try:
        for result in workers.map(round_.job, round_.tasks, budget.quota(round_.most_firings), expected):
            sampler.absorb(result)
            done += 1
    except GhostsensError as error:
        sampler.give_up(error)
        return

    if done == len(round_.tasks):
        sampler.rounds += 1
        sampler.pace.add(round_.seconds, (time.time() - began) * workers.in_use)
        sampler.end_round()
    elif budget.seconds_left > 0:
        sampler.end_runaway()
    else:
        raise Overrun
