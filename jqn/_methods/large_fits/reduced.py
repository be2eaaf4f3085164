"""Three ways to solve the system in the shared parameters, once the blocks are eliminated.

Each is given its matrix as the stored entries of some `M`, where the matrix is `M + Mᵀ + shift·I`.
A matrix that is not positive definite gives NaN, or a solution that is no descent direction.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jqn._base.numerics import diagonal_matrix, where
from jqn._base.tree import pytree, static
from jqn._methods.large_fits.host_factor import HostSolver
from jqn._methods.large_fits.tiles import add_up, take
from jqn._xla.host_calls import on_host
from jqn._xla.krylov import conjugate_gradients

Solve = Callable[[Array], Array]

_USUAL_FILL = 10  # A sparse factor has about so many times the entries of its matrix.


@pytree
class DenseFactor:
    order: int = static()

    is_exact = True

    @property
    def n_entries(self) -> int:
        return self.order**2

    @property
    def solve_work(self) -> int:
        return self.n_entries

    def factor(self, half: Array, shift: Array) -> Array:
        half = half.reshape(self.order, self.order)
        return jnp.linalg.cholesky(half + half.T + diagonal_matrix(jnp.full(self.order, shift)))

    def solver(self, half: Array, shift: Array, tolerance: Any) -> Solve:
        lower = self.factor(half, shift)
        return lambda b: cho_solve((lower, True), b)


@pytree
class _Sparse:
    """The pattern is symmetric, has the whole diagonal, and is sorted by rows."""

    rows: Any
    columns: Any
    mirrors: Any  # the place of each entry in the transpose
    order: int = static()

    @property
    def n_entries(self) -> int:
        return len(self.rows)

    @property
    def solve_work(self) -> int:
        """Roughly the entries of a factor."""
        return _USUAL_FILL * self.n_entries

    def entries(self, half: Array, shift: Array) -> Array:
        return half + take(half, self.mirrors) + where(self.rows == self.columns, shift, 0)


@pytree
class SparseFactor(_Sparse):
    """It is formed on the host. The parameters are already in a good order of elimination."""

    dense_order: int = static()  # So many of the last columns of the factor are nearly full.

    is_exact = True

    def solver(self, half: Array, shift: Array, tolerance: Any) -> Solve:
        matrix = self.entries(half, shift), self.rows, self.columns
        solve = HostSolver(self.dense_order)
        return lambda b: on_host(solve, b, *matrix, b, vmap_method="expand_dims")


@pytree
class SparseIteration(_Sparse):
    """By conjugate gradients, with the diagonal as the preconditioner."""

    is_exact = False

    def solver(self, half: Array, shift: Array, tolerance: Any) -> Solve:
        entries = self.entries(half, shift)
        diagonal = add_up(where(self.rows == self.columns, entries, 0), self.rows, self.order)

        def product(v: Array) -> Array:
            return add_up(entries * take(v, self.columns), self.rows, self.order)

        return lambda b: conjugate_gradients(product, b, lambda v: v / diagonal, tolerance)[0]
