"""Exact results for a linear network, from its moment equations. See "The exact engine" in docs/method.md."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, expm_frechet

from ghostsens.core.errors import no_steady_state
from ghostsens.core.notes import Note, Topic
from ghostsens.diagnostics.answer import Correlations, ExactEstimates
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.solvers.fsp.moment_equations import MomentEquations, NotLinear
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_NO_DECAY = 1e-12  # of the fastest rate of decay: a slower one is taken for rounding
_NO_FIRING = 1e-9  # of the constant terms of the propensities: a smaller total is taken for rounding

# The table of C(lag) shows its whole rise and its plateau.
_SHORTEST_LAG = 0.02  # in the fastest relaxation time
_LONGEST_LAG = 16  # in the slowest
_LAGS = 60
# Each lag costs a matrix exponential, so a large system gets fewer.
_MANY_MOMENTS = 200
_LAGS_WITH_MANY_MOMENTS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class _Moments:
    """The moment equations solved at one time, or in the steady state."""

    moments: np.ndarray  # v, [moment]
    changes: np.ndarray  # dv/dln k, [parameter, moment]
    exposure: np.ndarray  # the integral of (1, y) over time; in the steady state, per unit of time


def solve_linear(weights: PathWeights) -> ExactEstimates | None:
    """Exact results, or None if the network is not linear or an observable is of more than second degree."""
    study = weights.study
    try:
        equations = MomentEquations(study)
    except NotLinear:
        return None

    if math.isinf(study.times[-1]):
        decay_rates = _decay_rates(equations)
        solutions = [_steady_state(equations)]
        correlations = _correlations(study, equations, solutions[0], decay_rates)
    else:
        solutions = [_propagate(equations, time) for time in study.times]
        correlations = None

    return ExactEstimates(
        study=study,
        connected=weights.connected,
        means=np.array([equations.means(solution.moments) for solution in solutions]),
        slopes=np.array([equations.slopes(solution.moments, solution.changes) for solution in solutions]),
        correlations=correlations,
        covariance=_covariance(study, equations, solutions),
        weight_variance=_weight_variance(weights, equations, solutions),
        doubts=weights.declined,
        notes=[Note(Topic.METHOD, "The network is linear, so its moment equations gave the exact answer.")],
        facts={"solver": "moment equations"},
    )


def _decay_rates(equations: MomentEquations) -> np.ndarray:
    """The rates at which the modes of the means relax. Refuses a network with one that does not."""
    y = slice(1, equations.size + 1)
    rates = -np.linalg.eigvals(equations.generator[y, y]).real
    if not equations.size or rates.min() <= _NO_DECAY * np.abs(rates).max():
        raise no_steady_state("a species that matters grows without bound, or comes to rest")
    return rates


def _steady_state(equations: MomentEquations) -> _Moments:
    """Solves G v = 0, and G dv = -dG v for each parameter. The first moment is 1, and never changes."""
    generator = equations.generator
    moments = np.append(1, np.linalg.solve(generator[1:, 1:], -generator[1:, 0]))
    mean = moments[equations.mean_part]
    total_rate = (equations.rates @ mean).sum()
    if total_rate <= _NO_FIRING * np.abs(equations.rates[:, 0]).sum():
        raise no_steady_state("it dies out")

    sources = np.array([slope @ moments for slope in equations.generator_slopes]).T  # [moment, parameter]
    changes = np.linalg.solve(generator[1:, 1:], -sources[1:])
    changes = np.pad(changes, ((1, 0), (0, 0)))
    return _Moments(moments=moments, changes=changes.T, exposure=mean)


def _propagate(equations: MomentEquations, time: float) -> _Moments:
    """v = exp(G t) v(0), with the derivatives of that exponential."""
    # Counted in ones, a supply of 1e7 particles would set the exponential's step, and cost it its digits.
    scale = np.ones(len(equations.start))
    scale[0] = max(1.0, time * np.abs(equations.generator[:, 0]).max())
    exponent = equations.generator * time / scale
    start = equations.start * scale
    changes = []
    for slope in equations.generator_slopes:
        _, derivative = expm_frechet(exponent, slope * time / scale)
        changes.append(derivative @ start / scale)
    return _Moments(
        moments=expm(exponent) @ start / scale,
        changes=np.array(changes),
        exposure=_integral_of_means(equations, time),
    )


def _integral_of_means(equations: MomentEquations, time: float) -> np.ndarray:
    """Of (1, y) up to a time. It is the last column of the exponential of G bordered by the start."""
    part = equations.mean_part
    bordered = np.block(
        [[equations.generator[part, part], equations.start[part, None]], [np.zeros(equations.size + 2)]]
    )
    return expm(bordered * time)[:-1, -1]


def _weight_variance(
    weights: PathWeights, equations: MomentEquations, solutions: list[_Moments]
) -> np.ndarray:
    """[time, parameter]. For a rate constant it is the expected firings; NaN where it is not known."""
    scores = weights.scores
    exposures = np.array([solution.exposure for solution in solutions])
    firings = np.full((len(solutions), len(weights.study.network.channels)), np.nan)  # [time, channel]
    firings[:, equations.channels] = exposures @ equations.rates.T
    by_term = np.where(scores.counted, firings[:, scores.channels], np.nan)  # [time, term]
    variances = by_term[:, :, None] * scores.mixing**2  # [time, term, parameter]
    return np.where(scores.mixing != 0, variances, 0).sum(axis=1)


def _covariance(study: Study, equations: MomentEquations, solutions: list[_Moments]) -> np.ndarray | None:
    """[time, species, species], with NaN for the species that are not upstream of an observable."""
    if not equations.has_covariances:
        return None
    species = len(study.network.species)
    is_followed = np.isin(np.arange(species), sorted(study.links.relevant))
    directions = np.where(is_followed, 1, np.nan)[:, None] * equations.directions[:species]
    return np.array(
        [directions @ equations.covariance(solution.moments) @ directions.T for solution in solutions]
    )


def _correlations(
    study: Study, equations: MomentEquations, steady: _Moments, decay_rates: np.ndarray
) -> Correlations:
    """C(lag), which is how far a function has followed a step in ln k after that lag."""
    count = _LAGS if len(equations.generator) < _MANY_MOMENTS else _LAGS_WITH_MANY_MOMENTS
    lags = np.geomspace(_SHORTEST_LAG / decay_rates.max(), _LONGEST_LAG / decay_rates.min(), count)
    responses = []
    for lag in lags:
        still_to_come = steady.changes @ expm(equations.generator * lag).T
        responses.append(equations.slopes(steady.moments, steady.changes - still_to_come))
    curve = np.array(responses)  # [lag, function, parameter]
    none_chosen = np.full(len(study.functions), -1)
    return Correlations(lags=lags, chosen=none_chosen, plain=Noisy.between(curve, curve))
