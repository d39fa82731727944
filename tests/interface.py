"""Describes all that users can rely on in whichever ghostsens is importable. To record a release:

    PYTHONPATH=FOLDER_OF_THE_RELEASE python tests/interface.py > tests/formats/interface-N.json

So this module may use nothing that a release does not have.
"""

import inspect
import json

import click
from exporting import roadrunner_runs
from sbml_builder import birth_death

import ghostsens as gs
from ghostsens.cli import commands

# Users call these without naming them: by printing, and in a notebook.
IMPLICIT_METHODS = ("__repr__", "_repr_html_")


def arguments_of(function):
    """For each argument its kind, its default, and its place if it can be given by position."""
    arguments = {}
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        words = [argument.kind.description]
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            words.append(f"place {place}")
        if argument.default is not argument.empty:
            words.append(f"default {argument.default!r}")
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            words.append("required")
        arguments[argument.name] = ", ".join(words)
    return arguments


def functions_of(module):
    members = {name: getattr(module, name) for name in module.__all__}
    return {name: arguments_of(member) for name, member in members.items() if inspect.isfunction(member)}


def members_of(instance):
    members = {}
    for name in dir(instance):
        if name.startswith("_") and name not in IMPLICIT_METHODS:
            continue
        member = getattr(instance, name)
        if inspect.ismethod(member):
            members[name] = arguments_of(member)
        elif not name.startswith("_"):
            members[name] = f"attribute, {type(member).__name__}"
    return members


def flags_of(command):
    """For each flag or argument, how it is typed."""
    flags = {}
    places = iter(range(len(command.params)))
    for parameter in command.params:
        is_switch = getattr(parameter, "is_flag", False)
        shape = {"words": 0 if is_switch else parameter.nargs, "repeatable": parameter.multiple}
        shape["use"] = "required" if parameter.required else "optional"
        if isinstance(parameter.type, click.Choice):
            shape["choices"] = sorted(parameter.type.choices)
        if isinstance(parameter, click.Argument):
            flags[f"argument {next(places)}"] = shape
        else:
            flags |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], shape)
    return flags


def results():
    """One of each kind. Between them they have every table and every key of `run`."""
    model = gs.load(birth_death())
    ghost = gs.add_ghosts(model)
    seeded = {"seed": 1, "workers": 1}
    extras = {"distribution": "X", "gain": ("X^2", "X"), "mean_field": True}
    from_paths = {"hessian": True, "fisher": True, "reweight": {"k": 8.1}}
    steady = [
        gs.steady_state(model, events=1e5, seed=seed, workers=1, **extras, **from_paths) for seed in (1, 2)
    ]
    transient = [
        gs.transient(model, 1, runs=600, seed=seed, workers=1, **extras, **from_paths) for seed in (1, 2)
    ]
    return {
        "steady": steady[0],
        "steady, native": gs.steady_state(model, engine="native", events=1e5, **seeded),
        "steady, ensemble": gs.steady_state(model, method="ensemble", runs=600, **seeded),
        "steady, lag in firings": gs.steady_state(model, lag_steps=150, events=1e5, **seeded),
        "steady, plain": gs.steady_state(model, plain=True, events=1e5, **seeded),
        "steady, moment equations": gs.steady_state(model, engine="fsp"),
        "steady, projection": gs.steady_state(model, engine="fsp", **extras),
        "steady, export": gs.analyze(ghost, roadrunner_runs(ghost.sbml, 750, 3000), **extras),
        "steady, merged": gs.merge(steady),
        "steady, swept": gs.sweep(model, "k", [4, 8], events=3e4, **seeded),
        "transient": transient[0],
        "transient, native": gs.transient(model, 1, engine="native", runs=600, **seeded),
        "transient, moment equations": gs.transient(model, 1, engine="fsp"),
        "transient, projection": gs.transient(model, 1, engine="fsp", **extras),
        "transient, export": gs.analyze(ghost, roadrunner_runs(ghost.sbml, 1, 20, 600), times=1, **extras),
        "transient, merged": gs.merge(transient),
        "transient, swept": gs.sweep(model, "k", [4, 8], times=1, runs=100, **seeded),
    }


def contents_of(result):
    return {
        "table": list(result.table.columns),
        "tables": {name: list(table.columns) for name, table in result.tables.items()},
        "run": sorted(result.run),
    }


def interface():
    examples = results()
    instances = [gs.load(birth_death()), gs.add_ghosts(birth_death()), examples["steady"]]
    return {
        "names": sorted(gs.__all__),
        "functions": functions_of(gs),
        "classes": {type(instance).__name__: members_of(instance) for instance in instances},
        "bases of GhostsensError": [base.__name__ for base in gs.GhostsensError.__mro__[1:]],
        "plots": functions_of(gs.plots),
        "commands": {"": flags_of(commands)}
        | {name: flags_of(each) for name, each in commands.commands.items()},
        "results": {name: contents_of(result) for name, result in examples.items()},
    }


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
