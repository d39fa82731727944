"""Events that wait for a rare state. Their effect can be large and can last, and no sample shows it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ghostsens.core.wording import each_of
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.diagnostics.rare_draws import rare_outcomes
from ghostsens.model.algebra import Above, AtLeast, Expr, Negation, nodes_in
from ghostsens.model.network import Event, Network, Role, assigned_by
from ghostsens.model.program import Program
from ghostsens.study.study import Study

# After this many firings, the scatter of the samples shows what an event does.
FEWEST_EVENT_FIRINGS = 20
# A sample reaches some 3 standard deviations. Twice as far out, a normal law has a chance of 1e-9.
_STRETCH = 2.0
_MOSTLY = 0.5  # where more of a sample than this is past a trigger, being past it is no rare state


@dataclass(frozen=True, eq=False, kw_only=True)
class _CompiledEvent:
    """An event that can be tried in many states at once. States are [variable, state]."""

    event: Event
    trigger: Program
    values: Program  # of the assignments
    is_a_choice: bool  # the trigger is one side of a choice in an assignment, and not the event's own

    @classmethod
    def of(cls, network: Network, event: Event, *, is_a_choice: bool) -> "_CompiledEvent":
        return cls(
            event=event,
            trigger=network.compile([event.trigger]),
            values=network.compile([value for _, value in event.assignments]),
            is_a_choice=is_a_choice,
        )

    def is_waiting(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[state]: whether the trigger is false."""
        return self.trigger(states, times)[0] == 0

    def would_act(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[state]: whether the trigger holds, and the event would change something."""
        targets = [position for position, _ in self.event.assignments]
        acts = ~self.is_waiting(states, times)
        values = self.values(states[:, acts], times[acts])  # only there, since draws are slow
        acts[acts] = (values != states[targets][:, acts]).any(axis=0)
        return acts


class CountEvents:
    """The events that wait for a count, and that set something upstream of an observable.

    What an event assigns can hang on a rare state too. Each side of such a choice counts as an event, and so
    does the rare outcome of a draw.

    Attributes:
        events: All of these, in the order of the axis `event`.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        network = study.network
        self._moving = np.abs(network.stoichiometry).sum(axis=0) > 0  # [variable]
        # One that only records changes nothing in the model, and is judged like any rare observable.
        acting = [event for event in study.influence.events if event.role is not Role.RECORDING]
        upstream = [event for event in acting if study.links.relevant & assigned_by([event])]

        self._compiled = []
        for event in upstream:
            if self._holds_a_count(event.trigger):
                self._compiled.append(_CompiledEvent.of(network, event, is_a_choice=False))
        for event in upstream:
            for side in self._sides_of_choices(event):
                self._compiled.append(
                    _CompiledEvent.of(network, replace(event, trigger=side), is_a_choice=True)
                )
        self._outcomes = rare_outcomes(study, upstream)
        self.events = [each.event for each in self._compiled] + [each.event for each in self._outcomes]

    def _holds_a_count(self, expr: Expr) -> bool:
        positions = list(self._study.network.positions_in(expr))
        fed = self._study.influence.upstream(self._study.network.flowing.intersection(positions))
        return bool(self._moving[[*positions, *fed]].any())

    def _sides_of_choices(self, event: Event) -> list[Expr]:
        """Each comparison of a count in what the event assigns, and its negation."""
        sides = []
        for _, value in event.assignments:
            for choice in sorted(nodes_in(value, Above, AtLeast), key=str):
                if self._holds_a_count(choice):
                    sides += [choice, Negation(choice)]
        return sides

    def expected_firings(
        self, states: np.ndarray, times: np.ndarray, propensities: np.ndarray, exposure: np.ndarray
    ) -> np.ndarray:
        """[event]: the flux across each trigger.

        Args:
            states: [variable, state], at the `times`.
            propensities: [channel, state].
            exposure: [state]: the time that each stands for.
        """
        network = self._study.network
        horizon = self._study.horizon
        is_transient = np.isfinite(horizon)
        firings = np.zeros(len(self.events))
        for index, compiled in enumerate(self._compiled):
            waiting = compiled.is_waiting(states, times)
            if compiled.is_a_choice and is_transient:
                firings[index] = exposure @ ~waiting / horizon  # runs in which it holds
                continue
            watched = sorted(network.positions_in(compiled.event.trigger))
            for channel in np.flatnonzero(network.stoichiometry[:, watched].any(axis=1)):
                after = states + network.stoichiometry[channel, :, None]
                crossing = waiting & compiled.would_act(after, times)
                firings[index] += (propensities[channel] * exposure) @ crossing
            if network.flowing.intersection(watched):
                flowed = states + network.flows(states, times) * exposure
                firings[index] += (waiting & compiled.would_act(flowed, times + exposure)).sum()
            elif is_transient:  # a trigger may also wait for the clock
                firings[index] += (waiting & compiled.would_act(states, times + exposure)).sum()
        for index, outcome in enumerate(self._outcomes, start=len(self._compiled)):
            firings[index] = outcome.expected(states, times, exposure)
        return firings

    def counted(self, acts: np.ndarray | None) -> np.ndarray:
        """[event], from `Samples.acts`. It is 0 for a choice or an outcome."""
        firings = np.zeros(len(self.events))
        for index, compiled in enumerate(self._compiled):
            if acts is not None and not compiled.is_a_choice:
                firings[index] = acts[self._study.network.events.index(compiled.event)]
        return firings

    def within_reach(self, sample: Occupancy, tail_states: Occupancy, clocks: np.ndarray) -> np.ndarray:
        """[event]: whether it would fire in some state that is not far beyond a sample.

        `clocks` is the time at each moment.
        """
        reach = np.zeros(len(self.events), dtype=bool)
        stretched = self._stretched(sample)
        times = clocks[sample.moments]
        for index, compiled in enumerate(self._compiled):
            waiting = compiled.is_waiting(sample.states, times)
            when_stretched = waiting & compiled.would_act(stretched, times)

            share_waiting = np.bincount(sample.moments, sample.probabilities * waiting, len(clocks))
            mostly_waiting = share_waiting[tail_states.moments] > _MOSTLY
            in_tail_states = mostly_waiting & compiled.would_act(
                tail_states.states, clocks[tail_states.moments]
            )
            reach[index] = when_stretched.any() or in_tail_states.any()
        return reach

    def skipped_in(self, tail_states: np.ndarray, sampled: np.ndarray, clock: float) -> np.ndarray:
        """[tail state]: whether a walk has passed a trigger without its event, as no sampled run has."""
        skipped = np.zeros(tail_states.shape[1], dtype=bool)
        for each in self._compiled:
            if not (each.is_a_choice or each.would_act(sampled, np.full(sampled.shape[1], clock)).any()):
                skipped |= each.would_act(tail_states, np.full(len(skipped), clock))
        return skipped

    def _stretched(self, sample: Occupancy) -> np.ndarray:
        """The states of a sample, moved further from its mean.

        Walks to the tail states hold the other species still, and so fall short where those cause the noise.
        """
        states = sample.states.copy()
        for position in np.flatnonzero(self._moving).tolist():
            counts = sample.states[position]
            means = np.bincount(sample.moments, sample.probabilities * counts)[sample.moments]
            states[position] = np.maximum(np.round(means + _STRETCH * (counts - means)), 0)
        for position in self._study.network.flowing & self._study.network.may_settle:
            means = np.bincount(sample.moments, sample.probabilities * states[position])[sample.moments]
            states[position] = means + _STRETCH * (states[position] - means)
        return states

    def too_rare(self, firings: np.ndarray, within_reach: np.ndarray | bool) -> tuple[np.ndarray, str]:
        """The functions, as booleans, that hang on an event which can fire but hardly did; and the reason.

        The arguments are as `expected_firings` and `within_reach` give them, [event].
        """
        can_fire = within_reach | (firings > 0)
        rare = can_fire & (firings < FEWEST_EVENT_FIRINGS)
        events = [event for event, is_rare in zip(self.events, rare, strict=True) if is_rare]
        targets = assigned_by(events)
        names = each_of((event.id for event in events), "event")
        reason = f"{names} can fire, but did so too rarely for the run to show its effect"
        if not rare[: len(self._compiled)].any():
            reason = "a random draw has an outcome that came up too rarely for the run to show its effect"
        return self._study.links.downstream_of(targets), reason


@lru_cache(maxsize=2)
def count_events(study: Study) -> CountEvents:
    """Made once for a study, since it compiles the triggers."""
    return CountEvents(study)
