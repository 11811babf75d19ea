"""From areas to amounts in the standards' units, with their uncertainty."""

from .curves import calibrate
from .result import Calibration

__all__ = ["Calibration", "calibrate"]
