"""Fits u(t, x), the expected value of a function at a later time: the backward equation on a basis."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.basis import LINEAR, Basis, build_basis, usable_species, whitener
from ghostsens.analysis.rare.allowances import Visits, missed_effect
from ghostsens.analysis.rare.occupancy import Occupancy
from ghostsens.analysis.study import Study
from ghostsens.model.algebra import ZERO, Expr, Larger, substitute

_MOST_CELLS = 10_000_000  # of the table, and of the states in a fit
_COMFORTABLE_CELLS = 2_000_000
_MOST_FITTED_STATES = 2000  # at each time
_PIECES = 6
_JUDGED_PIECES = 3
_MOST_OUTSKIRTS = 6000  # over all times
_MOST_OUTSKIRT_CELLS = 300_000  # they travel to the workers with every round
_RUN_OVER_PILOT = 10  # about how many more runs there will be
_NEGLIGIBLE_VARIANCE = 1e-3  # as a share of the plain one; the judge's own time grid leaves that much
_WORTHWHILE_GAIN = 0.3  # in the log of the variance
# Linearised on an oscillation or a switch, u can grow exponentially. The judge overrates the residual of
# a stiff model, so a fit is given up only if it leaves far more variance than there was.
_DIVERGED = 1e3
_LARGEST_COEFFICIENT = 1e60  # sums of squares stay finite


@dataclass(frozen=True, eq=False)
class TransientControls:
    """u is linear in time between the points of `table`, and 0 after its own output time. A target is a
    function at an output time."""

    basis: Basis
    table: np.ndarray  # [interval, point, feature, target]
    ends: np.ndarray  # [output, feature, function]: u at the output time
    jumps: np.ndarray  # [channel, sample, target]: the change of u by a firing, in some states
    start: np.ndarray  # [target]: u at time 0
    visits: Visits  # the unit of work is a run


class Differences:
    """The mean change of the drift and of the functions for one more particle of each usable species."""

    def __init__(self, study: Study) -> None:
        self._study, self.usable = study, usable_species(study)
        network, column = study.network, {position: i for i, position in enumerate(self.usable)}
        exprs = [*(Larger(channel.propensity, ZERO) for channel in network.channels), *study.functions.exprs]
        links = [
            (i, p) for i, expr in enumerate(exprs) for p in sorted(network.positions_in(expr)) if p in column
        ]
        self._rows, self._columns = [i for i, _ in links], [column[p] for _, p in links]

        def difference(expr: Expr, count: Expr) -> Expr:
            return substitute(expr, {count: count + 1}) - expr

        self._program = network.compile([difference(exprs[i], network.symbols[p]) for i, p in links])
        self._shape = len(exprs), len(self.usable)

    def __call__(self, states: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From [variable, run, time] to [time, species, by species] and [time, function, by species]."""
        states = states[:, : max(32, 200_000 // (len(self._rows) * len(times) + 1))]
        values = self._program(states.reshape(len(states), -1), np.tile(times, states.shape[1]))
        slopes = np.zeros((len(times), *self._shape))
        means = np.where(np.isfinite(values), values, 0).reshape(-1, *states.shape[1:]).mean(axis=1)
        slopes[:, self._rows, self._columns] = means.T
        steps = self._study.network.stoichiometry[:, self.usable]
        return steps.T @ slopes[:, : len(steps)], slopes[:, len(steps) :]


def fit_transient_controls(
    study: Study, edges: np.ndarray, outputs: np.ndarray, states: np.ndarray, outskirts: Occupancy
) -> TransientControls | None:
    """`states`, [variable, run, edge], are runs seen at the times `edges`; `outputs` indexes those.

    Each richness of basis is fitted on half of the runs and judged on the others.
    """
    states = states[:, :_MOST_FITTED_STATES]
    basis = build_basis(study, states.reshape(len(states), -1))
    runs, targets = states.shape[1], len(outputs) * len(study.functions)
    # A regression needs many more runs than features; the linear basis is fitted without one.
    tiers = [t for t in np.unique(basis.tiers) if t == LINEAR or 10 * (basis.tiers <= t).sum() <= runs]
    tiers = [t for t in tiers if 2 * len(edges) * (basis.tiers <= t).sum() * targets <= _MOST_CELLS]
    if not tiers:
        return None
    basis = basis.keep(basis.tiers <= tiers[-1])
    states = states[:, : _MOST_CELLS // 3 // (len(basis) * len(edges)) if len(tiers) > 1 else 256]
    outskirts = outskirts.thinned_evenly(min(_MOST_OUTSKIRTS, max(_MOST_OUTSKIRT_CELLS // targets, 100)))
    sample = _Sample(study, basis, edges, outputs, states, outskirts)
    shares_left = [sample.judge(tier) for tier in tiers]
    scores = [_score(shares) + _WORTHWHILE_GAIN * i for i, shares in enumerate(shares_left)]
    best = int(np.argmin(scores))
    tier = tiers[best]
    basis = basis.keep(basis.tiers <= tier)
    pieces = int(np.clip(_COMFORTABLE_CELLS // (len(edges) * len(basis) * targets) - 1, 1, _PIECES))
    generators, ends = sample.project(tier, slice(None))
    table = sample.backward(generators, ends, pieces)

    # Without a control variate, a target has the plain estimator.
    diverged = (shares_left[best] > _DIVERGED) | ~(np.abs(table).max(axis=(0, 1, 2)) < _LARGEST_COEFFICIENT)
    if diverged.all():
        return None
    table[..., diverged] = 0
    ends = np.where(diverged.reshape(len(outputs), 1, -1), 0.0, ends)
    start = basis(states[:, :1, 0])[:, 0] @ table[0, 0]
    start += (np.tensordot(basis(states[:, :1, 0])[:, 0], ends, (0, 1)) * (outputs == 0)[:, None]).ravel()
    visits = sample.visits(tier, slice(None), ends, table)
    # One state from each interval, weighted so that a mean square over them is one over time.
    intervals = np.arange(len(table))
    shares = np.sqrt(np.diff(edges) * len(table) / edges[-1])[:, None]
    jumps = np.zeros((len(study.network.channels), len(table), targets), dtype=np.float32)
    for channels, rows, change in basis.jumps(states[:, intervals % states.shape[1], intervals + 1]):
        jumps[channels] = np.clip(
            shares * np.einsum("bk,kbt->kt", change, table[:, :, rows].mean(axis=1)), -1e30, 1e30
        )
    return TransientControls(basis, table, ends, jumps, start, visits)


def _score(shares_left: np.ndarray) -> float:
    """Of a fit, from the share of the variance that it leaves of each target that has any."""
    known = shares_left[~np.isnan(shares_left)]
    return float(np.mean(np.log(_NEGLIGIBLE_VARIANCE + np.minimum(known, _DIVERGED)))) if len(known) else 0.0


class _Sample:
    """The basis on the runs of a pilot, and on their outskirts."""

    def __init__(
        self,
        study: Study,
        basis: Basis,
        edges: np.ndarray,
        outputs: np.ndarray,
        states: np.ndarray,
        outskirts: Occupancy,
    ) -> None:
        self._basis, self._edges, self._outputs, self._states = basis, edges, outputs, states
        self._differences = Differences(study)
        flat, times = states.reshape(len(states), -1), np.tile(edges, states.shape[1])
        # All [what, run, edge]
        self._phi = basis(flat).reshape(-1, *states.shape[1:])
        self._generated = basis.generate(flat, study.network.propensities(flat, times)).reshape(
            self._phi.shape
        )
        self._values = study.functions.evaluate(flat, times).reshape(-1, *states.shape[1:])
        one_more = np.zeros((len(states), 2))
        one_more[:, 1] = 1
        self._per_particle = np.diff(basis(one_more))[basis.tiers == LINEAR, 0]

        self._rare, clocks = outskirts, edges[outskirts.moments]
        self._rare_propensities = np.nan_to_num(
            study.network.propensities(outskirts.states, clocks), posinf=0
        )
        # All [what, state]
        self._rare_phi = basis(outskirts.states)
        self._rare_generated = basis.generate(outskirts.states, self._rare_propensities)
        self._rare_values = np.nan_to_num(
            study.functions.values(outskirts.states, clocks), posinf=0, neginf=0
        )
        self._rare_weights = outskirts.fitting_weights(states.shape[1])

    def project(self, tier: int, runs: slice) -> tuple[np.ndarray, np.ndarray]:
        """K with A phi = K phi + constant on each interval, and the functions in terms of phi."""
        drift, slopes = self._differences(self._states[:, runs], self._edges)
        scale, rows = self._per_particle, self._basis.tiers <= tier
        linear = np.flatnonzero(self._basis.tiers[rows] == LINEAR)
        generators = np.zeros((len(self._edges) - 1, rows.sum(), rows.sum()))
        generators[:, linear[:, None], linear] = (drift[1:] + drift[:-1]) / 2 * scale[:, None] / scale
        ends = np.zeros((len(self._outputs), rows.sum(), len(self._values)))
        ends[:, linear] = (slopes[self._outputs] / scale).transpose(0, 2, 1)
        if tier > LINEAR:  # the regression corrects the linear answer wherever the runs have something to say
            phi, generated = self._phi[rows][:, runs], self._generated[rows][:, runs]
            rare_phi, rare_generated = self._rare_phi[rows], self._rare_generated[rows]
            for k, generator in enumerate(generators):
                near = np.isin(self._rare.moments, [k, k + 1])
                x = np.hstack([phi[:, :, k], phi[:, :, k + 1], rare_phi[:, near]])
                y = np.hstack([generated[:, :, k], generated[:, :, k + 1], rare_generated[:, near]])
                weights = np.append(np.ones(2 * phi.shape[1]) / phi.shape[1], self._rare_weights[near])
                generator += _regress(x, y - generator @ x, weights).T
            for end, k in zip(ends, self._outputs, strict=True):
                near = self._rare.moments == k
                x = np.hstack([phi[:, :, k], rare_phi[:, near]])
                y = np.hstack([self._values[:, runs, k], self._rare_values[:, near]])
                weights = np.append(np.ones(phi.shape[1]) / phi.shape[1], self._rare_weights[near])
                end += _regress(x, y - end.T @ x, weights)
        return generators, ends

    def backward(self, generators: np.ndarray, ends: np.ndarray, pieces: int) -> np.ndarray:
        from scipy.linalg import expm  # not needed by workers, which start faster without it

        outputs, features, functions = ends.shape
        table = np.zeros((len(generators), pieces + 1, features, outputs * functions))
        current = np.zeros((features, outputs, functions))
        with np.errstate(all="ignore"):
            for k in reversed(range(len(generators))):
                current[:, self._outputs == k + 1] = ends[self._outputs == k + 1].transpose(1, 0, 2)
                table[k, -1] = current.reshape(features, -1)
                step = expm(generators[k].T * (self._edges[k + 1] - self._edges[k]) / pieces)
                for point in reversed(range(pieces)):
                    table[k, point] = step @ table[k, point + 1]
                current = table[k, 0].reshape(current.shape).copy()
        return table

    def visits(self, tier: int, runs: slice, ends: np.ndarray, table: np.ndarray) -> Visits:
        """To the outskirts: on the way, where they add to the integral of the residual, and at the output
        times, where they add to the misfit."""
        rows, rare = self._basis.tiers <= tier, self._rare
        phi = self._rare_phi[rows] - self._phi[rows][:, runs].mean(axis=1)[:, rare.moments]
        generated = self._rare_generated[rows] - self._generated[rows][:, runs].mean(axis=1)[:, rare.moments]
        values = self._rare_values - self._values[:, runs].mean(axis=1)[:, rare.moments]

        # A state at an edge stands for the interval before it. The integral is taken at one time in each
        # interval, so a visit that is seen at all counts for a whole one.
        widths = np.diff(self._edges, prepend=0)[rare.moments]
        durations = np.maximum(widths, rare.lifetimes)
        on_the_way = np.zeros((len(rare), table.shape[-1]))
        with np.errstate(all="ignore"):
            for k, (points, width) in enumerate(zip(table, np.diff(self._edges), strict=True)):
                here = rare.moments == k + 1
                level = np.trapezoid(points, axis=0) / (len(points) - 1)
                slope = (points[-1] - points[0]) / width
                residual = generated[:, here].T @ level + phi[:, here].T @ slope
                on_the_way[here] = durations[here, None] * residual
        rates = [rare.probabilities * widths / durations]
        effects = [on_the_way.reshape(len(rare), len(ends), len(values))]
        for output, (end, k) in enumerate(zip(ends, self._outputs, strict=True)):
            here = rare.moments == k
            at_the_end = np.zeros((here.sum(), len(ends), len(values)))
            at_the_end[:, output] = (values[:, here] - end.T @ phi[:, here]).T
            rates.append(rare.probabilities[here])
            effects.append(at_the_end)
        flux = self._rare_propensities @ (rare.probabilities * widths)
        return Visits(rates=np.concatenate(rates), effects=np.concatenate(effects), flux=flux)

    def judge(self, tier: int) -> np.ndarray:
        """[target]: the share of the variance that is left for the weights to carry, on held-out runs.
        NaN where there is no variance to begin with."""
        everything, even, odd = slice(None), slice(0, None, 2), slice(1, None, 2)
        # The linear answer is no regression, so it needs no runs held out.
        splits = [(everything, everything)] if tier == LINEAR else [(even, odd), (odd, even)]
        with np.errstate(all="ignore"):
            left = np.mean([self._variance_left(tier, *split) for split in splits], axis=0)
            plain = self._values[:, :, self._outputs].var(axis=1).T
            return np.where(plain > 0, np.nan_to_num(left, nan=np.inf) / plain, np.nan).ravel()

    def _variance_left(self, tier: int, fitted: slice, held: slice) -> np.ndarray:
        """[output, function], with what the outskirts would add to a run."""
        rows, outputs = self._basis.tiers <= tier, self._outputs
        generators, ends = self.project(tier, fitted)
        table = self.backward(generators, ends, 1)
        phi, generated = self._phi[rows][:, held], self._generated[rows][:, held]
        residual = self._values[:, held][:, :, outputs].transpose(1, 2, 0) - np.einsum(
            "brt,tbf->rtf", phi[:, :, outputs], ends
        )
        for k, width in enumerate(np.diff(self._edges)):
            for side in (0, 1):
                misfit = generated[:, :, k + side] - generators[k] @ phi[:, :, k + side]
                residual += (width / 2 * misfit.T @ table[k, side]).reshape(residual.shape)
        runs = _RUN_OVER_PILOT * self._states.shape[1]
        visits = self.visits(tier, held, ends, self.backward(generators, ends, _JUDGED_PIECES))
        return residual.var(axis=0) + missed_effect(visits.rates * runs, visits.effects) ** 2 / runs


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Coefficients [x, y] of the rows of y on those of x, beside a constant."""
    x = x - x[:, :1]
    x = x - (x @ weights / weights.sum())[:, None]
    white = whitener((x * weights) @ x.T, 1e-7)
    return white @ (white.T @ ((x * weights) @ y.T))
