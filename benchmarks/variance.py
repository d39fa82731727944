"""The variance of --plain over that of the default estimator, at equal events, in COPASI.

    python benchmarks/variance.py FOLDER

FOLDER has an expected.csv, as for score.py. The pilot that fits the control variate counts as its work.
Rows that are exactly zero by the structure of the network are left out.
"""

import sys
from pathlib import Path

import numpy as np
from score import cases_in, run_case

import ghostsens as gs

# Enough for a steady state of some thousand relaxation times.
EVENTS = {"constitutive_expression": 3e7, "stochastic_focusing": 1e7, "toggle_switch": 2e7}


def gains(path, rows):
    if np.isinf(rows.time).all():
        work = {"events": EVENTS.get(path.stem, 5e5)}
    elif "mean" in rows:
        work = {"runs": 6000}
    else:
        work = {"events": 3e6}
    (plain, a), (default, b) = (run_case(path, rows, plain=plain, seed=1, **work) for plain in (True, False))
    ratio = (a.stderr**2 * plain.run["events"]) / (b.stderr**2 * default.run["events"])
    return ratio[b.sensitivity != 0].groupby(b.time)


def main():
    print("| model | time | median | least |\n| --- | --- | --- | --- |")
    medians = []
    for path, rows in cases_in(Path(sys.argv[1])):
        try:
            for time, ratio in gains(path, rows):
                medians.append(ratio.median())
                print(f"| {path.stem} | {time:g} | {ratio.median():,.1f} | {ratio.min():,.1f} |", flush=True)
        except gs.GhostsensError as error:
            print(f"| {path.stem} | | refused: {str(error)[:60]} | |")
    print(f"Median over the folder: {np.nanmedian(medians):.1f}")


if __name__ == "__main__":
    main()
