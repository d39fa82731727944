"""Linear networks, whose means and covariances obey closed linear equations."""

import math

import numpy as np
import sympy as sp
from scipy.linalg import expm, expm_frechet, orth

from ghostsens.analysis.estimates import Correlations, ExactEstimates
from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.study import Study
from ghostsens.core.errors import no_steady_state
from ghostsens.core.notes import Note, Topic
from ghostsens.model.algebra import Expr, number
from ghostsens.model.timetable import Timetable
from ghostsens.model.validity import drains

_MOST_SPECIES_FOR_COVARIANCES = 30
_ROUNDING = 1e-14


def _polynomial(study: Study, expr: Expr, degree: int) -> dict[tuple[int, ...], float] | None:
    """Coefficients by the positions in each monomial, if the expression is a polynomial of that degree."""
    expr = study.influence.at_rest(expr)
    symbols = sorted(expr.free_symbols, key=str)
    if not symbols:
        return {(): float(expr)} if expr.is_finite else None
    if (
        not set(symbols) <= set(study.network.symbols)
        or expr.atoms(sp.Function)
        or not expr.is_polynomial(*symbols)
    ):
        return None
    if any(power.exp > degree for power in expr.atoms(sp.Pow)) or sp.count_ops(expr) > 2000:
        return None
    positions = [study.network.symbols.index(symbol) for symbol in symbols]
    terms = {
        tuple(np.repeat(positions, powers).tolist()): float(c)
        for powers, c in sp.Poly(expr, *symbols).terms()
    }
    return terms if max(map(len, terms)) <= degree else None


class _NotLinear(Exception):
    pass


