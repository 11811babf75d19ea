"""The base class, and what a constraint tells the solver about itself."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
import tensorly as tl

from .._arrays.checks import available_dtype, check_non_negative, check_positive
from .._arrays.labels import KINDS, Axis, Labels, Matcher, Order, axes_of
from .._arrays.layout import Rows
from .._arrays.linalg import transposed
from .._arrays.value import Value
from .._backend import (
    STATIC,
    Tensor,
    as_working_tensor,
    compiled,
    host_dtype,
    numerical_context,
    place,
    positive_part,
    to_host,
    tree,
)

Operator = Callable[[Tensor, Any], tuple[Tensor, Any]]
"""A prox with its step set: ``(columns, hint) -> (result, hint)``.

The hint is an earlier result, from which an iterative operator starts. The result is always
a new tensor, as the solver goes on to overwrite `columns`.
"""

FirstCall = Callable[[], tuple[Tensor, Any]]
"""The columns and the hint that an operator will get first. They are computed on request."""


class Traits(NamedTuple):
    """The facts about a constraint that decide how the solver may treat it."""

    hard: bool = True
    convex: bool = True
    columnwise: bool = True
    """Columns are independent, so each may have a step of its own."""
    entrywise: bool = False
    """Likewise for entries."""
    couples_slices: bool = False
    degree: float | None = 0
    """Scaling a column by s scales its penalty by s**degree. None: it may not be scaled."""
    limits_scale: bool = False
    """Columns cannot grow for free: the set is bounded, or the penalty grows with them."""
    has_gauge: bool = False
    """Columns may be scaled freely while `Constraint._gauge` stays at most 1."""
    clips: Literal["before", "after"] | None = None
    """When to clip at zero to get the exact prox with non-negativity added."""
    makes_zeros: bool = False
    non_negative: bool = False
    signed: bool = False
    """Whether negating a column can matter, non-negativity aside."""
    ties_rows: bool = False
    """Whether a row is held by its neighbours."""
    has_places: bool = False
    """Whether it tells particular rows or components apart, so that none may move or go."""
    ties_components: bool = False
    """Whether its penalty is no sum over the columns, so that they can be judged only together."""


class Site(NamedTuple):
    """Where a constraint acts: a bucket's rows, and the tensors it prepared for them."""

    rows: Rows
    tensors: Any


class Placed(NamedTuple):
    """A constraint, and the components whose columns it sees as its matrix."""

    constraint: Constraint
    components: tuple[int, ...]


