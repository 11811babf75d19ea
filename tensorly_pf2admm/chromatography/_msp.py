"""Mass spectra as text, in the MSP format of NIST's MS Search."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

_BASE_PEAK = 999
"""By custom, the largest ion of a spectrum has this intensity."""
_LEAST = 0.05
"""An ion under this intensity is left out."""


def masses_of(columns: list[Any]) -> np.ndarray | None:
    """The numbers in labels such as 73, "73.0" and "m/z 73", or None if they are no masses."""
    found = [re.fullmatch(r"\s*(?:m/?z[ _=]*)?(\d+\.?\d*)\s*", str(x), re.I) for x in columns]
    masses = np.array([float(match[1]) if match else 0 for match in found])
    # Columns without labels are numbered from 0, which is no mass.
    return masses if masses.min() > 0 else None


def write_msp(table: Any, path: str | os.PathLike[str], names: Any, masses: Any) -> None:
    if masses is None and (masses := masses_of(table.columns)) is None:
        raise ValueError(
            f"The runs' columns, {table.columns[:3]} and so on, are not labelled by their m/z. "
            "Pass masses, with one for each column."
        )
    masses = np.asarray(masses, float)
    if masses.shape != (len(table.columns),) or not np.all(np.isfinite(masses) & (masses > 0)):
        raise ValueError(
            f"masses needs a positive m/z for each of the {len(table.columns)} columns."
        )

    lines, order = [], np.argsort(masses)
    for r, name in enumerate(_names(table, names)):
        spectrum = _BASE_PEAK * table.spectra[order, r] / table.spectra[:, r].max()
        is_kept = spectrum >= _LEAST
        lines += [f"Name: {name}", f"RetentionTime: {table.times[r]:.10g}"]
        remarks = [f"Time in {table.time_unit}."] * bool(table.time_unit)
        remarks += [f"Doubts are {table.flags[r]}."] * bool(table.flags[r])
        lines += [f"Comments: {' '.join(remarks)}"] * bool(remarks)
        lines.append(f"Num Peaks: {np.count_nonzero(is_kept)}")
        ions = zip(masses[order][is_kept], spectrum[is_kept], strict=True)
        lines += [*(f"{mass:.10g} {intensity:.4g}" for mass, intensity in ions), ""]
    Path(path).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def _names(table: Any, names: Any) -> list[str]:
    """Each peak's name, as one line."""
    found = [f"Peak at {name} {table.time_unit}".strip() for name in table.peak_names]
    if isinstance(names, Mapping):
        places = {key: r for r, name in enumerate(table.peak_names) for key in (r, name)}
        if strays := [key for key in names if key not in places]:
            raise ValueError(f"names has the keys {strays}, which are no peaks of this table.")
        names = [
            next((x for key, x in names.items() if places[key] == r), None)
            for r in range(len(found))
        ]
    elif names is None:
        return found
    if isinstance(names, str) or len(names := list(names)) != len(found):
        raise ValueError(f"names needs a name for each of the {len(found)} peaks, or to be a dict.")
    # A line break in a name would start a field of its own, so it becomes a space, as does every
    # other character that cannot be printed.
    printable = (
        "".join(c if c.isprintable() else " " for c in str("" if x is None else x)) for x in names
    )
    return [" ".join(name.split()) or usual for name, usual in zip(printable, found, strict=True)]
