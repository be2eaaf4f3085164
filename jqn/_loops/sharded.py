"""A batch over several devices: each solves its own share, and they never wait for each other."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jqn._boundary.mesh import mesh_of
from jqn._loops.batch import Batch
from jqn._tree import T


def solve_on_each_device(batch: Batch, solve: Callable[[Batch], T]) -> T:
    """Split the outermost axis over the mesh of the inputs, if they have one."""
    mesh = mesh_of(batch.leaves)
    devices = 1 if mesh is None else math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    size = batch.shape[0]
    if mesh is None or devices == 1 or size < devices:
        return solve(batch)

    share, split = -(-size // devices), PartitionSpec(mesh.auto_axes)

    def padded(leaf: Any) -> Any:
        spare = share * devices - size
        return jnp.concatenate([leaf, *[leaf[-1:]] * spare]) if spare else leaf

    def solve_share(*leaves: Any) -> T:
        return solve(dataclasses.replace(batch, shape=(share, *batch.shape[1:]), leaves=leaves))

    pairs = list(zip(batch.leaves, batch.varies, strict=True))
    outputs = jax.shard_map(
        solve_share,
        mesh=mesh,
        axis_names=set(mesh.auto_axes),
        in_specs=tuple(split if varies[0] else PartitionSpec() for _, varies in pairs),
        out_specs=split,
        check_vma=False,
    )(*(padded(leaf) if varies[0] else leaf for leaf, varies in pairs))
    return jax.tree.map(lambda leaf: leaf[:size], outputs)
