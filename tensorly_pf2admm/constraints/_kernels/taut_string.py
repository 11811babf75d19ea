"""Exact total variation denoising and isotonic regression, for many columns at once.

Both solutions are constant between jumps. Given the jumps and their signs, the solution
``x`` is a mean over each run, and it is optimal when every jump has its sign and the dual
``cumsum(x − y)`` is within its bounds: ``[−λ, λ]``, or ``(−∞, 0]`` for isotonic regression.

Each round drops the jumps of the wrong sign, and adds one at the top of every stretch where
the dual is out of bounds. That takes very few rounds from a good guess, but might cycle. So
after too many, it starts again and adds only each run's worst violator. That point is always
on the taut string, so no jump is ever dropped and the rounds must end.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays.linalg import eps, is_single, squared_norms
from ..._backend import (
    Tensor,
    as_float,
    as_signs,
    branch,
    kernel,
    loop_by_column,
    positions,
    segments_from,
)


class _Trial(NamedTuple):
    solution: Tensor
    signs: Tensor
    """The sign of the jump after each entry, or 0."""
    dual: Tensor
    wrong: Tensor
    violated: Tensor
    round: Any
    values: Tensor
    cuts: Tensor
    weight: Tensor | None
    bound: Tensor


class Ends(NamedTuple):
    lengths: Tensor
    cuts: Tensor
    """True at each matrix's last row, and at the last row of its padding."""


def isotonic(ends: Ends, peaks: Tensor, like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The projection, given a guess, onto columns that rise before row `peaks` and then fall."""
    if fast := kernel("isotonic", like):
        return lambda columns, _: fast(columns, ends.lengths, peaks)
    index = positions(ends.cuts)
    direction, cuts = 2 * as_float(index < peaks, like) - 1, ends.cuts | (index == peaks - 1)
    return lambda columns, guess: (
        _taut_string(columns * direction, cuts, guess * direction, None) * direction
    )


def total_variation(
    columns: Tensor, ends: Ends, guess: Tensor, weight: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The denoised columns, and a function that takes the means over their plateaus."""
    if (fast := kernel("total_variation", columns)) and (means := kernel("plateau_means", columns)):
        solution = fast(columns, ends.lengths, weight)
        return solution, lambda values: means(values, ends.lengths, solution)
    solution = _taut_string(columns, ends.cuts, guess, weight)
    return solution, segments_from(_preceding((_following(solution) != solution) | ends.cuts)).mean


def _taut_string(values: Tensor, cuts: Tensor, guess: Tensor, weight: Tensor | None) -> Tensor:
    """Minimise ``½‖x − values‖² + weight * Σ |jumps|`` along the last axis.

    With `weight` None, x may not fall instead. Nothing links an entry to the next where
    `cuts` is true, as it must be at the end. The search starts from the jumps of `guess`.
    """
    length = values.shape[-1]
    patience = 2 * length.bit_length() + 8
    # The dual's drift grows with the length, but in single precision `_solve` removes it.
    growth = 1 if is_single(values) else length
    rounding = 4 * eps(values) * tl.sqrt(squared_norms(values) * growth)
    bound = rounding if weight is None else weight + rounding

    def improve(trial: _Trial) -> _Trial:
        def divide() -> Tensor:
            return _with_worst(trial, trial.signs, (trial.signs != 0) | trial.cuts)

        signs = branch(
            trial.round < patience,
            lambda: _exchange(trial),
            lambda: branch(trial.round > patience, divide, lambda: 0 * trial.signs),
        )
        return _solve(signs, trial.round + 1, *trial[-4:])

    def unfinished(trial: _Trial) -> Tensor:
        # While dividing, a wrong sign can only be a rounding error.
        is_patient = trial.round <= patience
        return branch(is_patient, lambda: trial.violated | trial.wrong, lambda: trial.violated)

    signs = _directions(guess) * as_signs(~cuts)
    if weight is None:
        signs = as_signs(signs > 0)
    return loop_by_column(unfinished, improve, _solve(signs, 0, values, cuts, weight, bound))


def _solve(
    signs: Tensor, round: Any, values: Tensor, cuts: Tensor, weight: Tensor | None, bound: Tensor
) -> _Trial:
    ends = (signs != 0) | cuts
    runs = segments_from(_preceding(ends))
    pulled = values
    if weight is not None:
        pulled = weight * as_float(signs - _preceding(signs), values)
        pulled += values
    solution = runs.mean(pulled)
    excess = solution - values
    if is_single(values):
        excess = excess - runs.mean(solution - pulled)
    dual = tl.cumsum(excess, axis=-1)
    wrong = signs * _directions(solution) < 0
    violated = ((dual if weight is None else tl.abs(dual)) > bound) & ~ends
    return _Trial(solution, signs, dual, wrong, violated, round, values, cuts, weight, bound)


def _exchange(trial: _Trial) -> Tensor:
    stretch_ends = (trial.violated & ~_following(trial.violated)) | trial.cuts
    return _with_worst(trial, trial.signs * as_signs(~trial.wrong), stretch_ends)


def _with_worst(trial: _Trial, signs: Tensor, ends: Tensor) -> Tensor:
    """Add a jump at the worst violator of each run."""
    sizes = tl.abs(trial.dual) * as_float(trial.violated, trial.dual)
    worst = trial.violated & (sizes == segments_from(_preceding(ends)).max(sizes))
    return signs + as_signs(worst & (trial.dual > 0)) - as_signs(worst & (trial.dual < 0))


def _directions(values: Tensor) -> Tensor:
    """The sign of the step after each entry."""
    following = _following(values)
    return as_signs(following > values) - as_signs(following < values)


def _following(values: Tensor) -> Tensor:
    return tl.concatenate([values[..., 1:], values[..., -1:]], axis=-1)


def _preceding(values: Tensor) -> Tensor:
    """The last entry precedes the first, so the ends of runs turn into their starts."""
    return tl.concatenate([values[..., -1:], values[..., :-1]], axis=-1)
