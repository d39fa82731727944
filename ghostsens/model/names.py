"""Finding the id that a user means."""

from collections.abc import Collection, Mapping

from ghostsens.core.errors import GhostsensError, listed, suggest


def matches(typed: str, ids: Collection[str], display_names: Mapping[str, str]) -> list[str]:
    """The ids that the text may mean: itself, else by display name, else a reaction's local parameter."""
    if typed in ids:
        return [typed]
    named = [name for name in ids if display_names.get(name) == typed]
    if named:
        return named
    found = []
    for name in ids:
        reaction, dot, local = name.partition(".")
        shown = display_names.get(reaction, reaction)
        if dot and typed in (local, f"{shown}.{local}", f"({shown}).{local}"):
            found.append(name)
    return found


def resolve(typed: str, ids: Collection[str], display_names: Mapping[str, str], what: str) -> str:
    found = matches(typed, ids, display_names)
    if len(found) > 1:
        raise GhostsensError(f"'{typed}' may mean {listed(found)}. Give one of these ids.")
    if not found:
        known = [*ids, *(display_names[name] for name in ids if name in display_names)]
        raise GhostsensError(f"The model has no {what} '{typed}'. {suggest(typed, known)}")
    return found[0]
