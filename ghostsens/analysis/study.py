"""A question about a network, in the form that estimators work on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from .. import limits
from ..errors import GhostsensError
from ..model import weights as path
from ..model.algebra import TIME, ZERO, Expr, constant_symbol, equal, number, substitute
from ..model.influence import Influence
from ..model.network import Network
from ..model.observables import Observable, parse_observable
from ..model.parameters import blind_spots, jumps_with, select_parameters
from .alarms import alarms_for


@dataclass(frozen=True)
class Question:
    observe: Sequence[str] | None = None
    parameters: Sequence[str] | None = None
    plain: bool = False
    distribution: str | None = None
    gain: tuple[str, str] | None = None
    hessian: bool = False
    fisher: bool = False
    reweight: Mapping[str, float] = field(default_factory=dict)
    mean_field: bool = False

    @property
    def needs_exact_weights(self) -> bool:
        """Noise in a weight averages out of a covariance, but not out of a square or an exponential."""
        return self.hessian or self.fisher or bool(self.reweight)


class Study:
    """Estimators work on `functions` of the state; each observable is a statistic of a few of them.

    The weights are one score for each parameter, then the second derivatives for `pairs` of parameters,
    then the log-likelihood ratio for reweighting.
    """

    def __init__(
        self, network: Network, question: Question, horizon: float = math.inf, support: Sequence[int] = ()
    ) -> None:
        """`horizon` is the last time of interest, infinite for the steady state. `support` lists the values
        whose probabilities make up the distribution."""
        self.question, self.horizon, self.support = question, horizon, tuple(support)
        self._given = network
        network, self.parameters = select_parameters(network, question.parameters)
        self.network, self.influence = network, Influence(network, horizon)
        self.observables = [parse_observable(text, network) for text in self._observed()]
        self.distribution = (
            parse_observable(question.distribution, network) if question.distribution else None
        )
        if self.distribution and self.distribution.statistic != "mean":
            raise GhostsensError(
                "--distribution takes an expression of the state, such as U-V, not a statistic."
            )

        self.functions: list[Expr] = []
        self.products: dict[int, tuple[int, int]] = {}  # the function x y behind a statistic: x and y
        self.members = [self._functions_of(observable) for observable in self.observables]
        self.pairs = list(combinations_with_replacement(range(len(self.parameters)), 2)) * question.hessian
        self.explicit = self._explicit_derivatives() if question.hessian else {}
        expression = self.distribution.arguments[0] if self.distribution else ZERO
        self.bins = list(range(len(self.functions), len(self.functions) + len(self.support)))
        self.functions += [equal(expression, number(value)) for value in self.support]
        if math.isinf(horizon) and any(TIME in f.free_symbols for f in self.functions):
            raise GhostsensError("An observable that depends on time has no steady state. Use `transient`.")
        self.upstream = [self.influence.upstream(network.positions_in(f)) for f in self.functions]
        self.relevant = frozenset[int]().union(*self.upstream)
        self.varying = np.array(
            [bool(network.positions_in(f) & self.influence.changing) for f in self.functions]
        )
        self.values = network.compile(self.functions)
        self._find_blind_rows()
        self._build_weights()

    def _observed(self) -> list[str]:
        question, network = self.question, self.network
        named = [*(question.observe or ()), *(question.gain or ()), *filter(None, [question.distribution])]
        moving = {position for channel in network.channels for position, _ in channel.change}
        moving |= self.influence.assigned
        default = [
            name for i, name in enumerate(network.state) if i in moving and name in network.particles_per_unit
        ]
        if not (named or default):
            raise GhostsensError("No species of the model can change. Check its boundary and constant marks.")
        return list(dict.fromkeys(named or default))

    def _function(self, expr: Expr) -> int:
        for index, function in enumerate(self.functions):
            if function == expr and index not in self.products:
                return index
        self.functions.append(expr)
        return len(self.functions) - 1

    def _functions_of(self, observable: Observable) -> tuple[int, ...]:
        first, second = observable.arguments[0], observable.arguments[-1]
        factors = self._function(first), self._function(second)
        if observable.statistic == "mean":
            return factors[:1]
        # A product is no observable's mean, so that exact solvers can take it about the means instead.
        if factors not in self.products.values():
            self.products[len(self.functions)] = factors
            self.functions.append(first * second)
        return (*factors, next(index for index, pair in self.products.items() if pair == factors))

    def _explicit_derivatives(self) -> dict[tuple[int, ...], int]:
        """For Hessians: the functions that are derivatives of (function, parameter[, parameter])."""
        found: dict[tuple[int, ...], int] = {}
        for index in {members[0] for members in self.members}:
            for a, b in [(a, None) for a in range(len(self.parameters))] + list(self.pairs):
                expr = self.functions[index]
                for p in [self.parameters[i] for i in (a, b) if i is not None]:
                    expr = p.derivative(expr) * number(p.scale)
                if expr != ZERO:
                    found[(index, a) if b is None else (index, a, b)] = self._function(expr)
        return found

    def _find_blind_rows(self) -> None:
        """`blind` says why a (function, parameter) has no number."""
        self.blind: dict[tuple[int, int], str] = {}
        for p, parameter in enumerate(self.parameters):
            spots = blind_spots(self.network, self.influence, parameter, math.isinf(self.horizon))
            for f, upstream in enumerate(self.upstream):
                if jumps_with(self.functions[f], parameter):
                    self.blind[f, p] = "it moves a step in the observable"
                elif hidden := sorted(upstream & spots.keys()):
                    self.blind[f, p] = spots[hidden[0]]

    def _build_weights(self) -> None:
        network, live = self.network, self.influence.live_channels
        scores = [
            {}
            if all((f, p) in self.blind for f in range(len(self.functions)))
            else path.score(network, live, parameter)
            for p, parameter in enumerate(self.parameters)
        ]
        others = [
            path.curvature(network, live, self.parameters[a], self.parameters[b]) for a, b in self.pairs
        ]
        moved = self._reweighted_values() if self.question.reweight else {}
        if moved:
            others.append(path.log_ratio(network, live, moved))
        self.scores = path.Weights.of(network, scores)
        self.weights = path.Weights.of(network, scores + others)

        # feeds[channel, function]: whether the channel changes anything upstream of the function
        self.feeds = np.array(
            [[any(p in up for p, _ in c.change) for up in self.upstream] for c in network.channels],
            dtype=bool,
        )
        slopes = {
            (f, p): parameter.derivative(function) * number(parameter.scale)
            for f, function in enumerate(self.functions)
            for p, parameter in enumerate(self.parameters)
            if parameter.stands_in(function)
        }
        self.slope_rows = np.array(list(slopes), dtype=int).reshape(-1, 2).T
        self.slopes = network.compile(list(slopes.values()))
        self.uses = np.zeros((len(network.channels), len(self.parameters)), dtype=bool)
        np.logical_or.at(self.uses, self.scores.channels, self.scores.mixing != 0)
        self.weighted = self.feeds.T.astype(float) @ self.uses > 0  # [function, parameter]
        self.connected = self.weighted.copy()
        self.connected[*self.slope_rows] = True

        self.watched = alarms_for(network, self.parameters, scores, moved)
        self.alarms = network.compile([alarm.condition for alarm in self.watched])

    def _reweighted_values(self) -> dict[Expr, float]:
        network, moved = select_parameters(self.network, list(self.question.reweight))
        values = {constant_symbol(p.name): self.question.reweight[p.label] for p in moved}
        for parameter in moved:
            spots = blind_spots(
                network, Influence(network, self.horizon), parameter, math.isinf(self.horizon)
            )
            reasons = [spots[position] for up in self.upstream for position in up & spots.keys()]
            if parameter.name not in self.network.constants:
                reasons.append("it is not among the parameters; name it with --parameter too")
            if parameter.name in network.in_stoichiometry:
                reasons.append("it sets a stoichiometry")
            if len(parameter.seeds) > 1:
                reasons.append("an event sets a variable from it")
            if any(parameter.stands_in(function) for function in self.functions):
                reasons.append("it stands in an observable")
            if reasons:
                raise GhostsensError(
                    f"Cannot reweight '{parameter.label}': {reasons[0]}. Run the model again with --set "
                    "instead."
                )
        for channel in network.channels:
            law = channel.propensity
            if (
                self.influence.at_rest(law) == ZERO
                and self.influence.at_rest(substitute(law, {s: number(v) for s, v in values.items()})) != ZERO
            ):
                raise GhostsensError(
                    f"Cannot reweight to a value at which '{channel.label}' fires: it never does now. "
                    "Use --set."
                )
        return values

    def multipliers(self, weights: np.ndarray) -> np.ndarray:
        """What to correlate with a function, along the last axis: the scores, then the terms of the
        Hessian, then the likelihood ratio and its square."""
        count = len(self.parameters)
        parts = [weights[..., :count]]
        if self.pairs:
            a, b = np.array(self.pairs).T
            parts.append(weights[..., a] * weights[..., b] + weights[..., count : count + len(a)])
        if self.question.reweight:
            parts.append(np.exp(np.minimum(weights[..., -1:], 100) * [1, 2]))
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]

    def evaluate(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> np.ndarray:
        """The functions, [function, row]."""
        values = self.values(states, times)
        for observable, members in zip(self.observables, self.members, strict=True):
            if not np.isfinite(values[list(members)].sum()):
                raise GhostsensError(
                    f"The observable '{observable.label}' is not a number (NaN or infinite) in some states "
                    "that the model reaches. Guard it, for instance with a small constant in a denominator."
                )
        return values

    def with_support(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> "Study":
        """The study with a bin for each value of the distribution's expression in or near these states."""
        if self.distribution is None:
            return self
        values = self.network.compile(self.distribution.arguments)(states, times)[0]
        label = self.distribution.label
        if not np.isfinite(values).all() or np.abs(values - np.round(values)).max() > 1e-9:
            raise GhostsensError(
                f"'{label}' is not always a whole number. Ask for the distribution of floor({label})."
            )
        low, high = round(values.min()), round(values.max())
        if high - low > limits.DISTRIBUTION_VALUES:
            raise GhostsensError(
                f"'{label}' takes more than {limits.DISTRIBUTION_VALUES:,} values. Bin it, as in "
                f"floor(({label})/100)."
            )
        margin = (high - low) // 8
        support = range(max(low - margin, 0) if low >= 0 else low - margin, high + margin + 1)
        return Study(self._given, self.question, self.horizon, support)

    @cached_property
    def relevant_steps(self) -> np.ndarray:
        """[channel, variable]: what the channels that can fire do to all that is upstream of a function."""
        steps = np.zeros_like(self.network.stoichiometry)
        cells = np.ix_(sorted(self.influence.live_channels), sorted(self.relevant))
        steps[cells] = self.network.stoichiometry[cells]
        return steps

    @property
    def groups(self) -> dict[frozenset[int], list[int]]:
        """The functions, by the parts of the state that are upstream of them."""
        groups: dict[frozenset[int], list[int]] = {}
        for index, upstream in enumerate(self.upstream):
            groups.setdefault(upstream, []).append(index)
        return groups
