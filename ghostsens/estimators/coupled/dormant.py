"""Parts of a model that are idle at its own values, and that a step brings to life.

The model's own runs know nothing of them: neither how slowly they relax, nor how rarely they fire. The rate
equations have to say that.
"""

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.wording import listed
from ghostsens.diagnostics.checks import FEWEST_FIRINGS
from ghostsens.estimators.coupled.perturbation import SMALL, Perturbation
from ghostsens.model.influence import Influence
from ghostsens.study.study import Study

_OVERDUE_FIRINGS = 0.01  # a firing that one sample in a hundred would have had is worth waiting for
_STOPS = 32  # so that the solver's steps are short enough for the trapezoid rule
# A mode this much slower than the fastest is a conservation law. No pilot run has seen these modes, so one
# that is missed here is missed for good.
_CONSERVED = 1e-9


def idle_channels(study: Study) -> list[int]:
    """Those that feed an observable, and can never fire at the model's own values."""
    feeding = np.flatnonzero(study.links.feeds.any(axis=1)).tolist()
    return [channel for channel in feeding if channel not in study.influence.live_channels]


def slowest_response(study: Study, state: np.ndarray, clock: float) -> float:
    """The longest relaxation time of the rate equations around a state, dormant species included."""
    from ghostsens.solvers.ode.mean_field import decay_times  # its solvers take a second to import
    from ghostsens.solvers.ode.rate_equations import RateEquations

    jacobian = RateEquations(study.network).jacobian(state, clock)
    times = decay_times(jacobian, study.links.relevant)
    return float(times[times * _CONSERVED < times.min(initial=np.inf)].max(initial=0))


def expected_firings(study: Study, perturbation: Perturbation, duration: float) -> np.ndarray:
    """[dormant channel]: its expected firings in a pair with the small step."""
    from ghostsens.solvers.ode.rate_equations import RateEquations

    (index,) = perturbation.parameters
    nominal = np.array([parameter.value for parameter in study.parameters])
    channels = idle_channels(study)
    firings = np.zeros(len(channels))
    for value in perturbation.values(nominal, np.array([SMALL]), np.ones((1, 1)))[:, 0, index]:
        network = study.network.with_constants({study.parameters[index].name: value})
        if Influence(network, study.horizon).live_channels.isdisjoint(channels):
            continue
        stops = np.linspace(0, duration, _STOPS + 1)[1:].tolist()
        course = RateEquations(network).rough_solution(stops)
        rates = np.nan_to_num(network.propensities(course.states.T, course.times)[channels], posinf=0)
        firings += np.trapezoid(rates, course.times, axis=1)
    return firings


def too_few_firings(study: Study, perturbation: Perturbation, firings: np.ndarray) -> Doubt:
    """`firings` is [dormant channel], expected over all pairs."""
    is_rare = (firings > _OVERDUE_FIRINGS) & (firings < FEWEST_FIRINGS)
    channels = np.array(idle_channels(study), dtype=int)[is_rare]
    rows = np.zeros(study.cell_shape, dtype=bool)
    rows[:, perturbation.parameters] = study.links.feeds[channels].any(axis=0)[:, None]
    names = listed(study.network.channels[channel].label for channel in channels)
    reason = f"a change of it lets {names} fire, but too rarely for the run to show the effect"
    return Doubt(cause=Cause.RARE, rows=rows, reason=reason)
