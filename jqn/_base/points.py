"""A flat point, with what `f` gave there."""

import functools
import operator
from typing import Any

from jax import Array

from jqn._base.tree import PyTree, pytree


@pytree
class Point:
    x: Array
    value: Array
    grad: Array
    aux: PyTree

    @property
    def evaluations(self) -> tuple[Array, ...]:
        """What must be the same for the problem to be."""
        return self.value, self.grad

    @property
    def net_grad(self) -> Array:
        """The part of the gradient that no constraint other than a bound bears."""
        return self.grad

    def differs_from(self, other: Any) -> Array:
        pairs = zip(self.evaluations, other.evaluations, strict=True)
        return functools.reduce(operator.or_, [(a != b).any() for a, b in pairs])


@pytree
class Linearised(Point):
    """A point of a sum of squares, with `J = Q·factor` and `projected = Qᵀr`.

    Both have one row more than there are parameters. In the last, the triangular factor is zero,
    and `projected` holds the norm of what no step can explain.
    """

    factor: Array
    projected: Array
