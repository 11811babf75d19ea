"""The lower bound, and the effort that it saves."""

import numpy as np
import pytest
import scipy.sparse

from tensorly_pf2admm._search.search import Search

from ..helpers import fit, make_data


def truncation_error(slices, rank):
    values = np.linalg.svd(np.vstack(slices), compute_uv=False)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("columns", [4, 40])
def test_the_bound_is_the_truncated_svds_error(container, columns):
    slices = make_data(rank=3, columns=columns, noise=0.1)[0]
    slices[0] *= 100
    diagnostics = fit(list(map(container, slices)), 2, tol=0, n_iter_max=2)[1]
    assert diagnostics.error_bound == pytest.approx(truncation_error(slices, 2), rel=1e-5)
    assert diagnostics.error_bound < diagnostics.errors[-1]


def test_the_bound_with_gaps_is_near_that_without(rng):
    slices = make_data(columns=30, noise=0.1)[0]
    gappy = [np.where(rng.uniform(size=x.shape) < 0.2, np.nan, x) for x in slices]
    diagnostics = fit(gappy, 2, {0: "non_negative"})[1]
    assert diagnostics.error_bound == pytest.approx(truncation_error(slices, 2), rel=0.05)
    assert diagnostics.error_bound < diagnostics.errors[-1]


@pytest.mark.filterwarnings("ignore:PARAFAC2 itself causes")
def test_other_starts_are_raced_only_when_the_fit_is_in_doubt(monkeypatch, rng):
    races, race = [], Search._better
    monkeypatch.setattr(Search, "_better", lambda *a: races.append(len(a[2])) or race(*a))
    slices = make_data()[0]
    assert fit(slices, 2, {0: "non_negative"})[1].agreement is None
    assert not races
    # Slices with profiles of their own are of low rank, but not PARAFAC2.
    loadings = rng.uniform(size=(2, 9))
    own = [
        rng.uniform(size=(8, 2)) ** (1 + i) @ loadings + x[:8] / 100 for i, x in enumerate(slices)
    ]
    assert fit(own, 2, "non_negative")[1].agreement > 0.99
    assert sum(races) > 5
