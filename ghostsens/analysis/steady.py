"""Steady-state sensitivities from the correlation of a function with the weight gained over a lag."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import GhostsensError, listed
from ..model.validity import check_states
from ..samples import Samples
from .basis import distinct_states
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
from .outskirts import explore_steady_state
from .steady_controls import SteadyControls, fit_steady_controls
from .study import Study
from .unseen import (
    Visits,
    counted_firings,
    effect_of_firings,
    missed_covariance,
    overdue_firings,
    rare_path_weight,
    unsampled_flux_bias,
)

LONGEST_LAG = 16  # in relaxation times
FEWEST_RELAXATIONS = 400
SHORT_LAG = "the lag is too short for the slowest mode, so C(lag) has no plateau yet"


@dataclass(frozen=True, eq=False)
class SteadyPlan:
    spacing: float  # time between rows; its mean, if rows are `stride` firings apart
    lags: np.ndarray  # in rows
    relaxation: np.ndarray  # [function], in time; infinite where the pilot could not tell
    centre: np.ndarray  # a typical state; sums are taken about it
    clock: float = 0.0  # a time after all steps in time
    lag: int | None = None  # in rows, if the user chose it
    stride: int | None = None
    preaveraged: bool = False
    ensemble: bool = False  # each run gives one sample
    controls: SteadyControls | None = None
    stuck: frozenset[int] = frozenset()  # parts of the state that can never change again
    events_in_reach: np.ndarray | bool = True  # of those that wait for a count

    def fitted(self, study: Study, trace: np.ndarray, with_controls: bool) -> "SteadyPlan":
        """The plan with what a sample of states, [variable, chain, row], says about the rare ones, and
        with a control variate if one helps."""
        events = count_events(study)
        if not (with_controls or events.events):
            return self
        clocks = np.array([self.clock])
        sample = Occupancy.of_chains(trace)
        outskirts = explore_steady_state(study, sample, trace[0].size, self.clock)
        spacing = self.lags[-1] * self.spacing if self.ensemble else self.spacing
        controls = (
            fit_steady_controls(study, trace, outskirts, spacing, self.clock) if with_controls else None
        )
        return replace(
            self,
            controls=controls or self.controls,
            events_in_reach=events.within_reach(sample, outskirts, clocks),
        )


def lag_ladder(
    relaxation: np.ndarray, spacing: float, lag: int | None, longest: int, cells: int
) -> np.ndarray:
    """Lags in rows, up to `longest`, that show the rise of C(lag) and enough of its plateau to test it."""
    known = relaxation[np.isfinite(relaxation) & (relaxation > 0)] / spacing
    top = min(
        longest, LONGEST_LAG * known.max() if len(known) else math.inf if np.isinf(relaxation).any() else 4
    )
    top = max(min(2 * lag, max(longest, lag)) if lag else top, 1 if lag else min(4, longest), 1)
    bottom = max(1, min(known.min(initial=top) / 4, top / 32))
    count = min(2 + math.ceil(math.log(top / bottom, 1.25)), 32 if cells < 2000 else 10)
    return np.unique(np.round([*np.geomspace(bottom, top, count), *([lag] if lag else [])]).astype(int))


def no_steady_state(what: str) -> GhostsensError:
    return GhostsensError(
        f"The model has no steady state: {what}. Ask for sensitivities at given times with `transient`."
    )


def steady_sums(
    study: Study, plan: SteadyPlan, samples: Samples, weights: np.ndarray, first_row: int
) -> Sums:
    """`weights` is that of the samples, preceded by as many rows as the longest lag. `first_row` counts
    the rows that these runs have given before."""
    _, runs, rows = samples.states.shape
    states, places = distinct_states(samples.states.reshape(-1, runs * rows))
    visits = np.bincount(places).astype(float)
    propensities = study.network.propensities(states, plan.clock)
    check_states(study.network, states, propensities)
    total = propensities.sum(axis=0)
    if plan.stride and total.min() <= 0:
        raise no_steady_state("it comes to a state in which no reaction can fire")
    dwell = plan.stride / total if plan.stride else np.full(len(total), plan.spacing)
    exposure = dwell * visits
    sums, rates = state_sums(study, states, plan.clock, propensities, exposure)
    mixing = study.scores.mixing

    values = study.evaluate(states) - study.values(plan.centre[:, None])
    watched = np.concatenate([values, states - plan.centre[:, None]])
    direct = np.zeros((1 + (not study.question.plain), len(values), len(study.parameters)))
    direct[:, *study.slope_rows] = study.slopes(states) @ exposure
    residuals = np.stack([values] * len(direct))
    if plan.controls:
        basis, coefficients = plan.controls.basis, plan.controls.coefficients
        generated, pushed = np.zeros((len(basis), len(total))), np.zeros((len(rates), len(basis)))
        for channels, features, change in basis.jumps(states):
            generated[features] += propensities[channels].sum(axis=0) * change
            terms = np.flatnonzero((study.scores.channels[:, None] == channels).any(axis=1))
            pushed[np.ix_(terms, features)] = (rates[terms] * exposure) @ change.T
        residuals[1] += coefficients.T @ generated
        direct[1] += (mixing.T @ pushed @ coefficients).T
    # Sampled by steps, a state counts for its mean waiting time, which itself depends on the parameters.
    stretch = (
        -(rates.T @ mixing) * (exposure / total)[:, None]
        if plan.stride
        else np.zeros((len(total), len(mixing.T)))
    )
    if plan.preaveraged:
        sums["general_variance"] -= (total / exposure) @ stretch**2

    history = weights.shape[1] - rows
    steps = (weights[:, history:] - weights[:, history - 1 : -1]).reshape(runs * rows, -1)[:, : len(mixing.T)]
    if study.question.fisher:
        sums["information"] = (steps.T @ steps)[None]
    # The last line is 1, so that one product gives all sums for a lag.
    lines = np.concatenate([residuals.reshape(-1, len(total)), np.ones((1, len(total)))]) * dwell
    return (
        sums
        | _lagged_sums(study, plan, lines[:, places].reshape(-1, runs, rows), weights, first_row)
        | {
            "time": np.array(exposure.sum()),
            "rows": np.array([runs * rows, runs]),
            "firings": samples.firings,
            "flux_squared": (propensities * dwell) ** 2 @ visits,
            "first": watched @ exposure,
            "second": watched**2 @ exposure,
            "residual": residuals @ exposure,
            "direct": direct + residuals @ stretch,
            "stretch": stretch.sum(axis=0),
            "drift": steps.sum(axis=0)[None],
            "scatter": np.einsum("ij,ij->j", steps, steps)[None],
        }
    )


def _lagged_sums(
    study: Study, plan: SteadyPlan, lines: np.ndarray, weights: np.ndarray, first_row: int
) -> Sums:
    rows = lines.shape[2]
    history = weights.shape[1] - rows
    by_run = np.ascontiguousarray(lines.transpose(1, 0, 2))
    linear = len(study.weights) == len(study.parameters)
    latest, everything = (by_run @ weights[:, history:]).sum(axis=0), lines.sum(axis=(1, 2))
    products, totals = [], []
    for lag in plan.lags:
        # The paper's estimator cuts a run into disjoint slices; otherwise every row ends a window.
        part = slice(-first_row % lag, None, lag) if study.question.plain else slice(None)
        late, early = weights[:, history:][:, part], weights[:, history - lag : -lag][:, part]
        if linear and not study.question.plain:
            products.append(latest - (by_run @ early).sum(axis=0))
        else:
            products.append((by_run[:, :, part] @ study.multipliers(late - early)).sum(axis=0))
        totals.append(lines[:, :, part].sum(axis=(1, 2)) if study.question.plain else everything)
    return {"products": np.array(products), "totals": np.array(totals)}


def steady_estimates(
    study: Study,
    plan: SteadyPlan,
    tally: Tally,
    noise: tuple[float, float],
    stretches: Sequence[tuple[SteadyControls | None, float]],
) -> Estimates:
    """`stretches` lists each control variate that went into the tally, with its number of rows."""
    functions, count = len(study.functions), len(study.parameters)
    time = tally["time"]
    first = ratio(tally["first"], time)
    variance = ratio(tally["second"], time) - first**2
    means = first[:, :functions] + study.values(plan.centre[:, None])[:, 0]

    products, totals = tally["products"], tally["totals"]  # [replicate, lag, line(, multiplier)]
    multiplier_means = ratio(products[:, :, -1], totals[:, :, -1])
    products[:, :, :-1] -= totals[:, :, :-1, None] * multiplier_means[:, :, None]
    curves = ratio(products[:, :, :-1], totals[:, :, -1]).reshape(
        *totals.shape[:2], -1, functions, products.shape[-1]
    )
    del products
    offsets = tally["direct"] - ratio(tally["residual"], time)[..., None] * tally["stretch"][:, None, None]
    curves[..., :count] += ratio(offsets, time)[:, None]  # [replicate, lag, estimator, function, multiplier]

    rows, pieces = tally.total("rows")
    spacing = time[0] / rows
    relaxation = _slowest_seen(study, plan, first, variance[0], time[0])
    length = rows * 5 * np.maximum(relaxation, spacing) if plan.ensemble else np.full(functions, time[0])
    chosen, doubts = _choose_lags(study, plan, curves, spacing, relaxation, length)
    picked = curves[:, chosen, :, np.arange(functions)].transpose(1, 2, 0, 3)[:, :, None]
    with np.errstate(invalid="ignore"):
        overlap = 0 if plan.ensemble else np.minimum(relaxation * pieces / time[0], 0.5)
        independent = length / np.maximum(plan.lags[chosen] * spacing, relaxation)
        doubts.append(
            Doubt(
                (np.isfinite(relaxation) & (length < FEWEST_RELAXATIONS * relaxation))[:, None],
                f"the run is shorter than {FEWEST_RELAXATIONS} relaxation times",
            )
        )
    estimates = Estimates(
        times=np.array([math.inf]),
        means=means[:, None],
        slopes=picked[:, 0],
        multiplier_means=multiplier_means[:, None, chosen],
        independent_samples=independent,
        relaxation=relaxation,
        inflation=student(len(tally), 0.05) / 1.96 / np.sqrt(1 - overlap),
        doubts=doubts + _unexplored(study, plan, tally),
        information=ratio(tally["information"], time) if "information" in tally else None,
        curve={"lags": plan.lags * spacing, "chosen": chosen, "slopes": curves[..., :count]},
        run={
            "lag": float(plan.lags[chosen].max() * spacing),
            "simulated_time": float(time[0]),
            "spacing": float(spacing),
            "relaxation_time": float(relaxation.max()),
        },
    )
    if plan.stride:
        estimates.run["lag_steps"] = int(plan.lags[chosen].max() * plan.stride)
    weight_variance = tally.total("scatter")[0] / rows * plan.lags[chosen, None]
    if plan.controls:
        estimates.controlled = picked[:, 1, ..., :count]
        estimates.mean_gap = (ratio(tally["residual"], time)[:, 1] - first[:, :functions])[:, None]
        estimates.controlled_means = estimates.means + estimates.mean_gap
        estimates.rare_path_weight = rare_path_weight(study, tally, weight_variance)
        estimates.visits = Visits.during([(used.visits, work) for used, work in stretches if used], rows)
        overdue = effect_of_firings(overdue_firings(tally, estimates.visits), plan.controls.jumps)
        estimates.mean_bias = overdue[:, None] / time[0]
        estimates.plain_bias = estimates.mean_bias * estimates.rare_path_weight
        estimates.bias = (
            unsampled_flux_bias(study, tally, plan.controls.jumps, estimates.rare_path_weight) / time[0]
        )
    check_events(study, tally, plan.events_in_reach, estimates)
    check_weights(study, tally, estimates, noise)
    spread, seen = Noisy.of(variance[:, None, :functions]), estimates.weight_checks["variance_ratio"]
    estimates.missed_covariance = missed_covariance(tally, spread, weight_variance, seen, independent)
    check_functions(study, variance[:, None, :functions], estimates)
    return estimates


def _slowest_seen(
    study: Study, plan: SteadyPlan, first: np.ndarray, variance: np.ndarray, time: float
) -> np.ndarray:
    """The pilot's relaxation times, raised where the slots scatter more than those allow."""
    with np.errstate(all="ignore"):
        seen = np.nan_to_num(Noisy.of(first).stderr ** 2 * time / (2 * variance) * (variance > 0)) / 1.5
    seen[seen < plan.spacing] = 0
    functions = len(study.functions)
    seen[study.bins] = 0
    relaxation = plan.relaxation.copy()
    for upstream, members in study.groups.items():
        relaxation[members] = np.maximum(
            relaxation[members], seen[[*members, *(functions + i for i in upstream)]].max()
        )
    return relaxation


