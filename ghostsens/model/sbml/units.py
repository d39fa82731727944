"""How many particles a unit of substance is, and units as text."""

import math
import re
from typing import Any, NamedTuple

import libsbml

from ghostsens.model.network import Obstacle
from ghostsens.model.sbml.operators import SBML_AVOGADRO

AVOGADRO = 6.02214076e23
AVOGADRO_TOLERANCE = 1e-5  # all values that the constant has had in this century agree to this
_AVOGADRO_SYMBOL = re.compile(r"<((?:\w+:)?)csymbol\b[^>]*/symbols/avogadro[^>]*?(?:/>|>[^<]*</[^>]*>)")
_AVOGADRO_UNIT = re.compile(r"""(?:kind|[uU]nits)\s*=\s*["']avogadro["']""")
# COPASI's export adds this parameter for the particles in a unit of substance.
_PARTICLE_FACTOR = re.compile(r"""<parameter\b(?=[^>]*"quantity_to_number_factor")[^>]*\svalue="([\d.]+)""")

_DEFAULTS_BEFORE_LEVEL_3 = {"substance": "mole", "time": "second"}
_LARGEST_SCALE = 300  # a much larger power of ten overflows a float

_PREFIXES = {3: "k", -1: "d", -2: "c", -3: "m", -6: "µ", -9: "n", -12: "p", -15: "f"}  # by power of ten
_PREFIX_TOLERANCE = 1e-9  # for the rounding in a multiplier times a power of ten
_SHORT = {"second": "s", "mole": "mol", "litre": "l", "liter": "l", "metre": "m", "gram": "g", "item": "item"}
_SECONDS = {60: "min", 3600: "h", 86400: "d"}


class _Factor(NamedTuple):
    """One factor of a unit: (size * kind) ** exponent."""

    kind: str
    size: float = 1.0
    exponent: float = 1.0


def own_avogadro(sbml: str) -> float:
    """The particles in a mole. A model that converts with an older constant must get its counts back."""
    if _AVOGADRO_SYMBOL.search(sbml) or _AVOGADRO_UNIT.search(sbml):
        return SBML_AVOGADRO
    if factor := _PARTICLE_FACTOR.search(sbml):
        digits = factor[1].replace(".", "").lstrip("0")
        in_a_mole = float(f"0.{digits}e24")
        if math.isclose(in_a_mole, AVOGADRO, rel_tol=AVOGADRO_TOLERANCE):
            return in_a_mole
    return AVOGADRO


def with_todays_avogadro(sbml: str) -> str:
    """With a number in place of SBML's symbol."""
    return _AVOGADRO_SYMBOL.sub(rf"<\1cn>{AVOGADRO!r}</\1cn>", sbml)


def substance_unit(model: Any, species: Any = None) -> str:
    """The id of the unit of a species, or else of the model's. It is empty if none is declared."""
    if species is not None and species.getSubstanceUnits():
        return species.getSubstanceUnits()
    return model.getSubstanceUnits() if model.getLevel() > 2 else "substance"


def counts_firings(model: Any, species: Any) -> bool:
    """Whether the unit of a species is one particle and that of the extent one firing, or is not declared."""
    return _particles(model, substance_unit(model, species)) == _particles(model, model.getExtentUnits()) == 1


def particles_per_unit(
    model: Any, system_size: float | None, counts: bool, avogadro: float
) -> dict[str, float]:
    """For each species, the particles in one unit of its substance; 1 if that is no number of particles.

    Args:
        system_size: The particles in the model's unit. Other units keep their ratio to that one.
        counts: Amounts are particle counts, whatever their unit.
        avogadro: The particles in a mole.
    """
    units = {species.getId(): substance_unit(model, species) for species in model.getListOfSpecies()}
    if counts:
        return dict.fromkeys(units, 1.0)
    sizes = {unit: _particles(model, unit, avogadro) for unit in units.values()}

    if system_size is not None:
        first_known = next(filter(None, sizes.values()), 1.0)
        reference = sizes.get(substance_unit(model)) or first_known
        # A unit that is no number of particles, such as the gram, gets the system size itself.
        return {name: system_size * (sizes[unit] or reference) / reference for name, unit in units.items()}

    return {name: sizes[unit] or 1.0 for name, unit in units.items()}


def uncountable(model: Any) -> list[Obstacle]:
    """The first species whose unit is no number of particles, if there is one."""
    for species in model.getListOfSpecies():
        unit = substance_unit(model, species)
        if _particles(model, unit) is None:
            cause = (
                f"Species '{species.getId()}' is measured in {unit_text(model, unit)}, which is no number of "
                "particles."
            )
            text = f"{cause} Give --system-size (particles per unit), or --counts if the amounts are counts."
            leniency = f"{cause} One such unit was taken as one particle; variances need --system-size."
            return [Obstacle(text=text, if_ignored=leniency, is_of_size=True)]
    return []


def unit_text(model: Any, unit: str) -> str:
    """The unit with this id as people write it, such as "nmol l^-1"."""
    factors = _factors(model, unit)
    return " ".join(_word(each) + ("" if each.exponent == 1 else f"^{each.exponent:g}") for each in factors)


def time_unit(model: Any) -> str:
    """The model's unit of time as text. It is empty if none is declared."""
    return unit_text(model, model.getTimeUnits() if model.getLevel() > 2 else "time")


def _factors(model: Any, unit: str) -> list[_Factor]:
    """Without those that are 1."""
    definition = model.getUnitDefinition(unit)
    factors = []
    if definition is not None:
        for part in definition.getListOfUnits():
            size = part.getMultiplier() * 10.0 ** min(part.getScale(), _LARGEST_SCALE)
            kind = libsbml.UnitKind_toString(part.getKind())
            factors.append(_Factor(kind, size, part.getExponentAsDouble()))
    elif unit:
        factors.append(_Factor(_DEFAULTS_BEFORE_LEVEL_3.get(unit, unit) if model.getLevel() < 3 else unit))
    return [factor for factor in factors if (factor.kind, factor.size) != ("dimensionless", 1)]


def _particles(model: Any, unit: str, avogadro: float = AVOGADRO) -> float | None:
    """The particles in a unit, or None if it is no number of particles."""
    in_one = {"mole": avogadro, "avogadro": avogadro, "item": 1.0, "dimensionless": 1.0}
    particles = 1.0
    for factor in _factors(model, unit):
        if not (factor.kind in in_one and factor.size > 0 and factor.exponent == 1):
            return None
        particles *= in_one[factor.kind] * factor.size
    return particles


def _word(factor: _Factor) -> str:
    """A factor as text, without its exponent."""
    if factor.kind == "second" and factor.size in _SECONDS:
        return _SECONDS[int(factor.size)]
    word = _SHORT.get(factor.kind, factor.kind)
    for power_of_ten, prefix in _PREFIXES.items():
        if abs(factor.size / 10.0**power_of_ten - 1) < _PREFIX_TOLERANCE:
            return prefix + word
    return word if factor.size == 1 else f"({factor.size:g} {word})"
