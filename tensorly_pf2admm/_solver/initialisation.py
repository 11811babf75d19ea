"""From plain factors A, ``B_i`` and C to a state that the step can take.

As in the paper, each Z starts at its factor, and each μ at zero. The model is unchanged if a
component's sign is flipped in two modes, or if its scale moves from one mode to another, but the
constraints are not indifferent. So signs and scales are first chosen to suit them: otherwise the
first prox could wipe out a component that only points the wrong way.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable

import tensorly as tl

from .._arrays.layout import Stack
from .._arrays.linalg import absolute_sums, eye, outer, run_sum, squared_norms, tiny, total
from .._backend import Tensor, as_float, compiled, gram
from .acceleration.balance import (
    Scales,
    Scalings,
    best_scales,
    by_group,
    carried,
    normalised,
    rescaled,
)
from .acceleration.momentum import momentum_memory
from .aoadmm.rho import curvature_of, initial_schedule, with_new_rho
from .aoadmm.stopping import needs_residuals
from .measures import component_sizes, penalty_slopes
from .problem import Mode, Problem, Term
from .state import Factors, Measures, Model, Plan, State, Variables
from .step import misfit_of

_ANY_SCALE = 1e8
"""The largest factor by which a start's scales move. It has no duals yet that would have to follow,
so only the range of float32 limits this.
"""
_WORTH_A_FLIP = 1e-3
"""The share of a column's squared norm that a flip must gain, so that rounding cannot choose signs.
"""


@compiled
def state_from_guess(problem: Problem, factors: Factors) -> State:
    """Start from factors whose signs and scales owe nothing to the constraints."""
    model = _with_pinned_scales(problem, model_from(problem, factors), _scale_to_known)
    model = normalised(problem, _oriented(problem, model))
    return _balanced_state(problem, model)


@compiled
def state_from_model(problem: Problem, factors: Factors) -> State:
    """Start from factors as they are, but for a share of scale that suits the constraints."""
    return _balanced_state(problem, model_from(problem, factors))


@compiled
def model_from(problem: Problem, factors: Factors) -> Model:
    """The factors as ADMM variables, with ``Z = factor``, and with μ and ρ at zero."""
    values = Stack((factors.amounts,)), factors.evolving, Stack((factors.loadings,))
    modes = []
    for mode, value in zip(problem.modes, values, strict=True):
        count = len(mode.terms)
        rho = value.per_matrix(lambda block: tl.zeros_like(block[..., :1]))
        modes.append(Variables(value, (value,) * count, (value.map(tl.zeros_like),) * count, rho))
    if not (problem.data.has_shared_equations or problem.modes[1].fixed):
        modes[1] = modes[1]._replace(parafac2_dual=factors.evolving.map(tl.zeros_like))
    return Model(tuple(modes), factors.blueprint)


def _balanced_state(problem: Problem, model: Model) -> State:
    """The state before the first step, with each component's scale shared to suit the modes."""
    model = _with_pinned_scales(problem, model, _scale_to_known)
    model = _with_pinned_scales(problem, model, _scale_into_set)
    nothing_negligible = 0 * problem.data.squared_norm
    # One pass finds the best scales unless a mode has penalties of different degrees.
    for _ in range(2):
        slopes = penalty_slopes(problem, model)
        scales = best_scales(problem, model, slopes, nothing_negligible, limit=_ANY_SCALE)
        model = rescaled(model, scales)

    sizes = [run_sum(component_sizes(variables.value)) / problem.rank for variables in model.modes]
    sizes = [tl.where(size > 0, size, 1.0) for size in sizes]
    zero = tl.zeros_like(sizes[0])
    unknown, inner = zero + math.inf, zero + problem.settings.n_iter_inner
    squared_error, loss = problem.data.total_misfits(problem.product(model))
    error = tl.sqrt(squared_error / problem.data.squared_norm)

    # Each update sets its own rho, but a correction that comes before the first needs one too.
    of_a, of_b, of_c = (gram(model.columns(index)) for index in range(3))
    grams = of_b * of_c, outer(problem.product(model).amounts) * of_c, of_a * of_b
    method, misfit = problem.method, misfit_of(problem, loss)
    for index, mode in enumerate(problem.modes):
        if mode.terms:
            normal = grams[index] * problem.data.unit_weight
            normal = normal if mode.ridge is None else normal + eye(normal) * mode.ridge
            expected = problem.data.energy / sizes[index]
            curvature = curvature_of(method, mode, normal, expected, misfit)
            variables = with_new_rho(method, mode, model.modes[index], curvature, 1.0)
            model = model.with_mode(index, variables)

    plan = Plan(
        inner_0=inner,
        inner_1=inner,
        inner_2=inner,
        needs_residuals=as_float(needs_residuals(problem, error), zero),
        is_ill_conditioned=zero + 1,
        reviews_rho=zero,
    )
    return State(
        model=model,
        previous=momentum_memory(model),
        momentum_age=zero,
        has_worsened=zero == 0,
        n_passed=zero,
        streak_merit=unknown,
        n_flat=zero,
        schedule=initial_schedule(zero),
        slopes=penalty_slopes(problem, model),
        sizes=tuple(sizes),
        measures=Measures(loss, error, unknown, unknown, unknown, has_passed=zero),
        plan=plan,
        coupling=None if problem.coupling is None else zero + problem.coupling,
    )


