"""Short runs without weights, from which a run is planned; and the refusal of work that cannot be done."""

import math
from dataclasses import dataclass

import numpy as np

from ..engines.simulator import Allowance, Overrun, Simulator
from ..errors import GhostsensError, listed
from ..model.network import Network
from ..model.validity import check_states
from ..model.weights import Weights
from ..samples import Samples
from .budget import TASK_SECONDS, Budget
from .workers import Workers

MOST_EVENTS_IN_A_RUN = 1e11  # hours, even for the native engine
COMFORTABLE_EVENTS = 1e5  # in one run: thousands of runs then take about a minute
_BEARABLE_EVENTS = 3e7  # in one run, for a system size at which no species rounds to nothing
LARGEST_COUNT = 1e15  # doubles count exactly up to 9e15


@dataclass(frozen=True)
class _Job:
    simulator: Simulator
    start: float
    times: np.ndarray

    def __call__(self, allowance: Allowance, seed: int, starts: np.ndarray) -> Samples:
        self.simulator.begin(seed, allowance)
        samples = self.simulator.sample(starts, self.start, np.tile(self.times, (len(starts), 1)))
        states, network = samples.states.reshape(starts.shape[1], -1), self.simulator.network
        check_states(network, states, network.propensities(states, samples.times.ravel()))
        return samples


class Scout:
    def __init__(self, simulator: Simulator, budget: Budget, workers: Workers) -> None:
        self.simulator = simulator.with_weights(Weights.of(simulator.network, []))
        self._budget, self._workers = budget, workers

    def run(
        self, starts: np.ndarray, start: float, times: np.ndarray, expected: float, most: float = math.inf
    ) -> tuple[np.ndarray, float] | None:
        """States [variable, run, time] and the events of a run, of which `expected` is a guess. None if
        the time ran out or the runs took more than `most` events each."""
        seconds = len(starts) * (expected * self.simulator.event_cost + 3e-7 * len(times))
        pieces = np.array_split(
            starts, int(np.clip(4 * seconds / TASK_SECONDS, 1, max(1, len(starts) // self.simulator.lanes)))
        )
        tasks = [(self._budget.next_seed(), piece) for piece in pieces]
        allowance = self._budget.allowance(most * len(pieces[0]))
        parts = list(self._workers.map(_Job(self.simulator, start, times), tasks, allowance, seconds))
        events = sum(part.events for part in parts)
        self._budget.spend(events)
        if len(parts) < len(tasks):
            return None
        return np.concatenate([part.states for part in parts], axis=1), events / len(starts)


def scale_advice(network: Network, events: float, largest_count: float) -> str:
    """The options, with values, that would bring a run of so many events down to a comfortable size."""
    per_unit = max(network.particles_per_unit.values(), default=1.0)
    amounts = network.declared_state[: len(network.species)] / per_unit
    size = per_unit * min(COMFORTABLE_EVENTS / max(events, 1), 1e9 / max(largest_count, 1))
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


def out_of_work(budget: Budget, what: str) -> Exception:
    """When time is up, a run ends with what it has. Too few events are a mistake in the call."""
    if budget.seconds_left <= 0:
        return Overrun()
    return GhostsensError(
        f"The budget ran out before {what}. Allow more with --max-seconds or --events, try --engine native, "
        "or see what a run takes with `check`."
    )
