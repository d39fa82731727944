"""Where the linear noise approximation is known to be poor."""

import numpy as np

from ghostsens.analysis.study import Study
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed, roughly
from ghostsens.model.stepping import just_after
from ghostsens.model.timetable import contested_events
from ghostsens.theory.attractors import attractors
from ghostsens.theory.oscillation import period_of

_FEW_PARTICLES = 10  # with fewer, a distribution is far from normal, and noise shifts the means
_ABSENT = 1e-9  # of the largest count; a species that never has more is not there
_MOST_SEARCHED = 60  # variables; the search for stable states goes as the cube of them


def cautions(study: Study, times: np.ndarray, states: np.ndarray) -> list[Note]:
    """`states`, [step, variable], is the path of the relevant parts of the state."""
    network = study.network
    positions = sorted(study.links.relevant) or [0]
    texts = []
    is_count = np.array(positions) < len(network.species)
    peaks = states.max(axis=0)
    at_outputs = states[np.minimum(np.searchsorted(times, study.times[study.times > 0]), len(times) - 1)]
    is_there = peaks > _ABSENT * peaks.max(where=is_count, initial=0)
    if scarce := np.flatnonzero(is_count & is_there & (at_outputs.min(axis=0) < _FEW_PARTICLES)).tolist():
        names = listed(network.state[positions[index]] for index in scarce)
        texts.append(
            f"there are fewer than {_FEW_PARTICLES} particles of {names}, so the result may be far off."
        )
    if period := period_of(times, states):
        texts.append(
            f"the rate equations oscillate, with a period of about {roughly(period, 3)}. Noise makes runs "
            "drift out of phase, which damps their mean; the approximation leaves that out."
        )
    if contested := [network.events[index].id for index in sorted(contested_events(network))]:
        texts.append(
            f"the order of the events {listed(contested)} is left to chance, but was taken as listed."
        )

    last = network.declared_state.copy()
    last[positions] = states[-1]
    if len(network.state) > _MOST_SEARCHED:
        remark = (
            f"With more than {_MOST_SEARCHED} species, the model was not searched for further stable states."
        )
        return [*(Note(Topic.METHOD, text, warning=True) for text in texts), Note(Topic.METHOD, remark)]
    if np.isfinite(last).all() and len(attractors(network, last, just_after(times[-1]))) > 1:
        texts.append(
            "the rate equations have several stable states. The approximation never leaves the one it is in."
        )
    return [Note(Topic.METHOD, text, warning=True) for text in texts]
