"""From the bytes of a file to XML text, and from SBML text to one flat libSBML document."""

import gzip
import io
import re
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input, marked_encoding
from ghostsens.core.notes import Note
from ghostsens.model.sbml import archives

_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*\?>")
_MOST_OPERANDS = 5_000  # libSBML nests a sum as deep as it is long
# Faults of form that lose nothing of a model's meaning.
_HARMLESS = re.compile(
    r"annotation|notes|xhtml|metaid|sboterm|rdf|empty|is missing|must have the required|missing required",
    re.I,
)
# Faults in a model's drawing. libSBML files some of them under the core, and only their text tells.
_DRAWING = re.compile(r"[Pp]ackage '?(layout|render)")
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# A draw of the distrib package is refused where it is used.
_KNOWN_PACKAGES = {"comp", "distrib", "layout", "render"}
_MOST_MEMBERS = 10_000
_UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile, KeyError)


def read_model_file(path: Path) -> tuple[str, list[Note]]:
    """The XML of the model in a plain or gzipped file, or in a COMBINE archive; and notes on the choice."""
    data = path.read_bytes()
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MODEL_BYTES + 1)
            _refuse_expansion(len(data))
        if data.startswith(b"PK"):
            return _from_archive(zipfile.ZipFile(io.BytesIO(data)))
    except _UNPACKING_ERRORS as error:
        raise GhostsensError(f"Cannot unpack '{path}': {error}. Download or pack it again.") from None
    return _decode(data), []


def _refuse_expansion(size: int) -> None:
    if size > limits.MODEL_BYTES:
        raise GhostsensError(
            f"The file expands past the limit of {limits.MODEL_BYTES / 1e6:.0f} MB. Unpack the model alone."
        )


