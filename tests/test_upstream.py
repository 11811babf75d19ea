"""The package could move into TensorLy as it is, and needs little else."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import tensorly

import tensorly_pf2admm as pf

SOURCE = Path(pf.__file__).parent

INSIDE_TENSORLY = """
import pickle, sys
sys.modules.update(dict.fromkeys(
    ["tensorly_pf2admm", "torch", "jax", "matplotlib", "pandas", "xarray", "sklearn", "tqdm",
     "numba", "joblib"]
))
from tensorly.decomposition import aoadmm

slices, truth = aoadmm.simulate(1, 0.1, random_state=0)
constraints = {0: "non_negative", 1: aoadmm.TotalVariation(0.01)}
model = aoadmm.parafac2_aoadmm(slices, 3, constraints, random_state=0)
assert pickle.loads(pickle.dumps(constraints)) == constraints
print(aoadmm.factor_match_score(truth, model))
"""


def test_fits_as_a_subpackage_of_tensorly_without_any_extra(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__", "tests", "data")
    shutil.copytree(Path(tensorly.__file__).parent, tmp_path / "tensorly", ignore=skipped)
    shutil.copytree(SOURCE, tmp_path / "tensorly/decomposition/aoadmm", ignore=skipped)
    command = [sys.executable, "-c", INSIDE_TENSORLY]
    assert float(subprocess.check_output(command, cwd=tmp_path, text=True)) > 0.98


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
        "choices.py": {"matplotlib"},
        "components.py": {"matplotlib"},
        "fit.py": {"matplotlib"},
        "progress_bar.py": {"tqdm"},
        "pytorch_backend.py": {"torch"},
    }
    extras["running.py"] = {"numba"}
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
