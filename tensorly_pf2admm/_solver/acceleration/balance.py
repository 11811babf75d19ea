"""Moving each component's scale between the modes, which leaves the fit as it is."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import tensorly as tl

from ..._arrays.layout import Stack
from ..._arrays.linalg import at_least, at_most, eps, tiny
from ..._backend import Tensor
from ...constraints._fusion import traits_of
from ..measures import column_norms
from ..problem import Mode, Problem
from ..state import Factor, Model, PenaltySlope

_LARGEST_STEP = 2.0
"""The most that a scale changes in one iteration, so that the duals can follow."""
_NEGLIGIBLE_POWER = 0.3
"""A penalty under eps to this power of the objective is not worth the digits it would cost."""


def rescaled(model: Model, scales: Mapping[int, Tensor]) -> Model:
    """Multiply the columns of each given mode by its ``(rank, 1)`` scales."""
    for mode, scale in scales.items():
        factor = model.factors[mode].moved(functools.partial(Stack.scaled, weights=scale[None]))
        # The multiplier, rho times the scaled dual, is a gradient: it scales inversely.
        model = model.with_factor(mode, factor._replace(rho=factor.rho / scale))
    return model._replace(blueprint=model.blueprint * scales[1]) if 1 in scales else model


def normalised(model: Model, modes: Sequence[int], carrier: int) -> Model:
    """Give `modes` columns of unit norm, and their scale to the `carrier` mode."""
    scales = {mode: 1 / column_norms(model, mode) for mode in modes if mode != carrier}
    if scales:
        scales[carrier] = 1 / math.prod(scales.values())
    return rescaled(model, scales)


def best_scales(
    problem: Problem,
    model: Model,
    slopes: Sequence[PenaltySlope | None],
    objective: Tensor,
    limit: float = _LARGEST_STEP,
) -> dict[int, Tensor]:
    """The scales that give each component the least penalty, none beyond a factor of `limit`.

    Bounded modes grow to their bound. Among the penalised ones, degree times penalty is
    equal at the optimum. That is linear in the logarithms, so one solve is exact when each
    mode has a single degree, and a Newton step otherwise.
    """
    movable = [i for i in problem.movable_modes if not problem.modes[i].is_pinned]
    penalised = {i: slope for i in movable if (slope := slopes[i]) is not None}
    bounded = [i for i in movable if problem.modes[i].is_bounded]
    if not penalised or len(penalised) + len(bounded) < 2:
        return {}

    # A column in its penalty's null space would grow for ever. It stops once little is left.
    negligible = eps(objective) ** _NEGLIGIBLE_POWER * tl.minimum(objective, problem.data.energy)
    logs_of_slopes = _log(
        at_least(tl.stack([slope.value for slope in penalised.values()]), negligible)
    )
    degrees = tl.stack([slope.degree for slope in penalised.values()])
    growth = [-_log(_gauge(problem.modes[i], model.factors[i])) for i in bounded]

    level = (tl.sum(logs_of_slopes / degrees, axis=0) - sum(growth)) / tl.sum(1 / degrees, axis=0)
    logs = (level - logs_of_slopes) / degrees
    logs = tl.concatenate([logs, *[log[None] for log in growth]], axis=0)
    largest = tl.max(tl.abs(logs), axis=0) + tiny(logs)
    scales = tl.exp(logs * at_most(math.log(limit) / largest, 1))
    return {mode: scales[k] for k, mode in enumerate([*penalised, *bounded])}


def _gauge(mode: Mode, factor: Factor) -> Tensor:
    gauges = [
        mode.layout.real_rows(copy).per_matrix(member._gauge)
        for term, copy in zip(mode.terms, factor.copies, strict=True)
        for member in term.fused.members
        if traits_of(member).has_gauge
    ]
    return tl.max(tl.concatenate(gauges, axis=0), axis=0)


def _log(values: Tensor) -> Tensor:
    return tl.log(values + tiny(values))
