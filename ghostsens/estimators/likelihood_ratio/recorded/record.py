"""The runs of some exports, and the check that they are runs of our model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Course
from ghostsens.diagnostics.checks import CheckSums
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, leave_one_out
from ghostsens.study.study import Study

CHUNK_CELLS = 1_000_000  # numbers that are worked on at once: some megabytes
# A refusal must not be a false alarm, so a rate has to be off by more than all of these.
_RATE_SLACK = 0.01
_FIRINGS_SLACK = 10
_GHOST_TEST_LEVEL = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    runs: Sequence[Course]
    channels: list[int]  # those that the ghosts count
    complete: bool  # whether the states hold every species
    route_noise: tuple[float, float]  # see `check_weights`

    def firings(self, study: Study, counted: np.ndarray) -> np.ndarray:
        """[channel], from the counts of the ghosts; NaN for a channel that has none."""
        firings = np.full(len(study.network.channels), np.nan)
        firings[self.channels] = counted
        return firings

    def total_firings(self, sums: CheckSums) -> int:
        """Counted where there are ghosts; estimated from the propensities elsewhere."""
        firings = sum(float((run.ghosts[:, -1] - run.ghosts[:, 0]).sum()) for run in self.runs)
        if self.complete:
            firings += np.delete(sums.flux[TOTAL], self.channels).sum()
        return round(firings)

    def refuse_other_rates(
        self, study: Study, sums: CheckSums, changes: np.ndarray, grid_error: np.ndarray | float = 0.0
    ) -> None:
        """Ghosts and species must move as fast as our propensities say.

        A run with edited parameters keeps its ghosts and shadows in step, so the weights' own checks miss it.

        Args:
            sums: The replicates of the tally.
            changes: [block, variable]: by how much the state changed in each block.
            grid_error: [channel]: of the integral of each propensity.
        """
        network = study.network
        free = [index for index in range(len(network.species)) if index not in study.influence.assigned]
        # What is watched is each ghost, then each species that no event sets.
        names = [f"reaction '{network.channels[channel].label}'" for channel in self.channels]
        names += [f"'{network.species[index]}'" for index in free]
        moved = np.hstack([sums.firings[:, self.channels], leave_one_out(list(changes))[:, free]])
        ghost_steps = np.eye(len(network.channels))[:, self.channels]
        steps = np.hstack([ghost_steps, network.stoichiometry[:, free]])  # [channel, watched]

        slack = (_RATE_SLACK * sums.flux[TOTAL] + grid_error) @ np.abs(steps) + _FIRINGS_SLACK
        is_off = Noisy.of(moved - sums.flux @ steps).differs_from_zero(_GHOST_TEST_LEVEL, slack)
        can_be_judged = sums.poorly_sampled @ np.abs(steps) == 0
        if (wrong := is_off & can_be_judged).any():
            raise GhostsensError(
                f"In the export, {names[int(np.argmax(wrong))]} does not move at the rate that the ghost "
                "model gives it. It is an export of another model, of other parameter values or of an "
                "inexact method, or values that events set were not reset between runs. Analyze it with the "
                "very file that was run; if a pulse may fall between two rows, export on a finer grid."
            )
