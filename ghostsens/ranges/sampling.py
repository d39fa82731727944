"""Sobol indices by simulation: how many samples, of which parameters, and with what errors."""

import logging
import math
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ghostsens.core import interrupts
from ghostsens.core.notes import Stop
from ghostsens.diagnostics.checks import MISSED_SAMPLES
from ghostsens.diagnostics.jackknife import Noisy, replicates_of, small_sample_factor
from ghostsens.diagnostics.ledger import Kind, Term, in_all
from ghostsens.engines.simulator import Resolution
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights
from ghostsens.ranges.coupled_runs import Batch, CoupledRuns, IndexSums, Variant
from ghostsens.ranges.indices import BLOCKS, DEFAULT_PRECISION, Found, Reason
from ghostsens.ranges.space import Space, reach, upstream_symbols
from ghostsens.ranges.survey import Survey, surveyed
from ghostsens.runner.budget import Budget
from ghostsens.runner.call import Call
from ghostsens.runner.probation import TooSlow
from ghostsens.runner.tasks import one_thread
from ghostsens.runner.workers import ENDINGS, Workers
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

_FEWEST_SAMPLES = 8 * BLOCKS  # with fewer, the skew of the products spoils the errors
_FEWEST_TO_DROP = 2 * BLOCKS  # a parameter whose indices are then far below the precision gets no more
_NEGLIGIBLE = 0.01  # of the variance
_USUAL_SAMPLES = 3000  # for the default precision
_SHARE_FOR_COPASI = 0.3  # of the time; an engine that has a successor stays if it is predicted to need less
_FIRST_SECONDS = 0.3
_TASK_SECONDS = 0.4
# By default, while that takes under this share of the time, the errors go so far below the precision that
# hardly any index is further off than that.
_CHEAP = 0.4
_SAFETY = 3
_RUN_SECONDS = 1e-6  # for starting and analysing one
_SECONDS_PER_NUMBER = 1e-8
_FIRST_REPEATS = 16
_MOST_REPEATS = 4096
_MOST_RESTARTS = 5
_RESTART_BY = 0.5  # of the time
_VARIANCE_KNOWN = 0.15  # its relative error; with more, a ratio by it has no normal error
_NOISE_OF_A_PRODUCT = np.array([1 / 4, 8**-0.5])  # for each order, from the variance of one difference
_USELESS = 0.2  # an error of an index
_FEW_UNDEFINED = 0.002  # of the samples
# What is left of a bias in the estimate, as a share of its gap from a variant.
_LEFT = {
    Variant.BIASED: (Term.STEP, 0.5),
    Variant.EARLY: (Term.LAG, 0.5),
    Variant.COARSE: (Term.APPROXIMATION, 1.0),
}


def indices_by_simulation(space: Space, study: Study, call: Call) -> Found:
    work = call.work
    limited = replace(work, precision=work.precision or (None if work.is_fixed else DEFAULT_PRECISION))
    with (
        closing(Workers(work.workers, work.scheduler)) as workers,
        closing(Budget(limited, workers.count, call.started)) as budget,
        one_thread(),
    ):
        network = study.network
        simulator = call.simulator(network, Weights.of(network, []))
        survey = surveyed(space, study, budget)
        needed = upstream_symbols(network, study.functions.exprs)
        channels = [
            index
            for index, each in enumerate(network.channels)
            if needed & {network.symbols[i] for i in each.moved}
        ]
        twin = Twin(network, [parameter.name for parameter in study.parameters], channels or [0])
        coupled = simulator.for_pairs(twin)
        if coupled.resolution:
            coupled = coupled.resolved(Resolution(shows_noise=True))
        is_reached = reach(study).any(axis=0)
        job = CoupledRuns(
            study=study,
            space=space,
            twin=twin,
            functions=twin.compile(study.functions.exprs),
            simulator=coupled,
            varied=np.flatnonzero(is_reached) if is_reached.any() else np.arange(1),
            repeats=1 if all(each.is_a_mean for each in study.observables) else _FIRST_REPEATS,
            settling=survey.settling,
            firings=3 * coupled.usual_work if coupled.resolution else 2 * survey.firings,
        )
        _give_way_if_too_slow(job, call, budget)
        survey = survey.with_a_pilot(study, simulator, budget, workers)
        if coupled.resolution:
            survey = survey.with_escapes(space, study, budget)
        coupled.compile()
        return _Sampler(
            _settling_for(job, survey.settling), survey, budget, workers, not work.precision
        ).run()


