"""The user's formulas for what to observe."""

import re
from dataclasses import dataclass

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.model.algebra import Expr
from ghostsens.model.names import matches, resolve
from ghostsens.model.network import Network
from ghostsens.model.sbml.from_mathml import MathReader

# statistic: number of arguments
STATISTICS = {"var": 1, "sd": 1, "fano": 1, "cv": 1, "cov": 2}
_BUILT_IN = {"time", "pi", "exponentiale", "avogadro", "true", "false"}
_TOKEN = re.compile(
    r"""\[(?P<concentration>[^\[\]]+)\] | "(?P<quoted>[^"]+)"
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
    | (?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)?)(?P<call>\s*\()?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Observable:
    label: str  # as typed
    statistic: str  # "mean", or a key of STATISTICS
    arguments: tuple[Expr, ...]


def parse_observable(text: str, network: Network) -> Observable:
    where = f"the observable '{text[:80]}'"
    ids = [name for name in network.quantities if not name.startswith("[")]
    if matches(text.strip(), ids, network.display_names):
        name = resolve(text.strip(), ids, network.display_names, "species or value")
        return Observable(text, "mean", (network.quantities[name],))
    if len(text) > limits.FORMULA_CHARACTERS or "\0" in text:
        raise GhostsensError(f"{where.capitalize()} is too long, or is not text. Shorten it.")
    meanings: dict[str, Expr] = {}

    def placeholder(token: re.Match[str]) -> str:
        """Ids are swapped out before parsing, so that none is taken for a built-in such as Pi or Inf."""
        if token["concentration"]:
            species = resolve(
                token["concentration"].strip(), network.particles_per_unit, network.display_names, "species"
            )
            name = f"[{species}]"
        else:
            typed = token["quoted"] or token["name"]
            if not typed or token["call"] or (typed in _BUILT_IN and typed not in ids):
                return token[0]
            name = resolve(typed, ids, network.display_names, "species or value")
        key = f"v{len(meanings)}"
        meanings[key] = network.quantities[name]
        return f" {key} "

    formula = _TOKEN.sub(placeholder, text)
    tree = libsbml.parseL3Formula(formula) if formula.isascii() else None
    if tree is None:
        raise GhostsensError(f"Cannot read {where}. Write a formula such as R, R^2, U-V>5, [R] or var(R).")
    statistic, trees = "mean", [tree]
    if tree.getType() == libsbml.AST_FUNCTION and tree.getName() in STATISTICS:
        statistic, trees = tree.getName(), [tree.getChild(i) for i in range(tree.getNumChildren())]
        if len(trees) != STATISTICS[statistic]:
            raise GhostsensError(f"In {where}, {statistic}() takes {STATISTICS[statistic]} argument(s).")
    return Observable(text, statistic, tuple(MathReader().read(t, meanings.get, where) for t in trees))
