"""Fits u(t, x), the expected value of a function at a later time, on the basis that serves best.

See "Over time" in docs/control-variate.md. A target is a function at an output time.
"""

from dataclasses import dataclass

import numpy as np

from ghostsens.diagnostics.allowances import Visits
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.estimators.likelihood_ratio.control_variate.backward import ALL_RUNS, BackwardEquation
from ghostsens.estimators.likelihood_ratio.control_variate.basis import LINEAR, Basis, build_basis
from ghostsens.study.study import Study

# These bound the memory and the time that a fit takes.
_MOST_CELLS = 10_000_000  # of the table, and of the states in a fit
_ARRAYS_IN_A_FIT = 3  # about so many hold a cell for each feature in each state
_MOST_RUNS = 2000
_MOST_RUNS_FOR_A_LINEAR_FIT = 256  # it needs only means
_MOST_TAIL_STATES = 6000  # over all times
_MOST_TAIL_CELLS = 300_000  # they travel to the workers with every round
_FEWEST_TAIL_STATES = 100  # however many targets there are

_RUNS_PER_FEATURE = 10  # a regression needs many more runs than features
# More pieces in an interval follow u better, but make a larger table.
_MOST_PIECES = 6
_COMFORTABLE_CELLS = 2_000_000

_NEGLIGIBLE_VARIANCE = 1e-3  # as a share of the plain one; the judge's own time grid leaves that much
_WORTHWHILE_GAIN = 0.3  # in the log of the variance
# Linearised on an oscillation or a switch, u can grow exponentially. The judge overrates the residual of
# a stiff model, so a fit is given up only if it leaves far more variance than there was.
_DIVERGED = 1e3
_LARGEST_COEFFICIENT = 1e60  # sums of squares stay finite
_LARGEST_JUMP = 1e30  # it stays finite in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientControls:
    """The control variate u of each target, as a sum over the features of a basis.

    u is linear in time between the points of `table`, and 0 after its own output time.
    """

    basis: Basis
    edges: np.ndarray  # of the intervals, as times
    outputs: np.ndarray  # the indices of the output times among those
    table: np.ndarray  # [interval, point, feature, target]
    ends: np.ndarray  # [output, feature, function]: u at the output time
    jumps: np.ndarray  # [channel, sample, target]: the change of u by a firing, in some states
    start: np.ndarray  # [target]: u at time 0
    visits: Visits  # the unit of work is a run


