"""How much work there may be, how much is done, and the seeds of its parts."""

import math
import sys
import time
from typing import Any

import numpy as np

from ghostsens.core.settings import DEFAULT_PRECISION, DEFAULT_SECONDS, Work
from ghostsens.engines.simulator import Quota

TASK_SECONDS = 0.3  # short enough for Ctrl-C and the deadline, long enough to be worth sending
_SEED_RANGE = 2**31 - 1  # a prime, and as many seeds as COPASI has
_SAMPLING_SHARE = 0.96  # of the time limit; the rest is for working out the result
_FIRST_SLOWNESS = 1.5  # until a round has been timed, assume a machine slower than the formulas for cost
_SHORTEST_TIMING = 0.5  # seconds; a shorter round is mostly overhead


class Budget:
    """Work is either fixed, as events or runs, or goes on until a precision or a time limit is reached.

    Attributes:
        events, runs: The fixed work, if any.
        precision: The one to stop at, if any.
        max_seconds: The time limit; infinite for fixed work, unless the user gave one.
        spent: The events so far, with those of the pilot.
    """

    def __init__(self, work: Work, workers: int, started: float) -> None:
        """`started` is when the user's call began, as time.time()."""
        self.events = work.events
        self.runs = work.runs
        self.fixed = work.events is not None or work.runs is not None
        self.precision = work.precision or (None if self.fixed else DEFAULT_PRECISION)
        self.max_seconds = work.max_seconds or (math.inf if self.fixed else DEFAULT_SECONDS)
        self.spent = 0.0
        self._workers = workers
        self._started = started
        self._deadline = started + _SAMPLING_SHARE * self.max_seconds
        self._slowness = _FIRST_SLOWNESS  # measured seconds for each predicted one
        self._bar = _progress_bar(work.progress)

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

    def quota(self, events: float = math.inf) -> Quota:
        """For one task."""
        return Quota(self._deadline, events)

    def affordable(self, event_cost: float) -> float:
        """The events that are left, at so many predicted seconds for each."""
        in_time = max(self.seconds_left, 0) * self._workers / (event_cost * self._slowness)
        return in_time if self.events is None else min(in_time, self.events - self.spent)

    def capacity(self, event_cost: float) -> float:
        """The events that the whole budget could hold at best.

        Less than the default time is no reason to call a model too large.
        """
        return self.events or max(self.max_seconds, DEFAULT_SECONDS) * self._workers / event_cost

    def observe_speed(self, predicted: float, seconds: float) -> None:
        """Hears that work predicted to take so long on one core took `seconds` on all."""
        if seconds > _SHORTEST_TIMING:
            self._slowness = seconds * self._workers / predicted

    def spend(self, events: float) -> None:
        self.spent += events
        self.show_progress((time.time() - self._started) / self.max_seconds)
        self.show_progress(self.spent / (self.events or math.inf))

    def show_progress(self, share_done: float) -> None:
        """The bar never goes back, so it shows whichever end is nearest."""
        percent = min(100, round(100 * share_done))
        self._bar.set_postfix_str(f"{self.spent:.2g} events", refresh=False)
        self._bar.update(max(0, percent - self._bar.n))

    def close(self) -> None:
        self._bar.close()


def _progress_bar(wanted: bool | None) -> Any:
    from tqdm import tqdm

    if wanted is None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        in_a_notebook = hasattr(shell, "kernel")
        wanted = in_a_notebook or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
    return tqdm(total=100, disable=not wanted, leave=False, delay=1, bar_format=layout, file=sys.stderr)
