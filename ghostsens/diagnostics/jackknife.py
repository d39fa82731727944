"""Values with errors, by the jackknife. See "Errors" in docs/method.md.

An estimate is worked out from all blocks of a tally, and again without each in turn. Those are its
replicates, on the first axis of an array, with the estimate from all blocks at index 0. Their scatter is
its error.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ghostsens.diagnostics.ledger import MISSED, Term, in_all

TOTAL = 0  # the replicate that leaves no block out
Z95 = 1.96  # of a 95% interval, which is how users read an error

# With this many blocks an error is known to 9%, and a tally is still small.
JACKKNIFE_BLOCKS = 64


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, aligned on the first axes; NaN or infinite where b is 0."""
    with np.errstate(all="ignore"):
        return a / b.reshape(b.shape + (1,) * (a.ndim - b.ndim))


@dataclass(frozen=True, eq=False)
class Noisy:
    """A value, and what each independent source of error adds to it.

    The sources are the blocks of a tally, or the truncation of an exact solver. They are kept apart so that
    a ratio or a difference of two values gets their correlation right. What the sources cannot show is in
    the ledger, whose terms together are the allowance.
    """

    value: np.ndarray
    deviations: np.ndarray  # [source, ...]: their squares add up to the variance
    ledger: Mapping[Term, np.ndarray] = field(default_factory=dict)  # each has the shape of the value

    @classmethod
    def of(cls, replicates: np.ndarray) -> "Noisy":
        """The variance is (n - 1)/n times the sum of squares of n replicates about their mean."""
        left_one_out = replicates[1:]
        blocks = len(left_one_out)
        with np.errstate(invalid="ignore"):
            deviations = (left_one_out.mean(axis=0) - left_one_out) * np.sqrt(1 - 1 / blocks)
        return cls(replicates[TOTAL], deviations)

    @classmethod
    def between(cls, value: np.ndarray, alternative: np.ndarray) -> "Noisy":
        """A value with one source of error, which could make it the alternative."""
        with np.errstate(invalid="ignore"):
            return cls(value, (alternative - value)[None])

    @cached_property
    def noise(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.sqrt(np.sum(self.deviations**2, axis=0))

    @cached_property
    def allowance(self) -> np.ndarray:
        return in_all([0 * self.noise, *self.ledger.values()])

    @cached_property
    def stderr(self) -> np.ndarray:
        return np.hypot(self.noise, self.allowance) if self.ledger else self.noise

    def allowing_for(self, terms: Mapping[Term, np.ndarray | float]) -> "Noisy":
        """With further terms in its ledger. Where one is no number, it counts as 0."""
        sizes = {term: np.where(np.isnan(size), 0.0, size) for term, size in terms.items()}
        return replace(self, ledger=_entered(self.ledger, sizes, self.value.shape))

    def net_of_the_noise(self) -> "Noisy":
        """Of the terms for missed samples, only so much stays as the noise does not already cover."""
        missed = {term: size for term, size in self.ledger.items() if term in MISSED}
        with np.errstate(all="ignore"):
            share = np.sqrt(np.fmax(1 - (self.noise / in_all(missed.values())) ** 2, 0))
            return replace(self, ledger={**self.ledger, **{term: share * missed[term] for term in missed}})

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Noisy":
        """Through a function that scales, masks or moves the entries on the last axes of an array."""
        with np.errstate(all="ignore"):
            ledger = {term: linear(size) for term, size in self.ledger.items()}
            return Noisy(linear(self.value), linear(self.deviations), ledger)

    def __getitem__(self, index: tuple[Any, ...]) -> "Noisy":
        ledger = {term: size[index] for term, size in self.ledger.items()}
        return Noisy(self.value[index], self.deviations[:, *index], ledger)

    def __mul__(self, factor: np.ndarray | float) -> "Noisy":
        return self.mapped(lambda array: array * factor)

    def __sub__(self, other: "Noisy") -> "Noisy":
        value = self.value - other.value
        ledger = _entered(self.ledger, other.ledger, value.shape)
        return Noisy(value, self.deviations - other.deviations, ledger)

    def __truediv__(self, other: "Noisy") -> "Noisy":
        with np.errstate(all="ignore"):
            value = self.value / other.value
            change = (self - other * value) * (1 / other.value)
        return replace(change, value=value)

    def widened(self, factor: np.ndarray | float) -> "Noisy":
        return replace(self, deviations=self.deviations * factor)

    def missing_unless(self, known: np.ndarray) -> "Noisy":
        return self.mapped(lambda array: np.where(known, array, np.nan))

    def zero_unless(self, connected: np.ndarray) -> "Noisy":
        return self.mapped(lambda array: np.where(connected, array, 0.0))

    def differs_from_zero(self, chance: float, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """Where the value is further from zero than noise and `floor` explain.

        `chance` is the probability that noise alone makes this true anywhere in the array.
        """
        limit = student(len(self.deviations), chance / max(self.value.size, 1))
        return np.abs(self.value) > limit * self.stderr + floor


def _entered(
    ledger: Mapping[Term, np.ndarray], others: Mapping[Term, np.ndarray], shape: tuple[int, ...]
) -> dict[Term, np.ndarray]:
    """Two entries for one term add as independent ones do, and keep the sign of the larger."""
    entered = dict(ledger)
    for term, size in others.items():
        own = entered.get(term, 0.0)
        entered[term] = np.copysign(np.hypot(own, size), own + size)
    return {term: np.broadcast_to(size, shape) for term, size in entered.items()}


def student(blocks: int, chance: float) -> float:
    """How many standard errors noise exceeds, to either side, with this chance."""
    from scipy.special import stdtrit  # not needed by workers, which start faster without it

    return float(-stdtrit(max(blocks - 1, 1), chance / 2))


def small_sample_factor(blocks: int) -> float:
    """What an error from so few blocks must be multiplied by, for 1.96 of it to cover 95% of the time."""
    return student(blocks, 0.05) / Z95


def weighted_sum(parts: Sequence[Noisy], shares: np.ndarray) -> Noisy:
    """Of independent values. `shares` is [part, ...]; a part with a share of 0 may be NaN there."""
    used = [part.zero_unless(share != 0) * share for part, share in zip(parts, shares, strict=True)]
    terms = [term for term in Term if any(term in part.ledger for part in used)]
    return Noisy(
        np.sum([part.value for part in used], axis=0),
        np.concatenate([part.deviations for part in used]),
        {term: np.sum([part.ledger[term] for part in used if term in part.ledger], axis=0) for term in terms},
    )


def blend(first: Noisy, second: Noisy) -> Noisy:
    """The mixture (1 - s) first + s second that has the least error.

    Both are estimates of one thing from the same blocks. With d their difference, and a their allowances,

        s = (Cov(first, d) + a1^2) / (Var(d) + a1^2 + a2^2),  kept in [0, 1].

    Each block is mixed with the s of the other blocks, so that choosing biases nothing. Where `second` is no
    number, it is left out.
    """
    blocks = len(first.deviations)
    # A block by itself would estimate the value plus this many times its deviation.
    leverage = np.sqrt(blocks * (blocks - 1.0))
    with np.errstate(all="ignore"):
        usable = np.isfinite(second.value + second.stderr)
        second = second.zero_unless(usable)
        difference = first.deviations - second.deviations  # [block, ...]
        covariance = _sum_of_the_others(first.deviations * difference) + first.allowance**2
        variance = _sum_of_the_others(difference**2) + first.allowance**2 + second.allowance**2
        shares = np.clip(np.nan_to_num(covariance / variance), 0, 1) * usable

        by_first = first.value + leverage * first.deviations
        by_second = second.value + leverage * second.deviations
        mixed = (1 - shares) * by_first + shares * by_second
    value = mixed.mean(axis=0)
    share = shares.mean(axis=0)
    ledger = _entered((first * (1 - share)).ledger, (second * share).ledger, value.shape)
    return Noisy(value, (mixed - value) / leverage, ledger)


def _sum_of_the_others(by_block: np.ndarray) -> np.ndarray:
    return by_block.sum(axis=0) - by_block


@dataclass(frozen=True, eq=False, kw_only=True)
class Sums:
    """A record of sums, which adds field by field. Each field is an array, another such record, or None.

    The axes in the comments on the fields are those of one block of samples. In the record that
    `Tally.replicates` gives, each array has the axis `replicate` before them.
    """

    def __add__(self, other: Self) -> Self:
        return _field_by_field(lambda arrays: arrays[0] + arrays[1], [self, other])


S = TypeVar("S", bound=Sums)


def added(parts: Iterable[S]) -> S:
    return reduce(add, parts)


def replicates_of(blocks: Sequence[S]) -> S:
    """As `Tally.replicates`, for blocks that cannot be dealt in turn."""
    return _field_by_field(leave_one_out, blocks)


def _field_by_field(combine: Callable[[Sequence[np.ndarray]], np.ndarray], records: Sequence[Any]) -> Any:
    first = records[0]
    if first is None:
        return None
    if not isinstance(first, Sums):
        return combine(records)
    combined = {
        each.name: _field_by_field(combine, [getattr(record, each.name) for record in records])
        for each in fields(first)
    }
    return type(first)(**combined)


class Tally(Generic[S]):
    """Deals the sums that tasks return to its blocks in turn. Its size does not grow with the run."""

    def __init__(self) -> None:
        self._blocks: Any = None  # a record whose arrays are [block, ...]
        self._added = 0

    def __len__(self) -> int:
        """The blocks that are in use."""
        return min(self._added, JACKKNIFE_BLOCKS)

    def add(self, block: S) -> None:
        self.add_all(_field_by_field(lambda arrays: np.asarray(arrays[0])[None], [block]), 1)

    def add_all(self, blocks: S, count: int) -> None:
        """Adds so many at once, but no more than there are blocks. Their arrays are [block, ...]."""
        if self._blocks is None:
            self._blocks = _field_by_field(
                lambda arrays: np.zeros((JACKKNIFE_BLOCKS, *arrays[0].shape[1:])), [blocks]
            )
        places = (self._added + np.arange(count)) % JACKKNIFE_BLOCKS

        def add_in_place(arrays: Sequence[np.ndarray]) -> np.ndarray:
            arrays[0][places] += arrays[1]
            return arrays[0]

        _field_by_field(add_in_place, [self._blocks, blocks])
        self._added += count

    def replicates(self) -> S:
        """New arrays [replicate, ...]: first the total over all blocks, then the total without each."""
        return _field_by_field(lambda arrays: leave_one_out(arrays[0][: len(self)]), [self._blocks])


def leave_one_out(blocks: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """[replicate, ...] from the array of each block."""
    left_out = np.concatenate([np.zeros_like(blocks[:1], dtype=float), blocks])
    return np.subtract(left_out.sum(axis=0), left_out, out=left_out)
