"""What is calibrated: the areas of a model's components, or those in a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.checks import check_integer
from ..._arrays.findings import Finding, listed
from ..._arrays.labels import Axis, Matcher, axes_of, taken
from ..._fit.comparison import read_labelled
from ..._fit.inheritance import time_factor
from ..._inputs.containers import as_numbers
from ..._inputs.init import UNSETTLED, HostModel
from ..._inspection.components import unit_rows
from ..areas import areas_of
from ..profiles import Outlines, outlines_of
from ..twins import twins_of

Group = tuple[Any, ...]
"""The labels of the peaks that are added up."""


class Peaks(NamedTuple):
    areas: np.ndarray
    """``(slices, peaks)``. A table may hold NaN."""
    slices: Axis
    labels: list[Any]
    """A table's column labels, or the numbers of a model's components."""
    identity: dict[str, Any]
    """For a model, its `loadings`, their `columns`, and the unit and step of its `times`."""
    twins: list[Group]
    unsettled: Group
    flags: tuple[str, ...] = ()
    """For a `PeakTable`, its doubts about each peak."""
    model: HostModel | None = None
    outlines: Outlines | None = None
    """For a model, where and how wide its profiles are."""

    @classmethod
    def read(cls, source: Any, tensor_slices: Any) -> Peaks:
        # A `PeakTable` is known by its attributes, since its subpackage builds on this one.
        if hasattr(source, "peak_names"):
            if not len(source):
                raise ValueError("The PeakTable has no peaks to calibrate.")
            is_numbered = source.names == list(range(len(source.names)))
            names = range(len(source.names)) if is_numbered else tuple(source.names)
            slices, flags = Axis(names, source.index_names[0]), tuple(source.flags.tolist())
            return cls(source.areas, slices, list(source.peak_names), {}, [], (), flags)
        if hasattr(source, "columns"):
            rows, columns = axes_of(source) or []
            areas = np.array(as_numbers(source, "The table of areas"), float)
            if len(set(columns.values)) < len(columns) or np.isinf(areas).any() or not areas.size:
                raise ValueError(
                    "A table of areas needs finite values, and columns of unlike names."
                )
            return cls(areas, rows, list(columns.values), {}, [], ())
        model = read_labelled(source, tensor_slices)
        labels, record = model.labels, model.labels.record
        identity = {
            "loadings": model.factors[2],
            "columns": labels.columns.stored,
            "times": (record.unit, record.step) if record.times else None,
        }
        numbers, unsettled = list(range(len(model.weights))), getattr(source, UNSETTLED, ())
        peaks = cls(areas_of(model), labels.slices, numbers, identity, twins_of(model), unsettled)
        return peaks._replace(model=model, outlines=outlines_of(model))

    @property
    def groups(self) -> list[Group]:
        """Each compound's peaks."""
        paired = {label for group in self.twins for label in group}
        return self.twins + [(label,) for label in self.labels if label not in paired]

    def group(self, name: str, given: Any) -> Group:
        """The argument `name`, which is one label or several."""
        is_one = isinstance(given, str) or not hasattr(given, "__len__")
        is_one = is_one or (isinstance(given, tuple) and given in self.labels)
        items = [given] if is_one else list(given)
        if not items:
            raise ValueError(f"{name} must name a component.")
        if self.identity:
            return tuple(check_integer(name, item, 0, len(self.labels) - 1) for item in items)
        if self.flags:
            # A `PeakTable`'s peaks may also be given by their numbers.
            items = [dict(enumerate(self.labels)).get(item, item) for item in items]
        if strays := [item for item in items if item not in self.labels]:
            cure = (
                " A peak's name is its time, which differs from table to table. Resolve all the "
                "runs in one call, or pass to_frame() with its columns renamed."
            )
            raise ValueError(
                f"{name} names {listed(strays)}, which the table of areas lacks."
                + cure * bool(self.flags)
            )
        return tuple(items)

    def doubts(self, groups: list[Group]) -> Iterator[Finding]:
        """A `PeakTable`'s flags on the peaks that are used."""
        for label, flags in zip(self.labels, self.flags, strict=False):
            if flags and any(label in group for group in groups):
                text = f"Peak {label!r} is flagged as {flags}, so its amounts may be wrong."
                yield Finding("flagged_peaks", text, True, (label,))

    def signal(self, group: Group) -> np.ndarray:
        """A group's area in each slice."""
        places = list(map(self.labels.index, group))
        if not self.identity:
            return self.areas[:, places].sum(axis=1)
        # The areas are taken along the twins' mean spectrum, which adds them whatever their scale.
        loadings = self.identity["loadings"][:, places]
        directions = unit_rows(loadings.T)
        mean = np.where(directions @ directions[0] < 0, -1, 1) @ directions
        return self.areas[:, places] @ (unit_rows(mean) @ loadings) * (-1 if mean.sum() < 0 else 1)

    def like(self, curves: dict[str, Any], needed: list[Group]) -> Peaks:
        """New slices' peaks, in the terms of those that were calibrated."""
        if bool(self.identity) != ("loadings" in curves):
            kind = "a model" if "loadings" in curves else "a table of areas"
            raise TypeError(f"This calibration was made from {kind}, and so needs one too.")
        if not self.identity:
            self.group("The calibration", [label for group in needed for label in group])
            return self
        columns = Axis(*self.identity["columns"]), Axis(*curves["columns"])
        loadings = taken(
            self.identity["loadings"], Matcher("decomposition").order(*columns, "column")
        )
        wanted = curves["loadings"]
        if (
            loadings.shape != wanted.shape
            or abs(loadings - wanted).max() > 1e-4 * abs(wanted).max()
        ):
            raise ValueError(
                "decomposition has other components than the calibrated model. Get it from the "
                "same estimator's transform."
            )
        # A calibration of an earlier release has not kept its times.
        new, old = self.identity["times"], curves.get("times", self.identity["times"])
        if (new is None) != (old is None):
            raise ValueError(
                f"The {'calibrated' if old is None else 'new'} slices have no times, but the "
                "others have, so the areas cannot be compared. Index both alike, or pass times."
            )
        return self._replace(areas=self.areas * time_factor(new, old)) if new and old else self
