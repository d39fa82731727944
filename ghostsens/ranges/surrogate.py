"""Sobol indices from an engine that solves: a polynomial through its values and its slopes.

In Legendre polynomials, each index is a sum of squares of coefficients.
"""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import legendre

from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status, Stop
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import Noisy, small_sample_factor
from ghostsens.diagnostics.ledger import Term
from ghostsens.output.tables import main_arrays
from ghostsens.ranges.indices import DEFAULT_PRECISION, Found, Reason
from ghostsens.ranges.space import BINS, Space, quasi_random, reach
from ghostsens.runner.budget import Budget
from ghostsens.runner.call import Call
from ghostsens.study.study import Study

_FOLDS = 8
_FIRST_POINTS = 32
_MOST_POINTS = 2048
_MOST_TERMS = 700
_HIGHEST_DEGREE = 10
_EQUATIONS_FOR_A_TERM = 4
_SLOPE_WEIGHT = 0.3  # of a slope by half the range, beside a value; slopes are rougher
_POOR = 0.1  # a polynomial that misses this share of the variance says little

_CORNERS = 16
_FAR_OUT = 3  # standard deviations

_Solved = tuple[np.ndarray, np.ndarray, np.ndarray]  # a point, the observables there, and their slopes
Solve = Callable[[np.ndarray, float], Answer]  # at some values, within so many seconds


def indices_by_solving(space: Space, study: Study, call: Call, solve: Solve) -> Found:
    work = call.work
    precision = work.precision or DEFAULT_PRECISION
    half_widths = np.log(space.ends[1] / space.ends[0]) / 2
    solved: list[_Solved] = []
    corners: list[_Solved] = []
    failed = []
    why = ""
    found = None
    stop = Stop.WORK
    with closing(Budget(replace(work, runs=None, events=None), 1, call.started)) as budget:
        points = quasi_random(len(space), budget.next_seed(), 0, min(work.runs or _MOST_POINTS, _MOST_POINTS))

        def at(point: np.ndarray) -> _Solved:
            values = space.values(point)
            arrays = main_arrays(solve(values, max(budget.seconds_left, 1e-3)))
            if not np.isfinite(arrays["mean"]).all() or (arrays["status"] == Status.UNCONVERGED.label).all():
                raise GhostsensError("The engine has no answer that it trusts")
            return point, arrays["mean"][..., 0], arrays["sensitivity"] * values * half_widths

        try:
            for count, point in enumerate(points, 1):
                try:
                    solved.append(at(point))
                except GhostsensError as error:
                    if budget.seconds_left > 0:
                        failed.append(point)
                        why = str(error).rstrip(".")
                budget.spend(0)
                if budget.seconds_left <= 0 or interrupts.was_interrupted():
                    stop = Stop.INTERRUPT if interrupts.was_interrupted() else Stop.TIME
                    break
                if not corners and len(solved) == 2 * _FOLDS:
                    for corner in _telling_corners(solved):
                        with suppress(GhostsensError):
                            corners += [at(corner)] if budget.seconds_left > 0 else []
                is_time_to_look = count >= _FIRST_POINTS and count.bit_count() == 1 and not work.runs
                if is_time_to_look and len(solved) >= 2 * _FOLDS:
                    found = _fitted(study, solved, corners)
                    if not np.nanmax(found.indices.stderr, initial=0) > precision / 2:
                        stop = Stop.PRECISION
                        break
        except KeyboardInterrupt:
            stop = Stop.INTERRUPT
    interrupts.hold()
    if len(solved) < 2 * _FOLDS:
        reason = f" {why}." if why else " Allow more --max-seconds."
        raise GhostsensError(f"The model was solved at only {len(solved)} points of the ranges.{reason}")
    found = found if found and stop is Stop.PRECISION else _fitted(study, solved, corners)
    tried = len(solved) + len(failed)
    doubts = [*found.doubts]
    if failed:
        doubts.append(
            (
                True,
                f"the model could not be solved at {len(failed) / tried:.1%} of the points, which are left "
                f"out. {why}",
            )
        )
    facts = {"samples": len(solved), "points": tried}
    return replace(found, doubts=doubts, failed=np.reshape(failed, (-1, len(space))), stop=stop, facts=facts)


def _telling_corners(solved: list[_Solved]) -> np.ndarray:
    """[corner, parameter]: where each observable is likely to be highest and lowest, and then any others."""
    slopes = np.nan_to_num([each[2][-1] for each in solved]).sum(axis=0)  # [observable, parameter]
    others = quasi_random(slopes.shape[1], 0, 0, _CORNERS) > 1 / 2
    extremes = np.stack([slopes > 0, slopes <= 0], axis=1).reshape(-1, slopes.shape[1])
    return np.array(list(dict.fromkeys(map(tuple, [*extremes, *others])))[:_CORNERS], dtype=float)


