"""Real exports of a ghost model, from libRoadRunner and from COPASI's own writers."""

import numpy as np
import pandas as pd


def roadrunner_runs(sbml, duration, intervals, runs=1, seed=1, reset="resetAll"):
    """One table with all runs. Without intervals it has every firing."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    simulator = roadrunner.RoadRunner(sbml)
    simulator.setIntegrator("gillespie")
    simulator.integrator.seed = seed + 1
    simulator.integrator.variable_step_size = intervals is None
    if intervals is None:
        simulator.integrator.max_output_rows = 10**7
    tables = []
    for _ in range(runs):
        getattr(simulator, reset)()
        table = (
            simulator.simulate(0, duration)
            if intervals is None
            else simulator.simulate(0, duration, intervals + 1)
        )
        tables.append(np.array(table))
    return pd.DataFrame(np.concatenate(tables), columns=table.colnames)


def run_project(path, task="Time-Course", seed=1, series=None, repeats=None, **problem):
    """Runs a task of a .cps as COPASI's window would, which writes its report. `series` is a file for
    COPASI's "save data", with 6 digits."""
    import COPASI

    model = COPASI.CRootContainer.addDatamodel()
    try:
        assert model.loadModel(str(path))
        course = model.getTask("Time-Course")
        for name, value in problem.items():
            getattr(course.getProblem(), f"set{name}")(value)
        course.getProblem().setTimeSeriesRequested(series is not None)
        # A fixed seed would make every repeat of a scan the same, so one seeded run sets the generator going.
        for name, setter, value in [
            ("Use Random Seed", "setBoolValue", True),
            ("Random Seed", "setUIntValue", seed),
        ]:
            getattr(course.getMethod().getParameter(name), setter)(value)
        if task == "Scan":
            assert course.initializeRaw(COPASI.CCopasiTask.NO_OUTPUT)
            course.processStart(True)
            course.getMethod().getParameter("Use Random Seed").setBoolValue(False)
            if repeats:
                model.getTask("Scan").getProblem().getScanItem(0).getParameter(
                    "Number of steps"
                ).setUIntValue(repeats)
        chosen = model.getTask(task)
        assert chosen.initializeRaw(COPASI.CCopasiTask.OUTPUT_UI)
        assert chosen.processRaw(True)
        chosen.restore()
        model.finish()
        if series is not None:
            course.getTimeSeries().save(str(series), True, "\t")
        assert model.saveModel(str(path.with_name("resaved.cps")), True)
    finally:
        COPASI.CRootContainer.removeDatamodel(model)
