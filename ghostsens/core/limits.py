"""Sizes past which input is refused at once. All are far above real models and exports."""

MODEL_BYTES = 100_000_000  # also what an archive or a gzipped file may expand to
EXPORT_BYTES = 4_000_000_000  # also for a saved result
SPREADSHEET_BYTES = 500_000_000  # once expanded
XML_DEPTH = 1_000  # elements within elements
EXPRESSION_DEPTH = 100  # expressions are walked by recursion
EXPRESSION_NODES = 100_000  # with function definitions and rules written out
SUBMODEL_INSTANCES = 10_000  # nested submodels multiply
FORMULA_CHARACTERS = 10_000  # of a formula that is given as text
REACTION_ORDER = 200  # of a law that is turned into a propensity
DISTRIBUTION_VALUES = 2_000  # each is estimated like an observable of its own
