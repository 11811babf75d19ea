"""PARAFAC2 with constraints on all modes, by AO-ADMM.

The algorithm and equation numbers are those of Roald, Schenker, Cohen and Acar (2021).
The paper's slices are TensorLy's transposed, so the names of two modes differ:

=========  ======================  ====================
Mode       In the paper            Here
=========  ======================  ====================
0          the diagonals of D_k    the rows of ``A``
1          B_k, P_k and Delta_B    ``Bs[k]``, ``projections[k]`` and ``blueprint``
2          A                       ``C``
=========  ======================  ====================

The paper has one regulariser for each mode. Here a mode may have several, each with an
auxiliary and a dual variable of its own.
"""

# License: BSD 3 clause

import math
import numbers
import warnings
from collections.abc import Iterable, Mapping

from .. import backend as T
from ..parafac2_tensor import Parafac2Tensor, parafac2_normalise
from ._base_decomposition import DecompositionMixin
from ._constraints import NonNegative, UnitBall

# The paper's relative and absolute tolerance for the inner loops.
_INNER_TOL = 1e-5
# A model with a smaller relative error fits the data exactly.
_EXACT_ERROR = 1e-7
# No tolerance can be met below this many times the precision of the data's dtype.
_ROUNDING = 64


class ConvergenceWarning(UserWarning):
    """The fit ran out of iterations before it met its tolerances."""


class _Variable:
    """One factor matrix, with an auxiliary and a scaled dual variable for each split.

    Parameters
    ----------
    value : matrix
        The factor, from which the auxiliary variables start too.
    n_splits : int
    """

    def __init__(self, value, n_splits):
        self.value = value
        self.auxiliaries = [value] * n_splits
        self.duals = [0 * value] * n_splits

    @property
    def feasible(self):
        """The factor as its first constraint left it."""
        return self.auxiliaries[0] if self.auxiliaries else self.value

    def pull(self, rho):
        """What the splits add to the right-hand side of the normal equations."""
        return sum(rho / 2 * (z - mu) for z, mu in zip(self.auxiliaries, self.duals))

    def update_split(self, split, auxiliary):
        """Take a new auxiliary variable, update its dual, and apply the inner test.

        The test is that of Boyd et al. (2011), on the primal and dual residuals.
        """
        residual, change = self.value - auxiliary, auxiliary - self.auxiliaries[split]
        self.auxiliaries[split] = auxiliary
        self.duals[split] = self.duals[split] + residual
        absolute = math.sqrt(math.prod(T.shape(auxiliary)))
        if T.norm(residual) > _INNER_TOL * (absolute + T.norm(auxiliary)):
            return False
        return T.norm(change) <= _INNER_TOL * (absolute + T.norm(self.duals[split]))

    def update_constraints(self, constraints, rho):
        """Apply each constraint's prox. Return whether all pass the inner test."""
        passed = True
        for split, constraint in enumerate(constraints):
            auxiliary = constraint.prox(self.value + self.duals[split], 1 / rho)
            passed &= bool(self.update_split(split, auxiliary))
        return passed

    def gap(self):
        """The largest distance from an auxiliary variable, relative to the factor."""
        distances = [float(T.norm(self.value - z)) for z in self.auxiliaries]
        return max(distances, default=0.0) / (float(T.norm(self.value)) or 1.0)


def _gram(matrix):
    return T.dot(T.transpose(matrix), matrix)


def _select_rho(gram):
    """The paper's rho: the mean of the diagonal of the data term's Gram matrix."""
    rho = float(T.sum(T.diag(gram))) / T.shape(gram)[0]
    # The data term vanishes for a slice whose weights are zero, and any rho will do.
    return rho if rho > float(T.finfo(gram.dtype).tiny) ** 0.5 else 1.0


def _resolvent(gram, rho, n_splits):
    """The inverse in the data term's prox, to which each split adds rho / 2."""
    identity = T.eye(T.shape(gram)[0], **T.context(gram))
    # Without a split, only this rounding error keeps a singular matrix invertible.
    shift = n_splits * rho / 2 or _ROUNDING * float(T.eps(gram.dtype)) * rho
    return T.solve(gram + shift * identity, identity)


