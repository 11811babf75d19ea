"""How a fit ended, in words: which part of the stopping test failed, and what to do about it."""

from __future__ import annotations

from .._arrays.labels import KINDS
from .._arrays.linalg import is_single
from .._backend import read
from .._solver.run import Status
from .doubt import lacks_digits
from .evidence import Evidence
from .identifiability import noise_energy

_MANY_MISSING = 0.1
"""The share of missing entries from which they are a likely cause of a slow fit."""
_DOMINANT = 0.95
"""A column or slice with this share of the model's energy is likely to be in another unit."""
_LIKE_NOISE = 2
"""A direction is like noise if it has less than this many times the energy of pure noise."""
_LAST_STEPS = 3
"""The largest change of so many last iterations is quoted, as so many in a row must be small."""


def explain_ending(fit: Evidence) -> str:
    """The sentences for the fit's status. Users filter warnings by their first words."""
    last, count, tol = fit.history[-1], len(fit.history), fit.tol
    if fit.status is Status.CONVERGED:
        return f"Converged after {count} iterations."
    if fit.status is Status.STALLED and not lacks_digits(fit.problem, fit.low_rank, last.error):
        return (
            f"Not converged: the fit stalled after {count} iterations, as the equations of its "
            "next step could not be solved. Lower the rank, or try another coupling."
        )
    if fit.status is Status.STALLED:
        cure = "Pass float64 data, or scale" if is_single(fit.problem.like) else "Scale"
        return (
            f"Not converged: the fit stalled after {count} iterations, as the data's large and "
            f"small parts differ by more than its dtype resolves. {cure} the largest slices or "
            "columns down."
        )
    if fit.status is Status.STOPPED:
        return f"Stopped by the callback after {count} iterations."
    if tol == 0:
        return f"Ran all {count} iterations, as tol=0 asks. The feasibility gap is {last.gap:.1e}."
    (feasibility_tol,) = read([fit.problem.settings.feasibility_tol])
    same_model = f", with coupling={fit.coupling!r}," if fit.coupling else ""
    if fit.has_iteration_converged:
        return (
            f"Not converged after {count} iterations: the last iterate passed the stopping test, "
            "but the returned model, which is rebuilt from it with explicit projections, does not "
            f"(feasibility gap {last.gap:.1e}, feasibility_tol={feasibility_tol:g}). A higher "
            f"n_iter_max changes nothing. Pass the result as init{same_model} to go on from it. "
            "If the gap stays, lower the rank or loosen the constraints on mode 1."
        )
    failures, advice = [], f"Raise n_iter_max, or pass the result as init{same_model} to go on."
    change = max(step.change for step in fit.history[-_LAST_STEPS:])
    if change > tol or last.gap <= feasibility_tol:
        failures.append(
            f"the objective has not settled (relative change {change:.1e}, tol={tol:g})"
        )
        advice += _dominant_part(fit) + _why_slow(fit)
    if last.gap > feasibility_tol:
        failures.append(
            f"the constraints are not met (feasibility gap {last.gap:.1e}, "
            f"feasibility_tol={feasibility_tol:g})"
        )
        advice += " If the gap stays, check that the constraints can all hold together."
    return f"Not converged after {count} iterations: {', and '.join(failures)}. {advice}"


def _dominant_part(fit: Evidence) -> str:
    """A sentence on a column or slice that dwarfs the rest, after a space, or else nothing."""
    for mode, axis in (2, fit.labels.columns), (0, fit.labels.slices):
        sizes = fit.components.energies @ fit.components.columns[mode] ** 2
        if len(sizes) > 2 and sizes.max() > _DOMINANT * sizes.sum():
            return (
                f" The {KINDS[mode]} {axis.values[int(sizes.argmax())]!r} is far larger than the "
                "rest, which slows the fit and decides it. If its unit differs, scale it first."
            )
    return ""


def _why_slow(fit: Evidence) -> str:
    """A likely cause of an objective that has not settled, after a space, or else nothing."""
    problem, low_rank = fit.problem, fit.low_rank
    missing = 1 - low_rank.n_observed / (problem.data.n_rows * problem.data.n_columns)
    if missing > _MANY_MISSING:
        return (
            f" {missing:.0%} of the entries are missing, and the fit is slow where little is "
            "observed. Smooth on the rows or the columns carries information into a gap."
        )
    if problem.rank > 1 and low_rank.weakest < _LIKE_NOISE * noise_energy(problem, low_rank):
        return " The data has fewer directions above its noise, so the rank may be too high."
    return ""
