"""The rules of docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

from subcure_spark.spec.options import ESTIMATORS
from subcure_spark.spec.query import FAMILIES

TESTS = Path(__file__).parent
ROOT = TESTS.parent / "subcure_spark"
LAYERS = [
    *("version", "errors", "spec", "results", "engine", "io", "design", "estimators"),
    *("problem", "bounds", "search", "report", "pipeline", "paper", "api", "cli"),
]
TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): ast.parse(file.read_bytes()) for file in ROOT.rglob("*.py")
}


def imports(node):
    """The package's modules that are imported anywhere below the node."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names] + [node.module, f"{node.module}.__init__"]
        inside = [name.removeprefix("subcure_spark.") for name in names if name.startswith("subcure_spark.")]
        yield from (name for name in inside if name in TREES)
    if isinstance(node, ast.Import):
        assert not any(alias.name.startswith("subcure_spark") for alias in node.names), "use from ... import"
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


GRAPH = {name: set(imports(tree)) for name, tree in TREES.items()}


def layer(module):
    top = module.partition(".")[0]
    return len(LAYERS) if top.startswith("__") else LAYERS.index(top)


def test_the_root_holds_only_the_public_face():
    assert {file.stem for file in ROOT.glob("*.py")} == {"__init__", "__main__", "api", "errors", "version"}


def test_imports_run_one_way():
    assert "engine.scan" in GRAPH["design.encoding"]
    assert [(a, b) for a, used in GRAPH.items() for b in used if layer(b) > layer(a)] == []
    TopologicalSorter(GRAPH).prepare()  # raises on a circle


def test_nothing_imports_the_papers_methods():
    assert {a.partition(".")[0] for a, used in GRAPH.items() for b in used if b.startswith("paper.")} == {"paper"}


def test_only_the_proofs_and_the_papers_formulas_know_an_estimator():
    known = {a for a, used in GRAPH.items() for b in used if re.match(r"estimators\.(linear|models|general)", b)}
    assert {name for name in known if not name.startswith(("estimators.", "bounds."))} == {"paper.updates"}


def test_only_they_and_the_checks_of_a_question_compare_a_models_name():
    def compares(node):
        names = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
        return isinstance(node, ast.Compare) and any(name in (*ESTIMATORS, *FAMILIES) for name in names)

    asking = {name.partition(".")[0] for name, tree in TREES.items() if any(map(compares, ast.walk(tree)))}
    assert asking <= {"spec", "estimators", "bounds"} and "estimators" in asking


def test_tests_mirror_the_package():
    packages = {file.parent.relative_to(ROOT) for file in ROOT.rglob("*/__init__.py")}
    folders = {file.parent.relative_to(TESTS) for file in TESTS.rglob("*/test_*.py")} - {Path("deployment")}
    assert folders <= packages
    assert {package.parts[0] for package in packages} == {folder.parts[0] for folder in folders}
