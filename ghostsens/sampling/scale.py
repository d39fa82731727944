"""Models that are too large to simulate particle by particle: the refusal, and advice on a smaller scale."""

import math

import numpy as np

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.model.network import Network

MOST_EVENTS_IN_A_RUN = 1e11  # hours, even for the native engine
COMFORTABLE_EVENTS = 1e5  # in one run: thousands of runs then take about a minute
_BEARABLE_EVENTS = 3e7  # in one run, for a system size at which no species rounds to nothing
LARGEST_COUNT = 1e15  # doubles count exactly up to 9e15
LARGE_COUNT = 1e9  # with so many particles, even a short trial run may never end


def scale_advice(network: Network, events: float, largest_count: float) -> str:
    """The options, with values, that would bring a run of so many events down to a comfortable size."""
    per_unit = max(network.particles_per_unit.values(), default=1.0)
    amounts = network.declared_state[: len(network.species)] / per_unit
    size = per_unit * min(COMFORTABLE_EVENTS / max(events, 1), LARGE_COUNT / max(largest_count, 1))
    scarcest = amounts[amounts > 0].min(initial=np.inf)
    # Not so small that a species which is there would all but vanish.
    size = 10.0 ** round(math.log10(max(size, min(10 / scarcest, 30 * size))))
    loses = ""
    if size * scarcest < 1 - 1e-9:
        keeping_all = 10.0 ** math.ceil(-math.log10(scarcest) - 1e-9)
        lost = [name for name, n in zip(network.species, amounts * size, strict=True) if 0 < n < 0.5]
        if events * keeping_all / per_unit <= _BEARABLE_EVENTS:
            size = keeping_all
        elif lost:
            loses = f", but leaves none of {listed(lost, 3)}"
    advice = f"--system-size {size:g} keeps the deterministic limit with fewer particles{loses}."
    if per_unit > 1e6 and (as_counts := _counts_advice(network, amounts)):
        return f"{as_counts} Otherwise {advice}"
    return advice


def _counts_advice(network: Network, amounts: np.ndarray) -> str:
    """Many models count particles, and leave the unit at its default of moles."""

    def are_whole(values: np.ndarray) -> bool:
        return bool(np.allclose(values, np.round(values), rtol=1e-6, atol=0))

    if are_whole(amounts):
        return "If its amounts are really particle counts, give --counts."
    concentrations = network.compile([network.quantities[f"[{name}]"] for name in network.species])
    symbols = set().union(*(network.quantities[f"[{name}]"].free_symbols for name in network.species))
    volumes = sorted(s.name for s in symbols if network.constants.get(s.name, 1.0) != 1)
    if volumes and are_whole(concentrations.at(network.declared_state)):
        options = " ".join(f"--set {name}=1" for name in volumes)
        return f"If its concentrations are really particle counts, give {options} --counts."
    return ""


def refuse_if_hopeless(
    network: Network, events: float, largest_count: float, capacity: float, what: str, fixed: bool = False
) -> None:
    """`events` are those of `what`, and `capacity` is what the budget holds: by --events, if `fixed`."""
    if fixed and capacity < events < 1e3 * COMFORTABLE_EVENTS and largest_count <= LARGEST_COUNT:
        raise GhostsensError(
            f"--events is too small: {what} takes about {events:.1g} events, and an estimate needs many "
            "times that. Give more, or leave it out."
        )
    if events > min(capacity, MOST_EVENTS_IN_A_RUN) or largest_count > LARGEST_COUNT:
        state = network.declared_state
        busiest = network.channels[int(np.argmax(np.nan_to_num(network.propensities.at(state))))].label
        more = " Or allow more work; --engine native is fastest." if events < MOST_EVENTS_IN_A_RUN else ""
        raise GhostsensError(
            f"The model is too large to simulate particle by particle: {what} takes about {events:.1g} "
            f"events, with up to {largest_count:.1g} particles of a species (the busiest reaction is "
            f"'{busiest}'). {scale_advice(network, events, largest_count)}{more}"
        )
