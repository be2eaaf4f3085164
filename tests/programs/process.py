"""One of two processes on loopback: `process.py PORT RANK`. Prints its errors, as JSON."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jqn

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address,
    2,
    int(sys.argv[2]),
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
sharding = NamedSharding(Mesh(np.array(jax.devices()), ("d",)), PartitionSpec("d"))
centres = np.linspace(0.5, 1.5, 64)
spread = jax.make_array_from_callback(centres.shape, sharding, lambda index: centres[index])


def f(x, centre):
    return jnp.sum(centre * jnp.cosh(x - centre))


def local_error(x):
    (shard,) = x.addressable_shards
    return len(shard.data), np.abs(np.asarray(shard.data) - centres[shard.index]).max()


batch = jax.jit(jax.vmap(lambda c: jqn.bfgs.run(f, 0.0, (c,)).x))(spread)
large = jax.jit(lambda c: jqn.lbfgs.run(f, 0 * c, (c,)).x)(spread)
print(json.dumps([local_error(batch), local_error(large)]))
