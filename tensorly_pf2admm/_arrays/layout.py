"""How slices of different lengths are padded into a few tensors.

A Python loop over the slices would be slow, and padding them all to the longest would waste memory.
So slices of similar length are grouped into a *bucket*, and each is padded with rows of zeros to
the bucket's length. The solver then loops only over the few buckets.

`Rows` describes one bucket, `Layout` all the buckets of a mode, and a `Stack` holds the values: one
tensor for each bucket. The factors A and C are single matrices, and have a layout of one bucket
with one matrix.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._backend import COUNTS, STATIC, Tensor, place, tree, unstack
from .linalg import transposed

_WORTHWHILE_SHARE = 0.08
"""A bucket is split only if the padding saved is this share of all rows, as each further bucket
adds its own calls to every operation."""
_WORTHWHILE_ROWS = 1000
"""A split must also save this many rows, since on small data those calls outweigh any padding."""
_new = tuple.__new__
"""Makes a `Stack` without its constructor, which is written in Python. A step makes hundreds."""


class Stack(NamedTuple):
    """One tensor for each bucket, with the arithmetic of a single tensor.

    The first axis of each block counts the bucket's matrices. A factor's blocks are
    ``(matrices, runs, rank, padded length)``, and the data's ``(slices, padded length, columns)``.
    """

    blocks: tuple[Tensor, ...]

    def map(self, function: Callable[..., Tensor], *others: Stack) -> Stack:
        """Apply a function to each block, with the same bucket's blocks of the other stacks."""
        if len(self.blocks) == 1 and not others:
            return _new(Stack, ((function(self.blocks[0]),),))
        return Stack(tuple(map(function, self.blocks, *[other.blocks for other in others])))

    def per_matrix(self, function: Callable[..., Tensor], other: Stack | None = None) -> Tensor:
        """Apply a function to each block, and join the results along the axis of the matrices.

        The function must reduce the rows away, as a Gram matrix does, so that the results fit.
        """
        blocks = self.blocks
        if len(blocks) == 1:
            return function(blocks[0]) if other is None else function(blocks[0], other.blocks[0])
        operands = (blocks,) if other is None else (blocks, other.blocks)
        return tl.concatenate(list(map(function, *operands)), axis=0)

    def split(self, per_matrix: Tensor) -> tuple[Tensor, ...]:
        """Cut a tensor with an entry for each matrix, or one for all, into a part per bucket."""
        if len(self.blocks) == 1 or per_matrix.shape[0] == 1:
            return (per_matrix,) * len(self.blocks)
        ends = list(itertools.accumulate(block.shape[0] for block in self.blocks))
        return tuple(per_matrix[first:end] for first, end in itertools.pairwise([0, *ends]))

    def mixed(self, matrices: Tensor) -> Stack:
        """Combine each matrix's columns by its own ``(rank, rank)`` matrix."""
        if len(blocks := self.blocks) == 1:
            return _new(Stack, ((matrices @ blocks[0],),))
        return Stack(tuple(map(operator.matmul, self.split(matrices), blocks)))

    def scaled(self, weights: Tensor) -> Stack:
        """Multiply by weights that have an entry for each matrix, or one for all, on axis 0."""
        if len(blocks := self.blocks) == 1:
            return _new(Stack, ((blocks[0] * weights,),))
        return Stack(tuple(map(operator.mul, blocks, self.split(weights))))

    def __add__(self, other: Stack) -> Stack:  # type: ignore[override]
        return _new(Stack, (tuple(map(operator.add, self.blocks, other.blocks)),))

    def __iadd__(self, other: Stack) -> Stack:  # type: ignore[override]
        """Add in place where the backend allows it. Use it only on a stack that nobody shares."""
        return _new(Stack, (tuple(map(operator.iadd, self.blocks, other.blocks)),))

    def __isub__(self, other: Stack) -> Stack:
        return _new(Stack, (tuple(map(operator.isub, self.blocks, other.blocks)),))

    def __sub__(self, other: Stack) -> Stack:
        return _new(Stack, (tuple(map(operator.sub, self.blocks, other.blocks)),))


