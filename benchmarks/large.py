"""Whole default calls on large data, beside a plain compressed fit and two peers."""

import os
import subprocess
import sys
import tracemalloc
import warnings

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


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--meyer-python", help="a Python that has the Meyer lab's parafac2")
    parser.add_argument("--patience", type=float, default=30, help="seconds for a peer; 0 for none")
    parser.add_argument("--only", default="", help="run the tables whose name holds this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    # A small fit loads the kernels before anything is timed.
    our_fit(large_data.cells(length=100), 10)
    tables = {"peers": lambda: peer_rows(args), "growth": growth_rows, "backends": backend_rows}
    with reporting.threads(1):
        for name, rows in tables.items():
            if args.only in name:
                reporting.table(list(rows()), args.out, f"large_{name}")


if __name__ == "__main__":
    main()
