"""The derivative of a failed solve: NaN for whoever uses it, and nothing for whoever does not."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jqn._base.tree import PyTree, T


@custom_vmap
def _from_a_sound_lane(sound: Array, leaves: list) -> list:
    return leaves


@_from_a_sound_lane.def_vmap
def _copy_from_a_sound_lane(size: int, batched: list, sound: Array, leaves: list) -> tuple:
    def mend(leaf: Array) -> Array:
        keep = sound.reshape(sound.shape + (1,) * (leaf.ndim - 1))
        return jnp.where(keep, leaf, leaf[jnp.argmax(sound)][None])

    if batched[0] and size:
        leaves = [mend(v) if mapped else v for v, mapped in zip(leaves, batched[1], strict=True)]
    return _from_a_sound_lane(jnp.any(sound), leaves), batched[1]


@jax.custom_jvp
def _stand_in(sound: Array, leaves: list) -> list:
    return _from_a_sound_lane(sound, leaves)


def _stand_in_jvp(primals: tuple, tangents: tuple) -> tuple[list, list]:
    return _stand_in(*primals), tangents[1]


_stand_in.defjvp(_stand_in_jvp, symbolic_zeros=True)


def with_stand_ins(sound: Array, tree: T) -> T:
    """Under `vmap`, a lane that is not `sound` takes the values of one that is.

    Its Jacobians are then finite, so its zero cotangent adds zero to a shared parameter. Masking
    that parameter's cotangent instead would hold a copy of it for every lane.
    """
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _stand_in(sound, leaves))


def _alarm(tangent: Array, live: Array | bool, tie: Array | float = 0.0) -> Array:
    """NaN where `live` and `tangent` is not zero, else zero; and the same for a cotangent.

    `custom_linear_solve` lets this pass as a linear map. An alarm that has gone off also spreads
    to higher derivatives, with respect to whatever the zero `tie` depends on.
    """
    return lax.custom_linear_solve(
        lambda t: t + jnp.where(t != 0, jnp.asarray(tie, t.dtype) * t, 0),
        tangent,
        lambda _, t: jnp.where(live & (t != 0), jnp.nan, jnp.zeros_like(t)),
        symmetric=True,
    )


def _total(leaves: Iterable[Array]) -> Array:
    return jnp.stack([jnp.real(leaf).sum().astype(jnp.float32) for leaf in leaves]).sum()


def unless_failed(
    sound: Array, inputs: list[Array], changes: list[Array], outputs: PyTree
) -> PyTree:
    """The tangents `outputs` if `sound`; else NaN, for any nonzero tangent or cotangent."""
    # Going through one scalar keeps a shared input from being spread over the lanes.
    signal = _total(_alarm(change, True) for change in changes)
    tie = _total(jnp.where(jnp.isfinite(v), v - lax.stop_gradient(v), 0) for v in inputs)

    def guarded(tangent: Array) -> Array:
        spread = jnp.broadcast_to(signal.astype(tangent.dtype), tangent.shape)
        return jnp.where(sound, tangent, 0) + _alarm(spread, ~sound, tie)

    return jax.tree.map(guarded, outputs)
