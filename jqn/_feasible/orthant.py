"""OWL-QN: an L1 term is smooth within an orthant, so no step leaves the one it starts in."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.quasi_newton.model import Model
from jqn._xla.control import ControlFlow


@pytree
class Orthant(FeasibleSet):
    l1: Array

    def _at_kink(self, x: Array) -> Array:
        return (x == 0) & (self.l1 > 0)

    def is_valid(self) -> Array:
        return ((self.l1 >= 0) & (self.l1 < jnp.inf)).all()

    def penalised(self, value: Array, x: Array) -> Array:
        return value + jnp.sum(self.l1 * jnp.sign(x) * x).astype(value.dtype)

    def stationarity(self, x: Array, grad: Array) -> Array:
        return grad + self.l1 * jnp.sign(x)

    def residual(self, x: Array, grad: Array) -> Array:
        shrunk = where(jnp.abs(grad) <= self.l1, 0, grad - self.l1 * jnp.sign(grad))
        return where(self._at_kink(x), shrunk, self.stationarity(x, grad))

    def open_part(self, x: Array, grad: Array, v: Array) -> Array:
        return where(self._at_kink(x), 0, v)

    def direction(self, model: Model, curvature: Any, point: Point, control: ControlFlow) -> Array:
        x, grad = point.x, point.grad
        residual = self.residual(x, grad)
        direction = model.direction(curvature, residual, control)
        # Only a variable at zero must follow its own slope. Holding the others to that too, as
        # the original method does, discards most of the quasi-Newton step near the solution.
        uphill = self._at_kink(x) & (jnp.sign(direction) != -jnp.sign(residual))
        return where(uphill, 0, direction)

    def move(self, x: Array, step: Array) -> Array:
        moved = x + step
        return where((moved * jnp.sign(x) < 0) & (self.l1 > 0), 0, moved)

    def slope(self, x: Array, grad: Array, direction: Array) -> Array:
        return dot(self.stationarity(x, grad), where(self._at_kink(x), 0, direction))

    def relevant_change(self, x: Array, s: Array, y: Array) -> Array:
        return where(self._at_kink(x) & (s == 0), 0, y)

    def held(self, x: Array, grad: Array) -> tuple[Array, Array]:
        return self._at_kink(x), jnp.zeros_like(x)
