"""What a fit leaves for `transform`: the constraints and the starts that suit other slices.

`transform` holds B and C, and fits each new slice's amounts ``a_i`` and projection ``P_i``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, listed
from .._arrays.labels import Labels
from .._inputs.arrangement import OnHost
from .._inputs.init import HostModel, polar
from .._inputs.reading import Data
from ..constraints import Constraint, NonNegative, OnComponents
from ..constraints._base import Placed
from ..constraints._fusion import traits_of
from ..constraints._positions import Positioned
from ..constraints._resolve import PerMode, for_new_slices
from ..constraints._side_data.constraint import without_tables

_ALIKE = 1e-4
"""Norms that differ by less than this share may be of the same slice, stored with fewer digits."""
_LEAST_SEEN = 0.1
"""With under this share of a component's own signal left, its noise more than triples."""
_RIDGE = 1e-3
"""This ridge on unit loadings keeps a lost component's faint rest from casting doubt on others."""
_OFF_CENTRE = 0.1
"""A model's data was not centred if its mean row is over this share of a usual row's norm."""


def unseen_components(data: Data, loadings: np.ndarray) -> Iterator[Finding]:
    """New slices that lack the columns by which a component is told from the others.

    `loadings` is ``(columns, rank)``, times the roots of any weights of the columns.
    """
    norms = np.linalg.norm(loadings, axis=0)
    live = np.flatnonzero(norms > 0)
    units = loadings[:, live].astype(float) / norms[live]

    def variances(rows: np.ndarray) -> np.ndarray:
        # These are the variances of a regression on the loadings.
        return np.diag(np.linalg.inv(rows.T @ rows + _RIDGE * np.eye(len(live))))

    usual, names, components = variances(units), [], set()
    for i, name in enumerate(data.labels.slices.values):
        if scipy.sparse.issparse(matrix := data.observed(i)):
            continue
        is_seen = ~np.isnan(matrix).all(axis=0)
        if not is_seen.all() and (is_lost := usual < _LEAST_SEEN * variances(units[is_seen])).any():
            names.append(name)
            components.update(live[is_lost].tolist())
    if names:
        lost = tuple(sorted(components))
        text = (
            f"Slice {listed(names)} lacks the columns that tell component {listed(lost)} from the "
            "others, so its amount there is little more than a guess. Do not use that amount."
        )
        yield Finding("unseen_component", text, True, components=lost, slices=tuple(names))


def needless_centring(model: HostModel) -> Iterator[Finding]:
    """The doubt about centred new slices, for a model that remembers no means.

    Its training slices may have been centred by hand, which the model's own mean row shows.
    """
    scores = np.concatenate(list(map(np.multiply, model.evolving, model.scores)))
    mean, gram = scores.mean(axis=0), model.factors[2].T @ model.factors[2]
    if mean @ gram @ mean > _OFF_CENTRE**2 * np.sum(scores @ gram * scores) / len(scores):
        text = (
            "new_slices are centred, but the training slices were not, so the amounts are wrong. "
            "Split the new table without center."
        )
        yield Finding("centred_unlike_model", text, is_warning=True)


def signatures(data: OnHost) -> np.ndarray:
    """Three norms of each slice, ``(slices, 3)``, which rounding its entries hardly changes."""
    entries = (m.data if scipy.sparse.issparse(m) else m[~np.isnan(m)] for m in data.slices)
    norms = ([np.abs(x).sum(), np.linalg.norm(x), np.abs(x).max(initial=0)] for x in entries)
    return np.array(list(norms))


def lookalikes(data: OnHost, training: np.ndarray) -> list[int | None]:
    """For each slice, the only training slice that has about its norms. It may serve as a start."""
    found = (np.abs(training - row).max(axis=1) <= _ALIKE * row.max() for row in signatures(data))
    return [int(flags.argmax()) if flags.sum() == 1 else None for flags in found]


def has_positions(constraints: PerMode, rank: int) -> bool:
    placed = [part for mode in constraints[:2] for part in all_placed(mode, rank)]
    return any(isinstance(c, Positioned) and c.positions is not None for c, _ in placed)


def normed_components(constraints: Sequence[Constraint], rank: int) -> set[int]:
    """The components whose amounts these constraints on mode 0 limit over all slices together."""
    return {r for c, components in all_placed(constraints, rank) if _is_norm(c) for r in components}


def constraints_for(
    learnt: PerMode, rank: int, members: Sequence[int | None], training: Labels, new: Labels
) -> PerMode:
    """The constraints without what holds only for the training slices."""
    adapted: list[list[Constraint]] = [[], []]
    learnt = without_tables(learnt)
    for mode, constraints in enumerate(for_new_slices(learnt)[:2]):
        for constraint, components in all_placed(constraints, rank):
            if isinstance(constraint, Positioned):
                constraint = constraint._for_new_slices(mode, members, training, new)
            if mode == 0 and _is_norm(constraint):
                if not traits_of(constraint).non_negative:
                    continue
                constraint = NonNegative()
            is_whole = components == tuple(range(rank))
            adapted[mode].append(constraint if is_whole else OnComponents(constraint, components))
    return *map(tuple, adapted), learnt[2]


def all_placed(constraints: Sequence[Constraint], rank: int) -> list[Placed]:
    return [part for c in constraints for part in c._placed_on(tuple(range(rank)))]


def _is_norm(constraint: Constraint) -> bool:
    traits = constraint._traits
    return bool(traits and traits.hard and traits.limits_scale and not traits.entrywise)


def borrowed_start(model: HostModel, data: OnHost, own: Sequence[int | None]) -> HostModel:
    """For each new slice, the amounts and the projection of the training slice that fits it best.

    Under constraints on mode 1 a slice has several minima, and regression alone may miss its own.
    A training slice takes its `own`, since under a penalty another's may fit the data better.
    """
    (amounts, blueprint, loadings), chosen = model.factors, []
    lengths, gram = np.array(list(map(len, model.projections))), loadings.T @ loadings
    scores: dict[int, Any] = {}
    for i, (matrix, weights) in enumerate(zip(data.slices, data.weights, strict=True)):
        if (member := own[i]) is not None and member < len(lengths):
            chosen.append(member)
            continue
        length = int(lengths[np.abs(lengths - matrix.shape[0]).argmin()])
        members = np.flatnonzero(lengths == length)
        if length not in scores:
            stack = np.array([model.projections[j] @ blueprint * amounts[j] for j in members])
            scores[length] = stack, np.sum(stack @ gram * stack, axis=(1, 2))
        stack, energies = scores[length]
        count = min(length, matrix.shape[0])
        if scipy.sparse.issparse(matrix) or (weights.size == 1 and not np.isnan(matrix).any()):
            along_c = data.times(i, loadings)
            errors = energies - 2 * np.tensordot(stack[:, :count], along_c[:count], 2)
        else:
            squares = ((matrix[:count] - part[:count] @ loadings.T) ** 2 for part in stack)
            errors = np.array([np.nansum(weights[:count] * part) for part in squares])
        chosen.append(members[errors.argmin()])
    projections = [
        _with_length(model.projections[j], matrix.shape[0])
        for j, matrix in zip(chosen, data.slices, strict=True)
    ]
    return HostModel(
        model.weights, [amounts[chosen], blueprint, loadings], projections, data.labels
    )


def _with_length(projection: np.ndarray, length: int) -> np.ndarray:
    if len(projection) == length:
        return projection
    return polar(np.pad(projection[:length], ((0, max(length - len(projection), 0)), (0, 0))))[0]
