"""Whatever holds a model, to one flat SBML document."""

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input
from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import STEADY_START, Reading
from ghostsens.core.wording import suggest
from ghostsens.engines.copasi.projects.comparison import difference
from ghostsens.engines.copasi.projects.project import Probes, Project, open_project
from ghostsens.model.sbml import other_formats, units
from ghostsens.model.sbml.clocks import shift_time, with_t_as_time, write_out_clocks
from ghostsens.model.sbml.documents import checked_xml, read_model_file, read_sbml
from ghostsens.model.sbml.namespaces import with_plain_namespaces
from ghostsens.model.sbml.reader import Origin, read_as_written

_QUOTED_NAME = 200  # characters of a bad name that a message repeats
_MODEL_ENDINGS = (".xml", ".sbml", ".cps", ".omex", ".ant")


@dataclass(frozen=True, kw_only=True)
class Document:
    """A model as plain SBML, and where it came from."""

    sbml: str
    origin: Origin
    reading: Reading = field(default_factory=Reading)  # what the source itself says on how to read it
    files: tuple[Path, ...] = ()  # the one that it was in, if any
    label: str = "MODEL"  # what stands for it in a command
    # The SBML that earlier releases made of the source, if it is another and may mean the same; and COPASI's
    # values, which tell. Results that were saved then have its checksum.
    former_sbml: str | None = None
    probes: tuple[Probes, ...] = ()
    project: str = ""  # the text of a .cps file
    parameter_sets: tuple[str, ...] = ()  # the names of those in that


def open_document(source: Any) -> Document:
    """Takes all that `load` does, but a Model."""
    path, label = _place_of(source)
    text, notes = read_model_file(path) if path else _text_of(source)
    text = other_formats.as_xml(text, path)
    root, text = checked_xml(text)
    files = (path,) if path else ()
    if root == "COPASI":
        return _from_project(text, notes, files, label, is_live=_is_a(source, "COPASI", "CDataModel"))

    text, on_namespaces = with_plain_namespaces(text)
    if ":submodel" in text:  # flattened here, while the folder of its submodels is known
        text = libsbml.writeSBMLToString(read_sbml(text, path))
    text, on_the_time = with_t_as_time(text)
    text, on_clocks = write_out_clocks(text)
    avogadro = units.own_avogadro(text)
    return Document(
        sbml=text,
        origin=Origin(notes=(*notes, *on_namespaces, *on_the_time, *on_clocks), avogadro=avogadro),
        files=files,
        label=label,
        former_sbml=None if avogadro == units.AVOGADRO else units.with_todays_avogadro(text),
    )


def with_parameter_set(document: Document, name: str) -> Document:
    if name not in document.parameter_sets:
        known = suggest(name, document.parameter_sets) if document.project else "Only a .cps file has any."
        raise GhostsensError(f"The model has no parameter set '{name}'. {known}")
    index = document.parameter_sets.index(name)
    return _from_project(
        document.project, [], document.files, document.label, not document.origin.is_deterministic, index
    )


def former_sbml(document: Document) -> str | None:
    """What earlier releases read, if it was right but for the value of Avogadro's constant."""
    if document.former_sbml is None or not document.probes:
        return document.former_sbml
    if _difference(document.former_sbml, Origin(), document.probes):
        return None
    return write_out_clocks(document.former_sbml)[0]


def _from_project(
    text: str,
    notes: list[Note],
    files: tuple[Path, ...],
    label: str,
    is_live: bool,
    parameter_set: int | None = None,
) -> Document:
    project, plain_export = open_project(text, parameter_set)
    sbml = shift_time(project.sbml, project.start_time)
    probes = tuple(project.probes)
    if found := _difference(sbml, Origin(avogadro=project.avogadro), probes):
        said = "".join(f" COPASI says: {complaint}" for complaint in project.complaints[:1])
        raise GhostsensError(
            f"ghostsens would not read this model as COPASI does: {found}.{said} Write that part in another "
            "way, or give the model as SBML."
        )
    sbml, on_clocks = write_out_clocks(sbml)
    origin = Origin(
        notes=(*notes, *_notes_on_project(project, text), *on_clocks),
        avogadro=project.avogadro,
        # basico calls every Level 3 import deterministic, which is no choice of the user's.
        is_deterministic=not (project.stochastic or is_live),
        starts_steady=project.starts_steady,
    )
    reading = Reading(
        laws="stochastic" if project.stochastic else None,
        start=STEADY_START if project.starts_steady else None,
    )
    return Document(
        sbml=sbml,
        origin=origin,
        reading=reading,
        files=files,
        label=label,
        former_sbml=plain_export and shift_time(plain_export, project.start_time),
        probes=probes,
        project=text,
        parameter_sets=tuple(project.parameter_sets),
    )


