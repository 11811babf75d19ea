"""One peer's default fit of large data, in a process of its own: it prints seconds and loss.

Each peer imports its package late, since the two need different versions of Python.
"""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse

from . import large_data


def tensorly(data, rank):
    from tensorly.decomposition import parafac2

    matrix = data.matrix.toarray() if scipy.sparse.issparse(data.matrix) else data.matrix
    if data.is_centred:
        matrix -= data.means
    slices = np.split(matrix, np.cumsum(data.lengths)[:-1])
    return parafac2(slices, rank, random_state=0, return_errors=True)[1][-1] ** 2


def meyer(data, rank):
    import anndata
    from parafac2.parafac2 import parafac2_nd

    cells = anndata.AnnData(data.matrix, obs={"condition_unique_idxs": data.labels})
    if data.is_centred:
        cells.var["means"] = data.means
    return 1 - parafac2_nd(cells, rank, random_state=0)[1]


if __name__ == "__main__":
    peer, work, rank, folder = sys.argv[1:]
    data = large_data.cells() if work == "cells" else large_data.eeg(Path(folder))
    print("ready", flush=True)
    start = time.process_time()
    share = {"tensorly": tensorly, "meyer": meyer}[peer](data, int(rank))
    print(time.process_time() - start, share)
