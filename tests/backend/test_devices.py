"""Device discipline, waits for the device, compilation and sharding, all without a GPU."""

import dataclasses
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
import torch
from jax.sharding import NamedSharding, PartitionSpec
from torch.overrides import TorchFunctionMode

import tensorly_pf2admm as pf
from tensorly_pf2admm._backend import place
from tensorly_pf2admm._fit import stages
from tensorly_pf2admm._inputs.options import Options
from tensorly_pf2admm._solver import driver
from tensorly_pf2admm._solver.acceleration.correction import Stakes, correct
from tensorly_pf2admm._solver.state import Plan
from tensorly_pf2admm._solver.step import step

from ..constraints.catalogue import NAMES, cases
from ..helpers import EQUAL, assert_same_model, fit, make_data
from . import strict_cupy

CUBE = np.array(make_data(EQUAL)[0])
SHORT = {"init": "random", "tol": 0, "n_iter_max": 10}


def fitted(slices, constraints, **options):
    settings = pf.Parafac2AOADMM(2, constraints, random_state=0, **options).get_params()
    return stages.fit(*stages.read(slices, None, None, Options.check(**settings))[1:])


def on_meta(value):
    if isinstance(value, torch.Tensor):
        return value.to("meta")
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(on_meta, value))
    if isinstance(value, dict):
        return {name: on_meta(item) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        fields = {f.name: on_meta(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **fields)
    return value


class Watch(TorchFunctionMode):
    """Counts reads by the host, and collects the dtype and device of every tensor made."""

    READS = frozenset({"item", "tolist", "numpy", "__bool__", "__float__", "__int__", "__index__"})

    def __init__(self):
        super().__init__()
        self.reads, self.dtypes, self.devices, self.called = 0, set(), set(), set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.reads += getattr(function, "__name__", "") in self.READS
        self.called.add(getattr(function, "__name__", ""))
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.dtypes.add(result.dtype)
            self.devices.add(result.device.type)
        return result


@pytest.mark.parametrize("name", NAMES)
def test_a_step_stays_on_its_device_in_its_dtype(name):
    tl.set_backend("pytorch")
    slices = np.where(CUBE > 1, np.nan, CUBE).astype("float32")
    with Watch() as watch:
        result = fitted(
            slices,
            {0: pf.L1(0.01), 1: cases(16)[name].constraint},
            init="random",
            tol=0,
            n_iter_max=2,
        )
    assert torch.float64 not in watch.dtypes
    # The meta device holds no values, so it refuses any read, which these operators need.
    if name.split("-")[0] not in ("TotalVariation", "Monotone", "Unimodal"):
        plan = Plan._make(wish.item() for wish in result.result.run.state.plan)
        problem, state = on_meta((result.result.run.problem, result.result.run.state))
        with Watch() as watch:
            step(problem, state, plan)
        assert watch.devices == {"meta"}
        # On a GPU, all other `linalg` functions wait for it, or go matrix by matrix.
        linalg = {name for name in watch.called if name.startswith("linalg")}
        assert linalg - {"linalg_vector_norm"} == {"linalg_solve_ex"}


@pytest.mark.parametrize(
    ("constraint", "most"), [("non_negative", 1), (pf.Smooth(0.1), 1), (pf.TotalVariation(0.1), 12)]
)
@pytest.mark.usefixtures("without_numba")
def test_reads_per_iteration_on_pytorch(constraint, most):
    tl.set_backend("pytorch")
    slices, reads = [tl.tensor(x) for x in make_data()[0]], []
    for n_iter_max in (10, 30):
        with Watch() as watch:
            fit(slices, 2, {1: constraint}, **{**SHORT, "n_iter_max": n_iter_max})
        reads.append(watch.reads)
    assert 1 <= (reads[1] - reads[0]) / 20 <= most


@pytest.mark.usefixtures("without_numba")
def test_a_correction_waits_once_for_each_trial():
    tl.set_backend("pytorch")
    run = fitted(tl.tensor(CUBE), "non_negative", **SHORT).result.run
    stakes = Stakes(np.array([run.measures.objective]), np.zeros(1), np.zeros(1))
    with Watch() as watch, np.errstate(all="ignore"):
        n_trials = correct(run.problem, run.state.model, stakes)[2]
    assert 0 < n_trials == watch.reads - 2


def test_jax_stays_on_its_device_reads_seldom_and_compiles_once(monkeypatch, caplog):
    tl.set_backend("jax")
    device = jax.devices()[1]
    slices = [jax.device_put(x.astype("float32"), device) for x in make_data()[0]]

    def constraints():
        return {0: "non_negative", 1: pf.Spline(6), 2: pf.GraphLaplacian(0.1, scipy.sparse.eye(9))}

    with jax.transfer_guard("disallow"):
        model, diagnostics = fit(slices, 2, constraints(), normalize_factors=True, **SHORT)
    for part in (model.weights, *model.factors, *model.projections, *diagnostics.evolving_factors):
        assert (part.devices(), part.dtype) == ({device}, "float32")

    reads, device_get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda x: reads.append(x) or device_get(x))
    with jax.log_compiles():
        fit(slices, 2, constraints(), init="random", tol=0, n_iter_max=300)
        assert "Compiling" not in caplog.text
        assert len(reads) < 25
        jax.jit(lambda x: x + 1)(slices[0])
        assert "Compiling" in caplog.text


def sharded(array):
    mesh = jax.make_mesh((2,), ("slices",))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("slices")))


