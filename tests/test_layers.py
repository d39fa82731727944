"""The rules of the package's layout, read from its source. docs/architecture.md explains them."""

import ast
from collections import Counter
from dataclasses import dataclass
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

import ghostsens as gs
from ghostsens.engine_table import ENGINES

# Each may import from those before it.
LAYERS = [
    "_version",
    "core",
    "model",
    "ghosts",
    "engines",
    "study",
    "diagnostics",
    "solvers.ode",
    "runner",
    "solvers.lna",
    "estimators.likelihood_ratio",
    "estimators.coupled",
    "estimators",
    "solvers",
    "engine_table",
    "preparation",
    "plots",
    "output",
    "loading",
    "advice",
    "succession",
    "ghost_model",
    "problem",
    "trajectories",
    "fitting",
    "ranges",
    "api",
    "cli",
]
# The package itself hands out the names of api, which is how cli gets them.
ORDER = [*LAYERS[:-1], "ghostsens", "cli", "__main__"]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {module_name(path): path for path in sorted(ROOT.glob("ghostsens/**/*.py"))}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in PATHS.items()}


@dataclass(frozen=True)
class Import:
    importer: str
    module: str
    name: str  # what is taken from the module; empty for the module as a whole
    for_types: bool  # under `if TYPE_CHECKING`


def imports_in(node, importer, for_types=False):
    """Those of the package's own modules, at any depth."""
    if isinstance(node, ast.Import):
        for alias in node.names:
            if alias.name.partition(".")[0] == "ghostsens":
                yield Import(importer, alias.name, "", for_types)
    elif isinstance(node, ast.ImportFrom):
        package = module_name(PATHS[importer].with_name("__init__.py"))
        source = resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names:
            if f"{source}.{alias.name}" in PATHS:
                yield Import(importer, f"{source}.{alias.name}", "", for_types)
            elif source.partition(".")[0] == "ghostsens":
                yield Import(importer, source, alias.name, for_types)

    is_guard = isinstance(node, ast.If) and ast.unparse(node.test) in (
        "TYPE_CHECKING",
        "typing.TYPE_CHECKING",
    )
    for child in ast.iter_child_nodes(node):
        yield from imports_in(child, importer, for_types or (is_guard and child in node.body))


IMPORTS = [each for module, tree in TREES.items() for each in imports_in(tree, module)]


def layer_of(module):
    parts = module.removeprefix("ghostsens.").split(".")
    return ".".join(parts[:2]) if ".".join(parts[:2]) in LAYERS else parts[0]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_every_kind_of_import_is_seen():
    source = """
import numpy, ghostsens.cli
from ghostsens.core import limits
if TYPE_CHECKING:
    from ghostsens.core.notes import Note
else:
    def later():
        from .notes import _hidden
"""
    found = imports_in(ast.parse(source), "ghostsens.core.errors")
    assert [(each.module, each.name, each.for_types) for each in found] == [
        ("ghostsens.cli", "", False),
        ("ghostsens.core.limits", "", False),
        ("ghostsens.core.notes", "Note", True),
        ("ghostsens.core.notes", "_hidden", False),
    ]


def test_every_module_is_in_a_layer():
    assert set(map(layer_of, PATHS)) == set(ORDER)
    assert [each for each in IMPORTS if each.module not in PATHS] == []


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_only_from_those_before_it(layer):
    later = ORDER[ORDER.index(layer) + 1 :]
    assert [
        each for each in IMPORTS if layer_of(each.importer) == layer and layer_of(each.module) in later
    ] == []


def test_diagnostics_do_not_know_where_samples_come_from():
    own = [each for each in IMPORTS if layer_of(each.importer) in ("study", "diagnostics")]
    assert [each for each in own if layer_of(each.module) in ("ghosts", "engines")] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = TopologicalSorter()
    for each in IMPORTS:
        if not each.for_types:
            graph.add(each.importer, each.module)
    graph.prepare()  # its error names the circle


def test_no_module_imports_a_private_name():
    assert [each for each in IMPORTS if is_private(each.name)] == []


def public_defaults(module):
    """The nodes of the default values of the public functions in a module."""
    defaults = []
    for node in TREES[module].body:
        is_public = isinstance(node, ast.FunctionDef) and node.name in gs.__all__
        if is_public and getattr(gs, node.name).__module__ == module:
            defaults += [*node.args.defaults, *node.args.kw_defaults]
    return defaults


def test_only_the_table_of_engines_knows_their_names():
    naming = []
    for module in TREES.keys() - {"ghostsens.engine_table"}:
        allowed = public_defaults(module)
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Constant) and node.value in ENGINES and node not in allowed:
                naming.append(f"{module}, line {node.lineno}: {node.value}")
            if isinstance(node, ast.Compare) and _names_an_engine(node):
                naming.append(f"{module}, line {node.lineno}: {ast.unparse(node)}")
    assert naming == []


def _names_an_engine(comparison):
    constants = {name.upper() for name in ENGINES}
    return any(isinstance(node, ast.Name) and node.id in constants for node in ast.walk(comparison))


def test_the_folders_of_the_tests_shadow_no_module():
    """tests/ is on the path. A folder without __init__.py yields to any real module of its name, but its
    test files are then imported by their bare names, which must differ."""
    assert list(ROOT.glob("tests/**/__init__.py")) == []
    names = Counter(path.name for path in ROOT.glob("tests/**/*.py"))
    assert [name for name, count in names.items() if count > 1] == []
