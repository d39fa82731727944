"""The user's formulas for what to observe."""

import re
from dataclasses import dataclass

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.model.algebra import Expr
from ghostsens.model.lead_in import since
from ghostsens.model.names import matches, resolve
from ghostsens.model.network import Network
from ghostsens.model.sbml.from_mathml import MathReader

# The number of arguments that each statistic takes.
STATISTICS = {"var": 1, "sd": 1, "fano": 1, "cv": 1, "cov": 2}
_BUILT_IN = {"time", "pi", "exponentiale", "avogadro", "true", "false"}
_LONGEST_QUOTE = 80  # characters of a formula that a message repeats
# Numbers are matched too, so that the e5 of 1e5 is not taken for a name.
_TOKEN = re.compile(
    r"""\[(?P<concentration>[^\[\]]+)\] | "(?P<quoted>[^"]+)"
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
    | (?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)?)(?P<call>\s*\()?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Observable:
    """A statistic of one or two expressions of the state."""

    label: str  # as typed
    statistic: str  # "mean", or a key of STATISTICS
    arguments: tuple[Expr, ...]


def parse_observable(text: str, network: Network) -> Observable:
    """Reads an id, a display name or a formula. See "Names" in docs/models.md."""
    where = f"the observable '{text[:_LONGEST_QUOTE]}'"
    ids = network.quantity_ids
    if matches(text.strip(), ids, network.display_names):
        name = resolve(text.strip(), ids, network.display_names, "species or value")
        return Observable(
            label=text, statistic="mean", arguments=(since(network.lead, network.quantities[name]),)
        )
    if len(text) > limits.FORMULA_CHARACTERS or "\0" in text:
        raise GhostsensError(f"Cannot read {where}: it is too long, or is not text. Shorten it.")

    formula, meanings = _with_placeholders(text, ids, network)
    tree = libsbml.parseL3Formula(formula) if formula.isascii() else None
    if tree is None:
        raise GhostsensError(f"Cannot read {where}. Write a formula such as R, R^2, U-V>5, [R] or var(R).")
    if tree.getType() == libsbml.AST_FUNCTION and tree.getName() in STATISTICS:
        statistic = tree.getName()
        operands = [tree.getChild(index) for index in range(tree.getNumChildren())]
        if len(operands) != STATISTICS[statistic]:
            raise GhostsensError(f"In {where}, {statistic}() takes {STATISTICS[statistic]} argument(s).")
    else:
        statistic = "mean"
        operands = [tree]
    arguments = tuple(
        since(network.lead, MathReader().read(operand, meanings.get, where)) for operand in operands
    )
    return Observable(label=text, statistic=statistic, arguments=arguments)


def _with_placeholders(text: str, ids: list[str], network: Network) -> tuple[str, dict[str, Expr]]:
    """The formula with v0, v1 and so on for the model's quantities, and what each of these means.

    Ids are swapped out before parsing, so that none is taken for a built-in such as Pi or Inf.
    """
    meanings: dict[str, Expr] = {}

    def placeholder(token: re.Match[str]) -> str:
        quantity = _quantity_named(token, ids, network)
        if quantity is None:
            return token[0]
        key = f"v{len(meanings)}"
        meanings[key] = network.quantities[quantity]
        return f" {key} "

    formula = _TOKEN.sub(placeholder, text)
    return formula, meanings


def _quantity_named(token: re.Match[str], ids: list[str], network: Network) -> str | None:
    """The key in `network.quantities` for a token. None for a number, a function or a built-in constant."""
    if token["concentration"]:
        typed = token["concentration"].strip()
        species = resolve(typed, network.particles_per_unit, network.display_names, "species")
        return f"[{species}]"
    typed = token["quoted"] or token["name"]
    is_built_in = typed in _BUILT_IN and typed not in ids
    if not typed or token["call"] or is_built_in:
        return None
    return resolve(typed, ids, network.display_names, "species or value")
