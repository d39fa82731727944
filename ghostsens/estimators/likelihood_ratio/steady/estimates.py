"""Steady-state sensitivities from the correlation of a function with the weight gained over a lag."""

from collections.abc import Sequence

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.tolerances import HUGE
from ghostsens.core.wording import listed, roughly
from ghostsens.diagnostics.allowances import rare_path_weight, unseen_by_a_run
from ghostsens.diagnostics.answer import Correlations
from ghostsens.diagnostics.checks import (
    CheckSums,
    check_events,
    check_functions,
    check_sample_size,
    check_weights,
    skew_factor,
)
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, Tally, ratio, small_sample_factor
from ghostsens.estimators.likelihood_ratio.control_variate.steady import SteadyControls
from ghostsens.estimators.likelihood_ratio.estimates import Controlled, LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.steady.lags import choose_lags
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.estimators.likelihood_ratio.steady.relaxation import watched
from ghostsens.estimators.likelihood_ratio.steady.sums import CONTROLLED, PLAIN, SteadySums
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

# Each of the 64 blocks is then several relaxation times long, so that they are nearly independent.
FEWEST_RELAXATIONS = 400
_RELAXATIONS_PER_SAMPLE = 5  # an independent sample of the ensemble method is worth a run of this length
_MOST_OVERLAP = 0.5  # of neighbouring blocks; a run with more is too short anyway
# The scatter of 64 blocks overrates a relaxation time by this only once in a hundred runs.
_SCATTER_SLACK = 1.5
_HARDLY_ANY_FIRINGS = 20
_TELLING_SHARE = 0.1  # of a species' noise: with this much from reactions that hardly fired, it is unexplored

STEADY = 0  # the only index of the axis `time`

_ZERO = 1e-7  # what is less, among sums of whole numbers, is rounding


