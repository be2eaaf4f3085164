"""The same work on one CPU device and on two."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jqn
from benchmarks import report, workloads
from benchmarks.timing import duration, measure


def run() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    work, weights = workloads.rosenbrocks(10, 8_192), np.geomspace(1e-4, 1, 10**6)

    def long_solve(weights: jax.Array) -> jax.Array:
        return jqn.lbfgs.run(
            workloads.diagonal_quadratic, jnp.zeros_like(weights), (weights,), max_iter=30
        ).x

    rows = []
    for name, function, argument in [
        (
            "8,192 Rosenbrock problems, n = 10",
            jax.vmap(lambda x: jqn.bfgs.run(work.f, x).x),
            work.x0,
        ),
        ("30 L-BFGS iterations, n = 1e6", long_solve, weights),
    ]:
        shardings = (
            NamedSharding(Mesh(jax.devices()[:n], ("d",)), PartitionSpec("d")) for n in (1, 2)
        )
        one, two = (measure(function, jax.device_put(argument, s)).seconds for s in shardings)
        rows.append([name, duration(one), duration(two), f"{one / two:.1f}×"])
    report.table("devices", ["workload", "one device", "two devices", "speed-up"], rows)
