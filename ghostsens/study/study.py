"""A question about a network, in the form that every method works on."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import Question
from ghostsens.core.tolerances import ROUNDING
from ghostsens.model.algebra import ZERO, Above, AtLeast, Floor, nodes_in, substitute
from ghostsens.model.influence import Influence
from ghostsens.model.network import Network
from ghostsens.model.observables import Observable, parse_observable, with_paths
from ghostsens.model.parameters import notes_on_left_out, select_parameters, with_parameters
from ghostsens.model.rewrites.paths import notes_on_paths, recorded_positions, recording_events, until_decided
from ghostsens.study.functions import DirectSlopes, Functions, Links

# A pilot is short, so a distribution gets bins beyond what that saw: an eighth of its range to each side.
_RANGE_OVER_MARGIN = 8
_MANY_STILL_WAITING = 0.05  # as a share of the runs; a mean wait is then over a tenth too short
_NOTHING_CHANGES = (
    "No species of the model can change. Check its reactants, products, and boundary and constant marks."
)


class Study:
    """What is asked, with names resolved to expressions. It says nothing of how to get the answer.

    Attributes:
        question: As the user put it.
        times: Those of interest; for the steady state, infinity alone. They count from the start of a run.
        shown_times: The same as the user counts them, from the end of any lead into the steady state.
        network_as_loaded: The model that it was given.
        network: The model, with whatever it needs to carry the derivatives by the parameters.
        influence: What can affect what in that network, up to the last time.
        parameters, observables: The columns and the rows of the answer.
        distribution, support: The observable whose distribution is wanted, and the values that have a bin.
        functions: The functions of the state that the observables are made from.
        links: What is upstream of each of those.
    """

    def __init__(
        self, network: Network, question: Question, support: Sequence[int] = (), has_parameters: bool = True
    ) -> None:
        if not network.state:
            raise GhostsensError(_NOTHING_CHANGES)
        self.network_as_loaded = network
        self.question = question
        self.shown_times = np.array(question.times or [math.inf])
        self.times = network.lead + self.shown_times
        # A path may hold a reaction's rate, with its factor, and may itself need derivatives.
        network, names = with_parameters(network, question.parameters) if has_parameters else (network, {})
        network = with_paths(network, question.named, question.steady)
        self.network, self.parameters = select_parameters(network, list(names)) if names else (network, ())
        self.influence = Influence(self.network, self.horizon)
        self.observables = [
            parse_observable(text, self.network, question.steady) for text in self._observed()
        ]
        self.distribution = self._distribution()
        self.support = tuple(support)
        in_hessian = self.parameters if question.hessian else ()
        self.functions = Functions(
            self.network, self.observables, in_hessian, self.distribution, self.support
        )
        if question.steady and self.functions.uses_time:
            raise GhostsensError("An observable that depends on time has no steady state. Use `transient`.")
        if question.mean_field and recording_events(self.network):
            raise GhostsensError(
                "The rate equations have no chance of reaching anything, so reached(), wait(), cycles() and "
                "peaks have no mean field. Leave out --mean-field."
            )
        self.links = Links(self.network, self.influence, self.functions.exprs)

    @property
    def horizon(self) -> float:
        """The last time of interest."""
        return float(self.times[-1])

    @property
    def cell_shape(self) -> tuple[int, int]:
        """Of an array [function, parameter]."""
        return len(self.functions), len(self.parameters)

    @cached_property
    def direct_slopes(self) -> DirectSlopes:
        return DirectSlopes(self.network, self.functions, self.parameters)

    @property
    def asks_for_a_chance(self) -> np.ndarray:
        """[function]: whether it has a step in the state, which the rate equations know nothing of."""
        network = self.network
        # The time of a peak has one, but is a time like any other. Its noise is not that of a crossing.
        times = {value: ZERO for (kind, *_), value in network.paths.items() if kind == "peak_time"}
        steps = [
            nodes_in(
                expr if index in self.functions.products else substitute(expr, times), Above, AtLeast, Floor
            )
            for index, expr in enumerate(self.functions.exprs)
        ]
        return np.array([bool(network.positions_in(*own)) for own in steps])

    @property
    def notes(self) -> list[Note]:
        """On how the question was understood."""
        left_out = [] if self.question.parameters else notes_on_left_out(self.network, self.parameters)
        return [*notes_on_paths(self.network), *left_out]

    def notes_on_waits(self, means: np.ndarray) -> list[Note]:
        """`means` are those of the functions, [time, function]."""
        notes = []
        for observable, latches in zip(self.observables, self.functions.latches, strict=True):
            if (waiting := 1 - means[-1, latches].min(initial=1)) > _MANY_STILL_WAITING:
                text = (
                    f"In {waiting:.0%} of the runs, the condition in '{observable.label}' was never met by "
                    f"time {self.shown_times[-1]:g}. They count as having waited until then, so the true "
                    "wait is longer. Ask for a later time, and observe reached() beside it."
                )
                notes.append(Note(Topic.ROWS, text))
        return notes

    def observable_index(self, label: str) -> int:
        return [observable.label for observable in self.observables].index(label)

    def with_constants(self, values: Mapping[str, float]) -> "Study":
        """The same question, with the same bins, at other values of some parameters."""
        question = replace(self.question, parameters=tuple(each.label for each in self.parameters))
        return Study(self.network.with_constants(values), question, self.support)

    def until_decided(self) -> "Study":
        """The same, with runs that stop firing once nothing can change their observables."""
        # Otherwise each observable would come to depend on what is upstream of the others.
        are_alike = (
            len({upstream - recorded_positions(self.network) for upstream in self.links.upstream}) == 1
        )
        network = until_decided(self.network, self.functions.exprs)
        if network is self.network or self.distribution or not are_alike:
            return self
        study = copy(self)
        study.network = network
        study.influence = Influence(network, self.horizon)
        study.links = Links(network, study.influence, self.functions.exprs)
        return study

    def with_support(self, states: np.ndarray, times: np.ndarray | float = 0.0) -> "Study":
        """The study with a bin for each value that the distribution has in or near some states.

        The states are [variable, row]. A study with no distribution, or with its bins, comes back as it is.
        """
        if self.distribution is None or self.support:
            return self
        label = self.distribution.label
        values = self.network.compile(self.distribution.arguments)(states, times)[0]
        if not np.isfinite(values).all() or np.abs(values - np.round(values)).max() > ROUNDING:
            raise GhostsensError(
                f"'{label}' is not always a whole number. Ask for the distribution of floor({label})."
            )

        low = round(values.min())
        high = round(values.max())
        if high - low > limits.DISTRIBUTION_VALUES:
            raise GhostsensError(
                f"'{label}' takes more than {limits.DISTRIBUTION_VALUES:,} values. Bin it, as in "
                f"floor(({label})/100)."
            )
        margin = (high - low) // _RANGE_OVER_MARGIN
        first = low - margin if low < 0 else max(low - margin, 0)
        return Study(self.network_as_loaded, self.question, range(first, high + margin + 1))

    def _observed(self) -> list[str]:
        """All that the question names. If it names nothing, the species that can change."""
        if self.question.named:
            return self.question.named

        network = self.network
        names = network.ids_at(network.moved | self.influence.assigned | network.flowing)
        species = [name for name in names if name in network.particles_per_unit]
        species = species or [name for name in network.ids_at(network.flowing) if name in network.quantities]
        if not species:
            raise GhostsensError(_NOTHING_CHANGES)
        return species

    def _distribution(self) -> Observable | None:
        if not self.question.distribution:
            return None
        distribution = parse_observable(self.question.distribution, self.network, self.question.steady)
        if distribution.is_over_all_time:
            raise GhostsensError(
                f"In a steady state, '{distribution.label}' has no noise, and so no distribution. Use "
                "`transient --start steady`."
            )
        if not distribution.is_a_mean:
            raise GhostsensError(
                "--distribution takes an expression of the state, such as U-V, not a statistic."
            )
        return distribution
