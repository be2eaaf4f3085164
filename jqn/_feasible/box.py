"""L-BFGS-B: the Cauchy point picks the variables to hold, and the rest minimise the model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, epsilon, where
from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._feasible.feasible_set import FeasibleSet
from jqn._methods.quasi_newton.cauchy import breakpoints, cauchy_time
from jqn._methods.quasi_newton.compact import CompactHessian
from jqn._methods.quasi_newton.model import Model
from jqn._xla.control import ControlFlow
from jqn._xla.small_matrices import solve_unpivoted


def clip(v: Array, low: Array, high: Array) -> Array:
    # Unlike `jnp.clip`, this gives a tie's whole derivative to the bound.
    return where(v <= low, low, where(v >= high, high, v))


@pytree
class Box(FeasibleSet):
    lower: Array
    upper: Array

    def is_valid(self) -> Array:
        return ((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)).all()

    def enter(self, x: Array) -> Array:
        return where(self.is_valid(), clip(x, self.lower, self.upper), x)

    def _blocked(self, x: Array, direction: Array) -> Array:
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def _holds(self, x: Array, grad: Array) -> Array:
        return self._blocked(x, where(jnp.isnan(grad), 0, -grad))

    def usable(self, point: Point) -> Point:
        x, grad = point.x, point.grad
        held = self._holds(x, grad)
        return dataclasses.replace(point, grad=where(held & ~jnp.isfinite(grad), 0, grad))

    def unknown(self, point: Point) -> Array:
        return jnp.isnan(point.grad) & (self.lower < self.upper)

    def open_part(self, x: Array, grad: Array, v: Array) -> Array:
        pressed = (self._blocked(x, -grad) & (grad != 0)) | (self.lower == self.upper)
        return where(pressed, 0, where(self._blocked(x, v), -v, v))

    def residual(self, x: Array, grad: Array) -> Array:
        return where(self._holds(x, grad), 0, grad)

    def move(self, x: Array, step: Array) -> Array:
        # A step aimed at a bound lands on it exactly, however x + step rounds.
        nearly = 1 - 4 * epsilon(x)
        moved = where(step >= nearly * (self.upper - x), self.upper, x + step)
        moved = where(step <= nearly * (self.lower - x), self.lower, moved)
        return clip(moved, self.lower, self.upper)

    def confine(self, x: Array, direction: Array) -> Array:
        return clip(direction, self.lower - x, self.upper - x)

    def longest_step(self, x: Array, direction: Array) -> Array:
        return breakpoints(direction, self.lower - x, self.upper - x).min()

    def direction(self, model: Model, curvature: Any, point: Point, control: ControlFlow) -> Array:
        """While no bound changes, this is a step of L-BFGS in the free variables."""
        x, grad = point.x, point.grad
        free = ~self._blocked(x, -grad)
        step = -curvature.apply_among(free, grad)
        inside = where(free, (x + step > self.lower) & (x + step < self.upper), step == 0)
        return control.when(
            ~inside.all(), lambda _: self._by_cauchy_point(curvature, x, grad, control), step
        )

    def _by_cauchy_point(
        self, curvature: Any, x: Array, grad: Array, control: ControlFlow
    ) -> Array:
        hessian = CompactHessian(curvature)
        below, above = self.lower - x, self.upper - x
        blocked = self._blocked(x, -grad)
        steepest = where(blocked, 0, -hessian.inverse_diagonal * grad)
        times = breakpoints(steepest, below, above)
        time = cauchy_time(hessian, grad, steepest, times, control)
        arrived = times <= time
        cauchy = where(arrived, where(steepest > 0, above, below), time * steepest)

        free = ~blocked & ~arrived
        newton = _subspace_step(hessian, grad, cauchy, free)
        # Projecting keeps most of the step, but may turn it uphill; cutting it short cannot.
        projected = clip(cauchy + newton, below, above)
        room = jnp.minimum(breakpoints(newton, below - cauchy, above - cauchy).min(), 1)
        shortened = clip(cauchy + room * newton, below, above)
        return where(dot(grad, projected) < 0, projected, shortened)

    def held(self, x: Array, grad: Array) -> tuple[Array, Array]:
        at_lower, at_upper = x <= self.lower, x >= self.upper
        follows_lower = at_lower & (~at_upper | (grad > 0))
        bound = where(follows_lower, self.lower, self.upper)
        return at_lower | at_upper, where(at_lower | at_upper, bound, 0)


def _subspace_step(hessian: CompactHessian, grad: Array, cauchy: Array, free: Array) -> Array:
    """From the Cauchy point to the model's minimiser over the free variables.

    With the other variables held at their offsets `z`, the minimiser is `B₀⁻¹(Wc − g)`, where
    `(K − W_FᵀB₀⁻¹W_F) c = Wᵀz − W_FᵀB₀⁻¹g`.
    """
    target = hessian.project(where(free, -hessian.inverse_diagonal * grad, cauchy))
    weights = solve_unpivoted(hessian.kernel - hessian.gram(free), target)
    return where(free, hessian.inverse_diagonal * (hessian.combine(weights) - grad) - cauchy, 0)
