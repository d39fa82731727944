"""A model as tables for people."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from sympy.printing.str import StrPrinter

from ghostsens.model.algebra import Expr
from ghostsens.model.network import Channel, Network
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.text import heading_html, notes_html, table_html


def model_tables(network: Network) -> dict[str, pd.DataFrame]:
    """The model as it is simulated: the tables "Species", "Parameters" and "Reactions", all of text."""
    names = names_in(network)
    counts = network.rounded(network.declared_state)  # other variables follow the species
    species = [
        (name, names.get(name, ""), f"{count:.15g}")
        for name, count in zip(network.species, counts, strict=False)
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
        "Species": pd.DataFrame(species, columns=["id", "name", "initial count"]),
        "Parameters": pd.DataFrame(parameters, columns=["id", "name", "value", "unit"]),
        "Reactions": pd.DataFrame(reactions, columns=["id", "equation", propensity_title]),
    }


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

    def _print_Mul(self, product: Any) -> str:
        factor, rest = product.as_coeff_Mul()
        if factor.is_Float and abs(float(factor)) == 1:
            return str(self._print(rest if factor > 0 else -rest))
        return str(super()._print_Mul(product))


def formula_text(expr: Expr, names: Mapping[str, str]) -> str:
    """An expression as a modeller would write it."""
    return str(_Printer(names).doprint(expr)).replace("**", "^")


def model_html(network: Network) -> str:
    """A model for a notebook, without empty tables or columns."""
    parts = [heading_html(network.name)]
    for table in model_tables(network).values():
        if len(table):
            filled_columns = table.ne("").any()
            parts.append(table_html(table.loc[:, filled_columns]))
    names = names_in(network)
    parts.append(notes_html(with_names(str(note), names) for note in network.notes))
    return "".join(parts)
