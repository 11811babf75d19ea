"""The best place for the peak of a unimodal fit, for many columns at once.

It takes the isotonic fit of every prefix and every suffix. A prefix's fit is the slope of
the lower convex hull of the cumulative sums, and is known from the vertex that precedes the
prefix's last point. Hulls are merged pairwise, as in a merge sort, and in each merge every
point of the right half finds its tangent to the left hull by bisection: O(n log² n).
"""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from ..._arrays.linalg import shifted, zero_padded
from ..._backend import Tensor, as_float, kernel, positions, positive_part, repeat, take


class _Hulls(NamedTuple):
    """Entry j stands for the step from the point (j, before) to the point (j + 1, after)."""

    before: Tensor
    after: Tensor
    slope: Tensor
    intercept: Tensor
    """With `slope`, the line of the hull's edge under this step."""
    steepest: Tensor
    predecessor: Tensor
    """The steepest chord so far that ends with this step, and where it starts."""


def best_peak(columns: Tensor, lengths: Tensor, non_negative: bool) -> Tensor:
    """The row at which each column's best unimodal fit peaks, with the last axis kept."""
    if fast := kernel("best_peak", columns):
        return fast(columns, lengths, non_negative)
    index = positions(columns)
    real = index < lengths
    if not non_negative:
        mean = tl.sum(columns, axis=-1)[..., None] / as_float(lengths, columns)
        columns = tl.where(real, columns - mean, 0.0)
    mirror = tl.where(tl.zeros_like(columns) == 0, tl.where(real, lengths - 1 - index, index), 0)
    gains = _prefix_gains(tl.stack([columns, take(columns, mirror)]), non_negative)
    total = shifted(gains[0]) + take(gains[1], mirror)
    # The best peak is a local maximum. Asking for that settles ties that rounding cannot.
    above_previous = (index == 0) | (columns >= shifted(columns))
    above_next = (index == lengths - 1) | (columns >= shifted(columns, -1))
    candidates = real & above_previous & above_next
    return tl.argmax(tl.where(candidates, total, -1.0), axis=-1)[..., None]


def _prefix_gains(values: Tensor, non_negative: bool) -> Tensor:
    """The squared norm of each prefix's isotonic fit: the larger, the smaller its error."""
    length = values.shape[-1]
    levels = (length - 1).bit_length()
    sums = tl.cumsum(values, axis=-1)
    index = tl.where(tl.zeros_like(values) == 0, positions(values), 0)
    intercept = sums - values * as_float(index + 1, values)
    hulls = _Hulls(shifted(sums), sums, values, intercept, values, index)
    for level in range(levels):
        hulls = _merge_pairs(hulls, level)
    mean, start = hulls.steepest[..., :length], hulls.predecessor[..., :length]
    mean = positive_part(mean) if non_negative else mean

    def double_reach(chain: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        gains, link = chain
        return gains + take(gains, link), take(link, link)

    # Position 0 becomes the empty prefix, at which every chain of predecessors ends.
    gains = mean * mean * as_float(index + 1 - start, values)
    chain = (zero_padded(gains, 1, 0), zero_padded(start, 1, 0))
    return repeat(levels, double_reach, chain)[0][..., 1:]


def _merge_pairs(hulls: _Hulls, level: int) -> _Hulls:
    half = 2**level
    shape = tuple(hulls.after.shape[:-1])
    missing = -hulls.after.shape[-1] % (2 * half)
    pairs = [tl.reshape(zero_padded(part, 0, missing), (*shape, -1, 2, half)) for part in hulls]
    left = _Hulls(*[part[..., 0, :] * 1 for part in pairs])
    right = _Hulls(*[part[..., 1, :] for part in pairs])
    first = 2 * half * positions(left.after[..., 0])[:, None]
    end = as_float(first + half + 1 + positions(left.after), left.after)

    def bisect(search: tuple[Tensor, int]) -> tuple[Tensor, int]:
        vertex, stride = search
        edge = vertex + (stride - 1)
        above = right.after > take(left.intercept, edge) + take(left.slope, edge) * end
        return tl.where(above, vertex + stride, vertex), stride // 2

    vertex = repeat(level, bisect, (tl.zeros_like(left.predecessor), half // 2))[0]
    tangent = (right.after - take(left.before, vertex)) / (end - as_float(first + vertex, end))
    right = right._replace(
        steepest=tl.maximum(tangent, right.steepest),
        predecessor=tl.where(tangent > right.steepest, first + vertex, right.predecessor),
    )

    from_middle = (right.after - right.before[..., :1]) / (end - as_float(first + half, end))
    bridge = -tl.max(-tl.maximum(tangent, from_middle), axis=-1)[..., None]
    intercept = -tl.max(bridge * end - right.after, axis=-1)[..., None]
    left = left._replace(
        slope=tl.minimum(left.slope, bridge),
        intercept=tl.where(left.slope >= bridge, intercept, left.intercept),
    )
    right = right._replace(
        slope=tl.maximum(right.slope, bridge),
        intercept=tl.where(right.slope <= bridge, intercept, right.intercept),
    )
    joined = (tl.stack(list(pair), axis=-2) for pair in zip(left, right, strict=True))
    return _Hulls(*[tl.reshape(part, (*shape, -1)) for part in joined])
