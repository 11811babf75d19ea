"""The penalty of a table on the shared factor, and its prox. The terms are those of `__init__.py`.

In a fit, `TablePenalty` is ``g(F) = weight · min ‖Y − [F, E] Lᵀ‖²``. The minimum is over the own
factors, which `model.py` finds. So g does not change if F's columns are rescaled, nor, for a free
matrix, if they are mixed. The prox of g has no formula. `newton_step` stands in for it with one
Gauss-Newton step from the previous result, which is exact once the fit has come to rest.

For new slices the loadings are known, and `KnownLoadings` is a quadratic with an exact prox.
`HostTable` holds a table's numbers between runs, and puts them on the device.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl

from ..._arrays import rowwise
from ..._arrays.layout import Rows
from ..._arrays.linalg import cross, run_sum, transposed
from ..._backend import Tensor, column_dot, identity, place
from .._base import Constraint, FirstCall, Operator, Site, Traits
from .model import Fitted, OwnFactors, Table, fitted, loss, own_axes, row_grams


@dataclasses.dataclass(frozen=True, eq=False)
class HostTable:
    """A table in the user's units, with one row for each of the factor's, and P columns."""

    means: np.ndarray
    """``(rows, P)``: the mean of each entry's observations, or 0 if it has none."""
    counts: np.ndarray
    """``(rows, P)``: how often each entry was observed."""
    scatter: np.ndarray
    """``(P,)``: the squared distance of each column's observations from those means."""
    own_lengths: tuple[int, ...]
    """The lengths of the own axes, whose product is P."""
    constraints: tuple[tuple[Constraint, ...], ...]
    """For each own axis."""
    extra_rank: int
    has_offsets: bool
    weight: float
    column_weights: np.ndarray
    """``(P,)``, relative to `weight`."""
    row_scales: np.ndarray
    """``(rows,)``: what F's rows are multiplied by. It is 1, or ``1 / √length`` under `per_row`."""
    anchor: OwnFactors | None = None
    """As in `Table`."""

    @property
    def weights(self) -> np.ndarray:
        """``(rows, P)``: each entry's weight, relative to `weight`."""
        return self.counts * self.column_weights

    @property
    def has_row(self) -> np.ndarray:
        """``(rows,)``: whether a row has any entry that counts."""
        return self.weights.sum(axis=1) > 0

    @property
    def is_free_matrix(self) -> bool:
        """Whether the table is a matrix whose V has no constraint."""
        return len(self.own_lengths) == 1 and not self.constraints[0]

    @property
    def centres(self) -> np.ndarray:
        """Each column's mean if the table has offsets, and otherwise 0."""
        sums = np.sum(self.counts * self.means, axis=0) * self.has_offsets
        return sums / np.maximum(self.counts.sum(axis=0), 1)

    def overdetermined(self, n_shared: int) -> np.ndarray:
        """Which columns have more observed rows than they have loadings and offsets."""
        return np.sum(self.weights > 0, axis=0) > n_shared + self.extra_rank + self.has_offsets

    def has_a_say(self, n_shared: int) -> bool:
        """Whether its penalty depends on the shared factor. A free V can fit a few rows to any."""
        has_enough = self.overdetermined(n_shared) if self.is_free_matrix else self.has_row
        return bool(self.weight and has_enough.any())

    def placed(self, n_shared: int, like: Tensor) -> Table:
        """The table on the device and in the dtype of `like`."""
        rank = n_shared + self.extra_rank
        axes, order, is_penalised = own_axes(self.constraints, self.own_lengths, rank, like)
        values, weights = (self.means - self.centres) * (self.weights > 0), self.weights
        # The values are scaled so that their squares cannot overflow float32. A penalised table
        # keeps its units, since the strength was given in those.
        unit = 1.0 if is_penalised else float(np.abs(values * np.sqrt(weights)).max()) or 1.0
        extra_scores = None
        if self.extra_rank:
            # The leading singular vectors are taken to be the shared components', so the extra
            # scores start at the next ones. Random numbers fill in if the table has too few.
            weighted = values * np.sqrt(weights)
            directions = np.linalg.svd(weighted, full_matrices=False)[0].T
            start = np.random.RandomState(0).standard_normal((self.extra_rank, len(values)))
            chosen = directions[:rank][-self.extra_rank :]
            start[: len(chosen)] = chosen
            # Each gets the sign at which its loadings are mostly positive, as they may have to be.
            start *= np.where(np.sum(start @ weighted, axis=1, keepdims=True) < 0, -1, 1)
            extra_scores = place((start * self.has_row)[None, None], like)
        return Table(
            values=place(values / unit, like),
            weights=place(weights, like),
            scatter=place(self.scatter @ self.column_weights / unit**2, like),
            weight=place(self.weight * unit**2, like),
            unit=place(unit, like),
            row_scales=place(self.row_scales * self.has_row, like),
            has_row=place(self.has_row, like),
            is_overdetermined=place(self.overdetermined(n_shared), like),
            axes=axes,
            first_extra_scores=extra_scores,
            anchor=self.anchor,
            order=order,
            has_offsets=self.has_offsets,
        )


