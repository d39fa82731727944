"""Looks for `ok` rows that are wrong, on models that were made to mislead and on random ones.

    python benchmarks/honesty.py traps [--seeds 40] [--only TEXT]
    python benchmarks/honesty.py biased [--seeds 20] [--only TEXT]
    python benchmarks/honesty.py networks [--first 0] [--count 400] [--estimator pairs] [--table gain]
    python benchmarks/honesty.py shrinking

`traps` runs each model of tests/models/traps on both sampling engines. It fails if an ok row is beyond 5
errors, or if a row is ok in no more than half of the seeds, apart from the models that may decline.

`biased` does the same for tests/models/biased, at two precisions, with parameters together and alone.

`networks` compares random questions with their exact answers, in COPASI and natively by turns, and at two
precisions. Those that the exact engine cannot solve in time are passed over. It fails unless, in every table,
93 to 98% of the ok rows are covered, at most 1 in 2,000 is beyond 5 errors, and at least 85% of rows are ok.
Only some 30 networks have a given further table, and their rows go together, so chance alone often puts
one outside. Such a table is judged anew on the first 120 networks that have it, as with --table.

`shrinking` fails unless 100 times the work makes every error at least 4 times smaller, and each sensitivity
of 50 merged jobs has at most 1.5 times the error that one job of their size gives it. For a control variate
and for means, that ratio is only shown: a large job fits a better control variate, and takes smaller steps.

Each run has one core and --max-seconds (default 5).
"""

import argparse
import sys
from contextlib import suppress
from itertools import count, islice, product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ghostsens as gs

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
import wider_networks  # noqa: E402
from sbml_builder import LEAK, ROTOR, birth_death  # noqa: E402
from scipy.stats import poisson  # noqa: E402

ENGINES = ("copasi", "native")
MAY_DECLINE = {"rare_trigger", "rare_mutant", "lasting_dose", "overflow", "early_variance"}
MAY_DECLINE |= {"rare_escape", "fade_out", "hessian_rare", "rare_path_term"}
FOR_ONE_TABLE = 120  # networks
WILD = 5  # standard errors
COVERED = 1.96
BIASED = TESTS / "models/biased"


def analyse(model, **options):
    return (gs.transient if "times" in options else gs.steady_state)(model, workers=1, **options)


def known_questions(folder):
    """From expected.csv: the file, what to ask, and the exact tables."""
    table = pd.read_csv(folder / "expected.csv").fillna({"options": ""})
    for (name, time, flags), rows in table.groupby(["file", "time", "options"], sort=False):
        asked = {"observe": list(rows.observable.unique()), "parameters": list(rows.parameter.unique())}
        asked |= {} if np.isinf(time) else {"times": time}
        asked |= {"--engine fsp": {"engine": "fsp"}, "--start steady": {"start": "steady"}, "": {}}[flags]
        # The exact values have seven digits.
        yield folder / name, asked, {"main": rows.assign(stderr=5e-7 * rows.sensitivity.abs(), status="ok")}


def biased_questions():
    exact = {"observable": "X", "time": np.inf, "stderr": 0.0, "status": "ok"}
    q = np.arange(800, 1200)
    by_ln_k = poisson.pmf(q, 1000) * (q - 1000)
    bins = [{"parameter": "k", "sensitivity": by_ln_k / 1000}, {"parameter": "g", "sensitivity": -by_ln_k}]
    bins = pd.concat([pd.DataFrame(exact | each | {"q": q}) for each in bins])
    rare = wider_networks.Question("", BIASED / "hessian_rare.xml", {"times": 1, "hessian": True})
    for path, asked, tables in [
        *known_questions(BIASED),
        (
            BIASED / "distribution_big.xml",
            {"distribution": "X", "parameters": ["k", "g"]},
            {"distribution": bins},
        ),
        (rare.sbml, rare.asked | {"parameters": ["k", "g", "u"]}, rare.exact_tables(60)),
    ]:
        for parameters in [asked["parameters"], *asked["parameters"]]:
            for precision in (0.05, 0.01):
                yield path, asked | {"parameters": parameters, "precision": precision}, tables


