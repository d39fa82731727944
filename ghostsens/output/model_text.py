"""A model as tables for people."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from sympy.printing.str import StrPrinter

from ghostsens.model.algebra import Expr
from ghostsens.model.network import Channel, Event, Network, Role
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.text import heading_html, notes_html, table_html

# Our own nodes, as SBML's formulas spell them.
_OPERATORS = {"Above": ">", "AtLeast": ">=", "Both": "&&", "Either": "||"}
_FUNCTIONS = {"Negation": "not", "Larger": "max", "Smaller": "min", "Magnitude": "abs", "Log": "ln"}


def model_tables(network: Network) -> dict[str, pd.DataFrame]:
    """The model as it is simulated, as tables of text by their titles."""
    names = names_in(network)
    counts = network.rounded(network.declared_state)
    species = []
    for position, name in enumerate(network.species):
        per_unit = network.particles_per_unit[name]
        amount = "" if per_unit == 1 else f"{network.declared_state[position] / per_unit:g}"
        species.append((name, names.get(name, ""), amount, f"{counts[position]:.15g}"))
    others = [
        (name, names.get(name, ""), f"{value:g}")
        for name, value in network.constants.items()
        if name not in network.parameters and name in network.quantities
    ]
    others += [
        (name, names.get(name, ""), f"{counts[position]:g} at first")
        for position, name in enumerate(network.state)
        if name in network.variables and name in network.quantities
    ]
    events = [
        (event.id, _when(event, names), _assignments(event, network, names))
        for event in network.events
        if event.role is Role.ORDINARY
    ]
    parameters = [
        (name, names.get(name, ""), f"{network.constants[name]:g}", network.units[name])
        for name in network.parameters
    ]
    reactions = [
        (channel.label, _equation(channel, names), formula_text(channel.propensity, names))
        for channel in network.channels
    ]
    propensity_title = f"propensity (particles per {network.time_unit or 'unit of time'})"
    return {
        "Species": pd.DataFrame(species, columns=["id", "name", "initial amount", "initial count"]),
        "Parameters": pd.DataFrame(parameters, columns=["id", "name", "value", "unit"]),
        "Compartments, fixed species and other values": pd.DataFrame(others, columns=["id", "name", "value"]),
        "Reactions": pd.DataFrame(reactions, columns=["id", "equation", propensity_title]),
        "SBML events": pd.DataFrame(events, columns=["id", "when", "sets"]),
    }


def filled_tables(network: Network) -> dict[str, pd.DataFrame]:
    """The same without empty tables or columns."""
    tables = model_tables(network)
    return {title: table.loc[:, table.ne("").any()] for title, table in tables.items() if len(table)}


def _when(event: Event, names: Mapping[str, str]) -> str:
    trigger = formula_text(event.trigger, names)
    return trigger if event.delay == 0 else f"{formula_text(event.delay, names)} after {trigger}"


def _assignments(event: Event, network: Network, names: Mapping[str, str]) -> str:
    return "; ".join(
        f"{_in_a_formula(network.state[position], names)} = {formula_text(value, names)}"
        for position, value in event.assignments
    )


def _in_a_formula(name: str, names: Mapping[str, str]) -> str:
    """A name that is not one word is in quotes, as in an observable. A local parameter keeps its id."""
    shown = name if "." in name else names.get(name, name)
    return shown if shown == name or shown.isidentifier() else f'"{shown}"'


def _equation(channel: Channel, names: Mapping[str, str]) -> str:
    """A channel as in 2 A + B -> C."""

    def side(references: Iterable[tuple[str, float]]) -> str:
        terms = [(count, _in_a_formula(name, names)) for name, count in references]
        return " + ".join(name if count == 1 else f"{count:g} {name}" for count, name in terms)

    return f"{side(channel.reactants)} -> {side(channel.products)}".strip()


class _Printer(StrPrinter):
    """sympy finds these methods by their names."""

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__()
        self._names = names

    def _print_Symbol(self, symbol: Any) -> str:
        return _in_a_formula(symbol.name.lstrip("#@"), self._names)  # the marks tell kinds of symbols apart

    def _print_Float(self, number: Any) -> str:
        return f"{float(number):.10g}"

    def _print_Function(self, node: Any) -> str:
        args = [self._print(arg) for arg in node.args]
        kind = type(node).__name__
        if kind in _OPERATORS:
            return f"({args[0]} {_OPERATORS[kind]} {args[1]})"
        if kind == "Choose":
            return f"piecewise({args[1]}, {args[0]}, {args[2]})"
        return f"{_FUNCTIONS.get(kind, kind.lower())}({', '.join(args)})"

    def _print_Mul(self, product: Any) -> str:
        factor, rest = product.as_coeff_Mul()
        if factor.is_Float and abs(float(factor)) == 1:
            return str(self._print(rest if factor > 0 else -rest))
        return str(super()._print_Mul(product))


def formula_text(expr: Expr, names: Mapping[str, str]) -> str:
    """An expression as a modeller would write it."""
    return str(_Printer(names).doprint(expr)).replace("**", "^")


def model_html(network: Network) -> str:
    """A model for a notebook."""
    parts = [heading_html(network.name)]
    parts += map(table_html, filled_tables(network).values())
    names = names_in(network)
    parts.append(notes_html(with_names(str(note), names) for note in network.notes))
    return "".join(parts)
