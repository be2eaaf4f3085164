"""A flat point, with what `f` gave there."""

from jax import Array

from jqn._base.tree import PyTree, pytree


@pytree
class Point:
    x: Array
    value: Array
    grad: Array
    aux: PyTree


@pytree
class Linearised(Point):
    """A point of a sum of squares, with `J = Q·factor` and `projected = Qᵀr`.

    Both have one row more than there are parameters. In the last, the triangular factor is zero,
    and `projected` holds the norm of what no step can explain.
    """

    factor: Array
    projected: Array
