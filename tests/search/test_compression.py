"""The stand-ins on which starts are screened."""

import numpy as np
import pytest

import tensorly_pf2admm as pf
from tensorly_pf2admm._arrays.layout import as_matrices
from tensorly_pf2admm._search import starts

from ..helpers import fit, host, make_data, tensor


def test_the_guide_from_tall_slices_has_its_error_on_the_slices_themselves(backend, monkeypatch):
    # The long slice has a bucket of its own, which takes it out of order.
    slices = make_data((30, 700, 34, 31), columns=8, noise=0.2)[0]
    seen, guide = [], starts._relaxed_guide

    def record(problem, rng):
        assert starts.is_tall(problem)
        assert len(problem.data.layout.buckets) == 2
        seen.extend([problem, *guide(problem, rng)])
        raise InterruptedError

    monkeypatch.setattr(starts, "_relaxed_guide", record)
    with pytest.raises(InterruptedError):
        fit([tensor(x) for x in slices], 2, {0: "non_negative", 1: pf.Smooth(0.01)})
    problem, (weights, evolving, loadings, _), error = seen
    evolving = problem.data.layout.unpack(as_matrices(evolving))
    weights, loadings = host(weights)[0].T, host(loadings)[0].T
    model = np.vstack([host(b) * a @ loadings.T for a, b in zip(weights, evolving, strict=True)])
    data = np.vstack(slices)
    # The solver works in units of its own.
    data *= np.sqrt(float(problem.data.squared_norm)) / np.linalg.norm(data)
    assert np.linalg.norm(data - model) / np.linalg.norm(data) == pytest.approx(error)
    assert error < 0.2
