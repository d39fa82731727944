"""How the exact engine gives up, and shows meanwhile that it is at work."""

import math
import time

from ghostsens.core.errors import GhostsensError
from ghostsens.runner.budget import progress_bar

# A projection that is cut short leaves nothing to show, so it gets longer than a simulation does.
DEFAULT_SECONDS = 300.0


def too_many_states(why: str) -> GhostsensError:
    """The refusal of a model that is too large for the exact engine."""
    return GhostsensError(
        f"The states will not fit in a finite state projection: {why}. Observe fewer species, lower "
        "--system-size, or sample with --engine copasi or native."
    )


class TimeLimit:
    """Its progress bar shows the share of the time that is used, since the work is not known beforehand."""

    def __init__(
        self, started: float, seconds: float, progress: bool | None, most_states: float = math.inf
    ) -> None:
        self.most_states = most_states
        self._started = started
        self._seconds = seconds
        self._bar = progress_bar(progress)

    def heed(self, doing: str) -> None:
        """Refuses the model if the time is over."""
        share = (time.time() - self._started) / self._seconds
        if share > 1:
            raise too_many_states(f"the time ran out while {doing} (--max-seconds is {self._seconds:g})")
        self._bar.update(max(0, int(100 * share) - self._bar.n))

    def show(self, states: int) -> None:
        self._bar.set_postfix_str(f"{states:,} states", refresh=False)

    def close(self) -> None:
        self._bar.close()
