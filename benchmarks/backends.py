"""The same fits on every installed backend, and on a GPU if there is one."""

import functools
import importlib.util
import time
from unittest import mock

import numpy as np
import tensorly as tl
from tqdm import tqdm

from tensorly_pf2admm._backend import kernels

from . import reporting
from .problems import large_problem, paper_problem
from .windows import random_windows


def targets():
    """Each backend and device that this machine has, with a function that puts data there."""
    found = {"NumPy": ("numpy", np.asarray)}
    if importlib.util.find_spec("torch"):
        import torch

        for device in ["cpu"] + ["cuda"] * torch.cuda.is_available():
            found[f"PyTorch {device}"] = "pytorch", functools.partial(torch.tensor, device=device)
    if importlib.util.find_spec("jax"):
        import jax

        for kind in dict.fromkeys(["cpu", jax.default_backend()]):
            found[f"JAX {kind}"] = (
                "jax",
                functools.partial(jax.device_put, device=jax.devices(kind)[0]),
            )
    return found


def fit_on(backend, problem, options):
    tl.set_backend(backend)
    # Reading a factor waits for the device.
    tl.to_numpy(problem.fit(**options)[0].factors[0])
    tl.set_backend("numpy")


def pytorch_operations(problem):
    """How many operations a call gives PyTorch, views aside, as on a GPU, which has no kernels."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            self.count += not operation.is_view
            return operation(*args, **kwargs or {})

    placed = problem._replace(slices=torch.tensor(problem.slices))
    with mock.patch.object(kernels, "routines", dict), Counter() as counter:
        fit_on("pytorch", placed, {})
    return counter.count


def share_outside_compiled_code(problem):
    """Of a warm JAX call. Launching a program, and waiting for it, count as inside."""
    import jax

    from tensorly_pf2admm._backend import jax_programs

    programs, inside = jax_programs._programs, []

    def timed_call(program, *leaves):
        start = time.perf_counter()
        result = jax.block_until_ready(program(*leaves))
        inside.append(time.perf_counter() - start)
        return result

    def timed_programs(*family):
        return lambda *key: functools.partial(timed_call, programs(*family)(*key))

    placed = problem._replace(slices=jax.device_put(problem.slices))
    fit_on("jax", placed, {})
    with mock.patch.object(jax_programs, "_programs", timed_programs):
        seconds, _ = reporting.timed(fit_on, "jax", placed, {})
    return 1 - sum(inside) / seconds


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    args = parser.parse_args()
    cases = [(paper_problem(setup, 0.33, 1, args.data), {}) for setup in (1, 2, 3)]
    # This window is far from its bound, so its fit includes the search.
    has_real = args.data is not None and (args.data / "real").is_dir()
    windows = random_windows(args.data, seed=1)[1:2] if has_real else []
    cases += [(window, {}) for window in windows]
    cases.append((large_problem(), {"init": "random", "tol": 0, "n_iter_max": 10}))
    rows = []
    for problem, options in tqdm(cases):
        calls = {}
        for name, (backend, put) in targets().items():
            tl.set_backend(backend)
            placed = problem._replace(slices=put(problem.slices.astype(args.dtype)))
            calls[name] = functools.partial(fit_on, backend, placed, options)
        cold, warm = reporting.fastest(calls.values(), 1), reporting.fastest(calls.values(), 3)
        for name, first, later in zip(calls, cold, warm, strict=True):
            row = {"problem": problem.name, "backend": name, "first call, s": first}
            rows.append(row | {"warm, s": later, "warm over NumPy": later / warm[0]})
    reporting.table(rows, args.out, "backends")
    for window in windows:
        if "PyTorch cpu" in calls:
            print(f"{window.name}: {pytorch_operations(window)} PyTorch operations")
        if "JAX cpu" in calls:
            print(
                f"{window.name}: {share_outside_compiled_code(window):.0%} outside JAX's programs"
            )
    figure, axis = reporting.figure()
    for name in calls:
        own = [row for row in rows if row["backend"] == name]
        axis.semilogx(
            [row["warm, s"] for row in own], [row["problem"] for row in own], "o", label=name
        )
    axis.set_xlabel("Seconds, warm")
    axis.legend()
    reporting.save(figure, args.out, "backends")


if __name__ == "__main__":
    main()
