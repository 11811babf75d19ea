"""Data, short ways into a fit, and plain NumPy measurements that share no code with the package."""

import numpy as np
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from tensorly_pf2admm import Parafac2AOADMM, parafac2_aoadmm
from tensorly_pf2admm._fit import stages
from tensorly_pf2admm._fit.couplings import Exact
from tensorly_pf2admm._fit.reducing import reduce
from tensorly_pf2admm._inputs.options import Options
from tensorly_pf2admm._search.strategy import Strategy
from tensorly_pf2admm._solver.method import Method

RAGGED = (14, 20, 17, 20, 12, 16)
EQUAL = (16,) * 6


def make_data(lengths=RAGGED, rank=2, noise=0.05, columns=9, seed=0):
    """Non-negative PARAFAC2 slices with a peak for each component, and the true model."""
    rng = np.random.default_rng(seed)
    span = min(lengths)
    centres = (np.arange(rank) + 0.5) / rank * (span - 1)
    peaks = np.exp(-0.5 * ((np.arange(span)[:, None] - centres) / (0.25 * span / rank)) ** 2)
    basis, blueprint = np.linalg.qr(peaks)
    projections = []
    for length in lengths:
        before = rng.integers(length - span + 1)
        projections.append(np.pad(basis, ((before, length - span - before), (0, 0))))
    weights = rng.uniform(0.3, 1.5, (len(lengths), rank))
    loadings = rng.uniform(size=(columns, rank)) ** 2
    slices = [p @ blueprint * a @ loadings.T for p, a in zip(projections, weights, strict=True)]
    level = noise * np.sqrt(np.mean(np.concatenate(slices) ** 2))
    slices = [x + level * rng.standard_normal(x.shape) for x in slices]
    return slices, (np.ones(rank), [weights, blueprint, loadings], projections)


def fit(slices, rank=2, constraints=None, **options):
    options.setdefault("random_state", 0)
    return parafac2_aoadmm(slices, rank, constraints, return_diagnostics=True, **options)


def fit_by(slices, rank, constraints, method=None, strategy=None, **given):
    """The diagnostics of a fit, without its warnings, by a solver that may lack a mechanism."""
    parameters = Parafac2AOADMM(rank, constraints, **{"random_state": 0, **given}).get_params()
    _, data, options = stages.read(slices, None, None, Options.check(**parameters))
    return stages.fit(
        data, options, (), None, method or Method(), strategy or Strategy()
    ).diagnostics


def reduced(slices, constraints, **given):
    """The task and the checked options of a fit at rank 2, as its search would get them."""
    parameters = Parafac2AOADMM(2, constraints, **given).get_params()
    _, data, options = stages.read(slices, None, None, Options.check(**parameters))
    return reduce(data, options, Exact(), None, Method()), options


def tensor(array, dtype=None):
    return tl.tensor(np.array(array, dtype=dtype))


def host(value):
    return np.array(tl.to_numpy(value), dtype=float)


def parts(model):
    """A with the weights, the list of B_i, and C."""
    weights, (first, blueprint, loadings), projections = model
    evolving = [host(projection) @ host(blueprint) for projection in projections]
    return host(first) * host(weights), evolving, host(loadings)


def rebuild(model):
    first, evolving, loadings = parts(model)
    return [b * a @ loadings.T for a, b in zip(first, evolving, strict=True)]


def squared_error(slices, model):
    return sum(np.nansum((x - m) ** 2) for x, m in zip(slices, rebuild(model), strict=True))


def relative_error(slices, model):
    return np.sqrt(squared_error(slices, model) / sum(np.nansum(x**2) for x in slices))


def assert_same_model(first, second, tolerance=1e-9):
    assert relative_error(rebuild(first), second) <= tolerance


def assert_valid(model):
    weights, factors, projections = model
    assert all(np.isfinite(host(part)).all() for part in (weights, *factors, *projections))
    for projection in map(host, projections):
        tall = projection if len(projection) >= projection.shape[1] else projection.T
        np.testing.assert_allclose(tall.T @ tall, np.eye(tall.shape[1]), atol=1e-5)
    # Older TensorLy has no place for a slice with fewer rows than the rank.
    if min(len(projection) for projection in projections) >= len(weights):
        Parafac2Tensor((weights, factors, projections))
