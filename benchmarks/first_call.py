"""What compiling costs: first calls beside second ones, in a new process with an empty cache."""

import json
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import tensorly as tl

import tensorly_pf2admm as pf

from . import reporting, shapes


def kernel_calls():
    smooth, slices = (pf.simulate(setup, random_state=0)[0] for setup in (2, 1))
    gappy = np.array(slices)
    gappy[0, 0, 0] = np.nan
    yield "README", smooth, {0: "non_negative", 1: pf.Smooth(1)}, {}
    yield "non-negative", slices, "non_negative", {}
    yield "unimodal", shapes.chromatograms("none", "mass", 0).slices, {1: "unimodal"}, {}
    yield "one NaN", gappy, "non_negative", {}
    yield "float32", np.float32(slices), "non_negative", {}
    yield "Huber", slices, "non_negative", {"loss": "huber"}


def jax_calls():
    tl.set_backend("jax")
    for length in (120, 110, 125, 115):
        window = shapes.chromatograms("widths", "mass", length, count=4, length=length, width=60)
        yield f"JAX, {length} rows", tl.tensor(np.array(window.slices)), "non_negative", {}


def in_this_process(calls):
    warnings.simplefilter("ignore")
    for name, slices, constraints, options in calls():
        first, second = (
            reporting.processor_timed(
                pf.parafac2_aoadmm, slices, 3, constraints, random_state=0, **options
            )[0]
            for _ in range(2)
        )
        yield {"call": name, "first, s": first, "second, s": second, "wait, s": first - second}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--child", help="used by the benchmark itself")
    parser.add_argument("--only", choices=("kernels", "jax"))
    args = parser.parse_args()
    kinds = {"kernels": kernel_calls, "jax": jax_calls}
    if args.child:
        print(json.dumps(list(in_this_process(kinds[args.child]))))
        return
    for kind in [args.only] if args.only else kinds:
        with tempfile.TemporaryDirectory() as cache:
            output = subprocess.check_output(
                [sys.executable, "-m", __spec__.name, "--child", kind],
                env=os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"},
            )
        rows = json.loads(output)
        rows.append({"call": "all", "wait, s": sum(row["wait, s"] for row in rows)})
        reporting.table(rows, args.out, f"first_call_{kind}")


if __name__ == "__main__":
    main()
