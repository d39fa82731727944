"""The only module that touches COPASI, which comes with copasi-basico.

It calls the bindings that basico itself wraps. basico's `run_time_course` sets the method up again for every
run and reads its table cell by cell, which costs far more than the simulation; and its other functions
can replace the user's current model.
"""

import ctypes
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import COPASI

from ghostsens.core.errors import GhostsensError

METHODS = {"direct": COPASI.CTaskEnum.Method_directMethod, "gibson-bruck": COPASI.CTaskEnum.Method_stochastic}
LARGEST_SEED = 2**31 - 1  # and 0 is not repeatable
REPEATS = 1000  # of the time course, in the scan of a project that we write
_MOST_STEPS = 2**31 - 1
_STOCHASTIC = 1  # the model type under which COPASI takes laws as written

_EVENT_AT_START = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="m">
<listOfParameters><parameter id="p" value="0" constant="false"/></listOfParameters>
<listOfEvents><event id="e" useValuesFromTriggerTime="true"><trigger initialValue="false" persistent="true">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><lt/><ci>p</ci><cn>1</cn></apply></math></trigger>
<listOfEventAssignments><eventAssignment variable="p"><math xmlns="http://www.w3.org/1998/Math/MathML">
<cn>2</cn></math></eventAssignment></listOfEventAssignments></event></listOfEvents></model></sbml>"""


def version() -> str:
    return str(COPASI.__version__)


def _failure(doing: str) -> GhostsensError:
    lines = [line.strip() for line in COPASI.CCopasiMessage.getAllMessageText().splitlines()]
    said = " ".join(
        line for line in lines if line and not line.startswith(">") and "No output file" not in line
    )
    return GhostsensError(f"COPASI could not {doing}: {said[-400:] or 'it gave no reason.'}")


def _import(sbml: str) -> Any:
    data_model = COPASI.CRootContainer.addDatamodel()
    COPASI.CCopasiMessage.clearDeque()
    try:
        imported = data_model.importSBMLFromString(sbml)
    except Exception:  # the bindings raise plain Exception
        imported = False
    if not imported:
        COPASI.CRootContainer.removeDatamodel(data_model)
        raise _failure("import the model")
    data_model.getModel().setModelType(_STOCHASTIC)
    data_model.getModel().forceCompile()
    return data_model


def _time_course(data_model: Any, method: str) -> Any:
    task = data_model.getTask("Time-Course")
    task.setMethodType(METHODS[method])
    task.setUpdateModel(False)
    task.getMethod().getParameter("Max Internal Steps").setIntValue(_MOST_STEPS)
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

    `row` is a view of COPASI's own state, `columns` says where each SBML id is in it, and `clock[0]` is
    the time. `step(duration)` is true if a trigger changed before the duration was over.
    """

    def __init__(self, sbml: str, method: str) -> None:
        self._data_model, self._keeps_a_queue = _import(sbml), method != "direct"
        model = self._data_model.getModel()
        self._task = _time_course(self._data_model, method)
        self._task.getProblem().setTimeSeriesRequested(False)
        if not self._task.initializeRaw(COPASI.CCopasiTask.NO_OUTPUT):
            raise _failure("start the simulation")
        container, solver = model.getMathContainer(), self._task.getMethod()

        def address(reference: Any) -> int:
            return int(container.getMathObject(reference).getValuePointer())

        entities = {e.getSBMLId(): e for e in [*model.getMetabolites(), *model.getModelValues()]} | {
            "": model
        }
        places = {name: address(entity.getValueReference()) for name, entity in entities.items()}
        shifts = {address(e.getInitialValueReference()) - places[name] for name, e in entities.items()}
        if len(shifts) != 1:
            raise GhostsensError(f"COPASI {version()} lays out its state in an unknown way. Install 4.49.")
        first = min(places.values())
        cells = ctypes.c_double * ((max(places.values()) - first) // 8 + 1)
        self.columns = {name: (place - first) // 8 for name, place in places.items()}
        self.time_column = self.columns.pop("")
        self.row = memoryview(cells.from_address(first)).cast("B")
        self.clock = self.row.cast("d")[self.time_column :]
        self._initial_row = memoryview(cells.from_address(first + shifts.pop())).cast("B")
        # Called on the bare pointers: through the proxy objects each call takes ten times as long.
        bare_step = COPASI._COPASI.CTrajectoryMethod_step  # noqa: SLF001
        self.step: Callable[[float], int] = partial(bare_step, solver.this)
        self._apply = partial(COPASI.CMathContainer.applyInitialValues, container.this)
        self._notify = partial(COPASI.CTrajectoryMethod.stateChange, solver.this, _state_changed())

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
        self._apply()
        self.row[:] = row
        self._notify()

    def close(self) -> None:
        COPASI.CRootContainer.removeDatamodel(self._data_model)


def is_live_model(source: object) -> bool:
    return isinstance(source, COPASI.CDataModel)


def live_model_text(data_model: Any) -> str:
    # Exporting SBML would give the user's model ids, so it is saved, and converted as a copy.
    return str(data_model.saveModelToString())


class Project(NamedTuple):
    sbml: str
    stochastic: bool  # the type of its laws
    start_time: float


def project_to_sbml(project: str) -> Project:
    """The model in a .cps text. Some files kill COPASI's loader, so it runs in a process of its own; no
    task of the file is ever run."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in.cps").write_text(project, encoding="utf-8")
        command = [
            sys.executable,
            "-P",
            "-c",
            "import sys; sys.path[:] = sys.argv[2:]; " + _CONVERT,
            name,
            *sys.path,
        ]
        try:
            subprocess.run(command, capture_output=True, timeout=120, check=False)
        except subprocess.TimeoutExpired:
            raise GhostsensError(
                "COPASI took too long to open the file. Export it as SBML instead."
            ) from None
        if (folder / "converted").exists():
            return Project(*json.loads((folder / "converted").read_text(encoding="utf-8")))
        failed = folder / "failed"
        reason = (
            failed.read_text(encoding="utf-8") if failed.exists() else "COPASI crashed on opening the file."
        )
    raise GhostsensError(f"{reason} Open it in a current COPASI, and save it again or export it as SBML.")


_CONVERT = "from ghostsens.engines.copasi.bindings import _convert; _convert(sys.argv[1])"


def _convert(name: str) -> None:
    folder = Path(name)
    data_model = COPASI.CRootContainer.addDatamodel()
    try:
        loaded = data_model.loadModel(str(folder / "in.cps"))
        sbml = data_model.exportSBMLToString(3, 1) if loaded else ""
    except Exception:
        sbml = ""
    if not sbml:
        outcome, text = "failed", str(_failure("read the file"))
    else:
        model = data_model.getModel()
        outcome = "converted"
        text = json.dumps(Project(sbml, model.getModelType() == _STOCHASTIC, model.getInitialTime()))
    (folder / outcome).write_text(text, encoding="utf-8")


def sbml_to_project(sbml: str, duration: float, intervals: int, report_file: str) -> str:
    """A .cps text that is ready to run, and to write all counts with full precision."""
    data_model = _import(sbml)
    try:
        model = data_model.getModel()
        task = _time_course(data_model, "direct")
        task.getProblem().setDuration(duration)
        task.getProblem().setStepNumber(intervals)
        task.setScheduled(True)
        references = [entity.getValueReference() for entity in [model, *model.getMetabolites()]]
        for event in model.getEvents():
            references += [event.getAssignment(i).getTargetObject() for i in range(event.getNumAssignments())]
        names = [reference.getCN().getString() for reference in references]
        table = [name for name in dict.fromkeys(names) if not name.endswith("=Concentration")]
        report = data_model.getReportDefinitionList().createReportDefinition(
            "ghostsens", "For ghostsens analyze"
        )
        report.setTaskType(COPASI.CTaskEnum.Task_timeCourse)
        report.setIsTable(True)
        report.setPrecision(17)
        for name in table:
            report.addTableItem(name)
        scan = data_model.getTask("Scan")
        for user in (task, scan):
            user.getReport().setReportDefinition(report)
            user.getReport().setTarget(report_file)
            user.getReport().setAppend(False)
        scan.getProblem().setSubtask(COPASI.CTaskEnum.Task_timeCourse)
        scan.getProblem().setOutputInSubtask(True)
        scan.getProblem().addScanItem(COPASI.CScanProblem.SCAN_REPEAT, REPEATS)
        return _with_ids(str(data_model.saveModelToString()), model)
    finally:
        COPASI.CRootContainer.removeDatamodel(data_model)


def _with_ids(project: str, model: Any) -> str:
    """COPASI names things by their display names, and saves their SBML ids only for a model from a file."""
    parts = [model.getCompartments(), model.getMetabolites(), model.getModelValues()]
    parts += [model.getReactions(), model.getEvents()]
    maps = [
        f"    <SBMLMap SBMLid={quoteattr(entity.getSBMLId())} COPASIkey={quoteattr(entity.getKey())}/>\n"
        for entities in parts
        for entity in entities
        if entity.getSBMLId()
    ]
    reference = f'  <SBMLReference file="model.xml">\n{"".join(maps)}  </SBMLReference>\n'
    place = project.rfind("  <ListOfUnitDefinitions>")
    place = project.rfind("</COPASI>") if place < 0 else place
    return project if "<SBMLReference" in project else project[:place] + reference + project[place:]
