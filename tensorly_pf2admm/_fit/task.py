"""The second stage: from the user's data and options to the problems that the solver is given."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays.labels import Labels
from .._arrays.layout import Layout
from .._backend import is_sharded, place
from .._inputs.arrangement import Arranged
from .._inputs.entries import load
from .._inputs.init import HostModel, check_is_exact, fits_slices, with_virtual_rows
from .._inputs.limits import Limits, censored
from .._inputs.options import Options
from .._inputs.padding import Padding
from .._inputs.slips import find_slips
from .._inputs.weights import Factored, refuse_blanks
from .._inspection.findings import Finding
from .._slices import LowRank, best_low_rank
from .._slices.losses import Loss
from .._solver.method import Method
from .._solver.problem import Mode, Problem
from .._solver.state import Factors
from .._solver.work import corrections_pay
from .applied import Applied, check_model_is_non_negative, check_suits_shapes
from .reductions import (
    ColumnCompression,
    DoublePrecision,
    Reduction,
    RowCompression,
    Scales,
    settings_for,
)


class Learnt(NamedTuple):
    """An earlier fit, whose B and C are kept for new slices."""

    model: HostModel
    """If it has projections, it is also a start for the new slices as it stands."""
    ridge: np.ndarray | None
    """The strengths that take the place of the scale rule's ball on mode 0."""
    balls: dict[int, tuple[int, ...]]
    """The scale rule's other balls that still matter, as in `Applied.added_balls`."""
    shapes: dict[str, Any] | None = None
    """What `shaping.remembered` kept, under ``coupling="shape"``."""


class Given(NamedTuple):
    """A model that the user has passed, in the solver's terms."""

    whole: Factors | None
    """The model itself, if it describes these slices."""
    shared: Factors | None
    """Its B and C with arbitrary amounts and projections, if the slices are to be fitted afresh."""


@dataclasses.dataclass(frozen=True)
class Task:
    """The problem, its reductions, and what the report needs to speak in the user's terms."""

    problem: Problem
    """The user's problem, after the exact reductions: `padding`, `scales`, `compression`."""
    low_rank: LowRank
    searched: Problem
    """The problem after its `shortcuts` too, on which the search runs."""
    convex: Problem | None
    """That problem without its non-convex constraints, if it has any."""
    shortcuts: tuple[Reduction, ...]
    padding: Padding | None
    scales: Scales
    compression: RowCompression | None
    given: Given
    applied: Applied
    loss: Loss
    """The loss with its number in the user's units, unless that number follows the residuals."""
    labels: Labels
    layout: Layout
    """The layout of the slices before any compression."""
    is_measured: list[np.ndarray] | None
    """Which of the user's rows are no padding, if some are."""
    slips: list[Finding]
    learnt_shapes: dict[str, Any] | None

    @property
    def loss_unit(self) -> float:
        """What the objective was divided by."""
        return math.prod([self.scales.unit] * self.loss._degree)


def reduce(data: Arranged, options: Options, learnt: Learnt | None, method: Method) -> Task:
    rank, like, init = options.rank, data.like, options.init
    is_named = isinstance(init, str) and learnt is None
    if isinstance(init, str):
        whole, shared = (
            (learnt.model if learnt.model.projections else None, learnt.model)
            if learnt
            else (None, None)
        )
    else:
        describes = fits_slices(
            init, data.layout.lengths, data.n_columns, rank, options.fixed_modes
        )
        whole, shared = (init, None) if describes else (None, init)

    if whole and 1 in options.fixed_modes and options.coupling is None:
        check_is_exact(whole)
    lengths = [len(data.layout.lengths)], data.layout.lengths, [data.n_columns]
    applied = Applied.of(options, lengths, like, learnt and learnt.balls)
    if options.coupling == "shape":
        check_suits_shapes(options, data.layout.lengths)
    may_trim = applied.can_lose_end_rows() and 1 not in options.fixed_modes and not is_sharded(like)
    ends = Padding.of(data)
    if padding := Padding.around(ends.is_kept, rank) if ends and may_trim else None:
        data, whole = padding.reduce(data, rank), whole and padding.reduce_model(whole)
    if limits := Limits.of(options.loss, data.labels):
        data = censored(data, limits.of_rows(padding.kept) if padding else limits)
    problem, scales, loss = _scaled_problem(data, options, applied, learnt, method)
    shared = shared and _for_other_slices(shared, data.layout.lengths)
    given = Given(
        *[
            host_model and _placed(problem, scales.reduce(problem, host_model))
            for host_model in (whole, shared)
        ]
    )

    # The paper's random start, like a given model, is made of the slices' own rows.
    may_compress = is_named and init != "random" and options.coupling != "shape"
    if compression := RowCompression.of(problem) if may_compress else None:
        problem = compression.reduced
    # Without a tolerance, a run would never leave a compressed problem, and no gain of a
    # correction could be called negligible.
    is_searched = is_named and options.tol > 0
    low_rank = best_low_rank(problem.data, rank, like, may_compress=is_searched)
    if not (options.tol and len(options.fixed_modes) < 3 and corrections_pay(problem, low_rank)):
        problem = problem.without_corrections()
    if loss._number is None:
        model = given.whole.product(data.layout) if given.whole and not learnt else low_rank.model
        assert model is not None
        problem = problem.with_data(problem.data.with_threshold_for(model)[0])

    # Other starts are searched for under exact PARAFAC2, which has far fewer minima.
    if isinstance(options.coupling, float) and (given.whole or learnt or not options.tol):
        problem = problem.coupled(options.coupling)

    shortcuts = (
        _shortcuts(problem, low_rank, applied, options, compression is not None)
        if is_searched
        else ()
    )
    searched = shortcuts[-1].reduced if shortcuts else problem
    low_rank = low_rank._replace(data=searched.data, compressed=None) if shortcuts else low_rank
    noise_share = low_rank.squared_error / low_rank.squared_norm
    is_non_negative = all(mode.is_non_negative for mode in problem.modes)
    convex = None
    if is_named and (relaxed := applied.without_non_convex()) is not None:
        layouts = [mode.layout for mode in searched.modes]
        modes = relaxed.modes(options, layouts, searched.like, holds_blueprint=False)
        convex = dataclasses.replace(searched, modes=tuple(modes))
    return Task(
        problem=problem,
        low_rank=low_rank,
        searched=searched,
        convex=convex,
        shortcuts=shortcuts,
        padding=padding,
        scales=scales,
        compression=compression,
        given=given,
        applied=applied,
        loss=loss,
        labels=data.labels,
        layout=data.layout,
        is_measured=ends and ends.is_kept,
        learnt_shapes=learnt.shapes if learnt else None,
        slips=find_slips(data, noise_share if is_non_negative else None),
    )


