"""`load`: whatever holds a model, to a Model."""

import hashlib
import os
from collections.abc import Mapping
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
from .model.documents import checked_xml, read_model_file, read_sbml
from .model.reader import Reading, read_network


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
                reading.set,
                laws="stochastic",
                backward_of=layout.backward_of,
                former_units=layout.former_units,
            )
        self._network, self._starts = read_network(document.getModel(), reading)
        if layout:
            own = [note for note in self._network.notes if "was split" not in note]
            self._network = replace(self._network, notes=tuple(dict.fromkeys([*layout.notes, *own])))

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
        content = [network.state, network.start, sorted(network.constants.items()), network.events]
        content += [(channel.change, channel.propensity) for channel in network.channels]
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
    """
    changes: dict[str, Any] = {"set": options.values("set", set)}
    if system_size is not None and counts:
        raise GhostsensError("--system-size and --counts exclude each other. Give one of them.")
    if system_size is not None or options.flag("counts", counts):
        changes |= {"system_size": options.positive("system_size", system_size), "counts": counts}
    if laws is not None:
        changes["laws"] = options.choice("laws", laws, ("auto", "deterministic", "stochastic"))
    if isinstance(source, Model):
        return source._reread(**changes)
    text, path, label = _text_of(source)
    reading = Reading()
    if checked_xml(text)[0] == "COPASI":
        text, stochastic = copasi_api.project_to_sbml(checked_xml(text)[1])
        # basico calls every Level 3 import deterministic, which is no choice of the user's.
        if stochastic or not copasi_api.is_live_model(source):
            reading = Reading(laws="stochastic" if stochastic else "deterministic")
    if ":submodel" in text:  # flattened here, while the folder of its submodels is known
        text = libsbml.writeSBMLToString(read_sbml(text, path))
    return Model(text, replace(reading, **changes), path, label)


def _examples() -> dict[str, Path]:
    here = Path(__file__).parent  # inside the package once installed, beside it in a checkout
    return {path.stem: path for folder in (here.parent, here) for path in folder.glob("sbml_examples/*.xml")}


def _text_of(source: Any) -> tuple[str, Path | None, str]:
    """The XML, the file that it came from, and how to name it in a command."""
    if copasi_api.is_live_model(source):
        return copasi_api.live_model_text(source), None, "MODEL"
    if isinstance(source, libsbml.SBMLDocument):
        return libsbml.writeSBMLToString(source), None, "MODEL"
    if isinstance(getattr(source, "sbml", None), str):  # a ghost model
        return source.sbml, None, "MODEL"
    if isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("<"):
        if len(source) > limits.MODEL_BYTES:
            raise GhostsensError(
                f"The model passes the limit of {limits.MODEL_BYTES / 1e6:.0f} MB. Split it."
            )
        return source, None, "MODEL"
    if not isinstance(source, str | os.PathLike):
        raise GhostsensError(
            f"Cannot load a model from a {type(source).__name__}. Give a path, SBML text, a libsbml document "
            "or a basico model."
        )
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
    path = checked_input(source, limits.MODEL_BYTES, "model")
    return read_model_file(path), path.resolve(), label