class _Moments:
    """v = (1, y, S) with dv/dt = G v, where the counts are x0 + B y and S is the covariance of y.

    x0 holds only what is conserved, so that a large initial count leaves no rounding behind once it decays.
    """

    def __init__(self, study: Study) -> None:
        network = study.network
        self.study = study
        self.kept = sorted(study.links.relevant)
        self.channels = [c for c in sorted(study.influence.live_channels) if study.links.feeds[c].any()]
        laws = [network.channels[c].propensity for c in self.channels]
        if (
            study.influence.events
            or study.functions.bins
            or study.distribution
            or drains(network)
            or any(network.channels[c].signed for c in self.channels)
        ):
            raise _NotLinear
        steps = np.zeros((len(self.channels), len(network.state)))
        steps[:, self.kept] = network.stoichiometry[np.ix_(self.channels, self.kept)]
        self.directions = orth(steps.T) if steps.any() else np.zeros((len(network.state), 0))
        self.steps, self.size = steps @ self.directions, self.directions.shape[1]
        start = Timetable(network).initial_state
        self.first_y = self.directions.T @ start
        self.origin = start - self.directions @ self.first_y
        self.origin[np.abs(self.origin) < _ROUNDING * np.abs(self.directions) @ np.abs(self.first_y)] = 0
        self.second = self.size <= _MOST_SPECIES_FOR_COVARIANCES
        self.rates = self._affine(laws)
        self.rate_slopes = [
            self._affine([p.derivative(a) * number(p.scale) for a in laws]) for p in study.parameters
        ]
        self.functions = self._forms(study.functions.exprs)
        self.function_slopes = [
            self._forms([p.derivative(f) * number(p.scale) for f in study.functions.exprs])
            for p in study.parameters
        ]

    def _forms(self, exprs: list[Expr], degree: int = 2) -> np.ndarray:
        """Each expression as a quadratic form in (1, y)."""
        lift = np.block([[1, np.zeros(self.size)], [self.origin[:, None], self.directions]])
        forms = np.zeros((len(exprs), self.size + 1, self.size + 1))
        for form, expr in zip(forms, exprs, strict=True):
            if (terms := _polynomial(self.study, expr, degree if self.second else 1)) is None:
                raise _NotLinear
            for positions, coefficient in terms.items():
                a, b = (-1, -1, *positions)[-2:]
                form += coefficient * np.outer(lift[a + 1], lift[b + 1])
        return forms

    def _affine(self, exprs: list[Expr]) -> np.ndarray:
        return np.array([self._forms([expr], 1)[0, 0] for expr in exprs]).reshape(-1, self.size + 1)

    def generator(self, rates: np.ndarray) -> np.ndarray:
        n, drift = self.size, self.steps.T @ rates
        matrix = np.zeros((1 + n + n * n * self.second,) * 2)
        matrix[1 : n + 1, : n + 1] = drift
        if self.second:
            matrix[n + 1 :, : n + 1] = np.einsum("ci,cj,ck->ijk", self.steps, self.steps, rates).reshape(
                n * n, n + 1
            )
            matrix[n + 1 :, n + 1 :] = np.kron(drift[:, 1:], np.eye(n)) + np.kron(np.eye(n), drift[:, 1:])
        return matrix

    def means(self, v: np.ndarray) -> np.ndarray:
        """Of the functions. The product behind a statistic is that of the deviations from the means."""
        mean = v[: self.size + 1]
        return self._expect(self.functions, np.outer(mean, mean), v)

    def slopes(self, v: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """[function, parameter], given the change of v by each parameter."""
        mean = v[: self.size + 1]
        slopes = []
        for change, own_slopes in zip(changes, self.function_slopes, strict=True):
            shift = np.outer(mean, change[: self.size + 1])
            through_the_state = self._expect(self.functions, shift + shift.T, change)
            slopes.append(through_the_state + self._expect(own_slopes, np.outer(mean, mean), v))
        return np.array(slopes).T

    def _expect(self, forms: np.ndarray, squared_mean: np.ndarray, v: np.ndarray) -> np.ndarray:
        n = self.size
        # A variance is never worked out as a difference of two squares, which at 1e7 particles is all noise.
        found = np.tensordot(forms, squared_mean)
        found[list(self.study.functions.products)] = 0
        if self.second:
            found += np.tensordot(forms[:, 1:, 1:], v[n + 1 :].reshape(n, n))
        return found


def _propagate(
    generator: np.ndarray, pushes: list[np.ndarray], first: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """v at a time, and its change by each parameter."""
    # Counted in ones, a supply of 1e7 particles would set the exponential's step, and cost it its digits.
    scale = np.ones(len(first))
    scale[0] = max(1.0, time * np.abs(generator[:, 0]).max())
    generator = generator * time / scale
    start = first * scale
    changes = [expm_frechet(generator, push * time / scale)[1] @ start / scale for push in pushes]
    return expm(generator) @ start / scale, np.array(changes)


def solve_linear(weights: PathWeights) -> ExactEstimates | None:
    """Exact results, or None if the network is not linear or an observable is of more than second degree."""
    study, times = weights.study, weights.study.times
    try:
        moments = _Moments(study)
    except _NotLinear:
        return None
    n = moments.size
    generator, pushes = (
        moments.generator(moments.rates),
        [moments.generator(slope) for slope in moments.rate_slopes],
    )
    first = np.zeros(len(generator))
    first[: n + 1] = np.append(1, moments.first_y)
    steady = math.isinf(times[-1])
    if steady:
        rates = -np.linalg.eigvals(generator[1 : n + 1, 1 : n + 1]).real
        if not n or rates.min() <= 1e-12 * np.abs(rates).max():
            raise no_steady_state("a species that matters grows without bound, or comes to rest")
        v = np.append(1, np.linalg.solve(generator[1:, 1:], -generator[1:, 0]))
        if (moments.rates @ v[: n + 1]).sum() <= 1e-9 * np.abs(moments.rates[:, 0]).sum():
            raise no_steady_state("it dies out")
        changes = np.pad(
            np.linalg.solve(generator[1:, 1:], -np.array([push @ v for push in pushes]).T[1:]),
            ((1, 0), (0, 0)),
        ).T
        solutions, exposures = [(v, changes)], [v[: n + 1]]
    else:
        solutions = [_propagate(generator, pushes, first, t) for t in times]
        # The corner of this exponential is the integral of the means over time.
        wide = np.block([[generator[: n + 1, : n + 1], first[: n + 1, None]], [np.zeros(n + 2)]])
        exposures = [expm(wide * t)[:-1, -1] for t in times]

    means = np.array([moments.means(v) for v, _ in solutions])
    slopes = np.array([moments.slopes(*solution) for solution in solutions])

    # The variance of a rate constant's weight is the expected firings; in the steady state, per time.
    firings = np.full((len(times), len(study.network.channels)), np.nan)
    firings[:, moments.channels] = np.array(exposures) @ moments.rates.T
    terms = (
        np.where(weights.scores.counted, firings[:, weights.scores.channels], np.nan)[:, :, None]
        * weights.scores.mixing**2
    )
    weight_variance = np.where(weights.scores.mixing != 0, terms, 0).sum(axis=1)
    covariance = correlations = None
    if moments.second:
        counts = len(study.network.species)
        known = (
            np.where(np.isin(np.arange(counts), moments.kept), 1, np.nan)[:, None]
            * moments.directions[:counts]
        )
        covariance = np.array([known @ v[n + 1 :].reshape(n, n) @ known.T for v, _ in solutions])
    if steady:
        lags = np.geomspace(0.02 / rates.max(), 16 / rates.min(), 60 if len(generator) < 200 else 10)
        curve = np.array([moments.slopes(v, changes - changes @ expm(generator * lag).T) for lag in lags])
        correlations = Correlations(
            lags=lags, chosen=np.full(len(means.T), -1), plain=Noisy.between(curve, curve)
        )
    return ExactEstimates(
        study=study,
        connected=weights.connected,
        means=means,
        slopes=slopes,
        correlations=correlations,
        covariance=covariance,
        weight_variance=weight_variance,
        doubts=weights.declined,
        notes=[Note(Topic.METHOD, "The network is linear, so its moment equations gave the exact answer.")],
        facts={"solver": "moment equations"},
    )
