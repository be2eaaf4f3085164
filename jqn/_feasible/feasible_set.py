"""The whole space, and the interface that the other feasible sets refine."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jqn._base.points import Point
from jqn._base.tree import pytree
from jqn._xla.reductions import inner

AnyPoint = TypeVar("AnyPoint", bound=Point)


@pytree
class FeasibleSet:
    def is_valid(self) -> Array:
        return jnp.asarray(True)

    def project(self, x: Array) -> Array:
        """The nearest point of the set."""
        return x

    def penalised(self, value: Array, x: Array) -> Array:
        """What is minimised, given the value of `f`."""
        return value

    def movable(self, v: Array) -> Array:
        """`v`, with zeros for the variables that are fixed."""
        return v

    def reduced_hessian(self, hessian: Array) -> Array:
        """With the rows and columns of the identity for the variables that are fixed."""
        return hessian

    def usable(self, point: AnyPoint) -> AnyPoint:
        """`point`, with zero for each derivative that is not finite in an active variable."""
        return point

    def has_unknown_derivative(self, point: Point) -> Array | None:
        """Whether `usable` hides a derivative of unknown sign, which might free its variable."""
        return None

    def free_part(self, x: Array, grad: Array, v: Array) -> Array:
        """`v`, with zeros for the active variables, and reflected where it would leave the set."""
        return v

    def projected_gradient(self, x: Array, grad: Array) -> Array:
        """The part of the gradient that a feasible step can act on. It is zero at a minimiser."""
        return grad

    def clip_step(self, x: Array, step: Array) -> Array:
        """`step`, shortened entry by entry so that it stays in the set."""
        return step

    def longest_step(self, x: Array, direction: Array) -> Array | float:
        """The largest multiple of `direction` that stays in the set."""
        return jnp.inf

    def move(self, x: Array, step: Array) -> Array:
        return x + step

    def slope(self, x: Array, grad: Array, direction: Array) -> Array:
        """The directional derivative at a point `x` that `move` reached along `direction`."""
        return inner(grad, direction)

    def secant_change(self, x: Array, s: Array, y: Array) -> Array:
        """The part of the change `y` in the gradient that belongs in a secant pair."""
        return y

    def active_set(self, x: Array, grad: Array) -> tuple[Array, Array] | None:
        """At a solution: a mask of the active variables, and the values at which they stay."""
        return None

    def stationarity(self, x: Array, grad: Array) -> Array:
        """The gradient of what is minimised. At a solution it vanishes in the free variables."""
        return grad
