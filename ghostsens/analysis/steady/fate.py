"""Whether chance decides which steady state a run ends up in.

A few long runs then show one outcome, each with a small error, and nothing of the others. This module tells
such models by their structure.
"""

from collections.abc import Callable

import numpy as np

from ghostsens.analysis.doubts import Cause, Doubt
from ghostsens.analysis.study import Study
from ghostsens.core.errors import listed
from ghostsens.model.algebra import TIME, ZERO, fold, number, substitute
from ghostsens.model.influence import Influence
from ghostsens.model.network import Network
from ghostsens.model.timetable import contested_events
from ghostsens.model.validity import rounding_events

# The error floor: a rarer outcome could not move a printed digit.
_NEGLIGIBLE_CHANCE = 1e-6
# A population of this many dies out by bad luck only if it hardly grows, and a pilot then sees that.
_SAFE_POPULATION = 40
_ROUNDING = 1e-7


def left_to_chance(study: Study, way: Callable[[], np.ndarray], end: np.ndarray, clock: float) -> list[Doubt]:
    """`end` is a state from the steady state, and `clock` a time after all steps. `way` gives a typical
    course from the start to there, [step, variable]; few models need it."""
    later = Influence(study.network, state=end, timed_events=False)
    latched = _latched(study, later, clock)
    founders = _fragile_population(study, later, way, end, clock)
    frozen = [_undetermined(study, later, end, upstream) for upstream in study.links.groups]

    doubts = []
    for (upstream, functions), undetermined in zip(study.links.groups.items(), frozen, strict=True):
        if at_risk := founders & upstream:
            cause = f"{_names(study.network, at_risk)} is at times so scarce that it may die out"
        elif lasting := (latched & upstream) | undetermined:
            cause = f"what happens at the start has a lasting effect on {_names(study.network, lasting)}"
        else:
            continue
        rows = np.isin(np.arange(len(study.functions)), functions)[:, None]
        reason = f"chance decides which steady state a run ends in, since {cause}. Use `transient`"
        doubts.append(Doubt(cause=Cause.NO_STEADY_STATE, rows=rows, reason=reason, withheld=True, final=True))
    return doubts


def _names(network: Network, positions: set[int]) -> str:
    return listed(network.state[position] for position in sorted(positions))


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns v with matrix @ v = 0."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < 1e-9]


def _undetermined(study: Study, later: Influence, end: np.ndarray, upstream: frozenset[int]) -> set[int]:
    """Species in a total that is conserved now that some reactions have stopped, but was not before.

    Its value is whatever those reactions left, unless it follows from the original conservation laws and
    from the counts that have fallen to zero for good.
    """
    network, earlier = study.network, study.influence
    if later.live_channels == earlier.live_channels:
        return set()
    size = len(network.species)
    steps = network.stoichiometry[:, :size]
    identity = np.eye(size)
    extinct = [i for i in range(size) if i not in later.changing and end[i] == 0]
    known = np.column_stack([_null_space(steps[sorted(earlier.live_channels)]), identity[:, extinct]])

    own = [i for i in sorted(upstream) if i < size and i not in later.assigned]
    totals = identity[:, own] @ _null_space(steps[np.ix_(sorted(later.live_channels), own)])
    unknown = _null_space(known.T)
    in_unknown_totals = np.abs(totals @ (totals.T @ unknown)).max(axis=1, initial=0) > _ROUNDING
    return set(np.flatnonzero(in_unknown_totals).tolist())


def _latched(study: Study, later: Influence, clock: float) -> set[int]:
    """What an early event set by chance, and nothing has made forget it since."""
    network, earlier = study.network, study.influence
    moving = {i for i in earlier.changing if i < len(network.species)}
    left_open = [*(network.events[index] for index in contested_events(network)), *rounding_events(network)]
    latched: set[int] = set()
    for event in earlier.events:
        watched = network.positions_in(event.trigger) & moving
        is_past = fold(substitute(event.trigger, {TIME: number(clock)}), network.constants) == ZERO
        if watched & later.changing and not is_past:  # it can fire again, and is judged by how often it does
            continue
        for position, value in event.assignments:
            by_chance = watched or network.positions_in(value) & moving or event in left_open
            if by_chance and position in later.conserved:
                latched.add(position)
    return latched


def _fragile_population(
    study: Study, later: Influence, way: Callable[[], np.ndarray], end: np.ndarray, clock: float
) -> set[int]:
    """Species that only they themselves can make, that are alive at the end, and that pass a bottleneck."""
    network = study.network
    moving = {i for i in study.links.relevant & later.changing if i < len(network.species)}
    typical = end.copy()
    typical[sorted(moving)] += 1
    candidates = _self_made(network, moving, typical, clock)
    fragile: set[int] = set()
    for founder in sorted(i for i in candidates if end[i] > 0):
        population = candidates
        for other in sorted(candidates - {founder}):
            smaller = _self_made(network, population - {other}, typical, clock)
            population = smaller if founder in smaller else population
        members = sorted(population)
        is_conserved = _null_space(network.stoichiometry[:, members]).size > 0
        can_grow = (network.stoichiometry[:, members].sum(axis=1) > 0).any()
        is_a_product = _self_made(network, population - {founder}, typical, clock)
        if is_conserved or is_a_product or not can_grow or population <= fragile:
            continue
        course = way()
        sizes = course[:, members].sum(axis=1)
        # Before an event brings it in, a population is not there to die out.
        bottleneck = course[np.argmin(np.where(np.maximum.accumulate(sizes) > 0, sizes, np.inf))].copy()
        bottleneck[len(network.species) :] = end[len(network.species) :]
        if _chance_of_ruin(network, members, bottleneck, clock) > _NEGLIGIBLE_CHANCE:
            fragile |= population
    return fragile


def _chance_of_ruin(network: Network, members: list[int], state: np.ndarray, clock: float) -> float:
    """Roughly, as for a gambler: the product of loss over gain, at each size up to that in `state`."""
    size = state[members].sum()
    growth = network.stoichiometry[:, members].sum(axis=1)
    if size >= _SAFE_POPULATION or not (growth < 0).any():
        return 0.0
    sizes = np.arange(1, max(round(size), 1) + 1)
    states = np.repeat(state[:, None], len(sizes), axis=1)
    states[members] *= sizes / max(size, 1e-300)
    rates = network.propensities(states, clock)
    gain, loss = rates[growth > 0].sum(axis=0), rates[growth < 0].sum(axis=0)
    return float(np.prod(np.divide(loss, gain, out=np.ones(len(sizes)), where=gain > loss)))


def _self_made(network: Network, species: set[int], typical: np.ndarray, clock: float) -> set[int]:
    """The largest part of some species that nothing can make once all of it is gone."""
    while species:
        state = typical.copy()
        state[sorted(species)] = 0
        firing = network.propensities.at(state, clock) > 0
        made = set(np.flatnonzero((network.stoichiometry[firing] > 0).any(axis=0)).tolist())
        if not made & species:
            break
        species = species - made
    return species
