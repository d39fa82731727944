"""Fits g so that r = f + A g, which has the mean of f, hardly fluctuates: the Poisson equation on a basis.

See "Steady state" in docs/control-variate.md. The fit is ill-conditioned, so even the order of its
floating-point operations shows in seeded results.
"""

from dataclasses import dataclass

import numpy as np

from ghostsens.diagnostics.allowances import Visits, missed_effect
from ghostsens.diagnostics.occupancy import Occupancy, distinct_states
from ghostsens.estimators.likelihood_ratio.control_variate.basis import (
    FINE,
    LINEAR,
    RICH,
    Basis,
    build_basis,
    whitener,
)
from ghostsens.study.study import Study

_MOST_CELLS = 3_000_000  # states times features and functions; it bounds the memory and time of a fit
_MOST_TAIL_STATES = 3000  # more would be a finer picture of them, and a slower fit
_MOST_TAIL_CELLS = 300_000  # they travel to the workers with every round
_JUMP_SAMPLES = 32  # states in which the jumps of g are kept; only their rough size is needed
# A run works the basis out once for each distinct state, so with few of those it can be a large one.
_REPEATS_FOR_A_FINE_BASIS = 20

_RIDGE = 1e-6  # keeps coefficients small where the pilot says little; the linear basis has none
_NORMAL_CUTOFF = 1e-14  # near rounding, since the normal equations square the condition of the fit

_BATCHES = 8  # in a chain; a batch is then a few relaxation times long
_RUN_OVER_PILOT = 10  # about how much longer the run will be
# Far below the noise of the other terms nothing is gained, and a richer basis costs time.
_NEGLIGIBLE_VARIANCE = 1e-5
_WORTHWHILE_GAIN = 0.2  # in the log of the variance


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyControls:
    """The control variate g of each function, as a sum over the features of a basis."""

    basis: Basis
    coefficients: np.ndarray  # [feature, function]
    jumps: np.ndarray  # [channel, sample, function]: the change of g by a firing, in some states
    visits: Visits  # the unit of work is a row


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fit:
    """A control variate for some of the functions, on some of the features."""

    features: np.ndarray  # their indices
    functions: np.ndarray
    coefficients: np.ndarray  # [feature, function], of those alone


@dataclass(frozen=True, eq=False, kw_only=True)
class _Moments:
    """Covariances over a sample, of the features (phi), the generator on them (a) and the functions (f)."""

    phi_a: np.ndarray  # [feature, feature]
    phi_f: np.ndarray  # [feature, function]
    a_a: np.ndarray  # [feature, feature]
    a_f: np.ndarray  # [feature, function]
    dirichlet_form: np.ndarray  # [feature, feature]: half the rate of products of their jumps

    def solve(self, features: np.ndarray, functions: np.ndarray, spacing: float, ridge: float) -> _Fit:
        """Minimises the variance that a time average of r = f + A g has when sampled at this spacing.

        That is about spacing * Var(r) + 2 b' D^-1 b, with b = Cov(phi, r) and D the Dirichlet form. The
        first term is the fast part. The second is the slow part, and weighs each mode by its relaxation
        time. Both vanish if the basis holds the solution.
        """
        by_feature = np.ix_(features, features)
        by_function = np.ix_(features, functions)
        white = whitener(self.dirichlet_form[by_feature])  # in these coordinates, D is the identity
        phi_a = white.T @ self.phi_a[by_feature] @ white
        phi_f = white.T @ self.phi_f[by_function]

        fast_part = spacing * white.T @ self.a_a[by_feature] @ white
        slow_part = 2 * phi_a.T @ phi_a
        normal_matrix = fast_part + slow_part + ridge * np.eye(len(phi_a))
        right_side = spacing * white.T @ self.a_f[by_function] + 2 * phi_a.T @ phi_f

        inverse_root = whitener(normal_matrix, _NORMAL_CUTOFF)
        coefficients = -white @ (inverse_root @ (inverse_root.T @ right_side))
        return _Fit(features=features, functions=functions, coefficients=coefficients)


