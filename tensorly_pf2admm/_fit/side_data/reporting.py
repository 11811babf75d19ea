"""Turn each table's converged factors into a `SideDataFit`, and gather the findings about it.

The solver has fitted a table to unit columns of the shared factor, in the run's order and in units
of its own. The user's model has since been sorted and rescaled, so the table's factors are brought
in line with it here. All of this is on the host, in float64.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ..._arrays.findings import Finding
from ..._arrays.labels import Labels
from ..._backend import all_to_host
from ..._inspection import side_data as checks
from ..._inspection.components import unit_rows
from ..._inspection.table_noise import Regression, with_level
from ...constraints._side_data.penalty import HostTable
from ..result import Result
from .preparing import Fusion, SideTable
from .renewing import Converged, Renewed
from .result import SideDataFit, unfolded
from .slips import empty_columns, placeholders

_NOTABLE_MISFIT = 2
"""A weight that was lowered by a smaller factor changes too little to remark on."""
_MOSTLY = 0.9
"""A model that explains over this share of a table's sum of squares looks like a good one."""
_HARDLY = 0.1
"""If it explains under this share of the variation about the columns' means, it only fits those."""


def side_fits(
    tables: Renewed, result: Result, labels: Labels, objective: float
) -> tuple[tuple[SideDataFit, ...], list[Finding]]:
    """What `Diagnostics.side_data` shows for the model that the user gets, and the findings."""
    fusion, ends = tables
    if not ends:
        return (), []
    weights, (amounts, _, loadings), _ = result.decomposition
    weights, amounts, loadings = all_to_host([weights, amounts, loadings])
    factors = {0: amounts.astype(float) * weights, 2: loadings.astype(float)}
    fits, findings = [], list[Finding]()
    for k, (table, end) in enumerate(zip(fusion.tables, ends, strict=True)):
        fits.append(_side_fit(table, end, factors[table.mode], labels))
        name = f"side_data[{k}]" if len(ends) > 1 else "the side data"
        findings += _doubts(name, table, fits[-1], factors[table.mode], fusion)
    if (alone := fusion.alone) and (modes := {mode for mode, _ in fusion.penalties}):
        # Without the tables' terms, the objective is that of the slices, which fusing has raised.
        rise = objective - sum(end.loss_in_run for end in ends) - alone.objective
        pairs = [(factors[mode], alone.factors[mode]) for mode in modes]
        findings += checks.overriding(rise, alone.objective, alone.noise, pairs)
    return tuple(fits), findings


def _doubts(
    name: str, table: SideTable, fit: SideDataFit, factor: np.ndarray, fusion: Fusion
) -> Iterator[Finding]:
    """The findings on one table. `factor` is the model's A or C, ``(rows, rank)``."""
    on_host, axes = table.on_host, table.given._axes[1:]
    yield from placeholders(name, table.given.values, axes)
    yield from empty_columns(name, axes, *_columns_without_a_share(table))
    # A weight of 0 that the user gave asks for a mere regression, which may well explain little.
    if on_host.weight or table.given._is_automatic:
        is_ignored = not on_host.weight
        yield from checks.unexplained(name, fit.explained_by_shared, table.is_related, is_ignored)
    # Components that the table does not share can stand in for an offset in a regression on all of
    # them, but not in the table's model. So the shared ones are tried by themselves too.
    lengths = fusion.slice_lengths if table.mode == 0 else None
    advice = itertools.chain(
        checks.better_options(name, on_host, factor, lengths, table.is_related),
        checks.better_options(name, on_host, factor[:, fit.components], lengths, table.is_related),
        _mere_levels(name, table, fit),
    )
    yield from itertools.islice(advice, 1)
    if table.misfit > _NOTABLE_MISFIT:
        text = (
            f"The model of {name} misses more of it than noise explains, so its automatic weight "
            f"was lowered {table.misfit:.3g}-fold. Its constraints or its CP structure may not "
            "hold, or it may need components that it does not share. With OnComponents, the fit "
            "may also have given it the wrong components, so try a larger n_init."
        )
        yield Finding("side_data_misfit", text)