@tree
@dataclasses.dataclass(frozen=True)
class Rows:
    """Which slices a bucket holds, and which of their rows are real.

    `members` are the slices' numbers in the user's order, and `lengths` their numbers of rows. A
    slice with fewer rows than the rank has no orthonormal ``P_i``, so it is completed by *virtual*
    rows, which the solver treats as missing data. All other padding stays zero.

    The masks `real` and `virtual` are ``(matrices, 1, padded_length)``, with ones at such rows.
    `real` is None if all rows are real, and `virtual` is None if none is virtual.
    """

    members: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=COUNTS)
    padded_length: int = dataclasses.field(metadata=STATIC)
    real: Tensor | None = None
    virtual: Tensor | None = None

    @classmethod
    def build(
        cls,
        members: Sequence[int],
        lengths: Sequence[int],
        like: Tensor,
        minimum: int = 1,
        rounded: Callable[[int], int] = int,
    ) -> Rows:
        """Virtual rows complete a slice to `minimum`, and `rounded` may lengthen the bucket."""
        padded_length = rounded(max(*lengths, minimum))
        index = np.arange(padded_length)
        real = index < np.reshape(lengths, (-1, 1, 1))
        virtual = ~real & (index < minimum)
        return cls(
            tuple(members),
            tuple(lengths),
            padded_length,
            None if real.all() else place(real, like, slice_axis=0),
            place(virtual, like, slice_axis=0) if virtual.any() else None,
        )

    @property
    def broadcast_lengths(self) -> tuple[int, ...]:
        """Each matrix's length, or just one if they share it, for tensors that broadcast."""
        return self.lengths if len(set(self.lengths)) > 1 else self.lengths[:1]

    def masked(self, columns: Tensor) -> Tensor:
        """The columns, with or without an axis of runs, with zeros in all but their real rows."""
        if self.real is None:
            return columns
        return columns * (self.real if len(columns.shape) == 3 else self.real[:, None])

    def repeated(self, count: int) -> Rows:
        """The rows of a bucket in which each matrix comes `count` times in a row."""
        members = tuple(np.repeat(self.members, count).tolist())
        lengths = tuple(np.repeat(self.lengths, count).tolist())
        masks = (
            None if mask is None else repeated(mask, count) for mask in (self.real, self.virtual)
        )
        return Rows(members, lengths, self.padded_length, *masks)

    def mask(self, like: Tensor) -> Tensor:
        """The mask of real rows as a tensor, even if there is no padding."""
        if self.real is None:
            return tl.ones((1, 1, self.padded_length), **tl.context(like))
        return self.real


