"""The Fisher information of the path, and its directions. See "Other quantities" in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.rows import Rows
from ghostsens.core.notes import Status

# An eigenvalue, as a share of the largest: such a direction is determined 30 times worse than the best.
_POORLY_DETERMINED = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Fisher:
    """I = Cov(Wa, Wb), per ln k. The directions are its eigenvectors, the least determined first."""

    information: Noisy  # [time, parameter, parameter]
    supported: np.ndarray  # [parameter]: those whose weight shows all their effect; the rest are left out
    components: np.ndarray  # [time, direction, supported parameter]
    eigenvalues: Noisy  # [time, direction]

    @property
    def poorly_determined(self) -> np.ndarray:
        """[time, direction]"""
        eigenvalues = self.eigenvalues.value
        return eigenvalues < _POORLY_DETERMINED * eigenvalues[:, -1:]


def fisher_of(information: np.ndarray, rows: Rows) -> Fisher:
    """`information` is [replicate, time, parameter, parameter]."""
    supported = (rows.status != Status.UNSUPPORTED).all(axis=(0, 1))
    inner = information[:, :, supported][..., supported]
    _, vectors = np.linalg.eigh(inner[0])  # [time, parameter, direction]
    if supported.any():
        # The sign of an eigenvector is arbitrary, so its largest component is made positive.
        largest = np.abs(vectors).argmax(axis=1)[:, None]
        vectors *= np.sign(np.take_along_axis(vectors, largest, axis=1))
    # Along fixed directions, since those of a replicate may come in another order.
    eigenvalues = np.einsum("tad,rtab,tbd->rtd", vectors, inner, vectors, optimize=True)
    return Fisher(
        information=Noisy.of(np.where(np.outer(supported, supported), information, np.nan)),
        supported=supported,
        components=vectors.transpose(0, 2, 1),
        eigenvalues=Noisy.of(eigenvalues),
    )