class TablePenalty(Constraint):
    """The penalty of one table, on the columns that it shares.

    The solver passes columns as ``(runs, shared, rows)``, to which `model.py` needs a first axis
    added. `table` is None in the form that JAX compiles, which gets the table through its site.
    """

    def __init__(self, table: HostTable | None, traits: Traits) -> None:
        self.table, self.traits = table, traits

    @property
    def _traits(self) -> Traits:
        return self.traits

    def _form(self) -> Constraint:
        return TablePenalty(None, self.traits)

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Table:
        assert self.table is not None
        return self.table.placed(rank, like)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        return loss(site.tensors, fitted(site.tensors, columns[None]))[0]

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        # The second item is the result of the previous iteration's prox.
        previous = first()[1][None]
        newton = newton_step(site.tensors, fitted(site.tensors, previous), previous, step[None])

        def operator(columns: Tensor, hint: Any) -> tuple[Tensor, Any]:
            return newton(columns[None])[0], hint

        return operator


def newton_step(
    table: Table, model: Fitted, previous: Tensor, step: Tensor
) -> Callable[[Tensor], Tensor]:
    """The prox of the quadratic that approximates the penalty near `previous`, where `model` fits.

    With the own factors held, each row of F is a ridge regression. But that would also resist the
    changes of F which the own factors can undo, and a strong table would make the fit crawl along
    them. So those changes are let through whole, and the regression acts on the rest.

    `previous` and the prox's argument are ``(1, runs, shared, rows)``. For the change d from
    `previous`, its free part f and the Gauss-Newton matrix H, each row solves
    ``(H + I / step) x = (d − f) / step − gradient``. The result is ``previous + f + x``, less the
    free part of x.
    """
    n_shared = previous.shape[2]
    shared, ones = model.scores[:, :, :n_shared], 0 * model.scores + 1
    free_part = _free_changes(table, model.scores, n_shared)

    # Minus the gradient, first with respect to the unit columns, and then to F itself.
    descent = model.loadings[:, :, :n_shared] @ transposed(table.weights * model.residuals)
    descent = descent - shared * column_dot(descent, shared)
    slopes = table.row_scales / model.norms
    descent = 2 * table.weight * slopes * descent
    descent = descent - free_part(descent)

    # The extra scores adapt to F in each row, so they are unknowns of its equations too. They have
    # no term in 1 / step, and taking F's block of the inverse eliminates them.
    pull = ones[:, :, :n_shared] / step
    slopes = tl.concatenate([slopes, ones[:, :, n_shared:]], axis=2)
    pulls = tl.concatenate([pull, 0 * ones[:, :, n_shared:]], axis=2)
    # A free V fits a column with few rows exactly, whatever F is. Such a column does not resist F,
    # and its loadings may be huge, so it is left out of H.
    loadings = model.loadings * table.is_overdetermined if table.is_free_matrix else model.loadings
    hessians = row_grams(table, loadings) * slopes[:, :, :, None] * slopes[:, :, None]
    inverses = rowwise.inverses(rowwise.with_diagonal(2 * table.weight * hessians, pulls))
    inverses = inverses[:, :, :n_shared, :n_shared]

    def prox(columns: Tensor) -> Tensor:
        change = columns - previous
        free = free_part(change)
        resisted = rowwise.applied(inverses, pull * (change - free) + descent)
        return previous + free + resisted - free_part(resisted)

    return prox


