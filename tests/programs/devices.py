"""Solves on four CPU devices; prints what the compiled programs do, as JSON."""

import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jqn

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType[sys.argv[1]],))


def spread(array):
    return jax.device_put(array, NamedSharding(mesh, P("d")))


def run(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    pattern = r"= (.*) (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    found = re.findall(pattern, compiled.as_text())
    is_large = re.compile(r"[\[,]\d{3,}[\],]").search
    return compiled(*arguments), [f"large {k}" if is_large(shape) else k for shape, k in found]


def valley(x, a):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def weighted_cosh(x, weights):
    return sum(jnp.sum(w * jnp.cosh(v - 1)) for v, w in zip(x, weights, strict=True))


report = {}
centres = np.linspace(0.5, 1.5, 64)
batched = jax.vmap(lambda a: jqn.bfgs.run(valley, jnp.zeros(2), (a,)).x[1])
batches = {"vmap": batched}
if sys.argv[1] == "Auto":
    batches["shard_map"] = jax.shard_map(batched, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
for name, function in batches.items():
    x, collectives = run(function, spread(centres))
    report[name] = {"error": np.abs(np.asarray(x) - centres**2).max(), "collectives": collectives}
with jax.checking_leaks():
    jax.eval_shape(jax.vmap(lambda a: jqn.bfgs.run(lambda x: (x - a) ** 2, 0.0).x), centres)
derivatives = jax.jit(jax.grad(lambda a: batched(a).sum()))(spread(centres))
report["derivative error"] = np.abs(np.asarray(derivatives) - 2 * centres).max()

# One vector, and a tree whose leaves are each split along the first axis.
for history, shapes in [(3, [(4000,)]), (12, [(20, 100), (2000,)])]:
    weights = [spread(np.linspace(1, 9, np.prod(shape)).reshape(shape)) for shape in shapes]
    result, collectives = run(
        lambda x, w, history=history: jqn.lbfgs.run(weighted_cosh, x, (w,), history=history),
        [spread(np.zeros(shape)) for shape in shapes],
        weights,
    )
    buffers = [leaf for leaf in jax.tree.leaves(result.state) if leaf.shape == (history, 4000)]
    report[f"history {history}"] = {
        "error": max(np.abs(np.asarray(leaf) - 1).max() for leaf in result.x),
        "collectives": collectives,
        "shards": [buffer.addressable_shards[0].data.shape for buffer in buffers],
    }

# A replicated leaf, and a size that does not divide.
shapes = [(4000,), (20, 100), (3,)]
whole = [np.linspace(1, 9, np.prod(shape)).reshape(shape) for shape in shapes]
weights = [*map(spread, whole[:2]), jax.device_put(whole[2], NamedSharding(mesh, P()))]
x, collectives = run(lambda w: jqn.lbfgs.run(weighted_cosh, w, (w,)).x, weights)
report["ragged"] = {
    "error": max(np.abs(np.asarray(leaf) - 1).max() for leaf in x),
    "collectives": collectives,
}
print(json.dumps(report))
