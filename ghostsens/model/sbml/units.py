"""How many particles a unit of substance is, and units as text."""

from typing import Any

import libsbml

from ghostsens.core.errors import GhostsensError
from ghostsens.model.sbml.from_mathml import AVOGADRO

_PARTICLES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
_PREFIXES = {3: "k", -1: "d", -2: "c", -3: "m", -6: "µ", -9: "n", -12: "p", -15: "f"}
_SHORT = {"second": "s", "mole": "mol", "litre": "l", "liter": "l", "metre": "m", "gram": "g", "item": "item"}
_SECONDS = {60: "min", 3600: "h", 86400: "d"}


def _parts(model: Any, unit: str) -> list[tuple[str, float, float]]:
    """(kind, size, exponent) of each factor of a unit."""
    definition = model.getUnitDefinition(unit)
    if definition is None:
        built_in = {"substance": "mole", "time": "second"} if model.getLevel() < 3 else {}
        return [(built_in.get(unit, unit), 1.0, 1.0)] if unit else []
    return [
        (
            libsbml.UnitKind_toString(u.getKind()),
            u.getMultiplier() * 10.0 ** min(u.getScale(), 300),
            u.getExponentAsDouble(),
        )
        for u in definition.getListOfUnits()
    ]


def substance_unit(model: Any, species: Any = None) -> str:
    own = species.getSubstanceUnits() if species is not None else ""
    return own or (model.getSubstanceUnits() if model.getLevel() > 2 else "substance")


def in_items(model: Any, species: Any) -> bool:
    """Whether the unit of a species is one particle, or is not declared."""
    return _particles(model, substance_unit(model, species)) == 1


def extent_in_items(model: Any) -> bool:
    return _particles(model, model.getExtentUnits()) == 1


def particles_per_unit(model: Any, system_size: float | None, counts: bool) -> dict[str, float]:
    """For each species. A system size stands for the model's unit; other units keep their ratio to it."""
    units = {s.getId(): substance_unit(model, s) for s in model.getListOfSpecies()}
    if counts:
        return dict.fromkeys(units, 1.0)
    sizes = {unit: _particles(model, unit) for unit in units.values()}
    if system_size is not None:
        own = sizes.get(substance_unit(model)) or next(filter(None, sizes.values()), 1.0)
        return {name: system_size * (sizes[unit] or own) / own for name, unit in units.items()}
    for name, unit in units.items():
        if sizes[unit] is None:
            raise GhostsensError(
                f"Species '{name}' is measured in {unit_text(model, unit)}, which is no number of particles. "
                "Give --system-size (particles per unit), or --counts if the amounts are counts."
            )
    return {name: sizes[unit] or 1.0 for name, unit in units.items()}


def _particles(model: Any, unit: str) -> float | None:
    particles = 1.0
    for kind, size, exponent in _parts(model, unit):
        if kind not in _PARTICLES or not size > 0 or (exponent != 1 and (kind, size) != ("dimensionless", 1)):
            return None
        particles *= _PARTICLES[kind] * size
    return particles


def unit_text(model: Any, unit: str) -> str:
    words = []
    for kind, size, exponent in _parts(model, unit):
        if kind == "dimensionless" and size == 1:
            continue
        word = _SHORT.get(kind, kind)
        prefix = next((p for n, p in _PREFIXES.items() if abs(size / 10.0**n - 1) < 1e-9), None)
        if kind == "second" and size in _SECONDS:
            word = _SECONDS[int(size)]
        elif prefix:
            word = prefix + word
        elif size != 1:
            word = f"({size:g} {word})"
        words.append(word if exponent == 1 else f"{word}^{exponent:g}")
    return " ".join(words)


def time_unit(model: Any) -> str:
    return unit_text(model, model.getTimeUnits() if model.getLevel() > 2 else "time")
