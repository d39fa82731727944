"""What any engine finds over the ranges."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ghostsens.core.notes import Stop
from ghostsens.diagnostics.jackknife import Noisy

DEFAULT_PRECISION = 0.02
BLOCKS = 32  # independent sequences of points; their scatter gives the errors

Reason = tuple[np.ndarray | bool, str]  # the rows, [time, observable, parameter], and a clause


@dataclass(frozen=True, eq=False, kw_only=True)
class Found:
    indices: Noisy  # [first order or total, time, observable, parameter]
    effects: Noisy  # [time, observable, parameter, bin]: the mean over the other parameters
    variance: Noisy  # [time, observable]: of the expectation, over the ranges
    chance: Noisy | None = None  # likewise, the mean variance among cells at the same values
    doubts: Sequence[Reason] = ()
    failed: np.ndarray = field(
        default_factory=lambda: np.zeros((0, 0))
    )  # [point, parameter]: where the model could not be run
    stop: Stop = Stop.PRECISION
    facts: dict[str, Any] = field(default_factory=dict)
