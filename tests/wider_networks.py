"""Seeded random questions of the kinds on which an error bar is easily too small, with their exact answers.

A network is one of `random_networks`, or a motif with random numbers. A question may then be narrowed to one
parameter, and gain a path observable, a distribution, a Hessian or a gain.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import random_networks
from sbml_builder import sbml

import ghostsens as gs

PRECISIONS = (0.05, 0.02)
KEYS = ["observable", "parameter", "other_parameter", "time", "q"]
ESTIMATES = {"main": "sensitivity", "distribution": "sensitivity", "hessian": "hessian", "gain": "gain"}
SHIFT = 1e-3  # of a parameter, for a difference of exact values


@dataclass(frozen=True)
class Question:
    kind: str
    sbml: str
    asked: dict  # `observe`, `parameters`, and perhaps `times` and further tables
    counted: str | None = None  # an observed species, of which a path or the distribution can be asked
    formulas: dict[str, Callable] = field(default_factory=dict)  # the means, where fsp cannot give them

    def solve(self, **options):
        return (gs.transient if "times" in self.asked else gs.steady_state)(self.sbml, **self.asked | options)

    def exact_tables(self, max_seconds):
        values = gs.load(self.sbml).parameters
        if self.formulas:
            return {"main": self.by_the_formulas(values)}
        options = {"engine": "fsp", "max_seconds": max_seconds, "hessian": False}
        result = self.solve(**options)
        tables = {"main": result.table, **result.tables}
        if self.asked.get("hessian"):
            parts = []
            for name in result.table.parameter.unique():
                step = SHIFT * values[name]
                up, down = (
                    self.solve(set={name: values[name] + by}, **options).table for by in (step, -step)
                )
                second = (up.sensitivity - down.sensitivity) / (2 * step)
                error = up.stderr / values[name] + SHIFT * second.abs()
                parts.append(up.assign(other_parameter=name, hessian=second, stderr=error))
            tables["hessian"] = pd.concat(parts)
        return tables

    def by_the_formulas(self, values):
        rows = []
        for observable in self.asked["observe"]:
            for name in self.asked["parameters"]:
                step = 1e-6 * values[name]
                up, down = (
                    self.formulas[observable](**values | {name: values[name] + by}) for by in (step, -step)
                )
                rows.append((observable, name, self.asked["times"], (up - down) / (2 * step), 0.0, "ok"))
        return pd.DataFrame(
            rows, columns=["observable", "parameter", "time", "sensitivity", "stderr", "status"]
        )


def decades(random, low, high):
    return float(f"{10 ** random.uniform(low, high):.3g}")


def with_a_reporter(random, source, level, reactions, species, parameters):
    """A few noisy molecules M that follow a species."""
    reactions = [*reactions, f"report: -> M; r*{source}", "fade: M -> ; d*M"]
    rate = float(f"{decades(random, -0.3, 0.7) / level:.3g}")
    return reactions, species | {"M": 0}, parameters | {"r": rate, "d": 1}


def ordinary(random):
    drawn = random_networks.problem(int(random.integers(10**9)), most_states=2000)
    asked = {"observe": drawn.observe, "parameters": list(gs.load(drawn.sbml).parameters)}
    times = {} if math.isinf(drawn.time) else {"times": drawn.time}
    return Question("ordinary", drawn.sbml, asked | times, counted="A")


def binding(random):
    """Two conserved totals, which are often nearly equal."""
    total = round(decades(random, 1, 2.3))
    other = max(1, round(total * (1 + random.choice([-1, 1]) * decades(random, -2, -0.5))))
    reactions = ["bind: L + R -> C; kon*L*R", "unbind: C -> L + R; koff*C"]
    parameters = {
        "L0": other,
        "R0": total,
        "kon": decades(random, -1.5, 0),
        "koff": decades(random, -3, -0.5),
    }
    parts = with_a_reporter(random, "C", total, reactions, {"L": 0, "R": 0, "C": 0}, parameters)
    asked = {"observe": [str(random.choice(["M", "M", "C", "L"]))], "parameters": ["L0", "R0", "kon", "koff"]}
    model = sbml(*parts, initial={"L": "L0", "R": "R0"})
    return Question("tight binding", model, asked | {"times": decades(random, -0.3, 0.4)})


def titration(random):
    """Two species that remove each other, and are made at nearly the same rate."""
    rate = decades(random, 1.3, 2.5)
    reactions = ["a: -> A; ka", "b: -> B; kb", "ab: A + B -> ; c*A*B", "da: A -> ; g*A", "db: B -> ; g*B"]
    parameters = {"ka": rate, "kb": round(rate * random.uniform(0.9, 1.1), 1), "c": 2, "g": 1}
    asked = {"observe": ["A"], "parameters": ["ka", "kb", "g"]}
    return Question("titration", sbml(reactions, {"A": 0, "B": 0}, parameters), asked, counted="A")


def dose(random):
    parameters = {"X0": round(decades(random, 0, 2.5)), "dose": round(decades(random, 0, 2.5))}
    parameters |= {"t0": decades(random, -1, -0.05), "K": decades(random, 0, 2)}
    # At full speed, it clears about as much as there is.
    parameters["v"] = float(f"{decades(random, -0.5, 0.3) * (parameters['X0'] + parameters['dose']):.3g}")
    model = sbml(
        ["clear: X -> ; v*X/(K + X)"],
        {"X": 0},
        parameters,
        initial={"X": "X0"},
        events=[("time >= t0", {"X": "X + dose"})],
    )
    return Question(
        "dose", model, {"observe": ["X"], "parameters": list(parameters), "times": 1.0}, counted="X"
    )


def feedback(random):
    """A second stable state, at any distance."""
    half = decades(random, 0.9, 1.6)
    parameters = {
        "b": round(half * random.uniform(0.05, 0.3), 2),
        "v": round(half * random.uniform(1.5, 5), 1),
    }
    model = sbml(
        ["make: -> X; b + v*X^4/(K^4 + X^4)", "decay: X -> ; g*X"], {"X": 0}, parameters | {"K": half, "g": 1}
    )
    times = {"times": decades(random, 0.5, 1.5)} if random.random() < 0.7 else {}
    return Question(
        "feedback", model, {"observe": ["X"], "parameters": ["b", "v", "K", "g"]} | times, counted="X"
    )


def epidemic(random):
    """It can die out. In a steady state, a rare case from outside brings it back."""
    size = round(decades(random, 1.2, 2.2))
    is_steady = random.random() < 0.3
    reactions = [f"catch: S + I -> 2 I; b*S*I/{size}", "heal: I -> S; g*I", "enter: S -> I; e*S"]
    cases = int(random.integers(1, size // 2))
    parameters = {"b": decades(random, 0.1, 0.5), "g": 1, "e": decades(random, -5, -1)}
    model = sbml(reactions[: 2 + is_steady], {"S": size - cases, "I": cases}, parameters)
    times = {} if is_steady else {"times": decades(random, 0, 1.3)}
    return Question("epidemic", model, {"observe": ["I"], "parameters": ["b", "g"]} | times, counted="I")


def abundant(random):
    level = decades(random, 2.3, 3.5)
    reactions = ["make: -> X; k/(1 + (X/K)^2)", "decay: X -> ; g*X"]
    model = sbml(reactions, {"X": round(level)}, {"k": 2 * level, "K": level, "g": 1})
    threshold = round(level + random.uniform(-1, 2) * math.sqrt(level / 2))
    observe = [str(random.choice(["X", "var(X)", f"X>{threshold}"]))]
    times = {"times": decades(random, -1, 0)} if random.random() < 0.5 else {}
    return Question(
        "abundant", model, {"observe": observe, "parameters": ["k", "K", "g"]} | times, counted="X"
    )


def delay(random):
    """A gene is ready some time after it is turned on, which may be just before the time of interest."""
    time = 10.0
    parameters = {"lag": round(time - decades(random, -1.3, 0.8), 2), "on": decades(random, -0.3, 0.5)}
    model = sbml(
        ["fire: Off -> On; on*Off", "make: -> P; k*Ready + 2", "decay: P -> ; P"],
        {"Off": 1, "On": 0, "P": 0},
        parameters | {"k": decades(random, 0.5, 2), "Ready": 0},
        events=[("On >= 1", {"Ready": "1"}, {"delay": "lag"})],
    )

    def ready(lag, on, **_):
        return -math.expm1(-on * (time - lag))

    def made(lag, on, k, **_):
        since = time - lag
        both = (math.exp(-on * since) - math.exp(-since)) / (1 - on) if on != 1 else since * math.exp(-since)
        return k * (-math.expm1(-since) - both)

    asked = {"observe": [str(random.choice(["Ready", "P"]))], "parameters": ["lag", "on"], "times": time}
    return Question("delay", model, asked, formulas={"Ready": ready, "P": made})


MOTIFS = [ordinary, ordinary, ordinary, binding, titration, dose, feedback, epidemic, abundant, delay]


def question(seed):
    random = np.random.default_rng([seed, 23])
    found = MOTIFS[random.integers(len(MOTIFS))](random)
    asked = dict(found.asked)
    extra = random.choice(["none", "none", "alone", "alone", "path", "distribution", "hessian", "gain"])
    name = found.counted
    if extra == "alone":
        asked["parameters"] = [str(random.choice(asked["parameters"]))]
    elif extra == "distribution" and name:
        asked |= {"distribution": name, "observe": [name]}
    elif extra in ("gain", "none") and found.kind == "ordinary":  # the gains of one network go together
        asked["gain"] = ("B", "A")
    elif extra == "hessian" and name and found.kind != "dose":
        parameters = random.choice(asked["parameters"], 2, replace=False).tolist()
        asked |= {"hessian": True, "observe": [name], "parameters": parameters}
    elif extra == "path" and name and "times" in asked:
        course = np.linspace(0, asked["times"], 20)
        mean = gs.transient(found.sbml, course, observe=name, engine="lna").table["mean"].max()
        level = math.ceil(mean + random.uniform(0.5, 5) * math.sqrt(mean + 1))
        paths = [f"average({name})", f"wait({name}>={level})", f"{name}+100*reached({name}>={level})"]
        if mean < 30:  # the exact engine lists every pair of a count and its peak
            paths += [f"peak({name})", f"peak_time({name})", f"given({name},peak({name})>={math.ceil(mean)})"]
        asked["observe"] = [str(random.choice(paths))]
    return replace(found, asked=asked)


def compared(result, exact_tables):
    """The rows of all tables with `z`, their miss in standard errors. Zeros by structure are left out."""
    parts = []
    for name, table in {"main": result.table, **result.tables}.items():
        if name not in ESTIMATES or name not in exact_tables:
            continue
        exact = exact_tables[name]
        rows = table.merge(exact, on=[key for key in KEYS if key in table], suffixes=("", "_exact"))
        found, true = rows[ESTIMATES[name]], rows[f"{ESTIMATES[name]}_exact"]
        rows = rows.assign(table=name, found=found, true=true)
        rows["z"] = (found - true).abs() / np.hypot(rows.stderr, rows.stderr_exact)
        both_zero = (found == 0) & (true.abs() <= rows.stderr_exact)
        parts.append(rows[(rows.status_exact == "ok") & ~both_zero])
    return pd.concat(parts)
