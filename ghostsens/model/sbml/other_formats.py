"""Models in other languages and programs: their SBML, or how the user can get it."""

import re
from pathlib import Path
from typing import Any

import libsbml

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import QUOTED_MESSAGE, listed
from ghostsens.model.sbml.elements import event_targets

_HEAD = 100_000  # characters that are looked at
_PETAB = "Give the SBML file that {where}, and the values that you want with --set."
# A pattern that finds a line of each kind of file that is not read, and the message.
_REFUSED = {
    r"begin[ \t]+(model|parameters|molecule types|seed species|species|reaction rules|reactions)\b": (
        "This is a BioNetGen (BNGL) file. End it with the actions generate_network() and writeSBML(), run "
        "BioNetGen on it, and give the .xml file that this writes."
    ),
    r"-?[ \t]*(sbml_files|model_files|parameter_files?):": (
        "This is a PEtab problem. " + _PETAB.format(where="it lists under sbml_files or model_files")
    ),
    r"(\w+\t)*(parameterId|observableId|conditionId)\t": (
        "This is a table of a PEtab problem. " + _PETAB.format(where="comes with it")
    ),
}
_ANTIMONY = r"((model|module)[ \t]+\*?\w+|[^\n]{0,500}(->|=>)[^\n;]{0,500};)"


def _is_xml(text: str) -> bool:
    return text.lstrip("\ufeff \t\r\n").startswith("<")


def _has_a_line(pattern: str, text: str) -> bool:
    return bool(re.search(rf"^[ \t]*{pattern}", text[:_HEAD], re.MULTILINE))


def is_model_text(text: str) -> bool:
    """Whether it is the text of a model in a known language, and so not the name of one."""
    has_statements = "\n" in text or ";" in text
    return _is_xml(text) or (
        has_statements and any(_has_a_line(each, text) for each in [*_REFUSED, _ANTIMONY])
    )


def as_xml(text: str, location: Path | None) -> str:
    """SBML for Antimony. XML, and a text of no known kind, come back as they are."""
    if _is_xml(text):
        return text
    for pattern, message in _REFUSED.items():
        if _has_a_line(pattern, text):
            raise GhostsensError(message)
    return _from_antimony(text, location) if _has_a_line(_ANTIMONY, text) else text


def _from_antimony(text: str, location: Path | None) -> str:
    try:
        import antimony
    except ImportError:
        raise GhostsensError(
            "This looks like an Antimony model, and reading one takes a further package: pip install "
            "antimony."
        ) from None
    earlier = antimony.getNumFiles()
    if location is not None:  # for the files that it imports
        antimony.addDirectory(str(location.parent))
    try:
        if antimony.loadAntimonyString(text.lstrip("\ufeff") + "\n") < 0:
            reason = " ".join(antimony.getLastError().split())[:QUOTED_MESSAGE].rstrip(".")
            raise GhostsensError(f"The Antimony model cannot be read. {reason}. Correct that line.")
        return str(antimony.getSBMLString(antimony.getMainModuleName()))
    finally:
        if earlier:  # the user's own model is to stay the current one
            antimony.revertTo(earlier)


def from_roadrunner(runner: Any) -> tuple[str, list[Note]]:
    """The model as it was loaded, with the present values of its constants; and notes.

    RoadRunner's own current SBML would start where its last simulation ended, without initial assignments.
    """
    if not runner.isModelLoaded():
        raise GhostsensError("This RoadRunner has no model. Load one first.")
    document = libsbml.readSBMLFromString(runner.getSBML())
    present = libsbml.readSBMLFromString(runner.getCurrentSBML())
    model = document.getModel()
    moved = {assignment.getSymbol() for assignment in model.getListOfInitialAssignments()}
    moved |= {rule.getVariable() for rule in model.getListOfRules()}
    moved |= event_targets(model.getListOfEvents())

    changed = []
    for parameter in model.getListOfParameters():
        now = present.getModel().getParameter(parameter.getId())
        if parameter.getId() not in moved and now and now.getValue() != parameter.getValue():
            parameter.setValue(now.getValue())
            changed.append(parameter.getId())
    for compartment in model.getListOfCompartments():
        now = present.getModel().getCompartment(compartment.getId())
        if compartment.getId() not in moved and now and now.getSize() != compartment.getSize():
            compartment.setSize(now.getSize())
            changed.append(compartment.getId())
    for species in model.getListOfSpecies():
        name = species.getId()
        if name not in moved and species.getBoundaryCondition() and runner[name] != runner[f"init({name})"]:
            species.setInitialAmount(runner[name])
            changed.append(name)

    text = "Runs start in RoadRunner's initial state, and not in its present one."
    if changed:
        text += f" Its present values were taken for {listed(changed)}."
    return str(libsbml.writeSBMLToString(document)), [Note(Topic.FILE, text)]


def from_pysb(model: Any) -> str:
    """PySB has BioNetGen list the reactions that its rules stand for."""
    from pysb.export import export

    try:
        return str(export(model, "sbml"))
    except Exception as error:  # PySB raises plain Exception if BioNetGen is missing
        reason = " ".join(str(error).split())[:QUOTED_MESSAGE].rstrip(".")
        raise GhostsensError(
            f"PySB could not write its model as SBML: {reason}. Check that BioNetGen is installed, and that "
            "pysb.export.export(model, 'sbml') works."
        ) from None
