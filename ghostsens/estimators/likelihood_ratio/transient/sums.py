"""From some runs to sums. This is what workers do; estimates.py says what the sums are for."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostsens.core.samples import Samples
from ghostsens.diagnostics.checks import CheckSums, Nodes, check_sums, checked_propensities, score_rates
from ghostsens.diagnostics.jackknife import Sums
from ghostsens.estimators.likelihood_ratio.control_variate.transient import TransientControls
from ghostsens.estimators.likelihood_ratio.transient.plan import Quadrature, TransientPlan
from ghostsens.study.scores import PathWeights


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlSums(Sums):
    """Over runs. u is the control variate, r = du/dt + A u its residual, and Du its jump by a firing."""

    misfit: np.ndarray  # [output, function]: of f - u at the output time
    misfit_products: np.ndarray  # [output, function, parameter]: of that times W
    integral: np.ndarray  # likewise: of the integral of (sum of da/dln k Du) + Cov(r, W)
    mean_gap: np.ndarray  # [output, function]: of u(0) + the integral of r - u(T), whose mean is 0


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientSums(Sums):
    """Over runs. Functions are taken less their values at the plan's centre."""

    runs: np.ndarray  # a count
    first: np.ndarray  # [output, function]
    second: np.ndarray  # the same, of the squares
    multipliers: np.ndarray  # [output, multiplier]
    products: np.ndarray  # [output, function, multiplier]
    direct: np.ndarray  # [output, function, parameter]: of df/dln k at a fixed state
    control: ControlSums | None
    checks: CheckSums
    information: np.ndarray | None  # [output, parameter, parameter]: products of the scores' increments
    # An export has a fixed grid. The same sums by a coarser rule show the error of that.
    coarse_control: ControlSums | None = None
    coarse_flux: np.ndarray | None = None


def transient_sums(
    weights: PathWeights, plan: TransientPlan, samples: Samples, rule: Quadrature
) -> TransientSums:
    """If `samples.firings` has a first axis of blocks, so has each sum. The blocks are equally large."""
    study = weights.study
    blocks = samples.firings.shape[:-1]
    runs = len(samples.times) // math.prod(blocks)  # in a block
    outputs = len(study.times)

    def by_block(array: np.ndarray) -> np.ndarray:
        """From [output, what, run] to [*blocks, output, what, run]."""
        return np.moveaxis(array.reshape(*array.shape[:2], *blocks, runs), (0, 1), (-3, -2))

    final_states = samples.states[:, :, rule.output_rows].transpose(2, 0, 1)  # [output, variable, run]
    values = by_block(
        _at_outputs(study.functions.evaluate, final_states, study.times) - plan.centre.T[..., None]
    )
    multipliers = by_block(weights.multipliers(samples.weights[:, rule.output_rows]).transpose(1, 2, 0))
    multipliers = multipliers.swapaxes(-1, -2)  # [*blocks, output, run, multiplier]
    final_scores = multipliers[..., weights.score_columns]
    direct = np.zeros((*blocks, outputs, *study.cell_shape))
    functions, parameters = study.direct_slopes.cells
    direct[..., functions, parameters] = by_block(
        _at_outputs(study.direct_slopes.values, final_states, study.times)
    ).sum(axis=-1)

    nodes = _nodes(weights, samples, rule)
    rates = score_rates(weights, nodes)
    scores = samples.weights[..., weights.score_columns]  # [run, row, parameter]
    increments = np.diff(scores, axis=1, prepend=0).reshape(*blocks, runs, *scores.shape[1:])
    squares = np.einsum("...rkp,...rkp->...kp", increments, increments)
    information = None
    if study.question.fisher:
        by_row = np.einsum("...rka,...rkb->...kab", increments, increments, optimize=True)
        information = np.cumsum(by_row, axis=-3)[..., rule.output_rows, :, :]

    control = None
    if plan.controls:
        basis = plan.controls.basis
        features = _at_outputs(lambda states, _: basis(states), final_states, study.times)
        final_control = by_block(plan.controls.ends.transpose(0, 2, 1) @ features)
        misfit = values - final_control
        scores_at_nodes = rule.at_nodes(scores.transpose(2, 0, 1))
        integral, residual = _integrals(weights, plan.controls, rule, nodes, rates, scores_at_nodes, blocks)
        # By Dynkin's formula, u(T) is on average u(0) and the integral of the residual.
        expected_control = (runs * plan.controls.start + residual).reshape(values.shape[:-1])
        control = ControlSums(
            misfit=misfit.sum(axis=-1),
            misfit_products=misfit @ final_scores,
            integral=integral.swapaxes(-1, -2).reshape(direct.shape),
            mean_gap=expected_control - final_control.sum(axis=-1),
        )
    return TransientSums(
        runs=np.full(blocks, runs),
        first=values.sum(axis=-1),
        second=(values**2).sum(axis=-1),
        multipliers=multipliers.sum(axis=-2),
        products=values @ multipliers,
        direct=direct,
        control=control,
        checks=check_sums(
            weights,
            nodes,
            rates,
            samples,
            drift=final_scores.sum(axis=-2),
            scatter=np.cumsum(squares, axis=-2)[..., rule.output_rows, :],
        ),
        information=information,
    )


