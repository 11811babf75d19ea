"""Where a shape fit starts: at Gaussian shapes, placed where an earlier model has its peaks.

The earlier model is usually the exact PARAFAC2 fit. Each of its components gets a centre, a width
and a height in each slice, from the top of its *scores* ``a_ir b_ir``. The medians over the slices
are the component's *usual peak*. A peak that is weak or far off then starts at its usual place.
"""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import absolute_sums, diagonal, run_max, squared_norms, tiny, total
from .._backend import Tensor, column_dot, compiled, positive_part, sum_over, to_host
from .._solver.problem import Problem
from .._solver.state import Factors
from .equations import Freedom
from .model import N_KNOTS, Clock, Placements, Shapes, mean_norms

_WEAK = 0.15
"""Under this share of a component's usual height, a slice's peak may be another compound's."""
_MOST_STRAY = 1.0
"""A peak starts within so many widths of where its slice's other peaks say that it should be."""
_MOST_STRETCH = 1.0
"""A slice's peaks start with a common log stretch of at most this, so within a factor of 2.7."""
_MOST_OWN_STRETCH = 0.3
"""One peak's log stretch starts within this of the common one, as its own width is rough."""
_FOOT = 0.3
"""A peak is measured above this share of its height, so that tails and noise do not move it."""
_GAUSSIAN = 2.4
"""``exp(−2.4 (u / width)²)`` is a Gaussian that has about this width as `_moments` measures it."""
_TIE = 1e-3
"""Free scores are tied to the model's by this share of their curvature, in case C is singular."""
_SAME = 1e-4
"""Profiles are the same but for scale if their squared cosine is this near to 1."""


def located_peaks(
    problem: Problem, factors: Factors, clock: Clock, is_bent: bool
) -> tuple[np.ndarray, ...]:
    """The centre, the width and the signed height of each peak, each as ``(slices, rank)``.

    `is_bent` says that the factors are those of exact PARAFAC2, which bends its profiles where
    peaks shift apart. The peaks are then read off the scores that the data itself has under the
    model's C. A given model that is not exact PARAFAC2 has its peaks read off its own profiles.
    A caller can thus say where each peak starts, even if the spectra are too alike for the data's
    scores to tell the peaks apart. `chromatography/` relies on that.
    """
    scores = (free_scores if is_bent else _own_scores)(problem, factors)
    moments = to_host(_moments(problem, scores, clock.times)).astype(float)[:, 0]
    centres, rows, heights = np.moveaxis(np.nan_to_num(moments), -1, 0)
    # The widths come in rows, and a slice's rows may be further apart than one step of the clock.
    lengths = np.concatenate([bucket.lengths for bucket in problem.data.layout.buckets])
    steps = np.maximum(clock.spans, 1) / np.maximum(lengths - 1, 1)
    return centres, np.maximum(rows, 1) * steps[:, None], heights


def gaussians_at(
    peaks: tuple[np.ndarray, ...], factors: Factors, clock: Clock, freedom: Freedom
) -> tuple[Shapes, Placements, np.ndarray]:
    """The first shapes, at the scale of the factors' profiles, and their placements.

    The third result is each component's usual centre, width and height, ``(3, rank)``.
    """
    usual = _usual_peaks(*peaks)
    placements = first_placements(peaks, usual)

    # The knots span the times of all slices.
    _, widths, heights = usual
    ends = np.array([-placements.centres, clock.spans[:, None] - placements.centres])
    warped = np.arcsinh(ends * np.exp(-placements.log_stretches) / widths)
    first, last = warped[0].min(axis=0), warped[1].max(axis=0)
    spacings = (last - first) / (N_KNOTS - 3)
    knots = (first - spacings)[:, None] + spacings[:, None] * np.arange(N_KNOTS)
    shapes = Shapes(np.exp(-_GAUSSIAN * np.sinh(knots) ** 2), widths, first - spacings, spacings)
    wanted, found = mean_norms(factors.evolving), mean_norms(clock.profiles(shapes, placements))
    signs = np.where((heights < 0) & ~freedom.non_negative & ~freedom.unimodal, -1, 1)
    scales = signs * np.where(wanted > 0, wanted / found, 1)
    return shapes._replace(coefficients=shapes.coefficients * scales[:, None]), placements, usual


