"""From the information in some data to errors, and to what the data leave open."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space, qr

from ghostsens.diagnostics.jackknife import Z95

WIDEST_INTERVAL = math.log(10)  # to one side; a parameter that is known less well is undetermined
_LEAST_INFORMATION = 1e-4  # an error of e^100, which is none at all
_INVOLVED = 0.1  # the part that an unknown must have in a direction, to be named with it
_LEAST_EXPONENT = 0.05


@dataclass(frozen=True, eq=False)
class Information:
    """On the logs of the unknowns, by its eigenvalues."""

    amounts: np.ndarray  # [direction]
    directions: np.ndarray  # [unknown, direction]
    noise: np.ndarray | float = 0.0  # an amount that is no larger cannot be told from none

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Information":
        return cls(*np.linalg.eigh((matrix + matrix.T) / 2))

    @property
    def is_flat(self) -> np.ndarray:
        """[direction]"""
        return np.asarray(self.amounts <= np.maximum(self.noise, _LEAST_INFORMATION))

    @cached_property
    def covariance(self) -> np.ndarray:
        amounts = np.maximum(self.amounts, np.maximum(self.noise, _LEAST_INFORMATION))
        return np.asarray(self.directions / amounts @ self.directions.T)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """[unknown]"""
        is_in_a_flat_direction = np.linalg.norm(self.directions[:, self.is_flat], axis=1) > _INVOLVED
        return np.asarray(
            is_in_a_flat_direction | (Z95 * np.sqrt(np.diag(self.covariance)) > WIDEST_INTERVAL)
        )

    def combinations(self, labels: Sequence[str], among: np.ndarray) -> list[str]:
        """The products of some undetermined unknowns that are determined, as text."""
        is_weak = self.is_flat | (self.amounts * WIDEST_INTERVAL**2 < Z95**2)
        is_weak[np.argmin(self.amounts)] = True
        weak = self.directions[among][:, is_weak]
        known = null_space(weak.T, rcond=_INVOLVED).T  # [combination, unknown]
        if not len(known):
            return []
        # Each is solved for another unknown, which gives the simplest exponents.
        leading = np.sort(qr(known, pivoting=True)[2][: len(known)])
        names = np.array(labels)[among].tolist()
        return [_product_text(names, row) for row in np.linalg.solve(known[:, leading], known)]


def _product_text(names: Sequence[str], exponents: np.ndarray) -> str:
    def factor(name: str, exponent: float) -> str:
        return f"'{name}'" + f"^{exponent:.2g}" * int(abs(exponent - 1) > _LEAST_EXPONENT)

    above = [
        factor(name, each) for name, each in zip(names, exponents, strict=True) if each > _LEAST_EXPONENT
    ]
    below = [
        factor(name, -each) for name, each in zip(names, exponents, strict=True) if each < -_LEAST_EXPONENT
    ]
    return " / ".join([" * ".join(above), *below])
