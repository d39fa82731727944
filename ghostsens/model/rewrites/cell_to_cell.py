"""Values that differ from cell to cell. See "Cells that differ" in docs/questions.md."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.model import algebra as al
from ghostsens.model.algebra import Expr
from ghostsens.model.names import resolve
from ghostsens.model.network import Network
from ghostsens.model.rewrites.draws import with_draws
from ghostsens.model.twin import with_other_values


def with_cell_to_cell(network: Network, spreads: Mapping[str, float]) -> Network:
    """Each run draws a lognormal factor with the mean 1 for some values, given with their cv.

    The value itself stays a constant, so a sensitivity to it is one to the mean over the cells.
    """
    uniforms = []
    for typed, cv in spreads.items():
        name = _varying_id(network, typed)
        if not cv:
            continue
        uniforms.append(f"draw of {name}")
        variance = math.log1p(cv * cv)  # of the factor's log
        normal = al.Probit(al.state_symbol(uniforms[-1]))
        factor = al.Exp(al.number(math.sqrt(variance)) * normal - al.number(variance / 2))
        text = (
            f"'{name}' differs from cell to cell: each run draws it once, lognormally, with a cv of {cv:g}."
        )
        network = replace(_times(network, name, factor), notes=(*network.notes, Note(Topic.SET_VALUE, text)))
    return with_draws(network, uniforms)


def _varying_id(network: Network, typed: str) -> str:
    name = resolve(typed, network.quantity_ids, network.display_names, "value for --cell-to-cell")
    if name in network.in_stoichiometry:
        why = "it sets a stoichiometry"
    elif name in network.followed and name in network.state:
        why = "other initial values follow it"
    elif name not in network.constants and name not in network.state:
        why = "the model works it out from other values"
    else:
        return name
    raise GhostsensError(f"'{name}' cannot differ from cell to cell, since {why}. Name another value.")


def _times(network: Network, name: str, factor: Expr) -> Network:
    """`factor` is a formula of a uniform number, which only initial values may hold."""
    if name in network.state:
        starts = [
            each * factor if own == name else each
            for own, each in zip(network.state, network.start, strict=True)
        ]
        return replace(network, start=tuple(starts))

    value = al.constant_symbol(name)
    variable = f"factor on {name}"
    during_a_run = {value: value * al.state_symbol(variable)}
    network = replace(
        with_other_values(network, during_a_run),
        start=tuple(al.substitute(each, {value: value * factor}) for each in network.start),
        quantities={key: al.substitute(each, during_a_run) for key, each in network.quantities.items()},
    )
    return network.with_variables({variable: factor})
