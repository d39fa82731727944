"""Solves the sparse systems of a master equation, whose inverses have no negative entry."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from ghostsens.core.tolerances import TINY
from ghostsens.solvers.fsp.time_limit import TimeLimit, too_many_states

# A factorisation cannot be interrupted, and takes time with the cube of the width: seconds at the first of
# these, a minute or two at the second.
_CHEAP_WIDTH = 1000
_GREATEST_WIDTH = 3000
# States in a plane number about the square of their width, or more. Up to this factor they count as such.
_PLANAR_FACTOR = 8

_SOME_ROUNDINGS = 1e-15
_TOLERANCE = 1e-6  # on the proven error of an iterated solution, relative to the sum of its sizes
_RESIDUAL = 1e-13  # relative; near rounding, since the proven error is the residual times a long time
# The mean times to leave only give a bound, so their equations, whose right side is 1, may be off by this...
_RESIDUAL_OF_STAYS = 0.3
_LEAST_LEFT_SIDE = 0.5  # ...and if a left side is not even above this, the iteration has failed
_MOST_ATTEMPTS = 4  # BiCGSTAB can break down, and then starts again from where it is
_MOST_ITERATIONS = 300  # in an attempt; more would put off the factorisation where they do not converge


def width_of(matrix: Any) -> int:
    """About the number of states in a cut across the state space: the bandwidth in a good ordering."""
    if not matrix.nnz:
        return 0
    place = np.argsort(reverse_cuthill_mckee(sparse.csr_array(matrix)))
    rows, columns = matrix.nonzero()
    return int(np.abs(place[rows] - place[columns]).max(initial=0))


def _lu(matrix: Any, ordering: str, **settings: int) -> Any:
    # The matrix is diagonally dominant, so it needs no pivoting and keeps the ordering that fills in least.
    return splu(
        sparse.csc_matrix(matrix), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}, **settings
    )


def factorise(matrix: Any, width: int | None = None) -> Any:
    """The LU factors of a sparse matrix, unless it is too wide. Give the `width` if it is known."""
    if width is None:
        width = width_of(matrix)
    if width > _GREATEST_WIDTH:
        raise too_many_states("the model has very slow and fast modes, and its species vary too widely")
    try:
        return _lu(matrix, "MMD_AT_PLUS_A")
    except RuntimeError:  # a pivot is 0, where it might as well have been a rounding error
        return _lu(matrix + sparse.diags_array(_SOME_ROUNDINGS * matrix.diagonal()), "MMD_AT_PLUS_A")


class Solver:
    """Solves systems with one matrix.

    It factorises where that is cheap, as for two species that change by one. With bursts or more species it
    iterates, unless the error of that cannot be shown to be small.

    Attributes:
        slack: A bound on the sum of the errors of each solution so far, relative to the sum of its sizes.
    """

    def __init__(self, matrix: Any, limit: TimeLimit) -> None:
        self._matrix = sparse.csr_array(matrix)
        self._limit = limit
        self._width = width_of(matrix)
        self._factors: Any = None
        self.slack = 0.0

        is_planar = self._width**2 < _PLANAR_FACTOR * matrix.shape[0]
        if self._width <= _CHEAP_WIDTH or (is_planar and self._width <= _GREATEST_WIDTH):
            self._factors = factorise(matrix, self._width)
        else:
            # In its own order a triangle is its own factor, so this only prepares it for fast substitution.
            self._lower = _lu(sparse.tril(matrix), "NATURAL", relax=1, panel_size=1)
            self._upper = _lu(sparse.triu(matrix), "NATURAL", relax=1, panel_size=1)
            self._inverse_norm = self._bound_on_the_inverse()

    def solve(self, sources: np.ndarray) -> np.ndarray:
        """x with matrix @ x = sources, both [state]."""
        if self._factors is None and np.isfinite(self._inverse_norm):
            solution = self._iterate(sources, _RESIDUAL)
            error = self._inverse_norm * np.abs(sources - self._matrix @ solution).sum()
            slack = error / (np.abs(solution).sum() + TINY)
            if slack <= _TOLERANCE:
                self.slack = max(self.slack, slack)
                return solution
        if self._factors is None:
            self._factors = factorise(self._matrix, self._width)
        return self._factors.solve(sources)

    def lost_to_rounding(self) -> np.ndarray:
        """[state]: the share of a solution that rounding may spoil, by the firings that it takes to leave.

        An iterated solution has its `slack` instead.
        """
        if self._factors is None:
            return np.zeros(self._matrix.shape[0])
        stays = self._factors.solve(np.ones(self._matrix.shape[0]), "T")
        return np.finfo(float).eps * np.abs(stays) * self._matrix.diagonal()

    def _bound_on_the_inverse(self) -> float:
        """A bound on the 1-norm of the inverse, which turns a residual into a bound on the error.

        A small residual alone can hide a second mode that is entered rarely. The norm is the longest mean
        time to leave the system. The bound is infinite if those times cannot be found.
        """
        size = self._matrix.shape[0]
        stays = self._iterate(np.ones(size), _RESIDUAL_OF_STAYS / np.sqrt(size), transposed=True)
        least = (self._matrix.T @ stays).min()
        return stays.max() / least if least > _LEAST_LEFT_SIDE else np.inf

    def _iterate(self, sources: np.ndarray, tolerance: float, *, transposed: bool = False) -> np.ndarray:
        """Preconditioned BiCGSTAB. The result may fall short of the tolerance, so it has to be checked."""
        diagonal = self._matrix.diagonal()
        matrix = self._matrix.T if transposed else self._matrix
        first = self._upper if transposed else self._lower
        second = self._lower if transposed else self._upper
        mode = "T" if transposed else "N"

        def sweep(residual: np.ndarray) -> np.ndarray:
            """Gauss-Seidel, there and back."""
            self._limit.heed("solving")
            return second.solve(diagonal * first.solve(residual, mode), mode)

        preconditioner = LinearOperator(matrix.shape, sweep, dtype=float)
        scale = np.abs(sources).max() + TINY
        solution = np.zeros(len(sources))
        for _ in range(_MOST_ATTEMPTS):
            solution, unfinished = bicgstab(
                matrix, sources / scale, solution, rtol=tolerance, maxiter=_MOST_ITERATIONS, M=preconditioner
            )
            if not unfinished:
                break
        return solution * scale
