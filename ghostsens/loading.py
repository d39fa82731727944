"""`load`: whatever holds a model, to a Model."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import libsbml

from . import limits, options
from .engines import copasi_api
from .errors import GhostsensError, suggest
from .files import checked_input
from .ghosts.layout import read_layout, strip_ghosts
from .model.clocks import shift_time, write_out_clocks
from .model.documents import checked_xml, read_model_file, read_sbml
from .model.reader import Reading, read_network

READING_OPTIONS = ("set", "system_size", "counts", "laws", "one_way", "two_way")


class Model:
    """A model as ghostsens understands it. Made by `load`; it never changes."""

    def __init__(self, sbml: str, reading: Reading, path: Path | None, label: str) -> None:
        self._sbml, self._given, self._path, self._label = sbml, reading, path, label
        document = read_sbml(sbml)
        self._layout = layout = read_layout(document.getModel())
        if layout:
            if reading.system_size is not None:
                raise GhostsensError(
                    "A ghost model is already in particles. Give --system-size with the original."
                )
            strip_ghosts(document.getModel(), layout)
            reading = Reading(
                set=reading.set,
                laws="stochastic",
                one_way=reading.one_way,
                two_way=reading.two_way,
                backward_of=layout.backward_of,
                former_units=layout.former_units,
            )
        self._network, self._starts = read_network(document.getModel(), reading)
        if layout:
            notes = dict.fromkeys([*layout.notes, *self._network.notes])
            self._network = replace(self._network, notes=tuple(notes))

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
        return list(self._network.notes)

    @cached_property
    def checksum(self) -> str:
        """Of what is simulated: the same for two files that differ only in form."""
        network = self._network
        # Saved results merge by this, so what goes in must stay as it is for a model that has not changed.
        content = [network.state, network.start, sorted(network.constants.items()), network.events]
        content += [(c.change, c.propensity) for c in network.channels if not c.standby]
        return hashlib.sha256(repr(content).encode()).hexdigest()

    def _reread(self, **changes: Any) -> "Model":
        given = self._given
        changes["set"] = {**given.set, **changes["set"]}
        reading = replace(given, **changes)
        return self if reading == given else Model(self._sbml, reading, self._path, self._label)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.species)} species, {len(self._network.channels)} channels>"

    def _repr_html_(self) -> str:
        from .display import model_html

        return model_html(self._network)


def load(
    source: Any,
    *,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: str | Sequence[str] | None = None,
    two_way: str | Sequence[str] | None = None,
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
    """
    changes: dict[str, Any] = {"set": options.values("set", set)}
    if system_size is not None and counts:
        raise GhostsensError("--system-size and --counts exclude each other. Give one of them.")
    if system_size is not None or options.flag("counts", counts):
        changes |= {"system_size": options.positive("system_size", system_size), "counts": counts}
    if laws is not None:
        changes["laws"] = options.choice("laws", laws, ("auto", "deterministic", "stochastic"))
    for name, reactions in [("one_way", one_way), ("two_way", two_way)]:
        if reactions is not None:
            changes[name] = tuple(options.texts(name, reactions) or ())
    if isinstance(source, Model):
        return source._reread(**changes)
    path, label = _place_of(source)
    text, notes = read_model_file(path) if path else (_text_of(source), [])
    reading = Reading(notes=tuple(notes))
    if checked_xml(text)[0] == "COPASI":
        text, reading = _from_project(checked_xml(text)[1], reading, copasi_api.is_live_model(source))
    if ":submodel" in text:  # flattened here, while the folder of its submodels is known
        text = libsbml.writeSBMLToString(read_sbml(text, path))
    if "rateRule" in text:
        text, notes = write_out_clocks(text)
        reading = replace(reading, notes=(*reading.notes, *notes))
    return Model(text, replace(reading, **changes), path, label)


def _from_project(text: str, reading: Reading, live: bool) -> tuple[str, Reading]:
    """The SBML of a COPASI project, and how that is to be read."""
    project = copasi_api.project_to_sbml(text)
    sbml, notes = project.sbml, list(reading.notes)
    if project.start_time != 0:
        sbml = shift_time(sbml, project.start_time)
        notes.append(
            f"The model starts at time {project.start_time:g}. Times are counted from there, so time 1 here "
            f"is time {project.start_time + 1:g} in COPASI."
        )
    if 'addNoise="true"' in text:
        notes.append(
            "The added noise of COPASI's SDE method was left out; all noise is that of the reactions."
        )
    # basico calls every Level 3 import deterministic, which is no choice of the user's.
    laws = "stochastic" if project.stochastic else "auto" if live else "deterministic"
    return sbml, replace(reading, laws=laws, notes=tuple(notes))


def _examples() -> dict[str, Path]:
    here = Path(__file__).parent  # inside the package once installed, beside it in a checkout
    return {path.stem: path for folder in (here.parent, here) for path in folder.glob("sbml_examples/*.xml")}


def _text_of(source: Any) -> str:
    """The XML of a model that is no file."""
    if copasi_api.is_live_model(source):
        return copasi_api.live_model_text(source)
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
    if not os.path.exists(os.path.expanduser(label)) and os.path.basename(label) == label:
        examples = _examples()
        source = examples.get(label.removesuffix(".xml"))
        if source is None:
            nearby = [
                path.name for path in Path().iterdir() if path.suffix in (".xml", ".sbml", ".cps", ".omex")
            ]
            raise GhostsensError(
                f"There is no file or example '{label[:200]}'. {suggest(label[:200], [*examples, *nearby])}"
            )
    return checked_input(source, limits.MODEL_BYTES, "model").resolve(), label
