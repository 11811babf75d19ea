"""A model that the fit starts from: the user's `init`, or what an estimator has learnt.

Such a model serves *whole* if it has amounts and profiles for these very slices. If it is of other
slices, only its *shared* factors B and C serve, and each slice's own parts are found by regression.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend import place
from .._inputs.init import HostModel, with_virtual_rows
from .._solver.problem import Problem
from .._solver.state import Factors
from .reductions import Scales


class Learnt(NamedTuple):
    """An earlier fit, whose B and C are kept for new slices."""

    model: HostModel
    """If it has projections, it is also a start for the new slices as it stands."""
    ridge: np.ndarray | None
    """The strengths that take the place of the scale rule's ball on mode 0."""
    balls: dict[int, tuple[int, ...]]
    """The scale rule's other balls that still matter, as in `Applied.added_balls`."""
    members: Sequence[int | None] = ()
    """For each new slice, the number of the training slice that it is, if any."""
    of_coupling: Any = None
    """Whatever else the model of mode 1 has learnt."""


class Given(NamedTuple):
    """The given model in the solver's terms. All are None if `init` is a word, as "auto" is."""

    whole: Factors | None
    """The model itself, if it describes these slices."""
    shared: Factors | None
    """Its B and C with arbitrary amounts and projections, if the slices are to be fitted afresh."""
    learnt: Learnt | None
    """The training fit, if the slices are new."""

    @property
    def has_model(self) -> bool:
        return self.whole is not None or self.shared is not None

    @classmethod
    def of(
        cls,
        problem: Problem,
        scales: Scales,
        whole: HostModel | None,
        shared: HostModel | None,
        learnt: Learnt | None,
    ) -> Given:
        layout, like = problem.data.layout, problem.like

        def placed(model: HostModel) -> Factors:
            amounts, blueprint, loadings = scales.reduce(problem, model).factors
            evolving = [with_virtual_rows(matrix) @ blueprint for matrix in model.projections]
            return Factors(
                amounts=place(amounts.T[None, None], like, slice_axis=3),
                evolving=layout.pack(evolving, like),
                loadings=place(loadings.T[None, None], like),
                blueprint=place(blueprint.T[None, None], like),
            )

        if shared is not None:
            # Every slice gets the model's typical amounts, which only have to set the scale.
            amounts = shared.factors[0]
            signs = np.where(amounts.sum(axis=0) < 0, -1, 1)
            typical = np.tile(
                signs * np.sqrt(np.mean(amounts**2, axis=0)), (len(layout.lengths), 1)
            )
            shared = shared._replace(
                factors=[typical, *shared.factors[1:]],
                projections=[np.eye(length, problem.rank) for length in layout.lengths],
            )
        return cls(whole and placed(whole), shared and placed(shared), learnt)
