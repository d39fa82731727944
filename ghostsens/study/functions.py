"""The functions of the state whose means a study needs.

Estimators know nothing of observables. They estimate the mean of each function and its slopes, and
quantities.py then makes statistics of those: var(X) comes from the functions X and X*X.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.model.algebra import TIME, ZERO, Expr, SymbolIndex, equal, number, symbols_in_all
from ghostsens.model.influence import Influence
from ghostsens.model.network import Network
from ghostsens.model.observables import Observable
from ghostsens.model.parameters import Parameter
from ghostsens.model.rewrites.paths import latches_of_waits
from ghostsens.model.statistics import Moment


class Functions:
    """A list of expressions, and what each is there for.

    Attributes:
        exprs: The expressions. A function is named by its index in this list.
        members: For each observable, all its functions. The products behind its covariances come last.
        moments: For each observable, the function of each of its moments.
        products: For each function that is such a product, its x and y.
        derivatives: For a Hessian, the function that is the derivative of another, by
            (function, parameter) or (function, parameter, parameter). Those that are 0 are left out.
        latches: For each observable, the functions that say whether its waits are over.
        bins: The indicator of each value of a distribution.
        values: The program that works all of them out.
    """

    def __init__(
        self,
        network: Network,
        observables: Sequence[Observable],
        hessian_parameters: Sequence[Parameter] = (),
        distribution: Observable | None = None,
        support: Sequence[int] = (),
    ) -> None:
        """`support` lists the values of `distribution` that get a bin."""
        self._observables = observables
        self.exprs: list[Expr] = []
        self._places: dict[Expr, int] = {}
        self.products: dict[int, tuple[int, int]] = {}
        self.moments = [tuple(map(self._add_moment, observable.moments)) for observable in observables]
        self.members = list(map(self._members, self.moments))
        self.derivatives = self._add_derivatives(hessian_parameters)
        self.latches = [
            [self._add(latch) for each in observable.arguments for latch in latches_of_waits(network, each)]
            for observable in observables
        ]
        self.bins: list[int] = []
        if distribution is not None:
            self.bins = list(range(len(self), len(self) + len(support)))
            self.exprs += [equal(distribution.arguments[0], number(value)) for value in support]
        self.values = network.compile(self.exprs)
        self._index = SymbolIndex(self.exprs)

    def __len__(self) -> int:
        return len(self.exprs)

    @property
    def uses_time(self) -> bool:
        return TIME in symbols_in_all(self.exprs)

    def holding(self, parameter: Parameter) -> list[int]:
        """The functions in which the parameter stands."""
        return self._index.holding(parameter.tangents)

    def evaluate(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """[function, row], from states [variable, row] that the model has really been in."""
        values = self.values(states, times)
        self.refuse_unless_finite(values)
        return values

    def refuse_unless_finite(self, values: np.ndarray) -> None:
        for observable, members in zip(self._observables, self.members, strict=True):
            if not np.isfinite(values[list(members)].sum()):
                raise GhostsensError(
                    f"The observable '{observable.label}' is not a number (NaN or infinite) in some states "
                    "that the model reaches. Guard it, for instance with a small constant in a denominator."
                )

    def _add(self, expr: Expr) -> int:
        if expr not in self._places:
            self._places[expr] = len(self)
            self.exprs.append(expr)
        return self._places[expr]

    def _add_moment(self, moment: Moment) -> int:
        if len(moment) == 1:
            return self._add(moment[0])
        first, second = moment
        factors = self._add(first), self._add(second)
        for product, known in self.products.items():
            if known == factors:
                return product
        # A product is no observable's mean, so that exact solvers can take it about the means instead.
        self.products[len(self)] = factors
        self.exprs.append(first * second)
        return len(self) - 1

    def _members(self, moments: tuple[int, ...]) -> tuple[int, ...]:
        means = [factor for each in moments for factor in self.products.get(each, (each,))]
        return (*dict.fromkeys(means), *(each for each in moments if each in self.products))

    def _add_derivatives(self, parameters: Sequence[Parameter]) -> dict[tuple[int, ...], int]:
        count = len(parameters)
        orders: list[tuple[int, ...]] = [(a,) for a in range(count)]
        orders += [(a, b) for a in range(count) for b in range(a, count)]
        derivatives = {}
        for function in sorted({members[0] for members in self.members}):
            for order in orders:
                expr = self.exprs[function]
                for index in order:
                    expr = parameters[index].derivative(expr) * number(parameters[index].scale)
                if expr != ZERO:
                    derivatives[function, *order] = self._add(expr)
        return derivatives


class DirectSlopes:
    """df/dln k at a fixed state, for a function such as g*X that has a parameter in it."""

    def __init__(self, network: Network, functions: Functions, parameters: Sequence[Parameter]) -> None:
        slopes = {}
        for index, parameter in enumerate(parameters):
            for function in functions.holding(parameter):
                slope = parameter.derivative(functions.exprs[function])
                slopes[function, index] = slope * number(parameter.scale)
        self.values = network.compile(list(slopes.values()))  # one for each of the `cells`
        self.cells = tuple(np.array(list(slopes), dtype=int).reshape(-1, 2).T)  # functions, and parameters
        self.present = np.zeros((len(functions), len(parameters)), dtype=bool)  # [function, parameter]
        self.present[self.cells] = True

    def summed(self, states: np.ndarray, times: np.ndarray | float, shares: np.ndarray) -> np.ndarray:
        """[function, parameter]: the sum over states [variable, row], each times its share."""
        sums = np.zeros(self.present.shape)
        sums[self.cells] = self.values(states, times) @ shares
        return sums


class Links:
    """Found from the structure of the network alone. A part of the state is named by its position.

    Attributes:
        observed: The parts of the state that any function holds.
        upstream: For each function, the parts of the state that it holds and all that can affect those.
        relevant: What is upstream of any function.
        groups: The functions, by what is upstream of them.
        varying: [function]: whether it can change at all.
        feeds: [channel, function]: whether the channel changes anything upstream of the function.
    """

    def __init__(self, network: Network, influence: Influence, functions: Sequence[Expr]) -> None:
        self._network = network
        self._influence = influence
        held = [network.positions_in(function) for function in functions]
        self.observed = frozenset[int]().union(*held)
        self.upstream = [influence.upstream(positions) for positions in held]
        self.relevant = frozenset[int]().union(*self.upstream)
        self.varying = np.array([bool(positions & influence.changing) for positions in held])

        self.groups: dict[frozenset[int], list[int]] = {}
        for function, upstream in enumerate(self.upstream):
            self.groups.setdefault(upstream, []).append(function)

        self.feeds = np.zeros((len(network.channels), len(functions)), dtype=bool)
        for upstream, members in self.groups.items():
            self.feeds[:, members] = network.stoichiometry[:, sorted(upstream)].any(axis=1, keepdims=True)

    def downstream_of(self, positions: set[int]) -> np.ndarray:
        """[function]: whether any of these parts of the state is upstream of it."""
        return np.array([bool(positions & upstream) for upstream in self.upstream])

    @cached_property
    def relevant_steps(self) -> np.ndarray:
        """[channel, variable]: what the channels that can fire do to the relevant parts of the state."""
        stoichiometry = self._network.stoichiometry
        cells = np.ix_(sorted(self._influence.live_channels), sorted(self.relevant))
        steps = np.zeros_like(stoichiometry)
        steps[cells] = stoichiometry[cells]
        return steps
