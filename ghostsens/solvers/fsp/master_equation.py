"""Solves a truncated master equation together with its derivatives by the parameters.

A solution is an array [state, 1 + parameter]: the probabilities, then their derivatives. A generator is a
sparse matrix [to state, from state]. See "The exact engine" in docs/method.md.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import pascal
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.stats import poisson

from ghostsens.core.errors import GhostsensError, no_steady_state
from ghostsens.core.tolerances import TINY
from ghostsens.model.weights import Weights
from ghostsens.solvers.fsp.linear_systems import Solver, factorise, width_of
from ghostsens.solvers.fsp.state_space import StateSpace
from ghostsens.solvers.fsp.time_limit import TimeLimit, too_many_states

# The steady state is solved relative to one pinned state. An unlikely one makes that ill-conditioned.
_MOST_ODDS_AGAINST_THE_PIN = 100
_MOST_LOST_TO_ROUNDING = 1e-5  # as much as the truncation may change
_MOST_PINS = 8  # each one that is tried costs a solve
_LEAST_RETURNING_SHARE = 0.8  # of the states must lead to the pin; the box may cut a few off from it

_MOST_EXPECTED_JUMPS = 20_000  # uniformisation costs a product for each; beyond this, the model is stiff
_RATE_MARGIN = 1.02  # over the fastest exit, so that every state has a positive chance to stay
# The series goes on past the expected jumps by so many standard deviations, and then so many terms.
_TAIL_DEVIATIONS = 8
_TAIL_TERMS = 30
_NUMBERS_AT_ONCE = 50_000  # so many are summed together, and still fit in a cache

# An L-stable rational approximation of exp, with one pole.
_ORDER = 4
_GAMMA = 0.25
_STAGES = _ORDER + 1
# Each number of implicit steps that is tried costs a factorisation.
_FEWEST_STEPS = 16
_MOST_STEPS = 2**15
_STEP_TOLERANCE = 3e-6  # on the change by halving the steps; below the 1e-5 to which the box is grown
# Short of stiffness, they are tried where uniformisation would take seconds and a factorisation is cheap.
_SHORT_UNIFORMISATION = 2e8  # jumps times the numbers in a solution
_NARROW = 200  # states in a cut across the box
_JUMPS_FOR_A_STEP = 100  # a step costs about 30 jumps, and the tries before it as much again


def stationary(
    space: StateSpace, scores: Weights, near: np.ndarray, limit: TimeLimit
) -> tuple[np.ndarray, float]:
    """The solution in the steady state, and its solver's slack.

    What leaves the box comes back at one likely state, which is sought from the state `near`.
    """
    generator = space.generator()
    slopes = space.generator_slopes(scores)
    members = _recurrent_states(space, generator)
    offsets = space.states[:, members] - near[:, None]
    distances = (offsets**2 / (1 + np.abs(near[:, None]))).sum(axis=0)
    pin = members[np.argmin(distances)]

    # The pin has the weight 1. It moves for as long as another state is far more likely, or lies in a well
    # so deep that rounding decides how likely it is.
    for _ in range(_MOST_PINS):
        others = members[members != pin]
        solver = Solver(-generator[others][:, others], limit)
        weights = np.zeros(len(space))
        weights[pin] = 1
        weights[others] = solver.solve(generator[:, [pin]].toarray()[others, 0])
        likeliest = int(np.argmax(np.abs(np.nan_to_num(weights))))
        lost = solver.lost_to_rounding()
        if abs(weights[likeliest]) > _MOST_ODDS_AGAINST_THE_PIN:
            pin = likeliest
        elif lost.max(initial=0) > _MOST_LOST_TO_ROUNDING:
            pin = others[np.argmax(lost)]
        else:
            break
    else:
        raise GhostsensError(
            "The steady state cannot be solved for: the model has stable states between which it all but "
            "never switches. Ask for sensitivities at given times with `transient`."
        )

    returning = breadth_first_order(generator, pin, return_predecessors=False)
    if len(returning) < _LEAST_RETURNING_SHARE * len(members):
        raise no_steady_state("where it ends up depends on chance")

    solution = np.zeros((len(space), 1 + len(slopes)))
    solution[:, 0] = weights
    solution /= solution[:, 0].sum()
    for column, slope in enumerate(slopes, 1):
        sources = slope @ solution[:, 0]
        solution[others, column] = solver.solve(sources[others])
    # The probabilities add up to 1 at any value of a parameter, so their derivatives add up to 0.
    solution[:, 1:] -= solution[:, :1] * solution[:, 1:].sum(axis=0)
    return solution, solver.slack


def _recurrent_states(space: StateSpace, generator: Any) -> np.ndarray:
    """The one class of states that is never left; or all states, if the box leaks so that there is none."""
    count, class_of = connected_components(generator, connection="strong")
    targets, sources = generator.nonzero()
    crossing = class_of[sources] != class_of[targets]
    with_an_exit = [*class_of[sources[crossing]], *class_of[space.leaky]]
    closed = np.setdiff1d(np.arange(count), with_an_exit)
    if not len(closed):
        return np.arange(len(space))
    members = np.flatnonzero(class_of == closed[0])
    if len(closed) > 1 or len(members) == 1:
        raise no_steady_state("sooner or later it dies out, or comes to rest for good")
    return members


def propagate(
    generator: Any,
    slopes: Sequence[Any],
    solution: np.ndarray,
    duration: float,
    watched: np.ndarray,
    limit: TimeLimit,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution after the duration, and the time spent in each state until then.

    Args:
        slopes: The derivatives of the generator, one for each parameter.
        watched: [function, state]: their means must come out right, even if rare states make them.
    """
    fastest_exit = float(np.abs(generator.diagonal()).max(initial=0))
    # Integrals and derivatives go on growing while nothing can fire, so the chain must jump even then.
    rate = max(_RATE_MARGIN * fastest_exit, 1 / max(duration, TINY))
    jumps = rate * duration
    propagator = _Propagator(generator, slopes, limit)
    if jumps >= _MOST_EXPECTED_JUMPS:
        if found := propagator.by_halving_steps(solution, duration, watched[:0], _MOST_STEPS):
            return found
        raise too_many_states("the time integration does not settle")

    is_long = jumps * solution.size > _SHORT_UNIFORMISATION
    if is_long and len(watched) and width_of(generator) < _NARROW:
        most_steps = jumps / _JUMPS_FOR_A_STEP
        if found := propagator.by_halving_steps(solution, duration, watched, most_steps):
            return found
    return propagator.by_uniformisation(solution, duration, rate)


