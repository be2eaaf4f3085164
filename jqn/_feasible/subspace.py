"""The points that share the values of the fixed variables."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import outer, where
from jqn._base.tree import pytree
from jqn._feasible.box import Box
from jqn._feasible.feasible_set import AnyPoint, FeasibleSet
from jqn._feasible.orthant import Orthant


@pytree
class Subspace(FeasibleSet):
    """A method sees no derivative in a fixed variable, and takes no step in it."""

    is_fixed: Array
    values: Array  # Only those of the fixed variables count.

    def movable(self, v: Array) -> Array:
        return where(self.is_fixed, 0, v)

    def reduced_hessian(self, hessian: Array) -> Array:
        identity = jnp.eye(len(hessian), dtype=hessian.dtype)
        return where(outer(~self.is_fixed, ~self.is_fixed), hessian, identity)

    def usable(self, point: AnyPoint) -> AnyPoint:
        return dataclasses.replace(point, grad=self.movable(point.grad))

    def free_part(self, x: Array, grad: Array, v: Array) -> Array:
        return self.movable(super().free_part(x, grad, v))

    def projected_gradient(self, x: Array, grad: Array) -> Array:
        return self.movable(super().projected_gradient(x, grad))

    def clip_step(self, x: Array, step: Array) -> Array:
        return self.movable(step)

    def move(self, x: Array, step: Array) -> Array:
        return where(self.is_fixed, x, super().move(x, step))

    def active_set(self, x: Array, grad: Array) -> tuple[Array, Array]:
        is_active, values = super().active_set(x, grad) or (False, 0)
        return self.is_fixed | is_active, where(self.is_fixed, self.values, values)


@pytree
class OrthantSubspace(Subspace, Orthant):
    pass


def with_fixed(feasible_set: FeasibleSet, is_fixed: Array, x: Array) -> FeasibleSet:
    """The part of the set in which some variables keep their values in `x`, even out of bounds."""
    if isinstance(feasible_set, Box):
        return Box(*(where(is_fixed, x, side) for side in (feasible_set.lower, feasible_set.upper)))
    if isinstance(feasible_set, Orthant):
        return OrthantSubspace(l1=feasible_set.l1, is_fixed=is_fixed, values=x)
    return Subspace(is_fixed, x)
