"""Three ways to solve the system in the shared parameters, once the blocks are eliminated.

Each is given its matrix as the stored entries of some `M`, where the matrix is `M + Mᵀ + shift·I`.
A matrix that is not positive definite gives NaN, or a solution that is no descent direction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from jax.scipy.linalg import cho_solve

from jqn._base.numerics import diagonal_matrix, where
from jqn._base.tree import pytree, static
from jqn._methods.large_fits.tiles import add_up, take
from jqn._xla.krylov import conjugate_gradients

Solve = Callable[[Array], Array]


@pytree
class DenseFactor:
    order: int = static()

    is_exact = True

    @property
    def n_entries(self) -> int:
        return self.order**2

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

    def entries(self, half: Array, shift: Array) -> Array:
        return half + take(half, self.mirrors) + where(self.rows == self.columns, shift, 0)


@pytree
class SparseFactor(_Sparse):
    """By SuperLU on the host. The parameters are already in a good order of elimination."""

    is_exact = True

    def solver(self, half: Array, shift: Array, tolerance: Any) -> Solve:
        matrix = self.entries(half, shift), self.rows, self.columns
        return lambda b: jax.pure_callback(_by_superlu, b, *matrix, b, vmap_method="expand_dims")


def _by_superlu(*operands: Any) -> np.ndarray:
    """Under `vmap` they have leading axes. One factor serves all the right sides of a matrix."""
    *matrix, b = map(np.asarray, operands)
    batch, n = np.broadcast_shapes(*(v.shape[:-1] for v in (*matrix, b))), b.shape[-1]
    if any(v.size > v.shape[-1] for v in matrix):
        each = [np.broadcast_to(v, (*batch, v.shape[-1])) for v in (*matrix, b)]
        solved = [_by_superlu(*(v[i] for v in each)) for i in np.ndindex(batch)]
        return np.reshape(solved, (*batch, n))
    entries, rows, columns = (v.ravel() for v in matrix)
    starts = np.searchsorted(rows, np.arange(n + 1, dtype=rows.dtype)).astype(np.int32)
    symmetric = scipy.sparse.csc_array((entries.astype(float), columns, starts), (n, n))
    options = {"permc_spec": "NATURAL", "options": {"SymmetricMode": True, "Equil": False}}
    try:
        factor = scipy.sparse.linalg.splu(symmetric, diag_pivot_thresh=0, **options)
    except RuntimeError:  # A pivot is zero or NaN.
        return np.full_like(b, np.nan)
    return factor.solve(b.reshape(-1, n).T.astype(float)).T.reshape(b.shape).astype(b.dtype)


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
