"""A point in the flat space of the parameters, with what `f` gave there."""

import dataclasses
import functools
import operator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import where
from jqn._base.tree import PyTree, pytree


@pytree
class Point:
    """Least squares and SQP each have a subclass that also holds a Jacobian."""

    x: Array
    value: Array
    grad: Array
    aux: PyTree

    @property
    def evaluations(self) -> tuple[Array, ...]:
        """The values and derivatives. If they differ at the same `x`, the data have changed."""
        return self.value, self.grad

    @property
    def lagrangian_grad(self) -> Array:
        """The gradient of the Lagrangian, without the terms of any bounds."""
        return self.grad

    @property
    def is_finite(self) -> Array:
        parts = (jnp.isfinite(v).all() for v in (self.x, *self.evaluations))
        return functools.reduce(operator.and_, parts)

    def differs_from(self, other: Any) -> Array:
        pairs = zip(self.evaluations, other.evaluations, strict=True)
        return functools.reduce(operator.or_, [(a != b).any() for a, b in pairs])

    def with_finite_derivatives(self, active: Array, lower: Array, upper: Array) -> Self:
        """Zero replaces a derivative that is not finite in a variable whose bound is `active`."""
        return dataclasses.replace(
            self, grad=where(active & ~jnp.isfinite(self.grad), 0, self.grad)
        )
