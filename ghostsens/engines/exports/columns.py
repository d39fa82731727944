"""Which column of a table is which part of a ghost model, and whether it holds counts.

Titles may be ids or display names, and a bare title may stand over counts or over concentrations. Each
combination is a reading of the table, and the numbers decide among the readings.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import listed
from ghostsens.engines.exports.tables import IsHeader, Table

_DEFAULT_DIGITS = 6  # of the numbers in COPASI's output
_LOST_IN_PRINT = 1e-5  # relative; it covers what rounding to so many digits does to a count
_LARGEST_EXACT_COUNT = 2**53  # in a double
_ROWS_FOR_STEPS = 10_000  # the size of a species' steps shows early, so a long table is not read through
_FEW_STEPS = 20  # so few may have a common factor by chance

# Counts from which on the default digits can lose a particle: sooner, if they come from concentrations.
_COARSE_COUNT = 1e6
_COARSE_CONVERTED_COUNT = 1e5
_ROWS_FOR_DIGITS = 100_000  # rounding shows in any of them, so a long table is not sorted whole
_FEW_VALUES = 3  # so few may be round numbers by chance, or by design
_LAST_DIGIT_NOISE = 1e-6  # what arithmetic in doubles may add, in units of the last digit


class _Holds(Enum):
    """What the form of a title says about the numbers under it."""

    COUNT = auto()  # or any other value that is to be taken as it stands
    CONCENTRATION = auto()
    EITHER = auto()


_TIME = re.compile(r"(model )?time(\s*[(\[].*[)\]])?", re.I)
# The forms of a title, the most telling first. The group of each is the name.
_FORMS = [
    (re.compile(r"(.+)\.ParticleNumber", re.I), _Holds.COUNT),
    (re.compile(r"(?:Values|Compartments)\[(.+)\](?:\.Volume|\.Value)?", re.I), _Holds.COUNT),
    (re.compile(r"\[(.+)\]"), _Holds.CONCENTRATION),
    (re.compile(r"(.+)\.Concentration", re.I), _Holds.CONCENTRATION),
    (re.compile(r"(.*)", re.S), _Holds.EITHER),
]


@dataclass(frozen=True)
class ColumnMeaning:
    """Something that an export may have a column for."""

    display_name: str
    compartment: str = ""  # its display name
    volume: float = 1.0  # NaN if it changes
    step: int = 0  # its count moves by multiples of this; 0 if it is no count
    start: float = 0.0  # its value at time 0


_Reading = dict[str, tuple[int, float]]  # by id: its column, and the factor from the numbers there to counts
_Matches = dict[str, tuple[int, _Holds]]  # by id: the column whose title names it, and what that holds


def header_test(quantities: Mapping[str, ColumnMeaning], ghosts: Collection[str]) -> IsHeader:
    """A test that tells a line of titles from one that merely mentions time, such as "Time course of X".

    Args:
        quantities: By id.
        ghosts: The ids of the species that the ghost model adds. One of them is proof enough.
    """
    known = {_key(name).lower() for name in quantities}
    known |= {_key(quantity.display_name).lower() for quantity in quantities.values()}
    known_ghosts = {ghost.lower() for ghost in ghosts}

    def is_header(cells: Sequence[str]) -> bool:
        if time_column(cells) is None:
            return False
        if any(re.search(r"[\t;|]", cell) for cell in cells):  # it was split at the wrong separator
            return False
        # Without the compartment, which is in braces.
        names = {name.lower().partition("{")[0] for cell in cells for name, _ in _names_in(cell)}
        titles_beside_time = sum(1 for cell in cells if cell) - 1
        needed = 2 if titles_beside_time >= 2 else 1
        return bool(names & known_ghosts) or len(names & known) >= needed

    return is_header


def time_column(cells: Sequence[str]) -> int | None:
    """Which title is that of the time, if any. A bare "t" counts only in the first place."""
    for column, cell in enumerate(cells):
        if _TIME.fullmatch(cell.strip()):
            return column
    if cells and cells[0].strip() == "t":
        return 0
    return None


def read_counts(table: Table, quantities: Mapping[str, ColumnMeaning]) -> dict[str, np.ndarray]:
    """For each id of the `quantities` that has a column, its values, [row]. A species has particle counts.

    Refuses ambiguous titles, and numbers that are no exact counts of this model. The table must have a time.
    """
    counts = {}
    for name, (column, factor) in _best_reading(table, quantities).items():
        values = table.values[column]
        counts[name] = values * factor
        if quantities[name].step:
            _refuse_rounding(table, name, values, factor)
            counts[name] = np.round(counts[name])
    return counts


def has_six_digits(values: np.ndarray) -> bool:
    """Whether no value has more than six digits, as in COPASI's default output."""
    values = np.abs(values[values != 0])
    last_digit = 10.0 ** (np.floor(np.log10(values)) - (_DEFAULT_DIGITS - 1))
    scaled = values / last_digit
    return bool((np.abs(scaled - np.round(scaled)) < _LAST_DIGIT_NOISE).all())


