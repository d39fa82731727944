"""What engines produce and estimators consume."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Samples:
    """Some runs, each seen at the same number of rows."""

    times: np.ndarray  # [run, row]
    states: np.ndarray  # [variable, run, row]
    weights: np.ndarray  # [run, row, weight], summed from the start of the run
    firings: np.ndarray  # [channel], over all runs, or [block, channel]; NaN where an export has none
    work: float | None = None  # of an approximate simulator, as so many single firings
    acts: np.ndarray | None = None  # [event]: how often it changed something, if the engine counts that

    @classmethod
    def joined(cls, blocks: Sequence["Samples"]) -> "Samples":
        acts = [block.acts for block in blocks if block.acts is not None]
        return cls(
            times=np.concatenate([block.times for block in blocks]),
            states=np.concatenate([block.states for block in blocks], axis=1),
            weights=np.concatenate([block.weights for block in blocks]),
            firings=np.array([block.firings for block in blocks]),
            work=blocks[0].work and sum(block.total_firings for block in blocks),
            acts=np.sum(acts, axis=0) if acts else None,
        )

    @property
    def total_firings(self) -> float:
        """The firings that were counted, of all channels in all runs; or those that its `work` is worth."""
        return float(np.nansum(self.firings)) if self.work is None else self.work

    @property
    def ends(self) -> np.ndarray:
        """The states in the last row, [run, variable]."""
        return self.states[:, :, -1].T


@dataclass(frozen=True, eq=False)
class Course:
    """One run of an export."""

    source: str  # for messages
    times: np.ndarray  # [row]
    states: np.ndarray  # [variable, row]; the initial value where a column is missing
    ghosts: np.ndarray  # [channel with a ghost, row]: its firings so far
    weights: np.ndarray  # [row, weight]
