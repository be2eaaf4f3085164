"""A scalar objective, and the interface that the other forms refine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._base.point import Point
from jqn._base.tree import PyTree, pytree, zeros


class Reading(NamedTuple):
    """What one of the user's functions gave at a point."""

    outputs: PyTree
    derivative: Any  # the gradient of a scalar, the Jacobian of rows, or `None`
    aux: PyTree


@pytree
class Form:
    # Whether `f` returns rows, which is any pytree of arrays, and its derivative is a Jacobian.
    has_rows = False

    def check_size(self, n: int, rows: list[int]) -> None:
        """Refuse a problem that is too large, given how many rows each function has.

        `rows` is empty before the first `tell`.
        """

    def value(self, outputs: PyTree) -> Array:
        """What is minimised."""
        return outputs

    def point(self, x: Array, reading: Reading, *constraints: Reading) -> Point:
        return Point(x, *reading)

    def blank_point(self, x: Array, *readings: Reading) -> Point:
        """Zeros in the shape of a point. `readings` may hold shapes in place of arrays."""
        return zeros(jax.eval_shape(self.point, x, *readings))

    def told(self, value: Array, derivative: Array) -> list[Reading]:
        """The readings in the two arguments of `tell`."""
        return [Reading(value, derivative, None)]

    def told_shapes(self, x: Array) -> list[Reading]:
        """Any readings that `tell` would accept."""
        rows = (1,) if self.has_rows else ()
        return self.told(jnp.zeros(rows, x.dtype), jnp.zeros((*rows, x.size), x.dtype))


def row_count(rows: PyTree) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(rows))


def as_vector(rows: PyTree, dtype: Any) -> Array:
    """The leaves end to end. A complex one gives its real parts, then its imaginary ones."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(rows) if leaf.size]
    parts = [p for v in leaves for p in ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,))]
    return jnp.concatenate([part.astype(dtype) for part in parts] or [jnp.zeros(0, dtype)])
