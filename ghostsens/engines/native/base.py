"""What the two native simulators share."""

from collections.abc import Callable

import numpy as np

from ghostsens.engines.simulator import Quota, Simulator, StrideSimulator
from ghostsens.model.network import Network
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Term, Weights

RANDOM_WORDS = 4  # the state of the generator xoshiro256+ is this many words of 64 bits
_STREAM = 2  # sets the kernels' random numbers apart from others that come from the same seed
ALIGNMENT = 64  # bytes in a line of the cache; a vector across two lines takes twice as long


def aligned_zeros(shape: int | tuple[int, ...], dtype: np.dtype | type = float) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + ALIGNMENT, dtype=np.uint8)
    first = -room.ctypes.data % ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def general_terms(weights: Weights) -> list[Term]:
    """The terms that are not counts of firings, and so need formulas of their own for rate and jump."""
    return [term for term, counted in zip(weights.terms, weights.counted, strict=True) if not counted]


class NativeSimulator(StrideSimulator):
    """Keeps the random numbers and the quota of a task."""

    prefers_preaveraging = True

    def __init__(self, network: Network, weights: Weights, for_twins: Callable[[Twin], Simulator]) -> None:
        """`for_twins` chooses the simulator for a twin, which may be of the other kind."""
        super().__init__(network, weights)
        self._for_twins = for_twins

    def with_weights(self, weights: Weights) -> Simulator:
        return type(self)(self.network, weights, self._for_twins)

    def for_pairs(self, twin: Twin) -> Simulator:
        return self._for_twins(twin)

    def begin(self, seed: int, quota: Quota) -> None:
        self._random = np.random.default_rng([seed, _STREAM])
        self._quota = quota
        self._firings = 0.0

    def random_state(self, *shape: int) -> np.ndarray:
        """Independent starting points in xoshiro's period of 2^256, as [word, *shape]."""
        return self._random.bit_generator.random_raw((RANDOM_WORDS, *shape))

    def check_quota(self, uncharged: float) -> None:
        """Raises Overrun if the task is over its quota, counting the firings of runs that are under way."""
        self._quota.check(self._firings + uncharged)

    def charge(self, firings: float) -> None:
        """Adds the firings of finished runs to the task's, and raises Overrun if it is over its quota."""
        self._firings += firings
        self._quota.check(self._firings)
