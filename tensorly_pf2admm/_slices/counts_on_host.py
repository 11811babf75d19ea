"""What the losses for counts need of slices on the host, without visiting a sparse slice's zeros.

Slices are CSR matrices, or dense ones with NaN in their gaps. Weights broadcast against them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .losses import Entries, FlooredPoisson, Loss
from .pieces import at_stored


class Tally(NamedTuple):
    """What a loss for non-negative data must know of the observed entries."""

    total: float
    least: float
    """The least of 0 and the loss's margins. It is negative if the loss refuses an entry."""
    n_observed: float
    n_non_zeros: float

    @classmethod
    def of_slices(
        cls,
        loss: Loss,
        slices: Sequence[Any],
        weights: Sequence[np.ndarray] | None,
        means: np.ndarray | None = None,
    ) -> Tally:
        """`means` are still to be subtracted from sparse slices."""
        total = least = n_observed = n_non_zeros = 0.0
        for i, matrix in enumerate(slices):
            is_seen = np.ones((1, 1), bool) if weights is None else weights[i] > 0
            if scipy.sparse.issparse(matrix) and means is None:
                values = matrix.data if is_seen.all() else matrix.data[at_stored(matrix, is_seen)]
                n_observed += is_seen.mean() * matrix.shape[0] * matrix.shape[1]
            else:
                matrix = matrix if means is None else matrix.toarray() - means
                values = matrix[is_seen & ~np.isnan(matrix)]
                n_observed += values.size
            total += float(values.sum(dtype=float))
            least = min(least, float(loss._margins(np, values).min(initial=0)))
            n_non_zeros += int(np.count_nonzero(values))
        return cls(total, least, float(n_observed), n_non_zeros)

    def filled_in(self, loss: Loss, name: str, unit: float, can_skip_zeros: bool) -> Loss:
        """The loss with the number that these entries call for. It raises if it refuses them.

        The entries were divided by `unit`, and came in the argument called `name`.
        """
        loss._check_least(self.least * unit, name)
        mean = unit * self.total / self.n_observed if self.total else 1
        density = self.n_non_zeros / max(self.n_observed, 1)
        return loss._for_mean(mean, density if can_skip_zeros else 1)


class Floors(NamedTuple):
    """Under `FlooredPoisson`, an entry's floor is its row's times its column's share."""

    of_rows: list[np.ndarray]
    column_shares: np.ndarray

    @classmethod
    def of(cls, loss: Loss, slices: Sequence[Any], weights: Sequence[np.ndarray]) -> Floors:
        by_row, by_column = [], np.zeros(slices[0].shape[1])
        for matrix, own in zip(slices, weights, strict=True):
            if not scipy.sparse.issparse(matrix):
                matrix = np.where(own > 0, np.nan_to_num(matrix), 0)
            elif not own.all():
                parts = matrix.data * at_stored(matrix, own > 0), matrix.indices, matrix.indptr
                matrix = scipy.sparse.csr_array(parts, matrix.shape)
            by_row.append(matrix.sum(axis=1))
            by_column += matrix.sum(axis=0)
        whole, n_rows = by_column.sum() or 1, sum(map(len, by_row))
        shares = FlooredPoisson._floor_shares
        of_rows = [loss._number * shares(np, totals, whole / n_rows) for totals in by_row]
        return cls(of_rows, shares(np, by_column, whole / len(by_column)))

    def at(self, i: int, rows: slice) -> np.ndarray:
        """The floors of these rows of slice i, ``(rows, columns)``."""
        return np.outer(self.of_rows[i][rows], self.column_shares)


def deviances(
    slices: Sequence[scipy.sparse.csr_array],
    weights: Sequence[np.ndarray],
    floors: Floors,
    scores: Iterable[np.ndarray],
    loadings: np.ndarray,
) -> np.ndarray:
    """Each sparse slice's floored loss, and that of a model of zeros, ``(2, slices)``.

    The model of a slice is its scores ``(rows, rank)`` times the transposed loadings.
    """
    sums = []
    for matrix, own, of_rows, left in zip(slices, weights, floors.of_rows, scores, strict=True):
        rows, columns = matrix.tocoo().coords
        model = sum(a[rows] * c[columns] for a, c in zip(left.T, loadings.T, strict=True))
        own_floors = of_rows[rows] * floors.column_shares[columns]
        at = Entries(matrix.data, model, at_stored(matrix, own), own_floors)
        by_row = own @ loadings if own.shape[1] > 1 else own * loadings.sum(axis=0)
        of_zeros = 2 * (np.sum(left * by_row) - at.weights @ model)
        fitted, empty = (
            FlooredPoisson._values(np, at._replace(model=m)).sum() for m in (model, 0 * model)
        )
        sums.append((abs(fitted + of_zeros), empty))
    return np.array(sums).T
