"""Fits u(t, x), the expected value of a function at a later time: the backward equation on a basis."""

from dataclasses import dataclass

import numpy as np

from ..model.algebra import ZERO, Expr, Larger, substitute
from .basis import LINEAR, Basis, build_basis, usable_species, whitener
from .study import Study

_MOST_CELLS = 10_000_000  # of the table, and of the states in a fit
_COMFORTABLE_CELLS = 2_000_000
_MOST_FITTED_STATES = 2000  # at each time
_PIECES = 6


@dataclass(frozen=True, eq=False)
class TransientControls:
    """u is linear in time between the points of `table`, and 0 after its own output time. A target is a
    function at an output time."""

    basis: Basis
    table: np.ndarray  # [interval, point, feature, target]
    ends: np.ndarray  # [output, feature, function]: u at the output time
    jumps: np.ndarray  # [channel, sample, target]: the change of u by a firing, in some states


class Differences:
    """The mean change of the drift and of the functions for one more particle of each usable species."""

    def __init__(self, study: Study) -> None:
        self._study, self.usable = study, usable_species(study)
        network, column = study.network, {position: i for i, position in enumerate(self.usable)}
        exprs = [*(Larger(channel.propensity, ZERO) for channel in network.channels), *study.functions]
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
    study: Study, differences: Differences, edges: np.ndarray, outputs: np.ndarray, states: np.ndarray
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
    sample = _Sample(study, basis, differences, edges, outputs, states)
    everything = slice(None)
    scores = [sample.judge(tier) + 0.3 * i for i, tier in enumerate(tiers)] if len(tiers) > 1 else [0.0]
    tier = tiers[int(np.argmin(scores))]
    basis = basis.keep(basis.tiers <= tier)
    pieces = int(np.clip(_COMFORTABLE_CELLS // (len(edges) * len(basis) * targets) - 1, 1, _PIECES))
    generators, ends = sample.project(tier, everything)
    table = sample.backward(generators, ends, pieces)
    if not np.isfinite(table).all():
        return None
    # One state from each interval, weighted so that a mean square over them is one over time.
    intervals = np.arange(len(table))
    shares = np.sqrt(np.diff(edges) * len(table) / edges[-1])[:, None]
    jumps = np.zeros((len(study.network.channels), len(table), targets), dtype=np.float32)
    for channels, rows, change in basis.jumps(states[:, intervals % states.shape[1], intervals + 1]):
        jumps[channels] = np.clip(
            shares * np.einsum("bk,kbt->kt", change, table[:, :, rows].mean(axis=1)), -1e30, 1e30
        )
    return TransientControls(basis, table, ends, jumps)


class _Sample:
    def __init__(
        self,
        study: Study,
        basis: Basis,
        differences: Differences,
        edges: np.ndarray,
        outputs: np.ndarray,
        states: np.ndarray,
    ) -> None:
        self._basis, self._differences, self._edges, self._outputs, self._states = (
            basis,
            differences,
            edges,
            outputs,
            states,
        )
        flat, times = states.reshape(len(states), -1), np.tile(edges, states.shape[1])
        # All [what, run, edge]
        self._phi = basis(flat).reshape(-1, *states.shape[1:])
        self._generated = basis.generate(flat, study.network.propensities(flat, times)).reshape(
            self._phi.shape
        )
        self._values = study.evaluate(flat, times).reshape(-1, *states.shape[1:])
        one_more = np.zeros((len(states), 2))
        one_more[:, 1] = 1
        self._per_particle = np.diff(basis(one_more))[basis.tiers == LINEAR, 0]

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
            for k, generator in enumerate(generators):
                x, y = (a[:, :, k : k + 2].reshape(len(phi), -1) for a in (phi, generated))
                generator += _regress(x, y - generator @ x).T
            for end, k in zip(ends, self._outputs, strict=True):
                end += _regress(phi[:, :, k], self._values[:, runs, k] - end.T @ phi[:, :, k])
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

    def judge(self, tier: int) -> float:
        """The log of the share of the variance that is left for the weights to carry, on held-out runs."""
        rows, outputs = self._basis.tiers <= tier, self._outputs
        left = np.zeros((len(outputs), len(self._values)))
        for fitted, held in [(slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))]:
            generators, ends = self.project(tier, fitted)
            table = self.backward(generators, ends, 1)
            phi, generated = self._phi[rows][:, held], self._generated[rows][:, held]
            residual = self._values[:, held][:, :, outputs].transpose(1, 2, 0) - np.einsum(
                "brt,tbf->rtf", phi[:, :, outputs], ends
            )
            with np.errstate(all="ignore"):
                for k, width in enumerate(np.diff(self._edges)):
                    for side in (0, 1):
                        misfit = generated[:, :, k + side] - generators[k] @ phi[:, :, k + side]
                        residual += (width / 2 * misfit.T @ table[k, side]).reshape(residual.shape)
                left += residual.var(axis=0) / 2
        plain = self._values[:, :, outputs].var(axis=1).T
        if not np.isfinite(left).all():
            return np.inf
        return float(np.mean(np.log(1e-3 + left[plain > 0] / plain[plain > 0]))) if plain.any() else 0.0


def _regress(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Coefficients [x, y] of the rows of y on those of x, beside a constant."""
    x = x - x[:, :1]
    x = x - x.mean(axis=1, keepdims=True)
    white = whitener(x @ x.T, 1e-7)
    return white @ (white.T @ (x @ y.T))
