"""A narrow stand-in for wide data, on which starts are cheap to screen."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorly as tl

from .._backend import Tensor, compiled, place, slice_squares
from .._layout import Layout, as_matrices
from .._slices import DenseSlices, Slices
from .adoption import Factors
from .guesses import leading_directions
from .problem import Mode, Problem

_WIDE = 100
"""Columns for each component, from which the products with the data outweigh all else."""

_SPARE_DIRECTIONS = 2


def is_wide(problem: Problem) -> bool:
    return problem.data.n_columns >= _WIDE * problem.rank and not problem.data.has_gaps


def compressed(problem: Problem, rng: np.random.RandomState) -> tuple[Problem, Tensor]:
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
def expanded(factors: Factors, directions: Tensor) -> Factors:
    return factors._replace(loadings=tl.matmul(factors.loadings, directions))
