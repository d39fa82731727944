"""Names and numbers as messages give them."""

import difflib
from collections.abc import Iterable

QUOTED_INPUT = 80  # characters of a formula or a value that a message repeats
QUOTED_MESSAGE = 300  # the same of another program's message
_MOST_SUGGESTIONS = 3  # more would bury the likeliest
_LEAST_LIKENESS = 0.5  # as difflib measures it; two-letter names that share one letter have this
_FIRST_WITH_AN_EXPONENT = 1e6  # longer numbers are hard to take in
_MOST_KNOWN_NAMES = 10  # listed when none is near, so that the message stays short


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
    nearest = [name for match in matches for name in known if name.lower() == match]
    if nearest:
        return f"The nearest: {listed(nearest)}."
    if known:
        return f"There are {listed(known, _MOST_KNOWN_NAMES)}."
    return "There are none."


def counted(count: float, noun: str) -> str:
    """Such as "1 particle" and "1,200 particles"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def roughly(number: float, digits: int = 2) -> str:
    """To so many digits, and without an exponent where that is short: 30, 1,200, 0.05, 4.5e7."""
    rounded = float(f"{number:.{digits}g}")
    if 1 <= abs(rounded) < _FIRST_WITH_AN_EXPONENT:
        return f"{rounded:,g}"
    return f"{rounded:g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def each_of(names: Iterable[str], kind: str = "") -> str:
    """Names as the subject of a verb in the singular: reaction 'a', or each of the reactions 'a' and 'b'."""
    names = list(dict.fromkeys(names))
    if len(names) == 1:
        return f"{kind} {listed(names)}".strip()
    plural = kind if kind.endswith("s") else f"{kind}s"
    return f"each of the {plural} {listed(names)}" if kind else f"each of {listed(names)}"


def capitalized(text: str) -> str:
    """Unlike `str.capitalize`, it leaves names as they are."""
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """Names come from a file, and must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
