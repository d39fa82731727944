"""Commands to offer for a model that is too large, too small or too slow. Each is tried first."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.advice.trial import Trial, try_briefly
from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import DEFAULT_SECONDS, Question, Reading, Steady, Work
from ghostsens.core.wording import roughly
from ghostsens.engine_table import DEFAULT_ENGINE, ENGINES, LNA, NATIVE, EngineChoice
from ghostsens.loading.model import Loaded, Model, open_model
from ghostsens.model.algebra import polynomial_degree, symbols_in_all
from ghostsens.model.network import Network
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.sbml.units import AVOGADRO, AVOGADRO_TOLERANCE
from ghostsens.model.weights import Weights
from ghostsens.output.provenance import command_line
from ghostsens.preparation import able_engine, for_particles, with_plain_events
from ghostsens.runner.scouting import LARGEST_COUNT, WrongSize
from ghostsens.solvers.ode.workload import Workload, bears_rounding, suitable_factor, traces

# The time that an analysis takes. On published models the default precision takes about so many runs, each
# at this many times the cost of a bare one.
_RUNS = 10_000
_COST_OF_A_PAIR = 3
_SECONDS_TO_SET_UP = 4
_QUICK = 20  # seconds, within which no other size is worth offering
AT_ONCE = 6  # seconds; a model may need ten times the usual runs, which the native engine then bears
_WORTHWHILE_GAIN = 2  # in time, for which to offer a change of a size that the model can be run at
_BEARABLE = 600
_HOPELESS = 10 * 86_400

# The search for a size.
_SECONDS_FOR_SIZES = 4  # after which no further one is tried
_SIZES_TRIED = 3
_NEXT_SIZE = 3  # over the one before
_MOST_TRACES = 12  # species that a command raises to one particle

_MOLAR_PARTICLES = 1e6  # a unit of more particles than this is taken to be some fraction of a mole
_LEAST_PEAK = 0.05  # a model whose mean amounts all stay below this is not in particles
_FEW_PARTICLES = 5  # one whose amounts get to this, and start as whole numbers, most likely is
_SAVED_ROUNDING = 1e-6  # relative; a count may have been saved as a rounded concentration

_ON_THE_MEANS = {
    True: "the size sets the noise, and at this one the means stay near the rate equations",
    False: "at this size, noise moves some means away from the rate equations",
    None: "the smallest size that suits the model; whether noise shifts its means was not tested",
}
_ON_TRACES = ". What would round to nothing starts as one particle, which hardly changes the rate equations"


@dataclass(frozen=True, kw_only=True)
class Offer:
    reading: Reading
    engine: str | None  # None for the default
    seconds: float  # on one core
    remark: str

    @property
    def simulates(self) -> bool:
        return self.engine is None or ENGINES[self.engine].simulator is not None


@contextmanager
def advising(model: Loaded, question: Question, work: Work, steady: Steady) -> Iterator[None]:
    """Adds commands that work to the refusal of a model's size."""
    try:
        yield
    except WrongSize as error:
        raise GhostsensError(f"{error} {advice(model, question, work, steady)}") from None


def advice(model: Loaded, question: Question, work: Work, steady: Steady) -> str:
    def command(offer: Offer) -> str:
        choice = EngineChoice(engine=offer.engine or DEFAULT_ENGINE)
        own_work = Work(precision=work.precision, seed=work.seed, max_seconds=time_limit(offer))
        return command_line(
            question.verb, [model.document.label], [question, offer.reading, choice, own_work, steady]
        )

    return offers_text(offers(model, math.inf if question.steady else question.times[-1]), command)


def offers(model: Loaded, horizon: float) -> list[Offer]:
    """The likeliest first. `horizon` is the last time of interest, or infinity for the steady state."""
    network = with_plain_events(model.network, PLACES[1])
    load = Workload.of(network, horizon)
    can_be_simulated = all(obstacle.is_of_size for obstacle in network.obstacles)
    found = _simulations(model, network, load, horizon) if can_be_simulated else []
    if not (network.draws or (math.isinf(horizon) and load.future.period)):
        remark = "an approximation, which is good for large numbers of particles"
        # A size at which species round to nothing was a mistake, and is not repeated.
        reading = replace(model.reading, system_size=None) if traces(network, 1) else model.reading
        found.append(Offer(reading=reading, engine=LNA.name, seconds=_SECONDS_TO_SET_UP, remark=remark))
    # The sort is stable, so it only moves those back that take long.
    return sorted(
        (each for each in found if each.seconds < _HOPELESS), key=lambda each: max(each.seconds, _BEARABLE)
    )


