"""Is the hybrid engine right within its errors, and how far does it reach?

    python benchmarks/hybrid.py multiscale FOLDER [--seeds 10] [--max-seconds 60] [--workers 2]
    python benchmarks/hybrid.py networks [--count 200] [--max-seconds 5]
    python benchmarks/hybrid.py classics FOLDER [--max-seconds 20]

`multiscale` asks each question of an expected.csv at a precision of 3%, with no other option. It fails if
a trusted row is beyond 5 errors, or if more than a tenth of the questions miss the precision.

`networks` scales random networks up, so that some species are abundant, and compares with the native engine.
It fails unless 93% of the rows are covered, and at most 1 in 500 is beyond 5 errors.

`classics` does the same for all parameters of the models of classics.py.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from classics import cases, load

import ghostsens as gs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import random_networks

REFERENCE_ERROR = 0.002  # of the largest effect
PRECISION = 0.03
SLACK = 0.1  # a job holds its errors to its own largest slope, and this script to the true one
SIZES = (10, 30, 100)
WILD = 5


def analyse(model, horizon, **options):
    options |= {"progress": False}
    return gs.steady_state(model, **options) if np.isinf(horizon) else gs.transient(model, horizon, **options)


def multiscale(options):
    print("| model | time | engine | seconds | worst error | rows trusted | largest miss, in errors |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    work = {
        "precision": PRECISION,
        "max_seconds": options.max_seconds,
        "workers": options.workers,
    }
    good = True
    precise = 0
    questions = pd.read_csv(options.folder / "expected.csv").groupby(["file", "time", "observable"])
    for (name, horizon, observable), exact in questions:
        asked = {"observe": observable, "parameters": list(exact.parameter.unique())}
        results = [
            analyse(options.folder / name, horizon, seed=seed, **asked | work)
            for seed in range(options.seeds)
        ]
        rows = pd.concat(result.table for result in results)
        rows = rows.merge(exact, on=["observable", "parameter"], suffixes=("", "_exact"))
        largest = (rows.sensitivity_exact * rows.value).abs().groupby(rows.observable).transform("max")
        errors = rows.stderr * rows.value / largest
        misses = (rows.sensitivity - rows.sensitivity_exact).abs() * rows.value / largest
        z = (misses / np.hypot(errors, REFERENCE_ERROR))[rows.status.isin(["ok", "approximate"])]
        precise += errors.max() <= PRECISION * (1 + SLACK) and len(z) == len(rows)
        good &= not (z > WILD).any()
        seconds = np.median([result.run["seconds"] for result in results])
        figures = f"{seconds:.1f} | {errors.max():.1%} | {len(z)} of {len(rows)} | {z.max():.1f}"
        engines = " and ".join(sorted({result.run["engine"] for result in results}))
        print(f"| {Path(name).stem}, {observable} | {horizon:g} | {engines} | {figures} |", flush=True)
    return good and precise >= 0.9 * len(questions)


def beside_native(model, horizon, options, **asked):
    """The rows of the hybrid engine for which the native one has an ok row that is not 0."""
    asked |= {"max_seconds": options.max_seconds, "workers": 1}
    exact = analyse(model, horizon, engine="native", precision=0.02, **asked).table
    found = analyse(model, horizon, engine="hybrid", **asked).table
    rows = found.merge(exact, on=["observable", "parameter"], suffixes=("", "_exact"))
    return rows.query("status_exact == 'ok' and sensitivity_exact != 0")


def networks(options):
    tables = []
    for seed in range(options.first, options.first + options.count):
        problem = random_networks.problem(seed, most_states=2000)
        asked = {"observe": problem.observe, "system_size": SIZES[seed % len(SIZES)], "seed": seed}
        try:
            tables.append(beside_native(problem.sbml, problem.time, options, **asked).assign(model=seed))
        except gs.GhostsensError as error:
            print(f"{seed} is refused: {error}", flush=True)
    return is_covered(pd.concat(tables))


def classics(options):
    tables = []
    for reference in cases(options.folder, [""]):
        row = reference.iloc[0]
        rows = beside_native(load(options.folder, row), row.time, options, observe=row.observable, seed=1)
        tables.append(rows.assign(model=row.file))
    return is_covered(pd.concat(tables))


def is_covered(rows):
    rows["z"] = (rows.sensitivity - rows.sensitivity_exact).abs() / np.hypot(rows.stderr, rows.stderr_exact)
    trusted = rows[rows.status == "approximate"]
    covered, wild = (trusted.z <= 1.96).mean(), (trusted.z > WILD).sum()
    print(
        f"{rows.model.nunique()} models, {len(trusted)} of {len(rows)} rows trusted, "
        f"{covered:.1%} covered, {wild} beyond {WILD} errors"
    )
    print(trusted.nlargest(6, "z")[["model", "observable", "parameter", "time", "z"]].to_string(index=False))
    return covered >= 0.93 and wild <= len(trusted) / 500


def main():
    parts = {part.__name__: part for part in (multiscale, networks, classics)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=parts)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--max-seconds", type=float, default=20)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    return 0 if parts[options.what](options) else 1


if __name__ == "__main__":
    sys.exit(main())
