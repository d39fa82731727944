"""Scores ghostsens on a folder of models with known answers.

    python benchmarks/score.py FOLDER [--engine native] [--plain] [--max-seconds S] [--only TEXT] [--jobs 2]

The kind of folder is told from its files:
- expected.csv with a `mean` column: exact values. Rows must be ok and within 15%. Models in
  refused/ must be refused.
- expected.csv with a `stderr` column: references from central differences, with 5% of bias allowed.
- numbered subfolders: the Discrete Stochastic Model Test Suite.
- index.csv with a `file` column: published models, with --engine lna; see lna.py.
- files that end in -results.csv: the SBML semantic test suite, with --engine lna.
- any other index.csv: models that must run, with the suggested option if need be, or be refused in 10 s.
The exit status is 1 if any model fails.
"""

import argparse
import re
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import lna
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ghostsens as gs
from ghostsens.engine_table import DEFAULT_ENGINE

LIMIT = 4.5  # standard errors
WITHIN = 0.15  # of the observable's largest df/dln k


def run_case(path, rows, **options):
    """The result for some rows of an expected.csv, which are all steady or all transient, beside them."""
    options |= {"observe": list(rows.observable.unique()), "parameters": list(rows.parameter.unique())}
    flags = rows.options.iloc[0] if "options" in rows else ""
    if str(flags).startswith("--cell-to-cell"):
        name, spread = flags.split()[1].split("=")
        options["cell_to_cell"] = {name: float(spread)}
    if np.isinf(rows.time).all():
        result = gs.steady_state(path, **options)
    else:
        result = gs.transient(path, rows.time.unique(), **options)
    return result, result.table.merge(
        rows, on=["observable", "parameter", "time"], suffixes=("", "_expected")
    )


def cases_in(folder):
    expected = pd.read_csv(folder / "expected.csv")
    examples = Path(__file__).parents[1] / "sbml_examples"
    for (name, _), rows in expected.groupby([expected.file, np.isinf(expected.time)], sort=False):
        yield folder / name if (folder / name).exists() else examples / name, rows


