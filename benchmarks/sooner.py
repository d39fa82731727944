"""Seconds times variance of exact answers, side by side with an earlier version.

    python benchmarks/sooner.py classics FOLDER --released CHECKOUT [--seconds 20]
    python benchmarks/sooner.py rough FOLDER --released CHECKOUT [--seconds 20]
    python benchmarks/sooner.py firings tests/models/kinds --released CHECKOUT [--seconds 20]

`classics` takes the folder of classics.py. `rough` takes that of published.py, for the models of
rough_sizes.csv: those that version 1.1 answered too roughly, at the sizes that it advised.

Each version has one core, and both run at the same time, natively and with all parameters. A model's variance
is the square of the worst error as a share of the largest df/dln k, for its median observable. It fails if
the geometric mean of the gains is under 3 for the classics or 10 for the others, or any gain is under 1/1.5.

`firings` compares the firings a second of plain reweighting, with a law in time and with a rate rule.
It fails if either gain is under 3.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from classics import UNREACHABLE, cases, reading

import ghostsens as gs

WANTED_GAIN = {"classics": 3, "rough": 10}
LEAST_GAIN = 1 / 1.5
GAIN_IN_FIRINGS = 3
HOPELESS = 1.0  # the most that an error counts as, and what one counts as that is missing


def classics(folder):
    for rows in cases(folder, [""]):
        row = rows.iloc[0]
        yield row.file, {"times": float(row.time), "observe": row.observable} | reading(row)


def rough(_):
    for row in pd.read_csv(Path(__file__).with_name("rough_sizes.csv")).fillna("").itertuples():
        values = dict.fromkeys(row.set_to_one.split(), 1.0)
        yield row.file, {"times": row.time, "system_size": row.system_size, "set": values}


def firings(_):
    for file in ("periodic_drive.xml", "continuous_feedback.xml"):
        yield file, {"times": 20, "system_size": 100, "plain": True}


def answer(asked):
    """Prints the table, in a process that has the one version or the other on its path."""
    if asked.get("plain"):  # the earlier version would count its compilation
        gs.transient(**asked | {"runs": 8})
    began = time.time()
    result = gs.transient(**asked)
    result.table.assign(seconds=time.time() - began, events=result.run["events"]).to_csv(sys.stdout)


def started(checkout, asked):
    command = [sys.executable, __file__, json.dumps(asked)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def typical_error(table, largest):
    errors = (table.stderr * table.value).abs().fillna(np.inf).groupby(table.observable).max()
    return min((errors / largest).median(), HOPELESS)


def compare_errors(models, wanted):
    print("| model | error before | error now | gain |\n| --- | --- | --- | --- |")
    gains = []
    for file, tables in models:
        # Noise adds to the largest slope, so the smaller of the two is nearer the truth.
        slopes = [(each.sensitivity * each.value).abs().groupby(each.observable).max() for each in tables]
        largest = np.fmin(*slopes).loc[lambda each: each > 0]
        before, now = (typical_error(table, largest) for table in tables)
        gains.append(before**2 * tables[0].seconds[0] / (now**2 * tables[1].seconds[0]))
        print(f"| {file[-8:-4]} | {before:.2%} | {now:.2%} | {gains[-1]:.3g} |", flush=True)
    mean = np.exp(np.mean(np.log(gains)))
    print(f"The geometric mean of the gains is {mean:.2g}, and the least is {min(gains):.2g}.")
    return mean >= wanted and min(gains) >= LEAST_GAIN


def compare_firings(models):
    print("| model | firings a second before | now | gain |\n| --- | --- | --- | --- |")
    gains = []
    for file, tables in models:
        before, now = (table.events[0] / table.seconds[0] for table in tables)
        gains.append(now / before)
        print(f"| {Path(file).stem} | {before:.2g} | {now:.2g} | {gains[-1]:.2g} |", flush=True)
    return min(gains) >= GAIN_IN_FIRINGS


def side_by_side(models, options):
    """For each model, the tables of the earlier version and of this one."""
    work = {"engine": "native", "workers": 1, "seed": options.seed, "precision": UNREACHABLE}
    work["max_seconds"] = options.seconds
    for file, asked in models:
        if any(text in file for text in options.only):
            asked |= work | {"model": str(options.folder / file)}
            processes = [started(each, asked) for each in (options.released, Path(__file__).parents[1])]
            yield file, [pd.read_csv(io.StringIO(process.communicate()[0])) for process in processes]


def main():
    parts = {part.__name__: part for part in (classics, rough, firings)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--released", type=Path, required=True)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    models = side_by_side(parts[options.what](options.folder), options)
    if options.what == "firings":
        return 0 if compare_firings(models) else 1
    return 0 if compare_errors(models, WANTED_GAIN[options.what]) else 1


if __name__ == "__main__":
    sys.exit(answer(json.loads(sys.argv[1])) if sys.argv[1].startswith("{") else main())