class _Pilot:
    """The basis on the states of a pilot, and on their tail states.

    Attributes:
        states: [variable, state], without most repeats.
        places: [chain, row]: which of the states a row has.
    """

    def __init__(
        self,
        study: Study,
        basis: Basis,
        trace: np.ndarray,
        tail_states: Occupancy,
        spacing: float,
        clock: float,
    ) -> None:
        self._basis = basis
        self._spacing = spacing
        self.states, self.places = _affordable_states(trace, len(basis) + len(study.functions))
        self._propensities = study.network.propensities(self.states, clock)  # [channel, state]
        self._phi = basis(self.states)  # [feature, state]
        self._values = study.functions.evaluate(self.states)  # [function, state]
        self._generated = basis.generate(self.states, self._propensities)  # [feature, state]
        self._shares = self._shares_in(self.places)

        rare = tail_states.thinned_evenly(min(_MOST_TAIL_STATES, _MOST_TAIL_CELLS // len(study.functions)))
        rare_propensities = np.nan_to_num(study.network.propensities(rare.states, clock), posinf=0)
        self._rare_values = np.nan_to_num(study.functions.values(rare.states), posinf=0, neginf=0)
        self._rare_generated = basis.generate(rare.states, rare_propensities)
        self._rows_in_a_visit = np.maximum(rare.lifetimes / spacing, 1)
        self._visit_rates = rare.probabilities / self._rows_in_a_visit
        self._rare_flux = rare_propensities @ rare.probabilities * spacing
        self._rare_weights = rare.regression_weights(self.places.size)

        self._even = self.places[0::2]  # every other chain
        self._odd = self.places[1::2]
        self._of_even, self._of_odd, self._of_all = self._moments_of([self._even, self._odd, self.places])

    def best_fit(self, upstream: frozenset[int], functions: np.ndarray) -> _Fit | None:
        """For functions with the same species upstream. None if no basis is worth its cost.

        Each richness of basis is fitted on half of the chains and judged on the others.
        """
        no_fit = _Fit(features=functions[:0], functions=functions, coefficients=np.zeros((0, len(functions))))
        plain = self._variance(no_fit, self._even) + self._variance(no_fit, self._odd)
        varying = plain > 0
        if not varying.any():
            return None

        best = None
        best_score = 0.0  # the log of the share of the variance that is left
        for tier in np.unique(self._basis.tiers):
            features = self._basis.within(upstream, tier)
            if not len(features):
                continue
            ridge = _RIDGE if tier > LINEAR else 0.0
            on_even = self._of_even.solve(features, functions, self._spacing, ridge)
            on_odd = self._of_odd.solve(features, functions, self._spacing, ridge)
            left = self._variance(on_even, self._odd) + self._variance(on_odd, self._even)
            shares_left = left[varying] / plain[varying]
            score = float(np.mean(np.log(_NEGLIGIBLE_VARIANCE + shares_left)))
            if score < best_score - _WORTHWHILE_GAIN:
                best_score = score
                best = self._of_all.solve(features, functions, self._spacing, ridge)
        return best

    def visits(self, coefficients: np.ndarray) -> Visits:
        """To the tail states, given the coefficients of the whole basis, [feature, function]."""
        features, functions = coefficients.shape
        fit = _Fit(features=np.arange(features), functions=np.arange(functions), coefficients=coefficients)
        effects = self._effects_of_visits(fit, self._residuals(fit))
        return Visits(rates=self._visit_rates, effects=effects[:, None], flux=self._rare_flux)

    def _shares_in(self, places: np.ndarray) -> np.ndarray:
        """[state]: the share of some rows that has it."""
        return np.bincount(places.ravel(), minlength=self.states.shape[1]) / places.size

    def _moments_of(self, parts: list[np.ndarray]) -> list[_Moments]:
        """For each of some parts of `places`. They are taken together, to work the jumps out only once."""
        shares = [self._shares_in(part) for part in parts]
        forms = np.zeros((len(parts), len(self._basis), len(self._basis)))
        for channels, features, change in self._basis.jumps(self.states):
            rate = self._propensities[channels].sum(axis=0)
            for form, share in zip(forms, shares, strict=True):
                form[np.ix_(features, features)] += (change * (rate * share / 2)) @ change.T
        return [self._covariances(share, form) for share, form in zip(shares, forms, strict=True)]

    def _covariances(self, share: np.ndarray, dirichlet_form: np.ndarray) -> _Moments:
        """Over the states, each with its `share`."""
        phi = self._phi - (self._phi @ share)[:, None]
        mean_generated = (self._generated @ share)[:, None]
        mean_values = (self._values @ share)[:, None]
        generated = self._generated - mean_generated
        values = self._values - mean_values
        # The tail states count too, or the fit would be free to push its misfit out there.
        rare_generated = self._rare_generated - mean_generated
        rare_values = self._rare_values - mean_values
        rare_weighted = rare_generated * self._rare_weights
        return _Moments(
            phi_a=(phi * share) @ generated.T,
            phi_f=(phi * share) @ values.T,
            a_a=(generated * share) @ generated.T + rare_weighted @ rare_generated.T,
            a_f=(generated * share) @ values.T + rare_weighted @ rare_values.T,
            dirichlet_form=dirichlet_form,
        )

    def _residuals(self, fit: _Fit) -> np.ndarray:
        """r = f + A g in the pilot's states, [function, state]."""
        return self._values[fit.functions] + fit.coefficients.T @ self._generated[fit.features]

    def _effects_of_visits(self, fit: _Fit, residuals: np.ndarray) -> np.ndarray:
        """What a visit to each of the tail states adds to the sum of r over rows, [state, function]."""
        rare = self._rare_values[fit.functions] + fit.coefficients.T @ self._rare_generated[fit.features]
        mean = residuals @ self._shares
        return ((rare - mean[:, None]) * self._rows_in_a_visit).T

    def _variance(self, fit: _Fit, places: np.ndarray) -> np.ndarray:
        """[function]: of the mean of r in a batch of rows, with what the tail states would add to a run."""
        residuals = self._residuals(fit)
        rows = places.shape[1]
        batch_rows = max(rows // _BATCHES, 1)
        batches = places[:, : rows // batch_rows * batch_rows].reshape(-1, batch_rows)
        seen = np.var([residuals[:, batch].mean(axis=1) for batch in batches], axis=0)

        run_rows = _RUN_OVER_PILOT * self.places.size
        missed = missed_effect(self._visit_rates * run_rows, self._effects_of_visits(fit, residuals))
        return seen + missed**2 / (run_rows * batch_rows)


def _affordable_states(trace: np.ndarray, cells_per_state: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct states of a trace, and which of them each row has, [chain, row].

    If they are too many, the trace is thinned first.
    """
    states, places = distinct_states(trace.reshape(len(trace), -1))
    thinning = 1 + states.shape[1] * cells_per_state // _MOST_CELLS
    if thinning > 1:
        trace = trace[:, :, ::thinning]
        states, places = distinct_states(trace.reshape(len(trace), -1))
    return states, places.reshape(trace.shape[1:])


def fit_steady_controls(
    study: Study, trace: np.ndarray, tail_states: Occupancy, spacing: float, clock: float
) -> SteadyControls | None:
    """The control variates of a study's functions, or None if none of them would gain by one.

    Args:
        trace: The states of a pilot, [variable, chain, row], with at least two chains.
        tail_states: The states just beyond those.
        spacing: The time between the rows of the run to come.
        clock: A time after all of the model's steps in time.
    """
    states = trace.reshape(len(trace), -1)
    distinct, _ = distinct_states(states)
    are_few = distinct.shape[1] * _REPEATS_FOR_A_FINE_BASIS < states.shape[1]
    basis = build_basis(study, states, FINE if are_few else RICH)
    if not len(basis):
        return None

    pilot = _Pilot(study, basis, trace, tail_states, spacing, clock)
    coefficients = np.zeros((len(basis), len(study.functions)))
    for upstream, members in study.links.groups.items():
        if fit := pilot.best_fit(upstream, np.array(members)):
            coefficients[np.ix_(fit.features, fit.functions)] = fit.coefficients
    used = np.count_nonzero(coefficients, axis=1) > 0
    if not used.any():
        return None

    visits = pilot.visits(coefficients)
    basis = basis.keep(used)
    coefficients = coefficients[used]
    jumps = _sampled_jumps(study, pilot, basis, coefficients)
    return SteadyControls(basis=basis, coefficients=coefficients, jumps=jumps, visits=visits)


def _sampled_jumps(study: Study, pilot: _Pilot, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
    """The change of g by a firing, [channel, sample, function], in states from all along the pilot."""
    stride = 1 + pilot.places.size // _JUMP_SAMPLES
    chosen = np.resize(pilot.places.ravel()[::stride], _JUMP_SAMPLES)
    jumps = np.zeros((len(study.network.channels), _JUMP_SAMPLES, len(study.functions)))
    for channels, features, change in basis.jumps(pilot.states[:, chosen]):
        jumps[channels] = change.T @ coefficients[features]
    return jumps
