"""What a simulation needs of COPASI, which comes with copasi-basico.

It calls the bindings that basico itself wraps. basico's `run_time_course` sets the method up again for every
run and reads its table cell by cell, which costs far more than the simulation; and its other functions
can replace the user's current model.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from xml.sax.saxutils import quoteattr

import COPASI

from ghostsens.core.errors import GhostsensError

DIRECT = "direct"
METHODS = {DIRECT: COPASI.CTaskEnum.Method_directMethod, "gibson-bruck": COPASI.CTaskEnum.Method_stochastic}
LARGEST_SEED = 2**31 - 1  # and 0 is not repeatable
MOST_STEPS = 2**31 - 1  # the most that COPASI's setting holds
STOCHASTIC = 1  # the model type under which COPASI takes laws as written
_REPORT_DIGITS = 17  # enough for any double
MESSAGE_CHARACTERS = 400  # of COPASI's messages, which can run to pages, we quote the last so many
_CELL_BYTES = ctypes.sizeof(ctypes.c_double)
_TIME_ID = ""  # stands for the time among SBML ids, none of which is empty

_EVENT_AT_START = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="m">
<listOfParameters><parameter id="p" value="0" constant="false"/></listOfParameters>
<listOfEvents><event id="e" useValuesFromTriggerTime="true"><trigger initialValue="false" persistent="true">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><lt/><ci>p</ci><cn>1</cn></apply></math></trigger>
<listOfEventAssignments><eventAssignment variable="p"><math xmlns="http://www.w3.org/1998/Math/MathML">
<cn>2</cn></math></eventAssignment></listOfEventAssignments></event></listOfEvents></model></sbml>"""


def version() -> str:
    return str(COPASI.__version__)


def entities_of(model: Any) -> list[Any]:
    """All that has a value of its own."""
    return [*model.getCompartments(), *model.getMetabolites(), *model.getModelValues()]


def _failure(doing: str) -> GhostsensError:
    """An error that quotes COPASI's messages, without their headings."""
    lines = [line.strip() for line in COPASI.CCopasiMessage.getAllMessageText().splitlines()]
    telling = [line for line in lines if line and not line.startswith(">") and "No output file" not in line]
    reason = " ".join(telling)[-MESSAGE_CHARACTERS:] or "it gave no reason."
    return GhostsensError(f"COPASI could not {doing}: {reason}")


def _import(sbml: str) -> Any:
    """A new data model, which COPASI keeps until the caller removes it."""
    data_model = COPASI.CRootContainer.addDatamodel()
    COPASI.CCopasiMessage.clearDeque()
    try:
        imported = data_model.importSBMLFromString(sbml)
    except Exception:  # the bindings raise plain Exception
        imported = False
    if not imported:
        COPASI.CRootContainer.removeDatamodel(data_model)
        raise _failure("import the model")
    model = data_model.getModel()
    if model.getModelType() != STOCHASTIC:  # compiling a large model again takes long
        model.setModelType(STOCHASTIC)
        model.forceCompile()
    return data_model


def _time_course(data_model: Any, method: str) -> Any:
    """The time-course task, set to a method and to leave the initial state alone."""
    task = data_model.getTask("Time-Course")
    task.setMethodType(METHODS[method])
    task.setUpdateModel(False)
    task.getMethod().getParameter("Max Internal Steps").setIntValue(MOST_STEPS)
    return task


@cache
def _state_changed() -> Any:
    """The flag that makes a method read the state anew. The bindings give one only after an event."""
    data_model = _import(_EVENT_AT_START)
    container = data_model.getModel().getMathContainer()
    container.applyInitialValues()
    flag = container.processQueue(True)
    flag.disown()
    COPASI.CRootContainer.removeDatamodel(data_model)
    return flag


