"""A data-parallel subgradient over several processes. Start one for each rank:

python examples/multi_host.py --coordinator 127.0.0.1:1234 --processes 2 --rank 0
"""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxnsd


def loss(weights, x):
    return jnp.mean((jax.nn.relu(x @ weights).sum(1) - 1) ** 2)


def problem():
    """Zero weights, where every unit ties, and a batch that the hosts will share out."""
    return np.zeros((3, 2), "float32"), np.random.default_rng(0).normal(size=(8, 3)).astype(
        "float32"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="host:port of rank 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--rank", type=int, required=True)
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
    )

    mesh = jax.make_mesh((jax.device_count(),), ("batch",), axis_types=(AxisType.Auto,))
    weights, x = problem()
    local = np.array_split(x, options.processes)[options.rank]
    x = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("batch")), local)

    # Every process must use the same key. The default is one.
    step = jax.jit(jaxnsd.clarke_grad(loss), out_shardings=NamedSharding(mesh, PartitionSpec()))
    print(json.dumps(np.asarray(step(weights, x)).tolist()))


if __name__ == "__main__":
    main()
