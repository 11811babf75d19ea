"""A model beside the data, entry by entry, on the host."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays.labels import Matcher
from .._inputs.arrangement import OnHost, on_host
from .._inputs.init import HostModel, read_model
from .._inputs.reading import Data, read_data
from .._slices.losses import Entries, Loss, parse_loss
from .._slices.threshold import quantile_rule


class Comparison(NamedTuple):
    data: OnHost
    model: HostModel
    loss: Loss
    """With its number."""

    @classmethod
    def read(
        cls, tensor_slices: Any, decomposition: Any, mask: Any, entry_weights: Any, loss: Any
    ) -> Comparison:
        """From a user's arguments, in the order of the data."""
        model = read_model(decomposition, "decomposition")
        data = read_data(tensor_slices, mask, entry_weights, model=model.labels)
        return cls.of(on_host(data), model_of(data, model), loss)

    @classmethod
    def of(cls, data: OnHost, model: HostModel, loss: Any = "squared") -> Comparison:
        """For a model that is in the data's order already."""
        loss = for_data(parse_loss(loss), data)
        if loss._number is None:
            loss = loss._with_number(
                cls(data, model, Loss())._deviation() * (loss._deviations or 1)
            )
        return cls(data, model, loss)

    def entries(self) -> Iterator[Entries]:
        """Each slice in turn, dense. A gap is 0, and has no weight."""
        for i, (matrix, weights) in enumerate(zip(*self.data[:2], strict=True)):
            matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
            weights = np.where(np.isnan(matrix), 0.0, weights)
            yield Entries(np.nan_to_num(matrix), self.model.slice(i), weights, self.loss._number)

    def losses(self) -> np.ndarray:
        """Each slice's loss, and the loss that a model of zeros would have."""
        is_plain = type(self.loss) is Loss and all(np.all(w == 1) for w in self.data.weights)
        if is_plain and scipy.sparse.issparse(self.data.slices[0]):
            return self._sparse_squares()
        values = self.loss._values
        sums = [
            (values(np, at).sum(), values(np, at._replace(model=np.zeros(1))).sum())
            for at in self.entries()
        ]
        return np.array(sums).T

    def _sparse_squares(self) -> np.ndarray:
        loadings, sums = self.model.factors[2], []
        loading_gram = loadings.T @ loadings
        for matrix, weights, evolving in zip(
            self.data.slices, self.model.scores, self.model.evolving, strict=True
        ):
            scores, total = evolving * weights, matrix.data @ matrix.data
            fit = np.sum(scores * (2 * (matrix @ loadings) - scores @ loading_gram))
            sums.append((max(total - fit, 0), total))
        return np.array(sums).T

    def _deviation(self) -> float:
        """The residuals' robust standard deviation, by the rule of the fit."""
        sizes, count, peak = [], 0, 0.0
        for data, model, weights, _ in self.entries():
            sizes.append((np.sqrt(weights) * np.abs(data - model))[(data != 0) & (weights > 0)])
            count += int(np.count_nonzero(weights))
            peak = max(peak, np.abs(np.sqrt(weights) * data).max())
        rows, columns = zip(*self.model.shapes, strict=True)
        share, factor = quantile_rule(len(self.model.weights) * (sum(rows) + columns[0]), count)
        deviation = factor * np.quantile(np.concatenate(sizes), share) if peak else 1
        return max(deviation, np.finfo(float).eps * peak)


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


def for_data(loss: Loss, data: OnHost) -> Loss:
    """The loss with its number, if the data's mean tells it."""
    if not loss._is_non_negative:
        return loss
    total = count = 0.0
    for matrix, weights in zip(data.slices, data.weights, strict=True):
        matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        observed = matrix[~np.isnan(matrix) & (weights > 0)]
        loss._check_least(loss._margins(np, observed).min(initial=0), data.name)
        total, count = total + observed.sum(), count + observed.size
    return loss._for_mean(total / count if total else 1)
