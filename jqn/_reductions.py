"""Reductions and products, which for long vectors take one pass over memory on all cores.

XLA's CPU backend runs a `dot` on one core, and stores the terms of a sum before adding them.
A reduction of several operands over short blocks has neither fault.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._numerics import divide, dot, root

_LONG = 2**16
_BLOCK = 1000
_MOST_ROWS = 32


def _is_long(n: int) -> bool:
    # Blocks would cut across the shards of a vector that is spread over devices.
    return n >= _LONG and jax.default_backend() == "cpu" and jax.device_count() == 1


@jax.custom_jvp
def _in_one_pass(summed: list[Array], maximised: list[Array]) -> list[Array]:
    terms, combine = summed + maximised, [lax.add] * len(summed) + [lax.max] * len(maximised)
    whole = terms[0].size // _BLOCK * _BLOCK
    partial = lax.reduce(
        tuple(v[:whole].reshape(-1, _BLOCK) for v in terms),
        tuple(jnp.zeros((), v.dtype) for v in terms),
        lambda a, b: tuple(f(p, q) for f, p, q in zip(combine, a, b, strict=True)),
        (1,),
    )
    return [
        (jnp.sum if f is lax.add else jnp.max)(jnp.concatenate([blocks, v[whole:]]))
        for f, blocks, v in zip(combine, partial, terms, strict=True)
    ]


@_in_one_pass.defjvp
def _in_one_pass_jvp(primals: tuple[list, list], tangents: tuple[list, list]) -> tuple[list, list]:
    flat = [jnp.zeros((), v.dtype) for v in primals[1]]
    return _in_one_pass(*primals), [t.sum() for t in tangents[0]] + flat


def product_and_maxima(a: Array, b: Array, *sizes: Array) -> list[Array]:
    """`a @ b`, then the largest entry of each of `sizes`, with no derivative. None is negative."""
    sizes = lax.stop_gradient(sizes)
    if _is_long(a.size):
        return _in_one_pass([a * b], list(sizes))
    return [dot(a, b), *(v.max() for v in sizes)]


def _halves(v: Array) -> list[Array]:
    """Two operands out of one. With the last entry of an odd length, they cover `v`."""
    half = v.size // 2
    return [v[:half], v[half : 2 * half]]


def inner(a: Array, b: Array) -> Array:
    """`a @ b`."""
    if not _is_long(a.size):
        return dot(a, b)
    return jnp.add(*_in_one_pass(_halves(a * b), [])) + (a[-1] * b[-1] if a.size % 2 else 0)


def largest(sizes: Array) -> Array:
    """The maximum of a vector that is not negative, with no derivative."""
    sizes = lax.stop_gradient(sizes)
    if not _is_long(sizes.size):
        return sizes.max()
    return jnp.stack([*_in_one_pass([], _halves(sizes)), sizes[-1]]).max()


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow."""
    scale = largest(jnp.abs(v))
    unit = v * divide(1.0, scale)
    return scale * root(inner(unit, unit))


def row_products_and_sum(rows: Array, v: Array, terms: Array) -> tuple[Array, Array]:
    """`rows @ v`, and the sum of `terms`."""
    if _is_long(v.size) and len(rows) <= _MOST_ROWS:
        *products, total = _in_one_pass([*(rows[i] * v for i in range(len(rows))), terms], [])
        return jnp.stack(products), total
    return dot(rows, v), terms.sum()


def row_products(rows: Array, v: Array) -> Array:
    """`rows @ v`."""
    if _is_long(v.size) and len(rows) <= _MOST_ROWS:
        return jnp.stack(_in_one_pass([rows[i] * v for i in range(len(rows))], []))
    return dot(rows, v)


def combine_rows(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    if _is_long(rows.shape[1]) and len(rows) <= _MOST_ROWS:
        return functools.reduce(jnp.add, [weights[i] * rows[i] for i in range(len(rows))])
    return dot(weights, rows)
