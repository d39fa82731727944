"""The n(n-1) rule: for 2 A -> ..., the deterministic law k*A*A becomes the propensity k*A*(A - 1).

See "Rate laws" in docs/models.md.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr, Larger, state_symbol, symbols_in, varies
from ghostsens.model.network import Channel, Network
from ghostsens.model.program import compile_program

# The search for a state in which a law is positive. More trials miss less, and take longer.
_TRIAL_STATES = 64
_COUNT_DECADES = (0, 6)  # the other counts go from one particle to a million
_TIME_DECADES = (-3, 6)  # the unit of time may be anything
_ROUNDING = 1e-9  # of the law's value with one more particle


def correct_for_repeats(written: Network, channel: Channel, laws: str) -> tuple[Channel, list[Note]]:
    """The channel under the n(n-1) rule, and warnings. The very same one comes back if it does not apply.

    Args:
        laws: "deterministic" always applies the rule, "stochastic" never, and "auto" where the law is
            positive with too few particles for one firing.
    """
    if laws == "stochastic":
        return channel, []
    law = channel.propensity
    warnings = []
    for name, order in channel.reactants:
        if not isinstance(order, int) or order < 2 or name not in written.species:
            continue
        count = state_symbol(name)
        if not _can_be_positive(law, count, order - 1, written.constants):
            if laws != "deterministic":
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
        channel = replace(channel, propensity=_with_falling_factorial(channel.propensity, count, order))
    return channel, warnings


def _can_be_positive(law: Expr, count: Expr, value: int, constants: Mapping[str, float]) -> bool:
    """Whether a law can be positive where one count has this value, tried on a spread of other states."""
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

    states[0] = value
    at_value = program(states, times)[0]
    states[0] = value + 1
    with_one_more = program(states, times)[0]
    return bool((at_value > _ROUNDING * np.abs(np.nan_to_num(with_one_more))).any())


def _with_falling_factorial(law: Expr, count: Expr, order: int) -> Expr:
    """The law times (A - 1)/A, (A - 2)/A and so on up to the order of the reaction in A."""
    exponent = law.as_powers_dict().get(count, ZERO)
    if exponent.is_Number and exponent >= order:  # every division by A cancels
        factors = [(count - taken) / count for taken in range(1, order)]
    else:
        factors = [Larger(count - taken, ZERO) / Larger(count, ONE) for taken in range(1, order)]
    return law * sp.Mul(*factors)
