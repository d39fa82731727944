"""Compares the deterministic limit of each model, as ghostsens reads it, with a reference.

    python benchmarks/limits.py FOLDER [--only TEXT]

FOLDER has an index.csv with the columns `file` and `time`, and libRoadRunner is then the reference; or it has
cases of the SBML semantic test suite, each with its -results.csv and -settings.txt. A model agrees if every
species is within 0.1% of its largest value over the course. The exit status is 1 if a model differs.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import ghostsens as gs
from ghostsens.api.loading import open_model
from ghostsens.core.settings import Reading
from ghostsens.theory.mean_field import deterministic_course

TOLERANCE = 1e-3
# Large enough that no count rounds to nothing. The deterministic limit does not depend on it.
SYSTEM_SIZE = 1e24
# From an empty start, the rounding in a law such as exp(a t) - exp(b t) can be millions of particles at that
# size, and stall the solver.
SMALLER_SIZE = 1e9


def from_roadrunner(path, time):
    """Times, and a table of the amounts of the species."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    simulator = roadrunner.RoadRunner(str(path))
    simulator.integrator.relative_tolerance = 1e-10
    simulator.integrator.absolute_tolerance = 1e-16
    simulator.integrator.maximum_num_steps = 1_000_000
    names = simulator.model.getFloatingSpeciesIds()
    # Not at round times, where a model's events are.
    times = np.append(0, time * np.linspace(0.1, 1, 10) * 0.99937)
    table = np.array(simulator.simulate(times=times, selections=names))
    return times, pd.DataFrame(table, columns=names), []


def from_the_suite(path):
    """The same, and the names of the columns that are concentrations."""
    table = pd.read_csv(path.with_name(f"{path.stem}-results.csv")).rename(columns=str.strip)
    lines = path.with_name(f"{path.stem}-settings.txt").read_text().splitlines()
    settings = dict(line.split(":", 1) for line in lines if ":" in line)
    concentrations = [name.strip() for name in settings["concentration"].split(",")]
    return table.iloc[:, 0].to_numpy(float), table.iloc[:, 1:], concentrations


def miss(model, times, reference, concentrations):
    """The largest miss as a share of a species' largest value, and that species."""
    network = open_model(model, Reading()).network
    names = [name for name in reference if name in network.quantities]
    exprs = [
        network.quantities[f"[{name}]"]
        if name in concentrations and name in network.particles_per_unit
        else network.quantities[name] / network.particles_per_unit.get(name, 1)
        for name in names
    ]
    ours = deterministic_course(network, exprs, times[1:])
    theirs = reference[names].to_numpy(float)
    scale = np.abs(theirs).max(axis=0) + 1e-9 * np.abs(theirs).max() + 1e-300
    misses = np.nan_to_num(np.abs(ours - theirs[1:]) / scale, nan=np.inf).max(axis=0)
    return misses.max(), names[int(np.argmax(misses))]


def cases_in(folder):
    if (folder / "index.csv").exists():
        for row in pd.read_csv(folder / "index.csv").itertuples():
            yield folder / row.file, lambda path, time=row.time: from_roadrunner(path, time)
    for path in sorted(folder.glob("*-results.csv")):
        yield path.with_name(path.name.replace("-results.csv", ".xml")), from_the_suite


def outcome_of(path, reference):
    try:
        model = gs.load(path, system_size=SYSTEM_SIZE)
        try:
            expected = reference(path)
        except RuntimeError as error:
            return "no reference", str(error)
        size, name = miss(model, *expected)
        if np.isinf(size):
            size, name = miss(gs.load(path, system_size=SMALLER_SIZE), *expected)
    except gs.GhostsensError as error:
        return "refused", str(error)
    return "agrees" if size <= TOLERANCE else "DIFFERS", f"{size:.1e} in {name}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    outcomes = Counter()
    for path, reference in cases_in(options.folder):
        if options.only in path.stem:
            outcome, detail = outcome_of(path, reference)
            outcomes[outcome] += 1
            print(f"{path.stem}: {outcome}: {detail[:100]}", flush=True)
    print(dict(outcomes))
    return 1 if outcomes["DIFFERS"] or not outcomes["agrees"] else 0


if __name__ == "__main__":
    sys.exit(main())
