"""Time-dependent sensitivities from the covariance of a function with the weight, over many runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..errors import listed
from ..model.validity import check_states
from ..samples import Samples
from .estimates import (
    Doubt,
    Estimates,
    check_events,
    check_functions,
    check_weights,
    count_events,
    state_sums,
)
from .jackknife import Noisy, Sums, Tally, ratio, student
from .occupancy import Occupancy
from .outskirts import explore
from .study import Study
from .transient_controls import TransientControls, fit_transient_controls
from .unseen import (
    Visits,
    counted_firings,
    effect_of_firings,
    missed_covariance,
    overdue_firings,
    rare_path_weight,
    unsampled_flux_bias,
)

# A firing that one run in a hundred would have had is worth waiting for.
_OVERDUE_FIRINGS = 0.01
_MOST_INTERVALS = 64


@dataclass(frozen=True, eq=False)
class TransientPlan:
    edges: np.ndarray  # from 0; integrals over time are taken interval by interval
    outputs: np.ndarray  # indices of the edges that the user asked for
    centre: np.ndarray  # [function, output]: sums are taken about these values
    controls: TransientControls | None = None
    events_in_reach: np.ndarray | bool = True  # of those that wait for a count

    def fitted(self, study: Study, states: np.ndarray, with_controls: bool) -> "TransientPlan":
        """The plan with what some runs, [variable, run, edge], say about the rare states, and with a
        control variate if one helps."""
        events = count_events(study)
        if not (with_controls or events.events):
            return self
        sample = Occupancy.of_runs(states)
        outskirts = explore(study, sample, clocks=self.edges, ages=self.edges)
        controls = (
            fit_transient_controls(study, self.edges, self.outputs, states, outskirts)
            if with_controls
            else None
        )
        reach = events.within_reach(sample, outskirts, self.edges)
        return replace(self, controls=controls, events_in_reach=reach)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Where in some samples the nodes of an integral over time are. Runs come in equal batches, which share
    their nodes; arrays are [batch, node] or broadcast to it."""

    output_rows: np.ndarray
    rows: np.ndarray
    intervals: np.ndarray  # [node]
    fractions: np.ndarray  # how far through its interval a node is
    widths: np.ndarray  # [node]


