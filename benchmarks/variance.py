"""The variance of --plain over that of reweighting with its control variate, at equal events, in COPASI.

    python benchmarks/variance.py FOLDER [--seeds N] [--only TEXT ...]

FOLDER has an expected.csv, as for score.py. The pilot that fits the control variate counts as its work.
Rows that are exactly zero by the structure of the network are left out. With one seed, a ratio is
uncertain by 25% or more.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from score import cases_in, run_case

import ghostsens as gs

# Enough for a steady state of some thousand relaxation times.
FIRINGS = {"constitutive_expression": 3e7, "stochastic_focusing": 1e7, "toggle_switch": 2e7}


def gains(path, rows, seeds):
    if np.isinf(rows.time).all():
        work = {"events": FIRINGS.get(path.stem, 5e5)}
    elif "mean" in rows:
        work = {"runs": 6000}
    else:
        work = {"events": 3e6}
    costs = {True: 0, False: 0}
    for seed, plain in product(range(1, seeds + 1), costs):
        result, table = run_case(path, rows, estimator="reweighting", plain=plain, seed=seed, **work)
        costs[plain] += table.stderr**2 * result.run["events"]
    return (costs[True] / costs[False])[table.sensitivity != 0].groupby(table.time)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    print("| model | time | median | least |\n| --- | --- | --- | --- |")
    medians = []
    for path, rows in cases_in(options.folder):
        if not any(text in path.stem for text in options.only):
            continue
        try:
            for time, ratio in gains(path, rows, options.seeds):
                medians.append(ratio.median())
                print(f"| {path.stem} | {time:g} | {ratio.median():,.2f} | {ratio.min():,.2f} |", flush=True)
        except gs.GhostsensError as error:
            print(f"| {path.stem} | | refused: {str(error)[:60]} | |")
    print(f"Median over the folder: {np.nanmedian(medians):.1f}")


if __name__ == "__main__":
    main()
