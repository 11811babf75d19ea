"""A table as the solver sees it: the penalty ``g(F) = weight · min ‖Y − [F, E] Lᵀ‖²``.

The minimum is over the table's own factors, which `model.py` finds. So g does not change if F's
columns are rescaled, nor, for a matrix with a free V, if they are mixed.

The prox of g is a small factorisation in itself, with no formula. The operator here is its
Gauss-Newton step from the previous result, which is exact once the fit has come to rest.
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
    counts: np.ndarray
    """How often each entry was observed. Like `means`, it is ``(rows, P)``."""
    scatter: np.ndarray
    """For each column, the squared distance of its observations from those means."""
    own_lengths: tuple[int, ...]
    """The lengths of the axes that were unfolded into the columns."""
    constraints: tuple[tuple[Constraint, ...], ...]
    """For each of those axes."""
    extra_rank: int
    has_offsets: bool
    weight: float
    column_weights: np.ndarray
    """``(P,)``, relative to `weight`."""
    row_scales: np.ndarray
    """``(rows,)``: what the table multiplies the factor's rows by."""
    anchor: OwnFactors | None = None

    @property
    def weights(self) -> np.ndarray:
        return self.counts * self.column_weights

    @property
    def has_row(self) -> np.ndarray:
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
        rank = n_shared + self.extra_rank
        axes, order, is_penalised = own_axes(self.constraints, self.own_lengths, rank, like)
        values, weights = (self.means - self.centres) * (self.weights > 0), self.weights
        # The table's units must not overflow float32, but strengths are given in those units.
        unit = 1.0 if is_penalised else float(np.abs(values * np.sqrt(weights)).max()) or 1.0
        extra_scores = None
        if self.extra_rank:
            # The own components start as the table's directions after the leading, shared ones.
            directions = np.linalg.svd(values * np.sqrt(weights), full_matrices=False)[0].T
            start = np.random.RandomState(0).standard_normal((self.extra_rank, len(values)))
            chosen = directions[:rank][-self.extra_rank :]
            start[: len(chosen)] = chosen
            start *= np.where(np.sum(start @ (values * np.sqrt(weights)), axis=1) < 0, -1, 1)[
                :, None
            ]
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
    """The penalty of one table, on the columns that it shares."""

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

    # The own scores follow F in each row, so they join its equations, but nothing pulls at them.
    pull = ones[:, :, :n_shared] / step
    slopes = tl.concatenate([slopes, ones[:, :, n_shared:]], axis=2)
    pulls = tl.concatenate([pull, 0 * ones[:, :, n_shared:]], axis=2)
    # A free V fits a short column exactly whatever F is, and its loadings there may be huge.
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

    Any column may be rescaled, and shifted if the table has offsets. If V is free, it may also take
    up any of the other scores.
    """
    level = [0 * scores[:, :, :1] + table.has_row] * table.has_offsets
    inverse_scales = table.has_row / (table.row_scales + 1 - table.has_row)
    basis = tl.concatenate([scores, *level], axis=2) * inverse_scales
    # Entry (s, r) of the mask says whether vector s of the basis may be added to column r.
    unit = identity(basis.shape[2], basis)
    mask = unit[:, :n_shared] + unit[:, -1:] if table.has_offsets else unit[:, :n_shared]
    mask = 0 * mask + 1 if table.is_free_matrix else mask
    grams = cross(basis, basis)[..., None] * mask[:, None] * mask
    inverses = rowwise.inverses(rowwise.with_diagonal(grams, 1 - mask[None, None]))

    def free_part(change: Tensor) -> Tensor:
        return transposed(rowwise.applied(inverses, cross(basis, change) * mask)) @ basis

    return free_part


class KnownLoadings(Constraint):
    """A table whose loadings are known, as for new slices. It is ``Σ_i ‖t_i − D_i f_i‖²``.

    Each row f_i of the factor has a small least squares problem of its own, which is held as a
    square design D_i and its targets t_i.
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
        """From ``(rows, P)`` values and weights, and loadings whose shared columns come first.

        The table sees the factor times `scales`. Its own scores are free in each row, so their
        loadings are projected out. What no factor could explain is left out too, as a constant.
        """
        roots, n_shared = np.sqrt(weights)[..., None], scales.shape[1]
        shared, own = (
            roots * loadings[:, :n_shared] * scales[:, None],
            roots * loadings[:, n_shared:],
        )
        joined = np.concatenate([shared, roots * values[..., None]], axis=-1)
        if own.size:
            joined = joined - own @ (np.linalg.pinv(own) @ joined)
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
