"""Linear algebra that for small matrices calls no library, so that it fits in one kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import divide, dot, outer

_LARGEST_ORDER = 32
_LARGEST_TABLE = 2**11


def solve_unpivoted(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right` for a definite or quasi-definite matrix, which needs no pivoting."""
    n = len(matrix)
    if n > _LARGEST_ORDER:
        return jnp.linalg.solve(matrix, right)

    def eliminate(k: Array, table: Array) -> Array:
        row, column = table[k], table[:, k]
        row *= divide(1.0, column[k])
        pivot_row = jnp.arange(n, dtype=k.dtype)[:, None] == k
        return jnp.where(pivot_row, row[None, :], table - outer(column, row))

    table = jnp.concatenate([matrix, right.reshape(n, -1)], axis=1)
    table = lax.scan(lambda t, k: (eliminate(k, t), None), table, jnp.arange(n, dtype=jnp.int32))[0]
    return table[:, n:].reshape(right.shape)


def gram(rows: Array) -> Array:
    """`rows @ rows.T`."""
    if len(rows) > _LARGEST_ORDER or rows.size > _LARGEST_TABLE:
        return dot(rows, rows.T)
    return lax.map(lambda row: dot(row, rows.T), rows)
