"""How runs are sampled for a transient result. Live runs and exports make their plans with the same steps."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ghostsens.core.doubts import Doubt
from ghostsens.diagnostics.allowances import Visits
from ghostsens.diagnostics.departures import departures_over_time
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.diagnostics.rare_events import count_events
from ghostsens.diagnostics.splitting import Probe
from ghostsens.diagnostics.tail_states import explore
from ghostsens.estimators.likelihood_ratio.control_variate.transient import (
    TransientControls,
    fit_transient_controls,
)
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_EVEN_INTERVALS = 8  # over the whole run, whatever its rates
_MOST_INTERVALS = 64  # of those that close in on the times; each costs a stop in every run
# From one of those to the next: finer gains little, and coarser leaves noise in the integral.
_LEAST_SHRINKING = 2
_MOST_SHRINKING = 8
_OFF_THE_GRID = 0.999  # so that an edge from one side never falls on one from the other


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientPlan:
    edges: np.ndarray  # times from 0; integrals over time are taken interval by interval
    outputs: np.ndarray  # the indices of the edges that the user asked for
    centre: np.ndarray  # [function, output]: sums are taken about these values, so that they lose no digits
    controls: TransientControls | None = None
    events_in_reach: np.ndarray | bool = True  # of those that wait for a count
    departures: Visits | None = None
    doubts: tuple[Doubt, ...] = ()  # that the pilot has raised

    def fitted(
        self, study: Study, states: np.ndarray, with_controls: bool, probe: Probe | None = None
    ) -> "TransientPlan":
        """The plan with a control variate, if one helps, and with what is in reach beyond some runs.

        `states`, [variable, run, edge], are some runs. They must not be among those that the plan is then
        used on.
        """
        events = count_events(study)
        if not (with_controls or events.events or probe):
            return self
        sample = Occupancy.of_runs(states)
        tail_states = explore(study, sample, clocks=self.edges, ages=self.edges)
        controls = None
        if with_controls:
            controls = fit_transient_controls(study, self.edges, self.outputs, states, tail_states)
        in_reach = events.within_reach(sample, tail_states, self.edges)
        departures = departures_over_time(study, self.edges, states, tail_states, probe) if probe else None
        return replace(self, controls=controls, events_in_reach=in_reach, departures=departures)


def plan_from_runs(
    weights: PathWeights, edges: np.ndarray, states: np.ndarray
) -> tuple[PathWeights, TransientPlan]:
    """A plan without a control variate, and the weights of the study once it has the bins of a distribution.

    `states` is [variable, run, edge], and the edges include the study's times.
    """
    times = weights.study.times
    outputs = np.searchsorted(edges, times)
    at_outputs = states[:, :, outputs]
    runs = states.shape[1]
    weights = weights.with_support(at_outputs.reshape(len(states), -1), np.tile(times, runs))
    centre = weights.study.functions.evaluate(at_outputs[:, 0], times)
    return weights, TransientPlan(edges=edges, outputs=outputs, centre=centre)


def time_grid(times: np.ndarray, fastest_rate: float) -> np.ndarray:
    """Edges that include the times, and close in on each of them and on 0, where fast modes matter."""
    horizon = times[-1]
    marks = np.union1d([0.0], times)
    most_levels = max(1, _MOST_INTERVALS // (2 * len(marks)))
    edges = [marks]
    for low, high in pairwise(marks):
        pieces = int(np.ceil(_EVEN_INTERVALS * (high - low) / horizon))
        width = (high - low) / pieces
        edges.append(low + width * np.arange(1, pieces))

        # The innermost interval should be half of the fastest time scale.
        too_wide_by = 2 * width * fastest_rate
        if too_wide_by <= 1:
            continue
        levels = min(most_levels, int(np.ceil(np.log2(too_wide_by))))
        shrinking = np.clip(too_wide_by ** (1 / levels), _LEAST_SHRINKING, _MOST_SHRINKING)
        gaps = width * shrinking ** -np.arange(1.0, levels + 1) * _OFF_THE_GRID
        edges.append(high - gaps)
        if low == 0:
            edges.append(gaps)
    return np.unique(np.concatenate(edges))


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


def random_fractions(plan: TransientPlan, batches: int, random: np.random.Generator) -> np.ndarray:
    """[batch, interval]: one uniformly random time in each interval, as a share of that interval.

    That is unbiased however coarse the intervals are.
    """
    shape = (batches, len(plan.edges) - 1)
    if batches == 1:
        return random.random(shape)
    # Stratified: in each interval, every batch gets a different part of it.
    strata = random.permuted(np.tile(np.arange(batches)[:, None], shape[1]), axis=0)
    return (strata + random.random(shape)) / batches


def nodes_at(plan: TransientPlan, fractions: np.ndarray) -> tuple[np.ndarray, Quadrature]:
    """The times to sample at, [batch, row], with the outputs among the nodes; and the rule for them."""
    widths = np.diff(plan.edges)
    intervals = np.arange(len(widths))
    outputs_before = np.searchsorted(plan.outputs, intervals, side="right")
    node_rows = intervals + outputs_before
    output_rows = plan.outputs + np.arange(len(plan.outputs))
    times = np.empty((len(fractions), len(node_rows) + len(output_rows)))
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
