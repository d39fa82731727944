"""The command line: it parses, calls the public functions, and prints. Heavy imports wait until then.

The options come from the fields of the `Settings` classes, most of which are in core/settings.py.
"""

import errno
import logging
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import click

import ghostsens as gs
from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import checked_output
from ghostsens.core.options import Choice, Option, Settings, Switch
from ghostsens.core.settings import (
    SIZE_OPTIONS,
    Conditions,
    Fitting,
    Question,
    Reading,
    Simulation,
    Steady,
    Sweep,
    TimeCourse,
    Variation,
    Work,
)
from ghostsens.engine_table import EngineChoice
from ghostsens.output.delivery import Delivery

_REFUSED = 2  # the exit status, as click has it for a mistake in the command
_DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_HELP_WIDTH = 110
_ON_THE_START = ("start", "step")
_FROM_PATHS_ALONE = ("hessian", "fisher", "reweight")  # an export cannot give these
# `--help` lists these apart.
_RARE = {
    *("plain", "gain", "mean_field", *_FROM_PATHS_ALONE, "algorithm", "estimator", "events", "scheduler"),
    *("system_size", "counts", "laws", "one_way", "two_way", "step", "parameter_sets", "set_from"),
    *("starts", "design_times", "design_conditions", "format", "full", "verbose"),
    *(option.name for option in Steady.options()),
}


def _click_option(option: Option, required: bool) -> click.Option:
    kind = option.kind

    def parsed(context: click.Context, parameter: click.Parameter, typed: Any) -> Any:
        try:
            return None if typed in (None, ()) else kind.parsed(typed)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    flag = f"{option.flag}/{Switch.negated(option.flag)}" if isinstance(kind, Switch) else option.flag
    shape: dict[str, Any] = {"nargs": kind.word_count, "multiple": kind.repeatable, "required": required}
    if kind.word_count == 0:
        shape = {"is_flag": True, "default": None}
    if isinstance(kind, Choice):
        shape["type"] = click.Choice(kind.known)
    return click.Option(
        [flag, option.name], help=option.help, metavar=option.metavar or None, callback=parsed, **shape
    )


def _options(
    *groups: type[Settings],
    only: Collection[str] = (),
    without: Collection[str] = (),
    required: Collection[str] = (),
    **helps: str,
) -> list[click.Parameter]:
    """`helps` has the help of any option that means something else for this verb."""
    declared = [option for group in groups for option in group.options() if option.help]
    chosen = [each for each in declared if each.name not in without and (not only or each.name in only)]
    chosen = [replace(each, help=helps.get(each.name, each.help)) for each in chosen]
    return [_click_option(option, option.name in required) for option in chosen]