def _power_of_two(number: float) -> int:
    return int(2 ** int(max(0, math.log2(number))))


def _is_negligible(indices: Noisy) -> np.ndarray:
    """[time, observable, parameter].

    The allowance for a missed sample would hide that while there are few.
    """
    noise = np.hypot(indices.noise, indices.ledger[Term.RARE_STATES])
    return np.asarray(np.nan_to_num(np.abs(indices.value) + 2 * noise).max(axis=0) < _NEGLIGIBLE)


def _settling_for(job: CoupledRuns, settling: float) -> CoupledRuns:
    return replace(job, settling=settling, firings=job.firings * (settling / job.settling if settling else 1))


def _seconds_for_a_sample(job: CoupledRuns) -> float:
    per_row = job.simulator.row_cost + _SECONDS_PER_NUMBER * (job.twin.places.size + 2 * len(job.functions))
    return job.runs_in_a_sample * (
        _RUN_SECONDS + job.firings * job.simulator.firing_cost + len(job.times) * per_row
    )


def _give_way_if_too_slow(job: CoupledRuns, call: Call, budget: Budget) -> None:
    """COPASI does so unless it reaches the precision with ease, and others unless they get to any error."""
    samples = _USUAL_SAMPLES * (DEFAULT_PRECISION / (budget.precision or DEFAULT_PRECISION)) ** 2
    seconds = _seconds_for_a_sample(job) / budget.workers
    wanted = samples / _SHARE_FOR_COPASI if call.faster_engine else _FEWEST_TO_DROP
    if call.probation and wanted * seconds > budget.seconds_left and call.probation.has_a_successor():
        raise TooSlow(seconds=samples * seconds)


@dataclass(eq=False)
class _Tally:
    """The batches of one plan."""

    blocks: dict[int, IndexSums] = field(default_factory=dict)
    drawn: np.ndarray = field(default_factory=lambda: np.zeros(BLOCKS, dtype=int))
    failed: list[np.ndarray] = field(default_factory=list)  # these four are as in a `Batch`
    undefined: int = 0
    lost: int = 0
    why: str = ""

    def add(self, block: int, batch: Batch) -> None:
        self.blocks[block] = self.blocks[block] + batch.sums if block in self.blocks else batch.sums
        self.drawn[block] += batch.tried
        self.failed.append(batch.failed)
        self.undefined += batch.undefined
        self.lost += batch.lost
        self.why = self.why or batch.why

    @property
    def share_undefined(self) -> float:
        return float(self.undefined / self.drawn.sum())

    @property
    def share_lost(self) -> float:
        return float(self.lost / self.drawn.sum())


