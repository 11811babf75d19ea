"""pyttb's Poisson CP fit of `large_data.counts`, in a process of its own.

Its arguments are the number of columns, the rank, and the seconds after which to stop. It prints
its processor seconds, its outer iterations, and whether it converged.
"""

import sys
import time

import numpy as np
import pyttb

from . import large_data

TOLERANCE = 1e-4
"""pyttb's default for the violation of the optimality conditions."""

if __name__ == "__main__":
    n_columns, rank, patience = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
    data = large_data.counts(n_columns)
    listed, length = data.matrix.tocoo(), int(data.lengths[0])
    places = np.column_stack([*np.divmod(listed.row, length), listed.col]).astype(int)
    tensor = pyttb.sptensor(places, listed.data[:, None], (len(data.lengths), length, n_columns))
    np.random.seed(0)  # noqa: NPY002
    start = time.process_time()
    report = pyttb.cp_apr(tensor, rank, stoptol=TOLERANCE, stoptime=patience, printitn=0)[2]
    violations = np.ravel(report["kktViolations"])
    print(time.process_time() - start, len(violations), violations[-1] < TOLERANCE)