def _degrees(ranking: np.ndarray, most_terms: float) -> np.ndarray:
    """[term, parameter]: all up to some total degree, of ever fewer of the leading parameters as that
    rises."""
    terms = [np.zeros(len(ranking), dtype=int)]
    for degree in range(1, _HIGHEST_DEGREE + 1):
        room = (most_terms - len(terms)) / (1 if degree == 1 else 2)
        leading = max(
            (count for count in range(len(ranking) + 1) if math.comb(count + degree - 1, degree) <= room),
            default=0,
        )
        terms += [
            np.bincount(each, minlength=len(ranking))
            for each in combinations_with_replacement(ranking[:leading], degree)
        ]
    return np.array(terms)


def _polynomials(shares: np.ndarray, order: int = 0) -> np.ndarray:
    """[..., degree]: the orthonormal ones or their derivatives, at shares of the way through a range."""
    scaled = np.diag(np.sqrt(2 * np.arange(_HIGHEST_DEGREE + 1) + 1))
    return np.moveaxis(legendre.legval(2 * shares - 1, legendre.legder(scaled, order)), 0, -1)


def _fitted(study: Study, solved: list[_Solved], corners: list[_Solved]) -> Found:
    points, values, slopes = map(np.array, zip(*solved, strict=True))
    count, parameters = points.shape
    shape = values.shape[1:]
    values = values.reshape(count, -1)
    slopes = slopes.reshape(count, -1, parameters)
    has_slopes = np.isfinite(slopes).all(axis=1)  # [point, parameter]
    slopes = np.nan_to_num(slopes)
    with np.errstate(all="ignore"):
        importance = np.nan_to_num(np.mean(slopes**2, axis=0) / values.var(axis=0)[:, None]).max(axis=0)
    importance[~has_slopes.any(axis=0)] = np.inf
    degrees = _degrees(
        np.argsort(-importance), min(_MOST_TERMS, (count + has_slopes.sum()) / _EQUATIONS_FOR_A_TERM)
    )

    columns = np.arange(parameters)
    factors, derivatives = (
        _polynomials(points, order)[:, columns, degrees] for order in (0, 1)
    )  # [point, term, parameter]
    by_value = factors.prod(axis=2)
    grams, moments = [], []
    folds = np.array_split(np.arange(count), _FOLDS)
    for fold in folds:
        by_slope = [
            np.where(columns == index, derivatives[fold], factors[fold]).prod(axis=2) for index in columns
        ]
        weights = _SLOPE_WEIGHT * has_slopes[fold].T[..., None]
        matrix = np.vstack([by_value[fold], *(weights * by_slope)])
        grams.append(matrix.T @ matrix)
        moments.append(matrix.T @ np.vstack([values[fold], *(weights * slopes[fold].transpose(2, 0, 1))]))
    gram = sum(grams) + 1e-9 * np.eye(len(degrees))
    coefficients = np.array(
        [
            np.linalg.solve(gram - own, sum(moments) - moment)
            for own, moment in [(0, 0), *zip(grams, moments, strict=True)]
        ]
    )  # [replicate, term, output]
    missed = sum(
        np.sum((by_value[fold] @ own - values[fold]) ** 2, axis=0)
        for fold, own in zip(folds, coefficients[1:], strict=True)
    )

    # A corner that the polynomial knows nothing of may be as large as the gap between two points.
    for corner, value, _ in corners:
        predicted = _polynomials(corner)[columns, degrees].prod(axis=1) @ coefficients[0]
        miss = np.abs(value.ravel() - predicted)
        usual = np.maximum(np.abs(predicted - values.mean(axis=0)), _FAR_OUT * values.std(axis=0))
        missed += np.where(miss > usual, miss**2, 0)

    squares = coefficients[:, 1:] ** 2
    is_in = degrees[1:] > 0
    is_alone = is_in & (is_in.sum(axis=1, keepdims=True) == 1)
    # Rounding is no variation.
    variance = np.where(values.std(axis=0) > 1e-9 * np.abs(values).max(axis=0), squares.sum(axis=1), 0)
    with np.errstate(all="ignore"):
        indices = (
            np.einsum("rto,ktp->rkop", squares, np.array([is_alone, is_in]))
            / np.where(variance, variance, np.nan)[:, None, :, None]
        )
        unexplained = (missed / count / variance[0]).reshape(*shape, 1)
    in_bins = (
        _polynomials((np.arange(BINS) + 0.5) / BINS)[:, degrees[1:]] * is_alone
    )  # [bin, term, parameter]
    effects = coefficients[:, 0, :, None, None] + np.einsum("rto,btp->ropb", coefficients[:, 1:], in_bins)
    is_reached = reach(study)
    inflation = small_sample_factor(_FOLDS)
    doubts: list[Reason] = [
        (
            unexplained > _POOR,
            "the observable is too rough a function of the parameters. Allow more --max-seconds, or "
            "sample with --engine native",
        )
    ]
    return Found(
        indices=Noisy.of(indices.reshape(-1, 2, *shape, parameters))
        .widened(inflation)
        .allowing_for({Term.APPROXIMATION: unexplained})
        .mapped(lambda each: np.where(is_reached, each, 0)),
        effects=Noisy.of(effects.reshape(-1, *shape, parameters, BINS)).widened(inflation),
        variance=Noisy.of(variance.reshape(-1, *shape)),
        doubts=doubts,
    )
