"""Commands to offer for a model whose file leaves its size in doubt, or that is too large for its engine."""

import math
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.options import Settings
from ghostsens.core.settings import Question, Reading, Steady, Work
from ghostsens.engine_table import DEFAULT_ENGINE, ENGINES, HYBRID, LNA, EngineChoice
from ghostsens.loading.model import Loaded
from ghostsens.model.algebra import symbols_in_all
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.sbml.units import AVOGADRO, AVOGADRO_TOLERANCE
from ghostsens.output.provenance import command_line
from ghostsens.preparation import with_plain_events
from ghostsens.runner.scouting import WrongSize, too_large
from ghostsens.solvers.ode.workload import Workload, traces

_MOLAR_PARTICLES = 1e6  # a unit of more particles than this is taken to be some fraction of a mole
_FEW_PARTICLES = 5  # amounts that get to this are likelier to be counts than the concentrations are
_TOO_MANY_FOR_A_UNIT = 1e6  # nobody chooses nanomoles to write so many of them
_SAVED_ROUNDING = 1e-6  # relative; a count may have been saved as a rounded concentration
_IN_A_CELL = 10_000  # particles of the median species, as an example
_ABSENT = 1e-9  # of the largest peak


@dataclass(frozen=True, kw_only=True)
class Offer:
    reading: Reading
    engine: str | None = None  # None for the default
    remark: str


@contextmanager
def advising(
    model: Loaded,
    question: Question,
    work: Work,
    steady: Steady,
    verb: str = "",
    own: Sequence[Settings] = (),
) -> Iterator[None]:
    """Adds commands that work to the refusal of a model's size. Another verb may have its `own` settings."""
    try:
        yield
    except WrongSize as error:
        raise GhostsensError(f"{error} {advice(model, question, work, steady, verb, own)}") from None


def advice(
    model: Loaded,
    question: Question,
    work: Work,
    steady: Steady,
    verb: str = "",
    own: Sequence[Settings] = (),
) -> str:
    def command(offer: Offer) -> str:
        choice = EngineChoice(engine=offer.engine or DEFAULT_ENGINE)
        settings = [
            question,
            *own,
            offer.reading,
            choice,
            Work(precision=work.precision, seed=work.seed),
            steady,
        ]
        return command_line(verb or question.verb, [model.document.label], settings)

    found = offers(model, question.horizon)
    if verb == "simulate":
        found = [each for each in found if not each.engine or ENGINES[each.engine].simulator]
    return offers_text(found, command)


def offers(model: Loaded, horizon: float) -> list[Offer]:
    """The likeliest first. `horizon` is the last time of interest, or infinity for the steady state."""
    network = with_plain_events(model.network, PLACES[1])
    load = Workload.of(network, horizon)
    is_doubtful = _looks_like_counts(model, load)
    found = []
    if not (is_doubtful or network.obstacles or traces(network)):
        remark = "the model as it stands, with an approximation whose error is measured"
        found.append(Offer(reading=model.reading, engine=HYBRID.name, remark=remark))
    if molecules := _in_a_cell(model, load):
        remark = "at the size of a cell; put in the number that yours has, or give --system-size"
        found.append(Offer(reading=model.reading.updated(Reading(molecules=molecules)), remark=remark))
    if not (network.draws or (math.isinf(horizon) and load.future.period)):
        # A size at which species round to nothing was a mistake, and is not repeated.
        reading = replace(model.reading, system_size=None) if traces(network) else model.reading
        found.append(Offer(reading=reading, engine=LNA.name, remark="the rate equations, without noise"))
    if as_counts := _as_counts(model, load):
        changes, _ = as_counts
        remark = f"if its {'concentrations' if changes.set else 'amounts'} are really particle counts"
        found.insert(
            0 if is_doubtful else len(found), Offer(reading=model.reading.updated(changes), remark=remark)
        )
    return found


def offers_text(found: Sequence[Offer], command: Callable[[Offer], str]) -> str:
    """Lines that a shell takes as they are."""
    if not found:
        return "Try a shorter time, or a smaller --system-size."
    lines = [f"  {command(offer)}\n    # {offer.remark}" for offer in found]
    return "\n".join(["Try one of these, the likeliest first:", *lines])


def refuse_doubtful_units(model: Loaded, load: Workload) -> None:
    if _looks_like_counts(model, load):
        cause = too_large(model.network, load.firings, load.largest_count, "a run")
        raise WrongSize(
            f"{cause} But its amounts look like counts, so its unit of moles may be an oversight."
        )


def _looks_like_counts(model: Loaded, load: Workload) -> bool:
    """Many models count particles, and leave the unit at its default of moles."""
    as_counts = None if model.reading.system_size else _as_counts(model, load)
    if as_counts is None:
        return False
    _, amounts = as_counts
    sizes = list(model.network.particles_per_unit.values())
    is_in_plain_moles = np.allclose(sizes, AVOGADRO, rtol=AVOGADRO_TOLERANCE)
    return bool(is_in_plain_moles or amounts[0].max() >= _TOO_MANY_FOR_A_UNIT)


def to_a_cells_size(model: Loaded, load: Workload) -> str:
    """An option, as an example."""
    return shlex.join(Reading(molecules=_in_a_cell(model, load)).words()) or "--system-size 1000"


def _in_a_cell(model: Loaded, load: Workload) -> dict[str, float]:
    """A species with its peak, at a size at which all that is there at the start has a particle."""
    peaks = load.peaks
    present = np.flatnonzero(peaks > _ABSENT * peaks.max(initial=0))
    if model.layout or not len(present) or load.grows_for_ever:
        return {}
    median = present[np.argsort(peaks[present])[len(present) // 2]]
    starts = load.future.path[0, present]
    scarcest = starts.min(where=starts > _ABSENT * starts.max(), initial=math.inf)
    for_the_scarcest = 10.0 ** math.ceil(math.log10(max(peaks[median] / scarcest, 1)))
    return {model.network.species[median]: max(_IN_A_CELL, for_the_scarcest)}


def _as_counts(model: Loaded, load: Workload) -> tuple[Reading, np.ndarray] | None:
    """If the amounts or the concentrations can be counts: how to read them so, and they, [step, species]."""
    network = model.network
    per_unit = max(network.particles_per_unit.values(), default=1.0)
    if model.layout or not (per_unit > _MOLAR_PARTICLES or network.obstacles):
        return None
    path = load.future.path[:, : len(network.state)]
    amounts = path[:, : len(network.species)] / per_unit
    concentrations = [network.quantities[f"[{name}]"] for name in network.species]
    symbols = symbols_in_all(concentrations)
    volumes = {name: 1.0 for name in sorted(map(str, symbols)) if network.constants.get(name, 1.0) != 1}
    changes = Reading(counts=True)
    if volumes and not (_start_whole(amounts) and amounts.max(initial=0) >= _FEW_PARTICLES):
        in_volumes = network.compile(concentrations)(path.T).T
        is_likelier = in_volumes.max(initial=0) > amounts.max(initial=0) or not _start_whole(amounts)
        if _start_whole(in_volumes) and is_likelier:
            amounts = in_volumes
            changes = Reading(counts=True, set=volumes)
    has_a_particle = amounts.max(initial=0) >= 1 - _SAVED_ROUNDING
    return (changes, amounts) if _start_whole(amounts) and has_a_particle else None


def _start_whole(amounts: np.ndarray) -> bool:
    """`amounts` is [step, species]."""
    return bool(np.allclose(amounts[0], np.round(amounts[0]), rtol=_SAVED_ROUNDING, atol=0))
