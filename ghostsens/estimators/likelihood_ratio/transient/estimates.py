"""Time-dependent sensitivities from the covariance of a function with the weight, over many runs."""

from collections.abc import Mapping, Sequence

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.wording import listed
from ghostsens.diagnostics.allowances import (
    Visits,
    bound_from_firings,
    effect_of_firings,
    missed_covariance,
    overdue_firings,
    rare_path_weight,
    unsampled_flux_bias,
)
from ghostsens.diagnostics.checks import (
    CheckSums,
    check_events,
    check_functions,
    check_weights,
    missed_outliers,
    skew_factor,
)
from ghostsens.diagnostics.jackknife import TOTAL, Noisy, Tally, ratio, small_sample_factor
from ghostsens.estimators.likelihood_ratio.control_variate.transient import TransientControls
from ghostsens.estimators.likelihood_ratio.estimates import Controlled, LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.transient.plan import TransientPlan
from ghostsens.estimators.likelihood_ratio.transient.sums import TransientSums
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

# A firing that one run in a hundred would have had is worth waiting for.
_OVERDUE_FIRINGS = 0.01
# Times the gap between the trapezoid rule and the coarser one. At a kink the gap is the error itself.
_GRID_MARGIN = 2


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

    controlled = None
    slope_bound: np.ndarray | float = np.inf
    mean_allowance: np.ndarray | float = 0.0
    slope_allowance: np.ndarray | float = 0.0
    if plan.controls:
        fits = [(each.controls, runs) for each, runs in plans.items() if each.controls]
        controlled = _controlled(
            weights, plan.controls, fits, sums, multiplier_means[..., weights.score_columns]
        )
        overdue = overdue_firings(sums.checks, controlled.visits)
        mean_allowance = (
            effect_of_firings(overdue, plan.controls.jumps).reshape(len(study.times), -1, 1) / runs
        )
        slope_allowance = mean_allowance * controlled.rare_path_weight
        spread = np.sqrt(np.abs(variance.value)).ravel()
        slope_bound = bound_from_firings(weights, sums.checks, plan.controls.jumps, spread) / runs
        slope_bound = np.reshape(slope_bound, (len(study.times), *study.cell_shape))

    checks = check_weights(weights, sums.checks, route_noise)
    independent_samples = np.full(len(study.functions), runs)
    weight_variance = sums.checks.scatter[TOTAL, :, None] / runs  # [time, 1, parameter]
    return LikelihoodRatioEstimates(
        study=study,
        weights=weights,
        connected=weights.connected,
        means=offsets + plan.centre.T,
        slopes=covariances[..., weights.score_columns],
        controlled=controlled,
        inflation=small_sample_factor(len(tally)) * skew_factor(variance),
        mean_allowance=mean_allowance,
        slope_allowance=slope_allowance,
        missed_covariance=missed_covariance(
            sums.checks, variance, weight_variance, checks.variance_ratio.value, independent_samples
        ),
        slope_bound=slope_bound,
        missed_outliers=missed_outliers(variance),
        outlier_weight=rare_path_weight(weights, sums.checks, weight_variance),
        covariances=covariances,
        multiplier_means=multiplier_means,
        independent_samples=independent_samples,
        information=None if sums.information is None else ratio(sums.information, sums.runs),
        weight_checks=checks,
        doubts=[
            *weights.declined,
            _never_started(study, plan, sums.checks),
            check_events(study, sums.checks.event_firings[TOTAL], plan.events_in_reach),
            *checks.doubts,
            *check_functions(study, offsets[TOTAL] + plan.centre.T, variance, weights.weighted),
        ],
        notes=weights.alarms.notes(sums.checks.alarms[TOTAL]),
        facts={"runs": int(runs)},
    )


def _covariance(products: np.ndarray, firsts: np.ndarray, means: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Cov(x, M), from the sums of x M and of x, and the mean of M."""
    return ratio(products - firsts[..., None] * means, runs - 1)


def _controlled(
    weights: PathWeights,
    controls: TransientControls,
    fits: Sequence[tuple[TransientControls, float]],
    sums: TransientSums,
    score_means: np.ndarray,
) -> Controlled:
    """The estimator of "Over time" in docs/control-variate.md.

    For any u(t, x), with r = du/dt + A u its residual and Du its jump by a firing,

        d<f(T)>/dk = <df/dk> + integral of [<sum of da/dk Du> + Cov(r, W(t))] dt + Cov(f - u(T), W(T))
    """
    assert sums.control is not None
    study = weights.study
    runs = sums.runs[TOTAL]
    integral = ratio(sums.control.integral, sums.runs)
    misfit = _covariance(sums.control.misfit_products, sums.control.misfit, score_means, sums.runs)
    mean_gap = ratio(sums.control.mean_gap, sums.runs)

    path_weight = rare_path_weight(
        weights, sums.checks, sums.checks.scatter[TOTAL] / runs
    )  # [time, parameter]
    by_target = np.repeat(path_weight, len(study.functions), axis=0)
    allowance = unsampled_flux_bias(weights, sums.checks, controls.jumps, by_target) / runs
    allowance = allowance.reshape(len(study.times), *study.cell_shape)
    mean_gap_allowance: np.ndarray | float = 0.0
    if coarse := sums.coarse_control:
        allowance = np.hypot(allowance, _GRID_MARGIN * (coarse.integral[TOTAL] / runs - integral[TOTAL]))
        mean_gap_allowance = _GRID_MARGIN * np.abs(coarse.mean_gap[TOTAL] / runs - mean_gap[TOTAL])

    return Controlled(
        slopes=ratio(sums.direct, sums.runs) + integral + misfit,
        allowance=allowance,
        mean_gap=mean_gap,
        mean_gap_allowance=mean_gap_allowance,
        improves_means=False,
        visits=Visits.during([(fit.visits, work) for fit, work in fits], runs),
        plain_visits=Visits.during([(fit.plain_visits, work) for fit, work in fits], runs),
        rare_path_weight=path_weight[:, None],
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
