"""Small SBML models from a few lines of text, for the tests and the benchmarks."""

import re

import libsbml


def document(
    reactions,
    species,
    parameters=None,
    *,
    rules=None,
    rates=None,
    initial=None,
    events=(),
    level=(3, 1),
    size=1.0,
):
    """Reactions are "id: A + 2 B -> C; law", or with <-> if reversible. Species are counts; a name that
    starts with $ is a boundary species. Events are (trigger, {target: formula}) with any options after.
    `rates` are rate rules."""
    doc = libsbml.SBMLDocument(*level)
    model = doc.createModel()
    model.setId("built")
    definition = model.createUnitDefinition()
    definition.setId("substance")
    unit = definition.createUnit()
    unit.initDefaults()
    unit.setKind(libsbml.UNIT_KIND_ITEM)
    model.setSubstanceUnits("substance")
    model.setExtentUnits("substance")
    changing = {*(rules or {}), *(rates or {}), *(target for event in events for target in event[1])}
    compartment = model.createCompartment()
    compartment.setId("cell")
    compartment.setSize(size)
    compartment.setSpatialDimensions(3)
    compartment.setConstant("cell" not in changing)
    for name, count in species.items():
        one = model.createSpecies()
        one.setId(name.lstrip("$"))
        one.setCompartment("cell")
        one.setInitialAmount(count)
        one.setHasOnlySubstanceUnits(True)
        one.setBoundaryCondition(name.startswith("$"))
        one.setConstant(False)
    for name, value in (parameters or {}).items():
        one = model.createParameter()
        one.setId(name)
        one.setValue(value)
        one.setConstant(name not in changing)

    def math(formula):
        tree = libsbml.parseL3FormulaWithModel(formula, model)
        assert tree is not None, formula
        return tree

    for line in reactions:
        name, left, arrow, right, law = re.fullmatch(r"(\w+):(.*?)(<?->)(.*?);(.*)", line).groups()
        reaction = model.createReaction()
        reaction.setId(name)
        reaction.setReversible(arrow == "<->")
        reaction.setFast(False)
        for side, create in [(left, reaction.createReactant), (right, reaction.createProduct)]:
            for amount, part in re.findall(r"([\d.]*) ?([A-Za-z_]\w*)", side):
                reference = create()
                reference.setSpecies(part)
                reference.setStoichiometry(float(amount or 1))
                reference.setConstant(True)
        for part in sorted(set(re.findall(r"\w+", law)) - set(re.findall(r"\w+", left + " " + right))):
            if model.getSpecies(part):
                reaction.createModifier().setSpecies(part)
        reaction.createKineticLaw().setMath(math(law))
    for name, formula in (rules or {}).items():
        rule = model.createAssignmentRule()
        rule.setVariable(name)
        rule.setMath(math(formula))
    for name, formula in (rates or {}).items():
        rule = model.createRateRule()
        rule.setVariable(name)
        rule.setMath(math(formula))
    for name, formula in (initial or {}).items():
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(math(formula))
    for index, (trigger, assignments, *rest) in enumerate(events):
        options, event = dict(*rest), model.createEvent()
        event.setId(f"event{index}")
        event.setUseValuesFromTriggerTime(options.get("use_trigger_values", True))
        event.createTrigger().setMath(math(trigger))
        event.getTrigger().setInitialValue(options.get("starts_true", False))
        event.getTrigger().setPersistent(options.get("persistent", True))
        for key, create in [("delay", event.createDelay), ("priority", event.createPriority)]:
            if key in options:
                create().setMath(math(options[key]))
        for target, formula in assignments.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(target)
            assignment.setMath(math(formula))
    return doc


def sbml(*args, **options):
    return libsbml.writeSBMLToString(document(*args, **options))


def with_draws(*args, **options):
    """The same for formulas that hold functions of the distrib package."""
    doc = document(*args, level=(3, 2), **options)
    doc.enablePackage(libsbml.DistribExtension.getXmlnsL3V1V1(), "distrib", True)
    doc.setPackageRequired("distrib", True)
    return libsbml.writeSBMLToString(doc)


