"""Columns that are outer products, for data of more than three ways."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import tensorly as tl

from .._arrays.checks import check_integer
from .._arrays.factorisations import leading_axes
from .._arrays.linalg import cross, squared_norms, tiny, transposed
from .._backend import Tensor, column_dot, numerical_context, repeat
from ._base import Constraint, Site, Traits

_SWEEPS = 50
"""With three axes or more. A column that is nearly an outer product needs only a few."""


class RankOne(Constraint):
    """Each column, reshaped to `shape`, is an outer product of vectors. Not convex.

    On mode 2 it fits four-way data whose last two axes were unfolded into the columns.

    Parameters
    ----------
    shape : sequence of int
        Two or more lengths, in the order of NumPy's ``reshape``. With two, the projection is
        exact. With more, no formula exists, and it is the nearest outer product locally.

    Examples
    --------
    >>> first, second = RankOne((2, 2)).factors(tl.tensor([[3.0], [4.0], [6.0], [8.0]]))
    >>> first[:, 0], second[:, 0]
    (array([ 5., 10.]), array([0.6, 0.8]))
    """

    _traits = Traits(convex=False, ties_rows=True)

    def __init__(self, shape: Iterable[int]) -> None:
        if not isinstance(shape, Iterable):
            raise TypeError(f"shape must be a sequence of two or more lengths, got {shape!r}.")
        self.shape = tuple(check_integer("shape", length, 1) for length in shape)
        if len(self.shape) < 2:
            raise ValueError(f"shape must have two or more lengths, got {self.shape}.")

    def factors(self, matrix: Any) -> list[Tensor]:
        """Take each column apart into the vectors of its nearest outer product.

        Parameters
        ----------
        matrix : tensor of shape (rows, components)

        Returns
        -------
        list of tensors
            A matrix ``(length, components)`` for each axis. The first has the scale and the sign.
            The others have columns of unit norm, with their larger lobe positive.
        """
        matrix, _ = self._accept(matrix)
        with numerical_context(matrix):
            columns = tl.transpose(matrix)[:, None]
            first, *rest = self._directions(columns)
            rest = [tl.where(column_dot(v * v, v) < 0, -v, v) for v in rest]
            first = first * column_dot(columns, _outer([first, *rest]))
        return [tl.transpose(vector[:, 0]) for vector in (first, *rest)]

    def _check_lengths(self, lengths: list[int]) -> None:
        if wrong := set(lengths) - {math.prod(self.shape)}:
            raise ValueError(
                f"RankOne's shape {self.shape} makes {math.prod(self.shape)} rows, but the factor "
                f"has {min(wrong)}."
            )

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        return None if mode == 0 else self

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        length = math.prod(self.shape)
        flat = tl.reshape(columns[..., :length], (-1, 1, length))
        product = _outer(self._directions(flat))
        result = tl.reshape(product * column_dot(flat, product), (*columns.shape[:2], length))
        return tl.concatenate([result, 0 * columns[..., length:]], axis=-1)

    def _directions(self, flat: Tensor) -> Sequence[Tensor]:
        """Unit vectors ``(columns, 1, length)`` for each axis, by the higher-order power method."""
        peaks = tl.max(tl.abs(flat), axis=-1)[..., None]
        flat = flat / tl.where(peaks > 0, peaks, 1.0)
        count, unfoldings = flat.shape[0], []
        for axis, length in enumerate(self.shape):
            parted = tl.reshape(flat, (count, math.prod(self.shape[:axis]), length, -1))
            unfoldings.append(tl.reshape(tl.transpose(parted, (0, 2, 1, 3)), (count, length, -1)))

        def given_others(vectors: Sequence[Tensor], axis: int) -> Tensor:
            image = cross(_outer([*vectors[:axis], *vectors[axis + 1 :]]), unfoldings[axis])
            return image / tl.sqrt(squared_norms(image) + tiny(image))

        def sweep(vectors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            for axis in range(len(vectors)):
                vectors = (*vectors[:axis], given_others(vectors, axis), *vectors[axis + 1 :])
            return vectors

        # The longest axis follows from the others, which spares its eigenproblem.
        longest = self.shape.index(max(self.shape))
        start = [
            None if axis == longest else leading_axes(cross(part, part))
            for axis, part in enumerate(unfoldings)
        ]
        start[longest] = given_others(start, longest)
        return start if len(start) == 2 else repeat(_SWEEPS, sweep, tuple(start))


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    """Flattened, in the form of each vector."""
    result = vectors[0]
    for vector in vectors[1:]:
        result = tl.reshape(transposed(result) * vector, (vector.shape[0], 1, -1))
    return result
