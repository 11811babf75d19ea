"""Choosing a rank and constraints by how well they predict held-out entries."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.checks import check_integer, check_random_state
from .._decomposition import parafac2_aoadmm
from .._fit.diagnostics import ConvergenceWarning
from .._fit.progress_bar import progress_bar
from .._inputs.arrangement import on_host
from ..constraints._resolve import parse_constraints
from .metrics import slice_residuals

_NOT_HELD_OUT = -1
_MISSING = -2


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes
    ----------
    ranks : list of int
    candidates : list
        The constraints that were tried, as given.
    errors : ndarray of shape (ranks, candidates, splits)
        ``‖X − X̂‖ / ‖X‖`` over each split's held-out entries.
    converged : ndarray of bool, of the same shape
    """

    ranks: list[int]
    candidates: list[Any]
    errors: np.ndarray
    converged: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The mean error over the splits, of shape (ranks, candidates)."""
        return self.errors.mean(axis=-1)

    @property
    def std(self) -> np.ndarray:
        """The errors' standard deviation over the splits, of shape (ranks, candidates)."""
        return self.errors.std(axis=-1, ddof=1)

    @property
    def best_rank(self) -> int:
        """The rank of the pair with the lowest mean error."""
        return self.ranks[self._best[0]]

    @property
    def best_constraints(self) -> Any:
        """The candidate of the pair with the lowest mean error."""
        return self.candidates[self._best[1]]

    @property
    def _best(self) -> tuple[int, int]:
        return divmod(int(np.argmin(self.mean)), len(self.candidates))

    def __repr__(self) -> str:
        lines = [f"CrossValidation over {self.errors.shape[-1]} splits", "rank  held-out error"]
        for i, j in np.ndindex(*self.mean.shape):
            line = f"{self.ranks[i]:4d}  {self.mean[i, j]:#.4g} ± {self.std[i, j]:.1e}"
            lines.append(f"{line}  {self.candidates[j]!r}" + "  <- best" * ((i, j) == self._best))
        return "\n".join(lines)


def cross_validate(
    tensor_slices: Any,
    ranks: int | Iterable[int],
    candidates: Any = None,
    *,
    n_splits: int = 5,
    mask: Any = None,
    random_state: Any = None,
    verbose: bool = True,
    **options: Any,
) -> CrossValidation:
    """Compare ranks and constraints by their error on entries that the fit did not see.

    The observed entries are dealt at random into `n_splits` parts. Every pair of a rank and
    a candidate is fitted once without each part, and scored on it.

    Parameters
    ----------
    tensor_slices : 3-way tensor or sequence of matrices
        As in `parafac2_aoadmm`. Sparse slices are made dense.
    ranks : int or iterable of int
    candidates : list, optional
        Values for the `constraints` argument of `parafac2_aoadmm`. Anything but a list or
        tuple is the only candidate.
    n_splits : int, default 5
    mask : optional
        0 or False where an entry is missing.
    random_state : int, numpy RandomState or Generator, optional
        Seeds the splits and the fits.
    verbose : bool, default True
        Whether to draw a progress bar.
    **options
        For `parafac2_aoadmm`. Held-out errors need few digits, so `tol` defaults to 1e-6
        and `feasibility_tol` to 1e-4.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.2, rank=2, random_state=1)
    >>> cross_validate(slices, [1, 2], n_splits=3, random_state=0, verbose=False).best_rank
    2
    """
    ranks = [
        check_integer("ranks", r, 1) for r in (ranks if isinstance(ranks, Iterable) else [ranks])
    ]
    candidates = list(candidates) if isinstance(candidates, list | tuple) else [candidates]
    if not ranks or not candidates:
        raise ValueError(f"{'candidates' if ranks else 'ranks'} must not be empty.")
    if taken := {"rank", "constraints", "return_errors", "return_diagnostics"} & set(options):
        raise TypeError(f"cross_validate sets {min(taken)} itself. Give ranks and candidates.")
    for candidate in candidates:
        parse_constraints(candidate)
    n_splits, rng = check_integer("n_splits", n_splits, 2), check_random_state(random_state)
    if isinstance(tensor_slices, Iterator):
        tensor_slices = list(tensor_slices)
    slices = [m.toarray() if scipy.sparse.issparse(m) else m for m in on_host(tensor_slices, mask)]
    splits = _deal(slices, n_splits, rng)
    options = {"tol": 1e-6, "feasibility_tol": 1e-4, "random_state": rng.randint(2**31), **options}

    errors = np.empty((len(ranks), len(candidates), n_splits))
    converged = np.empty(errors.shape, bool)
    with progress_bar(verbose, errors.size, "Cross-validation") as bar, warnings.catch_warnings():
        # One warning for all the fits follows, and a model that is zero simply scores badly.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "Every component is zero")
        # Doubt about the components is no doubt about the predictions.
        warnings.filterwarnings("ignore", ".*(rows that are missing whole|so weak beside)")
        for i, j, k in np.ndindex(*errors.shape):
            seen, held_out = [(s != k) & (s != _MISSING) for s in splits], [s == k for s in splits]
            model, diagnostics = parafac2_aoadmm(
                tensor_slices,
                ranks[i],
                candidates[j],
                mask=seen,
                return_diagnostics=True,
                **options,
            )
            total = sum(np.sum(m[part] ** 2) for m, part in zip(slices, held_out, strict=True))
            errors[i, j, k] = np.sqrt(slice_residuals(slices, model, mask=held_out).sum() / total)
            converged[i, j, k] = diagnostics.converged
            if bar is not None:
                bar.update()
    if options["tol"] and not converged.all():
        slow = [rank for rank, fits in zip(ranks, converged, strict=True) if not fits.all()]
        warnings.warn(
            f"{np.sum(~converged)} of {converged.size} fits did not converge, at ranks {slow}. "
            "That is usual for a rank that is too high. Otherwise raise n_iter_max.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return CrossValidation(ranks, candidates, errors, converged)


def _deal(slices: list[np.ndarray], n_splits: int, rng: np.random.RandomState) -> list[np.ndarray]:
    """Each entry's split. No split takes all that a slice or a column has observed."""
    values = np.concatenate(slices)
    observed = ~np.isnan(values)
    splits = np.full(values.shape, _MISSING)
    splits[observed] = rng.permutation(observed.sum()) % n_splits
    by_slice = np.split(splits, np.cumsum([len(matrix) for matrix in slices])[:-1])
    for group in [*by_slice, *splits.T]:
        dealt = group[group != _MISSING]
        if dealt.size and dealt.min() == dealt.max():
            group[group != _MISSING] = _NOT_HELD_OUT
    if len(np.unique(splits[(splits >= 0) & (values != 0)])) < n_splits:
        raise ValueError(f"tensor_slices has too few non-zero entries for n_splits={n_splits}.")
    return by_slice