class Stepper:
    """One model in COPASI, advanced a step at a time.

    Attributes:
        row: A view of COPASI's own state, as the bytes of some doubles.
        columns: For each SBML id, which of those doubles holds its value.
        time_column: Which holds the time.
        clock: A view whose element 0 is the time.
        step: Simulates for at most a duration. Its result is true if a trigger changed before that was over.
    """

    def __init__(self, sbml: str, method: str) -> None:
        self._data_model = _import(sbml)
        self._keeps_a_queue = method != DIRECT
        model = self._data_model.getModel()
        self._task = _time_course(self._data_model, method)
        self._task.getProblem().setTimeSeriesRequested(False)
        if not self._task.initializeRaw(COPASI.CCopasiTask.NO_OUTPUT):
            raise _failure("start the simulation")
        container = model.getMathContainer()
        solver = self._task.getMethod()

        addresses, to_initial = _addresses(model, container)
        first = min(addresses.values())
        self.columns = {name: (address - first) // _CELL_BYTES for name, address in addresses.items()}
        cells = max(self.columns.values()) + 1
        self.time_column = self.columns.pop(_TIME_ID)
        doubles = ctypes.c_double * cells
        self.row = memoryview(doubles.from_address(first)).cast("B")
        self.clock = self.row.cast("d")[self.time_column :]
        self._initial_row = memoryview(doubles.from_address(first + to_initial)).cast("B")

        # Called on the bare pointers: through the proxy objects each call takes ten times as long.
        bare_step = COPASI._COPASI.CTrajectoryMethod_step  # noqa: SLF001
        self.step: Callable[[float], int] = partial(bare_step, solver.this)
        self._apply_initial_row = partial(COPASI.CMathContainer.applyInitialValues, container.this)
        self._update_roots = partial(COPASI.CMathContainer.updateRootValues, container.this, False)
        self._notify_solver = partial(COPASI.CTrajectoryMethod.stateChange, solver.this, _state_changed())

    def begin(self, seed: int, every_firing: bool) -> None:
        """Seeds the random numbers, and says whether a step ends at the first firing."""
        self._task.getProblem().setAutomaticStepSize(every_firing)
        self._task.getMethod().getParameter("Use Random Seed").setBoolValue(True)
        self._task.getMethod().getParameter("Random Seed").setUIntValue(seed)
        self._task.processStart(True)
        self._task.getMethod().getParameter("Use Random Seed").setBoolValue(False)

    def restart(self, row: bytes) -> None:
        """Goes on from another state, without the cost of setting up the method again."""
        self._initial_row[:] = row
        if self._keeps_a_queue:  # Gibson-Bruck's firing times stay as they are unless it starts anew
            self._task.processStart(True)
            return
        self._apply_initial_row()
        self.row[:] = row
        self._update_roots()  # or the solver would compare the next state with some earlier one
        self._notify_solver()

    def close(self) -> None:
        """Frees the model. The views must not be used after this."""
        COPASI.CRootContainer.removeDatamodel(self._data_model)


def _addresses(model: Any, container: Any) -> tuple[dict[str, int], int]:
    """Where in memory COPASI keeps each value, by SBML id; and how many bytes on it keeps the initial one."""

    def address(reference: Any) -> int:
        return int(container.getMathObject(reference).getValuePointer())

    entities = {entity.getSBMLId(): entity for entity in [*model.getMetabolites(), *model.getModelValues()]}
    entities[_TIME_ID] = model  # the value of a model is its time
    addresses = {name: address(entity.getValueReference()) for name, entity in entities.items()}
    shifts = {address(entities[name].getInitialValueReference()) - addresses[name] for name in entities}
    if len(shifts) != 1:
        raise GhostsensError(f"COPASI {version()} lays out its state in an unknown way. Install 4.49.")
    return addresses, shifts.pop()


def sbml_to_project(sbml: str, duration: float, intervals: int, repeats: int, report_file: str) -> str:
    """A .cps text that is ready to run, and to write all counts with full precision.

    Its scan `repeats` a time course of so many `intervals`. Both tasks write to the `report_file`.
    """
    data_model = _import(sbml)
    try:
        time_course = _time_course(data_model, DIRECT)
        time_course.getProblem().setDuration(duration)
        time_course.getProblem().setStepNumber(intervals)
        time_course.setScheduled(True)

        report = _add_report(data_model)
        scan = data_model.getTask("Scan")
        for task in (time_course, scan):
            task.getReport().setReportDefinition(report)
            task.getReport().setTarget(report_file)
            task.getReport().setAppend(False)

        scan.getProblem().setSubtask(COPASI.CTaskEnum.Task_timeCourse)
        scan.getProblem().setOutputInSubtask(True)
        scan.getProblem().addScanItem(COPASI.CScanProblem.SCAN_REPEAT, repeats)
        return _with_ids(str(data_model.saveModelToString()), data_model.getModel())
    finally:
        COPASI.CRootContainer.removeDatamodel(data_model)


def _add_report(data_model: Any) -> Any:
    """Defines a table of the time, all counts, and whatever else events set."""
    model = data_model.getModel()
    references = [entity.getValueReference() for entity in [model, *model.getMetabolites()]]
    for event in model.getEvents():
        references += [event.getAssignment(i).getTargetObject() for i in range(event.getNumAssignments())]
    names = [reference.getCN().getString() for reference in references]

    report = data_model.getReportDefinitionList().createReportDefinition("ghostsens", "For ghostsens analyze")
    report.setTaskType(COPASI.CTaskEnum.Task_timeCourse)
    report.setIsTable(True)
    report.setPrecision(_REPORT_DIGITS)
    for name in dict.fromkeys(names):
        if not name.endswith("=Concentration"):  # a species that an event sets has its count there already
            report.addTableItem(name)
    return report


def _with_ids(project: str, model: Any) -> str:
    """Adds the SBML ids to a .cps text.

    COPASI names things by their display names, and saves their SBML ids only for a model from a file.
    """
    if "<SBMLReference" in project:
        return project
    entities = [*entities_of(model), *model.getReactions(), *model.getEvents()]
    maps = "".join(
        f"    <SBMLMap SBMLid={quoteattr(entity.getSBMLId())} COPASIkey={quoteattr(entity.getKey())}/>\n"
        for entity in entities
        if entity.getSBMLId()
    )
    reference = f'  <SBMLReference file="model.xml">\n{maps}  </SBMLReference>\n'
    place = project.rfind("  <ListOfUnitDefinitions>")
    if place < 0:
        place = project.rfind("</COPASI>")
    return project[:place] + reference + project[place:]
