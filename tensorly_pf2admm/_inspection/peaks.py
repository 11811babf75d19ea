"""Whether the profiles, which are the columns of the ``B_i``, look like chromatographic peaks.

A finding speaks of peaks, spectra, compounds or dilutions only if they do. The answer chooses
words and advice, and never changes a number.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._backend import Tensor, to_host

_HIGH = 1 / 3
"""A profile counts as high above this share of its height, which noise seldom reaches."""
_MOST_HIGH_ROWS = 1 / 2
"""A peak is high in less than this share of the rows. A trend or a plateau is high for longer."""
_MOST_SLICES = 32
"""An even sample of so many slices is enough for a vote, and spares transfers from a device."""


def are_peaks(evolving_factors: Sequence[Tensor]) -> bool:
    """Whether most profiles rise once, stay high only briefly, and fall again within their slice.

    Each ``B_i`` is ``(rows, rank)``. It must be in the data's own rows, since in the basis of a
    row compression any smooth profile would look like a peak.
    """
    votes = []
    for profiles in evolving_factors[:: math.ceil(len(evolving_factors) / _MOST_SLICES)]:
        heights = np.abs(to_host(profiles))
        is_high = heights > _HIGH * heights.max(axis=0)
        n_rises = np.sum(is_high[1:] & ~is_high[:-1], axis=0)
        is_within = ~is_high[0] & ~is_high[-1]
        votes.append((n_rises == 1) & is_within & (is_high.mean(axis=0) < _MOST_HIGH_ROWS))
    return bool(np.mean(votes) > 1 / 2)
