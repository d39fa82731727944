"""Checks of the options that users give. Each returns the value in the form that the code wants."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .errors import GhostsensError, listed


def _refuse(name: str, wanted: str, value: Any) -> GhostsensError:
    return GhostsensError(f"--{name.replace('_', '-')} must be {wanted}, not {repr(value)[:80]}.")


def _is_number(value: Any) -> bool:
    real: Any = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return bool(real and abs(value) < 1e308)


def positive(name: str, value: Any, or_zero: bool = False) -> float | None:
    if value is None:
        return None
    if not (_is_number(value) and (value > 0 or (or_zero and value == 0))):
        raise _refuse(name, "a number from 0 up" if or_zero else "a number above 0", value)
    return float(value)


def whole(name: str, value: Any, least: int) -> int | None:
    if value is None:
        return None
    integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (integer or (_is_number(value) and value == math.floor(value))) or value < least:
        raise _refuse(name, f"a whole number from {least} up", value)
    return int(value)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise _refuse(name, "True or False", value)
    return bool(value)


def choice(name: str, value: Any, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise _refuse(name, f"one of {listed(known)}", value)
    return value


def texts(name: str, value: Any) -> list[str] | None:
    if value is None:
        return None
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not items or not all(isinstance(item, str) and item.strip() for item in items):
        raise _refuse(name, "a name or formula, or a list of them", value)
    return items


def values(name: str, value: Any) -> dict[str, float]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(
        isinstance(k, str) and _is_number(v) for k, v in value.items()
    ):
        raise _refuse(name, "ids with finite numbers, as in k=2.5 or {'k': 2.5}", value)
    return {key: float(number) for key, number in value.items()}


def numbers_in(name: str, value: Any) -> list[float]:
    items = list(value) if isinstance(value, Iterable) and getattr(value, "ndim", None) != 0 else [value]
    if not items or not all(map(_is_number, items)):
        raise _refuse(name, "one or more finite numbers", value)
    return [float(item) for item in items]


def times(value: Any) -> list[float]:
    found = sorted(set(numbers_in("times", value)))
    if found[0] < 0 or found[-1] == 0:
        raise _refuse("times", "times from 0 up, with at least one above 0", value)
    return found
