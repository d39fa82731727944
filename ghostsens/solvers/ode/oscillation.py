"""Whether a solution of the rate equations oscillates."""

from dataclasses import dataclass

import numpy as np

_LEAST_SWING = 0.01  # of a variable's largest value; less may be the solver's error
_LASTING = 0.7  # the last swing must be this share of the one before, or the oscillation dies away
_BAND = 0.25  # of the range, to each side of its middle; a swing crosses all of the band
# Levels for counting cycles, as shares of a swing. They are low, since noise makes some peaks small.
_UPPER_LEVEL = 0.45
_LOWER_LEVEL = 0.15


@dataclass(frozen=True, kw_only=True)
class Swing:
    """The range of one count in an oscillation, and two levels that each cycle passes in turn."""

    position: int
    low: float
    high: float
    lower: float
    upper: float


def period_of(times: np.ndarray, states: np.ndarray) -> float:
    """Of the last whole cycle in a path, [step, variable]; 0 if it does not end in an oscillation."""
    periods = [0.0]
    late = times >= times[-1] / 3
    sizes = np.abs(states).max(axis=0)
    for values, size in zip(states.T, sizes, strict=True):
        swing = np.ptp(values[late])
        if not swing > _LEAST_SWING * size:
            continue
        offsets = (values - values[late].min()) / swing - 0.5
        outside = np.flatnonzero(np.abs(offsets) > _BAND)
        turns = outside[1:][np.diff(np.sign(offsets[outside])) != 0]  # the steps that end a swing
        if len(turns) < 4:
            continue
        period = times[turns[-1]] - times[turns[-3]]
        is_lasting = np.ptp(values[turns[-2] :]) > _LASTING * np.ptp(values[turns[-4] : turns[-2]])
        if is_lasting and times[-1] - times[turns[-1]] < period:
            periods.append(float(period))
    return max(periods)


def widest_swing(counts: np.ndarray) -> Swing | None:
    """That of the count which stands out most from Poisson noise, late in a path, [step, species]."""
    late = counts[len(counts) // 2 :]
    lows = np.maximum(late.min(axis=0), 0)
    highs = np.maximum(late.max(axis=0), 0)
    if not (highs - lows > 1).any():
        return None
    position = int(np.argmax(np.sqrt(highs) - np.sqrt(lows)))
    low = float(lows[position])
    high = float(highs[position])
    digits = 1 - int(np.floor(np.log10(high - low)))  # two of the swing
    return Swing(
        position=position,
        low=round(low, digits),
        high=round(high, digits),
        lower=round(low + _LOWER_LEVEL * (high - low), digits),
        upper=round(low + _UPPER_LEVEL * (high - low), digits),
    )
