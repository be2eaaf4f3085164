"""Arrays that are spread over several devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jqn._tree import PyTree


def mesh_of(tree: PyTree) -> Any:
    """The abstract mesh that the leaves live on, or `None`."""
    meshes = [
        jax.typeof(v).sharding.mesh for v in jax.tree.leaves(tree) if isinstance(v, jax.Array)
    ]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)


def with_automatic_sharding(function: Callable[[list], PyTree], arrays: list) -> PyTree:
    """`function(arrays)`, leaving the compiler to shard it even on a mesh with explicit axes.

    An output is sharded like an input of its shape, or along its last axis like a vector input.
    """
    mesh = mesh_of(arrays)
    if mesh is None or not mesh.explicit_axes:
        return function(arrays)
    types = [jax.typeof(array) for array in arrays]
    specs = {t.shape: t.sharding.spec for t in types if any(t.sharding.spec)}
    lengths = {t.size: t.sharding.spec[0] for t in types if t.ndim and t.sharding.spec[0]}

    def sharding(output: Any) -> NamedSharding:
        along = [None] * (output.ndim - 1) + [lengths.get(output.shape[-1])] if output.ndim else []
        return NamedSharding(mesh, specs.get(output.shape, PartitionSpec(*along)))

    def automatic(out_sharding: Any) -> Callable:
        return jax.sharding.auto_axes(
            traced_once, axes=mesh.explicit_axes, out_sharding=out_sharding
        )

    traced_once = jax.jit(function)
    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(PartitionSpec()), arrays)
        return automatic(jax.tree.map(sharding, shapes))(arrays)
