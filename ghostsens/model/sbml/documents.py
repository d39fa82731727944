"""From the bytes of a file to XML text, and from SBML text to one flat libSBML document."""

import gzip
import io
import re
import tempfile
import zipfile
import zlib
from html.entities import html5
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_input, marked_encoding
from ghostsens.core.notes import Note
from ghostsens.core.wording import QUOTED_MESSAGE
from ghostsens.model.sbml import archives
from ghostsens.model.sbml.namespaces import refuse_required_packages

_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK"
_UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile, KeyError)

_MOST_MEMBERS = 10_000  # of an archive that are looked at, since each may have to be opened
_MOST_OPERANDS = 5_000  # libSBML nests a sum as deep as it is long
_DEEPEST_HIERARCHY = 50  # in levels of submodels; it ends the count for a model that holds itself

_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
# Faults of form that lose nothing of a model's meaning.
_HARMLESS = re.compile(
    r"annotation|notes|xhtml|metaid|sboterm|rdf|empty|is missing|must have the required|missing required",
    re.I,
)
# These add to a model, and never change its mathematics. libSBML files some of their faults under the core,
# and only the text tells.
_OPTIONAL_PACKAGES = ("layout", "render", "fbc", "groups")
_IN_AN_OPTIONAL_PACKAGE = re.compile(rf"[Pp]ackage '?({'|'.join(_OPTIONAL_PACKAGES)})")
_ENTITY = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);)(\w+;)")  # any that XML itself does not have


def read_model_file(path: Path) -> tuple[str, list[Note]]:
    """The XML of the model in a plain or gzipped file, or in a COMBINE archive; and notes on the choice."""
    data = path.read_bytes()
    try:
        if data.startswith(_GZIP_START):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MODEL_BYTES + 1)
            _refuse_expansion(len(data))
        if data.startswith(_ZIP_START):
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
    """The text of an XML file, in the encoding that its byte order mark or its declaration gives."""
    declared = _DECLARED_ENCODING.match(data)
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
    """The XML of the model in a COMBINE archive, and notes on the choice."""
    members = _xml_members(archive)
    _refuse_expansion(sum(member.file_size for member in members.values()))
    files = {name: archive.read(member) for name, member in members.items()}
    manifest = None
    if "manifest.xml" in files:
        _, manifest = checked_xml(_decode(files["manifest.xml"]))
    chosen, notes = archives.choose_model(files, manifest)
    text = _decode(files[chosen])
    if "externalModelDefinition" not in text:
        return text, notes

    # libSBML looks for submodels on disk, so the model is flattened while they are there.
    with tempfile.TemporaryDirectory() as folder:
        unpacked = {name: Path(archive.extract(member, folder)) for name, member in members.items()}
        return libsbml.writeSBMLToString(read_sbml(text, unpacked[chosen])), notes


def _xml_members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The members that may be a model, an experiment or the manifest, going by their ending or content."""

    def has_known_root(member: zipfile.ZipInfo) -> bool:
        with archive.open(member) as stream:
            head = stream.read(archives.HEAD_BYTES)
        return archives.root_element(head) in archives.ROOTS

    members = {archives.member_name(member.filename): member for member in archive.infolist()[:_MOST_MEMBERS]}
    return {
        name: member
        for name, member in members.items()
        if name.lower().endswith((".xml", ".sbml", ".cps")) or has_known_root(member)
    }


def checked_xml(text: str) -> tuple[str, str]:
    """Refuses XML that is not well formed, passes a limit or declares an entity.

    Returns:
        The name of the root element without a prefix, and the text with a declaration of UTF-8.
    """
    body = _DECLARATION.sub(r"\1", text.lstrip("\ufeff"), count=1)
    body = _ENTITY.sub(_as_numbers, body)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    return _checked_root(text), text


def _as_numbers(entity: re.Match[str]) -> str:
    """Notes are HTML, and may have its entities, such as &nbsp;."""
    characters = html5.get(entity[1])
    return "".join(f"&#{ord(each)};" for each in characters) if characters else entity[0]


def _checked_root(text: str) -> str:
    """Parses the whole text for its faults, and returns the name of its root element."""
    parser = expat.ParserCreate("utf-8")
    root = ""
    children = [0]  # so far, of the document and of each element that is open

    def refuse(what: str) -> None:
        raise GhostsensError(f"Line {parser.CurrentLineNumber} of the model {what}")

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal root
        root = root or name
        children[-1] += 1
        children.append(0)
        if len(children) > limits.XML_DEPTH:
            refuse(f"is nested deeper than the limit of {limits.XML_DEPTH:,} levels. Simplify it.")
        if len(attributes.get("formula", "")) > limits.FORMULA_CHARACTERS:
            refuse(f"has a formula past the limit of {limits.FORMULA_CHARACTERS:,} characters. Simplify it.")

    def leave(name: str) -> None:
        if children.pop() > _MOST_OPERANDS and name.endswith("apply"):
            refuse(f"ends a formula past the limit of {_MOST_OPERANDS:,} operands. Simplify it.")

    def declare_entity(*_: Any) -> None:
        refuse("declares an XML entity, which SBML does not use. Remove it.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.EntityDeclHandler = declare_entity
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise GhostsensError(
            f"The model is not well-formed XML: {expat.ErrorString(error.code)} in line {error.lineno}. "
            "Check that this is an SBML or COPASI file, and that it is whole."
        ) from None
    return root.rpartition(":")[2]


def _parse(text: str) -> Any:
    """The libSBML document, unless it has a fault that may change the meaning of its model."""
    root, text = checked_xml(text)
    if root != "sbml":
        raise GhostsensError(f"The file holds <{root}>, not a model. Give an SBML, .cps or .omex file.")
    refuse_required_packages(text)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        _refuse_if_serious(document.getError(index))
    if document.getModel() is None:
        raise GhostsensError("The SBML file holds no model. Check that it is the right file.")
    return document


def _refuse_if_serious(error: Any) -> None:
    """Lets libSBML's warnings pass, and those of its errors that leave the meaning of the model whole."""
    if error.getSeverity() < libsbml.LIBSBML_SEV_ERROR:
        return
    message = error.getMessage().strip()
    # The last line is about this model; those before it quote the rule.
    detail = message.splitlines()[-1].strip() if message else ""
    harmless = _HARMLESS.search(f"{error.getShortMessage()} {detail}") and "must be" not in detail
    is_optional = error.getPackage() in _OPTIONAL_PACKAGES or _IN_AN_OPTIONAL_PACKAGE.search(detail)
    if not (harmless or is_optional):
        raise GhostsensError(
            f"Line {error.getLine()} of the model is not valid SBML: {error.getShortMessage()}. "
            f"{detail[:QUOTED_MESSAGE]} Correct that line."
        )


