"""States with their probabilities: a sample in compact form, or the tail states beyond one."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

# Walks turn, since a state can be rare in several species at once.
LEGS = 3
# Thinning keeps a state in proportion to this power of its probability: all orders of magnitude stay.
_THINNING_POWER = 0.2
_THINNING_PASSES = 8  # of handing on excess chances; with more, the number that stay is nearer that wanted
WELL_SAMPLED = 3  # expected samples of a state, from which a fit can do without its estimate
# With many species every state is new, and the tail states must not outweigh the sample.
_MOST_REGRESSION_WEIGHT = 0.02
_MOST_GRID_POINTS_PER_ROW = 8  # repeats are found on a grid of all counts, which must stay cheap


def state_keys(states: np.ndarray) -> np.ndarray:
    """For each of some states, [variable, state], a value that can be sorted and compared."""
    rows = np.ascontiguousarray(states.T) + 0.0  # the sum turns -0.0, whose bytes differ, into 0.0
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class Occupancy:
    """States with their probabilities, at one or more moments. Arrays are [state]."""

    states: np.ndarray  # [variable, state]
    moments: np.ndarray  # the index of the moment that a state belongs to
    probabilities: np.ndarray  # at that moment
    lifetimes: np.ndarray  # how long a visit lasts, if the state is a rare one
    legs: np.ndarray  # how many straight walks it took to get there from the sample

    @classmethod
    def of_runs(cls, states: np.ndarray) -> "Occupancy":
        """From states, [variable, run, moment]."""
        variables, runs, moments = states.shape
        sample = cls(
            states=states.reshape(variables, -1),
            moments=np.tile(np.arange(moments), runs),
            probabilities=np.full(runs * moments, 1 / runs),
            lifetimes=np.zeros(runs * moments),
            legs=np.zeros(runs * moments),
        )
        return sample.without_repeats(np.add)

    @classmethod
    def of_chains(cls, trace: np.ndarray) -> "Occupancy":
        """From a steady state, [variable, chain, row]. It is one moment."""
        states, places = distinct_states(trace.reshape(len(trace), -1))
        shares = np.bincount(places) / len(places)
        zeros = np.zeros(len(shares), dtype=int)
        sample = cls(states=states, moments=zeros, probabilities=shares, lifetimes=zeros, legs=zeros)
        return sample.without_repeats(np.add)

    @classmethod
    def joined(cls, parts: Sequence["Occupancy"]) -> "Occupancy":
        """The states of all parts, one part after another. Repeats stay."""
        arrays = {}
        for field in fields(cls):
            arrays[field.name] = np.concatenate([getattr(part, field.name) for part in parts], axis=-1)
        return cls(**arrays)

    def __len__(self) -> int:
        return len(self.moments)

    def select(self, chosen: np.ndarray) -> "Occupancy":
        """A copy with some of the states, chosen by a mask or by their indices."""
        return Occupancy(
            states=self.states[..., chosen],
            moments=self.moments[chosen],
            probabilities=self.probabilities[chosen],
            lifetimes=self.lifetimes[chosen],
            legs=self.legs[chosen],
        )

    def without_repeats(self, combine: np.ufunc) -> "Occupancy":
        """Each state once at each moment. `combine` makes one probability out of those of its repeats."""
        keys = state_keys(np.vstack([self.states, self.moments]))
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        distinct = self.select(firsts)
        distinct.probabilities[:] = 0
        combine.at(distinct.probabilities, places, self.probabilities)
        return distinct

    def thinned(self, most: int, importance: np.ndarray) -> "Occupancy":
        """About `most` states, picked by importance. Those that stay stand in for the others."""
        if len(self) <= most:
            return self
        chances = importance * most / importance.sum()
        for _ in range(_THINNING_PASSES):  # what is certain to stay leaves its excess to the rest
            certain = chances >= 1
            room = max(most - certain.sum(), 1)
            chances = np.where(certain, 1.0, importance * room / importance[~certain].sum())
        chances = np.minimum(chances, 1.0)
        # Systematic sampling needs no random numbers: a state stays where the rounded running sum goes up.
        picked_so_far = np.floor(np.cumsum(chances) + 0.5)
        picked = np.diff(picked_so_far, prepend=0) > 0
        kept = self.select(picked)
        kept.probabilities[:] /= chances[picked]
        return kept

    def thinned_evenly(self, most: int, favour: np.ndarray | float = 1.0) -> "Occupancy":
        """About `most` states, from all orders of magnitude of probability."""
        return self.thinned(most, (favour * self.probabilities) ** _THINNING_POWER)

    def regression_weights(self, samples: int) -> np.ndarray:
        """Weights for tail states in a fit beside so many samples at each moment, which weigh 1 together.

        A state that is too rare for the sample counts for more than its probability. That moves the misfit
        to states which a run does see, and so into its error bar. The last leg is left out, so that it
        shows what the fit does just beyond its data.
        """
        fitted = (self.probabilities * samples < WELL_SAMPLED) & (self.legs < LEGS)
        weights = np.sqrt(self.probabilities / samples) * fitted
        totals = np.bincount(self.moments, weights)[self.moments]
        return weights * _MOST_REGRESSION_WEIGHT / np.maximum(totals, _MOST_REGRESSION_WEIGHT)


def distinct_states(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drops the repeats from some states, [variable, row], where that is cheap, as it is for a small model.

    Returns:
        The states that are left, [variable, state], and the index among them of each row.
    """
    rows = states.shape[1]
    low = states.min(axis=1)
    sizes = states.max(axis=1) - low + 1
    is_too_wide = np.log(sizes).sum() > np.log(_MOST_GRID_POINTS_PER_ROW * rows)
    if is_too_wide or (states != np.floor(states)).any():
        return states, np.arange(rows)

    grid_shape = sizes.astype(np.intp)
    offsets = (states - low[:, None]).astype(np.intp)
    points = np.ravel_multi_index(tuple(offsets), grid_shape)  # [row]
    seen = np.bincount(points) > 0  # [grid point]
    distinct = np.array(np.unravel_index(np.flatnonzero(seen), grid_shape)) + low[:, None]
    state_of_point = np.cumsum(seen) - 1
    return distinct, state_of_point[points]
