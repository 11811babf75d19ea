"""Time per iteration and peak memory, as the slices, rows, columns, rank and density grow."""

import time
import tracemalloc

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import tensorly_pf2admm as pf

from . import reporting


def dense(*shape):
    return pf.simulate(1, shape=shape, random_state=0)[0]


def one_long_slice():
    rng = np.random.default_rng(0)
    return [rng.uniform(size=(length, 100)) for length in [30] * 999 + [30_000]]


def records(count, density):
    rng = np.random.default_rng(0)
    shapes = [(length, 1000) for length in rng.integers(5, 101, count)]
    return [
        scipy.sparse.random_array(shape, density=density, format="csr", rng=rng) for shape in shapes
    ]


CASES = {
    "100 x 100 x 100": (lambda: dense(100, 100, 100), 4),
    "10 x the slices": (lambda: dense(1000, 100, 100), 4),
    "10 x the rows": (lambda: dense(100, 1000, 100), 4),
    "10 x the columns": (lambda: dense(100, 100, 1000), 4),
    "4 x the rank": (lambda: dense(100, 100, 100), 16),
    "40 x 1000 x 1000": (lambda: dense(40, 1000, 1000), 10),
    "999 x 30 rows, 1 x 30,000": (one_long_slice, 4),
    "1,000 sparse, 1%": (lambda: records(1000, 0.01), 10),
    "1,000 sparse, 10%": (lambda: records(1000, 0.1), 10),
    "10,000 sparse, 1%": (lambda: records(10_000, 0.01), 10),
}


def size_of(slices):
    if scipy.sparse.issparse(slices[0]):
        return sum(m.data.nbytes + m.indices.nbytes + m.indptr.nbytes for m in slices)
    return sum(matrix.nbytes for matrix in slices)


def time_iterations(slices, rank):
    """The median seconds of an iteration, and for a 3-way array of its two products alone."""
    iterations, products, resumed = [], [], [time.perf_counter()]
    is_cube = isinstance(slices, np.ndarray)
    if is_cube:
        flat = slices.reshape(-1, slices.shape[2])
        loadings, scores = (
            np.ones((rank, flat.shape[1])),
            np.ones((len(slices), rank, slices.shape[1])),
        )

    def watch(progress):
        iterations.append(time.perf_counter() - resumed[-1])
        if is_cube:
            products.append(reporting.timed(lambda: (loadings @ flat.T, scores @ slices))[0])
        resumed.append(time.perf_counter())

    options = {"init": "random", "tol": 0, "n_iter_max": 8, "random_state": 0}
    pf.parafac2_aoadmm(slices, rank, "non_negative", callback=watch, **options)
    return np.median(iterations[2:]), np.median(products[2:]) if is_cube else None


def peak_memory(slices, rank):
    """The most that a fit with the default start allocates, in bytes."""
    tracemalloc.start()
    pf.parafac2_aoadmm(slices, rank, "non_negative", tol=0, n_iter_max=3, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    args = parser.parse_args()
    rows = []
    for name in tqdm([name for name in CASES if args.only in name]):
        make, rank = CASES[name]
        slices = make()
        with threadpool_limits(1):
            (seconds, products), peak = time_iterations(slices, rank), peak_memory(slices, rank)
        rows.append(
            {
                "case": name,
                "rank": rank,
                "iteration, ms": 1e3 * seconds,
                "over its two products": products and seconds / products,
                "data, MB": size_of(slices) / 1e6,
                "peak extra, MB": peak / 1e6,
            }
        )
    reporting.table(rows, args.out, "scaling", digits=4)
    figure, axes = reporting.figure(2, (11, 4))
    for axis, key in zip(axes, ("iteration, ms", "peak extra, MB"), strict=True):
        axis.barh([row["case"] for row in rows], [row[key] for row in rows], log=True)
        axis.set_xlabel(key)
    reporting.save(figure, args.out, "scaling")


if __name__ == "__main__":
    main()
