"""The tables' own factors in the user's terms, and the doubts about them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ..._arrays.findings import Finding
from ..._arrays.labels import Labels
from ..._backend import all_to_host
from ..._inspection import side_data as checks
from ..._inspection.components import unit_rows
from ..._inspection.table_noise import Regression, with_level
from ..comparison import explained_shares
from ..result import Result
from .preparing import Fusion, SideTable
from .renewing import Converged, Renewed
from .result import SideDataFit, unfolded

_NOTABLE_MISFIT = 2
"""A weight that was lowered by a smaller factor changes too little to remark on."""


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
        rise = objective - sum(end.loss_in_run for end in ends) - alone.objective
        pairs = [(factors[mode], alone.factors[mode]) for mode in modes]
        findings += checks.overriding(rise, alone.objective, alone.noise, pairs)
    return tuple(fits), findings


def _doubts(
    name: str, table: SideTable, fit: SideDataFit, factor: np.ndarray, fusion: Fusion
) -> Iterator[Finding]:
    on_host = table.on_host
    lengths = fusion.slice_lengths if table.mode == 0 else None
    if on_host.weight or table.given._is_automatic:
        is_ignored = not on_host.weight
        yield from checks.unexplained(name, fit.explained_by_shared, table.is_related, is_ignored)
        yield from checks.better_options(name, on_host, factor, lengths, table.is_related)
    if table.misfit > _NOTABLE_MISFIT:
        text = (
            f"The model of {name} misses more of it than noise explains, so its automatic weight "
            f"was lowered {table.misfit:.3g}-fold. Its constraints or its CP structure may not "
            "hold, or it may need components that it does not share."
        )
        yield Finding("side_data_misfit", text)


def _side_fit(table: SideTable, end: Converged, factor: np.ndarray, labels: Labels) -> SideDataFit:
    on_host, n_shared, has_row = table.on_host, len(table.components), table.on_host.has_row
    parts = end.model.scores, *(each.value for each in end.model.own.factors)
    unit, *parts = all_to_host([end.on_device.unit, *parts])  # type: ignore[assignment]
    scores, *own = (part[0, 0].T.astype(float) for part in parts)

    # The model's components have since been sorted, and may have other signs and scales.
    shared = factor[:, list(table.components)] * on_host.row_scales[:, None]
    seen = shared * has_row[:, None]
    if on_host.has_offsets and has_row.any():
        seen = seen - np.outer(has_row, shared[has_row].mean(axis=0))
    congruences = unit_rows(seen.T) @ scores[:, :n_shared]
    # A column keeps its place if it has an equal twin.
    pairs = scipy.optimize.linear_sum_assignment(
        np.abs(congruences) + 1e-6 * np.eye(n_shared), maximize=True
    )
    order = [*pairs[1], *range(n_shared, scores.shape[1])]
    norms = np.linalg.norm(seen, axis=0)
    changes = np.divide(np.sign(congruences[pairs]), norms, out=0 * norms, where=norms > 0)
    own = [columns[:, order] for columns in own]
    own[end.on_device.order[0]] *= np.append(changes, np.ones(on_host.extra_rank)) * float(unit)
    scales = own.pop()[0] if len(own) > len(on_host.own_lengths) else np.ones(len(order))

    # The shared scores predict the own ones, for the rows that the table lacks.
    extra, predictors = scores[:, n_shared:], np.zeros((n_shared + 1, on_host.extra_rank))
    if on_host.extra_rank:
        counts = has_row[:, None] + 0.0 * extra
        regression = Regression.of(extra, counts, with_level(shared, on_host.has_offsets))
        predictors[: n_shared + on_host.has_offsets] = regression.coefficients.T
        if end.on_device.is_free_matrix:
            # V could take over any part of the own scores that lies along F, so it gets all.
            own[0][:, :n_shared] += own[0][:, n_shared:] @ predictors[:-1].T
            extra, predictors = regression.residuals, 0 * predictors
        extra = np.where(has_row[:, None], extra, with_level(shared) @ predictors)
    scores, loadings = np.hstack([shared, extra]), unfolded(own) * scales

    means, counts, shape = on_host.means, on_host.counts, on_host.own_lengths
    residuals = means - scores @ loadings.T
    offsets = on_host.has_offsets * np.sum(counts * residuals, axis=0) / counts.sum(axis=0).clip(1)

    def squares(model: np.ndarray) -> np.ndarray:
        sums = np.sum(counts * (means - model) ** 2, axis=0) + on_host.scatter
        return sums * on_host.column_weights

    totals, left = squares(on_host.centres), squares(scores @ loadings.T + offsets)
    predicted = np.hstack([shared, with_level(shared) @ predictors]) @ loadings.T + offsets
    sums = np.array([left.sum(), squares(predicted).sum()])
    shares = explained_shares(sums, np.full(2, totals.sum()))
    return SideDataFit(
        mode=table.mode,
        components=table.components,
        factors=[scores, *own],
        scales=scales,
        offsets=offsets.reshape(shape),
        weight=on_host.weight,
        column_weights=on_host.column_weights.reshape(shape),
        explained=float(shares[0]),
        explained_by_shared=float(shares[1]),
        explained_by_column=explained_shares(left, totals).reshape(shape),
        _labels=(labels.axes[table.mode].stored, *table.given._labels[1:]),
        _totals=totals.reshape(shape),
        _has_row=has_row,
        _is_per_row=table.given.per_row,
    )
