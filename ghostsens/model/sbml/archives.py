"""Which file of a COMBINE archive is the model."""

import posixpath
import re
from collections.abc import Mapping
from xml.etree import ElementTree

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.core.notes import Note, Topic

ROOTS = {"sbml", "COPASI", "sedML", "omexManifest"}  # of the members that are read
HEAD_BYTES = 20_000  # in which the root element is sought
_ROOT = re.compile(rb"<(?![?!])(?:[\w.-]+:)?([\w.-]+)")
_COMMENT = re.compile(rb"<!--.*?-->", re.S)
_SOURCE = re.compile(rb"""\bsource\s*=\s*["']([^"']+)["']""")


def root_element(head: bytes) -> str:
    """Its name without a prefix, or nothing if this is no XML."""
    text = _COMMENT.sub(b"", head[:HEAD_BYTES].replace(b"\0", b""))
    found = _ROOT.search(text) if text.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<") else None
    return found[1].decode() if found else ""


def member_name(location: str, beside: str = "") -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(beside), location)).lstrip("/")


def choose_model(files: Mapping[str, bytes], manifest: str | None) -> tuple[str, list[Note]]:
    """The name of the model's file, and notes. `files` are the XML members, whatever their endings."""
    roots = {name: root_element(data) for name, data in files.items()}
    models = [name for name in files if roots[name] in ("sbml", "COPASI")]
    entries = list(ElementTree.fromstring(manifest)) if manifest else []
    masters = {member_name(e.get("location", "")) for e in entries if e.get("master") in ("true", "1")}

    def sources(name: str) -> set[str]:
        found = _SOURCE.findall(files[name])
        return {member_name(source.decode(errors="replace").removeprefix("file:"), name) for source in found}

    experiments = [name for name in files if roots[name] == "sedML"]
    in_master_experiments = set[str]().union(*(sources(name) for name in experiments if name in masters))
    for preferred in (masters, in_master_experiments):
        models = [name for name in models if name in preferred] or models
    models = [name for name in models if roots[name] == "sbml"] or models
    submodels = set[str]().union(*map(sources, models))  # named by the top of a hierarchical model
    models = [name for name in models if name not in submodels]
    if len(models) != 1:
        held = f"several models, {listed(models)}" if models else "no SBML or COPASI model"
        raise GhostsensError(f"The archive holds {held}. Unpack it and give the model's own file.")

    changing = [
        name for name in experiments if models[0] in sources(name) and b"listOfChanges" in files[name]
    ]
    note = Note(
        Topic.FILE,
        f"The model '{models[0]}' was read as it stands. The changes that {listed(changing)} makes to it "
        "were not applied; give them with --set.",
    )
    return models[0], [note] if changing else []
