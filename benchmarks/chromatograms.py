"""Whole chromatograms: how many compounds `resolve_peaks` finds, and how good their areas are."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import tensorly_pf2admm as pf
from tensorly_pf2admm.chromatography import resolve_peaks

from .chromatogram_data import base_ions, chromatograms, scored
