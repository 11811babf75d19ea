"""Chromatograms with large and small parts, which meet their constraints exactly but for noise."""

from typing import Any, NamedTuple

import numpy as np

import tensorly_pf2admm as pf

NN = "non_negative"
CONSTRAINTS = {
    "weights": {0: NN},
    "non-negative": {0: NN, 1: NN, 2: NN},
    "unimodal": {0: NN, 1: [NN, "unimodal"], 2: NN},
    "smooth": {0: NN, 1: pf.Smooth(1e-4), 2: NN},
    "sparse": {0: NN, 2: [NN, pf.L1(1e-3)]},
    "steps": {0: NN, 1: pf.TotalVariation(1e-3), 2: NN},
}
KINDS = (
    "plain",
    "sample x100",
    "sample x1e4",
    "samples spread 1e3",
    "column x100",
    "column x1e4",
    "columns spread 1e3",
    "compound x100",
    "compound x1e3",
    "baseline x100",
    "alike spectra",
    "column x1e3 with gaps",
    "compound x1e4",
)


class Window(NamedTuple):
    slices: list
    rank: int
    constraints_name: str
    truth: Any

    @property
    def constraints(self):
        return CONSTRAINTS[self.constraints_name]

    def squared_error(self, weights, evolving, loadings):
        triples = zip(self.slices, weights, evolving, strict=True)
        return sum(np.nansum((x - b * a @ loadings.T) ** 2) for x, a, b in triples)

    def objective(self, weights, evolving, loadings):
        """With the penalty, and the scale in the penalised mode, where the scale rule puts it."""
        total, sizes = (
            self.squared_error(weights, evolving, loadings),
            np.linalg.norm(weights, axis=0),
        )
        if self.constraints_name == "sparse":
            scaled = loadings * sizes * np.linalg.norm(evolving[0], axis=0)
            return total + self.constraints[2][1].penalty(scaled)
        if self.constraints_name in ("smooth", "steps"):
            sizes = sizes * np.linalg.norm(loadings, axis=0)
            return total + sum(self.constraints[1].penalty(b * sizes) for b in evolving)
        return total


def window(kind, seed):
    """Seeds go through the ranks 2 to 8, and through the constraints that suit the kind."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    rank = 2 + (seed + KINDS.index(kind)) % 7
    count, width, span = rng.integers(8, 21), rng.integers(5 * rank, 12 * rank), 4 * rank + 10
    name, size = kind.split()[0], kind.replace(" with gaps", "").split()[-1].lstrip("x")
    lengths = span + (np.full(count, 10) if name == "baseline" else rng.integers(2, 16, count))

    centres = np.linspace(5, span - 6, rank) + rng.uniform(-0.5, 0.5, rank)
    peaks = np.exp(-0.5 * ((np.arange(span)[:, None] - centres) / rng.uniform(1.2, 2.2, rank)) ** 2)
    shifts = rng.integers(lengths - span + 1)
    evolving = [
        np.pad(peaks, ((s, n - span - s), (0, 0))) for s, n in zip(shifts, lengths, strict=True)
    ]
    weights, loadings = rng.uniform(0.2, 1.5, (count, rank)), rng.uniform(size=(width, rank)) ** 3
    if name == "alike":
        loadings += 2 * rng.uniform(size=(width, 1))
    elif name == "baseline":
        for profiles in evolving:
            profiles[:, 0] = float(size)
    elif name in ("samples", "columns"):
        scaled = weights if name == "samples" else loadings
        scaled *= rng.permutation(np.geomspace(1, float(size), len(scaled)))[:, None]
    elif name != "plain":
        scaled = {"sample": weights, "column": loadings, "compound": weights.T}[name]
        scaled[rng.integers(len(scaled))] *= float(size)

    noise = rng.choice([0.003, 0.01])
    slices = [
        b * a @ loadings.T + noise * rng.standard_normal((len(b), width))
        for a, b in zip(weights, evolving, strict=True)
    ]
    if kind.endswith("gaps"):
        slices = [np.where(rng.uniform(size=x.shape) < 0.05, np.nan, x) for x in slices]
    # On the other kinds, a penalty would outweigh the error, and excuse a poor fit.
    names = list(CONSTRAINTS)[: 6 if name in ("plain", "alike") else 3]
    return Window(slices, rank, names[seed % len(names)], (weights, evolving, loadings))
