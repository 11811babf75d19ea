"""Fitting a model again, from itself: to all of its slices, to a resample, or to a replica.

A model remembers how its data was read, but not its constraints, its loss or its weights. The refit
to all the slices shows whether the caller has repeated those: if so, the model stays where it is.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.findings import Finding, collecting
from .._arrays.linalg import SOLVABLE, eps
from .._backend import compiles, numerical_context
from .._fit.comparison import Comparison, for_data, model_of
from .._fit.couplings import coupling_for
from .._fit.inheritance import centred_like
from .._fit.reducing import reduce
from .._fit.result import make_tensor
from .._fit.stages import weighed
from .._fit.task import Task
from .._inputs.arrangement import OnHost, on_host
from .._inputs.containers import Opened
from .._inputs.init import HostModel, read_model
from .._inputs.limits import Limits
from .._inputs.options import Options
from .._inputs.reading import read_data, with_common_rows
from .._inputs.slips import inspected
from .._inspection.components import Components, unit_rows
from .._slices.losses import Censored, Loss, parse_loss
from .._solver.acceleration.corrector import corrected_start
from .._solver.driver import advance
from .._solver.initialisation import state_from_model
from .._solver.method import Method
from .._solver.run import Run, Status
from .._solver.work import size_factor
from ..constraints._fusion import traits_of
from ..constraints._resolve import for_some_slices, parse_constraints
from .batch import Study
from .replicas import replica

_SHARE_OF_GAIN = 5e-4
"""A resample has converged once a step gains under this share of what the whole refit is expected
to gain. At ten times this, slow fits stop a tenth short, which would narrow the intervals."""
_SHARE_OF_MOVE = 0.1
"""Its feasibility gaps must be under this share of the distance that C is expected to move."""
_WIDEST_GAP = 1e-3
"""However noisy the data, a gap must also be under this relative distance."""


def read_like_model(
    tensor_slices: Any, decomposition: Any, mask: Any, entry_weights: Any, loss: Any, times: Any
) -> tuple[OnHost, HostModel, Loss]:
    """The data with the model's centring, times and limits; the model in its order; the loss."""
    model = read_model(decomposition, "decomposition")
    data = with_common_rows(
        read_data(tensor_slices, mask, entry_weights, times, model=model.labels)
    )
    model = model_of(data, model)
    record = model.labels.record
    if times is None and record.is_settled:
        times_of_model = vars(data.labels.record.timed_as(record))
        data = data._replace(labels=data.labels.recording(**times_of_model))
    data = centred_like(data, record.means)
    limits: Limits | None
    if loss is None and record.limits:
        loss, limits = Censored(*record.limits), Limits(*record.limits)
    else:
        loss = parse_loss("squared" if loss is None else loss)
        limits = Limits.of(loss, data.labels)
    host = on_host(inspected(data, limits))
    return host, model, for_data(loss, host)