def time_grid(times: np.ndarray, fastest_rate: float) -> np.ndarray:
    """Edges that include the times, and close in on each of them and on 0, where fast modes matter."""
    horizon = times[-1]
    marks = np.union1d([0.0], times)
    levels = max(1, _MOST_INTERVALS // (2 * len(marks)))
    edges = [marks]
    for low, high in pairwise(marks):
        pieces = int(np.ceil(8 * (high - low) / horizon))
        width = (high - low) / pieces
        edges.append(low + width * np.arange(1, pieces))
        if (range_ := 2 * width * fastest_rate) > 1:
            count = min(levels, int(np.ceil(np.log2(range_))))
            gaps = width * min(max(range_ ** (1 / count), 2), 8) ** -np.arange(1.0, count + 1) * 0.999
            edges += [high - gaps, gaps if low == 0 else gaps[:0]]
    return np.unique(np.concatenate(edges))


def random_nodes(
    plan: TransientPlan, batches: int, random: np.random.Generator
) -> tuple[np.ndarray, Quadrature]:
    """Times to sample at, [batch, row]: the outputs, and one uniformly random time in each interval, which
    makes the integral unbiased however coarse the intervals are."""
    widths = np.diff(plan.edges)
    intervals = np.arange(len(widths))
    strata = random.permuted(np.tile(np.arange(batches)[:, None], len(widths)), axis=0)
    fractions = (strata + random.random(strata.shape)) / batches
    rows = intervals + np.searchsorted(plan.outputs, intervals, side="right")
    output_rows = plan.outputs + np.arange(len(plan.outputs))
    times = np.empty((batches, len(rows) + len(output_rows)))
    times[:, rows], times[:, output_rows] = plan.edges[:-1] + fractions * widths, plan.edges[plan.outputs]
    return times, Quadrature(output_rows, rows, intervals, fractions, widths)


def trapezoid_nodes(plan: TransientPlan, coarse: bool) -> Quadrature:
    """For samples taken at the edges themselves. The coarse rule leaves out every other edge."""
    kept = np.arange(len(plan.edges))
    if coarse:  # counted back from each output, since the integrand is steepest just before one
        marks = np.union1d([0], plan.outputs)
        kept = np.unique([0, *(k for a, b in pairwise(marks) for k in [b, *range(b, a + 1, -2)])])
    low, high = kept[:-1], kept[1:]
    half = (plan.edges[high] - plan.edges[low]) / 2
    sides = np.repeat([0.0, 1.0], len(low))[None]
    return Quadrature(
        plan.outputs, np.concatenate([low, high]), np.concatenate([low, high - 1]), sides, np.tile(half, 2)
    )


def transient_sums(study: Study, plan: TransientPlan, samples: Samples, nodes: Quadrature) -> Sums:
    variables, runs, _ = samples.states.shape
    count, batches = len(study.parameters), len(nodes.fractions)
    at_outputs = samples.states[:, :, nodes.output_rows].transpose(0, 2, 1).reshape(variables, -1)
    times = np.repeat(plan.edges[plan.outputs], runs)
    values = study.evaluate(at_outputs, times).reshape(-1, len(plan.outputs), runs) - plan.centre[..., None]
    values = values.transpose(1, 0, 2)  # [output, function, run]
    multipliers = study.multipliers(samples.weights[:, nodes.output_rows]).transpose(1, 0, 2)
    direct = np.zeros((*values.shape[:2], count))
    direct[:, *study.slope_rows] = (
        study.slopes(at_outputs, times).reshape(-1, len(values), runs).sum(axis=2).T
    )

    def by_node(array: np.ndarray) -> np.ndarray:
        """[what, run, row] to [what, batch and node and run within the batch]."""
        grouped = array[:, :, nodes.rows].reshape(len(array), batches, runs // batches, -1)
        return grouped.transpose(0, 1, 3, 2).reshape(len(array), -1)

    states, clocks = by_node(samples.states), by_node(samples.times[None])[0]
    propensities = study.network.propensities(states, clocks)
    check_states(study.network, states, propensities)
    exposure = np.tile(np.repeat(nodes.widths, runs // batches), batches)
    sums, rates = state_sums(study, states, clocks, propensities, exposure)
    steps = np.diff(samples.weights[:, :, :count], axis=1, prepend=0)
    if study.question.fisher:
        sums["information"] = np.cumsum(steps.transpose(1, 2, 0) @ steps.transpose(1, 0, 2), axis=0)[
            nodes.output_rows
        ]
    sums |= {
        "runs": np.array(runs),
        "firings": samples.firings,
        "flux_squared": propensities**2 @ exposure**2,
        "first": values.sum(axis=2),
        "second": (values**2).sum(axis=2),
        "multipliers": multipliers.sum(axis=1),
        "products": values @ multipliers,
        "direct": direct,
        "drift": multipliers[:, :, :count].sum(axis=1),
        "scatter": np.cumsum(np.einsum("rkp,rkp->kp", steps, steps), axis=0)[nodes.output_rows],
    }
    if plan.controls:
        phi = plan.controls.basis(at_outputs).reshape(-1, len(plan.outputs), runs).transpose(1, 0, 2)
        u = plan.controls.ends.transpose(0, 2, 1) @ phi
        misfit = values - u
        weights = by_node(samples.weights[:, :, :count].transpose(2, 0, 1))
        integral, residual = _integrals(study, plan, nodes, states, propensities, rates, weights)
        sums |= {
            "misfit": misfit.sum(axis=2),
            "misfit_products": misfit @ multipliers[:, :, :count],
            "integral": integral.T.reshape(direct.shape),
            # By Dynkin's formula, u(T) is on average u(0) and the integral of the residual.
            "mean_gap": (runs * plan.controls.start + residual).reshape(u.shape[:2]) - u.sum(axis=2),
        }
    return sums


def _integrals(
    study: Study,
    plan: TransientPlan,
    nodes: Quadrature,
    states: np.ndarray,
    propensities: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """With the residual r = du/dt + A u, the time integrals of <sum of da/dk times the jump of u> +
    Cov(r, W), [parameter, target], and of r itself, [target]; both summed over runs."""
    assert plan.controls is not None
    basis, table = plan.controls.basis, plan.controls.table
    pieces = table.shape[1] - 1
    piece = np.minimum(nodes.fractions * pieces, pieces - 1).astype(int)
    low, high = (table[nodes.intervals, piece + n].reshape(piece.size, len(basis), -1) for n in (0, 1))
    widths, lengths = (
        np.tile(a, len(piece))[:, None, None] for a in (nodes.widths, np.diff(plan.edges)[nodes.intervals])
    )
    level = widths * (low + (nodes.fractions * pieces - piece).reshape(-1, 1, 1) * (high - low))
    slope = widths * (high - low) * pieces / lengths

    def grouped(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), piece.size, -1).transpose(1, 0, 2)  # [node, what, run]

    generated = np.zeros((len(basis), states.shape[1]))
    pushed = np.zeros((len(rates), table.shape[-1]))
    for channels, features, change in basis.jumps(states):
        generated[features] += propensities[channels].sum(axis=0) * change
        terms = np.flatnonzero((study.scores.channels[:, None] == channels).any(axis=1))
        if len(terms):
            sums = grouped(rates[terms]) @ grouped(change).transpose(0, 2, 1)
            pushed[terms] = np.tensordot(sums, level[:, features], axes=([0, 2], [0, 1]))
    # Centred within each batch, because another batch has other nodes.
    centred = grouped(weights)
    size = centred.shape[2]
    centred = (centred - centred.mean(axis=2, keepdims=True)) * size / (size - 1)
    result = study.scores.mixing.T @ pushed
    residual = np.zeros(table.shape[-1])
    for features, coefficients in [(generated, level), (basis(states), slope)]:
        residual += np.tensordot(grouped(features).sum(axis=2), coefficients)
        result += np.tensordot(
            centred @ grouped(features).transpose(0, 2, 1), coefficients, axes=([0, 2], [0, 1])
        )
    return result, residual


def transient_estimates(
    study: Study, plans: Sequence[TransientPlan], tally: Tally, noise: tuple[float, float]
) -> Estimates:
    """`plans` differ only in their fits, and had equal shares of the runs."""
    plan = plans[0]
    runs, count = tally["runs"], len(study.parameters)
    first, multipliers = ratio(tally["first"], runs), ratio(tally["multipliers"], runs)
    direct = ratio(tally["direct"], runs)

    def covariance(products: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return ratio(products - sums[..., None] * multipliers[:, :, None, : products.shape[-1]], runs - 1)

    slopes = covariance(tally["products"], tally["first"])
    slopes[..., :count] += direct
    estimates = Estimates(
        times=plan.edges[plan.outputs],
        means=first + plan.centre.T,
        slopes=slopes,
        multiplier_means=multipliers[:, :, None],
        independent_samples=np.full(len(study.functions), runs[0]),
        inflation=student(len(tally), 0.05) / 1.96,
        information=ratio(tally["information"], runs) if "information" in tally else None,
        run={"runs": int(runs[0])},
    )
    if plan.controls:
        integral = ratio(tally["integral"], runs)
        estimates.controlled = direct + integral + covariance(tally["misfit_products"], tally["misfit"])
        estimates.mean_gap = ratio(tally["mean_gap"], runs)
        _allow_for_the_unseen(study, [p.controls for p in plans if p.controls], tally, estimates)
        if "coarse_integral" in tally:
            coarse = tally.total("coarse_integral") / runs[0]
            estimates.bias = np.hypot(estimates.bias, 2 * (coarse - integral[0]))
            coarse_gap = tally.total("coarse_mean_gap") / runs[0]
            estimates.mean_gap_bias = 2 * np.abs(coarse_gap - estimates.mean_gap[0])
    estimates.doubts += _never_started(study, plan, tally)
    check_events(study, tally, plan.events_in_reach, estimates)
    check_weights(study, tally, estimates, noise)
    variance = ratio(tally["second"], runs) - first**2
    weight_variance = tally.total("scatter")[:, None] / runs[0]
    spread, seen = Noisy.of(variance), estimates.weight_checks["variance_ratio"]
    estimates.missed_covariance = missed_covariance(tally, spread, weight_variance, seen, runs[:1])
    check_functions(study, variance, estimates)
    return estimates


def _allow_for_the_unseen(
    study: Study, fits: Sequence[TransientControls], tally: Tally, estimates: Estimates
) -> None:
    runs = float(tally.total("runs"))
    targets = (len(estimates.times), len(study.functions))
    jumps = fits[0].jumps
    estimates.visits = Visits.during([(fit.visits, runs / len(fits)) for fit in fits], runs)
    weights = rare_path_weight(study, tally, tally.total("scatter") / runs)  # [time, parameter]
    estimates.rare_path_weight = weights[:, None]
    by_target = np.repeat(weights, len(study.functions), axis=0)
    estimates.bias = unsampled_flux_bias(study, tally, jumps, by_target).reshape(*targets, -1) / runs
    overdue = effect_of_firings(overdue_firings(tally, estimates.visits), jumps)
    estimates.mean_bias = overdue.reshape(*targets, 1) / runs
    estimates.plain_bias = estimates.mean_bias * estimates.rare_path_weight


def _never_started(study: Study, plan: TransientPlan, tally: Tally) -> list[Doubt]:
    """A species that no run ever changed, although it might have, can do anything to what follows it.
    Where the control variate has an estimate of that, it is allowed for instead."""
    network = study.network
    changes = network.stoichiometry != 0  # [channel, variable]
    unchanged = counted_firings(tally)[0] @ changes == 0
    overdue = overdue_firings(tally, None) > _OVERDUE_FIRINGS
    targets = (len(plan.outputs), len(study.functions))
    rows = np.zeros(targets, dtype=bool)
    names = []
    for channel, position in np.argwhere(changes & unchanged & overdue[:, None]):
        downstream = np.array([position in upstream for upstream in study.upstream])
        estimated = plan.controls.jumps[channel].any(axis=0).reshape(targets) if plan.controls else False
        unbounded = downstream & (plan.edges[plan.outputs] > 0)[:, None] & np.logical_not(estimated)
        rows |= unbounded
        names += [network.state[position]] if unbounded.any() else []
    return [Doubt(rows[..., None], f"the reactions that change {listed(names)} can fire, but did in no run")]
