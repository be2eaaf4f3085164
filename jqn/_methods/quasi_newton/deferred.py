"""A dense inverse Hessian that is too large for the cache, and so takes its updates in bulk.

Like `DenseInverse`, it changes by `H ← scale·H + Σ left·rightᵀ`.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import dot, where
from jqn._base.tree import pytree
from jqn._methods.secant_pair import SecantPair
from jqn._xla.control import ControlFlow

Terms = Sequence[tuple[Array, Array]]

# With fewer parameters than this, the matrix stays in the cache.
DEFERRED_FROM = 400
# So many rank-one terms are collected before they are added. The saved format fixes this number.
_PENDING_TERMS = 64


@pytree
class DeferredInverse:
    """`H = scale·matrix + leftᵀ·diag(weights)·right`.

    An iteration reads the matrix once, where it would otherwise read it three times and write it
    once: `Hy` is a difference of two products with gradients, and updates are added in bulk.
    """

    matrix: Array
    scale: Array
    left: Array
    right: Array
    weights: Array  # zero beyond `pending`
    pending: Array
    h_grad: Array  # H times the current gradient
    is_unscaled: Array

    @staticmethod
    def of(matrix: Array, is_unscaled: Array) -> "DeferredInverse":
        rows = jnp.zeros((_PENDING_TERMS, len(matrix)), matrix.dtype)
        one = jnp.ones((), matrix.dtype)
        return DeferredInverse(
            matrix=matrix,
            scale=one,
            left=rows,
            right=rows,
            weights=rows[:, 0],
            pending=jnp.int32(0),
            h_grad=rows[0],
            is_unscaled=is_unscaled,
        )

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        recent = dot(self.weights * dot(self.left, v), self.right)
        return self.scale * dot(self.matrix, v) + recent

    def at_gradient(self, grad: Array) -> "DeferredInverse":
        return dataclasses.replace(self, h_grad=self.apply(grad))

    def times_gradient(self, grad: Array) -> Array:
        return self.h_grad

    def times_change(
        self, y: Array, pair: SecantPair, used: Array
    ) -> tuple[Array, "DeferredInverse"]:
        image = self.apply(pair.grad)
        model = dataclasses.replace(self, h_grad=where(pair.is_taken, image, self.h_grad))
        return where(used, image - self.h_grad, 0), model

    def updated(
        self, scale: Array, terms: Terms, pair: SecantPair, used: Array, control: ControlFlow
    ) -> "DeferredInverse":
        # An unused pair writes zeros to rows that hold nothing yet.
        left, right = (jnp.stack(side) for side in zip(*terms, strict=True))
        grad = where(used, where(pair.is_taken, pair.grad, pair.old_grad), 0)
        h_grad = scale * self.h_grad + dot(dot(left, grad), right)
        left, right, weights = (
            lax.dynamic_update_slice_in_dim(stored, new, self.pending, 0)
            for stored, new in [
                (self.left, left),
                (self.right, right),
                (scale * self.weights, jnp.full(len(terms), used, scale.dtype)),
            ]
        )
        scale, pending = scale * self.scale, self.pending + len(terms) * used.astype(jnp.int32)

        full = pending == _PENDING_TERMS
        matrix = control.when(
            full, lambda old: scale * old + dot(left.T, weights[:, None] * right), self.matrix
        )
        scale, weights = where(full, 1, scale), where(full, 0, weights)
        pending, is_unscaled = where(full, 0, pending), self.is_unscaled & ~used
        return DeferredInverse(
            matrix=matrix,
            scale=scale,
            left=left,
            right=right,
            weights=weights,
            pending=pending,
            h_grad=h_grad,
            is_unscaled=is_unscaled,
        )
