"""Users' own constraints, and how the solver learns what kind they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import tensorly as tl

from .._arrays.layout import Rows
from .._arrays.linalg import transposed
from .._backend import Tensor, as_float, fingerprint, map_matrices, place, to_host
from ._base import Constraint, Site, Traits


class Proximal(Constraint):
    """A constraint or penalty given by your own functions of one plain matrix.

    Parameters
    ----------
    prox : callable
        ``prox(matrix, step)`` returns the minimiser of ``g(z) + ‖z − matrix‖² / (2 step)``.
    penalty : callable, optional
        ``penalty(matrix)`` returns ``g(matrix)``. Leave it out for a hard constraint.

    Notes
    -----
    Both get tensors of the active backend. JAX compiles them, so there they may use only
    ``tl.*`` or ``jax.numpy`` calls and operators: no NumPy, no ``float()``, no ``if`` on a
    value and no assignment in place. The constraint pickles if the functions do.

    Examples
    --------
    >>> at_most_one = Proximal(lambda matrix, step: tl.clip(matrix, None, 1))
    >>> at_most_one.prox(tl.tensor([[0.5, 3.0]]), 1)
    array([[0.5, 1. ]])
    """

    def __init__(
        self,
        prox: Callable[[Tensor, Tensor], Tensor],
        penalty: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if not callable(prox):
            raise TypeError(f"prox must be a function of (matrix, step), got {prox!r}.")
        if penalty is not None and not callable(penalty):
            raise TypeError(f"penalty must be a function of a matrix, or None, got {penalty!r}.")
        self._functions = {"prox": prox, "penalty": penalty}

    def prox(self, matrix: Tensor, step: float = 1.0) -> Tensor:
        """Call the `prox` function on a copy of `matrix`."""
        return self._argument("prox")(matrix * 1, step)

    def penalty(self, matrix: Tensor) -> Tensor:
        """Call the `penalty` function, or return 0 if there is none."""
        function = self._argument("penalty")
        return 0.0 if function is None else function(matrix)

    def _argument(self, name: str) -> Any:
        return self._functions[name]


def _overrides(constraint: Constraint, method: str) -> bool:
    if isinstance(constraint, Proximal) and constraint._functions.get(method, ...) is None:
        return False
    return getattr(type(constraint), method) is not getattr(Constraint, method)


def is_custom(constraint: Constraint) -> bool:
    plain = _overrides(constraint, "prox") or _overrides(constraint, "penalty")
    return plain or constraint._traits is None


class Adapted(Constraint):
    """A user's constraint as the solver needs it: batched, and with known traits."""

    def __init__(self, inner: Constraint, lengths: list[int], rank: int, like: Tensor) -> None:
        has_prox = _overrides(inner, "prox") or _overrides(inner, "prox_batch")
        if not has_prox and inner._traits is None:
            raise TypeError(f"{inner!r} must override prox or prox_batch.")
        self.inner = inner
        # Equal constraints share a compiled step, which has frozen the variables that they read.
        self.program = _fingerprint(inner, sorted(set(lengths)), rank, like)
        self.found = _find_traits(inner, lengths[0], rank, like)

    @property
    def _traits(self) -> Traits:
        return self.found

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Any:
        """The positions of the matrices of each length, and the order that undoes that."""
        lengths = np.array(rows.lengths)
        groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
        indices = [*groups, np.argsort(np.concatenate(groups))]
        return tuple(place(index, like, dtype=np.int64) for index in indices)

    def _for_repeats(self, tensors: tuple[Tensor, ...], repeats: Tensor) -> tuple[Tensor, ...]:
        count = repeats.shape[0]
        return tuple(tl.reshape(tensor[:, None] * count + repeats, (-1,)) for tensor in tensors)

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        if _overrides(self.inner, "prox_batch"):
            return Constraint._prox(self.inner, columns, step, site)
        steps = tl.zeros_like(columns[:, 0, 0]) + step[:, 0, 0]
        parts = []
        for index, length, matrices in _by_length(columns, site):
            result = transposed(map_matrices(self.inner.prox, matrices, steps[index]))
            parts.append(tl.concatenate([result, tl.zeros_like(columns[index][..., length:])], -1))
        return as_float(tl.concatenate(parts, axis=0)[site.tensors[-1]], columns)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        if not self.found.degree:
            return self._whole_penalty(columns, site)
        alone = tl.eye(columns.shape[1], **tl.context(columns))[..., None]
        shares = [self._whole_penalty(columns * alone[r], site) for r in range(columns.shape[1])]
        return tl.concatenate(shares, axis=1)

    def _whole_penalty(self, columns: Tensor, site: Site) -> Tensor:
        if _overrides(self.inner, "penalty_batch"):
            return Constraint._penalty(self.inner, columns, site)

        def penalty(matrix: Tensor) -> Tensor:
            return tl.zeros_like(matrix[0, 0]) + self.inner.penalty(matrix)

        parts = [map_matrices(penalty, matrices) for *_, matrices in _by_length(columns, site)]
        return as_float(tl.concatenate(parts, axis=0)[site.tensors[-1]], columns)[:, None, None]


