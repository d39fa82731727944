"""The closed equations that the means and covariances of a linear network obey."""

import numpy as np
import sympy as sp
from scipy.linalg import orth

from ghostsens.model.algebra import Expr, nodes_in, number, symbols_in
from ghostsens.model.parameters import Parameter
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import drains
from ghostsens.study.study import Study

_MOST_SPECIES_FOR_COVARIANCES = 30  # the equations are dense, and their number is the square of this
_MOST_OPERATIONS = 2000  # a longer expression could take too long to expand
_CANCELLATION = 1e-14  # of the terms of a difference


class NotLinear(Exception):
    """The moment equations of a study do not close."""


class MomentEquations:
    """v = (1, y, S) with dv/dt = G v, where the counts are x0 + B y and S is the covariance of y.

    x0 holds only what is conserved, so that a large initial count leaves no rounding behind once it decays.
    In v, y stands for its mean. The axis `moment` runs along v.

    Attributes:
        channels: Those that can fire and that affect some function.
        directions: B, [variable, direction], with orthonormal columns.
        size: The number of directions.
        has_covariances: Whether S is there; with many directions it is left out.
        mean_part: Where (1, y) is in v.
        rates: [channel, 1 + direction]: the propensities of `channels`, as coefficients of (1, y).
        start: v at time 0.
        generator: G, [moment, moment].
        generator_slopes: dG/dln k, for each parameter.
    """

    def __init__(self, study: Study) -> None:
        """Raises NotLinear if the network is not linear, or a function is of too high a degree."""
        network = study.network
        self._study = study
        self.channels = [c for c in sorted(study.influence.live_channels) if study.links.feeds[c].any()]
        if _rules_out_linearity(study, self.channels):
            raise NotLinear

        steps = study.links.relevant_steps[self.channels]
        self.directions = orth(steps.T) if steps.any() else np.zeros((len(network.state), 0))
        self.size = self.directions.shape[1]
        self.has_covariances = self.size <= _MOST_SPECIES_FOR_COVARIANCES
        self.mean_part = slice(self.size + 1)
        self._steps = steps @ self.directions  # [channel, direction]

        initial_state = Timetable(network).initial_state
        initial_y = self.directions.T @ initial_state
        origin = initial_state - self.directions @ initial_y
        rounding = _CANCELLATION * np.abs(self.directions) @ np.abs(initial_y)
        origin[np.abs(origin) < rounding] = 0
        # It takes (1, y) to (1, counts).
        self._lift = np.block([[1, np.zeros(self.size)], [origin[:, None], self.directions]])

        laws = [network.channels[c].propensity for c in self.channels]
        self.rates = self._affine_forms(laws)
        rate_slopes = [self._affine_forms(_slopes(laws, parameter)) for parameter in study.parameters]
        exprs = study.functions.exprs
        degree = 2 if self.has_covariances else 1
        self._functions = self._quadratic_forms(exprs, degree)
        self._function_slopes = [
            self._quadratic_forms(_slopes(exprs, parameter), degree) for parameter in study.parameters
        ]

        # G is linear in the rates, so its slopes are made as it is.
        self.generator = self._generator_from(self.rates)
        self.generator_slopes = [self._generator_from(slopes) for slopes in rate_slopes]
        self.start = np.zeros(len(self.generator))
        self.start[self.mean_part] = np.append(1, initial_y)

    def _quadratic_forms(self, exprs: list[Expr], degree: int) -> np.ndarray:
        """Each expression as a quadratic form in (1, y), [expression, 1 + direction, 1 + direction]."""
        forms = np.zeros((len(exprs), self.size + 1, self.size + 1))
        for form, expr in zip(forms, exprs, strict=True):
            for positions, coefficient in _monomials(self._study, expr, degree).items():
                factors = [self._lift[1 + position] for position in positions]
                while len(factors) < 2:
                    factors.insert(0, self._lift[0])  # the factor 1
                form += coefficient * np.outer(factors[0], factors[1])
        return forms

    def _affine_forms(self, exprs: list[Expr]) -> np.ndarray:
        """Each expression as coefficients of (1, y), [expression, 1 + direction]."""
        # With 1 as the first factor of every term, the first row of a quadratic form is all of it.
        rows = [self._quadratic_forms([expr], degree=1)[0, 0] for expr in exprs]
        return np.array(rows).reshape(-1, self.size + 1)

    def _generator_from(self, rates: np.ndarray) -> np.ndarray:
        """G for these rates. With J the Jacobian of the drift, dS/dt = J S + S J' + the firings' noise."""
        n = self.size
        moments = 1 + n + n * n if self.has_covariances else 1 + n
        drift = self._steps.T @ rates
        matrix = np.zeros((moments, moments))
        matrix[1 : n + 1, : n + 1] = drift
        if self.has_covariances:
            noise = np.einsum("ci,cj,ck->ijk", self._steps, self._steps, rates)
            jacobian = drift[:, 1:]
            matrix[n + 1 :, : n + 1] = noise.reshape(n * n, n + 1)
            matrix[n + 1 :, n + 1 :] = np.kron(jacobian, np.eye(n)) + np.kron(np.eye(n), jacobian)
        return matrix

    def covariance(self, v: np.ndarray) -> np.ndarray:
        """S, [direction, direction]."""
        return v[self.size + 1 :].reshape(self.size, self.size)

    def means(self, v: np.ndarray) -> np.ndarray:
        """Of the functions. The product behind a statistic is that of the deviations from the means."""
        mean = v[self.mean_part]
        return self._expect(self._functions, np.outer(mean, mean), v)

    def slopes(self, v: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """[function, parameter], given the change of v by each parameter, [parameter, moment]."""
        mean = v[self.mean_part]
        slopes = []
        for change, own_slopes in zip(changes, self._function_slopes, strict=True):
            shift = np.outer(mean, change[self.mean_part])
            through_the_state = self._expect(self._functions, shift + shift.T, change)
            direct = self._expect(own_slopes, np.outer(mean, mean), v)
            slopes.append(through_the_state + direct)
        return np.array(slopes).T

    def _expect(self, forms: np.ndarray, squared_mean: np.ndarray, v: np.ndarray) -> np.ndarray:
        """[function]: quadratic forms, summed against the outer square of (1, y) and against the S in v."""
        expected = np.tensordot(forms, squared_mean)
        # A variance is never worked out as a difference of two squares, which at 1e7 particles is all noise.
        expected[list(self._study.functions.products)] = 0
        if self.has_covariances:
            expected += np.tensordot(forms[:, 1:, 1:], self.covariance(v))
        return expected


def _rules_out_linearity(study: Study, channels: list[int]) -> bool:
    """Whether the study has something that moment equations cannot follow, even with linear laws."""
    network = study.network
    return bool(
        study.influence.events
        or study.functions.bins
        or study.distribution
        or drains(network)
        or any(network.channels[c].signed for c in channels)
    )


def _slopes(exprs: list[Expr], parameter: Parameter) -> list[Expr]:
    """The derivative of each expression by ln k."""
    return [parameter.derivative(expr) * number(parameter.scale) for expr in exprs]


def _monomials(study: Study, expr: Expr, degree: int) -> dict[tuple[int, ...], float]:
    """The coefficients of a polynomial in the state, by the positions of the factors of each monomial.

    Raises NotLinear if the expression is no polynomial of at most that degree.
    """
    state_symbols = study.network.symbols
    expr = study.influence.at_rest(expr)
    symbols = sorted(symbols_in(expr), key=str)
    if not symbols:
        if not expr.is_finite:
            raise NotLinear
        return {(): float(expr)}

    is_of_the_state = set(symbols) <= set(state_symbols)
    if not is_of_the_state or nodes_in(expr, sp.Function) or not expr.is_polynomial(*symbols):
        raise NotLinear
    # These come before the expansion, which a high power or a long expression would make slow.
    if any(power.exp > degree for power in nodes_in(expr, sp.Pow)) or sp.count_ops(expr) > _MOST_OPERATIONS:
        raise NotLinear

    positions = [state_symbols.index(symbol) for symbol in symbols]
    monomials = {}
    for powers, coefficient in sp.Poly(expr, *symbols).terms():
        factors = tuple(np.repeat(positions, powers).tolist())
        monomials[factors] = float(coefficient)
    if max(map(len, monomials)) > degree:
        raise NotLinear
    return monomials
