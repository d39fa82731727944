"""Files that hold a model in another language, and how to get their SBML."""

import re

from ghostsens.core.errors import GhostsensError

_HEAD = 100_000  # characters that are looked at
_PETAB = "Give the SBML file that {where}, and the values that you want with --set."
# A pattern that finds a line of each kind of file, and the message. The most specific comes first.
_FORMATS = [
    (
        r"begin[ \t]+(model|parameters|molecule types|seed species|species|reaction rules|reactions)\b",
        "This is a BioNetGen (BNGL) file. End it with the actions generate_network() and writeSBML(), run "
        "BioNetGen on it, and give the .xml file that this writes.",
    ),
    (
        r"-?[ \t]*(sbml_files|model_files|parameter_files?):",
        "This is a PEtab problem. " + _PETAB.format(where="it lists under sbml_files or model_files"),
    ),
    (
        r"(\w+\t)*(parameterId|observableId|conditionId)\t",
        "This is a table of a PEtab problem. " + _PETAB.format(where="comes with it"),
    ),
    (
        r"((model|module)[ \t]+\*?\w+|[^\n;]{0,500}(->|=>)[^\n;]{0,500};)",
        "This looks like an Antimony model. Convert it to SBML, with sbtranslate or in Python: pip install "
        "antimony, then antimony.loadFile(FILE) and antimony.writeSBMLFile('model.xml', "
        "antimony.getMainModuleName()).",
    ),
]


def refuse_other_formats(text: str) -> None:
    """Does nothing to XML, or to a text of no known kind."""
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        return
    for pattern, message in _FORMATS:
        if re.search(rf"^[ \t]*{pattern}", text[:_HEAD], re.MULTILINE):
            raise GhostsensError(message)
