"""Time-dependent sensitivities from the covariance of a function with the weight, over many runs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.wording import listed
from ghostsens.diagnostics.allowances import Unseen, overdue_firings, rare_path_weight, unseen_by_a_run
from ghostsens.diagnostics.checks import (
    CheckSums,
    check_events,
    check_functions,
    check_sample_size,
    check_weights,
    skew_factor,
)
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, Tally, ratio, small_sample_factor
from ghostsens.estimators.likelihood_ratio.estimates import Controlled, LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.transient.plan import TransientPlan
from ghostsens.estimators.likelihood_ratio.transient.sums import TransientSums
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

# A firing that one run in a hundred would have had is worth waiting for.
_OVERDUE_FIRINGS = 0.01
# Times the gap between the trapezoid rule and the coarser one. At a kink the gap is the error itself.
_GRID_MARGIN = 2
_RUNS_IN_A_BLOCK = 4  # a block of fewer is too far from normal to count as a whole one


def transient_estimates(
    weights: PathWeights,
    plans: Mapping[TransientPlan, float],
    tally: Tally[TransientSums],
    route_noise: tuple[float, float],
) -> LikelihoodRatioEstimates:
    """The plain estimator of "The weight" in docs/method.md, with the controlled one beside it:

        d<f(T)>/dk = <df/dk> + Cov(f(T), W(T))

    Args:
        plans: Those that went into the tally. They differ only in their fits, and each counts its runs.
        route_noise: See `check_weights`.
    """
    study = weights.study
    plan = max(plans, key=plans.__getitem__)
    sums = tally.replicates()
    runs = sums.runs[TOTAL]
    offsets = ratio(sums.first, sums.runs)  # [replicate, time, function]: the means less the centre
    variance = Noisy.of(ratio(sums.second, sums.runs) - offsets**2)
    multiplier_means = ratio(sums.multipliers, sums.runs)[:, :, None]
    covariances = _covariance(sums.products, sums.first, multiplier_means, sums.runs)
    covariances[..., weights.score_columns] += ratio(sums.direct, sums.runs)

    weight_variance = sums.checks.scatter[TOTAL, :, None] / runs  # [time, 1, parameter]
    path_weight = rare_path_weight(weights, sums.checks, weight_variance)
    controlled = None
    if plan.controls:
        fits = [(each.controls, its_runs) for each, its_runs in plans.items()]
        spread = np.sqrt(np.abs(variance.value)).ravel()
        unseen = unseen_by_a_run(
            weights, sums.checks, plan.controls.jumps, fits, spread, path_weight, work=runs, exposure=runs
        )
        controlled = _controlled(sums, multiplier_means[..., weights.score_columns], unseen)

    checks = check_weights(weights, sums.checks, route_noise)
    return LikelihoodRatioEstimates(
        study=study,
        weights=weights,
        connected=weights.connected,
        means=offsets + plan.centre.T,
        slopes=covariances[..., weights.score_columns],
        controlled=controlled,
        inflation=small_sample_factor(len(tally)) * skew_factor(variance),
        check_sums=sums.checks,
        variance=variance,
        weight_variance=weight_variance,
        path_weight=path_weight,
        departures=list(plans)[-1].departures,
        work=runs,
        covariances=covariances,
        multiplier_means=multiplier_means,
        independent_samples=np.full(len(study.functions), runs),
        information=None if sums.information is None else ratio(sums.information, sums.runs),
        weight_checks=checks,
        doubts=[
            *weights.declined,
            *plan.doubts,
            _never_started(study, plan, sums.checks),
            check_events(study, sums.checks.event_firings, plan.events_in_reach),
            *checks.doubts,
            *check_functions(study, offsets[TOTAL] + plan.centre.T, variance, weights.weighted),
            check_sample_size(min(len(tally), runs / _RUNS_IN_A_BLOCK)),
        ],
        notes=weights.alarms.notes(sums.checks.alarms[TOTAL]),
        facts={"runs": int(runs)},
    )


def _covariance(products: np.ndarray, firsts: np.ndarray, means: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Cov(x, M), from the sums of x M and of x, and the mean of M."""
    return ratio(products - firsts[..., None] * means, runs - 1)


def _controlled(sums: TransientSums, score_means: np.ndarray, unseen: Unseen) -> Controlled:
    """The estimator of "Over time" in docs/control-variate.md.

    For any u(t, x), with r = du/dt + A u its residual and Du its jump by a firing,

        d<f(T)>/dk = <df/dk> + integral of [<sum of da/dk Du> + Cov(r, W(t))] dt + Cov(f - u(T), W(T))
    """
    assert sums.control is not None
    runs = sums.runs[TOTAL]
    integral = ratio(sums.control.integral, sums.runs)
    misfit = _covariance(sums.control.misfit_products, sums.control.misfit, score_means, sums.runs)
    mean_gap = ratio(sums.control.mean_gap, sums.runs)
    slopes = ratio(sums.direct, sums.runs) + integral + misfit
    controlled = Controlled(slopes=slopes, mean_gap=mean_gap, improves_means=False, unseen=unseen)
    if not (coarse := sums.coarse_control):
        return controlled
    return replace(
        controlled,
        slope_grid_error=_GRID_MARGIN * (coarse.integral[TOTAL] / runs - integral[TOTAL]),
        gap_grid_error=_GRID_MARGIN * np.abs(coarse.mean_gap[TOTAL] / runs - mean_gap[TOTAL]),
    )


def _never_started(study: Study, plan: TransientPlan, sums: CheckSums) -> Doubt:
    """A species that no run ever changed, although it might have, can do anything to what follows it.

    Where the control variate has an estimate of that, it is allowed for instead.
    """
    network = study.network
    changes = network.stoichiometry != 0  # [channel, variable]
    never_changed = sums.known_firings[TOTAL] @ changes == 0
    overdue = overdue_firings(sums) > _OVERDUE_FIRINGS

    rows = np.zeros((len(study.times), len(study.functions)), dtype=bool)
    names = []
    for channel, position in np.argwhere(changes & never_changed & overdue[:, None]):
        unbounded = study.links.downstream_of({position}) & (study.times > 0)[:, None]
        if plan.controls:
            unbounded &= ~plan.controls.jumps[channel].any(axis=0).reshape(rows.shape)
        if unbounded.any():
            rows |= unbounded
            names.append(network.state[position])
    reason = f"the reactions that change {listed(names)} can fire, but did in no run"
    return Doubt(cause=Cause.UNEXPLORED, rows=rows[..., None], reason=reason)
