"""`load`: whatever holds a model, to a Model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import Reading
from ghostsens.core.wording import counted
from ghostsens.ghosts.layout import Layout, read_layout, strip_ghosts
from ghostsens.loading.sources import Document, former_sbml, open_document, with_parameter_set
from ghostsens.model.names import matches, resolve
from ghostsens.model.network import Network, checksum
from ghostsens.model.parameters import default_parameters
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.sbml.documents import read_sbml
from ghostsens.model.sbml.reader import Origin, Written, read_as_written, with_propensities
from ghostsens.model.sbml.units import AVOGADRO
from ghostsens.output.model_text import model_html
from ghostsens.preparation import with_plain_events
from ghostsens.solvers.ode.workload import peak_by_the_laws

Names = str | Sequence[str] | None

_TRIAL_SIZE = 1e9
_SIZES_TRIED = 8  # the second is right, unless --set gives a count, which does not follow the size
_NEAR_ENOUGH = 2e-3  # the rate equations are solved only roughly


@dataclass(frozen=True, eq=False, kw_only=True)
class Loaded:
    """What a `Model` holds, for the other public functions."""

    document: Document
    reading: Reading
    network: Network
    written: Written  # what the network was made from
    layout: Layout | None  # if it is a ghost model; the network is then that of the original

    @cached_property
    def checksums(self) -> dict[str, str]:
        """The facts by which results are merged: the model's checksum, and any that it had formerly."""
        facts = {"model_checksum": checksum(self.network)}
        with suppress(GhostsensError):  # earlier releases refused it too, and so have saved no result
            if sbml := former_sbml(self.document):
                origin = replace(self.document.origin, avogadro=AVOGADRO)
                former = replace(self.document, sbml=sbml, origin=origin)
                facts["former_checksum"] = checksum(_read(former, self.reading, {}).network)
        return facts if len({*facts.values()}) > 1 else {"model_checksum": facts["model_checksum"]}