def _key(text: str) -> str:
    """A name without the quotes, escapes and spacing in which exports differ."""
    return " ".join(text.replace('"', "").replace("\\", "").split())


def _names_in(title: str) -> list[tuple[str, _Holds]]:
    """The name in a title and what its column holds, for each form that the title has."""
    return [(_key(match[1]), holds) for form, holds in _FORMS if (match := form.fullmatch(title.strip()))]


class _Directory:
    """Finds the ids that a title may stand for."""

    def __init__(self, quantities: Mapping[str, ColumnMeaning], ids_first: bool) -> None:
        """`ids_first` says which is meant by a name that is both an id and a display name."""
        by_id = {name: [name] for name in quantities}
        by_display_name: dict[str, list[str]] = {}
        for name, quantity in quantities.items():
            shown = quantity.display_name
            for title in (shown, f"{shown}{{{quantity.compartment}}}"):
                by_display_name.setdefault(_key(title), []).append(name)
        self._exact = by_display_name | by_id if ids_first else by_id | by_display_name

        self._caseless: dict[str, list[str]] = {}
        for title, ids in self._exact.items():
            earlier = self._caseless.get(title.lower(), [])
            self._caseless[title.lower()] = list(dict.fromkeys(earlier + ids))

    def look_up(self, title: str) -> tuple[list[str], _Holds] | None:
        """The ids, and what the column holds. Case is ignored only if nothing matches otherwise."""
        names = _names_in(title)
        for name, holds in names:
            if name in self._exact:
                return self._exact[name], holds
        for name, holds in names:
            if name.lower() in self._caseless:
                return self._caseless[name.lower()], holds
        return None


def _match(titles: Sequence[str], directory: _Directory) -> _Matches:
    """The column of each id that has one. Of several, that of its count wins, or else the first."""
    time = time_column(titles)
    matches: _Matches = {}
    for column, title in enumerate(titles):
        found = directory.look_up(title)
        if column == time or found is None:
            continue
        ids, holds = found
        if len(ids) > 1:
            raise _ambiguous(title, listed(ids))
        _, earlier = matches.get(ids[0], (None, None))
        if earlier is holds:
            raise _ambiguous(title, "a repeat of an earlier one")
        if earlier is None or holds is _Holds.COUNT:
            matches[ids[0]] = (column, holds)
    return matches


def _ambiguous(title: str, meanings: str) -> GhostsensError:
    return GhostsensError(
        f"The column '{title}' may be {meanings}. "
        "Export with SBML ids as titles (use_sbml_id=True in basico), each once."
    )


def _readings(table: Table, quantities: Mapping[str, ColumnMeaning]) -> list[_Reading]:
    """Each way to take the table. There is at least one."""
    readings: list[_Reading] = []
    errors = []
    for ids_first in (True, False):
        try:
            matches = _match(table.columns, _Directory(quantities, ids_first))
        except GhostsensError as error:
            errors.append(error)
            continue
        for bare_title_holds in (_Holds.COUNT, _Holds.CONCENTRATION):
            reading = {}
            for name, (column, holds) in matches.items():
                held = bare_title_holds if holds is _Holds.EITHER else holds
                factor = quantities[name].volume if held is _Holds.CONCENTRATION else 1.0
                # A concentration in a volume that changes gives no count.
                if np.isfinite(factor) and not np.isnan(table.values[column]).all():
                    reading[name] = (column, factor)
            if reading not in readings:
                readings.append(reading)
    if not readings:
        raise errors[0]
    return readings


