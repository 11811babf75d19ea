"""Fit a table's own factors to a given shared factor. The terms are those of `__init__.py`.

With its own axes unfolded into P columns, the table is ``Y ≈ [F, E] Lᵀ + 1 μᵀ``, for the shared
factor F, the extra scores E, the loadings L and the optional offsets μ. F and E enter with unit
columns, so that no penalty on V can be evaded by rescaling F.

The fit is by alternating least squares. A *sweep* updates E, and then the factor of each own axis,
by ADMM if that has constraints. Each of the P columns has normal equations of its own, as each has
its own gaps. `fitted` takes a fixed number of sweeps, and so suits an iteration of the solver.
`converged` sweeps until the loss stops changing.

As in the solver, a factor is stored transposed: ``(1, runs, components, length)``.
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
"""The sweeps within an iteration of the solver. A few suffice, as `_fit/side_data/renewing.py`
converges the own factors after the run, and then lets the run go on from there."""
_SWEEPS_WITH_EXTRA = 6
"""The same for a table that has extra scores and is no free matrix. Those scores settle slowly, and
with fewer sweeps the run would have to be renewed many times."""
_ADMM_ITERATIONS = 4
"""The iterations for a constrained factor in each sweep. The solver's modes get about as many."""
_POWER_STEPS = 2
"""The steps of the power method that starts a three-way table. The sweeps do the fine work."""
_SWEEPS_BETWEEN_TESTS = 10
"""The sweeps in a batch of `converged`. Each test after a batch makes the host wait."""
_ROUNDING = 16
"""In units of eps: a smaller relative change of the loss is rounding."""
_SETTLED = 1e-5
"""Own factors that run out of sweeps are warned of if the last batch of sweeps still changed the
loss by this share. Slower progress than that hardly shows in the factors."""
_FIRM_RHO = 4
"""The multiple of the curvature that rho is on a non-convex set. With less, ADMM cycles there."""


@tree
@dataclasses.dataclass(frozen=True)
class Split:
    """Constraints on one own factor that have a joint prox, and so one auxiliary copy in ADMM."""

    site: Site
    numbers: tuple[dict[str, Tensor], ...]
    """Their strengths and bounds, which are kept apart so that JAX compiles once for all values."""
    form: Fused = dataclasses.field(metadata=STATIC)
    """The constraints without those numbers."""

    @functools.cached_property
    def fused(self) -> Fused:
        return self.form.with_numbers(self.numbers)


@tree
@dataclasses.dataclass(frozen=True)
class OwnAxis:
    """An own axis: its constraints, and how its indices are laid out among the P columns."""

    splits: tuple[Split, ...]
    ones: Tensor
    """``(before, 1, after)``. The P columns are a grid ``(before, length, after)``, in which the
    first and last are the products of the lengths of the earlier and the later own axes."""
    start: Tensor
    """``(length,)``: a fixed positive vector, from which the power method starts."""

    def spread(self, factor: Tensor) -> Tensor:
        """``(..., length)`` to ``(..., P)``: each column gets the entry for its index."""
        entries = tl.reshape(factor, (-1, 1, factor.shape[-1], 1)) * self.ones
        return tl.reshape(entries, (*factor.shape[:-1], -1))

    def summed(self, by_column: Tensor) -> Tensor:
        """``(..., P)`` to ``(..., length)``: each index gets the sum over its columns."""
        shape = -1, self.ones.shape[0], self.start.shape[-1], self.ones.shape[2]
        sums = sum_over(tl.reshape(by_column, shape), (1, 3))
        return tl.reshape(sums, (*by_column.shape[:-1], -1))


def own_axes(
    constraints: Sequence[Sequence[Constraint]], lengths: Sequence[int], rank: int, like: Tensor
) -> tuple[tuple[OwnAxis, ...], tuple[int, ...], bool]:
    """Set up the own axes, whose factors have `rank` columns.

    The results are the axes, their order from the least constrained to the most, and whether any
    has a penalty. The first in that order carries the size of each component.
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
    # As in the solver's scale rule, a free factor beside a penalised one gets a ball. Otherwise it
    # would grow without end, so that the other could shrink and escape its penalty.
    for k, parts in enumerate(placed):
        if any(is_penalised) and not (is_penalised[k] or is_bounded[k]):
            parts.append(Placed(L2Ball(1), tuple(range(rank))))
            is_bounded[k] = True
    # If hard constraints bound every factor, an added axis of length 1 carries the sizes.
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
    """The factor of an own axis, with ADMM's variables for each split. All have one shape."""

    value: Tensor
    """``(1, runs, components, length)``."""
    auxiliaries: tuple[Tensor, ...]
    multipliers: tuple[Tensor, ...]