class Model:
    """A model as ghostsens understands it. Made by `load`; it never changes."""

    def __init__(self, loaded: Loaded) -> None:
        self._loaded = loaded
        self._network = loaded.network

    @property
    def name(self) -> str:
        return self._network.name

    @property
    def species(self) -> dict[str, int]:
        """The initial count of each species that takes part in a reaction."""
        counts = self._network.rounded_start
        return {name: int(count) for name, count in zip(self._network.species, counts, strict=False)}

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each independent parameter."""
        return {name: self._network.constants[name] for name in self._network.parameters}

    @property
    def notes(self) -> list[str]:
        """What was done to the model, in plain words."""
        return [str(note) for note in self._network.notes]

    @cached_property
    def checksum(self) -> str:
        """Of what is simulated: the same for two files that differ only in form."""
        return checksum(self._network)

    def __repr__(self) -> str:
        channels = counted(len(self._network.channels), "channel")
        return f"<Model {self.name!r}: {len(self.species)} species, {channels}>"

    def _repr_html_(self) -> str:
        return model_html(self._network)


def load(
    source: Any,
    *,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    cell_to_cell: Mapping[str, float] | None = None,
    start: str | None = None,
    step: Mapping[str, float] | None = None,
) -> Model:
    """Reads a model.

    Args:
        source: The path of an SBML, .cps, .omex, Antimony or gzipped file, the name of an example, SBML or
            Antimony text, a libsbml document, a model of basico, RoadRunner or PySB, or a Model.
        set: New values for parameters, compartment sizes or initial values: "X" is a count and "[X]" a
            concentration.
        system_size: Particles per unit of substance, in place of what the unit says.
        molecules: Such as {"X": 500}: the system size at which X peaks at so many particles, by the rate
            equations. Here that is over all time, and in `transient` up to the last time of interest.
        counts: The amounts are particle counts, whatever the unit says.
        laws: "deterministic" turns A*A into A*(A-1) in every reaction of higher order, "stochastic" in none,
            and "auto" where the law needs it. The default is "auto", or the model type of a .cps file.
        one_way: Reactions whose law is cut off at zero where it is negative.
        two_way: Reactions whose negative terms are a backward reaction of their own.
        cell_to_cell: Such as {"k": 0.25}: each run draws k once, lognormally, with its value as the mean and
            this coefficient of variation.
        start: "steady" starts the runs of `transient` in the steady state, and "initial" in the initial
            state. The default is the latter, unless the time course of a .cps starts in the steady state.
        step: New values, as in `set`, that come into force at time 0, after the start.
    """
    reading = Reading.among(locals())
    if isinstance(source, Model) and reading == Reading():
        return source
    return Model(open_model(source, reading))


def open_model(source: Any, reading: Reading, horizon: float = math.inf) -> Loaded:
    """Takes all that `load` does. What `reading` gives is put on top of how the source is read by itself.

    `horizon` is the last time of interest, up to which the peak of `molecules` is sought.
    """
    if isinstance(source, Model):
        earlier = source._loaded  # noqa: SLF001 (a Model hides it from users, not from this module)
        document = earlier.document
        reading = earlier.reading.updated(reading)
        if reading == earlier.reading:
            return earlier
    else:
        document = open_document(source)
        reading = document.reading.updated(reading)
    return (
        _with_so_many_molecules(document, reading, horizon)
        if reading.molecules
        else _read(document, reading, {})
    )


def _with_so_many_molecules(document: Document, reading: Reading, horizon: float) -> Loaded:
    """Its reading has the system size in their place, so that other values leave the size as it is."""
    ((typed, wanted),) = reading.molecules.items()
    size = _TRIAL_SIZE
    for _ in range(_SIZES_TRIED):
        loaded = _read(document, replace(reading, molecules={}, system_size=size), {})
        network = loaded.network
        name = resolve(typed, network.species, network.display_names, "species that takes part in a reaction")
        peak = peak_by_the_laws(with_plain_events(network, PLACES[1]), name, horizon)
        if math.isclose(peak, wanted, rel_tol=_NEAR_ENOUGH):
            text = f"'{name}' peaks at {wanted:g} particles with --system-size {size:g}, which was used."
            return replace(loaded, network=replace(network, notes=(Note(Topic.UNITS, text), *network.notes)))
        if not 0 < peak < math.inf:
            why = "grows without bound" if peak else "stays at 0"
            raise GhostsensError(
                f"'{name}' has no peak for --molecules: it {why}. Name another species, or give "
                "--system-size."
            )
        size = float(f"{size * wanted / peak:.6g}")
    raise GhostsensError(
        f"No system size makes '{name}' peak at {wanted:g} particles, as when --set fixes its count. Name "
        "another species in --molecules, or give --system-size."
    )


def network_for(model: Loaded, parameters: Sequence[str]) -> Network:
    """The network, read again if other formulas must follow a species or a reaction among `parameters`."""
    network = model.network
    if not network.followed:
        return network
    reactions = network.reaction_ids
    counts = dict(zip(network.state, network.rounded_start.tolist(), strict=True))
    followed: dict[str, float] = {}
    for typed in parameters or (() if default_parameters(network) else reactions):
        meant = matches(typed, network.quantity_ids + reactions, network.display_names)
        followed |= {name: counts.get(name, 1.0) for name in network.followed.intersection(meant)}
    return _read(model.document, model.reading, followed).network if followed else network


def with_values(model: Loaded, values: Mapping[str, float]) -> Loaded:
    """The model as `set=values` would read it. The document is read again only if a value needs that."""
    if not values:
        return model
    reading = model.reading.updated(Reading(set=values))
    written = model.written.with_values(values)
    if written is None:
        return _read(model.document, reading, {})
    return _loaded(model.document, reading, written, model.layout)


def in_parameter_set(model: Loaded, name: str) -> Loaded:
    """With the values of one that its .cps file has. What the user has set stays."""
    return _read(with_parameter_set(model.document, name), model.reading, {})


def _read(document: Document, reading: Reading, as_parameters: Mapping[str, float]) -> Loaded:
    parsed = read_sbml(document.sbml)  # it owns the model, and must outlive the reading
    model = parsed.getModel()
    layout = read_layout(model)
    if layout is not None:
        if reading.system_size is not None:
            raise GhostsensError("A ghost model is already in particles. Give the size with the original.")
        strip_ghosts(model, layout)
    own_reading, origin = _how_to_read(document, reading, layout)
    written = read_as_written(model, own_reading, replace(origin, as_parameters=as_parameters))
    return _loaded(document, reading, written, layout)


def _how_to_read(document: Document, reading: Reading, layout: Layout | None) -> tuple[Reading, Origin]:
    """A ghost model is in particles already, and its laws are propensities."""
    if layout is None:
        return reading, document.origin
    origin = replace(
        document.origin, notes=(), backward_of=layout.backward_of, former_units=layout.former_units
    )
    return replace(reading, laws="stochastic", counts=False), origin


def _loaded(document: Document, reading: Reading, written: Written, layout: Layout | None) -> Loaded:
    network = with_propensities(written, *_how_to_read(document, reading, layout))
    if layout is not None:  # what was noted when the ghost model was made still holds
        recorded = [Note(Topic.GHOSTS, text) for text in dict.fromkeys(layout.notes)]
        new = [note for note in network.notes if str(note) not in layout.notes]
        network = replace(network, notes=(*recorded, *new))
    return Loaded(document=document, reading=reading, network=network, written=written, layout=layout)
