"""Each layer imports only from those below it, and only the lowest knows backends by name."""

import ast
import graphlib
import re
import subprocess
import sys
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
    ["_inspection"],
    ["_search", "_inputs", "_shapes"],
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
        if path.parts[0] != "chromatography":
            assert not list(wrong_imports(path, (SOURCE / path).read_text(encoding="utf-8"))), path


def test_chromatography_uses_only_public_names():
    used = set()
    for path in (SOURCE / "chromatography").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > 1:
                used |= {node.module or alias.name for alias in node.names}
    assert "parafac2_aoadmm" in used
    assert used <= set(pf.__all__)


@pytest.mark.parametrize(
    "line", ["from ..._search.starts import starts", "from ... import _fit", "from ... import L1"]
)
def test_an_import_from_above_would_be_seen(line):
    assert list(wrong_imports(Path("_solver/aoadmm/admm.py"), line))


def imported_files(path, text):
    """The files that this one imports, whether by `from .x import y` or by `from . import x`."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = Path(*path.parts[: -node.level], *(node.module or "").split("."))
            for alias in node.names:
                places = (source / alias.name, source)
                files = (f for p in places for f in (Path(f"{p}.py"), p / "__init__.py"))
                yield next(file for file in files if file in FILES)


def test_no_files_import_each_other_in_a_circle():
    graph = {p: set(imported_files(p, (SOURCE / p).read_text(encoding="utf-8"))) for p in FILES}
    assert list(graphlib.TopologicalSorter(graph).static_order())


@pytest.mark.parametrize("line", ["from . import search", "from .search import Search"])
def test_a_circle_would_be_seen(line):
    assert list(imported_files(Path("_search/race.py"), line)) == [Path("_search/search.py")]


def test_only_the_couplings_know_the_shape_model():
    knowing = re.compile(r"\._shapes|== .shape.")
    found = {p for p in FILES if knowing.search((SOURCE / p).read_text(encoding="utf-8"))}
    assert {p.as_posix() for p in found} == {"_fit/couplings/shape.py"}


def test_only_the_backend_layer_knows_backends_by_name():
    naming = re.compile(r"get_backend\(\) |_backend\.\w+ import|import (torch|jax|cupy|paddle)")
    found = {p.parts[0] for p in FILES if naming.search((SOURCE / p).read_text(encoding="utf-8"))}
    assert found == {"_backend"}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_are_public_and_few():
    extras = {
        "_sklearn.py": {"sklearn"},
        "batch.py": {"joblib"},
        "tables.py": {"pandas", "polars"},
        "axes.py": {"matplotlib"},
        "calibration.py": {"matplotlib"},
        "choices.py": {"matplotlib"},
        "components.py": {"matplotlib"},
        "fit.py": {"matplotlib"},
        "outliers.py": {"matplotlib"},
        "side_data.py": {"matplotlib"},
        "_plots.py": {"matplotlib"},
        "_table.py": {"pandas"},
        "ticks.py": {"matplotlib"},
        "progress_bar.py": {"tqdm"},
        "pytorch_backend.py": {"torch"},
    }
    extras |= {"running.py": {"numba"}, "jax_counts.py": {"jax"}, "jax_programs.py": {"jax"}}
    extras |= {f"{library}_backend.py": {library} for library in ("jax", "cupy", "paddle")}
    for path in SOURCE.rglob("*.py"):
        allowed = {
            "tensorly",
            "numpy",
            "scipy",
            *sys.stdlib_module_names,
            *extras.get(path.name, ()),
        }
        for name in imported_names(path):
            assert name.split(".")[0] in allowed, path
            assert "._" not in name, path


def test_importing_the_package_loads_no_extra():
    extras = {"numba", "torch", "jax", "joblib", "pandas", "sklearn"}
    code = f"import sys, tensorly_pf2admm; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_fit_needs_no_extra():
    blocked = [
        "torch",
        "jax",
        "matplotlib",
        "pandas",
        "xarray",
        "sklearn",
        "tqdm",
        "numba",
        "joblib",
    ]
    code = f"""
import sys
sys.modules.update(dict.fromkeys({blocked}))
import tensorly_pf2admm as pf
slices, truth = pf.simulate(1, 0.1, random_state=0)
model = pf.parafac2_aoadmm(slices, 3, {{0: "non_negative", 1: pf.TotalVariation(0.01)}})
print(pf.factor_match_score(truth, model))
"""
    assert float(subprocess.check_output([sys.executable, "-c", code], text=True)) > 0.98
