"""Whether chance decides which steady state a run ends up in.

A few long runs then show one outcome, each with a small error, and nothing of the others. This module tells
such models by their structure. Throughout, `later` is what can still affect what in the steady state, and
the study's own influence is what could from the start.
"""

from collections.abc import Callable

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.tolerances import TINY
from ghostsens.core.wording import each_of
from ghostsens.model.algebra import TIME, ZERO, Cos, Floor, Sin, fold, nodes_in, number, substitute
from ghostsens.model.influence import Influence
from ghostsens.model.network import Event, Network
from ghostsens.model.timing.timetable import contested_events
from ghostsens.model.validity import rounding_events
from ghostsens.study.study import Study

# The error floor: a rarer outcome could not move a printed digit.
_NEGLIGIBLE_CHANCE = 1e-6
# A population of this many dies out by bad luck only if it hardly grows, and a pilot then sees that.
_SAFE_POPULATION = 40
_ZERO_COMPONENT = 1e-7  # of an entry of a unit vector
_ROUNDING_OF_EIGENVALUES = 1e-9  # for a matrix whose entries are of order 1


def left_to_chance(study: Study, way: Callable[[], np.ndarray], end: np.ndarray, clock: float) -> list[Doubt]:
    """The doubts about those functions whose steady state chance decides.

    Args:
        way: Gives a typical course from the start to the steady state, [step, variable]. Few models need it.
        end: A state from the steady state.
        clock: A time after all of the model's steps in time.
    """
    network = study.network
    later = Influence(network, state=end, timed_events=False)
    latched = _latched(study, later, clock)
    fragile = _fragile_species(study, later, way, end, clock)

    doubts = []
    for upstream, functions in study.links.groups.items():
        at_risk = fragile & upstream
        lasting = (latched & upstream) | _undetermined(study, later, end, upstream)
        if at_risk:
            cause = f"{each_of(network.ids_at(at_risk))} is at times so scarce that it may die out"
        elif lasting:
            cause = f"what happens at the start has a lasting effect on {each_of(network.ids_at(lasting))}"
        else:
            continue
        rows = np.isin(np.arange(len(study.functions)), functions)[:, None]
        reason = f"chance decides which steady state a run ends in, since {cause}"
        doubts.append(Doubt(cause=Cause.NO_STEADY_STATE, rows=rows, reason=reason, withheld=True, final=True))
    return doubts


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns v with matrix @ v = 0."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values < _ROUNDING_OF_EIGENVALUES]


def _undetermined(study: Study, later: Influence, end: np.ndarray, upstream: frozenset[int]) -> set[int]:
    """Species in a total that is conserved once some reactions have stopped, but not before.

    Its value is whatever those reactions left, unless it follows from the original conservation laws and
    from the counts that have fallen to zero for good.
    """
    earlier = study.influence
    if later.live_channels == earlier.live_channels:
        return set()
    species = len(study.network.species)
    steps = study.network.stoichiometry[:, :species]
    identity = np.eye(species)

    # A total is a column of weights, so all of these are [species, total].
    always_conserved = _null_space(steps[sorted(earlier.live_channels)])
    extinct = [i for i in range(species) if i not in later.changing and end[i] == 0]
    known = np.column_stack([always_conserved, identity[:, extinct]])
    unknown = _null_space(known.T)

    own = [i for i in sorted(upstream) if i < species and i not in later.assigned]
    later_steps = steps[np.ix_(sorted(later.live_channels), own)]
    conserved = identity[:, own] @ _null_space(later_steps)
    conserved_but_unknown = conserved @ (conserved.T @ unknown)
    is_in_one = np.abs(conserved_but_unknown).max(axis=1, initial=0) > _ZERO_COMPONENT
    return set(np.flatnonzero(is_in_one).tolist())


