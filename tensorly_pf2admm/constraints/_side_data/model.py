"""The best own factors of a table, for a given shared factor.

With its other axes unfolded into P columns, the table is ``Y ≈ [F, E] Lᵀ + 1 μᵀ``. F is the shared
factor, and E holds the scores of the table's own components. The loadings L are the factor V of a
matrix, or the Khatri-Rao product of the factors of a CP model. The offsets μ are optional.

F and E enter with unit columns, so that no penalty on V can be evaded by rescaling F. The fit is by
alternating least squares, with ADMM for a constrained factor. All factors are columns, ``(1, runs,
components, length)``, and every column of the table has normal equations of its own, as each has
its own gaps.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ..._arrays import rowwise
from ..._arrays.findings import Finding
from ..._arrays.layout import Rows
from ..._arrays.linalg import SOLVABLE, absolute_sums, eps, run_sum, squared_norms, tiny, transposed
from ..._backend import (
    STATIC,
    Tensor,
    column_dot,
    compiled,
    max_over,
    place,
    positive_part,
    read,
    repeat,
    sum_over,
    tree,
)
from .._base import Constraint, Placed, Site
from .._custom import Adapted, is_custom
from .._fusion import Fused, traits_of
from .._norms import L2Ball
from .._partition import splits_for

_SWEEPS = 2
"""Sweeps over the own factors within an iteration. What they leave is made up for by renewals."""
_SWEEPS_WITH_EXTRA = 6
"""Own scores settle slowly unless V is free, and with fewer sweeps the renewals would crawl."""
_ADMM_ITERATIONS = 4
"""For a constrained factor in each sweep, which is about what the solver's own modes get."""
_POWER_STEPS = 2
"""Steps of the power method, for a start that makes each component's loadings an outer product."""
_SWEEPS_BETWEEN_TESTS = 10
"""A fit to convergence shows the host its loss after every so many sweeps."""
_ROUNDING = 16
"""In units of eps: a smaller relative change of the loss is rounding."""
_SETTLED = 1e-5
"""Own factors that run out of sweeps are warned of if the last batch of sweeps still changed the
loss by this share. Slower progress than that hardly shows in the factors."""
_FIRM_RHO = 4
"""ADMM cycles on a non-convex set unless its rho is several times the curvature."""


@tree
@dataclasses.dataclass(frozen=True)
class Split:
    """Constraints on one of the own factors that share a prox."""

    site: Site
    numbers: tuple[dict[str, Tensor], ...]
    form: Fused = dataclasses.field(metadata=STATIC)

    @functools.cached_property
    def fused(self) -> Fused:
        return self.form.with_numbers(self.numbers)


@tree
@dataclasses.dataclass(frozen=True)
class OwnAxis:
    """An axis of the table that it does not share."""

    splits: tuple[Split, ...]
    ones: Tensor
    """``(before, 1, after)``, for the numbers of entries along the axes before and after it."""
    start: Tensor
    """A fixed positive vector, from which the power method starts."""

    def spread(self, factor: Tensor) -> Tensor:
        """The factor's entry for each of the table's P columns."""
        entries = tl.reshape(factor, (-1, 1, factor.shape[-1], 1)) * self.ones
        return tl.reshape(entries, (*factor.shape[:-1], -1))

    def summed(self, by_column: Tensor) -> Tensor:
        """For each index of this axis, the sum over the table's columns that have it."""
        shape = -1, self.ones.shape[0], self.start.shape[-1], self.ones.shape[2]
        sums = sum_over(tl.reshape(by_column, shape), (1, 3))
        return tl.reshape(sums, (*by_column.shape[:-1], -1))


