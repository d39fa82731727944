"""Linear networks, whose means and covariances obey closed linear equations."""

import math

import numpy as np
import sympy as sp
from scipy.linalg import expm, expm_frechet, orth

from ..analysis.estimates import Estimates
from ..analysis.steady import no_steady_state
from ..analysis.study import Study
from ..model.algebra import Expr, number
from ..model.kinetics import sign
from ..model.timetable import Timetable
from ..model.validity import drains

_MOST_SPECIES_FOR_COVARIANCES = 30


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
    """v = (1, y, S) with dv/dt = G v, where the counts are x0 + B y and S is the covariance of y."""

    def __init__(self, study: Study) -> None:
        network = study.network
        self.study, self.start = study, Timetable(network).initial_state
        self.kept = sorted(frozenset[int]().union(*study.upstream))
        self.channels = [c for c in sorted(study.influence.live_channels) if study.feeds[c].any()]
        laws = [network.channels[c].propensity for c in self.channels]
        if (
            study.influence.events
            or study.bins
            or study.distribution
            or drains(network)
            or any(sign(a, network.constants) != 1 for a in laws)
        ):
            raise _NotLinear
        steps = np.zeros((len(self.channels), len(network.state)))
        steps[:, self.kept] = network.stoichiometry[np.ix_(self.channels, self.kept)]
        self.directions = orth(steps.T) if steps.any() else np.zeros((len(network.state), 0))
        self.steps, self.size = steps @ self.directions, self.directions.shape[1]
        self.second = self.size <= _MOST_SPECIES_FOR_COVARIANCES
        self.rates = self._affine(laws)
        self.rate_slopes = [
            self._affine([p.derivative(a) * number(p.scale) for a in laws]) for p in study.parameters
        ]
        self.functions = self._forms(study.functions)
        self.function_slopes = [
            self._forms([p.derivative(f) * number(p.scale) for f in study.functions])
            for p in study.parameters
        ]

    def _forms(self, exprs: list[Expr], degree: int = 2) -> np.ndarray:
        """Each expression as a quadratic form in (1, y)."""
        lift = np.block([[1, np.zeros(self.size)], [self.start[:, None], self.directions]])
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

    def expect(self, forms: np.ndarray, v: np.ndarray, change: np.ndarray | None = None) -> np.ndarray:
        """The means of the forms or, given a change of v, their change."""
        n = self.size
        mean, moved = v[: n + 1], v if change is None else change
        products = (
            np.outer(mean, mean)
            if change is None
            else np.outer(mean, change[: n + 1]) + np.outer(change[: n + 1], mean)
        )
        if self.second:
            products[1:, 1:] += moved[n + 1 :].reshape(n, n)
        return np.tensordot(forms, products)


def solve_linear(study: Study, times: np.ndarray) -> Estimates | None:
    """Exact results, or None if the network is not linear or an observable is of more than second degree."""
    try:
        moments = _Moments(study)
    except _NotLinear:
        return None
    n = moments.size
    generator, pushes = (
        moments.generator(moments.rates),
        [moments.generator(slope) for slope in moments.rate_slopes],
    )
    first = np.eye(len(generator))[0]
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
        solutions = [
            (
                expm(generator * t) @ first,
                np.array([expm_frechet(generator * t, push * t)[1] @ first for push in pushes]),
            )
            for t in times
        ]
        # The corner of this exponential is the integral of the means over time.
        wide = np.block([[generator[: n + 1, : n + 1], first[: n + 1, None]], [np.zeros(n + 2)]])
        exposures = [expm(wide * t)[:-1, -1] for t in times]

    def slopes_of(v: np.ndarray, changes: np.ndarray) -> np.ndarray:
        pairs = zip(changes, moments.function_slopes, strict=True)
        return np.array(
            [
                moments.expect(moments.functions, v, change) + moments.expect(forms, v)
                for change, forms in pairs
            ]
        ).T

    means = np.array([moments.expect(moments.functions, v) for v, _ in solutions])
    slopes = np.array([slopes_of(*solution) for solution in solutions])
    estimates = Estimates(
        times, np.stack([means] * 3), np.stack([slopes] * 3), run={"solver": "moment equations"}
    )
    estimates.notes.append("The network is linear, so its moment equations gave the exact answer.")

    # The variance of a rate constant's weight is the expected firings; in the steady state, per time.
    firings = np.full((len(times), len(study.network.channels)), np.nan)
    firings[:, moments.channels] = np.array(exposures) @ moments.rates.T
    terms = (
        np.where(study.scores.counted, firings[:, study.scores.channels], np.nan)[:, :, None]
        * study.scores.mixing**2
    )
    estimates.weight_variance = np.where(study.scores.mixing != 0, terms, 0).sum(axis=1)
    if moments.second:
        counts = len(study.network.species)
        known = (
            np.where(np.isin(np.arange(counts), moments.kept), 1, np.nan)[:, None]
            * moments.directions[:counts]
        )
        estimates.covariance = np.array([known @ v[n + 1 :].reshape(n, n) @ known.T for v, _ in solutions])
    if steady:
        lags = np.geomspace(0.02 / rates.max(), 16 / rates.min(), 60 if len(generator) < 200 else 10)
        curve = np.array([slopes_of(v, changes - changes @ expm(generator * lag).T) for lag in lags])
        estimates.curve = {
            "lags": lags,
            "chosen": np.full(len(means.T), -1),
            "slopes": np.stack([curve[:, None]] * 3),
        }
    return estimates
