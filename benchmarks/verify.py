"""How often the 95% interval of an `ok` row covers the exact value, with automatic lag and stopping.

    python benchmarks/verify.py [--engine native] [--seeds 200] [--seconds 150] [--only TEXT] [--skip N]

Exact values come from the fsp engine or from formulas. Rows that an estimator gets exactly are not counted.
A slow case stops after --seconds, with fewer seeds, but has at least 40. With 200 rows, chance alone puts a
true 95% outside the range once in 30 lines. So a line that is outside gets more seeds, up to 1,000 or ten
times the time, and is judged on all of them.
The exit status is 1 if a coverage is outside 92 to 98%, if a run that is too short gives wrong rows as ok,
or if the control, whose weight is 3% too large, goes unnoticed.
"""

import argparse
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from joblib import Parallel, delayed

import ghostsens as gs
from ghostsens.model import weights

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
import sbml_builder as built  # noqa: E402
from exporting import roadrunner_runs  # noqa: E402
from support import question as asked  # noqa: E402

MODELS = {
    "saturation": TESTS / "models/nanomolar.xml",
    "dimer": TESTS / "models/dimer_combinatorial.xml",
    "binding": TESTS / "models/reversible_binding.xml",
    "trigger": TESTS / "models/trigger_at_zero.xml",
    "birth and death": built.birth_death(),
    "bistable": built.SWITCH,
    "leak": built.LEAK,
    "slow driver": built.SLOW_DRIVER,
    "oscillator": built.ROTOR,
    "queue": built.QUEUE,
    "dose": TESTS / "models/reach/bolus.xml",
    "event time": TESTS / "models/reach/event_time.xml",
    "conserved total": TESTS / "models/reach/conserved_total.xml",
    "rate of 0": TESTS / "models/reach/zero_rate.xml",
    "paths": TESTS / "models/reach/paths.xml",
    "fixed lifetime": built.FIXED_LIFETIME,
    "running out": built.sbml(
        ["make: -> A; 4", "use: A -> ; k", "decay: A -> ; g*A"], {"A": 3}, {"k": 1, "g": 1}
    ),
    "dividing cell": built.DIVIDING,
    "start in the steady state": TESTS / "models/kinds/start_in_steady_state.cps",
    **{path.stem.replace("_", " "): path for path in TESTS.glob("models/kinds/*.xml")},
    "focusing": "stochastic_focusing",
    "toggle switch": "toggle_switch",
}


@dataclass(frozen=True)
class Case:
    estimator: str
    model: str
    options: dict = field(default_factory=dict)
    table: str = "main"
    expect: str = "coverage"  # or "doubt", or "failure"
    engines: tuple = ("copasi", "native")


KINDS = pd.read_csv(TESTS / "models/kinds/expected.csv")
# For models that the fsp engine does not take.
BY_HAND = {"fixed lifetime": {"k": 1, "D": 2}, "dividing cell": {"k": 1.5, "T": 12}}
NATIVE = ("native",)


def known_rows(model):
    return KINDS[KINDS.file == getattr(MODELS[model], "name", None)]


def kind(estimator, model, engines=("copasi", "native")):
    """The question for which a model of tests/models/kinds has exact values."""
    return Case(estimator, model, asked(known_rows(model)) | {"precision": 0.12}, engines=engines)


