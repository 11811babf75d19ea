import numpy as np
import pytest

import tensorly as tl

from ...parafac2_tensor import Parafac2Tensor, parafac2_to_slices
from ...testing import assert_allclose, assert_class_wrapper_correctly_passes_arguments
from .._constraints import GraphLaplacian, NonNegative, Ridge, TotalVariation
from .._parafac2_aoadmm import ConvergenceWarning, Parafac2AOADMM, parafac2_aoadmm

DIFFERENCES = np.diff(np.eye(8), axis=0)
LAPLACIAN = DIFFERENCES.T @ DIFFERENCES


def tensor(array):
    return tl.tensor(array, dtype=tl.float64)


def shifted_profiles(noise):
    """Slices whose non-negative profiles shift cyclically, and their true model."""
    rng = tl.check_random_state(0)
    profiles, loadings = (rng.standard_normal((n, 2)).clip(0) for n in (8, 6))
    weights, (basis, blueprint) = rng.uniform(0.3, 1.3, (4, 2)), np.linalg.qr(profiles)
    factors = [tensor(factor) for factor in (weights, blueprint, loadings)]
    projections = [tensor(np.roll(basis, k, axis=0)) for k in range(4)]
    truth = Parafac2Tensor((None, factors, projections))
    slices = parafac2_to_slices(truth)
    return [X + tensor(rng.normal(0, noise, X.shape)) for X in slices], truth


def squared_error(slices, model):
    pairs = zip(slices, parafac2_to_slices(model))
    return sum(float(tl.sum((X - fitted) ** 2)) for X, fitted in pairs)


def test_non_negative_fit():
    """A random start ends feasible, and no worse than the truth."""
    slices, truth = shifted_profiles(0.05)
    model, errors = parafac2_aoadmm(
        slices,
        2,
        "non_negative",
        tol=1e-5,
        feasibility_tol=1e-3,
        random_state=0,
        normalize_factors=True,
        return_errors=True,
    )
    _, (A, B, C), projections = model
    assert min(tl.min(A), tl.min(C)) >= 0
    assert min(tl.min(tl.dot(P, B)) for P in projections) > -2e-3
    assert_allclose(tl.norm(C, axis=0), tl.ones(2), rtol=1e-6)
    assert squared_error(slices, model) < squared_error(slices, truth)
    total = sum(float(tl.sum(X**2)) for X in slices)
    assert errors[-1] ** 2 * total == pytest.approx(squared_error(slices, model))


def test_an_exact_start_is_kept():
    slices, truth = shifted_profiles(0)
    model, errors = parafac2_aoadmm(slices, 2, init=truth, return_errors=True)
    assert len(errors) == 1
    assert squared_error(slices, model) < 1e-20


def test_a_penalty_cannot_be_escaped_by_scaling():
    slices, truth = shifted_profiles(0.05)
    constraints = {1: TotalVariation(0.1)}
    model = parafac2_aoadmm(slices, 2, constraints, init=truth, tol=0, n_iter_max=5)
    for mode in (0, 2):
        assert tl.max(tl.norm(model.factors[mode], axis=0)) < 1 + 1e-9


@pytest.mark.parametrize(
    "make",
    [
        NonNegative,
        lambda: Ridge(0.7),
        lambda: GraphLaplacian(0.7, tensor(LAPLACIAN)),
        lambda: TotalVariation(0.7),
    ],
)
def test_prox_minimises_its_definition(make):
    constraint, rng = make(), tl.check_random_state(0)
    point = tensor(rng.standard_normal((8, 3)))

    def cost(matrix):
        return constraint.penalty(matrix) + tl.sum((matrix - point) ** 2) / (2 * 0.4)

    best = constraint.prox(point, 0.4)
    for _ in range(30):
        # The prox of a tiny step keeps a neighbour within a hard constraint.
        other = constraint.prox(best + tensor(rng.normal(0, 1e-3, (8, 3))), 1e-12)
        assert cost(best) < cost(other)


def test_total_variation_meets_its_optimality_conditions():
    point = tl.check_random_state(0).standard_normal((40, 5)).cumsum(axis=0)
    result = tl.to_numpy(TotalVariation(3).prox(tensor(point), 0.5))
    duals, jumps = np.cumsum(result - point, axis=0), np.diff(result, axis=0)
    np.testing.assert_allclose(duals[-1], 0, atol=1e-10)
    assert np.abs(duals).max() < 1.5 + 1e-10
    np.testing.assert_allclose(duals[:-1] * jumps, 1.5 * np.abs(jumps), atol=1e-10)


def test_warns_when_the_iterations_run_out():
    with pytest.warns(ConvergenceWarning, match="Not converged after 2 iterations"):
        parafac2_aoadmm(shifted_profiles(0.05)[0], 2, n_iter_max=2, n_init=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tensor_slices": []}, "no slices"),
        ({"tensor_slices": [np.ones((4, 3)), np.ones((4, 2))]}, "slice 1 has shape"),
        ({"tensor_slices": np.full((2, 4, 3), np.nan)}, "holds NaN"),
        ({"tensor_slices": np.zeros((2, 4, 3))}, "all zero"),
        ({"rank": 0}, "rank must be"),
        ({"rank": 9}, "only 8 rows"),
        ({"tol": -1}, "tol must be"),
        ({"init": "svd"}, "init must be"),
        ({"constraints": {3: "non_negative"}}, "names mode 3"),
        ({"constraints": "positive"}, "constraints must hold"),
    ],
)
def test_refuses_bad_input(arguments, message):
    defaults = {"tensor_slices": shifted_profiles(0)[0], "rank": 2}
    with pytest.raises((TypeError, ValueError), match=message):
        parafac2_aoadmm(**{**defaults, **arguments})


def test_refuses_masked_entries():
    slices = [np.ma.masked_less(np.eye(3), 1)] * 2
    with pytest.raises(ValueError, match="masked entries"):
        parafac2_aoadmm(slices, 2)


def test_class_wrapper(monkeypatch):
    assert_class_wrapper_correctly_passes_arguments(
        monkeypatch,
        parafac2_aoadmm,
        Parafac2AOADMM,
        ignore_args={"return_errors"},
        rank=3,
    )