def test_sharded_data_is_never_gathered():
    slices = np.array(make_data((16,) * 22)[0])
    slices[3, 2, 1] = np.nan
    constraints = {0: "non_negative", 1: pf.TotalVariation(0.01)}
    expected = fit(slices, 2, constraints, **SHORT)[0]
    tl.set_backend("jax")
    result = fitted(sharded(slices), constraints, **SHORT)
    assert_same_model(expected, result.decomposition, 1e-7)

    problem, state = result.result.run.problem, result.result.run.state
    lowered = jax.jit(driver.run_block).lower(problem, state, place(1, problem.like))
    collectives = re.findall(
        r"= (.*?) (all-\w+|collective-\w+|all-to-all)[\w-]*\(", lowered.compile().as_text()
    )
    assert {kind for _, kind in collectives} == {"all-reduce"}
    shapes = [shape for result, _ in collectives for shape in re.findall(r"\[([\d,]+)\]", result)]
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) <= 9 * 2


def test_two_processes_with_ragged_groups_equal_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {**os.environ, "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.backend.distributed_worker", str(port), str(number)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for number in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    model, diagnostics = fit(make_data((12,) * 4 + (17,) * 2)[0], 2, "non_negative", **SHORT)
    for output in outputs:
        objectives, last_projection = json.loads(output.splitlines()[-1])
        np.testing.assert_allclose(objectives, diagnostics.objectives, rtol=1e-8)
        np.testing.assert_allclose(last_projection, model.projections[-1], atol=1e-7)


@pytest.mark.gpu
@pytest.mark.parametrize("constraint", ["non_negative", "unimodal", pf.TotalVariation(0.1)])
def test_jax_on_a_gpu_gives_the_cpus_model(constraint):
    if jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU.")
    expected = fit(CUBE, 2, {1: constraint}, **SHORT)[0]
    tl.set_backend("jax")
    slices = tl.tensor(CUBE)
    model = fit(slices, 2, {1: constraint}, **SHORT)[0]
    assert model.factors[0].device == slices.device
    assert_same_model(expected, model, 1e-6)


@pytest.mark.parametrize("is_list", [True, False], ids=["list", "tensor"])
def test_cupy_keeps_the_fit_on_the_datas_gpu(is_list, monkeypatch):
    strict_cupy.install(monkeypatch)
    tl.set_backend("cupy")
    with strict_cupy.Device(1):
        slices = [tl.tensor(x) for x in CUBE] if is_list else tl.tensor(CUBE)
    weights, factors, projections = fit(slices, 2, "non_negative", **SHORT)[0]
    assert {part.device.id for part in (weights, *factors, *projections)} == {1}
