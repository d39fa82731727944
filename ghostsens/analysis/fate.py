"""Whether chance decides which steady state a run ends up in.

A few long runs then show one outcome, each with a small error, and nothing of the others. This module tells
such models by their structure.
"""

import numpy as np

from ..errors import listed
from ..model.influence import Influence
from ..model.network import Network
from ..model.timetable import contested_events
from ..model.validity import rounding_events
from .estimates import Doubt
from .study import Study

# The error floor: a rarer outcome could not move a printed digit.
_NEGLIGIBLE_CHANCE = 1e-6
# A population of this many dies out by bad luck only if it hardly grows, and a pilot then sees that.
_SAFE_POPULATION = 40
_ROUNDING = 1e-7


def left_to_chance(study: Study, start: np.ndarray, end: np.ndarray, clock: float) -> list[Doubt]:
    """`start` is the initial state, `end` one from the steady state, and `clock` a time after all steps."""
    later = Influence(study.network, state=end, timed_events=False)
    latched = _latched(study, later)
    founders = _fragile_population(study, start, end, clock)
    frozen = [_undetermined(study, later, end, upstream) for upstream in study.groups]

    doubts = []
    for (upstream, functions), undetermined in zip(study.groups.items(), frozen, strict=True):
        if at_risk := founders & upstream:
            cause = f"{_names(study.network, at_risk)} starts with so few particles that it may die out"
        elif lasting := (latched & upstream) | undetermined:
            cause = f"what happens at the start has a lasting effect on {_names(study.network, lasting)}"
        else:
            continue
        rows = np.isin(np.arange(len(study.functions)), functions)[:, None]
        reason = f"chance decides which steady state a run ends in, since {cause}. Use `transient`"
        doubts.append(Doubt(rows, reason, withheld=True, final=True))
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


def _latched(study: Study, later: Influence) -> set[int]:
    """What an early event set by chance, and nothing has made forget it since."""
    network, earlier = study.network, study.influence
    moving = {i for i in earlier.changing if i < len(network.species)}
    left_open = [*(network.events[index] for index in contested_events(network)), *rounding_events(network)]
    latched: set[int] = set()
    for event in earlier.events:
        watched = network.positions_in(event.trigger) & moving
        if watched & later.changing:  # it can fire again, and is judged by how often it does
            continue
        for position, value in event.assignments:
            by_chance = watched or network.positions_in(value) & moving or event in left_open
            if by_chance and position in later.conserved:
                latched.add(position)
    return latched


def _fragile_population(study: Study, start: np.ndarray, end: np.ndarray, clock: float) -> set[int]:
    """Species that only they themselves can make, that are alive at the end, and that start with few."""
    network = study.network
    steps = network.stoichiometry
    rates = network.propensities.at(start, clock)
    moving = {i for i in study.relevant & study.influence.changing if i < len(network.species)}
    few = {i for i in moving - study.influence.assigned if start[i] < _SAFE_POPULATION}
    candidates = _self_made(network, few, end, clock)
    fragile: set[int] = set()
    for founder in sorted(i for i in candidates if start[i] > 0):
        population = candidates
        for other in sorted(candidates - {founder}):
            smaller = _self_made(network, population - {other}, end, clock)
            population = smaller if founder in smaller else population
        members = sorted(population)
        is_conserved = _null_space(steps[:, members]).size > 0
        growth = steps[:, members].sum(axis=1)
        if is_conserved or not (end[members].any() and (growth > 0).any()):
            continue
        # The gambler's ruin, at the rates of the start.
        gain, loss = rates[growth > 0].sum(), rates[growth < 0].sum()
        odds = loss / gain if gain > loss else float((growth < 0).any())
        if odds ** start[members].sum() > _NEGLIGIBLE_CHANCE:
            fragile |= population
    return fragile


def _self_made(network: Network, species: set[int], typical: np.ndarray, clock: float) -> set[int]:
    """The largest part of some species that nothing can make once all of it is gone."""
    while species:
        state = typical.copy()
        state[: len(network.species)] += 1
        state[sorted(species)] = 0
        firing = network.propensities.at(state, clock) > 0
        made = set(np.flatnonzero((network.stoichiometry[firing] > 0).any(axis=0)).tolist())
        if not made & species:
            break
        species = species - made
    return species
