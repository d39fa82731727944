"""The one error type that users see, and helpers for wording it."""

import difflib
from collections.abc import Iterable


class GhostsensError(Exception):
    """A call, model or file that cannot be used. The message names the cause and the way out."""


def listed(names: Iterable[str], most: int = 6) -> str:
    """Names for a message: 'a', 'b' and 3 more."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most} more"
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def suggest(typed: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to a mistyped one."""
    known = list(known)
    close = difflib.get_close_matches(typed.lower(), {name.lower() for name in known}, n=3, cutoff=0.5)
    nearest = [name for match in close for name in known if name.lower() == match]
    if nearest:
        return f"The nearest: {listed(nearest)}."
    return f"There are {listed(known, 10)}." if known else "There are none."


def no_steady_state(why: str) -> GhostsensError:
    return GhostsensError(
        f"The model has no steady state: {why}. Ask for sensitivities at given times with `transient`."
    )
