"""The derivative of a failed solve: NaN where it is used, and zero where it is not.

A caller may mask out the failed problems of a batch. Their zero cotangents must then add zero, not
NaN, to the gradient of a parameter that the batch shares.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jqn._base.tree import PyTree, T


@custom_vmap
def _from_successful_lane(succeeded: Array, leaves: list) -> list:
    return leaves


@_from_successful_lane.def_vmap
def _from_successful_lane_batched(
    size: int, batched: list, succeeded: Array, leaves: list
) -> tuple:
    def substitute(leaf: Array) -> Array:
        keep = succeeded.reshape(succeeded.shape + (1,) * (leaf.ndim - 1))
        return jnp.where(keep, leaf, leaf[jnp.argmax(succeeded)][None])

    if batched[0] and size:
        leaves = [
            substitute(v) if mapped else v for v, mapped in zip(leaves, batched[1], strict=True)
        ]
    return _from_successful_lane(jnp.any(succeeded), leaves), batched[1]


@jax.custom_jvp
def _substituted(succeeded: Array, leaves: list) -> list:
    return _from_successful_lane(succeeded, leaves)


def _substituted_jvp(primals: tuple, tangents: tuple) -> tuple[list, list]:
    return _substituted(*primals), tangents[1]


_substituted.defjvp(_substituted_jvp, symbolic_zeros=True)


def with_failed_lanes_replaced(succeeded: Array, tree: T) -> T:
    """Under `vmap`, give each lane whose solve failed the values of a lane that `succeeded`.

    Its Jacobians are then finite, so its zero cotangent adds zero to a shared parameter. Masking
    that parameter's cotangent instead would hold a copy of it for every lane.
    """
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _substituted(succeeded, leaves))


def _nan_if_nonzero(tangent: Array, active: Array | bool, dependence: Array | float = 0.0) -> Array:
    """NaN where `active` and `tangent` is nonzero, and zero elsewhere; likewise for a cotangent.

    The map is not linear, but `custom_linear_solve` makes JAX treat it as linear and symmetric.
    `dependence` has the value zero. Through it, the NaN also reaches higher derivatives with
    respect to whatever `dependence` was computed from.
    """
    return lax.custom_linear_solve(
        lambda t: t + jnp.where(t != 0, jnp.asarray(dependence, t.dtype) * t, 0),
        tangent,
        lambda _, t: jnp.where(active & (t != 0), jnp.nan, jnp.zeros_like(t)),
        symmetric=True,
    )


def _total(leaves: Iterable[Array]) -> Array:
    return jnp.stack([jnp.real(leaf).sum().astype(jnp.float32) for leaf in leaves]).sum()


def unless_failed(
    succeeded: Array, inputs: list[Array], changes: list[Array], outputs: PyTree
) -> PyTree:
    """The tangents `outputs` if the solve `succeeded`.

    Otherwise the result is NaN for any nonzero tangent in `changes`, or any nonzero cotangent.
    """
    # The tangents are reduced to one scalar first, so that a shared input is not copied to every
    # lane.
    nan_if_changed = _total(_nan_if_nonzero(change, True) for change in changes)
    dependence = _total(jnp.where(jnp.isfinite(v), v - lax.stop_gradient(v), 0) for v in inputs)

    def guarded(tangent: Array) -> Array:
        spread = jnp.broadcast_to(nan_if_changed.astype(tangent.dtype), tangent.shape)
        return jnp.where(succeeded, tangent, 0) + _nan_if_nonzero(spread, ~succeeded, dependence)

    return jax.tree.map(guarded, outputs)
