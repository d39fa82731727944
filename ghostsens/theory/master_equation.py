"""Solves a truncated master equation together with its derivatives by the parameters.

A solution is an array [state, 1 + parameter]: the probabilities, then their derivatives.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.stats import poisson

from ghostsens.core.errors import no_steady_state
from ghostsens.model.weights import Weights
from ghostsens.theory.linear_systems import Solver, factorise
from ghostsens.theory.state_space import StateSpace, heed_deadline, too_many_states

_GAMMA, _STAGES = 0.25, 5  # an L-stable rational approximation of exp, of order 4, with one pole


def stationary(
    space: StateSpace, scores: Weights, near: np.ndarray, deadline: float
) -> tuple[np.ndarray, float]:
    """The solution and its solver's slack. What leaves the box comes back at one likely state, sought from
    `near`."""
    generator, slopes = space.generator(), space.generator_slopes(scores)
    count, labels = connected_components(generator, connection="strong")
    target, source = generator.nonzero()
    closed = np.setdiff1d(
        np.arange(count), [*labels[source[labels[source] != labels[target]]], *labels[space.leaky]]
    )
    if len(closed) > 1 or (len(closed) == 1 and (labels == closed[0]).sum() == 1):
        raise no_steady_state("sooner or later it dies out, or comes to rest for good")
    members = np.flatnonzero(labels == closed[0]) if len(closed) else np.arange(len(space))
    pin = members[
        np.argmin(
            (((space.states[:, members] - near[:, None]) ** 2) / (1 + np.abs(near[:, None]))).sum(axis=0)
        )
    ]
    solution = np.zeros((len(space), 1 + len(slopes)))
    for _ in range(8):
        rest = members[members != pin]
        solver = Solver(-generator[rest][:, rest], deadline)
        solution[:, 0] = np.arange(len(space)) == pin
        solution[rest, 0] = solver.solve(generator[:, [pin]].toarray()[rest, 0])
        best = int(np.argmax(np.abs(np.nan_to_num(solution[:, 0]))))
        if abs(solution[best, 0]) < 100:
            break
        pin = best
    if len(breadth_first_order(generator, pin, return_predecessors=False)) < 0.8 * len(members):
        raise no_steady_state("where it ends up depends on chance")
    solution /= solution[:, 0].sum()
    for column, slope in enumerate(slopes, 1):
        solution[rest, column] = solver.solve((slope @ solution[:, 0])[rest])
    solution[:, 1:] -= solution[:, :1] * solution[:, 1:].sum(axis=0)
    return solution, solver.slack


def propagate(
    generator: Any, slopes: Sequence[Any], solution: np.ndarray, duration: float, deadline: float
) -> tuple[np.ndarray, np.ndarray]:
    """The solution after the duration, and the time spent in each state until then."""
    rate = 1.02 * float(np.abs(generator.diagonal()).max(initial=0)) + 1e-300
    pushes = sparse.vstack(slopes, format="csr")

    def pushed(probabilities: np.ndarray) -> np.ndarray:
        return (pushes @ probabilities).reshape(len(slopes), -1).T

    if rate * duration < 20_000:  # uniformisation: sums of positive terms, exact to rounding
        generator, result, visits = generator.tocsr() / rate, np.zeros_like(solution), np.zeros(len(solution))
        jumps = np.arange(int(rate * duration + 8 * math.sqrt(rate * duration) + 30))
        for chance, later in zip(
            poisson.pmf(jumps, rate * duration), poisson.sf(jumps, rate * duration), strict=True
        ):
            result += chance * solution if chance > 1e-18 else 0
            visits += later / rate * solution[:, 0]
            change = generator @ solution
            change[:, 1:] += pushed(solution[:, 0]) / rate
            solution = solution + change
            heed_deadline(deadline, "solving")
        return result, visits

    # Stiff: implicit steps, halved until the answer stays.
    orders = np.arange(_STAGES)
    series = [[math.comb(k + j, k) * _GAMMA**k for j in orders] for k in orders]
    shares = np.linalg.solve(series, [1 / math.factorial(k) for k in orders])
    previous = None
    for steps in 16 * 2 ** np.arange(12):
        length = _GAMMA * duration / steps
        solver = factorise(sparse.eye_array(len(solution)) - length * generator)
        result, visits = solution, np.zeros(len(solution))
        for _ in range(steps):
            stage, result = result, np.zeros_like(solution)
            for share in shares:
                probabilities = solver.solve(stage[:, 0])
                stage = np.column_stack(
                    [probabilities, solver.solve(stage[:, 1:] + length * pushed(probabilities))]
                )
                result += share * stage
            visits += duration / steps * np.abs(result[:, 0])
            heed_deadline(deadline, "solving")
        if (
            previous is not None
            and np.abs(result - previous).sum(axis=0).max() <= 3e-6 * np.abs(result).sum(axis=0).max()
        ):
            return result, visits
        previous = result
    raise too_many_states("the time integration does not settle")
