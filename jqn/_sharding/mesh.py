"""Arrays that are spread over several devices."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jqn._backend.compiling import Setting, setting_in_a_trace
from jqn._backend.control import varying_like
from jqn._base.tree import PyTree, is_traced
from jqn._iteration.state import state_among


def _mesh_of(tree: PyTree) -> Any:
    """The abstract mesh that the leaves live on, or `None`."""
    meshes = [
        jax.typeof(v).sharding.mesh for v in jax.tree.leaves(tree) if isinstance(v, jax.Array)
    ]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)


def devices_under(tree: PyTree) -> int:
    """The number of devices that the compiler may spread the leaves over."""
    mesh = _mesh_of(tree)
    if mesh is None:
        return 1
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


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
        mesh = _mesh_of(arguments)
        if mesh is None or not mesh.explicit_axes:
            return function(*arguments)
        once = jax.jit(lambda arguments: function(*arguments))
        automatic = functools.partial(jax.sharding.auto_axes, once, axes=mesh.explicit_axes)
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = jax.eval_shape(automatic(out_sharding=PartitionSpec()), arguments)
            shardings = _output_shardings(shapes, jax.tree.leaves(arguments), mesh)
            return automatic(out_sharding=shardings)(arguments)

    return sharded


def tracing_mesh(inputs: PyTree) -> contextlib.AbstractContextManager:
    """The context that a trace of `f` will run in."""
    mesh = _mesh_of(inputs)
    if mesh is None or not mesh.explicit_axes:
        return contextlib.nullcontext()
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    return jax.sharding.use_abstract_mesh(automatic)


def example(shape: tuple[int, ...], dtype: Any, varies_as: PyTree) -> Any:
    """An argument to trace with. Under `shard_map` its type says which devices it differs on."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return varying_like(jnp.zeros(shape, dtype), (jnp.zeros(()), varies_as))
    return jax.ShapeDtypeStruct(shape, dtype)


def example_of(value: Any) -> Any:
    kind = jax.typeof(value)
    if jax.sharding.get_abstract_mesh().manual_axes:
        return value
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def setting_of(inputs: PyTree, known: Setting | None = None) -> Setting:
    """What surrounds a call on `inputs`, given what is `known` from its other inputs."""
    if known is None:
        known = setting_in_a_trace() if is_traced(jax.device_put(0)) else Setting.EAGER
        known = Setting.STAGED if jax.sharding.get_abstract_mesh().manual_axes else known
    plain = not is_traced(inputs) and _mesh_of(inputs) is None
    return known if plain else max(known, Setting.TRANSFORMED)
