"""How far a parameter can be stepped before the model itself shows that the mean is no longer smooth.

The gap between two steps cannot reveal a corner that lies inside both, nor a period that both span.
See "Steps" in docs/pairs.md.
"""

import math
from collections.abc import Iterable
from functools import cache, lru_cache
from itertools import product

import numpy as np
import sympy as sp

from ghostsens.core.doubts import Doubt, out_of_reach
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ZERO, Above, AtLeast, Expr
from ghostsens.model.network import Network
from ghostsens.model.parameters import Parameter, jumps_with
from ghostsens.model.program import compile_program
from ghostsens.model.timing.crossings import flows
from ghostsens.model.whole_numbers import acting_on, formulas_of
from ghostsens.runner.survey import Typical
from ghostsens.study.study import Study

_HALVINGS = 24  # of the largest change that is tried; a limit below that is one at the very value
_MOST_SAMPLES = 128
# A law is near enough to linear while its slope changes by less than this share of itself, or the change
# of slope moves the law by less than the second share.
_MOST_BENDING = 0.7
_NEGLIGIBLE_BENDING = 0.01
_FEWEST_STAIRS = 20  # within the largest step; the smallest then spans several
_STATES_ON_STAIRS = 4000
_STAIR_DIGITS = 9


def room_in_the_laws(study: Study, parameter: Parameter, typical: Typical, most: float, side: int) -> float:
    """How far the parameter can change, up to `most`, while no law bends much and no switch flips.

    `side` is as in `Perturbation`.
    """
    network = study.network
    channels = [network.channels[index] for index in network.channels_with(parameter.tangents)]
    laws = [channel.propensity for channel in channels]
    switches = [each for each in _switches(network) if parameter.stands_in(each)]
    if not switches and all(_is_a_multiple(law, parameter) for law in laws):
        return math.inf
    # Where a law is cut off at zero, so is its slope.
    slopes = [al.Choose(AtLeast(law, ZERO), parameter.derivative(law), ZERO) for law in laws]
    value = al.state_symbol(" value")
    exprs = [*(al.Larger(law, ZERO) for law in laws), *slopes, *switches]
    exprs = [al.substitute(expr, {al.constant_symbol(parameter.name): value}) for expr in exprs]
    positions = sorted(network.positions_in(*exprs))
    program = compile_program(
        exprs, [*(network.symbols[each] for each in positions), value], network.constants
    )

    states = typical.states[:, :: 1 + typical.states.shape[1] // _MOST_SAMPLES]
    if network.cycle and network.cycle.period:  # a phase that has built up does not matter to an average
        states = states.copy()
        states[network.cycle.clocks] %= network.cycle.period
    times = typical.times
    if not study.question.steady:  # a regular grid could fall on the nodes of a wave
        times = np.random.default_rng(0).uniform(0, study.horizon, states.shape[1])

    # From below, since a wave may look the same again at a larger change.
    sizes = most * 0.5 ** np.arange(_HALVINGS, -1, -1)
    changes = np.append(0, np.outer(sizes, [side] if side else [1, -1]))
    samples = states.shape[1]
    variants = np.vstack(
        [np.tile(states[positions], len(changes)), np.repeat(parameter.value + changes, samples)]
    )
    outputs = program(variants, np.tile(np.broadcast_to(times, samples), len(changes)))
    outputs = np.nan_to_num(outputs, posinf=0, neginf=0).reshape(len(exprs), len(changes), samples)
    rates, slopes_at, switches_at = np.split(outputs, [len(laws), 2 * len(laws)])

    # One direction of a reaction may take over where the other is cut off, and the two are then smooth.
    reactions = list(dict.fromkeys(channel.reaction for channel in channels))
    directions = np.zeros((len(reactions), len(channels)))
    for index, channel in enumerate(channels):
        directions[reactions.index(channel.reaction), index] = -1 if channel.backward else 1
    net_slopes = np.tensordot(directions, slopes_at, 1)  # [reaction, change, sample]
    bending = np.abs(net_slopes - net_slopes[:, :1]).mean(axis=2)
    own_slopes, own_rates = (
        np.abs(directions) @ np.abs(each[:, :1]).mean(axis=2) for each in (slopes_at, rates)
    )
    is_linear = bending <= _MOST_BENDING * own_slopes
    is_negligible = bending * np.abs(changes) <= _NEGLIGIBLE_BENDING * own_rates
    is_smooth = (is_linear | is_negligible).all(axis=0) & (switches_at == switches_at[:, :1]).all(axis=(0, 2))
    return float(np.abs(changes[~is_smooth]).min(initial=math.inf) / 2)


def _is_a_multiple(law: Expr, parameter: Parameter) -> bool:
    """Whether the law is the parameter times something else, and so cannot bend."""
    factors = [factor for factor in sp.Mul.make_args(law) if parameter.stands_in(factor)]
    return factors == [al.constant_symbol(parameter.name)] and parameter.value > 0


@lru_cache(maxsize=2)
def _switches(network: Network) -> list[Expr]:
    """The comparisons among constants."""
    comparisons = set[Expr]().union(*(al.nodes_in(expr, Above, AtLeast) for expr in formulas_of(network)))
    return [each for each in comparisons if not al.varies(each)]


def on_coarse_thresholds(study: Study, index: int, typical: Typical, reach: float) -> Doubt:
    """For a threshold on small counts that has no one spacing, as on a ratio, or one that events change.

    The mean is then a staircase in the parameter, and a slope would depend on which stairs the step spans.
    `reach` is the largest step.
    """
    network = study.network
    parameter = study.parameters[index]

    def thresholds_in(exprs: Iterable[Expr]) -> list[Expr]:
        jumping = [expr for expr in exprs if jumps_with(expr, parameter)]
        comparisons = set[Expr]().union(*(al.nodes_in(expr, Above, AtLeast) for expr in jumping))
        return [each for each in comparisons if parameter.stands_in(each) and _counts_in(each, network)]

    @cache
    def is_coarse(comparison: Expr, is_observed: bool) -> bool:
        if not typical.is_a_sample:  # whatever an exact solver can hold is small
            return True
        times = np.broadcast_to(typical.times, typical.states.shape[1])
        holds_more_than_counts = len(al.states_in(comparison)) > len(_counts_in(comparison, network))
        is_seen = np.full(len(times), True)
        if is_observed and holds_more_than_counts and not study.question.steady:  # its stairs move with time
            is_seen = times == study.horizon
        return _has_few_stairs(
            comparison, network, parameter, typical.states[:, is_seen], times[is_seen], reach
        )

    rows = np.zeros(study.cell_shape, dtype=bool)
    for upstream, functions in study.links.groups.items():
        # During a run, a threshold that flows passes each count at a time which moves smoothly.
        in_the_model = any(
            is_coarse(each, False)
            for each in thresholds_in(formulas_of(acting_on(network, upstream)))
            if not (flows(each.args[0] - each.args[1]) or network.flowing & network.positions_in(each))
        )
        for function in functions:
            observed = thresholds_in([study.functions.exprs[function]])
            rows[function, index] = in_the_model or any(is_coarse(each, True) for each in observed)
    reason = (
        "it moves a threshold on small counts, so the mean changes in a few jumps and has no slope. Compare "
        "some values with `sweep`"
    )
    return out_of_reach(rows, reason)


def _counts_in(expr: Expr, network: Network) -> list[int]:
    return [position for position in network.positions_in(expr) if position < len(network.species)]


def _has_few_stairs(
    comparison: Expr,
    network: Network,
    parameter: Parameter,
    states: np.ndarray,
    times: np.ndarray,
    reach: float,
) -> bool:
    """Whether some samples, [variable, sample], cross a threshold at only a few values of the parameter."""
    gap = comparison.args[0] - comparison.args[1]
    # A pilot may have only a few samples, so each stands for a cloud of states with Poisson noise.
    random = np.random.default_rng(0)
    chosen = random.integers(len(times), size=_STATES_ON_STAIRS)
    states = states[:, chosen]
    times = times[chosen]
    counts = _counts_in(gap, network)
    noise = np.sqrt(states[counts] + 1) * random.standard_normal((len(counts), len(chosen)))
    states[counts] = np.maximum(states[counts] + np.round(noise), 0)

    program = network.compile([comparison, gap, parameter.derivative(gap)])
    holds, gaps, slopes = program(states, times)
    with np.errstate(all="ignore"):
        crossings = (gaps / slopes / reach).round(_STAIR_DIGITS)
    is_at_the_border = np.zeros(len(times), dtype=bool)
    for position, step in product(counts, (-1, 1)):
        moved = states.copy()
        moved[position] += step
        is_at_the_border |= program(moved, times)[0] != holds

    is_in_reach = np.abs(crossings) < 1
    near = crossings[is_in_reach if is_in_reach.any() else is_at_the_border]
    # Two samples are on the same stair once in so many times as there are stairs that matter.
    _, sizes = np.unique(near, return_counts=True)
    return bool(_FEWEST_STAIRS * (sizes * (sizes - 1)).sum() > len(near) * (len(near) - 1))
