"""Solves the sparse systems of a master equation, whose inverses have no negative entry."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from ghostsens.theory.state_space import heed_deadline, too_many_states

# A factorisation cannot be interrupted, and takes time with the cube of the width: seconds at the first of
# these, a minute or two at the second.
_CHEAP_WIDTH, _GREATEST_WIDTH = 1000, 3000
_TOLERANCE = 1e-6  # on the proven error of an iterated solution, relative to the sum of its sizes


def _width(matrix: Any) -> int:
    """About the number of states in a cut across the state space."""
    place = np.argsort(reverse_cuthill_mckee(sparse.csr_array(matrix))) if matrix.nnz else np.zeros(0, int)
    rows, columns = matrix.nonzero()
    return int(np.abs(place[rows] - place[columns]).max(initial=0))


def _lu(matrix: Any, ordering: str, **settings: int) -> Any:
    # The matrix is diagonally dominant, so it needs no pivoting and keeps the ordering that fills in least.
    return splu(
        sparse.csc_matrix(matrix), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}, **settings
    )


def factorise(matrix: Any, width: int | None = None) -> Any:
    if (_width(matrix) if width is None else width) > _GREATEST_WIDTH:
        raise too_many_states("the model has very slow and fast modes, and its species vary too widely")
    return _lu(matrix, "MMD_AT_PLUS_A")


class Solver:
    """Factorises where that is cheap, as for two species that change by one. With bursts or more species it
    iterates, unless the error of that cannot be shown to be small.

    `slack` bounds the sum of the errors of each solution so far, relative to the sum of its sizes.
    """

    def __init__(self, matrix: Any, deadline: float) -> None:
        self._matrix, self._deadline = sparse.csr_array(matrix), deadline
        self._factors, self.slack = None, 0.0
        self._width = width = _width(matrix)
        if width <= _CHEAP_WIDTH or (width <= _GREATEST_WIDTH and width**2 < 8 * matrix.shape[0]):
            self._factors = factorise(matrix, width)
            return
        self._halves = [
            _lu(half(matrix), "NATURAL", relax=1, panel_size=1) for half in (sparse.tril, sparse.triu)
        ]
        # A small residual can hide a second mode that is entered rarely. The longest mean time to leave the
        # system is the norm of the inverse, which turns a residual into a bound on the error.
        stays = self._iterate(np.ones(matrix.shape[0]), "T", 0.3 / np.sqrt(matrix.shape[0]))
        least = (self._matrix.T @ stays).min()
        self._inverse_norm = stays.max() / least if least > 0.5 else np.inf

    def solve(self, sources: np.ndarray) -> np.ndarray:
        if self._factors is None and np.isfinite(self._inverse_norm):
            solution = self._iterate(sources, "N", 1e-13)
            error = self._inverse_norm * np.abs(sources - self._matrix @ solution).sum()
            slack = error / (np.abs(solution).sum() + 1e-300)
            if slack <= _TOLERANCE:
                self.slack = max(self.slack, slack)
                return solution
        self._factors = self._factors or factorise(self._matrix, self._width)
        return self._factors.solve(sources)

    def _iterate(self, sources: np.ndarray, transpose: str, tolerance: float) -> np.ndarray:
        diagonal, plain = self._matrix.diagonal(), transpose == "N"
        first, second = self._halves if plain else self._halves[::-1]

        def sweep(residual: np.ndarray) -> np.ndarray:
            """Gauss-Seidel, there and back."""
            heed_deadline(self._deadline, "solving")
            return second.solve(diagonal * first.solve(residual, transpose), transpose)

        matrix = self._matrix if plain else self._matrix.T
        sweeps = LinearOperator(matrix.shape, sweep, dtype=float)
        solution, size = np.zeros(len(sources)), np.abs(sources).max() + 1e-300
        for _ in range(4):  # the method can break down, and then starts again from where it is
            solution, unfinished = bicgstab(
                matrix, sources / size, solution, rtol=tolerance, maxiter=300, M=sweeps
            )
            if not unfinished:
                break
        return solution * size
