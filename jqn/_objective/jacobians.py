"""Jacobians, in the mode that suits their shape and the function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._base.tree import PyTree
from jqn._xla.control import when
from jqn._xla.fingerprint import holds

# Products are taken so many entries at a time. A square of the longer side may not fit in memory.
_BLOCK_ENTRIES = 2**24
_MOST_MENDED = 10_000  # rows, since the work grows as their square


def lacks_forward_mode(jaxpr: Any) -> bool:
    return holds(jaxpr, "custom_vjp_call")


def lacks_reverse_mode(jaxpr: Any) -> bool:
    return holds(jaxpr, "while") and not lacks_forward_mode(jaxpr)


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
        rows, push, rest = jax.linearize(function, x, has_aux=True)
        return _matrix_of(push, x, max(x.size, rows.size)).T, rest
    rows, pull, rest = jax.vjp(function, x, has_aux=True)
    return _matrix_of(lambda v: pull(v)[0], rows, max(x.size, rows.size)), rest


def mended(function: Callable[[Array], Array], x: Array, rows: Array, matrix: Array) -> Array:
    """In forward mode one infinite slope spoils every column; in reverse, its own."""
    if rows.size > _MOST_MENDED:
        return matrix

    def by_rows(_: Array) -> Array:
        pull, index = jax.vjp(function, x)[1], jnp.arange(rows.size, dtype=jnp.int32)
        return lax.map(lambda k: pull((index == k).astype(rows.dtype))[0], index)

    return when(jnp.isnan(matrix).any() & jnp.isfinite(rows).all(), by_rows, matrix)