def one_trap(path, asked, exact, engine, seed, seconds):
    options = {"engine": engine, "seed": seed, "max_seconds": seconds} | asked
    if "engine" in asked:
        del options["max_seconds"]
    rows = next(iter(exact.values())).assign(status="no answer", z=np.nan)
    with suppress(gs.GhostsensError):
        result = analyse(path, **options)
        if exact.keys() & {"main", *result.tables}:
            rows = wider_networks.compared(result, exact)
    return rows.assign(model=path.stem, engine=options["engine"], seed=seed)


def on_known_models(questions, options, parallel):
    print("| model | engine | rows ok | covered | largest miss, in errors |\n| --- | --- | --- | --- | --- |")
    by_model = {}
    for path, asked, exact in questions:
        if any(text in path.name for text in options.only):
            for engine in [asked["engine"]] if "engine" in asked else options.engines:
                by_model.setdefault((path.stem, engine), []).append((path, asked, exact, engine))
    good = True
    found = []
    for (model, engine), jobs in by_model.items():
        seeds = range(options.first, options.first + (1 if engine == "fsp" else options.seeds))
        run = delayed(one_trap)
        rows = pd.concat(parallel(run(*job, seed, options.max_seconds) for job, seed in product(jobs, seeds)))
        found.append(rows)
        ok = rows[rows.status == "ok"]
        least_ok = (rows.status == "ok").groupby([rows.observable, rows.parameter]).mean().min()
        good &= not (ok.z > WILD).any() and (least_ok > 0.5 or model in MAY_DECLINE)
        figures = f"{(ok.z <= COVERED).mean():.0%} | {ok.z.max():.1f}" if len(ok) else "- | -"
        print(f"| {model} | {engine} | {len(ok)} of {len(rows)} | {figures} |", flush=True)
    if options.output:
        pd.concat(found).to_csv(options.output, index=False)
    return good


def traps(options, parallel):
    return on_known_models(known_questions(TESTS / "models/traps"), options, parallel)


def biased(options, parallel):
    return on_known_models(biased_questions(), options, parallel)


def one_network(seed, options):
    question = wider_networks.question(seed)
    try:
        exact = question.exact_tables(options.max_seconds)
    except gs.GhostsensError:
        return None
    engine = options.engines[seed % len(options.engines)]
    estimator = "auto" if question.asked.get("hessian") else options.estimator
    parts = []
    for index, precision in enumerate(wider_networks.PRECISIONS):
        work = {"seed": 2 * seed + index, "precision": precision, "max_seconds": options.max_seconds}
        try:
            result = question.solve(engine=engine, estimator=estimator, workers=1, **work)
        except gs.GhostsensError as error:
            print(f"{seed}, {question.kind}, is refused: {error}", flush=True)
            return None
        parts.append(wider_networks.compared(result, exact).assign(precision=precision))
    return pd.concat(parts).assign(seed=seed, engine=engine, kind=question.kind)


def compared_networks(seeds, wanted, options, parallel):
    tables, tried = [], 0
    while missing := wanted - len(tables):
        found = parallel(delayed(one_network)(seed, options) for seed in islice(seeds, missing))
        tables += [table for table in found if table is not None]
        tried += missing
    print(f"{len(tables)} networks of {tried} tried, from seed {options.first}")
    print("| | networks | rows | ok | covered | beyond 5 errors |\n| --- | --- | --- | --- | --- | --- |")
    return pd.concat(tables)


def is_honest(title, rows):
    """Prints its figures too."""
    ok = rows[rows.status == "ok"]
    share, covered, wild = len(ok) / len(rows), (ok.z <= COVERED).mean(), (ok.z > WILD).sum()
    print(f"| {title} | {rows.seed.nunique()} | {len(rows):,} | {share:.1%} | {covered:.1%} | {wild} |")
    return share >= 0.85 and 0.93 <= covered <= 0.98 and wild <= len(ok) / 2000


