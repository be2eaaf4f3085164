"""The triangular factor of a QR decomposition, and solves with it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._backend.control import when
from jqn._backend.small_matrices import LARGEST_ORDER, repeat, row, solve_lower, with_row
from jqn._base.numerics import divide, dot, epsilon, outer, root, where

# What is left of a column is rounding, if it is below this many last bits of the column.
_DEPENDENT = 16


def _gram_schmidt(columns: Array, floors: Array) -> Array:
    """The modified process, whose triangular factor is as accurate as Householder's."""
    index = jnp.arange(len(columns), dtype=jnp.int32)

    def next_row(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        pivot = row(rest, k)
        products = dot(rest, pivot)
        length = root(row(products, k))
        inverse = divide(1.0, where(length > row(floors, k), length, 0))
        new = where(index >= k, products * inverse, 0)
        return rest - outer(new * inverse, pivot), with_row(factor, new, k)

    blank = jnp.zeros_like(columns, shape=(len(columns),) * 2)
    return repeat(len(columns), next_row, (columns, blank))[1]


def triangular_factor(columns: Array, finds_rank: bool = True) -> Array:
    """The square `R` of `columnsᵀ = QR`. A column that adds nothing leaves its row zero."""
    k, floor = len(columns), _DEPENDENT * epsilon(columns) if finds_rank else 0.0

    def floors(columns: Array) -> Array:
        return floor * lax.stop_gradient(root(jnp.sum(columns * columns, axis=1)))

    if k <= LARGEST_ORDER:
        return _gram_schmidt(columns, floors(columns))
    factor = jnp.linalg.qr(columns.T, mode="r")
    factor = jnp.pad(factor, ((0, k - len(factor)), (0, 0)))
    factor *= where(jnp.diagonal(factor) < 0, -1, jnp.ones_like(factor[0]))[:, None]
    if not finds_rank:
        return factor
    deficient = jnp.any((jnp.diagonal(factor) <= floors(factor.T))[:-1])
    return when(deficient, lambda r: _gram_schmidt(r.T, floors(r.T)), factor)


def solve_upper(upper: Array, right: Array, transposed: bool = False) -> Array:
    """`upper⁻¹ right`, or with the transpose. A zero on the diagonal counts as 1."""
    upper = where(jnp.eye(len(upper), dtype=bool) & (upper == 0), 1, upper)
    if len(upper) > LARGEST_ORDER:
        return solve_triangular(upper, right, trans=int(transposed))
    if transposed:
        return solve_lower(upper.T, right, False)
    return solve_lower(upper[::-1, ::-1], right[::-1], False)[::-1]
