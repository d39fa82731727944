"""Which methods answer a study on a given engine."""

import math

from ghostsens.core.settings import Steady, Work
from ghostsens.engines.table import Engine, EngineChoice
from ghostsens.methods.method import Method
from ghostsens.methods.reweighting import Reweighting
from ghostsens.methods.theory import MasterEquation
from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable


def refuse_if_unable(engine: Engine, network: Network) -> None:
    if not engine.continuous_time:
        Timetable(network).refuse_continuous_time(engine.title)


def methods_for(engine: EngineChoice, work: Work, steady: Steady, started: float) -> list[Method]:
    """In the order in which they get the cells of a study. The time limit counts from `started`."""
    if engine.chosen.simulator is None:
        return [MasterEquation(deadline=started + (work.max_seconds or math.inf))]
    return [Reweighting(engine=engine, work=work, steady=steady, started=started)]
