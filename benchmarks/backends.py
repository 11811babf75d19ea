"""The same fits on every installed backend, and on a GPU if there is one."""

import functools
import importlib.util

import numpy as np
import tensorly as tl
from tqdm import tqdm

from . import reporting
from .problems import large_problem, paper_problem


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


def main():
    parser = reporting.parser(__doc__, data=True)
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    args = parser.parse_args()
    cases = [(paper_problem(setup, 0.33, 1, args.data), {}) for setup in (1, 2, 3)]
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
