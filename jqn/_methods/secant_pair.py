"""A step and the change in the gradient over it, from which a model learns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._base.numerics import dot, epsilon, tiny
from jqn._xla.reductions import norm


class SecantPair(NamedTuple):
    """An update must change nothing unless the pair `is_valid`.

    It should mask its scalars to that end, as a `where` or a `cond` around a model would copy it.
    """

    s: Array
    y: Array
    sy: Array
    step_length: Array  # `s = step_length·direction`
    linear_change: Array  # sᵀg at the old point
    grad: Array  # at the end of `s`
    old_grad: Array
    is_early: Array  # The descent has taken fewer steps than there are parameters.
    is_valid: Array  # A search has ended, and the model should learn from it.
    is_taken: Array  # The solve has also moved by `s`.

    def has_curvature(self, cautious: Any) -> Array:
        """Whether the pair keeps a model positive definite.

        `cautious` is the threshold of Li and Fukushima, or `None`. Only that depends on units.
        """
        floor = jnp.maximum(epsilon(self.sy) * jnp.abs(self.linear_change), tiny(self.sy))
        if cautious is not None:
            weight = jnp.asarray(cautious, self.sy.dtype)
            floor = jnp.maximum(floor, weight * norm(self.old_grad) * dot(self.s, self.s))
        return self.is_valid & (self.sy > floor) & jnp.isfinite(self.sy)
