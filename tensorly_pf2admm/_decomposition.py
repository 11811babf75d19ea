"""The function."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from ._arrays.findings import collecting, warn_of
from ._fit.stages import fit, read
from ._inputs.options import Options


def parafac2_aoadmm(
    tensor_slices: Any,
    rank: int,
    constraints: Any = None,
    *,
    n_iter_max: int = 2000,
    tol: float = 1e-8,
    feasibility_tol: float = 1e-5,
    n_iter_inner: int = 5,
    init: Any = "auto",
    n_init: int = 1,
    random_state: Any = None,
    mask: Any = None,
    entry_weights: Any = None,
    times: Any = None,
    loss: Any = "squared",
    coupling: float | str | None = None,
    fixed_modes: Iterable[int | str] | None = None,
    normalize_factors: bool = False,
    verbose: bool = False,
    callback: Callable[[Any], Any] | None = None,
    return_errors: bool = False,
    return_diagnostics: bool = False,
) -> Any:
    """Fit PARAFAC2 with constraints on any mode, by AO-ADMM [1]_.

    Each slice is modelled as ``X_i ≈ B_i diag(a_i) Cᵀ`` with ``B_i = P_i B`` and
    ``P_iᵀ P_i = I``, by minimising::

        Σ_i ‖X_i − B_i diag(a_i) Cᵀ‖² + g_0(A) + Σ_i g_1(B_i) + g_2(C)

    With `entry_weights` or another `loss`, the first term is the sum of each entry's weight
    times its loss.

    Parameters
    ----------
    tensor_slices : 3-way tensor, or sequence or dict of matrices
        Slices with the same columns and any numbers of rows: arrays, tensors, DataFrames or
        scipy.sparse matrices. NaN and masked entries are missing, and rows at a slice's
        ends that are missing whole are padding. A groupby, or a DataFrame whose MultiIndex
        starts with the slice, is split into slices, and `split_slices` splits any stacked table.
        Every argument that has labels is matched
        to the data by them, and the result remembers the data's.
    rank : int
        The number of components, at most 1,000.
    constraints : constraint, name, list or dict, optional
        One or a list, for all modes, or a dict from mode (0, 1, 2 or "A", "B", "C") to one
        or a list. A constraint without required arguments may be given by its snake_case
        name. If any mode has a penalty that depends on scale, each mode with nothing to
        limit its own scale gets ``L2Ball(1)``. `SideData` on mode 0 or 2 fits a table along with
        the slices.
    n_iter_max : int, default 2000
        The most outer iterations for each start.
    tol : float, default 1e-8
        The relative change of the objective under which it has settled. 0 runs all
        `n_iter_max` iterations. Beyond 25,000 entries in the factors it is widened, up to 100
        times from 250,000 on, as noise leaves so large a model far less certain.
    feasibility_tol : float, default 1e-5
        How far apart, relatively, the copies of a component may be at convergence. Both
        tolerances are floored at what the dtype resolves.
    n_iter_inner : int, default 5
        The most ADMM iterations for each mode in one outer iteration.
    init : {"auto", "random", "svd"}, Parafac2Tensor or CPTensor, default "auto"
        "auto" starts from a fit of a small core of the data, and races other starts against
        it unless its error is near the lower bound. Unless `init` is a model, components come
        largest first.
    n_init : int, default 1
        The number of starts. The feasible one with the lowest objective wins.
    random_state : int, numpy RandomState or Generator, optional
        One seed gives the same start on every backend.
    mask : 3-way tensor or sequence of matrices, optional
        Of the data's shape, and 0 or False where an entry is missing.
    entry_weights : array or sequence of matrices, optional
        Non-negative, such as one over each entry's variance. 0 is missing. An array
        broadcasts against (slices, rows, columns), so shape ``(columns,)`` weighs columns and
        ``(slices, 1, 1)`` slices. A list has a matrix for each slice, which broadcasts too.
    times : vector, sequence or dict of vectors, or False, optional
        When each row was measured: one vector for all slices, or one for each. False counts the
        rows. By default the row labels are read, if they plainly are times. Areas, plots and
        ``coupling="shape"`` use them, and the result remembers them.
    loss : {"squared", "huber", "poisson", "bernoulli"} or an instance, default "squared"
        "huber" is for spikes. "poisson" is for counts, and "bernoulli" for zeros and ones. Those
        two need every mode non-negative. `Censored` is for values at a detector's limits.
    coupling : float, "auto" or "shape", optional
        For profiles that do not keep their overlaps, such as peaks that shift apart or broaden.
        A positive λ frees each ``B_i``, and adds ``λ Σ (a_ir ‖c_r‖)² ‖b_ir − P_i b_r‖²`` to the
        objective. At 1, PARAFAC2 pulls a profile as hard as the data does. "auto" takes the
        strongest coupling whose loss is within 10% of a nearly free model's, but stays exact
        unless the exact loss is a further ``1 + rank / slices`` times as high.
        "shape" gives each component one smooth shape, which each slice moves and stretches along
        its rows' times. Both go on from an exact fit, which gets half of `n_iter_max` at most.
        ``projections[i] @ B`` is still ``B_i``, but the projections are orthonormal only on
        average. By default PARAFAC2 holds exactly.
    fixed_modes : sequence of modes, optional
        Modes to keep as in `init`, where hard constraints then do not apply. With only
        mode 2 fixed, `init` may describe other slices.
    normalize_factors : bool, default False
        Whether to move the columns' norms into the weights after the fit.
    verbose : bool, default False
        Whether to draw a progress bar.
    callback : callable, optional
        Called after each iteration with an object that has `start` (from 0), `iteration`
        (from 1), `error`, `objective`, `feasibility_gap` and a lazy `decomposition`.
        Returning True stops the fit.
    return_errors, return_diagnostics : bool, default False
        Whether to return these too.

    Returns
    -------
    decomposition : Parafac2Tensor
        In the active backend, with the input's dtype and device.
    errors : list of float
        If `return_errors`: ``‖X − X̂‖ / ‖X‖`` in the weighted norm, for each iteration.
    diagnostics : Diagnostics
        If `return_diagnostics`.

    Raises
    ------
    FitInterrupted
        On Ctrl-C, with the best model so far.

    Warns
    -----
    ConvergenceWarning
        If the iterations run out before both tolerances are met.
    UserWarning
        If the data leaves the components in doubt, or seems to hold a slip. Each warning has its
        `Finding` as `finding`.

    References
    ----------
    .. [1] M. Roald, C. Schenker, J. E. Cohen and E. Acar, "PARAFAC2 AO-ADMM: Constraints in
       all modes", EUSIPCO 2021.

    Examples
    --------
    >>> slices, truth = simulate(1, noise=0.1, random_state=0)
    >>> model = parafac2_aoadmm(slices, 3, constraints="non_negative", random_state=0)
    >>> factor_match_score(truth, model) > 0.99
    True
    """
    options = Options.check(
        rank=rank,
        constraints=constraints,
        loss=loss,
        coupling=coupling,
        n_iter_max=n_iter_max,
        tol=tol,
        feasibility_tol=feasibility_tol,
        n_iter_inner=n_iter_inner,
        init=init,
        n_init=n_init,
        random_state=random_state,
        fixed_modes=fixed_modes,
        normalize_factors=normalize_factors,
        verbose=verbose,
        callback=callback,
    )
    with collecting() as noted:
        _, data, options = read(tensor_slices, mask, entry_weights, options, times)
    result = fit(data, options, noted)
    warn_of(result.diagnostics.findings)
    decomposition, diagnostics = result.decomposition, result.diagnostics
    extras = [list(diagnostics.errors)] * bool(return_errors)
    if return_diagnostics:
        return (decomposition, *extras, diagnostics)
    return (decomposition, *extras) if extras else decomposition