def birth_death(make="k", start=0, extra=None, **options):
    return sbml(
        [f"make: -> X; {make}", "decay: X -> ; g*X"],
        {"X": start},
        {"k": 8, "g": 1, **(extra or {})},
        **options,
    )


# Models on which an error bar is easily too small.
SWITCH = sbml(
    ["make_U: -> U; a/(1 + V^n)", "decay_U: U -> ; U", "make_V: -> V; b/(1 + U^2)", "decay_V: V -> ; V"],
    {"U": 0, "V": 6},
    {"a": 6, "b": 6.5, "n": 2},
)
LEAK = sbml(
    ["make: -> X; k", "decay: X -> ; g*X", "pair: 2 X -> ; c*X*(X - 1)", "burst: -> 5 X; leak"],
    {"X": 4},
    {"k": 5, "g": 1, "c": 0.05, "leak": 0.002},
)
SLOW_DRIVER = sbml(
    ["make_Z: -> Z; kz", "decay_Z: Z -> ; gz*Z", "make_X: -> X; k*(1 + Z/(20 + Z))", "decay_X: X -> ; g*X"],
    {"Z": 4, "X": 1},
    {"kz": 0.004, "gz": 0.001, "k": 1, "g": 1},
)
# Schlögl's network: a second mode near 560 lies beyond a valley at 250.
SCHLOEGL = sbml(
    [
        "up: 2 X -> 3 X; a*X*(X - 1)",
        "down: 3 X -> 2 X; b*X*(X - 1)*(X - 2)",
        "make: -> X; k",
        "decay: X -> ; g*X",
    ],
    {"X": 80},
    {"a": 0.015, "b": 1e-4 / 6, "k": 200, "g": 3.5},
)
# Its mean is 1/(1 - load), so a step in the load soon matters.
QUEUE = sbml(["arrive: -> X; k", "serve: X -> ; g*X/(X + 0.01)"], {"X": 0}, {"k": 0.9, "g": 1})
# Goes round in about 3.5 units of time, with little noise in its phase: after two turns, a step of 10% in
# the rates moves the phase by over a radian.
ROTOR = sbml(
    ["ab: A -> B; a*A*B/60 + e*A", "bc: B -> C; b*B*C/60 + e*B", "ca: C -> A; c*C*A/60 + e*C"],
    {"A": 100, "B": 40, "C": 40},
    {"a": 1.1, "b": 1, "c": 0.9, "e": 0.02},
)

# Each X is removed the time D after it was made, so their number is a Poisson one with the mean k D.
FIXED_LIFETIME = sbml(
    ["make: -> X + New; k"],
    {"X": 0, "New": 0},
    {"k": 2, "D": 1},
    events=[
        ("New > 0", {"New": "0"}),
        ("New > 0", {"X": "X - 1"}, {"delay": "D", "use_trigger_values": False}),
    ],
)

# X is made at the rate k, and split in two every T. Over the cycle, its mean is 1.5 k T.
DIVIDING = with_draws(
    ["make: -> X; k"],
    {"X": 0},
    {"k": 8, "T": 1, "last": 0},
    events=[("time >= last + T", {"X": "binomial(X, 0.5)", "last": "time"})],
)


def ring(reactions):
    """Each species is made, decays, and turns into the next with the help of the one after that."""
    count = reactions // 3
    lines = []
    parameters = {}
    for i in range(count):
        own, following, helper = (f"X{(i + step) % count}" for step in range(3))
        lines += [
            f"B{i}: -> {own}; b{i}",
            f"D{i}: {own} -> ; d{i}*{own}",
            f"C{i}: {own} -> {following}; c{i}*{own}*{helper}",
        ]
        parameters |= {f"b{i}": 10, f"d{i}": 1, f"c{i}": 0.02}
    return sbml(lines, {f"X{i}": 10 for i in range(count)}, parameters)
