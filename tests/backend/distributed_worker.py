"""One of two processes that each hold half of every group of equal-length slices."""

import json
import sys

import jax
import numpy as np
import tensorly as tl
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..helpers import fit, make_data

port, number = map(int, sys.argv[1:])
jax.config.update("jax_cpu_collectives_implementation", "gloo")
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
tl.set_backend("jax")

sharding = NamedSharding(Mesh(np.array(jax.devices()), ("slices",)), PartitionSpec("slices"))
slices = make_data((12,) * 4 + (17,) * 2)[0]
own = [np.split(np.array(group), 2)[number] for group in (slices[:4], slices[4:])]
groups = [jax.make_array_from_process_local_data(sharding, part) for part in own]
model, diagnostics = fit(groups, 2, "non_negative", init="random", tol=0, n_iter_max=10)
print(json.dumps([diagnostics.objectives, np.asarray(model.projections[-1]).tolist()]))
