"""The one error type that users see, and helpers for wording it."""

import difflib
from collections.abc import Iterable

_MOST_SUGGESTIONS = 3  # more would bury the likeliest
_LEAST_LIKENESS = 0.5  # as difflib measures it; two-letter names that share one letter have this
_MOST_KNOWN_NAMES = 10  # listed when none is near, so that the message stays short


class GhostsensError(Exception):
    """A call, model or file that cannot be used. The message names the cause and the way out."""


def listed(names: Iterable[str], most: int = 6) -> str:
    """Names for a message: 'a', 'b' and 3 more."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    if len(quoted) > most:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most} more"
    if len(quoted) > 1:
        return f"{', '.join(quoted[:-1])} and {quoted[-1]}"
    return "".join(quoted)


def suggest(typed: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to a mistyped one, whatever their case."""
    known = list(known)
    lowered = {name.lower() for name in known}
    matches = difflib.get_close_matches(typed.lower(), lowered, n=_MOST_SUGGESTIONS, cutoff=_LEAST_LIKENESS)
    nearest = []
    for match in matches:
        nearest += [name for name in known if name.lower() == match]
    if nearest:
        return f"The nearest: {listed(nearest)}."
    if known:
        return f"There are {listed(known, _MOST_KNOWN_NAMES)}."
    return "There are none."


def no_steady_state(why: str) -> GhostsensError:
    """The error for a model that never settles. `why` is a clause without a full stop."""
    return GhostsensError(
        f"The model has no steady state: {why}. Ask for sensitivities at given times with `transient`."
    )


def counted(count: float, noun: str) -> str:
    """Such as "1 particle" and "1,200 particles"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
