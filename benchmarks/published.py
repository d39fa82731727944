"""How many published models get a useful answer from one plain command.

    python benchmarks/published.py FOLDER [--as-they-stand] [--every 1] [--jobs 1]

FOLDER has an index.csv with the columns `file`, `time` and `system_size`. Each model gets `transient` with
all species and parameters, for 20 s on one core. It is answered if for half of its species no row is
unconverged, and every row has an error within 12% of the largest df/dln k.
With --as-they-stand no size is given, and any table with a number in half of its rows counts.

It fails unless 85% are answered, and none crashes or overruns its time.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ghostsens as gs
from ghostsens.core import one_offs

SECONDS = 20
OVERRUN = 1.1
WITHIN = 0.12
WANTED_SHARE = 0.85


def share_answered(table):
    def is_answered(rows):
        largest = (rows.sensitivity * rows.value).abs().max()
        return (
            not (rows.status == "unconverged").any()
            and (rows.stderr * rows.value).abs().max() <= WITHIN * largest
        )

    return sum(is_answered(rows) for _, rows in table.groupby("observable")) / table.observable.nunique()


def outcome_of(path, duration, size, options):
    """The outcome, and some words on it."""
    began = time.time()
    try:
        work = {"max_seconds": SECONDS, "workers": 1, "seed": options.seed, "progress": False}
        work |= {"engine": options.engine} if options.engine else {}
        result = gs.transient(path, duration, system_size=size, **work)
    except gs.GhostsensError as error:
        return "refused", str(error)[:150]
    except Exception as error:
        return "CRASH", repr(error)
    seconds = time.time() - one_offs.charged_from(began)
    table = result.table
    share = table.sensitivity.notna().mean() if options.as_they_stand else share_answered(table)
    detail = (
        f"{result.run['engine']}, {share:.0%} of {table.observable.nunique()} species by "
        f"{table.parameter.nunique()} parameters, {result.run.get('runs', 0)} runs, {seconds:.0f} s"
    )
    if seconds > OVERRUN * SECONDS:
        return "OVERRUN", detail
    if share >= 0.5:
        return "answered", detail
    if table.stderr.isna().all():
        return "no error bars", detail
    doubts = [note.rpartition(": ")[2][:50] for note in result.notes if note.startswith("Unconverged")]
    is_in_doubt = (table.status == "unconverged").groupby(table.observable).any().mean() > 0.5
    return "in doubt" if is_in_doubt else "too rough", f"{detail} {doubts[:3]}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--as-they-stand", action="store_true")
    parser.add_argument("--only", nargs="+", default=[""], help="Only files with one of these in their name.")
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--engine")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    index = pd.read_csv(options.folder / "index.csv").iloc[:: options.every]
    index = index[index.file.str.contains("|".join(options.only))]
    sizes = [None if options.as_they_stand or np.isnan(size) else size for size in index.system_size]
    jobs = [
        delayed(outcome_of)(options.folder / file, duration, size, options)
        for file, duration, size in zip(index.file, index.time, sizes, strict=True)
    ]
    outcomes = Counter()
    found = Parallel(options.jobs, return_as="generator")(jobs)
    for file, (outcome, detail) in zip(index.file, found, strict=True):
        outcomes[outcome] += 1
        print(f"{file}: {outcome}; {detail}", flush=True)
    print(dict(outcomes))
    is_good = outcomes["answered"] >= WANTED_SHARE * len(index) and not {"CRASH", "OVERRUN"} & set(+outcomes)
    return 0 if is_good else 1


if __name__ == "__main__":
    sys.exit(main())