def _simulations(model: Loaded, network: Network, load: Workload, horizon: float) -> list[Offer]:
    as_it_stands = []
    if not (network.obstacles or traces(network, 1)) and load.future.path.max() < LARGEST_COUNT:
        as_it_stands.append(_offer(model.reading, network, load.firings, "the model as it stands"))
    as_counts = list(_as_counts(model, network, load, horizon))
    # The mole is SBML's default, so it may be an oversight. Any other unit was meant.
    sizes = list(network.particles_per_unit.values())
    is_in_plain_moles = np.allclose(sizes, AVOGADRO, rtol=AVOGADRO_TOLERANCE)
    if is_in_plain_moles and any(is_likely for _, is_likely in as_counts):
        return [*as_it_stands, as_counts[0][0], *_at_another_size(model, network, load, horizon)]

    quickest = min((offer.seconds for offer in as_it_stands), default=math.inf)
    resized = _at_another_size(model, network, load, horizon) if quickest > _QUICK else ()
    quicker = [offer for offer in resized if _WORTHWHILE_GAIN * offer.seconds < quickest]
    return [*as_it_stands, *quicker, *(offer for offer, _ in as_counts)]


def offers_text(found: Sequence[Offer], command: Callable[[Offer], str]) -> str:
    """Lines that a shell takes as they are."""
    if not found:
        return "Try a shorter time, or a smaller --system-size."
    lines = [
        f"  {command(offer)}\n    # {_about(offer.seconds)} on one core; {offer.remark}" for offer in found
    ]
    return "\n".join(["Try one of these, the likeliest first:", *lines])


def seconds_needed(network: Network, choice: EngineChoice, firings: float) -> float:
    """For the default precision, on one core. `firings` are those of one run."""
    firing_cost = choice.simulator(network, Weights.of(network, [])).firing_cost
    return _SECONDS_TO_SET_UP + _RUNS * _COST_OF_A_PAIR * firings * firing_cost


def time_limit(offer: Offer) -> float | None:
    """The --max-seconds that an offer needs, if any."""
    return float(f"{2 * offer.seconds:.1g}") if offer.seconds > DEFAULT_SECONDS else None


def _about(seconds: float) -> str:
    for unit, length in [("days", 86_400), ("hours", 3600), ("minutes", 60)]:
        if seconds >= 2 * length:
            return f"about {roughly(seconds / length, 1)} {unit}"
    return f"about {roughly(seconds, 1)} seconds"


def _offer(reading: Reading, network: Network, firings: float, remark: str) -> Offer:
    """On the default engine if that takes next to no time, and otherwise natively."""
    default, _ = able_engine(EngineChoice(), network)
    seconds = seconds_needed(network, default, firings) if default.chosen.simulator else math.inf
    # COPASI stops for each event of the model and each step in time, which the estimate leaves out.
    if seconds < AT_ONCE and not (network.events or network.uses_time):
        return Offer(reading=reading, engine=None, seconds=seconds, remark=remark)
    seconds = seconds_needed(network, EngineChoice(engine=NATIVE.name), firings)
    return Offer(reading=reading, engine=NATIVE.name, seconds=seconds, remark=remark)


