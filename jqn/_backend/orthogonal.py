"""The triangular factor of a QR decomposition, and solves with it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._backend.control import when
from jqn._backend.small_matrices import LARGEST_ORDER, repeat, row, solve_lower, with_row
from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, length, outer, root, where

# What is left of a column is rounding, if it is below this many last bits of all that was summed.
_DEPENDENT = 8


def _gram_schmidt(columns: Array, finds_rank: bool) -> Array:
    """The modified process, whose triangular factor is as accurate as Householder's."""
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def next_row(k: Array, carry: tuple) -> tuple:
        rest, terms, factor = carry
        pivot = row(rest, k)
        products = dot(rest, pivot)
        size = root(row(products, k))
        if finds_rank:
            size = where(size > _DEPENDENT * epsilon(size) * length(row(terms, k)), size, 0)
        inverse = divide(1.0, size)
        new = where(index >= k, products * inverse, 0)
        if finds_rank:
            terms -= lax.stop_gradient(outer(new * inverse, row(terms, k)))
        return rest - outer(new * inverse, pivot), terms, with_row(factor, new, k)

    # Row k says how much of each column has gone into what is left of column k.
    terms = diagonal_matrix(lax.stop_gradient(_lengths(columns)))
    return repeat(len(columns), next_row, (columns, terms, jnp.zeros_like(terms)))[2]


def _lengths(columns: Array) -> Array:
    return root(jnp.sum(columns * columns, axis=1))


def triangular_factor(columns: Array, finds_rank: bool = True) -> Array:
    """The square `R` of `columnsᵀ = QR`. A column that adds nothing leaves its row zero."""
    k = len(columns)
    if k <= LARGEST_ORDER:
        return _gram_schmidt(columns, finds_rank)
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