def _mere_levels(name: str, table: SideTable, fit: SideDataFit) -> Iterator[Finding]:
    """Whether a model that does not hold seems to explain a table only for lack of offsets."""
    on_host = table.on_host
    if on_host.has_offsets or table.misfit == 1 or not fit.explained > _MOSTLY:
        return
    level = np.ones((len(on_host.means), 1))
    variation = Regression.of(on_host.means, on_host.weights, level).squares.sum()
    variation += on_host.scatter @ on_host.column_weights
    if (1 - fit.explained) * fit._totals.sum() > (1 - _HARDLY) * variation:
        text = (
            f"The model of {name} follows the levels of its columns, but under {_HARDLY:.0%} of "
            "their variation. Pass offset=True to SideData, which frees the components for that."
        )
        yield Finding("side_data_options", text, is_warning=True)


def _side_fit(table: SideTable, end: Converged, factor: np.ndarray, labels: Labels) -> SideDataFit:
    """One table's result, for the model's A or C as `factor`, ``(rows, rank)``."""
    on_host, shape, has_row = table.on_host, table.on_host.own_lengths, table.on_host.has_row
    shared = factor[:, list(table.components)] * on_host.row_scales[:, None]
    extra, own, scales = _own_factors(on_host, end, shared)

    # A regression on the shared scores and a constant predicts the extra scores. That fills the
    # rows which the table lacks, and tells what the shared components explain by themselves.
    n_shared = shared.shape[1]
    predictors = np.zeros((n_shared + 1, on_host.extra_rank))
    if on_host.extra_rank:
        counts = np.broadcast_to(has_row[:, None], extra.shape).astype(float)
        regression = Regression.of(extra, counts, with_level(shared, on_host.has_offsets))
        predictors[: n_shared + on_host.has_offsets] = regression.coefficients.T
        if end.on_device.is_free_matrix:
            # With a free V, any part of the extra scores that lies along F could as well be in the
            # shared loadings. It is moved there, which makes the result unique.
            own[0][:, :n_shared] += own[0][:, n_shared:] @ predictors[:-1].T
            extra, predictors = regression.residuals, 0 * predictors
        extra = np.where(has_row[:, None], extra, with_level(shared) @ predictors)
    scores, loadings = np.hstack([shared, extra]), unfolded(own) * scales

    means, counts = on_host.means, on_host.counts
    residuals = means - scores @ loadings.T
    offsets = on_host.has_offsets * np.sum(counts * residuals, axis=0) / counts.sum(axis=0).clip(1)

    def squares(model: np.ndarray) -> np.ndarray:
        """Each column's squared distance from a model of the table, ``(P,)``."""
        return np.sum(counts * (means - model) ** 2, axis=0) + on_host.scatter

    predicted = np.hstack([shared, with_level(shared) @ predictors]) @ loadings.T + offsets
    totals, left = squares(on_host.centres), squares(scores @ loadings.T + offsets)
    is_constant, is_unknown = _columns_without_a_share(table)
    weights, has_no_share = on_host.column_weights, is_constant | is_unknown
    total = np.nan if has_no_share.all() else weights @ totals or np.nan
    ridges = _ridges(on_host, scores, (residuals - offsets) * on_host.weights @ loadings)
    return SideDataFit(
        mode=table.mode,
        components=table.components,
        factors=[scores, *own],
        scales=scales,
        offsets=offsets.reshape(shape),
        weight=on_host.weight,
        column_weights=weights.reshape(shape),
        explained=float(1 - weights @ left / total),
        explained_by_shared=float(1 - weights @ squares(predicted) / total),
        explained_by_column=(1 - left / np.where(has_no_share, np.nan, totals)).reshape(shape),
        _labels=(labels.axes[table.mode].stored, *table.given._labels[1:]),
        _totals=(weights * totals).reshape(shape),
        _has_row=has_row,
        _is_per_row=table.given.per_row,
        _ridges=ridges if any(on_host.constraints) else None,
        _is_learnt=~is_unknown,
    )