def _as_counts(
    model: Loaded, network: Network, load: Workload, horizon: float
) -> Iterator[tuple[Offer, bool]]:
    """Many models count particles, and leave the unit at its default of moles.

    Yields:
        At most one offer, and whether it is more likely than not that the model was meant so.
    """
    per_unit = max(network.particles_per_unit.values(), default=1.0)
    if model.layout or not (per_unit > _MOLAR_PARTICLES or network.obstacles):
        return
    species = len(network.species)
    amounts = load.future.path[:, :species] / per_unit
    concentrations = [network.quantities[f"[{name}]"] for name in network.species]
    symbols = symbols_in_all(concentrations)
    volumes = {name: 1.0 for name in sorted(map(str, symbols)) if network.constants.get(name, 1.0) != 1}
    changes, what = Reading(counts=True), "amounts"
    if volumes and not (_start_whole(amounts) and amounts.max(initial=0) >= _FEW_PARTICLES):
        in_volumes = network.compile(concentrations)(load.future.path.T).T
        if _start_whole(in_volumes) and (
            in_volumes.max(initial=0) > amounts.max(initial=0) or not _start_whole(amounts)
        ):
            amounts = in_volumes
            changes, what = Reading(counts=True, set=volumes), "concentrations"
    peak = amounts.max(initial=0)
    if not (_start_whole(amounts) and peak >= _LEAST_PEAK):
        return
    if tried := _tried(model, changes, horizon, load.duration):
        changed, trial = tried
        remark = f"if its {what} are really particle counts"
        is_mass_action = all(polynomial_degree(channel.law) < math.inf for channel in network.channels)
        # Amounts that stay near 1 may be shares of a total. Read as particles, those seldom keep their means.
        is_likely = peak >= _FEW_PARTICLES or (is_mass_action and bool(trial.keeps_the_means))
        yield _offer(model.reading.updated(changes), changed, trial.firings, remark), is_likely


def _start_whole(amounts: np.ndarray) -> bool:
    """`amounts` is [step, species]."""
    return bool(np.allclose(amounts[0], np.round(amounts[0]), rtol=_SAVED_ROUNDING, atol=0))


def _at_another_size(model: Loaded, network: Network, load: Workload, horizon: float) -> Iterator[Offer]:
    """The smallest of a few sizes whose means stay near the rate equations; failing that, the smallest."""
    if model.layout or not network.species:
        return
    deadline = time.time() + _SECONDS_FOR_SIZES
    per_unit = max(network.particles_per_unit.values())
    # The size is that of the model's own unit, which need not be the largest of its species'.
    in_one = 1.0
    if len(set(network.particles_per_unit.values())) > 1:
        in_one = max(open_model(Model(model), Reading(system_size=1.0)).network.particles_per_unit.values())
    size = _round_up(per_unit * suitable_factor(network, load) / in_one)
    fallback = None
    for _ in range(_SIZES_TRIED):
        while not _can_start(network, load, size * in_one / per_unit, deadline):
            size = _round_up(_NEXT_SIZE * size)
        raised = {network.species[position]: 1.0 for position in traces(network, size * in_one / per_unit)}
        changes = Reading(system_size=size, set=raised)
        if tried := _tried(model, changes, horizon, load.duration):
            changed, trial = tried
            remark = _ON_THE_MEANS[trial.keeps_the_means] + _ON_TRACES * bool(raised)
            offer = _offer(model.reading.updated(changes), changed, trial.firings, remark)
            if trial.keeps_the_means is not False and (fallback is None or offer.seconds < DEFAULT_SECONDS):
                yield offer
                return
            fallback = fallback or offer
            if offer.seconds > _QUICK:
                break
        if time.time() > deadline:
            break
        size = _round_up(_NEXT_SIZE * size)
    if fallback:
        yield fallback


def _can_start(network: Network, load: Workload, factor: float, deadline: float) -> bool:
    """Whether nothing rounds to nothing, or one particle of what would does the rate equations no harm."""
    count = len(traces(network, factor))
    return not count or (
        count <= _MOST_TRACES and time.time() < deadline and bears_rounding(network, load, factor)
    )


def _round_up(size: float) -> float:
    """To one digit."""
    power = math.floor(math.log10(size))
    return float(f"{math.ceil(size / 10.0**power - _SAVED_ROUNDING)}e{power}")


def _tried(model: Loaded, changes: Reading, horizon: float, duration: float) -> tuple[Network, Trial] | None:
    """None if the model is refused with these changes, as it is read or in a short trial."""
    try:
        network = with_plain_events(open_model(Model(model), changes).network, PLACES[1])
        if network.obstacles:
            return None
        duration = duration if math.isinf(horizon) else horizon
        network = for_particles(network, duration)
        return network, try_briefly(network, EngineChoice(), duration)
    except GhostsensError:
        return None
