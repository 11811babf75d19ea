"""Every constraint, loss and storage on the simulated device, with CUDA's branches and MPS's.

Each case takes one step from a random start, and must reach the objective that NumPy reaches.
"""

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm._backend import segments_from
from tensorly_pf2admm.constraints import _smoothness

from ..constraints.catalogue import NAMES, cases
from ..helpers import fit, make_data

torch = pytest.importorskip("torch")

from . import simulated_device  # noqa: E402

pytestmark = [
    pytest.mark.skipif(not simulated_device.is_possible(), reason="PyTorch is too old."),
    pytest.mark.usefixtures("without_numba"),
]
SIZE = 8
"""The length of all three modes, so that any constraint of the catalogue suits any mode."""
CUBE = 10 * np.float32(make_data((SIZE,) * SIZE, columns=SIZE)[0])
ONE_STEP = {"init": "random", "tol": 0, "n_iter_max": 1, "n_iter_inner": 2}
NN = "non_negative"


@pytest.fixture(params=["CUDA", "MPS"])
def device(request, monkeypatch):
    if request.param == "MPS":
        simulated_device.imitate_mps(monkeypatch)
    return simulated_device.device()


@pytest.fixture
def mps(monkeypatch):
    simulated_device.imitate_mps(monkeypatch)
    return simulated_device.device()


def assert_fits_as_numpy_does(device, slices, constraints, **options):
    expected = fit(slices, 2, constraints, **ONE_STEP | options)[1].objective
    tl.set_backend("pytorch")
    # Data from the host goes to PyTorch's default device.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_default_device", lambda: device)
        model, found = fit(slices, 2, constraints, **ONE_STEP | options)
    assert {part.device for part in (model.weights, *model.factors, *model.projections)} == {device}
    assert found.objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("names", [NAMES[i : i + 3] for i in range(0, len(NAMES), 3)], ids="+".join)
def test_constraints_three_to_a_fit(device, names):
    constraints = {mode: cases(SIZE)[name].constraint for mode, name in enumerate(names)}
    assert_fits_as_numpy_does(device, CUBE, constraints)


def test_the_catalogue_lacks_only_the_constraints_that_are_tested_below():
    public = [getattr(pf, name) for name in pf.__all__]
    classes = {
        kind for kind in public if isinstance(kind, type) and issubclass(kind, pf.Constraint)
    }
    lacking = classes - {type(case.constraint) for case in cases(SIZE).values()}
    assert lacking == {pf.Constraint, pf.SideData, pf.TemporalSmoothness}


def test_fused_constraints_and_those_that_couple_slices(device):
    constraints = {0: [NN, "unimodal"], 1: pf.TemporalSmoothness(0.1), 2: [NN, pf.L2Ball(1)]}
    assert_fits_as_numpy_does(device, CUBE, constraints)


def test_side_data_as_a_matrix_and_as_a_three_way_array(device, rng):
    values = rng.uniform(size=(SIZE, 4, 3))
    values[1, 2, 0] = np.nan
    matrix = pf.SideData(values[..., 0], weight=2, offset=True, extra_rank=1)
    three_way = pf.SideData(values, weight=2, constraints={1: NN})
    assert_fits_as_numpy_does(device, CUBE, {0: [NN, matrix], 2: three_way})


def test_ragged_slices_and_the_operators_for_long_columns(device, monkeypatch):
    # Long columns get banded solves and conjugate gradients, in place of eigenvectors.
    monkeypatch.setattr(_smoothness, "_SHORT", 4)
    slices = [x[: SIZE - i % 3] for i, x in enumerate(CUBE)]
    graph = cases(SIZE)["GraphLaplacian-sparse"].constraint
    constraints = {0: pf.Smooth(0.1, 2), 1: pf.TotalVariation(0.1), 2: graph}
    assert_fits_as_numpy_does(device, slices, constraints)


def sparse(cube):
    return [scipy.sparse.csr_array(x) for x in cube]


COUNTS = np.floor(abs(CUBE))


@pytest.mark.parametrize(
    ("slices", "loss"),
    [
        pytest.param(np.where(CUBE > 9, np.nan, CUBE), "squared", id="missing entries"),
        pytest.param(sparse(COUNTS), "squared", id="sparse"),
        pytest.param(CUBE, "huber", id="Huber"),
        pytest.param(sparse(COUNTS), "poisson", id="sparse Poisson"),
        pytest.param(COUNTS, "poisson", id="Poisson"),
        pytest.param(np.minimum(COUNTS, 1), "bernoulli", id="Bernoulli"),
        pytest.param(np.minimum(CUBE, 6), pf.Censored(upper=6), id="Censored"),
    ],
)
def test_losses_and_storages(device, slices, loss):
    assert_fits_as_numpy_does(device, slices, NN, loss=loss)


def test_mps_takes_float64_as_float32_and_says_so(mps, monkeypatch):
    tl.set_backend("pytorch")
    monkeypatch.setattr(torch, "get_default_device", lambda: mps)
    with pytest.warns(UserWarning, match="taken as float32.*MPS has no float64"):
        model = fit(CUBE.astype(float), **ONE_STEP)[0]
    assert model.factors[0].dtype == torch.float32


def test_mps_searches_tall_slices_without_float64(mps):
    # On other devices, the search lifts the triangles of tall float32 slices to float64.
    tall = np.float32(make_data((40,) * 4, columns=4)[0])
    assert_fits_as_numpy_does(mps, tall, {0: NN}, init="svd", tol=1e-3, n_iter_max=50)


def test_the_imitation_of_mps_refuses_what_mps_lacks(mps):
    matrix = torch.eye(2).to(mps)
    with pytest.raises(TypeError, match="float64"):
        matrix.double()
    with pytest.raises(NotImplementedError, match="eigh"):
        torch.linalg.eigh(matrix)


def test_runs_stay_on_a_device_that_pytorch_itself_calls_mps():
    tl.set_backend("pytorch")
    with torch._subclasses.FakeTensorMode():
        runs = segments_from(torch.ones(2, 8, dtype=torch.bool, device="mps"))
        assert type(runs).__name__ == "SegmentsByDoubling"
        assert runs.mean(torch.ones(2, 8, device="mps")).device.type == "mps"
