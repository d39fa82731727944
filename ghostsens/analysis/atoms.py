"""Atoms: the simple functions of the counts whose products are the features of a basis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ghostsens.model.program import Program


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    """A few atoms that are evaluated together."""

    positions: frozenset[int]  # the parts of the state that they depend on
    size: int = 1  # the number of atoms

    @abstractmethod
    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The values of the atoms, [atom, row], in some states, [variable, row]."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledCount(Family):
    """One count, less its centre and over its spread."""

    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return (states[list(self.positions)] - self.centre) / self.spread


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledExpression(Family):
    """One expression, such as a propensity, less its centre and over its spread."""

    program: Program
    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        values = (self.program(states) - self.centre) / self.spread
        if np.isfinite(values.sum()):
            return values
        # A neighbour of a state that is reached need not be one, and a law may be infinite there.
        return np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Indicators(Family):
    """Whether one count is 0, whether it is 1, and so on."""

    def __call__(self, states: np.ndarray) -> np.ndarray:
        matches = states[list(self.positions)] == np.arange(self.size)[:, None]
        return matches.astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedPolynomials(Family):
    """Chebyshev polynomials of a squashed root of one count, from degree 1 up.

    They stay within 1 even in states that were never seen.
    """

    centre: float  # of the root
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        (position,) = self.positions
        root = np.sqrt(np.maximum(states[position], 0))
        squashed = np.tanh((root - self.centre) / self.spread)
        return chebvander(squashed, self.size).T[1:]
