"""The result of `resolve_peaks`."""

import dataclasses
import os
from typing import Any

import numpy as np

from .. import Diagnostics, Finding
from ._msp import write_msp

_MOST_SHOWN = 40
"""A longer table prints only its first and last rows."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Window:
    """One stretch of the runs, and its fit.

    Attributes
    ----------
    start, end : float
        Its limits, in the times of a run without drift.
    core : tuple of float
        The part whose peaks it gives to the table. The rest is a margin, in which it overlaps its
        neighbours.
    rank : int
        The number of components, with those in the margins. It is 0 if the fit failed.
    model : Parafac2Tensor or None
        The fit of the rows less their baseline, with a slice for each of `runs`.
    diagnostics : Diagnostics or None
    runs : list of int
        The numbers of the runs that reach the window.
    times, baselines, residuals : list of ndarray
        For each of those runs and each of its rows in the window: the time, the baseline summed
        over the columns, and the root mean square residual in standard deviations of the noise.
    signals : list of ndarray of shape (rows, rank)
        For each of those runs, each component's signal summed over the columns, as the areas were
        integrated from it. It differs from the model's only where isomers were divided by time.
    error : str
        Why the fit failed, or "".
    given_rank : int or None
        The rank that `windows` asked for, which holds again if this window is passed there.

    Examples
    --------
    >>> window = resolve_peaks(simulate_runs(random_state=0)[0], verbose=False).windows[0]
    >>> window.model.rank == window.rank, window.error
    (True, '')
    """

    start: float
    end: float
    core: tuple[float, float]
    rank: int
    model: Any
    diagnostics: Diagnostics | None
    runs: list[int]
    times: list[np.ndarray]
    baselines: list[np.ndarray]
    residuals: list[np.ndarray]
    signals: list[np.ndarray]
    error: str = ""
    given_rank: int | None = None

    def __repr__(self) -> str:
        outcome = f"failed: {self.error}" if self.error else f"rank {self.rank}"
        return f"Window({self.start:.6g} to {self.end:.6g}, {outcome})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PeakTable:
    """The compounds in a set of chromatograms, in order of time.

    Attributes
    ----------
    areas : ndarray of shape (runs, peaks)
        Each peak's signal, summed over the columns and integrated over time. It is NaN, and the
        peak is flagged, in a run that ends before the peak or starts after it.
    spectra : ndarray of shape (columns, peaks)
        Each sums to 1.
    times : ndarray of shape (peaks,)
        The time of each apex in a run without drift. Runs without times count their rows from 0.
    apexes, widths : ndarray of shape (runs, peaks)
        The time of the apex in each run, and the full width at half height. Where a run lacks the
        compound, they say where it would be.
    signal_to_noise : ndarray of shape (runs, peaks)
        Each area over its standard error from noise alone. Under about 3, a run may lack the
        compound.
    flags : ndarray of str, of shape (peaks,)
        The reasons to doubt a peak, such as ``"weak, cut"``, or ``""``.
    windows : list of Window
        The fits, without the windows that held nothing.
    sources : list of tuple
        For each peak, the number of its window, and the components there that were added up for it.
    names, columns : list
        The labels of the runs and of the columns, or their numbers.
    peak_names : list of str
        A distinct name for each peak, which is its time, as in ``"5.312"``.
    index_names : tuple
        The names of the runs' and the columns' axes, such as ``("sample", "m/z")``.
    time_unit : str
    findings : tuple of Finding
        Every doubt, with the peaks' numbers as its `components`.

    Examples
    --------
    >>> runs, truth = simulate_runs(random_state=0)
    >>> table = resolve_peaks(runs, verbose=False)
    >>> table.areas.shape == truth.shape
    True
    """

    areas: np.ndarray
    spectra: np.ndarray
    times: np.ndarray
    apexes: np.ndarray
    widths: np.ndarray
    signal_to_noise: np.ndarray
    flags: np.ndarray
    windows: list[Window]
    sources: list[tuple[int, tuple[int, ...]]]
    names: list[Any]
    columns: list[Any]
    peak_names: list[str]
    index_names: tuple[Any, Any]
    time_unit: str
    findings: tuple[Finding, ...]

    def __len__(self) -> int:
        return len(self.times)

    @property
    def message(self) -> str:
        """The texts of all the findings, with the warnings first."""
        return " ".join(own.text for own in sorted(self.findings, key=lambda f: not f.is_warning))

    def to_frame(self, values: str = "areas") -> Any:
        """Return a part of the table as a DataFrame.

        Parameters
        ----------
        values : {"areas", "apexes", "widths", "signal_to_noise", "spectra", "peaks"}
            The first four have a row for each run and a column for each peak, and "spectra" a row
            for each column of the runs. "peaks" has a row for each peak, with its time, width,
            largest column, mean area, best signal to noise, window and flags.

        Returns
        -------
        DataFrame
        """
        choices = "areas", "apexes", "widths", "signal_to_noise", "spectra", "peaks"
        if values not in choices:
            raise ValueError(f"values must be one of {choices}, got {values!r}.")
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("Tables need pandas: install it.") from error
        peaks = pd.Index(self.peak_names, name="peak")
        if values == "peaks":
            return pd.DataFrame(self._summary(), peaks)
        is_spectra = values == "spectra"
        index = pd.Index(self.columns if is_spectra else self.names)
        name = self.index_names[is_spectra]
        if isinstance(name, list) == (index.nlevels > 1):
            index = index.set_names(name)
        return pd.DataFrame(getattr(self, values), index, peaks, copy=True)

    def to_msp(self, path: str | os.PathLike[str], names: Any = None, masses: Any = None) -> None:
        """Write the mass spectra in NIST's MSP format, for a search in a library.

        Each spectrum is scaled so that its largest ion is 999.

        Parameters
        ----------
        path : str or path
        names : sequence or dict, optional
            A name for each peak, or a dict from some peaks' numbers or `peak_names` to theirs.
            Line breaks in a name become spaces.
        masses : sequence of float, optional
            The m/z of each column. It is needed unless the columns' labels are those.
        """
        write_msp(self, path, names, masses)

    def _summary(self) -> dict[str, Any]:
        weights = np.nan_to_num(self.areas)
        return {
            "time": self.times,
            "width": np.nansum(self.widths * weights, axis=0) / weights.sum(axis=0),
            "largest_column": [self.columns[k] for k in self.spectra.argmax(axis=0)],
            "mean_area": np.nanmean(self.areas, axis=0),
            "best_signal_to_noise": np.nanmax(self.signal_to_noise, axis=0),
            "window": [window for window, _ in self.sources],
            "flags": self.flags.tolist(),
        }

    def __repr__(self) -> str:
        n_flagged = np.count_nonzero(self.flags)
        title = f"{len(self)} peaks in {len(self.names)} runs, of which {n_flagged} are flagged"
        if not len(self):
            return title
        shown = {"": range(len(self))} | self._summary() | {"time": self.peak_names}
        cells = [
            [name.replace("_", " "), *(f"{x:.3g}" if isinstance(x, float) else str(x) for x in own)]
            for name, own in shown.items()
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        if len(self) > _MOST_SHOWN:
            lines[_MOST_SHOWN // 2 + 1 : -_MOST_SHOWN // 2] = ["..."]
        return "\n".join([title, *lines])
