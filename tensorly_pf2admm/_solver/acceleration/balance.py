"""Moving each component's scale between the modes, which leaves the fit as it is.

Multiplying a component's columns of A, ``B_i`` and C by ``s_0``, ``s_1`` and ``s_2``, with
``s_0 s_1 s_2 = 1``, does not change the loss. It does change the penalties: one of *degree* d grows
as ``s^d``. Alternating updates find the best scales only slowly, but they have a closed form, in
which ``d · penalty`` is the same in all the penalised modes, and a mode with a bound is at that
bound.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

import tensorly as tl

from ..._arrays.layout import Stack
from ..._arrays.linalg import eps, tiny
from ..._backend import Tensor, at_least, at_most, max_over, positions
from ...constraints._fusion import traits_of
from ..measures import column_norms
from ..problem import Mode, Problem, Scaling
from ..state import Model, PenaltySlope, State, Variables

Scales = dict[int, Tensor]
"""For some of the modes, a factor ``(1, runs, rank, 1)`` for each column."""
Scalings = dict[int, Scaling]
"""How one component takes scale in each movable mode, with the mode that takes it best first."""

_NEGLIGIBLE_POWER = 0.3
"""A penalty is negligible if its share of the objective is under eps to this power. Shrinking it
further would cost more digits than it gains.
"""
_LARGEST_STEP = 2.0
"""The largest factor by which a scale changes in one step, so that the duals can follow."""


def rebalanced(problem: Problem, state: State) -> State:
    """The state with better scales. The model before is scaled alike, for momentum's sake."""
    if not any(state.slopes):
        return state
    objective = state.measures.objective
    scales = best_scales(problem, state.model, state.slopes, objective, _LARGEST_STEP)
    model, previous = rescaled(state.model, scales), rescaled(state.previous, scales)
    return state._replace(model=model, previous=previous)


def rescaled(model: Model, scales: Mapping[int, Tensor]) -> Model:
    """Multiply the columns of each given mode by its ``(1, runs, rank, 1)`` scales."""
    for mode, scale in scales.items():
        variables = model.modes[mode].moved(functools.partial(Stack.scaled, weights=scale))
        # The Lagrange multiplier, which is rho times the scaled dual, is a gradient and must scale
        # inversely. The scaled dual stays as it is, so rho takes that change until its next update.
        model = model.with_mode(mode, variables._replace(rho=variables.rho / scale))
    return model._replace(blueprint=model.blueprint * scales[1]) if 1 in scales else model


def by_group(problem: Problem, scales_for: Callable[[Scalings], Scales]) -> Scales:
    """The scales of all components, from `scales_for` each group that has the same constraints.

    That function returns scales for every component, of which only the group's own are used.
    """
    joined: Scales = {}
    for scalings, components in problem.scaling_groups.items():
        order = sorted(problem.movable_modes, key=lambda i: (scalings[i], (0, 2, 1).index(i)))
        for mode, scale in scales_for({i: scalings[i] for i in order}).items():
            if len(components) < problem.rank:
                index = positions(scale[..., 0])[:, None]
                is_own = functools.reduce(operator.or_, [index == r for r in components])
                scale = tl.where(is_own, scale, joined.get(mode, 1.0))
            joined[mode] = scale
    return joined


def normalised(problem: Problem, model: Model, only_free: bool = False) -> Model:
    """Give columns unit norm, and their scale to the mode that takes it best.

    With `only_free`, a mode whose constraints depend on its scale is left as it is.
    """

    def scales_for(scalings: Scalings) -> Scales:
        modes = [i for i, scaling in scalings.items() if scaling.is_free or not only_free]
        return carried({i: 1 / column_norms(model.columns(i)) for i in modes[1:]}, modes)

    return rescaled(model, by_group(problem, scales_for))


def carried(scales: Scales, modes: Iterable[int]) -> Scales:
    """The scales, and for the first of the `modes` the inverse of their product."""
    return scales and {**scales, next(iter(modes)): 1 / math.prod(scales.values())}


def best_scales(
    problem: Problem,
    model: Model,
    slopes: Sequence[PenaltySlope | None],
    objective: Tensor,
    limit: float,
) -> Scales:
    """The scales that give each component the least penalty, none beyond a factor of `limit`.

    Bounded modes grow to their bound. Among the penalised ones, degree times penalty is
    equal at the optimum. That is linear in the logarithms, so one solve is exact when each
    mode has a single degree, and a Newton step otherwise.
    """

    def scales_for(scalings: Scalings) -> Scales:
        movable = [i for i, scaling in scalings.items() if not scaling.is_pinned]
        penalised = {i: slope for i in movable if scalings[i].is_penalised and (slope := slopes[i])}
        bounded = [i for i in movable if scalings[i].is_bounded]
        if not penalised or len(penalised) + len(bounded) < 2:
            return {}

        # If a column has no penalty, as when it is flat under `Smooth`, it would grow for ever.
        # The floor stops that once the other modes' penalties are negligible too.
        floor = eps(objective) ** _NEGLIGIBLE_POWER * tl.minimum(objective, problem.data.energy)
        values = tl.stack([slope.value for slope in penalised.values()])
        logs_of_slopes = _log(at_least(values, floor))
        degrees = tl.stack([slope.degree for slope in penalised.values()])
        growth = [-_log(_gauge(problem.modes[i], model.modes[i])) for i in bounded]

        # Scaling by s moves a slope's logarithm by degree · log s. All slopes are to meet at one
        # `level`, which is fixed by the logarithms of all the scales adding up to zero.
        weighted_sum = tl.sum(logs_of_slopes / degrees, axis=0)
        level = (weighted_sum - sum(growth)) / tl.sum(1 / degrees, axis=0)
        logs = (level - logs_of_slopes) / degrees
        logs = tl.concatenate([logs, *[log[None] for log in growth]], axis=0)
        largest = tl.max(tl.abs(logs), axis=0) + tiny(logs)
        scales = tl.exp(logs * at_most(math.log(limit) / largest, 1))
        return {mode: scales[k] for k, mode in enumerate([*penalised, *bounded])}

    return by_group(problem, scales_for)


def _gauge(mode: Mode, variables: Variables) -> Tensor:
    """Each component's size over its bound, at its largest over matrices and constraints."""
    gauges = [
        mode.layout.real_rows(auxiliary).per_matrix(member._gauge)
        for term, auxiliary in zip(mode.terms, variables.auxiliaries, strict=True)
        for member in term.fused.members
        if traits_of(member).has_gauge
    ]
    return max_over(tl.concatenate(gauges, axis=0), (0,))


def _log(values: Tensor) -> Tensor:
    return tl.log(values + tiny(values))
