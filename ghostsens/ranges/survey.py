"""What the rate equations say of the ranges, before anything is simulated."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.doubts import Cause
from ghostsens.core.errors import GhostsensError, no_steady_state
from ghostsens.engines.simulator import Overrun, Simulator
from ghostsens.estimators.likelihood_ratio.steady.pilot import SteadyPilot
from ghostsens.model.network import Network
from ghostsens.model.timing.stepping import just_after
from ghostsens.ranges.indices import Reason
from ghostsens.ranges.space import Space, quasi_random, where_in
from ghostsens.runner.budget import Budget
from ghostsens.runner.probation import TooSlow
from ghostsens.runner.scouting import Scout
from ghostsens.runner.workers import Workers
from ghostsens.solvers.ode.attractors import attractors
from ghostsens.solvers.ode.escapes import escaping_on_the_way, on_escapes
from ghostsens.solvers.ode.workload import Workload
from ghostsens.study.study import Study

_PROBES = 32  # of a steady state; over time, the first samples show all that matters
_RELAXATIONS = 4  # after the slowest probe has arrived; an earlier window checks that this is enough
_SHARE_OF_THE_TIME = 0.1
_SLOW = 0.95  # the quantile of the probes that counts as the slowest


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    firings: float  # of a usual run
    settling: float = 0.0
    slowdown: float = 1.0  # of the slow end of the ranges, against their middle
    doubts: tuple[Reason, ...] = ()

    def with_escapes(self, space: Space, study: Study, budget: Budget) -> "Survey":
        """For an approximate engine, whose long steps may hide a switch in some part of the ranges."""
        for point in quasi_random(len(space), 0, 0, _PROBES):
            network = _network_at(point, space, study)
            with suppress(GhostsensError):
                escaping = escaping_on_the_way(network, self.settling or study.horizon)
                if escaping := escaping & study.links.relevant:
                    return replace(self, doubts=(*self.doubts, (True, on_escapes(network, escaping))))
            if budget.share_of_the_time > 2 * _SHARE_OF_THE_TIME:
                break
        return self

    def with_a_pilot(self, study: Study, simulator: Simulator, budget: Budget, workers: Workers) -> "Survey":
        """Runs at the model's own values show what is slow by chance, such as a switch."""
        if not self.settling:
            return self
        pilot = SteadyPilot(study, Scout(simulator, budget, workers), budget)
        try:
            pilot.settle(burn_in=None)
            pilot.look_beyond()
        except Overrun:
            raise TooSlow(
                "The time ran out on the way to the steady state. Allow more, or give --times."
            ) from None
        for doubt in pilot.losses.doubts(study):
            raise no_steady_state(doubt.reason)
        if np.isinf(pilot.relaxation).any():
            raise TooSlow("The model relaxes too slowly for the time allowed, or not at all. Give --times.")
        unexplored = [
            (True, each.reason)
            for each in pilot.doubts()
            if each.rows.any() and each.cause is Cause.UNEXPLORED
        ]
        settling = max(self.settling, _RELAXATIONS * self.slowdown * pilot.slowest)
        return replace(self, settling=settling, doubts=(*self.doubts, *unexplored))


def _network_at(point: np.ndarray, space: Space, study: Study) -> Network:
    names = (each.name for each in study.parameters)
    return study.network.with_constants(dict(zip(names, space.values(point).tolist(), strict=True)))


def surveyed(space: Space, study: Study, budget: Budget) -> Survey:
    middle = Workload.of(study.network, study.horizon)
    if not study.question.steady:
        return Survey(firings=max(middle.firings, 1.0))

    species = study.links.relevant.intersection(range(len(study.network.species)))
    points = quasi_random(len(space), 0, 0, _PROBES)
    times: list[float] = []
    rates, growing, switching = [], [], []
    probed = 0
    for point in points:
        if times and budget.share_of_the_time > _SHARE_OF_THE_TIME:
            break
        probed += 1
        network = _network_at(point, space, study)
        with suppress(GhostsensError):  # the runs will fail there too, and say why
            load = Workload.of(network, study.horizon)
            future = load.future
            if future.growing & species:
                growing.append(point)
                continue
            times.append(load.duration + _RELAXATIONS * future.relaxation(species))
            rates.append(future.rates.sum())
            if (
                not future.period
                and len(attractors(network, future.path[-1], just_after(future.times[-1]))) > 1
            ):
                switching.append(point)
    if not times:
        raise no_steady_state("it grows without bound all over the ranges")

    labels = [each.label for each in study.parameters]
    doubts = [
        (
            True,
            f"in about {len(found) / probed:.0%} of the ranges{where_in(labels, np.array(found))}, "
            f"{what}. Narrow the ranges, or give --times",
        )
        for found, what in (
            (growing, "the model grows without bound and has no steady state"),
            (
                switching,
                "the model has several stable states, between which runs may not have had the time to switch",
            ),
        )
        if found
    ]
    settling = float(np.quantile(times, _SLOW)) or 1.0
    return Survey(
        firings=max(2 * settling * float(np.median(rates)), 1.0),
        settling=settling,
        slowdown=settling / (float(np.median(times)) or 1.0),
        doubts=tuple(doubts),
    )