def fit_transient_controls(
    study: Study, edges: np.ndarray, outputs: np.ndarray, states: np.ndarray, tail_states: Occupancy
) -> TransientControls | None:
    """The control variates of a study's targets, or None if no basis is affordable or all fits diverge.

    Each richness of basis is fitted on half of the runs and judged on the others.

    Args:
        edges: The times at which the runs were seen.
        outputs: The indices of the output times among those.
        states: The runs of a pilot, [variable, run, edge].
        tail_states: The states just beyond those.
    """
    states = states[:, :_MOST_RUNS]
    targets = len(outputs) * len(study.functions)
    basis = build_basis(study, states.reshape(len(states), -1))
    tiers = _affordable_tiers(basis, runs=states.shape[1], edges=len(edges), targets=targets)
    if not tiers:
        return None

    basis = basis.keep(basis.tiers <= tiers[-1])
    states = states[:, : _affordable_runs(basis, len(edges))]
    most_tail_states = min(_MOST_TAIL_STATES, max(_MOST_TAIL_CELLS // targets, _FEWEST_TAIL_STATES))
    tail_states = tail_states.thinned_evenly(most_tail_states)
    equation = BackwardEquation(
        study, basis=basis, edges=edges, outputs=outputs, states=states, tail_states=tail_states
    )
    tier, shares_left = _best_tier(equation, tiers)
    basis = basis.keep(basis.tiers <= tier)
    comfortable_points = _COMFORTABLE_CELLS // (len(edges) * len(basis) * targets)
    pieces = int(np.clip(comfortable_points - 1, 1, _MOST_PIECES))
    projection = equation.project(tier, ALL_RUNS)
    table = equation.solve(projection, pieces)

    is_bounded = np.abs(table).max(axis=(0, 1, 2)) < _LARGEST_COEFFICIENT  # false for NaN too
    diverged = (shares_left > _DIVERGED) | ~is_bounded
    if diverged.all():
        return None
    # Without a control variate, a target has the plain estimator.
    table[..., diverged] = 0
    ends = np.where(diverged.reshape(len(outputs), 1, -1), 0.0, projection.ends)
    return TransientControls(
        basis=basis,
        edges=edges,
        outputs=outputs,
        table=table,
        ends=ends,
        jumps=_sampled_jumps(study, basis, table, edges, states),
        start=_at_the_start(basis, table, ends, outputs, states),
        visits=equation.visits(tier, ALL_RUNS, ends, table),
    )


def _affordable_tiers(basis: Basis, runs: int, edges: int, targets: int) -> list[int]:
    """The tiers that the pilot has enough runs for, and whose table is not too large."""
    tiers = []
    for tier in np.unique(basis.tiers):
        features = (basis.tiers <= tier).sum()
        # The linear basis is fitted without a regression.
        has_enough_runs = tier == LINEAR or _RUNS_PER_FEATURE * features <= runs
        least_cells = 2 * edges * features * targets  # an interval has at least two points
        if has_enough_runs and least_cells <= _MOST_CELLS:
            tiers.append(tier)
    return tiers


def _affordable_runs(basis: Basis, edges: int) -> int:
    if (basis.tiers == LINEAR).all():
        return _MOST_RUNS_FOR_A_LINEAR_FIT
    return _MOST_CELLS // _ARRAYS_IN_A_FIT // (len(basis) * edges)


def _best_tier(equation: BackwardEquation, tiers: list[int]) -> tuple[int, np.ndarray]:
    """The tier to use, and the share of the variance that it leaves, [target]. A richer one must pay."""
    shares_left = [equation.judge(tier) for tier in tiers]
    scores = [_score(shares) + _WORTHWHILE_GAIN * rank for rank, shares in enumerate(shares_left)]
    best = int(np.argmin(scores))
    return tiers[best], shares_left[best]


def _score(shares_left: np.ndarray) -> float:
    """The mean log of the share of the variance that a fit leaves, over the targets that have any."""
    known = shares_left[~np.isnan(shares_left)]
    if not len(known):
        return 0.0
    return float(np.mean(np.log(_NEGLIGIBLE_VARIANCE + np.minimum(known, _DIVERGED))))


def _at_the_start(
    basis: Basis, table: np.ndarray, ends: np.ndarray, outputs: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """[target]: u at time 0, in the state that the first run starts from."""
    phi = basis(states[:, :1, 0])[:, 0]
    from_the_table = phi @ table[0, 0]
    # An output at time 0 has no interval before it, and so nothing in the table.
    from_the_ends = np.tensordot(phi, ends, (0, 1)) * (outputs == 0)[:, None]
    return from_the_table + from_the_ends.ravel()


def _sampled_jumps(
    study: Study, basis: Basis, table: np.ndarray, edges: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The change of u by a firing, [channel, interval, target], in one state from each interval.

    The changes are weighted so that a mean square over the intervals is one over time.
    """
    intervals = np.arange(len(table))
    runs = intervals % states.shape[1]
    weights = np.sqrt(np.diff(edges) * len(table) / edges[-1])[:, None]
    jumps = np.zeros((len(study.network.channels), len(table), table.shape[-1]), dtype=np.float32)
    for channels, features, change in basis.jumps(states[:, runs, intervals + 1]):
        coefficients = table[:, :, features].mean(axis=1)  # [interval, feature, target]
        weighted = weights * np.einsum("bk,kbt->kt", change, coefficients)
        jumps[channels] = np.clip(weighted, -_LARGEST_JUMP, _LARGEST_JUMP)
    return jumps
