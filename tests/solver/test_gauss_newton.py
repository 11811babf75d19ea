"""The joint step, against SciPy's least squares and against differences of the objective."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import tensorly_pf2admm as pf
from tensorly_pf2admm._solver.acceleration import correction, gauss_newton
from tensorly_pf2admm._solver.acceleration.gauss_newton import Forces, Freedom, Point, Quadratic

from ..helpers import fit, make_data


def penalty(ridge, columns):
    size = columns.shape[-1]
    return Quadratic(ridge * columns, np.zeros((*columns.shape, size)) + ridge * np.eye(size))


@pytest.mark.parametrize("chunk", [2 * 3**4, 10**6])
def test_steps_end_where_scipy_does(chunk, rng, monkeypatch):
    monkeypatch.setattr(gauss_newton, "_CHUNK_ENTRIES", chunk)
    count, rank, ridge = 5, 3, 0.05
    a, b, c = rng.uniform(1, 2, (count, rank)), *(np.eye(rank) + 0.3 * rng.normal(size=(2, 3, 3)))
    start = Point(a[None], b[None], c[None], np.tile(np.eye(rank), (1, count, 1, 1)))
    slices = start.fitted + 0.05 * rng.normal(size=(2, count, rank, rank))

    def point_of(vector):
        a, b, c, turns = np.split(vector.reshape(-1, rank), [count, count + rank, count + 2 * rank])
        turns = turns.reshape(count, rank, rank)
        return Point(a[None], b[None], c[None], scipy.linalg.expm(turns - turns.mT)[None])

    def residuals(point, run):
        parts = point.amounts, point.evolving, point.loadings
        return np.concatenate([point.fitted - slices[run], *[ridge**0.5 * p for p in parts]], None)

    # The two runs have slices and a damping of their own.
    point, damping = Point(*[np.concatenate([part] * 2) for part in start]), np.array([1e-2, 5e-3])
    for _ in range(200):
        parts = point.amounts[..., None], point.evolving, point.loadings[:, None]
        forces = Forces(*[penalty(ridge, part) for part in parts], np.zeros_like(point.amounts))
        point = gauss_newton.step(slices, point, forces, damping, Freedom([0, 2, 1], [], True))
    for run in range(2):
        vector = np.concatenate([a, b, c, 0 * slices[0]], None)
        expected = scipy.optimize.least_squares(
            lambda x, run=run: residuals(point_of(x), run), vector, ftol=1e-13
        )
        found = residuals(gauss_newton.of_runs(point, np.arange(2) == run), run)
        assert found @ found == pytest.approx(2 * expected.cost, rel=1e-8)


@pytest.mark.parametrize("constraints", ["non_negative", {0: "non_negative", 1: pf.Smooth(0.01)}])
@pytest.mark.filterwarnings("ignore:PARAFAC2 itself causes")
def test_corrections_end_where_plain_steps_do(constraints):
    slices = make_data(rank=3, noise=0.02)[0]
    corrected = fit(slices, 3, constraints, init="svd")[1]
    plain = fit(slices, 3, constraints, init="svd", tol=0, n_iter_max=600)[1]
    assert corrected.objective == pytest.approx(plain.objective, rel=1e-5)


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_a_step_ends_with_the_best_loadings_for_its_scores(ridge, rng):
    a, b, c = rng.uniform(1, 2, (1, 5, 3)), *(np.eye(3) + 0.3 * rng.normal(size=(2, 1, 3, 3)))
    start = Point(a, b, c, np.tile(np.eye(3), (1, 5, 1, 1)))
    slices = start.fitted + 0.3 * rng.normal(size=(1, 5, 3, 3))
    parts = (0, a[..., None]), (0, start.evolving), (ridge, c[:, None])
    forces = Forces(*[penalty(*part) for part in parts], 0 * a)
    end = gauss_newton.step(slices, start, forces, np.array([1e-3]), Freedom([0, 2, 1], [], True))
    scores = np.concatenate((end.evolving * end.amounts[..., None])[0].mT)
    stacked = np.vstack([scores, ridge**0.5 * np.eye(3)]), np.vstack([*slices[0], 0 * c[0]])
    np.testing.assert_allclose(end.loadings[0], scipy.linalg.lstsq(*stacked)[0], atol=1e-10)


def test_a_descent_does_not_take_its_own_damping_for_the_end_of_a_valley():
    """The merit is 1 + 1e-8 x², and the first trial from x = 100 gains under what counts."""

    def trial_at(x):
        return correction._Trial(x, 1 + 1e-8 * x**2, x, x)

    def stepped(last, _, damping):
        return trial_at(last.point * damping / (damping + 1e-8))

    first, one = trial_at(np.array([100.0])), np.ones(1)
    stakes = correction.Stakes(one, 1e-6 * one, 0 * one)
    assert first.merit - stepped(first, None, 1e-3).merit < stakes.negligible
    assert correction._descend(stepped, first, one, stakes)[0].merit < 1 + 1e-6
