"""Rules for an integral over time along a run. See "Over time" in docs/control-variate.md."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ghostsens.analysis.transient.plan import TransientPlan


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadrature:
    """Which rows of some samples are outputs, and which are the nodes of the integral.

    Runs come in batches of equal size. The runs of a batch have their nodes at the same times.
    """

    output_rows: np.ndarray  # [output]
    node_rows: np.ndarray  # [node]
    intervals: np.ndarray  # [node]: the interval of the plan that it is in
    fractions: np.ndarray  # [batch, node]: how far through that interval it is
    widths: np.ndarray  # [node]: the time that it stands for

    @property
    def batches(self) -> int:
        return len(self.fractions)

    def at_nodes(self, array: np.ndarray) -> np.ndarray:
        """From [what, run, row] to [what, sample]. Samples go by batch, then node, then run in the batch."""
        at_nodes = array[:, :, self.node_rows]
        by_batch = at_nodes.reshape(len(array), self.batches, array.shape[1] // self.batches, -1)
        return by_batch.transpose(0, 1, 3, 2).reshape(len(array), -1)

    def by_moment(self, array: np.ndarray) -> np.ndarray:
        """From [what, sample] to [moment, what, run in the batch]. A moment is one node of one batch."""
        return array.reshape(len(array), self.fractions.size, -1).transpose(1, 0, 2)


def random_nodes(
    plan: TransientPlan, batches: int, random: np.random.Generator
) -> tuple[np.ndarray, Quadrature]:
    """One uniformly random time in each interval, which is unbiased however coarse the intervals are.

    Also returns the times to sample at, [batch, row], with the outputs among the nodes.
    """
    widths = np.diff(plan.edges)
    intervals = np.arange(len(widths))
    # Stratified: in each interval, every batch gets a different part of it.
    strata = random.permuted(np.tile(np.arange(batches)[:, None], len(widths)), axis=0)
    fractions = (strata + random.random(strata.shape)) / batches

    outputs_before = np.searchsorted(plan.outputs, intervals, side="right")
    node_rows = intervals + outputs_before
    output_rows = plan.outputs + np.arange(len(plan.outputs))
    times = np.empty((batches, len(node_rows) + len(output_rows)))
    times[:, node_rows] = plan.edges[:-1] + fractions * widths
    times[:, output_rows] = plan.edges[plan.outputs]
    return times, Quadrature(
        output_rows=output_rows, node_rows=node_rows, intervals=intervals, fractions=fractions, widths=widths
    )


def trapezoid_nodes(plan: TransientPlan, coarse: bool) -> Quadrature:
    """For samples taken at the edges themselves. The coarse rule leaves out every other edge."""
    kept = np.arange(len(plan.edges))
    if coarse:  # counted back from each output, since the integrand is steepest just before one
        marks = np.union1d([0], plan.outputs)
        between = [edge for low, high in pairwise(marks) for edge in range(high, low + 1, -2)]
        kept = np.union1d(marks, between).astype(int)
    starts = kept[:-1]
    ends = kept[1:]
    half_widths = (plan.edges[ends] - plan.edges[starts]) / 2
    return Quadrature(
        output_rows=plan.outputs,
        node_rows=np.concatenate([starts, ends]),
        intervals=np.concatenate([starts, ends - 1]),
        fractions=np.repeat([0.0, 1.0], len(starts))[None],
        widths=np.tile(half_widths, 2),
    )
