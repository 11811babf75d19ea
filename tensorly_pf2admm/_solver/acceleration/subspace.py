"""The problem within the spans of the present ``B_i`` and C, where it is tiny.

Let ``P_i`` and Q be orthonormal bases of those spans. A model within them is described by
``rank x rank`` *coordinates*, and each slice matters only as ``P_iᵀ X_i Q``. This file goes from
the model to coordinates and back, on the device, and computes what the constraints add there.

Each split is seen through its Moreau *envelope*, the augmented Lagrangian with Z at its best:

    e(F) = min over Z of g(Z) + ρ/2 ‖F + μ − Z‖².

Its gradient is ``ρ (F + μ − prox(F + μ))``, and its Hessian comes from finite differences of that.
Both need only the prox, so they serve every constraint.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays import rowwise
from ..._arrays.factorisations import qr
from ..._arrays.layout import Stack
from ..._arrays.linalg import cross, eps, run_sum, squared_norms, tiny
from ..._backend import Tensor, as_float, compiled, compiled_hot, positions, positive_part, repeat
from ..._slices import Product
from ..aoadmm.projection import explicit_projections
from ..aoadmm.rho import step_sizes
from ..problem import Mode, Problem, Projection
from ..state import Model, Variables


class Spans(NamedTuple):
    """The bases ``P_i`` and Q, as columns in the shapes of the ``B_i`` and of C."""

    evolving: Stack
    loadings: Stack


class Coordinates(NamedTuple):
    """A model within the spans. Its slices are in the order of the buckets."""

    amounts: Tensor
    """``(slices, runs, rank, 1)``."""
    evolving: Tensor
    """``P_iᵀ B_i`` as columns, ``(slices, runs, rank, rank)``."""
    loadings: Tensor
    """``Qᵀ C`` as columns, ``(1, runs, rank, rank)``, like B."""
    blueprint: Tensor


@compiled
def restricted(problem: Problem, model: Model) -> tuple[Spans, Tensor | None, tuple[Tensor, ...]]:
    """The model's spans, the loss's mean weight, and the model within the spans.

    The last result holds the weighted residuals ``P_iᵀ R_i Q``, the amounts, B, and ``Qᵀ C``.
    """
    projections, (basis, loadings) = explicit_projections(model), qr(model.columns(2))
    product = problem.product(model)._replace(profiles=projections.mixed(model.blueprint))
    residuals = projections.per_matrix(cross, problem.data.residual_times(product, basis))
    parts = residuals, product.amounts, model.blueprint, loadings
    return Spans(projections, Stack((basis,))), problem.data.mean_weight(product), parts


@compiled_hot
def loss_near(problem: Problem, spans: Spans, at: Coordinates) -> tuple[Tensor, Tensor]:
    """The loss at these coordinates, and the weighted residual there within the spans."""
    _, evolving, loadings = _values(problem, spans, at)
    product = Product(evolving.scaled(at.amounts), loadings.blocks[0])
    residuals = problem.data.residual_times(product, spans.loadings.blocks[0])
    return problem.data.total_misfits(product)[1], spans.evolving.per_matrix(cross, residuals)


def _values(problem: Problem, spans: Spans, at: Coordinates) -> tuple[Stack, Stack, Stack]:
    """The factors of modes 0, 1 and 2 at these coordinates, at their full size."""
    amounts = Stack((problem.data.layout.collect(at.amounts),))
    return amounts, spans.evolving.mixed(at.evolving), spans.loadings.mixed(at.loadings)


class Envelope:
    """What one mode's constraints add to the objective, near `value`.

    Its `merit` is the sum of the splits' envelopes and the ridge, ``(1, runs, 1, 1)``, and its
    `gradient` has the shape of the value. `splits` holds each prox, its point ``F + μ``, and its
    result there.
    """

    def __init__(self, mode: Mode, variables: Variables, value: Stack) -> None:
        self.mode, self.rho = mode, variables.rho
        self.merit: Tensor = 0 * run_sum(variables.rho)
        self.gradient = value.map(tl.zeros_like)
        self.splits: list[tuple[Projection, Stack, Stack]] = []
        self.sizes = tl.sqrt(value.per_matrix(squared_norms)) + tiny(self.merit) ** 0.5
        if mode.fixed:
            return
        if mode.ridge is not None:
            self.merit = run_sum(mode.ridge_penalties(value))
            self.gradient += mode.layout.real_rows(value).scaled(2 * mode.ridge)
        for term, hint, dual in zip(
            mode.terms, variables.auxiliaries, variables.duals, strict=True
        ):
            point = value + dual
            prox = term.operator(step_sizes(mode, variables.rho), lambda p=point: p, hint)  # type: ignore[misc]
            auxiliary = prox(point, hint)[0]
            excess = point - auxiliary
            self.merit = self.merit + run_sum(self.rho * excess.per_matrix(squared_norms)) / 2
            if not term.traits.hard:
                self.merit = self.merit + run_sum(term.penalties(auxiliary))
            self.gradient += excess.scaled(self.rho)
            self.splits.append((prox, point, auxiliary))

    def hessian_times(self, direction: Stack) -> Stack:
        """The Hessian times a direction of about unit norm, by finite differences of each prox."""
        result = direction.map(tl.zeros_like)
        if self.mode.ridge is not None:
            result += direction.scaled(2 * self.mode.ridge)
        lengths = self.sizes * eps(self.sizes) ** (1 / 3)
        for prox, point, auxiliary in self.splits:
            moved = prox(point + direction.scaled(lengths), auxiliary)[0] - auxiliary
            result += (direction - moved.scaled(1 / lengths)).scaled(self.rho)
        return result

    def within(self, basis: Stack) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessians, in the coordinates of `basis`.

        They are ``(matrices, runs, rank, size)`` and ``(matrices, runs, rank, size, size)``, for a
        basis of that size. Each column has a Hessian of its own, and what ties columns together is
        left out.
        """
        gradient = self.gradient.per_matrix(cross, basis)
        hessian = tl.stack([tl.zeros_like(gradient)] * gradient.shape[-1], axis=-1)
        if not (self.splits or self.mode.ridge is not None):
            return gradient, hessian
        if self.mode.is_entrywise:
            # The Hessian is diagonal, so a single probe finds all of it.
            buckets = self.mode.layout.buckets
            masks = Stack(tuple(rows.mask(gradient)[:, None] for rows in buckets))
            level = 1 / math.sqrt(max(rows.padded_length for rows in buckets))
            direction = self.gradient.map(lambda g, mask: tl.zeros_like(g) + level * mask, masks)
            diagonal = self.hessian_times(direction).map(lambda block: positive_part(block) / level)
            sums = diagonal.per_matrix(
                lambda curvatures, block: cross(curvatures, rowwise.pairs(block, block)), basis
            )
            return gradient, tl.reshape(sums, tuple(hessian.shape))

        def probe(carry: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
            index, hessian = carry
            chosen = as_float(positions(gradient) == index, gradient)
            direction = basis.mixed(tl.zeros_like(gradient) + chosen)
            image = self.hessian_times(direction).per_matrix(cross, basis)
            return index + 1, hessian + image[..., None] * chosen

        return gradient, repeat(gradient.shape[-1], probe, (0, hessian))[1]


@compiled_hot
def envelopes(
    problem: Problem, model: Model, spans: Spans, at: Coordinates
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """What the constraints add to the objective at these coordinates, and its derivatives.

    Mode 0 has no small span, so its Hessian is only probed. The derivatives are mode 0's gradient,
    its Hessian times ones, and its Hessian times the unit column, and then the gradient and the
    Hessians of mode 1 and of mode 2.
    """
    values = _values(problem, spans, at)
    first, second, third = map(Envelope, problem.modes, model.modes, values)
    ones = values[0].map(lambda block: tl.zeros_like(block) + 1)
    images = map(first.hessian_times, (ones, values[0].scaled(1 / first.sizes)))
    of_amounts = [problem.data.layout.spread(s.blocks[0]) for s in (first.gradient, *images)]
    derivatives = (*of_amounts, *second.within(spans.evolving), *third.within(spans.loadings))
    return first.merit + second.merit + third.merit, derivatives


@compiled
def moved_to(problem: Problem, model: Model, spans: Spans, at: Coordinates) -> Model:
    """The model at these coordinates, with the best auxiliary variables and the same duals."""
    for index, value in enumerate(_values(problem, spans, at)):
        mode, variables = problem.modes[index], model.modes[index]
        if mode.fixed:
            continue
        auxiliaries = tuple(auxiliary for *_, auxiliary in Envelope(mode, variables, value).splits)
        value = auxiliaries[0] if mode.value_is_auxiliary else value
        model = model.with_mode(index, variables._replace(value=value, auxiliaries=auxiliaries))
    return model._replace(blueprint=at.blueprint)
