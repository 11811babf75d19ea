"""What new slices take over from the record of the training slices.

They are centred alike, and their times are put in the same unit. What belonged to one training
slice reaches only its *member*: the new slice that has its label, or the very same entries.
"""

from __future__ import annotations

import collections
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays.findings import Finding, listed, note
from .._arrays.labels import Labels, axes_of
from .._arrays.record import COUNTED, SECONDS, SKIPPED, Record, differ_by_slice, usual_step
from .._inputs.containers import dense
from .._inputs.limits import Limits, limit_matrices
from .._inputs.reading import Data
from .._inputs.tables import named_parts
from .._inputs.times import OTHER_UNITS
from .._inputs.weights import broadcast_matrices
from .._slices.losses import Censored

Members = Sequence[int | None]
"""For each new slice, the number of the training slice that it is, if any."""
_ROUNDING = 1e-5
"""Means under this share of the training means are zero but for rounding, even in float32."""
_SAME_STEP = 0.1
"""Two sets of times are sampled alike if their usual steps differ by less than this share."""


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


def read_like_init(data: Data, init: Labels, has_fixed_loadings: bool) -> Data:
    """The data with the times and the centring of the model that a fit starts from."""
    # Times that the user gave to that fit still hold for the same slices, if these bring none.
    # Times that differ from slice to slice need the slices' names to show that they are the same.
    record = init.record
    is_same = init.describes(data.labels) and (
        init.slices.holds(data.labels.slices) or not differ_by_slice(record.times)
    )
    if record.is_settled and is_same and data.labels.record.unit is None:
        timed = data.labels.record.timed_as(record)
        data = data._replace(labels=dataclasses.replace(data.labels, record=timed))
    # Fixed loadings need the centring that they had. Free ones may follow the data's own, if any.
    if has_fixed_loadings:
        return centred_like(data, record.means)
    if data.values.means is not None:
        return data
    data = centred_like(data, record.means)
    if data.values.means is not None:
        text = (
            f"init was fitted to centred data, so its means are subtracted from {data.name} too. "
            "Pass split_slices(..., center=True) if that is meant, or else start without init."
        )
        note(Finding("centred_like_init", text, is_warning=True))
    return data


def centred_like(data: Data, means: np.ndarray | None) -> Data:
    """The data less a model's means ``(columns,)``, unless its owner has subtracted them already.

    The data's own means, before any centring by `split_slices`, tell which it is:

    ==============================  ==========================  =====================
    The data's own means are        From `split_slices`         Any other container
    ==============================  ==========================  =====================
    Zero but for rounding           Left                        Left
    Much nearer to zero             Centred, with a doubt       Left, with a doubt
    In between                      Centred (*)                 Centred, with a doubt
    Much nearer to the model's      Centred                     Centred
    ==============================  ==========================  =====================

    (*) With a doubt unless ``center=True`` says that centring is wanted. The second row is in doubt
    since a blank looks like centred data. Means that `center` was given as an array end all doubt.
    """
    if means is None or len(means) != len(data.labels.columns):
        return data
    is_split, asks_for_centring = data.values.has_own_means, data.values.means is not None
    if asks_for_centring and not is_split:
        return data.centred(means)
    own = data.values.means if data.values.means is not None else data.column_means()
    size, from_zero, from_means = map(np.linalg.norm, (means, own, own - means))
    is_zero, is_near_zero = 0 < from_zero < _ROUNDING * size, from_zero < from_means / 2
    is_left = is_zero or (is_near_zero and not is_split)
    is_unclear = is_near_zero if asks_for_centring else from_means > from_zero / 2
    # If the model's means are small beside the data's, it hardly matters which is taken.
    if is_unclear and not is_zero and size > from_zero / 10:
        action = "It is taken to be" if is_left else "The model's means are subtracted from it"
        text = (
            f"The model's data was centred, and it is not clear whether {data.name} is. "
            f"{action}. To leave no doubt, pass the data as it was measured, through "
            "split_slices(..., center=means) with the means of the training table."
        )
        note(Finding("centring_in_doubt", text, is_warning=True))
    if is_left:
        return data._replace(labels=data.labels.recording(means=means))
    return data.centred(means)


