"""Fitting a model again, with itself as the start. `bootstrap` needs four kinds of such refits.

1. `Refit.of` refits all the slices. A model remembers how its data was read, but not its
   constraints, its loss or its weights. If the caller has repeated those, the model stays where it
   is. All other refits start from this one.
2. `Refit.of_pilot` converges on one of the first few resamples, and keeps C after every step.
3. `Refit.of_resample` fits any later resample. Most steps of a fit only confirm that it has
   converged. So this one stops once it has taken as many as brought the pilots near their ends,
   provided that its own C is coming to rest. Either test alone would miss some slow fits.
4. `Refit.of_replica` converges on simulated data, which shows the bias: see `replicas.py`.

In this file, *loadings* are the columns of C with unit norm, as ``(rank, columns)``.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.findings import Finding
from .._arrays.linalg import SOLVABLE, eps
from .._backend import compiles
from .._fit.comparison import Comparison, for_data, model_of
from .._fit.inheritance import centred_like
from .._fit.reporting import Fit
from .._fit.result import make_tensor
from .._fit.task import Task
from .._inputs.arrangement import OnHost, on_host
from .._inputs.containers import Opened
from .._inputs.init import HostModel, read_model
from .._inputs.limits import Limits
from .._inputs.reading import read_data, with_common_rows
from .._inputs.slips import inspected
from .._inspection.components import Components, unit_rows
from .._slices.losses import Censored, Loss, parse_loss
from .._solver.acceleration.corrector import corrected_start
from .._solver.driver import Observer, advance
from .._solver.initialisation import state_from_model
from .._solver.run import Run, Status
from .._solver.state import Factors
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
_FINER = 0.01
"""The first correction works to this share of a resample's `tol`. Along a flat valley C moves far
for little gain, and at the full `tol` that move would be dropped as negligible."""
_SHARE_LEFT = 0.05
"""A resample may stop once C has under this share of its whole move still to go."""
_SLOWEST_DECAY = 0.95
"""A step of C is taken to be at most this share of the one before, so that their sum is finite."""
_MOST_QUICK_STEPS = 15
"""Pilots that need more steps than this rely on the solver's corrections, which begin at step 16.
Such fits move in jumps, so their last steps do not tell how far they have to go."""


class Outcome(NamedTuple):
    """How one refit has ended."""

    loadings: np.ndarray
    is_complete: bool
    """Whether it has converged, or has come near enough to its end."""
    path: Sequence[tuple[int, np.ndarray]] = ()
    """For a pilot, each step's number with the loadings after it. Step 0 is the start."""


def steps_needed(pilots: Sequence[Outcome], start: np.ndarray) -> int | None:
    """The fewest steps after which every component stays near where the pilots converged.

    It is None if the pilots were slow, as no resample should then stop before it has converged.
    """
    if not (pilots and all(pilot.is_complete for pilot in pilots)):
        return None
    # Both of these are squared distances for each component, summed over the pilots.
    whole = sum(np.sum((pilot.loadings - start) ** 2, axis=1) for pilot in pilots)
    left = np.zeros((max(step for pilot in pilots for step, _ in pilot.path) + 1, len(start)))
    for pilot in pilots:
        for step, loadings in pilot.path:
            left[step] += np.sum((loadings - pilot.loadings) ** 2, axis=1)
    is_too_early = (left > _SHARE_LEFT**2 * whole).any(axis=1)
    count = int(np.flatnonzero(is_too_early).max(initial=0)) + 1
    return count if count <= _MOST_QUICK_STEPS else None


def _is_coming_to_rest(path: Sequence[tuple[int, np.ndarray]], start: np.ndarray) -> bool:
    """Whether little of the way is left, if the steps go on shrinking as the last one has."""
    if len(path) < 3:
        return False
    last_three = np.array([loadings for _, loadings in path[-3:]])
    before, last = np.linalg.norm(np.diff(last_three, axis=0), axis=2)
    decay = np.minimum(last / (before + np.finfo(float).tiny), _SLOWEST_DECAY)
    left = last * decay / (1 - decay)
    return bool((left <= _SHARE_LEFT * np.linalg.norm(last_three[-1] - start, axis=1)).all())


