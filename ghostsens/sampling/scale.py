"""Models that are too large to simulate particle by particle: the refusal, and advice on a smaller scale."""

import math

import numpy as np

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.model.algebra import symbols_in
from ghostsens.model.network import Network

MOST_EVENTS_IN_A_RUN = 1e11  # hours, even for the native engine
COMFORTABLE_EVENTS = 1e5  # in one run: thousands of runs then take about a minute
_BEARABLE_EVENTS = 3e7  # in one run, for a system size at which no species rounds to nothing
LARGEST_COUNT = 1e15  # doubles count exactly up to 9e15
LARGE_COUNT = 1e9  # with so many particles, even a short trial run may never end

# Where --events falls short of fewer events than this, it is to blame, and not the model.
_ORDINARY_EVENTS = 1e3 * COMFORTABLE_EVENTS

_FEW_PARTICLES = 10  # the advised size leaves so many of the scarcest species...
_MOST_ENLARGEMENT = 30  # ...unless it takes more than this times the comfortable size
_MOLAR_PARTICLES = 1e6  # a unit of more particles than this is taken to be some fraction of a mole
_ROUNDING = 1e-9  # so that one particle, or a power of ten, is not missed by a rounding error
_WHOLE_TOLERANCE = 1e-6  # relative; a count may have been saved as a rounded concentration
_MOST_NAMES = 3  # of species in the advice, which is part of a longer message


def scale_advice(network: Network, events: float, largest_count: float) -> str:
    """Sentences with the options, and their values, that would bring a run down to a comfortable size.

    Args:
        network: The model at its present size.
        events: In one run.
        largest_count: Of any species in that run.
    """
    per_unit = max(network.particles_per_unit.values(), default=1.0)
    amounts = network.declared_state[: len(network.species)] / per_unit  # [species], in the model's unit
    advice = _size_advice(network, amounts, per_unit, events, largest_count)
    if per_unit > _MOLAR_PARTICLES and (as_counts := _counts_advice(network, amounts)):
        return f"{as_counts} Otherwise {advice}"
    return advice


def _size_advice(
    network: Network, amounts: np.ndarray, per_unit: float, events: float, largest_count: float
) -> str:
    """Advises a system size, in particles per unit, that is a power of ten."""
    comfortable = per_unit * min(COMFORTABLE_EVENTS / max(events, 1), LARGE_COUNT / max(largest_count, 1))
    scarcest = amounts[amounts > 0].min(initial=np.inf)
    # Not so small that a species which is there would all but vanish.
    least = min(_FEW_PARTICLES / scarcest, _MOST_ENLARGEMENT * comfortable)
    size = 10.0 ** round(math.log10(max(comfortable, least)))

    caveat = ""
    if size * scarcest < 1 - _ROUNDING:
        keeping_all = 10.0 ** math.ceil(-math.log10(scarcest) - _ROUNDING)
        counts = zip(network.species, amounts * size, strict=True)
        lost = [name for name, count in counts if 0 < count < 0.5]
        if events * keeping_all / per_unit <= _BEARABLE_EVENTS:
            size = keeping_all
        elif lost:
            caveat = f", but leaves none of {listed(lost, _MOST_NAMES)}"
    return f"--system-size {size:g} keeps the deterministic limit with fewer particles{caveat}."


def _counts_advice(network: Network, amounts: np.ndarray) -> str:
    """Advises --counts if the initial values look like counts, and is empty otherwise.

    Many models count particles, and leave the unit at its default of moles.
    """
    if _are_whole(amounts):
        return "If its amounts are really particle counts, give --counts."
    formulas = [network.quantities[f"[{name}]"] for name in network.species]
    concentrations = network.compile(formulas)
    symbols = set().union(*(symbols_in(formula) for formula in formulas))
    volumes = sorted(symbol.name for symbol in symbols if network.constants.get(symbol.name, 1.0) != 1)
    if volumes and _are_whole(concentrations.at(network.declared_state)):
        options = " ".join(f"--set {name}=1" for name in volumes)
        return f"If its concentrations are really particle counts, give {options} --counts."
    return ""


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=_WHOLE_TOLERANCE, atol=0))


def refuse_if_hopeless(
    network: Network, events: float, largest_count: float, capacity: float, what: str, fixed: bool = False
) -> None:
    """Raises GhostsensError, with advice, if some piece of work cannot be done.

    Args:
        network: The model.
        events: That the work takes.
        largest_count: Of any species during the work.
        capacity: The events that the budget holds.
        what: What the message calls the work.
        fixed: Whether the user set the capacity, with --events.
    """
    if fixed and capacity < events < _ORDINARY_EVENTS and largest_count <= LARGEST_COUNT:
        raise GhostsensError(
            f"--events is too small: {what} takes about {events:.1g} events, and an estimate needs many "
            "times that. Give more, or leave it out."
        )
    if events > min(capacity, MOST_EVENTS_IN_A_RUN) or largest_count > LARGEST_COUNT:
        propensities = np.nan_to_num(network.propensities.at(network.declared_state))
        busiest = network.channels[int(np.argmax(propensities))].label
        advice = scale_advice(network, events, largest_count)
        if events < MOST_EVENTS_IN_A_RUN:
            advice += " Or allow more work; --engine native is fastest."
        raise GhostsensError(
            f"The model is too large to simulate particle by particle: {what} takes about {events:.1g} "
            f"events, with up to {largest_count:.1g} particles of a species (the busiest reaction is "
            f"'{busiest}'). {advice}"
        )
