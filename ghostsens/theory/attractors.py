"""The stable states of the rate equations: where a run that has not been there yet may be missing a mode."""

from functools import lru_cache

import numpy as np

from ghostsens.model.network import Network

_TRIALS = 24
_ITERATIONS = 120


def attractors(network: Network, state: np.ndarray, clock: float) -> np.ndarray:
    """[attractor, variable], as far as they are found. From the state, the equations first run with each
    rate scaled at random, which scatters them over what can be reached, and then settle as they are."""
    return _search(network, state.tobytes(), clock)


@lru_cache(maxsize=4)
def _search(network: Network, state: bytes, clock: float) -> np.ndarray:
    start = np.frombuffer(state)
    factors = np.exp(
        np.random.default_rng(0).normal(0, 1, (_TRIALS, len(network.channels)))
        * np.linspace(0, 3, _TRIALS)[:, None]
    )
    with np.errstate(all="ignore"):
        scattered = _relax(network, np.tile(start, (_TRIALS, 1)), factors, clock, _ITERATIONS // 2)[0]
        ends, settled, jacobians = _relax(network, scattered, np.ones_like(factors), clock, _ITERATIONS)
    found: list[np.ndarray] = []
    for end, jacobian in zip(ends[settled], jacobians[settled], strict=True):
        if all(distances(end[:, None], other) > 2 for other in found):
            growth = np.linalg.eigvals(jacobian)
            found += [end] if growth.real.max() <= 1e-7 * np.abs(growth).max() else []
    return np.array(found).reshape(-1, len(start))


def distances(states: np.ndarray, point: np.ndarray) -> np.ndarray:
    """From each of the states, [variable, state], in units of Poisson noise."""
    return 2 * np.linalg.norm(np.sqrt(np.abs(states)) - np.sqrt(np.abs(point))[:, None], axis=0)


def arrivals(trace: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How often chains, [variable, chain, row], came to each of some stable states from another one.
    Infinite for a point that noise does not tell apart from any of the others."""
    gaps = np.array([distances(points.T, point) for point in points])
    apart = gaps > 2
    radii = np.where(apart, gaps, np.inf).min(axis=1) / 4
    flat = trace.reshape(len(trace), -1)
    near = np.array([distances(flat, point) <= r for point, r in zip(points, radii, strict=True)])
    near = near.reshape(len(points), *trace.shape[1:])
    counts = np.full(len(points), np.inf)
    for i in np.flatnonzero(apart.any(axis=1)):
        sides = near[i].astype(int) - near[apart[i]].any(axis=0)
        counts[i] = sum((np.diff(chain[chain != 0]) > 0).sum() for chain in sides)
    return counts


def _relax(
    network: Network, states: np.ndarray, factors: np.ndarray, clock: float, iterations: int
) -> tuple[np.ndarray, ...]:
    """Implicit Euler steps, each as long as changes its state only moderately. Conservation laws are kept."""
    trials, size = states.shape
    lengths, settled = None, np.zeros(trials, dtype=bool)
    for _ in range(iterations):
        nudges = 1e-7 * (np.abs(states) + 1e-3)
        probes = states[:, None] + np.concatenate(
            [np.zeros((trials, 1, size)), nudges[:, None] * np.eye(size)], axis=1
        )
        rates = network.propensities(probes.reshape(-1, size).T, clock).T.reshape(trials, size + 1, -1)
        drifts = np.nan_to_num(rates * factors[:, None], posinf=0) @ network.stoichiometry
        jacobians = ((drifts[:, 1:] - drifts[:, :1]) / nudges[:, :, None]).transpose(0, 2, 1)
        if lengths is None:
            lengths = 1 / (
                1e-30
                + np.abs(jacobians).sum(axis=2).max(axis=1)
                + np.abs(drifts[:, 0] / (states + 1)).max(axis=1)
            )
            longest = 1e9 * lengths
        try:
            changes = np.linalg.solve(
                np.eye(size) / lengths[:, None, None] - jacobians, drifts[:, 0, :, None]
            )[..., 0]
        except np.linalg.LinAlgError:
            lengths = lengths / 3
            continue
        moved = np.abs(changes / (np.abs(states) + 1)).max(axis=1)
        taken = (moved < 0.6) & ((states + changes)[:, : len(network.species)].min(axis=1, initial=0) > -1e-6)
        states = np.where(taken[:, None], states + changes, states)
        settled = taken & (moved < 1e-6) & (lengths >= longest)
        lengths = np.minimum(
            lengths * np.select([~taken, moved < 0.03, moved < 0.25], [0.3, 8, 2], 1), longest
        )
        if settled.all():
            break
    return states, settled, jacobians
