"""Times the lna engine beside COPASI's Sensitivities task, and checks its means for score.py.

    python benchmarks/lna.py MODEL TIME [--observe "cv(X)"]

MODEL is a file, or a number of species for a generated cascade.

For score.py, the reference is libRoadRunner or the results of the SBML semantic test suite. Each model is
taken as it stands, with all parameters, for at most 20 s. It agrees if every species is within 0.1% of its
largest value over the course.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ghostsens as gs
from ghostsens.core.settings import Reading
from ghostsens.loading.model import open_model

TOLERANCE = 1e-3
SECONDS = 20


def from_roadrunner(path, duration):
    """Times, and a table of the amounts of the species."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    simulator = roadrunner.RoadRunner(str(path))
    simulator.integrator.relative_tolerance = 1e-10
    simulator.integrator.absolute_tolerance = 1e-16
    simulator.integrator.maximum_num_steps = 1_000_000
    names = simulator.model.getFloatingSpeciesIds()
    # Not at round times, where a model's events are.
    times = np.append(0, duration * np.linspace(0.25, 1, 4) * 0.99937)
    table = np.array(simulator.simulate(times=times, selections=names))
    return times, pd.DataFrame(table, columns=names), []


def from_the_suite(path):
    """The same, and the names of the columns that are concentrations."""
    table = pd.read_csv(path.with_name(f"{path.stem}-results.csv")).rename(columns=str.strip)
    lines = path.with_name(f"{path.stem}-settings.txt").read_text().splitlines()
    settings = dict(line.split(":", 1) for line in lines if ":" in line)
    concentrations = [name.strip() for name in settings["concentration"].split(",")]
    return table.iloc[:, 0].to_numpy(float), table.iloc[:, 1:], concentrations


def compared(model, times, reference, concentrations):
    """The outcome, and the largest miss as a share of a species' largest value."""
    network = open_model(model, Reading()).network
    names = [name for name in reference if name in network.quantities]
    as_concentration = [name in concentrations and name in network.particles_per_unit for name in names]
    labels = [f"[{name}]" if yes else name for name, yes in zip(names, as_concentration, strict=True)]
    result = gs.transient(model, times[1:], observe=labels, engine="lna", max_seconds=SECONDS)
    means = result.table.groupby(["time", "observable"])["mean"].first().unstack()[labels].to_numpy()
    ours = means / [network.particles_per_unit.get(label, 1) for label in labels]
    theirs = reference[names].to_numpy(float)
    scale = np.abs(theirs).max(axis=0) + 1e-9 * np.abs(theirs).max() + 1e-300
    misses = np.nan_to_num(np.abs(ours - theirs[1:]) / scale, nan=np.inf).max(axis=0)
    detail = f"{misses.max():.1e} in {names[int(np.argmax(misses))]}, {result.run['seconds']:.1f} s"
    if np.isinf(misses).any():
        return "unsolved", next((note for note in result.notes if note.startswith("Unconverged")), detail)
    if misses.max() > TOLERANCE:
        return "DIFFERS", detail
    return "agrees", f"{detail}, {result.table.sensitivity.isna().mean():.0%} of the rows without a number"


def outcome_of(path, duration):
    try:
        model = gs.load(path)
        try:
            expected = from_the_suite(path) if duration is None else from_roadrunner(path, duration)
        except RuntimeError as error:
            return "no reference", str(error)
        return compared(model, *expected)
    except gs.GhostsensError as error:
        return "refused", str(error)
    except Exception as error:
        return "CRASH", repr(error)


def cascade(species, folder):
    """A file in which each species is made at a saturating function of the one before, and decays."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from sbml_builder import sbml

    reactions = ["make0: -> X0; k0"]
    reactions += [f"make{i}: -> X{i}; k{i}*X{i - 1}/(1000 + X{i - 1})" for i in range(1, species)]
    reactions += [f"decay{i}: X{i} -> ; g{i}*X{i}" for i in range(species)]
    counts = {f"X{i}": 500 for i in range(species)}
    constants = {f"k{i}": 3000 for i in range(species)} | {f"g{i}": 1 for i in range(species)}
    path = Path(folder) / "cascade.xml"
    path.write_text(sbml(reactions, counts, constants), encoding="utf-8")
    return str(path)


def speed(path, duration, observe):
    """Both read the file, and get all species by all parameters. COPASI takes forward differences."""
    import basico

    gs.transient("constitutive_expression", 1, engine="lna")  # the imports count for neither
    began = time.time()
    result = gs.transient(path, duration, observe=observe, engine="lna")
    ours = time.time() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    began = time.time()
    basico.load_model(path)
    basico.set_task_settings(basico.T.TIME_COURSE, {"problem": {"Duration": duration, "StepNumber": 1}})
    settings = {"sub_task": "Time Series", "effect": "Non-Constant Concentrations of Species"}
    basico.run_sensitivities(settings=settings | {"cause": "All Parameter Values"})
    shape = basico.get_unscaled_sensitivities(run_first=False).shape
    theirs = time.time() - began
    table = result.table
    print(
        f"lna: {table.observable.nunique()} by {table.parameter.nunique()}, {ours:.1f} s, {megabytes:.0f} MB"
    )
    print(f"COPASI: {shape[0]} by {shape[1]}, {theirs:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("time", type=float)
    parser.add_argument("--observe", help="In place of the means, for the lna engine.")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        model = cascade(int(args.model), folder) if args.model.isdigit() else args.model
        speed(model, args.time, args.observe)
