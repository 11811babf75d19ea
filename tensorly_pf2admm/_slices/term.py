"""What the rest of the package may ask of the data, with the answers of plain least squares.

For ``Σ ‖X_i − S_i Cᵀ‖²``, the normal equations of the scores are ``S_i (Cᵀ C) = X_i C``, and
those of the loadings are ``C (Σ S_iᵀ S_i) = Σ X_iᵀ S_i``. So a sweep needs only those two
products with the data, which the storage computes.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import cross, eps, run_sum, squared_norms, total
from .._backend import COUNTS, Tensor, branch, column_dot, gram, tree
from .equations import Equations, SharedEquations
from .storage import Product, Storage

_DATA_ROUNDING = 8
"""An error that comes from inner products is uncertain by this many eps times the data's energy."""
_COMPONENT_ROUNDING = 2
"""It is also uncertain by this many eps times the sum of the components' energies. That is about
five standard deviations of the change that rounding makes from one step to the next."""


@tree
@dataclasses.dataclass(frozen=True)
class DataTerm:
    """The squared error of complete slices. Subclasses add weights, missing entries and losses.

    Norms are weighted, and a missing entry has no weight. Results have an axis of runs.
    """

    storage: Any
    squared_norm: Tensor
    n_rows: int = dataclasses.field(metadata=COUNTS)
    """The number of rows of all the caller's slices together, even if fewer are stored."""

    @property
    def layout(self) -> Layout:
        return self.storage.layout

    @property
    def n_columns(self) -> int:
        return self.storage.n_columns

    @property
    def energy(self) -> Tensor:
        """The data's size in the units of the loss: its squared norm under the loss's weights."""
        return self.squared_norm

    @property
    def unit_weight(self) -> Tensor | float:
        """A typical entry's weight: a small change d of the model costs about this times ‖d‖²."""
        return 1.0

    @property
    def has_shared_equations(self) -> bool:
        """Whether `score_equations` gives one Gram matrix for all the rows of a slice."""
        return True

    @property
    def entry_passes(self) -> int:
        """How many entries a step visits one by one for each run, besides its two products."""
        return 0

    # A sweep asks for these.

    def near(self, model: Product) -> DataTerm:
        """The data term that one sweep from this model minimises."""
        return self

    def score_equations(self, model: Product, against: Tensor = None) -> Equations:
        """The loss near the model, as normal equations for the scores.

        They are ``Cᵀ W C`` and ``X W C`` for the entries' weights W. If other loadings are given
        as `against`, they replace the first C of the Gram matrices and that of the right sides.
        The equations' residual is then the weighted residual of the data, times those loadings.
        """
        equations = self._score_equations(model, against)
        return equations.without_padding(self.layout, lambda: model.scores)

    def _score_equations(self, model: Product, against: Tensor) -> Equations:
        left = model.loadings if against is None else against
        return SharedEquations(cross(left, model.loadings), self.storage.times(left))

    def loading_equations(self, model: Product, against: Stack | None = None) -> Equations:
        """The loss near the model, as normal equations for the loadings. `against` is as above."""
        scores = self.layout.real_rows(model.scores)
        grams = scores.per_matrix(gram) if against is None else against.per_matrix(cross, scores)
        rhs = self.storage.transposed_times(scores if against is None else against)
        return SharedEquations(total(grams), Stack((rhs,)))

    def misfits_after(
        self, model: Product, last: Equations, needs_residuals: Any
    ) -> tuple[Tensor, Tensor]:
        """Each run's squared error and loss, after a sweep that ended with the equations `last`.

        Those equations give the error for free, but as a difference of large sums. Near an exact
        fit, the flag `needs_residuals` asks for a pass over the data instead.
        """
        return branch(
            self.storage.forms_residuals and needs_residuals > 0,
            lambda: self.total_misfits(model),
            lambda: (tl.abs(self.squared_norm - self._explained(model, last)),) * 2,
        )

    def _explained(self, model: Product, last: Equations) -> Tensor:
        """``2 <X, model> − ‖model‖²``, which needs no further pass over the data."""
        fitted = last.times(Stack((model.loadings,))).blocks[0]
        return run_sum(column_dot(model.loadings, 2 * last.rhs.blocks[0] - fitted))

    def resolution(self, objective: Tensor, model: Callable[[], Product]) -> Tensor:
        """The smallest change of the objective that is more than rounding, near ``model()``."""
        energy = self.energy
        if not self.storage.forms_residuals:
            # The error is then ‖X‖² - 2 <X, model> + ‖model‖², and the last two are summed
            # component by component. Components that cancel each other are far larger than the
            # data, and so is their rounding.
            near = model()
            sizes = total(near.scores.per_matrix(squared_norms)) * squared_norms(near.loadings)
            of_components = _COMPONENT_ROUNDING * self.unit_weight * run_sum(sizes)
            return eps(energy) * tl.maximum(of_components, _DATA_ROUNDING * energy + 0 * objective)
        # The sum has a rounding error of its own, and that of the residuals mostly cancels.
        return eps(energy) * (2 * objective + 0.1 * tl.sqrt(energy) * tl.sqrt(objective))

    # The corrections and the search ask for these.

    def misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        """The squared error and the loss of each slice, ``(slices, runs, 1, 1)``."""
        errors = self.storage.squared_errors(self.layout.real_rows(model.scores), model.loadings)
        return errors, errors

    def total_misfits(self, model: Product) -> tuple[Tensor, Tensor]:
        """The `misfits` summed over the slices, ``(1, runs, 1, 1)``."""
        squared_errors, losses = self.misfits(model)
        return total(squared_errors), total(losses)

    def admissible(self, model: Product) -> Product:
        """The model, without any violation of its constraints that the loss would reward.

        The loss of a run that is not yet feasible proves something only after this.
        """
        return model

    def residual_times(self, model: Product, columns: Tensor) -> Stack:
        """The weighted residual, which is minus half the loss's gradient, times these loadings."""
        equations = self.near(model).score_equations(model, columns)
        return self.layout.real_rows(equations.rhs - equations.times(model.scores))

    def mean_weight(self, model: Product) -> Tensor | None:
        """The loss's mean curvature at the model, or None if that is exactly 1 for every entry."""
        return None

    def best_scores(self, loadings: Tensor, ridge: Tensor) -> Stack:
        """The regression of each row on these loadings, with a ridge for each component."""
        equations = SharedEquations(gram(loadings), self.storage.times(loadings))
        return equations.pulled(ridge, None).solved()

    def with_storage(self, storage: Storage) -> DataTerm:
        return dataclasses.replace(self, storage=storage)

    @property
    def compressible_width(self) -> int | None:
        """The number of rows to which QR can shorten a slice with the same loss, or None."""
        return self.storage.row_width

    @property
    def loss_parameter(self) -> Tensor:
        """Huber's threshold or Poisson's background, in the solver's units."""
        raise NotImplementedError

    def with_threshold_for(self, model: Product) -> tuple[DataTerm, float, float]:
        """Renew Huber's threshold from the model's residuals.

        Return the new data term, the new threshold and the old one.
        """
        raise NotImplementedError

    # The report asks for these.

    def row_counts(self) -> list[np.ndarray]:
        """For each slice, its rows' numbers of observed entries. Empty if none can be missing."""
        return []

    def seen_shares(self, model: Product) -> Tensor:
        """The share of each component's squared norm that lies in observed entries."""
        return 0 * model.loadings[..., :1] + 1

    def share_of_gaps_at_the_top(self, model: Product) -> Tensor:
        """The share of the missing entries where the model is near or above the data's top."""
        return 0 * self.squared_norm
