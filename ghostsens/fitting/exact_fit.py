"""A fit by the exact likelihood."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Stop
from ghostsens.core.wording import counted
from ghostsens.engine_table import FSP
from ghostsens.engines.simulator import Quota
from ghostsens.fitting.data import Group
from ghostsens.fitting.estimates import AS_GOOD, Estimates
from ghostsens.fitting.likelihood import Likelihood, Solution
from ghostsens.fitting.pearson import pearsons_test
from ghostsens.fitting.search import Climb, Profile, Searcher, Trial
from ghostsens.fitting.uncertainty import Information
from ghostsens.loading.model import Loaded
from ghostsens.runner.budget import Budget
from ghostsens.runner.workers import ENDINGS, Workers

logger = logging.getLogger(__name__)

_ROUND = 12  # evaluations of each search; an interruption loses them
_ROUNDS_TO_CATCH_UP = 3  # a start is given up once it would need more, at its last pace, to reach the best
_SAME_TOP = 1.0  # a search that is within this squared distance of a better one, in errors, has joined it
_STALLED = 0.02  # a round that gains less log likelihood has found the top, or creeps along a ridge
_STALLED_WITH_A_MISFIT = 0.5  # its errors are far larger than the likelihood says
_HIGHER = 0.2  # a profile that is higher by so much shows that the top was not found
_SLOWEST = 5  # an evaluation may take so many times as long as the first
_LEAST_SECONDS = 3.0
_RESERVE = 8  # evaluations, whose time is kept for what follows the search
_EVALUATIONS_FOR_A_SIDE = 4  # of a profile, as a rule
_HESSIAN_STEP = 0.1  # of the error that an unknown would have alone
_TRUNCATION = 0.2  # errors; so much would not change how often an interval holds


class ExactFit:
    def __init__(
        self,
        likelihood: Likelihood,
        trial_seconds: float,
        trial_states: float,
        budget: Budget,
        workers: Workers,
    ) -> None:
        """Raises a GhostsensError unless the likelihood at the start can be had within the
        `trial_seconds` and `trial_states`. The fit may well need more later."""
        began = time.time()
        if len(likelihood.unknowns):
            workers.warm_up(Searcher.__module__)
        first = likelihood.at(likelihood.unknowns.start, trial_seconds, most_states=trial_states)
        seconds = time.time() - began
        self._likelihood = likelihood
        self._unknowns = likelihood.unknowns
        self._searcher = Searcher(likelihood, max(_SLOWEST * seconds, _LEAST_SECONDS))
        self._seconds = seconds
        self._budget = budget
        self._workers = workers
        self._evaluations = 1
        self._failures = 0
        self._rivals: list[np.ndarray] = []
        self._stop = Stop.PRECISION
        self._first = first
        self._best = Trial.of(self._unknowns.start, first) if math.isfinite(first.log_likelihood) else None

    def estimates(
        self, model: Loaded, starts: Sequence[np.ndarray], candidates: Sequence[Group]
    ) -> Estimates:
        is_at_the_top = not len(self._unknowns)
        with self._keeping_the_work():
            is_at_the_top = is_at_the_top or self._search(starts)
        if self._best is None:
            raise GhostsensError(
                f"{self._first.least_likely} is too unlikely to be computed at any values that were tried. "
                "Correct the row, or give a better start with --set."
            )
        interrupts.hold()
        best = self._best
        solution = self._likelihood.at(best.point)
        found = self._at(best, solution)
        if not is_at_the_top:
            self._stop = Stop.TIME if self._stop is Stop.PRECISION else self._stop
            found = replace(
                found, doubt="the search was still climbing, and these are the best values so far"
            )
        interrupts.hold(False)
        with self._keeping_the_work():
            if self._stop is Stop.PRECISION or (self._stop is Stop.TIME and self._has_time_for(3)):
                found = self._with_the_truncation(found, solution)
            if is_at_the_top and len(self._unknowns):
                found = self._with_the_hessian(found, best)
                found = self._with_profiles(found, best)
                found = replace(found, candidates=self._informations(model, candidates, best))
        interrupts.hold()
        notes = list(found.notes)
        if self._failures:
            notes.append(
                f"At {counted(self._failures, 'point')} of the search, the model could not be solved, or "
                "gave the data no chance. That does no harm, unless a better fit lies beyond."
            )
        return replace(
            found, stop=self._stop, notes=notes, facts=found.facts | {"evaluations": self._evaluations}
        )

    @contextmanager
    def _keeping_the_work(self) -> Iterator[None]:
        try:
            yield
        except ENDINGS as error:
            self._stop = self._workers.stopped_by(error)

    def _has_time_for(self, evaluations: float) -> bool:
        return evaluations * self._seconds < self._budget.seconds_left

    def _quota(self, reserve: float = 0) -> Quota:
        kept = min(reserve * self._seconds, self._budget.seconds_left / 4)
        return Quota(self._budget.quota().deadline - kept)

    def _search(self, starts: Sequence[np.ndarray]) -> bool:
        """Whether it has found the top."""
        quota = self._quota(_RESERVE)
        going: list[np.ndarray | Trial] = [self._best or starts[0], *starts[1:]]
        finished: list[Trial] = []
        stalled = _STALLED
        while going and time.time() < quota.deadline:
            began = time.time()
            tasks = [(start, _ROUND) for start in going]
            climbs: list[Climb] = []
            for climb in self._workers.map(
                self._searcher.climb, tasks, quota, len(tasks) * _ROUND * self._seconds / 2
            ):
                climbs.append(climb)
                self._absorb(climb)
            evaluations = sum(climb.evaluations for climb in climbs)
            self._seconds = (time.time() - began) * self._workers.in_use / max(evaluations, 1)
            self._budget.spend(0)

            if self._best and time.time() < quota.deadline and not all(climb.is_over for climb in climbs):
                stalled = _STALLED_WITH_A_MISFIT if self._fits_badly() else _STALLED
            befores = [each.log_likelihood if isinstance(each, Trial) else -math.inf for each in going]
            going = []
            for before, climb in zip(befores, climbs, strict=False):
                if (trial := climb.best) is None:
                    continue
                pace = trial.log_likelihood - before
                logger.info("A search is at %.3f, after a gain of %.3g.", trial.log_likelihood, pace)
                if climb.is_over or (pace < stalled and climb.evaluations >= _ROUND):
                    finished.append(trial)
                elif trial is self._best or self._may_overtake(trial, pace):
                    going.append(trial)
        highest = self._best.log_likelihood if self._best else math.inf
        self._rivals = [trial.point for trial in finished if trial.log_likelihood > highest - AS_GOOD / 2]
        return any(trial is self._best for trial in finished)

    def _fits_badly(self) -> bool:
        assert self._best is not None
        self._evaluations += 1
        return pearsons_test(self._likelihood.at(self._best.point)).fails

    def _absorb(self, climb: Climb) -> None:
        self._evaluations += climb.evaluations
        self._failures += climb.failures
        if climb.best and (self._best is None or climb.best.log_likelihood >= self._best.log_likelihood):
            self._best = climb.best

    def _may_overtake(self, trial: Trial, pace: float) -> bool:
        best = self._best
        assert best is not None
        gap = trial.point - best.point
        has_joined = gap @ best.curvature @ gap < _SAME_TOP
        return (
            not has_joined
            and trial.log_likelihood + _ROUNDS_TO_CATCH_UP * pace > best.log_likelihood - AS_GOOD / 2
        )

    def _at(self, best: Trial, solution: Solution) -> Estimates:
        information = Information.of(solution.information)
        histograms = {}
        for group, table in zip(solution.groups, solution.tables, strict=True):
            axes = range(table.ndim - 1)
            chances = [table[..., 0].sum(axis=tuple(set(axes) - {axis})) for axis in axes]
            histograms[group] = [(np.arange(len(each)), each) for each in chances]
        return Estimates(
            point=best.point,
            information=information,
            covariance=information.covariance,
            test=pearsons_test(solution),
            histograms=histograms,
            engine=FSP.name,
            is_exact=True,
            rivals=self._rivals,
            facts={
                "log_likelihood": solution.log_likelihood,
                "states": solution.states,
                "leak": solution.leak,
            },
        )

    def _with_the_truncation(self, found: Estimates, usual: Solution) -> Estimates:
        try:
            close = self._likelihood.at(
                found.point, max(self._budget.seconds_left, self._searcher.seconds), closely=True
            )
        except GhostsensError:
            return replace(found, doubt=found.doubt or "its truncation could not be checked in a larger box")
        self._evaluations += 1
        error = abs(close.log_likelihood - usual.log_likelihood)
        facts = found.facts | {"log_likelihood": close.log_likelihood, "log_likelihood_error": error}
        shift = close.cells @ close.scores - usual.cells @ usual.scores
        in_errors = math.sqrt(shift @ found.covariance @ shift)
        is_rough = not (in_errors < _TRUNCATION or found.test.fails)
        doubt = f"a larger box and finer steps would move the estimates by {in_errors:.1g} errors" * is_rough
        return replace(found, facts=facts, doubt=found.doubt or doubt)

    def _with_the_hessian(self, found: Estimates, best: Trial) -> Estimates:
        """Its errors are those of these very data. Without it they are those of typical data."""
        information = found.information
        count = len(self._unknowns)
        if information.undetermined.any() or found.test.fails or not self._has_time_for(count + _RESERVE):
            return found
        steps = _HESSIAN_STEP / np.sqrt(information.directions**2 @ information.amounts)
        steps *= np.where(best.point + steps > self._unknowns.high, -1, 1)
        tasks = [(best.point + step,) for step in np.diag(steps)]
        results = self._workers.map(self._searcher.trials, tasks, self._quota(), count * self._seconds)
        trials = [trial for (trial,) in results if trial]
        self._evaluations += count
        if len(trials) < count:
            return found
        observed = Information.of(
            (best.gradient - np.array([each.gradient for each in trials])) / steps[:, None]
        )
        return found if observed.is_flat.any() else replace(found, covariance=observed.covariance)

    def _with_profiles(self, found: Estimates, best: Trial) -> Estimates:
        chosen = np.flatnonzero(~found.information.undetermined).tolist()
        evaluations = 2 * _EVALUATIONS_FOR_A_SIDE * len(chosen)
        if found.test.fails or not self._has_time_for(evaluations / self._workers.count + _RESERVE):
            return found
        # Along a flat direction a profile would set off far away, and for nothing.
        information = found.information
        flat = information.directions[:, information.is_flat]
        keep = np.eye(len(flat)) - flat @ flat.T
        tasks = [(best, keep @ found.covariance @ keep, *each) for each in product(chosen, (-1, 1))]
        quota = self._quota(_RESERVE / 2)
        profiles: list[Profile] = list(
            self._workers.map(self._searcher.profile, tasks, quota, evaluations * self._seconds / 2)
        )
        self._evaluations += sum(profile.evaluations for profile in profiles)
        higher = -min((drop for profile in profiles for drop in profile.drops), default=0)
        doubt = "a profile found a better fit than the search did" * (higher > _HIGHER)
        return replace(found, profiles=profiles, doubt=found.doubt or doubt)

    def _informations(
        self, model: Loaded, candidates: Sequence[Group], best: Trial
    ) -> dict[Group, np.ndarray]:
        with suppress(GhostsensError):
            likelihood = Likelihood(model, candidates, self._unknowns)
            solution = likelihood.at(best.point, max(self._budget.seconds_left, self._seconds))
            self._evaluations += 1
            return dict(zip(solution.groups, solution.informations(), strict=True))
        return {}
