"""Large work that users wait for, and beside TensorLy where it can solve the same problem."""

import functools
import time

import numpy as np
import scipy.sparse
import tensorly as tl
from tensorly.preprocessing import svd_compress_tensor_slices, svd_decompress_parafac2_tensor

import tensorly_pf2admm as pf

from . import reporting
from .problems import Problem, factors_of
from .reporting import timed

AMOUNTS = {0: "non_negative"}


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


def whole_fit(name, slices, rank, constraints):
    options = {"random_state": 0, "return_diagnostics": True}
    seconds, (_, found) = timed(pf.parafac2_aoadmm, slices, rank, constraints, **options)
    return {
        "work": name,
        "ours, s": seconds,
        "iterations": found.n_iter,
        "converged": found.converged,
        "error over its bound": found.errors[-1] / found.error_bound,
    }


def iteration(slices, rank, constraints="non_negative"):
    """The median time between callbacks."""
    times = []
    options = {"init": "random", "random_state": 0, "tol": 0, "n_iter_max": 40}
    pf.parafac2_aoadmm(
        slices, rank, constraints, callback=lambda _: times.append(time.perf_counter()), **options
    )
    return np.median(np.diff(times))


def row(name, ours, theirs):
    return {"work": name, "ours, s": ours, "theirs, s": theirs, "ratio": theirs / ours}


def compressed_als(slices, rank):
    scores, bases = svd_compress_tensor_slices(slices)
    model = tl.decomposition.parafac2(scores, rank, nn_modes=[0], random_state=0)
    return svd_decompress_parafac2_tensor(model, bases)


def rows(only):
    if only in "ragged":
        yield {"work": "An iteration on 2,000 ragged slices", "ours, s": iteration(ragged(), 5)}
    if only in "gaps":
        for shape, rank in (((60, 100, 120), 3), ((40, 500, 500), 5)):
            full = pf.simulate(1, shape=shape, rank=rank, random_state=0)[0]
            gappy = np.where(np.random.default_rng(0).uniform(size=shape) < 0.005, np.nan, full)
            times = [[iteration(own, rank) for own in (gappy, full)] for _ in range(3)]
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
        yield whole_fit("40 x 1000 x 1000", overlapping(), 10, "non_negative")
    if only in "sparse":
        yield whole_fit("50 sparse slices", sparse(), 10, AMOUNTS)


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--only", default="", help="ragged, gaps, tall, large or sparse")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    # A small fit loads the kernels before anything is timed.
    pf.parafac2_aoadmm(pf.simulate(1, random_state=0)[0], 3, "non_negative", random_state=0)
    with reporting.threads(args.threads):
        reporting.table(list(rows(args.only)), args.out, "workloads")


if __name__ == "__main__":
    main()