def scaled_to(given: Stack, shapes: Shapes, placements: Placements, clock: Clock) -> Shapes | None:
    """The shapes at the scale of the given profiles, or None if they do not describe those."""
    made = clock.profiles(shapes, placements)
    overlaps, squares, wanted = to_host(_overlaps(clock.layout, given, made)).reshape(3, -1)
    if not np.all((overlaps**2 > (1 - _SAME) * squares * wanted) | (wanted == 0)):
        return None
    scales = overlaps / np.where(squares > 0, squares, 1)
    return shapes._replace(coefficients=shapes.coefficients * scales[:, None])


@compiled
def _overlaps(layout: Layout, given: Stack, made: Stack) -> Tensor:
    given = layout.real_rows(given)
    pairs = (given, made), (made, made), (given, given)
    return tl.stack([total(first.per_matrix(column_dot, second)) for first, second in pairs])


@compiled
def _own_scores(problem: Problem, factors: Factors) -> Stack:
    return factors.product(problem.data.layout).scores


@compiled
def free_scores(problem: Problem, factors: Factors) -> Stack:
    """The scores that fit the data best under the model's C, with no constraint."""
    layout, product = problem.data.layout, factors.product(problem.data.layout)
    equations = problem.data.near(product).score_equations(product)
    curvature = diagonal(equations.curvatures(layout).typical)
    return equations.pulled(_TIE * curvature + tiny(curvature), product.scores).solved()


@compiled
def _moments(problem: Problem, scores: Stack, times: Stack) -> Tensor:
    """Each peak's centre, its width in rows, and its height, ``(slices, 1, rank, 3)``."""
    scores = problem.data.layout.real_rows(scores)
    # A peak points the way of its third moment. Non-negative amounts give all slices one sign.
    skews = scores.per_matrix(lambda block: sum_over(block * block * block, (3,)))
    skews = total(skews) + 0 * skews if problem.modes[0].is_non_negative else skews
    signs = tl.where(skews < 0, -1.0, tl.zeros_like(skews) + 1)

    def of_bucket(block: Tensor, at: Tensor) -> Tensor:
        heights = tl.max(block, axis=-1)[..., None]
        top = positive_part(block / (tl.abs(heights) + tiny(run_max(heights))) - _FOOT)
        centres = column_dot(top * top, at) / (squared_norms(top) + tiny(top))
        widths = absolute_sums(top) ** 2 / (squared_norms(top) + tiny(top))
        return tl.concatenate([centres, widths, positive_part(heights)], axis=-1)

    moments = scores.scaled(signs).per_matrix(of_bucket, times)
    return tl.concatenate([moments[..., :2], moments[..., 2:] * signs], axis=-1)


def _usual_peaks(centres: np.ndarray, widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Each component's usual centre, width and height, apart from its slices' common shifts."""
    sizes = np.abs(heights)
    usual_widths = _weighted_medians(widths, sizes)
    usual_centres = _weighted_medians(centres, sizes)
    offsets = slice_medians(centres - usual_centres, sizes, usual_widths)
    usual_centres = _weighted_medians(centres - offsets, sizes)
    return np.array([usual_centres, usual_widths, _weighted_medians(heights, sizes)])


def first_placements(peaks: tuple[np.ndarray, ...], usual: np.ndarray) -> Placements:
    """Each peak where it was found, unless it is weak or far from where the slice's others put it.

    A compound that is absent would otherwise start on its neighbour's peak, and stay there.
    """
    (centres, widths, heights), (usual_centres, usual_widths, usual_heights) = peaks, usual
    sizes = np.abs(heights)
    is_clear = sizes > _WEAK * np.minimum(np.abs(usual_heights), sizes.max(axis=1, keepdims=True))
    logs = np.log(widths / usual_widths)
    stretches = np.clip(slice_medians(logs, sizes, usual_widths), -_MOST_STRETCH, _MOST_STRETCH)
    expected = usual_centres + slice_medians(centres - usual_centres, sizes, usual_widths)
    reach = _MOST_STRAY * usual_widths * np.exp(stretches)
    return Placements(
        np.where(is_clear, np.clip(centres, expected - reach, expected + reach), expected),
        np.where(
            is_clear,
            stretches + np.clip(logs - stretches, -_MOST_OWN_STRETCH, _MOST_OWN_STRETCH),
            stretches,
        ),
    )


def slice_medians(values: np.ndarray, sizes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The median over each slice's peaks. A broad one, such as a baseline, counts for little."""
    return _weighted_medians(values.T, (sizes / widths**2).T)[:, None]


def _weighted_medians(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted median of each column."""
    order = np.argsort(values, axis=0)
    sums = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    middle = np.argmax(sums >= sums[-1] / 2, axis=0)
    return np.take_along_axis(values, order, axis=0)[middle, np.arange(values.shape[1])]
