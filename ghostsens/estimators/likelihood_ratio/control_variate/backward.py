"""The backward equation, projected on a basis phi over the runs of a pilot.

See "Over time" in docs/control-variate.md. A target is a function at an output time. The regressions are
ill-conditioned, so even the order of their floating-point operations shows in seeded results.
"""

from dataclasses import dataclass

import numpy as np

from ghostsens.diagnostics.allowances import Visits, missed_effect
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.estimators.likelihood_ratio.control_variate.basis import (
    LINEAR,
    Basis,
    usable_species,
    whitener,
)
from ghostsens.model.algebra import ZERO, Larger, substitute
from ghostsens.study.study import Study

# More runs give smoother means, and cost more.
_MOST_CELLS = 200_000  # differences times runs and times
_FEWEST_RUNS = 32

_JUDGED_PIECES = 3  # of an interval, when a fit is only judged: more follow u better, and cost more
_RUN_OVER_PILOT = 10  # about how many more runs there will be
_REGRESSION_CUTOFF = 1e-7  # a combination of features that varies less keeps the linear answer

ALL_RUNS = slice(None)
_EVEN_RUNS = slice(0, None, 2)
_ODD_RUNS = slice(1, None, 2)


class Differences:
    """The mean change of the drift and of the functions for one more particle of each usable species."""

    def __init__(self, study: Study) -> None:
        network = study.network
        self.usable = usable_species(study)
        self._steps = network.stoichiometry[:, self.usable]  # [channel, species]
        propensities = [Larger(channel.propensity, ZERO) for channel in network.channels]
        exprs = [*propensities, *study.functions.exprs]
        self._shape = (len(exprs), len(self.usable))

        # The matrix [expression, by species] is sparse, so only its entries that can differ from 0 are kept.
        column_of = {position: column for column, position in enumerate(self.usable)}
        self._rows = []
        self._columns = []
        differences = []
        for row, expr in enumerate(exprs):
            for position in sorted(network.positions_in(expr)):
                if position in column_of:
                    count = network.symbols[position]
                    differences.append(substitute(expr, {count: count + 1}) - expr)
                    self._rows.append(row)
                    self._columns.append(column_of[position])
        self._program = network.compile(differences)

    def __call__(self, states: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means over some runs, [variable, run, time].

        Returns:
            The change of the drift, [time, species, by species].
            The change of the functions, [time, function, by species].
        """
        most_runs = max(_FEWEST_RUNS, _MOST_CELLS // (len(self._rows) * len(times) + 1))
        states = states[:, :most_runs]
        values = self._program(states.reshape(len(states), -1), np.tile(times, states.shape[1]))
        values = np.where(np.isfinite(values), values, 0)
        means = values.reshape(-1, *states.shape[1:]).mean(axis=1)  # [entry, time]

        slopes = np.zeros((len(times), *self._shape))
        slopes[:, self._rows, self._columns] = means.T
        channels = len(self._steps)
        return self._steps.T @ slopes[:, :channels], slopes[:, channels:]


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectedGenerator:
    """The generator and the functions in terms of the features, each up to a constant."""

    generators: np.ndarray  # [interval, feature, feature]: K, with A phi = K phi
    ends: np.ndarray  # [output, feature, function]: the coefficients of f at each output time


@dataclass(frozen=True, eq=False, kw_only=True)
class _Evaluated:
    """What a fit needs to know of some states. Further axes are [run, edge], or [state] for tail states."""

    phi: np.ndarray  # [feature, ...]
    generated: np.ndarray  # [feature, ...]: A phi
    values: np.ndarray  # [function, ...]

    def of_features(self, features: np.ndarray) -> "_Evaluated":
        return _Evaluated(phi=self.phi[features], generated=self.generated[features], values=self.values)

    def of_runs(self, runs: slice) -> "_Evaluated":
        return _Evaluated(
            phi=self.phi[:, runs], generated=self.generated[:, runs], values=self.values[:, runs]
        )


class BackwardEquation:
    """The basis on the runs of a pilot and on their tail states, and the fits that can be made from that.

    A method that takes a `tier` works on the features up to that tier alone.
    """

    def __init__(
        self,
        study: Study,
        *,
        basis: Basis,
        edges: np.ndarray,
        outputs: np.ndarray,
        states: np.ndarray,
        tail_states: Occupancy,
    ) -> None:
        """`states`, [variable, run, edge], are runs seen at the times `edges`; `outputs` indexes those."""
        self._tiers = basis.tiers
        self._differences = Differences(study)
        self._edges = edges
        self._outputs = outputs
        self._states = states

        variables, runs, _ = states.shape
        flat = states.reshape(variables, -1)
        times = np.tile(edges, runs)
        shape = (-1, runs, len(edges))
        self._sampled = _Evaluated(
            phi=basis(flat).reshape(shape),
            generated=basis.generate(flat, study.network.propensities(flat, times)).reshape(shape),
            values=study.functions.evaluate(flat, times).reshape(shape),
        )
        none_and_one = np.zeros((variables, 2))
        none_and_one[:, 1] = 1
        self._per_particle = np.diff(basis(none_and_one))[basis.tiers == LINEAR, 0]  # [linear feature]

        clocks = edges[tail_states.moments]
        self._tail_states = tail_states
        self._rare_propensities = np.nan_to_num(
            study.network.propensities(tail_states.states, clocks), posinf=0
        )
        self._rare = _Evaluated(
            phi=basis(tail_states.states),
            generated=basis.generate(tail_states.states, self._rare_propensities),
            values=np.nan_to_num(study.functions.values(tail_states.states, clocks), posinf=0, neginf=0),
        )
        self._rare_weights = tail_states.regression_weights(runs)

    def project(self, tier: int, runs: slice) -> ProjectedGenerator:
        """The linear answer, corrected by regression wherever these runs have something to say."""
        features = self._tiers <= tier
        projection = self._linearised(features, runs)
        if tier > LINEAR:
            sampled = self._sampled.of_features(features).of_runs(runs)
            rare = self._rare.of_features(features)
            self._correct_generators(projection.generators, sampled, rare)
            self._correct_ends(projection.ends, sampled, rare)
        return projection

    def _linearised(self, features: np.ndarray, runs: slice) -> ProjectedGenerator:
        """From mean differences of one particle. It is 0 for all but the linear features."""
        drift, slopes = self._differences(self._states[:, runs], self._edges)
        scale = self._per_particle
        size = features.sum()
        linear = np.flatnonzero(self._tiers[features] == LINEAR)

        generators = np.zeros((len(self._edges) - 1, size, size))
        mean_drift = (drift[1:] + drift[:-1]) / 2
        generators[:, linear[:, None], linear] = mean_drift * scale[:, None] / scale
        ends = np.zeros((len(self._outputs), size, len(self._sampled.values)))
        ends[:, linear] = (slopes[self._outputs] / scale).transpose(0, 2, 1)
        return ProjectedGenerator(generators=generators, ends=ends)

    def _correct_generators(self, generators: np.ndarray, sampled: _Evaluated, rare: _Evaluated) -> None:
        """In place, each from the states at both edges of its interval."""
        runs = sampled.phi.shape[1]
        for k, generator in enumerate(generators):
            near = np.isin(self._tail_states.moments, [k, k + 1])
            phi = np.hstack([sampled.phi[:, :, k], sampled.phi[:, :, k + 1], rare.phi[:, near]])
            generated = np.hstack(
                [sampled.generated[:, :, k], sampled.generated[:, :, k + 1], rare.generated[:, near]]
            )
            weights = np.append(np.ones(2 * runs) / runs, self._rare_weights[near])
            generator += _regress(phi, generated - generator @ phi, weights).T

    def _correct_ends(self, ends: np.ndarray, sampled: _Evaluated, rare: _Evaluated) -> None:
        """In place, each from the states at its output time."""
        runs = sampled.phi.shape[1]
        for end, edge in zip(ends, self._outputs, strict=True):
            near = self._tail_states.moments == edge
            phi = np.hstack([sampled.phi[:, :, edge], rare.phi[:, near]])
            values = np.hstack([sampled.values[:, :, edge], rare.values[:, near]])
            weights = np.append(np.ones(runs) / runs, self._rare_weights[near])
            end += _regress(phi, values - end.T @ phi, weights)

    def solve(self, projection: ProjectedGenerator, pieces: int) -> np.ndarray:
        """The coefficients c of u, [interval, point, feature, target], from dc/dt = -K' c.

        The points cut each interval into so many equal pieces. The result may have overflowed.
        """
        from scipy.linalg import expm  # not needed by workers, which start faster without it

        outputs, features, functions = projection.ends.shape
        intervals = len(projection.generators)
        table = np.zeros((intervals, pieces + 1, features, outputs * functions))
        current = np.zeros((features, outputs, functions))
        with np.errstate(all="ignore"):
            for k in reversed(range(intervals)):
                ending_here = self._outputs == k + 1
                current[:, ending_here] = projection.ends[ending_here].transpose(1, 0, 2)
                table[k, -1] = current.reshape(features, -1)
                width = self._edges[k + 1] - self._edges[k]
                step = expm(projection.generators[k].T * width / pieces)
                for point in reversed(range(pieces)):
                    table[k, point] = step @ table[k, point + 1]
                current = table[k, 0].reshape(current.shape).copy()
        return table

    def visits(self, tier: int, runs: slice, ends: np.ndarray, table: np.ndarray) -> Visits:
        """The visits of a run to the tail states, for u with these `ends` and this `table`.

        On the way they add to the integral of the residual, and at an output time to the misfit f - u.
        """
        tail_states = self._tail_states
        rare = self._rare_deviations(tier, runs)
        outputs, _, functions = ends.shape

        # A state at an edge stands for the interval before it. The integral is taken at one time in each
        # interval, so a visit that is seen at all counts for a whole one.
        widths = np.diff(self._edges, prepend=0)[tail_states.moments]
        durations = np.maximum(widths, tail_states.lifetimes)
        on_the_way = self._effects_on_the_way(rare, table, durations)
        on_the_way = on_the_way.reshape(len(tail_states), outputs, functions)
        chances, at_the_outputs = self._effects_at_the_outputs(rare, ends)
        return Visits(
            rates=np.concatenate([tail_states.probabilities * widths / durations, chances]),
            effects=np.concatenate([on_the_way, at_the_outputs]),
            flux=self._rare_propensities @ (tail_states.probabilities * widths),
        )

    def _effects_at_the_outputs(self, rare: _Evaluated, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of the tail states at output times, and f - u there, [state, output, function]."""
        outputs, _, functions = ends.shape
        chances = []
        effects = []
        for output, edge in enumerate(self._outputs):
            here = self._tail_states.moments == edge
            misfit = np.zeros((here.sum(), outputs, functions))
            misfit[:, output] = (rare.values[:, here] - ends[output].T @ rare.phi[:, here]).T
            chances.append(self._tail_states.probabilities[here])
            effects.append(misfit)
        return np.concatenate(chances), np.concatenate(effects)

    def _rare_deviations(self, tier: int, runs: slice) -> _Evaluated:
        """The tail states, less the mean of these runs at the same time."""
        features = self._tiers <= tier
        sampled = self._sampled.of_features(features).of_runs(runs)
        rare = self._rare.of_features(features)
        moments = self._tail_states.moments
        return _Evaluated(
            phi=rare.phi - sampled.phi.mean(axis=1)[:, moments],
            generated=rare.generated - sampled.generated.mean(axis=1)[:, moments],
            values=rare.values - sampled.values.mean(axis=1)[:, moments],
        )

    def _effects_on_the_way(self, rare: _Evaluated, table: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """[state, target]: the residual A u + du/dt in each of the tail states, times its duration."""
        effects = np.zeros((len(durations), table.shape[-1]))
        with np.errstate(all="ignore"):
            for k, width in enumerate(np.diff(self._edges)):
                here = self._tail_states.moments == k + 1
                points = table[k]
                level = np.trapezoid(points, axis=0) / (len(points) - 1)
                slope = (points[-1] - points[0]) / width
                residual = rare.generated[:, here].T @ level + rare.phi[:, here].T @ slope
                effects[here] = durations[here, None] * residual
        return effects

    def judge(self, tier: int) -> np.ndarray:
        """[target]: the share of the variance that is left for the weights to carry, on held-out runs.

        It is NaN where there is no variance to begin with.
        """
        with np.errstate(all="ignore"):
            if tier == LINEAR:  # the linear answer is no regression, so it needs no runs held out
                left = self._variance_left(tier, fitted=ALL_RUNS, held_out=ALL_RUNS)
            else:
                on_odd = self._variance_left(tier, fitted=_EVEN_RUNS, held_out=_ODD_RUNS)
                on_even = self._variance_left(tier, fitted=_ODD_RUNS, held_out=_EVEN_RUNS)
                left = (on_odd + on_even) / 2
            plain = self._sampled.values[:, :, self._outputs].var(axis=1).T
            shares = np.nan_to_num(left, nan=np.inf) / plain
            return np.where(plain > 0, shares, np.nan).ravel()

    def _variance_left(self, tier: int, fitted: slice, held_out: slice) -> np.ndarray:
        """[output, function], with what the tail states would add to a run."""
        projection = self.project(tier, fitted)
        seen = self._residuals(tier, held_out, projection).var(axis=0)

        visits = self.visits(tier, held_out, projection.ends, self.solve(projection, _JUDGED_PIECES))
        runs = _RUN_OVER_PILOT * self._states.shape[1]
        missed = missed_effect(visits.rates * runs, visits.effects)
        return seen + missed**2 / runs

    def _residuals(self, tier: int, runs: slice, projection: ProjectedGenerator) -> np.ndarray:
        """[run, output, function]: f - u at the output time, plus the trapezoid integral of A u + du/dt."""
        table = self.solve(projection, pieces=1)
        sampled = self._sampled.of_features(self._tiers <= tier).of_runs(runs)
        final_values = sampled.values[:, :, self._outputs].transpose(1, 2, 0)
        final_controls = np.einsum("brt,tbf->rtf", sampled.phi[:, :, self._outputs], projection.ends)
        residuals = final_values - final_controls
        for k, width in enumerate(np.diff(self._edges)):
            for side in (0, 1):
                edge = k + side
                misfit = sampled.generated[:, :, edge] - projection.generators[k] @ sampled.phi[:, :, edge]
                residuals += (width / 2 * misfit.T @ table[k, side]).reshape(residuals.shape)
        return residuals


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted least-squares coefficients, [x, y], of y, [y, state], on x, [x, state], and a constant."""
    x = x - x[:, :1]  # makes a constant feature exactly 0, which its mean might not
    x = x - (x @ weights / weights.sum())[:, None]
    weighted = x * weights
    white = whitener(weighted @ x.T, _REGRESSION_CUTOFF)
    return white @ (white.T @ (weighted @ y.T))
