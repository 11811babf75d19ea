"""Find each table's weight and penalty, and a start for the fused fit.

`stages.weighed` first gathers the tables in a `Fusion`. It then fits the slices without them, and
sums that fit up as an `Alone`. From it, `Fusion.weighed_against` finds the automatic weights, and
`started_from` makes the first start of the fused search.
"""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backend import read, to_host
from ..._inputs.arrangement import Arranged
from ..._inputs.options import Options
from ..._inputs.padding import Padding
from ..._inspection.components import Components, unit_rows
from ..._inspection.table_noise import Regression, table_noise, with_level
from ..._search.starts import Starts
from ..._search.strategy import Strategy
from ..._solver.regression import Guess
from ...constraints._base import Placed
from ...constraints._side_data.constraint import SideData, split_weights, tables_in
from ...constraints._side_data.penalty import HostTable, TablePenalty
from ..couplings.freedom import loss_and_floor
from ..result import Result
from ..task import Task

_ROUGH_TOL = 1e-6
"""The least `tol` for the slices alone. They give only a weight and a start, which need few digits.
"""
_ROUGH_FEASIBILITY_TOL = 1e-4
"""Their least `feasibility_tol`, for the same reason."""
_LEAST_FREEDOM = 0.1
"""The noise has at least this share of the entries as its degrees of freedom. Without a floor, a
model with about as many parameters as entries would get an infinite or negative variance."""


class Alone(NamedTuple):
    """The fit of the slices without their tables, in the user's units."""

    factors: list[np.ndarray]
    """A ``(slices, rank)``, B ``(rank, rank)`` and C ``(columns, rank)``."""
    objective: float
    noise: float
    """The loss for each degree of freedom, which for the squared error is the noise's variance."""
    errors: dict[int, tuple[np.ndarray, np.ndarray]]
    """For modes 0 and 2, the error of that factor: a covariance ``(rank, rank)`` and multipliers
    ``(rows,)``. Row i has that covariance times multiplier i, which is less if it weighs more."""
    has_places: bool
    """Whether constraints other than the tables tell the components apart."""

    @classmethod
    def of(cls, task: Task, result: Result) -> Alone:
        run, low_rank, unit = result.run, task.low_rank, task.original.loss_unit
        data, rank, n_slices = run.problem.data, run.problem.rank, len(task.original.labels.slices)
        loss, floor = read(loss_and_floor(run.problem, run.solution.model))
        # PARAFAC2 gives all the B_i one Gram matrix, and two scales of each component are free.
        n_parameters = rank * (data.n_rows + data.n_columns + n_slices - 2)
        n_parameters -= (n_slices - 1) * rank * (rank + 1) // 2
        n_free = max(low_rank.n_observed - n_parameters, _LEAST_FREEDOM * low_rank.n_observed)
        noise = max(loss, floor) / n_free

        # A row of A or C is a regression on the other two modes, so its covariance is the noise
        # times the inverse of their Gram matrix. At unit columns, that matrix is the product of
        # their cosines. `sizes` then brings each component to the scale of the user's factor.
        factors, errors = [to_host(factor).astype(float) for factor in result.factors], {}
        components = Components.of(run.problem, run.solution.model.factors)
        cosines = [components.congruences(components, mode) for mode in range(3)]
        for mode in (0, 2):
            roots = task.original.scales.of_rows.get(mode, np.ones(len(factors[mode])))
            energies = np.where(components.energies > 0, components.energies, np.inf)
            sizes = np.linalg.norm(factors[mode] * roots[:, None], axis=0) / np.sqrt(energies)
            sizes[components.dead] = 0
            inverse = np.linalg.pinv(cosines[1] * cosines[2 - mode], hermitian=True)
            covariance = noise / low_rank.unit_weight * inverse * np.outer(sizes, sizes)
            errors[mode] = covariance, 1 / roots**2
        objective = max(run.solution.measures.objective, floor)
        return cls(factors, objective * unit, noise * unit, errors, task.problem.has_places)


class SideTable(NamedTuple):
    """One table within a fit."""

    given: SideData
    """The user's constraint, matched to the data."""
    mode: int
    components: tuple[int, ...]
    """The model's components that it shares."""
    on_host: HostTable
    """Its numbers, with the weight that it has at present."""
    is_related: bool = True
    """False if the factor of the slices alone explains it no better than chance would."""
    misfit: float = 1.0
    """What its automatic weight has been divided by for lack of fit: see `renewing._misfit`."""

    @property
    def has_a_say(self) -> bool:
        return self.on_host.has_a_say(len(self.components))


