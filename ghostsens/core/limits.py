"""Sizes past which input is refused at once. All are far above real models and exports."""

MODEL_BYTES = 100_000_000  # also what an archive or a gzipped file may expand to
EXPORT_BYTES = 4_000_000_000
SPREADSHEET_BYTES = 500_000_000  # once expanded
XML_DEPTH = 1_000
EXPRESSION_DEPTH = 100
EXPRESSION_NODES = 100_000  # with function definitions and rules written out
SUBMODEL_INSTANCES = 10_000
FORMULA_CHARACTERS = 10_000
REACTION_ORDER = 200
DISTRIBUTION_VALUES = 2_000
