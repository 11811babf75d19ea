"""Setting up a fit, and turning what the solver finds back into the user's terms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.labels import Labels
from .._arrays.layout import Layout, Stack
from .._arrays.linalg import eps
from .._backend import Tensor, is_sharded, place, to_host
from .._inputs.arrangement import Arranged
from .._inputs.entries import load
from .._inputs.init import HostModel, with_virtual_rows
from .._inputs.options import Options
from .._inputs.padding import Padding, find_padding, row_counts
from .._inputs.weights import Factored, refuse_blanks
from .._slices import CompressedSlices, DenseSlices, is_worth_compressing
from .._slices.losses import Loss
from .._solver.acceleration.correction import is_affordable
from .._solver.aoadmm.stopping import SMALLEST_GAP
from .._solver.initialisation import Factors
from .._solver.problem import Mode, Problem, Settings
from .._solver.result import Solution, in_units, with_unit_columns
from ..constraints import Constraint, Known, L2Ball, RankOne, Unimodal
from ..constraints._base import Placed
from ..constraints._custom import Adapted, is_custom
from ..constraints._fusion import traits_of
from ..constraints._partition import operators_in
from ..constraints._scale_rule import ball_on, check_ball_fits, needing_a_ball
from .wrapping import make_tensor

_NEARLY_ZERO = 1e-3
"""Of a column's norm. An earlier fit meets its constraints only to a tolerance."""


class Learnt(NamedTuple):
    """An earlier fit, whose B and C are kept for new slices."""

    model: HostModel
    ridge: np.ndarray | None
    """On mode 0, in place of the scale rule's ball."""


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem for the solver, with what it takes to translate to and from it."""

    problem: Problem
    constraints: dict[int, tuple[Constraint, ...]]
    added_balls: dict[int, tuple[int, ...]]
    """For each mode to which the scale rule added a ball, the components."""
    unit: float
    """What the data was divided by. The first of the movable modes takes it back."""
    feasibility_tol: float
    loss: Loss
    """With its number, unless that follows the residuals."""
    row_counts: list[np.ndarray]
    """How many entries each of the problem's rows has. Empty if nothing can be missing."""
    labels: Labels
    padding: Padding | None = None
    """The rows that the problem lacks, and the result gets back as zeros."""

    @classmethod
    def build(cls, data: Arranged, options: Options, learnt: Learnt | None = None) -> Task:
        task = cls._build(data, options, learnt)
        padding = find_padding(task.row_counts, options.rank)
        if padding is None or not task.may_drop_rows:
            return task
        task = cls._build(padding.trimmed(data, options.rank), options, learnt)
        return dataclasses.replace(task, padding=padding)

    @property
    def loss_unit(self) -> float:
        """What the objective was divided by."""
        return math.prod([self.unit] * self.loss._degree)

    @property
    def may_drop_rows(self) -> bool:
        """Whether mode 1 can do without the rows at a slice's ends. Sharded data must not move."""
        mode = self.problem.modes[1]
        # Zeros at the ends of a non-negative peak leave it one.
        operators = [own for term in mode.terms for own in operators_in(term.form)]
        free = [own for own in operators if type(own.core) is Unimodal and own.is_non_negative]
        tied = [own for own in operators if traits_of(own.core).ties_rows]
        is_held = len(tied) > len(free) or mode.has("has_places") or mode.fixed
        return not (is_held or is_sharded(self.problem.like))

    @classmethod
    def _build(cls, data: Arranged, options: Options, learnt: Learnt | None) -> Task:
        like, rank, fixed = data.like, options.rank, options.fixed_modes
        fixed_blueprint = learnt is not None
        lengths = len(data.layout.lengths), data.n_columns
        layouts = Layout.build(lengths[:1], like), data.layout, Layout.build(lengths[1:], like)
        applied, active = _adapt_constraints(options, layouts, like)
        added_balls = {} if fixed_blueprint else needing_a_ball(active, fixed, rank)
        for mode, components in added_balls.items():
            check_ball_fits(active[mode], components, mode, max(layouts[mode].lengths))
            applied[mode] += (ball_on(components, rank),)
            active[mode].append(Placed(L2Ball(1), components))
        modes = [
            Mode.build(layouts[i], active[i], rank, like, fixed=i in fixed, evolves=i == 1)
            for i in range(3)
        ]
        if learnt is not None and learnt.ridge is not None:
            modes[0] = modes[0].with_ridge(place(learnt.ridge, like))
        if options.loss._is_non_negative and learnt is None:
            _check_non_negative(modes, options)
        # The other entries of an outer product tell those of a column that was never observed.
        told = {r for c, components in active[2] if isinstance(c, RankOne) for r in components}
        needs_columns = 2 not in fixed and len(told) < rank
        if data.weights is not None:
            refuse_blanks(data.weights, data.labels.columns, needs_columns)
        weights = _take_out_weights(data, options, modes)
        carriers = [modes[0], modes[2]] + [modes[1]] * (not fixed_blueprint)
        soft = any(not traits_of(c).hard for group in active for c, _ in group)
        may_rescale = not soft and any(mode.scaling.is_free for mode in carriers)
        slices, unit, loss = load(data, weights, options.loss, may_rescale, needs_columns)

        feasibility_tol = max(options.feasibility_tol, SMALLEST_GAP * eps(like))
        tol = options.tol and max(options.tol, eps(like) ** 2)
        numbers = tol, feasibility_tol, options.n_iter_inner
        settings = Settings(*[place(number, like) for number in numbers])
        # Without a tolerance, no gain of a correction could be called negligible.
        corrects = tol > 0 and is_affordable(lengths[0], rank) and len(fixed) < 3
        problem = Problem(slices, tuple(modes), settings, like, rank, fixed_blueprint, corrects)
        return cls(
            problem,
            applied,
            added_balls,
            unit,
            feasibility_tol,
            loss,
            row_counts(slices),
            data.labels,
        )

    def compressed(self) -> Task:
        """The task on each slice's QR triangle, if that pays and no constraint sees the rows."""
        problem, data = self.problem, self.problem.data
        if problem.modes[1].terms or not is_worth_compressing(data, problem.rank):
            return self
        assert isinstance(data, DenseSlices)
        data = CompressedSlices.of(data, problem.like)
        return dataclasses.replace(self, problem=problem.with_data(data))

    def factors(self, model: HostModel) -> Factors:
        """A model of these slices as the solver holds it."""
        problem, like = self.problem, self.problem.like
        model = model if self.padding is None else self.padding.trimmed_model(model)
        factors = [
            factor if mode.row_scales is None else factor * to_host(mode.row_scales)[0].T
            for factor, mode in zip(model.factors, problem.modes, strict=True)
        ]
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
        return make_tensor(
            result.weights, result.factors, self.per_slice(result.projections), self.labels
        )

    def per_slice(self, matrices: Stack) -> list[Tensor]:
        """Padded matrices as a list, with the caller's rows."""
        parts = self.problem.data.unpack(matrices)
        if self.padding is None:
            return parts
        return [
            place(m, self.problem.like) for m in self.padding.restored(list(map(to_host, parts)))
        ]