def needed_lag(relaxation: float, length: float) -> float:
    """Cutting the correlation off at a lag L biases an estimate by at most exp(-L / relaxation) times
    sqrt(length / L) of its error, whatever the control variate. This keeps that under a fifth, with
    some margin for the relaxation time being an estimate too."""
    return (
        1.15 * relaxation * math.log(5 * math.sqrt(max(length / (5 * relaxation), 20))) if relaxation else 0.0
    )


def _choose_lags(
    study: Study,
    plan: SteadyPlan,
    curves: np.ndarray,
    spacing: float,
    relaxation: np.ndarray,
    length: np.ndarray,
) -> tuple[np.ndarray, list[Doubt]]:
    """For each function, the index of its lag."""
    lags = plan.lags * spacing
    chosen = np.zeros(len(study.functions), dtype=int)
    short, drifting = np.zeros((2, len(chosen), 1), dtype=bool)
    usable = max(int(np.isfinite(curves[:, :, 0, 0, 0]).all(axis=0).sum()), 1)
    for members in study.groups.values():
        slowest = float(relaxation[members[0]])
        needed = needed_lag(slowest, length[members[0]]) if math.isfinite(slowest) else math.inf
        tested = [f for f in members if f not in study.bins] or members
        own = curves[:, :usable, :, tested, : len(study.parameters)]

        def still_rising(index: int, own: np.ndarray = own) -> bool:
            gap = Noisy.of(own[:, index + 1 :] - own[:, index, None])
            return bool(gap.differs_from_zero(2e-3, floor=1e-7 * np.abs(own[0, index]).max()).any())

        if plan.lag is not None:
            index = int(np.searchsorted(plan.lags, plan.lag))
            short[members] = lags[index] < 0.7 * needed or (index < usable and still_rising(index))
        else:
            # The longest lag that leaves room for a test.
            last = int(np.searchsorted(lags, lags[usable - 1] / 1.3, side="right")) - 1
            index = min(int(np.searchsorted(lags, needed)), max(last, 0))
            while index < last and still_rising(index):
                index += 1
            short[members] = lags[index] < 0.9 * needed or still_rising(index)
        chosen[members], drifting[members] = index, math.isinf(slowest)
    return chosen, [
        Doubt(
            drifting,
            "the run never became stationary: the model relaxes more slowly than the run is long, or has no "
            "steady state. Allow more work, or use `transient`",
        ),
        Doubt(short & ~drifting, SHORT_LAG, final=plan.lag is not None),
    ]


def _unexplored(study: Study, plan: SteadyPlan, tally: Tally) -> list[Doubt]:
    """A species that hangs on reactions which hardly fired has not been seen to relax at all."""
    network = study.network
    squares = network.stoichiometry**2
    flux, firings = tally.total("flux"), counted_firings(tally)[0]
    rare = firings < 20
    weight = np.maximum(flux, firings)
    unexplored = (weight * rare) @ squares >= 0.1 * (weight @ squares)
    positions = {i for i in study.influence.changing - plan.stuck if unexplored[i] and squares[:, i].any()}
    positions -= {i for i in study.influence.assigned if not weight @ squares[:, i]}
    rows = np.array([bool(positions & upstream) for upstream in study.upstream])
    names = listed(network.state[i] for i in sorted(positions & study.relevant))
    return [
        Doubt(rows[:, None], f"the reactions that change {names} fired too rarely to show a steady state")
    ]
