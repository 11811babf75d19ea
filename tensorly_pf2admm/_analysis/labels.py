"""The names of the slices, rows and columns, where the data has them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any, NamedTuple

from .._fit.comparison import check_shapes
from .._inputs.containers import open_slices
from .._inputs.init import HostModel


class Labels(NamedTuple):
    """Each is a range, a list, or one of pandas' indexes, which has a name of its own."""

    slices: Any
    rows: list[Any]
    columns: Any

    @classmethod
    def of(cls, model: HostModel, tensor_slices: Any) -> Labels:
        shapes = model.shapes
        plain = cls(range(len(shapes)), [range(n) for n, _ in shapes], range(shapes[0][1]))
        if tensor_slices is None:
            return plain
        data = listed(tensor_slices)
        check_shapes(open_slices(data, "tensor_slices").shapes, model)
        if len(axes := _axes(data)) == 3:
            return cls(axes[0], [axes[1]] * len(shapes), axes[2])
        if isinstance(data, Mapping):
            plain, data = plain._replace(slices=list(data)), list(data.values())
        elif hasattr(data, "iloc"):  # A Series of slices
            plain, data = plain._replace(slices=data.index), list(data)
        if not isinstance(data, list | tuple):
            return plain
        axes = list(map(_axes, data))
        rows = [own[0] if own else numbers for own, numbers in zip(axes, plain.rows, strict=False)]
        # The fit puts every frame's columns in the order of the first.
        columns = next((own[-1] for own in axes if own), plain.columns)
        return cls(plain.slices, rows, columns) if any(axes) else plain


def listed(tensor_slices: Any) -> Any:
    """The data in a form that can be read twice."""
    return (
        list(tensor_slices) if isinstance(tensor_slices, Iterator | ValuesView) else tensor_slices
    )


def _axes(labelled: Any) -> list[Any]:
    """The indexes of a DataArray or a DataFrame."""
    if hasattr(labelled, "get_index"):
        return [labelled.get_index(dimension) for dimension in labelled.dims]
    return (
        [labelled.index, labelled.columns]
        if hasattr(labelled, "iloc") and labelled.ndim == 2
        else []
    )
