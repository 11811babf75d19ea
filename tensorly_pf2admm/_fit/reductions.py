"""Ways to make a problem smaller or better scaled, each with its way back.

The solver knows of none of them. `_inputs.padding.Padding` is one more, which acts earlier.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple, Protocol

import numpy as np
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import is_single
from .._arrays.precision import with_dtype
from .._backend import Tensor, compiled, host_dtype, place, why_not_float64
from .._inputs.init import HostModel
from .._inputs.options import Options
from .._slices import DataTerm, LowRank
from .._solver.acceleration.balance import normalised, rescaled
from .._solver.problem import Problem, Settings
from .._solver.state import Model, State
from .._solver.work import size_factor
from .applied import Applied

_TALL = 3
"""Compressing the rows pays if it leaves at most one in so many."""
_NARROW = 20
"""With up to this many columns for each component, the QR costs only some ten steps."""


class Reduction(Protocol):
    """A smaller problem, in which A, B and C keep their meaning."""

    @property
    def reduced(self) -> Problem: ...

    def lift(self, state: State) -> State:
        """A state of the reduced problem, as one of the problem before. It needs a restart."""


class RowCompression(NamedTuple):
    """Tall slices as their QR triangles, which a model with a free mode 1 fits exactly as well."""

    reduced: Problem
    bases: Stack
    """Each slice's orthonormal Q, as columns ``(slices, 1, rows of the triangle, rows)``."""

    @classmethod
    def of(cls, problem: Problem) -> RowCompression | None:
        """None if a constraint sees the rows, or compressing them would not pay."""
        data, width, rank = problem.data, problem.data.compressible_width, problem.rank
        if width is None or problem.modes[1].terms or not rank <= width <= _NARROW * rank:
            return None
        lengths = np.minimum(data.layout.lengths, width).tolist()
        if _TALL * sum(lengths) > sum(data.layout.lengths):
            return None
        members = [rows.members for rows in data.layout.buckets]
        triangles, bases = data.storage.triangles(
            Layout.build(lengths, problem.like, members, rank)
        )
        return cls(problem.with_data(data.with_storage(triangles)), bases)

    def lift(self, state: State) -> State:
        evolving = state.model.modes[1].moved(self.in_rows)
        return state._replace(model=state.model.with_mode(1, evolving))

    def in_rows(self, evolving: Stack) -> Stack:
        return _in_bases(evolving, self.bases)


@compiled
def _in_bases(coordinates: Stack, bases: Stack) -> Stack:
    return coordinates.map(tl.matmul, bases)


class ColumnCompression(NamedTuple):
    """The data within its leading directions, which has nearly the same minima."""

    reduced: Problem

    def lift(self, state: State) -> State:
        return state


class DoublePrecision(NamedTuple):
    """A compressed float32 problem in float64, where a slow descent is no longer mere rounding."""

    reduced: Problem
    single: np.dtype

    @classmethod
    def of(cls, problem: Problem, applied: Applied, options: Options) -> DoublePrecision | None:
        """None if the device has no float64, or a prox of the user's may not expect it."""
        if not is_single(problem.like) or why_not_float64(problem.like) or applied.has_custom:
            return None
        like, data = with_dtype((problem.like, problem.data), np.dtype(float))
        layouts = problem.modes[0].layout, data.layout, problem.modes[2].layout
        modes = tuple(applied.modes(options, layouts, like, holds_blueprint=False))
        settings = settings_for(options, data, like)
        double = dataclasses.replace(problem, data=data, modes=modes, settings=settings, like=like)
        return cls(double, host_dtype(problem.like))

    def lift(self, state: State) -> State:
        return with_dtype(state, self.single)


def shortcuts_for(
    problem: Problem, low_rank: LowRank, applied: Applied, options: Options, is_compressed: bool
) -> tuple[Reduction, ...]:
    """The reductions that serve only the search, each of the problem that the last has left."""
    found: list[Reduction] = []
    if low_rank.compressed is not None:
        found.append(ColumnCompression(problem.with_data(low_rank.compressed)))
        if options.init != "random" and (rows := RowCompression.of(found[0].reduced)):
            found.append(rows)
    problem = found[-1].reduced if found else problem
    if (found or is_compressed) and (double := DoublePrecision.of(problem, applied, options)):
        found.append(double)
    return tuple(found)


def settings_for(options: Options, data: DataTerm, like: Tensor) -> Settings:
    tol = options.tol * size_factor(data, options.rank)
    return Settings.build(tol, options.feasibility_tol, options.n_iter_inner, like)


class Scales(NamedTuple):
    """What the data was multiplied by as it was loaded, so that the solver sees an even scale."""

    unit: float
    """The number that all of the data was divided by, and that one mode takes back."""
    of_rows: dict[int, np.ndarray]
    """For mode 0 or 2, the roots of the weights of slices or columns that moved into the data."""

    def reduce(self, problem: Problem, model: HostModel) -> HostModel:
        """A user's model in the solver's units, with its weights in one of its factors."""
        factors = [
            factor * self.of_rows.get(i, np.ones(1))[:, None]
            for i, factor in enumerate(model.factors)
        ]
        carrier = (*problem.movable_modes, 0)[0]
        factors[carrier] = factors[carrier] * (model.weights / self.unit)
        return model._replace(weights=np.ones(problem.rank), factors=factors)

    def lift(self, problem: Problem, model: Model) -> Model:
        """One run's model in the user's units, with columns of unit norm wherever scale is free."""
        inverses = {
            i: place(1 / roots[None, None, None], problem.like, slice_axis=3 if i == 0 else None)
            for i, roots in self.of_rows.items()
        }
        return _unscaled(
            problem, model, inverses, None if self.unit == 1 else place(self.unit, problem.like)
        )


@compiled
def _unscaled(
    problem: Problem, model: Model, inverses: dict[int, Tensor], unit: Tensor | None
) -> Model:
    for mode, inverse in inverses.items():
        model = model.with_mode(
            mode, model.modes[mode].moved(functools.partial(Stack.scaled, weights=inverse))
        )
    model = normalised(problem, model, only_free=True)
    return (
        model
        if unit is None
        else rescaled(model, {problem.movable_modes[0]: tl.reshape(unit, (1, 1, 1, 1))})
    )
