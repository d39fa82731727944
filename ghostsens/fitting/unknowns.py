"""What a fit varies: the logs of some parameters, and of the chance that a molecule is detected."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import Fitting
from ghostsens.core.wording import suggest
from ghostsens.fitting.data import Data
from ghostsens.model.names import matches
from ghostsens.model.network import Network
from ghostsens.model.parameters import select_parameters

EFFICIENCY = "efficiency"
_FIRST_EFFICIENCY = 0.7
_WIDEST = math.log(1e6)  # to either side of the start, where no range is given
_SPREAD_OF_STARTS = math.log(4)


@dataclass(frozen=True, eq=False, kw_only=True)
class Unknowns:
    """A point is an array with the log of the size of each. The model's own come first."""

    labels: tuple[str, ...]
    of_the_model: tuple[str, ...]
    start: np.ndarray  # a point, as are the next three
    low: np.ndarray
    high: np.ndarray
    signs: np.ndarray
    has_a_range: np.ndarray  # [unknown]
    efficiencies: Mapping[str, float]  # those that are given, by what is measured

    def __len__(self) -> int:
        return len(self.labels)

    def values(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(self.signs * np.exp(point))

    def in_the_model(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.of_the_model, self.values(point).tolist(), strict=False))

    def efficiency(self, measured: str, point: np.ndarray) -> tuple[float, int | None]:
        """Its value, and its place in a point if it is fitted."""
        for label in (f"{EFFICIENCY}.{measured}", EFFICIENCY):
            if label in self.labels[len(self.of_the_model) :]:
                place = self.labels.index(label)
                return min(math.exp(point[place]), 1.0), place
        return self.efficiencies.get(measured, 1.0), None

    def starts(self, count: int, seed: int | None) -> list[np.ndarray]:
        """The model's values, and others that are spread over the ranges or else around those."""
        low = np.where(self.has_a_range, self.low, np.maximum(self.start - _SPREAD_OF_STARTS, self.low))
        high = np.where(self.has_a_range, self.high, np.minimum(self.start + _SPREAD_OF_STARTS, self.high))
        shares = qmc.LatinHypercube(len(self), seed=seed).random(count - 1) if count > 1 else []
        return [self.start, *(low + (high - low) * each for each in shares)]


def unknowns_of(network: Network, typed: Sequence[str], fitting: Fitting, data: Data) -> Unknowns:
    """A parameter with a range is fitted, whether it is `typed` or not."""

    def ids(text: str) -> list[str]:
        return matches(text, network.quantity_ids, network.display_names) or [text]

    for name, value in fitting.efficiency.items():
        if name not in data.measured or not 0 < value <= 1:
            raise GhostsensError(
                f"--efficiency takes a column of counts and a share above 0 and up to 1, as in "
                f"{data.measured[0]}=0.6. {'' if name in data.measured else suggest(name, data.measured)}"
            )
    ranges = {ids(name)[0]: ends for name, ends in fitting.ranges.items()}
    labels = list({ids(name)[0]: name for name in (*fitting.ranges, *typed)}.values())
    labels.sort(key=[*typed, *fitting.ranges].index)
    efficiencies = {EFFICIENCY: min(fitting.efficiency.values(), default=_FIRST_EFFICIENCY)}
    efficiencies |= {
        f"{EFFICIENCY}.{name}": fitting.efficiency.get(name, _FIRST_EFFICIENCY) for name in data.measured
    }
    detected = [name for name in labels if name in efficiencies and ids(name)[0] not in network.quantity_ids]
    own = [name for name in labels if name not in detected]

    values = _values_of(network, own, {ids(name)[0] for group in data.groups for name, _ in group.condition})
    values += [efficiencies[name] for name in detected]
    bounds = []
    for label, value in zip([*own, *detected], values, strict=True):
        if ends := ranges.get(ids(label)[0]):
            low, high = np.log(ends)
            start = math.log(value) if ends[0] <= value <= ends[1] else (low + high) / 2
        elif value:
            start = math.log(abs(value))
            low, high = start - _WIDEST, start + _WIDEST
        else:
            raise GhostsensError(
                f"'{label}' is 0, and a fit works with factors. Give it a --range, or a start with --set."
            )
        if label in detected and low >= (high := min(high, 0.0)):
            raise GhostsensError(f"An efficiency is at most 1. Give '{label}' a --range below that.")
        bounds.append((min(start, high), low, high, 1.0 if ends else math.copysign(1, value), bool(ends)))
    start, low, high, signs, has_a_range = np.array(bounds, dtype=float).reshape(-1, 5).T
    return Unknowns(
        labels=(*own, *detected),
        of_the_model=tuple(own),
        start=start,
        low=low,
        high=high,
        signs=signs,
        has_a_range=has_a_range > 0,
        efficiencies=fitting.efficiency,
    )


def _values_of(network: Network, labels: Sequence[str], conditions: set[str]) -> list[float]:
    network, parameters = select_parameters(network, labels) if labels else (network, ())
    for parameter in parameters:
        label = parameter.label
        sets_a_count = any(
            position < len(network.species) for position in network.starts_with(parameter.tangents)
        )
        if parameter.name in conditions:
            raise GhostsensError(
                f"'{label}' is a column of the data, and so is known. Leave it out of the fit."
            )
        if parameter.name in network.reaction_ids:
            raise GhostsensError(f"'{label}' is a reaction. Name one of its parameters, which `check` lists.")
        if sets_a_count or parameter.name in network.in_stoichiometry:
            raise GhostsensError(
                f"'{label}' sets a whole number of particles, which a fit cannot vary smoothly. Fit the rest "
                "at several values of it, with --set, and compare."
            )
    return [parameter.value for parameter in parameters]