@tree
@dataclasses.dataclass(frozen=True)
class Layout:
    """The buckets of a mode.

    Inside the solver, slices are in *bucket order*: those of the first bucket, then those of the
    second, and so on. Indexing by `to_buckets` takes the user's order to that one, and `to_slices`
    takes it back. Both are None if the two orders are the same.
    """

    buckets: tuple[Rows, ...]
    to_buckets: Tensor | None = None
    to_slices: Tensor | None = None

    @classmethod
    def build(
        cls,
        lengths: Sequence[int],
        like: Tensor,
        members: Sequence[Sequence[int]] = ((0,),),
        minimum: int = 1,
        rounded: Callable[[int], int] = int,
    ) -> Layout:
        """The layout with a bucket for each group of `members`. See `Rows.build` for the rest."""
        buckets = [
            Rows.build(group, [lengths[i] for i in group], like, minimum, rounded)
            for group in members
        ]
        order = np.concatenate([np.asarray(group) for group in members])
        indices = [] if (np.diff(order) > 0).all() else [order, np.argsort(order)]
        return cls(tuple(buckets), *[place(index, like, dtype=np.int64) for index in indices])

    @property
    def members(self) -> np.ndarray:
        """The caller's number of each matrix, in bucket order."""
        return np.concatenate([rows.members for rows in self.buckets])

    @functools.cached_property
    def lengths(self) -> list[int]:
        """The number of rows of each matrix, in the caller's order."""
        return self.ordered([rows.lengths for rows in self.buckets])

    @functools.cached_property
    def has_virtual_rows(self) -> bool:
        return any(rows.virtual is not None for rows in self.buckets)

    def ordered(self, per_bucket: Sequence[Iterable[Any]]) -> list[Any]:
        """Items that are listed bucket by bucket, in the caller's order."""
        items: dict[int, Any] = {}
        for rows, bucket_items in zip(self.buckets, per_bucket, strict=True):
            items.update(zip(rows.members, bucket_items, strict=True))
        return [items[i] for i in range(len(items))]

    def spread(self, mode_0: Tensor) -> Tensor:
        """A's columns ``(1, runs, rank, slices)`` as ``(slices, runs, rank, 1)``, by bucket."""
        amounts = tl.transpose(mode_0, (3, 1, 2, 0))
        return amounts if self.to_buckets is None else amounts[self.to_buckets]

    def collect(self, amounts: Tensor) -> Tensor:
        """The inverse of `spread`."""
        amounts = amounts if self.to_slices is None else amounts[self.to_slices]
        return tl.transpose(amounts, (3, 1, 2, 0))

    def real_rows(self, stack: Stack) -> Stack:
        """The stack with its virtual rows zeroed."""
        if not self.has_virtual_rows:
            return stack
        pairs = zip(self.buckets, stack.blocks, strict=True)
        return Stack(tuple(b if rows.virtual is None else rows.masked(b) for rows, b in pairs))

    def virtual_rows(self, stack: Stack) -> Stack | None:
        """The stack with all but its virtual rows zeroed, or None if it has none."""
        return stack - self.real_rows(stack) if self.has_virtual_rows else None

    def pack(self, matrices: Sequence[np.ndarray], like: Tensor) -> Stack:
        """Host matrices ``(rows, rank)`` as the padded columns of one run, on like's device."""
        blocks = []
        for rows in self.buckets:
            block = pad([matrices[i] for i in rows.members], rows.padded_length, np.dtype(float))
            blocks.append(place(block.mT[:, None], like, slice_axis=0))
        return Stack(tuple(blocks))

    def unpack(self, matrices: Stack) -> list[Tensor]:
        """Padded matrices ``(rows, rank)`` as a list in the caller's order."""
        pairs = zip(matrices.blocks, self.buckets, strict=True)
        return self.ordered([unstack(block, rows.lengths) for block, rows in pairs])


def as_matrices(columns: Stack) -> Stack:
    """The matrices ``(matrices, length, rank)`` of a single run."""
    return columns.map(lambda block: transposed(block[:, 0]))


def repeated(stack: Tensor, count: int) -> Tensor:
    """Each matrix `count` times in a row. A single one broadcasts, and so stays single."""
    if stack.shape[0] == 1:
        return stack
    return tl.reshape(tl.stack([stack] * count, axis=1), (-1, *stack.shape[1:]))


def pad(matrices: Sequence[np.ndarray], length: int, dtype: np.dtype) -> np.ndarray:
    """Stack host matrices, with rows of zeros below the shorter ones."""
    block = np.zeros((len(matrices), length, matrices[0].shape[1]), dtype)
    for padded, matrix in zip(block, matrices, strict=True):
        padded[: len(matrix)] = matrix
    return block


def group_by_length(lengths: Sequence[int]) -> list[list[int]]:
    """The numbers of the slices in each bucket, chosen so that little padding is needed.

    The slices are sorted by length, and cut in two where that saves the most rows of padding. Each
    part is cut again, until no cut saves enough to be worth another bucket.
    """
    sizes = np.asarray(lengths)
    worthwhile = max(_WORTHWHILE_SHARE * sizes.sum(), _WORTHWHILE_ROWS)

    def divide(group: np.ndarray) -> list[list[int]]:
        savings = np.arange(1, len(group) + 1) * (sizes[group[-1]] - sizes[group])
        cut = int(np.argmax(savings)) + 1
        if savings[cut - 1] < worthwhile:
            return [sorted(group.tolist())]
        return divide(group[:cut]) + divide(group[cut:])

    return divide(np.argsort(sizes, kind="stable"))