def one_table(table, options, parallel):
    seeds = (seed for seed in count(options.first) if wider_networks.question(seed).asked.get(table))
    rows = compared_networks(seeds, FOR_ONE_TABLE, options, parallel)
    if options.output:
        rows.to_csv(Path(options.output).with_suffix(f".{table}.csv"), index=False)
    return is_honest(table, rows[rows.table == table])


def networks(options, parallel):
    if options.table:
        return one_table(options.table, options, parallel)
    rows = compared_networks(count(options.first), options.count, options, parallel)
    if options.output:
        rows.to_csv(options.output, index=False)
    failed = [table for table, part in rows.groupby("table") if not is_honest(table, part)]
    for by in ("kind", "engine", "estimator"):
        for title, part in rows[rows.table == "main"].groupby(by):
            is_honest(title, part)
    worst = rows[rows.status == "ok"].nlargest(8, "z")
    print(
        worst[["seed", "kind", "table", "observable", "parameter", "estimator", "z"]].to_string(index=False)
    )
    return "main" not in failed and all(one_table(table, options, parallel) for table in failed)


# Each with the work of one job, natively.
GROWING = {
    "steady pairs": (BIASED / "steady_floor.xml", {"estimator": "pairs", "events": 1e6}),
    "steady reweighting": (BIASED / "steady_floor.xml", {"estimator": "reweighting", "events": 2e5}),
    "pairs": (LEAK, {"times": 2, "estimator": "pairs", "parameters": ["k", "g", "c"], "runs": 600}),
    "reweighting": (LEAK, {"times": 2, "estimator": "reweighting", "parameters": ["k", "g"], "runs": 600}),
    "steady, plain": (BIASED / "steady_floor.xml", {"plain": True, "events": 2e5}),
    "plain": (LEAK, {"times": 2, "plain": True, "parameters": ["k", "g"], "runs": 600}),
    "oscillator": (ROTOR, {"times": 8, "observe": "A", "estimator": "pairs", "runs": 600}),
    "initial count": (birth_death(start=200), {"times": 1, "parameters": "X", "runs": 600}),
}


def shrinking(options, parallel):
    print("| case | least gain by 100 times the work | 50 merged jobs over one | the same for means |")
    print("| --- | --- | --- | --- |")
    good = True
    for name, (model, asked) in GROWING.items():
        unit = "runs" if "runs" in asked else "events"
        factors = [1] * 50 + [50, 100]
        *jobs, alike, large = parallel(
            delayed(analyse)(model, engine="native", seed=seed, **asked | {unit: factor * asked[unit]})
            for seed, factor in enumerate(factors, start=options.first)
        )
        errors = ["stderr", "mean_stderr"]
        small = np.median([job.table[errors] for job in jobs], axis=0)
        is_noisy = (large.table.stderr > 2 * large.tables["allowance"].rounding).to_numpy()
        gain = (small / large.table[errors])[is_noisy].min(axis=None)
        merged = (gs.merge(jobs).table[errors] / alike.table[errors])[is_noisy].max()
        has_a_control_variate = asked.get("estimator") == "reweighting"
        good &= gain >= 4 and (merged.stderr <= 1.5 or has_a_control_variate)
        print(f"| {name} | {gain:.1f} | {merged.stderr:.2f} | {merged.mean_stderr:.2f} |", flush=True)
    return good


PARTS = {part.__name__: part for part in (traps, biased, networks, shrinking)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--table", choices=["distribution", "gain", "hessian"])
    parser.add_argument("--engines", nargs="+", default=ENGINES)
    parser.add_argument("--output", help="A CSV file for all rows that were compared.")
    parser.add_argument("--max-seconds", type=float, default=5)
    parser.add_argument("--estimator", default="auto")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    with Parallel(n_jobs=options.jobs) as parallel:
        return 0 if PARTS[options.what](options, parallel) else 1


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    from honesty import main as importable_main  # so that workers can find its functions

    sys.exit(importable_main())
