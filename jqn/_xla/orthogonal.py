"""The triangular factor of a QR decomposition, and solves with it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, length, outer, root, where
from jqn._xla.control import when
from jqn._xla.small_matrices import LARGEST_ORDER, repeat, row, solve_lower, with_row

# What is left of a column is rounding, if it is below this many last bits of all that was summed.
_DEPENDENT = 8
# Unless it lies in small rows, and exceeds so many last bits of what was summed in those.
_DISTINCT = 256


def _gram_schmidt(columns: Array, finds_rank: bool, by_rows: bool = False) -> Array:
    """The modified process, whose triangular factor is as accurate as Householder's."""
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def next_row(k: Array, carry: tuple) -> tuple:
        rest, terms, sums, factor = carry
        pivot, eps = row(rest, k), epsilon(rest)
        if finds_rank:
            counts = length(pivot) > _DEPENDENT * eps * length(row(terms, k))
            if by_rows:
                counts |= jnp.abs(pivot) > _DISTINCT * eps * row(sums, k)
            pivot = where(counts, pivot, 0)
        products = dot(rest, pivot)
        inverse = divide(1.0, root(row(products, k)))
        new = where(index >= k, products * inverse, 0)
        if finds_rank:
            terms -= lax.stop_gradient(outer(new * inverse, row(terms, k)))
        if by_rows:
            shares = dot(sums, jnp.abs(pivot * inverse)) * inverse
            sums += lax.stop_gradient(outer(shares, row(sums, k)))
        return rest - outer(new * inverse, pivot), terms, sums, with_row(factor, new, k)

    # Row k says how much of each column has gone into what is left of column k.
    terms = diagonal_matrix(lax.stop_gradient(_lengths(columns)))
    sums = lax.stop_gradient(jnp.abs(columns)) if by_rows else None  # the same, entry by entry
    return repeat(len(columns), next_row, (columns, terms, sums, jnp.zeros_like(terms)))[3]


def _lengths(columns: Array) -> Array:
    return root(jnp.sum(columns * columns, axis=1))


def triangular_factor(columns: Array, finds_rank: bool = True, by_rows: bool = False) -> Array:
    """The square `R` of `columnsᵀ = QR`. A column that adds nothing leaves its row zero.

    With `by_rows`, it counts what a column adds in rows that are far smaller than the others.
    """
    k = len(columns)
    if k <= LARGEST_ORDER:
        return _gram_schmidt(columns, finds_rank, by_rows)
    factor = jnp.linalg.qr(columns.T, mode="r")
    factor = jnp.pad(factor, ((0, k - len(factor)), (0, 0)))
    factor *= where(jnp.diagonal(factor) < 0, -1, jnp.ones_like(factor[0]))[:, None]
    if not finds_rank:
        return factor
    doubtful = jnp.diagonal(factor) <= epsilon(factor) ** 0.5 * _lengths(factor.T)
    return when(doubtful[:-1].any(), lambda r: _gram_schmidt(r.T, True), factor)


def solve_upper(upper: Array, right: Array, transposed: bool = False) -> Array:
    """`upper⁻¹ right`, or with the transpose. A zero on the diagonal counts as 1."""
    upper = where(jnp.eye(len(upper), dtype=bool) & (upper == 0), 1, upper)
    if len(upper) > LARGEST_ORDER:
        return solve_triangular(upper, right, trans=int(transposed))
    if transposed:
        return solve_lower(upper.T, right, False)
    return solve_lower(upper[::-1, ::-1], right[::-1], False)[::-1]
