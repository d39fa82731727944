"""The weights of a path that a study needs, and what is made from them.

See "The weight" and "Other quantities" in docs/method.md.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from ghostsens.core.doubts import Doubt, not_asked, out_of_reach, rows_in_doubt
from ghostsens.core.errors import GhostsensError
from ghostsens.model import weights
from ghostsens.model.algebra import ZERO, Expr, constant_symbol, number, substitute
from ghostsens.model.influence import Influence
from ghostsens.model.parameters import Parameter, hidden_effects, jumps_with, select_parameters
from ghostsens.model.weights import Weights
from ghostsens.study.alarms import Alarms
from ghostsens.study.study import Study

_LARGEST_LOG_RATIO = 100  # its square, and sums of that, stay finite


class PathWeights:
    """Simulators sum `summed` along each path. Estimators correlate functions with the `multipliers`.

    Attributes:
        study: What the weights are for.
        scores: The weight W = d ln P(path) / dln k of each parameter.
        summed: The scores, then the second derivatives of ln P(path) for `pairs`, then the log of the
            likelihood ratio to the values to reweight to.
        pairs: The pairs of parameters (a, b), with a <= b, of a Hessian.
        score_columns, pair_columns: Where those are, among the summed weights and the multipliers alike.
        ratio_column, squared_ratio_column: Where the likelihood ratio and its square are among the
            multipliers. The first is also the place of its log among the summed weights.
        uses: [channel, parameter]: whether the channel's firings count in the parameter's score.
        weighted: [function, parameter]: whether such a channel is upstream of the function.
        connected: [function, parameter]: whether the slope can be anything but 0.
        declined: The cells that get no number, and why.
        alarms: What to watch for in the sampled states.
    """

    def __init__(self, study: Study, cells: np.ndarray | None = None) -> None:
        """`cells`, [observable, parameter], are those to answer; by default all. A parameter that has
        none of them gets no weight and no number."""
        network = study.network
        live = study.influence.live_channels
        parameters = study.parameters
        self.study = study
        if cells is None:
            cells = np.ones((len(study.observables), len(parameters)), dtype=bool)
        self._cells = cells
        self.declined = [*unreached_doubts(study), not_asked(np.logical_not(cells.any(axis=0)))]

        is_declined = rows_in_doubt(self.declined, study.cell_shape)
        scores = [
            {} if is_declined[:, index].all() else weights.score(network, _felt_in(study, each), each)
            for index, each in enumerate(parameters)
        ]
        self.pairs: list[tuple[int, int]] = []
        if study.question.hessian:
            self.pairs = list(combinations_with_replacement(range(len(parameters)), 2))
        curvatures = [weights.curvature(network, live, parameters[a], parameters[b]) for a, b in self.pairs]
        new_values = _values_to_reweight_to(study) if study.question.reweight else {}
        log_ratios = [weights.log_ratio(network, live, new_values)] if new_values else []
        self.scores = Weights.of(network, scores)
        self.summed = Weights.of(network, scores + curvatures + log_ratios)

        self.score_columns = slice(0, len(parameters))
        self.pair_columns = slice(len(parameters), len(parameters) + len(self.pairs))
        self.ratio_column = self.pair_columns.stop
        self.squared_ratio_column = self.ratio_column + 1

        self.uses = np.zeros((len(network.channels), len(parameters)), dtype=bool)
        self.weighted = np.zeros(study.cell_shape, dtype=bool)
        for index, score in enumerate(scores):
            channels = [term.channel for term, coefficient in score.items() if coefficient]
            self.uses[channels, index] = True
            self.weighted[:, index] = study.links.feeds[channels].any(axis=0)
        self.connected = self.weighted | study.direct_slopes.present
        self.alarms = Alarms(study, scores, new_values)

    @property
    def are_scores_alone(self) -> bool:
        return len(self.summed) == len(self.scores)

    def with_support(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> "PathWeights":
        """For the study that `Study.with_support` gives."""
        study = self.study.with_support(states, times)
        return self if study is self.study else PathWeights(study, self._cells)

    def multipliers(self, summed: np.ndarray) -> np.ndarray:
        """From [..., summed weight] to [..., multiplier].

        The multipliers are each W, then Wa Wb + Wab for each pair, then the likelihood ratio and its square.
        """
        scores = summed[..., self.score_columns]
        if self.are_scores_alone:
            return scores
        parts = [scores]
        if self.pairs:
            a, b = np.array(self.pairs).T
            parts.append(scores[..., a] * scores[..., b] + summed[..., self.pair_columns])
        if self.study.question.reweight:
            log_ratio = np.minimum(summed[..., [self.ratio_column]], _LARGEST_LOG_RATIO)
            parts += [np.exp(log_ratio), np.exp(2 * log_ratio)]
        return np.concatenate(parts, axis=-1)

    def terms_of(self, channels: Sequence[int]) -> np.ndarray:
        """The indices of the terms of the scores that belong to some channels."""
        is_chosen = np.zeros(len(self.uses), dtype=bool)
        is_chosen[channels] = True
        return np.flatnonzero(is_chosen[self.scores.channels])


def cannot_reweight(label: str, reason: str) -> GhostsensError:
    return GhostsensError(f"Cannot reweight '{label}': {reason}. Run the model again with --set instead.")


def _values_to_reweight_to(study: Study) -> dict[Expr, float]:
    """The new value of each symbol. Refuses values whose effect no path at hand can show."""
    network, moved = select_parameters(study.network, list(study.question.reweight))
    influence = Influence(network, study.horizon)
    for parameter in moved:
        hidden = hidden_effects(network, influence, parameter, study.question.steady)
        if affected := study.links.relevant.intersection(hidden):
            raise cannot_reweight(parameter.label, hidden[min(affected)])
        if parameter.name not in study.network.constants:
            raise cannot_reweight(
                parameter.label, "it is not among the parameters; name it with --parameter too"
            )
        if parameter.name in network.in_stoichiometry:
            raise cannot_reweight(parameter.label, "it sets a stoichiometry")
        if parameter.acts_through_variables:
            raise cannot_reweight(parameter.label, "an event sets a variable from it")
        if any(map(parameter.stands_in, study.functions.exprs)):
            raise cannot_reweight(parameter.label, "it stands in an observable")

    values = {constant_symbol(each.name): study.question.reweight[each.label] for each in moved}
    as_numbers = {symbol: number(value) for symbol, value in values.items()}
    for channel in network.channels:
        is_idle = study.influence.at_rest(channel.propensity) == ZERO
        if is_idle and study.influence.at_rest(substitute(channel.propensity, as_numbers)) != ZERO:
            raise GhostsensError(
                f"Cannot reweight to a value at which '{channel.label}' fires: it never does now. Use --set."
            )
    return values


def _felt_in(study: Study, parameter: Parameter) -> set[int]:
    """The live channels, less those where the parameter's term is switched off by a 0 that never changes."""
    network, influence = study.network, study.influence
    if study.question.hessian:  # a second derivative may switch it on
        return influence.live_channels
    felt = set()
    for index in influence.live_channels.intersection(network.channels_with(parameter.tangents)):
        law = network.channels[index].propensity
        if not (influence.may_hold_a_zero(law) and influence.at_rest(parameter.derivative(law)) == ZERO):
            felt.add(index)
    return felt