def _take_out_weights(data: Arranged, options: Options, modes: list[Mode]) -> Factored:
    """Move the weights of slices and columns into the data, where that is the same problem.

    The search and the corrections then see data of even scale. `modes` get the rows' scales.
    """
    if data.weights is None:
        return Factored()
    may_move = [modes[i].takes_row_scales and options.loss._degree == 2 for i in (0, 2)]
    weights = Factored.of(data.weights, *may_move)
    for i, own in ((0, weights.of_slices), (2, weights.of_columns)):
        if own is not None:
            scales = place(np.sqrt(own)[None, None], data.like, slice_axis=2 if i == 0 else None)
            modes[i] = dataclasses.replace(modes[i], row_scales=scales)
    return weights


def _check_non_negative(modes: Sequence[Mode], options: Options) -> None:
    """The model must be, for this loss."""
    needs = f"loss={options.loss!r} needs a non-negative model, but"
    if free := [i for i, mode in enumerate(modes) if not (mode.fixed or mode.is_non_negative)]:
        raise ValueError(
            f'{needs} constraints leave modes {free} free to be negative. Add "non_negative" to '
            'each, or pass constraints="non_negative".'
        )
    for i in options.fixed_modes:
        init = options.init
        assert isinstance(init, HostModel)
        factor = [init.scores, np.concatenate(init.evolving), init.factors[2]][i]
        if (factor < -_NEARLY_ZERO * np.linalg.norm(factor, axis=0)).any():
            raise ValueError(f"{needs} mode {i} is fixed, and init has negative entries in it.")


def _adapt_constraints(
    options: Options, layouts: Sequence[Layout], like: Tensor
) -> tuple[dict[int, tuple[Constraint, ...]], list[list[Placed]]]:
    """Each mode's constraints as the user should see them, and as the solver takes them."""
    applied: dict[int, tuple[Constraint, ...]] = dict.fromkeys(range(3), ())
    active: list[list[Placed]] = [[], [], []]
    for mode, constraints in enumerate(options.constraints):
        lengths = layouts[mode].lengths
        for matched, given in zip(constraints, options.given_constraints[mode], strict=True):
            placed = [
                Placed(Adapted(c, lengths, len(own), like) if is_custom(c) else c, own)
                for c, own in matched._placed_on(tuple(range(options.rank)))
            ]
            if mode in options.fixed_modes:
                placed = [own for own in placed if not traits_of(own.constraint).hard]
            applied[mode] += (given,) * bool(placed)
            active[mode] += [own for own in placed if not own.constraint._is_idle]
        _check_known_signs(active[mode], mode)
    return applied, active


def _check_known_signs(placed: list[Placed], mode: int) -> None:
    non_negative = {r for c, components in placed if traits_of(c).non_negative for r in components}
    for known, components in placed:
        if isinstance(known, Known):
            is_negative = (np.concatenate(known._matrices) < 0).any(axis=0)
            if both := non_negative & set(np.array(components)[is_negative].tolist()):
                raise ValueError(
                    f"constraints: Known has negative values for component {min(both)} of mode "
                    f"{mode}, which must also be non-negative."
                )
