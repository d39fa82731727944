"""How much work there may be, how much is done, and the seeds of its parts."""

import math
import sys
import time
from typing import Any

import numpy as np

from ghostsens.core import one_offs
from ghostsens.core.settings import DEFAULT_PRECISION, DEFAULT_SECONDS, Work
from ghostsens.engines.simulator import Quota
from ghostsens.runner.probation import Probation, TooSlow

TASK_SECONDS = 0.3  # short enough for Ctrl-C and the deadline, long enough to be worth sending
USUAL_RUNS = 30_000  # what the default precision costs on published models, in bare runs
_SEED_RANGE = 2**31 - 1  # a prime, and as many seeds as COPASI has
_SAMPLING_SHARE = 0.96  # of the time limit; the rest is for working out the result
_FIRST_SLOWNESS = 1.5  # until a round has been timed, assume a machine slower than the formulas for cost
_MOST_FIRST_SLOWNESS = 5
_SHORTEST_TIMING = 0.2  # seconds on one core; less is mostly overhead
_NEARLY_ALL = 0.9
_MEMORY = 0.5  # the weight of earlier rounds in a pace


class Pace:
    """Measured seconds on one core for each that a sampler predicted."""

    def __init__(self, guess: float | None = None) -> None:
        self._guess = guess
        self._predicted = 0.0
        self._measured = 0.0
        self._rounds = 0

    def add(self, predicted: float, measured: float) -> None:
        # The first round also loads or compiles the model, so it counts only until there is a second.
        memory = _MEMORY if self._rounds > 1 else 0.0
        self._predicted = memory * self._predicted + predicted
        self._measured = memory * self._measured + measured
        self._rounds += 1

    @property
    def slowness(self) -> float | None:
        """The guess, until enough was timed."""
        if self._measured < _SHORTEST_TIMING:
            return self._guess
        slowness = self._measured / self._predicted
        return slowness if self._rounds > 1 else min(slowness, _MOST_FIRST_SLOWNESS)


class Budget:
    """Work is either fixed, as firings or runs, or goes on until a precision or a time limit is reached.

    Attributes:
        firings, runs: The fixed work, if any.
        precision: The one to stop at, if any.
        max_seconds: The time limit; infinite for fixed work, unless the user gave one.
        spent: The firings so far, with those of the pilot.
        runs_done: The runs and pairs that are in the samplers' sums.
    """

    def __init__(self, work: Work, workers: int, started: float, probation: Probation | None = None) -> None:
        """`started` is when the user's call began, as time.time()."""
        self._probation = probation
        self._made = time.time()
        self.firings = work.events
        self.runs = work.runs
        self.fixed = work.is_fixed
        self.precision = work.precision or (None if self.fixed else DEFAULT_PRECISION)
        self.max_seconds = work.max_seconds or (math.inf if self.fixed else DEFAULT_SECONDS)
        self.spent = 0.0
        self.runs_done = 0
        self.workers = workers
        self._started = one_offs.charged_from(started)
        self._deadline = self._started + _SAMPLING_SHARE * self.max_seconds
        self._bar = progress_bar(work.progress)

        self._first_seed, stride, self._high_bits = (
            np.random.SeedSequence(work.seed).generate_state(3).tolist()
        )
        self._seed_stride = 1 + stride % (_SEED_RANGE - 1)
        self._tasks = 0

    def next_seed(self) -> int:
        """Distinct for each task, also modulo COPASI's range."""
        self._tasks += 1
        low_bits = (self._first_seed + self._seed_stride * self._tasks) % _SEED_RANGE
        return int(low_bits + _SEED_RANGE * self._high_bits)

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.time()

    @property
    def share_of_the_time(self) -> float:
        """That is gone, of what there was when this engine began."""
        return 1 - self.seconds_left / (self._deadline - self._made)

    @property
    def probation(self) -> Probation | None:
        """While another engine could take over."""
        if self._probation and self._probation.is_over(self.share_of_the_time):
            self._probation = None
        return self._probation

    def firings_for_a_run(self, firing_cost: float) -> float:
        """On probation, the most that leave room for enough runs. Otherwise infinite."""
        if self.probation and self.probation.has_a_successor():
            return self.affordable(firing_cost) / self.probation.fewest_runs
        return math.inf

    def give_way_if_too_long(self, firings: float, firing_cost: float) -> None:
        """Raises TooSlow if runs of so many firings fail the probation."""
        probation = self.probation
        if probation is None or firings * probation.fewest_runs <= self.affordable(firing_cost):
            return
        if probation.has_a_successor():
            raise TooSlow(seconds=USUAL_RUNS * firings * firing_cost / self.workers)

    def quota(self, firings: float = math.inf) -> Quota:
        """For one task."""
        return Quota(self._deadline, firings)

    @property
    def lacked_time(self) -> bool:
        """Whether it was the time limit, and not the fixed work, that left no room for a further round."""
        if not self.fixed:
            return True
        done = self.spent / self.firings if self.firings else self.runs_done / (self.runs or 1)
        return done < _NEARLY_ALL and self.seconds_left < (1 - _NEARLY_ALL) * self.max_seconds

    @property
    def runs_left(self) -> float:
        return math.inf if self.runs is None else self.runs - self.runs_done

    def affordable(self, firing_cost: float, slowness: float | None = None) -> float:
        """The firings that are left, at so many predicted seconds for each.

        `slowness` is the measured seconds for each predicted one, if the caller knows its own.
        """
        in_time = max(self.seconds_left, 0) * self.workers / (firing_cost * (slowness or _FIRST_SLOWNESS))
        return in_time if self.firings is None else min(in_time, self.firings - self.spent)

    def capacity(self, firing_cost: float) -> float:
        """The firings that the whole budget could hold at best.

        Less than the default time is no reason to call a model too large.
        """
        return self.firings or max(self.max_seconds, DEFAULT_SECONDS) * self.workers / firing_cost

    def spend(self, firings: float, runs: int = 0) -> None:
        self.spent += firings
        self.runs_done += runs
        self.show_progress((time.time() - self._started) / self.max_seconds)
        self.show_progress(self.spent / (self.firings or math.inf))
        self.show_progress(self.runs_done / (self.runs or math.inf))

    def show_progress(self, share_done: float) -> None:
        """The bar never goes back, so it shows whichever end is nearest."""
        percent = min(100, round(100 * share_done))
        self._bar.set_postfix_str(f"{self.spent:.2g} events" if self.spent else "", refresh=False)
        self._bar.update(max(0, percent - self._bar.n))

    def close(self) -> None:
        self._bar.close()


def progress_bar(wanted: bool | None) -> Any:
    from tqdm import tqdm

    if wanted is None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        in_a_notebook = hasattr(shell, "kernel")
        wanted = in_a_notebook or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
    return tqdm(total=100, disable=not wanted, leave=False, delay=1, bar_format=layout, file=sys.stderr)
