"""The gain of a response over a signal. See "Other quantities" in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.rows import Rows
from ghostsens.core.notes import Status

# Nearer to zero than this many errors, the signal's elasticity is no fit divisor.
_CLEAR_OF_ZERO = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Gain:
    """Arrays are [time, parameter]."""

    gain: Noisy
    allowance: np.ndarray
    status: np.ndarray


def gain_between(rows: Rows, response: int, signal: int) -> Gain:
    """dln response / dln signal as each parameter changes: the ratio of the two observables' elasticities."""
    elasticity, allowance = rows.elasticity()
    of_response = elasticity[:, response]
    of_signal = elasticity[:, signal]
    signal_error = np.hypot(of_signal.stderr, allowance[:, signal])
    gain = of_response / of_signal.missing_unless(np.abs(of_signal.value) > _CLEAR_OF_ZERO * signal_error)
    with np.errstate(all="ignore"):
        gain_allowance = np.hypot(allowance[:, response], allowance[:, signal] * gain.value)
        gain_allowance /= np.abs(of_signal.value)

    status = np.where(np.isfinite(gain.value), Status.OK, Status.UNCONVERGED)
    status = np.max([status, rows.status[:, response], rows.status[:, signal]], axis=0)
    moves_the_signal = rows.connected[signal]
    status = np.where(moves_the_signal, status, Status.UNSUPPORTED)
    return Gain(gain=gain, allowance=gain_allowance, status=status)
