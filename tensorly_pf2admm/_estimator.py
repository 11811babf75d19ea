"""The class form of the function."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from tensorly.decomposition import Parafac2
from tensorly.parafac2_tensor import Parafac2Tensor

from ._backend import Tensor, place, to_host
from ._fit.comparison import Comparison, explained_shares
from ._fit.fitting import fit, fit_new_slices
from ._fit.task import Learnt, make_tensor
from ._inputs.arrangement import arrange, on_host
from ._inputs.entries import AllZeroError
from ._inputs.init import HostModel
from ._inputs.options import Options
from ._slices.losses import parse_loss
from ._solver.result import ball_multipliers
from .constraints._resolve import for_new_slices

# TensorLy's estimators share this mixin, which it does not export by name.
DecompositionMixin: Any = Parafac2.__base__


class Parafac2AOADMM(DecompositionMixin):
    """Constrained PARAFAC2 as an estimator, with scikit-learn's conventions.

    Parameters
    ----------
    rank, constraints, n_iter_max, tol, feasibility_tol, n_iter_inner, init, n_init, \
random_state, mask, entry_weights, loss, fixed_modes, normalize_factors, verbose, callback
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

    # For the first release's pickles, which lack them.
    entry_weights: Any = None
    loss: Any = "squared"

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
        entry_weights: Any = None,
        loss: Any = "squared",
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
        self.entry_weights = entry_weights
        self.loss = loss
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

    def fit(
        self, tensor: Any, y: None = None, *, mask: Any = None, entry_weights: Any = None
    ) -> Parafac2AOADMM:
        """Fit the model.

        Parameters
        ----------
        tensor : 3-way tensor or sequence of matrices
        y : None
            Ignored.
        mask, entry_weights : optional
            Used in place of the constructor's.

        Returns
        -------
        self
        """
        options = Options.check(**self.get_params())
        mask = self.mask if mask is None else mask
        entry_weights = self.entry_weights if entry_weights is None else entry_weights
        data = arrange(tensor, mask, options.rank, entry_weights)
        self.decomposition_, self.diagnostics_, task, outcome, found, verdict, _ = fit(
            data, options
        )
        self.errors_ = list(self.diagnostics_.errors)

        ridge = None
        if 0 in task.added_balls:
            has_ball = np.isin(np.arange(options.rank), task.added_balls[0])[:, None]
            ridge = to_host(ball_multipliers(task.problem, outcome.run.state)) * has_ball
        # Plain containers, so that a pickle names nothing private.
        self._learnt: dict[str, Any] = {
            "factors": [to_host(f).astype(float) for f in task.in_user_terms(found, False).factors],
            "constraints": options.constraints,
            "ridge": ridge,
            "labels": data.labels,
            "normalised": options.normalize_factors,
            "column_weights": _column_weights(data.weights),
        }
        verdict.sound_alarms()
        return self

    def fit_transform(
        self, tensor: Any, y: None = None, *, mask: Any = None, entry_weights: Any = None
    ) -> Parafac2Tensor:
        """Fit the model and return it.

        Parameters
        ----------
        tensor, y, mask, entry_weights
            As in `fit`.

        Returns
        -------
        Parafac2Tensor
        """
        return self.fit(tensor, mask=mask, entry_weights=entry_weights).decomposition_

    def transform(
        self, new_slices: Any, *, mask: Any = None, entry_weights: Any = None
    ) -> Parafac2Tensor:
        """Fit new slices against the learnt ``B`` and ``C``, under the same constraints and loss.

        A ball that the scale rule put on mode 0 would shrink the weights more, the more
        slices there are. Its place is taken by the ridge penalty that it amounted to.

        Parameters
        ----------
        new_slices : 3-way tensor or sequence of matrices
            Of any lengths, with the columns of the training data.
        mask : optional
            0 or False where an entry of `new_slices` is missing.
        entry_weights : optional
            For `new_slices`. By default, those of the fit if they were for columns alone.

        Returns
        -------
        Parafac2Tensor
            With the new slices' mode 0 and projections, and the learnt weights, B and C.
        """
        self._check_is_fitted()
        learnt = self._learnt
        first, _, loadings = learnt["factors"]
        rank = first.shape[1]
        options = dataclasses.replace(
            Options.check(**{**self.get_params(), "init": "random", "fixed_modes": None}),
            rank=rank,
            constraints=for_new_slices(learnt["constraints"]),
            loss=parse_loss(self.diagnostics_.loss),
            fixed_modes=frozenset({2}),
            normalize_factors=False,
        )
        data = arrange(new_slices, mask, rank, entry_weights, learnt["labels"], name="new_slices")
        if data.n_columns != len(loadings):
            raise ValueError(
                f"new_slices have {data.n_columns} columns, but the model has {len(loadings)}."
            )
        if entry_weights is None and (kept := learnt.get("column_weights")) is not None:
            data = data._replace(weights=[kept] * len(data.layout.lengths))
        own = self.decomposition_.projections
        lengths_match = [p.shape[0] for p in own] == data.layout.lengths
        projections = [to_host(p).astype(float) for p in own] if lengths_match else []
        model = HostModel(np.ones(rank), learnt["factors"], projections)
        try:
            found = fit_new_slices(data, options, Learnt(model, learnt["ridge"]))
        except AllZeroError:
            zeros = place(np.zeros((len(data.layout.lengths), rank)), data.like)
            placed = [own for c in options.constraints[0] for own in c._placed_on((*range(rank),))]
            if any(to_host(c.prox(zeros[:, : len(own)])).any() for c, own in placed):
                raise
            return self._for_blanks(zeros, data.layout.lengths)
        found.verdict.sound_alarms()
        result = found.decomposition
        if not learnt["normalised"]:
            return result
        norms = np.linalg.norm(first, axis=0)
        weights, (_, *shared), _ = self.decomposition_
        parts = [weights, to_host(result.factors[0]) / np.where(norms > 0, norms, 1), *shared]
        weights, *factors = [place(to_host(part).copy(), data.like) for part in parts]
        return make_tensor(weights, factors, result.projections)

    def score(
        self, new_slices: Any, y: None = None, *, mask: Any = None, entry_weights: Any = None
    ) -> float:
        """Find the share of new slices that `transform` explains.

        Each new slice gets weights and profiles of its own, so a higher rank nearly always scores
        higher. Choose the rank with `select_rank`.

        Parameters
        ----------
        new_slices, mask, entry_weights
            As in `transform`.
        y : None
            Ignored.

        Returns
        -------
        float
            One less the loss over that of a model of zeros, so at most 1.
        """
        self._check_is_fitted()
        new_slices = list(new_slices) if isinstance(new_slices, Iterator) else new_slices
        model = self.transform(new_slices, mask=mask, entry_weights=entry_weights)
        weights = self._learnt.get("column_weights") if entry_weights is None else entry_weights
        data = on_host(new_slices, mask, weights, self._learnt["labels"], "new_slices")
        sums = Comparison.of(data, model, self.diagnostics_.loss).losses().sum(1, keepdims=True)
        return float(explained_shares(*sums)[0])

    def _for_blanks(self, zeros: Tensor, lengths: list[int]) -> Parafac2Tensor:
        """Any profiles would do, so each slice borrows a training slice's if one fits in it."""
        weights, (_, *shared), projections = self.decomposition_
        shortest = to_host(min(projections, key=lambda projection: projection.shape[0]))
        borrowed = [
            np.eye(n, len(shortest)) @ shortest if n >= len(shortest) else np.eye(n, zeros.shape[1])
            for n in lengths
        ]
        weights, *shared = (place(to_host(part).copy(), zeros) for part in (weights, *shared))
        return make_tensor(weights, [zeros, *shared], [place(own, zeros) for own in borrowed])

    def _check_is_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise _not_fitted_error()("This Parafac2AOADMM is not fitted yet: call fit first.")

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decomposition_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(two_d_array=False, three_d_array=True, allow_nan=True),
        )

    def __repr__(self) -> str:
        parameters = inspect.signature(type(self)).parameters
        shown = [
            f"{name}={'...' if name in ('mask', 'entry_weights') else repr(value)}"
            for name, value in self.get_params().items()
            if type(value) is not type(parameters[name].default)
            or value != parameters[name].default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _column_weights(weights: list[np.ndarray] | None) -> np.ndarray | None:
    """A row of weights that all rows of all slices share, if there is one."""
    if weights is None or any(
        len(own) > 1 or not np.array_equal(own, weights[0]) for own in weights
    ):
        return None
    return weights[0].copy()


class _NotFittedError(ValueError, AttributeError):
    """With the bases of scikit-learn's error for this case, which is raised if it is installed."""


def _not_fitted_error() -> type[Exception]:
    try:
        from sklearn.exceptions import NotFittedError
    except ImportError:
        return _NotFittedError
    return NotFittedError