RARE = {"observe": "X>=17", "precision": 0.2}
SLOW = {"observe": "X", "precision": 0.2}
PAIRS = {"estimator": "pairs", "precision": 0.1}
PEAKS_AND_CONDITIONS = {
    "path: peak": "peak(X)",
    "path: time of a peak": "peak_time(X)",
    "a condition": "given(X, peak(X) >= 5)",
    "a correlation": "corr(X, peak(X))",
    "a formula of statistics": "cv(X)^2",
}
PATHS = {
    "average": "average(X)",
    "reached": "reached(X >= 14)",
    "wait": "wait(X >= 14)",
    "cycles": "cycles(X >= 10, X <= 7)",
    "rate of a reaction": "lost",
    "variance of an average": "var(average(X))",
}
CASES = [
    Case("steady", "saturation"),
    Case("steady", "focusing", {"observe": "R"}, engines=("native",)),
    Case("steady", "bistable", {"precision": 0.1}),
    Case("steady", "toggle switch", {"precision": 0.2}, engines=("native",)),
    Case("steady, rare event", "birth and death", RARE),
    Case("steady, reaction that hardly fires", "leak"),
    Case("steady", "slow driver", SLOW),
    Case("steady, plain", "binding", {"plain": True, "precision": 0.1}),
    Case("steady, plain", "bistable", {"plain": True, "precision": 0.3}),
    Case("steady, ensemble", "binding", {"method": "ensemble"}),
    Case("steady, pre-averaged", "saturation", {"preaverage": True}, engines=("copasi",)),
    Case("steady, exact times", "saturation", {"preaverage": False}, engines=("native",)),
    Case("steady, variance and Fano factor", "dimer", {"observe": ["var(P2)", "fano(P2)"], "precision": 0.1}),
    Case("steady, distribution", "binding", {"distribution": "C"}, "distribution"),
    Case("steady, Hessian", "binding", {"observe": "C", "hessian": True}, "hessian"),
    Case("transient", "dimer", {"times": [10, 50], "observe": "P2"}),
    Case("transient", "bistable", {"times": [2, 10], "precision": 0.2}),
    Case("transient, with an event", "trigger", {"times": 6, "parameters": ["k", "g", "h"]}),
    Case("transient, rare event", "birth and death", RARE | {"times": 3}),
    Case("transient, reaction that hardly fires", "leak", {"times": 4}),
    Case("transient, plain", "saturation", {"times": [0.3, 1], "plain": True, "precision": 0.1}),
    Case("transient, Hessian", "saturation", {"times": 1, "hessian": True, "precision": 0.02}, "hessian"),
    Case("transient, reweighted", "binding", {"times": [0.3, 1], "reweight": {"kon": 0.11}}, "reweighted"),
    Case("transient", "oscillator", {"times": 8, "observe": "A", "precision": 0.1}),
    Case("steady", "queue", {"precision": 0.1}),
    Case("pairs, transient", "oscillator", PAIRS | {"times": 8, "observe": "A"}),
    Case("pairs, transient", "bistable", PAIRS | {"times": [2, 10], "precision": 0.2}),
    Case("pairs, transient, variance", "dimer", PAIRS | {"times": 50, "observe": "var(P2)"}),
    Case("pairs, transient, rare event", "birth and death", PAIRS | RARE | {"times": 3}, engines=NATIVE),
    Case("pairs, steady", "queue", PAIRS),
    Case("pairs, steady", "bistable", PAIRS),
    Case("pairs, steady", "slow driver", PAIRS | SLOW, engines=("native",)),
    Case("pairs of its own", "dose", {"times": 2, "parameters": "dose", "precision": 0.1}),
    Case("pairs of its own", "event time", {"times": 2, "parameters": "t0", "precision": 0.1}),
    Case("pairs of its own", "conserved total", {"observe": "C", "parameters": "N", "precision": 0.1}),
    Case(
        "pairs of its own", "rate of 0", {"times": 4, "observe": "X", "parameters": "leak", "precision": 0.1}
    ),
    *(kind("rate rule", name, NATIVE) for name in ("growing volume", "continuous feedback")),
    Case("rate rule, steady", "continuous protein", {"observe": "P", "precision": 0.1}, engines=NATIVE),
    kind("delay", "delayed event"),
    Case(
        "delay, steady",
        "fixed lifetime",
        {"observe": "X", "parameters": ["k", "D"], "precision": 0.15},
        engines=NATIVE,
    ),
    *(kind("draw", name) for name in ("random start", "extrinsic noise")),
    Case("draw", "division", {"times": 2, "observe": "X", "parameters": ["g", "share"]}),
    kind("fraction", "fractional yield"),
    kind("cycle", "periodic drive", NATIVE),
    Case(
        "cycle",
        "dividing cell",
        {"observe": "X", "parameters": ["k", "T"], "precision": 0.15},
        engines=NATIVE,
    ),
    kind("steady start", "start in the steady state"),
    Case("guarded law", "running out", {"times": 4}),
    *(
        Case(f"path: {name}", "paths", {"times": 3, "observe": observable, "precision": 0.1})
        for name, observable in PATHS.items()
    ),
    *(
        Case(name, "birth and death", {"times": 1, "observe": observable, "precision": 0.1})
        for name, observable in PEAKS_AND_CONDITIONS.items()
    ),
    Case("path: cycles, steady", "paths", {"observe": PATHS["cycles"], "precision": 0.1}),
    Case("basico", "dimer", {"times": 50, "observe": "P2", "runs": 600}, engines=("basico",)),
    Case("export, steady", "binding", {"observe": "C"}, "export", engines=("copasi",)),
    Case("export, transient", "dimer", {"times": 50, "observe": "P2"}, "export", engines=("copasi",)),
    Case("too short", "slow driver", {"observe": "X", "events": 20_000}, expect="doubt"),
    Case("too short", "toggle switch", {"events": 100_000}, expect="doubt"),
    Case(
        "too short, rare event",
        "birth and death",
        {"observe": "X>=17", "times": 3, "runs": 2000},
        expect="doubt",
    ),
    Case(
        "control: a biased weight",
        "dimer",
        {"times": 50, "observe": "P2", "estimator": "reweighting"},
        expect="failure",
    ),
]
SEEDS_AT_A_TIME = 20
FEWEST_SEEDS = 40
MOST_SEEDS = 1000
LONGER = 10
MORE_SEEDS = 100  # at a time, for a line that is outside the range
QUESTION = ("observe", "parameters", "distribution", "times")


@cache
def model_of(name):
    return gs.load(MODELS[name])


def analyse(model, **options):
    return (gs.transient if "times" in options else gs.steady_state)(model, **options)


