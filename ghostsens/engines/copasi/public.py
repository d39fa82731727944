"""A ghost model in COPASI, through basico's public functions alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.engines.copasi.bindings import LARGEST_SEED, MOST_STEPS
from ghostsens.engines.simulator import ENGINE_LOCK

_TIME_ROUNDING = 1e-9


@contextmanager
def loaded_in_basico(sbml: str) -> Iterator[Any]:
    """basico's current model is afterwards the one that it was."""
    import basico  # it takes two seconds

    with ENGINE_LOCK:
        current = basico.get_current_model() if basico.get_num_loaded_models() else None
        model = basico.load_model_from_string(sbml)
        # basico logs what goes wrong, and what does not. Each run is checked instead.
        logger = logging.getLogger(basico.__name__)
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            if model is None:
                raise GhostsensError("basico could not load the ghost model. Use --engine native.")
            yield model
        finally:
            logger.setLevel(level)
            if model is not None:
                basico.remove_datamodel(model)
            if current is not None:
                basico.set_current_model(current)


def time_course(model: Any, times: np.ndarray, seed: int, every_firing: bool) -> pd.DataFrame:
    """One run, in particles. It is seen at the `times`, from 0, or else at every firing up to the last."""
    import basico

    rows = {"duration": float(times[-1]), "automatic": True} if every_firing else {"values": times.tolist()}
    table = basico.run_time_course(
        model=model,
        method="directMethod",
        use_numbers=True,
        use_sbml_id=True,
        use_seed=True,
        seed=1 + seed % LARGEST_SEED,
        max_steps=MOST_STEPS,
        update_model=False,
        **rows,
    )
    if table is None or table.empty or table.index[-1] < times[-1] * (1 - _TIME_ROUNDING):
        raise GhostsensError("COPASI ended a run early, and basico does not say why. Try --engine copasi.")
    return table.reset_index()
