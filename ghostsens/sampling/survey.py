"""What the runs of the model itself have shown, for the samplers that come after them."""

from abc import abstractmethod
from dataclasses import dataclass

from ghostsens.analysis.answer import Answer, reweighted_answer
from ghostsens.analysis.doubts import Cause, Doubt
from ghostsens.analysis.estimates import ReweightedEstimates
from ghostsens.analysis.pairs.limits import Typical
from ghostsens.analysis.rows import Rows
from ghostsens.analysis.sampled_rows import sampled_rows
from ghostsens.sampling.rounds import Sampler

# These say that the runs have not shown all that the model does, which no other estimator can mend.
_ABOUT_THE_MODEL = (Cause.NO_STEADY_STATE, Cause.SHORT_RUN, Cause.UNEXPLORED)


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    typical: Typical
    rate: float  # events per time in one run
    # In a steady state:
    relaxation: float = 0.0  # the slowest; infinite while the pilot cannot tell
    clock: float = 0.0  # a time after all steps in time
    settled: float = 0.0  # the time by which a run from the initial state is there


class ReweightingSampler(Sampler):
    """What the steady and the transient one have in common."""

    name = "Reweighting"

    @abstractmethod
    def estimates(self) -> ReweightedEstimates | None:
        """From the sums so far. None if they are too few."""

    @abstractmethod
    def survey(self) -> Survey:
        """Once it is prepared."""

    def look(self) -> list[Rows]:
        estimates = self.estimates()
        if estimates is None:
            return []
        rows = [sampled_rows(estimates)]
        if estimates.study.functions.bins:
            rows.append(sampled_rows(estimates, of_bins=True))
        return rows

    def answer(self) -> Answer | None:
        estimates = self.estimates()
        return None if estimates is None else reweighted_answer(estimates)


def about_the_model(doubts: list[Doubt]) -> list[Doubt]:
    """Those of the doubts of a reweighting sampler that hold for every estimator."""
    return [doubt for doubt in doubts if doubt.cause in _ABOUT_THE_MODEL]
