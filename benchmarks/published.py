"""How many published models get a useful answer. score.py runs this for a folder with an index.csv of times.

Each model goes to `check` first, and the first command with an exact engine that this offers is followed.
Then `transient` has all species and parameters, for 20 s on one core. A model is answered if for half of its
species no row is unconverged, and every error is within 12% of the largest df/dln k.
"""

import re
import shlex
import time
from itertools import pairwise

import ghostsens as gs

SECONDS = 20
OVERRUN = 1.1
WITHIN = 0.12


def advice_for(path, duration):
    """The keywords of the first offer that simulates. Raises if the model is refused without one."""
    try:
        text, refusal = gs.check(path, times=duration), None
    except gs.GhostsensError as error:
        text, refusal = str(error), error
    offers = [shlex.split(line) for line in re.findall(r"^  ghostsens .*", text, re.M)]
    for words in offers:
        values = dict(pairwise(words))
        if values.get("--engine") == "lna":
            continue
        options = {"counts": "--counts" in words, "engine": values.get("--engine")}
        options["system_size"] = float(values.get("--system-size", 0))
        changes = [after.split("=") for word, after in pairwise(words) if word == "--set"]
        options["set"] = {name: float(value) for name, value in changes}
        return {name: value for name, value in options.items() if value}
    if refusal:
        raise refusal
    return {}


def share_answered(table):
    def is_answered(rows):
        largest = (rows.sensitivity * rows.value).abs().max()
        return (
            not (rows.status == "unconverged").any()
            and (rows.stderr * rows.value).abs().max() <= WITHIN * largest
        )

    return sum(is_answered(rows) for _, rows in table.groupby("observable")) / table.observable.nunique()


def outcome_of(path, duration, seed=1):
    """The outcome, and some words on it."""
    options = {}
    try:
        began = time.time()
        options = advice_for(path, duration)
        checked = time.time()
        result = gs.transient(path, duration, max_seconds=SECONDS, workers=1, seed=seed, **options)
    except gs.GhostsensError as error:
        return "too large" if "too large" in str(error) else "refused", f"{options} {error}"
    except Exception as error:
        return "CRASH", f"{options} {error!r}"
    seconds = time.time() - checked
    table = result.table
    share = share_answered(table)
    detail = (
        f"{share:.0%} of {table.observable.nunique()} species by {table.parameter.nunique()} parameters, "
        f"{result.run.get('runs', 0)} runs, {seconds:.0f} s after {checked - began:.0f} s, {options}"
    )
    if seconds > OVERRUN * SECONDS:
        return "OVERRUN", detail
    if share >= 0.5:
        return "answered", detail
    doubts = [note.rpartition(": ")[2][:50] for note in result.notes if note.startswith("Unconverged")]
    is_in_doubt = (table.status == "unconverged").groupby(table.observable).any().mean() > 0.5
    return "in doubt" if is_in_doubt else "too rough", f"{detail} {doubts[:3]}"
