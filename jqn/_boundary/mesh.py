"""Arrays that are spread over several devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jqn._state import State
from jqn._tree import PyTree


def _mesh_of(tree: PyTree) -> Any:
    """The abstract mesh that the leaves live on, or `None`."""
    meshes = [
        jax.typeof(v).sharding.mesh for v in jax.tree.leaves(tree) if isinstance(v, jax.Array)
    ]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)


def _output_shardings(outputs: PyTree, inputs: list, mesh: Any) -> PyTree:
    """Each is that of an input of its shape; a solver's own vectors split as the parameters do."""
    nodes = jax.tree.leaves(outputs, is_leaf=lambda node: isinstance(node, State))
    layout = next(node.layout for node in nodes if isinstance(node, State))
    specs = {t.shape: t.sharding.spec for t in map(jax.typeof, inputs) if any(t.sharding.spec)}
    axes = next((axes for shape in layout.shapes for axes in specs.get(shape, ()) if axes), ())
    divides = layout.size % math.prod(mesh.shape[axis] for axis in jax.tree.leaves(axes)) == 0

    def sharding(output: Any) -> NamedSharding:
        flat = axes and divides and output.shape[-1:] == (layout.size,)
        along = [None] * (output.ndim - 1) + [axes] if flat else []
        return NamedSharding(mesh, specs.get(output.shape, PartitionSpec(*along)))

    return jax.tree.map(sharding, outputs)


def with_automatic_sharding(function: Callable[[list], PyTree], arrays: list) -> PyTree:
    """`function(arrays)`, which returns a state among other things.

    The compiler is left to shard it, even on a mesh with explicit axes.
    """
    mesh = _mesh_of(arrays)
    if mesh is None or not mesh.explicit_axes:
        return function(arrays)
    automatic = functools.partial(
        jax.sharding.auto_axes, jax.jit(function), axes=mesh.explicit_axes
    )
    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(out_sharding=PartitionSpec()), arrays)
        return automatic(out_sharding=_output_shardings(shapes, arrays, mesh))(arrays)
