"""Fits g so that f + A g, which has the mean of f, hardly fluctuates: the Poisson equation on a basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .basis import LINEAR, Basis, build_basis, distinct_states, whitener
from .study import Study

_MOST_CELLS = 3_000_000
_RIDGE = 1e-6
_JUMP_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class SteadyControls:
    basis: Basis
    coefficients: np.ndarray  # [feature, function]
    jumps: np.ndarray  # [channel, sample, function]: the change of g by a firing, in some states


@dataclass(frozen=True, eq=False)
class _Moments:
    """Covariances over a sample, of the features (phi), the generator on them (a) and the functions (f)."""

    phi_a: np.ndarray
    phi_f: np.ndarray
    a_a: np.ndarray
    a_f: np.ndarray
    energy: np.ndarray  # half the rate of squared jumps of the features: the Dirichlet form

    def solve(self, rows: np.ndarray, functions: np.ndarray, spacing: float, ridge: float) -> np.ndarray:
        """Minimises the variance that a time average of r = f + A g has when sampled at this spacing.

        Its fast part is spacing * Var(r). Its slow part is the size of Cov(phi, r) in the inverse Dirichlet
        form, which weighs each mode by its relaxation time. Both vanish if the basis holds the solution.
        """
        square, tall = np.ix_(rows, rows), np.ix_(rows, functions)
        white = whitener(self.energy[square])
        slow, target = white.T @ self.phi_a[square] @ white, white.T @ self.phi_f[tall]
        normal = spacing * white.T @ self.a_a[square] @ white + 2 * slow.T @ slow + ridge * np.eye(len(slow))
        inverse_root = whitener(normal, 1e-14)
        right = spacing * white.T @ self.a_f[tall] + 2 * slow.T @ target
        return -white @ (inverse_root @ (inverse_root.T @ right))


def fit_steady_controls(
    study: Study, trace: np.ndarray, spacing: float, clock: float
) -> SteadyControls | None:
    """`trace` is [variable, chain, row], with at least two chains; `spacing` is that of the samples to come.

    Each richness of basis is fitted on half of the chains and judged on the others.
    """
    basis = build_basis(study, trace.reshape(len(trace), -1))
    if not len(basis):
        return None
    states, places = distinct_states(trace.reshape(len(trace), -1))
    if (thinning := 1 + states.shape[1] * (len(basis) + len(study.functions)) // _MOST_CELLS) > 1:
        trace = trace[:, :, ::thinning]
        states, places = distinct_states(trace.reshape(len(trace), -1))
    places = places.reshape(trace.shape[1:])
    halves = [places[0::2], places[1::2]]
    shares = np.array(
        [np.bincount(part.ravel(), minlength=states.shape[1]) / part.size for part in [*halves, places]]
    )

    propensities = study.network.propensities(states, clock)
    phi, values = basis(states), study.evaluate(states)
    generated = basis.generate(states, propensities)
    energy = np.zeros((3, len(basis), len(basis)))
    for channels, rows, change in basis.jumps(states):
        for k, share in enumerate(shares):
            energy[k][np.ix_(rows, rows)] += (
                change * (propensities[channels].sum(axis=0) * share / 2)
            ) @ change.T
    moments = []
    for share, form in zip(shares, energy, strict=True):
        p, a = ((x - (x @ share)[:, None]) * share for x in (phi, generated))
        f = values - (values @ share)[:, None]
        moments.append(_Moments(p @ generated.T, p @ f.T, a @ generated.T, a @ f.T, form))

    coefficients = np.zeros((len(basis), len(study.functions)))
    for upstream, members in study.groups.items():
        functions = np.array(members)
        plain = np.sum([_batch_variance(values[functions], half) for half in halves], axis=0)
        best = 0.0
        for tier in np.unique(basis.tiers):
            rows, ridge = basis.within(upstream, tier), _RIDGE * (tier > LINEAR)
            if not len(rows) or not plain.any():
                continue
            left: Any = sum(
                _batch_variance(
                    values[functions] + fitted.solve(rows, functions, spacing, ridge).T @ generated[rows],
                    half,
                )
                for fitted, half in zip(moments, halves[::-1], strict=False)
            )
            # Far below the noise of the other terms nothing is gained, and a richer basis costs time.
            score = float(np.mean(np.log(1e-5 + left[plain > 0] / plain[plain > 0])))
            if score < best - 0.2:
                best = score
                coefficients[np.ix_(rows, functions)] = moments[2].solve(rows, functions, spacing, ridge)
    used = np.count_nonzero(coefficients, axis=1) > 0
    if not used.any():
        return None
    basis, coefficients = basis.keep(used), coefficients[used]
    some = np.resize(places.ravel()[:: 1 + places.size // _JUMP_SAMPLES], _JUMP_SAMPLES)
    jumps = np.zeros((len(propensities), _JUMP_SAMPLES, len(study.functions)))
    for channels, rows, change in basis.jumps(states[:, some]):
        jumps[channels] = change.T @ coefficients[rows]
    return SteadyControls(basis, coefficients, jumps)


def _batch_variance(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The variance of averages over an eighth of a chain, for each row of `values`."""
    length = max(places.shape[1] // 8, 1)
    batches = places[:, : places.shape[1] // length * length].reshape(-1, length)
    return np.var([values[:, batch].mean(axis=1) for batch in batches], axis=0)
