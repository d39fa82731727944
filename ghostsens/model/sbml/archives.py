"""Which file of a COMBINE archive is the model."""

import posixpath
import re
from collections.abc import Collection, Mapping
from xml.etree import ElementTree

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed

ROOTS = {"sbml", "COPASI", "sedML", "omexManifest"}  # the root elements of the members that are read
HEAD_BYTES = 20_000  # the root element is sought in these, which leaves room for comments before it

_ROOT = re.compile(rb"<(?![?!])(?:[\w.-]+:)?([\w.-]+)")
_COMMENT = re.compile(rb"<!--.*?-->", re.S)
_SOURCE = re.compile(rb"""\bsource\s*=\s*["']([^"']+)["']""")
_BEFORE_XML = b"\xef\xbb\xbf\xff\xfe \t\r\n"  # byte order marks and white space


def root_element(head: bytes) -> str:
    """The name of the root element without a prefix, from the start of a file. Empty if that is no XML."""
    text = head[:HEAD_BYTES].replace(b"\0", b"")  # so that UTF-16 reads as ASCII
    text = _COMMENT.sub(b"", text)
    if not text.lstrip(_BEFORE_XML).startswith(b"<"):
        return ""
    found = _ROOT.search(text)
    return found[1].decode() if found else ""


def member_name(location: str, beside: str = "") -> str:
    """The path from the top of the archive, for a location that is relative to the member `beside`."""
    path = posixpath.join(posixpath.dirname(beside), location)
    return posixpath.normpath(path).lstrip("/")


def choose_model(files: Mapping[str, bytes], manifest: str | None) -> tuple[str, list[Note]]:
    """The name of the model's file, and notes. An archive that leaves the choice open is refused.

    Args:
        files: The XML members by name, whatever their endings.
        manifest: The text of the archive's manifest, if it has one.
    """
    roots = {name: root_element(data) for name, data in files.items()}
    models = [name for name in files if roots[name] in ("sbml", "COPASI")]
    experiments = [name for name in files if roots[name] == "sedML"]
    masters = _masters(manifest)
    master_experiments = [name for name in experiments if name in masters]

    models = _prefer(models, masters)
    models = _prefer(models, _sources(files, master_experiments))
    models = _prefer(models, {name for name in files if roots[name] == "sbml"})
    submodels = _sources(files, models)  # named by the top of a hierarchical model
    models = [name for name in models if name not in submodels]
    if len(models) != 1:
        held = f"several models, {listed(models)}" if models else "no SBML or COPASI model"
        raise GhostsensError(f"The archive holds {held}. Unpack it and give the model's own file.")

    model = models[0]
    changing = [name for name in experiments if b"listOfChanges" in files[name]]
    if changing := [name for name in changing if model in _sources(files, [name])]:
        text = (
            f"The model '{model}' was read as it stands. The changes that {listed(changing)} makes to it "
            "were not applied; give them with --set."
        )
        return model, [Note(Topic.FILE, text)]
    return model, []


def _masters(manifest: str | None) -> set[str]:
    """The members that the manifest marks as those to open first."""
    entries = ElementTree.fromstring(manifest) if manifest else ()
    return {member_name(each.get("location", "")) for each in entries if each.get("master") in ("true", "1")}


def _prefer(names: list[str], preferred: Collection[str]) -> list[str]:
    """Those of the names that are preferred, or all of them if none is."""
    return [name for name in names if name in preferred] or names


def _sources(files: Mapping[str, bytes], names: list[str]) -> set[str]:
    """The files that these members name in a `source` attribute."""
    sources = set()
    for name in names:
        for source in _SOURCE.findall(files[name]):
            location = source.decode(errors="replace").removeprefix("file:")
            sources.add(member_name(location, beside=name))
    return sources
