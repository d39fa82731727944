"""Which methods answer a study on a given engine."""

import math

from ghostsens.core.settings import Steady, Work
from ghostsens.engines.table import Engine, EngineChoice
from ghostsens.methods.exact_differences import ExactDifferences
from ghostsens.methods.method import Method
from ghostsens.methods.simulation import Simulation
from ghostsens.methods.theory import MasterEquation
from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable


def refuse_if_unable(engine: Engine, network: Network) -> None:
    if not engine.continuous_time:
        Timetable(network).refuse_continuous_time(engine.title)


def methods_for(engine: EngineChoice, work: Work, steady: Steady, started: float) -> list[Method]:
    """In the order in which they get the cells of a study. The time limit counts from `started`."""
    if engine.chosen.simulator is None:
        deadline = started + (work.max_seconds or math.inf)
        return [MasterEquation(deadline), ExactDifferences(deadline)]
    return [Simulation(engine=engine, work=work, steady=steady, started=started)]
