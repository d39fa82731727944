"""Shows that a change to the code changes no result.

    python benchmarks/unchanged.py record FOLDER [--only TEXT ...]     before the change
    python benchmarks/unchanged.py compare FOLDER [--only TEXT ...]    after it

The cases are seeded and of fixed work, and cover every engine, estimator and table. Numbers must agree to
rounding; notes, texts and the facts of a run must be equal. Random numbers can differ between builds of
COPASI and between processors, so record and compare on one machine. The exit status is 1 if a case differs.
"""

import argparse
import json
import math
import shlex
import sys
from pathlib import Path

import ghostsens as gs

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
from exporting import roadrunner_runs  # noqa: E402
from sbml_builder import DIVIDING, FIXED_LIFETIME, LEAK, ROTOR, SCHLOEGL, SWITCH, birth_death, sbml  # noqa: E402

ROUNDING = 1e-7  # of the largest number in a column
# The error of an exact answer is itself a difference of nearly equal numbers.
ROUNDING_OF_EXACT_ERRORS = 1e-2
VARYING_FACTS = ("seconds", "versions")

MODELS = TESTS / "models"
SATURATION = MODELS / "nanomolar.xml"
BINDING = MODELS / "reversible_binding.xml"
GATED = {"make": "k*on", "extra": {"on": 1}}
DOSING = birth_death(
    "k/8", extra={"next": 0.5}, events=[("time >= next", {"X": "X/2 + 5", "next": "next + 0.6"})]
)
TIMED = birth_death(**GATED, events=[("time >= 1", {"on": "2"}), ("time > 1.5", {"on": "g/2"})])
HYSTERESIS = birth_death(**GATED, events=[("X > 8", {"on": "0"}), ("X == 6", {"on": "1"})])
PULSES = birth_death("piecewise(k, sin(5*time) > 0.3, 1)")
SINK = sbml(["make: -> X; k", "decay: X -> Sink; X"], {"X": 0, "Sink": 0}, {"k": 8})
BLIND = birth_death("k*(p - X)", extra={"p": 4, "n": 2}, initial={"X": "n"})
EXTRAS = {"distribution": "X", "gain": ("X^2", "X"), "mean_field": True}
STATISTICS = ["X", "var(X)", "fano(X)", "cv(X)", "g*X", "X>9"]
EXACT_WEIGHTS = {"hessian": True, "fisher": True, "reweight": {"k": 8.2}, "observe": ["X", "g*X"]}


def run(model, **options):
    return (gs.transient if "times" in options else gs.steady_state)(model, seed=1, workers=1, **options)


def exported(model, duration, intervals, runs=1, without=(), **options):
    ghost = gs.add_ghosts(model, duration=duration)
    table = roadrunner_runs(ghost.sbml, duration, intervals, runs)
    return gs.analyze(ghost, table.drop(columns=[c for c in table if c.strip("[]") in without]), **options)


def merged(**options):
    return gs.merge([gs.steady_state(birth_death(), seed=seed, workers=1, **options) for seed in (1, 2)])


