import importlib.util
import os

# Set before the libraries load. The problems are tiny, so threads and the optimiser only cost time.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
)

import numpy as np
import pytest
import tensorly as tl

from tensorly_pf2admm._backend import kernels

from .backend import strict_cupy

BACKENDS = os.environ.get("TEST_BACKENDS", "numpy,pytorch,jax,cupy").split(",")

# PyTorch has no wheel for every machine. The tests that need it are then skipped.
_LACKS_PYTORCH = not importlib.util.find_spec("torch")
collect_ignore = _LACKS_PYTORCH * [
    "backend/test_devices.py",
    "backend/test_factorisations.py",
    "backend/test_pytorch.py",
    "inputs/test_other_libraries.py",
]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        if _LACKS_PYTORCH and "torch" in str(error).lower():
            pytest.skip("PyTorch is not installed.")
        raise


@pytest.fixture(autouse=True)
def _back_to_numpy():
    yield
    tl.set_backend("numpy")


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    if request.param == "cupy" and not importlib.util.find_spec("cupy"):
        strict_cupy.install(monkeypatch)
    if request.param == "pytorch":
        pytest.importorskip("torch")
    tl.set_backend(request.param)
    return request.param


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def without_numba(monkeypatch):
    monkeypatch.setattr(kernels, "routines", dict)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
