"""Reductions and products that XLA's CPU backend runs on all cores, in one pass over memory.

For long vectors it runs a `dot` on one core, and stores the terms of a sum before adding them.
A reduction of several operands over short blocks has neither fault.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._numerics import dot

_LONG = 2**16
_BLOCK = 1000
_MOST_ROWS = 32


def _is_long(n: int) -> bool:
    # Blocks would cut across the shards of a vector that is spread over devices.
    return n >= _LONG and jax.default_backend() == "cpu" and jax.device_count() == 1


def _in_one_pass(terms: Sequence[Array], combine: Sequence[Callable]) -> list[Array]:
    """Reduce each of `terms` with its own function, for which zero must be neutral."""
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


@jax.custom_jvp
def _sums(terms: list[Array]) -> list[Array]:
    return _in_one_pass(terms, [lax.add] * len(terms))


_sums.defjvp(lambda primals, tangents: (_sums(*primals), [t.sum() for t in tangents[0]]))


def row_products(rows: Array, v: Array) -> Array:
    """`rows @ v`."""
    if _is_long(v.size) and len(rows) <= _MOST_ROWS:
        return jnp.stack(_sums([rows[i] * v for i in range(len(rows))]))
    return dot(rows, v)


def combine_rows(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    if _is_long(rows.shape[1]) and len(rows) <= _MOST_ROWS:
        return functools.reduce(jnp.add, [weights[i] * rows[i] for i in range(len(rows))])
    return dot(weights, rows)


def largest_of_each(a: Array, b: Array) -> list[Array]:
    """The maxima of two vectors that are not negative. They carry no derivative."""
    a, b = lax.stop_gradient((a, b))
    return _in_one_pass([a, b], [lax.max, lax.max]) if _is_long(a.size) else [a.max(), b.max()]
