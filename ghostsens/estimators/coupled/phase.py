"""By how much each parameter speeds up an oscillation. See "Oscillators" in docs/pairs.md.

Only the variance of the pairs depends on this being right, so it is rough: the rate equations are linearised
along a few runs, and stepped by the implicit Euler rule.
"""

import numpy as np

from ghostsens.estimators.coupled.perturbation import Perturbation
from ghostsens.model.algebra import ZERO, Larger, constant_symbol, state_symbol, substitute
from ghostsens.model.program import compile_program
from ghostsens.study.study import Study

INTERVALS = 400  # of a run; some tens for each cycle
_MOST_SPECIES = 60  # the work goes as the cube of this
# A relaxation moves by less than its own size when all rates grow e-fold; an oscillation by its phase.
_LEAST_RESPONSE = 1.5
# The elasticities of a frequency add up to about 1. With far larger ones, the speed itself parts the copies.
_LARGEST_PHASE_SPEED = 1.5
_RUNS_FOR_A_RHYTHM = 7
_NUDGE = 1e-4  # in ln k
# On published oscillators, this step has a bias of up to the error that so many pairs give.
_STEP = 0.055
_PAIRS_AT_THAT_STEP = 2000
_STEPS = (0.025, 0.07)  # below, the gap between the levels can be trusted; above, a phase is scrambled


def can_be_kept_in_phase(study: Study) -> bool:
    """A model keeps its own time only if no law, event, rule or observable looks at the clock."""
    looks_at_the_clock = study.network.uses_time or study.functions.uses_time
    looks_at_the_clock |= bool(study.network.rate_rules)
    return not (study.question.steady or looks_at_the_clock) and 1 < len(_species(study)) <= _MOST_SPECIES


def phase_speed(study: Study, perturbation: Perturbation, runs: np.ndarray) -> tuple[float, ...]:
    """For each of the perturbation's parameters, the change in the log of all rates that acts most like it.

    It is empty if the model has no rhythm. `runs` is [variable, run, interval], seen at the intervals' ends.
    """
    counts = runs[_species(study)]
    # Each species counts by its relative changes.
    metric = 1 / (1 + (counts**2).mean(axis=(1, 2)))
    with np.errstate(all="ignore"):
        # Most models have no rhythm, which shows at far less cost without the parameters.
        of_the_speed = _products_with_the_speed(study, (), runs[:, :_RUNS_FOR_A_RHYTHM], metric)
        response = np.sqrt(np.median(of_the_speed) / (metric * (counts**2).mean(axis=(1, 2))).sum())
        if not response > _LEAST_RESPONSE:
            return ()
        products = _products_with_the_speed(study, perturbation.parameters, runs, metric)
        # The median, since a linearisation along a noisy run now and then explodes.
        found = np.median(products[:, :-1] / products[:, -1:], axis=0)
    return tuple(found.tolist()) if np.linalg.norm(found) < _LARGEST_PHASE_SPEED else ()


def step_in_phase(pairs: float) -> float:
    """The small step, if so many pairs are to be run.

    An oscillator's slope can rise with the step and fall again, so that both levels agree on a wrong value.
    So the bias of the small step, which goes as h^2, is kept below the error, which goes as (h pairs)^(-1/2).
    """
    return float(np.clip(_STEP * (_PAIRS_AT_THAT_STEP / max(pairs, 1)) ** (1 / 5), *_STEPS))


def _species(study: Study) -> list[int]:
    return sorted(position for position in study.links.relevant if position < len(study.network.species))


def _products_with_the_speed(
    study: Study, indices: tuple[int, ...], runs: np.ndarray, metric: np.ndarray
) -> np.ndarray:
    """[run, parameter and then speed]: the mean over time of the product of its response with the speed's."""
    network = study.network
    species = _species(study)
    parameters = [study.parameters[index] for index in indices]
    as_states = {constant_symbol(each.name): state_symbol(f"value of {each.name}") for each in parameters}
    laws = [substitute(Larger(channel.propensity, ZERO), as_states) for channel in network.channels]
    propensities = compile_program(laws, [*network.symbols, *as_states.values()], network.constants)

    # [variable and then parameter, variant]: one more of a species, a nudge of a parameter, or nothing.
    values = np.array([each.value for each in parameters])
    changes = np.zeros((len(runs) + len(values), len(species) + len(values) + 1))
    changes[species, np.arange(len(species))] = 1
    changes[len(runs) :, len(species) : -1] = np.diag(_NUDGE * values)
    count = runs.shape[1]
    moves = network.stoichiometry[:, species].T * study.horizon / runs.shape[2]

    responses = np.zeros((count, len(species), len(values) + 1))
    products = np.zeros((count, len(values) + 1))
    for states in np.moveaxis(runs, 2, 0):
        variants = np.vstack([states, np.tile(values[:, None], count)])[:, :, None] + changes[:, None]
        rates = np.nan_to_num(propensities(variants.reshape(len(changes), -1)), posinf=0)
        drifts = (moves @ rates).reshape(len(species), count, -1).swapaxes(0, 1)  # [run, species, variant]
        by_species, by_parameter, own = np.split(drifts, [len(species), -1], axis=2)
        forcing = np.concatenate([(by_parameter - own) / _NUDGE, own], axis=2)
        try:
            responses = np.linalg.solve(np.eye(len(species)) - (by_species - own), responses + forcing)
        except np.linalg.LinAlgError:
            return np.full_like(products, np.nan)
        products += np.einsum("rsp,s,rs->rp", responses, metric, responses[:, :, -1])
    return products / runs.shape[2]
