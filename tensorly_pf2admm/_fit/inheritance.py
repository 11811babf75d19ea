"""What new slices take over from the record of the training slices.

They are centred alike, and their times are put in the same unit. What belonged to one training
slice reaches only its *member*: the new slice that has its label, or the very same entries.
"""

from __future__ import annotations

import collections
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, note
from .._arrays.labels import Labels, axes_of
from .._arrays.record import COUNTED, Record
from .._inputs.containers import dense
from .._inputs.limits import Limits, limit_matrices
from .._inputs.reading import Data
from .._inputs.tables import named_parts
from .._inputs.times import OTHER_UNITS, SECONDS
from .._inputs.weights import broadcast_matrices
from .._slices.losses import Censored

Members = Sequence[int | None]
"""For each new slice, the number of the training slice that it is, if any."""


def digests(data: Data) -> list[str]:
    """A hash of each slice's entries, which is the same in float32 or float64, sparse or dense."""
    found = []
    for matrix in data.values.matrices:
        if not scipy.sparse.issparse(matrix):
            matrix = np.asarray(dense(matrix), float)
        with np.errstate(over="ignore"):
            listed = scipy.sparse.csr_array(matrix).astype(np.float32)
        listed.sum_duplicates()
        listed.eliminate_zeros()
        values = np.nan_to_num(listed.data, nan=np.inf)
        parts = listed.indptr.astype(np.int64), listed.indices.astype(np.int64), values
        found.append(hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest())
    return found


def members_of(new: Data, training: Labels, known: Sequence[str] | None) -> list[int | None]:
    """`known` are the training slices' digests, if anything depends on telling them apart."""
    names, members = new.labels.slices, np.full(len(new.labels.slices), -1)
    if names.is_labelled and training.slices.is_labelled:
        members = members if (found := training.slices.positions_of(names)) is None else found
    if known and -1 in members:
        own, counts = digests(new), collections.Counter(known)
        # Slices with equal entries can be told apart only if the whole set comes again in order.
        places = {digest: i for i, digest in enumerate(known) if counts[digest] == 1}
        by_entries = range(len(own)) if own == known else [places.get(each, -1) for each in own]
        members = np.where(members < 0, by_entries, members)
    return [None if member < 0 else member for member in members.tolist()]


def differ_by_slice(arrays: Sequence[np.ndarray] | None) -> bool:
    return not all(np.array_equal(each, arrays[0], True) for each in arrays) if arrays else False


def centred_like(data: Data, means: np.ndarray | None) -> Data:
    """The data less a model's means, unless its owner seems to have subtracted them already.

    The data's own means tell which it is. But a blank looks like centred data, so a doubt is named.
    """
    if means is None or len(means) != len(data.labels.columns):
        return data
    if data.values.means is None:
        own, size = data.column_means(), np.linalg.norm(means)
        from_zero, from_means = np.linalg.norm(own), np.linalg.norm(own - means)
        is_centred = 0 < from_zero < 1e-5 * size
        is_left = is_centred or (from_zero < from_means / 2 and not data.values.has_own_means)
        if not is_centred and from_means > from_zero / 2 and size > from_zero / 10:
            action = "It is taken to be" if is_left else "The model's means are subtracted from it"
            text = (
                f"The model's data was centred, and it is not clear whether {data.name} is. "
                f"{action}. To leave no doubt, pass the data as it was measured, through "
                "split_slices(..., center=True)."
            )
            note(Finding("centring_in_doubt", text, True))
        if is_left:
            return data._replace(labels=data.labels.recording(means=means))
    return data.centred(means)


def timed_like(new: Labels, training: Record, members: Members) -> Labels:
    """The new slices with times that can be compared with the training times, or with a doubt."""
    record, lengths = new.record, list(map(len, new.rows))
    if training.times is None:
        if record.times is not None and record.is_settled:
            raise ValueError(
                "The new slices have times, but the rows of the training slices were counted. Pass "
                "times to both, or to neither."
            )
        is_told = record.unit is not None
        return (
            new.recording(times=None, unit=COUNTED, is_settled=True, doubts=()) if is_told else new
        )
    # Labels that the user overrode in training, or that step by 1, may be no more than row numbers.
    is_suspect = not (record.is_settled or record.unit) and (
        training.is_settled or record.step == 1
    )
    if record.times is not None and not (is_suspect and abs(record.step / training.step - 1) > 0.1):
        factor = time_factor((record.unit, record.step), (training.unit, training.step))
        times = [factor * each for each in record.times]
        return new.recording(times=times, unit=training.unit, is_settled=True)
    if training.is_settled and not differ_by_slice(training.times):
        members = [0] * len(lengths)
    times = [training.times[member] for member in members if member is not None]
    if list(map(len, times)) == lengths and not record.is_settled:
        return new.recording(times=times, unit=training.unit, is_settled=True, doubts=())
    text = (
        "The training slices had times, but the new ones have none, so their areas are in other "
        "units. Index them alike, or pass times to transform."
    )
    return new.recording(times=None, unit=COUNTED, doubts=(Finding("times_lacking", text, True),))


def time_factor(new: tuple[Any, float], training: tuple[Any, float]) -> float:
    """What turns new times into the training unit. Each side is a unit and a usual step."""
    (unit, step), (wanted, wanted_step) = new, training
    if unit in SECONDS and wanted in SECONDS:
        return SECONDS[unit] / SECONDS[wanted]
    # Without two known units, only the steps tell another unit from another rate of sampling.
    if abs(np.log(step / wanted_step)) > np.log(OTHER_UNITS):
        raise ValueError(
            f"The new slices' times step by {step:.3g} {unit or 'units'}, and the training "
            f"slices' by {wanted_step:.3g} {wanted or 'units'}, so they cannot be compared. Pass "
            "times in the same unit, or name the unit in both indexes, such as 'min'."
        )
    return 1.0


def limits_like(new: Labels, training: Labels, loss: Any, members: Members) -> Limits | None:
    """A limit reaches a new slice if all training slices had it, by name, or as a member's."""
    if not isinstance(loss, Censored):
        return None
    shapes, sides = [(len(rows), len(new.columns)) for rows in new.rows], []
    learnt: Any = training.record.limits or Limits.of(loss, training)
    for side, matrices in zip(("lower", "upper"), learnt, strict=True):
        given, chosen = getattr(loss, side), members
        labelled = named_parts(given) or axes_of(given)
        if labelled and labelled[0].holds(new.slices):
            sides.append(limit_matrices(given, side, new))
            continue
        if not differ_by_slice(matrices):
            chosen = [0] * len(shapes)
        if None in chosen:
            raise ValueError(
                f"Censored's {side} has a limit for each training slice, and slice "
                f"{new.slices.values[chosen.index(None)]!r} is none of them. For new slices, give "
                "a dict that names them too."
            )
        sides.append(
            broadcast_matrices([matrices[k] for k in chosen], shapes, f"Censored's {side}")
        )
    return Limits(*sides)
