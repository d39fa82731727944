"""The twin of a study's network, on a simulator."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ghostsens.engines.simulator import Simulator
from ghostsens.estimators.coupled.perturbation import SMALL, Perturbation
from ghostsens.model.algebra import ZERO, Larger, constant_symbol
from ghostsens.model.network import Network
from ghostsens.model.program import Program
from ghostsens.model.twin import Twin
from ghostsens.study.study import Study

_SPEED = " speed"  # a factor on all rates; no id has a space

_MOST_WATCHED_SLOPES = 20_000  # each is summed in every block


@lru_cache(maxsize=2)
def watched_species(study: Study) -> list[int]:
    """Those upstream of an observable, and none themselves. Pairs follow them to see if a step is small."""
    network = study.network
    upstream = sorted(study.links.relevant & study.influence.changing)
    observed = set(study.functions.exprs)
    species = [
        each for each in upstream if each < len(network.species) and network.symbols[each] not in observed
    ]
    return species[: _MOST_WATCHED_SLOPES // (len(study.times) * len(study.parameters))]


@dataclass(frozen=True, eq=False)
class TwinEngine:
    study: Study
    twin: Twin
    functions: Program  # the study's and then the `watched_species`, on the state of one copy
    simulator: Simulator

    @cached_property
    def propensities(self) -> Program:
        """Of all of the study's channels, on the state of one copy."""
        return self.twin.compile(
            [Larger(channel.propensity, ZERO) for channel in self.twin.original.channels]
        )

    @property
    def numbers_in_a_row(self) -> int:
        return self.twin.places.size + 2 * (len(self.study.functions) + len(watched_species(self.study)))


class TwinEngines:
    """A twin takes seconds to load or compile, so perturbations share one wherever they can."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._shared: TwinEngine | None = None

    def for_perturbation(self, study: Study, perturbation: Perturbation) -> TwinEngine:
        index = perturbation.parameters[0]
        name = study.parameters[index].name
        if name in study.network.in_stoichiometry:
            shifts = perturbation.values(np.zeros(len(study.parameters)), np.array([SMALL]), np.ones((1, 1)))
            return self._made(study, [{name: shift} for shift in shifts[:, 0, index]])
        if perturbation.phase_speed:
            return self._made(study, [{}, {}], with_speed=True)
        if self._shared is None:
            self._shared = self._made(study, [{}, {}])
        return self._shared

    def _made(self, study: Study, shifts: list[dict[str, float]], with_speed: bool = False) -> TwinEngine:
        # What feeds no observable is left out, but a simulator needs some channel.
        channels = np.flatnonzero(study.links.feeds.any(axis=1)).tolist() or [0]
        rules = tuple(rule for rule in study.network.rate_rules if _is_needed(study, rule[0]))
        network = replace(study.network, rate_rules=rules)
        varied = [parameter.name for parameter in study.parameters]
        if with_speed:
            network = _with_speed(network)
            varied.append(_SPEED)
        twin = Twin(network, varied, channels, shifts)
        functions = twin.compile(
            [*study.functions.exprs, *(network.symbols[each] for each in watched_species(study))]
        )
        return TwinEngine(study, twin, functions, self._simulator.for_pairs(twin))


def _is_needed(study: Study, position: int) -> bool:
    """Whether a twin must follow the rate rule of a variable. It has no use for those of derivatives."""
    network = study.network
    in_triggers = set[int]().union(*(network.positions_in(event.trigger) for event in network.events))
    return position in study.links.relevant | in_triggers | set(network.cycle.clocks if network.cycle else ())


def _with_speed(network: Network) -> Network:
    speed = constant_symbol(_SPEED)
    channels = tuple(channel.times(speed) for channel in network.channels)
    return replace(network.with_constants({_SPEED: 1.0}), channels=channels)
