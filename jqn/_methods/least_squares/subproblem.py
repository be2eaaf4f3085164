"""The trust-region subproblem: the least `‖Rz + q‖` in a ball.

It is solved from the triangular factor `R`, and never from `RᵀR`, which squares the condition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import (
    diagonal_matrix,
    diagonal_of,
    divide,
    dot,
    epsilon,
    length,
    root,
    where,
)
from jqn._xla.control import ControlFlow
from jqn._xla.orthogonal import solve_upper, triangular_factor

# A step this near the edge of the region is as good as one on it.
EDGE_SLACK = 1.1
# Newton's method for the damping takes two or three steps as a rule.
_MOST_DAMPINGS = 16


class Linear(NamedTuple):
    """The residuals `factor·z + projected` of a step `z`. No column is much longer than 1."""

    factor: Array
    projected: Array

    @staticmethod
    def of(columns: Array, right: Array, finds_rank: bool = True) -> "Linear":
        both = triangular_factor(jnp.concatenate([columns, right[None, :]]), finds_rank)
        return Linear(both[:-1, :-1], both[:-1, -1])

    def change(self, z: Array) -> Array:
        """The change in half the sum of squares."""
        moved = dot(self.factor, z)
        return dot(moved, self.projected + moved / 2)

    def among(self, free: Array, z: Array) -> "Linear":
        """The problem in the `free` variables, with the others fixed at `z`."""
        right = self.projected + dot(self.factor, where(free, 0, z))
        return Linear.of(where(free[:, None], self.factor.T, 0), right)

    def has_full_rank(self, free: Array | bool) -> Array:
        return jnp.all((diagonal_of(self.factor) > 0) | jnp.logical_not(free))

    def minimiser(self) -> Array:
        return -solve_upper(self.factor, self.projected)


class _Damped(NamedTuple):
    z: Array
    factor: Array
    damping: Array
    n_steps: Array


def step_in_ball(model: Linear, radius: Array, free: Array | bool, control: ControlFlow) -> Array:
    """Newton's method on `1/‖z‖` finds the damping: Nocedal and Wright, Algorithm 4.3."""
    size, n = length(model.projected), len(model.projected)
    model = Linear(model.factor, model.projected * divide(1.0, size))
    radius = divide(radius, size)
    # This much damping only picks the shortest of the steps that a singular model allows.
    least = epsilon(size) ** 1.5
    singular = ~model.has_full_rank(free)

    def advance(c: _Damped) -> _Damped:
        reach = length(c.z)
        sensitivity = length(solve_upper(c.factor, c.z * divide(1.0, reach), transposed=True))
        more = divide(divide(reach, radius) - 1, sensitivity * sensitivity)
        begins = (singular & (c.n_steps == 0)) | ~jnp.isfinite(more)
        damping = jnp.maximum(c.damping + where(begins, 0, more), least)
        ridge = diagonal_matrix(jnp.full_like(c.z, root(damping)))
        columns = jnp.concatenate([model.factor.T, ridge], axis=1)
        damped = Linear.of(columns, jnp.pad(model.projected, (0, n)), finds_rank=False)
        return _Damped(damped.minimiser(), damped.factor, damping, c.n_steps + 1)

    def unfinished(c: _Damped) -> Array:
        outside = ~(length(c.z) <= EDGE_SLACK * radius) | (singular & (c.n_steps == 0))
        return outside & (c.n_steps < _MOST_DAMPINGS) & (radius > 0)

    start = _Damped(model.minimiser(), model.factor, jnp.zeros_like(size), jnp.int32(0))
    z = control.loop(unfinished, advance, start, _MOST_DAMPINGS).z
    return z * (size * jnp.minimum(divide(EDGE_SLACK * radius, length(z)), 1))
