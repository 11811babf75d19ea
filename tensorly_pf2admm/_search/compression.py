"""Small stand-ins for wide or tall data, on which starts are cheap to screen."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorly as tl

from .._arrays.factorisations import qr
from .._arrays.layout import Layout, Stack, as_matrices
from .._backend import Tensor, compiled, place, slice_squares
from .._slices import DenseSlices, Slices
from .._solver.initialisation import Factors
from .._solver.problem import Mode, Problem
from .guesses import leading_directions

_WIDE = 100
"""Columns for each component, from which the products with the data outweigh all else."""

_SPARE_DIRECTIONS = 2

_NARROW = 10
"""The most columns for each component, at which a QR of the slices costs only a few steps."""

_TALL = 3
"""The fewest rows for each column."""


def is_wide(problem: Problem) -> bool:
    return problem.data.n_columns >= _WIDE * problem.rank and not problem.data.has_gaps


def narrowed(problem: Problem, rng: np.random.RandomState) -> tuple[Problem, Tensor]:
    """The problem on the data's leading directions, with mode 2 free, and those directions."""
    count = problem.rank + _SPARE_DIRECTIONS
    start = place(rng.uniform(size=(1, count, problem.data.n_columns)), problem.like)
    data, directions = _projected(problem.data, start)
    modes = (*problem.modes[:2], Mode(Layout.build([count], problem.like)))
    return dataclasses.replace(problem, data=data, modes=modes), directions


@compiled
def _projected(data: Slices, start: Tensor) -> tuple[Slices, Tensor]:
    directions = leading_directions(data, start)
    values = as_matrices(data.times(directions))
    squared_norm = tl.sum(values.per_matrix(slice_squares))
    return DenseSlices(data.layout, squared_norm, start.shape[1], values), directions


@compiled
def widened(factors: Factors, directions: Tensor) -> Factors:
    return factors._replace(loadings=tl.matmul(factors.loadings, directions))


def is_tall(problem: Problem) -> bool:
    data, rank = problem.data, problem.rank
    is_narrow = rank <= data.n_columns <= _NARROW * rank
    is_whole = type(data) is DenseSlices
    return is_whole and is_narrow and min(data.layout.lengths) >= _TALL * data.n_columns


def shortened(problem: Problem) -> tuple[Problem, Stack]:
    """The problem on each slice's QR triangle, and the bases. A free mode 1 fits both alike."""
    data, layout = problem.data, problem.data.layout
    assert isinstance(data, DenseSlices)
    members = [rows.members for rows in layout.buckets]
    square = Layout.build([data.n_columns] * len(layout.lengths), problem.like, members)
    bases, triangles = _factorised(data.values)
    data = dataclasses.replace(data, layout=square, values=triangles)
    modes = (problem.modes[0], Mode(square, evolves=True), problem.modes[2])
    return dataclasses.replace(problem, data=data, modes=modes), bases


@compiled
def _factorised(values: Stack) -> tuple[Stack, Stack]:
    bases, triangles = zip(*map(qr, as_matrices(values).blocks), strict=True)
    return Stack(bases), as_matrices(Stack(triangles))


@compiled
def lengthened(factors: Factors, bases: Stack) -> Factors:
    return factors._replace(evolving=factors.evolving.map(tl.matmul, bases))
