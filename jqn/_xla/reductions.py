"""Reductions and products, which for long vectors take one pass over memory on all cores.

XLA's CPU backend runs a `dot` on one core, and stores the terms of a sum before adding them.
A reduction of several operands over short blocks avoids both costs.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import divide, dot, root
from jqn._xla.platforms import for_cpu
from jqn._xla.small_matrices import products, repeat

# A vector of at least `_LONG` entries is reduced in blocks of `_BLOCK` entries.
_LONG = 2**16
_BLOCK = 1000
# `summed_by_blocks` takes this many columns at a time, so that its temporaries stay in cache.
_CACHED_COLUMNS = 4000
_WINDOW = 32  # XLA reduces this many entries at a time.
# A product with a long matrix is unrolled over its rows, up to this many, and a Gram matrix over
# its pairs of rows. The limits bound the size of the program.
_MOST_ROWS, _MOST_GRAM_ROWS = 32, 12


def is_long(n: int, least: int = _LONG) -> bool:
    """Whether `n` is at least `least`, and the program is for a single CPU device."""
    # Blocks would cut across the shards of a vector that is spread over devices.
    return n >= least and for_cpu() and jax.device_count() == 1


def max_keeping_nan(v: Array) -> Array:
    """The largest entry, or NaN if any entry is NaN.

    XLA's CPU library skips NaN in the maximum of a large array, which a batch may also be. So NaN
    is encoded as infinity during the reduction, and infinity as the largest finite number.
    """
    top = jnp.finfo(v.dtype).max
    found = jnp.where(jnp.isnan(v), jnp.inf, jnp.minimum(v, top)).max()
    return jnp.where(found > top, jnp.nan, jnp.where(found == top, jnp.inf, found))


def _reduced(summed: list[Array], maximised: list[Array]) -> tuple[Array, ...]:
    """The sums of `summed` and the maxima of `maximised` along the last axis, in one reduction."""
    terms, combine = summed + maximised, [lax.add] * len(summed) + [lax.max] * len(maximised)
    return lax.reduce(
        tuple(terms),
        tuple(np.zeros((), v.dtype) for v in terms),
        lambda a, b: tuple(f(p, q) for f, p, q in zip(combine, a, b, strict=True)),
        (terms[0].ndim - 1,),
    )


@jax.custom_jvp
def _blocked(summed: list[Array], maximised: list[Array]) -> list[Array]:
    terms, finish = summed + maximised, [jnp.sum] * len(summed) + [max_keeping_nan] * len(maximised)
    whole = terms[0].size // _BLOCK * _BLOCK
    partial = _reduced(*([v[:whole].reshape(-1, _BLOCK) for v in vs] for vs in (summed, maximised)))
    return [
        f(jnp.concatenate([blocks, v[whole:]]))
        for f, blocks, v in zip(finish, partial, terms, strict=True)
    ]


@_blocked.defjvp
def _blocked_jvp(primals: tuple[list, list], tangents: tuple[list, list]) -> tuple[list, list]:
    flat = [jnp.zeros((), v.dtype) for v in primals[1]]
    return _blocked(*primals), [t.sum() for t in tangents[0]] + flat


def _largest(v: Array) -> Array:
    """The largest entry of `v`.

    A partly filled last window would double the time to compile a kernel. So `v` is first reduced
    to the entrywise maximum of two slices, which may overlap and consist of whole windows.
    """
    if v.size % _WINDOW == 0 or not is_long(v.size, _WINDOW):
        return max_keeping_nan(v)
    v, half = v.ravel(), math.ceil(v.size / (2 * _WINDOW)) * _WINDOW
    return max_keeping_nan(jnp.maximum(v[:half], v[-half:]))


def in_one_pass(pairs: list[tuple[Array, Array]], sizes: list[Array]) -> list[Array]:
    """The inner product of each pair, followed by the largest entry of each of `sizes`.

    `sizes` must be nonnegative. No derivative is taken of their maxima.
    """
    sizes, n = lax.stop_gradient(sizes), (pairs[0][0] if pairs else sizes[0]).size
    if not is_long(n):
        return [*(dot(a, b) for a, b in pairs), *map(_largest, sizes)]
    terms = [a * b for a, b in pairs]
    if len(terms + sizes) > 1:
        return _blocked(terms, sizes)
    # XLA stores the terms of a reduction with a single operand, so we split it in two halves. One
    # entry is left over if n is odd.
    (v,) = terms + sizes
    halves = [v[: n // 2], v[n // 2 : n // 2 * 2]]
    if terms:
        return [jnp.add(*_blocked(halves, [])) + (v[-1] if n % 2 else 0)]
    return [max_keeping_nan(jnp.stack([*_blocked([], halves), v[-1]]))]


def totals(summed: list[Array], maximised: list[Array]) -> list[Array]:
    """The sums of `summed`, then the maxima of the nonnegative `maximised`, with no derivative.

    One joint loop compiles far faster than separate ones, though it is not vectorised if short.
    """
    summed, maximised = lax.stop_gradient((summed, maximised))
    n = (summed + maximised)[0].size
    if is_long(n):
        return _blocked(summed, maximised)
    if is_long(n, 1):
        return list(_reduced(summed, maximised))
    return [*map(jnp.sum, summed), *map(max_keeping_nan, maximised)]


def inner(a: Array, b: Array) -> Array:
    """`a @ b`."""
    return in_one_pass([(a, b)], [])[0]


def max_abs(v: Array) -> Array:
    """The largest absolute entry of a vector, with no derivative."""
    return in_one_pass([], [jnp.abs(v)])[0]


def norm(v: Array, scale: Array | None = None) -> Array:
    """The Euclidean norm, safe from overflow and underflow. `scale` is the largest entry."""
    scale = max_abs(v) if scale is None else scale
    unit = v * divide(1.0, scale)
    return scale * root(inner(unit, unit))


def column_norms(matrix: Array) -> Array:
    """`norm` of each column."""
    sizes = lax.stop_gradient(jnp.abs(matrix).max(axis=0))
    return sizes * root(jnp.sum((matrix * divide(1.0, sizes)[None, :]) ** 2, axis=0))


def row_products_and(rows: Array, v: Array, *pairs: tuple[Array, Array]) -> list[Array]:
    """`rows @ v`, followed by the inner product of each pair."""
    if not is_long(v.size) or len(rows) > _MOST_ROWS:
        return [dot(rows, v), *(inner(*pair) for pair in pairs)]
    found = in_one_pass([*((rows[i], v) for i in range(len(rows))), *pairs], [])
    return [jnp.stack(found[: len(rows)]), *found[len(rows) :]]


def row_products(rows: Array, v: Array) -> Array:
    """`rows @ v`."""
    return row_products_and(rows, v)[0]


def combine_rows(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    if is_long(rows.shape[1]) and len(rows) <= _MOST_ROWS:
        return functools.reduce(jnp.add, [weights[i] * rows[i] for i in range(len(rows))])
    return dot(weights, rows)


def gram_matrix(rows: Array) -> Array:
    """`rows @ rows.T`."""
    k = len(rows)
    if not is_long(rows.shape[1]) or k > _MOST_GRAM_ROWS:
        return products(rows, rows)
    pairs = [(i, j) for i in range(k) for j in range(i + 1)]
    found = dict(zip(pairs, in_one_pass([(rows[i], rows[j]) for i, j in pairs], []), strict=True))
    return jnp.array([[found[max(i, j), min(i, j)] for j in range(k)] for i in range(k)])


def summed_by_blocks(term: Callable[..., Array], *tables: Array) -> Array:
    """`term(*tables)`, for a `term` that sums over the last axis of its arguments.

    Long arrays are processed in blocks of columns, so that the temporaries stay in cache.
    """
    n, width = tables[0].shape[-1], _CACHED_COLUMNS
    if not is_long(n, 2 * width):
        return term(*tables)

    def add(k: Array, total: Array) -> Array:
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return total + term(*(cut(v, k * width, width, v.ndim - 1) for v in tables))

    count = (n - 1) // width
    return repeat(count, add, term(*(v[..., count * width :] for v in tables)))
