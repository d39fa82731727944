"""COPASI's own rates, rules and events, in the initial state and in a seeded spread of others."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import COPASI
import numpy as np

from ghostsens.engines.copasi.bindings import entities_of
from ghostsens.engines.copasi.projects.export import common_name
from ghostsens.engines.copasi.projects.project import EventProbes, Probes

_PROBES = 32  # for each set of constants; more would find a rarer branch, and slow every loading
_FACTORS = (1.1, 1.4)  # on the constants of the second set
_FEW_PARTICLES = 12
_DECADES_AROUND = 1  # of an initial value
_TIME_DECADES = (-2, 4)  # the unit of time may be anything
_LITERAL = re.compile(r"(?<![\w\[.])\d+\.?\d*(?:[eE][-+]?\d+)?")
_STATUS = COPASI.CModelEntity
_CONCENTRATIONS = COPASI.CCore.Framework_Concentration


def probed(model: Any, ids: Mapping[str, str]) -> list[Probes]:
    """At the model's own constants, and at others. The model is changed on the way.

    Args:
        ids: The SBML id of each part of the model, by its common name.
    """
    prober = _Prober(model, ids)
    as_saved = prober.probes({})
    return [as_saved, prober.probes(prober.change_constants())]


class _Prober:
    def __init__(self, model: Any, ids: Mapping[str, str]) -> None:
        self._model = model
        self._ids = ids
        self._random = np.random.default_rng(0)
        self._entities = self._by_id(entities_of(model))
        self._reactions = self._by_id(model.getReactions())
        self._events = self._by_id(model.getEvents())
        self._targets = {
            name: [self._id_of(each.getTargetObject().getObjectParent()) for each in event.getAssignments()]
            for name, event in self._events.items()
        }
        moving = {target for targets in self._targets.values() for target in targets}
        moving |= {species for reaction in self._reactions for species in self._steps(reaction)}
        self._state = [
            name
            for name, entity in self._entities.items()
            if name in moving or entity.getStatus() == _STATUS.Status_ODE
        ]
        # A comparison changes at one of the numbers that it holds, so those make good states and times.
        formulas = [event.getTriggerExpression() for event in self._events.values()]
        formulas += [entity.getExpression() for entity in self._entities.values()]
        self._literals = sorted({1.0, *map(float, _LITERAL.findall(" ".join(formulas)))})
        self._watchers = {name: self._watch(name, event) for name, event in self._events.items()}

    def _id_of(self, part: Any) -> str:
        return self._ids[common_name(part)]

    def _by_id(self, parts: Any) -> dict[str, Any]:
        return {self._id_of(part): part for part in parts}

    def _watch(self, name: str, event: Any) -> list[Any]:
        """New quantities that show the trigger, the delay and the priority."""
        trigger = f"if({event.getTriggerExpression() or 'false'}, 1, 0)"
        watchers = []
        for index, formula in enumerate([trigger, event.getDelayExpression(), event.getPriorityExpression()]):
            watcher = self._model.createModelValue(f"ghostsens_watcher_{name}_{index}", 0.0)
            watcher.setStatus(_STATUS.Status_ASSIGNMENT)
            watcher.setExpression(formula or "0")
            watchers.append(watcher)
        return watchers

    def change_constants(self) -> dict[str, float]:
        """Multiplies each fixed global quantity by a factor of its own, and returns those."""
        factors = {}
        for name, entity in self._entities.items():
            is_fixed = entity.getStatus() == _STATUS.Status_FIXED and not entity.getInitialExpression()
            if is_fixed and isinstance(entity, COPASI.CModelValue):
                factors[name] = self._random.uniform(*_FACTORS)
                entity.setInitialValue(factors[name] * entity.getInitialValue())
        return factors

    def probes(self, factors: dict[str, float]) -> Probes:
        model = self._model
        model.forceCompile()
        model.updateInitialValues(_CONCENTRATIONS if factors else COPASI.CCore.Framework_ParticleNumbers)
        container = model.getMathContainer()
        container.applyInitialValues()
        cell = container.getMathObject
        clock = cell(model.getValueReference())
        values = {name: cell(entity.getValueReference()) for name, entity in self._entities.items()}
        watched = {("value", name): each for name, each in values.items()}
        for name, entity in self._entities.items():
            if entity.getStatus() == _STATUS.Status_ODE:
                watched["rate", name] = cell(entity.getRateReference())
        for name, reaction in self._reactions.items():
            watched["flux", name] = cell(reaction.getParticleFluxReference())
        for name, watchers in self._watchers.items():
            for part, watcher in zip(("trigger", "delay", "priority"), watchers, strict=True):
                watched[part, name] = cell(watcher.getValueReference())

        def move_to(state: Mapping[str, float], time: float) -> None:
            clock.setValue(model.getInitialTime() + time)
            for name, value in state.items():
                values[name].setValue(value)
            # Only this sequence works out the steps of floor, if and their kin anew.
            container.applyUpdateSequence(container.getApplyInitialValuesSequence())
            container.updateSimulatedValues(False)
            container.updateTransientDataValues()

        start = {name: values[name].getValue() for name in self._state}
        states = [start, *(self._some_state(start, probe) for probe in range(1, _PROBES))]
        times = [0.0, *(self._some_time() for _ in range(1, _PROBES))]
        seen = defaultdict(list)
        for state, time in zip(states, times, strict=True):
            move_to(state, time)
            for key, each in watched.items():
                seen[key].append(each.getValue())
            for index, (name, targets) in enumerate(self._targets.items()):
                container.getEvents().get(index).executeAssignment()
                for target in targets:
                    seen[f"after {name}", target].append(values[target].getValue())
                move_to(state, time)

        def of_kind(wanted: str) -> dict[str, np.ndarray]:
            return {name: np.array(each) for (kind, name), each in seen.items() if kind == wanted}

        return Probes(
            factors=factors,
            times=np.array(times),
            values=of_kind("value"),
            rates=of_kind("rate"),
            flows={
                name: {species: step * flux for species, step in self._steps(name).items()}
                for name, flux in of_kind("flux").items()
            },
            events={
                name: EventProbes(
                    trigger=np.array(seen["trigger", name]),
                    delay=np.array(seen["delay", name]),
                    priority=np.array(seen["priority", name]),
                    after=of_kind(f"after {name}"),
                )
                for name in self._events
            },
        )

    def _steps(self, reaction: str) -> dict[str, float]:
        """By how much one firing changes each species."""
        steps = {}
        for balance in self._reactions[reaction].getChemEq().getBalances():
            species = balance.getMetabolite()
            if species.getStatus() == _STATUS.Status_REACTIONS and balance.getMultiplicity():
                steps[self._id_of(species)] = balance.getMultiplicity()
        return steps

    def _some_state(self, start: Mapping[str, float], probe: int) -> dict[str, float]:
        """The probes take turns: a few particles, the numbers in the formulas, and values near the start."""
        random = self._random
        size = len(start)
        is_a_count = np.array([isinstance(self._entities[name], COPASI.CMetab) for name in start], dtype=bool)
        first = np.nan_to_num(list(start.values()))
        typical = np.abs(first).max(where=is_a_count, initial=_FEW_PARTICLES)
        near_the_start = np.where(first, first, np.where(is_a_count, typical, 1))
        near_the_start = near_the_start * 10 ** random.uniform(-_DECADES_AROUND, _DECADES_AROUND, size)
        kinds = [
            random.integers(_FEW_PARTICLES, size=size),
            random.choice(self._literals, size),
            near_the_start,
        ]
        counts = np.round(kinds[probe % len(kinds)])
        return dict(zip(start, np.where(is_a_count, counts, near_the_start).tolist(), strict=True))

    def _some_time(self) -> float:
        random = self._random
        is_a_literal = random.integers(2)
        return float(random.choice(self._literals) if is_a_literal else 10 ** random.uniform(*_TIME_DECADES))
