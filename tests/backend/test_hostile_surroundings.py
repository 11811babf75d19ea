"""A fit goes on when Numba's cache fails, or the interpreter is shutting down."""

import errno
import importlib.util
import os
import subprocess
import sys

import numba.core.caching
import pytest

KERNEL = """
from tensorly_pf2admm._backend.kernels.running import jit

@jit
def doubled(x):
    return 2 * x
"""

AFTER_THE_MAIN_THREAD = """
import threading
import numpy as np
import tensorly_pf2admm as pf

def work():
    threading.main_thread().join()
    data = np.random.default_rng(0).random((8, 500, 500))
    print(pf.parafac2_aoadmm(data, 3, n_iter_max=2, tol=0, init="random").rank)

threading.Thread(target=work).start()
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Imports the kernel anew each time, as a new process would."""
    (tmp_path / "kernel.py").write_text(KERNEL)

    def load():
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernel", module)
        spec.loader.exec_module(module)
        return module.doubled

    return load


def test_a_damaged_index_is_written_again(fresh_kernel, tmp_path):
    fresh_kernel()(1)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:30])
    assert fresh_kernel()(2) == 4
    kernel = fresh_kernel()
    assert kernel(3) == 6
    assert sum(kernel.stats.cache_hits.values()) == 1


def test_a_full_disk_only_costs_the_cache(fresh_kernel, monkeypatch):
    def no_space(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", no_space)
    assert fresh_kernel()(2) == 4


def test_a_large_fit_in_a_thread_that_outlives_the_main_one():
    threads = {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD]
    assert subprocess.check_output(command, env=os.environ | threads, text=True).strip() == "3"
