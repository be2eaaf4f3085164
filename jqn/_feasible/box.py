"""Lower and upper bounds on each variable."""

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import divide, epsilon, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.feasible_set import AnyPoint, FeasibleSet


def clip(v: Array, low: Array, high: Array) -> Array:
    # Unlike `jnp.clip`, this gives the whole derivative to the bound when the two are equal.
    return where(v <= low, low, where(v >= high, high, v))


def breakpoints(direction: Array, below: Array, above: Array) -> Array:
    """The step at which each variable meets a bound, given the offsets of both bounds."""
    return divide(where(direction > 0, above, below), direction, jnp.inf)


@pytree
class Box(FeasibleSet):
    lower: Array
    upper: Array

    def is_valid(self) -> Array:
        return ((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)).all()

    def project(self, x: Array) -> Array:
        return where(self.is_valid(), clip(x, self.lower, self.upper), x)

    def movable(self, v: Array) -> Array:
        return where(self.lower == self.upper, 0, v)

    def is_blocked(self, x: Array, direction: Array) -> Array:
        """The variables that are on a bound, and that `direction` does not lead away from it."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def is_active(self, x: Array, grad: Array) -> Array:
        return self.is_blocked(x, where(jnp.isnan(grad), 0, -grad))

    def usable(self, point: AnyPoint) -> AnyPoint:
        active = self.is_active(point.x, point.grad)
        return point.with_finite_derivatives(active, self.lower, self.upper)

    def has_unknown_derivative(self, point: Point) -> Array:
        return (jnp.isnan(point.grad) & (self.lower < self.upper)).any()

    def free_part(self, x: Array, grad: Array, v: Array) -> Array:
        is_strongly_active = (self.is_blocked(x, -grad) & (grad != 0)) | (self.lower == self.upper)
        return where(is_strongly_active, 0, where(self.is_blocked(x, v), -v, v))

    def projected_gradient(self, x: Array, grad: Array) -> Array:
        return where(self.is_active(x, grad), 0, grad)

    def move(self, x: Array, step: Array) -> Array:
        # A step that is meant to reach a bound lands on it exactly, however x + step rounds.
        nearly = 1 - 4 * epsilon(x)
        moved = where(step >= nearly * (self.upper - x), self.upper, x + step)
        moved = where(step <= nearly * (self.lower - x), self.lower, moved)
        return clip(moved, self.lower, self.upper)

    def clip_step(self, x: Array, step: Array) -> Array:
        return clip(step, self.lower - x, self.upper - x)

    def longest_step(self, x: Array, direction: Array) -> Array:
        return breakpoints(direction, self.lower - x, self.upper - x).min()

    def active_set(self, x: Array, grad: Array) -> tuple[Array, Array]:
        at_lower, at_upper = x <= self.lower, x >= self.upper
        follows_lower = at_lower & (~at_upper | (grad > 0))
        bound = where(follows_lower, self.lower, self.upper)
        return at_lower | at_upper, where(at_lower | at_upper, bound, 0)
