"""Functions of the counts from which a control variate is built, and the generator's action on them.

See "The basis" in docs/control-variate.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, compress, product
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ghostsens.core.tolerances import ROUNDING
from ghostsens.model.algebra import TIME, Expr, polynomial_degree, symbols_in
from ghostsens.model.program import Program
from ghostsens.study.study import Study

# The tiers of richness. A basis of one tier holds the features of all lower ones too.
LINEAR = 1
MEDIUM = 2
RICH = 3
FINE = 4

# The cost of a fit grows with its features, and these grow steeply with the independent species.
_MOST_SPECIES = {MEDIUM: 12, RICH: 4, FINE: 2}
_MOST_SPECIES_FOR_MEDIUM_PRODUCTS = 2  # with more, a special atom times a count belongs to the rich tier
_MOST_LINEAR_FEATURES = 200  # a fit costs their cube; those nearest to the observables are taken
_MOST_EXPRESSIONS = 24
_MOST_RICH_POLYNOMIALS = 70
_HIGHEST_RICH_DEGREE = 10
_FINE_DEGREE = 16  # follows the step between the two states of a switch: a sixth of the variance at degree 10

_LOW_COUNTS = 4  # counts below this get an indicator each...
_LEAST_LOW_SHARE = 1e-4  # ...if more than this share of the sample has one to fit it on

# The spread of a root keeps the whole sample where tanh is still steep, and is never 0.
_SPREAD_OVER_RANGE = 0.6
_LEAST_SPREAD = 0.5


Feature = tuple[int, ...]  # the atoms that it is the product of

_USUAL_CUTOFF = 1e-10  # a smaller one keeps more directions, and amplifies more rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    """A few atoms that are evaluated together."""

    positions: frozenset[int]  # the parts of the state that they depend on
    size: int = 1  # the number of atoms

    @abstractmethod
    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The values of the atoms, [atom, row], in some states, [variable, row]."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledCount(Family):
    """One count, less its centre and over its spread."""

    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return (states[list(self.positions)] - self.centre) / self.spread


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledExpression(Family):
    """One expression, such as a propensity, less its centre and over its spread."""

    program: Program
    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        values = (self.program(states) - self.centre) / self.spread
        if np.isfinite(values.sum()):
            return values
        # A neighbour of a state that is reached need not be one, and a law may be infinite there.
        return np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Indicators(Family):
    """Whether one count is 0, whether it is 1, and so on."""

    def __call__(self, states: np.ndarray) -> np.ndarray:
        matches = states[list(self.positions)] == np.arange(self.size)[:, None]
        return matches.astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedPolynomials(Family):
    """Chebyshev polynomials of a squashed root of one count, from degree 1 up.

    They stay within 1 even in states that were never seen.
    """

    centre: float  # of the root
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        (position,) = self.positions
        root = np.sqrt(np.maximum(states[position], 0))
        squashed = np.tanh((root - self.centre) / self.spread)
        return chebvander(squashed, self.size).T[1:]


_PlacedFamily = tuple[Family, slice]  # a family, and where its atoms are among all


@dataclass(frozen=True, eq=False, kw_only=True)
class _Step:
    """A change of the state, with the channels that make it and what of a basis it changes."""

    channels: list[int]
    features: np.ndarray
    families: list[_PlacedFamily]


class Basis:
    """Features, each of which is a product of atoms.

    Attributes:
        tiers: [feature]: the least richness of basis that has it.
        positions: For each feature, the parts of the state that it depends on.
    """

    def __init__(
        self, stoichiometry: np.ndarray, families: list[Family], features: dict[Feature, int]
    ) -> None:
        """Atoms are numbered through all `families` in turn. `features` gives the tier of each feature."""
        self._stoichiometry = stoichiometry
        self._all_families = families
        self._features = features
        self.tiers = np.array(list(features.values()), dtype=int)

        sizes = [family.size for family in families]
        firsts = np.cumsum([0, *sizes])
        family_of_atom = np.repeat(np.arange(len(families)), sizes)
        used: set[int] = set()
        self.positions: list[frozenset[int]] = []
        for feature in features:
            own = [int(family_of_atom[atom]) for atom in feature]
            used.update(own)
            self.positions.append(frozenset[int]().union(*(families[i].positions for i in own)))
        self._families = [(families[i], slice(firsts[i], firsts[i + 1])) for i in sorted(used)]

        # A last atom that is always 1 pads all features to the same number of factors.
        self._unit_atom = sum(sizes)
        most_factors = max(map(len, features), default=1)
        self._factors = np.full((len(features), most_factors), self._unit_atom)  # [feature, factor]
        for factors, feature in zip(self._factors, features, strict=True):
            factors[: len(feature)] = feature

        self._steps = self._distinct_steps()

    def _distinct_steps(self) -> list[_Step]:
        """The steps that change some feature. Channels with the same step share the work."""
        channels_by_step: dict[bytes, list[int]] = {}
        for channel, step in enumerate(self._stoichiometry):
            channels_by_step.setdefault(step.tobytes(), []).append(channel)

        steps = []
        used = frozenset[int]().union(*self.positions)
        for channels in channels_by_step.values():
            if moved := used.intersection(np.flatnonzero(self._stoichiometry[channels[0]]).tolist()):
                features = [i for i, positions in enumerate(self.positions) if positions & moved]
                families = [(family, place) for family, place in self._families if family.positions & moved]
                steps.append(_Step(channels=channels, features=np.array(features), families=families))
        return steps

    def __len__(self) -> int:
        return len(self._features)

    def keep(self, wanted: np.ndarray) -> "Basis":
        """The basis of those features for which `wanted`, [feature], is true."""
        features = dict(compress(self._features.items(), wanted))
        return Basis(self._stoichiometry, self._all_families, features)

    def within(self, upstream: frozenset[int], tier: int) -> np.ndarray:
        """The indices of the features up to a tier that depend on nothing but `upstream`."""
        are_upstream = np.array([positions <= upstream for positions in self.positions], dtype=bool)
        return np.flatnonzero(are_upstream & (self.tiers <= tier))

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The values of the features, [feature, row], in some states, [variable, row]."""
        return _products(self._atom_values(states), self._factors)

    def jumps(self, states: np.ndarray) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        """How firings change the features in some states, [variable, row].

        Yields:
            For each step that channels make: those channels, the indices of the features that it changes,
            and by how much, [changed feature, row].
        """
        atoms = self._atom_values(states)
        before = _products(atoms, self._factors)
        # Every sample of a run comes through here, so each step changes these in place and then undoes that.
        states_after = states.copy()
        atoms_after = atoms.copy()
        for step in self._steps:
            shift = self._stoichiometry[step.channels[0]]
            moved = np.flatnonzero(shift)
            states_after[moved] += shift[moved, None]
            for family, place in step.families:
                atoms_after[place] = family(states_after)

            change = _products(atoms_after, self._factors[step.features])
            change -= before[step.features]
            yield step.channels, step.features, change

            states_after[moved] = states[moved]
            for _, place in step.families:
                atoms_after[place] = atoms[place]

    def generate(self, states: np.ndarray, propensities: np.ndarray) -> np.ndarray:
        """The generator on each feature, [feature, row]: the rate at which it is expected to change.

        `states` is [variable, row], and `propensities` is [channel, row].
        """
        generated = np.zeros((len(self), states.shape[1]))
        for channels, features, change in self.jumps(states):
            generated[features] += propensities[channels].sum(axis=0) * change
        return generated

    def _atom_values(self, states: np.ndarray) -> np.ndarray:
        """[atom, row]. The families that no feature uses are left unset."""
        atoms = np.empty((self._unit_atom + 1, states.shape[1]))
        atoms[self._unit_atom] = 1
        for family, place in self._families:
            atoms[place] = family(states)
        return atoms