def _show_decisions(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    logger = logging.getLogger("ghostsens")
    handler = logging.StreamHandler()
    logger.addHandler(handler)
    context.call_on_close(partial(logger.removeHandler, handler))
    context.call_on_close(partial(logger.setLevel, logger.level))
    logger.setLevel(logging.INFO)


_MODEL: list[click.Parameter] = [click.Argument(["model"])]
_VERBOSE = click.Option(
    ["--verbose"],
    is_flag=True,
    expose_value=False,
    callback=_show_decisions,
    help="Show how the work is planned.",
)
_OUTPUT = [*_options(Delivery), _VERBOSE]
_SET_FROM: list[click.Parameter] = [
    click.Option(["--set-from"], metavar="FIT.json", help="Set the values that a saved fit has found.")
]


def _given(typed: dict[str, Any]) -> dict[str, Any]:
    """What was left out gets the default of the public function."""
    given = {name: value for name, value in typed.items() if value is not None}
    if path := given.pop("set_from", None):
        saved = gs.read_result(path)
        if not isinstance(saved, gs.Fit):
            raise GhostsensError(
                f"'{path}' holds no fit. Give --set-from a file from `fit --output FIT.json`."
            )
        given["set"] = saved.values | given.get("set", {})
        if not any(given.get(name) for name in SIZE_OPTIONS):  # the values hold only at the size of the fit
            given |= saved.run.get("size", {})
    return given


def _deliver(compute: Callable[..., Any], inputs: Iterable[str], typed: dict[str, Any]) -> None:
    given = _given(typed)
    delivery = Delivery.among(given)
    delivery.refuse_bad_destinations(
        [*inputs, *filter(None, [typed.get("set_from")])]
    )  # before the work, not after it
    for option in Delivery.options():
        given.pop(option.name, None)
    with interrupts.listening():
        result = compute(**given)
        interrupts.hold()
        delivery.deliver(result)


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """click lets the last of a repeated option count, without a word."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                click.echo(
                    f"Note: {option.opts[0]} is given {count} times, and only the last counts.", err=True
                )
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        records = {each.name: record for each in options if (record := each.get_help_record(ctx))}
        for title, is_rare in (("Options", False), ("Rarely needed", True)):
            if own := [record for name, record in records.items() if (name in _RARE) == is_rare]:
                with formatter.section(title):
                    formatter.write_dl(own)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": _HELP_WIDTH})
@click.version_option(gs.__version__, prog_name="ghostsens")
def commands() -> None:
    """How a stochastic model depends on its parameters, with error bars.

    Look at the runs with `simulate`, find what controls an outcome with `transient` or `steady`, do so over
    whole ranges with `sobol`, and fit counts in single cells with `fit`.

    MODEL is an SBML, .cps or .omex file, or one of the examples constitutive_expression,
    stochastic_focusing and toggle_switch.
    """


def _verb(*groups: list[click.Parameter]) -> Callable[[Callable[..., None]], click.Command]:
    return commands.command(cls=_Command, params=[parameter for group in groups for parameter in group])


@_verb(
    _MODEL,
    _options(Question, Steady, EngineChoice, Work, Reading, Conditions, without=["times", *_ON_THE_START]),
    _SET_FROM,
    _OUTPUT,
)
def steady(model: str, **typed: Any) -> None:
    """Sensitivities in the steady state."""
    _deliver(partial(gs.steady_state, model), [model], typed)


@_verb(
    _MODEL,
    _options(Question, EngineChoice, Work, Reading, Conditions, required=["times"]),
    _SET_FROM,
    _OUTPUT,
)
def transient(model: str, **typed: Any) -> None:
    """Sensitivities at given times, from the initial state."""
    _deliver(partial(gs.transient, model), [model], typed)


@_verb(
    _MODEL,
    _options(Sweep, Question, Steady, EngineChoice, Work, Reading, Conditions, required=["vary", "values"]),
    _SET_FROM,
    _OUTPUT,
)
def sweep(model: str, **typed: Any) -> None:
    """One analysis for each of several values of a parameter.

    Without --times, it is of the steady state. --max-seconds, --events and --runs are for each value.
    """
    _deliver(partial(gs.sweep, model), [model], typed)


@_verb(
    _MODEL,
    _options(
        Question,
        only=["times", "observe"],
        times="Such as 0:300:10. Default: until the rate equations have settled.",
        observe="Such as R, U-V, [R] or peak(R). Repeatable. Default: all species.",
    ),
    _options(
        Simulation,
        EngineChoice,
        without=["estimator"],
        engine="Default: the first of copasi, native and hybrid that is fast enough.",
    ),
    _options(
        Work,
        without=["precision", "events", "runs"],
        max_seconds="Stop by then with the runs that are complete.",
        seed="It repeats the runs.",
    ),
    _options(Reading, Conditions),
    _SET_FROM,
    _OUTPUT,
)
def simulate(model: str, **typed: Any) -> None:
    """The runs themselves, each of which is one cell."""
    _deliver(partial(gs.simulate, model), [model], typed)


@_verb(
    _MODEL,
    _options(
        Question, only=["times", "observe", "parameters"], times="Such as 10,50. Default: the steady state."
    ),
    _options(
        Variation,
        EngineChoice,
        Work,
        Reading,
        Conditions,
        without=["estimator"],
        precision="Stop once each index has this error. Default: 0.02.",
    ),
    _SET_FROM,
    _OUTPUT,
)
def sobol(model: str, **typed: Any) -> None:
    """Which parameters matter over their whole ranges: Sobol indices."""
    _deliver(partial(gs.sobol, model), [model], typed)


@_verb(
    [*_MODEL, click.Argument(["data"])],
    _options(
        Question,
        only=["observe", "parameters"],
        observe="Use only this column of counts. Repeatable.",
        parameters="One to fit. Repeatable.",
    ),
    _options(
        Fitting,
        EngineChoice,
        Work,
        Reading,
        without=["estimator", "algorithm", "precision", "events"],
        engine="Default: fsp, for the exact likelihood, if the model is small enough; else native or hybrid.",
        max_seconds="Stop by then with the best so far. Default: 300.",
        runs="In a fit by simulation, the cells to simulate for each of the last steps.",
        seed="It repeats the starts and any simulation.",
    ),
    _SET_FROM,
    _OUTPUT,
)
def fit(model: str, data: str, **typed: Any) -> None:
    """Fit parameters to counts in single cells.

    DATA is a CSV file or a workbook with one row for each cell. Its columns are time, the measured species,
    and any parameters that differ between conditions.
    """
    _deliver(partial(gs.fit, model, data), [model, data], typed)


@_verb(
    _MODEL,
    _options(Question, only=["parameters"]),
    _options(TimeCourse, Reading, without=[*_ON_THE_START, "cell_to_cell"]),
    _SET_FROM,
)
@click.option("--output", required=True, metavar="FILE", help="The ghost model: .xml, or .cps ready to run.")
def ghost(model: str, output: str, **typed: Any) -> None:
    """Write a ghost model to run yourself."""
    checked_output(output, [model])
    ghost_model = gs.add_ghosts(model, **_given(typed))
    ghost_model.save(output)
    for note in ghost_model.notes:
        click.echo(f"Note: {note}", err=True)
    click.echo(ghost_model.next_steps(output))


@_verb(_options(Question, without=_FROM_PATHS_ALONE), _options(Steady, only=["lag", "burn_in"]), _OUTPUT)
@click.argument("ghost_model")
@click.argument("exports", nargs=-1, required=True, metavar="EXPORT...")
def analyze(ghost_model: str, exports: tuple[str, ...], **typed: Any) -> None:
    """Sensitivities from time courses of a ghost model. Without --times, those of the steady state."""
    _deliver(partial(gs.analyze, ghost_model, exports), [ghost_model, *exports], typed)


@_verb(_options(Delivery))
@click.argument("results", nargs=-1, required=True, metavar="RESULT.json...")
def merge(results: tuple[str, ...], **typed: Any) -> None:
    """Combine saved results that differ only in their seed."""
    _deliver(partial(gs.merge, results), results, typed)


@_verb(
    _MODEL,
    _options(Question, EngineChoice, only=["times", "observe", "parameters", "engine"]),
    _options(Reading, without=_ON_THE_START),
    _SET_FROM,
    _options(Delivery, only=["full"]),
)
def check(model: str, full: bool | None, **typed: Any) -> None:
    """What would be done with a model, and what stands in the way. Without --times, in the steady state."""
    try:
        click.echo(gs.check(model, full=full or not sys.stdout.isatty(), **_given(typed)))
    except GhostsensError as error:
        for lists in getattr(error, "__notes__", ()):
            click.echo(lists)
        raise


def main(words: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show must not cost the result
            stream.reconfigure(errors="replace")
    try:
        commands.main(words, prog_name="ghostsens")
    except GhostsensError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(_REFUSED)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        way_out = " Free some space, or set TMPDIR to another disk." if error.errno in _DISK_IS_FULL else ""
        click.echo(f"Error: {error.strerror or error}{place}.{way_out}", err=True)
        sys.exit(_REFUSED)