def sampled_cases(engine):
    steady, runs = {"engine": engine, "events": 1e5}, {"engine": engine, "runs": 500}
    return {
        "steady": lambda: run(SATURATION, **steady),
        "steady, plain": lambda: run(BINDING, plain=True, **steady),
        "steady, tables": lambda: run(birth_death(), observe=STATISTICS, **EXTRAS, **steady),
        "steady, exact weights": lambda: run(birth_death(), **EXACT_WEIGHTS, **steady),
        "steady, ensemble": lambda: run(BINDING, method="ensemble", engine=engine, runs=600),
        "steady, by steps": lambda: run(BINDING, lag_steps=60, preaverage=engine == "copasi", **steady),
        "steady, given lag": lambda: run(birth_death(), lag=0.5, burn_in=5, **steady),
        "steady, switch": lambda: run(SWITCH, **steady),
        "steady, to a precision": lambda: run(LEAK, engine=engine, precision=0.03, events=6e5),
        "steady, events": lambda: run(HYSTERESIS, **steady),
        "steady, after timed events": lambda: run(TIMED, **steady),
        "steady, shadows": lambda: run("stochastic_focusing", parameters="kr", **steady),
        "steady, sink": lambda: run(SINK, **steady),
        "steady, unvisited": lambda: run(SCHLOEGL, **steady),
        "steady, rare trigger": lambda: run(MODELS / "traps/rare_trigger.xml", **steady),
        "steady, lasting dose": lambda: run(MODELS / "traps/lasting_dose.xml", **steady),
        "transient": lambda: run(SATURATION, times=[0, 0.3, 1], **runs),
        "transient, plain": lambda: run(BINDING, times=1, plain=True, **runs),
        "transient, tables": lambda: run(birth_death(), times=[1, 2], observe=STATISTICS, **EXTRAS, **runs),
        "transient, exact weights": lambda: run(birth_death(), times=1, **EXACT_WEIGHTS, **runs),
        "transient, to a precision": lambda: run(SWITCH, times=2, engine=engine, precision=0.1, runs=4000),
        "transient, by events": lambda: run(LEAK, times=4, **steady),
        "transient, dosing": lambda: run(DOSING, times=[1.1, 2], mean_field=True, **runs),
        "transient, timed": lambda: run(TIMED, times=[1, 1.5, 2], mean_field=True, **runs),
        "transient, pulses": lambda: run(PULSES, times=2, **runs),
        "transient, unsupported": lambda: run(BLIND, times=1, parameters=["k", "p", "n", "decay"], **runs),
        "transient, cut off": lambda: run(birth_death("k - 1.5*X"), times=2, one_way="make", **runs),
        "transient, ties": lambda: run(MODELS / "traps/equal_priorities.xml", times=2, **runs),
        "transient, pairs": lambda: run(SATURATION, times=1, estimator="pairs", **runs),
        "transient, pairs in phase": lambda: run(ROTOR, times=7, estimator="pairs", engine=engine, runs=300),
        "transient, path": lambda: run(
            birth_death(), times=2, observe=["reached(X>8)", "average(X)"], **runs
        ),
        "transient, delay": lambda: run(FIXED_LIFETIME, times=2, parameters=["k", "D"], **runs),
        "transient, steady start": lambda: run(birth_death(), times=1, start="steady", step={"k": 4}, **runs),
        "steady, pairs": lambda: run(BINDING, estimator="pairs", **steady),
        "steady, path": lambda: run(birth_death(), observe="cycles(X>10, X<6)", **steady),
        "steady, cycle": lambda: run(DIVIDING, parameters="k", engine=engine, events=3e4),
    }


def exact_cases():
    def solve(model, **options):
        return lambda: run(model, engine="fsp", **options)

    return {
        "linear, steady": solve("constitutive_expression", observe=["M", "fano(N)", "cov(M,N)"]),
        "linear, transient": solve(birth_death(start=3), times=[0, 1, 2], observe=["X", "g*X", "sd(X)"]),
        "steady": solve(birth_death(), observe=STATISTICS, **EXTRAS),
        "steady, switch": solve(SWITCH),
        "steady, events": solve(HYSTERESIS),
        "steady, after timed events": solve(TIMED),
        "transient": solve(birth_death(), times=[0, 1], observe=STATISTICS, **EXTRAS),
        "transient, dosing": solve(DOSING, times=[1.1, 2], mean_field=True),
        "transient, timed": solve(TIMED, times=[1, 1.5, 2]),
        "transient, pulses": solve(PULSES, times=2, mean_field=True),
        "transient, unsupported": solve(BLIND, times=1, parameters=["k", "p", "n"]),
        "transient, stiff": solve(birth_death("k/(1 + X)"), times=1, set={"k": 3e4, "g": 1e4}),
        "transient, ties": solve(MODELS / "traps/equal_priorities.xml", times=2),
    }


