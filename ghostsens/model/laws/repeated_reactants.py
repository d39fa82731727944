"""The n(n-1) rule: for 2 A -> ..., the deterministic law k*A*A becomes the propensity k*A*(A - 1).

See "Rate laws" in docs/models.md.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.tolerances import ROUNDING
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr, Larger, state_symbol, symbols_in, varies
from ghostsens.model.laws.kinetics import LawRules
from ghostsens.model.network import Channel, Network
from ghostsens.model.program import compile_program

# The search for a state in which a law is positive. More trials miss less, and take longer.
_TRIAL_STATES = 64
_COUNT_DECADES = (0, 6)  # the other counts go from one particle to a million
_TIME_DECADES = (-3, 6)  # the unit of time may be anything
# A law shows its order far from its own constants, at one end or the other.
_COUNTS_FOR_THE_ORDER = (1e-9, 1e-3, 1e3, 1e9, 1e30)
_ROUNDING_OF_A_POWER = 1e-3


def correct_for_repeats(
    written: Network, channel: Channel, rules: LawRules
) -> tuple[Channel, list[Note], bool]:
    """The channel under the n(n-1) rule.

    With "auto" laws, the rule applies where the law is positive with too few particles for one firing, and
    only up to the law's own order. If the file declares its laws deterministic then, as in COPASI, it applies
    to a law that is 0 with too few particles too.

    Returns:
        The channel, which is the very same one if the rule does not apply; warnings; and whether the law is
        of a lower order in some reactant than the particles that a firing takes.
    """
    if rules.laws == "stochastic":
        return channel, [], False
    is_forced = rules.laws == "deterministic"
    law = channel.propensity
    warnings = []
    is_of_lower_order = False
    for name, taken in channel.reactants:
        if not isinstance(taken, int) or taken < 2 or name not in written.species:
            continue
        count = state_symbol(name)
        at_count = _trials(law, count, written.constants)
        order = taken if is_forced else min(taken, _order(at_count))
        is_of_lower_order |= order < taken
        if order < 2:
            continue
        if not (at_count(order - 1) > ROUNDING * np.abs(np.nan_to_num(at_count(order)))).any():
            if not (is_forced or rules.declared_deterministic):
                continue
            text = (
                f"the law of '{channel.reaction}' already allows for there being too few '{name}', "
                "and is corrected again because the model is declared deterministic. --laws auto avoids that."
            )
            warnings.append(Note(Topic.LAWS, text, warning=True))
        if order > limits.REACTION_ORDER:
            raise GhostsensError(
                f"Reaction '{channel.reaction}' is of order {order} in '{name}', past the limit of "
                f"{limits.REACTION_ORDER}. Give --laws stochastic to use its law as written."
            )
        channel = replace(channel, propensity=_with_falling_factorial(channel.propensity, count, int(order)))
    return channel, warnings, is_of_lower_order


def _trials(law: Expr, count: Expr, constants: Mapping[str, float]) -> Callable[[float], np.ndarray]:
    """A function from a value of one count to the law in a spread of other states, [trial]."""
    others = sorted(symbols_in(law) - {count, TIME}, key=str)
    symbols = [count, *(symbol for symbol in others if varies(symbol))]
    # A rate constant of zero must not hide the form of the law.
    nonzero = {symbol.name: constants[symbol.name] or 1.0 for symbol in others if not varies(symbol)}
    program = compile_program([law], symbols, nonzero)

    random = np.random.default_rng(0)
    decades = random.uniform(*_COUNT_DECADES, (len(symbols), _TRIAL_STATES))  # [symbol, trial]
    spread = random.uniform(0, 1, _TRIAL_STATES)  # near 0, all the counts of a trial are near 10
    states = np.floor(10 ** (decades**spread))
    times = 10 ** random.uniform(*_TIME_DECADES, _TRIAL_STATES)

    def at_count(value: float) -> np.ndarray:
        states[0] = value
        return program(states, times)[0]

    return at_count


def _order(at_count: Callable[[float], np.ndarray]) -> float:
    """The highest whole power of the count that the law follows anywhere; infinite if that cannot be seen.

    So it is 2 for a Hill law of A^2/(K^2 + A^2), and 1 for A/(K + A).
    """
    with np.errstate(all="ignore"):
        powers = np.log2([at_count(2 * value) / at_count(value) for value in _COUNTS_FOR_THE_ORDER])
    seen = powers[np.isfinite(powers)]
    return math.floor(seen.max() + _ROUNDING_OF_A_POWER) if seen.size else math.inf


def _with_falling_factorial(law: Expr, count: Expr, order: int) -> Expr:
    """The law times (A - 1)/A, (A - 2)/A and so on up to the order of the reaction in A."""
    exponent = law.as_powers_dict().get(count, ZERO)
    if exponent.is_Number and exponent >= order:  # every division by A cancels
        factors = [(count - taken) / count for taken in range(1, order)]
    else:
        factors = [Larger(count - taken, ZERO) / Larger(count, ONE) for taken in range(1, order)]
    return law * sp.Mul(*factors)
