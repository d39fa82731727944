"""scipy's stiff solver, with one small factorisation for all the equations."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from ghostsens.solvers.lna.equations import Equations, Solver

TOLERANCE = 1e-7  # relative, of a step; a solution is then right to about 1e-5
_NEWTON_TOLERANCE = 0.03  # of that; the blocks drive each other, so a finer one takes many more iterations
_SHARE_OF_PEAK = 1e-3  # below this, the error of a variable need not shrink with it...
_DYNAMIC_RANGE = 1e-7  # ...nor below this share of the largest amount
_COVARIANCE_SLACK = 100  # it is an approximation anyway
_STEPS_OF_THE_TEST = 200  # it takes about 50
# scipy does not document these attributes of its solver. A step uses them only as in
# solve_lu(lu(I - c J), b), with J from jac.
_INNER_PARTS = ("jac", "J", "I", "lu", "solve_lu", "newton_tol")


def stiff_solver(
    equations: Equations,
    clock: Callable[[float], float],
    span: tuple[float, float],
    vector: np.ndarray,
    atol: np.ndarray,
    max_step: float,
) -> BDF:
    """`clock` gives the time that the laws see. Set the solver's `atol` before each step."""

    def drift(time: float, values: np.ndarray) -> np.ndarray:
        return equations.drift(values, clock(time))

    def jacobian(time: float, values: np.ndarray) -> np.ndarray:
        return equations.jacobian(values, clock(time))

    solver = partial(BDF, drift, span[0], vector, span[1], max_step=max_step, rtol=TOLERANCE, atol=atol)
    if not takes_our_factorisation():  # the same solution, more slowly
        return solver(jac=lambda time, values: equations.in_every_block(jacobian(time, values)))
    no_jacobian = sparse.csc_array((len(vector), len(vector)))
    return _with_factorisation(solver(jac=no_jacobian), jacobian, equations.solver_for)


def _with_factorisation(
    solver: BDF,
    jacobian: Callable[[float, np.ndarray], np.ndarray],
    factorise: Callable[[np.ndarray], Solver],
) -> BDF:
    first = jacobian(solver.t, solver.y)
    identity = np.eye(len(first))
    parts = (jacobian, first, identity, factorise, lambda solve, side: solve(side), _NEWTON_TOLERANCE)
    for name, part in zip(_INNER_PARTS, parts, strict=True):
        getattr(solver, name)  # an AttributeError if this scipy has no such part
        setattr(solver, name, part)
    return solver


@cache
def takes_our_factorisation() -> bool:
    """Whether this scipy's solver, so changed, solves two copies of y' = 1 - r y with one 1-by-1 matrix."""
    rate = 1e6  # so stiff that a solver which ignored the matrix would need a million steps
    try:
        plain = BDF(lambda time, y: 1 - rate * y, 0, np.zeros(2), 1, atol=1e-12, jac=sparse.csc_array((2, 2)))
        solver = _with_factorisation(
            plain, lambda time, y: np.array([[-rate]]), lambda matrix: lambda side: side / matrix.item()
        )
        for _ in range(_STEPS_OF_THE_TEST):
            if solver.status == "running":
                solver.step()
    except (AttributeError, TypeError, ValueError):
        return False
    return bool(solver.status == "finished" and np.allclose(rate * solver.y, 1))


class Tolerances:
    """The absolute tolerances, which follow the sizes that the variables have had."""

    def __init__(self, equations: Equations, first_reach: np.ndarray) -> None:
        """`first_reach`, [variable], is how far the first rates would take each in the whole time."""
        network = equations.network
        self._equations = equations
        self._is_amount = np.array(
            [network.state[i] in network.particles_per_unit for i in equations.inputs.positions], dtype=bool
        )
        self._peaks = _DYNAMIC_RANGE * np.nan_to_num(np.abs(first_reach), posinf=0)

    def at(self, vector: np.ndarray) -> np.ndarray:
        now = self._equations.split(vector)
        sizes = np.abs(now.state)
        self._peaks = peaks = np.maximum(self._peaks, sizes)
        largest_amount = peaks.max(where=self._is_amount, initial=0) or 1.0
        floors = _DYNAMIC_RANGE * np.where(self._is_amount, largest_amount, peaks == 0)
        scales = np.maximum(_SHARE_OF_PEAK * peaks, floors)

        result = np.empty_like(vector)
        tolerated = self._equations.split(result)
        tolerated.state[:] = scales
        tolerated.slopes[:] = np.maximum(sizes, scales)[:, None]
        if len(now.covariances):
            least = np.where(self._is_amount, scales, scales**2)
            deviations = np.sqrt(np.maximum(np.diag(now.covariances[0]), least))
            tolerated.covariances[:] = _COVARIANCE_SLACK * np.outer(deviations, deviations)
        return TOLERANCE * result
