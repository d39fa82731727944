"""The generator of a master equation on a list of states."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse

from ghostsens.model.network import Network
from ghostsens.model.weights import Weights
from ghostsens.solvers.fsp.listing import OUTSIDE, Listing


class StateSpace:
    """Some states, [variable, state], with the rates among them at the time `clock`."""

    def __init__(self, network: Network, listing: Listing, clock: float) -> None:
        self.states = listing.states
        self._listing = listing
        self._clock = clock
        self._rates = network.propensities(self.states, clock)  # [channel, state]

    def __len__(self) -> int:
        return int(self.states.shape[1])

    def generator(self) -> sparse.csc_array:
        """dp/dt = generator @ p. What leaves the box is lost."""
        return self._generator_from(self._rates)

    def generator_slopes(self, scores: Weights) -> list[sparse.csc_array]:
        """The derivative of the generator by the log of each parameter."""
        return [self._generator_from(rate_slopes) for rate_slopes in self._rate_slopes(scores)]

    def _rate_slopes(self, scores: Weights) -> Iterator[np.ndarray]:
        """For each parameter, [channel, state]."""
        terms = scores.rates(self.states, self._clock)  # [term, state]
        for mixing in scores.mixing.T:
            used = mixing != 0
            rate_slopes = np.zeros_like(self._rates)
            rate_slopes[scores.channels[used]] = terms[used] * mixing[used, None]
            yield rate_slopes

    def fluxes(self, scores: Weights) -> np.ndarray:
        """[tally, state, 1 + parameter]: how fast each tally grows, and the derivatives of that."""
        listing = self._listing
        fluxes = np.zeros((len(listing.gains), len(self), 1 + len(scores)))
        for flux, gains in zip(fluxes, listing.gains, strict=True):
            for column, rates in enumerate(chain([self._rates], self._rate_slopes(scores))):
                flows = rates[listing.channels, listing.sources] * listing.chances
                flux[:, column] = np.bincount(listing.sources, flows * gains, len(self))
        return fluxes

    def _generator_from(self, rates: np.ndarray) -> sparse.csc_array:
        """[to state, from state], for these rates, [channel, state]."""
        listing = self._listing
        sources = listing.sources
        targets = listing.targets
        values = rates[listing.channels, sources] * listing.chances
        inside = targets != OUTSIDE
        shape = (len(self), len(self))
        inflow = sparse.coo_array((values[inside], (targets[inside], sources[inside])), shape=shape)
        outflow = np.bincount(sources, values, len(self)).astype(float)
        return sparse.csc_array(inflow - sparse.diags_array(outflow))

    @property
    def leaky(self) -> np.ndarray:
        """The places of the states from which the box can be left, once for each way."""
        return self._listing.sources[self._listing.targets == OUTSIDE]

    def moves(self) -> sparse.coo_array:
        """[state, (channel, state)]: it turns the firings in each state into the change of the
        probabilities."""
        listing = self._listing
        flows = listing.channels.astype(np.int64) * len(self) + listing.sources
        inside = listing.targets != OUTSIDE
        entries = (np.append(listing.targets[inside], listing.sources), np.append(flows[inside], flows))
        values = np.append(listing.chances[inside], -listing.chances)
        return sparse.coo_array((values, entries), shape=(len(self), self._rates.size))

    def leaks(self, probabilities: np.ndarray) -> np.ndarray:
        """The flow out through each face of the box, [low or high, variable], from probabilities [state]."""
        return self.leaks_by(self._rates * np.abs(probabilities))

    def leaks_by(self, firings: np.ndarray) -> np.ndarray:
        """The same from [channel, state]."""
        listing = self._listing
        leaving = listing.targets == OUTSIDE
        flows = firings[listing.channels[leaving], listing.sources[leaving]] * listing.chances[leaving]
        return listing.box.beyond(listing.exits) @ flows