def _at_outputs(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], states: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """[output, what, run], from states [output, variable, run], with one call for all."""
    outputs, variables, runs = states.shape
    values = function(states.transpose(1, 0, 2).reshape(variables, -1), np.repeat(times, runs))
    return values.reshape(len(values), outputs, runs).transpose(1, 0, 2)


def _nodes(weights: PathWeights, samples: Samples, rule: Quadrature) -> Nodes:
    states = rule.at_nodes(samples.states)
    times = rule.at_nodes(samples.times[None])[0]
    batch_size = len(samples.times) // rule.batches
    dwell = np.tile(np.repeat(rule.widths, batch_size), rule.batches)
    propensities = checked_propensities(weights, states, times)
    return Nodes(
        states=states, times=times, propensities=propensities, dwell=dwell, repeats=np.ones(len(dwell))
    )


def _integrals(
    weights: PathWeights,
    controls: TransientControls,
    rule: Quadrature,
    nodes: Nodes,
    rates: np.ndarray,
    scores: np.ndarray,
    blocks: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """The integrals over time in `ControlSums`, summed over runs. A target is a function at an output time.

    Args:
        rates: [term, sample]: the `score_rates` at the nodes.
        scores: [parameter, sample]: W at the nodes.

    Returns:
        That of (sum of da/dln k Du) + Cov(r, W), [*blocks, parameter, target], and that of r.
    """
    basis = controls.basis
    coefficients, coefficient_rates = _coefficients_at(controls, rule)
    targets = coefficients.shape[-1]

    def summed(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """From [moment, what, feature] and [moment, feature, target] to [*blocks, what, target]."""
        by_block = values.reshape(*blocks, -1, *values.shape[1:]).swapaxes(-3, -2)
        return by_block.reshape(*blocks, values.shape[1], -1) @ factors.reshape(*blocks, -1, targets)

    generated = np.zeros((len(basis), len(nodes.dwell)))  # A on each feature, [feature, sample]
    pushed = np.zeros((*blocks, len(rates), targets))  # by term
    for channels, features, jumps in basis.jumps(nodes.states):
        generated[features] += nodes.propensities[channels].sum(axis=0) * jumps
        terms = weights.terms_of(channels)
        if len(terms):
            over_runs = rule.by_moment(rates[terms]) @ rule.by_moment(jumps).transpose(0, 2, 1)
            pushed[..., terms, :] = summed(over_runs, coefficients[:, features])
    slope_integral = weights.scores.mixed(pushed.swapaxes(-1, -2)).swapaxes(-1, -2)

    # Centred within each batch, because another batch has other nodes. A lone weight has the mean 0 anyway.
    centred = rule.by_moment(scores)
    if (batch_size := centred.shape[2]) > 1:
        centred = (centred - centred.mean(axis=2, keepdims=True)) * batch_size / (batch_size - 1)
    residual_integral = np.zeros((*blocks, targets))
    # The two parts of r: A u, and du/dt.
    for values, factors in [(generated, coefficients), (basis(nodes.states), coefficient_rates)]:
        by_moment = rule.by_moment(values)
        residual_integral += summed(by_moment.sum(axis=2)[:, None], factors)[..., 0, :]
        covariances = centred @ by_moment.transpose(0, 2, 1)  # [moment, parameter, feature]
        slope_integral += summed(covariances, factors)
    return slope_integral, residual_integral


def _coefficients_at(controls: TransientControls, rule: Quadrature) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of u and of du/dt, [moment, feature, target], each times the width of its node."""
    table = controls.table
    pieces = table.shape[1] - 1  # in each interval, on which u is linear in time
    position = (rule.fractions * pieces).ravel()
    piece = np.minimum(position, pieces - 1).astype(int)
    intervals = np.tile(rule.intervals, rule.batches)
    before = table[intervals, piece]
    rise = table[intervals, piece + 1] - before

    widths = np.tile(rule.widths, rule.batches)[:, None, None]
    piece_lengths = np.diff(controls.edges)[intervals, None, None] / pieces
    along = (position - piece)[:, None, None]
    return widths * (before + along * rise), widths * rise / piece_lengths
