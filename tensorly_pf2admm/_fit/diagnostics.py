"""What a fit tells the user about itself."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

from tensorly.parafac2_tensor import Parafac2Tensor

from .._backend import Tensor
from .._solver.state import Measures
from ..constraints import Constraint


class ConvergenceWarning(UserWarning):
    """The fit ran out of iterations before it met its tolerances."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """How a fit went. The histories describe the start that won.

    Attributes
    ----------
    converged : bool
        Whether the objective settled and every feasibility gap closed.
    message : str
        Why the fit stopped, and which components are zero.
    n_iter : int
        The number of outer iterations, not counting the screening of starts.
    objective : float
        The squared error plus all penalties, at the returned model.
    objectives, errors, feasibility_gaps : list of float
        For each iteration: the objective, the relative error ``‖X − X̂‖ / ‖X‖``, and the
        largest relative distance between two copies of a component.
    start_objectives : list of float
        The objective at which each start ended.
    constraints : dict
        For modes 0, 1 and 2, a tuple of the constraints that were applied, with any
        ``L2Ball(1)`` that the scale rule added.
    evolving_factors : list of tensors
        The ``B_i`` as their prox left them: exact in mode 1's constraints, and equal to
        ``P_i B`` within the feasibility tolerance.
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

    def __repr__(self) -> str:
        starts = ", ".join(f"{objective:.6g}" for objective in self.start_objectives)
        lines = [
            f"converged={self.converged}",
            f"message={self.message!r}",
            f"n_iter={self.n_iter}",
            f"objective={self.objective:.6g}",
            f"errors=[..., {self.errors[-1]:.4g}]",
            f"feasibility_gaps=[..., {self.feasibility_gaps[-1]:.2g}]",
            f"start_objectives=[{starts}]",
            f"constraints={self.constraints}",
        ]
        return "Diagnostics(\n" + "".join(f"    {line},\n" for line in lines) + ")"


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback gets. `start` counts from 0, and `iteration` from 1."""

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


def explain_stop(history: list[Measures], stopped: bool, tol: float, feasibility_tol: float) -> str:
    last, count = history[-1], len(history)
    if last.converged:
        return f"Converged after {count} iterations."
    if stopped:
        return f"Stopped by the callback after {count} iterations."
    if tol == 0:
        return f"Ran all {count} iterations, as tol=0 asks. The feasibility gap is {last.gap:.1e}."
    failures, advice = [], "Raise n_iter_max, or pass the result as init to go on."
    change = max(step.change for step in history[-3:])
    if change > tol or last.gap <= feasibility_tol:
        failures.append(
            f"the objective has not settled (relative change {change:.1e}, tol={tol:g})"
        )
        advice += " A rank that is too high is a common cause."
    if last.gap > feasibility_tol:
        failures.append(
            f"the constraints are not met (feasibility gap {last.gap:.1e}, "
            f"feasibility_tol={feasibility_tol:g})"
        )
        advice += " If the gap stays, check that the constraints can all hold together."
    return f"Not converged after {count} iterations: {', and '.join(failures)}. {advice}"


def explain_dead(dead: list[int], rank: int) -> str:
    if len(dead) == rank:
        return (
            "Every component is zero: the penalties are too strong, or the constraints do not "
            "suit the data."
        )
    names = f"Component {dead[0]} is" if len(dead) == 1 else f"Components {dead} are"
    return f"{names} dead, that is zero: lower the rank or the penalties."


def explain_cancelling(pair: tuple[int, int]) -> str:
    return (
        f"Components {pair[0]} and {pair[1]} largely cancel each other, so the model is "
        "degenerate: lower the rank, or add non-negativity or a ridge penalty."
    )
