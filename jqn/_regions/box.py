"""L-BFGS-B: the Cauchy point picks the variables to hold, and the rest minimise the model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._backend.control import Flow
from jqn._backend.small_matrices import solve_unpivoted
from jqn._base.numerics import dot, epsilon
from jqn._base.point import Point
from jqn._base.tree import pytree
from jqn._curvature.compact import CompactHessian
from jqn._curvature.model import Model
from jqn._regions.cauchy import breakpoints, cauchy_time
from jqn._regions.region import Region


def _clip(v: Array, low: Array, high: Array) -> Array:
    # Unlike `jnp.clip`, this gives a tie's whole derivative to the bound.
    return jnp.where(v <= low, low, jnp.where(v >= high, high, v))


@pytree
class Box(Region):
    lower: Array
    upper: Array

    def is_valid(self) -> Array:
        return ((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)).all()

    def enter(self, x: Array) -> Array:
        return jnp.where(self.is_valid(), _clip(x, self.lower, self.upper), x)

    def _blocked(self, x: Array, direction: Array) -> Array:
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def _holds(self, x: Array, grad: Array) -> Array:
        return self._blocked(x, jnp.where(jnp.isnan(grad), 0, -grad))

    def usable(self, point: Point) -> Point:
        x, grad = point.x, point.grad
        held = self._holds(x, grad)
        return dataclasses.replace(point, grad=jnp.where(held & ~jnp.isfinite(grad), 0, grad))

    def unknown(self, point: Point) -> Array:
        return jnp.isnan(point.grad) & (self.lower < self.upper)

    def open_part(self, x: Array, grad: Array, v: Array) -> Array:
        pressed = (self._blocked(x, -grad) & (grad != 0)) | (self.lower == self.upper)
        return jnp.where(pressed, 0, jnp.where(self._blocked(x, v), -v, v))

    def residual(self, x: Array, grad: Array) -> Array:
        return jnp.where(self._holds(x, grad), 0, grad)

    def move(self, x: Array, step: Array) -> Array:
        # A step aimed at a bound lands on it exactly, however x + step rounds.
        nearly = 1 - 4 * epsilon(x)
        moved = jnp.where(step >= nearly * (self.upper - x), self.upper, x + step)
        moved = jnp.where(step <= nearly * (self.lower - x), self.lower, moved)
        return _clip(moved, self.lower, self.upper)

    def confine(self, x: Array, direction: Array) -> Array:
        return _clip(direction, self.lower - x, self.upper - x)

    def longest_step(self, x: Array, direction: Array) -> Array:
        return breakpoints(direction, self.lower - x, self.upper - x).min()

    def direction(self, model: Model, curvature: Any, x: Array, grad: Array, flow: Flow) -> Array:
        hessian = CompactHessian(curvature)
        below, above = self.lower - x, self.upper - x
        blocked = self._blocked(x, -grad)
        steepest = jnp.where(blocked, 0, -hessian.inverse_diagonal * grad)
        times = breakpoints(steepest, below, above)
        time = cauchy_time(hessian, grad, steepest, times, flow)
        arrived = times <= time
        cauchy = jnp.where(arrived, jnp.where(steepest > 0, above, below), time * steepest)

        free = ~blocked & ~arrived
        newton = _subspace_step(hessian, grad, cauchy, free)
        # Projecting keeps most of the step, but may turn it uphill; cutting it short cannot.
        projected = _clip(cauchy + newton, below, above)
        room = jnp.minimum(breakpoints(newton, below - cauchy, above - cauchy).min(), 1)
        shortened = _clip(cauchy + room * newton, below, above)
        return jnp.where(dot(grad, projected) < 0, projected, shortened)

    def held(self, x: Array, grad: Array) -> tuple[Array, Array]:
        at_lower, at_upper = x <= self.lower, x >= self.upper
        follows_lower = at_lower & (~at_upper | (grad > 0))
        bound = jnp.where(follows_lower, self.lower, self.upper)
        return at_lower | at_upper, jnp.where(at_lower | at_upper, bound, 0)


def _subspace_step(hessian: CompactHessian, grad: Array, cauchy: Array, free: Array) -> Array:
    """From the Cauchy point to the model's minimiser over the free variables.

    With the other variables held at their offsets `z`, the minimiser is `B₀⁻¹(Wc − g)`, where
    `(K − W_FᵀB₀⁻¹W_F) c = Wᵀz − W_FᵀB₀⁻¹g`.
    """
    target = hessian.project(jnp.where(free, -hessian.inverse_diagonal * grad, cauchy))
    weights = solve_unpivoted(hessian.kernel - hessian.gram(free), target)
    return jnp.where(free, hessian.inverse_diagonal * (hessian.combine(weights) - grad) - cauchy, 0)
