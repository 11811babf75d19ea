"""The Reduce stage: from the user's data and options to the problem that the solver is given.

Some reductions are *exact*: they keep every minimum, and Report undoes them. They drop missing
rows from the slices' ends, move weights and the overall scale into the data, and replace a tall
``X_i = Q_i R_i`` by its triangle ``R_i``. Others are *shortcuts*, such as keeping only the columns'
leading directions. They keep the minima only nearly, so Refine ends on the data itself.
"""

from __future__ import annotations

import numpy as np

from .._arrays.findings import note
from .._arrays.layout import Layout
from .._backend import is_sharded, place
from .._inputs.arrangement import Arranged
from .._inputs.entries import load
from .._inputs.init import fits_slices
from .._inputs.limits import Limits, censored
from .._inputs.options import Options
from .._inputs.padding import Padding
from .._inputs.weights import Factored, refuse_blanks
from .._slices import best_low_rank
from .._slices.losses import Loss
from .._solver.method import Method
from .._solver.problem import Problem
from .._solver.work import corrections_pay
from .applied import Applied, check_model_is_non_negative, negative_data
from .couplings import Coupling
from .given import Given, Learnt
from .reductions import RowCompression, Scales, settings_for, shortcuts_for
from .task import Original, Task


def reduce(
    data: Arranged, options: Options, coupling: Coupling, learnt: Learnt | None, method: Method
) -> Task:
    rank, like, init, lengths = options.rank, data.like, options.init, data.layout.lengths
    # A given model serves whole, or only by its shared factors B and C: see `given.py`.
    whole = shared = None
    if learnt is not None:
        shared = learnt.model
        whole = shared if shared.projections else None
    elif not isinstance(init, str):
        is_of_these_slices = fits_slices(init, lengths, data.n_columns, rank, options.fixed_modes)
        whole, shared = (init, None) if is_of_these_slices else (None, init)
    starts_afresh = whole is None and shared is None
    sizes = [len(lengths)], lengths, [data.n_columns]
    applied = Applied.of(options, sizes, like, learnt and learnt.balls)
    coupling.check(options, data.labels, whole)

    # The exact reductions: drop the padding, even out the scales, and compress tall slices.
    may_trim = applied.can_lose_end_rows() and 1 not in options.fixed_modes and not is_sharded(like)
    blank_ends = Padding.of(data)
    is_measured = blank_ends.is_kept if blank_ends else None
    padding = Padding.around(is_measured, rank) if is_measured and may_trim else None
    if padding:
        data, whole = padding.reduce(data, rank), whole and padding.reduce_model(whole)
    if data.labels.record.limits:
        limits = Limits(*data.labels.record.limits)
        data = censored(data, limits.of_rows(padding.kept) if padding else limits)
    problem, scales, loss = _scaled_problem(data, options, applied, learnt, method)
    given = Given.of(problem, scales, whole, shared, learnt)
    # The paper's random start, like a given model, is made of the slices' own rows.
    may_compress_rows = starts_afresh and init != "random" and not coupling.needs_rows
    compression = RowCompression.of(problem) if may_compress_rows else None
    if compression:
        problem = compression.reduced

    # The shortcuts of the search, such as compressing the columns, come with the low-rank fit.
    # Under tol=0, a run would never converge and leave a compressed problem.
    is_searched = starts_afresh and options.tol > 0
    low_rank = best_low_rank(problem.data, rank, like, may_compress=is_searched)
    # Corrections are the Gauss-Newton steps between AO-ADMM's: `_solver/acceleration/corrector.py`.
    # They need a tolerance to call a gain negligible, and a mode that may move.
    if not (options.tol and len(options.fixed_modes) < 3 and corrections_pay(problem, low_rank)):
        problem = problem.without_corrections()
    original = Original(data.labels, data.layout, is_measured, loss, padding, scales, compression)
    if original.has_automatic_threshold:
        # The first threshold comes from the residuals of `init`, or else of the low-rank fit.
        model = given.whole.product(data.layout) if given.whole and not learnt else low_rank.model
        assert model is not None
        problem = problem.with_data(problem.data.with_threshold_for(model)[0])
    problem = coupling.posed(problem, given, options)
    shortcuts = (
        shortcuts_for(problem, low_rank, applied, options, compression is not None)
        if is_searched
        else ()
    )
    if shortcuts:
        low_rank = low_rank._replace(data=shortcuts[-1].reduced.data, compressed=None)

    if all(mode.is_non_negative for mode in problem.modes):
        note(*negative_data(data, low_rank))
    return Task(options, problem, low_rank, shortcuts, given, applied, original)


def _scaled_problem(
    data: Arranged, options: Options, applied: Applied, learnt: Learnt | None, method: Method
) -> tuple[Problem, Scales, Loss]:
    """The problem in the solver's units, the scales that lead back, and the loss that applies."""
    rank, like, count = options.rank, data.like, len(data.layout.lengths)
    layouts = Layout.build([count], like), data.layout, Layout.build([data.n_columns], like)
    modes = applied.modes(options, layouts, like, holds_blueprint=learnt is not None)
    if learnt is not None and learnt.ridge is not None:
        modes[0] = modes[0].with_ridge(place(learnt.ridge[None, None], like))
    if options.loss._is_non_negative and learnt is None:
        check_model_is_non_negative(modes, options)

    # Weights of whole slices or columns move into the data, where the constraints allow it.
    needs_columns = 2 not in options.fixed_modes and not applied.infers_columns(rank)
    weights = Factored()
    if data.weights is not None:
        refuse_blanks(data.weights, data.labels.columns, needs_columns)
        may_move = [modes[i].takes_row_scales and options.loss._degree == 2 for i in (0, 2)]
        weights = Factored.of(data.weights, *may_move)
    can_take_unit = any(mode.scaling.is_free and not mode.holds_blueprint for mode in modes)
    may_rescale = can_take_unit and options.loss._degree > 0 and not applied.has_penalties
    term, unit, loss = load(data, weights, options.loss, may_rescale, needs_columns)
    moved = {0: weights.of_slices, 2: weights.of_columns}
    roots = {mode: np.sqrt(factors) for mode, factors in moved.items() if factors is not None}
    problem = Problem(term, tuple(modes), settings_for(options, term, like), like, rank, method)
    return problem, Scales(unit, roots), loss