def _difference(sbml: str, origin: Origin, probes: tuple[Probes, ...]) -> str | None:
    parsed = read_sbml(sbml)  # it owns the model, and must outlive the reading
    return difference(read_as_written(parsed.getModel(), Reading(), origin).network, probes)


def _notes_on_project(project: Project, text: str) -> list[Note]:
    notes = []
    if project.start_time != 0:
        on_time = (
            f"The model starts at time {project.start_time:g}. Times are counted from there, so time 1 here "
            f"is time {project.start_time + 1:g} in COPASI."
        )
        notes.append(Note(Topic.FILE, on_time))
    if 'addNoise="true"' in text:
        on_noise = "The added noise of COPASI's SDE method was left out; all noise is that of the reactions."
        notes.append(Note(Topic.IGNORED, on_noise))
    for complaint in project.complaints:
        on_it = f"COPASI reported this, though its rates, rules and events agree with ours: {complaint}"
        notes.append(Note(Topic.FILE, on_it, warning=True))
    return notes


def _is_a(source: object, module: str, name: str) -> bool:
    """isinstance, without importing a program that the user has not."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], name))


def _text_of(source: Any) -> tuple[str, list[Note]]:
    """The text of a model that is no file, and notes."""
    if _is_a(source, "COPASI", "CDataModel"):
        # Exporting SBML would give the user's model ids, so it is saved, and converted as a copy.
        return str(source.saveModelToString()), []
    if _is_a(source, "roadrunner", "RoadRunner"):
        return other_formats.from_roadrunner(source)
    if _is_a(source, "pysb", "Model"):
        return other_formats.from_pysb(source), []
    if isinstance(source, libsbml.SBMLDocument):
        return str(libsbml.writeSBMLToString(source)), []
    if isinstance(getattr(source, "sbml", None), str):  # a ghost model
        return str(source.sbml), []
    if isinstance(source, str):
        if len(source) > limits.MODEL_BYTES:
            raise GhostsensError(
                f"The model passes the limit of {limits.MODEL_BYTES / 1e6:.0f} MB. Split it."
            )
        return source, []
    raise GhostsensError(
        f"Cannot load a model from a {type(source).__name__}. Give a path, SBML or Antimony text, a libsbml "
        "document, or a model of basico, RoadRunner or PySB."
    )


def _place_of(source: Any) -> tuple[Path | None, str]:
    """The file that a model is in, if it is in one, and how to name it in a command."""
    if not isinstance(source, str | os.PathLike):
        return None, "MODEL"
    label = os.fspath(source)
    exists = os.path.exists(os.path.expanduser(label))
    if isinstance(source, str) and not exists and other_formats.is_model_text(source):
        return None, "MODEL"
    if not exists and os.path.basename(label) == label:
        examples = _examples()
        source = examples.get(label.removesuffix(".xml"))
        if source is None:
            typed = label[:_QUOTED_NAME]
            nearby = [path.name for path in Path().iterdir() if path.suffix in _MODEL_ENDINGS]
            raise GhostsensError(
                f"There is no file or example '{typed}'. {suggest(typed, [*examples, *nearby])}"
            )
    return checked_input(source, limits.MODEL_BYTES, "model").resolve(), label


def _examples() -> dict[str, Path]:
    here = Path(__file__).parents[1]  # inside the package once installed, beside it in a checkout
    return {path.stem: path for folder in (here.parent, here) for path in folder.glob("sbml_examples/*.xml")}
