"""A batch over several devices: each solves its own share, and they never wait for each other."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jqn._base.tree import T
from jqn._solve.batch import Batch


def solve_on_each_device(batch: Batch, solve: Callable[[Batch, bool], T]) -> T:
    """`solve(share, True)` on each device's share, however the compiler shards the batch axes.

    The second argument says that `solve` will not be partitioned any further.
    """
    depth, manual = len(batch.shape), jax.sharding.get_abstract_mesh().manual_axes
    # XLA's older partitioner aborts on the rule below.
    can_partition = getattr(jax.config, "jax_use_shardy_partitioner", True) and not manual
    if jax.device_count() == 1 or not can_partition or batch.has_symbolic_size or not batch.size:
        return solve(batch, False)

    # For each leaf, the batch axis that each of its leading axes is.
    leading = [[axis for axis in range(depth) if varies[axis]] for varies in batch.varies]

    varies, problem_structure = batch.varies, batch.structure  # JAX keeps the closures: no tracers.

    def solve_share(*leaves: Any) -> list:
        sizes = {
            a: n
            for leaf, axes in zip(leaves, leading, strict=True)
            for a, n in zip(axes, leaf.shape, strict=False)
        }
        shape = tuple(sizes[axis] for axis in range(depth))
        return jax.tree.leaves(solve(Batch(shape, varies, problem_structure, leaves), True))

    def partition(mesh: Any, inputs: Any, outputs: Any) -> tuple:
        split = (*outputs[0].sharding.spec, *[None] * depth)[:depth]

        def sharding(axes: Any) -> NamedSharding:
            return NamedSharding(mesh, PartitionSpec(*(split[axis] for axis in axes)))

        return (
            mesh,
            solve_share,
            [sharding(range(depth))] * len(outputs),
            tuple(map(sharding, leading)),
        )

    def factors(name: str, axes: Any, ndim: int) -> ArrayMapping:
        own = (f"{name}_{i}" for i in range(ndim - len(axes)))
        return ArrayMapping(*(f"batch{a}" for a in axes), *own)

    outputs, structure = jax.tree.flatten(jax.eval_shape(lambda: solve(batch, True)))
    partitioned = custom_partitioning(solve_share)
    partitioned.def_partition(
        partition=partition,
        sharding_rule=SdyShardingRule(
            tuple(factors(f"in{i}", leading[i], v.ndim) for i, v in enumerate(batch.leaves)),
            tuple(factors(f"out{i}", range(depth), v.ndim) for i, v in enumerate(outputs)),
        ),
    )
    return jax.tree.unflatten(structure, partitioned(*batch.leaves))