def exact_values(case):
    """A table like the one that is scored, with the column `exact`."""
    if case.model in BY_HAND:
        return pd.DataFrame(BY_HAND[case.model].items(), columns=["parameter", "exact"])
    if len(known := known_rows(case.model)):
        return (
            known[["observable", "parameter", "time"]].assign(exact=known.sensitivity).astype({"time": float})
        )
    model, question = model_of(case.model), {k: v for k, v in case.options.items() if k in QUESTION}
    if case.table == "reweighted":
        table = analyse(model, engine="fsp", set=case.options["reweight"], **question).table
        return table.drop_duplicates(["observable", "time"])[["observable", "time"]].assign(
            exact=table["mean"]
        )
    result = analyse(model, engine="fsp", **question)
    table = result.tables.get(case.table, result.table)
    keys = [key for key in ("observable", "parameter", "time", "q") if key in table]
    if case.table != "hessian":
        return table[keys].assign(exact=table.sensitivity)
    parts = []
    for name, value in model.parameters.items():
        up, down = (
            analyse(model, engine="fsp", set={name: value * f}, **question).table for f in (1.001, 0.999)
        )
        parts.append(
            table[keys].assign(
                other_parameter=name, exact=(up.sensitivity - down.sensitivity) / (0.002 * value)
            )
        )
    return pd.concat(parts)


def one_seed(case, engine, seed):
    model, score = model_of(case.model), weights.score

    def biased(*args):
        return {term: 1.03 * factor for term, factor in score(*args).items()}

    if case.table == "export":
        ghost = gs.add_ghosts(model)
        course = (50, 25, 200) if "times" in case.options else (3000, 15_000, 1)
        result = gs.analyze(ghost, roadrunner_runs(ghost.sbml, *course, seed=seed), **case.options)
    else:
        with patch.object(weights, "score", biased) if case.expect == "failure" else nullcontext():
            result = analyse(model, engine=engine, seed=seed, workers=1, **case.options)
    column = {"hessian": "hessian", "reweighted": "mean"}.get(case.table, "sensitivity")
    return result.tables.get(case.table, result.table).rename(columns={column: "estimate"}).assign(seed=seed)


def verdict(case, rows):
    scale = rows["value"].replace(0, 1) if "value" in rows else 1
    largest = (rows.exact * scale).abs().groupby([rows.observable, rows.time]).transform("max")
    rows = rows[
        ~(
            (rows.stderr * scale <= 2e-6 * largest)
            & (rows.status == "ok")
            & ((rows.estimate - rows.exact).abs() < 3 * rows.stderr)
        )
    ]
    ok = rows[rows.status == "ok"]
    z = (ok.estimate - ok.exact).abs() / ok.stderr
    coverage, wild = (z <= 1.96).mean(), (z > 4.5).sum()
    good = {
        "coverage": 0.92 <= coverage <= 0.98,
        "doubt": len(ok) <= 0.05 * len(rows) and wild == 0,
        "failure": coverage < 0.92,
    }[case.expect]
    shown = f"{coverage:.1%}" if len(ok) else "-"
    outcome = "FAIL" if not good else "caught" if case.expect == "failure" else "pass"
    return (
        good,
        f"| {case.estimator} | {case.model} | {len(ok)} of {len(rows)} | {shown} | {wild} | {outcome} |",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--engine", default="copasi")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument(
        "--only",
        nargs="+",
        default=[""],
        help="Only the cases with one of these in their estimator or model.",
    )
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--skip", type=int, default=0, help="Leave out so many cases, to go on with a run.")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    print("| estimator | model | rows ok | covered | beyond 4.5 errors | | seeds |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    cases = [case for case in CASES if args.engine in case.engines]
    cases = [case for case in cases if any(text in f"{case.estimator}: {case.model}" for text in args.only)]
    outcomes = []
    with Parallel(n_jobs=args.jobs) as parallel:
        for case in cases[args.skip :]:
            began = time.time()
            exact = exact_values(case)
            run = partial(delayed(one_seed), case, args.engine)
            tables = []
            while len(tables) < args.seeds:
                if len(tables) >= FEWEST_SEEDS and time.time() - began > args.seconds:
                    break
                tables += parallel(
                    map(run, range(len(tables), min(len(tables) + SEEDS_AT_A_TIME, args.seeds)))
                )
            good, line = verdict(case, pd.concat(tables).merge(exact))
            deadline = began + LONGER * max(args.seconds, time.time() - began)
            while not good and case.expect == "coverage" and len(tables) < MOST_SEEDS:
                if time.time() > deadline:
                    break
                tables += parallel(map(run, range(len(tables), min(len(tables) + MORE_SEEDS, MOST_SEEDS))))
                good, line = verdict(case, pd.concat(tables).merge(exact))
            outcomes.append(good)
            print(f"{line} {len(tables)} | {time.time() - began:.0f} s", flush=True)
    return 0 if outcomes and all(outcomes) else 1


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    from verify import main as importable_main  # so that workers can find its functions

    sys.exit(importable_main())
