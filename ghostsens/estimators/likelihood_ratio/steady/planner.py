"""From a pilot and a budget to the plan of a live steady-state run: its rows, its lags and its route."""

import logging
from dataclasses import dataclass

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import Steady
from ghostsens.core.tolerances import SUM_ROUNDING
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.engines.simulator import Simulator
from ghostsens.estimators.likelihood_ratio.steady.lags import lag_ladder
from ghostsens.estimators.likelihood_ratio.steady.pilot import CHAINS, SteadyPilot
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.runner.budget import Budget
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

# Rough seconds for analysing one row, and for each channel, cell and weight in it. They are formulas, not
# timings, so that a seed repeats a result.
_ROW_SECONDS = 500e-9
_CHANNEL_SECONDS = 20e-9
_CELL_SECONDS = 8e-9
_WEIGHT_SECONDS = 30e-9
_ANALYSIS_SHARE = 0.35  # of the time for firings: near the optimum whether rows or firings limit precision
# Rows in a relaxation time. More would say the same, and with fewer the rise of C(lag) is not seen.
_MOST_ROWS_IN_A_RELAXATION = 256
_FEWEST_ROWS_IN_A_RELAXATION = 2
_ENSEMBLE_ROWS_IN_A_RELAXATION = 3  # its rows only serve to compare lags
_FEWEST_ROWS_IN_A_BLOCK = 16
_ROWS_IN_A_GIVEN_LAG = (4, 4096)  # enough for shorter lags to compare with; few enough for memory
_ROWS_IN_THE_LONGEST_LAG = (2, 8192)
# The longest lag must leave room for this many in each chain or, for an ensemble, in each block.
_LAGS_IN_A_CHAIN = 6
_LAGS_IN_A_BLOCK = 5
_ENDLESS_FIRINGS = 1e15  # stands in for a budget with no limit on firings
# A pause has so many times fewer firings than usual. It is rare if it takes less than this share of the time.
_SLOWER_IN_A_PAUSE = 10
_RARE_SHARE = 0.1
_TELLING_VARIANCE = 0.02  # that pauses add to the weight of a row by firings, whose mean is 1
# The trial that chooses the route for the weights.
_TRIAL_RELAXATIONS = 40
_MOST_TRIAL_FIRINGS = 20_000
_TRIAL_FIRINGS_IN_A_ROW = 32
_FEWEST_TRIAL_ROWS = 8


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The kind of rows and weights, which follows from the options and the engine alone."""

    by_firings: bool  # rows are a number of firings apart, not a time
    preaveraged: bool
    exact_weights: bool


def choose_scheme(weights: PathWeights, settings: Steady, simulator: Simulator, budget: Budget) -> Scheme:
    """Refuses options that do not go together."""
    needs_exact_weights = weights.study.question.needs_exact_weights
    asked_for_firings = settings.lag_steps is not None or bool(settings.preaverage)
    flows = bool(weights.study.network.rate_rules or weights.study.network.tallies)
    if asked_for_firings and flows:
        raise GhostsensError(
            "--lag-steps and --preaverage go neither with rate rules nor with cycles(). Leave them out."
        )
    can_go_by_firings = not (settings.ensemble or needs_exact_weights or flows)
    if asked_for_firings and not can_go_by_firings:
        raise GhostsensError(
            "--lag-steps and --preaverage belong to the time-average method, without Hessian, Fisher "
            "information or reweighting. Leave one of them out."
        )
    if budget.runs and not settings.ensemble:
        raise GhostsensError("--runs counts the runs of --method ensemble. For a time average give --events.")

    if not weights.summed.terms:  # the run is there for its means alone
        return Scheme(by_firings=False, preaveraged=False, exact_weights=True)

    preaveraged = settings.preaverage
    if preaveraged is None:
        preaveraged = simulator.prefers_preaveraging and can_go_by_firings and settings.lag is None
    by_firings = asked_for_firings or preaveraged
    return Scheme(
        by_firings=by_firings, preaveraged=preaveraged, exact_weights=by_firings or needs_exact_weights
    )


def has_rare_pauses(study: Study, pilot: SteadyPilot, tail_states: Occupancy) -> bool:
    """Whether it now and then all but stands still. Rows by firings would skip that, or weigh it hugely."""
    sampled = np.full(pilot.states.shape[1], 1 / pilot.states.shape[1])
    probabilities = np.concatenate([sampled, tail_states.probabilities])
    states = np.hstack([pilot.states, tail_states.states])
    rates = np.nan_to_num(study.network.propensities(states, pilot.clock).sum(axis=0), nan=np.inf)
    weights = pilot.rate / np.maximum(rates, pilot.rate * SUM_ROUNDING)
    in_a_pause = probabilities * (weights > _SLOWER_IN_A_PAUSE)
    return bool(in_a_pause.sum() < _RARE_SHARE and in_a_pause @ weights > _TELLING_VARIANCE)


def fastest_route(simulator: Simulator, pilot: SteadyPilot, budget: Budget) -> Simulator:
    firings = min(_TRIAL_RELAXATIONS * pilot.slowest * pilot.rate, _MOST_TRIAL_FIRINGS)
    rows = max(_FEWEST_TRIAL_ROWS, round(firings / _TRIAL_FIRINGS_IN_A_ROW))
    firings = _TRIAL_FIRINGS_IN_A_ROW * rows
    return simulator.tuned(
        starts=pilot.ends,
        start=pilot.clock,
        duration=firings / pilot.rate,
        firings=firings,
        rows=rows,
        quota=budget.quota(),
    )


def row_cost(weights: PathWeights, simulator: Simulator) -> float:
    """Predicted seconds for stopping at a row and analysing it."""
    study = weights.study
    functions, parameters = study.cell_shape
    analysis = _ROW_SECONDS + _CHANNEL_SECONDS * len(study.network.channels)
    analysis += _CELL_SECONDS * functions * parameters + _WEIGHT_SECONDS * len(weights.summed)
    return simulator.row_cost + analysis


def make_plan(
    weights: PathWeights,
    simulator: Simulator,
    pilot: SteadyPilot,
    budget: Budget,
    settings: Steady,
    scheme: Scheme,
) -> SteadyPlan:
    """Without a control variate yet."""
    affordable_time = min(budget.affordable(simulator.firing_cost), _ENDLESS_FIRINGS) / pilot.rate
    if settings.ensemble:
        spacing = pilot.slowest / _ENSEMBLE_ROWS_IN_A_RELAXATION
    else:
        balanced = row_cost(weights, simulator) / (_ANALYSIS_SHARE * simulator.firing_cost * pilot.rate)
        closest = pilot.slowest / _MOST_ROWS_IN_A_RELAXATION
        spacing = float(np.clip(balanced, closest, pilot.slowest / _FEWEST_ROWS_IN_A_RELAXATION))
    spacing = min(
        spacing, max(affordable_time, 1 / pilot.rate) / (_FEWEST_ROWS_IN_A_BLOCK * JACKKNIFE_BLOCKS)
    )

    # The user's lag must be a whole number of rows, and a row a whole number of firings.
    given_time = settings.lag or (settings.lag_steps or 0) / pilot.rate
    if given_time:
        spacing = given_time / int(np.clip(round(given_time / spacing), *_ROWS_IN_A_GIVEN_LAG))
    stride = None
    stretch = 1.0
    if scheme.by_firings:
        # A busy state, such as that of an active gene, takes up more rows than its share of the time.
        rates = weights.study.network.propensities(pilot.states, pilot.clock).sum(axis=0)
        stretch = float(np.mean(rates**2) / np.mean(rates) ** 2)
        stride = max(1, round(spacing * pilot.rate))
        spacing = stride / pilot.rate
    given_lag = max(1, round(given_time / spacing)) if given_time else None

    lags_in_all = _LAGS_IN_A_BLOCK * JACKKNIFE_BLOCKS if settings.ensemble else _LAGS_IN_A_CHAIN * CHAINS
    most_rows = int(np.clip(affordable_time / (lags_in_all * spacing), *_ROWS_IN_THE_LONGEST_LAG))
    lags = lag_ladder(weights.study, stretch * pilot.relaxation, spacing, given_lag, most_rows)
    logger.info("Rows are %.3g apart, and lags go from %d to %d rows.", spacing, lags[0], lags[-1])
    return SteadyPlan(
        spacing=spacing,
        stride=stride,
        stretch=stretch,
        preaveraged=scheme.preaveraged,
        ensemble=settings.ensemble,
        lags=lags,
        given_lag=given_lag,
        relaxation=pilot.relaxation.copy(),
        centre=pilot.ends[0],
        clock=pilot.clock,
        stuck=pilot.losses.stuck,
    )
