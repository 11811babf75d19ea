"""What PyTorch does behind a plain call: shared storage, and products with fewer digits."""

import contextlib
import pickle

import numpy as np
import pytest
import tensorly as tl
import torch
from torch.overrides import TorchFunctionMode

import tensorly_pf2admm as pf
from tensorly_pf2admm._backend.pytorch_backend import PyTorchBackend

from ..helpers import assert_same_model, assert_valid, fit, make_data

SLICES = [x.astype("float32") for x in make_data()[0]]


def test_a_pickle_holds_each_entry_once():
    slices, sizes = make_data((30,) * 100)[0], []
    for library in ("numpy", "pytorch"):
        tl.set_backend(library)
        estimator = pf.Parafac2AOADMM(2, "non_negative", init="random", tol=0, n_iter_max=2)
        sizes.append(len(pickle.dumps((estimator.fit(slices), estimator.transform(slices)))))
    assert sizes[1] < 2 * sizes[0]


class ImitatedTF32(TorchFunctionMode):
    """Rounds a product's inputs to 10 bits of mantissa, when CUDA would."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        is_product = getattr(function, "__name__", "") in ("matmul", "__matmul__")
        if is_product and torch.backends.cuda.matmul.allow_tf32:
            args = [((a.view(torch.int32) + 2**12) & -(2**13)).view(a.dtype) for a in args]
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with ImitatedTF32():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("reduced", [tf32, lambda: torch.autocast("cpu")])
def test_reduced_precision_is_off_in_a_fit_and_back_after_it(reduced):
    tl.set_backend("pytorch")
    matrix = torch.tensor(SLICES[0])
    expected = fit(SLICES, 2, "non_negative")[0], pf.Spline(5).prox(matrix), matrix @ matrix.T
    with reduced():
        model, spline = fit(SLICES, 2, "non_negative")[0], pf.Spline(5).prox(matrix)
        with pytest.raises(ValueError, match="all zero"):
            fit([0 * x for x in SLICES])
        assert not torch.allclose((matrix @ matrix.T).float(), expected[2], rtol=1e-5)
    assert_valid(model)
    assert_same_model(model, expected[0], 0)
    assert torch.equal(spline, expected[1])


@pytest.mark.parametrize("device", ["cuda", "xpu", "mps"])
def test_autocast_on_a_gpu_is_off_in_a_fit_and_back_after_it(device):
    if not torch.amp.is_autocast_available(device):
        pytest.skip(f"This PyTorch has no autocast for {device}.")
    tl.set_backend("pytorch")
    seen = []
    # Unlike `torch.autocast`, this switch can be set on a machine without the device.
    torch.set_autocast_enabled(device, True)
    try:
        fit(
            SLICES,
            init="svd",
            callback=lambda _: seen.append(torch.is_autocast_enabled(device)) or True,
        )
        assert [*seen, torch.is_autocast_enabled(device)] == [False, True]
    finally:
        torch.set_autocast_enabled(device, False)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="from version 2.9")
def test_the_newer_switch_for_tf32_is_restored_too():
    tl.set_backend("pytorch")
    switch, seen = torch.backends.cuda.matmul, []
    switch.fp32_precision = "tf32"
    try:
        fit(SLICES, callback=lambda _: seen.append(switch.fp32_precision) or True)
        assert [*seen, switch.fp32_precision] == ["ieee", "tf32"]
    finally:
        switch.fp32_precision = "none"


@pytest.mark.parametrize("constraints", ["non_negative", {1: "orthonormal"}, {1: pf.Smooth(0.1)}])
def test_the_path_for_gpus_gives_the_cpus_model(constraints, monkeypatch):
    tl.set_backend("pytorch")
    slices, options = make_data()[0], {"init": "random", "tol": 0, "n_iter_max": 10}
    expected = fit(slices, 2, constraints, **options)[0]
    monkeypatch.setattr(PyTorchBackend, "factorises_batches", lambda *_: False)
    model = fit(slices, 2, constraints, **options)[0]
    assert_valid(model)
    assert_same_model(expected, model, 1e-8)


def test_a_reversed_axis_of_length_1():
    tl.set_backend("pytorch")
    cube = np.array(make_data((9,) * 4, rank=1, columns=1)[0])
    assert_same_model(fit(cube, 1)[0], fit(cube[..., ::-1], 1)[0], 0)
