"""Totals that the rate equations conserve, and single firings do not.

A model may move a species by one reaction that loses it and another, with the same law, that gains it. As
two independent chance events, those let the total wander off in every run.
"""

from collections import defaultdict
from functools import lru_cache

import numpy as np
import sympy as sp

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed
from ghostsens.model import algebra as al
from ghostsens.model.algebra import Expr
from ghostsens.model.network import Channel, Network

_ZERO = 1e-7  # beside numbers near 1
_MOST_TRIED = 16  # of the reactions that share a term; each takes a linear program


def notes_on_drifting_totals(written: Network) -> tuple[Note, ...]:
    """`written` has one channel for each reaction, with its law as the file has it."""
    rates = set(written.parameters) - _conversion_factors(written.channels, frozenset(written.parameters))
    sizes = {name: value for name, value in written.constants.items() if name not in rates}
    found = _drifting_total(written.channels, len(written.species), tuple(sizes.items()))
    if found is None:
        return ()
    positions, reactions = found
    text = (
        f"the rate equations conserve a total of {listed(written.ids_at(positions))}, but the reactions "
        f"{listed(reactions)} take from it and add to it separately. So it drifts in every run, which adds "
        "noise that the model may not mean. If they are one step, write them as one reaction."
    )
    return (Note(Topic.LAWS, text, warning=True),)


@lru_cache(maxsize=4)
def _conversion_factors(channels: tuple[Channel, ...], parameters: frozenset[str]) -> set[str]:
    """The parameters by which a gain from nothing differs from a loss with its rate, as by a ratio of
    volumes."""
    losses = defaultdict(list)
    gains = []
    for channel in channels:
        states = frozenset(al.states_in(channel.law))
        own = parameters.intersection(symbol.name for symbol in al.symbols_in(channel.law) - states)
        if all(step < 0 for _, step in channel.change):
            losses[states].append(own)
        elif all(step > 0 for _, step in channel.change):
            gains.append((states, own))
    return {name for states, gain in gains for loss in losses[states] if gain & loss for name in gain ^ loss}


@lru_cache(maxsize=4)  # other values of the parameters leave it as it is
def _drifting_total(
    channels: tuple[Channel, ...], species: int, sizes: tuple[tuple[str, float], ...]
) -> tuple[list[int], list[str]] | None:
    """The species of one, and the reactions that change it."""
    terms = _terms(channels, {al.constant_symbol(name): al.number(value) for name, value in sizes})
    sharing = sorted({index for own in terms if len(own) > 1 for index in own})
    if not sharing:
        return None
    steps = np.zeros((len(channels), species))
    for index, channel in enumerate(channels):
        for position, step in channel.change:
            steps[index, position] = step
    # A total is conserved by the rate equations if no term of a law changes it.
    by_term = np.array(
        [np.array([*own.values()]) / max(map(abs, own.values())) @ steps[[*own]] for own in terms]
    )
    cancelling = [
        index
        for own, net in zip(terms, by_term, strict=True)
        if len(own) > 1 and net.min() < 0
        for index in own
    ]
    if not cancelling or np.linalg.matrix_rank(by_term) >= np.linalg.matrix_rank(np.vstack([by_term, steps])):
        return None

    from scipy.optimize import linprog  # it is slow to import, and seldom needed

    for index in list(dict.fromkeys(cancelling))[:_MOST_TRIED]:
        constraints = np.vstack([by_term, steps[index]])
        total = linprog(np.ones(species), A_eq=constraints, b_eq=np.append(np.zeros(len(by_term)), 1)).x
        # A single species that is born and dies at one rate is meant to drift.
        if total is not None and (members := np.flatnonzero(total > _ZERO * total.max())).size > 1:
            changing = np.flatnonzero(np.abs(steps @ total) > _ZERO)
            return members.tolist(), [channels[each].reaction for each in changing]
    return None


def _terms(channels: tuple[Channel, ...], sizes: dict[Expr, Expr]) -> list[dict[int, float]]:
    """For each term that the laws are sums of, its coefficient in each channel that has it."""
    found: dict[Expr, dict[int, float]] = defaultdict(dict)
    for index, channel in enumerate(channels):
        coefficient, rest = al.substitute(channel.law, sizes).as_coeff_Mul()
        for part in sp.Add.make_args(rest):
            share, term = part.as_coeff_Mul()
            if weight := al.as_float(coefficient * share):
                found[term][index] = weight
    return [own for own in found.values() if np.isfinite(list(own.values())).all()]
