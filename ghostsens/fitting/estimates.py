"""What either way of fitting finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ghostsens.core.notes import Stop
from ghostsens.fitting.data import Group
from ghostsens.fitting.search import Profile
from ghostsens.fitting.uncertainty import Information

AS_GOOD = 6.0  # in chi-square; the data cannot choose between two fits that are nearer
_APART = 4  # errors
MISFIT = 1e-3  # the p value below which the model is said not to describe the data


@dataclass(frozen=True, kw_only=True)
class TestOfFit:
    chi_square: float
    degrees_of_freedom: int
    p_value: float  # NaN if the data are too few to tell

    @property
    def fails(self) -> bool:
        return self.p_value < MISFIT


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """All is in the logs of the unknowns."""

    point: np.ndarray
    information: Information
    covariance: np.ndarray
    test: TestOfFit
    histograms: dict[
        Group, list[tuple[np.ndarray, np.ndarray]]
    ]  # for each measured: counts, and their chances
    engine: str
    is_exact: bool
    doubt: str = ""  # why this may not be the best fit, as a clause
    rivals: Sequence[np.ndarray] = ()  # other tops that are about as high
    stop: Stop = Stop.PRECISION
    profiles: Sequence[Profile] = ()
    candidates: dict[Group, np.ndarray] = field(default_factory=dict)  # the information of one more cell
    notes: Sequence[str] = ()
    facts: dict[str, Any] = field(default_factory=dict)

    def differs_in(self, point: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """[unknown]: whether another point lies well outside its interval, and more than `slack` further."""
        return np.asarray(np.abs(point - self.point) > _APART * np.sqrt(np.diag(self.covariance)) + slack)
