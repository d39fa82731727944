"""The box of values that the parameters range over, and what each can reach."""

import math
import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.stats import qmc

from ghostsens.model.algebra import Expr, constant_symbol, symbols_in, symbols_in_all
from ghostsens.model.network import Network
from ghostsens.study.study import Study

BINS = 8  # of each range, for the main effects


@dataclass(frozen=True, eq=False)
class Space:
    """Each parameter is log-uniform between its ends. A point is [parameter], in shares of the way."""

    ends: np.ndarray  # [low or high, parameter]

    @classmethod
    def of(cls, study: Study, ranges: Mapping[str, tuple[float, float]]) -> "Space":
        return cls(np.array([ranges[parameter.label] for parameter in study.parameters]).T)

    def __len__(self) -> int:
        return int(self.ends.shape[1])

    def values(self, points: np.ndarray) -> np.ndarray:
        low, high = self.ends
        return np.asarray(low * (high / low) ** points)

    @property
    def bin_middles(self) -> np.ndarray:
        """[bin, parameter], as values."""
        return self.values((np.arange(BINS)[:, None] + 0.5) / BINS)


@lru_cache(maxsize=64)  # scrambling takes as long as some hundreds of short runs
def _scrambled(dimensions: int, seed: int) -> Any:
    return qmc.Sobol(dimensions, seed=seed)


def quasi_random(dimensions: int, seed: int, first: int, count: int) -> np.ndarray:
    """[point, dimension]: a part of one scrambled Sobol sequence."""
    sequence = copy(_scrambled(dimensions, seed)).reset()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # on counts that are no power of 2
        return np.asarray((sequence.fast_forward(first) if first else sequence).random(count))


def reach(study: Study) -> np.ndarray:
    """[observable, parameter]: False where no chain of formulas leads from one to the other, at any
    values."""
    reached = [upstream_symbols(study.network, observable.arguments) for observable in study.observables]
    return np.array([[constant_symbol(each.name) in own for each in study.parameters] for own in reached])


def upstream_symbols(network: Network, exprs: list[Expr]) -> set[Expr]:
    sources = {
        symbol: set(symbols_in(start)) for symbol, start in zip(network.symbols, network.start, strict=True)
    }
    changes = [(channel.moved, [channel.propensity]) for channel in network.channels]
    changes += [
        (each.targets, [each.trigger, each.priority, *each.values_per_volume]) for each in network.events
    ]
    changes += [({position}, [rate]) for position, rate in network.rate_rules]
    for positions, formulas in changes:
        for position in positions:
            sources[network.symbols[position]] |= symbols_in_all(formulas)
    found = set(symbols_in_all(exprs))
    front = found
    while front := {each for symbol in front for each in sources.get(symbol, ())} - found:
        found = found | front
    return found


def where_in(labels: list[str], failed: np.ndarray) -> str:
    """Where some points, [point, parameter], crowd, as a clause that begins with a comma; or nothing."""
    shifts = (failed.mean(axis=0) - 0.5) * math.sqrt(12 * len(failed))  # in errors
    clear = [index for index in np.argsort(-np.abs(shifts))[:2] if abs(shifts[index]) > 3]
    sides = [f"'{labels[index]}' is {'high' if shifts[index] > 0 else 'low'}" for index in clear]
    return f", mostly where {' and '.join(sides)}" if sides else ""