class Fusion(NamedTuple):
    """All the tables of a fit, in the order of `Diagnostics.side_data`."""

    tables: tuple[SideTable, ...] = ()
    alone: Alone | None = None
    """None until the slices have been fitted alone."""
    slice_lengths: np.ndarray | None = None
    """``(slices,)``, for `per_row`."""

    @classmethod
    def of(cls, data: Arranged, options: Options) -> Fusion:
        """The tables with the weights that were given, and 0 for an automatic one."""
        everything = tuple(range(options.rank))
        found = [
            (table, mode, tuple(components or ()))
            for mode in (0, 2)
            for table, components in tables_in(options.constraints[mode], everything)
        ]
        if not found:
            return cls()
        lengths = measured_lengths(data)
        tables = (SideTable(*each, each[0]._on_host(lengths)) for each in found)
        return cls(tuple(tables), None, lengths)

    def needs_slices_alone(self, options: Options) -> bool:
        """Whether to fit the slices alone first.

        That fit gives the automatic weights, a start, and a yardstick for the findings. With
        ``tol=0`` the user asks for an exact number of iterations, so only a weight justifies it.
        """
        return any(options.tol or table.given._is_automatic for table in self.tables)

    def weighed_against(self, alone: Alone) -> Fusion:
        """The tables with their automatic weights.

        A column's weight is the slices' noise variance over its own, times the table's reliability.
        That is the share of what the factor explains beyond chance, and 0 for an unrelated table.
        """
        tables = []
        for table in self.tables:
            on_host = table.on_host
            noise = table_noise(on_host, alone.factors[table.mode], *alone.errors[table.mode])
            if table.given._is_automatic:
                precision, relative = split_weights(1 / noise.variances)
                weight = noise.reliability * alone.noise * precision
                on_host = dataclasses.replace(on_host, weight=weight, column_weights=relative)
            tables.append(table._replace(on_host=on_host, is_related=noise.reliability > 0))
        return self._replace(tables=tuple(tables), alone=alone)

    @property
    def penalties(self) -> tuple[tuple[int, Placed], ...]:
        """The mode and the penalty of each table that has a say in the fit."""
        return tuple(
            (table.mode, Placed(TablePenalty(table.on_host, table.given._traits), table.components))
            for table in self.tables
            if table.has_a_say
        )


def measured_lengths(data: Arranged) -> np.ndarray:
    """The number of rows of each slice, without the missing rows that pad its ends."""
    padding = Padding.of(data)
    return np.array(list(map(np.sum, padding.is_kept)) if padding else data.layout.lengths)


def options_for_slices_alone(options: Options) -> Options:
    """The options of the rough fit without the tables.

    It draws from a copy of the generator. So if no table has a say, the fit proper has the same
    starts, and the same result, as a call without tables.
    """
    return dataclasses.replace(
        options,
        tol=options.tol and max(options.tol, _ROUGH_TOL),
        feasibility_tol=max(options.feasibility_tol, _ROUGH_FEASIBILITY_TOL),
        init="auto" if isinstance(options.init, str) else options.init,
        n_init=1,
        rng=copy.deepcopy(options.rng),
        callback=None,
    )


def started_from(fusion: Fusion, task: Task, strategy: Strategy) -> tuple[Task, Strategy]:
    """Make the model of the slices alone the search's first start, which spares most others."""
    assert fusion.alone is not None
    # The search would choose the components' places at a rough start, where a precise table cannot
    # tell them apart. So they are chosen here, unless other constraints or signs have a say too.
    tables = [table for table in fusion.tables if table.has_a_say]
    is_up_to_tables = not fusion.alone.has_places and not any(
        table.given._traits.has_places
        or (table.given._traits.signed and not task.problem.modes[table.mode].is_non_negative)
        for table in tables
    )
    order = _best_order(tables, fusion.alone.factors) if is_up_to_tables else slice(None)
    amounts, blueprint, loadings = (factor[:, order] for factor in fusion.alone.factors)

    # The solver's C is transposed, and includes any weights of whole columns.
    loadings = unit_rows(loadings.T * task.original.scales.of_rows.get(2, 1))
    if not loadings.any(axis=1).all():
        # A component has vanished, so the usual starts are better.
        return task, strategy
    # A sign of 0 tells the start that all of a component's amounts must be positive.
    signs = np.where(amounts.sum(axis=0) < 0, -1, 1) * (not task.problem.modes[0].is_non_negative)
    first_source, *other_sources = strategy.fresh

    def source(starts: Starts) -> Iterator[Guess]:
        yield Guess(loadings, unit_rows(blueprint.T), signs, may_move=not is_up_to_tables)
        yield from first_source(starts)

    options = dataclasses.replace(task.options, related=loadings)
    strategy = dataclasses.replace(strategy, fresh=(source, *other_sources))
    return dataclasses.replace(task, options=options), strategy


def _best_order(tables: list[SideTable], factors: list[np.ndarray]) -> np.ndarray:
    """The order of the components, ``(rank,)``, that gives each table those that explain it best.

    Two components are exchanged for as long as that lowers the tables' weighted squared error, in
    free regressions on the components that they share.
    """
    rank = factors[0].shape[1]
    order, partial = np.arange(rank), [t for t in tables if len(t.components) < rank]

    def error(order: np.ndarray) -> float:
        total = 0.0
        for table in partial:
            # Sorting keeps an exchange within one table's components from gaining by rounding.
            host, chosen = table.on_host, np.sort(order[list(table.components)])
            scores = factors[table.mode][:, chosen] * host.row_scales[:, None]
            design = with_level(scores, host.has_offsets)
            squares = Regression.of(host.means - host.centres, host.weights, design).squares
            total += host.weight * squares.sum()
        return total

    while partial:
        trials = [order]
        for first, second in itertools.combinations(range(rank), 2):
            trials.append(order.copy())
            trials[-1][[first, second]] = order[[second, first]]
        if (best := min(trials, key=error)) is order:
            break
        order = best
    return order