def read_like_model(
    tensor_slices: Any, decomposition: Any, mask: Any, entry_weights: Any, loss: Any, times: Any
) -> tuple[OnHost, HostModel, Loss]:
    """The data, read with the model's centring, times and limits. Then the model in the data's
    order, and the loss, which by default is the squared one within those limits."""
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
    """The data and the options for all further refits. They keep what this refit chose itself,
    such as Huber's threshold or an automatic coupling.
    """
    findings: tuple[Finding, ...]
    """Those of this refit."""
    loss_change: float
    """How much the refit has changed the loss, as a share of the given model's loss."""
    weighs_repeats: bool
    """Whether a slice that is drawn n times is fitted once with the weight n. A resample lacks
    a third of the slices, so that saves a third of the work."""
    fewest_steps: int | None = None
    """From `steps_needed`. Without it, every resample is fitted until it converges."""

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

        rough = {
            name: value for name, value in _tolerances(fit, study).items() if name not in given
        }
        study = study.with_options(loss=fit.loss, coupling=fit.diagnostics.coupling, **rough)
        return cls(new, study, fit.diagnostics.findings, float(change), _weighs_repeats(fit))

    @property
    def model(self) -> HostModel:
        return self.comparison.model

    @property
    def loadings(self) -> np.ndarray:
        return unit_rows(self.model.factors[2].T)

    def of_pilot(self, members: np.ndarray) -> Outcome:
        """The refit to a resample until it converges, with its path."""
        return self._fitted(*self._resampled(members), keeps_path=True)

    def of_resample(self, members: np.ndarray) -> Outcome:
        """The refit to the slices with these numbers, among which one may be several times."""
        return self._fitted(*self._resampled(members), fewest_steps=self.fewest_steps)

    def of_replica(self, scale: float, seed: int, is_opposite: bool) -> Outcome:
        """The refit to the model plus new noise. The arguments are those of `replica`."""
        slices = replica(self.comparison, scale, seed, is_opposite)
        # A replica is dense, and so is centred already.
        return self._fitted(self.study._replace(slices=slices, means=None), np.arange(len(slices)))

    def _resampled(self, members: np.ndarray) -> tuple[Study, np.ndarray]:
        """The study of a resample, and the numbers of the slices that it holds."""
        distinct, counts = np.unique(members, return_counts=True)
        members = distinct if self.weighs_repeats else members
        part = self.study.part(members.tolist())
        if self.weighs_repeats:
            weights = part.weights or [np.ones((1, 1))] * len(counts)
            part = part._replace(weights=[w * n for w, n in zip(weights, counts, strict=True)])
        constraints = parse_constraints(part.options["constraints"])
        return part.with_options(
            constraints=for_some_slices(constraints, members.tolist())
        ), members

    def _fitted(
        self,
        study: Study,
        members: np.ndarray,
        fewest_steps: int | None = None,
        keeps_path: bool = False,
    ) -> Outcome:
        """Fit a study from the model of these slices.

        Of a fit's five stages this takes only Reduce and the steps of Refine, since there is
        nothing to search for, and nothing to report.
        """

        def may_stop(run: Run, _: int) -> bool:
            path.append((len(run.history), _loadings_of(task, run.factors)))
            is_late = fewest_steps is not None and len(run.history) >= fewest_steps
            return is_late and _is_coming_to_rest(path, self.loadings)

        with study.posed(init=_start_for(self.model, members), random_state=0) as (task, coupling):
            run = coupling.resumed(task) or _first_run(task)
            path = [(0, _loadings_of(task, run.factors))]
            observer = Observer(may_stop, interval=1) if keeps_path or fewest_steps else None
            (run,) = advance([run], task.options.n_iter_max, observer, algorithm=coupling.stepper)
            loadings = _loadings_of(task, run.solution.model.factors)
        is_complete = run.status in (Status.CONVERGED, Status.STOPPED)
        return Outcome(loadings, is_complete, path if keeps_path else ())


def _tolerances(fit: Fit, study: Study) -> dict[str, float]:
    """The tolerances for a resample, which needs only the digits that its sampling error leaves.

    If C has p entries and the data N, refitting to a resample gains about p / N of the loss, and
    moves C by about the fit's relative error times √(p / N).
    """
    data, rank = fit.task.problem.data, fit.task.problem.rank
    gain = min(data.n_columns * rank / fit.task.low_rank.n_observed, 1)
    move = fit.diagnostics.errors[-1] * np.sqrt(gain)
    gap = np.clip(_SHARE_OF_MOVE * move, study.options["feasibility_tol"], _WIDEST_GAP)
    # Every fit multiplies `tol` by `size_factor`, which is undone here.
    return {"tol": _SHARE_OF_GAIN * gain / size_factor(data, rank), "feasibility_tol": float(gap)}


def _weighs_repeats(fit: Fit) -> bool:
    """Whether to give a slice the weight n in place of n copies of it.

    Both give one fit only under the plain squared loss, and if nothing else in the objective counts
    the slices: no penalty, table or coupling, and no constraint that spans several slices.
    """
    applied, diagnostics = fit.task.applied, fit.diagnostics
    on_amounts, on_profiles, _ = ([traits_of(c) for c, _ in mode] for mode in applied.placed)
    return (
        type(fit.loss) is Loss
        and not (applied.has_penalties or diagnostics.side_data)
        and diagnostics.coupling is None
        and all(traits.entrywise for traits in on_amounts)
        and not any(traits.couples_slices for traits in on_profiles)
        # A backend that compiles would do so anew for each number of distinct slices.
        and not compiles()
    )


def _loadings_of(task: Task, factors: Factors) -> np.ndarray:
    loadings = Components.of(task.problem, factors).columns[2]
    # Weights of whole columns were moved into the data, and so are in the solver's C too.
    return unit_rows(loadings / task.original.scales.of_rows.get(2, 1))


def _first_run(task: Task) -> Run:
    """A run at the model. Its dual variables are not settled first, as it is going to move."""
    problem, factors = task.problem, task.given.whole
    assert factors is not None
    state = state_from_model(problem, factors)
    # Without constraints on mode 1 the steps only creep to the nearby minimum, while a Gauss-Newton
    # correction jumps there. If many entries are missing, the slices share no normal equations. The
    # jump then falls short, and the run would stop too early.
    if (
        problem.method.corrections
        and problem.data.has_shared_equations
        and not problem.modes[1].terms
    ):
        settings = problem.settings._replace(tol=_FINER * problem.settings.tol)
        state = corrected_start(dataclasses.replace(problem, settings=settings), state, 0)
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
