"""Each layer imports only from those below it, and only the lowest knows backends by name."""

import ast
import re
from pathlib import Path

import pytest

import tensorly_pf2admm as pf

SOURCE = Path(pf.__file__).parent
FILES = sorted(path.relative_to(SOURCE) for path in SOURCE.rglob("*.py"))
LAYERS = [
    ["_backend"],
    ["_arrays"],
    ["constraints", "_slices"],
    ["_solver"],
    ["_search", "_inputs"],
    ["_fit", "_sklearn"],
    ["_decomposition", "_estimator"],
    ["_analysis"],
    ["__init__"],
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def wrong_imports(path, text):
    """What the file imports from above or beside its own layer."""
    own = Path(path.parts[0]).stem
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.level:
            package = [*path.parts[: -node.level], *filter(None, (node.module or "").split("."))]
            for other in {[*package, alias.name][0] for alias in node.names} - {own}:
                if HEIGHT.get(other, len(LAYERS)) >= HEIGHT[own]:
                    yield other


def test_no_layer_imports_from_above():
    for path in FILES:
        assert not list(wrong_imports(path, (SOURCE / path).read_text(encoding="utf-8"))), path


@pytest.mark.parametrize(
    "line", ["from ..._search.starts import starts", "from ... import _fit", "from ... import L1"]
)
def test_an_import_from_above_would_be_seen(line):
    assert list(wrong_imports(Path("_solver/aoadmm/admm.py"), line))


def test_only_the_backend_layer_knows_backends_by_name():
    naming = re.compile(r"get_backend\(\) |_backend\.\w+ import|import (torch|jax|cupy|paddle)")
    found = {p.parts[0] for p in FILES if naming.search((SOURCE / p).read_text(encoding="utf-8"))}
    assert found == {"_backend"}