class Refit(NamedTuple):
    """The model after it has converged again on all the slices."""

    comparison: Comparison
    """The refitted model beside the data."""
    study: Study
    """For the resamples. They keep the loss's number and the coupling that this fit chose."""
    findings: tuple[Finding, ...]
    loss_change: float
    """How much the refit has changed the loss, as a share of the given model's loss."""
    weighs_repeats: bool
    """Whether a slice that is drawn n times is fitted once with the weight n, to save a third."""

    @classmethod
    def of(cls, study: Study, data: OnHost, model: HostModel, given: Collection[str]) -> Refit:
        """`given` names the options that the user has set, which the resamples must keep too."""
        everything = np.arange(len(data.slices))
        fit = study.fit(init=_start_for(model, everything), random_state=0)
        refitted = read_model(fit.decomposition, "decomposition")
        # The caller's own containers are not needed again, and might not pickle for the workers.
        data = data._replace(opened=Opened(data.slices, np.dtype(float)), labels=study.labels)
        old, new = (
            Comparison.of(data, each._replace(labels=data.labels), fit.loss)
            for each in (model, refitted)
        )
        (before, total), after = old.losses().sum(axis=1), new.losses()[0].sum()
        # The loss of an exact fit is mere rounding, which may change many times over.
        rounding = SOLVABLE * eps(study.like) * total
        change = abs(before - after) / (before + rounding)

        # A resample needs only the digits that its own sampling error leaves meaningful. If C has
        # p entries and the data N, refitting gains about p / N of the loss, and moves C by about
        # the fit's relative error times √(p / N). A fit widens `tol` by `size_factor` on its own.
        share = min(model.factors[2].size / fit.task.low_rank.n_observed, 1)
        move = fit.diagnostics.errors[-1] * np.sqrt(share)
        rough = {
            "tol": _SHARE_OF_GAIN * share / size_factor(fit.task.problem.data, len(model.weights)),
            "feasibility_tol": float(
                np.clip(_SHARE_OF_MOVE * move, study.options["feasibility_tol"], _WIDEST_GAP)
            ),
        }
        rough = {name: value for name, value in rough.items() if name not in given}
        study = study.with_options(loss=fit.loss, coupling=fit.diagnostics.coupling, **rough)

        # A weight equals repeats unless a penalty, or a constraint that spans slices, counts them.
        # A backend that compiles would do so anew for each number of distinct slices.
        first, second, _ = ([traits_of(c) for c, _ in mode] for mode in fit.task.applied.placed)
        is_plain = type(fit.loss) is Loss and fit.diagnostics.coupling is None
        is_by_slice = all(t.entrywise for t in first) and not any(t.couples_slices for t in second)
        weighs = is_plain and is_by_slice and not (fit.task.applied.has_penalties or compiles())
        weighs = weighs and not fit.diagnostics.side_data
        return cls(new, study, fit.diagnostics.findings, float(change), weighs)

    @property
    def model(self) -> HostModel:
        return self.comparison.model

    def of_resample(self, members: np.ndarray) -> tuple[np.ndarray, bool]:
        """The refit to these slices, among which a slice may be several times."""
        distinct, counts = np.unique(members, return_counts=True)
        members = distinct if self.weighs_repeats else members
        part = self.study.part(members.tolist())
        if self.weighs_repeats:
            weights = part.weights or [np.ones((1, 1))] * len(counts)
            part = part._replace(weights=[w * n for w, n in zip(weights, counts, strict=True)])
        constraints = parse_constraints(part.options["constraints"])
        part = part.with_options(constraints=for_some_slices(constraints, members.tolist()))
        return _loadings(part, _start_for(self.model, members))

    def of_replica(self, scale: float, seed: int, is_opposite: bool) -> tuple[np.ndarray, bool]:
        """The refit to the model with new noise: see `replicas.py`."""
        slices = replica(self.comparison, scale, seed, is_opposite)
        # A replica is dense, and so is centred already.
        study = self.study._replace(slices=slices, means=None)
        return _loadings(study, _start_for(self.model, np.arange(len(slices))))


def _loadings(study: Study, start: Parafac2Tensor) -> tuple[np.ndarray, bool]:
    """The unit columns of C ``(rank, columns)`` that a refit ends at, and whether it converged.

    Of a fit's five stages this takes only Reduce and the steps of Refine, since there is nothing to
    search for, and nothing to report.
    """
    options = Options.check(**study.options | {"init": start, "random_state": 0})
    data = study._arranged(read_data(study.slices, None, study.weights), options)
    with np.errstate(all="ignore"), numerical_context(data.like), collecting():
        _, options, coupling = weighed(data, options, coupling_for(options.coupling))
        task = reduce(data, options, coupling, None, Method())
        run = coupling.resumed(task) or _first_run(task)
        (run,) = advance([run], options.n_iter_max, algorithm=coupling.stepper)
        loadings = Components.of(run.problem, run.solution.model.factors).columns[2]
    # Weights of whole columns were moved into the data, and so are in the solver's C too.
    loadings = unit_rows(loadings / task.original.scales.of_rows.get(2, 1))
    return loadings, run.status is Status.CONVERGED


def _first_run(task: Task) -> Run:
    """A run at the model. Its dual variables are not settled first, as it is going to move."""
    problem, factors = task.problem, task.given.whole
    assert factors is not None
    state = state_from_model(problem, factors)
    # Without constraints on mode 1 the steps only creep to the nearby minimum, while a Gauss-Newton
    # correction jumps there. Many gaps make it fall short, and the run would stop too early.
    if (
        problem.method.corrections
        and problem.data.has_shared_equations
        and not problem.modes[1].terms
    ):
        state = corrected_start(problem, state, 0)
    return Run(problem, state)


def _start_for(model: HostModel, members: np.ndarray) -> Parafac2Tensor:
    """The model of these slices, on the host and without labels, as an `init`."""
    amounts, blueprint, loadings = model.factors
    return make_tensor(
        model.weights,
        [amounts[members], blueprint, loadings],
        [model.projections[i] for i in members],
        profiles=model.profiles and (model.profiles[0], model.profiles[1][members]),
    )