def cases():
    found = {f"{e}, {name}": case for e in ("copasi", "native") for name, case in sampled_cases(e).items()}
    found |= {f"fsp, {name}": case for name, case in exact_cases().items()}
    found |= {
        "copasi, gibson-bruck": lambda: run(SATURATION, algorithm="gibson-bruck", events=5e4),
        "native, continuous time": lambda: run(
            MODELS / "time_in_rate_law.xml", times=2, engine="native", runs=300
        ),
        "lna, steady": lambda: run("stochastic_focusing", observe=["R", "fano(R)"], engine="lna"),
        "lna, dosing": lambda: run(DOSING, times=[1.2, 2], observe=["X", "var(X)"], engine="lna"),
        "lna, trigger": lambda: run(HYSTERESIS, times=3, set={"k": 12}, engine="lna", mean_field=True),
        "lna, steady start": lambda: run(birth_death(), times=1, start="steady", step={"k": 4}, engine="lna"),
        "basico": lambda: run(birth_death(), times=1, runs=100, engine="basico"),
        "export, steady": lambda: exported(birth_death(), 1000, 10_000, observe=STATISTICS, **EXTRAS),
        "export, steady, plain": lambda: exported(BINDING, 500, 5000, plain=True, lag=2, burn_in=5),
        "export, steady, every firing": lambda: exported(SATURATION, 300, None),
        "export, steady, missing column": lambda: exported(SWITCH, 2000, 8000, without="V", observe="U"),
        "export, transient": lambda: exported(SATURATION, 1, 20, 200, times=[0.5, 1]),
        "export, transient, every firing": lambda: exported(SATURATION, 1, None, 100, times=0.9),
        "export, transient, timed": lambda: exported(TIMED, 2, 40, 100, times=2, parameters="k"),
        "merge": lambda: merged(events=5e4, **EXTRAS),
        "sweep": lambda: gs.sweep(
            birth_death(), "k", [4, 8], times=1, runs=200, seed=1, workers=1, set={"g": 2}
        ),
        "check, steady": lambda: gs.check("toggle_switch"),
        "check, transient": lambda: gs.check(BLIND, times=2, engine="native"),
    }
    for path in sorted(MODELS.glob("*.xml")) + sorted(MODELS.glob("traps/**/*.*")):
        if path.suffix != ".csv":
            found[f"reading, {path.name}"] = lambda path=path: reading_of(path)
    return found


def reading_of(path):
    model = gs.load(path)
    return [model.checksum, model.notes, model._repr_html_(), gs.add_ghosts(model, duration=1).sbml]


def outcome_of(case):
    try:
        result = case()
    except gs.GhostsensError as error:
        return {"refusal": str(error)}
    if not isinstance(result, gs.Result):
        return {"text": result}
    facts = {key: value for key, value in result.run.items() if key not in VARYING_FACTS}
    # The order of options and of notes means nothing, and nor does the place of the checkout.
    facts["command"] = sorted(Path(word).name.removesuffix(".0") for word in shlex.split(facts["command"]))
    tables = {name: table.to_dict("list") for name, table in {"main": result.table, **result.tables}.items()}
    columns = [[name, *table] for name, table in tables.items()]
    return {"tables": tables, "columns": columns, "notes": sorted(result.notes), "run": facts}


def differences(old, new, exact, place=""):
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from differences(old.get(key), new.get(key), exact, f"{place}/{key}")
        return
    old_values, new_values = (value if isinstance(value, list) else [value] for value in (old, new))
    if len(old_values) == len(new_values) and all(isinstance(v, float) for v in old_values + new_values):
        share = (
            ROUNDING_OF_EXACT_ERRORS
            if exact and place.endswith(("stderr", "allowance", "leak"))
            else ROUNDING
        )
        slack = share * max((abs(v) for v in old_values if math.isfinite(v)), default=0) + 1e-12
        pairs = zip(old_values, new_values, strict=True)
        if apart := [(a, b) for a, b in pairs if not (repr(a) == repr(b) or abs(a - b) <= slack)]:
            yield f"{place}: {apart[0][0]!r} became {apart[0][1]!r}"
    elif old != new:
        yield f"{place}: {str(old)[:300]} became {str(new)[:300]}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    chosen = {name: case for name, case in cases().items() if any(text in name for text in options.only)}
    changed = 0
    for name, case in chosen.items():
        path, text = options.folder / f"{name}.json", json.dumps(outcome_of(case))
        if options.what == "record":
            path.write_text(text)
        elif found := list(
            differences(json.loads(path.read_text()), json.loads(text), name.startswith("fsp"))
        ):
            changed += 1
            print(name, *found[:4], sep="\n  ", flush=True)
    print(f"{len(chosen)} cases, {changed} changed")
    return 1 if changed or not chosen else 0


if __name__ == "__main__":
    sys.exit(main())
