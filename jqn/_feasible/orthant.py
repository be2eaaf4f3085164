"""An L1 term. It is smooth within an orthant, so no step leaves the orthant in which it starts."""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, where
from jqn._base.tree import pytree
from jqn._feasible.feasible_set import FeasibleSet


@pytree
class Orthant(FeasibleSet):
    l1: Array

    def is_at_kink(self, x: Array) -> Array:
        return (x == 0) & (self.l1 > 0)

    def is_valid(self) -> Array:
        return ((self.l1 >= 0) & (self.l1 < jnp.inf)).all()

    def penalised(self, value: Array, x: Array) -> Array:
        return value + jnp.sum(self.l1 * jnp.sign(x) * x).astype(value.dtype)

    def stationarity(self, x: Array, grad: Array) -> Array:
        return grad + self.l1 * jnp.sign(x)

    def projected_gradient(self, x: Array, grad: Array) -> Array:
        """The shortest subgradient, which Andrew and Gao call the pseudo-gradient."""
        shrunk = where(jnp.abs(grad) <= self.l1, 0, grad - self.l1 * jnp.sign(grad))
        return where(self.is_at_kink(x), shrunk, self.stationarity(x, grad))

    def free_part(self, x: Array, grad: Array, v: Array) -> Array:
        return where(self.is_at_kink(x), 0, v)

    def move(self, x: Array, step: Array) -> Array:
        moved = x + step
        return where((moved * jnp.sign(x) < 0) & (self.l1 > 0), 0, moved)

    def slope(self, x: Array, grad: Array, direction: Array) -> Array:
        return dot(self.stationarity(x, grad), where(self.is_at_kink(x), 0, direction))

    def secant_change(self, x: Array, s: Array, y: Array) -> Array:
        return where(self.is_at_kink(x) & (s == 0), 0, y)

    def active_set(self, x: Array, grad: Array) -> tuple[Array, Array]:
        return self.is_at_kink(x), jnp.zeros_like(x)