def read_sbml(text: str, location: Path | None = None) -> Any:
    """A libSBML document of Level 2 or 3 without submodels. It owns its model, and must outlive its use.

    Args:
        text: SBML of any level.
        location: The file that the text is from. Files that it refers to are sought beside that.
    """
    document = _parse(text)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise GhostsensError("libSBML cannot bring this Level 1 model up to Level 2. Convert it with COPASI.")
    if document.getLevel() == 3 and document.isPackageEnabled("comp"):
        _flatten(document, location)
    return document


def _flatten(document: Any, location: Path | None) -> None:
    """Writes the submodels of a hierarchical model into the model itself."""
    _count_instances(document.getModel(), document, location, counted=0, depth=0)

    if location is not None:
        document.setLocationURI(f"file:{location.resolve()}")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("leavePorts", False)
    options.addOption("performValidation", False)
    document.getErrorLog().clearLog()
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        messages = [document.getError(i).getMessage() for i in range(document.getNumErrors())]
        detail = " ".join(messages[-1].split())[-QUOTED_MESSAGE:] if messages else ""
        raise GhostsensError(
            f"The hierarchical model cannot be flattened. {detail} Correct it, or save it flat."
        )


def _count_instances(model: Any, document: Any, location: Path | None, counted: int, depth: int) -> int:
    """Adds the instances of submodels below a model to those counted, and refuses too many to flatten."""
    # A model that was not found is None, which libSBML reports when it flattens.
    plugin = model.getPlugin("comp") if model is not None else None
    if not plugin:
        return counted
    for submodel in plugin.getListOfSubmodels():
        counted += 1
        if counted > limits.SUBMODEL_INSTANCES or depth > _DEEPEST_HIERARCHY:
            raise GhostsensError(
                f"The submodels hold themselves, or pass the limit of {limits.SUBMODEL_INSTANCES:,} "
                f"instances or {_DEEPEST_HIERARCHY} levels. Simplify the hierarchy."
            )
        child = _find_definition(submodel.getModelRef(), document, location)
        counted = _count_instances(*child, counted, depth + 1)
    return counted


def _find_definition(name: str, document: Any, location: Path | None) -> tuple[Any, Any, Path | None]:
    """The model that a submodel is an instance of, with its document and file, which may be others."""
    plugin = document.getPlugin("comp")
    external = plugin.getExternalModelDefinition(name) if plugin else None
    if external is None:
        return _model_definition(document, name), document, location

    source = (location.parent if location else Path()) / external.getSource().removeprefix("file:")
    other = _parse(_decode(checked_input(source, limits.MODEL_BYTES, "submodel").read_bytes()))
    return _model_definition(other, external.getModelRef()) or other.getModel(), other, source


def _model_definition(document: Any, name: str) -> Any:
    plugin = document.getPlugin("comp")
    return plugin.getModelDefinition(name) if plugin else None
