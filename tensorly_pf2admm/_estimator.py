"""The class form of the function."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from tensorly.decomposition import Parafac2
from tensorly.parafac2_tensor import Parafac2Tensor

from ._arrays.checks import check_integer
from ._arrays.findings import Finding, collecting, note, warn_of
from ._arrays.labels import Axis, Labels, Matcher
from ._arrays.record import differ_by_slice
from ._backend import Tensor, place, to_host
from ._fit import inheritance
from ._fit import new_slices as adapting
from ._fit.comparison import Comparison, explained_shares, model_of
from ._fit.couplings import Coupling, coupling_for
from ._fit.given import Learnt
from ._fit.result import make_tensor
from ._fit.side_data import new_rows
from ._fit.side_data.preparing import measured_lengths
from ._fit.stages import fit, read
from ._fit.tables import as_frame, as_polars_frame
from ._inputs.arrangement import Arranged, arrange, count_hidden, on_host
from ._inputs.entries import AllZeroError
from ._inputs.init import HostModel, read_model
from ._inputs.options import Options
from ._inputs.reading import Data, read_data, with_common_rows
from ._inputs.slips import inspected
from ._inputs.times import read_times
from ._inputs.weights import column_weights
from ._sklearn import ScikitLearnProtocols
from ._slices.losses import parse_loss
from ._solver.solution import ball_multipliers

# TensorLy's estimators share this mixin, which it does not export by name.
DecompositionMixin: Any = Parafac2.__base__


class Parafac2AOADMM(ScikitLearnProtocols, DecompositionMixin):
    """Constrained PARAFAC2 as an estimator, with scikit-learn's conventions.

    Parameters
    ----------
    rank, constraints, n_iter_max, tol, feasibility_tol, n_iter_inner, init, n_init, \
