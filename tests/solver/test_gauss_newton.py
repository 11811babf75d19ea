"""The joint step, against SciPy's least squares and against differences of the objective."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import tensorly_pf2admm as pf
from tensorly_pf2admm._solver.acceleration import gauss_newton
from tensorly_pf2admm._solver.acceleration.gauss_newton import Forces, Freedom, Point, Quadratic

from ..helpers import fit, make_data


@pytest.mark.parametrize("chunk", [2 * 3**4, 10**6])
def test_steps_end_where_scipy_does(chunk, rng, monkeypatch):
    monkeypatch.setattr(gauss_newton, "_CHUNK_ENTRIES", chunk)
    count, rank, ridge = 5, 3, 0.05
    a, b, c = rng.uniform(1, 2, (count, rank)), *(np.eye(rank) + 0.3 * rng.normal(size=(2, 3, 3)))
    start = Point(a, b, c, np.tile(np.eye(rank), (count, 1, 1)))
    slices = start.residuals(0.05 * rng.normal(size=(count, rank, rank)))

    def point_of(vector):
        a, b, c, turns = np.split(vector.reshape(-1, rank), [count, count + rank, count + 2 * rank])
        turns = turns.reshape(count, rank, rank)
        return Point(a, b, c, scipy.linalg.expm(turns - turns.mT))

    def residuals(point):
        parts = point.weights, point.evolving, point.loadings
        return np.concatenate([point.residuals(slices), *[ridge**0.5 * p for p in parts]], None)

    vector = np.concatenate([a, b, c, 0 * slices], None)
    expected = scipy.optimize.least_squares(lambda x: residuals(point_of(x)), vector, ftol=1e-13)

    def penalty(columns):
        size = columns.shape[-1]
        return Quadratic(ridge * columns, np.zeros((*columns.shape, size)) + ridge * np.eye(size))

    point = start
    for _ in range(200):
        parts = point.weights[..., None], point.evolving, point.loadings[None]
        forces = Forces(*map(penalty, parts), np.zeros_like(a))
        point = gauss_newton.step(slices, point, forces, 1e-2, Freedom([0, 2, 1], [], True))
    assert np.sum(residuals(point) ** 2) == pytest.approx(2 * expected.cost, rel=1e-8)


@pytest.mark.parametrize("constraints", ["non_negative", {0: "non_negative", 1: pf.Smooth(0.01)}])
def test_corrections_end_where_plain_steps_do(constraints):
    slices = make_data(rank=3, noise=0.02)[0]
    corrected = fit(slices, 3, constraints, init="svd")[1]
    plain = fit(slices, 3, constraints, init="svd", tol=0, n_iter_max=600)[1]
    assert corrected.objective == pytest.approx(plain.objective, rel=1e-5)