def _project(points, blueprint, rhos):
    """Algorithm 1: one pass of the projection onto the PARAFAC2 set."""
    projections = []
    for point in points:
        U, _, Vh = T.svd(T.dot(point, T.transpose(blueprint)), full_matrices=False)
        projections.append(T.dot(U, Vh))
    weighted = [
        rho * T.dot(T.transpose(projection), point)
        for rho, projection, point in zip(rhos, projections, points)
    ]
    return projections, sum(weighted) / sum(rhos)


def _update_mode_1(slices, A, Bs, C, blueprint, constraints, n_iter_inner):
    """Algorithm 2: ADMM for the evolving mode. Its last split is PARAFAC2's."""
    scaled = [C.value * A.value[k] for k in range(len(slices))]
    sides = [T.dot(X, factor) for X, factor in zip(slices, scaled)]
    grams = [_gram(factor) for factor in scaled]
    rhos = [_select_rho(gram) for gram in grams]
    n_splits = len(constraints) + 1
    resolvents = [_resolvent(gram, rho, n_splits) for gram, rho in zip(grams, rhos)]

    for _ in range(n_iter_inner):
        passed = True
        for B, side, resolvent, rho in zip(Bs, sides, resolvents, rhos):
            B.value = T.dot(side + B.pull(rho), resolvent)
            passed &= B.update_constraints(constraints, rho)
        points = [B.value + B.duals[-1] for B in Bs]
        projections, blueprint = _project(points, blueprint, rhos)
        for B, projection in zip(Bs, projections):
            passed &= bool(B.update_split(-1, T.dot(projection, blueprint)))
        if passed:
            break
    return projections, blueprint


def _update_mode_2(slices, A, Bs, C, constraints, n_iter_inner):
    """Algorithm 3: ADMM for the mode that all slices share."""
    scaled = [B.value * A.value[k] for k, B in enumerate(Bs)]
    side = sum(T.dot(T.transpose(X), factor) for X, factor in zip(slices, scaled))
    gram = sum(_gram(factor) for factor in scaled)
    rho = _select_rho(gram)
    resolvent = _resolvent(gram, rho, len(constraints))

    for _ in range(n_iter_inner):
        C.value = T.dot(side + C.pull(rho), resolvent)
        if C.update_constraints(constraints, rho):
            break


def _update_mode_0(slices, A, Bs, C, constraints, n_iter_inner):
    """Algorithm 4: ADMM for the weights of each slice."""
    sides = [T.sum(B.value * T.dot(X, C.value), axis=0) for X, B in zip(slices, Bs)]
    sides, shared = T.stack(sides), _gram(C.value)
    grams = [shared * _gram(B.value) for B in Bs]
    # PARAFAC2 makes the slices' values of rho equal. Taking their mean lets a
    # constraint act on the whole of A, with one step.
    rho = _select_rho(sum(grams) / len(grams))
    resolvents = T.stack([_resolvent(gram, rho, len(constraints)) for gram in grams])

    for _ in range(n_iter_inner):
        A.value = T.sum(resolvents * (sides + A.pull(rho))[:, None, :], axis=2)
        if A.update_constraints(constraints, rho):
            break