class Constraint(Value):
    """Base class of all constraints and penalties.

    A subclass stores its arguments under their own names in ``__init__``, and is immutable
    afterwards. It overrides either `prox` and `penalty`, which take one matrix, or
    `prox_batch` and `penalty_batch`, which take many at once and are faster. A hard
    constraint needs no penalty.

    Examples
    --------
    >>> class Capped(Constraint):
    ...     def __init__(self, cap):
    ...         self.cap = cap
    ...
    ...     def prox_batch(self, matrices, step, mask):
    ...         return tl.clip(matrices, None, self.cap)
    >>> Capped(1).prox(tl.tensor([[0.5, 3.0]]), 1)
    array([[0.5, 1. ]])
    """

    def prox(self, matrix: Tensor, step: float = 1.0) -> Tensor:
        """Apply the proximal operator.

        Parameters
        ----------
        matrix : tensor of shape (rows, components)
            The point to start from. It is not changed.
        step : float, default 1
            A positive weight on the penalty. Hard constraints ignore it.

        Returns
        -------
        tensor
            The minimiser of ``g(z) + ‖z − matrix‖² / (2 step)``.
        """
        matched = self._matched_to_matrix(matrix)
        matrix, site = matched._accept(matrix)
        if isinstance(step, np.ndarray) or not tl.is_tensor(step):
            step = place(check_positive("step", step), matrix)
        return matched._call(_prox_of, site, matrix, step)

    def penalty(self, matrix: Tensor) -> Tensor:
        """Evaluate the penalty.

        Parameters
        ----------
        matrix : tensor of shape (rows, components)

        Returns
        -------
        scalar
            ``g(matrix)``, which is 0 for a hard constraint.
        """
        matched = self._matched_to_matrix(matrix)
        matrix, site = matched._accept(matrix)
        return matched._call(_penalty_of, site, matrix)

    def prox_batch(self, matrices: Tensor, step: Tensor, mask: Tensor) -> Tensor:
        """The hook for a subclass to apply its proximal operator to many matrices.

        Parameters
        ----------
        matrices : tensor of shape (count, rows, components)
            Shorter matrices end in rows of zeros. The result's rows there are ignored.
        step : tensor of shape (count or 1, 1, 1)
        mask : tensor of shape (count or 1, rows, 1)
            1 for a matrix's own rows and 0 for its padding.

        Returns
        -------
        tensor of the shape of `matrices`
        """
        raise NotImplementedError(f"{type(self).__name__} does not define prox_batch.")

    def penalty_batch(self, matrices: Tensor, mask: Tensor) -> Tensor:
        """The hook for a subclass to evaluate its penalty on many matrices.

        Parameters
        ----------
        matrices, mask : tensor
            As in `prox_batch`.

        Returns
        -------
        tensor of shape (count,)
        """
        return tl.zeros_like(matrices[:, 0, 0])

    # What follows is the solver's side. It works on columns, (count, components, rows),
    # with a step that broadcasts against (count, components, 1).

    _refinements = 1
    """How often the operator must run, each time from its last result, to be exact."""

    _takes_runs = False
    """Whether it takes the solver's columns as they are, with their axis of runs."""

    @property
    def _traits(self) -> Traits | None:
        """None if they must be found by trial."""
        return None

    @property
    def _is_idle(self) -> bool:
        return False

    @property
    def _couples_slices(self) -> bool:
        return bool(self._traits and self._traits.couples_slices)

    def _numbers(self) -> dict[str, float]:
        """The numbers that the operator reads, by attribute. It gets them as tensors."""
        return {}

    def _form(self) -> Constraint:
        """All that may be compiled in: a copy without the numbers, or what `_prepare` places."""
        numbers = self._numbers()
        state = {k: v for k, v in vars(self).items() if k not in numbers and not _is_matrix(v)}
        return self._from_state(state)

    def _taken_apart(self, like: Tensor) -> tuple[Constraint, dict[str, Any]]:
        """The form, and the numbers on like's device. `_with` joins them again."""
        return self._form(), {name: place(n, like) for name, n in self._numbers().items()}

    def _prepare(self, rows: Rows, rank: int, like: Tensor) -> Any:
        """Check that the constraint fits these rows, and place the tensors it needs."""
        return None

    def _for_repeats(self, tensors: Any, repeats: Tensor) -> Any:
        """What `_prepare` gave, for a bucket in which each matrix comes once for each run.

        `repeats` are the integers that count the runs. Only a constraint that ties its columns
        together or tells them apart is asked for this.
        """
        return tensors

    def _check_lengths(self, lengths: list[int]) -> None:
        """Check the constraint against all of a mode's matrices together."""

    def _matched_to(self, data: Labels, mode: int) -> Constraint:
        """The constraint without its labels, and in the order that the data has in this mode."""
        return self

    def _matched_to_matrix(self, matrix: Any) -> Constraint:
        axes = axes_of(matrix)
        if axes is None:
            return self
        return self._matched_to(Labels(Axis.numbered(1), [axes[0]], axes[0]), 1)

    def _placed_on(self, components: tuple[int, ...]) -> list[Placed]:
        """The constraint on these components, in parts that each treat all their columns alike."""
        return [Placed(self, components)]

    def _for_columns(self, chosen: Sequence[int], count: int) -> Constraint:
        """A columnwise constraint on `count` columns, for only some of them."""
        return self

    def _for_slices(self, mode: int, members: Sequence[int] | None) -> Constraint | None:
        """The constraint on mode 0 or 1 of some of the slices, or of new ones. None if unknown."""
        return None if mode == 0 and any(map(_is_matrix, vars(self).values())) else self

    def _prox(self, columns: Tensor, step: Tensor, site: Site) -> Tensor:
        mask = site.rows.mask(columns)
        matrices = self.prox_batch(transposed(columns), step[:, :1], transposed(mask))
        return transposed(matrices) * mask

    def _penalty(self, columns: Tensor, site: Site) -> Tensor:
        """Each column's share of the penalty, or each matrix's, with the axes kept."""
        mask = transposed(site.rows.mask(columns))
        return tl.reshape(self.penalty_batch(transposed(columns), mask), (-1, 1, 1))

    def _gauge(self, columns: Tensor) -> Tensor:
        """Each column's size, as a share of the largest that the set allows."""
        raise NotImplementedError

    def _operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        """Do the work that serves a few calls with one step, at points close to the first.

        The operator must be the exact prox at that first point.
        """
        return lambda columns, hint: (self._prox(columns, step, site), hint)

    def _non_negative_operator(self, site: Site, step: Tensor, first: FirstCall) -> Operator:
        operator = self._operator(site, step, first)
        if self._traits and self._traits.clips == "before":
            return lambda columns, hint: operator(positive_part(columns), hint)
        return then(operator, positive_part)

    def _call(self, function: Any, site: Site, matrix: Tensor, *args: Tensor) -> Tensor:
        with numerical_context(matrix):
            if self._traits is None:
                # The user's own code may read variables, which compiling would freeze.
                return function.__wrapped__(_Applied(site, {}, self), matrix, *args)
            form, numbers = self._taken_apart(matrix)
            return function(_Applied(site, numbers, form), matrix, *args)

    def _accept(self, matrix: Any) -> tuple[Tensor, Site]:
        name = type(self).__name__
        native = tl.is_tensor(matrix)
        matrix = matrix if native else to_host(matrix)
        dtype = host_dtype(matrix)
        if dtype.kind not in "biuf":
            raise TypeError(f"{name} needs a matrix of real numbers, got dtype {dtype}.")
        couples_slices = self._couples_slices
        if len(matrix.shape) != 2 + couples_slices or 0 in tuple(matrix.shape):
            needed = "a stack of equal matrices" if couples_slices else "a non-empty matrix"
            raise ValueError(f"{name} needs {needed}, got shape {tuple(matrix.shape)}.")
        wanted = dtype if dtype == np.float32 else np.dtype(float)
        dtype = available_dtype(name + "'s matrix", wanted, [matrix], matrix if native else None)
        matrix = as_working_tensor(matrix, dtype) if native else place(matrix, None, dtype=dtype)
        count, length, rank = (1, *matrix.shape)[-3:]
        self._check_lengths([length] * count)
        rows = Rows.build(range(count), [length] * count, matrix)
        return matrix, Site(rows, self._prepare(rows, rank, matrix))


