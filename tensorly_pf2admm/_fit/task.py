"""Setting up a fit, and turning what the solver finds back into the user's terms."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import eps
from .._backend import Tensor, is_sharded, place, to_host
from .._inputs.arrangement import Arranged
from .._inputs.entries import load
from .._inputs.init import HostModel, with_virtual_rows
from .._inputs.options import Options
from .._inputs.padding import Padding, find_padding, seen_rows
from .._slices import CompressedSlices, DenseSlices, MaskedSlices, is_worth_compressing
from .._solver.acceleration.correction import is_affordable
from .._solver.aoadmm.stopping import SMALLEST_GAP
from .._solver.initialisation import Factors
from .._solver.problem import Mode, Problem, Settings
from .._solver.result import Solution, in_units, with_unit_columns
from ..constraints import Constraint, L2Ball, Unimodal
from ..constraints._custom import Adapted, is_custom
from ..constraints._fusion import traits_of
from ..constraints._resolve import check_ball_fits, modes_needing_a_ball


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem for the solver, with what it takes to translate to and from it."""

    problem: Problem
    constraints: dict[int, tuple[Constraint, ...]]
    added_balls: list[int]
    """The modes to which the scale rule added a ball."""
    unit: float
    """What the data was divided by. The first of the movable modes takes it back."""
    feasibility_tol: float
    seen_rows: list[np.ndarray]
    """Which of the problem's rows have any entry. Empty if nothing is missing."""
    padding: Padding | None = None
    """The rows that the problem lacks, and the result gets back as zeros."""

    @classmethod
    def build(cls, data: Arranged, options: Options, fixed_blueprint: bool = False) -> Task:
        task = cls._build(data, options, fixed_blueprint)
        slices, padding = task.problem.data, find_padding(task.seen_rows, options.rank)
        if padding is None or not task.may_drop_rows:
            return task
        assert isinstance(slices, MaskedSlices)
        task = cls._build(padding.trimmed(data, slices, options.rank), options, fixed_blueprint)
        return dataclasses.replace(task, padding=padding)

    @property
    def may_drop_rows(self) -> bool:
        """Whether mode 1 can do without the rows at a slice's ends. Sharded data must not move."""
        mode = self.problem.modes[1]
        # Zeros at the ends of a non-negative peak leave it one.
        free = [t for t in mode.terms if type(t.form.core) is Unimodal and t.form.is_non_negative]
        tied = [term for term in mode.terms if term.traits.ties_rows]
        is_held = len(tied) > len(free) or mode.has("has_places") or mode.fixed
        return not (is_held or is_sharded(self.problem.like))

    @classmethod
    def _build(cls, data: Arranged, options: Options, fixed_blueprint: bool) -> Task:
        like, rank, fixed = data.like, options.rank, options.fixed_modes
        lengths = len(data.layout.lengths), data.n_columns
        layouts = Layout.build(lengths[:1], like), data.layout, Layout.build(lengths[1:], like)
        applied, active = _adapt_constraints(options, layouts, like)
        added_balls = [] if fixed_blueprint else modes_needing_a_ball(active, fixed)
        for mode in added_balls:
            check_ball_fits(active[mode], mode, max(layouts[mode].lengths))
            applied[mode] += (L2Ball(1),)
            active[mode].append(L2Ball(1))
        modes = tuple(
            Mode.build(layouts[i], active[i], rank, like, fixed=i in fixed, evolves=i == 1)
            for i in range(3)
        )
        carriers = [modes[0], modes[2]] + [modes[1]] * (not fixed_blueprint)
        soft = any(not traits_of(c).hard for group in active for c in group)
        may_rescale = not soft and any(mode.is_scale_free for mode in carriers)
        slices, unit = load(data, may_rescale, needs_columns=2 not in fixed)

        feasibility_tol = max(options.feasibility_tol, SMALLEST_GAP * eps(like))
        tol = options.tol and max(options.tol, eps(like) ** 2)
        numbers = tol, feasibility_tol, options.n_iter_inner
        settings = Settings(*[place(number, like) for number in numbers])
        # Without a tolerance, no gain of a correction could be called negligible.
        corrects = tol > 0 and is_affordable(lengths[0], rank) and len(fixed) < 3
        problem = Problem(slices, modes, settings, like, rank, fixed_blueprint, corrects)
        return cls(problem, applied, added_balls, unit, feasibility_tol, seen_rows(slices))

    def compressed(self) -> Task:
        """The task on each slice's QR triangle, if that pays and no constraint sees the rows."""
        problem, data = self.problem, self.problem.data
        first, second, third = problem.modes
        if second.terms or not is_worth_compressing(data, problem.rank):
            return self
        assert isinstance(data, DenseSlices)
        data = CompressedSlices.of(data, problem.like)
        modes = first, dataclasses.replace(second, layout=data.layout), third
        return dataclasses.replace(
            self, problem=dataclasses.replace(problem, data=data, modes=modes)
        )

    def with_ridge_on_mode_0(self, strengths: np.ndarray) -> Task:
        first, *others = self.problem.modes
        first = dataclasses.replace(first, ridge=place(strengths, self.problem.like))
        problem = dataclasses.replace(self.problem, modes=(first, *others))
        return dataclasses.replace(self, problem=problem)

    def factors(self, model: HostModel) -> Factors:
        """A model of these slices as the solver holds it."""
        problem, like = self.problem, self.problem.like
        model = model if self.padding is None else self.padding.trimmed_model(model)
        factors = list(model.factors)
        carrier = (*problem.movable_modes, 0)[0]
        factors[carrier] = factors[carrier] * (model.weights / self.unit)
        evolving = [with_virtual_rows(projection) @ factors[1] for projection in model.projections]
        return Factors(
            weights=place(factors[0].T[None], like, slice_axis=2),
            evolving=problem.data.layout.pack(evolving, like),
            loadings=place(factors[2].T[None], like),
            blueprint=place(factors[1].T[None], like),
        )

    def in_user_terms(self, result: Solution, normalize_factors: bool) -> Solution:
        if self.unit != 1:
            carrier = self.problem.movable_modes[0]
            scales = [self.unit if mode == carrier else 1 for mode in range(3)]
            result = in_units(result, tuple(place(scale, self.problem.like) for scale in scales))
        return with_unit_columns(result) if normalize_factors else result

    def decomposition(self, result: Solution) -> Parafac2Tensor:
        return make_tensor(result.weights, result.factors, self.per_slice(result.projections))

    def per_slice(self, matrices: Stack) -> list[Tensor]:
        """Padded matrices as a list, with the caller's rows."""
        parts = self.problem.data.unpack(matrices)
        if self.padding is None:
            return parts
        return [
            place(m, self.problem.like) for m in self.padding.restored(list(map(to_host, parts)))
        ]


