"""The class form of the function."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from tensorly.decomposition import Parafac2
from tensorly.parafac2_tensor import Parafac2Tensor

from ._backend import place, to_host
from ._fit.fitting import fit, fit_new_slices
from ._fit.task import make_tensor
from ._inputs.arrangement import arrange
from ._inputs.init import HostModel
from ._inputs.options import Options
from ._solver.result import ball_multipliers

# TensorLy's estimators share this mixin, which it does not export by name.
DecompositionMixin: Any = Parafac2.__base__


class Parafac2AOADMM(DecompositionMixin):
    """Constrained PARAFAC2 as an estimator, with scikit-learn's conventions.

    Parameters
    ----------
    rank, constraints, n_iter_max, tol, feasibility_tol, n_iter_inner, init, n_init, \
random_state, mask, fixed_modes, normalize_factors, verbose, callback
        As in `parafac2_aoadmm`. They are checked by `fit`.

    Attributes
    ----------
    decomposition_ : Parafac2Tensor
    errors_ : list of float
        The relative error after each iteration.
    diagnostics_ : Diagnostics

    Examples
    --------
    >>> slices, _ = simulate(1, noise=0.1, random_state=0)
    >>> estimator = Parafac2AOADMM(3, "non_negative", random_state=0).fit(slices[:15])
    >>> estimator.transform(slices[15:]).factors[0].shape
    (5, 3)
    """

    def __init__(
        self,
        rank: int,
        constraints: Any = None,
        *,
        n_iter_max: int = 2000,
        tol: float = 1e-8,
        feasibility_tol: float = 1e-5,
        n_iter_inner: int = 5,
        init: Any = "auto",
        n_init: int = 1,
        random_state: Any = None,
        mask: Any = None,
        fixed_modes: Iterable[int | str] | None = None,
        normalize_factors: bool = False,
        verbose: bool = False,
        callback: Callable[[Any], Any] | None = None,
    ) -> None:
        self.rank = rank
        self.constraints = constraints
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.feasibility_tol = feasibility_tol
        self.n_iter_inner = n_iter_inner
        self.init = init
        self.n_init = n_init
        self.random_state = random_state
        self.mask = mask
        self.fixed_modes = fixed_modes
        self.normalize_factors = normalize_factors
        self.verbose = verbose
        self.callback = callback

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments.

        Parameters
        ----------
        deep : bool
            Ignored: no argument is itself an estimator.

        Returns
        -------
        dict
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Parafac2AOADMM:
        """Change constructor arguments.

        Parameters
        ----------
        **params
            New values, by name.

        Returns
        -------
        self
        """
        known = self.get_params()
        if unknown := sorted(set(params) - set(known)):
            raise ValueError(f"Unknown parameters {unknown}. The parameters are {list(known)}.")
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def fit(self, tensor: Any, y: None = None, *, mask: Any = None) -> Parafac2AOADMM:
        """Fit the model.

        Parameters
        ----------
        tensor : 3-way tensor or sequence of matrices
        y : None
            Ignored.
        mask : optional
            Used in place of the constructor's.

        Returns
        -------
        self
        """
        options = Options.check(**self.get_params())
        data = arrange(tensor, self.mask if mask is None else mask, options.rank)
        self.decomposition_, self.diagnostics_, task, outcome, found = fit(data, options)
        self.errors_ = list(self.diagnostics_.errors)

        has_added_ball = 0 in task.added_balls
        ridge = ball_multipliers(task.problem, outcome.run.state) if has_added_ball else None
        # Plain containers, so that a pickle names nothing private.
        self._learnt: dict[str, Any] = {
            "factors": [to_host(f).astype(float) for f in task.in_user_terms(found, False).factors],
            "constraints": options.constraints,
            "ridge": None if ridge is None else to_host(ridge),
            "labels": data.labels,
            "normalised": options.normalize_factors,
        }
        return self

    def fit_transform(self, tensor: Any, y: None = None, *, mask: Any = None) -> Parafac2Tensor:
        """Fit the model and return it.

        Parameters
        ----------
        tensor, y, mask
            As in `fit`.

        Returns
        -------
        Parafac2Tensor
        """
        return self.fit(tensor, mask=mask).decomposition_

    def transform(self, new_slices: Any, *, mask: Any = None) -> Parafac2Tensor:
        """Fit new slices against the learnt ``B`` and ``C``, under the same constraints.

        A ball that the scale rule put on mode 0 would shrink the weights more, the more
        slices there are. Its place is taken by the ridge penalty that it amounted to.

        Parameters
        ----------
        new_slices : 3-way tensor or sequence of matrices
            Of any lengths, with the columns of the training data.
        mask : optional
            0 or False where an entry of `new_slices` is missing.

        Returns
        -------
        Parafac2Tensor
            With the new slices' mode 0 and projections, and the learnt weights, B and C.
        """
        if not hasattr(self, "decomposition_"):
            raise _NotFittedError("This Parafac2AOADMM is not fitted yet: call fit first.")
        learnt = self._learnt
        first, _, loadings = learnt["factors"]
        rank = first.shape[1]
        options = dataclasses.replace(
            Options.check(**{**self.get_params(), "init": "random", "fixed_modes": None}),
            rank=rank,
            constraints=learnt["constraints"],
            fixed_modes=frozenset({2}),
            normalize_factors=False,
        )
        data = arrange(new_slices, mask, rank, learnt["labels"])
        if data.n_columns != len(loadings):
            raise ValueError(
                f"new_slices have {data.n_columns} columns, but the model has {len(loadings)}."
            )
        own = self.decomposition_.projections
        lengths_match = [p.shape[0] for p in own] == data.layout.lengths
        projections = [to_host(p).astype(float) for p in own] if lengths_match else []
        model = HostModel(np.ones(rank), learnt["factors"], projections)
        result = fit_new_slices(data, options, model, learnt["ridge"]).decomposition
        if not learnt["normalised"]:
            return result
        norms = np.linalg.norm(first, axis=0)
        weights, (_, *shared), _ = self.decomposition_
        parts = [weights, to_host(result.factors[0]) / np.where(norms > 0, norms, 1), *shared]
        weights, *factors = [place(to_host(part).copy(), data.like) for part in parts]
        return make_tensor(weights, factors, result.projections)

    def __repr__(self) -> str:
        parameters = inspect.signature(type(self)).parameters
        shown = [
            f"{name}={'...' if name == 'mask' else repr(value)}"
            for name, value in self.get_params().items()
            if type(value) is not type(parameters[name].default)
            or value != parameters[name].default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class _NotFittedError(ValueError, AttributeError):
    """Caught by the same clauses as scikit-learn's error for this case."""
