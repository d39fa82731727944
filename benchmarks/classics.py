"""How precise all sensitivities of well-known models are in a given time.

    python benchmarks/classics.py FOLDER [--engine native] [--estimator pairs] [--seconds 60] [--workers 2]

FOLDER has the models and an expected.csv with the columns file, options, time, observable, parameter, value,
sensitivity and stderr. Each model is asked for all parameters, with a precision that it cannot reach.

The worst error is over all parameters, as a share of the largest df/dln k. The cost is core seconds times its
square, so that less is better whatever the time. A row is against its reference if it is ok and further
from it than 4.5 errors and the reference's own bias of 5%; the exit status is then 1.

To compare with another version, run the script with that version on PYTHONPATH.
"""

import argparse
import shlex
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ghostsens as gs

REFERENCE_BIAS = 0.05
UNREACHABLE = 1e-4


def reading(row):
    words = shlex.split(row.options)
    size = float(words[words.index("--system-size") + 1]) if "--system-size" in words else None
    return {"counts": "--counts" in words, "system_size": size}


def load(folder, row):
    return gs.load(folder / row.file, **reading(row))


def cases(folder, only):
    """For each model, its reference rows."""
    table = pd.read_csv(folder / "expected.csv").fillna({"options": ""})
    for name, rows in table.groupby("file"):
        if any(text in name for text in only):
            yield rows


def worst_error(table):
    return (table.stderr * table.value).abs().max() / (table.sensitivity * table.value).abs().max()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", default="copasi")
    parser.add_argument("--estimator")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--steady", action="store_true", help="Ask for the steady state instead.")
    parser.add_argument(
        "--rivals", action="store_true", help="Also the cost of finite differences over ours."
    )
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    settings = {"engine": options.engine, "seed": options.seed, "workers": options.workers}
    settings |= {"max_seconds": options.seconds, "precision": UNREACHABLE}
    if options.estimator:
        settings["estimator"] = options.estimator

    print("| model | rows ok | worst error | cost | from pairs | seconds | misses | independent, coupled |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    against = 0
    for reference in cases(options.folder, options.only):
        first = reference.iloc[0]
        began = time.time()
        model = load(options.folder, first)
        if options.steady:
            result = gs.steady_state(model, observe=first.observable, **settings)
        else:
            result = gs.transient(model, first.time, observe=first.observable, **settings)
        seconds = time.time() - began

        table = result.table
        both = table.merge(reference, on=["parameter", "time"], suffixes=("", "_reference"))
        gap = both.sensitivity - both.sensitivity_reference
        error = np.hypot(both.stderr, both.stderr_reference)
        is_far = gap.abs() > 4.5 * error + REFERENCE_BIAS * both.sensitivity_reference.abs()
        against += (is_far & (both.status == "ok")).sum()
        worst = worst_error(table)
        from_pairs = table["estimator"].str.contains("pairs").sum() if "estimator" in table else 0
        cost = seconds * options.workers * worst**2
        theirs = []
        if options.rivals and np.isfinite(cost):
            import rivals  # it needs this version's internals

            asked = (model, first.observable, float(first.time), options.engine)
            theirs = rivals.costs(*asked, table, seconds * options.workers) / cost
        print(
            f"| {first.file[-8:-4]} | {(table.status == 'ok').sum()} of {len(table)} | {worst:.2%} "
            f"| {cost:.2g} | {from_pairs} | {seconds:.0f} "
            f"| {', '.join(f'{z:.1f}' for z in gap / error)} | {', '.join(f'{x:.2g}' for x in theirs)} |",
            flush=True,
        )
    return 1 if against else 0


if __name__ == "__main__":
    sys.exit(main())