def exact_cases(folder, options):
    for path, rows in cases_in(folder):
        try:
            result, table = run_case(path, rows, **options)
        except gs.GhostsensError as error:
            yield False, f"{path.stem}: refused: {error}"
            continue
        table["value"] = table.value.replace(0, 1)
        largest = (table.sensitivity_expected * table.value).abs().groupby(table.observable).transform("max")
        miss = (table.sensitivity - table.sensitivity_expected).abs()
        error, z = (table.stderr * table.value / largest).max(), (miss / table.stderr).max(skipna=False)
        off = (miss * table.value / largest).max()
        good = off <= 1e-4 if options["engine"] == "fsp" else z <= LIMIT and error <= WITHIN
        good &= (table.status == "ok").all()
        kind = "steady" if np.isinf(rows.time).all() else "transient"
        yield (
            good,
            (
                f"{path.stem} ({kind}): largest z {z:.1f}, off by {off:.1e}, error {error:.1%}, "
                f"{(table.status == 'ok').sum()}/{len(table)} ok, {result.run['seconds']:.1f} s"
            ),
        )
    for path in sorted(folder.glob("refused/*.xml")) if options["engine"] == "copasi" else []:
        began = time.time()
        command = [sys.executable, "-m", "ghostsens", "transient", str(path), "--times", "10"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        seconds = time.time() - began
        good = done.returncode == 2 and seconds < 10 and re.search(r"(eaction|rule).{0,8} '", done.stderr)
        yield (
            bool(good),
            f"refused/{path.stem}: exit {done.returncode} in {seconds:.1f} s: {done.stderr[:90].strip()}",
        )


def references(folder, options):
    expected = pd.read_csv(folder / "expected.csv")
    for name, rows in expected.groupby("file"):
        try:
            result, table = run_case(folder / name, rows, **options)
        except gs.GhostsensError as error:
            yield bool(rows.time_in_laws.all()), f"{name}: refused: {str(error)[:110]}"
            continue
        row = table.iloc[0]
        miss = max(abs(row.sensitivity - row.sensitivity_expected) - 0.05 * abs(row.sensitivity_expected), 0)
        z = miss / np.hypot(row.stderr, row.stderr_expected)
        yield (
            np.isnan(row.sensitivity_expected) or z <= LIMIT,
            (
                f"{name}: {row.sensitivity:.5g} +- {row.stderr:.2g} ({row.status}), "
                f"reference {row.sensitivity_expected:.5g}, z {z:.1f}, {result.run['seconds']:.1f} s"
            ),
        )


def test_suite(folder, options, runs=4000):
    for path in sorted(folder.glob("*/*-sbml-*.xml")):
        expected = pd.read_csv(next(path.parent.glob("*-results.csv"))).iloc[1:]
        names = [column.removesuffix("-mean") for column in expected.columns if column.endswith("-mean")]
        settings = options | {"plain": True, "runs": runs, "max_seconds": None}
        observe = names + [f"var({name})" for name in names]
        parameter = next(iter(gs.load(path).parameters))
        table = gs.transient(path, expected.time, observe=observe, parameters=parameter, **settings).table
        worst = [0.0, 0.0]
        for name in names:
            mean, variance = (table[table.observable == label] for label in (name, f"var({name})"))
            sd = expected[f"{name}-sd"].to_numpy()
            # The suite's test of the variance assumes a normal law; the sample's own error does not.
            errors = [sd / np.sqrt(runs), np.maximum(variance.mean_stderr, sd**2 * np.sqrt(2 / runs))]
            gaps = [mean["mean"] - expected[f"{name}-mean"].to_numpy(), variance["mean"] - sd**2]
            worst = np.maximum(
                worst,
                [
                    np.max(np.abs(g.to_numpy()) / (np.asarray(e) + 1e-9))
                    for g, e in zip(gaps, errors, strict=True)
                ],
            )
        yield (
            max(worst) <= LIMIT,
            f"{path.stem}: largest z of a mean {worst[0]:.1f}, of a variance {worst[1]:.1f}",
        )


def awkward(folder, options):
    for row in pd.read_csv(folder / "index.csv").itertuples():
        reading = {}
        while True:
            began = time.time()
            try:
                result = gs.transient(folder / f"{row.id}.xml", row.time, **options, **reading)
            except gs.GhostsensError as error:
                seconds, advice = (
                    time.time() - began,
                    re.search(r"--counts|--system-size ([\d.e+-]+\d|\d)", str(error)),
                )
                if advice and not reading and seconds < 10:
                    reading = {"system_size": float(advice[1])} if advice[1] else {"counts": True}
                    continue
                yield seconds < 10, f"{row.id} {reading or ''}: refused in {seconds:.1f} s: {error}"
            else:
                ok = (result.table.status == "ok").sum()
                yield (
                    True,
                    f"{row.id} {reading or ''}: ran, {ok}/{len(result.table)} rows ok, "
                    f"{result.run.get('runs', 0)} runs",
                )
            break


def timed_cases(folder):
    """Each file with its time, which is None in the semantic suite."""
    if (folder / "index.csv").exists() and "file" in (index := pd.read_csv(folder / "index.csv")):
        return [(folder / row.file, row.time) for row in index.itertuples()]
    results = sorted(folder.glob("*-results.csv"))
    return [(path.with_name(path.name.replace("-results.csv", ".xml")), None) for path in results]


def by_outcome(cases, jobs):
    """An outcome in capitals is a failure."""
    found = Parallel(jobs, return_as="generator")(delayed(lna.outcome_of)(*case) for case in cases)
    outcomes = Counter()
    for (path, _), (outcome, detail) in zip(cases, found, strict=True):
        outcomes[outcome] += 1
        print(f"{path.stem}: {outcome}: {' '.join(detail.split())[:300]}", flush=True)
    print(dict(outcomes))
    return int(any(outcome.isupper() for outcome in outcomes))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", default=DEFAULT_ENGINE)
    parser.add_argument("--plain", action="store_true")
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="For published models and the semantic suite."
    )
    parser.add_argument("--jobs", type=int, default=1, help="Likewise.")
    options = vars(parser.parse_args())
    folder, only, jobs = (options.pop(name) for name in ("folder", "only", "jobs"))
    if cases := [case for case in timed_cases(folder) if any(text in case[0].stem for text in only)]:
        return by_outcome(cases, jobs)
    if (folder / "expected.csv").exists():
        scorer = exact_cases if "mean" in pd.read_csv(folder / "expected.csv").columns else references
    else:
        scorer = awkward if (folder / "index.csv").exists() else test_suite
    outcomes = []
    for good, line in scorer(folder, options):
        outcomes.append(good)
        print("pass" if good else "FAIL", line, flush=True)
    print(f"Score: {sum(outcomes)} of {len(outcomes)}")
    return 0 if outcomes and all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
