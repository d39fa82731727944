"""Which parameters are stepped together, which alone, and by how much. See "Steps" in docs/pairs.md."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import compress

import numpy as np
import sympy as sp

from ghostsens.core.doubts import Cause, Doubt, not_asked
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed, roughly
from ghostsens.estimators.coupled.limits import on_coarse_thresholds, room_in_the_laws
from ghostsens.estimators.coupled.perturbation import LARGE_OVER_SMALL, USUAL_STEP, Perturbation
from ghostsens.model.algebra import Expr, nodes_in, number
from ghostsens.model.network import Network
from ghostsens.model.parameters import Parameter, hidden_effects, is_a_switch, jumps_with
from ghostsens.model.ranges import range_of, variable_ranges
from ghostsens.model.whole_numbers import Particle, acting_on, burst_slopes, formulas_of, one_particle
from ghostsens.runner.survey import Typical
from ghostsens.study.corners import room_in_time
from ghostsens.study.scores import unreached_cells
from ghostsens.study.study import Study

LARGEST_STEP = 0.1  # in ln k; the large one then changes a parameter by a third
# From a rate of 0, a step should add about this many firings to a run, or the usual share of the others,
# or move the species that it changes by the second share.
_FIRINGS_FROM_ZERO = 0.3
_SHARE_FROM_ZERO = 0.01
_GROWTH_FROM_ZERO = 100  # that first step is only a guess
_UNLIKE_STEPS = 3  # a step that is smaller by this has nine times the variance beside the others
_MOST_GROUPS = 4
_MOST_STARTS_ALONE = 3  # more parameters that move the start are faster together, though each has more noise
_SMALL_PARTICLE = 0.005  # of a parameter; the difference by one particle is then its derivative

_DIRECTIONS = {1: "from above", -1: "from below"}
_DIFFERENCES = {
    0: "half the difference between one particle more and one less",
    1: "the difference that one particle more makes",
    -1: "the difference that one particle less makes",
}


def stepped_alone(study: Study, with_zeros: bool, all_unreached: bool = False) -> list[int]:
    """The parameters that need pairs of their own: most that reweighting cannot see, and perhaps zeros."""
    alone = set(
        (index for _, index in unreached_cells(study)) if all_unreached else _unlike_rate_constants(study)
    )
    if with_zeros:
        alone |= {index for index, parameter in enumerate(study.parameters) if not parameter.value}
    return sorted(alone)


@lru_cache(maxsize=2)
def _unlike_rate_constants(study: Study) -> set[int]:
    """Those that reweighting cannot see, and that cannot be stepped along with the others either."""
    unreached = {index: study.parameters[index] for _, index in unreached_cells(study)}
    alone = {index for index, each in unreached.items() if not (each.unfollowed and _is_smooth(study, each))}
    moving_a_start = {index for index in alone if study.network.starts_with(unreached[index].tangents)}
    if len(moving_a_start) <= _MOST_STARTS_ALONE:
        return alone
    following = {index for index in moving_a_start if _only_moves_the_start(study, unreached[index])}
    return alone - following if len(following) > _MOST_STARTS_ALONE else alone


def _is_smooth(study: Study, parameter: Parameter, network: Network | None = None) -> bool:
    """Whether, apart from its rate rules, the parameter does nothing that reweighting could not see."""
    followed = replace(parameter, unfollowed=())
    hidden = hidden_effects(network or study.network, study.influence, followed, study.question.steady)
    return bool(parameter.value) and not study.links.relevant.intersection(hidden)


def _only_moves_the_start(study: Study, parameter: Parameter) -> bool:
    """Whether all that reweighting cannot see is initial counts, which follow a small step on average."""
    network = study.network
    species = len(network.species)
    particle = one_particle(network, parameter, study.functions.exprs, range(species))
    if study.question.steady or particle is None or particle.has_a_count_of_zero:
        return False
    if particle.is_its_unit and particle.step > _SMALL_PARTICLE * abs(parameter.value):
        return False
    fixed_starts = (*map(number, network.declared_state[:species]), *network.start[species:])
    in_an_observable = any(jumps_with(expr, parameter) for expr in study.functions.exprs)
    return not in_an_observable and _is_smooth(study, parameter, replace(network, start=fixed_starts))


def perturbation_together(study: Study) -> Perturbation | None:
    """A parameter that moves a step is left out: it would bias the others, however small its own step."""
    left_out = {*stepped_alone(study, with_zeros=True), *exponents_of_differences(study)}
    parameters = tuple(index for index in range(len(study.parameters)) if index not in left_out)
    if not parameters:
        return None
    return Perturbation(parameters=parameters, step=USUAL_STEP, together=True, largest_step=LARGEST_STEP)


def exponents_of_differences(study: Study) -> list[int]:
    """A negative number has a power only for a whole exponent, so a step of one would spoil all pairs."""
    network = study.network
    ranges = variable_ranges(network)
    powers = set[Expr]().union(*(nodes_in(channel.propensity, sp.Pow) for channel in network.channels))
    exponents = [
        each.exp
        for each in powers
        if not each.exp.is_Number and range_of(each.base, network.constants, ranges).sign <= 0
    ]
    return [
        index
        for index, parameter in enumerate(study.parameters)
        if parameter.value.is_integer() and any(map(parameter.stands_in, exponents))
    ]


def within_limits(study: Study, perturbation: Perturbation, typical: Typical) -> list[Perturbation]:
    """A perturbation of many parameters, with a limit on the step of each whose laws bend sharply.

    A slope has the noise of all steps, over its own. So parameters with far smaller ones are stepped apart.
    """
    limits = []
    for index in perturbation.parameters:
        parameter = study.parameters[index]
        size = abs(parameter.value)
        most = size * math.expm1(LARGE_OVER_SMALL * LARGEST_STEP)
        room = room_in_the_laws(study, parameter, typical, most, side=0)
        limits.append(math.log1p(room / size) / LARGE_OVER_SMALL)
    smaller_by = np.log(perturbation.step / np.minimum(limits, perturbation.step)) / math.log(_UNLIKE_STEPS)
    groups = np.minimum(smaller_by.astype(int), _MOST_GROUPS - 1)
    found = []
    for group in np.unique(groups):
        own_limits = tuple(compress(limits, groups == group))
        parameters = tuple(compress(perturbation.parameters, groups == group))
        largest = min(perturbation.largest_step, max(own_limits))
        found.append(
            replace(perturbation, parameters=parameters, limits=own_limits, largest_step=largest).scaled(1)
        )
    return found


def has_no_neighbours(study: Study, index: int) -> str | None:
    """Why a parameter cannot be stepped at all, if it cannot."""
    network = study.network
    parameter = study.parameters[index]
    if any(is_a_switch(expr, parameter) for expr in [*formulas_of(network), *study.functions.exprs]):
        return "it is a switch, and the model jumps at its very value"
    if parameter.name in network.in_stoichiometry:
        # The reactions in whose products it sets a stoichiometry.
        bursts = {
            channel.reaction
            for channel in network.channels
            if any(each[0] == parameter.name for each in channel.change_slopes)
        }
        can_run_backward = any(
            channel.backward and channel.reaction in bursts for channel in network.channels
        )
        if set(map(abs, burst_slopes(network, parameter))) != {1} or can_run_backward:
            return "it sets a stoichiometry"
    return None


def perturbations_alone(study: Study, index: int, typical: Typical) -> list[tuple[Perturbation, list[Doubt]]]:
    """The first steps for one parameter, each with the rows that it cannot answer.

    There is more than one if observables differ in what a whole number is to the parameter: a threshold in
    one observable must not set the step of another.
    """
    groups = _by_particle(study, index)
    perturbations = []
    for particle, observables in groups.items():
        perturbation, doubts = _perturbation_alone(study, index, particle, typical)
        own = np.zeros(len(study.functions), dtype=bool)
        for observable in observables:
            own[_functions_of(study, observable)] = True
        if particle is None:
            doubts.append(
                on_coarse_thresholds(study, index, typical, LARGE_OVER_SMALL * perturbation.largest_step)
            )
        if len(groups) > 1:
            perturbation = replace(perturbation, observables=tuple(observables))
            doubts = [*(doubt.within(own[:, None]) for doubt in doubts), not_asked(~own[:, None])]
        perturbations.append((perturbation, doubts))
    return perturbations


def _by_particle(study: Study, index: int) -> dict[Particle | None, list[int]]:
    """The observables, by what one particle is to the parameter in all that they depend on."""
    network = study.network
    parameter = study.parameters[index]
    is_connected = _connected(study, [index])[:, index]

    @cache
    def particle_for(upstream: frozenset[int], thresholds: tuple[Expr, ...]) -> Particle | None:
        starts = [position for position in upstream if position < len(network.species)]
        if study.question.steady:
            starts = [position for position in starts if position in study.influence.remembered]
        thresholds = tuple(map(study.influence.with_idle_variables, thresholds))
        part = acting_on(network, upstream).rewritten(study.influence.with_idle_variables)
        return one_particle(part, parameter, thresholds, starts)

    groups: dict[Particle | None, list[int]] = {}
    unconnected = []
    for observable in range(len(study.observables)):
        functions = _functions_of(study, observable)
        if not is_connected[functions].any():
            unconnected.append(observable)
            continue
        upstream = frozenset[int]().union(*(study.links.upstream[each] for each in functions))
        exprs = [study.functions.exprs[each] for each in functions]
        thresholds = tuple(expr for expr in exprs if jumps_with(expr, parameter))
        groups.setdefault(particle_for(upstream, thresholds), []).append(observable)
    # Any step will do for these.
    groups.setdefault(next(iter(groups), None), []).extend(unconnected)
    return groups


def _functions_of(study: Study, observable: int) -> list[int]:
    """With the bins, if it is the one whose distribution is wanted."""
    has_bins = study.distribution and study.distribution.label == study.observables[observable].label
    return [*study.functions.members[observable], *(study.functions.bins if has_bins else ())]


def _perturbation_alone(
    study: Study, index: int, particle: Particle | None, typical: Typical
) -> tuple[Perturbation, list[Doubt]]:
    network = study.network
    parameter = study.parameters[index]
    size = abs(parameter.value)
    room, on_a_corner = room_in_time(study, parameter)
    perturbation = Perturbation(parameters=(index,), step=USUAL_STEP * size, largest_step=LARGEST_STEP * size)
    if particle and particle.is_its_unit and particle.step < room:
        perturbation = replace(perturbation, particle=particle.step, side=particle.side)
        if particle.side or parameter.name in network.in_stoichiometry:
            perturbation = replace(perturbation, largest_step=particle.step)
    elif not size:
        step = particle.step if particle else _step_from_zero(study, parameter, typical)
        perturbation = Perturbation(
            parameters=(index,), step=step, side=1, largest_step=_GROWTH_FROM_ZERO * step
        )
    else:
        # Counts are rounded at random, so a small step still shows the difference by one particle.
        at_zero = particle.side if particle and particle.has_a_count_of_zero else 0
        perturbation = replace(perturbation, side=at_zero or _side_that_starts_a_channel(study, parameter))

    most = LARGE_OVER_SMALL * perturbation.largest_step
    room = min(room, room_in_the_laws(study, parameter, typical, most, perturbation.side))
    perturbation = replace(perturbation, largest_step=min(perturbation.largest_step, room / LARGE_OVER_SMALL))
    rows = np.zeros((len(study.times), *study.cell_shape), dtype=bool)
    rows[on_a_corner, :, index] = True
    reason = (
        "it moves a step of the model that comes at this very time, so there is no derivative. Ask for a "
        "time a little earlier or later"
    )
    doubt = Doubt(cause=Cause.UNDEFINED, rows=rows, reason=reason, withheld=True, final=True)
    return perturbation.scaled(1), [doubt]


def connected_cells(study: Study, perturbation: Perturbation) -> np.ndarray:
    """[function, parameter]: False where nothing leads to the function, and for other parameters."""
    return _connected(study, perturbation.parameters)


def _connected(study: Study, parameters: Sequence[int]) -> np.ndarray:
    connected = study.direct_slopes.present.copy()
    for index in parameters:
        parameter = study.parameters[index]
        for channel in study.influence.live_channels:
            if parameter.derivative(study.network.channels[channel].propensity) != 0:
                connected[:, index] |= study.links.feeds[channel]
    for cell in unreached_cells(study):
        connected[cell] = True
    return connected & np.isin(np.arange(len(study.parameters)), parameters)


def _step_from_zero(study: Study, parameter: Parameter, typical: Typical) -> float:
    """The largest step that changes no rate by much. If it changes none, it is taken for a time."""
    network = study.network
    laws = [channel.propensity for channel in network.channels]
    slopes = network.compile([parameter.derivative(law) for law in laws])(typical.states, typical.times)
    rates = network.propensities(typical.states, typical.times)
    firings_per_unit = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).mean(axis=1) * typical.duration
    if not firings_per_unit.any():
        return USUAL_STEP * typical.duration
    tolerated = _FIRINGS_FROM_ZERO + USUAL_STEP * rates.mean(axis=1) * typical.duration
    # Among many particles, a few firings would be lost in the noise of the scarcest species that they change.
    counts = typical.states[: len(network.species)].mean(axis=1)
    is_changed = network.stoichiometry[:, : len(counts)] != 0
    scarcest = np.where(is_changed & (counts > 0), counts, np.inf).min(axis=1, initial=np.inf)
    tolerated += _SHARE_FROM_ZERO * np.where(np.isfinite(scarcest), scarcest, 0)
    changed = firings_per_unit > 0
    return float((tolerated[changed] / firings_per_unit[changed]).min())


def _side_that_starts_a_channel(study: Study, parameter: Parameter) -> int:
    """For a law such as k (1 - p) at p = 1, which is cut off to one side. Otherwise 0."""
    sides = set()
    state = np.maximum(study.network.declared_state, 1)
    for channel in study.network.channels:
        if parameter.stands_in(channel.propensity) and study.influence.at_rest(channel.propensity) == 0:
            slope = study.network.compile([parameter.derivative(channel.propensity)]).at(state)[0]
            sides.add(int(np.sign(np.nan_to_num(slope))))
    sides.discard(0)
    return sides.pop() if len(sides) == 1 else 0


def notes_on(study: Study, perturbation: Perturbation) -> list[Note]:
    label = study.parameters[perturbation.parameters[0]].label
    if perturbation.particle:
        own = listed(study.observables[index].label for index in perturbation.observables)
        subject = f"For {own}, '{label}'" if own else f"'{label}'"
        text = (
            f"{subject} acts through a whole number, so its sensitivity is {_DIFFERENCES[perturbation.side]}"
        )
        if abs(perturbation.particle - 1) > 1e-9:
            text += (
                f", divided by {roughly(perturbation.particle, 3)}, the change of '{label}' for one particle"
            )
        return [Note(Topic.METHOD, text + ".")]
    if perturbation.side:
        text = f"The sensitivity to '{label}' is the derivative {_DIRECTIONS[perturbation.side]}."
        return [Note(Topic.METHOD, text)]
    return []
