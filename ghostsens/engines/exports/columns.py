"""Which column of a table is which part of a ghost model, and whether it holds counts."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.engines.exports.tables import IsHeader, Table

_TIME = re.compile(r"(model )?time(\s*[(\[].*[)\]])?", re.I)
_FORMS = [
    (re.compile(r"(.+)\.ParticleNumber", re.I), "count"),
    (re.compile(r"(?:Values|Compartments)\[(.+)\](?:\.Volume|\.Value)?", re.I), "count"),
    (re.compile(r"\[(.+)\]"), "concentration"),
    (re.compile(r"(.+)\.Concentration", re.I), "concentration"),
    (re.compile(r"(.*)", re.S), "either"),
]


@dataclass(frozen=True)
class Quantity:
    """Something that an export may have a column for."""

    display_name: str
    compartment: str = ""  # its display name
    volume: float = 1.0  # NaN if it changes
    step: int = 0  # its count moves by multiples of this; 0 if it is no count
    start: float = 0.0


def header_test(quantities: Mapping[str, Quantity], ghosts: Collection[str]) -> IsHeader:
    """Tells a line of column titles from one that merely mentions time, such as "Time course of X"."""
    known = {
        _key(text).lower() for name, quantity in quantities.items() for text in (name, quantity.display_name)
    }
    lowered = {ghost.lower() for ghost in ghosts}

    def is_header(cells: Sequence[str]) -> bool:
        if time_column(cells) is None or any(re.search(r"[\t;|]", cell) for cell in cells):
            return False
        titles = {title.lower().partition("{")[0] for cell in cells for title, _ in _forms(cell)}
        return bool(titles & lowered) or len(titles & known) >= max(1, min(2, sum(map(bool, cells)) - 1))

    return is_header


def _forms(column: str) -> list[tuple[str, str]]:
    return [(_key(match[1]), kind) for form, kind in _FORMS if (match := form.fullmatch(column.strip()))]


def time_column(cells: Sequence[str]) -> int | None:
    found = [i for i, cell in enumerate(cells) if _TIME.fullmatch(cell.strip())]
    return found[0] if found else 0 if cells and cells[0].strip() == "t" else None


def _key(text: str) -> str:
    return " ".join(text.replace('"', "").replace("\\", "").split())


def _match(
    columns: Sequence[str], quantities: Mapping[str, Quantity], by_id: bool
) -> dict[str, tuple[int, str]]:
    """id: (column, what the form of its title says that it holds)."""
    by_name: dict[str, list[str]] = {}
    for name, quantity in quantities.items():
        shown = quantity.display_name
        for title in (shown, f"{shown}{{{quantity.compartment}}}"):
            by_name.setdefault(_key(title), []).append(name)
    ids = {name: [name] for name in quantities}
    exact = by_name | ids if by_id else ids | by_name
    folded: dict[str, list[str]] = {}
    for title, names in exact.items():
        folded[title.lower()] = list(dict.fromkeys(folded.get(title.lower(), []) + names))
    found: dict[str, tuple[int, str]] = {}
    for index, column in enumerate(columns):
        forms = _forms(column)
        hits = [(exact[title], kind) for title, kind in forms if title in exact]
        hits += [(folded[title.lower()], kind) for title, kind in forms if title.lower() in folded]
        if index == time_column(columns) or not hits:
            continue
        names, kind = hits[0]
        if len(names) > 1 or (names[0] in found and found[names[0]][1] == kind):
            raise GhostsensError(
                f"The column '{column}' may be "
                f"{listed(names) if len(names) > 1 else 'a repeat of an earlier one'}. "
                "Export with SBML ids as titles (use_sbml_id=True in basico), each once."
            )
        if names[0] not in found or kind == "count":
            found[names[0]] = index, kind
    return found


def _readings(table: Table, quantities: Mapping[str, Quantity]) -> Iterator[dict[str, tuple[int, float]]]:
    """Each way to take the table, as id: (column, factor to a count). Titles may be ids or display names, and
    a bare title may stand over counts or over concentrations."""
    errors = []
    for by_id in (True, False):
        try:
            found = _match(table.columns, quantities, by_id)
            found = {
                name: place for name, place in found.items() if not np.isnan(table.values[place[0]]).all()
            }
        except GhostsensError as error:
            errors.append(error)
            continue
        for bare in ("count", "concentration"):
            factors = {
                n: quantities[n].volume if (bare if k == "either" else k) == "concentration" else 1.0
                for n, (_, k) in found.items()
            }
            yield {name: (found[name][0], factor) for name, factor in factors.items() if np.isfinite(factor)}
    if len(errors) == 2:
        raise errors[0]


def _objections(
    table: Table, reading: Mapping[str, tuple[int, float]], quantities: Mapping[str, Quantity]
) -> list[str]:
    """What speaks against a reading, the gravest first."""
    fractions, starts, strides = [], [], []
    time = table.values[time_column(table.columns)]
    for name, (column, factor) in reading.items():
        quantity = quantities[name]
        if not quantity.step:
            continue
        counts = table.values[column] * factor
        whole = np.round(counts)
        if len(
            off := np.flatnonzero(
                ~(np.abs(counts - whole) <= 1e-5 * np.abs(counts)) | (np.abs(whole) > 2**53)
            )
        ):
            fractions.append(
                f"'{name}' is {counts[off[0]]:.6g} particles at time {time[off[0]]:g}, which is no whole "
                "number. This looks like a deterministic run (or numbers with thousands separators). Run "
                "the ghost model with an exact stochastic method, such as the direct method"
            )
            continue
        if len(off := np.flatnonzero((time == 0) & ~np.isclose(whole, quantity.start, rtol=1e-5, atol=0))):
            starts.append(
                f"'{name}' starts at {whole[off[0]]:g}, but at {quantity.start:g} in the ghost model. It is "
                "an export of another model, or the model was not reset between runs. Run this ghost model "
                "from its initial state"
            )
        steps = np.diff(whole[:10_000]).astype(np.int64)
        if factor != 1 or quantity.volume != 1:
            strides += (
                [name] if np.count_nonzero(steps) > 20 and np.gcd.reduce(steps) != quantity.step else []
            )
    return (
        fractions
        + starts
        + [f"'{name}' does not move in steps of its reactions. Export particle numbers" for name in strides]
    )


def read_counts(table: Table, quantities: Mapping[str, Quantity]) -> dict[str, np.ndarray]:
    """The columns that belong to the model, by id, as particle counts."""
    readings = list(_readings(table, quantities))
    readings = [
        r for i, r in enumerate(readings) if r not in readings[:i] and len(r) == max(map(len, readings))
    ]
    objections = [_objections(table, reading, quantities) for reading in readings]
    fitting = [reading for reading, against in zip(readings, objections, strict=True) if not against]
    if not fitting:
        raise GhostsensError(f"In {table.name}, {min(objections, key=len)[0]}.")
    if (
        len({tuple((name, column) for name, (column, _) in sorted(reading.items())) for reading in fitting})
        > 1
    ):
        raise GhostsensError(
            f"It is unclear whether the titles of {table.name} are ids or display names. Export with SBML "
            "ids as titles."
        )
    # Of two readings in whole numbers, the larger is a multiple of the other only because it is wrong.
    reading = min(fitting, key=lambda reading: sum(factor for _, factor in reading.values()))
    counts = {name: table.values[column] * factor for name, (column, factor) in reading.items()}
    for name, (column, factor) in reading.items():
        if quantities[name].step:
            _refuse_rounding(table, name, table.values[column], factor)
            counts[name] = np.round(counts[name])
    return counts


def has_six_digits(values: np.ndarray) -> bool:
    """Whether no value has more, as in COPASI's default output."""
    values = np.abs(values[values != 0])
    scaled = values / 10.0 ** (np.floor(np.log10(values)) - 5)
    return bool((np.abs(scaled - np.round(scaled)) < 1e-6).all())


def _refuse_rounding(table: Table, name: str, values: np.ndarray, factor: float) -> None:
    coarse = np.unique(values[np.abs(values * factor) >= (1e6 if factor == 1 else 1e5)][:100_000])
    if len(coarse) > 3 and has_six_digits(coarse):
        raise GhostsensError(
            f"In {table.name}, the counts of '{name}' are rounded to 6 digits, which ruins the weights. "
            "Write the time course with a report of precision 12 or more, such as the one in the .cps that "
            "`ghost` makes."
        )
