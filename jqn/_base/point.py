"""A flat point, with what `f` gave there."""

from jax import Array

from jqn._base.tree import PyTree, pytree


@pytree
class Point:
    x: Array
    value: Array
    grad: Array
    aux: PyTree
