"""How long a network takes to forget its state."""

import math

import numpy as np

from ghostsens.analysis.basis import whitener
from ghostsens.analysis.study import Study

_MOST_ROWS = 20_000


def slowest_time(trace: np.ndarray) -> float:
    """The relaxation time, in rows, of the slowest combination of some series, [series, chain, row].

    The measure is the largest correlation between any combination now and any combination later. One
    series alone can hide a slow mode under its own noise, or lose it in an oscillation; this cannot.
    Infinite if the chains are too short to tell, drift, or stay apart.
    """
    _, chains, rows = trace.shape
    centred = trace - trace[:, :1, :1]
    centred -= centred.mean(axis=(1, 2), keepdims=True)
    centred /= np.maximum(centred.std(axis=(1, 2), keepdims=True), 1e-300)
    flat = centred.reshape(len(trace), chains * rows)
    white = (whitener(flat @ flat.T / flat.shape[1]).T @ flat).reshape(-1, chains, rows)
    if not len(white):
        return 0.0
    stride = 1 + chains * rows // _MOST_ROWS

    def correlation(lag: int) -> float:
        early, late = (
            white[:, :, part].reshape(len(white), -1)
            for part in (np.s_[: rows - lag : stride], np.s_[lag::stride])
        )
        return float(np.linalg.norm(late @ early.T, 2) / early.shape[1])

    lags = np.unique(np.round(1.3 ** np.arange(math.log(max(rows / 3, 1.1), 1.3))).astype(int))
    for lag in lags:
        if (left := correlation(lag)) < 1 / math.e:
            break
    else:
        return math.inf
    time = lag / -math.log(max(left, 0.05))
    # A weaker and slower mode shows as a tail that stands clear of the noise.
    for later in lags[lags >= 2 * lag][::2]:
        noise = (3 + math.sqrt(len(white))) * math.sqrt(2 * max(time, stride) / (chains * (rows - later)))
        if (left := correlation(later)) < noise:
            break
        time = max(time, later / -math.log(min(left, 0.9)))
    return float(time)


def relaxation_times(study: Study, states: np.ndarray) -> np.ndarray:
    """For each function, in rows: the slowest mode among itself and all that is upstream of it."""
    times = np.zeros(len(study.functions))
    flat = states.reshape(len(states), -1)
    values = study.functions.evaluate(flat).reshape(-1, *states.shape[1:])
    for upstream, functions in study.links.groups.items():
        own = [f for f in functions if f not in study.functions.bins][:20]
        times[functions] = slowest_time(np.concatenate([states[sorted(upstream)], values[own]]))
    return times
