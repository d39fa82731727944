"""The stable states of the rate equations: where a run that has not been there yet may be missing a mode."""

from functools import lru_cache

import numpy as np

from ghostsens.model.network import Network

# More trials and steps miss fewer stable states, and take longer.
_TRIALS = 24
_ITERATIONS = 120
_WIDEST_SCATTER = 3  # the spread of the log of the factors on the rates, which rises from 0 over the trials

_DISTINCT = 2  # in units of Poisson noise: closer states are not told apart
_GAP_OVER_RADIUS = 4  # a chain has come to a state when it is well inside half of the way to the next
_NO_GROWTH = 1e-7  # of the largest eigenvalue; a conservation law gives one that is 0 but for rounding

# A difference quotient nudges a count by this share of itself, near the root of the rounding...
_NUDGE = 1e-7
_NUDGE_FLOOR = 1e-3  # ...with this added, so that a count of 0 is nudged too
_LEAST_RATE = 1e-30  # keeps the first step finite where nothing moves
_LONGEST_STEP = 1e9  # over the first; an implicit step so long is a step of Newton's method

# A move is the largest change of a variable by one step, as a share of its size plus 1. Bolder steps
# settle sooner, but can jump into the basin of another state.
_LARGEST_MOVE = 0.6
_MODERATE_MOVE = 0.25
_SMALL_MOVE = 0.03
_SETTLED_MOVE = 1e-6
_LEAST_COUNT = -1e-6  # below 0, to allow for rounding
# The factors on the length of the next step.
_AFTER_A_REJECTED_STEP = 0.3
_AFTER_A_MODERATE_MOVE = 2
_AFTER_A_SMALL_MOVE = 8
_SHORTENING_IF_SINGULAR = 3  # a divisor; a shorter step makes the matrix more nearly diagonal


def attractors(network: Network, state: np.ndarray, clock: float) -> np.ndarray:
    """The stable states, [attractor, variable], as far as they are found.

    From the state, the equations first run with each rate scaled at random, which scatters them over what
    can be reached. Then they settle with the rates as they are.
    """
    return _search(network, state.tobytes(), clock)