def make_tensor(
    weights: Tensor, factors: Sequence[Tensor], projections: list[Tensor]
) -> Parafac2Tensor:
    """A `Parafac2Tensor` of projections that are orthonormal by construction.

    Its constructor would check them one by one: a wait for the device for each slice, and on
    JAX several compilations for each length.
    """
    tensor = Parafac2Tensor.__new__(Parafac2Tensor)
    tensor.weights, tensor.factors, tensor.projections = weights, list(factors), projections
    tensor.shape = tuple((projection.shape[0], factors[2].shape[0]) for projection in projections)
    tensor.rank = factors[0].shape[1]
    return tensor


def _adapt_constraints(
    options: Options, layouts: Sequence[Layout], like: Tensor
) -> tuple[dict[int, tuple[Constraint, ...]], list[list[Constraint]]]:
    """Each mode's constraints as the user should see them, and as the solver takes them."""
    applied: dict[int, tuple[Constraint, ...]] = {}
    active: list[list[Constraint]] = []
    for mode, constraints in enumerate(options.constraints):
        lengths = layouts[mode].lengths
        pairs = [
            (c, Adapted(c, lengths, options.rank, like) if is_custom(c) else c) for c in constraints
        ]
        if mode in options.fixed_modes:
            pairs = [pair for pair in pairs if not traits_of(pair[1]).hard]
        applied[mode] = tuple(given for given, _ in pairs)
        active.append([adapted for _, adapted in pairs if not adapted._is_idle])
    return applied, active
