"""How an option is declared.

An option is a field of a `Settings` class. Its `Kind` knows how to check a value from Python, how to read
one from the command line, and how to write one back as words of a command. So one declaration serves the
function, the command line, and the command that a result records.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from typing import Any, Self

from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import QUOTED_INPUT, listed

_LARGEST_NUMBER = 1e308  # a Python integer can be too large for a float
_FEWEST_IN_A_RANGE = 5  # a command lists fewer numbers one by one
_MOST_IN_A_RANGE = 10_000  # more is a slip of the pen


class Kind(ABC):
    """A type of value that options can have."""

    repeatable = False  # whether all that the flag is given counts, and not only the last
    word_count = 1  # how many words follow the flag

    @abstractmethod
    def checked(self, flag: str, value: Any) -> Any:
        """The value in the form that the code wants. Raises a GhostsensError that names the flag."""

    def parsed(self, typed: Any) -> Any:
        """The value for what was typed: a word, or a tuple of them. Raises ValueError with a reason."""
        return typed

    def words(self, flag: str, value: Any) -> list[str]:
        """What to type for a checked value."""
        return [flag, _number_text(value) if isinstance(value, float) else str(value)]


def _number_text(number: float) -> str:
    """As short as keeps every digit."""
    short = f"{number:g}"
    return short if float(short) == number else repr(number)


def _refusal(flag: str, wanted: str, value: Any) -> GhostsensError:
    return GhostsensError(f"{flag} must be {wanted}, not {repr(value)[:QUOTED_INPUT]}.")


def _is_number(value: Any) -> bool:
    is_real: Any = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if isinstance(value, numbers.Integral) or not is_real:
        return bool(is_real and abs(value) < _LARGEST_NUMBER)
    return math.isfinite(value)


def _parsed_number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise ValueError(f"'{word}' is not a number.") from None


def _parsed_range(word: str) -> list[float]:
    """In decimals, so that 0:1:0.1 has 0.3 in it, and ends at 1."""
    bounds = [_parsed_number(part) for part in word.split(":")]
    if len(bounds) != 3 or not all(map(math.isfinite, bounds)) or bounds[2] <= 0 or bounds[1] < bounds[0]:
        raise ValueError(f"'{word}' is no range. Write from, to and a step above 0, as in 0:300:10.")
    first, last, step = (Decimal(repr(bound)) for bound in bounds)
    steps = math.floor((last - first) / step)
    if steps >= _MOST_IN_A_RANGE:
        raise ValueError(f"'{word}' has more than {_MOST_IN_A_RANGE:,} values. Take a larger step.")
    return [float(first + index * step) for index in range(steps + 1)]


class Flag(Kind):
    """True if it is given."""

    word_count = 0

    def checked(self, flag: str, value: Any) -> bool:
        if value not in (True, False):
            raise _refusal(flag, "True or False", value)
        return bool(value)

    def words(self, flag: str, value: bool) -> list[str]:
        return [flag]


class Switch(Flag):
    """On as --name, off as --no-name, and left to ghostsens without either."""

    @staticmethod
    def negated(flag: str) -> str:
        return "--no-" + flag.removeprefix("--")

    def words(self, flag: str, value: bool) -> list[str]:
        return [flag if value else self.negated(flag)]


@dataclass(frozen=True)
class Positive(Kind):
    or_zero: bool = False

    def checked(self, flag: str, value: Any) -> float:
        if _is_number(value) and (value > 0 or (self.or_zero and value == 0)):
            return float(value)
        raise _refusal(flag, "a number from 0 up" if self.or_zero else "a number above 0", value)

    def parsed(self, typed: str) -> float:
        return _parsed_number(typed)


@dataclass(frozen=True)
class Whole(Kind):
    """A whole number, which may be written as 1e7."""

    least: int

    def checked(self, flag: str, value: Any) -> int:
        is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        is_whole = is_integer or (_is_number(value) and value == math.floor(value))
        if not is_whole or value < self.least:
            raise _refusal(flag, f"a whole number from {self.least} up", value)
        return int(value)

    def parsed(self, typed: str) -> float:
        try:
            return int(typed)  # a long seed would lose digits as a float
        except ValueError:
            return _parsed_number(typed)


@dataclass(frozen=True)
class Choice(Kind):
    known: tuple[str, ...]

    def checked(self, flag: str, value: Any) -> str:
        if not isinstance(value, str) or value not in self.known:
            raise _refusal(flag, f"one of {listed(self.known)}", value)
        return value


class Names(Kind):
    """One or more ids or formulas."""

    repeatable = True

    def checked(self, flag: str, value: Any) -> tuple[str, ...]:
        is_single = isinstance(value, str) or not isinstance(value, Iterable)
        names = (value,) if is_single else tuple(value)
        if not names or not all(isinstance(name, str) and name.strip() for name in names):
            raise _refusal(flag, "a name or formula, or a list of them", value)
        return names

    def words(self, flag: str, value: tuple[str, ...]) -> list[str]:
        return [word for name in value for word in (flag, name)]


class Formula(Kind):
    def checked(self, flag: str, value: Any) -> str:
        if Names().checked(flag, value) != (value,):
            raise GhostsensError(f"{flag} takes one formula, such as U-V.")
        return str(value)


class ResponseAndSignal(Kind):
    word_count = 2

    def checked(self, flag: str, value: Any) -> tuple[str, ...]:
        names = Names().checked(flag, value)
        if len(names) != self.word_count:
            raise GhostsensError(f"{flag} takes two observables: the response, then the signal.")
        return names

    def words(self, flag: str, value: tuple[str, str]) -> list[str]:
        return [flag, *value]


class Assignments(Kind):
    """Ids with values."""

    repeatable = True

    def checked(self, flag: str, value: Any) -> dict[str, float]:
        is_mapping = isinstance(value, Mapping)
        if not is_mapping or not all(isinstance(key, str) and _is_number(value[key]) for key in value):
            raise _refusal(flag, "ids with finite numbers, as in k=2.5 or {'k': 2.5}", value)
        return {name: float(number) for name, number in value.items()}

    def parsed(self, typed: tuple[str, ...]) -> dict[str, float]:
        values = {}
        for word in typed:
            name, equals, number = word.rpartition("=")
            if not equals:
                raise ValueError("write it as ID=VALUE, such as k=2.5.")
            values[name.strip()] = _parsed_number(number)
        return values

    def words(self, flag: str, value: Mapping[str, float]) -> list[str]:
        return [word for name, number in value.items() for word in (flag, f"{name}={_number_text(number)}")]


class NamedAssignments(Kind):
    """Conditions: each a name with `Assignments`. As text, "drug: k=2, X=5"."""

    repeatable = True

    def checked(self, flag: str, value: Any) -> dict[str, dict[str, float]]:
        if not isinstance(value, Mapping):
            try:
                value = self.parsed(Names().checked(flag, value))
            except ValueError as error:
                raise GhostsensError(f"In {flag}, {error}") from None
        if not all(isinstance(name, str) and name.strip() for name in value):
            raise _refusal(flag, "names with values, as in {'drug': {'k': 2}}", value)
        return {name: Assignments().checked(flag, values) for name, values in value.items()}

    def parsed(self, typed: tuple[str, ...]) -> dict[str, dict[str, float]]:
        conditions = {}
        for text in typed:
            name, colon, rest = text.rpartition(":")
            if not colon:  # the values are their own name, or the name has none
                name, rest = text, text * ("=" in text)
            if (name := name.strip()) in conditions or not name:
                raise ValueError('each needs a name of its own, as in "drug: k=2, X=5".')
            conditions[name] = Assignments().parsed(tuple(filter(str.strip, rest.split(","))))
        return conditions

    def words(self, flag: str, value: Mapping[str, Mapping[str, float]]) -> list[str]:
        texts = [
            f"{name}: {', '.join(Assignments().words('', own)[1::2])}".strip() for name, own in value.items()
        ]
        return [word for text in texts for word in (flag, text)]


class Ranges(Kind):
    """Ids, each with a lower and an upper end above 0. As text, k=0.1:10."""

    repeatable = True

    def checked(self, flag: str, value: Any) -> dict[str, tuple[float, float]]:
        def is_a_range(ends: Any) -> bool:
            is_a_pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(_is_number, ends))
            return is_a_pair and 0 < ends[0] < ends[1]

        if not (
            isinstance(value, Mapping)
            and all(isinstance(key, str) and is_a_range(value[key]) for key in value)
        ):
            raise _refusal(
                flag, "ids with two rising numbers above 0, as in k=0.1:10 or {'k': (0.1, 10)}", value
            )
        return {name: (float(low), float(high)) for name, (low, high) in value.items()}

    def parsed(self, typed: tuple[str, ...]) -> dict[str, tuple[float, ...]]:
        ranges = {}
        for word in typed:
            name, equals, ends = word.rpartition("=")
            if not equals or ends.count(":") != 1:
                raise ValueError("write it as ID=LOW:HIGH, such as k=0.1:10.")
            ranges[name.strip()] = tuple(map(_parsed_number, ends.split(":")))
        return ranges

    def words(self, flag: str, value: Mapping[str, tuple[float, float]]) -> list[str]:
        texts = [f"{name}={':'.join(map(_number_text, ends))}" for name, ends in value.items()]
        return [word for text in texts for word in (flag, text)]


class Numbers(Kind):
    """One or more numbers. As text they have commas between them, and 0:300:10 is from, to and step."""

    repeatable = True

    def checked(self, flag: str, value: Any) -> tuple[float, ...]:
        if isinstance(value, str) and ":" in value:
            try:
                value = self.parsed((value,))
            except ValueError as error:
                raise GhostsensError(f"In {flag}, {error}") from None
        is_several = isinstance(value, Iterable) and getattr(value, "ndim", None) != 0
        items = list(value) if is_several else [value]
        if not items or not all(map(_is_number, items)):
            raise _refusal(flag, "one or more finite numbers", value)
        return tuple(float(item) for item in items)

    def parsed(self, typed: tuple[str, ...]) -> list[float]:
        found = []
        for word in filter(str.strip, ",".join(typed).split(",")):
            found += _parsed_range(word) if ":" in word else [_parsed_number(word)]
        return found

    def words(self, flag: str, value: tuple[float, ...]) -> list[str]:
        if _FEWEST_IN_A_RANGE <= len(value) <= _MOST_IN_A_RANGE and value[0] < value[1] < value[-1]:
            step = float(f"{(value[-1] - value[0]) / (len(value) - 1):.12g}")
            as_a_range = ":".join(map(_number_text, [value[0], value[-1], step]))
            if tuple(_parsed_range(as_a_range)) == value:
                return [flag, as_a_range]
        return [flag, ",".join(map(_number_text, value))]


class Times(Numbers):
    """Comes back sorted, and without repeats."""

    def checked(self, flag: str, value: Any) -> tuple[float, ...]:
        times = sorted(set(super().checked(flag, value)))
        if times[0] < 0 or times[-1] == 0:
            raise _refusal(flag, "times from 0 up, with at least one above 0", value)
        return tuple(times)


class Anything(Kind):
    """Checked by whatever uses it."""

    def checked(self, flag: str, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class Option:
    name: str  # of the field, and of the argument of the public functions
    flag: str
    kind: Kind
    default: Any
    help: str  # empty if the command line does not have the option
    metavar: str
    recorded: bool  # whether it bears on a result, and so belongs in its command


def option(
    kind: Kind,
    help: str = "",
    *,
    default: Any = None,
    metavar: str = "",
    flag: str = "",
    recorded: bool = True,
) -> Any:
    """Declares a field of a `Settings` class. Without `flag`, the field's name gives one."""
    declared = Option(
        name="", flag=flag, kind=kind, default=default, help=help, metavar=metavar, recorded=recorded
    )
    return field(default_factory=lambda: default, metadata={"option": declared})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of options. `of` makes one from a user's values; the constructor trusts its arguments."""

    @classmethod
    def options(cls) -> Iterator[Option]:
        for declared in fields(cls):
            unnamed = declared.metadata["option"]
            flag = unnamed.flag or "--" + declared.name.replace("_", "-")
            yield replace(unnamed, name=declared.name, flag=flag)

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Checks each value. None stands for the default, where the default is to leave the option out."""
        options = {each.name: each for each in cls.options()}
        checked = {}
        for name, value in given.items():
            declared = options[name]
            has_own_default = isinstance(declared.default, str | bool)
            if value is not None or has_own_default:
                checked[name] = declared.kind.checked(declared.flag, value)
        return cls(**checked)

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """The same as `of`, from keywords that include those of other groups."""
        return cls.of(**{each.name: given[each.name] for each in cls.options() if each.name in given})

    def words(self) -> list[str]:
        """The part of a command that gives these settings. Defaults are left out."""
        words = []
        for declared in self.options():
            value = getattr(self, declared.name)
            if declared.recorded and value != declared.default:
                words += declared.kind.words(declared.flag, value)
        return words
