"""Arguments, timing, tables and figures, for all benchmarks."""

import argparse
import contextlib
import os
import time
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from tabulate import tabulate
from threadpoolctl import threadpool_limits


def parser(description, data=False):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=Path, default=Path("benchmark-results"))
    if data:
        result.add_argument(
            "--data",
            type=Path,
            help="a folder with simulated_datasets/ and perhaps real/; by default, the simulator",
        )
    return result


def timed(function, *args, **kwargs):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def processor_timed(function, *args, **kwargs):
    """The processor seconds that a call takes, which other jobs hardly change, and its result."""
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def fastest(calls, repeats):
    """Each call's least time. They take turns, so that a busy spell hits them alike."""
    rounds = [[timed(call)[0] for call in calls] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def table(rows, out, name, digits=3):
    text = tabulate(rows, headers="keys", tablefmt="github", floatfmt=f".{digits}g", missingval="-")
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    print(f"\n{text}\n", flush=True)


def figure(columns=1, size=(7, 4.5)):
    return plt.subplots(1, columns, figsize=size, layout="constrained")


def save(drawing, out, name):
    drawing.savefig(out / f"{name}.png", dpi=110)
    print(f"Saved {out / name}.png")


@contextlib.contextmanager
def threads(count):
    """Limit BLAS and the compiled kernels, which read the variable at each large call."""
    with threadpool_limits(count), mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
        yield