def steady_estimates(
    weights: PathWeights,
    plan: SteadyPlan,
    tally: Tally[SteadySums],
    route_noise: tuple[float, float],
    controls_used: Sequence[tuple[SteadyControls | None, float]],
) -> LikelihoodRatioEstimates:
    """The estimators of "The steady state" in docs/method.md and docs/control-variate.md.

    With dW the weight gained over a lag, and for any function g of the state,

        d<f>/dln k = <df/dln k> + <sum over channels of da/dln k Dg> + Cov(f + A g, dW)

    where Dg is the jump of g by a firing, and A g the sum of a Dg. The plain estimator has g = 0, and the
    controlled one the fitted g of the plan. Both are worked out at every lag; then one lag is chosen.

    What comes back are the ingredients. ../rows.py blends the two estimators and adds up their errors, with
    allowances for what the run was too short to see; the table under "Errors" in docs/method.md lists them.

    Two axes need a word. Each sum has the axis `replicate` first, and `TOTAL` picks the sum over the whole
    run. Estimates have an axis `time`, which here has the one entry `STEADY`; `None` in an index adds it.

    Args:
        route_noise: See `check_weights`.
        controls_used: Each control variate that went into the tally, and for how many rows.
    """
    study = weights.study
    functions = np.arange(len(study.functions))
    sums = tally.replicates()
    offsets = ratio(sums.first, sums.time)  # [replicate, function and variable]: the means less the centre
    variances = ratio(sums.second, sums.time) - offsets**2
    means = offsets[:, None, functions] + study.functions.values(plan.centre[:, None])[:, 0]
    variance = Noisy.of(variances[:, None, functions])

    time = float(sums.time[TOTAL])
    rows = float(sums.rows[TOTAL])
    spacing = time / rows
    relaxation = _relaxation_seen(study, plan, time, Noisy.of(offsets), variances[TOTAL])
    # [function]: the length of the run, or of one that would be worth as much; and the share of the variance
    # that correlation between blocks hides.
    if plan.ensemble:
        length = rows * _RELAXATIONS_PER_SAMPLE * np.maximum(relaxation, spacing)
        overlap = 0.0
    else:
        length = np.full(len(relaxation), time)
        # Each border between two stretches hides about one relaxation time of correlation. Counting all of
        # them, also those inside a block, errs on the wide side.
        overlap = np.minimum(relaxation * sums.stretches[TOTAL] / time, _MOST_OVERLAP)

    curves, multiplier_means = _curves(weights, sums)
    score_curves = curves[..., weights.score_columns]
    lags = plan.lags * spacing
    chosen, lag_doubts = choose_lags(study, plan, score_curves, lags, relaxation, length)
    at_the_lag = _at_the_chosen_lags(curves, chosen)
    with np.errstate(invalid="ignore"):
        independent_samples = length / np.maximum(lags[chosen], relaxation)

    checks = check_weights(weights, sums.checks, route_noise)
    weight_variance = sums.checks.scatter[TOTAL, STEADY] / rows * plan.lags[chosen, None]  # of dW
    path_weight = rare_path_weight(weights, sums.checks, weight_variance)
    controlled = None
    if plan.controls:
        with np.errstate(invalid="ignore"):  # what is tipped lasts for a relaxation time
            spread = np.nan_to_num(np.sqrt(np.abs(variance.value[STEADY])) * relaxation, posinf=HUGE)
        jumps = plan.controls.jumps
        mean_residual = ratio(sums.residual, sums.time)
        controlled = Controlled(
            slopes=at_the_lag[CONTROLLED][..., weights.score_columns],
            mean_gap=(mean_residual[:, CONTROLLED] - mean_residual[:, PLAIN])[:, None],
            improves_means=True,
            unseen=unseen_by_a_run(
                weights, sums.checks, jumps, controls_used, spread, path_weight, work=rows, exposure=time
            ),
        )

    inflation = small_sample_factor(len(tally)) / np.sqrt(1 - overlap) * skew_factor(variance)
    correlations = [
        Noisy.of(curve).widened(inflation[STEADY, :, None]) for curve in np.moveaxis(score_curves, 2, 0)
    ]
    facts = {
        "lag": float(lags[chosen].max()),
        "simulated_time": time,
        "spacing": spacing,
        "relaxation_time": float(relaxation.max()),
    }
    if plan.stride:
        facts["lag_steps"] = int(plan.lags[chosen].max() * plan.stride)
    return LikelihoodRatioEstimates(
        study=study,
        weights=weights,
        connected=weights.connected,
        means=means,
        slopes=at_the_lag[PLAIN][..., weights.score_columns],
        controlled=controlled,
        inflation=inflation,
        check_sums=sums.checks,
        variance=variance,
        weight_variance=weight_variance,
        path_weight=path_weight,
        departures=plan.departures,
        work=time,
        covariances=at_the_lag[PLAIN],
        multiplier_means=multiplier_means[:, None, chosen],
        independent_samples=independent_samples,
        information=None if sums.information is None else ratio(sums.information, sums.time),
        correlations=Correlations(
            lags=lags,
            chosen=chosen,
            plain=correlations[PLAIN],
            controlled=None if study.question.plain else correlations[CONTROLLED],
        ),
        relaxation=relaxation,
        weight_checks=checks,
        doubts=[
            *weights.declined,
            *lag_doubts,
            _short_run(relaxation, length),
            _unexplored(study, plan, sums.checks),
            check_events(study, sums.checks.event_firings, plan.events_in_reach),
            *checks.doubts,
            *check_functions(study, means[TOTAL], variance, weights.weighted),
            check_sample_size(len(tally)),
        ],
        notes=weights.alarms.notes(sums.checks.alarms[TOTAL]),
        facts=facts,
    )


def _curves(weights: PathWeights, sums: SteadySums) -> tuple[np.ndarray, np.ndarray]:
    """The right side of the formula at each lag. It overwrites `sums.lagged.product`, which is large.

    The multipliers are the weights, and for a Hessian or a reweighting some more; see `PathWeights`.

    Returns:
        The curves, [replicate, lag, estimator, function, multiplier].
        The means of the multipliers, [replicate, lag, multiplier].
    """
    lagged = sums.lagged
    multiplier_means = ratio(lagged.multiplier, lagged.time)
    curves = lagged.product
    curves -= lagged.residual[..., None] * multiplier_means[:, :, None, None]
    with np.errstate(all="ignore"):
        curves /= lagged.time[:, :, None, None, None]

    # A mean is a ratio of two integrals, and by firings the time below the line depends on k as well.
    mean_residual = ratio(sums.residual, sums.time)
    direct = sums.direct - mean_residual[..., None] * sums.dwell_slope[:, None, None]
    curves[..., weights.score_columns] += ratio(direct, sums.time)[:, None]
    return curves, multiplier_means


