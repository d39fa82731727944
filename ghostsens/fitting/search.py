"""The search for the highest likelihood, and for the ends of its profiles."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from ghostsens.core.errors import GhostsensError
from ghostsens.diagnostics.jackknife import Z95
from ghostsens.engines.simulator import Quota
from ghostsens.fitting.likelihood import Likelihood, Solution

AT_THE_TOP = 1e-3  # of log likelihood left to gain; the estimates are then within 5% of their errors
_LARGEST_GAIN = 1e9  # that a search can make; a larger bound would cost digits
_LONGEST_STEP = 1.2  # in any log; a leap may land where the box is huge, and cost as much as a whole search
_RIDGE = 1e-2  # on the curvature: a gain that needs factors far beyond e^10 does not count
_NEAR_THE_RIDGE = 0.1  # left to gain at a point of a profile, where the parabola gives the rest
_EVALUATIONS_FOR_A_POINT = 8  # of a profile
_MOST_POINTS = 7
_NEAR_THE_END = 0.2  # in standard deviations; Newton's step gives the rest
_MOST_STRIDE = 2.5  # from one point of a profile to the next, as a factor on the distance
_FARTHEST = math.log(1000)  # a profile that is still low there is open


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """The likelihood at a point."""

    point: np.ndarray
    log_likelihood: float
    gradient: np.ndarray
    curvature: np.ndarray  # the Fisher information, which unlike the Hessian is never negative

    @classmethod
    def of(cls, point: np.ndarray, solution: Solution) -> "Trial":
        return cls(
            point=point,
            log_likelihood=solution.log_likelihood,
            gradient=solution.cells @ solution.scores,
            curvature=solution.information,
        )

    def as_least_squares(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Jacobian and residuals in the `free` unknowns that have this gradient and this curvature."""
        eigenvalues, vectors = np.linalg.eigh(self.curvature[np.ix_(free, free)])
        roots = np.sqrt(np.maximum(eigenvalues, 0) + _RIDGE)
        residuals = -(vectors.T @ self.gradient[free]) / roots
        shrinking = max(1.0, float(np.linalg.norm(residuals)) / math.sqrt(_LARGEST_GAIN))
        return shrinking * roots[:, None] * vectors.T, residuals / shrinking

    def best_step(self, free: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
        """To the top of its parabola within the bounds, and the gain by that."""
        step = np.zeros(len(self.point))
        if not free.any():
            return step, 0.0
        jacobian, residuals = self.as_least_squares(free)
        best = lsq_linear(jacobian, -residuals, ((low - self.point)[free], (high - self.point)[free]), "bvls")
        step[free] = best.x
        return step, float(residuals @ residuals / 2 - best.cost)


@dataclass(frozen=True, eq=False, kw_only=True)
class Climb:
    """How far a search has come."""

    best: Trial | None  # None if the model cannot be solved at its start
    is_over: bool
    evaluations: int
    failures: int  # points at which the model could not be solved


class _Stop(Exception):
    """Ends scipy's search by our own measures."""


@dataclass(frozen=True, eq=False)
class Searcher:
    """Its methods are jobs for workers."""

    likelihood: Likelihood
    seconds: float  # for one evaluation; values that need far larger boxes are not worth them

    def trial(self, quota: Quota, point: np.ndarray) -> Trial | None:
        with suppress(GhostsensError), np.errstate(all="ignore"):
            solution = self.likelihood.at(point, min(self.seconds, max(quota.deadline - time.time(), 1e-9)))
            trial = Trial.of(point, solution)
            if math.isfinite(trial.log_likelihood) and np.isfinite(trial.curvature + trial.gradient).all():
                return trial
        return None

    def trials(self, quota: Quota, point: np.ndarray) -> list[Trial | None]:
        return [self.trial(quota, point)]

    def climb(
        self,
        quota: Quota,
        start: np.ndarray | Trial,
        most: int,
        fixed: int | None = None,
        enough: float = AT_THE_TOP,
    ) -> Climb:
        """By scipy's trust region method, for at `most` so many evaluations, with one unknown perhaps
        `fixed`."""
        unknowns = self.likelihood.unknowns
        first = start if isinstance(start, Trial) else self.trial(quota, start)
        if first is None:
            return Climb(best=None, is_over=True, evaluations=1, failures=1)
        free = np.arange(len(unknowns)) != fixed
        trials = [first]
        climb = Climb(best=first, is_over=False, evaluations=int(first is not start), failures=0)
        # A last residual makes up the sum of squares, so that scipy judges its steps by the likelihood
        # itself.
        ceiling = first.log_likelihood + _LARGEST_GAIN

        def residuals(shift: np.ndarray) -> np.ndarray:
            nonlocal climb
            best = climb.best
            assert best is not None
            if best.best_step(free, unknowns.low, unknowns.high)[1] < enough:
                climb = replace(climb, is_over=True)
            if climb.is_over or climb.evaluations >= most or time.time() > quota.deadline:
                raise _Stop
            trial: Trial | None = first
            if np.abs(shift).max() > 1e-8:
                point = first.point.copy()
                point[free] += shift
                if np.abs(point - best.point).max() > _LONGEST_STEP:
                    return np.full(len(shift) + 1, np.inf)  # scipy then tries a shorter one
                trial = self.trial(quota, point)
                climb = replace(
                    climb, evaluations=climb.evaluations + 1, failures=climb.failures + (trial is None)
                )
            if trial is None:
                return np.full(len(shift) + 1, np.inf)
            trials.append(trial)
            if trial.log_likelihood > best.log_likelihood:
                climb = replace(climb, best=trial)
            own = trial.as_least_squares(free)[1]
            return np.append(own, math.sqrt(max(2 * (ceiling - trial.log_likelihood) - own @ own, 0)))

        def jacobian(shift: np.ndarray) -> np.ndarray:
            return np.vstack([trials[-1].as_least_squares(free)[0], 0 * shift])

        # A start on a bound would be moved, and the first step be as short as that move.
        low = np.minimum((unknowns.low - first.point)[free], -1e-9)
        high = np.maximum((unknowns.high - first.point)[free], 1e-9)
        with suppress(_Stop):
            if free.any():
                least_squares(
                    residuals, np.zeros(free.sum()), jacobian, (low, high), ftol=None, gtol=None, xtol=1e-7
                )
            climb = replace(climb, is_over=True)
        return climb

    def profile(self, quota: Quota, top: Trial, covariance: np.ndarray, index: int, side: int) -> "Profile":
        """Along one unknown, to one side, until the likelihood has fallen to the end of a 95% interval."""
        unknowns = self.likelihood.unknowns
        bound = (unknowns.high if side > 0 else unknowns.low)[index]
        room = min(abs(bound - top.point[index]), _FARTHEST)
        distance = Z95 * math.sqrt(covariance[index, index])
        path = side * covariance[index] / covariance[index, index]  # of the others, for each unit of distance
        free = np.arange(len(unknowns)) != index
        profile = Profile(index=index, side=side, distances=[], drops=[], end=math.nan, evaluations=0)
        inside, outside = 0.0, math.inf
        for _ in range(_MOST_POINTS):
            distance = min(distance, room)
            if distance < 1e-6:
                return replace(profile, end=math.inf)
            start = np.clip(top.point + distance * path, unknowns.low, unknowns.high)
            climb = self.climb(quota, start, _EVALUATIONS_FOR_A_POINT, index, _NEAR_THE_RIDGE)
            profile = replace(profile, evaluations=profile.evaluations + climb.evaluations)
            if climb.best is None:
                break
            step, gain = climb.best.best_step(free, unknowns.low, unknowns.high)
            drop = (
                top.log_likelihood
                - climb.best.log_likelihood
                - gain * climb.is_over * (gain < _NEAR_THE_RIDGE)
            )
            path = (climb.best.point + step * climb.is_over - top.point) / distance
            if not climb.is_over and drop > Z95**2 / 2:  # the ridge may be higher: come nearer, and follow it
                distance = (inside + distance) / 2
                continue
            profile = replace(profile, distances=[*profile.distances, distance], drops=[*profile.drops, drop])
            deviations = math.sqrt(2 * max(drop, 0))
            slope = -side * (climb.best.gradient - climb.best.curvature @ step)[index]
            newton = (
                distance + (Z95 - deviations) * deviations / slope if slope > 0 and drop > 0 else math.inf
            )
            if abs(deviations - Z95) < _NEAR_THE_END and abs(newton - distance) < distance / 2:
                return replace(profile, end=newton if newton < room else math.inf)
            if deviations < Z95 and distance >= room:
                return replace(profile, end=math.inf)
            inside, outside = (distance, outside) if deviations < Z95 else (inside, distance)
            distance = min(newton, _MOST_STRIDE * distance)
            if not inside < distance < outside:
                distance = (inside + outside) / 2
        return replace(profile, end=outside if math.isfinite(outside) else math.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """One side of one. Distances are from the estimate, in the log of the unknown."""

    index: int
    side: int
    distances: list[float]
    drops: list[float]  # of the log likelihood
    end: float  # infinite if the interval is open, and NaN if that is not known
    evaluations: int

    def points(self) -> Iterator[tuple[float, float]]:
        """Signed distances, with their drops."""
        for distance, drop in zip(self.distances, self.drops, strict=True):
            yield self.side * distance, drop
        if math.isfinite(self.end) and self.end not in self.distances:
            yield self.side * self.end, Z95**2 / 2