def _fit(slices, start, constraints, n_iter_max, n_iter_inner, tol, feasibility_tol):
    """Algorithm 5: alternate between the modes, from one start.

    Returns
    -------
    model : (weights, factors, projections)
    errors : list of float
    objective, gap : float
    converged : bool
    """
    A, blueprint, C, evolving = start
    A, C = _Variable(A, len(constraints[0])), _Variable(C, len(constraints[2]))
    Bs = [_Variable(B, len(constraints[1]) + 1) for B in evolving]
    squared_norm = sum(float(T.sum(X**2)) for X in slices)
    rounding = _ROUNDING * float(T.eps(blueprint.dtype))
    errors, objective = [], math.inf

    for _ in range(n_iter_max):
        projections, blueprint = _update_mode_1(
            slices, A, Bs, C, blueprint, constraints[1], n_iter_inner
        )
        _update_mode_2(slices, A, Bs, C, constraints[2], n_iter_inner)
        _update_mode_0(slices, A, Bs, C, constraints[0], n_iter_inner)

        # The outer test of Schenker et al. (2020) needs a settled objective and small
        # gaps. The objective is that of the model which would be returned.
        matrices = [A.feasible], [B.auxiliaries[-1] for B in Bs], [C.feasible]
        squared_error = sum(
            float(T.sum((X - T.dot(B * a, T.transpose(C.feasible))) ** 2))
            for X, B, a in zip(slices, matrices[1], A.feasible)
        )
        previous, objective = objective, squared_error
        for own, factors in zip(constraints, matrices):
            objective += sum(float(c.penalty(M)) for c in own for M in factors)
        if not math.isfinite(objective):
            raise FloatingPointError(
                "The objective became NaN or infinite. Check that every prox and "
                "penalty is finite, and that the strengths suit the data's scale."
            )
        errors.append(math.sqrt(squared_error / squared_norm))
        gap = max(variable.gap() for variable in (A, C, *Bs))
        settled = abs(previous - objective) <= max(tol, rounding) * objective
        exact = objective <= max(_EXACT_ERROR, rounding) ** 2 * squared_norm
        feasible = gap <= max(feasibility_tol, rounding)
        converged = tol > 0 and feasible and (settled or exact)
        if converged:
            break

    model = None, [A.feasible, blueprint, C.feasible], projections
    return model, errors, objective, gap, converged


def _random_start(slices, rank, rng):
    """Uniform factors as in the paper, with C scaled to the size of the data."""

    def uniform(length):
        return T.tensor(rng.uniform(size=(length, rank)), **T.context(slices[0]))

    A, blueprint = uniform(len(slices)), T.eye(rank, **T.context(slices[0]))
    C, evolving = uniform(T.shape(slices[0])[1]), [uniform(len(X)) for X in slices]
    size = sum(T.sum(_gram(B * a) * _gram(C)) for B, a in zip(evolving, A))
    scale = (sum(T.sum(X**2) for X in slices) / size) ** (1 / 6)
    return A * scale, blueprint, C * scale, [B * scale for B in evolving]


def _given_start(init, slices, rank):
    try:
        weights, (A, blueprint, C), projections = Parafac2Tensor.from_CPTensor(
            init, parafac2_tensor_ok=True
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f'init must be "random", a Parafac2Tensor or a CPTensor, got {init!r:.80}.'
        ) from error
    shapes = [(len(projection), len(C)) for projection in projections]
    if T.shape(A)[1] != rank or shapes != [tuple(T.shape(X)) for X in slices]:
        raise ValueError("init must have this rank, and the shapes of tensor_slices.")
    A = A if weights is None else A * weights
    A, blueprint, C, *projections = (
        T.tensor(T.to_numpy(matrix), **T.context(slices[0]))
        for matrix in (A, blueprint, C, *projections)
    )
    return A, blueprint, C, [T.dot(projection, blueprint) for projection in projections]


def _check_slices(tensor_slices, rank):
    """The slices as a list of floating-point tensors of one dtype."""
    if not isinstance(tensor_slices, Iterable) or isinstance(tensor_slices, Mapping):
        raise TypeError("tensor_slices must be a 3-way tensor or a list of matrices.")
    slices = list(tensor_slices)
    if any(hasattr(X, "filled") and X.mask.any() for X in slices):
        raise ValueError("tensor_slices has masked entries, which are not supported.")
    slices = [X.filled() if hasattr(X, "filled") else X for X in slices]
    slices = [X if T.is_tensor(X) else T.tensor(X) for X in slices]
    if not slices:
        raise ValueError("tensor_slices holds no slices.")
    kinds = {T.to_numpy(X).dtype for X in slices}
    if any(dtype.kind not in "biuf" for dtype in kinds):
        raise TypeError(f"tensor_slices must hold real numbers, got {kinds}.")
    if {dtype.name for dtype in kinds} not in ({"float32"}, {"float64"}):
        context = {**T.context(slices[0]), "dtype": T.float64}
        slices = [T.tensor(T.to_numpy(X), **context) for X in slices]
    for k, X in enumerate(slices):
        shape = tuple(T.shape(X))
        if len(shape) != 2 or shape[1] != T.shape(slices[0])[1]:
            raise ValueError(
                "tensor_slices must be matrices with the same number of columns, but "
                f"slice {k} has shape {shape}."
            )
        if shape[0] < rank:
            raise ValueError(f"rank is {rank}, but slice {k} has only {shape[0]} rows.")
        if not math.isfinite(T.sum(X**2)):
            raise ValueError(
                f"tensor_slices[{k}] holds NaN, infinity or entries too large to "
                "square. Missing values are not supported."
            )
    if not any(T.sum(X**2) > 0 for X in slices):
        raise ValueError("tensor_slices is all zero, so there is nothing to fit.")
    return slices


