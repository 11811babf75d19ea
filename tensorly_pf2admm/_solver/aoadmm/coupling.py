"""The penalty that takes the place of the PARAFAC2 constraint, if the coupling is finite.

It is ``Σ_i Σ_r w_ir ‖b_ir − y_ir‖²``, where ``Y_i = P_i B`` is a point of the PARAFAC2 set and
``w_ir = λ (a_ir ‖c_r‖)²``. For mode 1, eliminating ``B_i`` leaves a projection for ``Y_i`` as under
the constraint. For modes 0 and 2, the penalty is a ridge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorly as tl

from ..._arrays.factorisations import eigh
from ..._arrays.layout import Stack
from ..._arrays.linalg import (
    cross,
    diagonal,
    eps,
    eye,
    inverse,
    outer,
    run_max,
    run_sum,
    squared_norms,
    tiny,
    total,
)
from ..._backend import Tensor, at_least, gram, identity
from ..problem import Problem
from ..state import Model
from .projection import Blueprint, project

Update = Callable[[Stack, Blueprint], tuple[Stack, Blueprint]]
"""From a point or a right side, and the last blueprint, the new ``B_i`` and blueprint."""


def pulls_of(problem: Problem, model: Model, coupling: Tensor) -> Tensor:
    """The weights ``w_ir``, ``(slices, runs, rank, 1)``.

    They are kept above zero, so that a component that has vanished still has a column of B.
    """
    amounts = problem.data.layout.spread(model.columns(0))
    sizes = amounts * amounts * squared_norms(model.columns(2))
    least = eps(sizes) ** 2 * run_max(sizes) + tiny(sizes) ** 0.5
    return coupling * problem.data.unit_weight * (sizes + least)


def penalty(problem: Problem, model: Model, coupling: Tensor, distances: Tensor) -> Tensor:
    """The penalty, for the squared distances of the columns of each ``B_i`` from ``Y_i``."""
    return run_sum(pulls_of(problem, model, coupling) * distances)


def mean_blueprint(evolving: Stack) -> tuple[Tensor, Tensor]:
    """The columns of a B whose cross product is the mean of the ``B_i``'s, and their inverse."""
    grams = evolving.per_matrix(gram)
    mean = total(grams) / grams.shape[0]
    norms = tl.sqrt(tl.where(diagonal(mean) > tiny(mean), diagonal(mean), 1.0))
    values, vectors = eigh(mean / outer(norms))
    roots = tl.sqrt(at_least(values, eps(values)))[..., None, :]
    return norms * cross(vectors * roots, vectors), cross(vectors / roots, vectors / norms)


class Pull(NamedTuple):
    """The penalty in mode 1's update: the weights ``W_i = diag(w_ir)``, and how to project."""

    weights: Tensor
    holds_blueprint: bool
    is_ill_conditioned: Any

    def _projected(
        self, points: Stack, metrics: Tensor, last: Blueprint
    ) -> tuple[Stack, Blueprint]:
        """One pass of Algorithm 1 towards the ``Y_i = P_i B`` that minimise a quadratic.

        The quadratic is ``Σ <Y_i, metrics_i Y_i> − 2 <Y_i, points_i>``.
        """
        resolvent = None if self.holds_blueprint else inverse(total(metrics))
        return project(points, 1.0, last.columns, resolvent, self.is_ill_conditioned)

    def nearest(self, value: Stack, last: Blueprint) -> Blueprint:
        """The blueprint, and the distances, for ``B_i`` that stay as they are."""
        metrics = eye(last.columns) * self.weights
        anchor, blueprint = self._projected(value.scaled(self.weights), metrics, last)
        return blueprint._replace(distances=(value - anchor).per_matrix(squared_norms))

    def solver(self, grams: Tensor) -> Update:
        """A function of t that minimises ``<B_i, G_i B_i> − 2 <B_i, t_i>`` plus the penalty.

        With ``H = G + W``, the best ``B_i`` is ``Y_i + H⁻¹ (t_i − G Y_i)``. That leaves
        ``<Y_i, W H⁻¹ G Y_i> − 2 <Y_i, W H⁻¹ t_i>`` to be minimised over the PARAFAC2 set. Neither
        form loses digits when W is huge. In the code, Y is the `anchor`.
        """
        resolvent = inverse(grams + eye(grams) * self.weights)
        shares = self.weights * resolvent
        metrics = shares @ grams

        def solve(target: Stack, last: Blueprint) -> tuple[Stack, Blueprint]:
            anchor, blueprint = self._projected(target.mixed(shares), metrics, last)
            departure = (target - anchor.mixed(grams)).mixed(resolvent)
            distances = departure.per_matrix(squared_norms)
            return anchor + departure, blueprint._replace(distances=distances)

        return solve

    def prox(self, half_rho: Tensor) -> Update:
        """The penalty's prox, which is a weighted mean of a point and its projection."""
        solve = self.solver(identity(half_rho.shape[2], half_rho) * half_rho)
        return lambda point, last: solve(point.scaled(half_rho), last)