class Penalty(Constraint):
    """A soft constraint with a strength."""

    def __init__(self, strength: float) -> None:
        self.strength = as_written(strength, check_non_negative("strength", strength))

    @property
    def _is_idle(self) -> bool:
        return self.strength == 0

    def _numbers(self) -> dict[str, float]:
        return {"strength": self.strength}


class RowBound(Constraint):
    """A constraint that holds numbers for particular rows of its factor, perhaps with labels."""

    _labels: Any = None
    """The labels in plain containers. Only a constraint that was given some has this attribute."""

    def _without_labels(self, changes: dict[str, Any]) -> Any:
        state = {name: value for name, value in vars(self).items() if name != "_labels"}
        return self._from_state(state | changes)

    def _form(self) -> Constraint:
        return Constraint._form(self._without_labels({}))

    def _common_order(self, given: Axis, data: Labels, mode: int) -> Order:
        """The order of a matrix that all of a mode's matrices share."""
        matcher = Matcher(f"{type(self).__name__} on mode {mode}")
        orders = [matcher.order(given, wanted, KINDS[mode]) for wanted in data.of_mode(mode)]
        return next((order for order in orders if order is not None), None)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_is_matrix, value))
    return isinstance(value, np.ndarray) or scipy.sparse.issparse(value)


def as_written(given: Any, checked: float) -> float:
    """A checked number, still an integer if it was given as one, so that it prints so."""
    return given if type(given) is int else checked


def then(operator: Operator, finish: Callable[[Tensor], Tensor]) -> Operator:
    def finished(columns: Tensor, hint: Any) -> tuple[Tensor, Any]:
        result, hint = operator(columns, hint)
        return finish(result), hint

    return finished


@tree
@dataclasses.dataclass(frozen=True)
class _Applied:
    site: Site
    numbers: dict[str, Tensor]
    form: Constraint = dataclasses.field(metadata=STATIC)


def _as_columns(matrix: Tensor) -> Tensor:
    return transposed(tl.reshape(matrix, (-1, *matrix.shape[-2:])))


@compiled
def _prox_of(applied: _Applied, matrix: Tensor, step: Tensor) -> Tensor:
    constraint, columns = applied.form._with(applied.numbers), _as_columns(matrix)
    # A copy, with each column contiguous.
    columns = tl.reshape(tl.reshape(columns, (-1,)) * 1, tuple(columns.shape))
    step = tl.reshape(step, (1, 1, 1))
    hint = tl.zeros_like(columns)
    operator = constraint._operator(applied.site, step, lambda: (columns, hint))
    for _ in range(constraint._refinements):
        result, hint = operator(columns, hint)
    return tl.reshape(transposed(result), tuple(matrix.shape))


@compiled
def _penalty_of(applied: _Applied, matrix: Tensor) -> Tensor:
    constraint = applied.form._with(applied.numbers)
    return tl.sum(constraint._penalty(_as_columns(matrix), applied.site))
