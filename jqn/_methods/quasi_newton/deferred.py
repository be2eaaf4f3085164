"""Two ways to hold a dense inverse Hessian that changes by `H ← scale·H + Σ left·rightᵀ`."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jqn._base.numerics import dot, outer, where
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.model import SecantPair
from jqn._xla.control import ControlFlow

Terms = Sequence[tuple[Array, Array]]

DEFERRED_FROM = 400  # parameters; a smaller matrix stays in cache
_PENDING_TERMS = 64


@pytree
class DenseInverse:
    matrix: Array
    blank: Array

    @staticmethod
    def of(matrix: Array, blank: Array) -> "DenseInverse":
        return DenseInverse(matrix, blank)

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return dot(self.matrix, v)

    def at_gradient(self, grad: Array) -> "DenseInverse":
        return self

    def times_gradient(self, grad: Array) -> Array:
        return self.apply(grad)

    def times_change(self, y: Array, pair: SecantPair, used: Array) -> tuple[Array, "DenseInverse"]:
        """`Hy`, and the state once it has taken note of `pair`."""
        return self.apply(y), self

    def updated(
        self, scale: Array, terms: Terms, pair: SecantPair, used: Array, control: ControlFlow
    ) -> "DenseInverse":
        correction = outer(*terms[0]) + outer(*terms[1])
        return DenseInverse(scale * self.matrix + correction, self.blank & ~used)


@pytree
class DeferredInverse:
    """`H = scale·matrix + leftᵀ·diag(weights)·right`, for a matrix too large for the cache.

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
    blank: Array

    @staticmethod
    def of(matrix: Array, blank: Array) -> "DeferredInverse":
        rows = jnp.zeros((_PENDING_TERMS, len(matrix)), matrix.dtype)
        one = jnp.ones((), matrix.dtype)
        return DeferredInverse(matrix, one, rows, rows, rows[:, 0], jnp.int32(0), rows[0], blank)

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
        state = dataclasses.replace(self, h_grad=where(pair.taken, image, self.h_grad))
        return where(used, image - self.h_grad, 0), state

    def updated(
        self, scale: Array, terms: Terms, pair: SecantPair, used: Array, control: ControlFlow
    ) -> "DeferredInverse":
        # An unused pair writes zeros to rows that hold nothing yet.
        left, right = (jnp.stack(side) for side in zip(*terms, strict=True))
        grad = where(used, where(pair.taken, pair.grad, pair.old_grad), 0)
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
        pending, blank = where(full, 0, pending), self.blank & ~used
        return DeferredInverse(matrix, scale, left, right, weights, pending, h_grad, blank)


@pytree
class FactoredInverse:
    """`H = matrix·matrixᵀ`. In float32 it holds a condition number of 1e13, and `H` itself 1e7."""

    matrix: Array
    blank: Array

    def apply(self, v: Array, preconditioner: None = None) -> Array:
        return dot(self.matrix, dot(v, self.matrix))
