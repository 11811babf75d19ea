"""From whole chromatograms to a table of peaks.

This subpackage builds on the public names of the rest alone, and the rest never imports it.
"""

from ._plots import plot_peak_table
from ._resolving import resolve_peaks
from ._simulation import simulate_runs
from ._table import PeakTable, Window

__all__ = ["PeakTable", "Window", "plot_peak_table", "resolve_peaks", "simulate_runs"]

# Pickles name a class or a function by its module, and the public one lets the private files move.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
