"""Functions of the counts from which a control variate is built, and the generator's action on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from ghostsens.analysis.study import Study
from ghostsens.model.algebra import TIME, Expr, polynomial_degree
from ghostsens.model.program import Program

LINEAR, MEDIUM, RICH, FINE = 1, 2, 3, 4
_MOST_SPECIES = {MEDIUM: 12, RICH: 4, FINE: 2}
_MOST_POLYNOMIALS = 70
_HIGHEST_RICH_DEGREE = 10
_FINE_DEGREE = 16  # follows the step between the two states of a switch: a sixth of the variance at degree 10
_LOW_COUNTS = 4


@dataclass(frozen=True, eq=False)
class _Family:
    """A few functions, the atoms, that are evaluated together."""

    positions: frozenset[int]
    size: int

    def __call__(self, states: np.ndarray) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Scaled(_Family):
    program: Program
    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        values = (self.program(states) - self.centre) / self.spread
        # A neighbour of a state that is reached need not be one, and a law may be infinite there.
        return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True, eq=False)
class _Count(_Family):
    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return (states[list(self.positions)] - self.centre) / self.spread


@dataclass(frozen=True, eq=False)
class _Indicators(_Family):
    def __call__(self, states: np.ndarray) -> np.ndarray:
        return 1.0 * (states[list(self.positions)] == np.arange(self.size)[:, None])


@dataclass(frozen=True, eq=False)
class _Bounded(_Family):
    """Chebyshev polynomials of a squashed root of the count: they stay within 1 in states never seen."""

    centre: float
    spread: float

    def __call__(self, states: np.ndarray) -> np.ndarray:
        root = np.sqrt(np.maximum(states[min(self.positions)], 0))
        return np.polynomial.chebyshev.chebvander(np.tanh((root - self.centre) / self.spread), self.size).T[
            1:
        ]


class Basis:
    """Each feature is a product of atoms. `tiers` says from which richness of basis on a feature belongs."""

    def __init__(
        self, stoichiometry: np.ndarray, families: list[_Family], features: dict[tuple[int, ...], int]
    ) -> None:
        self._stoichiometry, self._features = stoichiometry, features
        self._all_families = families
        firsts = np.cumsum([0, *(family.size for family in families)])
        self._unit = int(firsts[-1])
        owner = np.repeat(np.arange(len(families)), [family.size for family in families])
        used = sorted({int(owner[atom]) for feature in features for atom in feature})
        self._families = [(slice(firsts[i], firsts[i + 1]), families[i]) for i in used]
        self.tiers = np.array(list(features.values()), dtype=int)
        self.positions = [
            frozenset[int]().union(*(families[owner[a]].positions for a in f)) for f in features
        ]
        width = max(map(len, features), default=1)
        self._atoms = np.array([f + (self._unit,) * (width - len(f)) for f in features], dtype=int).reshape(
            -1, width
        )
        # Channels with the same step share the work.
        by_step: dict[tuple[float, ...], list[int]] = {}
        for channel, step in enumerate(stoichiometry):
            by_step.setdefault(tuple(step), []).append(channel)
        self._jumps = []
        for channels in by_step.values():
            moved = frozenset(np.flatnonzero(stoichiometry[channels[0]]).tolist())
            rows = np.array([i for i, positions in enumerate(self.positions) if positions & moved], dtype=int)
            if len(rows):
                self._jumps.append(
                    (channels, rows, [entry for entry in self._families if entry[1].positions & moved])
                )

    def __len__(self) -> int:
        return len(self._features)

    def keep(self, wanted: np.ndarray) -> "Basis":
        features = {f: tier for (f, tier), keep in zip(self._features.items(), wanted, strict=True) if keep}
        return Basis(self._stoichiometry, self._all_families, features)

    def within(self, upstream: frozenset[int], tier: int) -> np.ndarray:
        return np.flatnonzero(
            [p <= upstream and t <= tier for p, t in zip(self.positions, self.tiers, strict=True)]
        )

    def _atom_values(self, states: np.ndarray) -> np.ndarray:
        atoms = np.empty((self._unit + 1, states.shape[1]))
        atoms[-1] = 1
        for rows, family in self._families:
            atoms[rows] = family(states)
        return atoms

    @staticmethod
    def _products(atoms: np.ndarray, index: np.ndarray) -> np.ndarray:
        result = atoms[index[:, 0]]
        for column in index.T[1:]:
            result *= atoms[column]
        return result

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """[feature, row]"""
        return self._products(self._atom_values(states), self._atoms)

    def jumps(self, states: np.ndarray) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        """For each step that channels make: those channels, the features that it changes, and by how much."""
        atoms = self._atom_values(states)
        before, shifted, moved = self._products(atoms, self._atoms), states.copy(), atoms.copy()
        for channels, rows, families in self._jumps:
            step = self._stoichiometry[channels[0]]
            where = np.flatnonzero(step)
            shifted[where] += step[where, None]
            for atom_rows, family in families:
                moved[atom_rows] = family(shifted)
            change = self._products(moved, self._atoms[rows])
            change -= before[rows]
            yield channels, rows, change
            shifted[where] = states[where]
            for atom_rows, _ in families:
                moved[atom_rows] = atoms[atom_rows]

    def generate(self, states: np.ndarray, propensities: np.ndarray) -> np.ndarray:
        """The generator on each feature, [feature, row]: the rate at which it is expected to change."""
        result = np.zeros((len(self), states.shape[1]))
        for channels, rows, change in self.jumps(states):
            result[rows] += propensities[channels].sum(axis=0) * change
        return result


def usable_species(study: Study) -> list[int]:
    """The counts that a control variate may depend on. One that events set would jump unaccounted for."""
    influence = study.influence
    wanted = study.links.relevant & influence.changing
    return sorted(
        position for position in wanted - influence.assigned if position < len(study.network.species)
    )


def build_basis(study: Study, states: np.ndarray, richest: int = RICH) -> Basis:
    """From the model and a sample of its states. The linear features come first, one per usable species."""
    network = study.network
    families: list[_Family] = []

    def atoms(family: _Family) -> list[int]:
        first = sum(f.size for f in families)
        families.append(family)
        return list(range(first, first + family.size))

    usable = usable_species(study)
    count = {i: atoms(_Count(frozenset([i]), 1, states[i].mean(), 1 + states[i].std()))[0] for i in usable}
    features: dict[tuple[int, ...], int] = {(atom,): LINEAR for atom in count.values()}
    free = _independent(network.stoichiometry[sorted(study.influence.live_channels)], usable, states)

    def offer(tier: int, *factors: int) -> None:
        if tier <= richest and len(free) <= _MOST_SPECIES[tier] and factors:
            features.setdefault(tuple(sorted(factors)), tier)

    if len(free) <= _MOST_SPECIES[MEDIUM]:
        for a, b in combinations_with_replacement(free, 2):
            offer(MEDIUM, count[a], count[b])
        special = [atoms(family)[0] for family in _shapes(study, set(usable), states)]
        for i in free:
            top = min(_LOW_COUNTS, int(states[i].max()))
            if top > 1 and (states[i] < _LOW_COUNTS).mean() > 1e-4:
                special += atoms(_Indicators(frozenset([i]), top))
        for atom in special:
            offer(MEDIUM, atom)
            for i in free:
                offer(MEDIUM if len(free) <= 2 else RICH, atom, count[i])
    if 0 < len(free) <= _MOST_SPECIES[RICH]:
        degrees = range(2, _HIGHEST_RICH_DEGREE + 1)
        rich_degree = max(d for d in degrees if comb(d + len(free), d) <= _MOST_POLYNOMIALS)
        degree = _FINE_DEGREE if richest >= FINE and len(free) <= _MOST_SPECIES[FINE] else rich_degree
        roots = [np.sqrt(states[i]) for i in free]
        ladders = [
            [-1, *atoms(_Bounded(frozenset([i]), degree, (r.max() + r.min()) / 2, 0.5 + 0.6 * np.ptp(r)))]
            for i, r in zip(free, roots, strict=True)
        ]
        for powers in product(range(degree + 1), repeat=len(free)):
            if sum(powers) <= degree:
                factors = [ladder[d] for ladder, d in zip(ladders, powers, strict=True) if d]
                offer(RICH if sum(powers) <= rich_degree else FINE, *factors)
    return Basis(network.stoichiometry, families, features)


def _independent(stoichiometry: np.ndarray, usable: list[int], states: np.ndarray) -> list[int]:
    """Species that no conservation law ties together, the scarcest first; at most one more than is of use."""
    free: list[int] = []
    for position in sorted(usable, key=lambda i: states[i].mean()):
        if len(free) <= _MOST_SPECIES[MEDIUM] and np.linalg.matrix_rank(
            stoichiometry[:, [*free, position]]
        ) > len(free):
            free.append(position)
    return free


def _shapes(study: Study, usable: set[int], states: np.ndarray) -> Iterator[_Family]:
    """The propensities and observables that polynomials of degree two do not already cover."""
    network = study.network
    observed = [f for index, f in enumerate(study.functions.exprs) if index not in study.functions.bins]
    exprs: dict[Expr, None] = {}
    for expr in [*(channel.propensity for channel in network.channels), *observed]:
        shape = study.influence.at_rest(expr).as_coeff_Mul()[1]
        positions = network.positions_in(shape)
        simple = polynomial_degree(shape) <= 2
        if positions and positions <= usable and not simple and TIME not in shape.free_symbols:
            exprs[shape] = None
    for expr in list(exprs)[:24]:
        program = network.compile([expr])
        values = program(states)[0]
        if np.isfinite(values).all() and values.std() > 0:
            yield _Scaled(frozenset(network.positions_in(expr)), 1, program, values.mean(), values.std())


def distinct_states(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns without most repeats, and each row's place among them. Small models revisit few states."""
    rows = states.shape[1]
    low = states.min(axis=1)
    sizes = states.max(axis=1) - low + 1
    if np.log(sizes).sum() > np.log(8 * rows) or (states != np.floor(states)).any():
        return states, np.arange(rows)
    keys = np.ravel_multi_index(tuple((states - low[:, None]).astype(np.intp)), sizes.astype(np.intp))
    seen = np.bincount(keys) > 0
    distinct = np.array(np.unravel_index(np.flatnonzero(seen), sizes.astype(np.intp))) + low[:, None]
    return distinct, (np.cumsum(seen) - 1)[keys]


def whitener(matrix: np.ndarray, cutoff: float = 1e-10) -> np.ndarray:
    """T with T' matrix T = 1, leaving out what is constant or repeats other columns."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-9 * scale.max(initial=0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > cutoff * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
