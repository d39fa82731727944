"""What the set-up costs: for an evaluation, a large network, many times and a first use.

    python benchmarks/scaling.py [--released FOLDER] [PART ...]

Each measurement has a process of its own. FOLDER is a checkout of an earlier release, whose plain call an
evaluation is then compared with as well. The last part, `sharing`, checks the error bars of evaluations whose
pilot was run at other values. The exit status is 1 if a target is missed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import random_networks  # noqa: E402
from sbml_builder import birth_death, ring  # noqa: E402

import ghostsens as gs  # noqa: E402

MOST_SECONDS = 300
MOST_BYTES = 6 * 2**30
LEAST_GAIN = 10  # of an evaluation over the released call
MOST_GROWTH = 15  # for ten times the reactions
NETWORKS = 60
MOST_MISSES = 0.003  # of ok rows, by four errors

MEASURING = """
import json, resource, statistics, sys, time
import numpy as np
import ghostsens as gs
resource.setrlimit(resource.RLIMIT_AS, ({memory}, {memory}))
model = sys.argv[1]
{before}
seconds = []
for i in range({repeats}):
    began = time.perf_counter()
    result = {call}
    seconds.append(time.perf_counter() - began)
table = getattr(result, "table", None)
print(json.dumps(dict(
    seconds=statistics.median(seconds),
    megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    answered=None if table is None else float(table.sensitivity.notna().mean()),
)))
"""
WARM = "gs.check('toggle_switch'); gs.transient('toggle_switch', 1, runs=64, engine='native', workers=1)"


def measured(call, model, before=WARM, repeats=1, source=ROOT, **environment):
    program = MEASURING.format(call=call, before=before, repeats=repeats, memory=MOST_BYTES)
    done = subprocess.run(
        [sys.executable, "-c", program, str(model)],
        cwd=source,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        timeout=MOST_SECONDS,
        check=True,
    )
    return json.loads(done.stdout)


def evaluation(folder, released):
    model = "stochastic_focusing"
    fresh = "gs.transient(model, 1, set={'ks': 400 + 5*i}, engine='native', runs=512, seed=i, workers=1)"
    prepared = "problem = gs.prepare(model, 1, engine='native', workers=1)"
    own = measured("problem.evaluate({'ks': 400 + 5*i}, runs=512, seed=i)", model, prepared, 41)["seconds"]
    print(f"evaluate, 512 native runs: {1e3 * own:.1f} ms")
    gain = LEAST_GAIN
    for name, source in [("this version", ROOT), *([("the release", released)] if released else [])]:
        seconds = measured(fresh, model, repeats=41, source=source)["seconds"]
        print(f"  a plain call of {name}: {1e3 * seconds:.1f} ms, {seconds / own:.1f} times as long")
        gain = seconds / own if source == released else gain
    return gain >= LEAST_GAIN


def rings(folder, released):
    files = {size: folder / f"ring{size}.xml" for size in (300, 3000)}
    for size, path in files.items():
        path.write_text(ring(size))
    set_up = "gs.transient(model, 1, observe='X0', engine='native', runs=16, workers=1)"
    measured(set_up, files[300])  # compiles the kernel
    growths = []
    for name, call in [("set-up and 16 runs", set_up), ("check", "gs.check(model)")]:
        small, large = (measured(call, path) for path in files.values())
        for unit in ("seconds", "megabytes"):
            growths.append(large[unit] / small[unit])
            print(
                f"{name}, 300 to 3,000 reactions: {small[unit]:.3g} to {large[unit]:.3g} {unit}, "
                f"{growths[-1]:.1f}-fold"
            )
    answered = []
    for engine, option in {"default": "", "copasi": "engine='copasi'", "native": "engine='native'"}.items():
        found = measured(
            f"gs.transient(model, 1, observe='X0', max_seconds=5, {option})", files[300], before=""
        )
        answered.append(found["answered"] == 1)
        print(
            f"300 reactions, {engine}, limit 5 s: {found['answered']:.0%} of rows in {found['seconds']:.1f} "
            "s with imports"
        )
    return max(growths) <= MOST_GROWTH and all(answered)


def times(folder, released):
    for engine in ("copasi", "native"):
        call = "gs.transient(model, np.linspace(0, 1, {} + 1)[1:], engine='{}', runs=512, seed=i, workers=1)"
        few, many = (
            measured(call.format(count, engine), "stochastic_focusing", repeats=3) for count in (100, 1000)
        )
        print(f"100 to 1,000 times, {engine}: {few['seconds']:.2f} to {many['seconds']:.2f} s")
    return True


def first_use(folder, released):
    path = folder / "pulsed.xml"
    path.write_text(birth_death(make="k*(1 + 0.5*sin(time))"))
    call = "gs.transient(model, 1, engine='native', max_seconds=5)"
    found = measured(call, path, before="", GHOSTSENS_CACHE=str(folder / "cache"))
    print(f"first use, limit 5 s: {found['answered']:.0%} of rows in {found['seconds']:.1f} s")
    return found["answered"] == 1


def sharing(folder, released):
    """Each rate constant is up to twice or half that of the pilot, which is as far as they get."""
    tables = {"shared": [], "own": []}
    problems = (random_networks.problem(seed, most_states=2000) for seed in range(5000, 6000))
    for drawn, _ in zip((each for each in problems if np.isfinite(each.time)), range(NETWORKS), strict=False):
        work = {"engine": "native", "runs": 512, "seed": drawn.seed, "workers": 1}
        problem = gs.prepare(drawn.sbml, drawn.time, observe=drawn.observe, **work)
        random = np.random.default_rng(drawn.seed)
        values = {
            name: value * 1.95 ** random.choice([-1, 1])
            for name, value in problem.values.items()
            if name[0] != "n"
        }
        try:
            exact = drawn.solve(engine="fsp", set=values, max_seconds=20).table
        except gs.GhostsensError:
            continue
        tables["shared"].append(random_networks.compared(problem.evaluate(values).result().table, exact))
        tables["own"].append(random_networks.compared(drawn.solve(set=values, **work).table, exact))
    misses = {}
    for name, parts in tables.items():
        rows = pd.concat(parts)
        ok = rows[rows.status == "ok"]
        misses[name] = (ok.z > 4).mean()
        print(
            f"{name} pilot: {len(ok)} of {len(rows)} rows ok; {(ok.z < 2).mean():.1%} within 2 errors, "
            f"{(ok.z > 4).sum()} beyond 4, worst {ok.z.max():.1f}; median error {ok.error.median():.3f}"
        )
    return misses["shared"] <= MOST_MISSES


PARTS = {part.__name__: part for part in (evaluation, rings, times, first_use, sharing)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--released", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        met = [PARTS[name](Path(scratch), arguments.released) for name in arguments.parts]
    sys.exit(0 if all(met) else 1)
