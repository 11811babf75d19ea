"""The patch for TensorLy keeps TensorLy's rules, and is an independent oracle for our solver."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorly

import tensorly_pf2admm as pf
from benchmarks import plain

from .helpers import EQUAL, assert_same_model, fit, make_data, parts, squared_error

PATCH = Path(__file__).parents[1] / "docs/upstream"
FILES = sorted(PATCH.rglob("*.py"))
SLICES, TRUTH = make_data(EQUAL, noise=0.1)
LAPLACIAN = np.diff(np.eye(16), axis=0).T @ np.diff(np.eye(16), axis=0)
NN = "non_negative"


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """The installed TensorLy, with the patch copied over it."""
    folder = tmp_path_factory.mktemp("checkout")
    skipped = shutil.ignore_patterns("__pycache__", "data", ".*")
    shutil.copytree(Path(tensorly.__file__).parent, folder / "tensorly", ignore=skipped)
    shutil.copytree(PATCH, folder, ignore=skipped, dirs_exist_ok=True)
    return folder


def run(checkout, *arguments, **variables):
    variables = os.environ | {"PYTHONPATH": str(checkout)} | variables
    options = {"cwd": checkout, "env": variables, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, *arguments], **options)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("library", ["numpy", "pytorch", "jax"])
def test_its_tests_pass_inside_tensorly(checkout, library):
    tests = "tensorly/decomposition/tests/test_parafac2_aoadmm.py"
    run(checkout, "-m", "pytest", "-q", tests, TENSORLY_BACKEND=library)


def test_its_example_runs_and_converges(checkout):
    example = "examples/decomposition/plot_parafac2_aoadmm.py"
    run(checkout, "-W", "error:Not converged", example)


def test_it_keeps_to_tensorlys_style_and_size():
    run(PATCH, "-m", "black", "--check", "--config", os.devnull, ".")
    texts = {path: path.read_text(encoding="utf-8") for path in FILES}
    for text in texts.values():
        ast.parse(text, feature_version=(3, 9))
    assert sum(text.count("\n") for path, text in texts.items() if "tests" not in path.parts) < 1000


def test_its_arguments_are_a_subset_of_ours():
    for name in ("parafac2_aoadmm", "Parafac2AOADMM"):
        theirs, ours = (
            inspect.signature(getattr(own, name)).parameters for own in (plain.solver, pf)
        )
        for argument in theirs.values():
            assert argument.kind == ours[argument.name].kind
            assert argument.default == ours[argument.name].default or argument.name == "init"


PROBLEMS = {
    "non-negativity": lambda own: own.NonNegative(),
    "ridge": lambda own: {0: [NN, own.Ridge(0.3)], 1: own.Ridge(0.1), 2: own.Ridge(0.2)},
    "Laplacian": lambda own: {0: [NN, own.Ridge(0.1)], 1: own.GraphLaplacian(0.5, LAPLACIAN)},
    "total variation": lambda own: {0: NN, 1: own.TotalVariation(0.03)},
    "ours, plugged in": lambda own: {0: NN, 1: pf.Smooth(0.3, 2)},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_solvers_reach_the_same_minimum(name):
    make, options = PROBLEMS[name], {"init": TRUTH, "tol": 1e-10, "n_iter_max": 1500}
    theirs = plain.solver.parafac2_aoadmm(SLICES, 2, make(plain.constraints), **options)
    ours, found = fit(SLICES, 2, make(pf), **options)
    first, evolving, loadings = parts(theirs)
    penalties = [
        constraint.penalty(matrix)
        for mode, matrices in enumerate([[first], evolving, [loadings]])
        for constraint in found.constraints[mode]
        for matrix in matrices
    ]
    assert squared_error(SLICES, theirs) + sum(penalties) == pytest.approx(
        found.objective, rel=1e-5
    )
    assert_same_model(ours, theirs, 1e-3)
