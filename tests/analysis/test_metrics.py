import numpy as np
import pytest
import scipy.sparse

import tensorly_pf2admm as pf

from ..helpers import fit, make_data, parts, rebuild


def test_factor_match_score_is_the_papers_under_the_best_pairing():
    first, second = make_data(seed=0)[1], make_data(seed=1)[1]
    cosines = np.ones((2, 2))
    for a, b in zip(parts(first), parts(second), strict=True):
        a, b = np.vstack(a), np.vstack(b)
        cosines *= a.T @ b / np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    expected = max(np.trace(cosines), np.trace(cosines[::-1])) / 2
    assert pf.factor_match_score(first, second) == pytest.approx(expected)


def test_factor_match_score_ignores_order_scale_and_paired_signs():
    _, factors, projections = truth = make_data()[1]
    other = [f[:, ::-1] * s for f, s in zip(factors, ([2, -1], [-3, 1], [-1, -5]), strict=True)]
    assert pf.factor_match_score(truth, (None, other, projections)) == pytest.approx(1)
    with pytest.raises(ValueError, match="same shapes"):
        pf.factor_match_score(truth, make_data(columns=5)[1])


def test_core_consistency_matches_a_direct_least_squares_core():
    slices, model = make_data(noise=0.5)
    _, (first, blueprint, loadings), projections = model
    norms = [np.linalg.norm(factor, axis=0) for factor in (blueprint, loadings)]
    design = np.kron(
        first * norms[0] * norms[1], np.kron(blueprint / norms[0], loadings / norms[1])
    )
    projected = np.ravel([p.T @ x for p, x in zip(projections, slices, strict=True)])
    core = np.linalg.lstsq(design, projected)[0]
    expected = 100 * (1 - np.sum((core - [1, 0, 0, 0, 0, 0, 0, 1]) ** 2) / 2)
    assert pf.core_consistency(slices, model) == pytest.approx(expected, rel=1e-10)


def test_core_consistency_falls_when_the_rank_is_too_high():
    slices = pf.simulate(1, 0.2, rank=2, random_state=0)[0]
    right, high = (fit(slices, rank, tol=0, n_iter_max=100)[0] for rank in (2, 4))
    assert pf.core_consistency(slices, right) > 95
    assert pf.core_consistency(slices, high) < 70


def test_slice_measures_count_observed_entries_and_spot_an_outlier(rng):
    slices, model = make_data()
    slices[3] = slices[3] + 0.2 * rng.standard_normal(slices[3].shape)
    mask = [rng.uniform(size=x.shape) < 0.8 for x in slices]
    residuals = [
        np.sum((x - m)[seen] ** 2) for x, m, seen in zip(slices, rebuild(model), mask, strict=True)
    ]
    totals = [np.sum(x[seen] ** 2) for x, seen in zip(slices, mask, strict=True)]
    np.testing.assert_allclose(pf.slice_residuals(slices, model, mask=mask), residuals)
    explained = pf.slice_explained_variance(slices, model, mask=mask)
    np.testing.assert_allclose(explained, 1 - np.divide(residuals, totals))
    assert explained.argmin() == 3
    sparse = [scipy.sparse.csr_array(x) for x in slices]
    for measure in (pf.slice_residuals, pf.core_consistency):
        np.testing.assert_allclose(measure(sparse, model), measure(slices, model))
    with pytest.raises(ValueError, match=r"tensor_slices\[0\] has shape"):
        pf.slice_residuals(slices[::-1], model)


def test_the_match_over_some_modes_ignores_the_others():
    first, (weights, factors, projections) = make_data()[1], make_data((11, 13), seed=1)[1]
    second = weights, [*factors[:2], first[1][2] + 0.1 * factors[2]], projections
    ours, theirs = (own[1][2] / np.linalg.norm(own[1][2], axis=0) for own in (first, second))
    score = pf.factor_match_score(first, second, modes=[2])
    assert score == pytest.approx(np.sum(ours * theirs) / 2)
    with pytest.raises(ValueError, match="modes"):
        pf.factor_match_score(first, second, modes=[3])
