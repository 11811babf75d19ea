"""Time per iteration and peak memory, as the slices, rows, columns, rank and density grow."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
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


class Case(NamedTuple):
    make: Callable
    rank: int
    constraints: Any = "non_negative"


def large():
    return dense(40, 1000, 1000)


CASES = {
    "100 x 100 x 100": Case(lambda: dense(100, 100, 100), 4),
    "10 x the slices": Case(lambda: dense(1000, 100, 100), 4),
    "10 x the rows": Case(lambda: dense(100, 1000, 100), 4),
    "10 x the columns": Case(lambda: dense(100, 100, 1000), 4),
    "4 x the rank": Case(lambda: dense(100, 100, 100), 16),
    "40 x 1000 x 1000": Case(large, 10),
    "40 x 1000 x 1000, mode 1 free": Case(large, 10, {0: "non_negative", 2: "non_negative"}),
    "999 x 30 rows, 1 x 30,000": Case(one_long_slice, 4),
    "1,000 sparse, 1%": Case(lambda: records(1000, 0.01), 10),
    "1,000 sparse, 10%": Case(lambda: records(1000, 0.1), 10),
    "10,000 sparse, 1%": Case(lambda: records(10_000, 0.01), 10),
}


def size_of(slices):
    if scipy.sparse.issparse(slices[0]):
        return sum(m.data.nbytes + m.indices.nbytes + m.indptr.nbytes for m in slices)
    return sum(matrix.nbytes for matrix in slices)


def products(cube, rank):
    """The two products with the data, as plainly written and in the solver's layout."""
    count, length, width = cube.shape
    loadings, scores = np.ones((width, rank)), np.ones((count, length, rank))
    columns = loadings.T, scores.mT.copy()
    return {
        "over its two products": lambda: (cube @ loadings, cube.mT @ scores),
        "over them, transposed": lambda: (columns[0] @ cube.mT, columns[1] @ cube),
    }


def time_iterations(slices, case):
    """The median iteration, and for a 3-way array its ratios to the products between iterations."""
    yardsticks = products(slices, case.rank) if isinstance(slices, np.ndarray) else {}
    rows, resumed = [], [time.perf_counter()]

    def watch(progress):
        seconds = time.perf_counter() - resumed[-1]
        ratios = [seconds / reporting.timed(call)[0] for call in yardsticks.values()]
        rows.append([1e3 * seconds, *ratios])
        resumed.append(time.perf_counter())

    options = {"init": "random", "tol": 0, "n_iter_max": 12, "random_state": 0}
    pf.parafac2_aoadmm(slices, case.rank, case.constraints, callback=watch, **options)
    return dict(zip(["iteration, ms", *yardsticks], np.median(rows[2:], axis=0), strict=True))


def peak_memory(slices, case):
    """The most that a fit with the default start allocates, in bytes."""
    tracemalloc.start()
    pf.parafac2_aoadmm(slices, case.rank, case.constraints, tol=0, n_iter_max=3, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    args = parser.parse_args()
    rows = []
    for name, case in tqdm([item for item in CASES.items() if args.only in item[0]]):
        slices = case.make()
        with reporting.threads(1):
            times, peak = time_iterations(slices, case), peak_memory(slices, case)
        memory = {"data, MB": size_of(slices) / 1e6, "peak extra, MB": peak / 1e6}
        rows.append({"case": name, "rank": case.rank} | times | memory)
    reporting.table(rows, args.out, "scaling", digits=4)
    figure, axes = reporting.figure(2, (11, 4))
    for axis, key in zip(axes, ("iteration, ms", "peak extra, MB"), strict=True):
        axis.barh([row["case"] for row in rows], [row[key] for row in rows], log=True)
        axis.set_xlabel(key)
    reporting.save(figure, args.out, "scaling")


if __name__ == "__main__":
    main()
