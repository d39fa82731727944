"""Errors from blocks of samples.

Estimators keep sums in a fixed number of slots, each fed by its own stretches of simulation. An estimate
is worked out from all slots and again without each in turn; the scatter of those replicates is its error.
"""

from dataclasses import dataclass

import numpy as np

SLOTS = 64
Sums = dict[str, np.ndarray]


def add(total: Sums, more: Sums) -> Sums:
    return {key: total[key] + value for key, value in more.items()} if total else more


class Tally:
    """Sums in slots. Its size does not grow with the run."""

    def __init__(self) -> None:
        self._slots: list[Sums] = []
        self._next = 0

    def __len__(self) -> int:
        return len(self._slots)

    def add(self, sums: Sums) -> None:
        if self._next == len(self._slots):
            self._slots.append({})
        self._slots[self._next] = add(self._slots[self._next], sums)
        self._next = (self._next + 1) % SLOTS

    def __getitem__(self, key: str) -> np.ndarray:
        """The total, then the total without each slot, along a new first axis."""
        result = np.stack(
            [np.zeros_like(self._slots[0][key], dtype=float), *(slot[key] for slot in self._slots)]
        )
        return np.subtract(result.sum(axis=0), result, out=result)

    def total(self, key: str) -> np.ndarray:
        return np.sum([slot[key] for slot in self._slots], axis=0)

    def __contains__(self, key: str) -> bool:
        return key in self._slots[0]


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, aligned on the first axes; NaN or infinite where b is 0."""
    with np.errstate(all="ignore"):
        return a / b.reshape(b.shape + (1,) * (a.ndim - b.ndim))


@dataclass(frozen=True, eq=False)
class Noisy:
    """A value, and each slot's share of its error: the squares of `deviations` add up to the variance."""

    value: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, replicates: np.ndarray) -> "Noisy":
        slots = len(replicates) - 1
        with np.errstate(invalid="ignore"):
            return cls(replicates[0], (replicates[1:].mean(axis=0) - replicates[1:]) * np.sqrt(1 - 1 / slots))

    @property
    def stderr(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.sqrt(np.sum(self.deviations**2, axis=0))

    def __truediv__(self, other: "Noisy") -> "Noisy":
        with np.errstate(all="ignore"):
            value = self.value / other.value
            return Noisy(value, (self.deviations - value * other.deviations) / other.value)

    def differs_from_zero(self, chance: float = 1e-5, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """Where the value is further from zero than noise would put any of them, but with this chance."""
        limit = student(len(self.deviations), chance / max(self.value.size, 1))
        return np.abs(self.value) > limit * self.stderr + floor


def student(slots: int, chance: float) -> float:
    """How many standard errors noise exceeds, to either side, with this chance."""
    from scipy.special import stdtrit  # not needed by workers, which start faster without it

    return float(-stdtrit(max(slots - 1, 1), chance / 2))


def blend(
    first: Noisy, second: Noisy, first_bias: np.ndarray | float = 0.0, second_bias: np.ndarray | float = 0.0
) -> tuple[Noisy, np.ndarray]:
    """The mixture of two estimates of one thing that has the least error, and the share of `second`.

    Each slot is mixed in the proportion that the other slots favour, so that choosing biases nothing.
    The biases are what each may be off by beyond its noise. Where `second` is no number, it is left out.
    """
    slots = len(first.deviations)
    spread = np.sqrt(slots * (slots - 1.0))
    with np.errstate(all="ignore"):
        gap = first.deviations - second.deviations
        lean = first.deviations * gap
        size = gap**2
        shares = (lean.sum(axis=0) - lean + np.square(first_bias)) / (
            size.sum(axis=0) - size + np.square(first_bias) + np.square(second_bias)
        )
        usable = np.isfinite(second.value + second.stderr + second_bias)
        shares = np.where(usable, np.clip(np.nan_to_num(shares), 0, 1), 0.0)
        # What each slot would estimate by itself.
        by_first = first.value + spread * first.deviations
        by_second = np.where(usable, second.value + spread * second.deviations, 0.0)
        mixed = (1 - shares) * by_first + shares * by_second
    value = mixed.mean(axis=0)
    return Noisy(value, (mixed - value) / spread), shares.mean(axis=0)