def _by_length(columns: Tensor, site: Site) -> list[tuple[Tensor, int, Tensor]]:
    groups = zip(site.tensors, sorted(set(site.rows.lengths)), strict=False)
    return [(index, n, transposed(columns[index][..., :n])) for index, n in groups]


def _find_traits(constraint: Constraint, length: int, rank: int, like: Tensor) -> Traits:
    """Try the constraint on one matrix at very different scales."""
    sample = np.random.RandomState(0).standard_normal((length, rank))
    _check_functions(constraint, place(sample, like), place(1, like))
    scales = 2.0**-16 * np.geomspace(1, 2, rank), 2.0**20 * np.geomspace(2, 1, rank)

    def prox(matrix: np.ndarray) -> np.ndarray:
        return to_host(constraint.prox(place(matrix, like), place(1, like)))

    def penalty(matrix: np.ndarray) -> float:
        return float(to_host(constraint.penalty(place(matrix, like))))

    non_negative = bool(prox(-abs(sample) * scales[1]).min() >= 0)
    unknown = Traits(
        convex=False,
        columnwise=False,
        degree=None,
        non_negative=non_negative,
        signed=True,
        ties_rows=True,
        has_places=not all(
            np.allclose(
                prox(np.roll(x, 1, axis=1)), np.roll(prox(x), 1, axis=1), 1e-4, 1e-5 * abs(x).max()
            )
            for x in (sample, sample * scales[1])
        ),
    )
    # A penalty may be infinite outside a set, so it is tried on the prox's own results.
    point = prox(sample * 2.0**10) / 2.0**10
    if not (_overrides(constraint, "penalty") or _overrides(constraint, "penalty_batch")):
        is_cone = all(np.allclose(prox(sample * s) / s, prox(sample), 1e-4, 1e-5) for s in scales)
        is_bounded = np.abs(prox(sample * 2.0**40)).max() < 2.0**30
        return unknown._replace(degree=0 if is_cone else None, limits_scale=bool(is_bounded))

    point = point if point.any() else sample
    base, large = penalty(point), penalty(point * 2.0**20)
    if base == large == 0:
        return _find_traits(Proximal(constraint.prox), length, rank, like)._replace(hard=False)
    vanishes = not prox(sample * 2.0**-40).any()
    unknown = unknown._replace(hard=False, limits_scale=large != base, makes_zeros=vanishes)
    if not 0 < base <= large < math.inf:
        return unknown
    degree = round(math.log2(large / base) / 20, 3)
    shares = np.array([penalty(point * alone) for alone in np.eye(rank)])
    pairs = ((penalty(point * s), shares @ s**degree) for s in scales)
    homogeneous = all(math.isclose(found, expected, rel_tol=1e-3) for found, expected in pairs)
    return unknown._replace(degree=degree) if homogeneous else unknown


def _fingerprint(constraint: Constraint, lengths: list[int], rank: int, like: Tensor) -> Hashable:
    def both(matrix: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = [matrix[:length] for length in lengths]
        return [(constraint.prox(x, x[0, 0]), constraint.penalty(x)) for x in parts]

    try:
        return fingerprint(both, place(np.ones((lengths[-1], rank)), like))
    except TypeError as error:
        raise TypeError(
            f"{constraint!r} cannot be compiled by JAX. Its functions may use only tl.* or "
            "jax.numpy calls: no NumPy, no float(), no `if` on a value and no assignment in "
            "place. Rewrite them so, or use the NumPy backend."
        ) from error


def _check_functions(constraint: Constraint, matrix: Tensor, step: Tensor) -> None:
    result = constraint.prox(matrix * 1, step)
    if not tl.is_tensor(result):
        raise TypeError(
            f"The prox of {constraint!r} must return a {tl.get_backend()} tensor, got "
            f"{type(result).__name__}."
        )
    if tuple(result.shape) != tuple(matrix.shape):
        raise ValueError(
            f"The prox of {constraint!r} must keep the shape {tuple(matrix.shape)}, but "
            f"returned {tuple(result.shape)}."
        )
    if not np.isfinite(to_host(result)).all():
        raise ValueError(f"The prox of {constraint!r} returned NaN or infinity.")
    if np.ndim(value := to_host(constraint.penalty(result))) != 0 or np.isnan(value):
        raise ValueError(f"The penalty of {constraint!r} must return one number, got {value!r}.")