def _free_changes(table: Table, scores: Tensor, n_shared: int) -> Callable[[Tensor], Tensor]:
    """The projection of a change of F onto those that leave the penalty as it is.

    Any column may be rescaled, and shifted if the table has offsets. For a free matrix, any of the
    other scores may be added to it too. Each column of the change is regressed on the vectors that
    it may gain in these ways.
    """
    # The basis, ``(1, runs, vectors, rows)``, has the scores and last a constant, in F's own units.
    level = [0 * scores[:, :, :1] + table.has_row] * table.has_offsets
    inverse_scales = table.has_row / (table.row_scales + 1 - table.has_row)
    basis = tl.concatenate([scores, *level], axis=2) * inverse_scales
    # Entry (s, r) of the mask says whether vector s of the basis may be added to column r.
    unit = identity(basis.shape[2], basis)
    mask = unit[:, :n_shared] + unit[:, -1:] if table.has_offsets else unit[:, :n_shared]
    mask = 0 * mask + 1 if table.is_free_matrix else mask
    # Each column of F has its own Gram matrix. A masked vector gets a 1 on its diagonal and a
    # right-hand side of 0, and so a coefficient of 0.
    grams = cross(basis, basis)[..., None] * mask[:, None] * mask
    inverses = rowwise.inverses(rowwise.with_diagonal(grams, 1 - mask[None, None]))

    def free_part(change: Tensor) -> Tensor:
        return transposed(rowwise.applied(inverses, cross(basis, change) * mask)) @ basis

    return free_part


class KnownLoadings(Constraint):
    """A table whose loadings are known, as for new slices. It is ``Σ_i ‖t_i − D_i f_i‖²``.

    Each row f_i of the factor has a small least squares problem of its own, which is held as a
    square design D_i and its targets t_i. `designs` is ``(rows, shared, shared)``, and `targets`
    is ``(rows, shared)``.
    """

    _traits = Traits(
        hard=False, columnwise=False, degree=None, signed=True, ties_rows=True, has_places=True
    )

    def __init__(self, designs: np.ndarray, targets: np.ndarray) -> None:
        self.designs, self.targets = designs, targets

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray, loadings: np.ndarray, scales: np.ndarray
    ) -> KnownLoadings:
        """Reduce each row's regression of `values` on the loadings to a square one.

        `values` and `weights` are ``(rows, P)``. `loadings` is ``(P, components)``, with the shared
        ones first. The table sees the factor times `scales`, ``(rows, shared)``.
        """
        roots, n_shared = np.sqrt(weights)[..., None], scales.shape[1]
        shared, own = (
            roots * loadings[:, :n_shared] * scales[:, None],
            roots * loadings[:, n_shared:],
        )
        joined = np.concatenate([shared, roots * values[..., None]], axis=-1)
        if own.size:
            # The extra scores are free in each row, so their loadings are projected out.
            joined = joined - own @ (np.linalg.pinv(own) @ joined)
        # The QR factorisation of [design, values] has the square design and its targets in its
        # first rows. The rest is a constant of the loss. Zeros fill in if P is too small.
        joined = np.pad(joined, ((0, 0), (0, max(n_shared - values.shape[1], 0)), (0, 0)))
        triangles = np.linalg.qr(joined)[1][:, :n_shared]
        return cls(triangles[..., :-1], triangles[..., -1])

    @property
    def _is_idle(self) -> bool:
        return not self.designs.any()

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> tuple[Tensor, ...]:
        grams = self.designs.mT @ self.designs
        rhs = (self.designs.mT @ self.targets[..., None])[..., 0]
        parts = self.designs, self.targets, grams, rhs
        return tuple(place(np.moveaxis(part, 0, -1)[None, None], like) for part in parts)

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        designs, targets, _, _ = site.tensors
        return run_sum((rowwise.applied(designs, columns[None]) - targets) ** 2)[0]

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        _, _, grams, rhs = site.tensors
        pull = 1 / (2 * step[None]) + 0 * rhs
        inverses = rowwise.inverses(rowwise.with_diagonal(grams, pull))

        def operator(columns: Tensor, hint: Any) -> tuple[Tensor, Any]:
            # Solving for the change keeps the inverses' slight ridge out of the result.
            descent = rhs - rowwise.applied(grams, columns[None])
            return columns + rowwise.applied(inverses, descent)[0], hint

        return operator
