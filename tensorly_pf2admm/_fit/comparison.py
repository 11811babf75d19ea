"""The residuals ``X_i − B_i diag(a_i) Cᵀ`` and their losses, on the host.

The metrics, `score` and the outliers all compare a finished model with data through this module,
so that they weigh, censor and centre each entry as the fit did.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays.labels import Matcher
from .._inputs.arrangement import OnHost, on_host
from .._inputs.init import HostModel, read_model
from .._inputs.limits import Limits
from .._inputs.reading import Data, read_data
from .._slices.building import squared_distance
from .._slices.counts_on_host import Floors, Tally, deviances
from .._slices.losses import Censored, Entries, FlooredPoisson, Loss, parse_loss
from .._slices.threshold import quantile_rule
from .inheritance import centred_like

_BLOCK_ENTRIES = 2**17
"""The entries that are made dense at a time. They take 1 MB, and so stay within the cache."""


class Comparison(NamedTuple):
    data: OnHost
    model: HostModel
    loss: Loss
    """The loss, with any automatic threshold or background filled in."""
    limits: Limits | None = None
    floors: Floors | None = None

    @classmethod
    def read(
        cls, tensor_slices: Any, decomposition: Any, mask: Any, entry_weights: Any, loss: Any
    ) -> Comparison:
        """From a user's arguments, in the order of the data, which is read as the model's was."""
        model = read_model(decomposition, "decomposition")
        data = read_data(tensor_slices, mask, entry_weights, model=model.labels)
        model = model_of(data, model)
        data, limits = centred_like(data, model.labels.record.means), model.labels.record.limits
        if loss is None and limits:
            data, loss = (
                data._replace(labels=data.labels.recording(limits=limits)),
                Censored(*limits),
            )
        return cls.of(on_host(data), model, "squared" if loss is None else loss)

    @classmethod
    def of(cls, data: OnHost, model: HostModel, loss: Any = "squared") -> Comparison:
        """For a model that is in the data's order already."""
        loss, limits = for_data(parse_loss(loss), data), data.labels.record.limits
        if loss._number is None:
            deviation = cls(data, model, Loss())._deviation()
            loss = loss._with_number(deviation * (loss._deviations or 1))
        limits = Limits(*limits) if limits else Limits.of(loss, data.labels)
        is_floored = isinstance(loss, FlooredPoisson)
        floors = Floors.of(loss, data.slices, data.weights) if is_floored else None
        return cls(data, model, loss, limits, floors)

    def entries(self, i: int, rows: slice = slice(None)) -> Entries:
        """Some rows of a slice, dense. A gap is 0, and has no weight."""
        matrix, weights = dense_rows(self.data, i, rows)
        number: Any = self.loss._number if self.floors is None else self.floors.at(i, rows)
        if self.limits is not None:
            matrix, number = self.limits.censor(matrix, i, rows, self.data.labels.record.means)
        return Entries(np.nan_to_num(matrix), self.model.fitted(i, rows), weights, number)

    def blocks(self, i: int) -> Iterator[tuple[slice, Entries]]:
        """A slice a few rows at a time, so that sparse data is never dense as a whole."""
        return ((rows, self.entries(i, rows)) for rows in row_blocks(self.data, i))

    @property
    def is_plain_sparse(self) -> bool:
        """Whether sparse products give all that is needed, with no visit to each entry."""
        is_even = all(weights.size == 1 for weights in self.data.weights)
        return type(self.loss) is Loss and is_even and scipy.sparse.issparse(self.data.slices[0])

    def losses(self) -> np.ndarray:
        """Each slice's loss, and the loss that a model of zeros would have."""
        if self.is_plain_sparse:
            return self._sparse_squares()
        if self.floors and self.data.means is None and scipy.sparse.issparse(self.data.slices[0]):
            model, data = self.model, self.data
            scores = map(np.multiply, model.evolving, model.scores)
            return deviances(data.slices, data.weights, self.floors, scores, model.factors[2])
        values, sums = self.loss._values, np.zeros((2, len(self.data.slices)))
        for i, slice_sums in enumerate(sums.T):
            for _, at in self.blocks(i):
                slice_sums += values(np, at).sum(), values(np, at._replace(model=np.zeros(1))).sum()
        return sums

    def residuals_times(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Each slice's weighted residual, which is minus half the loss's gradient, times these."""
        overlaps, amounts, is_plain = (
            self.model.factors[2].T @ columns,
            self.model.scores,
            self.is_plain_sparse,
        )
        for i, profiles in enumerate(self.model.evolving):
            if is_plain:
                residual = self.data.times(i, columns) - profiles * amounts[i] @ overlaps
                yield self.data.weights[i] * residual
                continue
            parts = []
            for _, at in self.blocks(i):
                curvatures, targets = self.loss._quadratic(np, at)
                parts.append((targets - curvatures * at.model) @ columns)
            yield np.concatenate(parts)

    def column_weights(self) -> Iterator[np.ndarray]:
        """For each slice, its columns' mean weights over its measured rows, the loss's included."""
        is_plain = self.is_plain_sparse
        for i, by_row in enumerate(observed_by_row(self.data)):
            if is_plain:
                yield np.broadcast_to(self.data.weights[i][0], len(self.model.factors[2]))
            else:
                sums = [self.loss._weights(np, at).sum(axis=0) for _, at in self.blocks(i)]
                yield np.sum(sums, axis=0) / (np.count_nonzero(by_row) or 1)

    def mean_weight(self) -> float:
        """The mean of those weights over all observed entries."""
        by_row = observed_by_row(self.data)
        pairs = zip(self.column_weights(), by_row, strict=True)
        return sum(w.sum() * np.count_nonzero(rows) for w, rows in pairs) / sum(map(np.sum, by_row))

    def _sparse_squares(self) -> np.ndarray:
        loadings, amounts, sums = self.model.factors[2], self.model.scores, []
        loading_gram = loadings.T @ loadings
        means = np.zeros(len(loadings)) if self.data.means is None else self.data.means
        for i, evolving in enumerate(self.model.evolving):
            scores, total = evolving * amounts[i], squared_distance(self.data.slices[i], means)
            fit = np.sum(scores * (2 * self.data.times(i, loadings) - scores @ loading_gram))
            sums.append(self.data.weights[i].item() * np.array([max(total - fit, 0), total]))
        return np.array(sums).T

    def _deviation(self) -> float:
        """The residuals' robust standard deviation, by the rule of the fit."""
        sizes, count, peak = [], 0, 0.0
        blocks = (at for i in range(len(self.data.slices)) for _, at in self.blocks(i))
        for data, model, weights, _ in blocks:
            sizes.append((np.sqrt(weights) * np.abs(data - model))[(data != 0) & (weights > 0)])
            count += int(np.count_nonzero(weights))
            peak = max(peak, np.abs(np.sqrt(weights) * data).max())
        rows, columns = zip(*self.model.shapes, strict=True)
        share, factor = quantile_rule(len(self.model.weights) * (sum(rows) + columns[0]), count)
        deviation = factor * np.quantile(np.concatenate(sizes), share) if peak else 1
        return max(deviation, np.finfo(float).eps * peak)


def row_blocks(data: OnHost, i: int) -> list[slice]:
    length, width = data.slices[i].shape
    step = max(_BLOCK_ENTRIES // width, 1)
    return [slice(first, first + step) for first in range(0, length, step)]


def dense_rows(data: OnHost, i: int, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of a slice, and a weight for each of their entries, which is 0 in the gaps."""
    matrix, weights = data.slices[i][rows], data.weights[i]
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    matrix = matrix if data.means is None else matrix - data.means
    return matrix, np.where(np.isnan(matrix), 0.0, weights[rows] if len(weights) > 1 else weights)


def observed_by_row(data: OnHost) -> list[np.ndarray]:
    """The number of observed entries in each row of each slice."""
    return [
        np.broadcast_to(
            np.count_nonzero(weights, 1) * (matrix.shape[1] // weights.shape[1]), matrix.shape[0]
        )
        if scipy.sparse.issparse(matrix)
        else np.count_nonzero(~np.isnan(matrix), 1)
        for matrix, weights in zip(data.slices, data.weights, strict=True)
    ]


def seen_columns(matrix: Any, weights: np.ndarray) -> np.ndarray:
    """Which columns a slice observes, and last whether any of its entries is not zero.

    A set of slices can be fitted like the whole only if it has each of the whole's flags.
    """
    if scipy.sparse.issparse(matrix):
        seen = np.broadcast_to(np.atleast_2d(weights).any(axis=0), matrix.shape[1])
        return np.append(seen, matrix.data.any())
    return np.append(~np.isnan(matrix).all(axis=0), np.nan_to_num(matrix).any())


def observed_counts(data: OnHost) -> np.ndarray:
    return np.array([counts.sum() for counts in observed_by_row(data)])


def explained_shares(losses: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Where there is nothing to explain, all of it is."""
    return 1 - np.divide(losses, totals, out=np.zeros_like(totals), where=totals > 0)


def read_labelled(decomposition: Any, tensor_slices: Any) -> HostModel:
    """A model with its own labels, or in the order and with the labels of the data, if given."""
    model = read_model(decomposition, "decomposition")
    if tensor_slices is None:
        return model
    return model_of(read_data(tensor_slices, model=model.labels), model)


def model_of(data: Data, model: HostModel) -> HostModel:
    """The model in the data's order. It must have the data's shapes."""
    model, shapes = model.matched_to(data.labels, Matcher("decomposition")), data.values.shapes
    if len(shapes) != len(model.shapes):
        raise ValueError(
            f"decomposition models {len(model.shapes)} slices, but there are {len(shapes)}."
        )
    for i, (shape, wanted) in enumerate(zip(shapes, model.shapes, strict=True)):
        if shape != wanted:
            raise ValueError(
                f"tensor_slices[{i}] has shape {shape}, but decomposition gives it {wanted}."
            )
    return model


def for_data(loss: Loss, data: OnHost, will_have_gaps: bool = False) -> Loss:
    """The loss with its number, if the data's mean tells it."""
    if not loss._is_non_negative:
        return loss
    tally = Tally.of_slices(loss, data.slices, data.weights, data.means)
    height, width = np.max([weights.shape for weights in data.weights], axis=0)
    is_dense = not scipy.sparse.issparse(data.slices[0])
    pairs = zip(data.slices, data.weights, strict=True)
    has_gaps = will_have_gaps or (is_dense and any((np.isnan(x) & (w > 0)).any() for x, w in pairs))
    return tally.filled_in(loss, data.name, 1, min(height, width) == 1 and not has_gaps)
