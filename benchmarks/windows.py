"""Random windows of the real chromatograms, as a chemist would cut them."""

import numpy as np

from .problems import Problem


def random_windows(folder, seed, count=24):
    """Ranks 2 to 6, all non-negative, and every third one unimodal."""
    rng = np.random.default_rng(seed)
    scans = np.load(folder / "real/lcms_faahko.npz")["X"].astype(float)
    grape = np.load(folder / "real/hplc_dad_grape.npz")["X"]
    problems = []
    for number in range(count):
        source = grape if number % 4 == 3 else scans
        length = rng.integers(35, min(120, source.shape[1]))
        first = rng.integers(source.shape[1] - length)
        chosen = rng.permutation(len(source))[: rng.integers(4, len(source) + 1)]
        slices = source[np.sort(chosen), first : first + length]
        if source is scans and number % 2:
            slices = slices[..., np.sort(np.argsort(slices.sum((0, 1)))[-60:])]
        rank, unimodal = 2 + number % 5, number % 3 == 0
        name = f"{' x '.join(map(str, slices.shape))}, rank {rank}" + ", unimodal" * unimodal
        problems.append(Problem(name, np.ascontiguousarray(slices), rank, unimodal=unimodal))
    return problems
