"""Whole default calls on large data, beside a plain compressed fit and peers, and Poisson steps."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import tensorly as tl

import tensorly_pf2admm as pf

from . import compressed_als, large_data, reporting
from .reporting import processor_timed


def our_fit(data, rank):
    slices = pf.split_slices(data.matrix, data.labels, center=data.is_centred)
    options = {"random_state": 0, "return_diagnostics": True}
    return pf.parafac2_aoadmm(slices, rank, data.constraints, **options)[1]


def beside_plain(name, data, rank):
    """The row, and the plain fit's squared error as a share of the data's energy."""
    plain, error = processor_timed(compressed_als.fit, data.matrix, data.lengths, rank, data.means)
    seconds, found = processor_timed(our_fit, data, rank)
    row = {
        "work": f"{name}, rank {rank}",
        "plain, s": plain,
        "ours, s": seconds,
        "over plain": seconds / plain,
        "excess error, %": 100 * (found.objective / error - 1),
        "converged": found.converged,
    }
    return row, error / found.objective * found.errors[-1] ** 2


def peak_megabytes(data, rank):
    tracemalloc.start()
    our_fit(data, rank)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"data, MB": data.megabytes, "peak, MB": peak / 1e6}


def peer_cell(python, peer, work, rank, plain_share, args):
    command = [python, "-m", "benchmarks.large_peers", peer, work, str(rank), str(args.data)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, bufsize=0, **streams) as child:
        child.stdout.readline()
        try:
            seconds, share = map(float, child.communicate(timeout=args.patience)[0].split()[-2:])
        except subprocess.TimeoutExpired:
            child.kill()
            return f"over {args.patience:g} s"
    return f"{seconds:.1f} s, {100 * (share / plain_share - 1):+.2f}%"


def peer_rows(args):
    works = {"cells": large_data.cells()}
    if args.data is not None and (args.data / "real/eeg_alcohol.npz").exists():
        works["eeg"] = large_data.eeg(args.data)
    peers = {"tensorly": sys.executable, "meyer": args.meyer_python}
    for work, data in works.items():
        for rank in (10, 20, 30):
            row, share = beside_plain(work, data, rank)
            row |= peak_megabytes(data, rank) if work == "cells" else {}
            for peer, python in peers.items():
                if python and args.patience:
                    row[peer] = peer_cell(python, peer, work, rank, share, args)
            yield row


def growth_rows():
    pairs = {
        "rows": [large_data.cells(length=n) for n in (100, 1000)],
        "slices": [large_data.records(n) for n in (2000, 20_000)],
    }
    for name, pair in pairs.items():
        small, large = (beside_plain(name, data, 10)[0] for data in pair)
        growth = {"ten times": name, "time": large["ours, s"] / small["ours, s"]}
        yield growth | large | peak_megabytes(pair[1], 10)


def backend_rows():
    data = large_data.cells()
    for backend in ("numpy", "pytorch", "jax"):
        with tl.backend_context(backend):
            (first, _), (second, found) = (processor_timed(our_fit, data, 10) for _ in range(2))
        error = np.round(found.errors[-1], 6)
        yield {"backend": backend, "first, s": first, "second, s": second, "error": str(error)}


def step_milliseconds(slices, rank, loss):
    """The median processor time of an iteration, which leaves out the start and any compiling."""
    stamps = []
    options = {"loss": loss, "init": "svd", "tol": 0, "n_iter_max": 25}
    pf.parafac2_aoadmm(
        slices,
        rank,
        "non_negative",
        callback=lambda *_: stamps.append(time.process_time()),
        **options,
    )
    return 1e3 * np.median(np.diff(stamps))


def poisson_step_rows(args):
    """The same number of non-zeros in 500 and in 5,000 columns, which is a density of 0.7%."""
    pair = [large_data.counts(n_columns) for n_columns in (500, 5000)]
    narrow, wide = (pf.split_slices(data.matrix, data.labels) for data in pair)
    for backend in args.backends:
        for rank in (5, 10):
            with tl.backend_context(backend):
                squared = step_milliseconds(wide, rank, "squared")
                few, many = (step_milliseconds(each, rank, "poisson") for each in (narrow, wide))
            yield {
                "backend": backend,
                "rank": rank,
                "squared error, ms": squared,
                "Poisson, ms": many,
                "over squared": many / squared,
                "over a tenth of the columns": many / few,
            }


def poisson_fit_rows(args):
    """Whole default calls. CP has far fewer unknowns, so pyttb is a yardstick for time alone."""
    rank, warm_up = 5, large_data.counts(500)
    step_milliseconds(pf.split_slices(warm_up.matrix, warm_up.labels), rank, "poisson")
    for n_columns in (500, 5000):
        data = large_data.counts(n_columns)
        slices = pf.split_slices(data.matrix, data.labels)
        options = {"loss": "poisson", "random_state": 0, "return_diagnostics": True}
        seconds, fit = processor_timed(pf.parafac2_aoadmm, slices, rank, "non_negative", **options)
        row = {"columns": n_columns, "non-zeros": data.matrix.nnz, "ours, s": seconds}
        row |= {"iterations": fit[1].n_iter, "converged": fit[1].converged}
        row["an iteration, ms"] = step_milliseconds(slices, rank, "poisson")
        if args.pyttb_python:
            command = [args.pyttb_python, "-m", "benchmarks.cp_apr", str(n_columns), str(rank)]
            output = subprocess.check_output([*command, str(args.patience)], text=True)
            seconds, n_iter, converged = output.split()[-3:]
            row |= {"cp_apr, s": float(seconds), "its iterations": int(n_iter)}
            row |= {
                "it converged": converged,
                "its iteration, ms": 1e3 * float(seconds) / int(n_iter),
            }
        yield row


def backed_rows(args):
    """From opening a file of cells to the model at rank 20, for a tenth of them and for all."""
    import anndata

    def fit_file(path):
        cells = anndata.read_h5ad(path, backed="r")
        slices = pf.split_slices(cells, "donor", center=True)
        cells.file.close()
        options = {"random_state": 0, "return_diagnostics": True}
        return pf.parafac2_aoadmm(slices, 20, {0: "non_negative"}, **options)[1]

    for n_cells in (args.cells // 10, args.cells):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "cells.h5ad"
            megabytes = large_data.write_cells(path, n_cells)
            seconds, found = processor_timed(fit_file, path)
            tracemalloc.start()
            fit_file(path)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        yield {
            "cells": n_cells,
            "s": seconds,
            "s for 100,000 cells": seconds * 1e5 / n_cells,
            "iterations": found.n_iter,
            "converged": found.converged,
            "data, MB": megabytes,
            "peak, MB": peak,
            "peak over data": peak / megabytes,
        }


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--meyer-python", help="a Python that has the Meyer lab's parafac2")
    parser.add_argument("--pyttb-python", help="a Python that has pyttb")
    parser.add_argument("--cells", type=int, default=100_000, help="in the backed AnnData")
    parser.add_argument(
        "--backends", nargs="+", default=["numpy", "pytorch", "jax"], help="for the Poisson steps"
    )
    parser.add_argument("--patience", type=float, default=30, help="seconds for a peer; 0 for none")
    parser.add_argument("--only", default="", help="run the tables whose name holds this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    # A small fit loads the kernels before anything is timed.
    our_fit(large_data.cells(length=100), 10)
    tables = {"peers": lambda: peer_rows(args), "growth": growth_rows, "backends": backend_rows}
    tables["poisson_steps"] = lambda: poisson_step_rows(args)
    tables["poisson_fits"] = lambda: poisson_fit_rows(args)
    tables["backed"] = lambda: backed_rows(args)
    with reporting.threads(1):
        for name, rows in tables.items():
            if args.only in name:
                reporting.table(list(rows()), args.out, f"large_{name}")


if __name__ == "__main__":
    main()
