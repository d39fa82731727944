"""From some runs to sums. This is what workers do; estimates.py says what the sums are for."""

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
    study = weights.study
    runs = len(samples.times)
    final_states = samples.states[:, :, rule.output_rows].transpose(2, 0, 1)  # [output, variable, run]
    values = np.array(list(map(study.functions.evaluate, final_states, study.times)))
    values -= plan.centre.T[..., None]  # [output, function, run]
    multipliers = weights.multipliers(samples.weights[:, rule.output_rows]).transpose(1, 0, 2)
    final_scores = multipliers[..., weights.score_columns]  # [output, run, parameter]
    direct = [
        study.direct_slopes.summed(states, time, np.ones(runs))
        for states, time in zip(final_states, study.times, strict=True)
    ]

    nodes = _nodes(weights, samples, rule)
    rates = score_rates(weights, nodes)
    scores = samples.weights[..., weights.score_columns]  # [run, row, parameter]
    increments = np.diff(scores, axis=1, prepend=0)
    squares = np.einsum("rkp,rkp->kp", increments, increments)  # [row, parameter]
    information = None
    if study.question.fisher:
        by_row = increments.transpose(1, 2, 0) @ increments.transpose(1, 0, 2)
        information = np.cumsum(by_row, axis=0)[rule.output_rows]

    control = None
    if plan.controls:
        features = np.array([plan.controls.basis(states) for states in final_states])
        final_control = plan.controls.ends.transpose(0, 2, 1) @ features  # [output, function, run]
        misfit = values - final_control
        scores_at_nodes = rule.at_nodes(scores.transpose(2, 0, 1))
        integral, residual = _integrals(
            weights, plan.edges, plan.controls, rule, nodes, rates, scores_at_nodes
        )
        # By Dynkin's formula, u(T) is on average u(0) and the integral of the residual.
        expected_control = (runs * plan.controls.start + residual).reshape(values.shape[:2])
        control = ControlSums(
            misfit=misfit.sum(axis=2),
            misfit_products=misfit @ final_scores,
            integral=integral.T.reshape(len(study.times), *study.cell_shape),
            mean_gap=expected_control - final_control.sum(axis=2),
        )

    return TransientSums(
        runs=np.array(runs),
        first=values.sum(axis=2),
        second=(values**2).sum(axis=2),
        multipliers=multipliers.sum(axis=1),
        products=values @ multipliers,
        direct=np.array(direct),
        control=control,
        checks=check_sums(
            weights,
            nodes,
            rates,
            firings=samples.firings,
            drift=final_scores.sum(axis=1),
            scatter=np.cumsum(squares, axis=0)[rule.output_rows],
        ),
        information=information,
    )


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
    edges: np.ndarray,
    controls: TransientControls,
    rule: Quadrature,
    nodes: Nodes,
    rates: np.ndarray,
    scores: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The integrals over time in `ControlSums`, summed over runs. A target is a function at an output time.

    Args:
        rates: [term, sample]: the `score_rates` at the nodes.
        scores: [parameter, sample]: W at the nodes.

    Returns:
        That of (sum of da/dln k Du) + Cov(r, W), [parameter, target], and that of r, [target].
    """
    basis = controls.basis
    coefficients, coefficient_rates = _coefficients_at(edges, controls, rule)
    over_moments_and_features = ([0, 2], [0, 1])

    generated = np.zeros((len(basis), len(nodes.dwell)))  # A on each feature, [feature, sample]
    pushed = np.zeros((len(rates), coefficients.shape[-1]))  # [term, target]
    for channels, features, jumps in basis.jumps(nodes.states):
        generated[features] += nodes.propensities[channels].sum(axis=0) * jumps
        terms = weights.terms_of(channels)
        if len(terms):
            over_runs = rule.by_moment(rates[terms]) @ rule.by_moment(jumps).transpose(0, 2, 1)
            pushed[terms] = np.tensordot(over_runs, coefficients[:, features], over_moments_and_features)
    slope_integral = weights.scores.mixing.T @ pushed

    # Centred within each batch, because another batch has other nodes.
    centred = rule.by_moment(scores)
    batch_size = centred.shape[2]
    centred = (centred - centred.mean(axis=2, keepdims=True)) * batch_size / (batch_size - 1)
    residual_integral = np.zeros(coefficients.shape[-1])
    # The two parts of r: A u, and du/dt.
    for values, factors in [(generated, coefficients), (basis(nodes.states), coefficient_rates)]:
        by_moment = rule.by_moment(values)
        residual_integral += np.tensordot(by_moment.sum(axis=2), factors)
        covariances = centred @ by_moment.transpose(0, 2, 1)  # [moment, parameter, feature]
        slope_integral += np.tensordot(covariances, factors, over_moments_and_features)
    return slope_integral, residual_integral


def _coefficients_at(
    edges: np.ndarray, controls: TransientControls, rule: Quadrature
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of u and of du/dt, [moment, feature, target], each times the width of its node."""
    table = controls.table
    pieces = table.shape[1] - 1  # in each interval, on which u is linear in time
    position = (rule.fractions * pieces).ravel()
    piece = np.minimum(position, pieces - 1).astype(int)
    intervals = np.tile(rule.intervals, rule.batches)
    before = table[intervals, piece]
    rise = table[intervals, piece + 1] - before

    widths = np.tile(rule.widths, rule.batches)[:, None, None]
    piece_lengths = np.diff(edges)[intervals, None, None] / pieces
    along = (position - piece)[:, None, None]
    return widths * (before + along * rise), widths * rise / piece_lengths