@lru_cache(maxsize=2)
def unreached_cells(study: Study) -> dict[tuple[int, int], str]:
    """For each (function, parameter) that has no number, why not."""
    reasons: dict[tuple[int, int], str] = {}
    for index, parameter in enumerate(study.parameters):
        hidden = hidden_effects(study.network, study.influence, parameter, study.question.steady)
        for upstream, functions in study.links.groups.items() if hidden else ():
            if affected := upstream.intersection(hidden):
                reasons |= {(function, index): hidden[min(affected)] for function in functions}
        for function in study.functions.holding(parameter):
            if jumps_with(study.functions.exprs[function], parameter):
                reasons[function, index] = "it moves a step in the observable"
    return dict(sorted(reasons.items(), key=lambda item: item[0][::-1]))


def unreached_doubts(study: Study) -> list[Doubt]:
    """The same as one doubt for each reason."""
    cells: dict[str, np.ndarray] = {}
    for cell, reason in unreached_cells(study).items():
        cells.setdefault(reason, np.zeros(study.cell_shape, dtype=bool))[cell] = True
    return [
        out_of_reach(rows, f"{reason}. Compare runs with different --set values instead")
        for reason, rows in cells.items()
    ]


def reached_cells(study: Study) -> np.ndarray:
    """[observable, parameter]: False where that leaves an observable without a number."""
    unreached = rows_in_doubt(unreached_doubts(study), study.cell_shape)
    return np.array([~unreached[list(members)].any(axis=0) for members in study.functions.members])