def _products(atoms: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """[feature, row], from the values of atoms, [atom, row], and their indices, [feature, factor]."""
    result = atoms[factors[:, 0]]
    for column in factors.T[1:]:
        result *= atoms[column]
    return result


def usable_species(study: Study) -> list[int]:
    """The counts that a control variate may depend on. One that events set would jump unaccounted for."""
    influence = study.influence
    candidates = (study.links.relevant & influence.changing) - influence.assigned
    nearest = influence.nearest_first(study.links.observed)
    usable = [
        position for position in nearest if position in candidates and position < len(study.network.species)
    ]
    return sorted(usable[:_MOST_LINEAR_FEATURES])


def build_basis(study: Study, states: np.ndarray, richest: int = RICH) -> Basis:
    """A basis up to the tier `richest`, scaled to a sample of states, [variable, row].

    The linear features come first, one per usable species.
    """
    return _Builder(study, states, richest).build()


class _Builder:
    """Collects the families and the features of a basis."""

    def __init__(self, study: Study, states: np.ndarray, richest: int) -> None:
        self._study = study
        self._states = states
        self._richest = richest
        self._usable = usable_species(study)
        self._independent = _independent_species(study, self._usable, states)
        self._families: list[Family] = []
        self._features: dict[Feature, int] = {}

    def build(self) -> Basis:
        atom_of_species = self._add_counts()
        counts = [atom_of_species[position] for position in self._independent]
        if len(counts) <= _MOST_SPECIES[MEDIUM]:
            for first, second in combinations_with_replacement(counts, 2):
                self._offer(MEDIUM, first, second)
            self._add_special_atoms(counts)
        if 0 < len(counts) <= _MOST_SPECIES[RICH]:
            self._add_polynomials()
        return Basis(self._study.network.stoichiometry, self._families, self._features)

    def _add_family(self, family: Family) -> list[int]:
        """Returns the numbers of its atoms."""
        first = sum(known.size for known in self._families)
        self._families.append(family)
        return list(range(first, first + family.size))

    def _offer(self, tier: int, *atoms: int) -> None:
        """Adds the product of some atoms, if its tier is wanted and the species are few enough for it."""
        if tier <= self._richest and len(self._independent) <= _MOST_SPECIES[tier]:
            self._features.setdefault(tuple(sorted(atoms)), tier)

    def _add_counts(self) -> dict[int, int]:
        """Adds the linear features. Returns the atom of each usable species, by its position."""
        atom_of_species = {}
        for position in self._usable:
            counts = self._states[position]
            family = ScaledCount(
                positions=frozenset([position]), centre=counts.mean(), spread=1 + counts.std()
            )
            (atom,) = self._add_family(family)
            self._features[(atom,)] = LINEAR
            atom_of_species[position] = atom
        return atom_of_species

    def _add_special_atoms(self, counts: list[int]) -> None:
        """Adds nonlinear expressions and indicators of low counts, alone and times each atom in `counts`."""
        special = []
        for family in _nonlinear_expressions(self._study, set(self._usable), self._states):
            special += self._add_family(family)
        for position in self._independent:
            sampled = self._states[position]
            size = min(_LOW_COUNTS, int(sampled.max()))
            if size > 1 and (sampled < _LOW_COUNTS).mean() > _LEAST_LOW_SHARE:
                special += self._add_family(Indicators(positions=frozenset([position]), size=size))

        tier_of_products = MEDIUM if len(counts) <= _MOST_SPECIES_FOR_MEDIUM_PRODUCTS else RICH
        for atom in special:
            self._offer(MEDIUM, atom)
            for count in counts:
                self._offer(tier_of_products, atom, count)

    def _add_polynomials(self) -> None:
        """Adds the products of bounded polynomials of the independent species, up to a total degree."""
        species = len(self._independent)
        degrees = range(2, _HIGHEST_RICH_DEGREE + 1)
        rich_degree = max(d for d in degrees if comb(d + species, d) <= _MOST_RICH_POLYNOMIALS)
        is_fine = self._richest >= FINE and species <= _MOST_SPECIES[FINE]
        highest = _FINE_DEGREE if is_fine else rich_degree

        polynomials = []  # atoms, [species, degree - 1]
        for position in self._independent:
            roots = np.sqrt(self._states[position])
            family = BoundedPolynomials(
                positions=frozenset([position]),
                size=highest,
                centre=(roots.max() + roots.min()) / 2,
                spread=_LEAST_SPREAD + _SPREAD_OVER_RANGE * np.ptp(roots),
            )
            polynomials.append(self._add_family(family))

        for powers in product(range(highest + 1), repeat=species):
            degree = sum(powers)
            if 0 < degree <= highest:
                atoms = [own[power - 1] for own, power in zip(polynomials, powers, strict=True) if power]
                self._offer(RICH if degree <= rich_degree else FINE, *atoms)


def _independent_species(study: Study, usable: list[int], states: np.ndarray) -> list[int]:
    """Species that no conservation law ties together, the scarcest first; at most one more than is of use."""
    steps = study.network.stoichiometry[sorted(study.influence.live_channels)]
    independent: list[int] = []
    for position in sorted(usable, key=lambda i: states[i].mean()):
        if len(independent) > _MOST_SPECIES[MEDIUM]:
            break
        if np.linalg.matrix_rank(steps[:, [*independent, position]]) > len(independent):
            independent.append(position)
    return independent


def _nonlinear_expressions(study: Study, usable: set[int], states: np.ndarray) -> Iterator[Family]:
    """The propensities and observables that polynomials of degree two do not already cover."""
    network = study.network
    laws = [channel.propensity for channel in network.channels]
    observed = [f for index, f in enumerate(study.functions.exprs) if index not in study.functions.bins]
    shapes: list[Expr] = []
    for expr in [*laws, *observed]:
        _, shape = study.influence.at_rest(expr).as_coeff_Mul()  # a constant factor makes no new feature
        positions = network.positions_in(shape)
        is_covered = polynomial_degree(shape) <= 2
        if positions and positions <= usable and not is_covered and TIME not in symbols_in(shape):
            shapes.append(shape)

    distinct = list(dict.fromkeys(shapes))
    for shape in distinct[:_MOST_EXPRESSIONS]:
        program = network.compile([shape])
        values = program(states)[0]
        if np.isfinite(values).all() and values.std() > 0:
            yield ScaledExpression(
                positions=frozenset(network.positions_in(shape)),
                program=program,
                centre=values.mean(),
                spread=values.std(),
            )


def whitener(matrix: np.ndarray, cutoff: float = _USUAL_CUTOFF) -> np.ndarray:
    """T with T' matrix T = 1, leaving out what is constant or repeats other columns.

    Args:
        matrix: [feature, feature], symmetric and positive semidefinite, such as a covariance.
        cutoff: With the diagonal scaled to 1, eigenvalues below this share of the largest are left out.

    Returns:
        T, [feature, direction].
    """
    spreads = np.sqrt(np.maximum(np.diag(matrix), 0))
    varies = spreads > ROUNDING * spreads.max(initial=0)
    scale = np.divide(1, spreads, out=np.zeros_like(spreads), where=varies)
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > cutoff * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