def own_axes(
    constraints: Sequence[Sequence[Constraint]], lengths: Sequence[int], rank: int, like: Tensor
) -> tuple[tuple[OwnAxis, ...], tuple[int, ...], bool]:
    """The axes, their order from the one that carries the scale, and whether penalties see it.

    The scale rule holds here too: beside a penalised factor, a free one gets a ball. And if hard
    constraints bound every factor, an axis of length 1 is added, which takes the scale.
    """
    lengths, placed = list(lengths), []
    for on_axis, length in zip(constraints, lengths, strict=True):
        parts = [part for c in on_axis for part in c._placed_on(tuple(range(rank)))]
        placed.append(
            [
                Placed(Adapted(c, [length], len(on), like) if is_custom(c) else c, on)
                for c, on in parts
                if not c._is_idle
            ]
        )
    traits = [[traits_of(c) for c, _ in parts] for parts in placed]
    is_penalised = [any(not t.hard for t in group) for group in traits]
    is_bounded = [
        any(t.hard and (t.limits_scale or t.degree != 0) for t in group) for group in traits
    ]
    for k, parts in enumerate(placed):
        if any(is_penalised) and not (is_penalised[k] or is_bounded[k]):
            parts.append(Placed(L2Ball(1), tuple(range(rank))))
            is_bounded[k] = True
    if all(is_bounded) and not any(is_penalised):
        lengths, placed, is_bounded = [*lengths, 1], [*placed, []], [*is_bounded, False]

    axes, rng = [], np.random.RandomState(0)
    for k, (parts, length) in enumerate(zip(placed, lengths, strict=True)):
        rows, splits = Rows.build([0], [length], like), []
        for fused in splits_for(parts, rank):
            fused.core._check_lengths([length])
            form, numbers = fused.taken_apart(like)
            splits.append(Split(Site(rows, fused.core._prepare(rows, rank, like)), numbers, form))
        ones = np.ones((math.prod(lengths[:k]), 1, math.prod(lengths[k + 1 :])))
        start = rng.uniform(0.5, 1.5, length)
        axes.append(OwnAxis(tuple(splits), place(ones, like), place(start, like)))
    order = sorted(range(len(axes)), key=lambda k: (is_bounded[k], bool(placed[k])))
    return tuple(axes), tuple(order), any(is_penalised)


class OwnFactor(NamedTuple):
    """The factor of an axis, and ADMM's copy of it and multiplier for each split."""

    value: Tensor
    auxiliaries: tuple[Tensor, ...]
    multipliers: tuple[Tensor, ...]


class OwnFactors(NamedTuple):
    extra_scores: Tensor | None
    """E, with unit columns, or None if the table has no components of its own."""
    factors: tuple[OwnFactor, ...]