class OwnFactors(NamedTuple):
    extra_scores: Tensor | None
    """E with unit columns, ``(1, runs, extra_rank, rows)``, or None if `extra_rank` is 0."""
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
    """A scalar: the weighted squared distance of merged rows from their means. No model changes
    this part of the loss."""
    weight: Tensor
    """A scalar: what the table's loss is multiplied by in the objective. It includes ``unit²``."""
    unit: Tensor
    """A scalar: what the user's values were divided by, to keep their squares within float32."""
    row_scales: Tensor
    """``(rows,)``: what F's rows are multiplied by, which is 0 where the table has none."""
    has_row: Tensor
    """``(rows,)``: 1 where the table has any entry, and otherwise 0."""
    is_overdetermined: Tensor
    """``(P,)``: 1 for a column with more observed rows than it has loadings and offsets."""
    axes: tuple[OwnAxis, ...]
    first_extra_scores: Tensor | None
    """``(1, 1, extra_rank, rows)``: the start of E while there is no anchor."""
    anchor: OwnFactors | None
    """Own factors that were converged for an earlier F. If there are any, the sweeps start there,
    and otherwise at a free regression on the scores."""
    order: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    """The own axes from the least constrained, which carries the components' sizes, to the most."""
    has_offsets: bool = dataclasses.field(metadata=STATIC)

    @property
    def is_free_matrix(self) -> bool:
        """Whether V can make up for any mixing of F's columns."""
        return len(self.axes) == 1 and not self.axes[0].splits

    @property
    def has_closed_form(self) -> bool:
        """Whether one regression gives the best own factors, so that no sweep is needed."""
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
    """``(1, runs, components, rows)``: ``[F, E]`` with unit columns."""
    norms: Tensor
    """``(1, runs, shared, 1)``: what F's columns were divided by."""
    loadings: Tensor
    """``(1, runs, components, P)``."""
    residuals: Tensor
    """``(1, runs, rows, P)``. Those in the gaps mean nothing, and have a weight of 0."""


class _Equations(NamedTuple):
    """The normal equations of each column's loadings, with its offset eliminated."""

    grams: Tensor
    """``(1, runs, components, components, P)``."""
    rhs: Tensor
    """``(1, runs, components, P)``."""
    means: Tensor | None
    """Like `rhs`: the scores' means over each column's observed rows. None without offsets."""

    @classmethod
    def of(cls, table: Table, scores: Tensor) -> _Equations:
        sums, means = rowwise.pairs(scores, scores) @ table.weights, None
        if table.has_offsets:
            totals = tl.sum(table.weights, axis=0)
            means = scores @ table.weights / (totals + tiny(totals))
            # Eliminating an offset centres the scores. Slightly less than the whole mean is taken
            # out, as a column with one observation would be left with only rounding errors.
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
    """The model for F as `columns`, ``(1, runs, shared, rows)``, after a fixed number of sweeps."""
    shared, norms = table.unit_columns(columns * table.row_scales)
    # Adding these zeros repeats a start, which all runs share, along the axis of the runs.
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
        # The least constrained factor comes last, so that it can make up for the others' changes.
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
    """Unit columns and their former norms. A column of zeros stays so, with a norm of 1."""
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
    """A start: factors whose product is near the free `loadings`, ``(1, runs, components, P)``.

    For a three-way table, the power method makes each component's loadings an outer product. It
    starts from positive vectors, so any negative sign goes to the *carrier*: the least constrained
    factor, which also takes the size.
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
    """The columns, rescaled to the L1 norm of their projection if a set such as a simplex bounds
    them. A start of another size would be distorted by its first projection.
    """
    traits = [traits_of(split.fused.core) for split in axis.splits]
    bounds = [s for s, t in zip(axis.splits, traits, strict=True) if t.hard and t.limits_scale]
    if not bounds:
        return value
    prox = bounds[0].fused.operator(bounds[0].site, 0 * value[..., :1] + 1, lambda: (value, value))
    return value * absolute_sums(prox(value, value)[0]) / (absolute_sums(value) + tiny(value))


def _better_factor(
    table: Table, k: int, factors: Sequence[OwnFactor], equations: _Equations
) -> OwnFactor:
    """Update own axis k's factor with the others held: by least squares, or some steps of ADMM."""
    axis, (grams, rhs, _) = table.axes[k], equations
    if len(factors) > 1:
        # A row of this factor serves all the columns with its index, so their equations add up.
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
        """Solve ``(2 G + Σ ρ) v = 2 rhs + Σ (ρ z − y)``, with sums over the splits."""
        pulls = [rho * z - y for z, y in zip(factor.auxiliaries, factor.multipliers, strict=True)]
        return rowwise.applied(inverses, sum(pulls, 2 * rhs))

    start = factors[k]

    def first_call(s: int) -> tuple[Tensor, Any]:
        """Where split s's prox is first called, and its last result, for a prox that prepares."""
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
    """The Gram matrix of each row's regression on r loadings, ``(1, runs, r, r, rows)``."""
    sums = rowwise.pairs(loadings, loadings) @ transposed(table.weights)
    return rowwise.from_pairs(sums, loadings.shape[2])


def _better_scores(table: Table, scores: Tensor, loadings: Tensor, residuals: Tensor) -> Tensor:
    """A Newton step of the extra scores that keeps their columns at unit norm.

    `scores` and `loadings` are those of the extra components alone.
    """
    descent, grams = loadings @ transposed(table.weights * residuals), row_grams(table, loadings)
    # The descent's part along each column is the Lagrange multiplier of its norm. It is taken out
    # of the step, and adds to the curvature.
    outwards = column_dot(descent, scores)
    # A row with fewer entries than extra components has a singular matrix, and needs this ridge.
    least = eps(grams) ** 0.5 * max_over(rowwise.diagonals(grams), (3,))
    inverses = rowwise.inverses(rowwise.with_diagonal(grams, positive_part(outwards) + least))
    return table.unit_columns(scores + rowwise.applied(inverses, descent - outwards * scores))[0]