def _scaled_problem(
    data: Arranged, options: Options, applied: Applied, learnt: Learnt | None, method: Method
) -> tuple[Problem, Scales, Loss]:
    rank, like, count = options.rank, data.like, len(data.layout.lengths)
    layouts = Layout.build([count], like), data.layout, Layout.build([data.n_columns], like)
    modes = applied.modes(options, layouts, like, holds_blueprint=learnt is not None)
    if learnt is not None and learnt.ridge is not None:
        modes[0] = modes[0].with_ridge(place(learnt.ridge[None, None], like))
    if options.loss._is_non_negative and learnt is None:
        check_model_is_non_negative(modes, options)

    needs_columns = 2 not in options.fixed_modes and not applied.infers_columns(rank)
    weights = _factored_weights(data, options, modes, needs_columns)
    can_take_unit = any(mode.scaling.is_free and not mode.holds_blueprint for mode in modes)
    may_rescale = can_take_unit and options.loss._degree > 0 and not applied.has_penalties
    term, unit, loss = load(data, weights, options.loss, may_rescale, needs_columns)
    moved = {0: weights.of_slices, 2: weights.of_columns}
    scales = Scales(
        unit, {mode: np.sqrt(factors) for mode, factors in moved.items() if factors is not None}
    )

    settings = settings_for(options, term, like)
    return Problem(term, tuple(modes), settings, like, rank, method), scales, loss


def _factored_weights(
    data: Arranged, options: Options, modes: list[Mode], needs_columns: bool
) -> Factored:
    """Take out the weights of slices and columns, where they can move into the data."""
    if data.weights is None:
        return Factored()
    refuse_blanks(data.weights, data.labels.columns, needs_columns)
    return Factored.of(
        data.weights, *[modes[i].takes_row_scales and options.loss._degree == 2 for i in (0, 2)]
    )


def _shortcuts(
    problem: Problem, low_rank: LowRank, applied: Applied, options: Options, is_compressed: bool
) -> tuple[Reduction, ...]:
    """The reductions that serve only the search, each of the problem that the last has left."""
    found: list[Reduction] = []
    if columns := ColumnCompression.of(problem, low_rank):
        rows = RowCompression.of(columns.reduced) if options.init != "random" else None
        found += [columns, rows] if rows else [columns]
    problem = found[-1].reduced if found else problem
    if (found or is_compressed) and (double := DoublePrecision.of(problem, applied, options)):
        found.append(double)
    return tuple(found)


def _for_other_slices(model: HostModel, lengths: list[int]) -> HostModel:
    """The model's B and C, with typical amounts and arbitrary projections."""
    amounts, rank = model.factors[0], len(model.weights)
    typical = np.sqrt(np.mean(amounts**2, axis=0)) * np.where(amounts.sum(axis=0) < 0, -1, 1)
    factors = [np.tile(typical, (len(lengths), 1)), *model.factors[1:]]
    return model._replace(factors=factors, projections=[np.eye(n, rank) for n in lengths])


def _placed(problem: Problem, model: HostModel) -> Factors:
    (amounts, blueprint, loadings), like = model.factors, problem.like
    evolving = [with_virtual_rows(projection) @ blueprint for projection in model.projections]
    return Factors(
        amounts=place(amounts.T[None, None], like, slice_axis=3),
        evolving=problem.data.layout.pack(evolving, like),
        loadings=place(loadings.T[None, None], like),
        blueprint=place(blueprint.T[None, None], like),
    )
