"""The user's formulas for what to observe."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import libsbml

from ghostsens.core import limits
from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import QUOTED_INPUT, counted, suggest
from ghostsens.model.algebra import (
    TIME,
    ZERO,
    Condition,
    Expr,
    Floor,
    nodes_in,
    number,
    substitute,
    symbols_in_all,
)
from ghostsens.model.names import matches, resolve
from ghostsens.model.network import Channel, Network
from ghostsens.model.rewrites.lead_in import after_the_lead
from ghostsens.model.rewrites.paths import PATHS, with_a_path
from ghostsens.model.sbml.from_mathml import MathReader, calls_in, walk
from ghostsens.model.statistics import STATISTICS, Moment, Moments, moment_symbol

_EXTREMES = {
    libsbml.AST_FUNCTION_MAX: ("max", "peak", ">="),
    libsbml.AST_FUNCTION_MIN: ("min", "trough", "<="),
}
_BUILT_IN = {"time", "pi", "exponentiale", "avogadro", "true", "false"}
_ON_CYCLES = (
    "A frequency is written as cycles(X > 90, X < 10), with a high and a low level. The period is 1 over "
    "that, so its elasticities have the opposite sign."
)
# Numbers are matched too, so that the e5 of 1e5 is not taken for a name.
_TOKEN = re.compile(
    r"""\[(?P<concentration>[^\[\]]+)\] | "(?P<quoted>[^"]+)"
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
    | (?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)?)(?P<call>\s*\()?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Observable:
    """A formula of the means and covariances of some expressions of the state."""

    label: str  # as typed
    moments: tuple[Moment, ...]
    formula: Expr  # in the `moment_symbol` of each
    conditions: tuple[int, ...] = ()  # the moments that are the chance of a condition of `given`
    is_over_all_time: bool = False  # it is a path observable in a steady state

    @property
    def is_a_mean(self) -> bool:
        """Whether it has a value in each run, that of its one argument."""
        return self.formula == moment_symbol(0) and len(self.moments[0]) == 1

    @property
    def arguments(self) -> list[Expr]:
        return list(dict.fromkeys(expr for moment in self.moments for expr in moment))


def with_paths(network: Network, texts: Sequence[str], steady: bool) -> Network:
    """The network with the variables that the path observables in some formulas need."""
    for text in texts:
        reader = _Reader(text, network, steady)
        reader.observable()
        network = reader.network
    return network


def parse_observable(text: str, network: Network, steady: bool = False) -> Observable:
    """Reads an id, a display name or a formula. See docs/questions.md.

    If the formula has a path observable in it, the network must come from `with_paths`.
    """
    return _Reader(text, network, steady).observable()


class _Reader:
    """Reads one formula. Until the end, the time in it is the user's, which starts after any lead."""

    def __init__(self, text: str, network: Network, steady: bool) -> None:
        self.network = network
        self._text = text
        self._steady = steady
        self._where = f"the observable '{text[:QUOTED_INPUT]}'"
        self._meanings: dict[str, Expr] = {}  # of the placeholders v0, v1 and so on
        self._has_a_path = False
        self._moments = Moments()
        self._ids = network.quantity_ids

    def observable(self) -> Observable:
        typed = self._text.strip()
        if matches(typed, self._ids + self.network.reaction_ids, self.network.display_names):
            formula = self._moments.mean(self._meaning_of(typed))
        else:
            formula = self._formula()
        return Observable(
            label=self._text,
            moments=tuple(
                tuple(after_the_lead(self.network, x) for x in each) for each in self._moments.used
            ),
            formula=formula,
            conditions=tuple(self._moments.conditions),
            is_over_all_time=self._steady and self._has_a_path,
        )

    def _formula(self) -> Expr:
        """In the symbols of its moments."""
        if len(self._text) > limits.FORMULA_CHARACTERS or "\0" in self._text:
            raise GhostsensError(f"Cannot read {self._where}: it is too long, or is not text. Shorten it.")
        # Ids are swapped out before parsing, so that none is taken for a built-in such as Pi or Inf.
        try:
            formula = _TOKEN.sub(self._without_the_id, self._text)
        except GhostsensError as error:
            raise GhostsensError(f"{error}{self._on_unquoted_names()}") from None
        tree = libsbml.parseL3Formula(formula) if formula.isascii() else None
        if tree is None:
            raise GhostsensError(
                f"Cannot read {self._where}. Write a formula such as R, R^2, U-V>5, [R], var(R) or "
                "average(R)."
            )

        self._refuse_unknown_functions(tree)
        for call in calls_in(tree, PATHS):
            self._swap_out_a_path(call, is_alone=call is tree)
        statistics = calls_in(tree, STATISTICS)
        for call in statistics:
            self._swap_out(call, self._moments.statistic(call.getName(), self._arguments(call, STATISTICS)))
        formula = self._read(tree)
        return self._of_moments_alone(formula) if statistics else self._moments.mean(formula)

    def _of_moments_alone(self, formula: Expr) -> Expr:
        """A parameter or the time beside a statistic becomes its own mean, and so gets its slopes."""
        if counts := self.network.positions_in(formula):
            name = self.network.state[min(counts)]
            name = name if name in self.network.quantities else "X"
            raise GhostsensError(
                f"In {self._where}, a value of one run stands beside a statistic across runs. Write "
                f"mean({name}) for its mean, as in var({name})/mean({name})."
            )
        if nodes_in(formula, Condition, Floor):
            raise GhostsensError(
                f"In {self._where}, a statistic is compared or rounded, and that has no slope. Observe the "
                "statistic itself."
            )
        others = symbols_in_all([formula]).difference(map(moment_symbol, range(len(self._moments.used))))
        return substitute(formula, {each: self._moments.mean(each) for each in sorted(others, key=str)})

    def _on_unquoted_names(self) -> str:
        """Advice, if the text has a name in it that reads as a formula."""
        names = [name for name in self.network.display_names.values() if not name.isidentifier()]
        unquoted = [name for name in names if name in self._text and f'"{name}"' not in self._text]
        if not unquoted:
            return ""
        name = max(unquoted, key=len)
        quoted = self._text.replace(name, f'"{name}"')
        return f" Inside a formula, a name needs double quotes: --observe {shlex.quote(quoted)}"

    def _refuse_unknown_functions(self, tree: Any) -> None:
        """libSBML has types of their own for the functions of arithmetic."""
        known = [*STATISTICS, *PATHS]
        for node in walk(tree):
            if node.getType() in _EXTREMES and node.getNumChildren() < 2:
                name, along_a_run, comparison = _EXTREMES[node.getType()]
                raise GhostsensError(
                    f"In {self._where}, {name}() compares two or more values at one moment, as in {name}(X, "
                    f"Y). To look along a run, observe {along_a_run}(X). For the chance that a run gets to a "
                    f"level, observe reached(X {comparison} 10)."
                )
            if node.getType() == libsbml.AST_FUNCTION and node.getName() not in known:
                is_of_a_clock = node.getName().lower() in ("period", "frequency")
                way_out = _ON_CYCLES if is_of_a_clock else suggest(node.getName(), known)
                raise GhostsensError(
                    f"The function '{node.getName()}' in {self._where} is not supported. {way_out}"
                )

    def _arguments(self, call: Any, counts: Mapping[str, int]) -> list[Expr]:
        count = counts[call.getName()]
        if call.getNumChildren() != count:
            hint = f" {_ON_CYCLES}" if call.getName() == "cycles" else ""
            raise GhostsensError(
                f"In {self._where}, {call.getName()}() takes {counted(count, 'argument')}.{hint}"
            )
        return [self._read(call.getChild(index)) for index in range(count)]

    def _read(self, node: Any) -> Expr:
        if inner := calls_in(node, STATISTICS) + calls_in(node, PATHS):
            raise GhostsensError(
                f"In {self._where}, {inner[0].getName()}() cannot stand inside of that. A path observable "
                "goes around a formula of the state, and a statistic around those, as in "
                "var(average(2*X))."
            )
        return MathReader().read(node, self._meanings.get, self._where)

    def _swap_out_a_path(self, call: Any, is_alone: bool) -> None:
        """Turns the node into a placeholder. `is_alone` says that it is the whole formula."""
        kind = call.getName()
        arguments = self._arguments(call, PATHS)
        if self._steady:
            self._refuse_without_a_steady_state(kind, arguments, is_alone)
        self.network, value = with_a_path(self.network, kind, arguments, self._steady)
        self._has_a_path = True
        self._swap_out(call, value)

    def _swap_out(self, call: Any, value: Expr) -> None:
        while call.getNumChildren():
            call.removeChild(0)
        call.setType(libsbml.AST_NAME)
        call.setName(self._placeholder(value))

    def _refuse_without_a_steady_state(self, kind: str, arguments: Sequence[Expr], is_alone: bool) -> None:
        if kind not in ("average", "cycles") or TIME in symbols_in_all(arguments):
            raise GhostsensError(
                f"There is no steady state of {self._where}, since it depends on time. Use `transient`, "
                "perhaps with --start steady."
            )
        if not is_alone:
            hint = f" {_ON_CYCLES}" if kind == "cycles" else ""
            raise GhostsensError(
                f"In a steady state, {kind}() must be the whole of {self._where}. Observe it alone, or use "
                f"`transient --start steady`.{hint}"
            )

    def _without_the_id(self, token: re.Match[str]) -> str:
        """A placeholder for a token, unless that is a number, a function or a built-in constant."""
        network = self.network
        if token["concentration"]:
            typed = token["concentration"].strip()
            species = resolve(typed, network.particles_per_unit, network.display_names, "species")
            return f" {self._placeholder(network.quantities[f'[{species}]'])} "
        typed = token["quoted"] or token["name"]
        is_built_in = typed in _BUILT_IN and typed not in self._ids
        if not typed or token["call"] or is_built_in:
            return token[0]
        return f" {self._placeholder(self._meaning_of(typed))} "

    def _placeholder(self, meaning: Expr) -> str:
        key = f"v{len(self._meanings)}"
        self._meanings[key] = meaning
        return key

    def _meaning_of(self, typed: str) -> Expr:
        """A reaction often has the display name of a species or a parameter, and those go first."""
        network = self.network
        ids = self._ids
        if not matches(typed, ids, network.display_names):
            ids = ids + network.reaction_ids
        name = resolve(typed, ids, network.display_names, "species, value or reaction")
        if name in network.quantities:
            return network.quantities[name]
        own = [channel for channel in network.channels if channel.reaction == name and not channel.extra]
        forward = _firing_rate([channel for channel in own if not channel.backward])
        backward = _firing_rate([channel for channel in own if channel.backward])
        return substitute(forward - backward, {TIME: TIME + number(network.lead)})


def _firing_rate(channels: Sequence[Channel]) -> Expr:
    """Of one direction of a reaction. A firing whose fractions all round to no change has no channel."""
    rate = sum((channel.rate for channel in channels), ZERO)
    share = sum(channel.share for channel in channels)
    return rate / number(share) if 0 < share < 1 else rate