def _decode(data: bytes) -> str:
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
    encoding = marked_encoding(data) or (declared[1].decode() if declared else "utf-8")
    if declared and encoding.lower().startswith("utf"):  # readable as ASCII, so not UTF-16
        encoding = "utf-8"
    try:
        return data.decode(encoding)
    except LookupError:
        raise GhostsensError(
            f"The model declares the unknown encoding '{encoding}'. Save it as UTF-8."
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise GhostsensError(f"Line {line} of the model is not {encoding} text. Save it as UTF-8.") from None


def _from_archive(archive: zipfile.ZipFile) -> tuple[str, list[Note]]:
    def head(member: zipfile.ZipInfo) -> bytes:
        with archive.open(member) as stream:
            return stream.read(archives.HEAD_BYTES)

    members = {archives.member_name(m.filename): m for m in archive.infolist()[:_MOST_MEMBERS]}
    members = {
        name: member
        for name, member in members.items()
        if name.lower().endswith((".xml", ".sbml", ".cps"))
        or archives.root_element(head(member)) in archives.ROOTS
    }
    _refuse_expansion(sum(member.file_size for member in members.values()))
    files = {name: archive.read(member) for name, member in members.items()}
    manifest = checked_xml(_decode(files["manifest.xml"]))[1] if "manifest.xml" in files else None
    name, notes = archives.choose_model(files, manifest)
    text = _decode(files[name])
    if "externalModelDefinition" not in text:
        return text, notes
    with tempfile.TemporaryDirectory() as folder:
        unpacked = {name: Path(archive.extract(member, folder)) for name, member in members.items()}
        return libsbml.writeSBMLToString(read_sbml(text, unpacked[name])), notes


def checked_xml(text: str) -> tuple[str, str]:
    """The name of the root element and the text, once it is known to be well formed and within limits."""
    body = _DECLARATION.sub(r"\1", text.lstrip("\ufeff"), count=1)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    parser = expat.ParserCreate("utf-8")
    roots: list[str] = []
    children = [0]

    def refuse(what: str) -> None:
        raise GhostsensError(f"Line {parser.CurrentLineNumber} of the model {what}")

    def enter(name: str, attributes: dict[str, str]) -> None:
        if not roots:
            roots.append(name.rpartition(":")[2])
        children[-1] += 1
        children.append(0)
        if len(children) > limits.XML_DEPTH:
            refuse(f"is nested deeper than the limit of {limits.XML_DEPTH:,} levels. Simplify it.")
        if len(attributes.get("formula", "")) > limits.FORMULA_CHARACTERS:
            refuse(f"has a formula past the limit of {limits.FORMULA_CHARACTERS:,} characters. Simplify it.")

    def leave(name: str) -> None:
        if children.pop() > _MOST_OPERANDS and name.endswith("apply"):
            refuse(f"ends a formula past the limit of {_MOST_OPERANDS:,} operands. Simplify it.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = lambda *_: refuse(
        "declares an XML entity, which SBML does not use. Remove it."
    )
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise GhostsensError(
            f"The model is not well-formed XML: {expat.ErrorString(error.code)} in line {error.lineno}. "
            "Check that this is an SBML or COPASI file, and that it is whole."
        ) from None
    return roots[0], text


def _refuse_required_packages(text: str) -> None:
    """A package that is marked required changes what the model means."""
    start = re.search(r"<(\w+:)?sbml\s[^>]*>", text)
    attributes = dict(re.findall(r"""([\w:.-]+)\s*=\s*["']([^"']*)["']""", start[0])) if start else {}
    for name, value in attributes.items():
        prefix, _, local = name.partition(":")
        if local != "required" or value not in ("true", "1"):
            continue
        found = _PACKAGE.search(attributes.get(f"xmlns:{prefix}", ""))
        if (package := found[1] if found else prefix) not in _KNOWN_PACKAGES:
            raise GhostsensError(
                f"The model requires the SBML package '{package}', which changes its meaning and which "
                "ghostsens does not read. Export it as core SBML; if it does not use the package, remove "
                f"{name} from its first element."
            )
    if "drawFromDistribution" in text:
        raise GhostsensError(
            "The model has a random draw (drawFromDistribution), which ghostsens cannot simulate. Write a "
            "fixed value in its place."
        )


def _parse(text: str) -> Any:
    root, text = checked_xml(text)
    if root != "sbml":
        raise GhostsensError(f"The file holds <{root}>, not a model. Give an SBML, .cps or .omex file.")
    _refuse_required_packages(text)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        detail = error.getMessage().strip().splitlines()[-1].strip() if error.getMessage().strip() else ""
        harmless = _HARMLESS.search(f"{error.getShortMessage()} {detail}") and "must be" not in detail
        ignorable = harmless or error.getPackage() in ("layout", "render") or _DRAWING.search(detail)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not ignorable:
            raise GhostsensError(
                f"Line {error.getLine()} of the model is not valid SBML: {error.getShortMessage()}. "
                f"{detail[:300]} Correct that line."
            )
    if document.getModel() is None:
        raise GhostsensError("The SBML file holds no model. Check that it is the right file.")
    return document


def read_sbml(text: str, location: Path | None = None) -> Any:
    """A document of Level 2 or 3 without submodels. Files that it refers to are sought beside `location`."""
    document = _parse(text)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise GhostsensError("libSBML cannot bring this Level 1 model up to Level 2. Convert it with COPASI.")
    if document.getLevel() == 3 and document.isPackageEnabled("comp"):
        _flatten(document, location)
    return document


def _flatten(document: Any, location: Path | None) -> None:
    _count_instances(document, document.getModel(), location, [0], 0)
    if location is not None:
        document.setLocationURI(f"file:{location.resolve()}")
    options = libsbml.ConversionProperties()
    for name, value in {"flatten comp": True, "leavePorts": False, "performValidation": False}.items():
        options.addOption(name, value)
    document.getErrorLog().clearLog()
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        said = [document.getError(i).getMessage() for i in range(document.getNumErrors())]
        detail = " ".join(said[-1].split())[-300:] if said else ""
        raise GhostsensError(
            f"The hierarchical model cannot be flattened. {detail} Correct it, or save it flat."
        )


def _count_instances(document: Any, model: Any, location: Path | None, count: list[int], depth: int) -> None:
    plugin = model.getPlugin("comp") if model is not None else None
    for submodel in plugin.getListOfSubmodels() if plugin else []:
        count[0] += 1
        if count[0] > limits.SUBMODEL_INSTANCES or depth > 50:
            raise GhostsensError(
                f"The submodels hold themselves, or pass the limit of {limits.SUBMODEL_INSTANCES:,} "
                "instances or 50 levels. Simplify the hierarchy."
            )
        _count_instances(*_definition(document, submodel.getModelRef(), location), count, depth + 1)


def _definition(document: Any, name: str, location: Path | None) -> tuple[Any, Any, Path | None]:
    plugin = document.getPlugin("comp")
    external = plugin.getExternalModelDefinition(name) if plugin else None
    if external is None:
        return document, plugin.getModelDefinition(name) if plugin else None, location
    source = (location.parent if location else Path()) / external.getSource().removeprefix("file:")
    other = _parse(_decode(checked_input(source, limits.MODEL_BYTES, "submodel").read_bytes()))
    inner = (
        other.getPlugin("comp").getModelDefinition(external.getModelRef())
        if other.getPlugin("comp")
        else None
    )
    return other, inner or other.getModel(), source
