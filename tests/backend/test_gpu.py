"""Whole calls on a device: the simulated one everywhere, and CUDA or MPS where there is one."""

import numpy as np
import pytest
import tensorly as tl

import tensorly_pf2admm as pf

from ..helpers import EQUAL, assert_same_model, fit, make_data
from ..peaks import NN, runs

torch = pytest.importorskip("torch")

from . import simulated_device  # noqa: E402

pytestmark = pytest.mark.gpu
CUBE = np.array(make_data(EQUAL, columns=30)[0])


@pytest.fixture(params=["simulated", "cuda", "mps"])
def upload(request):
    """A function that puts an array on the device, in the widest dtype that it has."""
    name = request.param
    if not (
        simulated_device.is_possible()
        if name == "simulated"
        else getattr(torch, name).is_available()
    ):
        pytest.skip(f"There is no {name} device.")
    device = simulated_device.device() if name == "simulated" else name
    dtype = torch.float32 if name == "mps" else torch.float64
    tl.set_backend("pytorch")
    return lambda array: torch.tensor(np.array(array), dtype=dtype).to(device)


def on_numpy(function, *args, **kwargs):
    with tl.backend_context("numpy"):
        return function(*args, **kwargs)


def on_host(model):
    weights, factors, projections = model
    return weights.cpu(), [f.cpu() for f in factors], [p.cpu() for p in projections]


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": NN},
        {"constraints": {0: NN, 1: [NN, "unimodal"], 2: NN}},
        {"constraints": {0: NN, 1: pf.TotalVariation(0.01)}},
        {"constraints": NN, "loss": pf.Huber(0.05)},
        {"constraints": NN, "coupling": 0.3},
    ],
    ids=["non-negative", "unimodal", "total variation", "Huber", "coupling"],
)
def test_a_default_call_gives_the_cpus_model(upload, options):
    slices = upload(CUBE)
    model, found = fit(slices, **options)
    assert found.converged
    parts = model.weights, *model.factors, *model.projections
    assert {part.device for part in parts} == {slices.device}
    assert_same_model(on_numpy(fit, CUBE, **options)[0], on_host(model), 3e-3)


def test_shapes_give_the_cpus_areas(upload):
    slices = runs()[:5]
    expected = on_numpy(lambda: pf.profile_areas(fit(slices, 3, NN, coupling="shape")[0]))
    found = pf.profile_areas(fit(upload(slices), 3, NN, coupling="shape")[0])
    np.testing.assert_allclose(found, expected, rtol=1e-2)


def test_arguments_may_be_on_the_device_too(upload, rng):
    times, observed = np.sort(rng.random(16)), rng.random(CUBE.shape) > 0.05
    expected = on_numpy(fit, CUBE, 2, {0: NN, 1: pf.Spline(9, positions=times)}, mask=observed)[0]
    constraints = {0: NN, 1: pf.Spline(9, positions=upload(times))}
    model = fit(upload(CUBE), 2, constraints, mask=upload(observed))[0]
    assert_same_model(expected, on_host(model), 3e-3)


def test_new_slices_and_the_analysis(upload):
    slices = upload(CUBE)
    estimator = pf.Parafac2AOADMM(2, NN, random_state=0).fit(slices)
    model, new = estimator.decomposition_, estimator.transform(slices[:2])
    assert new.factors[0].device == slices.device
    areas = pf.profile_areas(model)
    np.testing.assert_allclose(pf.profile_areas(new), areas[:2], rtol=1e-2)
    assert pf.core_consistency(slices, model) > 99
    assert pf.find_outliers(slices, model).q.shape == (6,)
    assert pf.describe_components(slices, model).present.all()
    assert pf.calibrate(model, upload(areas[:, 1])).components == [(1,)]


def test_the_simulated_device_is_as_strict_as_a_gpu():
    tensor = torch.ones(2, device=simulated_device.device())
    with pytest.raises(RuntimeError, match="two devices"):
        tensor + torch.ones(2)
    with pytest.raises((RuntimeError, TypeError)):
        np.asarray(tensor)


@pytest.mark.parametrize("upload", ["simulated"], indirect=True)
def test_the_data_is_not_moved_to_and_fro(upload, rng, monkeypatch):
    cube = np.array(make_data((16,) * 8, columns=200)[0])
    slices, mask = upload(cube), upload(rng.random(cube.shape) > 0.05)
    transfers = simulated_device.transfers
    monkeypatch.setattr("tensorly_pf2admm._inputs.survey._SAMPLE_ENTRIES", 100)

    def copies(sizes):
        return sum(size for size in sizes if size >= cube[0].size) / cube.size

    transfers.downloads, transfers.uploads = [], []
    pf.Parafac2AOADMM(2, NN, init="svd").fit(slices, mask=mask)
    assert (copies(transfers.downloads), copies(transfers.uploads)) == (0, 0)
    pf.select_rank(slices, [1, 2], NN, n_splits=1, init="svd", random_state=0)
    assert copies(transfers.uploads) <= 3


@pytest.mark.parametrize("upload", ["simulated"], indirect=True)
def test_slips_are_found_on_the_device(upload):
    cube = np.array(make_data((16,) * 8)[0])
    cube[:, :, 0], cube[5, -2:, 3], cube[1, 2, 4] = np.arange(16), -999, np.nan
    with pytest.warns(UserWarning, match="is fitted as data") as caught:
        pf.parafac2_aoadmm(upload(cube), 1, init="svd", tol=0, n_iter_max=1)
    found = {(each.message.finding.code, each.message.finding.columns) for each in caught}
    assert found == {("missing_code", (3,)), ("counter_column", (0,))}
