"""What the first element of an SBML file declares, where that is not what the file holds."""

import re

import libsbml

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic

_SBML_TAG = re.compile(r"<(?:([\w.-]+):)?sbml\s[^>]*>")
_ATTRIBUTE = re.compile(r"""([\w:.-]+)\s*=\s*["']([^"']*)["']""")
_CORE = re.compile(r"sbml\.org/sbml/level(\d)(?:/version(\d))?")
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_KNOWN_PACKAGES = {"comp", "distrib", "layout", "render"}


def with_plain_namespaces(text: str) -> tuple[str, list[Note]]:
    """The SBML without the packages that it does not use, and with one level and version; and notes."""
    tag = _SBML_TAG.search(text)
    if tag is None:
        return text, []
    for name, namespace in _ATTRIBUTE.findall(tag[0]):
        package = _PACKAGE.search(namespace)
        if name.startswith("xmlns:") and package and package[1] not in _KNOWN_PACKAGES:
            text = _without_if_unused(text, name.removeprefix("xmlns:"), namespace)
    return _with_one_level(text)


def _without_if_unused(text: str, prefix: str, namespace: str) -> str:
    """An empty list, or an attribute that only says how strict the package is, is no use of it."""
    own = re.escape(prefix)
    empty_list = rf"<{own}:(listOf\w+)(?:\s[^<>]*?)?(?:/>|>\s*</{own}:\1>)"
    declaration = rf"""\s(?:xmlns:{own}|{own}:required|{own}:strict)\s*=\s*["'][^"']*["']"""
    without = re.sub(f"{empty_list}|{declaration}", lambda found: "\n" * found[0].count("\n") or " ", text)
    is_used = namespace in without or re.search(rf"<{own}:|\s{own}:\w+\s*=", without)
    return text if is_used else without


def _with_one_level(text: str) -> tuple[str, list[Note]]:
    tag = _SBML_TAG.search(text)
    assert tag is not None
    attributes = dict(_ATTRIBUTE.findall(tag[0]))
    namespace = attributes.get(f"xmlns:{tag[1]}" if tag[1] else "xmlns", "")
    stated = attributes.get("level", ""), attributes.get("version", "")
    core = _CORE.search(namespace)
    if not (core and all(map(str.isdecimal, stated))):
        return text, []
    # The namespace of Level 1 has no version, and that of Level 2 has none for its first.
    implied = core[1], core[2] or (stated[1] if core[1] == stated[0] == "1" else "1")
    if implied == stated:
        return text, []

    conflict = (
        f"The file calls itself SBML Level {stated[0]} Version {stated[1]}, but has the namespace of Level "
        f"{implied[0]} Version {implied[1]}."
    )
    readings = {each: _declared_as(text, tag[0], namespace, *each) for each in (implied, stated)}
    faults = {each: libsbml.readSBMLFromString(readings[each]).getNumErrors() for each in readings}
    level, version = min(faults, key=faults.__getitem__)
    # The levels have different defaults, as for units, so the content must show which is meant.
    if implied[0] != stated[0] and list(faults.values()).count(0) != 1:
        raise GhostsensError(
            f"{conflict} The two differ in what they take for granted, and its content does not show which "
            "is meant. Make xmlns, level and version agree in its <sbml> element."
        )
    on_it = f"{conflict} It was read as Level {level} Version {version}, which its content fits."
    return readings[level, version], [Note(Topic.FILE, on_it)]


def _declared_as(text: str, tag: str, namespace: str, level: str, version: str) -> str:
    new_namespace = libsbml.SBMLNamespaces.getSBMLNamespaceURI(int(level), int(version)) or "?"
    new_tag = tag.replace(namespace, new_namespace)
    new_tag = re.sub(r"""(?<=\s)level\s*=\s*["']\d+["']""", f'level="{level}"', new_tag)
    new_tag = re.sub(r"""(?<=\s)version\s*=\s*["']\d+["']""", f'version="{version}"', new_tag)
    return text.replace(tag, new_tag, 1)


def refuse_required_packages(text: str) -> None:
    """A package that is marked required changes what the model means."""
    tag = _SBML_TAG.search(text)
    attributes = dict(_ATTRIBUTE.findall(tag[0])) if tag else {}
    for name, value in attributes.items():
        prefix, _, local = name.partition(":")
        if local != "required" or value not in ("true", "1"):
            continue
        found = _PACKAGE.search(attributes.get(f"xmlns:{prefix}", ""))
        package = found[1] if found else prefix
        if package not in _KNOWN_PACKAGES:
            raise GhostsensError(
                f"The model requires the SBML package '{package}', which changes its meaning and which "
                "ghostsens does not read. Export it as core SBML."
            )
    if "drawFromDistribution" in text:
        raise GhostsensError(
            "The model has a random draw (drawFromDistribution), as in a draft of the distrib package. "
            "Write it with a function of the final package, such as normal()."
        )
