"""scipy's stiff solver, with one small factorisation for all the equations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from ghostsens.theory.linear_noise.equations import Equations

TOLERANCE = 1e-7  # relative, of a step; a solution is then right to about 1e-5
_NEWTON_TOLERANCE = 0.03  # of that; the blocks drive each other, so a finer one takes many more iterations
_SHARE_OF_PEAK = 1e-3  # below this, the error of a variable need not shrink with it...
_DYNAMIC_RANGE = 1e-7  # ...nor below this share of the largest amount
_COVARIANCE_SLACK = 100  # it is an approximation anyway


class BlockSolver(BDF):
    """`clock` gives the time that the laws see. Set `atol` before each step."""

    def __init__(
        self,
        equations: Equations,
        clock: Callable[[float], float],
        span: tuple[float, float],
        vector: np.ndarray,
        atol: np.ndarray,
        max_step: float,
    ) -> None:
        super().__init__(
            lambda time, values: equations.drift(values, clock(time)),
            span[0],
            vector,
            span[1],
            max_step=max_step,
            rtol=TOLERANCE,
            atol=atol,
            jac=sparse.csc_array((len(vector), len(vector))),
        )
        # A step uses these only as in solve_lu(lu(I - c J), b).
        self.jac = lambda time, values: equations.jacobian(values, clock(time))
        self.J = self.jac(span[0], vector)
        self.I = np.eye(len(self.J))
        self.lu = equations.solver_for
        self.solve_lu = lambda solve, side: solve(side)
        self.newton_tol = _NEWTON_TOLERANCE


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
        self.slack = 1.0  # a factor on all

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
        return self.slack * TOLERANCE * result
