"""How long a network takes to forget its state. See "Burn-in and lag" in docs/method.md."""

import math

import numpy as np

from ghostsens.core.tolerances import TINY
from ghostsens.estimators.likelihood_ratio.control_variate.basis import whitener
from ghostsens.model.algebra import ZERO
from ghostsens.study.study import Study

# These bound the cost of a correlation.
_MOST_ROWS = 20_000
_MOST_FUNCTIONS = 20  # of those with the same species upstream

_RUNG_RATIO = 1.3  # between one lag that is tried and the next; a smaller one costs more correlations
_ROWS_OVER_LONGEST_LAG = 3  # most of a chain is then left to measure a correlation on
_LEAST_LAG_RANGE = 1.1  # above 1, so that even the shortest chain has the lag 1 to try
# A time comes from the log of a correlation, in which noise is amplified near 0 and near 1.
_LEAST_CORRELATION = 0.05
_GREATEST_CORRELATION = 0.9
_CLEAR_OF_NOISE = 3  # standard errors, beside those that picking the best combination gains by chance
# A cycle counts as a relaxation time of this share of it, so that a run covers a hundred. It is no simple
# fraction, or rows would fall on the same few points of each cycle.
SHARE_OF_A_CYCLE = math.e / 10
_MOST_DRIFT = 0.8  # between the halves of a stage, in standard deviations; a straight line has 1.7
_SOLVER_ERROR = 1e-5  # relative; chains that differ by less have no noise


def relaxation_times(study: Study, states: np.ndarray) -> np.ndarray:
    """For each function, in rows: the slowest mode among itself and all that is upstream of it.

    `states` is [variable, chain, row].
    """
    times = np.zeros(len(study.functions))
    flat = states.reshape(len(states), -1)
    values = study.functions.evaluate(flat).reshape(-1, *states.shape[1:])
    for upstream, functions in study.links.groups.items():
        without_bins = [function for function in functions if function not in study.functions.bins]
        series = np.concatenate([states[watched(study, upstream)], values[without_bins[:_MOST_FUNCTIONS]]])
        times[functions] = (
            _slowest_beside_a_cycle(series) if study.network.rate_rules else slowest_time(series)
        )
    return times


def watched(study: Study, upstream: frozenset[int]) -> list[int]:
    """The parts of the state that must have settled for a function to have. Derivatives are among them."""
    network = study.network
    derivatives = {
        position
        for parameter in study.parameters
        # One that moves events is left to coupled pairs, and its derivatives may grow for ever.
        if not any(parameter.stands_in(event.trigger) for event in network.events)
        for own in upstream & network.flowing
        for position in network.positions_in(parameter.tangents.get(network.symbols[own], ZERO))
    }
    return sorted((upstream | (set() if network.cycle else derivatives)) & network.may_settle)


def _slowest_beside_a_cycle(trace: np.ndarray) -> float:
    """The same for series that may follow a cycle, in which all chains are at the same point."""
    common = trace.mean(axis=1)  # [series, row]
    size = _SOLVER_ERROR * np.abs(trace).max(axis=(1, 2))
    spread = trace.std(axis=(1, 2))
    early, late = (half.mean(axis=1) for half in np.array_split(common, 2, axis=1))
    drifts = np.abs(late - early) > _MOST_DRIFT * spread + size
    noise = trace - common[:, None]
    is_noisy = noise.std(axis=(1, 2)) > size
    if (drifts & is_noisy).any():
        return math.inf

    times = [slowest_time(noise[is_noisy]) if is_noisy.any() else 0.0]
    for index in np.flatnonzero(~is_noisy & (spread > size)):
        times.append(_time_without_noise(common[index], drifts[index]))
    return max(times)


def _time_without_noise(series: np.ndarray, drifts: bool) -> float:
    """The time in which a series decays or, if it goes to and fro, a share of its cycle."""
    steps = np.diff(series)
    if (steps >= 0).all() or (steps <= 0).all():
        third = len(series) // 3
        first, second = np.diff(series[::third][:3])
        if abs(second) >= abs(first):
            return math.inf
        return third / -math.log(max(second / first, _SOLVER_ERROR))
    if drifts:
        return math.inf
    crossings = np.flatnonzero(np.diff(series > series.mean()))
    half_a_cycle = np.diff(crossings, prepend=0, append=len(series)).max()
    return float(SHARE_OF_A_CYCLE * 2 * half_a_cycle)


def slowest_time(trace: np.ndarray) -> float:
    """The relaxation time, in rows, of the slowest combination of some series, [series, chain, row].

    The measure is the largest correlation between any combination now and any combination later. One
    series alone can hide a slow mode under its own noise, or lose it in an oscillation; this cannot.
    Infinite if the chains are too short to tell, drift, or stay apart.
    """
    _, chains, rows = trace.shape
    white = _whitened(trace)
    if not len(white):
        return 0.0
    stride = 1 + chains * rows // _MOST_ROWS

    lags = _lags_to_try(rows)
    for lag in lags:
        correlation = _largest_correlation(white, lag, stride)
        if correlation < 1 / math.e:
            break
    else:
        return math.inf
    time = lag / -math.log(max(correlation, _LEAST_CORRELATION))

    # A weaker and slower mode shows as a tail that stands clear of the noise.
    for later in lags[lags >= 2 * lag][::2]:
        stderr = math.sqrt(2 * max(time, stride) / (chains * (rows - later)))
        noise = (_CLEAR_OF_NOISE + math.sqrt(len(white))) * stderr
        correlation = _largest_correlation(white, later, stride)
        if correlation < noise:
            break
        time = max(time, later / -math.log(min(correlation, _GREATEST_CORRELATION)))
    return float(time)


def _whitened(trace: np.ndarray) -> np.ndarray:
    """Uncorrelated combinations of the series, with mean 0 and variance 1, [combination, chain, row]."""
    _, chains, rows = trace.shape
    centred = trace - trace[:, :1, :1]  # makes a constant series exactly 0, which its mean might not
    centred -= centred.mean(axis=(1, 2), keepdims=True)
    centred /= np.maximum(centred.std(axis=(1, 2), keepdims=True), TINY)
    flat = centred.reshape(len(trace), chains * rows)
    correlations = flat @ flat.T / flat.shape[1]
    return (whitener(correlations).T @ flat).reshape(-1, chains, rows)


def _lags_to_try(rows: int) -> np.ndarray:
    """A geometric ladder from 1 up, for chains of so many rows."""
    longest = max(rows / _ROWS_OVER_LONGEST_LAG, _LEAST_LAG_RANGE)
    rungs = np.arange(math.log(longest, _RUNG_RATIO))
    return np.unique(np.round(_RUNG_RATIO**rungs).astype(int))


def _largest_correlation(white: np.ndarray, lag: int, stride: int) -> float:
    """The first canonical correlation of whitened series across a lag, from every `stride`-th row."""
    rows = white.shape[2]
    early = white[:, :, : rows - lag : stride].reshape(len(white), -1)
    late = white[:, :, lag::stride].reshape(len(white), -1)
    return float(np.linalg.norm(late @ early.T, 2) / early.shape[1])
