"""From a stretch of a steady-state run to sums. Workers do this; estimates.py says what they are for."""

from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.errors import no_steady_state
from ghostsens.core.samples import Samples
from ghostsens.diagnostics.checks import CheckSums, Nodes, check_sums, checked_propensities, score_rates
from ghostsens.diagnostics.jackknife import Sums
from ghostsens.diagnostics.occupancy import distinct_states
from ghostsens.estimators.likelihood_ratio.control_variate.steady import SteadyControls
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.study.scores import PathWeights

# The axis `estimator`. The plain one works on f, the other on the residual r = f + A g of the control
# variate. With --plain the axis has the first alone.
PLAIN = 0
CONTROLLED = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class LaggedSums(Sums):
    """Over windows of each lag. M is a multiplier made from the weight gained in the window, r the residual
    at its end, and each window counts with the time that its last row stands for."""

    time: np.ndarray  # [lag]: of 1
    residual: np.ndarray  # [lag, estimator, function]: of r
    multiplier: np.ndarray  # [lag, multiplier]: of M
    product: np.ndarray  # [lag, estimator, function, multiplier]: of r M


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadySums(Sums):
    """Integrals over time. Functions and states are taken less their values at the plan's centre."""

    time: np.ndarray
    rows: np.ndarray  # a count
    stretches: np.ndarray  # a count: the pieces of runs that the rows came in
    first: np.ndarray  # [function, then variable]
    second: np.ndarray  # the same, of the squares
    residual: np.ndarray  # [estimator, function]
    direct: np.ndarray  # [estimator, function, parameter]: the terms of a slope that need no weight
    dwell_slope: np.ndarray  # [parameter]: d time / dln k, which is 0 unless rows are by firings
    lagged: LaggedSums
    checks: CheckSums
    information: np.ndarray | None  # [1, parameter, parameter]: products of the scores' increments


def steady_sums(
    weights: PathWeights, plan: SteadyPlan, samples: Samples, history: np.ndarray, first_row: int
) -> SteadySums:
    """The sums of one stretch of some runs.

    Args:
        history: [run, row, weight]: the weights of the samples, preceded by as many rows as the longest lag.
        first_row: How many rows these runs have given before.
    """
    study = weights.study
    _, runs, rows = samples.states.shape
    # A small model comes back to the same few states, so all that depends on the state is worked out once.
    states, node_of_row = distinct_states(samples.states.reshape(-1, runs * rows))
    nodes = _nodes(weights, plan, states, np.bincount(node_of_row).astype(float))
    rates = score_rates(weights, nodes)

    values = study.functions.evaluate(states) - study.functions.values(plan.centre[:, None])
    estimators = 1 if study.question.plain else 2
    residuals = np.stack([values] * estimators)  # [estimator, function, node]
    direct = np.stack([study.direct_slopes.summed(states, 0.0, nodes.exposure)] * estimators)
    if plan.controls:
        generated, pushed = _control_terms(weights, plan.controls, nodes, rates)
        residuals[CONTROLLED] += generated
        direct[CONTROLLED] += pushed

    # Sampled by firings, a state counts for its mean waiting time 1/a0, which depends on the parameters.
    total_rate = nodes.propensities.sum(axis=0)
    dwell_slopes = np.zeros((len(total_rate), len(study.parameters)))  # [node, parameter]
    if plan.stride:
        dwell_slopes = -weights.scores.mixed(rates.T) * (nodes.exposure / total_rate)[:, None]

    increments = np.diff(history[:, -rows - 1 :, weights.score_columns], axis=1).reshape(runs * rows, -1)
    checks = check_sums(
        weights,
        nodes,
        rates,
        samples,
        drift=increments.sum(axis=0)[None],
        scatter=np.einsum("rp,rp->p", increments, increments)[None],
    )
    if plan.preaveraged:  # the waiting times add no variance to a weight any more
        saved = (total_rate / nodes.exposure) @ dwell_slopes**2
        checks = replace(checks, general_variance=checks.general_variance - saved)

    # The last series is the dwell alone, so that one matrix product gives all sums for a lag.
    series = np.vstack([residuals.reshape(-1, len(total_rate)), np.ones(len(total_rate))]) * nodes.dwell
    series = series[:, node_of_row].reshape(-1, runs, rows)
    watched = np.concatenate([values, states - plan.centre[:, None]])
    return SteadySums(
        time=np.array(nodes.exposure.sum()),
        rows=np.array(runs * rows),
        stretches=np.array(runs),
        first=watched @ nodes.exposure,
        second=watched**2 @ nodes.exposure,
        residual=residuals @ nodes.exposure,
        direct=direct + residuals @ dwell_slopes,
        dwell_slope=dwell_slopes.sum(axis=0),
        lagged=_lagged_sums(weights, plan, series, history, first_row),
        checks=checks,
        information=(increments.T @ increments)[None] if study.question.fisher else None,
    )


