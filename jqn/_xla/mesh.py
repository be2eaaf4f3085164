"""Arrays that are spread over several devices."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType

from jqn._base.tree import PyTree, T, is_traced
from jqn._xla.compiling import Setting, setting_in_a_trace
from jqn._xla.control import varying_like


def mesh_of(tree: PyTree) -> Any:
    """The abstract mesh that the leaves live on, or `None`."""
    meshes = [
        jax.typeof(v).sharding.mesh for v in jax.tree.leaves(tree) if isinstance(v, jax.Array)
    ]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)


def devices_under(tree: PyTree) -> int:
    """The number of devices that the compiler may spread the leaves over."""
    mesh = mesh_of(tree)
    if mesh is None:
        return 1
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def on_one_device(tree: T, is_large: bool) -> T:
    """`tree` on the device to which any of its arrays is committed, or else on the default one.

    A program that is called in a loop then gets arguments that are placed alike in every call. A
    small tree that is on no device stays as it is, since the calls themselves copy that faster.
    """
    arrays = (v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array))
    devices = {device for v in arrays if v.committed for device in v.devices()}
    if len(devices) == 1:
        return jax.device_put(tree, devices.pop())
    return jax.device_put(tree) if is_large else tree


def tracing_mesh(inputs: PyTree) -> contextlib.AbstractContextManager:
    """A context in which to trace `f`, where the explicit axes of the mesh are automatic."""
    mesh = mesh_of(inputs)
    if mesh is None or not mesh.explicit_axes:
        return contextlib.nullcontext()
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    return jax.sharding.use_abstract_mesh(automatic)


def example(shape: tuple[int, ...], dtype: Any, varies_as: PyTree) -> Any:
    """An example argument for tracing.

    Under `shard_map`, its type varies over the same mesh axes as `varies_as`.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return varying_like(jnp.zeros(shape, dtype), (jnp.zeros(()), varies_as))
    return jax.ShapeDtypeStruct(shape, dtype)


def example_of(value: Any) -> Any:
    kind = jax.typeof(value)
    if jax.sharding.get_abstract_mesh().manual_axes:
        return value
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def setting_of(inputs: PyTree, known: Setting | None = None) -> Setting:
    """The `Setting` of a call on `inputs`. `known` is the setting found for its other inputs."""
    if known is None:
        known = setting_in_a_trace() if is_traced(jax.device_put(0)) else Setting.EAGER
        known = Setting.STAGED if jax.sharding.get_abstract_mesh().manual_axes else known
    plain = not is_traced(inputs) and mesh_of(inputs) is None
    return known if plain else max(known, Setting.TRANSFORMED)