def _check_constraints(constraints):
    """A list of constraints for each of the three modes."""
    if not isinstance(constraints, Mapping):
        constraints = dict.fromkeys(range(3), constraints)
    by_mode = [[], [], []]
    for key, items in constraints.items():
        mode = {0: 0, 1: 1, 2: 2, "A": 0, "B": 1, "C": 2}.get(key)
        if mode is None:
            raise ValueError(f"constraints names mode {key!r}, but modes are 0 to 2.")
        if not isinstance(items, (list, tuple)):
            items = [] if items is None else [items]
        for item in items:
            item = NonNegative() if item == "non_negative" else item
            is_usable = hasattr(item, "prox") and hasattr(item, "penalty")
            if not is_usable or isinstance(item, type):
                raise TypeError(
                    'constraints must hold "non_negative", or objects with the methods '
                    f"prox and penalty, got {item!r}."
                )
            by_mode[mode].append(item)
    return by_mode


def _with_limited_scales(constraints, start):
    """Add a unit ball to each mode whose growth could make another's penalty vanish.

    Each constraint is tried on a large multiple of a random matrix, to see whether its
    penalty grows with the factor, or its prox keeps the factor bounded.
    """
    rng, large = T.check_random_state(0), 2.0**30
    penalised, bounded = [], []
    for own, factor in zip(constraints, (start[0], start[3][0], start[2])):
        M = T.tensor(rng.standard_normal(tuple(T.shape(factor))), **T.context(factor))
        penalised.append(any(c.penalty(2 * M) > c.penalty(M) for c in own))
        bounded.append(any(T.norm(c.prox(large * M, 1.0)) < large / 1e3 for c in own))
    return [
        own + [UnitBall()] * (any(penalised) and not (is_penalised or is_bounded))
        for own, is_penalised, is_bounded in zip(constraints, penalised, bounded)
    ]


