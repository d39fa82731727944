"""From a study to the means of its functions and their slopes, in the linear noise approximation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghostsens.core import one_offs
from ghostsens.core.doubts import Cause, Doubt, out_of_reach
from ghostsens.core.errors import GhostsensError, no_steady_state
from ghostsens.core.notes import Note, Status, Topic
from ghostsens.core.settings import DEFAULT_SECONDS
from ghostsens.core.wording import each_of, listed, roughly
from ghostsens.diagnostics.answer import Answer, ExactEstimates, exact_answer
from ghostsens.diagnostics.rows import Estimator
from ghostsens.model.network import Network, assigned_by
from ghostsens.model.timing.stepping import just_after, reach
from ghostsens.model.timing.timetable import Timetable, contested_events
from ghostsens.runner.call import Call
from ghostsens.runner.tasks import one_thread
from ghostsens.solvers.lna.course import NoiseIntegration
from ghostsens.solvers.lna.equations import Equations, Slopes
from ghostsens.solvers.ode.attractors import attractors
from ghostsens.solvers.ode.driver import OutOfTime, Unsolved
from ghostsens.solvers.ode.mean_field import forecast
from ghostsens.solvers.ode.oscillation import period_of
from ghostsens.solvers.ode.switches import switches_in
from ghostsens.study.corners import room_in_time
from ghostsens.study.study import Study

_MOST_UNKNOWNS = 4e6  # the solver holds some thirty copies of them: 1 GB
# A steady state is sought from this many relaxation times on, at times that double.
_FIRST_RELAXATIONS = 20
_MOST_DOUBLINGS = 10
_SETTLED = 1e-5  # the change by one doubling, as a share of the largest of a mean and its slopes
_NEGLIGIBLE = 1e-9  # of a function's largest value, for one that dies away
_SHIFT = 1e-3  # of the state, by the step of a difference; the solver's error is 1% of that

_FEW_PARTICLES = 10  # with fewer, a distribution is far from normal, and noise shifts the means
_ABSENT = 1e-9  # of the largest count; a species that never has more is not there
_MOST_SEARCHED = 60  # variables; the search for stable states goes as the cube of them


def answer_approximately(study: Study, call: Call) -> Answer:
    if study.question.needs_exact_weights or study.distribution:
        raise GhostsensError(
            "The lna engine has no paths and no distribution. Leave out --hessian, --fisher, --reweight "
            "and --distribution, or use --engine native."
        )
    deadline = one_offs.charged_from(call.started) + (call.work.max_seconds or DEFAULT_SECONDS)
    with one_thread():
        answer = exact_answer(solve_linear_noise(study, deadline))
    rows = answer.rows
    reason = "the rate equations and the linear noise approximation give no error bar"
    doubt = Doubt(cause=Cause.APPROXIMATION, rows=rows.status == Status.OK, reason=reason)
    rows = replace(rows, doubts=[*rows.doubts, doubt], estimator=np.full(rows.status.shape, Estimator.LNA))
    return replace(answer, rows=rows, approximate=True, facts={"estimator": "linear noise"})


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solution:
    values: np.ndarray  # [time, function, the mean and then its slopes]; NaN where it was not reached
    doubts: list[Doubt]
    course: NoiseIntegration
    failure: str | None  # why some values were not reached


def solve_linear_noise(study: Study, deadline: float) -> ExactEstimates:
    """`deadline` is as time.time(). What is not solved by then has no number."""
    relevant = study.links.relevant
    events = [event for event in study.influence.events if not assigned_by([event]).isdisjoint(relevant)]
    network = replace(study.network, events=tuple(events))
    scales = {parameter.name: parameter.scale for parameter in study.parameters}
    stops = _stops_for_a_steady_state(study) if study.question.steady else study.times.tolist()

    # A jump would need second derivatives to carry the slopes of a covariance across it.
    has_statistics = bool(study.functions.products)
    rates = [channel.law for channel in network.channels] + [rate for _, rate in network.rate_rules]
    by_differences = has_statistics and bool(events or switches_in(rates))
    covariances = has_statistics * (1 if by_differences else 1 + len(scales))
    solve = partial(_solve, study, stops, deadline)
    solution = solve(network, scales, covariances)
    failures = [solution.failure]
    if by_differences:
        failures += _fill_in_statistics(study, network, solve, solution)

    names = [parameter.name for parameter in study.parameters]
    columns = [1 + list(scales).index(name) for name in names]
    slopes = solution.values[..., columns]
    has_a_step = study.asks_for_a_chance[:, None]
    reason = "the approximation has no probabilities. Observe the count itself, or use another engine"
    in_stoichiometry = np.array([name in network.in_stoichiometry for name in names])
    on_stoichiometry = "it sets a stoichiometry, which the lna engine holds fixed. Use another engine"
    doubts = [
        replace(doubt, rows=np.broadcast_to(doubt.rows, solution.values.shape)[..., columns])
        for doubt in solution.doubts
    ]
    if failure := next(filter(None, failures), None):
        doubts.append(
            Doubt(cause=Cause.SHORT_RUN, rows=np.isnan(slopes), reason=failure, withheld=True, final=True)
        )
    return ExactEstimates(
        study=study,
        means=solution.values[..., 0],
        slopes=slopes,
        connected=(slopes != 0).any(axis=0) | in_stoichiometry,
        doubts=[*doubts, out_of_reach(has_a_step, reason), out_of_reach(in_stoichiometry, on_stoichiometry)],
        notes=cautions(study, np.array(solution.course.times), np.array(solution.course.path)),
    )


def _stops_for_a_steady_state(study: Study) -> list[float]:
    network = study.network
    last_step = Timetable(network).last_step()
    future = forecast(network)
    if math.isinf(last_step) or future.period:
        raise GhostsensError(
            "The rate equations oscillate or are driven for ever, so the lna engine has no steady state. Use "
            "`transient`, or another engine for the average over the cycle."
        )
    first = _FIRST_RELAXATIONS * future.relaxation(study.links.relevant) + 2 * last_step
    if not future.growing:
        first += future.duration
    return [(first or 1.0) * 2.0**doubling for doubling in range(_MOST_DOUBLINGS + 1)]


def _solve(
    study: Study,
    stops: list[float],
    deadline: float,
    network: Network,
    scales: dict[str, float],
    covariances: int,
) -> _Solution:
    equations = Equations(network, sorted(study.links.relevant) or [0], scales, covariances)
    if equations.size > _MOST_UNKNOWNS:
        raise GhostsensError(
            f"The lna engine would have to solve {roughly(equations.size, 1)} equations. Name fewer "
            "parameters with --parameter, or observe no variance."
        )
    scale = stops[0] if study.question.steady else study.horizon
    course = NoiseIntegration(equations, horizon=stops[-1], scale=scale, deadline=deadline)
    observer = _Observer(study, equations)
    values = np.full((len(stops), len(study.functions), 1 + len(scales)), np.nan)
    on_a_jump = np.zeros((len(stops), 1, 1 + len(scales)), dtype=bool)
    solved = 0  # stops
    failure = None
    try:
        for stop in stops:
            reach(course, stop)
            values[solved] = observer(course.vector, stop)
            if stop > 0 and math.isclose(course.last_jump, stop):
                on_a_jump[solved, 0, 1:] = course.jumps.shifts != 0
            solved += 1
            if study.question.steady and solved > 1 and _has_settled(values[:solved]).all():
                break
    except Unsolved as why:
        failure = why

    doubts = []
    if study.question.steady:
        # The last stop is the answer, and it takes two to tell whether that has settled.
        last = max(solved - 1, 0)
        if solved > 1 and isinstance(failure, OutOfTime):
            values[last, ~_has_settled(values[:solved])] = np.nan
        elif solved > 1:
            doubts += _on_unsettled(study, values[:solved])
        else:
            values[last] = np.nan
        values = values[[last]]
        on_a_jump = on_a_jump[[last]]
    reason = "it moves a step of the model that comes at the same time as another, or at this very time"
    is_undefined = on_a_jump | np.append(False, course.jumps.ambiguous)
    doubts.append(Doubt(cause=Cause.UNDEFINED, rows=is_undefined, reason=reason, withheld=True, final=True))
    return _Solution(values=values, doubts=doubts, course=course, failure=str(failure) if failure else None)


def _has_settled(values: np.ndarray) -> np.ndarray:
    """[function], from its values at times that double."""
    sizes = np.abs(np.nan_to_num(values))
    tolerated = _SETTLED * sizes[-1].max(axis=1) + _NEGLIGIBLE * sizes.max(axis=(0, 2))
    return np.asarray(np.nan_to_num(np.abs(values[-1] - values[-2])).max(axis=1) <= tolerated)


def _on_unsettled(study: Study, values: np.ndarray) -> list[Doubt]:
    if np.isnan(values[-1, :, 0]).all():
        return []
    moving = ~_has_settled(values)
    lost = [
        each.label
        for each, own in zip(study.observables, study.functions.members, strict=True)
        if moving[list(own)].any()
    ]
    if len(lost) == len(study.observables):
        raise no_steady_state(f"{each_of(lost)} does not settle in the linear noise approximation")
    reason = "it does not settle"
    return [
        Doubt(cause=Cause.NO_STEADY_STATE, rows=moving[:, None], reason=reason, withheld=True, final=True)
    ]


def _fill_in_statistics(
    study: Study, network: Network, solve: Callable[..., _Solution], solution: _Solution
) -> list[str | None]:
    """Their slopes, in place, as differences of whole solutions. Returns the `failure` of each of those."""
    failures = []
    products = list(study.functions.products)
    sizes = np.abs(np.nan_to_num(solution.values))
    by_name = {parameter.name: parameter for parameter in study.parameters}
    for column, (name, parameter) in enumerate(by_name.items(), start=1):
        value = network.constants[name]
        # The time of a late event has a large effect, and must not be moved past another moment.
        effect = (sizes[..., column].max(axis=0) / (1 + sizes[..., 0].max(axis=0))).max()
        room = room_in_time(study, parameter)[0] / 2
        if value:
            shift = min(abs(value) * _SHIFT / max(effect, 1.0), room)
            ends = value + shift, value - shift
        else:  # nothing but its effect gives it a size
            ends = min(_SHIFT / (effect or 1.0), room), 0.0
        high, low = (solve(network.with_constants({name: end}), {}, 1) for end in ends)
        difference = (high.values - low.values)[:, products, 0]
        solution.values[:, products, column] = parameter.scale * difference / (ends[0] - ends[1])
        failures += [high.failure, low.failure]
    return failures


class _Observer:
    """A mean is the function in the state of the rate equations, and a covariance is grad x' C grad y."""

    def __init__(self, study: Study, equations: Equations) -> None:
        self._equations = equations
        self._products = study.functions.products
        self._functions = Slopes(equations.inputs, study.functions.exprs)
        if self._products:
            self._rows, self._columns, self._gradients = self._functions.by_state()

    def __call__(self, vector: np.ndarray, clock: float) -> np.ndarray:
        """[function, the mean and then its slopes]"""
        now = self._equations.split(vector)
        state = self._equations.whole_state(vector)
        directions = self._equations.directions(now.slopes)
        means, matrix = self._functions.at(state, clock)
        values = np.column_stack([means, matrix @ directions])
        if not self._products:
            return values

        entries, matrix = self._gradients.at(state, clock)
        gradients = np.zeros((len(values), len(now.state), values.shape[1]))
        gradients[self._rows, self._columns] = np.column_stack([entries, matrix @ directions])
        covariance = now.covariances[0]
        for product, (x, y) in self._products.items():
            left, right = gradients[x], gradients[y]
            values[product] = np.nan
            values[product, : len(now.covariances)] = left[:, 0] @ now.covariances @ right[:, 0]
            values[product, 1:] += (
                left[:, 0] @ covariance @ right[:, 1:] + right[:, 0] @ covariance @ left[:, 1:]
            )
        return values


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
