"""The triangular factor of a QR decomposition, and solves with it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._base.numerics import diagonal_matrix, divide, dot, epsilon, length, outer, root, where
from jqn._xla.control import when
from jqn._xla.small_matrices import LARGEST_ORDER, repeat, row, solve_lower, with_row

# After orthogonalisation, a column counts as linearly dependent if its norm is below this many
# machine epsilons times the size of the terms that were summed to form it.
_DEPENDENT_EPSILONS = 8
# With `by_rows`, a single entry is kept all the same if it exceeds this many machine epsilons times
# the terms that were summed in its own row.
_DISTINCT_EPSILONS = 256
# It is also kept if rounding error has less than this chance of pointing so nearly along the last
# column, as with a line through dates that differ only in their last bits.
_CHANCE = 1e-6


def _gram_schmidt(columns: Array, finds_rank: bool, by_rows: bool = False) -> Array:
    """`R` by modified Gram-Schmidt, which gives it as accurately as Householder reflections do."""
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def next_row(k: Array, carry: tuple) -> tuple:
        rest, terms, sums, factor = carry
        pivot, eps = row(rest, k), epsilon(rest)
        if finds_rank:
            is_independent = length(pivot) > _DEPENDENT_EPSILONS * eps * length(row(terms, k))
            if by_rows:
                is_independent |= _explains(pivot, rest[-1], columns[-1], columns.shape[1] - k - 1)
                is_independent |= jnp.abs(pivot) > _DISTINCT_EPSILONS * eps * row(sums, k)
            pivot = where(is_independent, pivot, 0)
        products = dot(rest, pivot)
        inverse = divide(1.0, root(row(products, k)))
        new = where(index >= k, products * inverse, 0)
        if finds_rank:
            terms -= lax.stop_gradient(outer(new * inverse, row(terms, k)))
        if by_rows:
            shares = dot(sums, jnp.abs(pivot * inverse)) * inverse
            sums += lax.stop_gradient(outer(shares, row(sums, k)))
        return rest - outer(new * inverse, pivot), terms, sums, with_row(factor, new, k)

    # Row k of `terms` holds the size of each original column's contribution to the remainder of
    # column k. `sums` bounds the same contributions entry by entry.
    terms = diagonal_matrix(lax.stop_gradient(_lengths(columns)))
    sums = lax.stop_gradient(jnp.abs(columns)) if by_rows else None
    return repeat(len(columns), next_row, (columns, terms, sums, jnp.zeros_like(terms)))[3]


def _explains(column: Array, right: Array, whole: Array, freedom: Array) -> Array:
    """Whether `column` is nearer to the direction of `right` than rounding error would be.

    Both are what is left after orthogonalisation, in `freedom + 1` dimensions: `right` of `whole`.
    """
    column, right, whole = lax.stop_gradient((column, right, whole))
    cosine = divide(dot(column, right), length(column) * length(right))
    chance = jnp.maximum(1 - cosine**2, epsilon(cosine)) ** (freedom.astype(cosine.dtype) / 2)
    return (chance < _CHANCE) & (length(right) > epsilon(right) ** 0.5 * length(whole))


def _lengths(columns: Array) -> Array:
    return root(jnp.sum(columns * columns, axis=1))


def triangular_factor(columns: Array, finds_rank: bool = True, by_rows: bool = False) -> Array:
    """The square `R` of `columnsᵀ = QR`.

    With `finds_rank`, a column that depends linearly on the earlier ones gives a zero row. With
    `by_rows`, a column is independent even if it differs only in rows far smaller than the others,
    or if the little that is left of it explains the last column.
    """
    k = len(columns)
    if k <= LARGEST_ORDER:
        return _gram_schmidt(columns, finds_rank, by_rows)
    factor = jnp.linalg.qr(columns.T, mode="r")
    factor = jnp.pad(factor, ((0, k - len(factor)), (0, 0)))
    factor *= where(jnp.diagonal(factor) < 0, -1, jnp.ones_like(factor[0]))[:, None]
    if not finds_rank:
        return factor
    may_be_dependent = jnp.diagonal(factor) <= epsilon(factor) ** 0.5 * _lengths(factor.T)
    return when(may_be_dependent[:-1].any(), lambda r: _gram_schmidt(r.T, True), factor)


def solve_upper(upper: Array, right: Array, transposed: bool = False) -> Array:
    """`upper⁻¹ right`, or with the transpose. A zero on the diagonal counts as 1."""
    upper = where(jnp.eye(len(upper), dtype=bool) & (upper == 0), 1, upper)
    if len(upper) > LARGEST_ORDER:
        return solve_triangular(upper, right, trans=int(transposed))
    if transposed:
        return solve_lower(upper.T, right, False)
    return solve_lower(upper[::-1, ::-1], right[::-1], False)[::-1]
