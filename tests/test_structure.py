"""Rules about the source that no single run would show to be broken."""

import ast
from pathlib import Path

import pymoo_apg

ROOT = Path(pymoo_apg.__file__).parent
# Each may import only those after it.
LAYERS = ["algorithm", "records", "gradients", "bridge", "search", "descent"]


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


def test_only_the_diagnosis_writes_its_fields():
    targets = [
        (name, ast.unparse(node))
        for name, node in nodes_in(".")
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store)
    ]
    assert ("diagnosis.py", "self.ripples") in targets
    assert not [one for one in targets if "diagnosis." in one[1] or one[1].startswith("seen.")]
