"""The other solvers. Each returns mode 0, the evolving factors and mode 2."""

import contextlib
import warnings

import matcouply.decomposition
import numpy as np
from tensorly.decomposition import parafac2

from . import plain
from .problems import factors_of


def filled(problem):
    slices = [np.nan_to_num(matrix) for matrix in problem.slices]
    mask = [~np.isnan(matrix) for matrix in problem.slices]
    return slices, None if all(seen.all() for seen in mask) else mask


def matcouply_fit(problem):
    """MatCoupLy with its defaults, and its own diagnostics."""
    slices, mask = filled(problem)
    # It minimises half the squared error, and its total variation prox doubles the strength.
    options = {"l2_penalty": [problem.ridge, 0, problem.ridge]}
    if problem.smooth:
        differences = np.diff(np.eye(len(slices[0])), axis=0)
        options["generalized_l2_penalty"] = {1: problem.smooth / 2 * differences.T @ differences}
    if problem.total_variation:
        options["tv_penalty"] = {1: problem.total_variation / 4}
    if problem.unimodal:
        options["unimodal"] = {1: True}
    (_, factors), diagnostics = matcouply.decomposition.parafac2_aoadmm(
        slices,
        problem.rank,
        non_negative=dict.fromkeys(problem.non_negative, True),
        mask=mask,
        random_state=0,
        return_errors=True,
        **options,
    )
    return factors, diagnostics


def matcouply_uncoupled(problem):
    """MatCoupLy without its PARAFAC2 constraint, which is non-negative curve resolution."""
    slices, mask = filled(problem)
    return matcouply.decomposition.cmf_aoadmm(
        slices, problem.rank, non_negative=True, mask=mask, random_state=0
    )[1]


def papers_algorithm(problem, seed=0, n_init=5, n_iter_max=1000):
    """The plain version in `docs/upstream/`, with the paper's starts and limit of iterations."""
    own = plain.constraints
    constraints = {mode: [own.NonNegative()] * (mode in problem.non_negative) for mode in range(3)}
    if problem.ridge:
        for mode in (0, 2):
            constraints[mode].append(own.Ridge(problem.ridge))
    if problem.smooth:
        differences = np.diff(np.eye(len(problem.slices[0])), axis=0)
        constraints[1].append(own.GraphLaplacian(problem.smooth, differences.T @ differences))
    if problem.total_variation:
        constraints[1].append(own.TotalVariation(problem.total_variation))
    options = {"n_init": n_init, "n_iter_max": n_iter_max, "random_state": seed}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", plain.solver.ConvergenceWarning)
        model = plain.solver.parafac2_aoadmm(problem.slices, problem.rank, constraints, **options)
    return factors_of(model), not caught


def als(problem, seed=0, **options):
    """TensorLy's alternating least squares, unconstrained unless options say otherwise."""
    slices, mask = filled(problem)
    return factors_of(parafac2(slices, problem.rank, random_state=seed, mask=mask, **options))


def paper_als(problem, seed=0, **options):
    """ALS as in the paper: non-negative wherever the problem is, but for the evolving mode."""
    nn_modes = [mode for mode in problem.non_negative if mode != 1]
    # A start that kills a component ends in a singular system, and is replaced.
    for attempt in range(5):
        with contextlib.suppress(np.linalg.LinAlgError):
            return als(problem, seed + 1000 * attempt, nn_modes=nn_modes, **options)
    raise RuntimeError(f"ALS failed from five starts on {problem.name}.")


def flexible_coupling(problem, seed=0, n_iter_max=1000, tol=1e-8):
    """Cohen and Bro's non-negative PARAFAC2, solved by HALS, for slices of equal length.

    The PARAFAC2 constraint becomes a penalty ``mu_i ‖B_i − P_i B‖²`` whose weights grow.
    """
    rng, rank = np.random.default_rng(seed), problem.rank
    norm = np.linalg.norm(problem.slices)
    slices = problem.slices / norm
    count, length, width = slices.shape
    weights, evolving = np.ones((count, 1, rank)), rng.uniform(size=(count, length, rank))
    loadings, blueprint = rng.uniform(size=(width, rank)), rng.uniform(size=(rank, rank))
    loadings /= np.linalg.norm(loadings, axis=0)
    evolving /= np.linalg.norm(evolving * weights @ loadings.T)

    def squares(stack):
        return np.sum(stack**2, axis=(1, 2), keepdims=True)

    mu = 0.1 * squares(slices - evolving * weights @ loadings.T) / squares(evolving)
    previous = np.inf
    for iteration in range(n_iter_max):
        left, _, right = np.linalg.svd(evolving @ blueprint.T, full_matrices=False)
        projections = left @ right
        blueprint = np.sum(mu * projections.mT @ evolving, axis=0)
        blueprint /= np.linalg.norm(blueprint, axis=0)
        coupled = projections @ blueprint

        scores = (evolving * weights).reshape(-1, rank)
        _hals(loadings, scores.T @ scores, slices.reshape(-1, width).T @ scores)
        loadings /= np.linalg.norm(loadings, axis=0)
        gram, projected = loadings.T @ loadings, slices @ loadings
        _hals(
            evolving,
            gram * weights * weights.mT + mu * np.eye(rank),
            projected * weights + mu * coupled,
        )
        _hals(
            weights, gram * (evolving.mT @ evolving), np.sum(evolving * projected, 1, keepdims=True)
        )

        errors, distances = (
            squares(slices - evolving * weights @ loadings.T),
            squares(evolving - coupled),
        )
        objective = np.sum(errors + mu * distances)
        if abs(previous - objective) < tol * objective:
            break
        previous = objective
        # The weights start at a hundredth of the balance between the two terms.
        mu = 0.01 * errors / distances if iteration == 0 else np.where(mu < 10, 1.02 * mu, mu)
    return norm * weights[:, 0], evolving, loadings


def _hals(factor, gram, rhs, sweeps=5):
    """Non-negative least squares in place, one column at a time."""
    for _ in range(sweeps):
        for r in range(factor.shape[-1]):
            column = gram[..., r : r + 1]
            step = (rhs[..., r : r + 1] - factor @ column) / column[..., r : r + 1, :]
            factor[..., r : r + 1] = np.maximum(factor[..., r : r + 1] + step, 1e-12)