def timed_like(new: Labels, training: Record, members: Members) -> Labels:
    """The new slices with times that can be compared with the training times, or with a doubt.

    The first row that applies decides:

    ==========  =========================================  ===============================
    Training    New slices                                 Outcome
    ==========  =========================================  ===============================
    No times    `times` is given                           Refused
    No times    Labels that are uneven or in doubt         Counted, with a doubt (*)
    No times    Anything else                              Counted
    Times       Times that are not in doubt (see below)    Converted to the training unit
    Times       `times=False`                              Counted, with `times_lacking`
    One vector  As many rows as that vector                They get that vector
    Times       All are members, with their old lengths    They get their training times
    Steps of 1  Frames with pandas' default index          That index is their times
    Times       Anything else                              Counted, with `times_lacking`
    ==========  =========================================  ===============================

    (*) There is no doubt if the training fit had ``times=False``.
    """
    record, lengths = new.record, list(map(len, new.rows))
    if training.times is None:
        if record.times is not None and record.is_settled:
            raise ValueError(
                "The new slices have times, but the rows of the training slices were counted. Pass "
                "times to both, or to neither."
            )
        if record.unit is None:
            return new
        doubts = () if training.is_settled else (*record.doubts, *_uneven(new))
        return new.recording(times=None, unit=COUNTED, is_settled=True, doubts=doubts)
    # Labels that are bare numbers may only number the rows. That is likely if they step by 1, or
    # if the user passed `times` to the fit rather than rely on such labels. They then count as
    # times only if they step as the training times did.
    are_bare_numbers = not record.is_settled and not record.unit
    may_number_rows = are_bare_numbers and (record.step == 1 or training.is_settled)
    is_in_doubt = may_number_rows and abs(record.step / training.step - 1) > _SAME_STEP
    if record.times is not None and not is_in_doubt:
        factor = time_factor((record.unit, record.step), (training.unit, training.step))
        times = [factor * each for each in record.times]
        return new.recording(times=times, unit=training.unit, is_settled=True)
    if training.is_settled and not differ_by_slice(training.times):
        members = [0] * len(lengths)
    times = [training.times[member] for member in members if member is not None]
    if list(map(len, times)) == lengths and not record.is_settled:
        return new.recording(times=times, unit=training.unit, is_settled=True, doubts=())
    # Training frames that had lost rows were timed by what was left of their default index.
    is_numbered = not (training.is_settled or training.unit) and training.step == 1
    if is_numbered and record.unit is None and all(rows.is_default for rows in new.rows):
        times = [np.arange(float(length)) for length in lengths]
        return new.recording(times=times, unit="", is_settled=True)
    text = (
        "The training slices had times, but the new ones have none, so their areas are in other "
        "units. Index them alike, or pass times to transform."
    )
    doubt = Finding("times_lacking", text, is_warning=True)
    return new.recording(times=None, unit=COUNTED, doubts=(*record.doubts, doubt))


def _uneven(new: Labels) -> Iterator[Finding]:
    """The doubt about new slices whose rows are counted, although their labels step unevenly."""
    pairs = zip(new.slices.values, new.record.times or (), strict=False)
    steps = ((name, np.diff(np.sort(times)), usual_step(times)) for name, times in pairs)
    if names := [name for name, own, usual in steps if (own > SKIPPED * usual).any()]:
        text = (
            f"The row labels of slice {listed(names)} step unevenly, as if rows were dropped, but "
            "its rows count as evenly spaced, as the training slices' did. Keep such rows as NaN, "
            "or pass times to both fit and transform."
        )
        yield Finding("unreadable_times", text, is_warning=True, slices=tuple(names))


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
