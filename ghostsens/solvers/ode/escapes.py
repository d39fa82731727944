"""Whether fast noise can carry a run to another fate. Long steps damp that noise, and so would miss it.

Each fast species is kicked as far as its noise gets at some time during a run, along the likeliest way there.
The rate equations then show whether it comes back.
"""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ghostsens.core.tolerances import ROUNDING
from ghostsens.core.wording import listed
from ghostsens.model.network import Network
from ghostsens.solvers.ode.attractors import linearise, relax
from ghostsens.solvers.ode.rate_equations import RateEquations

_FAST = 100  # relaxation times in a run; with fewer, the steps of a run and its check differ in their damping
_RELAXATIONS = 10  # of the slowest fast mode, in which a kick must die away
_RUNS = 1000  # an escape in fewer than one of so many runs is below any precision
_WIDE_KICK = 0.25  # of a count; within less, the laws are nearly linear
_FEWEST_PARTICLES = 3  # that a species must stay away by
_MOST_CELLS = 500_000  # of the Jacobians of all kicks
_ITERATIONS = 60
SHARES_OF_A_RUN = np.array([0.1, 0.8])  # at which to look; the model may be in another phase at each


def on_escapes(network: Network, species: set[int]) -> str:
    """For the user."""
    return (
        f"the fast noise of {listed(network.ids_at(species))} may switch the model to another state or make "
        "it die out, and long steps miss that. Use --engine native"
    )


def escaping_on_the_way(network: Network, horizon: float) -> set[int]:
    """From the path of the rate equations, where there are no runs to start from."""
    if not horizon:
        return set()
    course = RateEquations(network).rough_solution([horizon])
    clocks = SHARES_OF_A_RUN * horizon
    looks = zip(course.at(clocks), clocks, strict=True)
    return set[int]().union(*(escaping_species(network, state, clock, horizon) for state, clock in looks))


def escaping_species(network: Network, state: np.ndarray, clock: float, horizon: float) -> set[int]:
    """Those that do not return from a kick, in a run that stays near this state."""
    slowest = _FAST / horizon

    def relaxed(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors = np.ones((len(states), len(network.channels)))
        return relax(network, states, factors, clock, _ITERATIONS, _RELAXATIONS / slowest)[:2]

    with np.errstate(all="ignore"):
        (centre,), _ = relaxed(state[None])
        species, kicks = _kicks(network, centre, clock, slowest)
        if not len(species):
            return set()
        ends, is_done = relaxed(np.vstack([centre, centre + kicks]))
    trials = np.arange(len(species))
    left = np.abs(ends[1:] - ends[0])[trials, species]
    half_kicks = np.abs(kicks[trials, species]) / 2
    least = np.maximum(_WIDE_KICK * ends[0, species], _FEWEST_PARTICLES)
    stays_away = left > np.maximum(half_kicks, least)
    # On a path that is still moving fast, a kick may just have shifted the timing.
    is_at_rest = np.abs(ends[0] - centre)[species] < half_kicks
    return set(species[stays_away & is_at_rest & is_done[1:] & is_done[0]].tolist())


def _kicks(
    network: Network, state: np.ndarray, clock: float, slowest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The species that each is aimed at, and the kicks, [kick, variable]. The most abundant come first."""
    _, (jacobian,) = linearise(network, state[None], np.ones((1, len(network.channels))), clock)
    counts = state[: len(network.species)]
    variances = _fast_covariance(network, state, clock, jacobian, slowest)[: len(counts)]
    chances = np.abs(jacobian).max(initial=0) / slowest * _FAST * _RUNS
    deviations = np.sqrt(2 * np.log(max(chances, 1)))

    species, kicks = [], []
    for position in np.argsort(-counts):
        variance = variances[position, position]
        down = deviations * np.sqrt(variance)
        up = down + deviations**2 / 4 * variance / (1 + counts[position])  # counts have a long upper tail
        for size in (-down, up) if up > max(_WIDE_KICK * counts[position], _FEWEST_PARTICLES) else ():
            kick = size * variances[position] / variance
            is_lowered = (kick[: len(counts)] < 0) & (counts > 0)
            until_empty = np.min(counts / -kick[: len(counts)], where=is_lowered, initial=1)
            species.append(position)
            kick *= until_empty
            is_emptied = counts + kick[: len(counts)] < ROUNDING * counts
            kick[: len(counts)][is_emptied] = -counts[is_emptied]
            kicks.append(kick)
    most = max(2, _MOST_CELLS // len(state) ** 2)
    return np.array(species[:most], dtype=int), np.array(kicks[:most])


def _fast_covariance(
    network: Network, state: np.ndarray, clock: float, jacobian: np.ndarray, slowest: float
) -> np.ndarray:
    """By the linear noise approximation, of the modes that are faster than `slowest`. 0 if one grows."""
    shifted = jacobian - slowest * np.eye(len(state))
    rates = np.maximum(network.propensities.at(state, clock), 0)
    if not np.isfinite(shifted.sum() + rates.sum()) or np.linalg.eigvals(shifted).real.max() >= 0:
        return np.zeros_like(jacobian)
    high_pass = np.linalg.solve(shifted, jacobian)
    noise = high_pass @ network.stoichiometry.T * np.sqrt(rates)
    return np.asarray(solve_continuous_lyapunov(shifted, -noise @ noise.T))
