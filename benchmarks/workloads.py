"""Work that users wait for, beside another checkout of this package or beside TensorLy."""

import functools
import importlib.util
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse
import tensorly as tl
from tensorly.preprocessing import svd_compress_tensor_slices, svd_decompress_parafac2_tensor

import tensorly_pf2admm as pf

from . import reporting
from .problems import Problem, chromatograms, factors_of
from .reporting import timed

AMOUNTS = {0: "non_negative"}
PEAKS = {0: "non_negative", 1: ["non_negative", "unimodal"], 2: "non_negative"}


def load(checkout):
    """Another checkout's package, beside ours."""
    spec = importlib.util.spec_from_file_location("other", checkout / pf.__name__ / "__init__.py")
    sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


def ragged():
    rng = np.random.default_rng(0)
    slices = pf.simulate(1, shape=(2000, 40, 50), rank=5, random_state=0)[0]
    return [matrix[: rng.integers(20, 41)] for matrix in slices]


def overlapping(shape=(40, 1000, 1000), rank=10):
    """Shifting peaks and spectra, each of which overlaps its neighbours."""
    rng, (count, length, width) = np.random.default_rng(0), shape

    def bumps(size):
        offsets = np.linspace(0, 1, size)[:, None] - np.linspace(0.25, 0.75, rank)
        return np.exp(-0.5 * (offsets * rank / 0.5) ** 2)

    slices = np.empty(shape)
    for matrix, amounts in zip(slices, rng.uniform(0.2, 1.2, (count, rank)), strict=True):
        shift = rng.integers(-length // 20, length // 20)
        matrix[:] = np.roll(bumps(length), shift, axis=0) * amounts @ bumps(width).T
        matrix += 0.1 * matrix.std() * rng.standard_normal(matrix.shape)
    return slices


def sparse(count=50, width=2000, rank=10, density=0.05):
    """Counts, from topics that each favour some rows and columns."""
    rng, slices = np.random.default_rng(0), []
    loadings = rng.gamma(0.3, size=(width, rank))
    for length in rng.integers(900, 1100, count):
        rates = rng.gamma(0.3, size=(length, rank)) * rng.uniform(0.5, 1.5, rank) @ loadings.T
        slices.append(
            scipy.sparse.csr_array(1.0 * rng.poisson(rates * 1.1 * density / rates.mean()))
        )
    return slices


def whole_fits(other, name, slices, rank, constraints, n_seeds):
    options, runs = {"return_diagnostics": True}, []
    for seed in range(n_seeds):
        for package in (pf, other):
            seconds, (_, found) = timed(
                package.parafac2_aoadmm, slices, rank, constraints, random_state=seed, **options
            )
            runs.append((seconds, found.objective, found.n_iter, found.converged))
    ours, theirs = np.array(runs[::2]), np.array(runs[1::2])
    excess = ours[:, 1].mean() / theirs[:, 1].mean() - 1
    return row(name, ours[:, 0].mean(), theirs[:, 0].mean()) | {
        "our objective against theirs": f"{excess:+.2%}",
        "iterations": f"{ours[:, 2].mean():.0f} and {theirs[:, 2].mean():.0f}",
        "converged": f"{ours[:, 3].sum():.0f} and {theirs[:, 3].sum():.0f} of {n_seeds}",
    }


def iteration(package, slices, rank, constraints="non_negative"):
    """The median time between callbacks."""
    times = []
    options = {"init": "random", "random_state": 0, "tol": 0, "n_iter_max": 40}
    package.parafac2_aoadmm(
        slices, rank, constraints, callback=lambda _: times.append(time.perf_counter()), **options
    )
    return np.median(np.diff(times))


def row(name, ours, theirs):
    return {"work": name, "ours, s": ours, "theirs, s": theirs, "ratio": theirs / ours}


def compressed_als(slices, rank):
    scores, bases = svd_compress_tensor_slices(slices)
    model = tl.decomposition.parafac2(scores, rank, nn_modes=[0], random_state=0)
    return svd_decompress_parafac2_tensor(model, bases)


def rows(other, folder, only):
    if only in "unimodal":
        for problem in chromatograms(folder):
            yield whole_fits(other, problem.name, problem.slices, problem.rank, PEAKS, 3)
    if only in "ragged":
        slices = ragged()
        times = [[iteration(package, slices, 5) for package in (pf, other)] for _ in range(3)]
        yield row("An iteration on 2,000 ragged slices", *np.min(times, axis=0))
    if only in "gaps":
        for shape, rank in (((60, 100, 120), 3), ((40, 500, 500), 5)):
            full = pf.simulate(1, shape=shape, rank=rank, random_state=0)[0]
            gappy = np.where(np.random.default_rng(0).uniform(size=shape) < 0.005, np.nan, full)
            times = [[iteration(pf, own, rank) for own in (gappy, full)] for _ in range(3)]
            yield row(f"An iteration on {shape} with 0.5% missing, beside none", *np.min(times, 0))
    if only in "tall":
        problem = Problem(
            "", pf.simulate(1, 0.33, shape=(40, 5000, 30), rank=5, random_state=0)[0], 5, (0,)
        )
        calls = [lambda: problem.fit()[0], functools.partial(compressed_als, problem.slices, 5)]
        ours, theirs = (problem.objective(*factors_of(call())) for call in calls)
        yield row("40 x 5000 x 30, beside TensorLy", *reporting.fastest(calls, 3)) | {
            "our objective against theirs": f"{ours / theirs - 1:+.2%}"
        }
    if only in "large":
        yield whole_fits(other, "40 x 1000 x 1000", overlapping(), 10, "non_negative", 1)
    if only in "sparse":
        yield whole_fits(other, "50 sparse slices", sparse(), 10, AMOUNTS, 1)


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument(
        "--against", type=Path, required=True, help="a copy of another commit, for this alone"
    )
    parser.add_argument("--only", default="", help="unimodal, ragged, gaps, tall, large or sparse")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    other = load(args.against)
    pf.parafac2_aoadmm(pf.simulate(1, random_state=0)[0], 3, PEAKS, random_state=0)  # Loads kernels
    with reporting.threads(args.threads):
        reporting.table(list(rows(other, args.data, args.only)), args.out, "workloads")


if __name__ == "__main__":
    main()
