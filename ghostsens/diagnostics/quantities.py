"""From functions to what users observe, by the chain rule. See "Other quantities" in docs/method.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.doubts import Doubt
from ghostsens.diagnostics.jackknife import TOTAL, Noisy
from ghostsens.study.study import Study

_COMPLEX_STEP = 1e-100  # a derivative by a complex step has no cancellation, so the step can be tiny

# Each takes the mean of x and the covariance of x and y.
_STATISTICS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "var": lambda mean, covariance: covariance,
    "cov": lambda mean, covariance: covariance,
    "sd": lambda mean, covariance: np.sqrt(covariance),
    "fano": lambda mean, covariance: covariance / mean,
    "cv": lambda mean, covariance: np.sqrt(covariance) / mean,
}


@dataclass(frozen=True)
class Quantity:
    """A statistic of the means of a few functions: an observable, or a bin of a distribution."""

    statistic: str
    functions: Sequence[int]  # x for a mean; x, y and their product otherwise
    observable: int  # the index of the one that it belongs to

    def value(self, means: Sequence[np.ndarray], central: bool) -> np.ndarray:
        """From the means of its functions. If `central`, the product is that of the deviations."""
        if self.statistic == "mean":
            return means[0]
        x, y, product = means
        with np.errstate(all="ignore"):
            covariance = product if central else product - x * y
            return _STATISTICS[self.statistic](x, covariance)

    def gradient(self, means: Sequence[np.ndarray], central: bool) -> list[np.ndarray]:
        """The derivative of its value by the mean of each of its functions."""
        gradient = []
        for moved in range(len(means)):
            stepped = [mean + 1j * _COMPLEX_STEP * (index == moved) for index, mean in enumerate(means)]
            with np.errstate(all="ignore"):
                gradient.append(self.value(stepped, central).imag / _COMPLEX_STEP)
        return gradient


class Quantities:
    """Turns the axis `function` of an array into the axis `quantity`. Any axes before `time` are kept."""

    def __init__(self, study: Study, *, of_bins: bool = False, central: bool = False) -> None:
        """The quantities are the study's observables or, if `of_bins`, the bins of its distribution."""
        if of_bins:
            assert study.distribution is not None
            observable = study.observable_index(study.distribution.label)
            self.each = [Quantity("mean", [function], observable) for function in study.functions.bins]
        else:
            self.each = [
                Quantity(observable.statistic, study.functions.members[index], index)
                for index, observable in enumerate(study.observables)
            ]
        self.are_bins = of_bins
        self._central = central
        self._shape = (len(study.times), *study.cell_shape)

    @property
    def are_all_means(self) -> bool:
        return all(quantity.statistic == "mean" for quantity in self.each)

    @property
    def last_functions(self) -> list[int]:
        """For each quantity, its noisiest function: the product, if it has one."""
        return [quantity.functions[-1] for quantity in self.each]

    def values(self, means: np.ndarray) -> np.ndarray:
        """From [time, function] to [time, quantity, 1]."""
        values = [quantity.value(_means_of(quantity, means), self._central) for quantity in self.each]
        return np.stack(values, axis=-2)

    def changes(self, changes: np.ndarray, means: np.ndarray, worst_case: bool = False) -> np.ndarray:
        """From small changes of the means, [time, function, parameter], to those of the quantities.

        In the `worst_case`, the changes of a quantity's functions do not cancel.
        """
        by_quantity = []
        for quantity in self.each:
            gradient = quantity.gradient(_means_of(quantity, means), self._central)
            with np.errstate(all="ignore"):
                terms = [
                    slope * changes[..., function, :]
                    for slope, function in zip(gradient, quantity.functions, strict=True)
                ]
                by_quantity.append(np.sum(np.abs(terms) if worst_case else terms, axis=0))
        return np.stack(by_quantity, axis=-2)

    def allowance(self, allowance: np.ndarray | float, means: np.ndarray) -> np.ndarray:
        """From [time, function, parameter] to [time, quantity, parameter]. `means` is [time, function]."""
        return self.changes(np.broadcast_to(allowance, self._shape), means, worst_case=True)

    def noise_of_the_variance(self, means: np.ndarray) -> np.ndarray:
        """The error of each statistic from its variance alone, [time, quantity, 1]. It is 0 for a mean.

        Its sampled error can be far less: while a count has been only 0 or 1, its variance follows its mean.

        Args:
            means: Of the functions, [replicate, time, function].
        """
        errors = np.zeros((means.shape[1], len(self.each), 1))
        for index, quantity in enumerate(self.each):
            if quantity.statistic == "mean":
                continue
            covariance = replace(quantity, statistic="cov")
            variance = Noisy.of(covariance.value(_means_of(quantity, means), self._central))
            *_, by_the_variance = quantity.gradient(_means_of(quantity, means[TOTAL]), self._central)
            with np.errstate(invalid="ignore"):
                errors[:, index] = variance.stderr * np.abs(by_the_variance)
        return np.nan_to_num(errors, posinf=0)

    def through_the_variance(self, errors: np.ndarray, slopes: np.ndarray, means: np.ndarray) -> np.ndarray:
        """What an error in each statistic's variance does to its slopes, [time, quantity, parameter].

        The slope of a Fano factor, for one, is worked out with the variance itself as well as with its slope.

        Args:
            errors: Of the statistics, [time, quantity, 1].
            slopes, means: Of the functions.
        """
        effects = np.zeros((*errors.shape[:2], slopes.shape[-1]))
        for index, quantity in enumerate(self.each):
            if quantity.statistic == "mean":
                continue
            x, y, product = _means_of(quantity, means)
            before = quantity.gradient([x, y, product], self._central)
            with np.errstate(all="ignore"):
                moved_product = product + errors[:, index] / before[-1]
                after = quantity.gradient([x, y, moved_product], self._central)
                for old, new, function in zip(before, after, quantity.functions, strict=True):
                    effects[:, index] += (new - old) * slopes[:, function]
        return np.abs(np.nan_to_num(effects, posinf=0, neginf=0))

    def largest(self, values: np.ndarray | float) -> np.ndarray:
        """From [time, function, parameter] to the largest value among each quantity's functions."""
        values = np.broadcast_to(values, self._shape)
        largest = [values[:, list(quantity.functions)].max(axis=1) for quantity in self.each]
        return np.stack(largest, axis=1)

    def doubts(self, doubts: Sequence[Doubt]) -> list[Doubt]:
        """A quantity is in doubt where any of its functions is."""
        return [replace(doubt, rows=self.largest(doubt.rows)) for doubt in doubts if doubt.rows.any()]


def _means_of(quantity: Quantity, means: np.ndarray) -> list[np.ndarray]:
    return [means[..., function, None] for function in quantity.functions]