random_state, mask, entry_weights, loss, coupling, fixed_modes, normalize_factors, verbose, \
callback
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

    # Earlier releases' pickles lack these.
    entry_weights: Any = None
    loss: Any = "squared"
    coupling: float | str | None = None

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
        coupling: float | str | None = None,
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
        self.coupling = coupling
        self.fixed_modes = fixed_modes
        self.normalize_factors = normalize_factors
        self.verbose = verbose
        self.callback = callback

    def fit(
        self,
        tensor: Any,
        y: None = None,
        *,
        mask: Any = None,
        entry_weights: Any = None,
        times: Any = None,
    ) -> Parafac2AOADMM:
        """Fit the model.

        Parameters
        ----------
        tensor : 3-way tensor or sequence of matrices
        y : None
            Ignored.
        mask, entry_weights : optional
            Used in place of the constructor's.
        times : optional
            As in `parafac2_aoadmm`.

        Returns
        -------
        self
        """
        options = Options.check(**self.get_params())
        mask = self.mask if mask is None else mask
        entry_weights = self.entry_weights if entry_weights is None else entry_weights
        with collecting() as noted:
            given, data, options = read(tensor, mask, entry_weights, options, times)
        found = fit(data, options, noted)
        self.decomposition_, self.diagnostics_ = found.decomposition, found.diagnostics
        self.errors_ = list(self.diagnostics_.errors)

        ridge, applied, run = None, found.task.applied, found.result.run
        if normed := adapting.normed_components(found.diagnostics.constraints[0], options.rank):
            has_ball = np.isin(np.arange(options.rank), list(normed))[:, None]
            ridge = to_host(ball_multipliers(run.problem, run.solution.model)) * has_ball
        # Plain containers, so that a pickle names nothing private.
        self._learnt: dict[str, Any] = {
            "factors": [to_host(f).astype(float) for f in found.result.factors],
            "constraints": (*options.given_constraints[:2], options.constraints[2]),
            "ridge": ridge,
            "axes": data.labels.stored,
            "companions": _companions(data),
            "normalised": options.normalize_factors,
            "column_weights": column_weights(data.weights),
            **found.coupling.stored_in_estimator(found.task, run),
        }
        record = data.labels.record
        has_own = any(map(differ_by_slice, [record.times, *(record.limits or ())]))
        has_positions = adapting.has_positions(options.given_constraints, options.rank)
        # `transform` must know a training slice again if anything belongs to that slice alone.
        if applied.has_penalties or has_positions or has_own or not found.coupling.is_orthonormal:
            self._learnt["digests"] = inheritance.digests(given)
        if applied.has_penalties:
            self._learnt["signatures"] = adapting.signatures(on_host(given))
        if tables := [table for table in found.diagnostics.side_data if table.mode == 0]:
            # `predict_side_data` learns from the amounts that these slices get as new ones.
            everyone: list[int | None] = list(range(len(data.labels.slices)))
            alone = read_model(self._transformed(given, everyone, is_quiet=True), "model")
            lengths = measured_lengths(data)
            self._learnt["predictors"] = [
                new_rows.predictors_for(t, alone, lengths) for t in tables
            ]
            fused = read_model(self.decomposition_, "model")
            self._learnt["shifts"] = new_rows.usual_shifts(tables, fused, alone)
        warn_of(found.diagnostics.findings)
        return self

    def fit_transform(
        self,
        tensor: Any,
        y: None = None,
        *,
        mask: Any = None,
        entry_weights: Any = None,
        times: Any = None,
    ) -> Parafac2Tensor:
        """Fit the model and return it.

        Parameters
        ----------
        tensor, y, mask, entry_weights, times
            As in `fit`.

        Returns
        -------
        Parafac2Tensor
            Or the table that `set_output` asks for.
        """
        self.fit(tensor, mask=mask, entry_weights=entry_weights, times=times)
        return self._as_output(self.decomposition_)

    def transform(
        self,
        new_slices: Any,
        *,
        mask: Any = None,
        entry_weights: Any = None,
        times: Any = None,
        side_data: Any = None,
    ) -> Parafac2Tensor:
        """Fit new slices against the learnt ``B`` and ``C``, as the model was fitted.

        The centring, the constraints, the loss and the coupling are those that `fit` applied.
        A norm on mode 0, such as the scale rule's ball, would shrink the weights more, the more
        slices there are. Its place is taken by the ridge penalty that it amounted to.

        Parameters
        ----------
        new_slices : 3-way tensor or sequence of matrices
            Of any lengths, with the columns of the training data. Labelled columns and named
            dimensions may come in any order.
        mask : optional
            0 or False where an entry of `new_slices` is missing.
        entry_weights : optional
            For `new_slices`. By default, those of the fit if they were for columns alone.
        times : optional
            For `new_slices`. They must be comparable with the training times.
        side_data : table, or list of tables, optional
            The new slices' rows of a table that `SideData` put on mode 0, matched by label as in
            the fit. If there were several, a list with the rows or None for each. They count with
            the learnt loadings and weight. Without them, the amounts rest on the slices alone.

        Returns
        -------
        Parafac2Tensor
            With the new slices' mode 0 and projections, and the learnt weights, B and C. Or the
            table that `set_output` asks for.
        """
        data, members = self._read(new_slices, mask, entry_weights, times)
        result = self._transformed(data, members, side_data)
        if side_data is not None and "shifts" in self._learnt:
            alone = read_model(self._transformed(data, members, is_quiet=True), "model")
            fused = read_model(result, "model")
            warn_of(new_rows.contradictions(self._learnt["shifts"], fused, alone))
        return self._as_output(result)

    def predict_side_data(
        self,
        new_slices: Any,
        *,
        table: int | None = None,
        mask: Any = None,
        entry_weights: Any = None,
        times: Any = None,
    ) -> Any:
        """Predict the rows of a table on mode 0 from new slices alone.

        The prediction is a regression on the slices' amounts, which `fit` learnt from the amounts
        that the training slices get without their rows.

        Parameters
        ----------
        new_slices, mask, entry_weights, times
            As in `transform`.
        table : int, optional
            Its place in ``diagnostics_.side_data``, which is needed if mode 0 has several.

        Returns
        -------
        DataFrame or ndarray
            With a row for each new slice. It is a DataFrame if the fitted table was one.
        """
        self._check_is_fitted()
        fits = [fit for fit in self.diagnostics_.side_data if fit.mode == 0]
        if not fits:
            raise ValueError("The model has no SideData on mode 0, so there is nothing to predict.")
        if table is None and len(fits) > 1:
            raise ValueError(f"The model has {len(fits)} tables on mode 0: choose one by table.")
        k = 0 if table is None else check_integer("table", table, 0, len(fits) - 1)
        data, members = self._read(new_slices, mask, entry_weights, times)
        model = read_model(self._transformed(data, members), "model")
        lengths = measured_lengths(arrange(data, len(model.weights)))
        return new_rows.predicted(fits[k], self._learnt["predictors"][k], model, lengths)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of mode 0, which is what `transform` gives as a table.

        Parameters
        ----------
        input_features : array-like, optional
            Ignored: each component draws on all the columns.

        Returns
        -------
        ndarray of str
        """
        self._check_is_fitted()
        return np.array([f"component {r}" for r in range(len(self.decomposition_.weights))], object)

    def score(
        self,
        new_slices: Any,
        y: None = None,
        *,
        mask: Any = None,
        entry_weights: Any = None,
        times: Any = None,
    ) -> float:
        """Find the share of new slices that `transform` explains.

        Each new slice gets weights and profiles of its own, so a higher rank nearly always scores
        higher. Choose the rank with `select_rank`.

        Parameters
        ----------
        new_slices, mask, entry_weights, times
            As in `transform`.
        y : None
            Ignored.

        Returns
        -------
        float
            One less the loss over that of a model of zeros, so at most 1.
        """
        data, members = self._read(new_slices, mask, entry_weights, times)
        given = {"mask": mask, "entry_weights": entry_weights}
        if lacking := [name for name in self._learnt.get("companions", ()) if given[name] is None]:
            text = (
                f"fit was given {' and '.join(lacking)}, but score was not, and so counts every "
                "entry alike. Pass it to score too, if only as ones. Within scikit-learn's tools, "
                "call sklearn.set_config(enable_metadata_routing=True), or use NaN for missing "
                "entries."
            )
            note(Finding("unweighted_score", text, is_warning=True))
        model = model_of(data, read_model(self._transformed(data, members), "model"))
        losses = Comparison.of(on_host(data), model, self.diagnostics_.loss).losses()
        return float(explained_shares(*losses.sum(1, keepdims=True))[0])

    @property
    def _labels(self) -> Labels:
        """The training data's labels. Earlier releases kept only the columns of DataFrames."""
        if "axes" in self._learnt:
            labels = Labels.from_stored(self._learnt["axes"])
            has_record = "record" in self._learnt["axes"]
            return labels if has_record else dataclasses.replace(labels, record=read_times(labels))
        lengths = [projection.shape[0] for projection in self.decomposition_.projections]
        plain = Labels.numbered(lengths, len(self._learnt["factors"][2]))
        if (columns := self._learnt["labels"]) is None:
            return plain
        is_default = columns == list(plain.columns.values)
        header = Axis(plain.columns.values if is_default else Axis.of(columns).values, None, True)
        return dataclasses.replace(plain, columns=header)

    def _read(
        self, new_slices: Any, mask: Any, entry_weights: Any, times: Any
    ) -> tuple[Data, list[int | None]]:
        """New slices, read as the training slices were, and which of those each one is, if any."""
        self._check_is_fitted()
        labels, given = self._labels, (new_slices, mask, entry_weights, times)
        data = read_data(*given, name="new_slices", model=labels, in_model_order=True)
        if (width := data.values.shapes[0][1]) != len(labels.columns):
            raise ValueError(
                f"new_slices have {width} columns, but the model has {len(labels.columns)}."
            )
        if entry_weights is None and (kept := self._learnt.get("column_weights")) is not None:
            data = data._replace(weights=[kept] * len(data.labels.slices))
        data = with_common_rows(data, labels.rows)
        members = inheritance.members_of(data, labels, self._learnt.get("digests"))
        # Earlier releases kept only the norms to tell by, and the earliest only labels and lengths.
        if None in members and "signatures" in self._learnt and "digests" not in self._learnt:
            members = adapting.lookalikes(on_host(data), self._learnt["signatures"])
        elif None in members and "companions" not in self._learnt and labels.describes(data.labels):
            members = list(range(len(members)))
        data = data._replace(labels=inheritance.timed_like(data.labels, labels.record, members))
        if labels.record.means is None and data.values.means is not None:
            note(*adapting.needless_centring(read_model(self.decomposition_, "decomposition_")))
        data = inheritance.centred_like(data, labels.record.means)
        limits = inheritance.limits_like(data.labels, labels, self.diagnostics_.loss, members)
        return inspected(data, limits, is_training=False), members

    def _transformed(
        self, new: Data, members: list[int | None], side_data: Any = None, is_quiet: bool = False
    ) -> Parafac2Tensor:
        learnt = self._learnt
        rank = learnt["factors"][0].shape[1]
        changes = {"init": "random", "fixed_modes": None}
        unwatched = {"callback": None, "verbose": False} if is_quiet else {}
        options = dataclasses.replace(
            Options.check(**{**self.get_params(), **changes, **unwatched}),
            rank=rank,
            given_constraints=adapting.constraints_for(
                learnt["constraints"], rank, members, self._labels, new.labels
            ),
            loss=parse_loss(self.diagnostics_.loss),
            coupling=self.diagnostics_.coupling,
            fixed_modes=frozenset({2}),
            normalize_factors=False,
        ).matched_to(new.labels)
        data, coupling = arrange(new, rank), coupling_for(options.coupling)
        if tables := new_rows.new_tables(side_data, self.diagnostics_.side_data):
            # The tables' loadings are for the amounts of the result, which may be normalised.
            amounts = read_model(self.decomposition_, "decomposition_").scores, learnt["factors"][0]
            shown, solved = np.linalg.norm(amounts, axis=1)
            units, lengths = shown / np.where(solved > 0, solved, 1), measured_lengths(data)
            parts = [new_rows.penalty_for(*pair, new.labels, lengths, units) for pair in tables]
            penalties = tuple((0, part) for part in parts if not part.constraint._is_idle)
            options = dataclasses.replace(options, side_penalties=penalties)
        try:
            found = fit(data, options, learnt=self._start(new, options, coupling, members))
        except AllZeroError:
            zeros = place(np.zeros((len(data.layout.lengths), rank)), data.like)
            placed = adapting.all_placed(options.constraints[0], rank)
            if any(to_host(c.prox(zeros[:, : len(components)])).any() for c, components in placed):
                raise
            return self._for_blanks(zeros, data)
        doubts = list(found.diagnostics.findings)
        # Side rows may make up for missing columns, and `sparse_rows` already disowns its slices.
        has_gaps = found.task.low_rank.n_observed < sum(data.layout.lengths) * data.n_columns
        if has_gaps and not tables:
            weights = learnt.get("column_weights")
            roots = 1 if weights is None else np.sqrt(weights).T
            disowned = {name for f in doubts if f.code == "sparse_rows" for name in f.slices}
            unseen = adapting.unseen_components(new, learnt["factors"][2] * roots)
            doubts += [finding for finding in unseen if set(finding.slices) - disowned]
        warn_of(() if is_quiet else doubts)
        result = found.decomposition
        if not coupling.is_orthonormal:
            # The new slices have a mean B of their own, but the result is to have the learnt one.
            blueprint = learnt["factors"][1]
            turn = place(to_host(result.factors[1]) @ np.linalg.pinv(blueprint), data.like)
            result.projections = [projection @ turn for projection in result.projections]
            result.factors[1] = place(blueprint.copy(), data.like)
        if learnt["normalised"]:
            norms = np.linalg.norm(learnt["factors"][0], axis=0)
            weights, (_, *shared), _ = self.decomposition_
            parts = [weights, to_host(result.factors[0]) / np.where(norms > 0, norms, 1), *shared]
            result.weights, *result.factors = [place(to_host(p).copy(), data.like) for p in parts]
        return result

    def _start(
        self, new: Data, options: Options, coupling: Coupling, members: list[int | None]
    ) -> Learnt:
        """The learnt model, with projections if those of the training slices are a useful start."""
        stored, labels = self._learnt, self._labels
        fitted = read_model(self.decomposition_, "decomposition_")
        whole = HostModel(
            np.ones(options.rank), stored["factors"], fitted.projections, fitted.labels
        )
        learnt = coupling.for_new_slices(Learnt(whole, stored["ridge"], {}, members), stored)
        whole, shared = learnt.model, learnt.model._replace(projections=[], labels=labels)
        if not whole.projections:
            return learnt
        if None in members and "signatures" in stored:
            members = adapting.lookalikes(on_host(new), stored["signatures"])
        if labels.describes(new.labels):
            whole = whole.matched_to(new.labels, Matcher("the model"), (0, 1))
            if labels.slices.is_labelled and new.labels.slices.is_labelled:
                members = [None if member is None else i for i, member in enumerate(members)]
        # A slice has several minima unless only PARAFAC2 acts on its profiles and amounts.
        if options.constraints[1] or not coupling.is_orthonormal or learnt.ridge is not None:
            return learnt._replace(model=adapting.borrowed_start(whole, on_host(new), members))
        return learnt._replace(model=whole if whole.shapes == new.values.shapes else shared)

    def _for_blanks(self, zeros: Tensor, data: Arranged) -> Parafac2Tensor:
        """Any profiles would do, so each slice borrows a training slice's if one fits in it."""
        weights, (_, *shared), projections = self.decomposition_
        shortest = to_host(min(projections, key=lambda projection: projection.shape[0]))
        borrowed = [
            np.eye(n, len(shortest)) @ shortest if n >= len(shortest) else np.eye(n, zeros.shape[1])
            for n in data.layout.lengths
        ]
        weights, *shared = (place(to_host(part).copy(), zeros) for part in (weights, *shared))
        placed = [place(projection, zeros) for projection in borrowed]
        return make_tensor(weights, [zeros, *shared], placed, data.labels)

    def _as_output(self, decomposition: Parafac2Tensor) -> Any:
        if self._chosen_output == "default":
            return decomposition
        model = read_model(decomposition, "decomposition")
        if self._chosen_output == "polars":
            return as_polars_frame(model.scores)
        return as_frame(model.scores, model.labels.slices)


def _companions(data: Arranged) -> list[str]:
    """The arguments that the fit depended on, and that new slices cannot inherit."""
    names = []
    if data.mask is not None and data.values is not None:
        names += ["mask"] * bool(to_host(count_hidden(data.values, data.mask)))
    return names + ["entry_weights"] * (
        data.weights is not None and column_weights(data.weights) is None
    )
