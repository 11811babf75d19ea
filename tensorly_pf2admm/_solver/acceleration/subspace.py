"""The problem within the spans of the present ``B_i`` and C, where it is tiny.

Each split is seen through its Moreau envelope, the augmented Lagrangian with the split's copy
at its best. That needs only the prox, so it serves every constraint.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays import rowwise
from ..._arrays.factorisations import qr
from ..._arrays.layout import Stack
from ..._arrays.linalg import cross, eps, squared_norms, tiny
from ..._backend import Tensor, as_float, compiled, compiled_hot, positions, repeat
from ..._slices import Product
from ..aoadmm.projection import explicit_projections
from ..aoadmm.rho import step_sizes
from ..aoadmm.updates import product_of
from ..problem import Mode, Problem, Projection
from ..state import Factor, Model


class Spans(NamedTuple):
    """Orthonormal columns for modes 1 and 2."""

    evolving: Stack
    loadings: Stack


class Coordinates(NamedTuple):
    """A model within the spans. `weights` is ``(slices, rank, 1)``, in bucket order."""

    weights: Tensor
    evolving: Tensor
    loadings: Tensor
    blueprint: Tensor


@compiled
def restricted(problem: Problem, model: Model) -> tuple[Spans, tuple[Tensor, ...]]:
    """The model's spans, the data within them, its weight, and A, B and C there."""
    layout, value = problem.data.layout, model.factors[1].value
    projections, (basis, loadings) = explicit_projections(model), qr(model.columns(2))
    data = problem.data.completed(product_of(problem, model))
    weights = layout.spread(model.columns(0))
    slices = projections.per_matrix(cross, data.times(basis))
    if layout.has_virtual_rows:
        filling = (value - layout.real_rows(value)).scaled(weights)
        slices = slices + tl.matmul(projections.per_matrix(cross, filling), loadings)
    weight = 0 * data.squared_norm + data.unit_weight
    return Spans(projections, Stack((basis,))), (slices, weight, weights, model.blueprint, loadings)


@compiled_hot
def loss_near(problem: Problem, spans: Spans, at: Coordinates) -> tuple[Tensor, Tensor]:
    """The loss at these coordinates, and half its gradient there as slices within the spans."""
    _, evolving, loadings = _values(problem, spans, at)
    data, basis = problem.data, spans.loadings.blocks[0]
    product = Product(data.layout.real_rows(evolving).scaled(at.weights), loadings.blocks[0])
    grams, rhs = data.row_terms(product, basis)
    gradient = data.layout.real_rows(grams.map(rowwise.applied, product.scores) - rhs)
    return tl.sum(data.misfits(product)[1]), spans.evolving.per_matrix(cross, gradient)


def _values(problem: Problem, spans: Spans, at: Coordinates) -> tuple[Stack, Stack, Stack]:
    weights = Stack((problem.data.layout.collect(at.weights),))
    return weights, spans.evolving.mixed(at.evolving), spans.loadings.mixed(at.loadings)


class _Envelope:
    """What one mode's constraints add to the objective, near `value`."""

    def __init__(self, mode: Mode, factor: Factor, value: Stack) -> None:
        self.mode, self.rho = mode, factor.rho
        self.height: Tensor = 0 * tl.sum(factor.rho)
        self.gradient = value.map(tl.zeros_like)
        self.splits: list[tuple[Projection, Stack, Stack]] = []
        self.sizes = tl.sqrt(value.per_matrix(squared_norms)) + tiny(self.height) ** 0.5
        if mode.fixed:
            return
        if mode.ridge is not None:
            self.height = tl.sum(mode.ridge_penalties(value))
            self.gradient += mode.layout.real_rows(value).scaled(2 * mode.ridge[None])
        for term, hint, dual in zip(mode.terms, factor.copies, factor.duals, strict=True):
            point = value + dual
            prox = term.operator(step_sizes(mode, factor.rho), lambda p=point: p, hint)  # type: ignore[misc]
            copy = prox(point, hint)[0]
            excess = point - copy
            self.height = self.height + tl.sum(self.rho * excess.per_matrix(squared_norms)) / 2
            if not term.traits.hard:
                self.height = self.height + tl.sum(term.penalties(copy))
            self.gradient += excess.scaled(self.rho)
            self.splits.append((prox, point, copy))

    def hessian_times(self, direction: Stack) -> Stack:
        """By finite differences of each prox, for a direction of about unit norm."""
        result = direction.map(tl.zeros_like)
        if self.mode.ridge is not None:
            result += direction.scaled(2 * self.mode.ridge[None])
        lengths = self.sizes * eps(self.sizes) ** (1 / 3)
        for prox, point, copy in self.splits:
            moved = prox(point + direction.scaled(lengths), copy)[0] - copy
            result += (direction - moved.scaled(1 / lengths)).scaled(self.rho)
        return result

    def within(self, basis: Stack) -> tuple[Tensor, Tensor]:
        """The gradient, and each column's Hessian, in the coordinates of `basis`."""
        gradient = self.gradient.per_matrix(cross, basis)
        hessian = tl.stack([tl.zeros_like(gradient)] * gradient.shape[-1], axis=-1)
        if not (self.splits or self.mode.ridge is not None):
            return gradient, hessian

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

    They are the gradient and Hessians of mode 1 and of mode 2. For mode 0, which has no small
    span, they are the gradient, and the Hessian times ones and times the column itself.
    """
    values = _values(problem, spans, at)
    first, second, third = map(_Envelope, problem.modes, model.factors, values)
    ones = values[0].map(lambda block: tl.zeros_like(block) + 1)
    images = map(first.hessian_times, (ones, values[0].scaled(1 / first.sizes)))
    of_weights = [problem.data.layout.spread(s.blocks[0]) for s in (first.gradient, *images)]
    derivatives = (*of_weights, *second.within(spans.evolving), *third.within(spans.loadings))
    return first.height + second.height + third.height, derivatives


@compiled
def moved_to(problem: Problem, model: Model, spans: Spans, at: Coordinates) -> Model:
    """The model at these coordinates, with each copy at its best and the duals as they were."""
    for index, value in enumerate(_values(problem, spans, at)):
        mode, factor = problem.modes[index], model.factors[index]
        if mode.fixed:
            continue
        copies = tuple(copy for *_, copy in _Envelope(mode, factor, value).splits)
        value = copies[0] if mode.value_is_copy else value
        model = model.with_factor(index, factor._replace(value=value, copies=copies))
    return model._replace(blueprint=at.blueprint)
