"""Looks for `ok` rows that are wrong, on models that were made to mislead and on random ones.

    python benchmarks/honesty.py traps [--seeds 40] [--only TEXT]
    python benchmarks/honesty.py networks [--first 0] [--count 300] [--estimator pairs]

`traps` runs each model of tests/models/traps on both sampling engines. It fails if an ok row is beyond 5
errors, or if a row is ok in no more than half of the seeds, apart from the models that may decline.

`networks` compares random small networks with the exact engine, in COPASI and natively by turns. Those that
the exact engine cannot solve in time are passed over. It fails unless 93 to 97% of the ok rows are covered,
at most 1 in 2,000 is beyond 5 errors, and at least 85% of all rows are ok.

Each run has one core, the default precision, and --max-seconds (default 5).
"""

import argparse
import sys
from itertools import count, islice
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ghostsens as gs

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
import random_networks  # noqa: E402

ENGINES = ("copasi", "native")
MAY_DECLINE = {"rare_trigger", "rare_mutant", "lasting_dose", "overflow", "early_variance"}
WILD = 5  # standard errors
COVERED = 1.96


def one_trap(name, expected, engine, seed, seconds):
    options = {"observe": list(expected.observable.unique()), "parameters": list(expected.parameter.unique())}
    options |= {"engine": engine, "seed": seed, "workers": 1}
    options |= {} if engine == "fsp" else {"max_seconds": seconds}
    path, time = TESTS / "models/traps" / name, expected.time.iloc[0]
    result = gs.steady_state(path, **options) if np.isinf(time) else gs.transient(path, time, **options)
    rows = result.table.merge(expected, on=["observable", "parameter"], suffixes=("", "_exact"))
    # The exact values have seven digits.
    miss = (rows.sensitivity - rows.sensitivity_exact).abs() - 5e-7 * rows.sensitivity_exact.abs()
    return rows.assign(z=miss.clip(lower=0) / rows.stderr)


def traps(options, parallel):
    print("| model | engine | rows ok | covered | largest miss, in errors |\n| --- | --- | --- | --- | --- |")
    table = pd.read_csv(TESTS / "models/traps/expected.csv")
    good = True
    for name, expected in table[table.file.str.contains(options.only)].groupby("file", sort=False):
        exact = expected.options.notna().all()
        for engine in ["fsp"] if exact else ENGINES:
            seeds = range(1 if exact else options.seeds)
            run = delayed(one_trap)
            rows = pd.concat(parallel(run(name, expected, engine, s, options.max_seconds) for s in seeds))
            ok = rows[rows.status == "ok"]
            least_ok = (rows.status == "ok").groupby([rows.observable, rows.parameter]).mean().min()
            model = name.removesuffix(".xml")
            good &= not (ok.z > WILD).any() and (least_ok > 0.5 or model in MAY_DECLINE)
            figures = f"{(ok.z <= COVERED).mean():.0%} | {ok.z.max():.1f}" if len(ok) else "- | -"
            print(f"| {model} | {engine} | {len(ok)} of {len(rows)} | {figures} |", flush=True)
    return good


def one_network(seed, seconds, estimator):
    problem = random_networks.problem(seed)
    try:
        exact = problem.solve(engine="fsp", max_seconds=seconds).table
    except gs.GhostsensError:
        return None
    engine = ENGINES[seed % 2]
    sampled = problem.solve(
        engine=engine, seed=seed, workers=1, max_seconds=seconds, estimator=estimator
    ).table
    kind = "steady" if np.isinf(problem.time) else "transient"
    return random_networks.compared(sampled, exact).assign(seed=seed, engine=engine, kind=kind)


def networks(options, parallel):
    seeds, tables, tried = count(options.first), [], 0
    while missing := options.count - len(tables):
        found = parallel(
            delayed(one_network)(seed, options.max_seconds, options.estimator)
            for seed in islice(seeds, missing)
        )
        tables += [table for table in found if table is not None]
        tried += missing
    rows = pd.concat(tables)
    print(f"{len(tables)} networks of {tried} tried, from seed {options.first}")
    print("| | networks | rows | ok | covered | beyond 5 errors |\n| --- | --- | --- | --- | --- | --- |")
    for title, part in [
        *((", ".join(key), part) for key, part in rows.groupby(["kind", "engine"])),
        *((f"rows from {name}", part) for name, part in rows.groupby("estimator")),
        ("all", rows),
    ]:
        ok = part[part.status == "ok"]
        share, covered, wild = len(ok) / len(part), (ok.z <= COVERED).mean(), (ok.z > WILD).sum()
        print(f"| {title} | {part.seed.nunique()} | {len(part):,} | {share:.1%} | {covered:.1%} | {wild} |")
    print(ok.nlargest(5, "z")[["seed", "engine", "observable", "parameter", "z"]].to_string(index=False))
    return share >= 0.85 and 0.93 <= covered <= 0.97 and wild <= len(ok) / 2000


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["traps", "networks"])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", default="")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--max-seconds", type=float, default=5)
    parser.add_argument("--estimator", default="auto")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    with Parallel(n_jobs=options.jobs) as parallel:
        return 0 if {"traps": traps, "networks": networks}[options.what](options, parallel) else 1


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    from honesty import main as importable_main  # so that workers can find its functions

    sys.exit(importable_main())