@tree
@dataclasses.dataclass(frozen=True)
class Table:
    """A table on the device, with one row for each of the shared factor's."""

    values: Tensor
    """``(rows, P)``, divided by `unit`. With offsets, each column is centred."""
    weights: Tensor
    """``(rows, P)``: the number of observations of each entry, times its column's weight."""
    scatter: Tensor
    """The weighted squared distance of rows that were merged from their mean."""
    weight: Tensor
    """What the table's loss is multiplied by in the objective."""
    unit: Tensor
    row_scales: Tensor
    """``(rows,)``: what F's rows are multiplied by, which is 0 where the table has none."""
    has_row: Tensor
    is_overdetermined: Tensor
    """``(P,)``: 1 for a column with more observed rows than it has loadings and offsets."""
    axes: tuple[OwnAxis, ...]
    first_extra_scores: Tensor | None
    anchor: OwnFactors | None
    """Converged factors for an F near the present one, from which the sweeps go on."""
    order: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    has_offsets: bool = dataclasses.field(metadata=STATIC)

    @property
    def is_free_matrix(self) -> bool:
        """Whether V can make up for any mixing of F's columns."""
        return len(self.axes) == 1 and not self.axes[0].splits

    @property
    def has_closed_form(self) -> bool:
        return self.is_free_matrix and self.first_extra_scores is None

    def unit_columns(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The columns at unit norm, and centred if there are offsets. Also their norms before."""
        if self.has_offsets:
            # A part of the slices, such as a half or a resample, may have no row at all.
            count = tl.sum(self.has_row)
            means = column_dot(columns, self.has_row + 0 * columns) / (count + tiny(count))
            columns = columns - means * self.has_row
        return _normalised(columns)


class Fitted(NamedTuple):
    """The table's model at one F."""

    own: OwnFactors
    scores: Tensor
    """``[F, E]`` with unit columns."""
    norms: Tensor
    """What F's columns were divided by."""
    loadings: Tensor
    residuals: Tensor
    """``(1, runs, rows, P)``."""


class _Equations(NamedTuple):
    """The normal equations of each column's loadings, with its offset eliminated."""

    grams: Tensor
    rhs: Tensor
    means: Tensor | None
    """The scores' mean over the rows in which each column is observed, if there are offsets."""

    @classmethod
    def of(cls, table: Table, scores: Tensor) -> _Equations:
        sums, means = rowwise.pairs(scores, scores) @ table.weights, None
        if table.has_offsets:
            totals = tl.sum(table.weights, axis=0)
            means = scores @ table.weights / (totals + tiny(totals))
            # A column with a single observation would be left with rounding errors alone.
            sums = sums - (1 - SOLVABLE * eps(sums)) * totals * rowwise.pairs(means, means)
        rhs = scores @ (table.weights * table.values)
        return cls(rowwise.from_pairs(sums, scores.shape[2]), rhs, means)

    def solved(self) -> Tensor:
        return rowwise.applied(rowwise.inverses(self.grams), self.rhs)

    def residuals(self, table: Table, scores: Tensor, loadings: Tensor) -> Tensor:
        residuals = table.values - transposed(scores) @ loadings
        return (
            residuals if self.means is None else residuals + sum_over(self.means * loadings, (2,))
        )


def fitted(table: Table, columns: Tensor, n_sweeps: int | None = None) -> Fitted:
    """The own factors for the shared `columns`, after a fixed number of sweeps."""
    shared, norms = table.unit_columns(columns * table.row_scales)
    for_each_run = 0 * norms[:, :, :1]

    def scores_with(extra: Tensor | None) -> Tensor:
        return shared if extra is None else tl.concatenate([shared, extra], axis=2)

    def sweep(carry: tuple[OwnFactors, _Equations]) -> tuple[OwnFactors, _Equations]:
        (extra, factors), equations = carry
        if extra is not None:
            loadings = _product(table, [factor.value for factor in factors])
            residuals = equations.residuals(table, scores_with(extra), loadings)
            extra = _better_scores(table, extra, loadings[:, :, shared.shape[2] :], residuals)
            equations = _Equations.of(table, scores_with(extra))
        for k in reversed(table.order):
            factors = (
                *factors[:k],
                _better_factor(table, k, factors, equations),
                *factors[k + 1 :],
            )
        return OwnFactors(extra, factors), equations

    extra = table.first_extra_scores if table.anchor is None else table.anchor.extra_scores
    extra = None if extra is None else table.unit_columns(extra + for_each_run)[0]
    equations = _Equations.of(table, scores_with(extra))
    if table.anchor is None or table.has_closed_form:
        factors = _first_factors(table, equations.solved())
    else:
        factors = tuple(_repeated(factor, for_each_run) for factor in table.anchor.factors)
    own = OwnFactors(extra, factors)
    if not table.has_closed_form:
        usual = _SWEEPS if extra is None or table.is_free_matrix else _SWEEPS_WITH_EXTRA
        own, equations = repeat(n_sweeps or usual, sweep, (own, equations))
    scores = scores_with(own.extra_scores)
    loadings = _product(table, [factor.value for factor in own.factors])
    return Fitted(own, scores, norms, loadings, equations.residuals(table, scores, loadings))


def loss(table: Table, model: Fitted) -> Tensor:
    """What the table adds to the objective, ``(1, runs, 1, 1)``."""
    result = run_sum(table.weights * model.residuals * model.residuals) + table.scatter
    for axis, factor in zip(table.axes, model.own.factors, strict=True):
        for split, auxiliary in zip(axis.splits, factor.auxiliaries, strict=True):
            if not traits_of(split.fused.core).hard:
                result = result + run_sum(split.fused.penalty(auxiliary, split.site))
    return table.weight * result


class Minimum(NamedTuple):
    """The own factors at their minimum, for the shared factor of one run."""

    model: Fitted
    loss_in_run: float
    """The table's `loss` after only the few sweeps that an iteration of the solver spends."""
    loss: float
    """The same at the minimum."""
    has_settled: bool
    """False if the sweeps ran out while the loss was still changing."""


def converged(table: Table, columns: Tensor, most_sweeps: int) -> Minimum:
    """Sweep until the loss stops changing: one batch of sweeps, and at most `most_sweeps` more.

    The host waits for the loss, so this has no place within an iteration.
    """
    model, last = _swept(table, columns)
    first, last, total = read([_loss_at(table, columns), last, _loss_of_zeros(table)])
    change = 0.0
    for _ in range(0 if table.has_closed_form else most_sweeps // _SWEEPS_BETWEEN_TESTS):
        model, lower = _swept(dataclasses.replace(table, anchor=model.own), columns)
        before, (last,) = last, read([lower])
        if (change := abs(before - last)) <= _ROUNDING * eps(columns) * last:
            break
    # The loss of an exact table falls towards 0, so its changes are set against the table's size.
    return Minimum(model, first, last, change <= _SETTLED * last + eps(columns) * total)


def unconverged(subject: str) -> Finding:
    """The warning that a table's own factors, or what rests on them, ran out of steps."""
    text = (
        f"{subject} has not converged, as when two of the table's components cancel each other. "
        "Lower extra_rank, or change the table's constraints."
    )
    return Finding("side_data_unconverged", text, is_warning=True)


@compiled
def _swept(table: Table, columns: Tensor) -> tuple[Fitted, Tensor]:
    model = fitted(table, columns, _SWEEPS_BETWEEN_TESTS)
    return model, loss(table, model)


@compiled
def _loss_at(table: Table, columns: Tensor) -> Tensor:
    return loss(table, fitted(table, columns))


@compiled
def _loss_of_zeros(table: Table) -> Tensor:
    return table.weight * tl.sum(table.weights * table.values * table.values)


def _normalised(columns: Tensor) -> tuple[Tensor, Tensor]:
    squares = squared_norms(columns)
    norms = tl.sqrt(tl.where(squares > tiny(squares), squares, 1.0))
    return columns / norms, norms


def _repeated(factor: OwnFactor, zeros: Tensor) -> OwnFactor:
    copies, multipliers = (tuple(part + zeros for part in parts) for parts in factor[1:])
    return OwnFactor(factor.value + zeros, copies, multipliers)


def _product(table: Table, values: Sequence[Tensor], without: int | None = None) -> Tensor:
    """The Khatri-Rao product of the factors, or of all but one, over the table's P columns."""
    if len(values) == 1:
        return values[0]
    pairs = enumerate(zip(table.axes, values, strict=True))
    return functools.reduce(
        operator.mul, [axis.spread(v) for k, (axis, v) in pairs if k != without]
    )


def _first_factors(table: Table, loadings: Tensor) -> tuple[OwnFactor, ...]:
    """Factors whose product is near the unconstrained loadings.

    The power method starts from positive vectors, which leaves any negative sign to the freest
    factor.
    """
    values, carrier = [loadings], table.order[0]
    if len(table.axes) > 1:
        values = [axis.start + 0 * loadings[..., :1] for axis in table.axes]
        for k in table.order * _POWER_STEPS:
            values[k] = _normalised(table.axes[k].summed(loadings * _product(table, values, k)))[0]
        for k in table.order[1:]:
            values[k] = _sized_for(table.axes[k], values[k])
        squares = math.prod(squared_norms(values[k]) for k in table.order[1:])
        values[carrier] = table.axes[carrier].summed(loadings * _product(table, values, carrier))
        values[carrier] = values[carrier] / (squares + tiny(squares))
    return tuple(
        OwnFactor(value, (value,) * len(axis.splits), (0 * value,) * len(axis.splits))
        for axis, value in zip(table.axes, values, strict=True)
    )


def _sized_for(axis: OwnAxis, value: Tensor) -> Tensor:
    """The columns at the size of their nearest ones within a bounded set, such as a simplex."""
    traits = [traits_of(split.fused.core) for split in axis.splits]
    bounds = [s for s, t in zip(axis.splits, traits, strict=True) if t.hard and t.limits_scale]
    if not bounds:
        return value
    prox = bounds[0].fused.operator(bounds[0].site, 0 * value[..., :1] + 1, lambda: (value, value))
    return value * absolute_sums(prox(value, value)[0]) / (absolute_sums(value) + tiny(value))


def _better_factor(
    table: Table, k: int, factors: Sequence[OwnFactor], equations: _Equations
) -> OwnFactor:
    """Axis k's factor with the others held: its least squares, or some steps of ADMM."""
    axis, (grams, rhs, _) = table.axes[k], equations
    if len(factors) > 1:
        others = _product(table, [factor.value for factor in factors], k)
        grams = axis.summed(grams * others[:, :, :, None] * others[:, :, None])
        rhs = axis.summed(rhs * others)
    if not axis.splits:
        return OwnFactor(rowwise.applied(rowwise.inverses(grams), rhs), (), ())

    # As in the solver, rho is the curvature, averaged over whatever a constraint couples.
    traits = [traits_of(member) for split in axis.splits for member in split.fused.members]
    rho = rowwise.diagonals(grams)
    typical = sum_over(rho, (3,)) / rho.shape[3]
    if all(t.entrywise for t in traits):
        rho = tl.where(rho > 0, rho, typical)
    elif all(t.columnwise for t in traits):
        rho = typical
    else:
        rho = 0 * typical + sum_over(typical, (2,)) / typical.shape[2]
    # The floor serves a component that has vanished from the other factors.
    rho = rho + eps(rho) ** 2 * max_over(rho, (2,)) + tiny(rho) ** 0.5
    rho = rho if all(t.convex for t in traits) else _FIRM_RHO * rho
    inverses = rowwise.inverses(rowwise.with_diagonal(2 * grams, len(axis.splits) * rho))

    def primal_of(factor: OwnFactor) -> Tensor:
        pulls = [rho * z - y for z, y in zip(factor.auxiliaries, factor.multipliers, strict=True)]
        return rowwise.applied(inverses, sum(pulls, 2 * rhs))

    start = factors[k]

    def first_call(s: int) -> tuple[Tensor, Any]:
        return primal_of(start) + start.multipliers[s] / rho, start.auxiliaries[s]

    proxes = [
        split.fused.operator(split.site, 1 / rho, functools.partial(first_call, s))
        for s, split in enumerate(axis.splits)
    ]

    def iterate(old: OwnFactor) -> OwnFactor:
        primal, auxiliaries, multipliers = primal_of(old), [], []
        for prox, hint, multiplier in zip(proxes, old.auxiliaries, old.multipliers, strict=True):
            auxiliaries.append(prox(primal + multiplier / rho, hint)[0])
            multipliers.append(multiplier + rho * (primal - auxiliaries[-1]))
        return OwnFactor(auxiliaries[0], tuple(auxiliaries), tuple(multipliers))

    return repeat(_ADMM_ITERATIONS, iterate, start)


def row_grams(table: Table, loadings: Tensor) -> Tensor:
    """The Gram matrix of each row's regression on the loadings."""
    sums = rowwise.pairs(loadings, loadings) @ transposed(table.weights)
    return rowwise.from_pairs(sums, loadings.shape[2])


def _better_scores(table: Table, scores: Tensor, loadings: Tensor, residuals: Tensor) -> Tensor:
    """A Newton step of the table's own scores, along the sphere of unit columns."""
    descent, grams = loadings @ transposed(table.weights * residuals), row_grams(table, loadings)
    outwards = column_dot(descent, scores)
    # The second term holds a row that has fewer entries than there are own components.
    least = eps(grams) ** 0.5 * max_over(rowwise.diagonals(grams), (3,))
    inverses = rowwise.inverses(rowwise.with_diagonal(grams, positive_part(outwards) + least))
    return table.unit_columns(scores + rowwise.applied(inverses, descent - outwards * scores))[0]
