"""What an engine must achieve to keep a job that another could take over. See docs/settings.md."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.runner.allocation import Standing, growths

# Shares of the time that an engine was given. At the first, its outlook is taken at its word. Past the
# second, a successor would have too little left.
_LATE = 0.2
_TOO_LATE = 0.7
_EARLY_MARGIN = 2.0  # early errors fall faster than the root of the work, as steps and fits improve
_ERROR_IN_DOUBT = 0.3  # what a row that is still in doubt when it is late counts as, at least


@dataclass(frozen=True)
class Outlook:
    """The errors at the time limit, as shares of each observable's largest slope."""

    worst: float = math.inf
    typical: float = math.inf  # of the median observable


class TooSlow(GhostsensError):
    """The engine cannot do the job in the time. `seconds` is what it would need, if that is known."""

    def __init__(self, message: str = "", outlook: Outlook | None = None, seconds: float = math.inf) -> None:
        super().__init__(message)
        self.outlook = outlook or Outlook()
        self.seconds = seconds


@dataclass(frozen=True, kw_only=True)
class Probation:
    """Attributes:
    bar: The engine stays if its outlook meets either error of this.
    fewest_runs: It gives way at once unless the time holds so many.
    has_a_successor: May take a second to answer, and so is asked last.
    """

    bar: Outlook
    fewest_runs: int
    has_a_successor: Callable[[], bool]

    def is_over(self, share_of_the_time: float) -> bool:
        return share_of_the_time > _TOO_LATE

    def judge(
        self, standings: Sequence[Standing], share_of_the_time: float, all_have_tried: bool, seconds: float
    ) -> None:
        """Raises TooSlow unless the samplers may meet the bar within `seconds`, the whole time limit."""
        is_late = share_of_the_time > _LATE
        if not (is_late or all_have_tried):
            return
        outlook = _outlook(standings, self.bar.worst / _EARLY_MARGIN, with_doubts=is_late)
        margin = 1.0 if is_late else _EARLY_MARGIN
        # The rival that set the typical error would have to start again, with only the time that is left.
        to_beat = self.bar.typical / math.sqrt(max(1 - share_of_the_time, 1 - _TOO_LATE))
        meets_the_bar = outlook.worst <= margin * self.bar.worst or outlook.typical <= margin * to_beat
        if not meets_the_bar and self.has_a_successor():
            ratio = outlook.worst / self.bar.worst
            raise TooSlow(outlook=outlook, seconds=seconds * ratio * ratio)


def _outlook(standings: Sequence[Standing], precision: float, with_doubts: bool) -> Outlook:
    if not standings:
        return Outlook()
    errors = np.array([standing.errors for standing in standings])  # [sampler, cell]
    is_ok = np.array([standing.is_ok for standing in standings])
    if not errors.size:
        return Outlook(0.0, 0.0)
    planned = zip(standings, growths(standings, precision), strict=True)
    shared_out = np.array([standing.errors_after(growth) for standing, growth in planned])
    with_all_the_time = np.array([standing.errors_at_best for standing in standings])

    def best(by_sampler: np.ndarray) -> np.ndarray:
        """[cell]. One that has no number yet may just be rare, which a later look tells."""
        by_sampler = np.where(is_ok, by_sampler, np.fmax(by_sampler, _ERROR_IN_DOUBT * with_doubts))
        by_sampler[np.isnan(errors)] = np.inf
        by_cell = by_sampler.min(axis=0)
        return np.where(np.isinf(by_cell), 1.0 * with_doubts, by_cell)

    quantities = standings[0].quantities
    by_quantity = np.zeros(quantities.max() + 1)
    np.maximum.at(by_quantity, quantities, best(with_all_the_time))
    return Outlook(float(best(shared_out).max()), float(np.median(by_quantity[np.unique(quantities)])))
