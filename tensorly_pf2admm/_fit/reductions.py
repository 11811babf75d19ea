"""Ways to make a problem smaller or better scaled, each with its way back.

The solver knows of none of them. `_inputs.padding.Padding` is one more, which acts earlier.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import tensorly as tl

from .._arrays.layout import Stack
from .._backend import Tensor, compiled, place
from .._inputs.init import HostModel
from .._slices import DataTerm, LowRank
from .._solver.acceleration.balance import normalised, rescaled
from .._solver.problem import Problem
from .._solver.state import Model


class Reduction(Protocol):
    """A change of the data, under which A, B and C keep their meaning."""

    def reduce(self, problem: Problem) -> Problem: ...

    def lift(self, evolving: Stack) -> Stack:
        """Columns of mode 1 of the reduced problem, as those of the problem before."""


@dataclasses.dataclass(frozen=True)
class Compression:
    """Tall slices as their QR triangles, which a model with a free mode 1 fits exactly as well."""

    data: DataTerm
    bases: Stack
    """Each slice's orthonormal Q, as columns."""
    tall: ClassVar[float] = 3
    """Compression pays if slices have this many rows for each column, on average."""
    narrow: ClassVar[float] = 20
    """With up to this many columns for each component, the QR costs only some ten steps."""

    @classmethod
    def of(cls, problem: Problem) -> Compression | None:
        """None if a constraint sees the rows, or compressing them would not pay."""
        data, width = problem.data, problem.data.compressible_width
        lengths = data.layout.lengths
        if (
            width is None
            or problem.modes[1].terms
            or not problem.rank <= width <= cls.narrow * problem.rank
        ):
            return None
        if min(lengths) < width or sum(lengths) < cls.tall * width * len(lengths):
            return None
        triangles, bases = data.storage.triangles(data.layout.with_length(width, problem.like))
        return cls(data.with_storage(triangles), bases)

    def reduce(self, problem: Problem) -> Problem:
        return problem.with_data(self.data)

    def lift(self, evolving: Stack) -> Stack:
        return _in_bases(evolving, self.bases)


@compiled
def _in_bases(coordinates: Stack, bases: Stack) -> Stack:
    return coordinates.map(tl.matmul, bases)


@dataclasses.dataclass(frozen=True)
class StandIn:
    """Cheaper data with nearly the same minima, which serves only the search."""

    data: DataTerm
    fewest_entries: ClassVar[float] = 2_000_000
    """With fewer entries, the two products with the data take no longer than the rest of a step."""
    least_saving: ClassVar[float] = 4
    """A stand-in must be this many times cheaper than the data."""

    @classmethod
    def of(cls, problem: Problem, low_rank: LowRank) -> StandIn | None:
        """None if the data has no stand-in, or is small enough as it is."""
        cost = problem.data.storage.cost
        if low_rank.stand_in is None or cost < cls.fewest_entries:
            return None
        data = low_rank.stand_in()
        return cls(data) if cls.least_saving * data.storage.cost <= cost else None

    def reduce(self, problem: Problem) -> Problem:
        return problem.with_data(self.data)

    def lift(self, evolving: Stack) -> Stack:
        return evolving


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
