"""Exact results for a linear network, from the closed equations of its means and covariances.

See "The exact engine" in docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.linalg import expm, expm_frechet, orth

from ghostsens.core.errors import no_steady_state
from ghostsens.core.notes import Note, Topic
from ghostsens.diagnostics.answer import Correlations, ExactEstimates
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.model.algebra import Expr, nodes_in, number, symbols_in
from ghostsens.model.parameters import Parameter
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.validity import drains
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_MOST_SPECIES_FOR_COVARIANCES = 30  # the equations are dense, and their number is the square of this
_MOST_OPERATIONS = 2000  # a longer expression could take too long to expand
_CANCELLATION = 1e-14  # of the terms of a difference
_NO_DECAY = 1e-12  # of the fastest rate of decay: a slower one is taken for rounding
_NO_FIRING = 1e-9  # of the constant terms of the propensities: a smaller total is taken for rounding

# The table of C(lag) shows its whole rise and its plateau.
_SHORTEST_LAG = 0.02  # in the fastest relaxation time
_LONGEST_LAG = 16  # in the slowest
_LAGS = 60
# Each lag costs a matrix exponential, so a large system gets fewer.
_MANY_MOMENTS = 200
_LAGS_WITH_MANY_MOMENTS = 10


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
        # Moment equations cannot follow these, even with linear laws.
        if study.influence.events or study.functions.bins or study.distribution or drains(network):
            raise NotLinear
        if any(network.channels[c].signed for c in self.channels):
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
    terms = sp.Poly(expr, *symbols).terms()
    monomials = {tuple(np.repeat(positions, powers).tolist()): float(factor) for powers, factor in terms}
    if max(map(len, monomials)) > degree:
        raise NotLinear
    return monomials


@dataclass(frozen=True, eq=False, kw_only=True)
class _Moments:
    """The moment equations solved at one time, or in the steady state."""

    moments: np.ndarray  # v, [moment]
    changes: np.ndarray  # dv/dln k, [parameter, moment]
    exposure: np.ndarray  # the integral of (1, y) over time; in the steady state, per unit of time


def solve_linear(weights: PathWeights) -> ExactEstimates | None:
    """Exact results, or None if the network is not linear or an observable is of more than second degree."""
    study = weights.study
    try:
        equations = MomentEquations(study)
    except NotLinear:
        return None

    if math.isinf(study.times[-1]):
        decay_rates = _decay_rates(equations)
        solutions = [_steady_state(equations)]
        correlations = _correlations(study, equations, solutions[0], decay_rates)
    else:
        solutions = [_propagate(equations, time) for time in study.times]
        correlations = None

    return ExactEstimates(
        study=study,
        connected=weights.connected,
        means=np.array([equations.means(solution.moments) for solution in solutions]),
        slopes=np.array([equations.slopes(solution.moments, solution.changes) for solution in solutions]),
        correlations=correlations,
        covariance=_covariance(study, equations, solutions),
        weight_variance=_weight_variance(weights, equations, solutions),
        doubts=weights.declined,
        notes=[Note(Topic.METHOD, "The network is linear, so its moment equations gave the exact answer.")],
        facts={"solver": "moment equations"},
    )


def _decay_rates(equations: MomentEquations) -> np.ndarray:
    """The rates at which the modes of the means relax. Refuses a network with one that does not."""
    y = slice(1, equations.size + 1)
    rates = -np.linalg.eigvals(equations.generator[y, y]).real
    if not equations.size or rates.min() <= _NO_DECAY * np.abs(rates).max():
        raise no_steady_state("a species that matters grows without bound, or comes to rest")
    return rates


def _steady_state(equations: MomentEquations) -> _Moments:
    """Solves G v = 0, and G dv = -dG v for each parameter. The first moment is 1, and never changes."""
    generator = equations.generator
    moments = np.append(1, np.linalg.solve(generator[1:, 1:], -generator[1:, 0]))
    mean = moments[equations.mean_part]
    total_rate = (equations.rates @ mean).sum()
    if total_rate <= _NO_FIRING * np.abs(equations.rates[:, 0]).sum():
        raise no_steady_state("it dies out")

    sources = np.array([slope @ moments for slope in equations.generator_slopes]).T  # [moment, parameter]
    changes = np.linalg.solve(generator[1:, 1:], -sources[1:])
    changes = np.pad(changes, ((1, 0), (0, 0)))
    return _Moments(moments=moments, changes=changes.T, exposure=mean)


def _propagate(equations: MomentEquations, time: float) -> _Moments:
    """v = exp(G t) v(0), with the derivatives of that exponential."""
    # Counted in ones, a supply of 1e7 particles would set the exponential's step, and cost it its digits.
    scale = np.ones(len(equations.start))
    scale[0] = max(1.0, time * np.abs(equations.generator[:, 0]).max())
    exponent = equations.generator * time / scale
    start = equations.start * scale
    changes = []
    for slope in equations.generator_slopes:
        _, derivative = expm_frechet(exponent, slope * time / scale)
        changes.append(derivative @ start / scale)
    return _Moments(
        moments=expm(exponent) @ start / scale,
        changes=np.array(changes),
        exposure=_integral_of_means(equations, time),
    )


def _integral_of_means(equations: MomentEquations, time: float) -> np.ndarray:
    """Of (1, y) up to a time. It is the last column of the exponential of G bordered by the start."""
    part = equations.mean_part
    bordered = np.block(
        [[equations.generator[part, part], equations.start[part, None]], [np.zeros(equations.size + 2)]]
    )
    return expm(bordered * time)[:-1, -1]


def _weight_variance(
    weights: PathWeights, equations: MomentEquations, solutions: list[_Moments]
) -> np.ndarray:
    """[time, parameter]. For a rate constant it is the expected firings; NaN where it is not known."""
    scores = weights.scores
    exposures = np.array([solution.exposure for solution in solutions])
    firings = np.full((len(solutions), len(weights.study.network.channels)), np.nan)  # [time, channel]
    firings[:, equations.channels] = exposures @ equations.rates.T
    by_term = np.where(scores.counted, firings[:, scores.channels], np.nan)  # [time, term]
    variances = by_term[:, :, None] * scores.mixing**2  # [time, term, parameter]
    return np.where(scores.mixing != 0, variances, 0).sum(axis=1)


def _covariance(study: Study, equations: MomentEquations, solutions: list[_Moments]) -> np.ndarray | None:
    """[time, species, species], with NaN for the species that are not upstream of an observable."""
    if not equations.has_covariances:
        return None
    species = len(study.network.species)
    is_followed = np.isin(np.arange(species), sorted(study.links.relevant))
    directions = np.where(is_followed, 1, np.nan)[:, None] * equations.directions[:species]
    return np.array(
        [directions @ equations.covariance(solution.moments) @ directions.T for solution in solutions]
    )


def _correlations(
    study: Study, equations: MomentEquations, steady: _Moments, decay_rates: np.ndarray
) -> Correlations:
    """C(lag), which is how far a function has followed a step in ln k after that lag."""
    count = _LAGS if len(equations.generator) < _MANY_MOMENTS else _LAGS_WITH_MANY_MOMENTS
    lags = np.geomspace(_SHORTEST_LAG / decay_rates.max(), _LONGEST_LAG / decay_rates.min(), count)
    responses = []
    for lag in lags:
        still_to_come = steady.changes @ expm(equations.generator * lag).T
        responses.append(equations.slopes(steady.moments, steady.changes - still_to_come))
    curve = np.array(responses)  # [lag, function, parameter]
    none_chosen = np.full(len(study.functions), -1)
    return Correlations(lags=lags, chosen=none_chosen, plain=Noisy.between(curve, curve))
