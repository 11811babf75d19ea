"""From the user's tables to penalties, by way of a fit of the slices alone."""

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
_ROUGH_FEASIBILITY_TOL = 1e-4
"""The slices alone give only a weight and a start, which need few digits."""
_LEAST_FREEDOM = 0.1
"""The share of the entries that are taken to be left for the noise, however large the model."""


class Alone(NamedTuple):
    """The fit of the slices without their tables, in the user's units."""

    factors: list[np.ndarray]
    """A, B and C."""
    objective: float
    noise: float
    """The loss for each degree of freedom, which for the squared error is the noise's variance."""
    errors: dict[int, tuple[np.ndarray, np.ndarray]]
    """For modes 0 and 2, the covariance of a row's error, and what multiplies it for each row."""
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

        # A row's covariance is the noise over the Gram matrix of its update.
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
    mode: int
    components: tuple[int, ...]
    on_host: HostTable
    is_related: bool = True
    """False if the slices' own factor explains it no better than chance would."""
    misfit: float = 1.0
    """What its automatic weight has been divided by, as its model does not hold."""

    @property
    def has_a_say(self) -> bool:
        return self.on_host.has_a_say(len(self.components))


class Fusion(NamedTuple):
    """All the tables of a fit, in the order of `Diagnostics.side_data`."""

    tables: tuple[SideTable, ...] = ()
    alone: Alone | None = None
    slice_lengths: np.ndarray | None = None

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
        """With ``tol=0`` the user counts the iterations, and gets no more than a weight needs."""
        return any(options.tol or table.given._is_automatic for table in self.tables)

    def weighed_against(self, alone: Alone) -> Fusion:
        """The tables with their automatic weights, which shrink to 0 as chance explains more."""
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
    """Its random numbers are a copy, so that the fit proper gets the starts that it would have."""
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