@lru_cache(maxsize=4)
def _search(network: Network, state: bytes, clock: float) -> np.ndarray:
    """The state comes as bytes, since the cache cannot hash an array."""
    start = np.frombuffer(state)
    normals = np.random.default_rng(0).normal(0, 1, (_TRIALS, len(network.channels)))
    spreads = np.linspace(0, _WIDEST_SCATTER, _TRIALS)
    factors = np.exp(normals * spreads[:, None])
    with np.errstate(all="ignore"):
        scattered, _, _ = relax(network, np.tile(start, (_TRIALS, 1)), factors, clock, _ITERATIONS // 2)
        ends, settled, jacobians = relax(network, scattered, np.ones_like(factors), clock, _ITERATIONS)

    found: list[np.ndarray] = []
    for end, jacobian in zip(ends[settled], jacobians[settled], strict=True):
        if all(distances(end[:, None], other) > _DISTINCT for other in found):
            growth = np.linalg.eigvals(jacobian)
            if growth.real.max() <= _NO_GROWTH * np.abs(growth).max():
                found.append(end)
    return np.array(found).reshape(-1, len(start))


def distances(states: np.ndarray, point: np.ndarray) -> np.ndarray:
    """From each of the states, [variable, state], to a point, in units of Poisson noise."""
    # Twice the root of a Poisson count has a standard deviation near 1, whatever its mean.
    offsets = np.sqrt(np.abs(states)) - np.sqrt(np.abs(point))[:, None]
    return 2 * np.linalg.norm(offsets, axis=0)


def arrivals(trace: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How often chains came to each of some stable states from another one.

    Args:
        trace: [variable, chain, row].
        points: The stable states, [point, variable].

    Returns:
        [point]. Infinite for a point that noise does not tell apart from any of the others.
    """
    gaps = np.array([distances(points.T, point) for point in points])  # [point, point]
    apart = gaps > _DISTINCT
    radii = np.where(apart, gaps, np.inf).min(axis=1) / _GAP_OVER_RADIUS
    flat = trace.reshape(len(trace), -1)
    near = np.array([distances(flat, point) <= radius for point, radius in zip(points, radii, strict=True)])
    near = near.reshape(len(points), *trace.shape[1:])  # [point, chain, row]

    counts = np.full(len(points), np.inf)
    for point in np.flatnonzero(apart.any(axis=1)):
        near_another = near[apart[point]].any(axis=0)
        sides = near[point].astype(int) - near_another  # 1 here, -1 at another point, 0 in between
        counts[point] = sum((np.diff(chain[chain != 0]) > 0).sum() for chain in sides)
    return counts


def relax(
    network: Network,
    states: np.ndarray,
    factors: np.ndarray,
    clock: float,
    iterations: int,
    duration: float = np.inf,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Implicit Euler steps, each as long as changes its state only moderately. Conservation laws are kept.

    Args:
        states: [trial, variable].
        factors: [trial, channel]: what each rate is multiplied by.

    Returns:
        The last states, whether each has settled or lasted the duration, and the last Jacobians.
    """
    trials, variables = states.shape
    settled = np.zeros(trials, dtype=bool)
    time_left = np.full(trials, duration)
    for iteration in range(iterations):
        drifts, jacobians = linearise(network, states, factors, clock)
        if iteration == 0:  # a step in which neither the fastest mode nor any variable gets far
            fastest_mode = np.abs(jacobians).sum(axis=2).max(axis=1)
            fastest_change = np.abs(drifts / (states + 1)).max(axis=1)
            lengths = 1 / (_LEAST_RATE + fastest_mode + fastest_change)
            longest = _LONGEST_STEP * lengths
        lengths = np.where(time_left > 0, np.minimum(lengths, time_left), lengths)
        matrices = np.eye(variables) / lengths[:, None, None] - jacobians
        try:
            changes = np.linalg.solve(matrices, drifts[:, :, None])[..., 0]
        except np.linalg.LinAlgError:
            lengths = lengths / _SHORTENING_IF_SINGULAR
            continue

        proposed = states + changes
        moves = np.abs(changes / (np.abs(states) + 1)).max(axis=1)
        least_counts = proposed[:, : len(network.species)].min(axis=1, initial=0)
        taken = (moves < _LARGEST_MOVE) & (least_counts > _LEAST_COUNT) & (time_left > 0)
        states = np.where(taken[:, None], proposed, states)
        time_left -= lengths * taken
        settled = (time_left <= 0) | (taken & (moves < _SETTLED_MOVE) & (lengths >= longest))
        if settled.all():
            break
        growth = np.select(
            [~taken, moves < _SMALL_MOVE, moves < _MODERATE_MOVE],
            [_AFTER_A_REJECTED_STEP, _AFTER_A_SMALL_MOVE, _AFTER_A_MODERATE_MOVE],
            default=1,
        )
        lengths = np.minimum(lengths * growth, longest)
    return states, settled, jacobians


def linearise(
    network: Network, states: np.ndarray, factors: np.ndarray, clock: float
) -> tuple[np.ndarray, np.ndarray]:
    """The drift, [trial, variable], and its Jacobian by differences, [trial, variable, by variable]."""
    trials, variables = states.shape
    nudges = _NUDGE * (np.abs(states) + _NUDGE_FLOOR)
    # The first probe is the state itself, and each further one has one variable nudged.
    offsets = np.concatenate([np.zeros((trials, 1, variables)), nudges[:, None] * np.eye(variables)], axis=1)
    probes = states[:, None] + offsets  # [trial, probe, variable]
    rates = network.propensities(probes.reshape(-1, variables).T, clock)
    rates = rates.T.reshape(trials, variables + 1, -1)  # [trial, probe, channel]
    drifts = np.nan_to_num(rates * factors[:, None], posinf=0) @ network.stoichiometry
    if flowing := sorted(network.flowing & network.may_settle):
        flows = network.flows(probes.reshape(-1, variables).T, clock)[flowing]
        drifts[..., flowing] += np.nan_to_num(flows, posinf=0, neginf=0).T.reshape(trials, variables + 1, -1)
    quotients = (drifts[:, 1:] - drifts[:, :1]) / nudges[:, :, None]
    return drifts[:, 0], quotients.transpose(0, 2, 1)
