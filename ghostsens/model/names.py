"""Finding the id that a user means."""

from collections import Counter
from collections.abc import Collection, Mapping

from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import listed, suggest


def matches(typed: str, ids: Collection[str], display_names: Mapping[str, str]) -> list[str]:
    """The ids that the text may mean.

    An id comes before a display name, and that before the name of a reaction's local parameter.
    """
    if typed in ids:
        return [typed]
    named = [name for name in ids if display_names.get(name) == typed]
    return named or [name for name in ids if typed in _spellings_of_local(name, display_names)]


def _spellings_of_local(name: str, display_names: Mapping[str, str]) -> list[str]:
    """Other ways to write an id of the form "reaction.parameter". Any other id has none."""
    reaction, dot, local = name.partition(".")
    if not dot:
        return []
    shown = display_names.get(reaction, reaction)
    return [local, f"{shown}.{local}", f"({shown}).{local}"]


def resolve(typed: str, ids: Collection[str], display_names: Mapping[str, str], what: str) -> str:
    """The one id that the text means. It is refused if there is none, or more than one.

    Args:
        ids: Those to choose from.
        display_names: By id, for those that have one.
        what: The kind of thing that is looked for, such as "species", for the message.
    """
    found = matches(typed, ids, display_names)
    if len(found) > 1:
        raise GhostsensError(f"'{typed}' may mean {listed(found)}. Give one of these ids.")
    if not found:
        known = [*ids, *(display_names[name] for name in ids if name in display_names)]
        raise GhostsensError(f"The model has no {what} '{typed}'. {suggest(typed, known)}")
    return found[0]


def own_names(ids: Collection[str], display_names: Mapping[str, str]) -> dict[str, str]:
    """What to show in place of each id that has a name. A name that is not unique gets its id in brackets."""
    names = {name: _own_name(name, display_names) for name in ids}
    uses = Counter(names.values())
    return {
        name: shown if uses[shown] == 1 and shown not in ids else f"{shown} (id {name})"
        for name, shown in names.items()
        if shown != name
    }


def others_named(typed: str, ids: Collection[str], display_names: Mapping[str, str]) -> list[str]:
    """If the text is an id, the others that have it as their name, and that the user may have meant."""
    if typed not in ids:
        return []
    return sorted(name for name in ids if name != typed and _own_name(name, display_names) == typed)


def _own_name(name: str, display_names: Mapping[str, str]) -> str:
    """A reaction's local parameter is spelt in a way that `matches` takes."""
    reaction, dot, local = name.partition(".")
    if not dot:
        return display_names.get(name, "").strip() or name
    shown = display_names.get(reaction, "").strip() or reaction
    return f"{shown}.{local}" if shown.isidentifier() else f"({shown}).{local}"