def _norm(solution: np.ndarray) -> float:
    return np.abs(solution).sum(axis=0).max()


class _Propagator:
    """Ways to integrate dp/dt = Q p together with dp'/dt = Q p' + Q' p, where ' is by a parameter.

    Each returns the solution after a duration, and the time spent in each state until then.
    """

    def __init__(self, generator: Any, slopes: Sequence[Any], limit: TimeLimit) -> None:
        self._generator = generator
        self._stacked_slopes = sparse.vstack(slopes, format="csr")  # one product serves all parameters
        self._parameters = len(slopes)
        self._limit = limit

    def _sources(self, probabilities: np.ndarray) -> np.ndarray:
        """Q' p, [state, parameter]."""
        return (self._stacked_slopes @ probabilities).reshape(self._parameters, -1).T

    def by_uniformisation(
        self, solution: np.ndarray, duration: float, rate: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A Poisson mixture over the jumps of a chain that jumps at one `rate`, which no state exceeds.

        The probabilities are sums of positive terms, and so exact to rounding.
        """
        expected = rate * duration
        jumps = np.arange(int(expected + _TAIL_DEVIATIONS * math.sqrt(expected) + _TAIL_TERMS))
        chances = poisson.pmf(jumps, expected)
        chances_of_more = poisson.sf(jumps, expected)

        jump = self._jump(rate)
        chain = solution.T.ravel()  # the probabilities come first
        result = np.zeros_like(chain)
        time_spent = np.zeros(len(solution))
        together = max(1, _NUMBERS_AT_ONCE // chain.size)
        for first in range(0, len(jumps), together):
            own = slice(first, first + together)
            links = np.empty((len(jumps[own]), chain.size))
            for link in links:
                link[:] = chain
                chain = jump(chain)
            result += chances[own] @ links
            time_spent += chances_of_more[own] @ links[:, : len(solution)] / rate
            self._limit.heed("solving")
        return result.reshape(-1, len(solution)).T, time_spent

    def _jump(self, rate: float) -> Callable[[np.ndarray], np.ndarray]:
        """One jump of the chain, on the columns of a solution one after the other."""
        count = self._generator.shape[0]
        alone = sparse.csr_array(sparse.eye_array(count) + self._generator / rate)
        sources = self._stacked_slopes / rate
        if count * (1 + self._parameters) < _NUMBERS_AT_ONCE:  # one product has the least overhead
            joint = sparse.kron(sparse.eye_array(1 + self._parameters), alone, format="csr")
            entries = sources.tocoo()
            joint += sparse.csr_array((entries.data, (entries.row + count, entries.col)), shape=joint.shape)
            return lambda chain: joint @ chain

        def jump(chain: np.ndarray) -> np.ndarray:
            after = np.concatenate([alone @ column for column in chain.reshape(-1, count)])
            after[count:] += sources @ chain[:count]
            return after

        return jump

    def by_halving_steps(
        self, solution: np.ndarray, duration: float, watched: np.ndarray, most_steps: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Implicit steps, halved until that changes nothing. None if it would take too many."""
        previous = None
        steps = _FEWEST_STEPS
        while steps <= most_steps:
            result, time_spent = self._by_implicit_steps(solution, duration, steps)
            if previous is not None:
                change = result - previous
                means = np.abs(watched @ result).max(axis=1)
                are_means_right = (np.abs(watched @ change).max(axis=1) <= _STEP_TOLERANCE * means).all()
                if are_means_right and _norm(change) <= _STEP_TOLERANCE * _norm(result):
                    return result + change / (2**_ORDER - 1), time_spent  # Richardson extrapolation
            previous = result
            steps *= 2
        return None

    def _by_implicit_steps(
        self, solution: np.ndarray, duration: float, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step is a weighted sum of stages, and each stage an implicit Euler step from the last."""
        stage_weights = _stage_weights()
        stage_length = _GAMMA * duration / steps
        factors = factorise(sparse.eye_array(len(solution)) - stage_length * self._generator)

        time_spent = np.zeros(len(solution))
        for _ in range(steps):
            stage = solution
            solution = np.zeros_like(stage)
            for weight in stage_weights:
                probabilities = factors.solve(stage[:, 0])
                derivatives = factors.solve(stage[:, 1:] + stage_length * self._sources(probabilities))
                stage = np.column_stack([probabilities, derivatives])
                solution += weight * stage
            time_spent += duration / steps * np.abs(solution[:, 0])
            self._limit.heed("solving")
        return solution, time_spent


def _stage_weights() -> np.ndarray:
    """The w for which the sum of w[j] / (1 - gamma z)^(j + 1) has the first Taylor terms of exp(z)."""
    series = pascal(_STAGES) * _GAMMA ** np.arange(_STAGES)[:, None]  # [power of z, stage]
    return np.linalg.solve(series, [1 / math.factorial(power) for power in range(_STAGES)])
