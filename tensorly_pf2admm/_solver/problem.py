"""The problem being solved: everything that stays the same from step to step.

A `Problem` is the data term ``Σ_i ‖X_i − B_i diag(a_i) Cᵀ‖²``, or another loss, and a `Mode` for
each of A, the ``B_i`` and C. A mode holds the paper's regulariser g as a sum of `Term` objects,
each of which gets one ADMM split ``factor = Z``, and a ridge, which needs none.

The classes are *trees* for JAX: their tensors are arguments of the compiled step, and their
`STATIC` fields are compiled into it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays.layout import Layout, Stack
from .._arrays.linalg import SOLVABLE, eps, squared_norms, total
from .._backend import STATIC, Tensor, place, tree
from .._slices import DataTerm, Product
from ..constraints import Known, Ridge
from ..constraints._base import Operator, Placed, Site, Traits
from ..constraints._custom import Adapted
from ..constraints._fusion import Fused, traits_of
from ..constraints._partition import Partition, splits_for
from .method import Method
from .state import Model, Variables

_EXACT_ERROR = 1e-7
"""The relative error under which a fit counts as exact, unless `tol` asks for a smaller one."""
_EXACT_ROUNDING = 30
"""In units of eps, the relative error that rounding alone leaves in an exact fit."""
_DEFAULT_TOL = 1e-8
"""The default of `tol`, a relative change of the objective."""

Projection = Callable[[Stack, Any], tuple[Stack, Any]]
"""A prox on all the buckets of a mode. It takes a point and a *hint*, from which an iterative prox
starts, and returns the result and the next hint.
"""

Split = Callable[[Callable[[], Stack], Any], Projection]
"""Builds a split's prox. It gets a function that computes the first point at which the prox will be
evaluated, which only a prox that searches calls, and the first hint.
"""


@tree
@dataclasses.dataclass(frozen=True)
class Term:
    """One summand of a mode's g: the constraints that share one prox, and so one ADMM split."""

    sites: tuple[Site, ...]
    """For each bucket, its rows and whatever the constraint has prepared for them."""
    numbers: tuple[dict[str, Tensor], ...]
    """Strengths, bounds and radii, as tensors so that a compiled step serves any values."""
    form: Fused = dataclasses.field(metadata=STATIC)
    """The constraints without those numbers."""

    @classmethod
    def build(cls, fused: Fused, layout: Layout, rank: int, like: Tensor) -> Term:
        fused.core._check_lengths(layout.lengths)
        sites = [Site(rows, fused.core._prepare(rows, rank, like)) for rows in layout.buckets]
        form, numbers = fused.taken_apart(like)
        return cls(tuple(sites), numbers, form)

    @functools.cached_property
    def fused(self) -> Fused:
        """The constraints with their numbers put back."""
        return self.form.with_numbers(self.numbers)

    @functools.cached_property
    def traits(self) -> Traits:
        return traits_of(self.form.core)

    @functools.cached_property
    def is_entrywise(self) -> bool:
        """Whether the prox treats each entry on its own."""
        return self.traits.entrywise and self.form.ball is None

    @functools.cached_property
    def is_own_penalty(self) -> bool:
        """Whether it holds a penalty that the user has written, which may be negative."""
        core = self.form.core
        cores = [part.fused.core for part in core.parts] if isinstance(core, Partition) else [core]
        return any(isinstance(each, Adapted) and not traits_of(each).hard for each in cores)

    def operator(
        self, steps: Tensor | Stack, first_point: Callable[[], Stack], hint: Stack
    ) -> Projection:
        """The prox of ``steps · g``, for points near the first.

        `steps` is ``1 / ρ``, as ``(matrices, runs, rank, 1)``, or as a stack with a step for each
        entry.
        """
        if len(self.sites) > 1:
            first_point = functools.cache(first_point)
        operators = [
            self._bucket_operator(bucket, step, first_point, hint)
            for bucket, step in enumerate(
                steps.blocks if isinstance(steps, Stack) else hint.split(steps)
            )
        ]

        def apply(point: Stack, hint: Stack) -> tuple[Stack, Stack]:
            results, hints = [], []
            for k, prox in enumerate(operators):
                result, block_hint = prox(point.blocks[k], hint.blocks[k])
                results.append(result)
                hints.append(block_hint)
            return Stack(tuple(results)), Stack(tuple(hints))

        return apply

    def _bucket_operator(
        self, bucket: int, step: Tensor, first_point: Callable[[], Stack], hint: Stack
    ) -> Operator:
        """One bucket's prox. It leaves alone the virtual rows that complete a very short slice."""
        site = self.sites[bucket]
        rows = site.rows
        operator = self.fused.operator(
            site,
            step,
            lambda: (rows.masked(first_point().blocks[bucket]), rows.masked(hint.blocks[bucket])),
        )
        if (virtual := rows.virtual) is None:
            return operator

        def on_real_rows(point: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
            result, hint = operator(rows.masked(point), rows.masked(hint))
            return result + point * virtual[:, None], hint

        return on_real_rows

    def penalties(self, value: Stack) -> Tensor:
        """Each component's penalty ``(1, runs, rank, 1)``, or only their sum if scale cannot move
        it.
        """

        def on_real_rows(block: Tensor, site: Site) -> Tensor:
            block = block if site.rows.virtual is None else site.rows.masked(block)
            return self.fused.penalty(block, site)

        return total(value.per_matrix(on_real_rows, Stack(self.sites)))


class Scaling(NamedTuple):
    """How one mode's column takes a change of scale, which another mode then makes up for.

    These sort from the mode that takes scale best, with no flag set, to the one that takes it
    worst.
    """

    is_pinned: bool
    """Whether the scale may not be moved, as the mode is fixed or the cost of moving it is unknown.
    """
    is_bounded: bool
    """Whether it may be scaled only up to a bound."""
    is_penalised: bool
    """Whether a penalty grows with its scale, by a known power."""

    @classmethod
    def under(cls, traits: Collection[Traits], fixed: bool) -> Scaling:
        """The scaling of a column whose constraints have these traits."""
        bounded, penalised = any(t.has_gauge for t in traits), any(t.degree for t in traits)
        unknown = any(t.degree is None for t in traits)
        return cls(fixed or unknown or (penalised and bounded), bounded, penalised)

    @property
    def is_free(self) -> bool:
        return not any(self)


@tree
@dataclasses.dataclass(frozen=True)
class Mode:
    """A mode's shape and constraints. Modes 0 and 2 are a single matrix in a single bucket."""

    layout: Layout
    terms: tuple[Term, ...] = ()
    ridge: Tensor | None = None
    """Each component's ridge strength, ``(1, 1, rank, 1)``. Ridge joins the normal equations."""
    known: Term | None = None
    """The known entries alone, which tell a start its scale."""
    fixed: bool = dataclasses.field(default=False, metadata=STATIC)
    holds_blueprint: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether mode 1 keeps ``B`` while its projections are fitted, as for new slices."""
    evolves: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether this is mode 1, which has a matrix for each slice."""
    acting: tuple[frozenset[Traits], ...] = dataclasses.field(default=(), metadata=STATIC)
    """For each component, the traits of its constraints."""
    has_places: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the constraints tell components or rows apart."""

    @classmethod
    def build(
        cls,
        layout: Layout,
        placed: Sequence[Placed],
        rank: int,
        like: Tensor,
        *,
        fixed: bool,
        evolves: bool,
        holds_blueprint: bool = False,
    ) -> Mode:
        """The mode under these constraints, each of which is `placed` on some of the components."""
        ridge, split = np.zeros((rank, 1)), []
        for part in placed:
            if type(part.constraint) is Ridge:
                ridge[list(part.components)] += part.constraint.strength
            else:
                split.append(part)
        terms = [Term.build(fused, layout, rank, like) for fused in splits_for(split, rank)]
        known = splits_for([part for part in placed if isinstance(part.constraint, Known)], rank)
        return cls(
            layout,
            tuple(terms),
            ridge=place(ridge[None, None], like) if ridge.any() else None,
            known=Term.build(known[0], layout, rank, like) if known else None,
            fixed=fixed,
            holds_blueprint=holds_blueprint,
            evolves=evolves,
            has_places=any(
                traits_of(c).has_places or len(components) < rank for c, components in placed
            ),
            acting=tuple(
                frozenset(traits_of(c) for c, components in placed if r in components)
                for r in range(rank)
            ),
        )

    @functools.cached_property
    def value_is_auxiliary(self) -> bool:
        """Whether the factor that the other modes see is the first split's Z.

        Modes 0 and 2 show that Z, which meets its constraints exactly. Mode 1 shows ``P_i B``.
        """
        return bool(self.terms) and not self.evolves

    def with_value(self, variables: Variables, value: Stack) -> Variables:
        """The variables with another factor, and with the same duals."""
        auxiliaries = (
            (value, *variables.auxiliaries[1:])
            if self.value_is_auxiliary
            else variables.auxiliaries
        )
        return variables._replace(value=value, auxiliaries=auxiliaries)

    @functools.cached_property
    def is_non_negative(self) -> bool:
        return any(term.fused.is_non_negative for term in self.terms)

    def has(self, trait: str) -> bool:
        """Whether any of its constraints has this one of the `Traits`."""
        return trait in self._traits_held

    @functools.cached_property
    def _traits_held(self) -> set[str]:
        return {name for term in self.terms for name, held in term.traits._asdict().items() if held}

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry is constrained on its own."""
        return all(term.is_entrywise for term in self.terms)

    @property
    def is_penalised(self) -> bool:
        """Whether a penalty grows with some component's scale, by a known power."""
        return self.ridge is not None or any(
            t.traits.degree and not t.traits.hard for t in self.terms
        )

    @functools.cached_property
    def scalings(self) -> list[Scaling]:
        """How each component takes a change of scale in this mode."""
        return [Scaling.under(traits, self.fixed) for traits in self.acting]

    @functools.cached_property
    def scaling(self) -> Scaling:
        """The flags that are set in the scaling of any component."""
        return Scaling(*map(any, zip(*self.scalings, strict=True)))

    @property
    def takes_row_scales(self) -> bool:
        """Whether its constraints are the same for rows that are scaled by positive numbers."""
        cones = (t.is_entrywise and t.traits.hard and t.traits.degree == 0 for t in self.terms)
        return all(cones) and self.scaling.is_free

    def with_ridge(self, strengths: Tensor) -> Mode:
        acting = tuple(traits | {Ridge._traits} for traits in self.acting)
        return dataclasses.replace(
            self, ridge=strengths if self.ridge is None else self.ridge + strengths, acting=acting
        )

    def ridge_penalties(self, value: Stack) -> Tensor:
        """The ridge penalty of each component, ``(1, runs, rank, 1)``."""
        return self.ridge * total(self.layout.real_rows(value).per_matrix(squared_norms))


class Settings(NamedTuple):
    """The tolerances as tensors, so that a compiled step serves any of their values."""

    tol: Tensor
    feasibility_tol: Tensor
    n_iter_inner: Tensor
    exact_error: Tensor
    """A fit whose squared relative error is smaller counts as exact."""
    resolved_error: Tensor
    """Under this squared relative error, inner products no longer resolve a change of `tol`."""

    @classmethod
    def build(cls, tol: float, feasibility_tol: float, n_iter_inner: int, like: Tensor) -> Settings:
        """The settings, with each tolerance floored at the rounding error of like's dtype."""
        precision = eps(like)
        tol = tol and max(tol, precision**2)
        exact_error = max(min(10 * tol, _EXACT_ERROR), _EXACT_ROUNDING * precision)
        # A fit with no tolerance still measures its error as finely as the default would.
        resolved_error = 10 * precision / (tol or _DEFAULT_TOL)
        numbers = (
            tol,
            max(feasibility_tol, SOLVABLE * precision),
            n_iter_inner,
            exact_error**2,
            resolved_error,
        )
        return cls(*[place(number, like) for number in numbers])


@tree
@dataclasses.dataclass(frozen=True)
class Problem:
    """The data term, the three modes and the tolerances."""

    data: DataTerm
    modes: tuple[Mode, ...]
    settings: Settings
    like: Tensor
    """A tensor with the data's dtype, device and sharding."""
    rank: int = dataclasses.field(metadata=STATIC)
    method: Method = dataclasses.field(metadata=STATIC)
    coupling: Tensor | None = None
    """The coupling that a new state gets, or None for exact PARAFAC2."""

    def without_corrections(self) -> Problem:
        return dataclasses.replace(self, method=dataclasses.replace(self.method, corrections=False))

    def coupled(self, coupling: float) -> Problem:
        """The problem under a finite coupling, which the corrections do not model."""
        return dataclasses.replace(self.without_corrections(), coupling=place(coupling, self.like))

    def product(self, model: Model) -> Product:
        """The model in the form that the data term takes."""
        return model.factors.product(self.data.layout)

    @property
    def exact_objective(self) -> Tensor:
        """The objective under which a fit counts as exact."""
        return self.settings.exact_error * self.data.energy

    def with_data(self, data: DataTerm) -> Problem:
        """The problem on other data, whose rows may differ only if mode 1 has no split."""
        first, second, third = self.modes
        second = dataclasses.replace(second, layout=data.layout)
        return dataclasses.replace(self, data=data, modes=(first, second, third))

    @functools.cached_property
    def movable_modes(self) -> list[int]:
        """The modes whose scale and sign may change, in the order they should take scale."""
        free = [i for i in (0, 2, 1) if not (self.modes[i].fixed or self.modes[i].holds_blueprint)]
        return sorted(free, key=lambda i: self.modes[i].scaling)

    @property
    def has_places(self) -> bool:
        """Whether any constraint tells components or rows apart, so that their order matters."""
        return any(mode.has_places for mode in self.modes)

    @functools.cached_property
    def scaling_groups(self) -> dict[tuple[Scaling, ...], list[int]]:
        """The components, by how each mode takes a change of their scale."""
        groups: dict[tuple[Scaling, ...], list[int]] = {}
        for r, scalings in enumerate(zip(*[mode.scalings for mode in self.modes], strict=True)):
            groups.setdefault(scalings, []).append(r)
        return groups
