import copy
import pickle

import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf

from .catalogue import NAMES, cases


@pytest.mark.parametrize("name", NAMES)
def test_constraints_are_immutable_values(name):
    constraint, twin = cases(5)[name].constraint, cases(5)[name].constraint
    for other in (twin, pickle.loads(pickle.dumps(constraint)), copy.deepcopy(constraint)):
        assert other == constraint
        assert hash(other) == hash(constraint)
        assert repr(other) == repr(constraint)
        with pytest.raises(AttributeError, match="immutable"):
            other.strength = 3
    assert sum(case.constraint == constraint for case in cases(5).values()) == 1
    assert b"tensorly_pf2admm." not in pickle.dumps(constraint)


@pytest.mark.parametrize(
    "source",
    [
        "NonNegative()",
        "Ridge(10)",
        "L1(strength=0.5)",
        "Smooth(10, order=2)",
        "Box(0, None)",
        "L2Ball()",
    ],
)
def test_constraints_print_as_written(source):
    assert repr(eval(source, vars(pf))) == source


def test_equality_ignores_how_arguments_were_written():
    assert pf.L2Ball() == pf.L2Ball(radius=1.0) != pf.L2Ball(2)


def test_arrays_are_private_copies():
    basis = np.eye(3)[:, :2]
    constraint = pf.Subspace(basis)
    basis[0, 0] = 7
    assert constraint.basis[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        constraint.basis[0, 0] = 7


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: pf.L1(-1), ValueError, "strength must be finite and non-negative"),
        (lambda: pf.Smooth(np.nan), ValueError, "strength .* NaN"),
        (lambda: pf.Ridge("1"), TypeError, "strength must be a real number"),
        (lambda: pf.Box(2, 1), ValueError, "lower must not exceed upper"),
        (lambda: pf.L2Ball(0), ValueError, "radius"),
        (lambda: pf.MaxNonzeros(1.5), TypeError, "count"),
        (lambda: pf.Simplex(axis=2), ValueError, "axis"),
        (lambda: pf.Smooth(1, order=0), ValueError, "order"),
        (lambda: pf.Spline(3), ValueError, "n_basis must exceed degree"),
        (lambda: pf.Subspace([1, 2]), ValueError, "basis must be a non-empty matrix"),
        (lambda: pf.GraphLaplacian(1, np.ones((2, 3))), ValueError, "square"),
        (lambda: pf.GraphLaplacian(1, [[1, -1], [0, 1]]), ValueError, "symmetric"),
        (lambda: pf.GraphLaplacian(1, scipy.sparse.eye(3, k=1)), ValueError, "symmetric"),
        (lambda: pf.GraphLaplacian(1, [[0, 1], [1, 0]]), ValueError, "semidefinite"),
        (lambda: pf.Proximal(3), TypeError, "prox must be a function"),
        (lambda: pf.L1(1).prox(np.ones(3), 1), ValueError, "needs a non-empty matrix"),
        (lambda: pf.L1(1).prox(np.ones((3, 1)), -1), ValueError, "step"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
