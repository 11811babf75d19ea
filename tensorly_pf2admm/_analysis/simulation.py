"""The paper's simulated data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .._arrays.checks import MOST_COMPONENTS, check_integer, check_non_negative, check_random_state
from .._backend import Tensor, place
from .._fit.result import make_tensor
from .._inputs.init import polar

_SHAPES = {1: (20, 30, 20), 2: (40, 201, 20), 3: (40, 200, 20)}
_JUMPS = 6
_MOST_ENTRIES = 10**10


def simulate(
    setup: int,
    noise: float = 0.33,
    *,
    shape: Sequence[int] | None = None,
    rank: int = 3,
    random_state: Any = None,
) -> tuple[Tensor, Parafac2Tensor]:
    """Draw data as in one of the paper's three setups.

    Mode 0 is uniform between 0.1 and 1.1, and mode 2 is standard normal with its negative
    entries zeroed. Each slice's evolving factor is one blueprint, shifted cyclically by
    one more row than the slice before.

    Parameters
    ----------
    setup : {1, 2, 3}
        The blueprint's columns. 1: drawn like mode 2. 2: smooth peaks of unit norm, which
        stand in for the paper's emission spectra. 3: piecewise constant, with six jumps.
    noise : float, default 0.33
        The norm of the Gaussian noise, relative to the signal's: the paper's eta.
    shape : (slices, rows, columns), optional
        By default the paper's: (20, 30, 20), (40, 201, 20) or (40, 200, 20).
    rank : int, default 3
    random_state : int, numpy RandomState or Generator, optional

    Returns
    -------
    slices : 3-way tensor
        In the active backend, as float64.
    truth : Parafac2Tensor
        The model without the noise.

    Examples
    --------
    >>> slices, truth = simulate(3, noise=0.5, random_state=0)
    >>> slices.shape, truth.rank
    ((40, 200, 20), 3)
    """
    if check_integer("setup", setup, 1) not in _SHAPES:
        raise ValueError(f"setup must be 1, 2 or 3, got {setup}.")
    noise, rank = (
        check_non_negative("noise", noise),
        check_integer("rank", rank, 1, MOST_COMPONENTS),
    )
    if shape is not None and np.shape(shape) != (3,):
        raise ValueError(f"shape must be (slices, rows, columns), got {shape!r}.")
    count, length, width = (
        check_integer("shape", n, 1) for n in (_SHAPES[setup] if shape is None else shape)
    )
    if count * length * max(width, rank) > _MOST_ENTRIES:
        raise ValueError(f"shape must have at most {_MOST_ENTRIES:,} entries, got {shape!r}.")
    if length < (fewest := max(rank, (_JUMPS + 1) * (setup == 3))):
        raise ValueError(
            f"shape needs at least {fewest} rows for this setup and rank, got {length}."
        )
    rng = check_random_state(random_state)

    weights = rng.uniform(0.1, 1.1, (count, rank))
    loadings = _truncated_normal(width, rank, rng)
    profiles = (_truncated_normal, _peaks, _steps)[setup - 1](length, rank, rng)
    projection, blueprint = polar(profiles)
    projections = np.stack([np.roll(projection, -i, axis=0) for i in range(count)])
    slices = projections @ blueprint * weights[:, None] @ loadings.T
    errors = rng.standard_normal(slices.shape)
    errors *= noise * np.linalg.norm(slices) / np.linalg.norm(errors)
    slices += errors

    def tensor(array: np.ndarray) -> Tensor:
        return place(array, None, dtype=float)

    factors = [tensor(factor) for factor in (weights, blueprint, loadings)]
    return tensor(slices), make_tensor(
        tensor(np.ones(rank)), factors, list(map(tensor, projections))
    )


def _truncated_normal(length: int, rank: int, rng: np.random.RandomState) -> np.ndarray:
    columns = rng.standard_normal((length, rank))
    # A column with no positive entry would make its component vanish.
    return np.maximum(np.where(columns.max(axis=0) > 0, columns, -columns), 0)


def _peaks(length: int, rank: int, rng: np.random.RandomState) -> np.ndarray:
    centres = 0.15 + 0.4 * (np.arange(rank) + rng.uniform(0.2, 0.8, rank)) / rank
    offsets = np.linspace(0, 1, length)[:, None] - centres
    # Like emission spectra, they fall more slowly than they rise.
    widths = rng.uniform(0.04, 0.08, rank) * np.where(offsets > 0, 1.5, 1)
    peaks = np.exp(-0.5 * (offsets / widths) ** 2)
    return peaks / np.linalg.norm(peaks, axis=0)


def _steps(length: int, rank: int, rng: np.random.RandomState) -> np.ndarray:
    jumps = np.zeros((length, rank))
    jumps[0] = rng.standard_normal(rank)
    for column in jumps.T:
        sizes = rng.standard_normal(_JUMPS // 2)
        column[1 + rng.choice(length - 1, _JUMPS, replace=False)] = [*sizes, *-sizes]
    return np.cumsum(jumps, axis=0)
