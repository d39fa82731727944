"""The command line: it parses, calls the public functions, and prints. Heavy imports wait until then."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import ghostsens as gs

from .errors import GhostsensError, listed
from .files import checked_output, write_atomically

Decorator = Callable[[Any], Any]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(f"'{text}' is not a number.") from None


def _one_number(_: Any, __: Any, text: str | None) -> float | None:
    return None if text is None else _number(text)


def _numbers(_: Any, __: Any, text: str | None) -> list[float] | None:
    return None if text is None else [_number(part) for part in text.split(",") if part.strip()]


def _assignments(_: Any, __: Any, texts: tuple[str, ...]) -> dict[str, float] | None:
    if any("=" not in text for text in texts):
        raise click.BadParameter("write it as ID=VALUE, such as k=2.5.")
    return {text.rpartition("=")[0].strip(): _number(text.rpartition("=")[2]) for text in texts} or None


def _all(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


option = click.option
_model = click.argument("model")
_parameter = option(
    "--parameter",
    "parameters",
    multiple=True,
    metavar="ID",
    help="A parameter, reaction.local or a reaction. Repeatable. Default: all.",
)
_observe = option(
    "--observe",
    multiple=True,
    metavar="EXPR",
    help="Such as R, R^2, U-V>5, [R] or var(R). Repeatable. Default: all species.",
)
_engine = option("--engine", type=click.Choice(["copasi", "native", "fsp"]), help="Default: copasi.")
_reading = _all(
    option(
        "--set",
        multiple=True,
        metavar="ID=VALUE",
        callback=_assignments,
        help="Change a parameter or an initial value. Repeatable.",
    ),
    option("--system-size", type=float, metavar="N", help="Particles per unit of substance."),
    option("--counts", is_flag=True, help="The amounts are particle counts, whatever their unit."),
    option(
        "--laws",
        type=click.Choice(["auto", "deterministic", "stochastic"]),
        help="Whether A*A means A*(A-1). Default: where the law needs it.",
    ),
    option("--one-way", multiple=True, metavar="REACTION", help="Cut its law off at zero. Repeatable."),
    option(
        "--two-way", multiple=True, metavar="REACTION", help="Its negative terms run backward. Repeatable."
    ),
)
_question = _all(
    _observe,
    _parameter,
    option("--plain", is_flag=True, help="The paper's estimators, with no variance reduction."),
    option("--distribution", metavar="EXPR", help="Also P(q) and dP(q)/dk for a whole-number q."),
    option("--gain", nargs=2, metavar="RESPONSE SIGNAL", help="Also dln RESPONSE / dln SIGNAL."),
    option("--mean-field", is_flag=True, help="Also the deterministic sensitivities."),
)
_simulation = _all(
    option("--hessian", is_flag=True, help="Also the second derivatives."),
    option("--fisher", is_flag=True, help="Also the Fisher information of the path."),
    option(
        "--reweight",
        multiple=True,
        metavar="ID=VALUE",
        callback=_assignments,
        help="Also the means at a nearby value. Repeatable.",
    ),
    _engine,
    option(
        "--algorithm", type=click.Choice(["direct", "gibson-bruck"]), help="COPASI's method. Default: direct."
    ),
    option(
        "--precision",
        type=float,
        metavar="P",
        help="Stop at errors of P times the largest df/dln k. Default: 0.05.",
    ),
    option("--max-seconds", type=float, metavar="S", help="Stop by then with what there is. Default: 60."),
    option(
        "--events", metavar="N", callback=_one_number, help="A fixed number of events instead, such as 1e7."
    ),
    option("--runs", metavar="N", callback=_one_number, help="A fixed number of runs instead."),
    option("--seed", type=int, metavar="N", help="With fixed work, it repeats a result."),
    option("--workers", type=int, metavar="N", help="Default: all cores."),
    option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster."),
    _reading,
)
_lag = _all(
    option("--lag", type=float, metavar="T", help="Default: chosen from the data."),
    option("--burn-in", type=float, metavar="T", help="Default: chosen from the data."),
)
_steady = _all(
    _lag,
    option("--lag-steps", metavar="N", callback=_one_number, help="The lag in firings instead."),
    option("--method", type=click.Choice(["time-average", "ensemble"]), help="Default: time-average."),
    option(
        "--preaverage/--no-preaverage",
        default=None,
        help="Replace waiting times by their means. Default: with --engine native.",
    ),
)
_output = _all(
    option(
        "--format",
        "form",
        type=click.Choice(["table", "csv", "json"]),
        help="Default: by the ending of --output, else table.",
    ),
    option("--table", metavar="NAME", help="Print a further table instead, such as correlation."),
    option("--output", metavar="FILE", help="Write there instead of to standard output."),
    option("--plot", metavar="FILE", help="Save a figure (.png, .pdf, .svg)."),
    option("--report", metavar="FILE.html", help="Save a self-contained report."),
)


def _times(required: bool, text: str) -> Decorator:
    return option("--times", required=required, metavar="T1,T2", callback=_numbers, help=text)


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        k: v
        for k, v in settings.items()
        if v is not None and v != () and (v is not False or k == "preaverage")
    }


def _deliver(compute: Callable[..., Any], inputs: tuple[str, ...], settings: dict[str, Any]) -> None:
    """Refuses bad destinations before the work, not after it."""
    form, name, output, plot, report = (
        settings.pop(key) for key in ("form", "table", "output", "plot", "report")
    )
    paths = [checked_output(path, inputs).resolve() for path in (output, plot, report) if path is not None]
    if len(set(paths)) < len(paths):
        raise GhostsensError("--output, --plot and --report name the same file. Give each its own.")
    if plot is not None and Path(plot).suffix.lower() not in (
        ".png",
        ".pdf",
        ".svg",
        ".jpg",
        ".jpeg",
        ".eps",
    ):
        raise GhostsensError(f"Cannot tell a picture format from '{plot}'. End it in .png, .pdf or .svg.")
    form = form or {".csv": "csv", ".json": "json"}.get(Path(output or "").suffix.lower(), "table")
    result = compute(**_given(settings))

    from .display import readable, result_text, table_text
    from .result import as_csv, as_json

    notes = list(result.notes)
    if name is not None and name not in result.tables:
        notes.append(
            f"There is no table '{name}', so the main one is shown. There are: "
            f"{listed(result.tables) or 'no others'}."
        )
    table = result.tables.get(name)
    if form == "table":
        text = (result_text(result) if table is None else table_text(readable(table, result.run))) + "\n"
    else:
        text = as_json(result) if form == "json" else as_csv(result.table if table is None else table)
    if output is None:
        click.echo(text, nl=False)
    else:
        write_atomically(output, text, result._inputs)
    for note in notes:
        click.echo(f"Note: {note}", err=True)
    if plot is not None:
        from .plots.style import picture

        write_atomically(plot, picture(result.plot, Path(plot).suffix.lower()[1:]), result._inputs)
    if report is not None:
        result.report(report)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(gs.__version__, prog_name="ghostsens")
def commands() -> None:
    """How a stochastic model depends on its parameters, with error bars, from one simulation.

    MODEL is an SBML, .cps or .omex file, or one of the examples constitutive_expression,
    stochastic_focusing and toggle_switch.
    """


@commands.command()
@_all(_model, _question, _steady, _simulation, _output)
def steady(model: str, **settings: Any) -> None:
    """Sensitivities in the steady state."""
    _deliver(lambda **given: gs.steady_state(model, **given), (model,), settings)


@commands.command()
@_all(_model, _times(True, "The times of interest."), _question, _simulation, _output)
def transient(model: str, **settings: Any) -> None:
    """Sensitivities at given times, from the initial state."""
    _deliver(lambda **given: gs.transient(model, **given), (model,), settings)


@commands.command()
@_model
@option("--vary", required=True, metavar="ID", help="What to change.")
@option("--values", required=True, metavar="V1,V2", callback=_numbers, help="Its values.")
@_all(_times(False, "Default: the steady state."), _question, _steady, _simulation, _output)
def sweep(model: str, **settings: Any) -> None:
    """One analysis for each of several values of a parameter."""
    _deliver(lambda **given: gs.sweep(model, **given), (model,), settings)


@commands.command()
@_model
@option("--output", required=True, metavar="FILE", help="The ghost model: .xml, or .cps ready to run.")
@_parameter
@option(
    "--duration",
    type=float,
    metavar="T",
    help="Set it up for transient results up to T. Default: steady state.",
)
@option("--intervals", type=int, metavar="N", help="Default: chosen from the model.")
@_reading
def ghost(model: str, output: str, **settings: Any) -> None:
    """Write a ghost model to run yourself."""
    checked_output(output, [model])
    ghost_model = gs.add_ghosts(model, **_given(settings))
    ghost_model.save(output)
    for note in ghost_model.notes:
        click.echo(f"Note: {note}", err=True)
    click.echo(ghost_model._next_steps(output))


@commands.command()
@click.argument("ghost_model")
@click.argument("exports", nargs=-1, required=True, metavar="EXPORT...")
@_all(_times(False, "Default: the steady state."), _question, _lag, _output)
def analyze(ghost_model: str, exports: tuple[str, ...], **settings: Any) -> None:
    """Sensitivities from time courses of a ghost model."""
    _deliver(lambda **given: gs.analyze(ghost_model, exports, **given), (ghost_model, *exports), settings)


@commands.command()
@click.argument("results", nargs=-1, required=True, metavar="RESULT.json...")
@_output
def merge(results: tuple[str, ...], **settings: Any) -> None:
    """Combine saved results that differ only in their seed."""
    _deliver(lambda: gs.merge(results), results, settings)


@commands.command()
@_all(_model, _times(False, "Default: the steady state."), _observe, _parameter, _engine, _reading)
def check(model: str, **settings: Any) -> None:
    """What would be done with a model, and what stands in the way."""
    click.echo(gs.check(model, **_given(settings)))


def main(words: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show must not cost the result
            stream.reconfigure(errors="replace")
    try:
        commands.main(words, prog_name="ghostsens")
    except GhostsensError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
