"""Laws that do not stop when a reactant runs out. See "Rate laws" in docs/models.md."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import sympy as sp

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import each_of, roughly
from ghostsens.model.algebra import ONE, ZERO, Expr, Larger, Smaller, number, substitute
from ghostsens.model.network import Channel, Network
from ghostsens.model.validity import drains

_NOTABLE_SHARE = 0.05  # of a reaction's firings; holding back more moves the means


def with_guards(network: Network, staying_positive: Collection[int]) -> Network:
    """The network in which such laws are 0 without their reactants.

    Args:
        staying_positive: The species that the rate equations do not drive below zero. Any other that runs
            out shows a fault in the model, and is left to be refused.
    """
    needs: list[dict[int, int]] = [{} for _ in network.channels]  # the least count of some species
    for position, indices in drains(network).items():
        for index in indices if position in staying_positive else ():
            needs[index][position] = round(-dict(network.channels[index].change)[position])
    undefined = _undefined_without_reactants(network)
    if not (any(needs) or undefined):
        return network

    channels = []
    for index, channel in enumerate(network.channels):
        propensity = channel.propensity
        least = needs[index]
        if index in undefined:
            reactants = _counted_reactants(network, channel)
            least = dict.fromkeys(reactants, 1) | least
            counts = [network.symbols[position] for position in reactants]
            propensity = substitute(propensity, {count: Larger(count, ONE) for count in counts})
        if least:
            propensity *= sp.Mul(*(_has_enough(network.symbols[i], count) for i, count in least.items()))
            channel = replace(channel, propensity=propensity, unguarded=channel.propensity)
        channels.append(channel)
    return replace(network, channels=tuple(channels))


def _has_enough(count: Expr, least: int) -> Expr:
    """1 or 0, without a comparison, of which COPASI would make a slow event."""
    return Smaller(count if least == 1 else Larger(count - number(least - 1), ZERO), ONE)


def _counted_reactants(network: Network, channel: Channel) -> list[int]:
    return [network.species.index(name) for name, _ in channel.reactants if name in network.species]


def _undefined_without_reactants(network: Network) -> set[int]:
    """The channels whose law is 0/0 without some reactant, and with none or one of all other species."""
    species = len(network.species)
    counts = np.column_stack([1 - np.eye(species), np.zeros(species), np.ones(species)])
    states = np.tile(network.declared_state[:, None], counts.shape[1])
    states[:species] = counts
    is_undefined = np.isnan(network.propensities(states))
    found = set()
    for index, channel in enumerate(network.channels):
        reactants = _counted_reactants(network, channel)
        if reactants and is_undefined[index, [*reactants, species]].any() and not is_undefined[index, -1]:
            found.add(index)
    return found


def notes_on_guards(
    network: Network, states: np.ndarray | None, times: np.ndarray | float = 0.0
) -> list[Note]:
    """How much the guards mattered in some typical states, [variable, state], if there are any."""
    guarded = [index for index, channel in enumerate(network.channels) if channel.unguarded is not None]
    if not guarded:
        return []
    labels = [network.channels[index].label for index in guarded]
    text = f"The law of {each_of(labels)} is not 0 when a reactant has run out, and was taken as 0 then."
    if states is None:
        return [Note(Topic.LAWS, text)]

    as_written = network.compile([Larger(network.channels[index].unguarded, ZERO) for index in guarded])
    wanted = np.nan_to_num(as_written(states, times), posinf=0)
    held_back = np.where(network.propensities(states, times)[guarded] > 0, 0, wanted).sum(axis=1)
    shares = held_back / np.maximum(wanted.sum(axis=1), np.finfo(float).tiny)
    if shares.any():
        worst = labels[int(np.argmax(shares))]
        text += f" That held back {roughly(100 * shares.max())}% of the firings of '{worst}'"
        text += ", and no more of any other." if len(labels) > 1 else "."
    else:
        text += f" In the {states.shape[1]:,} states of the pilot, that held back no firing."
    return [Note(Topic.LAWS, text, warning=bool(shares.max() > _NOTABLE_SHARE))]
