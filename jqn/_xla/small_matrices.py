"""Linear algebra that for small matrices calls no library, so that it fits in one kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.numerics import divide, dot

# Up to this order LAPACK is hardly faster, and its threads busy-wait for long on a loaded machine.
LARGEST_ORDER = 64
_LARGEST_ELIMINATION = 128  # The limit is higher for LU, where that waiting is worst.
# `products` calls a library for a matrix with more entries than this.
_LARGEST_TABLE = 2**15
# Longer loops are not unrolled, to limit the time to compile.
_MOST_UNROLLED = 6
_VECTOR_WIDTH = 8  # Columns beyond a multiple of this are not vectorised, so we pad to one.


def row(v: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(v, k, keepdims=False, allow_negative_indices=False)


def with_row(v: Array, new: Array, k: Array) -> Array:
    return lax.dynamic_update_index_in_dim(v, new, k, 0, allow_negative_indices=False)


def repeat(count: int, body: Callable[[Array, Any], Any], start: Any, unrolls: bool = False) -> Any:
    """A `fori_loop` with an int32 counter.

    Set `unrolls` only for a cheap body: an unrolled factorisation takes seconds to compile.
    """
    unroll = unrolls and count <= _MOST_UNROLLED
    return lax.fori_loop(np.int32(0), np.int32(count), body, start, unroll=unroll)


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; NaN unless the matrix is positive definite."""
    if len(matrix) > LARGEST_ORDER:
        return jnp.linalg.cholesky(matrix)
    if len(matrix) <= _MOST_UNROLLED:
        return _unrolled_cholesky(matrix)
    index, columns = jnp.arange(len(matrix), dtype=jnp.int32), matrix.T

    def next_column(k: Array, upper: Array) -> Array:
        known = lax.dynamic_index_in_dim(upper, k, 1, False, allow_negative_indices=False)
        rest = row(columns, k) - dot(known, upper)
        return with_row(upper, jnp.where(index >= k, rest / jnp.sqrt(row(rest, k)), 0), k)

    upper = repeat(len(matrix), next_column, jnp.zeros_like(matrix))
    return jnp.where(upper[-1, -1] > 0, upper.T, jnp.nan)


def _entries(v: Array) -> list[Array]:
    return [lax.squeeze(part, [0]) for part in lax.split(v.ravel(), [1] * v.size)]


def _unrolled_cholesky(matrix: Array) -> Array:
    """Elimination on scalars, so that no step waits for a square root or for a loop's stores."""
    n, entries = len(matrix), _entries(matrix)
    for k in range(n):
        inverse = lax.reciprocal(entries[k * n + k])
        for i in range(k + 1, n):
            factor = lax.mul(entries[i * n + k], inverse)
            for j in range(k + 1, i + 1):
                entries[i * n + j] = lax.sub(
                    entries[i * n + j], lax.mul(factor, entries[j * n + k])
                )
    pivots = jnp.stack(entries[:: n + 1])
    lower = jnp.where(np.tri(n, dtype=bool), jnp.stack(entries).reshape(n, n), 0)
    return jnp.where((pivots > 0).all(), lower / jnp.sqrt(pivots)[None, :], jnp.nan)


def solve_lower(matrix: Array, right: Array, unit_diagonal: bool) -> Array:
    """`matrix⁻¹ right` by forward substitution, from the lower triangle."""
    if right.ndim == 1 and (n := len(matrix)) <= _MOST_UNROLLED:
        entries, solved = _entries(matrix), _entries(right)
        for i in range(n):
            for j in range(i):
                solved[i] = lax.sub(solved[i], lax.mul(entries[i * n + j], solved[j]))
            solved[i] = solved[i] if unit_diagonal else lax.div(solved[i], entries[i * n + i])
        return jnp.stack(solved)
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def next_row(k: Array, solved: Array) -> Array:
        weights = row(matrix, k)
        rest = row(right, k) - dot(jnp.where(index < k, weights, 0), solved)
        return with_row(solved, rest if unit_diagonal else rest / row(weights, k), k)

    return repeat(len(matrix), next_row, jnp.zeros_like(right))


def solve_unpivoted(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right` for a symmetric quasi-definite matrix, which needs no pivoting."""
    n = len(matrix)
    if n > _LARGEST_ELIMINATION:
        return jnp.linalg.solve(matrix, right)
    table = jnp.concatenate([matrix, right.reshape(n, -1)], axis=1)
    width = table.shape[1]
    table = jnp.pad(table, ((0, 0), (0, -width % _VECTOR_WIDTH)))

    def next_row(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Compute row `k` of `[Lᵀ, D⁻¹L⁻¹ right]`, where `matrix = LDLᵀ`."""
        upper, pivots = carry
        known = lax.dynamic_index_in_dim(upper, k, 1, False, allow_negative_indices=False)
        rest = row(table, k) - dot(known * pivots, upper)
        pivot = row(rest, k)
        return with_row(upper, rest * divide(1.0, pivot), k), with_row(pivots, pivot, k)

    upper = repeat(n, next_row, (jnp.zeros_like(table), jnp.zeros_like(table[:, 0])))[0][::-1]
    reduced = upper[:, n:width].reshape(right.shape)
    return solve_lower(upper[:, :n][:, ::-1], reduced, unit_diagonal=True)[::-1]


def solve_pivoted(matrix: Array, right: Array) -> tuple[Array, Array]:
    """`matrix⁻¹ right` by Gaussian elimination, and whether every pivot differs from zero."""
    n = len(matrix)
    if n > _LARGEST_ELIMINATION:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return jax.scipy.linalg.lu_solve(factors, right), (jnp.diagonal(factors[0]) != 0).all()
    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    index = jnp.arange(n, dtype=jnp.int32)

    def next_column(k: Array, carry: tuple) -> tuple:
        """Take the largest entry as the pivot, and clear the column above and below it."""
        table, is_regular = carry
        column = lax.dynamic_index_in_dim(table, k, 1, False, allow_negative_indices=False)
        chosen = lax.argmin(jnp.where(index >= k, -jnp.abs(column), 1), 0, jnp.int32)
        pivot = row(column, chosen)
        new = row(table, chosen) * divide(1.0, pivot)
        table = table - column[:, None] * new[None, :]
        return with_row(with_row(table, row(table, k), chosen), new, k), is_regular & (pivot != 0)

    table, is_regular = repeat(n, next_column, (table, jnp.asarray(True)), unrolls=True)
    return table[:, n], is_regular


def products(rows: Array, others: Array) -> Array:
    """`rows @ others.T`."""
    if rows.size > _LARGEST_TABLE:
        return dot(rows, others.T)
    return lax.map(lambda v: dot(others, v), rows)
