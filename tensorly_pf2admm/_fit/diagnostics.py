"""What a fit tells the user about itself."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.findings import Finding
from .._arrays.public import PickledByPublicName
from .._backend import Tensor
from ..constraints import Constraint
from .side_data.result import SideDataFit


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(metaclass=PickledByPublicName):
    """How a fit went. The histories describe the start that won.

    Attributes
    ----------
    converged : bool
        Whether the objective settled, and every feasibility gap closed.
    message : str
        The texts of the `findings`, of which the first matters most. If the fit converged, a
        last sentence says so.
    n_iter : int
        The number of outer iterations, with those of the exact fit that a coupling goes on
        from, but without the trials of the search.
    objective : float
        The weighted loss plus all penalties, at the returned model.
    objectives, errors, feasibility_gaps : list of float
        For each iteration: the objective, the relative error ``‖X − X̂‖ / ‖X‖`` in the
        weighted norm, and the largest relative distance between two copies of a component.
    start_objectives : list of float
        The objective at which each start ended, under the final coupling and loss.
    constraints : dict
        For modes 0, 1 and 2, a tuple of the constraints that were applied, with any
        ``L2Ball(1)`` that the scale rule added.
    evolving_factors : list of tensors
        The ``B_i`` as their prox left them: exact in mode 1's constraints, and equal to
        ``P_i B`` within the feasibility tolerance.
    error_bound : float or None
        The relative error of the best matrix of this rank for the stacked slices, which no
        model can beat. With gaps or weights it is an estimate. None if the loss is not squared.
    agreement : float or None
        The least congruence of a column of C with its match in any other start that came
        within 1% of the objective. None if there was no such start. Dead components count too.
    loss : "squared", Huber, Poisson or Bernoulli
        The loss as applied, with its threshold or background filled in.
    coupling : float, "shape" or None
        The coupling that was applied, or None if PARAFAC2 holds exactly.
    status : {"converged", "out_of_iterations", "stalled", "stopped"}
        How the fit ended. It has stalled if it cannot go on, as when its dtype lacks the digits.
        "out_of_iterations" stands for any other fit that ended without passing its test.
    findings : tuple of Finding
        Every reason to doubt the fit. Warnings come before remarks, and a possible cause, such as
        a slip in the data, comes before its effects.
    shifts, stretches : ndarray of shape (slices, rank), or None
        Under ``coupling="shape"``, the time of each profile's apex and its full width at half
        height, within the slice. They are in the units of the rows' times, or else in rows. Where a
        compound is absent, they only follow the slice's other peaks.
    n_censored : int or None
        Under `Censored`, the number of entries that are at or beyond a limit.
    side_data : tuple of SideDataFit
        For each table of `SideData`, its factors, weight and explained share. Those on mode 0
        come first, in the order given.

    Examples
    --------
    >>> slices, _ = simulate(1, random_state=0)
    >>> _, diagnostics = parafac2_aoadmm(slices, 3, "non_negative", return_diagnostics=True)
    >>> diagnostics.converged
    True
    """

    converged: bool
    message: str
    n_iter: int
    objective: float
    objectives: list[float]
    errors: list[float]
    feasibility_gaps: list[float]
    start_objectives: list[float]
    constraints: dict[int, tuple[Constraint, ...]]
    evolving_factors: list[Tensor]
    # Earlier releases' pickles lack these, and so get the defaults.
    error_bound: float | None = None
    agreement: float | None = None
    loss: Any = "squared"
    coupling: float | str | None = None
    status: str = ""
    findings: tuple[Finding, ...] = ()
    shifts: Any = None
    stretches: Any = None
    n_censored: int | None = None
    side_data: tuple[SideDataFit, ...] = ()

    def __post_init__(self) -> None:
        # Earlier releases told the status only in their message.
        if not self.status:
            endings = {"Stopped": "stopped", "Not converged: the fit stalled": "stalled"}
            told = (status for words, status in endings.items() if words in self.message)
            vars(self)["status"] = (
                "converged" if self.converged else next(told, "out_of_iterations")
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        starts = ", ".join(f"{objective:.6g}" for objective in self.start_objectives)
        lines = [
            f"converged={self.converged}",
            f"status={self.status!r}",
            f"findings={[finding.code for finding in self.findings]}",
            f"message={self.message!r}",
            f"n_iter={self.n_iter}",
            f"objective={self.objective:.6g}",
            f"errors=[..., {self.errors[-1]:.4g}]",
            f"error_bound={_short(self.error_bound)}",
            f"feasibility_gaps=[..., {self.feasibility_gaps[-1]:.2g}]",
            f"start_objectives=[{starts}]",
            f"agreement={_short(self.agreement)}",
            f"constraints={self.constraints}",
            f"loss={self.loss!r}",
            f"coupling={_short(self.coupling)}",
        ]
        lines += [
            f"side_data[{k}]=(mode={fit.mode}, weight={fit.weight:.4g}, "
            f"explained={fit.explained:.4g})"
            for k, fit in enumerate(self.side_data)
        ]
        return "Diagnostics(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def _short(value: float | str | None) -> str:
    return repr(value) if value is None or isinstance(value, str) else f"{value:.4g}"


class FitInterrupted(KeyboardInterrupt, metaclass=PickledByPublicName):
    """Ctrl-C has ended a fit.

    Attributes
    ----------
    decomposition : Parafac2Tensor or None
        The best model so far, which `init` can go on from. None before the first iteration.

    Examples
    --------
    >>> def press_ctrl_c(progress):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     parafac2_aoadmm(simulate(1)[0], 3, callback=press_ctrl_c)
    ... except FitInterrupted as interruption:
    ...     interruption.decomposition.rank
    3
    """

    decomposition: Parafac2Tensor | None = None


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback gets after each iteration. `start` counts from 0, and `iteration` from 1.

    `error`, `objective` and `feasibility_gap` are this iteration's items of the histories in
    `Diagnostics`.
    """

    start: int
    iteration: int
    error: float
    objective: float
    feasibility_gap: float
    _build: Callable[[], Parafac2Tensor] = dataclasses.field(repr=False)

    @functools.cached_property
    def decomposition(self) -> Parafac2Tensor:
        """The model at this iteration, built when first asked for."""
        return self._build()
