"""The shardings of a call's outputs, on a mesh with explicit axes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jqn._base.tree import PyTree
from jqn._storage.state import state_among
from jqn._xla.mesh import mesh_of


def _output_shardings(outputs: PyTree, inputs: list, mesh: Any) -> PyTree:
    """Each is that of an input of its shape; a solver's own vectors split as the parameters do."""
    layout = state_among(outputs).layout
    specs = {t.shape: t.sharding.spec for t in map(jax.typeof, inputs) if any(t.sharding.spec)}
    axes = next((axes for shape in layout.shapes for axes in specs.get(shape, ()) if axes), ())
    divides = layout.size % math.prod(mesh.shape[axis] for axis in jax.tree.leaves(axes)) == 0

    def sharding(output: Any) -> NamedSharding:
        flat = axes and divides and output.shape[-1:] == (layout.size,)
        along = [None] * (output.ndim - 1) + [axes] if flat else []
        return NamedSharding(mesh, specs.get(output.shape, PartitionSpec(*along)))

    return jax.tree.map(sharding, outputs)


@functools.cache
def automatically_sharded(function: Callable) -> Callable:
    """`function`, which returns a state among other things.

    The compiler is left to shard it, even on a mesh with explicit axes.
    """

    def sharded(*arguments: Any) -> PyTree:
        mesh = mesh_of(arguments)
        if mesh is None or not mesh.explicit_axes:
            return function(*arguments)
        once = jax.jit(lambda arguments: function(*arguments))
        automatic = functools.partial(jax.sharding.auto_axes, once, axes=mesh.explicit_axes)
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = jax.eval_shape(automatic(out_sharding=PartitionSpec()), arguments)
            shardings = _output_shardings(shapes, jax.tree.leaves(arguments), mesh)
            return automatic(out_sharding=shardings)(arguments)

    return sharded