def _own_factors(
    table: HostTable, end: Converged, shared: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The table's factors, in the order, signs and scales of `shared`, ``(rows, shared)``.

    They are the extra scores ``(rows, extra_rank)``, a factor ``(length, components)`` for each own
    axis, and the scales ``(components,)``.
    """
    parts = end.model.scores, *(each.value for each in end.model.own.factors)
    unit, *parts = all_to_host([end.on_device.unit, *parts])  # type: ignore[assignment]
    scores, *own = (part[0, 0].T.astype(float) for part in parts)

    # Each of the model's columns is paired with the solver's unit column that it came from. The
    # slight bonus on the diagonal keeps a column in its place if it has an equal twin.
    n_shared, seen = shared.shape[1], _as_seen(table, shared)
    congruences = unit_rows(seen.T) @ scores[:, :n_shared]
    pairs = scipy.optimize.linear_sum_assignment(
        np.abs(congruences) + 1e-6 * np.eye(n_shared), maximize=True
    )
    order = [*pairs[1], *range(n_shared, scores.shape[1])]
    own = [columns[:, order] for columns in own]

    # The least constrained factor makes up for each column's sign and norm, and for the unit.
    norms = np.linalg.norm(seen, axis=0)
    changes = np.divide(np.sign(congruences[pairs]), norms, out=0 * norms, where=norms > 0)
    own[end.on_device.order[0]] *= np.append(changes, np.ones(table.extra_rank)) * float(unit)
    # If all the factors are bounded, `own_axes` has added an axis of length 1 for the scales.
    scales = own.pop()[0] if len(own) > len(table.own_lengths) else np.ones(len(order))
    return scores[:, n_shared:], own, scales


def _as_seen(table: HostTable, scores: np.ndarray) -> np.ndarray:
    """The scores with zeros where the table has no row, and centred if it has offsets."""
    if table.has_offsets and table.has_row.any():
        scores = scores - scores[table.has_row].mean(axis=0)
    return scores * table.has_row[:, None]


def _ridges(table: HostTable, scores: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """The ridge on each column of scores that acts as the penalty on the own factors does.

    That penalty is taken at unit scores, so at fixed loadings it grows with the scores' norm. The
    squared error pulls the scores outwards by `pulls`, its residuals times the loadings, which is
    ``(rows, components)``. At the minimum, a ridge of ``<pull, score> / ‖score‖²`` balances that.
    """
    seen = _as_seen(table, scores)
    outwards, squares = np.sum(pulls * seen, axis=0), np.sum(seen**2, axis=0)
    return np.divide(outwards.clip(0), squares, out=0 * squares, where=squares > 0)


def _columns_without_a_share(table: SideTable) -> tuple[np.ndarray, np.ndarray]:
    """Which of the P columns never vary, and which have too few entries for their own unknowns."""
    on_host = table.on_host
    values = table.given.values.reshape(-1, on_host.counts.shape[1])
    highest = np.fmax.reduce(values, axis=0, initial=-np.inf)
    is_constant = highest <= np.fmin.reduce(values, axis=0, initial=np.inf)
    n_rows = np.count_nonzero(on_host.counts, axis=0)
    if on_host.is_free_matrix:
        n_unknowns = len(table.components) + on_host.extra_rank + on_host.has_offsets
        return is_constant, n_rows <= n_unknowns
    # An empty column gets no offset. It gets loadings from the other columns under a CP model, or
    # under a constraint that ties the rows of V, such as smoothness.
    is_tied = any(c._traits and c._traits.ties_rows for c in on_host.constraints[0])
    is_inferred = (is_tied or len(on_host.own_lengths) > 1) and not on_host.has_offsets
    return is_constant, (n_rows == 0) & (not is_inferred)