def parafac2_aoadmm(
    tensor_slices,
    rank,
    constraints=None,
    *,
    n_iter_max=2000,
    tol=1e-8,
    feasibility_tol=1e-5,
    n_iter_inner=5,
    init="random",
    n_init=1,
    random_state=None,
    normalize_factors=False,
    return_errors=False,
):
    r"""PARAFAC2 with constraints on any mode, the evolving one included [1]_.

    Each slice is modelled as :math:`X_k \approx B_k \text{diag}(a_k) C^T`, where
    :math:`B_k = P_k B` and :math:`P_k^T P_k = I`, by minimising

    .. math::

        \sum_k \|X_k - B_k \text{diag}(a_k) C^T\|^2
        + g_0(A) + \sum_k g_1(B_k) + g_2(C).

    Parameters
    ----------
    tensor_slices : 3-way tensor, or list of matrices
        Slices with the same number of columns, and at least `rank` rows each.
    rank : int
        The number of components.
    constraints : constraint, list or dict, optional
        One or a list for all modes, or a dict from a mode to one or a list. A
        constraint is "non_negative", or an object with the methods
        ``prox(matrix, step)`` and ``penalty(matrix)``, such as :class:`Ridge`,
        :class:`GraphLaplacian` or :class:`TotalVariation`. If a penalty grows with its
        factor, each mode with nothing to limit its scale gets columns of norm at most
        1. Keep mode 0 non-negative if you can, as its signs are otherwise arbitrary.
    n_iter_max : int, default is 2000
        The most outer iterations for each start.
    tol : float, default is 1e-8
        The relative change of the objective under which it has settled. With 0, all
        `n_iter_max` iterations run.
    feasibility_tol : float, default is 1e-5
        The largest relative distance between a factor and its auxiliary variables at
        convergence.
    n_iter_inner : int, default is 5
        The most ADMM iterations for each mode, in one outer iteration.
    init : "random", Parafac2Tensor or CPTensor, default is "random"
    n_init : int, default is 1
        The number of starts, of which those after the first are random. The feasible
        one with the lowest objective wins.
    random_state : {None, int, np.random.RandomState}
    normalize_factors : bool, default is False
        Whether to move the norms of the columns into the weights after the fit.
    return_errors : bool, default is False

    Returns
    -------
    decomposition : Parafac2Tensor
        PARAFAC2 and the first constraint of modes 0 and 2 hold exactly. The other
        constraints hold to `feasibility_tol`.
    errors : list of float
        If `return_errors`, the relative error after each iteration of the best start.

    Warns
    -----
    ConvergenceWarning
        If the best start ran out of iterations before it met both tolerances.

    References
    ----------
    .. [1] M. Roald, C. Schenker, J. E. Cohen and E. Acar, "PARAFAC2 AO-ADMM:
       Constraints in all modes", EUSIPCO 2021.
    """
    counts = {"rank": rank, "n_iter_max": n_iter_max, "n_iter_inner": n_iter_inner}
    for name, count in {**counts, "n_init": n_init}.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a positive integer, got {count!r}.")
    for name, value in {"tol": tol, "feasibility_tol": feasibility_tol}.items():
        if not isinstance(value, numbers.Real) or not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and non-negative, got {value!r}.")
    slices, rng = _check_slices(tensor_slices, rank), T.check_random_state(random_state)
    is_random = isinstance(init, str) and init == "random"
    starts = [] if is_random else [_given_start(init, slices, rank)]
    starts += [_random_start(slices, rank, rng) for _ in range(n_init - len(starts))]
    constraints = _with_limited_scales(_check_constraints(constraints), starts[0])

    fits = (
        _fit(slices, start, constraints, n_iter_max, n_iter_inner, tol, feasibility_tol)
        for start in starts
    )
    model, errors, _, gap, converged = min(
        fits, key=lambda fit: (not fit[4] and fit[3] > feasibility_tol, fit[2])
    )
    if tol > 0 and not converged:
        warnings.warn(
            f"Not converged after {n_iter_max} iterations, with a feasibility gap of "
            f"{gap:.1e}. Raise n_iter_max, or check that the constraints can all hold.",
            ConvergenceWarning,
            stacklevel=2,
        )
    decomposition = Parafac2Tensor(model)
    if normalize_factors:
        decomposition = parafac2_normalise(decomposition)
    return (decomposition, errors) if return_errors else decomposition


class Parafac2AOADMM(DecompositionMixin):
    """PARAFAC2 with constraints on any mode, the evolving one included.

    Parameters
    ----------
    rank, constraints, n_iter_max, tol, feasibility_tol, n_iter_inner, init, n_init, \
random_state, normalize_factors
        As in :func:`parafac2_aoadmm`.

    Attributes
    ----------
    decomposition_ : Parafac2Tensor
    errors_ : list of float
        The relative error after each iteration.
    """

    def __init__(
        self,
        rank,
        constraints=None,
        *,
        n_iter_max=2000,
        tol=1e-8,
        feasibility_tol=1e-5,
        n_iter_inner=5,
        init="random",
        n_init=1,
        random_state=None,
        normalize_factors=False,
    ):
        self.rank = rank
        self.constraints = constraints
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.feasibility_tol = feasibility_tol
        self.n_iter_inner = n_iter_inner
        self.init = init
        self.n_init = n_init
        self.random_state = random_state
        self.normalize_factors = normalize_factors

    def fit_transform(self, tensor):
        """Decompose the slices.

        Parameters
        ----------
        tensor : 3-way tensor, or list of matrices

        Returns
        -------
        Parafac2Tensor
        """
        self.decomposition_, self.errors_ = parafac2_aoadmm(
            tensor,
            self.rank,
            constraints=self.constraints,
            n_iter_max=self.n_iter_max,
            tol=self.tol,
            feasibility_tol=self.feasibility_tol,
            n_iter_inner=self.n_iter_inner,
            init=self.init,
            n_init=self.n_init,
            random_state=self.random_state,
            normalize_factors=self.normalize_factors,
            return_errors=True,
        )
        return self.decomposition_
