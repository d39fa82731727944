"""`load`: whatever holds a model, to a Model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import STEADY_START, Reading
from ghostsens.core.wording import counted, suggest
from ghostsens.engines.copasi import bindings
from ghostsens.ghosts.layout import Layout, read_layout, strip_ghosts
from ghostsens.model.algebra import Expr
from ghostsens.model.checksum import checksum
from ghostsens.model.names import matches
from ghostsens.model.network import Network
from ghostsens.model.parameters import default_parameters
from ghostsens.model.sbml.clocks import shift_time, write_out_clocks
from ghostsens.model.sbml.documents import checked_xml, read_model_file, read_sbml
from ghostsens.model.sbml.other_formats import refuse_other_formats
from ghostsens.model.sbml.reader import Origin, read_network
from ghostsens.output.model_text import model_html

Names = str | Sequence[str] | None
_LONGEST_QUOTE = 200  # characters of a bad name that a message repeats


@dataclass(frozen=True, kw_only=True)
class Document:
    """A model as plain SBML, and where it came from."""

    sbml: str
    notes: tuple[Note, ...]  # on what was done to get it
    files: tuple[Path, ...]  # the one that it was in, if any
    label: str  # what stands for it in a command


@dataclass(frozen=True, eq=False, kw_only=True)
class Loaded:
    """What a `Model` holds, for the other public functions."""

    document: Document
    reading: Reading
    network: Network
    starts: Mapping[str, Expr]  # the initial value of each id, in the network's constants
    layout: Layout | None  # if it is a ghost model; the network is then that of the original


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
        counts = self._network.rounded(self._network.declared_state)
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
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    start: str | None = None,
    step: Mapping[str, float] | None = None,
) -> Model:
    """Reads a model.

    Args:
        source: The path of an SBML, .cps, .omex or gzipped file, the name of an example, SBML text, a
            libsbml document, a basico model (left untouched) or a Model.
        set: New values for parameters, compartment sizes or initial values: "X" is a count and "[X]" a
            concentration.
        system_size: Particles per unit of substance, in place of what the unit says.
        counts: The amounts are particle counts, whatever the unit says.
        laws: "deterministic" turns A*A into A*(A-1) in every reaction of higher order, "stochastic" in none,
            and "auto" where the law needs it. The default is "auto", or the model type of a .cps file.
        one_way: Reactions whose law is cut off at zero where it is negative.
        two_way: Reactions whose negative terms are a backward reaction of their own.
        start: "steady" starts the runs of `transient` in the steady state, and "initial" in the initial
            state. The default is the latter, unless the time course of a .cps starts in the steady state.
        step: New values, as in `set`, that come into force at time 0, after the start.
    """
    reading = Reading.of(
        set=set,
        system_size=system_size,
        counts=counts,
        laws=laws,
        one_way=one_way,
        two_way=two_way,
        start=start,
        step=step,
    )
    if isinstance(source, Model) and reading == Reading():
        return source
    return Model(open_model(source, reading))


def open_model(source: Any, reading: Reading) -> Loaded:
    """Takes all that `load` does. What `reading` gives is put on top of how the source is read by itself."""
    if isinstance(source, Model):
        earlier = source._loaded  # noqa: SLF001 (a Model hides it from users, not from this module)
        reading = earlier.reading.updated(reading)
        return earlier if reading == earlier.reading else _read(earlier.document, reading, {})

    path, label = _place_of(source)
    text, notes = read_model_file(path) if path else (_text_of(source), [])
    refuse_other_formats(text)
    own_reading = Reading()
    root, checked_text = checked_xml(text)
    if root == "COPASI":
        text, own_reading, on_the_project = _from_project(checked_text, bindings.is_live_model(source))
        notes += on_the_project
    if ":submodel" in text:  # flattened here, while the folder of its submodels is known
        text = libsbml.writeSBMLToString(read_sbml(text, path))
    if "rateRule" in text:
        text, on_clocks = write_out_clocks(text)
        notes += on_clocks
    document = Document(sbml=text, notes=tuple(notes), files=(path,) if path else (), label=label)
    return _read(document, own_reading.updated(reading), {})


def network_for(model: Loaded, parameters: Sequence[str]) -> Network:
    """The network, read again if other formulas must follow a species or a reaction among `parameters`."""
    network = model.network
    if not network.followed:
        return network
    reactions = list(dict.fromkeys(channel.reaction for channel in network.channels))
    counts = dict(zip(network.state, network.rounded(network.declared_state).tolist(), strict=True))
    followed: dict[str, float] = {}
    for typed in parameters or (() if default_parameters(network) else reactions):
        meant = matches(typed, network.quantity_ids + reactions, network.display_names)
        followed |= {name: counts.get(name, 1.0) for name in network.followed.intersection(meant)}
    return _read(model.document, model.reading, followed).network if followed else network


def _read(document: Document, reading: Reading, as_parameters: Mapping[str, float]) -> Loaded:
    parsed = read_sbml(document.sbml)  # it owns the model, and must outlive the reading
    model = parsed.getModel()
    layout = read_layout(model)
    if layout is None:
        network, starts = read_network(
            model, reading, Origin(notes=document.notes, as_parameters=as_parameters)
        )
    else:
        if reading.system_size is not None:
            raise GhostsensError(
                "A ghost model is already in particles. Give --system-size with the original."
            )
        strip_ghosts(model, layout)
        origin = Origin(
            backward_of=layout.backward_of, former_units=layout.former_units, as_parameters=as_parameters
        )
        network, starts = read_network(model, replace(reading, laws="stochastic", counts=False), origin)
        # What was noted when the ghost model was made still holds.
        recorded = [Note(Topic.GHOSTS, text) for text in dict.fromkeys(layout.notes)]
        new = [note for note in network.notes if str(note) not in layout.notes]
        network = replace(network, notes=(*recorded, *new))
    return Loaded(document=document, reading=reading, network=network, starts=starts, layout=layout)


def _from_project(text: str, live: bool) -> tuple[str, Reading, list[Note]]:
    """The SBML of a COPASI project, how that is to be read, and notes."""
    project = bindings.project_to_sbml(text)
    sbml = project.sbml
    notes = []
    if project.start_time != 0:
        sbml = shift_time(sbml, project.start_time)
        on_time = (
            f"The model starts at time {project.start_time:g}. Times are counted from there, so time 1 here "
            f"is time {project.start_time + 1:g} in COPASI."
        )
        notes.append(Note(Topic.FILE, on_time))
    if 'addNoise="true"' in text:
        on_noise = "The added noise of COPASI's SDE method was left out; all noise is that of the reactions."
        notes.append(Note(Topic.IGNORED, on_noise))

    start = STEADY_START if project.starts_steady else None
    if project.stochastic:
        return sbml, Reading(laws="stochastic", start=start), notes
    # basico calls every Level 3 import deterministic, which is no choice of the user's.
    return sbml, Reading(laws=None if live else "deterministic", start=start), notes


def _examples() -> dict[str, Path]:
    here = Path(__file__).parents[1]  # inside the package once installed, beside it in a checkout
    return {path.stem: path for folder in (here.parent, here) for path in folder.glob("sbml_examples/*.xml")}


def _text_of(source: Any) -> str:
    """The XML of a model that is no file."""
    if bindings.is_live_model(source):
        return bindings.live_model_text(source)
    if isinstance(source, libsbml.SBMLDocument):
        return str(libsbml.writeSBMLToString(source))
    if isinstance(getattr(source, "sbml", None), str):  # a ghost model
        return str(source.sbml)
    if isinstance(source, str):
        if len(source) > limits.MODEL_BYTES:
            raise GhostsensError(
                f"The model passes the limit of {limits.MODEL_BYTES / 1e6:.0f} MB. Split it."
            )
        return source
    raise GhostsensError(
        f"Cannot load a model from a {type(source).__name__}. Give a path, SBML text, a libsbml document "
        "or a basico model."
    )


def _place_of(source: Any) -> tuple[Path | None, str]:
    """The file that a model is in, if it is in one, and how to name it in a command."""
    is_xml = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("<")
    if is_xml or not isinstance(source, str | os.PathLike):
        return None, "MODEL"
    label = os.fspath(source)
    if "\n" in label or ";" in label:  # the text of a model, rather than a name
        refuse_other_formats(label)
    if not os.path.exists(os.path.expanduser(label)) and os.path.basename(label) == label:
        examples = _examples()
        source = examples.get(label.removesuffix(".xml"))
        if source is None:
            typed = label[:_LONGEST_QUOTE]
            nearby = [
                path.name for path in Path().iterdir() if path.suffix in (".xml", ".sbml", ".cps", ".omex")
            ]
            raise GhostsensError(
                f"There is no file or example '{typed}'. {suggest(typed, [*examples, *nearby])}"
            )
    return checked_input(source, limits.MODEL_BYTES, "model").resolve(), label
