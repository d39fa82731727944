"""Which samplers work on a study, and how much each does. See "Where the time goes" in docs/pairs.md.

The first samples the model itself, and so also gives the means and surveys it. Others wait in a reserve. They
join in for the parameters that the first cannot see, and for all if it turns out to be slow.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ghostsens.core.doubts import ALL_ROWS, Cause, Doubt, rows_in_doubt
from ghostsens.core.notes import Status
from ghostsens.core.settings import DEFAULT_PRECISION
from ghostsens.core.tolerances import HUGE, TINY
from ghostsens.diagnostics.answer import Answer, no_answer_for
from ghostsens.diagnostics.joining import joined, joined_rows
from ghostsens.diagnostics.rows import MOST_FOR_OUTLIERS, Rows, is_fit_for_a_signal
from ghostsens.runner.allocation import GROWTH_IN_DOUBT, Standing, growths
from ghostsens.runner.budget import Budget
from ghostsens.runner.rounds import Sampler
from ghostsens.runner.survey import Surveyor, Typical, about_the_model
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

# Errors fall as the root of the work. Aiming a little past the precision saves a further round.
_OVERSHOOT = 1.15
_LEAST_GROWTH = 0.3  # stopping at the first lucky dip of an error would make errors too small
_FINER_FOR_A_GAIN = 10  # a parameter with a still smaller effect on the signal is not waited for
_FIRST_SHARE = 0.06  # of the budget, for the first look at a sampler that others may turn out to beat
_ALL_FIRST_SHARES = 0.25
_SHARE_ON_PROBATION = 0.15  # of the budget, for a round; a successor must not wait for a long one
# Of all work, at least. The model's own runs give the means, and keep the check on biased estimators sharp.
_SURVEYORS_SHARE = 0.08
# The reserve is tried on all parameters if the first would still take this long, in predicted seconds on
# one core. It is about what a twin model takes to set up.
_SECONDS_WORTH_RECRUITS = 2.0
# From this much fixed work on, it is tried if the first would miss the usual precision.
_SECONDS_WORTH_A_LOOK = 0.25
_SECONDS_IN_DOUBT = 0.5  # of work, after which rows that are still in doubt count as slow...
_LEFT_OVER_DONE = 1.5  # ...if this many times its work so far is left, in which others could do better


class Reserve(Protocol):
    """Makes further samplers when they are called for. Parameters are given by their indices.

    Attributes:
        needy: The parameters that the first sampler cannot see.
        is_demanded: The user wants its samplers for all parameters.
        is_a_rival: They may take any row in which they have the smaller error.
        seconds_to_set_up: Roughly, for the samplers of all parameters. That work cannot be cut short.
    """

    needy: list[int]
    is_demanded: bool
    is_a_rival: bool
    seconds_to_set_up: float

    @property
    def optional(self) -> tuple[int, ...]:
        """The parameters that both sides can answer, until they are recruited."""

    @property
    def waiting(self) -> list[int]:
        """All that may yet be recruited."""

    def recruits(
        self, surveyor: Callable[[], Surveyor], is_unsupported: np.ndarray, for_all: bool
    ) -> Sequence[Sampler]:
        """The samplers that are to join in now.

        Args:
            surveyor: Gives the sampler of the model's own runs, which has estimates.
            is_unsupported: [parameter]: by the first sampler, as its runs have shown.
            for_all: Whether to recruit for the `optional` parameters too.
        """

    def on_the_rest(self, study: Study) -> list[Answer]:
        """On the parameters that were left to it, and that need no sampler or can have none."""


class Schedule:
    """Holds the samplers of one study."""

    def __init__(
        self,
        study: Study,
        first: Surveyor,
        reserve: Reserve,
        budget: Budget,
        *,
        on_a_faster_route: Callable[[Study], Surveyor] | None = None,
    ) -> None:
        self._study = study
        self._budget = budget
        self._reserve = reserve
        self._on_a_faster_route = on_a_faster_route
        self._first = first
        self._surveyors = [first]
        self._samplers: list[Sampler] = []
        self._looks: dict[Sampler, list[Rows]] = {}
        self._working: list[Sampler] = []  # those that were given work last

    def answer(self) -> Answer | None:
        answers = {sampler: answer for sampler in self._samplers if (answer := sampler.answer())}
        if not answers:
            return None
        # The first may call these unsupported, but all that they lack is time.
        waiting = self._reserve.waiting
        for sampler in self._samplers:
            if sampler not in answers:
                waiting += sampler.parameters
        found = joined([*answers.values(), *self._reserve.on_the_rest(self._first.study)])
        is_waiting = np.isin(np.arange(len(self._study.parameters)), waiting)
        is_waiting &= (found.rows.status == Status.UNSUPPORTED).any(axis=(0, 1))
        if not is_waiting.any():
            return found
        reason = "the run was stopped before the coupled pairs that it needs had any estimate"
        stopped = Doubt(cause=Cause.SHORT_RUN, rows=is_waiting, reason=reason, withheld=True)
        return joined([found, no_answer_for(self._study, stopped)])

    def typical(self) -> Typical | None:
        """Where the model is during a run; None if the work ended before that was known."""
        return self._surveyor().survey().typical if self._looks or self._first.work_done else None

    def next_work(self) -> dict[Sampler, float]:
        wanted = self._decide()
        self._working = list(wanted)
        return wanted

    def _decide(self) -> dict[Sampler, float]:
        budget = self._budget
        if not self._samplers:
            return self._start([self._first])
        is_alone = len(self._samplers) == 1 and not self._reserve.waiting
        # Fixed work for one sampler is looked at only once, to see whether its plan is sound.
        if is_alone and budget.precision is None and self._first.rounds > 1:
            return {self._first: math.inf}

        for sampler in self._working:
            self._looks[sampler] = self._awaiting_the_signal(sampler.look())
        lacking = [sampler for sampler in self._working if not self._is_good_enough(sampler)]
        if restarted := [sampler for sampler in lacking if sampler.start_again_if_needed()]:
            self._looks = {sampler: look for sampler, look in self._looks.items() if sampler not in restarted}
        missing = self._shortfall(self._joined_looks(), budget.precision or 0.0)
        if self._first.has_further_doubts():
            missing = math.inf
        logger.info("The worst error is %.3g times that wanted.", missing)
        wanted = self._start(self._recruits())
        wanted |= {sampler: self._first_work(sampler) for sampler in self._samplers if not sampler.work_done}
        if wanted:
            budget.quota().check(firings=0)
        wanted = {sampler: work for sampler, work in wanted.items() if sampler.work_left > 0}
        if missing > 1 and budget.probation:
            looked_at = [sampler for sampler in self._samplers if self._looks.get(sampler)]
            all_have_tried = not wanted and not restarted
            standings = self._standings(looked_at)
            if math.isinf(self._surveyor().survey().relaxation):  # its errors then mean nothing
                standings = []
            budget.probation.judge(standings, budget.share_of_the_time, all_have_tried, budget.max_seconds)
        if wanted or missing <= 1:
            return wanted

        budget.show_progress(1 / missing / missing)
        wanted = self._shared_work() if len(self._samplers) > 1 else {self._first: self._own_work(missing)}
        wanted = self._with_a_faster_route(wanted)
        for sampler, work in wanted.items():
            if budget.precision and sampler.work_done:
                sampler.expect(work)
            if budget.probation:
                wanted[sampler] = min(work, _SHARE_ON_PROBATION * sampler.work_left)
        return wanted

    def _is_good_enough(self, sampler: Sampler) -> bool:
        """For the job, whose largest slopes may be far larger than any that this sampler knows of."""
        if not (self._budget.precision and sampler.parameters and self._looks[sampler]):
            return False
        (own,) = self._standings([sampler])
        return bool((own.is_hopeless | (own.is_ok & (own.errors < self._budget.precision))).all())

    def _start(self, samplers: Sequence[Sampler]) -> dict[Sampler, float]:
        for sampler in samplers:
            self._samplers.append(sampler)
            sampler.prepare()
        return {sampler: self._first_work(sampler) for sampler in samplers}

    def _first_work(self, sampler: Sampler) -> float:
        """Enough for a look, but no large part of the budget while another sampler may need that."""
        is_the_first = len(self._samplers) == 1
        has_no_precision = self._budget.precision is None
        if is_the_first and not self._reserve.waiting:
            return math.inf if has_no_precision else sampler.first_work
        seconds = sampler.work_left * sampler.unit_seconds
        needs_others = self._reserve.needy or self._reserve.is_demanded
        if is_the_first and has_no_precision and not needs_others and seconds < _SECONDS_WORTH_RECRUITS:
            # In so little work, others get only what it can spare.
            return math.inf if seconds < _SECONDS_WORTH_A_LOOK else sampler.first_work
        share = min(_FIRST_SHARE, _ALL_FIRST_SHARES / len(self._samplers))
        return min(sampler.first_work, share * sampler.work_left)

    def _own_work(self, missing: float) -> float:
        """For the first sampler, while it is the only one."""
        if self._budget.precision is None:
            return math.inf
        if math.isinf(missing):
            return self._first.work_done * GROWTH_IN_DOUBT
        growth = np.clip(_OVERSHOOT * missing * missing - 1, _LEAST_GROWTH, self._first.most_growth)
        return self._first.work_done * float(growth)

    def _shared_work(self) -> dict[Sampler, float]:
        samplers = [sampler for sampler in self._samplers if self._looks.get(sampler)]
        precision = self._budget.precision and self._budget.precision / math.sqrt(_OVERSHOOT)
        standings = dict(zip(samplers, self._standings(samplers), strict=True))
        by_sampler = dict(zip(samplers, growths(list(standings.values()), precision), strict=True))
        surveyor = self._surveyor()
        if self._model_is_in_doubt():
            affordable = surveyor.work_left / surveyor.work_done / 2
            by_sampler[surveyor] = max(by_sampler.get(surveyor, 0), min(GROWTH_IN_DOUBT, affordable))

        largest = max(by_sampler.values(), default=0)
        if largest <= 0:  # the errors are those of estimates that disagree, or of allowances
            most = MOST_FOR_OUTLIERS * (precision or 0)
            by_sampler = {each: 1.0 * np.any(standings[each].outliers > most) for each in samplers}
            by_sampler = by_sampler if any(by_sampler.values()) else dict.fromkeys(samplers, 1.0)
        # All keep pace with the one that is furthest from its plan, whose next look may change that.
        pace = min(1, *(sampler.most_growth / max(growth, TINY) for sampler, growth in by_sampler.items()))
        by_sampler = {
            sampler: pace * growth if pace == 1 or pace * growth > _LEAST_GROWTH else 0
            for sampler, growth in by_sampler.items()
        }
        if surveyor in standings:
            in_all = sum(standings[each].spent * (1 + by_sampler[each]) for each in samplers)
            due = _SURVEYORS_SHARE * in_all / max(standings[surveyor].spent, TINY) - 1
            by_sampler[surveyor] = max(by_sampler[surveyor], due if due > _LEAST_GROWTH else 0)
        wanted = {}
        for sampler, growth in by_sampler.items():
            if growth > 0:
                wanted[sampler] = sampler.work_done * float(
                    np.clip(growth, _LEAST_GROWTH, sampler.most_growth)
                )
                logger.info("%s is to grow by a factor of %.3g.", sampler.name, 1 + growth)
        return wanted or {self._first: self._first.first_work}

    def _recruits(self) -> Sequence[Sampler]:
        """The samplers that are to join in now."""
        surveyor = self._surveyor()
        if not self._reserve.waiting or surveyor.means() is None or math.isinf(surveyor.survey().relaxation):
            return []
        is_unsupported = (self._first.look()[0].status == Status.UNSUPPORTED).any(axis=(0, 1))
        return self._reserve.recruits(self._surveyor, is_unsupported, for_all=self._is_worth_recruits())

    def _is_worth_recruits(self) -> bool:
        """Whether to try the reserve on the parameters that the first can see."""
        first = self._first
        if not self._reserve.optional:
            return False
        look = self._looks.get(first)
        if self._reserve.is_demanded:
            return True
        if not look or self._budget.seconds_left < self._reserve.seconds_to_set_up:
            return False
        own = list(self._reserve.optional)
        if (look[0].status[..., own] == Status.UNSUPPORTED).any():  # as only a run can show
            return True
        too_short = [doubt for doubt in about_the_model(look[0].doubts) if doubt.cause is Cause.SHORT_RUN]
        if (rows_in_doubt(too_short, look[0].status.shape) | ~look[0].connected).all():
            return False  # the rows of others would be in that doubt too

        wanted = np.isin(np.arange(len(self._study.parameters)), own)
        if self._budget.precision is None:
            missing = self._shortfall(look, DEFAULT_PRECISION, wanted)
            falls_short = first.work_done * (missing * missing - 1) > first.work_left
            least = _SECONDS_WORTH_A_LOOK if falls_short else _SECONDS_WORTH_RECRUITS
            return self._seconds_for(first, first.work_left) > least
        missing = self._shortfall(look, self._budget.precision, wanted)
        if math.isinf(missing):
            spent = sum(self._seconds_for(sampler, sampler.work_done) for sampler in self._samplers)
            return spent > _SECONDS_IN_DOUBT and first.work_left > _LEFT_OVER_DONE * first.work_done
        still_needed = min(first.work_done * (missing * missing - 1), first.work_left)
        # Setting up is not shared among the workers.
        workers = 1 if self._budget.fixed else self._budget.workers
        return self._seconds_for(first, still_needed) / workers > _SECONDS_WORTH_RECRUITS

    def _seconds_for(self, sampler: Sampler, work: float) -> float:
        """On one core. With fixed work no timing may count, or a seed would not repeat the result."""
        slowness = 1.0 if self._budget.fixed else sampler.pace.slowness or 1.0
        return float(work * sampler.unit_seconds * slowness)

    def _with_a_faster_route(self, wanted: dict[Sampler, float]) -> dict[Sampler, float]:
        """If others can take the parameters that slow the first sampler, one without them may be faster."""
        first = self._first
        has_rivals = self._reserve.is_a_rival and not self._reserve.optional
        # Fixed work counts firings, and the faster route saves only seconds.
        if self._on_a_faster_route is None or not has_rivals or self._budget.fixed:
            return wanted
        if self._seconds_for(first, wanted.get(first, 0)) <= _SECONDS_WORTH_RECRUITS:
            return wanted
        make, self._on_a_faster_route = self._on_a_faster_route, None
        self._surveyors.append(make(first.study))
        return self._start(self._surveyors[-1:])

    def _surveyor(self) -> Surveyor:
        """The one that has seen the most of the model."""
        return max(self._surveyors, key=lambda sampler: sampler.work_done if self._looks.get(sampler) else -1)

    def _model_is_in_doubt(self) -> bool:
        """Whether more runs of the model itself could clear a doubt that all estimators share."""
        look = self._looks.get(self._surveyor(), [])
        return bool(look) and any(not doubt.final for doubt in about_the_model(look[0].doubts))

    def _joined_looks(self) -> list[Rows]:
        """With the doubts about the model as they now stand."""
        looks = [look for look in self._looks.values() if look]
        on_the_model = [about_the_model(rows.doubts) for rows in self._looks.get(self._surveyor(), [])]
        parts = [joined_rows(rows) for rows in zip(*looks, strict=False)]
        return [rows.with_doubts(doubts) for rows, doubts in zip(parts, on_the_model, strict=False)]

    def _sizes(self) -> np.ndarray:
        """[parameter]: what makes its slope comparable with those per ln k. It is 0 while there is none."""
        sizes = np.array([float(parameter.value != 0) for parameter in self._study.parameters])
        for sampler in self._samplers:
            for index, size in sampler.sizes().items():
                sizes[index] = size
        return sizes

    def _shortfall(self, look: list[Rows], precision: float, wanted: np.ndarray = ALL_ROWS) -> float:
        """By what factor the worst row is above the precision. `wanted` may choose some parameters."""
        by_part = [
            rows.shortfall(precision, wanted, self._sizes(), of_bins)
            for rows, of_bins in zip(look, (False, True), strict=False)
        ]
        return max(by_part, default=math.inf)

    def _awaiting_the_signal(self, look: list[Rows]) -> list[Rows]:
        """A gain needs a slope of its signal that is clear of zero. Until then, it counts as in doubt."""
        gain = self._study.question.gain
        if not (gain and look and self._budget.precision):
            return look
        rows, *bins = look
        is_signal = np.arange(len(rows.connected)) == self._study.observable_index(gain[1])
        elasticity = rows.elasticity()
        may_emerge = elasticity.stderr > self._budget.precision / _FINER_FOR_A_GAIN
        moves_the_response = rows.connected[self._study.observable_index(gain[0])]
        awaited = is_signal[:, None] & moves_the_response & may_emerge & ~is_fit_for_a_signal(elasticity)
        doubt = Doubt(cause=Cause.UNDEFINED, rows=awaited, reason="it is too near zero to divide a gain by")
        return [rows.with_doubts([doubt]), *bins]

    def _standings(self, samplers: Sequence[Sampler]) -> list[Standing]:
        sizes = self._sizes()
        by_part = []
        quantities = []
        for part, best in enumerate(self._joined_looks()):
            of_bins = part > 0
            counted = best.counted(ALL_ROWS, sizes, of_bins)
            largest = best.largest_slopes(counted, sizes, of_bins)
            by_part.append((counted, sizes / np.maximum(largest, 1e-300)))
            quantities.append(np.nonzero(counted)[1] * (not of_bins))

        standings = []
        for sampler in samplers:
            errors, outliers, is_ok, is_hopeless = [], [], [], []
            for rows, (counted, factor) in zip(self._looks[sampler], by_part, strict=False):
                on_the_model = about_the_model(rows.doubts)
                own = [doubt for doubt in rows.doubts if doubt not in on_the_model]
                hopeless = [each for each in own if each.final or each.cause is Cause.NOT_ASKED]
                with np.errstate(over="ignore"):
                    errors.append(np.minimum(rows.stderr * factor, HUGE)[counted])
                    outliers.append(np.minimum(rows.outliers * factor, HUGE)[counted])
                is_ok.append(~rows_in_doubt(own, counted.shape)[counted])
                is_hopeless.append(rows_in_doubt(hopeless, counted.shape)[counted])
            standings.append(
                Standing(
                    is_young=sampler.work_done < sampler.first_work,
                    spent=sampler.work_done / max(sampler.work_left, 1e-9 * sampler.work_done, 1e-9),
                    errors=np.concatenate(errors),
                    outliers=np.concatenate(outliers),
                    quantities=np.concatenate(quantities),
                    is_ok=np.concatenate(is_ok),
                    is_hopeless=np.concatenate(is_hopeless),
                )
            )
        return standings