def hard_projection(terms: Iterable[Term], value: Stack) -> Stack:
    """The value after it has been projected onto each hard constraint in turn."""
    zero = value.map(tl.zeros_like)
    one = zero.blocks[0][:1, :, :, :1] + 1

    def project(point: Stack, term: Term) -> Stack:
        return term.operator(one, lambda: point, zero)(point, zero)[0]

    return functools.reduce(project, [term for term in terms if term.traits.hard], value)


def distances_from_constraints(mode: Mode, value: Stack) -> Tensor:
    """Each column's squared distance from the hard constraints, ``(matrices, runs, rank, 1)``.

    The column is first scaled to suit any bound on its size, since another mode can make up for
    that.
    """
    bounding = [term for term in mode.terms if term.traits.limits_scale]
    sizes = value.per_matrix(absolute_sums)
    wanted = hard_projection(bounding, value).per_matrix(absolute_sums)
    scales = (wanted + tiny(sizes) ** 0.5) / (sizes + tiny(sizes) ** 0.5)
    scaled = value.scaled(scales)
    distances = (hard_projection(mode.terms, scaled) - scaled).per_matrix(squared_norms)
    return distances / (scales * scales + tiny(sizes))


def _with_pinned_scales(
    problem: Problem, model: Model, scale_of: Callable[[Mode, Stack], Tensor | None]
) -> Model:
    """The model with each pinned mode scaled by `scale_of`, which the freest mode offsets."""

    def scales_for(scalings: Scalings) -> Scales:
        pinned = [i for i in list(scalings)[1:] if scalings[i].is_pinned]
        scales = {i: scale_of(problem.modes[i], model.modes[i].value) for i in pinned}
        return carried({i: scale for i, scale in scales.items() if scale is not None}, scalings)

    return rescaled(model, by_group(problem, scales_for))


def _scale_to_known(mode: Mode, value: Stack) -> Tensor | None:
    """Scales that give the columns the size of the known entries, at those entries."""
    if mode.known is None:
        return None
    known = hard_projection([mode.known], value.map(tl.zeros_like))
    return _ratio_of_sizes(known, value - hard_projection([mode.known], value) + known)


def _scale_into_set(mode: Mode, value: Stack) -> Tensor:
    """Scales that give the columns the size of their nearest feasible ones."""
    bounding = [term for term in mode.terms if term.traits.limits_scale]
    return _ratio_of_sizes(hard_projection(bounding, value), value)


def _ratio_of_sizes(target: Stack, value: Stack) -> Tensor:
    """Each component's absolute sum in `target` over that in `value`, or 1 if either is 0."""
    sizes, wanted = (total(stack.per_matrix(absolute_sums)) for stack in (value, target))
    known = (wanted > tiny(sizes)) & (sizes > tiny(sizes))
    return tl.where(known, wanted, 1.0) / tl.where(known, sizes, 1.0)


def _oriented(problem: Problem, model: Model) -> Model:
    """Flip each component in the pair of modes where that brings it nearer the constraints."""
    # A mode's cost is how much further its flipped columns are from its constraints, from -1 to 1.
    costs = {}
    for index in problem.movable_modes:
        mode, value = problem.modes[index], model.modes[index].value
        terms = [*mode.terms, *filter(None, [mode.known])]
        both_signs = (value, value.map(lambda block: -block))
        distances = [
            component_sizes(hard_projection(terms, signed) - signed) for signed in both_signs
        ]
        sizes = component_sizes(value)
        costs[index] = (distances[1] - distances[0]) / (sizes + sum(distances) + tiny(sizes))
    signs = {index: tl.zeros_like(cost) + 1 for index, cost in costs.items()}
    best: Tensor = -_WORTH_A_FLIP
    for pair in itertools.combinations(costs, 2):
        cost = costs[pair[0]] + costs[pair[1]]
        better = cost < best
        signs = {i: tl.where(better, -1.0 if i in pair else 1.0, sign) for i, sign in signs.items()}
        best = tl.where(better, cost - _WORTH_A_FLIP, best)
    return rescaled(model, signs)