def _nodes(weights: PathWeights, plan: SteadyPlan, states: np.ndarray, repeats: np.ndarray) -> Nodes:
    propensities = checked_propensities(weights, states, plan.clock)
    dwell = np.full(len(repeats), plan.spacing)
    if plan.stride:
        total_rate = propensities.sum(axis=0)
        if total_rate.min() <= 0:
            raise no_steady_state("it comes to a state in which no reaction can fire")
        dwell = plan.stride / total_rate
    return Nodes(states=states, times=plan.clock, propensities=propensities, dwell=dwell, repeats=repeats)


def _control_terms(
    weights: PathWeights, controls: SteadyControls, nodes: Nodes, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With Dg the jump of the control variate g by a channel's firing:

    Returns:
        A g = the sum over channels of a Dg, [function, node].
        The integral of the sum over channels of da/dln k Dg, [function, parameter].
    """
    basis = controls.basis
    generated = np.zeros((len(basis), len(nodes.exposure)))  # [feature, node]
    pushed = np.zeros((len(rates), len(basis)))  # [term, feature]
    for channels, features, jumps in basis.jumps(nodes.states):
        generated[features] += nodes.propensities[channels].sum(axis=0) * jumps
        terms = weights.terms_of(channels)
        pushed[np.ix_(terms, features)] = (rates[terms] * nodes.exposure) @ jumps.T
    by_parameter = weights.scores.mixing.T @ pushed @ controls.coefficients
    return controls.coefficients.T @ generated, by_parameter.T


def _lagged_sums(
    weights: PathWeights, plan: SteadyPlan, series: np.ndarray, history: np.ndarray, first_row: int
) -> LaggedSums:
    """`series`, [series, run, row], is each residual times the dwell, then the dwell alone."""
    plain = weights.study.question.plain
    lead = history.shape[1] - series.shape[2]
    by_run = np.ascontiguousarray(series.transpose(1, 0, 2))
    at_the_end = history[:, lead:]
    # Where multipliers are linear in the weight, the ends of all windows are shared between the lags.
    ends_are_shared = weights.are_scores_alone and not plain
    shared_products = (by_run @ at_the_end).sum(axis=0)
    shared_totals = series.sum(axis=(1, 2))

    products = []  # [lag, series, multiplier]
    totals = []  # [lag, series]
    for lag in plan.lags:
        at_the_start = history[:, lead - lag : -lag]
        # The paper's estimator cuts a run into disjoint windows; otherwise every row ends one.
        ends = slice(-first_row % lag, None, lag) if plain else slice(None)
        if ends_are_shared:
            products.append(shared_products - (by_run @ at_the_start).sum(axis=0))
        else:
            multipliers = weights.multipliers(at_the_end[:, ends] - at_the_start[:, ends])
            products.append((by_run[:, :, ends] @ multipliers).sum(axis=0))
        totals.append(series[:, :, ends].sum(axis=(1, 2)) if plain else shared_totals)

    product = np.array(products)
    total = np.array(totals)
    shape = (len(plan.lags), -1, len(weights.study.functions))
    return LaggedSums(
        time=total[:, -1],
        residual=total[:, :-1].reshape(shape),
        multiplier=product[:, -1],
        product=product[:, :-1].reshape(*shape, product.shape[-1]),
    )
