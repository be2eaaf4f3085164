"""The pairs of L-BFGS as a Hessian in compact form, `B = B₀ − W K⁻¹ Wᵀ`, which L-BFGS-B needs.

See Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in limited
memory methods", 1994.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import diagonal_matrix, divide, dot, outer, root, where
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.limited_memory import LimitedMemory, RecentPairs
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import combine_rows, row_products, summed_by_blocks
from jqn._xla.small_matrices import products, solve_unpivoted


@pytree
class PairsWithProducts:
    ring: RecentPairs
    s_s: Array  # Sᵀ diagonal⁻¹ S
    newer_s_y: Array  # sᵢᵀyⱼ where pair i is newer than pair j, else zero

    @property
    def is_unscaled(self) -> Array:
        return self.ring.is_unscaled

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return self.ring.apply(v)

    def apply_among(self, free: Array, grad: Array) -> Array:
        """The inverse of `B` over the `free` variables, if no stored step moved the others.

        If one did, the product is not zero on them.
        """
        ring = dataclasses.replace(self.ring, diagonal=where(free, self.ring.diagonal, 0))
        return ring.apply_given(grad, ring.s_grad, None)


@pytree
class CompactMemory(LimitedMemory):
    def init(self, x: Array) -> PairsWithProducts:  # type: ignore[override]
        square = jnp.zeros((self.history, self.history), x.dtype)
        return PairsWithProducts(super().init(x), square, square)

    def update(  # type: ignore[override]
        self, model: PairsWithProducts, pair: SecantPair, control: ControlFlow
    ) -> PairsWithProducts:
        ring = super().update(model.ring, pair, control)
        used = ring.count != model.ring.count
        # A search ends at the first bound. Where f is concave no pair is stored, and only a longer
        # step brings many variables to their bounds at once.
        concave = pair.is_taken & (pair.sy <= 0)
        growth = where(concave, 2 * jnp.maximum(pair.step_length, 1), 1)
        ring = dataclasses.replace(ring, gamma=growth * ring.gamma)
        slot = model.ring.slot(used)
        row, column = slot[:, None], slot[None, :]
        s = where(used, pair.s, 0)
        with_s = row_products(ring.s, s / ring.diagonal)
        s_s = where(row, with_s[None, :], where(column, with_s[:, None], model.s_s))
        s_y = where(column, 0, where(row, row_products(ring.y, s)[None, :], model.newer_s_y))
        return PairsWithProducts(ring, s_s, s_y)

    def restart(  # type: ignore[override]
        self, model: PairsWithProducts, diagonal_root: Array, is_unscaled: Array
    ) -> PairsWithProducts:
        return dataclasses.replace(
            model, ring=super().restart(model.ring, diagonal_root, is_unscaled)
        )

    def at_gradient(self, model: PairsWithProducts, grad: Array) -> PairsWithProducts:  # type: ignore[override]
        return dataclasses.replace(model, ring=super().at_gradient(model.ring, grad))


class CompactHessian:
    """`W = [Y, B₀S]` is never formed. Each pair is scaled to `sᵀy = 1`, and empty slots to zero."""

    def __init__(self, model: PairsWithProducts) -> None:
        self._ring = ring = model.ring
        self.inverse_diagonal = ring.gamma * ring.diagonal
        self.is_diagonal = ~jnp.any(ring.sy > 0)
        weight = divide(1.0, root(ring.sy))
        self._weights = jnp.concatenate([weight, weight])
        pairs = outer(weight, weight)
        self._lower = lower = model.newer_s_y * pairs
        s_b_s = model.s_s * pairs / ring.gamma + diagonal_matrix((ring.sy == 0).astype(pairs.dtype))
        self._s_b_s = s_b_s
        self.kernel = jnp.block(
            [[-jnp.eye(weight.size, dtype=pairs.dtype), lower.T], [lower, s_b_s]]
        )

    def middle(self) -> Callable[[Array], Array]:
        """`K⁻¹` as a function, through the Schur complement of its first block."""
        lower = self._lower
        identity = jnp.eye(len(lower), dtype=lower.dtype)
        inverse = solve_unpivoted(self._s_b_s + products(lower, lower), identity)

        def apply(v: Array) -> Array:
            of_y, of_s = jnp.split(v, 2)
            second = dot(inverse, of_s + dot(lower, of_y))
            return jnp.concatenate([dot(second, lower) - of_y, second])

        return apply

    def project(self, v: Array) -> Array:
        """`Wᵀv`."""
        parts = row_products(self._ring.y, v), row_products(self._ring.s, v / self.inverse_diagonal)
        return self._weights * jnp.concatenate(parts)

    def combine(self, c: Array) -> Array:
        """`Wc`."""
        of_y, of_s = jnp.split(self._weights * c, 2)
        return (
            combine_rows(of_y, self._ring.y)
            + combine_rows(of_s, self._ring.s) / self.inverse_diagonal
        )

    def row(self, index: Array) -> Array:
        parts = self._ring.y[:, index], self._ring.s[:, index] / self.inverse_diagonal[index]
        return self._weights * jnp.concatenate(parts)

    def gram(self, among: Array) -> Array:
        """`WᵀB₀⁻¹W`, summed over the variables in the mask `among`."""
        half = root(self.inverse_diagonal)

        def of_columns(y: Array, s: Array, for_y: Array, for_s: Array) -> Array:
            y, s = y * for_y[None, :], s * for_s[None, :]
            mixed = products(s, y)
            return jnp.block([[products(y, y), mixed.T], [mixed, products(s, s)]])

        factors = where(among, half, 0), where(among, 1 / half, 0)
        gram = summed_by_blocks(of_columns, self._ring.y, self._ring.s, *factors)
        return gram * outer(self._weights, self._weights)