class _Sampler:
    def __init__(
        self, job: CoupledRuns, survey: Survey, budget: Budget, workers: Workers, is_by_default: bool
    ) -> None:
        self._is_by_default = is_by_default
        self._job = job
        self._all_varied = job.varied
        self._survey = survey
        self._budget = budget
        self._workers = workers
        self._is_reached = reach(job.study)
        self._precision = budget.precision or 0.0
        self._sequences = [budget.next_seed() for _ in range(BLOCKS)]
        self._tally = _Tally()
        self._earlier: Found | None = None
        self._restarts = 0
        self._predicted = 0.0  # the seconds so far on one core, by formula, so that a seed repeats the work

    def run(self) -> Found:
        try:
            while (stop := self._round()) is None:
                pass
        except ENDINGS as error:
            stop = self._workers.stopped_by(error)
            if len(self._tally.blocks) < 2 and not self._earlier:
                raise
        interrupts.hold()
        is_too_early = self._earlier and self._tally.drawn.sum() < _FEWEST_TO_DROP
        found = self._earlier if is_too_early else self._found() if len(self._tally.blocks) > 1 else None
        if found is None:
            raise TooSlow(
                "The time ran out before the first samples were complete. Give a larger --max-seconds, fewer "
                "parameters, a smaller --fold, or --engine hybrid."
            )
        facts = {
            "events": int(self._budget.spent),
            "runs": self._budget.runs_done,
            "workers": self._workers.count,
        }
        return replace(found, stop=stop, facts=found.facts | facts)

    def _round(self) -> Stop | None:
        job = self._job
        budget = self._budget
        tally = self._tally
        seconds = _seconds_for_a_sample(job)
        each = self._samples_for_a_block(seconds)
        if not each:
            return Stop.WORK
        size = min(each, _power_of_two(_TASK_SECONDS / seconds))
        blocks, tasks = [], []
        for offset, block in product(range(0, each, size), range(BLOCKS)):
            first = int(tally.drawn[block]) + offset
            blocks.append(block)
            tasks.append((budget.next_seed(), self._sequences[block], first, min(size, each - offset)))

        firings = 0.0
        done = 0
        for batch in self._workers.map(job, tasks, budget.quota(), BLOCKS * each * seconds):
            tally.add(blocks[done], batch)
            budget.spend(batch.firings, batch.tried * job.runs_in_a_sample)
            firings += batch.firings
            done += 1
        if done < len(tasks):
            return Stop.TIME
        self._job = replace(job, firings=firings / (BLOCKS * each * job.runs_in_a_sample) or job.firings)
        self._predicted += BLOCKS * each * _seconds_for_a_sample(self._job)
        return self._next_step(self._found())

    def _samples_for_a_block(self, seconds: float) -> int:
        """The blocks double, since Sobol's points are at their best in powers of 2."""
        budget = self._budget
        each = int(self._tally.drawn.min()) or _power_of_two(_FIRST_SECONDS / BLOCKS / seconds)
        firings_left = (budget.firings or math.inf) - budget.spent
        runs_left = min(budget.runs_left, firings_left / self._job.firings)
        affordable = runs_left / self._job.runs_in_a_sample / BLOCKS
        return int(min(each, max(affordable, not self._tally.blocks)))

    def _next_step(self, found: Found) -> Stop | None:
        """Starts again with less bias, or leaves out the parameters that are done."""
        samples = self._tally.drawn.sum()
        if samples >= _FEWEST_TO_DROP and self._starts_again(found):
            return None
        if not self._precision or (found.variance.stderr > _VARIANCE_KNOWN * found.variance.value).any():
            return None

        def worst(array: np.ndarray) -> np.ndarray:
            return np.asarray(np.nan_to_num(array).max(axis=(0, 1, 2)))

        indices = found.indices
        is_cheap = self._is_by_default and 2 * self._predicted < _CHEAP * self._budget.max_seconds
        wanted = self._precision / _SAFETY if is_cheap else self._precision
        # Bias does not fall with more samples, so the noise is never asked to make up for much of it.
        bias = in_all(
            [0 * indices.value, *(size for term, size in indices.ledger.items() if term.kind is Kind.BIAS)]
        )
        is_done = (worst(indices.stderr) <= np.hypot(worst(bias), wanted / 2).clip(min=wanted)) & (
            samples >= _FEWEST_SAMPLES
        )
        if samples >= _FEWEST_TO_DROP and not is_cheap:
            is_done |= _is_negligible(indices).all(axis=(0, 1)) & (worst(indices.stderr) <= wanted)
        logger.info("After %d samples, the errors are %s.", samples, worst(indices.stderr).round(3))
        varied = self._job.varied[~is_done[self._job.varied]]
        self._job = replace(self._job, varied=varied)
        return None if len(varied) else Stop.PRECISION

    def _starts_again(self, found: Found) -> bool:
        job = self._job
        too_large = (self._precision or DEFAULT_PRECISION) / 2

        def is_biased(variant: Variant) -> bool:
            return bool(np.nanmax(found.indices.ledger.get(_LEFT[variant][0], 0), initial=0) > too_large)

        if self._restarts >= _MOST_RESTARTS or self._budget.share_of_the_time > _RESTART_BY:
            return False
        if job.repeats < _MOST_REPEATS and (
            is_biased(Variant.BIASED) or self._tally.share_undefined > _FEW_UNDEFINED
        ):
            job = replace(job, repeats=4 * job.repeats)
        elif is_biased(Variant.EARLY):
            job = _settling_for(job, 3 * job.settling)
        elif is_biased(Variant.COARSE) and (resolution := job.simulator.resolution):
            job = replace(
                job, simulator=job.simulator.resolved(replace(resolution, fineness=2 * resolution.fineness))
            )
        else:
            return False
        logger.info("Starting again, with %d repeats and a time of %g to settle.", job.repeats, job.settling)
        self._job = replace(job, varied=self._all_varied)
        self._earlier = found
        self._tally = _Tally()
        self._restarts += 1
        return True

    def _found(self) -> Found:
        tally = self._tally
        sums = replicates_of(list(tally.blocks.values()))
        inflation = small_sample_factor(BLOCKS)
        samples = sums.samples[0]
        most = int(np.argmax(samples))
        with np.errstate(all="ignore"):
            ratios = sums.products[:, :, :2] / sums.products[:, :, 2:]  # [replicate, variant, order, ...]
            indices = Noisy.of(ratios[:, 0]).widened(inflation)
            # A product shows a rare event only if both halves have it. Each half alone says how noisy it is.
            of_a_difference, of_the_spread = sums.unsteady[0] / np.sqrt(samples)
            least_noise = np.multiply.outer(
                _NOISE_OF_A_PRODUCT, of_a_difference / np.abs(sums.products[0, 0, 2])
            )
            allowances = {
                # Each missed sample is of the size of the variance, where none has differed so far.
                Term.OUTLIERS: MISSED_SAMPLES / samples / np.sqrt(1 + sums.differing[0]),
                Term.RARE_STATES: np.sqrt(np.maximum(least_noise**2 - indices.noise**2, 0)),
            }
            for place, variant in enumerate(self._job.variants[1:], 1):
                gap = Noisy.of(ratios[:, place] - ratios[:, 0])
                term, share = _LEFT[variant]
                allowances[term] = share * np.sqrt(np.maximum(gap.value**2 - (2 * gap.noise) ** 2, 0))
            per_sample = 1 / sums.samples[:, most, None, None]
            variance = Noisy.of(sums.products[:, 0, 2, ..., most] * per_sample).widened(inflation)
            unseen = np.maximum((of_the_spread[..., most] / 2 / samples[most]) ** 2 - variance.noise**2, 0)
            variance = variance.allowing_for({Term.RARE_STATES: np.sqrt(unseen)})
            found = Found(
                indices=indices.allowing_for(allowances).mapped(
                    lambda each: np.where(self._is_reached, each, 0)
                ),
                effects=Noisy.of(sums.in_bins / sums.points_in_bins[:, None, None]).widened(inflation),
                variance=variance,
                chance=Noisy.of(sums.chance * per_sample).widened(inflation),
                failed=np.concatenate(tally.failed),
                facts={
                    "samples": int(samples.max()),
                    "points": 2 * int(tally.drawn.sum()),
                    "repeats": self._job.repeats,
                },
            )
        return replace(found, doubts=[*self._survey.doubts, *self._doubts(found, samples)])

    def _doubts(self, found: Found, samples: np.ndarray) -> list[Reason]:
        tally = self._tally
        is_negligible = _is_negligible(found.indices)
        is_unknown = ~(found.variance.stderr < _VARIANCE_KNOWN * found.variance.value)
        doubts: list[Reason] = [
            (
                (samples < np.where(is_negligible, _FEWEST_TO_DROP, _FEWEST_SAMPLES))
                | (found.indices.stderr > _USELESS).any(axis=0),
                "there were too few samples. Allow more --max-seconds, or name fewer parameters",
            ),
            (
                is_unknown[..., None],
                "chance, or a small corner of the ranges, hides how much the observable varies. Allow "
                "more --max-seconds, or change the ranges",
            ),
        ]
        if lost := tally.share_lost:
            doubts.append(
                (
                    True,
                    f"the model could not be run in {lost:.1%} of the samples, which are left out. "
                    f"{tally.why.rstrip('.')}. Narrow the ranges",
                )
            )
        if (undefined := tally.share_undefined) > _FEW_UNDEFINED:
            doubts.append(
                (
                    True,
                    f"a statistic had no value in {undefined:.1%} of the samples, which are left out. "
                    "Narrow the ranges",
                )
            )
        return doubts
