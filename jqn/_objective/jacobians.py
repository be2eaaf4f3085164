"""Jacobians, in the mode that suits their shape and the function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.tree import PyTree
from jqn._xla.control import when
from jqn._xla.fingerprint import contains_primitive

# Unit vectors are processed in blocks of this many entries in all. With all of them at once, a
# square matrix of the Jacobian's longer side would be formed, and might not fit in memory.
_BLOCK_ENTRIES = 2**24
# A Jacobian with more rows is not recomputed in reverse mode, whose work grows as their square.
_MOST_RECOMPUTED_ROWS = 10_000


def lacks_forward_mode(jaxpr: Any) -> bool:
    return contains_primitive(jaxpr, "custom_vjp_call")


def lacks_reverse_mode(jaxpr: Any) -> bool:
    return contains_primitive(jaxpr, "while") and not lacks_forward_mode(jaxpr)


def _matrix_of(linear: Callable[[Array], Array], like: Array, width: int) -> Array:
    """The image of each unit vector, as a row."""
    index, block = jnp.arange(like.size, dtype=jnp.int32), max(_BLOCK_ENTRIES // width, 1)

    def image(k: Array) -> Array:
        return linear(jnp.zeros_like(like) + (index == k).astype(like.dtype))

    return jax.vmap(image)(index) if like.size <= block else lax.map(image, index, batch_size=block)


def jacobian(
    function: Callable[[Array], tuple[Array, PyTree]], x: Array, by_columns: bool
) -> tuple[Array, PyTree]:
    """The Jacobian of the first output of `function`, and its second output."""
    if by_columns:
        values, jvp, rest = jax.linearize(function, x, has_aux=True)
        return _matrix_of(jvp, x, max(x.size, values.size)).T, rest
    values, vjp, rest = jax.vjp(function, x, has_aux=True)
    return _matrix_of(lambda v: vjp(v)[0], values, max(x.size, values.size)), rest


def recomputed_if_nan(
    function: Callable[[Array], Array], x: Array, values: Array, matrix: Array
) -> Array:
    """Recompute the Jacobian `matrix` in reverse mode if it holds NaN and `values` are finite.

    In forward mode, one infinite partial derivative puts NaN in every column. In reverse mode it
    affects only its own column.
    """
    if values.size > _MOST_RECOMPUTED_ROWS:
        return matrix

    def by_rows(_: Array) -> Array:
        vjp, index = jax.vjp(function, x)[1], jnp.arange(values.size, dtype=jnp.int32)
        return lax.map(lambda k: vjp((index == k).astype(values.dtype))[0], index)

    return when(jnp.isnan(matrix).any() & jnp.isfinite(values).all(), by_rows, matrix)


def as_operator(function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """The product with the Jacobian at `x`. A `custom_vjp` gives it as its rule's transpose."""
    if not lacks_forward_mode(jax.make_jaxpr(function)(x).jaxpr):
        return jax.linearize(function, x)[1]
    values, vjp = jax.vjp(function, x)
    return lambda v: jax.linear_transpose(vjp, values)((v,))[0]
