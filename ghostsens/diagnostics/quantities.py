"""From functions to what users observe, by the chain rule. See "Other quantities" in docs/method.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.diagnostics.jackknife import TOTAL, Noisy
from ghostsens.model.algebra import ONE, Expr, derivative
from ghostsens.model.program import Program, compile_program
from ghostsens.model.statistics import moment_symbol
from ghostsens.study.study import Study

# With fewer runs that meet a condition, a ratio over them has no normal error.
_FEWEST_MEETING = 50


@lru_cache(maxsize=256)
def _with_its_gradient(formula: Expr, moments: int) -> Program:
    symbols = list(map(moment_symbol, range(moments)))
    return compile_program([formula, *(derivative(formula, {each: ONE}) for each in symbols)], symbols, {})


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity:
    """A formula of the means of a few functions: an observable, or a bin of a distribution.

    Its methods take the means of all functions, [..., function], and give arrays [..., 1].
    """

    observable: int  # the index of the one that it belongs to
    functions: Sequence[int]
    moments: Sequence[int]  # the function of each
    formula: Expr | None = None  # None for the mean of its one function
    products: Mapping[int, tuple[int, int]] = field(default_factory=dict)  # among the moments, with factors
    central: bool = False  # whether a product is that of the deviations from the means

    @cached_property
    def factors(self) -> list[int]:
        """Its functions, but for the products."""
        return [function for function in self.functions if function not in self.products]

    def moment(self, function: int, means: np.ndarray) -> np.ndarray:
        own = means[..., function, None]
        if self.central or function not in self.products:
            return own
        x, y = self.products[function]
        with np.errstate(all="ignore"):
            return own - means[..., x, None] * means[..., y, None]

    def value(self, means: np.ndarray) -> np.ndarray:
        if self.formula is None:
            return means[..., self.moments[0], None]
        return np.asarray(self._evaluated(means)[0])

    def gradient(self, means: np.ndarray) -> dict[int, np.ndarray]:
        """The derivative of its value by the mean of each of its functions."""
        if self.formula is None:
            return {self.moments[0]: np.ones((*means.shape[:-1], 1))}
        _, *by_moment = self._evaluated(means)
        gradient = dict.fromkeys(self.functions, np.zeros_like(by_moment[0]))
        with np.errstate(all="ignore"):
            for function, slope in zip(self.moments, by_moment, strict=True):
                gradient[function] = gradient[function] + slope
                if function in self.products and not self.central:
                    x, y = self.products[function]
                    gradient[x] = gradient[x] - slope * means[..., y, None]
                    gradient[y] = gradient[y] - slope * means[..., x, None]
        return gradient

    def _evaluated(self, means: np.ndarray) -> np.ndarray:
        """[the value and then its derivative by each moment, ..., 1]"""
        moments = np.array([self.moment(function, means) for function in self.moments])
        outputs = _with_its_gradient(self.formula, len(moments))(moments.reshape(len(moments), -1))
        return outputs.reshape(len(outputs), *moments.shape[1:])


def _of_an_observable(study: Study, index: int, central: bool) -> Quantity:
    functions = study.functions
    observable = study.observables[index]
    moments = functions.moments[index]
    return Quantity(
        observable=index,
        functions=functions.members[index],
        moments=moments,
        formula=None if observable.is_a_mean else observable.formula,
        products={each: functions.products[each] for each in moments if each in functions.products},
        central=central,
    )


class Quantities:
    """Turns the axis `function` of an array into the axis `quantity`. Any axes before `time` are kept."""

    def __init__(self, study: Study, *, of_bins: bool = False, central: bool = False) -> None:
        """The quantities are the study's observables or, if `of_bins`, the bins of its distribution."""
        if of_bins:
            assert study.distribution is not None
            observable = study.observable_index(study.distribution.label)
            bins = study.functions.bins
            self.each = [Quantity(observable=observable, functions=[each], moments=[each]) for each in bins]
        else:
            self.each = [_of_an_observable(study, index, central) for index in range(len(study.observables))]
        self._observables = study.observables
        self.are_bins = of_bins
        self._shape = (len(study.times), *study.cell_shape)

    @property
    def are_all_means(self) -> bool:
        return all(quantity.formula is None for quantity in self.each)

    @property
    def last_functions(self) -> list[int]:
        """For each quantity, its noisiest function: the product, if it has one."""
        return [quantity.functions[-1] for quantity in self.each]

    def values(self, means: np.ndarray) -> np.ndarray:
        """From [time, function] to [time, quantity, 1]."""
        values = [quantity.value(means) for quantity in self.each]
        return np.stack(values, axis=-2)

    def changes(self, changes: np.ndarray, means: np.ndarray, worst_case: bool = False) -> np.ndarray:
        """From small changes of the means, [time, function, parameter], to those of the quantities.

        In the `worst_case`, the changes of a quantity's functions do not cancel.
        """
        by_quantity = []
        for quantity in self.each:
            with np.errstate(all="ignore"):
                terms = [slope * changes[..., each, :] for each, slope in quantity.gradient(means).items()]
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
            for product, slope in self._by_the_products(quantity, means[TOTAL]).items():
                with np.errstate(invalid="ignore"):
                    own = Noisy.of(quantity.moment(product, means)).stderr * slope
                errors[:, index] = np.hypot(errors[:, index], own)
        return np.nan_to_num(errors, posinf=0)

    def through_the_variance(
        self, in_errors: np.ndarray, slopes: np.ndarray, means: np.ndarray
    ) -> np.ndarray:
        """What a shift of each statistic's variances does to its slopes, [time, quantity, parameter].

        The slope of a Fano factor, for one, is worked out with the variance itself as well as with its slope.

        Args:
            in_errors: The shift, in the errors of those variances, [time, quantity, 1].
            slopes: Of the functions.
            means: Of the functions, [replicate, time, function].
        """
        effects = np.zeros((*in_errors.shape[:2], slopes.shape[-1]))
        for index, quantity in enumerate(self.each):
            for product in quantity.products:
                before = quantity.gradient(means[TOTAL])
                shifted = means[TOTAL].copy()
                with np.errstate(all="ignore"):
                    shift = in_errors[:, index] * Noisy.of(quantity.moment(product, means)).stderr
                    shifted[:, product] += shift[:, 0]
                    after = quantity.gradient(shifted)
                    effect = sum((after[each] - before[each]) * slopes[:, each] for each in before)
                effects[:, index] = np.hypot(effects[:, index], effect)
        return np.nan_to_num(effects, posinf=0, neginf=0)

    @staticmethod
    def _by_the_products(quantity: Quantity, means: np.ndarray) -> dict[int, np.ndarray]:
        gradient = quantity.gradient(means) if quantity.products else {}
        return {product: gradient[product] for product in quantity.products}

    def rare_conditions(self, means: np.ndarray) -> Doubt:
        """On quantities, from the means of the functions, [replicate, time, function]."""
        rows = np.zeros((means.shape[1], len(self.each), 1), dtype=bool)
        for index, quantity in enumerate([] if self.are_bins else self.each):
            for condition in self._observables[index].conditions:
                chance = Noisy.of(quantity.moment(quantity.moments[condition], means))
                rows[:, index] |= ~(chance.value**2 > _FEWEST_MEETING * chance.stderr**2)
        return Doubt(cause=Cause.RARE, rows=rows, reason="too few runs met its condition")

    def largest(self, values: np.ndarray | float) -> np.ndarray:
        """From [time, function, parameter] to the largest value among each quantity's functions."""
        values = np.broadcast_to(values, self._shape)
        largest = [values[:, list(quantity.functions)].max(axis=1) for quantity in self.each]
        return np.stack(largest, axis=1)

    def doubts(self, doubts: Sequence[Doubt]) -> list[Doubt]:
        """A quantity is in doubt where any of its functions is."""
        return [replace(doubt, rows=self.largest(doubt.rows)) for doubt in doubts if doubt.rows.any()]