def _at_the_chosen_lags(curves: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """[estimator, replicate, time, function, multiplier], with the one time of a steady state."""
    by_function = [curves[:, lag, :, function] for function, lag in enumerate(chosen)]
    stacked = np.stack(by_function, axis=2)  # [replicate, estimator, function, multiplier]
    return np.moveaxis(stacked, 1, 0)[:, :, None]


def _relaxation_seen(
    study: Study, plan: SteadyPlan, time: float, offsets: Noisy, variances: np.ndarray
) -> np.ndarray:
    """[function]. `offsets`, the means less the centre, and `variances` are of functions, then variables."""
    # A time average has the variance 2 Var(x) T / time. Where the blocks scatter more than the pilot's
    # relaxation time T allows, there is a slower mode.
    with np.errstate(all="ignore"):
        seen = np.nan_to_num(offsets.stderr**2 * time / (2 * variances) * (variances > 0)) / _SCATTER_SLACK
    seen[seen < plan.spacing] = 0  # independent samples scatter that much already
    seen[study.functions.bins] = 0  # the scatter of a rare bin says nothing
    seen_in_functions, seen_in_variables = np.split(seen, [len(study.functions)])
    relaxation = plan.relaxation.copy()
    for upstream, members in study.links.groups.items():
        slowest = max(
            seen_in_functions[members].max(), seen_in_variables[watched(study, upstream)].max(initial=0)
        )
        relaxation[members] = np.maximum(relaxation[members], slowest)
    return relaxation


def _short_run(relaxation: np.ndarray, length: np.ndarray) -> Doubt:
    is_short = np.isfinite(relaxation) & (length < FEWEST_RELAXATIONS * relaxation)
    reason = f"the run is shorter than {FEWEST_RELAXATIONS} relaxation times"
    if is_short.any():
        factor = FEWEST_RELAXATIONS * (relaxation / length)[is_short].max()
        reason += f", and needs about {roughly(np.ceil(factor))} times as long"
    return Doubt(cause=Cause.SHORT_RUN, rows=is_short[:, None], reason=reason)


def _unexplored(study: Study, plan: SteadyPlan, sums: CheckSums) -> Doubt:
    """A species that hangs on reactions which hardly fired has not been seen to relax at all."""
    network = study.network
    squared_steps = network.stoichiometry**2  # [channel, variable]
    firings = sums.known_firings[TOTAL]
    activity = np.maximum(sums.flux[TOTAL], firings)
    noise = activity @ squared_steps
    noise_from_rare = (activity * (firings < _HARDLY_ANY_FIRINGS)) @ squared_steps
    is_unexplored = (noise_from_rare >= _TELLING_SHARE * noise) & squared_steps.any(axis=0)

    positions = {position for position in study.influence.changing - plan.stuck if is_unexplored[position]}
    positions -= {position for position in study.influence.assigned if not noise[position]}
    positions |= _in_slow_totals(study, activity, firings >= _HARDLY_ANY_FIRINGS) - plan.stuck
    names = listed(network.ids_at(positions & study.links.relevant))
    return Doubt(
        cause=Cause.UNEXPLORED,
        rows=study.links.downstream_of(positions)[:, None],
        reason=f"the reactions that change {names} fired too rarely to show a steady state",
    )


def _in_slow_totals(study: Study, activity: np.ndarray, is_frequent: np.ndarray) -> set[int]:
    """The species of a total that only rare reactions change, as A + B is behind a fast exchange.

    Both arguments are [channel]. Each species of it may look well sampled.
    """
    steps = study.links.relevant_steps
    frequent = steps[is_frequent]
    sizes, directions = np.linalg.eigh(frequent.T @ frequent)
    totals = directions[:, sizes < _ZERO]  # [variable, total]: what the frequent reactions keep
    moved = steps[(activity > 0) & ~is_frequent] @ totals @ totals.T  # [rare channel, variable]
    return set(np.flatnonzero((np.abs(moved) > _ZERO).any(axis=0)).tolist()) - study.influence.assigned
