"""Rules about the source that no single run would show to be broken."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

from pymoo.core.algorithm import Algorithm

import pymoo_apg

ROOT = Path(pymoo_apg.__file__).parent
# Each may import only those after it.
LAYERS = ["algorithm", "loop", "records", "gradients", "bridge", "search", "descent"]


def nodes_in(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.name, node


def imported_by(folder):
    modules = (node.module for _, node in nodes_in(folder) if isinstance(node, ast.ImportFrom))
    return {part for module in modules for part in module.split(".")[:2]}


def test_imports_point_down():
    for height, layer in enumerate(LAYERS):
        assert not imported_by(layer) & {"choosing", "comparison", *LAYERS[:height]}, layer
    assert "comparison" not in imported_by("choosing")
    assert "descent" in imported_by("search") and "pymoo" not in imported_by("search")


def test_the_loop_does_not_know_pymoo():
    assert "search" in imported_by("loop") and not imported_by("loop") & {"pymoo", "bridge"}


def test_there_is_no_circle_of_imports():
    """Imports that are only there for type checking count too."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    graph = {
        name: paths.keys()
        & {
            module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{one.name}" for one in node.names))
        }
        for name, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("pymoo_apg.trials") < order.index("pymoo_apg.loop.run")


def test_the_algorithm_is_one_class():
    assert pymoo_apg.APG.__bases__ == (Algorithm,)


def test_only_the_diagnosis_writes_its_fields():
    targets = [
        (name, ast.unparse(node))
        for name, node in nodes_in(".")
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store)
    ]
    assert ("diagnosis.py", "self.ripples") in targets
    assert not [one for one in targets if "diagnosis." in one[1] or one[1].startswith("seen.")]