def _best_reading(table: Table, quantities: Mapping[str, ColumnMeaning]) -> _Reading:
    """Of the readings that find the most quantities, the one that the numbers bear out."""
    readings = _readings(table, quantities)
    most = max(len(reading) for reading in readings)
    fullest = [reading for reading in readings if len(reading) == most]
    objections = [_objections(table, reading, quantities) for reading in fullest]
    plausible = [reading for reading, against in zip(fullest, objections, strict=True) if not against]
    if not plausible:
        fewest = min(objections, key=len)
        raise GhostsensError(f"In {table.name}, {fewest[0]}.")
    if any(_columns_of(reading) != _columns_of(plausible[0]) for reading in plausible):
        raise GhostsensError(
            f"It is unclear whether the titles of {table.name} are ids or display names. Export with SBML "
            "ids as titles."
        )
    # Of two readings in whole numbers, the larger is a multiple of the other only because it is wrong.
    return min(plausible, key=lambda reading: sum(factor for _, factor in reading.values()))


def _columns_of(reading: _Reading) -> dict[str, int]:
    return {name: column for name, (column, _) in reading.items()}


def _objections(table: Table, reading: _Reading, quantities: Mapping[str, ColumnMeaning]) -> list[str]:
    """What speaks against a reading, the gravest first."""
    fractions = []
    wrong_starts = []
    wrong_steps = []
    times = table.values[time_column(table.columns)]
    for name, (column, factor) in reading.items():
        quantity = quantities[name]
        if not quantity.step:
            continue
        counts = table.values[column] * factor
        whole = np.round(counts)

        is_near_whole = np.abs(counts - whole) <= _LOST_IN_PRINT * np.abs(counts)
        rows = np.flatnonzero(~is_near_whole | (np.abs(whole) > _LARGEST_EXACT_COUNT))
        if len(rows):
            fractions.append(
                f"'{name}' is {counts[rows[0]]:.6g} particles at time {times[rows[0]]:g}, which is no whole "
                "number. This looks like a deterministic run (or numbers with thousands separators). Run "
                "the ghost model with an exact stochastic method, such as the direct method"
            )
            continue

        rows = np.flatnonzero((times == 0) & ~np.isclose(whole, quantity.start, rtol=_LOST_IN_PRINT, atol=0))
        if len(rows):
            wrong_starts.append(
                f"'{name}' starts at {whole[rows[0]]:g}, but at {quantity.start:g} in the ghost model. It is "
                "an export of another model, or the model was not reset between runs. Run this ghost model "
                "from its initial state"
            )

        may_be_misscaled = factor != 1 or quantity.volume != 1
        if may_be_misscaled and _moves_in_other_steps(whole, quantity.step):
            wrong_steps.append(f"'{name}' does not move in steps of its reactions. Export particle numbers")
    return fractions + wrong_starts + wrong_steps


def _moves_in_other_steps(counts: np.ndarray, step: int) -> bool:
    """Whether the changes of a count, [row], clearly have another greatest common divisor than `step`."""
    changes = np.diff(counts[:_ROWS_FOR_STEPS]).astype(np.int64)
    return bool(np.count_nonzero(changes) > _FEW_STEPS and np.gcd.reduce(changes) != step)


def _refuse_rounding(table: Table, name: str, values: np.ndarray, factor: float) -> None:
    """Refuses a column whose counts are too large for the digits that it was written with."""
    coarse_count = _COARSE_COUNT if factor == 1 else _COARSE_CONVERTED_COUNT
    large = values[np.abs(values * factor) >= coarse_count]
    distinct = np.unique(large[:_ROWS_FOR_DIGITS])
    if len(distinct) > _FEW_VALUES and has_six_digits(distinct):
        raise GhostsensError(
            f"In {table.name}, the counts of '{name}' are rounded to 6 digits, which ruins the weights. "
            "Write the time course with a report of precision 12 or more, such as the one in the .cps that "
            "`ghost` makes."
        )
