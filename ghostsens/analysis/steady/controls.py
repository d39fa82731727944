"""Fits g so that f + A g, which has the mean of f, hardly fluctuates: the Poisson equation on a basis."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.basis import FINE, LINEAR, RICH, Basis, build_basis, distinct_states, whitener
from ghostsens.analysis.rare.allowances import Visits, missed_effect
from ghostsens.analysis.rare.occupancy import Occupancy
from ghostsens.analysis.study import Study

_MOST_CELLS = 3_000_000
_MOST_OUTSKIRTS = 3000
_MOST_OUTSKIRT_CELLS = 300_000  # they travel to the workers with every round
_RIDGE = 1e-6
_JUMP_SAMPLES = 32
_REPEATS_FOR_A_FINE_BASIS = 20
_BATCHES = 8  # in a chain; a batch is then a few relaxation times long
_RUN_OVER_PILOT = 10  # about how much longer the run will be
# Far below the noise of the other terms nothing is gained, and a richer basis costs time.
_NEGLIGIBLE_VARIANCE = 1e-5
_WORTHWHILE_GAIN = 0.2  # in the log of the variance


@dataclass(frozen=True, eq=False)
class SteadyControls:
    basis: Basis
    coefficients: np.ndarray  # [feature, function]
    jumps: np.ndarray  # [channel, sample, function]: the change of g by a firing, in some states
    visits: Visits  # the unit of work is a row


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


class _Pilot:
    """The basis on the states of a pilot, and on their outskirts."""

    def __init__(
        self,
        study: Study,
        basis: Basis,
        trace: np.ndarray,
        outskirts: Occupancy,
        spacing: float,
        clock: float,
    ) -> None:
        self._basis, self.spacing = basis, spacing
        width = len(basis) + len(study.functions)
        self.states, places = distinct_states(trace.reshape(len(trace), -1))
        if (thinning := 1 + self.states.shape[1] * width // _MOST_CELLS) > 1:
            trace = trace[:, :, ::thinning]
            self.states, places = distinct_states(trace.reshape(len(trace), -1))
        self.places = places.reshape(trace.shape[1:])  # [chain, row]: which of the states a row has
        self._propensities = study.network.propensities(self.states, clock)
        self._phi = basis(self.states)
        self._values = study.functions.evaluate(self.states)
        self._generated = basis.generate(self.states, self._propensities)
        self._shares = self._shares_in(self.places)

        rare = outskirts.thinned_evenly(min(_MOST_OUTSKIRTS, _MOST_OUTSKIRT_CELLS // len(study.functions)))
        rare_propensities = np.nan_to_num(study.network.propensities(rare.states, clock), posinf=0)
        self._rare_values = np.nan_to_num(study.functions.values(rare.states), posinf=0, neginf=0)
        self._rare_generated = basis.generate(rare.states, rare_propensities)
        self._rows_in_a_visit = np.maximum(rare.lifetimes / spacing, 1)
        self._visit_rates = rare.probabilities / self._rows_in_a_visit
        self._rare_flux = rare_propensities @ rare.probabilities * spacing
        self._rare_weights = rare.fitting_weights(self.places.size)

    def _shares_in(self, places: np.ndarray) -> np.ndarray:
        return np.bincount(places.ravel(), minlength=self.states.shape[1]) / places.size

    def moments(self, parts: list[np.ndarray]) -> list[_Moments]:
        """For each of some parts of `places`."""
        shares = [self._shares_in(part) for part in parts]
        energies = np.zeros((len(parts), len(self._basis), len(self._basis)))
        for channels, rows, change in self._basis.jumps(self.states):
            rate = self._propensities[channels].sum(axis=0)
            for energy, share in zip(energies, shares, strict=True):
                energy[np.ix_(rows, rows)] += (change * (rate * share / 2)) @ change.T
        return [self._moments(share, energy) for share, energy in zip(shares, energies, strict=True)]

    def _moments(self, share: np.ndarray, energy: np.ndarray) -> _Moments:
        phi = self._phi - (self._phi @ share)[:, None]
        mean_generated = (self._generated @ share)[:, None]
        mean_values = (self._values @ share)[:, None]
        generated = self._generated - mean_generated
        values = self._values - mean_values
        # The outskirts count too, or the fit would be free to push its misfit out there.
        rare_generated = self._rare_generated - mean_generated
        rare_weighted = rare_generated * self._rare_weights
        return _Moments(
            phi_a=(phi * share) @ generated.T,
            phi_f=(phi * share) @ values.T,
            a_a=(generated * share) @ generated.T + rare_weighted @ rare_generated.T,
            a_f=(generated * share) @ values.T + rare_weighted @ (self._rare_values - mean_values).T,
            energy=energy,
        )

    def _residuals(
        self, functions: np.ndarray, rows: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """r = f + A g in the pilot's states, [function, state], and the effect of a visit to each of the
        outskirts, [state, function]."""
        sampled = self._values[functions] + coefficients.T @ self._generated[rows]
        rare = self._rare_values[functions] + coefficients.T @ self._rare_generated[rows]
        return sampled, ((rare - (sampled @ self._shares)[:, None]) * self._rows_in_a_visit).T

    def variance(
        self, functions: np.ndarray, rows: np.ndarray, coefficients: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """Of the mean residual in a batch of these chains, with what the outskirts would add to a run."""
        residuals, effects = self._residuals(functions, rows, coefficients)
        length = max(places.shape[1] // _BATCHES, 1)
        batches = places[:, : places.shape[1] // length * length].reshape(-1, length)
        seen = np.var([residuals[:, batch].mean(axis=1) for batch in batches], axis=0)
        run = _RUN_OVER_PILOT * self.places.size
        return seen + missed_effect(self._visit_rates * run, effects) ** 2 / (run * length)

    def visits(self, coefficients: np.ndarray) -> Visits:
        features, functions = map(np.arange, coefficients.shape)
        effects = self._residuals(functions, features, coefficients)[1]
        return Visits(rates=self._visit_rates, effects=effects[:, None], flux=self._rare_flux)


def fit_steady_controls(
    study: Study, trace: np.ndarray, outskirts: Occupancy, spacing: float, clock: float
) -> SteadyControls | None:
    """`trace` is [variable, chain, row], with at least two chains; `spacing` is that of the samples to come.

    Each richness of basis is fitted on half of the chains and judged on the others.
    """
    states = trace.reshape(len(trace), -1)
    # A run works the basis out once for each distinct state, so with few of those it can be a large one.
    are_few = distinct_states(states)[0].shape[1] * _REPEATS_FOR_A_FINE_BASIS < states.shape[1]
    basis = build_basis(study, states, FINE if are_few else RICH)
    if not len(basis):
        return None
    pilot = _Pilot(study, basis, trace, outskirts, spacing, clock)
    even, odd = pilot.places[0::2], pilot.places[1::2]
    of_even, of_odd, of_all = pilot.moments([even, odd, pilot.places])

    coefficients = np.zeros((len(basis), len(study.functions)))
    for upstream, members in study.links.groups.items():
        functions = np.array(members)
        nothing = np.zeros((0, len(functions)))
        plain = sum(pilot.variance(functions, functions[:0], nothing, half) for half in (even, odd))
        varying = np.asarray(plain) > 0
        best = 0.0
        for tier in np.unique(basis.tiers):
            rows, ridge = basis.within(upstream, tier), _RIDGE * (tier > LINEAR)
            if not len(rows) or not varying.any():
                continue
            left = sum(
                pilot.variance(functions, rows, fitted.solve(rows, functions, spacing, ridge), held_out)
                for fitted, held_out in [(of_even, odd), (of_odd, even)]
            )
            share_left = np.divide(left, plain, where=varying, out=np.ones(len(functions)))[varying]
            score = float(np.mean(np.log(_NEGLIGIBLE_VARIANCE + share_left)))
            if score < best - _WORTHWHILE_GAIN:
                best = score
                coefficients[np.ix_(rows, functions)] = of_all.solve(rows, functions, spacing, ridge)
    used = np.count_nonzero(coefficients, axis=1) > 0
    if not used.any():
        return None
    visits = pilot.visits(coefficients)
    basis, coefficients = basis.keep(used), coefficients[used]
    some = np.resize(pilot.places.ravel()[:: 1 + pilot.places.size // _JUMP_SAMPLES], _JUMP_SAMPLES)
    jumps = np.zeros((len(study.network.channels), _JUMP_SAMPLES, len(study.functions)))
    for channels, rows, change in basis.jumps(pilot.states[:, some]):
        jumps[channels] = change.T @ coefficients[rows]
    return SteadyControls(basis, coefficients, jumps, visits)
