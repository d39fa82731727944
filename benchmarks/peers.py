"""Other simulators, timed as their users would run them. None of them computes a weight."""

import logging
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))  # for sbml_builder and exporting

# name: (reactions as (rate or law, reactants, products), initial counts, events per unit of time)
PAPER = {
    "constitutive_expression": (
        [(2.76, [], ["M"]), (0.12, ["M"], []), (3.2, ["M"], ["M", "N"]), (0.016, ["N"], [])],
        {"M": 23, "N": 4600},
        2 * 2.76 + 2 * 3.2 * 23,
    ),
    "stochastic_focusing": (
        [(500, [], ["S"]), (100, ["S"], []), ("900 / (S + 0.09)", [], ["R"]), (1, ["R"], [])],
        {"S": 5, "R": 290},
        2 * 500 + 2 * 290.38,
    ),
    "toggle_switch": (
        [("50 / (1 + V^2.5)", [], ["U"]), (1, ["U"], []), ("16 / (1 + U)", [], ["V"]), (1, ["V"], [])],
        {"U": 0, "V": 16},
        2 * 11.631 + 2 * 11.018,
    ),
}


def example(name):
    return ROOT / "sbml_examples" / f"{name}.xml"


def timed(function):
    began = time.perf_counter()
    value = function()
    return value, time.perf_counter() - began


def copasi_seconds(path, duration, runs=1):
    """For one `run_time_course`, on a coarse grid, with the model already loaded."""
    import basico

    logging.getLogger("basico").setLevel(logging.ERROR)
    model = basico.load_model(str(path))
    settings = {
        "method": "directMethod",
        "intervals": 10,
        "max_steps": 2**31 - 1,
        "use_numbers": True,
        "model": model,
    }
    basico.run_time_course(duration=duration * 1e-6, **settings)
    frames, seconds = timed(
        lambda: [basico.run_time_course(duration=duration, **settings) for _ in range(runs)]
    )
    assert frames[-1].index[-1] >= 0.999 * duration
    basico.remove_datamodel(model)
    return seconds / runs


def copasi_rate(name, events=5e6):
    return events / copasi_seconds(example(name), events / PAPER[name][2])


def roadrunner_rate(name, events=3e6):
    import roadrunner

    simulator = roadrunner.RoadRunner(str(example(name)))
    simulator.setIntegrator("gillespie")
    simulator.integrator.variable_step_size = False
    return events / timed(lambda: simulator.simulate(0, events / PAPER[name][2], 11))[1]


def rebop_rate(name, events=2e7):
    import rebop

    reactions, start, rate = PAPER[name]
    simulator = rebop.Gillespie()
    for reaction in reactions:
        simulator.add_reaction(*reaction)
    simulator.run(start, tmax=1, nb_steps=10)
    return events / timed(lambda: simulator.run(start, tmax=events / rate, nb_steps=10))[1]