def _latched(study: Study, later: Influence, clock: float) -> set[int]:
    """The parts of the state that an early event set by chance, and that nothing makes forget it."""
    network = study.network
    earlier = study.influence
    moving = {i for i in earlier.changing if i < len(network.species)}
    contested = [network.events[index] for index in contested_events(network)]
    with_random_outcome = [*contested, *rounding_events(network)]

    latched: set[int] = set()
    for event in earlier.events:
        watched = network.positions_in(event.trigger) & moving
        flowing = network.positions_in(event.trigger) & network.flowing
        fed = earlier.upstream(flowing) & moving
        late_trigger = fold(substitute(event.trigger, {TIME: number(clock)}), network.constants)
        can_fire_again = bool(watched & later.changing) and late_trigger != ZERO
        is_recurring = bool(flowing) and _repeats(network, event)
        if can_fire_again or is_recurring:  # such an event is judged by how often it fires
            continue
        for position, value in event.assignments:
            copied = network.positions_in(value) & moving
            is_drawn = network.positions_in(value) & {*network.draws} and position not in network.draws
            by_chance = watched or fed or copied or is_drawn or event in with_random_outcome
            if by_chance and position in later.conserved:
                latched.add(position)
    return latched


def _repeats(network: Network, event: Event) -> bool:
    """Whether an event that waits for a flowing variable goes on: it has a cycle, or resets its trigger."""
    resets = event.targets & network.positions_in(event.trigger)
    return bool(resets or (network.cycle and nodes_in(event.trigger, Sin, Cos, Floor)))


def _fragile_species(
    study: Study, later: Influence, way: Callable[[], np.ndarray], end: np.ndarray, clock: float
) -> set[int]:
    """Species that only they themselves can make, that are alive at the end, and that pass a bottleneck."""
    network = study.network
    moving = {i for i in study.links.relevant & later.changing if i < len(network.species)}
    # With one more of each, no reaction looks impossible just because a count happens to be 0.
    typical = end.copy()
    typical[sorted(moving)] += 1
    candidates = _self_made(network, moving, typical, clock)

    fragile: set[int] = set()
    for founder in sorted(i for i in candidates if end[i] > 0):
        population = _population_of(network, founder, candidates, typical, clock)
        members = sorted(population)
        steps = network.stoichiometry[:, members]
        is_conserved = _null_space(steps).size > 0
        can_grow = (steps.sum(axis=1) > 0).any()
        founder_is_a_product = bool(_self_made(network, population - {founder}, typical, clock))
        if is_conserved or founder_is_a_product or not can_grow or population <= fragile:
            continue
        bottleneck = _bottleneck(network, members, way(), end)
        if _chance_of_ruin(network, members, bottleneck, clock) > _NEGLIGIBLE_CHANCE:
            fragile |= population
    return fragile


def _self_made(network: Network, species: set[int], typical: np.ndarray, clock: float) -> set[int]:
    """The largest part of some species that nothing can make once all of it is gone."""
    while species:
        state = typical.copy()
        state[sorted(species)] = 0
        can_fire = network.propensities.at(state, clock) > 0
        is_made = (network.stoichiometry[can_fire] > 0).any(axis=0)
        made = set(np.flatnonzero(is_made).tolist())
        if not made & species:
            break
        species = species - made
    return species


def _population_of(
    network: Network, founder: int, candidates: set[int], typical: np.ndarray, clock: float
) -> set[int]:
    """A self-made part of the candidates that holds the founder, and no species that it can do without."""
    population = candidates
    for other in sorted(candidates - {founder}):
        smaller = _self_made(network, population - {other}, typical, clock)
        if founder in smaller:
            population = smaller
    return population


def _bottleneck(network: Network, members: list[int], course: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The counts on a course, [step, variable], where a population is least; other variables as at `end`."""
    sizes = course[:, members].sum(axis=1)
    # Before an event brings it in, a population is not there to die out.
    has_arrived = np.maximum.accumulate(sizes) > 0
    state = course[np.argmin(np.where(has_arrived, sizes, np.inf))].copy()
    species = len(network.species)
    state[species:] = end[species:]
    return state


def _chance_of_ruin(network: Network, members: list[int], state: np.ndarray, clock: float) -> float:
    """Roughly, as for a gambler: the product of loss over gain, at each size up to that in `state`."""
    size = state[members].sum()
    growth = network.stoichiometry[:, members].sum(axis=1)  # [channel]
    if size >= _SAFE_POPULATION or not (growth < 0).any():
        return 0.0
    sizes = np.arange(1, max(round(size), 1) + 1)
    states = np.repeat(state[:, None], len(sizes), axis=1)  # [variable, size]
    states[members] *= sizes / max(size, TINY)
    rates = network.propensities(states, clock)
    gain = rates[growth > 0].sum(axis=0)
    loss = rates[growth < 0].sum(axis=0)
    odds = np.divide(loss, gain, out=np.ones(len(sizes)), where=gain > loss)
    return float(np.prod(odds))
