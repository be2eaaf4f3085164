"""The search for directions that the steps never took: a saddle's way down, or a hidden valley.

The point is pushed aside in all parameters at once, and conjugate gradients, preconditioned by the
model, lead it back. Where the model is right it returns at once. What remains of the push lies
where `f` curves far less than the model thinks, or downwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._backend.reductions import in_one_pass, inner, max_abs, norm
from jqn._base.numerics import divide, root, where
from jqn._verdict import thresholds as at

_GOLDEN = 2654435769  # 2³² over the golden ratio, whose multiples are the most evenly spread


def pattern(like: Array) -> Array:
    """A fixed vector that no symmetry preserves: its sizes, from 1/2 to 1, all differ."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.int32)
    golden = jnp.int32(_GOLDEN - 2**32)
    share = (index * golden).astype(like.dtype) * 2.0**-33
    return where(index * index * index * golden < 0, 0.75 + share, -0.75 - share)


def scales(sizes: Array) -> Array:
    """`sizes`, where a parameter that has always been zero takes 1, or the largest if less."""
    top = max_abs(sizes)
    return where(sizes > 0, sizes, where(top > 0, jnp.minimum(top, 1), 1))


def first_length(x: Array) -> Array:
    """The length of the first trial: 1, unless that is out of proportion to `x`."""
    size = norm(x)
    return where(size > 0, jnp.clip(1, at.LEAST_FIRST_STEP * size, size), 1)


def lengths_after(sizes: Array, s: Array, y: Array, length: float) -> Array:
    """How far to push each parameter, given that a probe `s` changed the gradient by `y`.

    A parameter may be small only because it has not moved yet, or by chance. It is pushed until
    it weighs on the gradient as the average one did, but no further than the largest.
    """
    own = length * scales(sizes)
    return jnp.clip(divide(jnp.abs(inner(s, y)) / s.size, jnp.abs(y)), own, max_abs(own))


class Walk(NamedTuple):
    """The next probe lies at `base + direction` from the point; at the push if both are zero."""

    lengths: Array  # of the push in each parameter
    base: Array
    pull: Array  # the change in the gradient at `base`
    direction: Array

    @staticmethod
    def along(lengths: Array, direction: Array | float = 0.0) -> "Walk":
        zeros = jnp.zeros_like(lengths)
        return Walk(lengths, zeros, zeros, zeros + direction)

    @property
    def probe(self) -> Array:
        return self.base + self.direction

    @property
    def has_returned(self) -> Array:
        left = max_abs(divide(self.probe, self.lengths))
        return (left < min(at.RETURNED_SHARE, at.RETURNED_SINGLE / self.base.size**0.5)) & (
            max_abs(self.base) > 0
        )

    def after(self, s: Array, y: Array, precondition: Callable[[Array], Array]) -> "Walk":
        """The walk after a probe at `s` changed the gradient by `y`."""
        d, change = s - self.base, y - self.pull
        curvature, slope, so_far = in_one_pass([(d, change), (d, self.pull)], [jnp.abs(self.base)])
        step = where(so_far > 0, divide(-slope, curvature), 1)
        base, pull = self.base + step * d, self.pull + step * change
        down = -precondition(pull)
        direction = down - where(so_far > 0, divide(inner(down, change), curvature), 0) * d
        # Negative curvature gets a probe of its own.
        bent = (curvature < 0) & (so_far > 0)
        direction = where(bent, d, direction)
        reach = max_abs(divide(direction, self.lengths))
        direction *= divide(where(bent, 1, jnp.minimum(reach, at.LONGEST_PROBE)), reach)
        return Walk(self.lengths, where(bent, 0, base), where(bent, 0, pull), direction)


class LeanWalk(NamedTuple):
    """A walk that keeps one vector, for long ones: a power iteration on `I − HA`.

    It finds the strong negative curvature of a symmetric start, but no narrow valley.
    """

    probe: Array

    def after(self, s: Array, image: Array, lengths: Array) -> tuple["LeanWalk", Array]:
        """The walk, and whether it has returned, given `H` times the change over `s`."""
        relative, back = s / lengths, image / lengths
        square, back_square = in_one_pass([(relative, relative), (back, back)], [])
        rest = s - root(divide(square, back_square)) * image
        left = max_abs(rest / lengths)
        return LeanWalk(rest * divide(1.0, left)), ~(left > at.RETURNED_SHARE)
