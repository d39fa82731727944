"""What a derivative of the propensities cannot show. Reweighting and the master equation both rest on one."""

from functools import lru_cache

import numpy as np

from ghostsens.analysis.doubts import Doubt, out_of_reach
from ghostsens.analysis.study import Study
from ghostsens.model.parameters import hidden_effects, jumps_with


@lru_cache(maxsize=2)
def unreached_cells(study: Study) -> dict[tuple[int, int], str]:
    """For each (function, parameter) that has no number, why not."""
    reasons = {}
    for index, parameter in enumerate(study.parameters):
        hidden = hidden_effects(study.network, study.influence, parameter, study.question.steady)
        for function, upstream in enumerate(study.links.upstream):
            if jumps_with(study.functions.exprs[function], parameter):
                reasons[function, index] = "it moves a step in the observable"
            elif affected := upstream & hidden.keys():
                reasons[function, index] = hidden[min(affected)]
    return reasons


def unreached_doubts(study: Study) -> list[Doubt]:
    """The same as one doubt for each reason."""
    cells: dict[str, np.ndarray] = {}
    for cell, reason in unreached_cells(study).items():
        cells.setdefault(reason, np.zeros(study.cell_shape, dtype=bool))[cell] = True
    return [
        out_of_reach(rows, f"{reason}. Compare runs with different --set values instead")
        for reason, rows in cells.items()
    ]
