"""The reactions of an SBML model as channels in particles. See "Particles" in docs/models.md."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.core.tolerances import ROUNDING
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, ZERO, Expr
from ghostsens.model.laws.kinetics import split_terms
from ghostsens.model.network import Channel
from ghostsens.model.sbml import units
from ghostsens.model.sbml.elements import Elements
from ghostsens.model.sbml.values import Values

# Where no unit says what an extent is, a larger conversion factor is taken for a change of units.
_LARGEST_UNDECLARED_JUMP = 10_000
_LARGEST_COUNT = 2**53  # past this, a float does not hold every whole number

Side = dict[str, float]  # the reactants or the products: the stoichiometry of each species


class ReactionReader:
    """Reads the reactions of one model.

    Attributes:
        in_stoichiometry: The constants from which the stoichiometries read so far were worked out.
        jumping: The species whose conversion factor scales their steps, and not the rates.
        varying: The reactions with a stoichiometry that changes during a run.
    """

    def __init__(self, elements: Elements, values: Values) -> None:
        self._elements = elements
        self._values = values
        self.in_stoichiometry: set[str] = set()
        self.jumping: set[str] = set()
        self.varying: set[str] = set()
        self._in_this_reaction: set[str] = set()  # the part of `in_stoichiometry` that the last one has

    def channels(self) -> tuple[Channel, ...]:
        """Those of all reactions, as they are written."""
        channels = []
        unfollowed: set[str] = set()
        for name in self._elements.reactions:
            self._in_this_reaction = set()
            own = self._read(name)
            channels += own
            self.in_stoichiometry |= self._in_this_reaction
            unfollowed |= self._in_this_reaction - {constant for constant, _, _ in own[0].change_slopes}
        # A step of a constant must move every stoichiometry that it sets, or it would break the balance.
        for index, channel in enumerate(channels):
            slopes = tuple(slope for slope in channel.change_slopes if slope[0] not in unfollowed)
            channels[index] = replace(channel, change_slopes=slopes)
        return tuple(channels)

    def _read(self, name: str) -> list[Channel]:
        """The reaction as it is written: a channel in particles, whose law may have either sign.

        Its steps may be fractions. A species whose stoichiometry varies gets a further channel of its own.
        """
        reaction = self._elements.reactions[name]
        left = self._side(reaction.getListOfReactants(), name)
        right = self._side(reaction.getListOfProducts(), name)
        involved = list(left | right)
        counted = [species for species in involved if species in self._elements.counted]

        scales = {}  # the particles of a species for one unit of the law's extent
        for species in counted:
            factor = self._conversion_factor(species)
            if self._is_jump(species, factor):
                self.jumping.add(species)
                jump = self._fixed(factor, name)
                for side in (left, right):
                    if species in side:
                        side[species] *= jump
                factor = ONE
            scales[species] = al.number(self._values.per_unit[species]) * factor

        # The firings for one unit of extent, which turn the law into a propensity.
        if len(set(scales.values())) > 1:
            firings = self._reconcile_units(scales, [left, right], name)
        elif counted:
            firings = scales[counted[0]]
        elif involved:
            firings = al.number(self._values.per_unit[involved[0]])
        else:
            firings = ONE

        reactants = self._tidied(left, name)
        products = self._tidied(right, name)
        law = self._values.current[name] * firings
        steps = {each: _snapped(products.get(each, 0) - reactants.get(each, 0)) for each in counted}
        change = tuple(sorted((self._elements.position[each], step) for each, step in steps.items() if step))
        has_whole_steps = len(set(scales.values())) == 1 and all(step % 1 == 0 for _, step in change)
        channel = Channel(
            reaction=name,
            reactants=tuple(reactants.items()),
            products=tuple(products.items()),
            change=change,
            propensity=law,
            law=law,
            change_slopes=self._change_slopes(reaction) if has_whole_steps else (),
        )
        channel = replace(channel, terms=self._terms(channel, firings))
        return [channel, *self._of_varying_stoichiometries(reaction)]

    def _terms(self, channel: Channel, firings: Expr) -> tuple[Expr, Expr] | None:
        """See `Channel.terms`. There are none unless the law is one rate, or a rate less its reverse."""
        law, meanings = self._values.law_in_species(channel.reaction)
        # The rates of `rateOf` are written out later, and only in the law itself.
        if not meanings or any(" " in symbol.name for symbol in al.states_in(channel.law)):
            return None
        terms = split_terms(replace(channel, law=law), self._values.constants)

        def stops_without(side: Sequence[tuple[str, float]]) -> bool:
            return any(
                al.substitute(terms.backward, {al.state_symbol(name): ZERO}) == ZERO for name, _ in side
            )

        is_a_reverse = stops_without(channel.products) and not stops_without(channel.reactants)
        if terms.backward != ZERO and not is_a_reverse:
            return None
        forward, backward = (al.substitute(side, meanings) for side in (terms.forward, terms.backward))
        return forward * firings, backward * firings

    def _of_varying_stoichiometries(self, reaction: Any) -> Iterator[Channel]:
        """Each makes or removes single particles, at the rate that keeps the rate equations."""
        name = reaction.getId()
        for step, references in [(-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())]:
            for reference in references:
                species = reference.getSpecies()
                amount = self._stoichiometry(reference, name)
                if not (al.varies(amount) and species in self._elements.counted):
                    continue
                self.varying.add(name)
                scale = al.number(self._values.per_unit[species]) * self._conversion_factor(species)
                law = self._values.current[name] * amount * scale
                yield Channel(
                    reaction=name,
                    reactants=((species, 1),) if step < 0 else (),
                    products=((species, 1),) if step > 0 else (),
                    change=((self._elements.position[species], step),),
                    propensity=law,
                    law=law,
                    extra=True,
                )

    def _change_slopes(self, reaction: Any) -> tuple[tuple[str, int, float], ...]:
        """For the constants that set how much of a product is made, as the size of a burst does."""
        name = reaction.getId()
        taken = [self._stoichiometry(each, name) for each in reaction.getListOfReactants()]
        in_reactants = al.symbols_in_all(taken)
        slopes = []
        for reference in reaction.getListOfProducts():
            species = reference.getSpecies()
            amount = self._stoichiometry(reference, name)
            if species not in self._elements.counted or species in self.jumping or al.varies(amount):
                continue
            for symbol in sorted(al.symbols_in(amount) - in_reactants, key=str):
                slope = al.value_of(al.derivative(amount, {symbol: ONE}), self._values.constants)
                slopes.append((symbol.name, self._elements.position[species], slope))
        return tuple(slopes)

    def _side(self, references: Any, reaction: str) -> Side:
        """A species that is mentioned twice gets the sum of its stoichiometries, less any that vary."""
        side: Side = {}
        for reference in references:
            species = reference.getSpecies()
            amount = self._stoichiometry(reference, reaction)
            if not al.varies(amount):
                side[species] = side.get(species, 0) + self._fixed(amount, reaction)
        return side

    def _stoichiometry(self, reference: Any, reaction: str) -> Expr:
        if reference.isSetStoichiometryMath():
            formula = reference.getStoichiometryMath().getMath()
            return self._values.read(formula, f"a stoichiometry of reaction '{reaction}'")
        if reference.isSetId() and reference.getId() in self._elements.references:
            return self._values.current[reference.getId()]
        given = reference.getStoichiometry()
        return ONE if math.isnan(given) else al.number(given / reference.getDenominator())

    def _fixed(self, expr: Expr, reaction: str) -> float:
        """The value of an expression that goes into a stoichiometry. Records the constants in it."""
        if al.varies(expr):
            raise GhostsensError(
                f"A conversion factor in reaction '{reaction}' changes during the run. Make it constant."
            )
        self._in_this_reaction |= {symbol.name for symbol in al.symbols_in(expr)}
        return al.value_of(expr, self._values.constants)

    def _conversion_factor(self, species: str) -> Expr:
        own = self._elements.species[species].getConversionFactor()
        factor = own or self._elements.model.getConversionFactor()
        if not factor:
            return ONE
        if factor not in self._values.current:
            raise GhostsensError(f"The conversion factor '{factor}' is not defined. Define or remove it.")
        return self._values.current[factor]

    def _is_jump(self, species: str, factor: Expr) -> bool:
        """Whether a conversion factor says how many particles one firing makes.

        That takes a whole number, and an extent that counts firings.
        """
        if al.varies(factor):
            return False
        size = al.value_of(factor, self._values.constants)
        if not (size > 1 and size.is_integer()):
            return False
        model = self._elements.model
        if not units.counts_firings(model, self._elements.species[species]):
            return False
        return model.isSetExtentUnits() or size <= _LARGEST_UNDECLARED_JUMP

    def _reconcile_units(self, scales: Mapping[str, Expr], sides: Sequence[Side], reaction: str) -> Expr:
        """The firings for one unit of extent, where the species of a reaction have different scales.

        The smallest scale is taken, and the stoichiometries of the other species are scaled up to match.
        """
        sizes = {species: self._fixed(scale, reaction) for species, scale in scales.items()}
        smallest = al.number(min(sizes.values()))
        divisor = float(smallest or 1)
        for side in sides:
            for species in side.keys() & sizes.keys():
                side[species] = side[species] * sizes[species] / divisor
        return smallest

    def _tidied(self, side: Side, reaction: str) -> Side:
        """Without zeros, and with the stoichiometries that are whole but for rounding as integers."""
        tidied = {}
        for species, amount in side.items():
            if abs(amount) < _LARGEST_COUNT:
                tidied[species] = _snapped(amount)
            elif species in self._elements.counted:
                raise GhostsensError(
                    f"Reaction '{reaction}' has the stoichiometry {amount:g} for '{species}', which is no "
                    "number of particles. Correct it."
                )
        return {species: amount for species, amount in tidied.items() if amount}


def _snapped(amount: float) -> float:
    whole = round(amount)
    return whole if abs(amount - whole) <= ROUNDING * bool(whole) else amount
