"""The whole space, and the interface that the other regions refine."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.model import Model
from jqn._xla.control import ControlFlow
from jqn._xla.reductions import inner


@pytree
class FeasibleSet:
    def is_valid(self) -> Array:
        return jnp.asarray(True)

    def enter(self, x: Array) -> Array:
        """The nearest point of the region."""
        return x

    def penalised(self, value: Array, x: Array) -> Array:
        """What is minimised, given the value of `f`."""
        return value

    def usable(self, point: Point) -> Point:
        """`point`, with zero for a slope that is not finite where the region holds its variable."""
        return point

    def unknown(self, point: Point) -> Array | None:
        """The variables that `usable` holds without knowing that they should stay."""
        return None

    def open_part(self, x: Array, grad: Array, v: Array) -> Array:
        """`v`, without the variables that a slope holds in place, and turned away from walls."""
        return v

    def residual(self, x: Array, grad: Array) -> Array:
        """The part of the gradient that a step could act on. It is zero at a minimiser."""
        return grad

    def direction(self, model: Model, curvature: Any, point: Point, control: ControlFlow) -> Array:
        return model.direction(curvature, point.grad, control)

    def confine(self, x: Array, direction: Array) -> Array:
        """`direction`, bent so that a step of 1 is allowed."""
        return direction

    def longest_step(self, x: Array, direction: Array) -> Array | float:
        return jnp.inf

    def move(self, x: Array, step: Array) -> Array:
        return x + step

    def slope(self, x: Array, grad: Array, direction: Array) -> Array:
        """The slope at a point `x` that `move` reached along `direction`."""
        return inner(grad, direction)

    def relevant_change(self, x: Array, s: Array, y: Array) -> Array:
        """The part of the change in the gradient that the model should learn."""
        return y

    def held(self, x: Array, grad: Array) -> tuple[Array, Array] | None:
        """At a solution: which variables the region holds in place, and where."""
        return None

    def stationarity(self, x: Array, grad: Array) -> Array:
        """What vanishes at a solution on the variables that are not held."""
        return grad
